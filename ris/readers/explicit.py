"""What every model reader produces: transitions, labels, and what the file says that its numbers are."""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass, field

from ris.readers.arithmetic import log_of
from ris.readers.files import quoted

MOST_STATES = 2**31 - 1  # so that a pair of states fits one 64-bit key
MOST_REMEMBERED = 100_000  # distinct values whose logarithms are kept, since most files repeat a few
TOO_MANY_DIGITS = 30  # for any count; converting a very long number is slow
DTMC, CTMC = "dtmc", "ctmc"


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
    notes: list[str] = field(default_factory=list)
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
            log_value = log_of(value, {})
            if len(self._known) < MOST_REMEMBERED:
                self._known[value] = log_value
        self.src.append(src)
        self.dst.append(dst)
        self.log_values.append(log_value)


def count(text: str) -> int:
    """A whole number written in plain digits."""
    if not (text.isascii() and text.isdigit() and len(text) < TOO_MANY_DIGITS):
        raise ValueError(f"expected a whole number, not {quoted(text)}")
    return int(text)


def chain_kind(name: str) -> str:
    """DTMC or CTMC, from the file's word for it. Any other kind of model is refused by name."""
    kind = name.strip().lower()
    if kind in (DTMC, CTMC):
        return kind
    names = {"ma": "a Markov automaton (MA)", "idtmc": "an interval model", "imdp": "an interval model (an MDP)"}
    raise ValueError(f"the model is {names.get(kind, f'of type {quoted(name.upper())}')}, not a DTMC or a CTMC")
