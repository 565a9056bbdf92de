"""The way from a file's options to `ris.prism`: its models, and its properties on the labels of an explicit file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ris.core.protocols import Mask
from ris.prism.expressions import NAME, STRING, Expression, Text, Token, parse_expression
from ris.prism.properties import Property, Window, parse_property
from ris.prism.syntax import Syntax

if TYPE_CHECKING:
    from ris.markov.models import Chain, Solvable, TimedChain
    from ris.prism.models import Unlisted

SUFFIXES = (".prism", ".pm", ".sm", ".nm")
MODULE = re.compile(r"^[ \t]*module[ \t]+\w+[ \t]*(?:$|//|\w+ *:)|(?:;|\])\s*endmodule\b", re.M)  # under any suffix
CONNECTIVES: dict[str, Callable[[Mask, Mask], Mask]] = {"&": np.logical_and, "|": np.logical_or, "<=>": np.equal}


@dataclass
class SourceQuery:
    """A question about a model in the PRISM language. ``target`` and ``avoid`` are another way to write a property."""

    model: Syntax
    target: Any
    avoid: Any
    start: Any
    leave_start: bool
    property: str | None
    declared: Syntax | None = None  # what a file of properties adds
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.declared:
            self.model = _with_declarations(self.model, self.declared)
        name, labels = self.model.source.name, self.model.labels
        if self.leave_start:
            raise ValueError(f"{name}: --leave-start is for explicit files; use --start to begin after the first step")
        if self.property is not None:
            self._asked = asked_by(self.property, self.target, self.avoid)
        elif self.target is not None or "target" in labels:
            avoid = "avoid" if self.target is None and self.avoid is None and "avoid" in labels else self.avoid
            target = self._condition("the target", "target" if self.target is None else self.target)
            allowed = None if avoid is None else self._condition("the states to avoid", avoid)
            allowed = allowed and Expression(allowed.token._replace(text="!"), (allowed,))
            self._asked = Property(target.token._replace(text="P"), target, allowed)
        else:
            example = next((f'"{label}"' for label in labels), "x=5")
            raise ValueError(f"{name}: say what to compute, as in --property 'P=? [ F {example} ]'")
        self._start = None if self.start in (None, "init") else self._condition("the start", self.start)

    def chain(self, parameters: Mapping[str, Any]) -> "Chain | TimedChain | Solvable | Unlisted":
        """The model for these values of its constants."""
        from ris.prism.models import model_of
        from ris.prism.question import compiled  # it loads numba

        notes: list[str] = []
        model = model_of(compiled(self.model, self._asked, parameters, self._start), notes)
        self.notes += [note for note in notes if note not in self.notes]
        return model

    def _condition(self, what: str, text: Any) -> Expression:
        """An expression, or a label with or without its quotes."""
        if not isinstance(text, str):
            raise ValueError(f"{what} of a model in the PRISM language is a label or a condition, such as 'x=5'")
        if (label := text.removeprefix("!")) in (*self.model.labels, "init", "deadlock"):
            text = f'{text.removesuffix(label)}"{label}"'
        return parse_expression(Text(what, text))


def _with_declarations(model: Syntax, declared: Syntax) -> Syntax:
    taken = {*model.constants, *model.formulas}
    if twice := taken & {*declared.constants, *declared.formulas} | model.labels.keys() & declared.labels.keys():
        raise ValueError(f"{declared.source.name}: {min(twice)} is defined in the model too")
    return replace(
        model,
        constants=model.constants | declared.constants,
        formulas=model.formulas | declared.formulas,
        labels=model.labels | declared.labels,
    )


def asked_by(text: str, target: Any, avoid: Any) -> Property:
    """The property, which must be the only way in which the question is put."""
    if target is not None or avoid is not None:
        raise ValueError("a property says what to reach and what to avoid, so give no target or avoid beside it")
    return parse_property(text)


def states_where(condition: Expression, labelled: Callable[[Token], Mask], size: int) -> Mask:
    """The states of an explicit file that meet a condition. All that it can speak of is labels."""
    token, operands, _ = condition
    if token.text in ("true", "false"):
        return np.full(size, token.text == "true")
    if token.kind in (NAME, STRING) and not operands:
        return labelled(token)
    if token.text not in (*CONNECTIVES, "!", "=>"):
        raise token.error("an explicit file has no variables: use its labels, joined by !, &, |, => or <=>")
    masks = [states_where(operand, labelled, size) for operand in operands]
    if token.text == "=>":
        return masks[-1] | ~np.all(masks[:-1], axis=0)
    return ~masks[0] if token.text == "!" else reduce(CONNECTIVES[token.text], masks)


def window_on(asked: Property, declared: Syntax | None, parameters: Mapping[str, Any], *, has_rates: bool) -> Window:
    """The window of a property on an explicit file. It may use the parameters, and a property file's constants."""
    if not (asked.bound or asked.earliest):
        return Window()
    from ris.prism.question import given_values, window_of
    from ris.prism.scope import Scope

    syntax = declared or Syntax(asked.operator.source)
    return window_of(asked, Scope(syntax, given_values(parameters, syntax, asked)), has_rates=has_rates)
