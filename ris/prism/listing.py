"""Lists the states that paths can reach, breadth first, up to a cap."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import Floats, Ints, Mask
from ris.core.threads import interruptibly
from ris.prism.compiler.question import Question
from ris.prism.compiler.states import UNBOUNDED
from ris.prism.interpreter import lister
from ris.prism.interpreter import machine as ops
from ris.prism.language.properties import NEXT

# The caps. Solving a chain at them takes a few gigabytes.
MOST_STATES = 1 << 22
MOST_EDGES = 1 << 25
MOST_WORDS = 1 << 26  # of all the packed states
MOST_WORK = 10**10  # operations of the interpreter, which take about half a minute
MANY_STATES, EXPLODING = 1 << 20, 8  # so many, and so many times those expanded, will not end below the caps

FIRST_ROOM = 1 << 12  # states, and edges
GROWTH = 4  # of the room, when it is full
WORK_A_TURN = 10**8  # between two reports of progress
WORD_BITS = 63


class Listed(NamedTuple):
    """The states that were expanded. The matrix has further columns for any that were only found."""

    matrix: Any  # of probabilities times the number of choices, or of rates; stopping states have empty rows
    target: Mask
    earned: Floats  # the register of the reward

    @property
    def is_whole(self) -> bool:
        """Whether every state that paths can reach is here."""
        return self.matrix.shape[0] == self.matrix.shape[1]


class Successors(NamedTuple):
    """Where one transition leads from some states."""

    matrix: Any  # It has a row for each of the first states.
    states: Floats  # Each row holds the variables of a state.


def listed(question: Question, most_states: int | None = None) -> Listed:
    """Explore from the start, which is state 0, as far as paths go."""
    last = question.window.last
    steps = 1 if question.asked.kind == NEXT else math.inf if question.has_rates and last else last
    room = _explored(question, question.start[None], steps, most_states or MOST_STATES)
    expanded = room.counts[lister.EXPANDED]
    return Listed(_matrix(room), room.outcome[:expanded] == ops.HIT, room.earned[:expanded])


def successors(question: Question, starts: Floats, most_states: int) -> Successors:
    """The transitions of some different states, or of as many of them as there is room for."""
    room = _explored(question, starts, 1, most_states)
    word, shift, mask = _layout(question.ranges).T
    states = (room.states[: room.counts[lister.FOUND], word] >> shift & mask) + question.ranges[:, 0]
    return Successors(_matrix(room)[: len(starts)], states)


def _explored(question: Question, starts: Floats, most_steps: float, most_states: int) -> lister.Listing:
    program = question.program(with_loops=True)
    registers, layout = program.registers(starts[0]), _layout(question.ranges)
    room = _first_room((starts - question.ranges[:, 0]).astype(np.int64), layout)
    counts = room.counts
    with progress("Listing states", LIBRARY_DELAY) as show:
        while counts[lister.WORK] < MOST_WORK:
            limits = np.array([counts[lister.WORK] + WORK_A_TURN, most_steps], float)
            outcome = interruptibly(lister.expand, program.machine, registers, layout, room, limits)
            show(int(counts[lister.FOUND]), None)
            if outcome == ops.FULL and (larger := _grown(room, most_states)):
                room = larger
            elif outcome != ops.TIRED:
                break
    if not _has_overflowed(program.machine, outcome, registers):
        program.check(outcome, registers)
    return room


def _matrix(room: lister.Listing) -> Any:
    expanded, found = room.counts[lister.EXPANDED], room.counts[lister.FOUND]
    edges = room.indptr[expanded]
    return sparse.csr_array((room.weight[:edges], room.dst[:edges], room.indptr[: expanded + 1]), (expanded, found))


def _has_overflowed(machine: ops.Machine, outcome: int, registers: Floats) -> bool:
    """Whether an unbounded integer, or a power in its model, has passed what the interpreter holds.

    That is no fault of the model, which is only infinite.
    """
    unbounded = (np.abs(machine.ranges) == UNBOUNDED).all(axis=1)
    if outcome >= ops.OUT_OF_RANGE:
        variable, value = machine.writes[outcome - ops.OUT_OF_RANGE]
        return unbounded[variable] and abs(registers[value]) > UNBOUNDED
    powers = machine.code[machine.code[:, 1] == ops.POW, 0]
    return outcome == ops.NOT_A_NUMBER and bool(unbounded.any() and np.isinf(registers[powers]).any())


def _layout(ranges: Floats) -> Ints:
    """The word, the shift and the mask of each variable in a packed state."""
    rows, word, shift = [], 0, 0
    for low, high in ranges:
        if shift + (bits := int(high - low).bit_length()) > WORD_BITS:
            word, shift = word + 1, 0
        rows.append((word, shift, (1 << bits) - 1))
        shift += bits
    return np.array(rows, np.int64).reshape(-1, 3)


def _first_room(starts: Ints, layout: Ints) -> lister.Listing:
    words = np.zeros((FIRST_ROOM, layout[:, 0].max(initial=0) + 1), np.int64)
    np.add.at(words[: len(starts)].T, layout[:, 0], (starts << layout[:, 1]).T)
    counts = np.zeros(lister.WORK + 1, np.int64)
    counts[lister.FOUND] = counts[lister.NEXT_LAYER] = len(starts)
    return lister.Listing(
        states=words,
        slots=np.zeros(2 * FIRST_ROOM, np.uint64),
        outcome=np.empty(FIRST_ROOM, np.int8),
        earned=np.empty(FIRST_ROOM),
        indptr=np.zeros(FIRST_ROOM + 1, np.int32),
        dst=np.empty(FIRST_ROOM, np.int32),
        weight=np.empty(FIRST_ROOM),
        counts=counts,
    )


def _grown(room: lister.Listing, most_states: int) -> lister.Listing | None:
    """More room for whichever of the states and the edges is full, or None at its cap."""
    if room.counts[lister.EDGES] == len(room.dst):
        size = min(GROWTH * len(room.dst), MOST_EDGES)
        grown = room._replace(dst=_longer(room.dst, size), weight=_longer(room.weight, size))
        return grown if size > len(room.dst) else None
    size = GROWTH * len(room.states)
    is_exploding = len(room.states) >= MANY_STATES and len(room.states) > EXPLODING * room.counts[lister.EXPANDED]
    if is_exploding or size > most_states or GROWTH * room.states.size > MOST_WORDS:
        return None
    room.counts[lister.HASHED] = 0
    return room._replace(
        states=_longer(room.states, size),
        slots=np.zeros(2 * size, np.uint64),
        outcome=_longer(room.outcome, size),
        earned=_longer(room.earned, size),
        indptr=_longer(room.indptr, size + 1),
    )


def _longer(array: Any, size: int) -> Any:
    longer = np.empty((size, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
