"""From a model file and a question about it to a chain."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ris.core.checks import MOST_CHOICES, unknown
from ris.core.logs import exp, group_log_sum
from ris.core.protocols import Floats, Ints, Mask
from ris.markov import inputs
from ris.markov.chains import ChainData, Graph
from ris.markov.models import Chain, Solvable, TimedChain, chain_of, timed_chain_of
from ris.markov.repairable.system import System
from ris.prism.expressions import Expression, Token, names_in
from ris.prism.properties import INSTANT, Property, Window
from ris.prism.syntax import Syntax
from ris.readers.arithmetic import evaluate, log_of
from ris.readers.explicit import CTMC, DTMC, MOST_STATES, Explicit, state_name
from ris.readers.files import naming
from ris.readers.models import load
from ris.readers.prism import SourceQuery, asked_by, states_where, window_on

ROW_TOLERANCE = 1e-5  # files are often written with six digits
BOUNDS = "a number of steps", "a time"  # in a chain of probabilities, and in one of rates
FREE_STATES = 100_000  # states that are never mentioned are kept up to this number, and dropped beyond it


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
        query = query_on(model)(target, avoid, start, leave_start, property)
        chain = query.chain(parameters or {})
    for note in query.notes:
        warnings.warn(note, stacklevel=2)
    return chain


def query_on(model: Explicit | Syntax) -> Callable[..., "Query | SourceQuery"]:
    """What puts a question to this model. It takes the fields of `Query` that follow the model."""
    return partial(SourceQuery, model) if isinstance(model, Syntax) else partial(Query, model)


@dataclass
class Query:
    """A question about a model file: from the start, is the target reached before a state to avoid?"""

    model: Explicit
    target: Any
    avoid: Any
    start: int | str | None
    leave_start: bool
    property_text: str | None = None
    declared: Syntax | None = None  # what a file of properties adds

    def __post_init__(self) -> None:
        self.notes = self.model.notes
        self._asked = None if self.property_text is None else asked_by(self.property_text, self.target, self.avoid)
        if self.target is None and not self._asked:
            if not self._label("target"):
                raise ValueError(f"name the target with --target; the labels are: {self._label_names}")
            self.target = "target"
            if self.avoid is None and self._label("avoid"):
                self.avoid = "avoid"
        if self.start is None and not self._label("init"):
            self._start = self._first_state()
            return
        initial = sorted(set(self._listed("init" if self.start is None else self.start)[0].tolist()))
        if not initial and self.start is None:
            initial = [self._first_state()]
        if len(initial) != 1 or str(self.start).startswith("!"):
            raise ValueError(
                f"there are {len(initial)} initial states ({str(initial[:5])[1:-1]}); choose one with --start"
            )
        self._start = initial[0]

    def _first_state(self) -> int:
        """The start of a file that names none: its lowest state, which is 1 in a list from R or MATLAB."""
        model = self.model
        first = 0 if model.states else int(self._mentioned.min())
        name = repr(model.names[first]) if model.names else first
        if not model.states and first not in model.src:
            raise ValueError(f"no transition leaves the first state, {name}; give the start with --start")
        self._note(f"No state is labelled init, so the start is state {name}.")
        return first

    def chain(self, parameters: Mapping[str, Any]) -> Chain | TimedChain | Solvable:
        """The chain for these values of the file's parameters, and of any names in the property's bounds."""
        asked = self._asked
        bounds = [bound for bound in (asked.earliest, asked.bound) if bound] if asked else []
        names = {name for bound in bounds for name in names_in(bound)}.union(
            self.declared.constants if self.declared else ()
        )
        in_bounds = {name: value for name, value in parameters.items() if name in names}
        own = {name: value for name, value in parameters.items() if name in self.model.parameters or name not in names}
        whole, has_rates = self._whole(own)
        window = window_on(asked, self.declared, in_bounds, has_rates=has_rates) if asked else Window()
        if window.last < 0:
            raise ValueError("the bound <0 leaves no time at all")
        if self.model.kind is None and bounds:
            self._note(f"The file does not say what kind of chain it is. The bound was read as {BOUNDS[has_rates]}.")
        if asked and (asked.is_reward or asked.is_negated or not asked.is_a_hit(window)):
            return self._measure(asked, window, whole, has_rates, own)
        data = self._stopped(whole)
        if window.last == np.inf:
            return chain_of(data)
        return timed_chain_of(data, window.last) if has_rates else chain_of(data, int(window.last))

    def _whole(self, parameters: Mapping[str, Any]) -> tuple[ChainData, bool]:
        """The arrays with no stopping state, with repeated transitions added together, and whether they hold rates."""
        numbers = self._numbers
        src, dst = (
            np.searchsorted(numbers, np.frombuffer(ends, np.int64)) for ends in (self.model.src, self.model.dst)
        )
        log_values, has_rates = self._values(parameters, src)
        keys, merged = np.unique(src * len(numbers) + dst, return_inverse=True)
        log_values = group_log_sum(merged, log_values, len(keys))
        keys, log_values = keys[log_values > -np.inf], log_values[log_values > -np.inf]
        start = int(self._mask("start", np.array([self._start]), False).argmax())
        return ChainData(
            Graph(*np.divmod(keys, len(numbers)), start, np.zeros(len(numbers), bool)), log_values
        ), has_rates

    def _stopped(self, whole: ChainData) -> ChainData:
        """The arrays of the paths that end at the target, or at a state to avoid."""
        if self._asked:
            target = self._where(self._asked.target)
            avoid = ~self._where(self._asked.allowed)
        else:
            target = self._mask("target", *self._listed(self.target))
            avoid = self._mask("avoid", *self._listed(() if self.avoid is None else self.avoid))
        avoid &= ~target
        if avoid[whole.graph.start] and not self.leave_start:
            self._note("The start is avoided, so the answer is 0. --leave-start takes one step first.")
        start = (np.arange(len(target)) == whole.graph.start).astype(float)
        graph, places = inputs.build_graph(
            whole.graph.src, whole.graph.dst, start, target, avoid, leave_start=self.leave_start, names=self._numbers
        )
        return ChainData(graph, whole.log_weights[places])

    def _measure(
        self, asked: Property, window: Window, whole: ChainData, has_rates: bool, parameters: Mapping[str, Any]
    ) -> Solvable:
        from ris.markov.solvers.measures import Transient  # it loads numba
        from ris.prism.chains import Marks, measure_of
        from ris.prism.question import structure

        if self.leave_start:
            raise ValueError("--leave-start goes only with F and U, with no lower bound on the time")
        log_reward = np.zeros(len(self._numbers))
        if asked.operator.text.startswith("R"):
            if not (structures := self.model.rewards or self.model.read_rewards()):
                raise ValueError("no rewards were found in the file, nor a .srew or .trew file beside it")
            rewards, values = structure(asked, structures), {k: evaluate(str(v), {}) for k, v in parameters.items()}
            numbers, graph = self._numbers.tolist(), whole.graph
            log_reward = np.array([log_of(rewards.in_a_state.get(state, "0"), values) for state in numbers])
            if asked.kind != INSTANT:
                log_step = np.array([log_of(rewards.for_a_step.get(state, "0"), values) for state in numbers])[
                    graph.src
                ]
                if rewards.on_an_edge:
                    edges = zip(self._numbers[graph.src].tolist(), self._numbers[graph.dst].tolist(), strict=True)
                    log_step = np.array([log_of(rewards.on_an_edge.get(edge, "0"), values) for edge in edges])
                log_step += whole.log_weights if has_rates else whole.log_p
                log_reward = np.logaddexp(log_reward, group_log_sum(graph.src, log_step, graph.size))
        marks = Marks(self._where(asked.target), self._where(asked.allowed), log_reward)
        return measure_of(asked, window, Transient(whole, has_rates), marks)

    def _where(self, condition: Expression | None, within: tuple[str, ...] = ()) -> Mask:
        """The states that meet a condition, or all. It is met ``within`` some labels of a property file."""

        def labelled(word: Token) -> Mask:
            if (name := word.text.strip('"')) in within:
                raise word.error(f"{word} is defined in terms of itself")
            if self.declared and name in self.declared.labels:
                return self._where(self.declared.labels[name], (*within, name))
            return self._mask("label", *self._listed([word.text]))

        size = len(self._numbers)
        return states_where(condition, labelled, size) if condition else np.ones(size, bool)

    @property
    def _label_names(self) -> str:
        return ", ".join([*self.model.labels][:MOST_CHOICES]) or "none"

    def _note(self, note: str) -> None:
        """Tell the user of a choice once, however many chains are built."""
        if note not in self.model.notes:
            self.model.notes.append(note)

    @cached_property
    def _mentioned(self) -> Ints:
        """The states that have a transition or a label, with repeats."""
        labelled = [state for states in self.model.labels.values() for state in states]
        return np.concatenate([self.model.src, self.model.dst, labelled]).astype(np.int64)

    @cached_property
    def _numbers(self) -> Ints:
        """The states' numbers. Where most are declared but never mentioned, only the others are kept."""
        model = self.model
        used = np.append(self._mentioned, 0)
        size = model.states or int(used.max()) + 1
        if size <= len(used) + FREE_STATES:
            return np.arange(size)
        named = [given for given in (self.target, self.avoid) if given is not None]
        asked = np.concatenate([*(self._listed(given)[0] for given in named), [self._start]])
        return np.union1d(used, asked[asked < size])

    def _label(self, name: str) -> str | None:
        """The file's own spelling of a label. The letter case counts only where two labels differ in nothing else."""
        if name in self.model.labels:
            return name
        name = state_name(name).strip('"')
        alike = [label for label in self.model.labels if label.casefold() == name.casefold()]
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def _listed(self, given: Any) -> tuple[Ints, bool]:
        """The states named, and whether all others are meant."""
        negated = isinstance(given, str) and given.startswith("!") and given not in self.model.labels
        if isinstance(given, str):
            name = given[1:] if negated else given
            given = [name] if self._label(name) else name.split(",")
        items = given if np.iterable(given) else [given]
        return np.array([state for item in items for state in self._states(item)], np.int64), negated

    def _states(self, item: Any) -> list[int]:
        """The states that one label, name or number stands for."""
        model = self.model
        if isinstance(item, str) or not model.is_numbered:
            name = str(item).strip().strip('"')
            if label := self._label(name):
                return model.labels[label]
            if model.is_numbered and re.fullmatch(r"[0-9]{1,18}", name):
                item = int(name)
            elif model.labels:
                raise unknown("state" if model.names else "label", name, model.labels)
            else:
                hint = "Give state numbers, or the file with --labels"
                raise ValueError(f"there is no label {name!r}: no labels were found. {hint}")
        if not (isinstance(item, int | np.integer) and 0 <= item <= MOST_STATES):
            raise ValueError(f"states are whole numbers from 0 to {MOST_STATES:,}, not {str(item)[:40]}")
        return [int(item)]

    def _mask(self, what: str, states: Ints, negated: bool) -> Mask:
        """Which of the states kept are meant. A file that declares no number of states has only those it mentions."""
        known = self._numbers if self.model.states else self._mentioned
        if len(unseen := states[~np.isin(states, known)]):
            first, last = known.min(), self.model.states - 1 if self.model.states else known.max()
            if len(outside := unseen[(unseen > last) | ((unseen < first) & (what != "avoid"))]):
                raise ValueError(f"the {what} names state {outside[0]}, but the states are {first} to {last}")
            self._note(f"The {what} names state {unseen[0]}, which the file never mentions.")
        return np.isin(self._numbers, states, invert=negated)

    def _values(self, given: Mapping[str, Any], src: Ints) -> tuple[Floats, bool]:
        """The logarithm of each transition's probability or rate, at the given parameters, and whether it is a rate."""
        model = self.model
        for name in given.keys() - set(model.parameters):
            raise unknown("parameter", name, model.parameters)
        if missing := [name for name in model.parameters if name not in given]:
            raise ValueError(
                f"the model has parameters: give {', '.join(missing)} a value, as in --set {missing[0]}=0.1"
            )
        values: dict[str, Decimal] = {name: evaluate(str(value), {}) for name, value in given.items()}
        log_values = np.array(model.log_values)
        for expression, places in model.expressions.items():
            try:
                log_values[places] = log_of(expression, values)
            except ValueError as error:
                raise ValueError(
                    f"from state {model.src[places[0]]} to state {model.dst[places[0]]}: {error}"
                ) from None
        return log_values, self._are_rates(group_log_sum(src, log_values, len(self._numbers)), values)

    def _are_rates(self, log_sums: Floats, parameters: Mapping[str, Decimal]) -> bool:
        """Each row must sum to 1, or to its exit rate. Where the file's kind is unknown, other sums mean rates."""
        model = self.model
        if model.kind == CTMC:
            rates = {text: log_of(text, parameters) for text in set(model.exit_rates.values())}
            for state, text in model.exit_rates.items():
                if rates[text] > -np.inf and abs(log_sums[state] - rates[text]) > ROW_TOLERANCE:
                    total, stated = exp(log_sums[state]), exp(rates[text])
                    raise ValueError(f"the rates of state {state} sum to {total:.15g}, not its exit rate {stated:.15g}")
            return True
        if len(off := np.flatnonzero((np.abs(log_sums) > ROW_TOLERANCE) & (log_sums > -np.inf))):
            fault = f"the row of state {self._numbers[off[0]]} sums to {exp(log_sums[off[0]]):.15g}, not 1"
            if model.kind == DTMC:
                raise ValueError(fault)
            choice = "They were read as rates, and each row normalised."
            self._note(f"The file does not say what its numbers are, and {fault}. {choice}")
        return bool(len(off))
