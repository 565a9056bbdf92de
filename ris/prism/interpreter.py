"""The one interpreter that runs every model, and the loops that list and simulate with it.

A model is a table of registers: first its variables, then constants and the results of operations. For each variable
the table lists the operations that depend on it, so a step recomputes only what it has changed. True and false are 1
and 0, and a fault is NaN. Every operation is computed, and a guard or a choice drops the faults that do not count.

The transitions are the paths through a graph of choices. A fork leads to one of two nodes, in proportion to two
registers. An act multiplies the weight by a register and writes variables. Node 0 ends a transition.

The loops share this file with their helpers, since numba's cache does not see a change in another file.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Rng

ADD, SUB, MUL, DIV, MIN, MAX, POW, MOD, LOG, FLOOR = range(10)
LESS, AT_MOST, EQUAL, UNEQUAL = COMPARISONS = range(10, 14)
NOT, AND, OR, CHOOSE = range(14, 18)
BOTH = 18  # a product that is 0 if either factor is, whatever the other
WEIGHT = 19  # its operand, which must be finite and not negative
IF_ONE = 20  # its second operand, provided that the first is 1

ROUNDING = 1e-12  # a weight that is computed as less than 0 by no more than this is 0
SUM_TOLERANCE = 1e-5  # of a command's probabilities, as in PRISM
SMALLEST = 2.3e-308  # a float with all its digits

FIRST, SECOND, FIRST_WEIGHT, SECOND_WEIGHT = range(4)  # a fork's columns
NEXT, NO_SECOND, FACTOR, NEXT_WEIGHT, WRITES_FROM, WRITES_TO = range(6)  # an act's columns; its second is 0
ENTRY, MOVES, STAYS, TARGET, AVOID, REWARD = range(6)  # the outputs: the first node, and five registers

# How a state, a path or a call ends. An outcome from OUT_OF_RANGE up is that plus the number of the write at fault.
GOES_ON, HIT, MISS, STUCK, PASSED, TIRED, FULL, NOT_A_NUMBER, OUT_OF_RANGE = range(9)
UNTIMED, IN_STEPS, IN_TIME = range(3)  # what a path's clock counts
EXPANDED, FOUND, EDGES, HASHED, DEPTH, NEXT_LAYER, WORK = range(7)  # a listing's counts
LOWEST, HIGHEST, LEAST_POSITIVE = range(3)  # the columns of the extremes
CLOCK, LEAST, STEPS, EARNED, OUTCOME = range(-5, 0)  # the columns of a path's record, after its variables
LEVEL, COPIES = LEAST, STEPS  # the same columns, for a path that waits to be copied

_MIXER, _HALF, _LOW = np.uint64(0x9E3779B97F4A7C15), np.uint64(32), np.uint64(0xFFFFFFFF)


class Machine(NamedTuple):
    """A compiled model."""

    code: Ints  # rows of a register, its operation and three operands
    spans: Ints  # for each variable the rows of code that depend on it, and at last all rows
    choices: Ints  # a row for each node
    writes: Ints  # rows of a variable, and the register of its new value
    ranges: Floats  # the least and the greatest value of each variable
    outputs: Ints
    extremes: Floats  # of the values that each register has had; empty if they are not wanted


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


class Guide(NamedTuple):
    """What a path watches. On each route, its distance is a register plus a slope times its clock."""

    routes: Ints
    slopes: Floats
    timing: int
    horizon: float


@inline
def apply(operation: int, a: Any, b: Any, c: Any) -> Any:  # noqa: C901 (one flat table of operations)
    """The value of an operation. In plain Python it takes fractions too."""
    if operation == ADD:
        return a + b
    if operation == BOTH:
        return 0.0 if a == 0 or b == 0 else a * b if abs(a * b) >= SMALLEST else math.nan
    if operation == SUB:
        return a - b
    if operation == MUL:
        return a * b
    if operation == DIV:
        return a / b
    if operation == MIN:
        return a if a < b or a != a else b
    if operation == MAX:
        return a if a > b or a != a else b
    if operation == LESS:
        return 1.0 if a < b else 0.0 if a >= b else math.nan
    if operation == AT_MOST:
        return 1.0 if a <= b else 0.0 if a > b else math.nan
    if operation == EQUAL:
        return 1.0 if a == b else 0.0 if a < b or a > b else math.nan
    if operation == UNEQUAL:
        return 0.0 if a == b else 1.0 if a < b or a > b else math.nan
    if operation == NOT:
        return 1 - a
    if operation == AND:
        return b if a == 1 else a
    if operation == OR:
        return b if a == 0 else a
    if operation == CHOOSE:
        return b if a == 1 else c if a == 0 else a
    if operation == WEIGHT:
        return a if SMALLEST <= a < math.inf else 0.0 if -ROUNDING <= a < SMALLEST else math.nan
    if operation == IF_ONE:
        return b if abs(a - 1) <= SUM_TOLERANCE else math.nan
    if operation == POW:
        return a**b
    if operation == MOD:
        return a % b if b > 0 else math.nan
    if operation == LOG:
        return math.log(a) / math.log(b)
    return a // 1


@inline
def _note(extremes: Floats, registers: Floats, register: int) -> None:
    if len(extremes):
        value = registers[register]
        extremes[register, LOWEST] = min(extremes[register, LOWEST], value)
        extremes[register, HIGHEST] = max(extremes[register, HIGHEST], value)
        extremes[register, LEAST_POSITIVE] = min(extremes[register, LEAST_POSITIVE], value if value > 0 else math.inf)


@inline
def _recompute(machine: Machine, registers: Floats, changed: Ints, count: int) -> int:
    """Bring the registers up to date after the first ``count`` of ``changed`` have changed. Returns the work."""
    code, spans = machine.code, machine.spans
    work = 0
    for k in range(count):
        work += spans[changed[k], 1] - spans[changed[k], 0]
        _note(machine.extremes, registers, changed[k])
    if work > spans[-1, 1]:
        changed[0], count, work = len(spans) - 1, 1, spans[-1, 1]
    for k in range(count):
        for row in range(np.uint64(spans[changed[k], 0]), np.uint64(spans[changed[k], 1])):
            a, b, c = registers[code[row, 2]], registers[code[row, 3]], registers[code[row, 4]]
            registers[code[row, 0]] = apply(code[row, 1], a, b, c)
            _note(machine.extremes, registers, code[row, 0])
    return work


@inline
def _load(machine: Machine, registers: Floats, changed: Ints, state: Floats) -> int:
    """Go to the state that ``state`` begins with. Returns the work."""
    count = 0
    for variable in range(len(machine.ranges)):
        if registers[variable] != state[variable]:
            registers[variable], changed[count] = state[variable], variable
            count += 1
    return _recompute(machine, registers, changed, count)


@inline
def _outcome(machine: Machine, registers: Floats) -> int:
    """Whether paths end in the present state. The target wins over a state to avoid."""
    outputs = machine.outputs
    if registers[outputs[TARGET]] != 0:
        return HIT if registers[outputs[TARGET]] == 1 else NOT_A_NUMBER
    if registers[outputs[AVOID]] != 0:
        return MISS if registers[outputs[AVOID]] == 1 else NOT_A_NUMBER
    total = registers[outputs[MOVES]] + registers[outputs[STAYS]] + registers[outputs[REWARD]]
    return GOES_ON if total < math.inf else NOT_A_NUMBER


@inline
def _fits(machine: Machine, variable: int, value: float) -> bool:
    return machine.ranges[variable, 0] <= value <= machine.ranges[variable, 1] and value == np.floor(value)


@kernel
def evaluate(machine: Machine, registers: Floats) -> None:
    """Compute every register from the variables."""
    code = machine.code
    for row in range(machine.spans[-1, 1]):
        a, b, c = registers[code[row, 2]], registers[code[row, 3]], registers[code[row, 4]]
        registers[code[row, 0]] = apply(code[row, 1], a, b, c)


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
                if not _fits(machine, variable, value):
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
        counts[WORK] += _load(machine, registers, changed, values) + len(layout)
        counts[EDGES] = listing.indptr[state]
        if state == counts[NEXT_LAYER]:
            counts[DEPTH], counts[NEXT_LAYER] = counts[DEPTH] + 1, counts[FOUND]
        outcome = _outcome(machine, registers)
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


@inline
def _move(machine: Machine, registers: Floats, changed: Ints, values: Floats, rng: Rng) -> int:
    """Draw one path through the choices, and make its writes."""
    choices, node = machine.choices, machine.outputs[ENTRY]
    left = rng.random() * registers[machine.outputs[MOVES]]
    count = 0
    while node:
        if choices[node, SECOND]:
            first = registers[choices[node, FIRST_WEIGHT]]
            side = (left >= first) & (registers[choices[node, SECOND_WEIGHT]] > 0)  # rounding may leave too much
            left -= side * first
            node = choices[node, np.uint32(side)]
            continue
        for write in range(choices[node, WRITES_FROM], choices[node, WRITES_TO]):
            variable, value = machine.writes[write, 0], registers[machine.writes[write, 1]]
            if not _fits(machine, variable, value):
                return OUT_OF_RANGE + write
            changed[count], values[count] = variable, value
            count += value != registers[variable]
        if choices[node, NEXT]:
            left = rng.random() * registers[choices[node, NEXT_WEIGHT]]
        node = choices[node, NEXT]
    for k in range(count):
        registers[changed[k]] = values[k]
    _recompute(machine, registers, changed, count)
    return GOES_ON


@inline
def _excess(guide: Guide, registers: Floats, clock: float, gates: Floats) -> float:
    """The least distance of any route from its gate. A path has passed the gates where this is not above 0."""
    least = math.inf
    for route in range(len(gates)):
        least = min(least, registers[guide.routes[route]] + guide.slopes[route] * clock - gates[route])
    return least


@inline
def _walk(  # noqa: PLR0917 (part of a kernel, which takes its arrays one by one)
    machine: Machine, registers: Floats, changed: Ints, guide: Guide, gates: Floats, path: Floats, most: float, rng: Rng
) -> int:
    """Go on until the path ends, passes the gates or has made ``most`` steps. ``path`` is its record.

    A step is a change of state. The self-loops before it only use up the clock. ``path[LEAST]`` is the least distance
    on the first route.
    """
    outputs = machine.outputs
    while True:
        outcome = _outcome(machine, registers)
        if outcome != GOES_ON:
            return outcome
        path[LEAST] = min(path[LEAST], registers[guide.routes[0]] + guide.slopes[0] * path[CLOCK])
        if _excess(guide, registers, path[CLOCK], gates) <= 0:
            return PASSED
        moves = registers[outputs[MOVES]]
        if not moves:
            return STUCK
        if path[STEPS] >= most:
            return TIRED
        if guide.timing == IN_TIME:
            path[CLOCK] += rng.standard_exponential() / moves
        elif guide.timing == IN_STEPS:
            stays = registers[outputs[STAYS]]
            path[CLOCK] += 1 + (np.floor(rng.standard_exponential() / math.log1p(moves / stays)) if stays else 0.0)
        path[STEPS] += 1
        if path[CLOCK] > guide.horizon:
            return MISS
        path[EARNED] += registers[outputs[REWARD]] / moves
        outcome = _move(machine, registers, changed, path, rng)
        if outcome != GOES_ON:
            return outcome


@kernel
def climb(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    machine: Machine,
    registers: Floats,
    guide: Guide,
    gates: Floats,
    starts: Floats,
    records: Floats,
    keep_all: bool,
    limits: Floats,
    rng: Rng,
) -> tuple[int, int, int, float]:
    """Run paths from starts drawn at random, until ``records`` is full of those that hit or pass, or of all.

    ``limits`` has the steps at which a path is given up, those after which none is begun, and those at which a path
    counts as endless. Returns the outcome, which is then TIRED, and how many records, paths and steps there were.
    """
    changed = np.empty(len(machine.ranges) + 1, np.uint32)
    kept = paths = 0
    steps = 0.0
    while kept < len(records) and steps < limits[1]:
        start, path = starts[int(rng.random() * len(starts))], records[kept]
        _load(machine, registers, changed, start)
        path[CLOCK], path[LEAST], path[STEPS], path[EARNED] = start[CLOCK], math.inf, 0, 0
        path[OUTCOME] = outcome = _walk(machine, registers, changed, guide, gates, path, limits[0], rng)
        if outcome > TIRED or path[STEPS] >= limits[2]:
            return max(outcome, TIRED), kept, paths, steps
        paths += 1
        steps += max(path[STEPS], 1)
        if keep_all or outcome in (HIT, PASSED):
            for variable in range(len(machine.ranges)):
                path[variable] = registers[variable]
            kept += 1
    return GOES_ON, kept, paths, steps


@kernel
def split(  # noqa: C901, PLR0917 (a kernel: one loop over arrays that it takes one by one)
    machine: Machine,
    registers: Floats,
    guide: Guide,
    gates: Floats,
    log_weights: Floats,
    patience: Floats,
    limits: Floats,
    log_y: Floats,
    work: Floats,
    rng: Rng,
) -> tuple[int, int]:
    """Fill ``log_y`` with draws. Each is one path from the present state, with all its copies, depth first.

    A path on level k has the weight exp(``log_weights[k]``), and rises when it passes ``gates[k]``. On a change of
    level it becomes so many copies that its weight is kept on average. After ``patience[k]`` steps, and again whenever
    they have doubled, it may sink. ``limits`` has the most steps of one path, the most of all paths, and how much
    heavier a path must become to stop sinking, in ln. Returns the outcome, and how many draws were finished.
    """
    size = len(machine.ranges)
    changed, path = np.empty(size + 1, np.uint32), np.zeros(size - CLOCK)
    waiting = np.zeros((len(gates) + 1, size - CLOCK))
    for variable in range(size):
        waiting[0, variable] = registers[variable]
    left = limits[1]
    for draw in range(len(log_y)):
        top, waiting[0, COPIES] = 0, 1
        while top or waiting[0, COPIES]:
            if not waiting[top, COPIES]:
                top -= 1
                continue
            waiting[top, COPIES] -= 1
            _load(machine, registers, changed, waiting[top])
            level, path[CLOCK], path[STEPS] = int(waiting[top, LEVEL]), waiting[top, CLOCK], 0
            most = patience[level]
            while True:
                outcome = _walk(machine, registers, changed, guide, gates[level], path, min(most, limits[0]), rng)
                if outcome != TIRED or most >= limits[0]:
                    break
                old, most = level, 2 * most
                while level and log_weights[level] < log_weights[old] + limits[2]:
                    if _excess(guide, registers, path[CLOCK], gates[level - 1]) <= 0:
                        break
                    level -= 1
                if rng.random() >= math.exp(log_weights[old] - log_weights[level]):
                    outcome = MISS
                    break
            work[draw] += max(path[STEPS], 1)
            left -= max(path[STEPS], 1)
            if outcome >= TIRED or left < 0:
                return max(outcome, TIRED), draw
            if outcome == HIT:
                log_y[draw] = np.logaddexp(log_y[draw], log_weights[level])
            elif outcome == PASSED:
                old = level
                while _excess(guide, registers, path[CLOCK], gates[level]) <= 0:
                    level += 1
                top += 1
                if top == len(waiting):
                    waiting = np.concatenate((waiting, waiting))
                for variable in range(size):
                    waiting[top, variable] = registers[variable]
                waiting[top, CLOCK], waiting[top, LEVEL] = path[CLOCK], level
                waiting[top, COPIES] = np.floor(math.exp(log_weights[old] - log_weights[level]) + rng.random())
    return GOES_ON, len(log_y)
