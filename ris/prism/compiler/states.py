"""The range of each variable, and the state in which paths start."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ris.core.protocols import Floats
from ris.prism.compiler.scope import Scope
from ris.prism.interpreter import machine as ops
from ris.prism.language.expressions import Expression
from ris.prism.language.syntax import BOOL, INT

UNBOUNDED = 2**31 - 1  # the size to which an integer with no range may grow, as in PRISM
WIDEST = 2**51  # of a declared range, so that floats hold its values and their differences exactly
MOST_TRIED = 20_000  # states, in the search for those that a condition allows


def ranges(scope: Scope) -> Floats:
    """The least and the greatest value of each variable."""
    found = []
    for name, variable, module in scope.variables:
        low, high = (0, 1) if variable.is_bool else (-UNBOUNDED, UNBOUNDED)
        if variable.range:
            low, high = (int(scope.value(end, INT, module)) for end in variable.range)
            if not -WIDEST <= low <= high <= WIDEST:
                fault = f"{low}..{high}, is empty" if -WIDEST <= high < low <= WIDEST else "goes beyond ±2^51"
                raise variable.name.error(f"the range of {name}, {fault}")
        found.append((low, high))
    return np.array(found, float).reshape(-1, 2)


def declared_start(scope: Scope, ends: Floats) -> Floats:
    """The state that the declarations give. A variable with no value of its own starts at its lower bound, or at 0."""
    state = np.zeros(len(ends))
    for number, (name, variable, module) in enumerate(scope.variables):
        low, high = map(int, ends[number])
        value = low if variable.range else 0
        if variable.initial:
            if scope.syntax.initial:
                raise variable.name.error(f"{name} has a value of its own, but the model has init ... endinit")
            value = int(scope.value(variable.initial, BOOL if variable.is_bool else INT, module))
            if not low <= value <= high:
                raise variable.initial.token.error(f"{name} starts outside its range, {low}..{high}")
        state[number] = value
    return state


def being_in(scope: Scope, state: Floats) -> int:
    """The register of the condition that holds in this state alone."""
    circuit = scope.circuit
    equal = (circuit.make(ops.EQUAL, number, circuit.constant(int(value))) for number, value in enumerate(state))
    return circuit.join(ops.AND, equal)


def chosen_start(
    scope: Scope, ends: Floats, conditions: list[Expression], holds: Callable[[int], Callable[[Floats], bool]]
) -> Floats:
    """The one state that meets the conditions: the model's ``init ... endinit``, the user's start, or both.

    ``holds`` makes a test of states from a register. Without ``init ... endinit``, a variable that the conditions do
    not mention keeps its declared value.
    """
    circuit, token = scope.circuit, conditions[-1].token
    condition = circuit.join(ops.AND, map(scope.condition, conditions))
    values = [range(int(low), int(high) + 1) for low, high in ends]
    for number, value in enumerate(declared_start(scope, ends)):
        if not scope.syntax.initial and not circuit.reads[condition] >> number & 1:
            values[number] = range(int(value), int(value) + 1)
    for number, fixed in _fixed(scope, condition):
        values[number] = range(fixed, fixed + (fixed in values[number]))
    states = itertools.islice(itertools.product(*(each[:MOST_TRIED] for each in values)), MOST_TRIED)
    found = [*itertools.islice(filter(holds(condition), (np.array(state, float) for state in states)), 2)]
    if found[1:] or math.prod(map(len, values)) > MOST_TRIED:
        fault = "allows several initial states" if found[1:] else "leaves too many initial states to try"
        raise token.error(f"this {fault}; give each variable its value, as in --start 'x=1 & y=0'")
    if not found:
        raise token.error("no initial state meets this condition")
    return found[0]


def _fixed(scope: Scope, condition: int) -> Iterator[tuple[int, int]]:
    """The variables to which a conjunction gives one value."""
    circuit = scope.circuit
    for part in circuit.parts(ops.AND, condition):
        code, operands = circuit.operations.get(part, (None, (part,)))
        if (variable := min(operands)) < circuit.variables:
            if code is None or code == ops.NOT:
                yield variable, int(code is None)
            elif code == ops.EQUAL and max(operands) in circuit.constants:
                yield variable, int(circuit.constants[max(operands)])
