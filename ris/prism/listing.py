"""Lists the states that paths can reach, breadth first, up to a cap."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ris.core.jit import inline, kernel
from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import Floats, Ints, Mask
from ris.core.threads import interruptibly
from ris.prism import machine as ops
from ris.prism.machine import (
    ENTRY,
    FACTOR,
    FIRST,
    FIRST_WEIGHT,
    FULL,
    GOES_ON,
    MISS,
    MOVES,
    NOT_A_NUMBER,
    ONWARD,
    OUT_OF_RANGE,
    REWARD,
    SECOND,
    SECOND_WEIGHT,
    SMALLEST,
    STAYS,
    TARGET,
    TIRED,
    WRITES_FROM,
    WRITES_TO,
    Machine,
    fits,
    load,
    outcome_here,
)
from ris.prism.properties import NEXT
from ris.prism.question import Question
from ris.prism.scope import UNBOUNDED

# The loop that finds states and their transitions.

EXPANDED, FOUND, EDGES, HASHED, DEPTH, NEXT_LAYER, WORK = range(7)  # a listing's counts

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by this, which is 2^64 over the golden ratio, mixes a word's bits.
_HALF = np.uint64(32)  # Half a word has so many bits.
_LOW = np.uint64(0xFFFFFFFF)  # This masks the lower half.


class Listing(NamedTuple):
    """Room for the states that have been found, in the order of a breadth-first search, and for their edges."""

    states: Ints  # packed into words
    slots: Ints  # a hash table, whose entries hold half of a hash and a state's number plus 1
    outcome: Ints
    earned: Floats
    indptr: Ints
    dst: Ints
    weight: Floats
    counts: Ints


@inline
def _number(listing: Listing, words: Ints, number: int) -> int:
    """The number of a packed state. One that is not in the hash table yet is entered with the given number."""
    mixed = np.uint64(0)
    for word in words:
        mixed = (mixed ^ np.uint64(word)) * _MIXER
        mixed = (mixed ^ mixed >> _HALF) * _MIXER
    last = np.uint64(len(listing.slots) - 1)
    slot = mixed >> _HALF & last
    while listing.slots[slot]:
        entry = listing.slots[slot]
        if entry >> _HALF == mixed & _LOW:
            other, differences = np.int64(entry & _LOW) - 1, 0
            for k in range(len(words)):
                differences |= words[k] ^ listing.states[other, k]
            if not differences:
                return int(other)
        slot = slot + np.uint64(1) & last
    listing.slots[slot] = mixed << _HALF | np.uint64(number + 1)
    return number


@inline
def _add_edge(listing: Listing, words: Ints, weight: float) -> bool:
    """Add an edge to a packed state, unless there is no room."""
    counts = listing.counts
    if counts[FOUND] == len(listing.states) or counts[EDGES] == len(listing.dst):
        return False
    number = _number(listing, words, counts[FOUND])
    if number == counts[FOUND]:
        for k in range(len(words)):
            listing.states[number, k] = words[k]
        counts[FOUND] = counts[HASHED] = number + 1
    listing.dst[counts[EDGES]], listing.weight[counts[EDGES]] = number, weight
    counts[EDGES] += 1
    return True


@inline
def _add_moves(  # noqa: PLR0917 (part of a kernel, which takes its arrays one by one)
    machine: Machine, registers: Floats, layout: Ints, listing: Listing, stack: Ints, weights: Floats
) -> int:
    """Add an edge for each path through the choices. A row of ``stack`` is a packed state and then a node."""
    choices, width = machine.choices, stack.shape[1] - 1
    top = 0
    while top >= 0:
        node = stack[top, width]
        if not node:
            if weights[top] < SMALLEST:
                return NOT_A_NUMBER
            if not _add_edge(listing, stack[top, :width], weights[top]):
                return FULL
            top -= 1
        elif choices[node, SECOND]:
            has_first, has_second = registers[choices[node, FIRST_WEIGHT]], registers[choices[node, SECOND_WEIGHT]]
            stack[top, width] = choices[node, SECOND if has_second else FIRST]
            if has_first and has_second:
                top += 1
                for k in range(width):
                    stack[top, k] = stack[top - 1, k]
                stack[top, width], weights[top] = choices[node, FIRST], weights[top - 1]
        else:
            for write in range(choices[node, WRITES_FROM], choices[node, WRITES_TO]):
                variable, value = machine.writes[write, 0], registers[machine.writes[write, 1]]
                if not fits(machine, variable, value):
                    return OUT_OF_RANGE + write
                stack[top, layout[variable, 0]] += int(value - registers[variable]) << layout[variable, 1]
            stack[top, width] = choices[node, ONWARD]
            weights[top] *= registers[choices[node, FACTOR]]
    return GOES_ON


@kernel
def expand(  # noqa: C901 (a kernel: one loop)
    machine: Machine, registers: Floats, layout: Ints, listing: Listing, limits: Floats
) -> int:
    """List until every state is expanded (GOES_ON), the room is FULL, the work is done (TIRED), or there is a fault.

    ``layout`` has the word, the shift and the mask of each variable, which is packed less its least value.
    ``limits`` has the work to stop at, and the most steps of a path.
    """
    outputs, counts, width = machine.outputs, listing.counts, listing.states.shape[1]
    changed, values = np.empty(len(layout) + 1, np.uint32), np.empty(len(layout))
    stack, weights = np.empty((len(machine.choices), width + 1), np.int64), np.empty(len(machine.choices))
    for state in range(counts[HASHED], counts[FOUND]):
        _number(listing, listing.states[state], state)
    counts[HASHED] = counts[FOUND]
    while counts[EXPANDED] < counts[FOUND]:
        state = counts[EXPANDED]
        if counts[WORK] >= limits[0]:
            return TIRED
        for variable in range(len(layout)):
            word, shift, mask = layout[variable, 0], layout[variable, 1], layout[variable, 2]
            values[variable] = (listing.states[state, word] >> shift & mask) + machine.ranges[variable, 0]
        counts[WORK] += load(machine, registers, changed, values) + len(layout)
        counts[EDGES] = listing.indptr[state]
        if state == counts[NEXT_LAYER]:
            counts[DEPTH], counts[NEXT_LAYER] = counts[DEPTH] + 1, counts[FOUND]
        outcome = outcome_here(machine, registers, True, True)
        if counts[DEPTH] == limits[1] and not registers[outputs[TARGET]]:
            outcome = MISS
        if outcome == GOES_ON and registers[outputs[MOVES]]:
            for k in range(width):
                stack[0, k] = listing.states[state, k]
            stack[0, width], weights[0] = outputs[ENTRY], 1.0
            outcome = _add_moves(machine, registers, layout, listing, stack, weights)
        if outcome == GOES_ON and registers[outputs[STAYS]]:
            outcome = GOES_ON if _add_edge(listing, listing.states[state], registers[outputs[STAYS]]) else FULL
        if outcome >= FULL:
            return outcome
        listing.outcome[state], listing.earned[state] = outcome, registers[outputs[REWARD]]
        listing.indptr[state + 1] = counts[EDGES]
        counts[EXPANDED] += 1
    return GOES_ON


MOST_STATES = 1 << 22  # Solving a chain of so many states takes a few gigabytes.
MOST_EDGES = 1 << 25  # The list has at most so many transitions.
MOST_WORDS = 1 << 26  # All the packed states take at most so many words.
MOST_WORK = 10**10  # So many operations of the interpreter take about half a minute.
MANY_STATES = 1 << 20  # From so many states on, a listing that explodes is given up.
EXPLODING = 8  # It explodes if it has found so many states for each that it has expanded.

FIRST_ROOM = 1 << 12  # There is first room for so many states, and so many edges.
GROWTH = 4  # The room grows by this factor when it is full.
WORK_A_TURN = 10**8  # Progress is reported after so many operations.
WORD_BITS = 63  # A signed word holds so many bits of a state.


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
    expanded = room.counts[EXPANDED]
    return Listed(_matrix(room), room.outcome[:expanded] == ops.HIT, room.earned[:expanded])


def successors(question: Question, starts: Floats, most_states: int) -> Successors:
    """The transitions of some different states, or of as many of them as there is room for."""
    room = _explored(question, starts, 1, most_states)
    word, shift, mask = _layout(question.ranges).T
    states = (room.states[: room.counts[FOUND], word] >> shift & mask) + question.ranges[:, 0]
    return Successors(_matrix(room)[: len(starts)], states)


def _explored(question: Question, starts: Floats, most_steps: float, most_states: int) -> Listing:
    program = question.program(with_loops=True)
    registers, layout = program.registers(starts[0]), _layout(question.ranges)
    room = _first_room((starts - question.ranges[:, 0]).astype(np.int64), layout)
    counts = room.counts
    with progress("Listing states", LIBRARY_DELAY) as show:
        while counts[WORK] < MOST_WORK:
            limits = np.array([counts[WORK] + WORK_A_TURN, most_steps], float)
            outcome = interruptibly(expand, program.machine, registers, layout, room, limits)
            show(int(counts[FOUND]), None)
            if outcome == ops.FULL and (larger := _grown(room, most_states)):
                room = larger
            elif outcome != ops.TIRED:
                break
    if not _has_overflowed(program.machine, outcome, registers):
        program.check(outcome, registers)
    return room


def _matrix(room: Listing) -> Any:
    expanded, found = room.counts[EXPANDED], room.counts[FOUND]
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


def _first_room(starts: Ints, layout: Ints) -> Listing:
    words = np.zeros((FIRST_ROOM, layout[:, 0].max(initial=0) + 1), np.int64)
    np.add.at(words[: len(starts)].T, layout[:, 0], (starts << layout[:, 1]).T)
    counts = np.zeros(WORK + 1, np.int64)
    counts[FOUND] = counts[NEXT_LAYER] = len(starts)
    return Listing(
        states=words,
        slots=np.zeros(2 * FIRST_ROOM, np.uint64),
        outcome=np.empty(FIRST_ROOM, np.int8),
        earned=np.empty(FIRST_ROOM),
        indptr=np.zeros(FIRST_ROOM + 1, np.int32),
        dst=np.empty(FIRST_ROOM, np.int32),
        weight=np.empty(FIRST_ROOM),
        counts=counts,
    )


def _grown(room: Listing, most_states: int) -> Listing | None:
    """More room for whichever of the states and the edges is full, or None at its cap."""
    if room.counts[EDGES] == len(room.dst):
        size = min(GROWTH * len(room.dst), MOST_EDGES)
        grown = room._replace(dst=_longer(room.dst, size), weight=_longer(room.weight, size))
        return grown if size > len(room.dst) else None
    size = GROWTH * len(room.states)
    is_exploding = len(room.states) >= MANY_STATES and len(room.states) > EXPLODING * room.counts[EXPANDED]
    if is_exploding or size > most_states or GROWTH * room.states.size > MOST_WORDS:
        return None
    room.counts[HASHED] = 0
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
