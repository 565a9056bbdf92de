"""From a model file and a question about it to a chain.

A `Query` is the question as the user puts it. A builder joins it to one file, and then gives the chain for any values
of the parameters, so that a sweep reads the file once. There is one for the PRISM language and one for the rest.
"""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ris.core.checks import MOST_CHOICES, unknown
from ris.core.logs import group_log_sum
from ris.core.protocols import Floats, Mask
from ris.markov import inputs
from ris.markov.chains import ChainData
from ris.markov.models import Chain, Solvable, TimedChain, chain_of, timed_chain_of
from ris.markov.repairable.system import System
from ris.prism.expressions import NAME, STRING, Expression, Text, names_in, parse_expression
from ris.prism.properties import INSTANT, Property, Window, parse_property
from ris.prism.syntax import Syntax
from ris.readers.explicit import Explicit, States, weighed
from ris.readers.files import located, naming
from ris.readers.models import load
from ris.readers.numerals import Parameters, evaluate

if TYPE_CHECKING:
    from ris.prism.models import Unlisted

CONNECTIVES: dict[str, Callable[[Mask, Mask], Mask]] = {"&": np.logical_and, "|": np.logical_or, "<=>": np.equal}


def read_model(
    path: str | os.PathLike[str],
    target: Any = None,
    avoid: Any = None,
    *,
    start: int | str | None = None,
    labels: str | os.PathLike[str] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    leave_start: bool = False,
    property: str | None = None,
) -> Any:
    r"""Read a chain or a repairable system from a file.

    A chain may be in the PRISM language, PRISM's or Storm's explicit format, DRN, Matrix Market or CSV, and a system is
    in TOML. The file may be compressed. A choice that it leaves open is reported in a warning.

    Args:
        path: The model's file.
        target: The states to reach: a label, "!label" for all states without it, or states by number or by name.
            By default it is the label "target". In the PRISM language, a condition stands in for states, here and in
            ``avoid`` and ``start``.
        avoid: The states where paths give up, in the same form. If ``target`` is not given either, it is the label
            "avoid" where the file has one.
        start: The first state, by number or name. By default it is the one labelled "init", or else the file's first.
        labels: The file of labels. By default it is the .lab file beside the model.
        parameters: A value for each parameter or open constant, as a number or as text such as "1/3".
        leave_start: Whether to take one step before paths may stop, so that the start can be avoided.
        property: The question in PRISM's words, such as ``'P=? [ F<=10 "down" ]'``, for ``target`` and ``avoid``.

    Returns:
        A `ris.Chain`, or for a bound on time a `ris.markov.TimedChain`, or for a reward a `ris.markov.CostChain`. Any
        other property gives a model for `ris.exact` and `ris.estimate`. A
        model with too many states to list can be given to `ris.estimate` and `ris.splitting`. A `ris.markov.System`
        takes only ``path``.

    Raises:
        ValueError: If the file cannot be read. The message names the file, the line where there is one, and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> import ris
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "chain.csv")
        ...     _ = path.write_text("from,to,value\n1,0,0.75\n1,2,0.25")
        ...     chain = ris.read_model(path, target=2, avoid=0, start=1)
        >>> round(ris.exact(chain).value, 9)
        0.25
    """
    model = load(Path(path), None if labels is None else Path(labels))
    if isinstance(model, System):
        if any(given is not None for given in (target, avoid, start, labels, parameters, property)):
            raise ValueError(f"{path} is a system, which takes no target, avoid, start, labels, parameters or property")
        return model
    with naming(Path(path)):
        builder = builder_of(model, Query(target, avoid, start, leave_start, property))
        chain = builder.chain(parameters or {})
    for note in builder.notes:
        warnings.warn(note, stacklevel=2)
    return chain


@dataclass(frozen=True)
class Query:
    """A question in the words of `read_model`. ``target`` and ``avoid`` are another way to write a property."""

    target: Any
    avoid: Any
    start: Any
    leave_start: bool
    property: str | None
    declared: Syntax | None = None  # what a file of properties adds

    def parsed(self) -> Property | None:
        """The property, if there is one. It must then be the only way in which the question is put."""
        if self.property is None:
            return None
        if self.target is not None or self.avoid is not None:
            raise ValueError("a property says what to reach and what to avoid, so give no target or avoid beside it")
        return parse_property(self.property)

    def with_defaults(self, is_label: Callable[[str], Any]) -> "Query":
        """Where nothing is asked, the labels "target" and "avoid" put the question, if the model has them."""
        if self.property is not None or self.target is not None or not is_label("target"):
            return self
        return replace(self, target="target", avoid="avoid" if self.avoid is None and is_label("avoid") else self.avoid)


class Builder:
    """What gives the chain of one query on one file. ``notes`` are the choices made, each once however many chains."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def chain(self, parameters: Mapping[str, Any]) -> "Chain | TimedChain | Solvable | Unlisted":
        """The chain for these values of the file's parameters or constants, and of any names in the property."""
        raise NotImplementedError

    def _note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]


def builder_of(model: Explicit | Syntax, query: Query) -> Builder:
    """The builder for this kind of model."""
    return _FromSource(model, query) if isinstance(model, Syntax) else _FromExplicit(model, query)


class _FromSource(Builder):
    """A model in the PRISM language, to which every question is put as a property."""

    def __init__(self, model: Syntax, query: Query) -> None:
        super().__init__()
        self._model = _with_declarations(model, query.declared) if query.declared else model
        name, labels = model.source.name, self._model.labels
        if query.leave_start:
            raise ValueError(f"{name}: --leave-start is for explicit files; use --start to begin after the first step")
        query = query.with_defaults(lambda label: label in labels)
        if query.property is None and query.target is None:
            example = next((f'"{label}"' for label in labels), "x=5")
            raise ValueError(f"{name}: say what to compute, as in --property 'P=? [ F {example} ]'")
        self._asked = query.parsed() or self._until(query.target, query.avoid)
        self._start = None if query.start in (None, "init") else self._condition("the start", query.start)

    def chain(self, parameters: Mapping[str, Any]) -> "Chain | TimedChain | Solvable | Unlisted":
        from ris.prism.models import model_of
        from ris.prism.question import compiled  # it loads numba

        notes: list[str] = []
        model = model_of(compiled(self._model, self._asked, parameters, self._start), notes)
        self._note(*notes)
        return model

    def _until(self, target: Any, avoid: Any) -> Property:
        """The property P=? [ !avoid U target ]."""
        reached = self._condition("the target", target)
        avoided = None if avoid is None else self._condition("the states to avoid", avoid)
        allowed = avoided and Expression(avoided.token._replace(text="!"), (avoided,))
        return Property(reached.token._replace(text="P"), reached, allowed)

    def _condition(self, what: str, text: Any) -> Expression:
        """An expression, or a label with or without its quotes."""
        if not isinstance(text, str):
            raise ValueError(f"{what} of a model in the PRISM language is a label or a condition, such as 'x=5'")
        if (label := text.removeprefix("!")) in (*self._model.labels, "init", "deadlock"):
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


class _FromExplicit(Builder):
    """A chain whose file lists its states. A property can speak only of their labels."""

    def __init__(self, model: Explicit, query: Query) -> None:
        super().__init__()
        self._note(*model.notes)
        self._model, self._asked = model, query.parsed()
        self._query = query = query.with_defaults(model.label)
        if query.target is None and not self._asked:
            labels = ", ".join([*model.labels][:MOST_CHOICES]) or "none"
            raise ValueError(f"name the target with --target; the labels are: {labels}")
        named = [given for given in (query.target, query.avoid) if given is not None]
        self._states = States(model, query.start, named, self._note)

    def chain(self, parameters: Mapping[str, Any]) -> Chain | TimedChain | Solvable:
        asked, declared = self._asked, self._query.declared
        bounds = [bound for bound in (asked.earliest, asked.bound) if bound] if asked else []
        others = {name for bound in bounds for name in names_in(bound)}.union(declared.constants if declared else ())
        values = self._values(parameters, others)
        whole, has_rates = weighed(self._model, self._states, values, self._note)
        window = Window()
        if asked and bounds:
            window = self._window(asked, {name: parameters[name] for name in others & parameters.keys()}, has_rates)
        if asked and (asked.is_reward or asked.is_negated or not asked.is_a_hit(window)):
            return self._measure(asked, window, whole, has_rates, values)
        data = self._stopped(whole)
        if window.last == np.inf:
            return chain_of(data)
        return timed_chain_of(data, window.last) if has_rates else chain_of(data, int(window.last))

    def _values(self, given: Mapping[str, Any], others: set[str]) -> Parameters:
        """The values of the file's parameters. ``others`` are the names that the property may take besides."""
        own = self._model.parameters
        for name in given.keys() - {*own, *others}:
            raise unknown("parameter", name, own)
        if missing := [name for name in own if name not in given]:
            raise ValueError(
                f"the model has parameters: give {', '.join(missing)} a value, as in --set {missing[0]}=0.1"
            )
        return {name: evaluate(str(given[name]), {}) for name in own}

    def _window(self, asked: Property, parameters: Mapping[str, Any], has_rates: bool) -> Window:
        """The steps or times that a property's bounds allow. They may use a property file's constants."""
        from ris.prism.question import given_values, window_of
        from ris.prism.scope import Scope

        syntax = self._query.declared or Syntax(asked.operator.source)
        window = window_of(asked, Scope(syntax, given_values(parameters, syntax, asked)), has_rates=has_rates)
        if window.last < 0:
            raise ValueError("the bound <0 leaves no time at all")
        if self._model.kind is None:
            meaning = "a time" if has_rates else "a number of steps"
            self._note(f"The file does not say what kind of chain it is. The bound was read as {meaning}.")
        return window

    def _stopped(self, whole: ChainData) -> ChainData:
        """The arrays of the paths that end at the target, or at a state to avoid."""
        query, states = self._query, self._states
        if self._asked:
            target, avoid = self._where(self._asked.target), ~self._where(self._asked.allowed)
        else:
            target = states.mask("target", query.target)
            avoid = states.mask("avoid", () if query.avoid is None else query.avoid)
        avoid &= ~target
        if avoid[whole.graph.start] and not query.leave_start:
            self._note("The start is avoided, so the answer is 0. --leave-start takes one step first.")
        start = (np.arange(len(target)) == whole.graph.start).astype(float)
        graph, places = inputs.build_graph(
            whole.graph.src, whole.graph.dst, start, target, avoid, leave_start=query.leave_start, names=states.numbers
        )
        return ChainData(graph, whole.log_weights[places])

    def _measure(
        self, asked: Property, window: Window, whole: ChainData, has_rates: bool, values: Parameters
    ) -> Solvable:
        from ris.markov.solvers.measures import Transient  # it loads numba
        from ris.prism.chains import Marks, measure_of

        if self._query.leave_start:
            raise ValueError("--leave-start goes only with F and U, with no lower bound on the time")
        has_rewards = asked.operator.text.startswith("R")
        log_reward = self._log_reward(asked, whole, has_rates, values) if has_rewards else np.zeros(whole.graph.size)
        marks = Marks(self._where(asked.target), self._where(asked.allowed), log_reward)
        return measure_of(asked, window, Transient(whole, has_rates), marks)

    def _log_reward(self, asked: Property, whole: ChainData, has_rates: bool, values: Parameters) -> Floats:
        """What each state earns in a step or a unit of time, with the mean of what its transitions earn."""
        from ris.prism.question import structure

        if not (structures := self._model.rewards or self._model.read_rewards()):
            raise ValueError("no rewards were found in the file, nor a .srew or .trew file beside it")
        rewards, numbers, graph = structure(asked, structures), self._states.numbers, whole.graph
        with located("among the rewards"):
            log_reward = rewards.of_states(numbers, values)
            if asked.kind == INSTANT:
                return log_reward
            log_step = rewards.of_steps(numbers, graph, values) + (whole.log_weights if has_rates else whole.log_p)
        return np.logaddexp(log_reward, group_log_sum(graph.src, log_step, graph.size))

    def _where(self, condition: Expression | None, within: tuple[str, ...] = ()) -> Mask:
        """The states that meet a condition, or all. It is met ``within`` some labels of a property file."""
        if condition is None or condition.token.text in ("true", "false"):
            return np.full(len(self._states.numbers), condition is None or condition.token.text == "true")
        token, operands, declared = condition.token, condition.operands, self._query.declared
        if token.kind in (NAME, STRING) and not operands:
            if (name := token.text.strip('"')) in within:
                raise token.error(f"{token} is defined in terms of itself")
            if declared and name in declared.labels:
                return self._where(declared.labels[name], (*within, name))
            return self._states.mask("label", [token.text])
        if token.text not in (*CONNECTIVES, "!", "=>"):
            raise token.error("an explicit file has no variables: use its labels, joined by !, &, |, => or <=>")
        masks = [self._where(operand, within) for operand in operands]
        if token.text == "=>":
            return masks[-1] | ~np.all(masks[:-1], axis=0)
        return ~masks[0] if token.text == "!" else reduce(CONNECTIVES[token.text], masks)
