"""What every model reader produces: transitions, labels, and what the file says that its numbers are."""

import math
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from ris.readers.arithmetic import log_of
from ris.readers.files import quoted
from ris.readers.numerals import GROUPED, count, spelled

MOST_STATES = 2**31 - 1  # so that a pair of states fits one 64-bit key
MOST_REMEMBERED = 100_000  # distinct values whose logarithms are kept, since most files repeat a few
DTMC, CTMC = "dtmc", "ctmc"


@dataclass
class Rewards:
    """One reward structure. Its values stay text until a property asks for them."""

    in_a_state: dict[int, str] = field(default_factory=dict)
    for_a_step: dict[int, str] = field(default_factory=dict)  # from a state, wherever it leads
    on_an_edge: dict[tuple[int, int], str] = field(default_factory=dict)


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

    def declare(self, text: str) -> None:
        """Set the number of states, as the file writes it."""
        self.states = count(text)
        if not 0 < self.states <= MOST_STATES:
            raise ValueError(f"the file declares {self.states:,} states; there must be 1 to {MOST_STATES:,}")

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
            log_value = _log_of_number(value)
            if len(self._known) < MOST_REMEMBERED:
                self._known[value] = log_value
        self.src.append(src)
        self.dst.append(dst)
        self.log_values.append(log_value)

    def add_entry(self, src: int, dst: int, cell: str) -> None:
        """Add one entry of a matrix, unless it is a generator's diagonal."""
        if not cell:
            raise ValueError("an entry is empty; write 0 where there is no transition")
        if src == dst and cell.startswith("-") and cell[1:] and _log_of_number(cell[1:]) > -math.inf:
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


def _log_of_number(text: str) -> float:
    """The logarithm of a value, which may have a Fortran exponent or a decimal comma."""
    try:
        return log_of(text, {})
    except ValueError:
        if GROUPED.fullmatch(text) and "," in text:
            raise ValueError(f"the comma in {quoted(text)} could be a decimal mark or one between thousands") from None
        if not (spelled(text) or text.startswith("[") or re.fullmatch(r"[-+*/^().\deE\s]*\d\)*", text)):
            raise ValueError(f"{quoted(text)} is not a number") from None
        return log_of(spelled(text) or text, {})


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
