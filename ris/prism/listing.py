"""Lists the states that paths can reach, breadth first, up to a cap."""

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


def listed(question: Question) -> Listed:
    """Explore from the start, which is state 0, as far as paths go."""
    program = question.program(with_loops=True)
    registers, layout = program.registers(question.start), _layout(question.ranges)
    room = _first_room(question, layout)
    counts = room.counts
    with progress("Listing states", LIBRARY_DELAY) as show:
        while counts[lister.WORK] < MOST_WORK:
            limits = np.array([counts[lister.WORK] + WORK_A_TURN, question.most_steps], float)
            outcome = interruptibly(lister.expand, program.machine, registers, layout, room, limits)
            show(int(counts[lister.FOUND]), None)
            if outcome == ops.FULL and (larger := _grown(room)):
                room = larger
            elif outcome != ops.TIRED:
                break
    if not _has_overflowed(program.machine, outcome, registers):
        program.check(outcome, registers)
    expanded, found = counts[lister.EXPANDED], counts[lister.FOUND]
    edges = room.indptr[expanded]
    matrix = sparse.csr_array((room.weight[:edges], room.dst[:edges], room.indptr[: expanded + 1]), (expanded, found))
    return Listed(matrix, room.outcome[:expanded] == ops.HIT, room.earned[:expanded])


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


def _first_room(question: Question, layout: Ints) -> lister.Listing:
    words = np.zeros(layout[:, 0].max(initial=0) + 1, np.int64)
    np.add.at(words, layout[:, 0], (question.start - question.ranges[:, 0]).astype(np.int64) << layout[:, 1])
    counts = np.zeros(lister.WORK + 1, np.int64)
    counts[lister.FOUND] = counts[lister.NEXT_LAYER] = 1
    return lister.Listing(
        states=np.tile(words, (FIRST_ROOM, 1)),
        slots=np.zeros(2 * FIRST_ROOM, np.uint64),
        outcome=np.empty(FIRST_ROOM, np.int8),
        earned=np.empty(FIRST_ROOM),
        indptr=np.zeros(FIRST_ROOM + 1, np.int32),
        dst=np.empty(FIRST_ROOM, np.int32),
        weight=np.empty(FIRST_ROOM),
        counts=counts,
    )


def _grown(room: lister.Listing) -> lister.Listing | None:
    """More room for whichever of the states and the edges is full, or None at its cap."""
    if room.counts[lister.EDGES] == len(room.dst):
        size = min(GROWTH * len(room.dst), MOST_EDGES)
        grown = room._replace(dst=_longer(room.dst, size), weight=_longer(room.weight, size))
        return grown if size > len(room.dst) else None
    size = GROWTH * len(room.states)
    is_exploding = len(room.states) >= MANY_STATES and len(room.states) > EXPLODING * room.counts[lister.EXPANDED]
    if is_exploding or size > MOST_STATES or GROWTH * room.states.size > MOST_WORDS:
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
