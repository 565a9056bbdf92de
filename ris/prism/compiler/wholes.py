"""Clears the denominators of a comparison or a rounding, so that states are computed as exactly as constants are.

In floats 3·0.7 is less than 2.1, so x·0.7 ≥ 3·0.7 would fail at x = 3. It is computed as x ≥ 3.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from ris.prism.compiler.circuit import Circuit
from ris.prism.interpreter import machine as ops

LARGEST_FACTOR = 2**40  # Beyond it the whole numbers might not fit a float, and the expression stays as it is.
DEEPEST = 100  # So it does beyond this many levels of operations.
KEEP_THEIR_UNIT = (ops.ADD, ops.SUB, ops.MIN, ops.MAX)


class Multiple(NamedTuple):
    """A register that holds a whole number, times a unit that is not negative."""

    register: int
    unit: Fraction


class Wholes:
    """Rewrites the registers of one circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._known: dict[int, Multiple | None] = {}

    def sides(self, left: int, right: int) -> list[int]:
        """Two registers that compare as these do."""
        common = self._in_one_unit([left, right], 0)
        return common[0] if common and common[1].denominator > 1 else [left, right]

    def quotient(self, register: int) -> int:
        """The same value from one division, which is exact where the value is whole."""
        circuit, found = self._circuit, self._multiple(register, 0)
        if not found or found.unit.denominator == 1 or max(found.unit.as_integer_ratio()) > LARGEST_FACTOR:
            return register
        above, below = map(circuit.constant, found.unit.as_integer_ratio())
        return circuit.make(ops.DIV, circuit.make(ops.MUL, found.register, above), below)

    def _multiple(self, register: int, depth: int) -> Multiple | None:
        if register not in self._known:
            self._known[register] = self._derived(register, depth + 1) if depth < DEEPEST else None
        return self._known[register]

    def _derived(self, register: int, depth: int) -> Multiple | None:
        circuit = self._circuit
        if (value := circuit.constants.get(register)) is not None:
            return Multiple(circuit.constant(-1 if value < 0 else 1), abs(value))
        code, operands = circuit.operations.get(register, (ops.FLOOR, ()))
        if code == ops.FLOOR:  # or it is a variable
            return Multiple(register, Fraction(1))
        if code == ops.MUL or (code == ops.DIV and circuit.constants.get(operands[1])):
            left, right = (self._multiple(operand, depth) for operand in operands)
            if left and right:
                unit = left.unit * right.unit if code == ops.MUL else left.unit / right.unit
                return Multiple(circuit.make(ops.MUL, left.register, right.register), unit)
        if code in (*KEEP_THEIR_UNIT, ops.CHOOSE) and (common := self._in_one_unit([*operands[-2:]], depth)):
            return Multiple(circuit.make(code, *operands[:-2], *common[0]), common[1])
        return None

    def _in_one_unit(self, registers: list[int], depth: int) -> tuple[list[int], Fraction] | None:
        """The registers as whole multiples of their greatest common unit, and that unit."""
        parts = [part for register in registers if (part := self._multiple(register, depth))]
        if len(parts) < len(registers):
            return None
        above, below = zip(*(part.unit.as_integer_ratio() for part in parts), strict=True)
        unit = Fraction(math.gcd(*above) or 1, math.lcm(*below))
        if unit.denominator == 1:
            return registers, Fraction(1)
        if max(part.unit for part in parts) > LARGEST_FACTOR * unit:
            return None
        circuit = self._circuit
        return [circuit.make(ops.MUL, part.register, circuit.constant(part.unit / unit)) for part in parts], unit
