"""The tables of a model, and the operations that they can hold.

A model is a table of registers: first its variables, then constants and the results of operations. For each variable
the table lists the operations that depend on it, so a step recomputes only what it has changed. True and false are 1
and 0, and a fault is NaN. Every operation is computed, and a guard or a choice drops the faults that do not count.

The transitions are the paths through a graph of choices. A fork leads to one of two nodes, in proportion to two
registers. An act multiplies the weight by a register and writes variables. Node 0 ends a transition.

The kernels of `listing` and `paths` use what is here. After an edit, clear numba's cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints

ADD, SUB, MUL, DIV, MIN, MAX, POW, MOD, LOG, FLOOR = range(10)
LESS, AT_MOST, EQUAL, UNEQUAL = COMPARISONS = range(10, 14)
NOT, AND, OR, CHOOSE = range(14, 18)
BOTH = 18  # This is a product that is 0 if either factor is, whatever the other.
WEIGHT = 19  # This is its first operand, which must be finite, and not negative by more than the second.
IF_ONE = 20  # This is its second operand, provided that the first is 1.

SUM_TOLERANCE = 1e-5  # A command's probabilities may sum to this far from 1, as in PRISM.
SMALLEST = 2.3e-308  # A float of this size still has all its digits.

FIRST, SECOND, FIRST_WEIGHT, SECOND_WEIGHT = range(4)  # a fork's columns
ONWARD, NO_SECOND, FACTOR, ONWARD_WEIGHT, WRITES_FROM, WRITES_TO = range(6)  # an act's columns; its second is 0
ENTRY, MOVES, STAYS, TARGET, AVOID, REWARD = range(6)  # the outputs: the first node, and five registers

# How a state, a path or a call ends. An outcome from OUT_OF_RANGE up is that plus the number of the write at fault.
GOES_ON, HIT, MISS, STUCK, PASSED, TIRED, FULL, NOT_A_NUMBER, OUT_OF_RANGE = range(9)
CHANGES, HIGHEST, LEAST_POSITIVE = range(3)  # the columns of what has been seen of a register


class Machine(NamedTuple):
    """A compiled model."""

    code: Ints  # rows of a register, its operation and three operands
    spans: Ints  # for each variable the rows of code that depend on it, and at last all rows
    choices: Ints  # a row for each node
    writes: Ints  # rows of a variable, and the register of its new value
    ranges: Floats  # the least and the greatest value of each variable
    outputs: Ints
    seen: Floats  # a row for each register, on what steps have done to it; or empty, if that is not wanted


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
        return a if SMALLEST <= a < math.inf else 0.0 if -b <= a < SMALLEST else math.nan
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
def store(machine: Machine, registers: Floats, register: int, value: float, is_step: bool) -> None:
    """Set a register."""
    seen = machine.seen
    if is_step and len(seen):
        seen[register, CHANGES] += value != registers[register]
        seen[register, HIGHEST] = max(seen[register, HIGHEST], value)
        seen[register, LEAST_POSITIVE] = min(seen[register, LEAST_POSITIVE], value if value > 0 else math.inf)
    registers[register] = value


@inline
def recompute(machine: Machine, registers: Floats, changed: Ints, count: int, is_step: bool) -> int:
    """Bring the registers up to date after the first ``count`` of ``changed`` have changed. Returns the work."""
    code, spans = machine.code, machine.spans
    work = 0
    for k in range(count):
        work += spans[changed[k], 1] - spans[changed[k], 0]
    if work > spans[-1, 1]:
        changed[0], count, work = len(spans) - 1, 1, spans[-1, 1]
    for k in range(count):
        for row in range(np.uint64(spans[changed[k], 0]), np.uint64(spans[changed[k], 1])):
            a, b, c = registers[code[row, 2]], registers[code[row, 3]], registers[code[row, 4]]
            store(machine, registers, code[row, 0], apply(code[row, 1], a, b, c), is_step)
    return work


@inline
def load(machine: Machine, registers: Floats, changed: Ints, state: Floats) -> int:
    """Go to the state that ``state`` begins with. Returns the work."""
    count = 0
    for variable in range(len(machine.ranges)):
        if registers[variable] != state[variable]:
            registers[variable], changed[count] = state[variable], variable
            count += 1
    return recompute(machine, registers, changed, count, False)


@inline
def outcome_here(machine: Machine, registers: Floats, may_hit: bool, may_miss: bool) -> int:
    """Whether paths end in the present state. The target wins over a state to avoid."""
    outputs = machine.outputs
    if registers[outputs[TARGET]] != 0 and (may_hit or registers[outputs[TARGET]] != 1):
        return HIT if registers[outputs[TARGET]] == 1 else NOT_A_NUMBER
    if may_miss and registers[outputs[AVOID]] != 0:
        return MISS if registers[outputs[AVOID]] == 1 else NOT_A_NUMBER
    total = registers[outputs[MOVES]] + registers[outputs[STAYS]] + registers[outputs[REWARD]]
    return GOES_ON if total < math.inf else NOT_A_NUMBER


@inline
def fits(machine: Machine, variable: int, value: float) -> bool:
    """Whether a variable can take a value."""
    return machine.ranges[variable, 0] <= value <= machine.ranges[variable, 1] and value == np.floor(value)


@kernel
def evaluate(machine: Machine, registers: Floats) -> None:
    """Compute every register from the variables."""
    recompute(machine, registers, np.full(1, len(machine.spans) - 1, np.uint32), 1, False)
