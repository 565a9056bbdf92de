"""The loop that finds states and their transitions."""

from typing import NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints
from ris.prism.interpreter.machine import (
    ENTRY,
    FACTOR,
    FIRST,
    FIRST_WEIGHT,
    FULL,
    GOES_ON,
    MISS,
    MOVES,
    NEXT,
    NOT_A_NUMBER,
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

EXPANDED, FOUND, EDGES, HASHED, DEPTH, NEXT_LAYER, WORK = range(7)  # a listing's counts

_MIXER, _HALF, _LOW = np.uint64(0x9E3779B97F4A7C15), np.uint64(32), np.uint64(0xFFFFFFFF)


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
            stack[top, width] = choices[node, NEXT]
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
