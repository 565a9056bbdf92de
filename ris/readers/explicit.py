"""A chain that a file lists state by state.

`Explicit` is what every reader of such a file produces. `States` finds the states that a user names, and `weighed`
works out the transitions' values for given parameters.
"""

import math
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ris.core.checks import unknown
from ris.core.logs import exp, group_log_sum
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chains import ChainData, Graph
from ris.readers.files import located, quoted
from ris.readers.numerals import Parameters, count, log_of

MOST_STATES = 2**31 - 1  # With no more states than this, a pair of them fits one 64-bit key.
FREE_STATES = 100_000  # States that are never mentioned are kept up to this number, and dropped beyond it.
MOST_REMEMBERED = 100_000  # The logarithms of so many distinct values are kept, since most files repeat a few.
ROW_TOLERANCE = 1e-5  # A row's sum may be off by this share, since files are often written with six digits.
DTMC, CTMC = "dtmc", "ctmc"


@dataclass
class Rewards:
    """One reward structure. Its values stay text until a property asks for them."""

    in_a_state: dict[int, str] = field(default_factory=dict)
    for_a_step: dict[int, str] = field(default_factory=dict)  # from a state, wherever it leads
    on_an_edge: dict[tuple[int, int], str] = field(default_factory=dict)

    def of_states(self, numbers: Ints, parameters: Parameters) -> Floats:
        """The logarithm of the reward in each of the states with these numbers."""
        return np.array([log_of(self.in_a_state.get(state, "0"), parameters) for state in numbers.tolist()])

    def of_steps(self, numbers: Ints, graph: Graph, parameters: Parameters) -> Floats:
        """The same for each edge of a graph on those states."""
        if self.on_an_edge:
            edges = zip(numbers[graph.src].tolist(), numbers[graph.dst].tolist(), strict=True)
            return np.array([log_of(self.on_an_edge.get(edge, "0"), parameters) for edge in edges])
        return np.array([log_of(self.for_a_step.get(state, "0"), parameters) for state in numbers.tolist()])[graph.src]


@dataclass
class Explicit:
    """Memory follows what the file lists, never what it declares. A parametric value is kept as text."""

    kind: str | None = None  # None where the format does not say
    states: int | None = None
    parameters: list[str] = field(default_factory=list)
    src: "array[int]" = field(default_factory=lambda: array("q"))
    dst: "array[int]" = field(default_factory=lambda: array("q"))
    log_values: "array[float]" = field(default_factory=lambda: array("d"))
    expressions: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # to the places they fill
    exit_rates: dict[int, str] = field(default_factory=dict)
    labels: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    rewards: list[tuple[str, Rewards]] = field(default_factory=list)  # each with its name
    read_rewards: Callable[[], list[tuple[str, Rewards]]] = list  # for those that are read only when asked for
    notes: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # of the states, if the file gives any; each is also a label
    is_numbered: bool = True  # False if the file knows its states by name alone
    columns: str = ""  # what was made of the columns of a list of transitions
    _known: dict[str, float] = field(default_factory=dict)

    def declare(self, states: int) -> None:
        """Set the number of states."""
        if not 0 < states <= MOST_STATES:
            raise ValueError(f"the file declares {states:,} states; there must be 1 to {MOST_STATES:,}")
        self.states = states

    def state(self, text: str) -> int:
        """A state's number, checked against the number declared."""
        if (number := count(text)) >= (self.states or MOST_STATES):
            raise ValueError(f"there is no state {number}: the states are 0 to {(self.states or MOST_STATES) - 1}")
        return number

    def add(self, src: int, dst: int, value: str) -> None:
        """Add a transition, with its probability or rate as the file writes it."""
        if self.parameters:
            self.expressions[value].append(len(self.src))
            log_value = math.nan
        elif value in self._known:
            log_value = self._known[value]
        else:
            log_value = log_of(value, {})
            if len(self._known) < MOST_REMEMBERED:
                self._known[value] = log_value
        self.src.append(src)
        self.dst.append(dst)
        self.log_values.append(log_value)

    def add_entry(self, src: int, dst: int, cell: str) -> None:
        """Add one entry of a matrix, unless it is a generator's diagonal."""
        if not cell:
            raise ValueError("an entry is empty; write 0 where there is no transition")
        if src == dst and cell.startswith("-") and cell[1:] and log_of(cell[1:], {}) > -math.inf:
            self.kind = CTMC  # only a generator has a negative diagonal
        else:
            self.add(src, dst, cell)

    def name(self, names: list[str]) -> None:
        """Give the states these names, in order."""
        self.names = names
        self.labels.update({name: [state] for state, name in enumerate(names)})

    def renumber(self, numbers: list[str]) -> None:
        """Give the states these numbers, in order."""
        new = [*map(self.state, numbers)]
        self.src, self.dst = (array("q", (new[state] for state in ends)) for ends in (self.src, self.dst))

    def label(self, name: str) -> str | None:
        """The file's own spelling of a label. The letter case counts only where two labels differ in nothing else."""
        if name in self.labels:
            return name
        name = state_name(name).strip('"')
        alike = [label for label in self.labels if label.casefold() == name.casefold()]
        return name if name in alike else alike[0] if len(alike) == 1 else None


def state_name(text: str) -> str:
    """A name with its accents and spaces in one form, however it was typed."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def chain_kind(name: str) -> str:
    """DTMC or CTMC, from the file's word for it. Any other kind of model is refused by name."""
    kind = name.strip().lower()
    if kind in (DTMC, CTMC):
        return kind
    names = {"ma": "a Markov automaton (MA)", "idtmc": "an interval model", "imdp": "an interval model (an MDP)"}
    raise ValueError(f"the model is {names.get(kind, f'of type {quoted(name.upper())}')}, not a DTMC or a CTMC")


class States:
    """The states of a file, as a user names them: by label, by name or by number.

    ``named`` is whatever the user has named besides the ``start``, and ``note`` is told of each choice that is made.
    """

    def __init__(self, model: Explicit, start: int | str | None, named: list[Any], note: Callable[[str], None]) -> None:
        self._model, self._named, self._note = model, named, note
        labelled = [state for states in model.labels.values() for state in states]
        self._mentioned: Ints = np.concatenate([model.src, model.dst, labelled]).astype(np.int64)  # with repeats
        self._start = self._initial(start)

    @cached_property
    def numbers(self) -> Ints:
        """The numbers of the states kept. Where most are declared but never mentioned, only the others are."""
        used = np.append(self._mentioned, 0)
        size = self._model.states or int(used.max()) + 1
        if size <= len(used) + FREE_STATES:
            return np.arange(size)
        asked = np.concatenate([*(self._listed(given)[0] for given in self._named), [self._start]])
        return np.union1d(used, asked[asked < size])

    def start(self) -> int:
        """The place of the first state among those kept."""
        return int(self._among("start", np.array([self._start])).argmax())

    def mask(self, what: str, given: Any) -> Mask:
        """Which of the states kept the user means. ``what`` is their role, for a complaint."""
        states, negated = self._listed(given)
        return self._among(what, states) ^ negated

    def _initial(self, start: int | str | None) -> int:
        """The start's number. In a file that names none it is the lowest, which is 1 in a list from R or MATLAB."""
        model = self._model
        if start is None and not ((label := model.label("init")) and model.labels[label]):
            first = 0 if model.states else int(self._mentioned.min())
            name = repr(model.names[first]) if model.names else first
            if not model.states and first not in model.src:
                raise ValueError(f"no transition leaves the first state, {name}; give the start with --start")
            self._note(f"No state is labelled init, so the start is state {name}.")
            return first
        initial = np.unique(self._listed("init" if start is None else start)[0]).tolist()
        if len(initial) != 1 or str(start).startswith("!"):
            raise ValueError(
                f"there are {len(initial)} initial states ({str(initial[:5])[1:-1]}); choose one with --start"
            )
        return int(initial[0])

    def _listed(self, given: Any) -> tuple[Ints, bool]:
        """The states named, and whether all others are meant."""
        negated = isinstance(given, str) and given.startswith("!") and given not in self._model.labels
        if isinstance(given, str):
            name = given[1:] if negated else given
            given = [name] if self._model.label(name) else name.split(",")
        items = given if np.iterable(given) else [given]
        return np.array([state for item in items for state in self._states(item)], np.int64), negated

    def _states(self, item: Any) -> list[int]:
        """The states that one label, name or number stands for."""
        model = self._model
        if isinstance(item, str) or not model.is_numbered:
            name = str(item).strip().strip('"')
            if label := model.label(name):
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

    def _among(self, what: str, states: Ints) -> Mask:
        """Which of those kept are these states. A file that declares no number of states has only those it mentions."""
        known = self.numbers if self._model.states else self._mentioned
        if len(unseen := states[~np.isin(states, known)]):
            first, last = known.min(), self._model.states - 1 if self._model.states else known.max()
            if len(outside := unseen[(unseen > last) | ((unseen < first) & (what != "avoid"))]):
                raise ValueError(f"the {what} names state {outside[0]}, but the states are {first} to {last}")
            self._note(f"The {what} names state {unseen[0]}, which the file never mentions.")
        return np.isin(self.numbers, states)


def weighed(
    model: Explicit, states: States, parameters: Parameters, note: Callable[[str], None]
) -> tuple[ChainData, bool]:
    """The chain with no stopping state and with repeated transitions added together, and whether it holds rates."""
    size = len(states.numbers)
    src, dst = (np.searchsorted(states.numbers, np.frombuffer(ends, np.int64)) for ends in (model.src, model.dst))
    log_values = np.array(model.log_values)
    for expression, places in model.expressions.items():
        with located(f"from state {model.src[places[0]]} to state {model.dst[places[0]]}"):
            log_values[places] = log_of(expression, parameters)
    log_sums = group_log_sum(src, log_values, size)
    has_rates = model.kind == CTMC
    if has_rates:
        _check_exit_rates(model, log_sums, parameters)
    elif len(off := np.flatnonzero((np.abs(log_sums) > ROW_TOLERANCE) & (log_sums > -np.inf))):
        fault = f"the row of state {states.numbers[off[0]]} sums to {exp(log_sums[off[0]]):.15g}, not 1"
        if model.kind == DTMC:
            raise ValueError(fault)
        note(
            f"The file does not say what its numbers are, and {fault}. "
            "They were read as rates, and each row normalised."
        )
        has_rates = True
    keys, merged = np.unique(src * size + dst, return_inverse=True)
    log_values = group_log_sum(merged, log_values, len(keys))
    is_edge = log_values > -np.inf
    graph = Graph(*np.divmod(keys[is_edge], size), states.start(), np.zeros(size, bool))
    return ChainData(graph, log_values[is_edge]), has_rates


def _check_exit_rates(model: Explicit, log_sums: Floats, parameters: Parameters) -> None:
    rates = {text: log_of(text, parameters) for text in set(model.exit_rates.values())}
    for state, text in model.exit_rates.items():
        if rates[text] > -np.inf and abs(log_sums[state] - rates[text]) > ROW_TOLERANCE:
            total, stated = exp(log_sums[state]), exp(rates[text])
            raise ValueError(f"the rates of state {state} sum to {total:.15g}, not its exit rate {stated:.15g}")
