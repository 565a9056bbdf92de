"""Builds the interpreter's registers. Equal operations share one, and constants are folded in exact fractions.

Exact folding matters for rare events: in floats, 1 - 0.7 - 0.3 would be a transition of probability 6e-17.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Context, Decimal
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ris.core.protocols import Floats, Ints
from ris.prism import machine as ops
from ris.prism.expressions import Token

MOST_REGISTERS = 1_000_000  # Renaming multiplies a model's size, so the limit on its text does not bound this.
MOST_ROWS = 5_000_000  # The code has at most so many rows. A variable that finds no room recomputes everything.
MOST_BITS = 8192  # A constant of more bits is computed in decimals, and then rounded.
PRECISE = Context(prec=400, Emin=-1000, Emax=1000)  # Such constants are computed to so many digits.
ROUNDED = Context(prec=380, Emin=-1000, Emax=1000)  # They are kept to fewer, which hides the rounding.
ROUNDING = Fraction(1, 10**12)  # A sum that is computed as less than 0 by no more than this is a weight of 0.
CHECKS = (ops.WEIGHT, ops.IF_ONE)  # never shared, so that a fault is blamed on its own command


class Operation(NamedTuple):
    """What a register is computed from."""

    code: int
    operands: tuple[int, ...]


class Circuit:
    """Registers are numbered in the order in which they can be computed, the variables first."""

    def __init__(self, name: str, variables: int) -> None:
        self._name, self.variables = name, variables
        self.reads = [1 << variable for variable in range(variables)]  # for each register, a bit for each variable
        self.constants: dict[int, Fraction] = {}
        self.operations: dict[int, Operation] = {}
        self.places: dict[int, Token] = {}  # where a register first appears in the text
        self._infinite: dict[int, float] = {}  # the registers such as 1/0, which a later min may make finite again
        self._from_sums: set[int] = set()
        self._known: dict[Fraction | Operation, int] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def constant(self, value: Fraction | int, place: Token | None = None) -> int:
        """The register that holds a number."""
        if (value := Fraction(value)) not in self._known:
            self._known[value] = self._new(0)
            self.constants[self._known[value]] = value
        if place:
            self.places.setdefault(self._known[value], place)
        return self._known[value]

    def make(self, code: int, *operands: int, place: Token | None = None) -> int:
        """The register that holds the result of an operation."""
        operation = Operation(code, operands)
        register = self._known.get(operation)
        if register is None:
            register = self._simplified(code, *operands)
        if register is None:
            register = self._new(reduce(int.__or__, (self.reads[operand] for operand in operands)))
            self.operations[register] = operation
            if code in (ops.ADD, ops.SUB) or not self._from_sums.isdisjoint(operands):
                self._from_sums.add(register)
            if math.isinf(value := self._beyond_fractions(operation)):
                self._infinite[register] = value
        if code not in CHECKS:
            self._known[operation] = register
        if place:
            self.places.setdefault(register, place)
        return register

    def join(self, code: int, registers: Iterable[int]) -> int:
        """An associative operation on many registers. The tree is balanced, so a change to one costs few operations."""
        layer = [*registers] or [self.one if code in (ops.AND, ops.BOTH) else self.zero]
        while len(layer) > 1:
            pairs = (layer[at : at + 2] for at in range(0, len(layer), 2))
            layer = [self.make(code, *pair) if pair[1:] else pair[0] for pair in pairs]
        return layer[0]

    def parts(self, code: int, register: int) -> Iterator[int]:
        """The registers that an associative operation has joined into this one, each once."""
        pending, seen = [register], set()
        while pending:
            if (register := pending.pop()) not in seen:
                seen.add(register)
                if (operation := self.operations.get(register)) and operation.code == code:
                    pending += reversed(operation.operands)
                else:
                    yield register

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The registers that the outputs are computed from, with themselves, in order."""
        found = {*outputs}
        pending = [*found]
        while pending:
            if operation := self.operations.get(pending.pop()):
                pending += {*operation.operands} - found
                found.update(operation.operands)
        return sorted(found)

    def tables(self, outputs: Iterable[int]) -> tuple[Ints, Ints, Floats]:
        """The interpreter's code and spans for these outputs, and registers that hold the constants."""
        needed = self.needed(outputs)
        computed = [register for register in needed if register in self.operations]
        rows = [(r, self.operations[r].code, *self.operations[r].operands, 0, 0)[:5] for r in computed]
        readers: list[list[int]] = [[] for _ in range(self.variables)]
        room = MOST_ROWS
        crowded = 0  # the variables that found no room
        for row, register in enumerate(computed):
            if (room := room - self.reads[register].bit_count()) < 0:
                crowded |= self.reads[register]
            for variable in bits(self.reads[register] & ~crowded):
                readers[variable].append(row)
        order = [*range(len(rows))]
        spans = np.tile([0, len(rows)], (self.variables + 1, 1))
        for variable in bits((1 << self.variables) - 1 & ~crowded):
            spans[variable] = len(order), len(order) + len(readers[variable])
            order += readers[variable]
        registers = np.zeros(len(self.reads))
        for register in self.constants.keys() & needed:
            registers[register] = self._as_float(register)
        return np.array(rows, np.uint32).reshape(-1, 5)[order], spans, registers

    def check_size(self, registers: int) -> None:
        """Refuse a model that is known to need so many registers, if they are too many."""
        if registers > MOST_REGISTERS:
            raise ValueError(f"{self._name}: the model expands to more than {MOST_REGISTERS:,} operations, the limit")

    def _new(self, reads: int) -> int:
        self.check_size(len(self.reads) + 1)
        self.reads.append(reads)
        return len(self.reads) - 1

    def _simplified(self, code: int, a: int, *others: int) -> int | None:
        """A register that has the same value, if a constant among the operands gives one."""
        zero, one, b = self.zero, self.one, (*others, a)[0]
        if all(operand in self.constants for operand in (a, *others)):
            value = _folded(code, [self.constants[operand] for operand in (a, *others)])
            return None if value is None else self.constant(value)
        if math.isfinite(limit := self._beyond_fractions(Operation(code, (a, *others)))):
            return self.constant(Fraction(limit))
        if code == ops.CHOOSE:
            return {one: b, zero: others[1]}.get(a)
        if code == ops.IF_ONE:
            return b if a == one else None
        neutral = {ops.ADD: zero, ops.OR: zero, ops.MUL: one, ops.BOTH: one, ops.AND: one}.get(code)
        absorbing = {ops.OR: one, ops.BOTH: zero, ops.AND: zero}.get(code)
        return absorbing if absorbing in (a, b) else b if a == neutral else a if b == neutral else None

    def _beyond_fractions(self, operation: Operation) -> Any:
        """The result of a division of constants by 0, or of an operation on one. For any other it is NaN."""
        code, operands = operation
        if self.reads[operands[0]] or self.reads[operands[-1]]:
            return math.nan
        values: list[Any] = [self._infinite.get(operand, self.constants.get(operand)) for operand in operands]
        if None not in values and code not in CHECKS:
            a, b, c = (*values, 0, 0)[:3]
            if code == ops.DIV and not b:
                return a * math.inf
            if any(operand in self._infinite for operand in operands):
                with suppress(ArithmeticError, ValueError):
                    return ops.apply.py_func(code, a, b, c)  # type: ignore[attr-defined]
        return math.nan

    def weight(self, register: int, place: Token) -> int:
        """A checked probability, rate or reward. Only a sum that is computed in floats may round to just below 0."""
        slack = self.constant(ROUNDING) if register in self._from_sums else self.zero
        return self.make(ops.WEIGHT, register, slack, place=place)

    def _as_float(self, register: int) -> float:
        value = self.constants[register]
        if value and not ops.SMALLEST <= abs(value) <= 1 / ops.SMALLEST:
            message = "a constant is beyond the range of floats, which is about 1e-307 to 1e307"
            place = self.places.get(register)
            raise place.error(message) if place else ValueError(f"{self._name}: {message}")
        return float(value)


def bits(mask: int) -> Iterator[int]:
    """The variables in a mask of `Circuit.reads`."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def _size(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _folded(code: int, values: Sequence[Fraction]) -> Fraction | None:
    """The exact result, or None if it is a fault. That is left to the interpreter, which knows whether it counts."""
    a, b, c = (*values, Fraction(), Fraction())[:3]
    if code == ops.WEIGHT:  # an exact number cannot underflow
        return a if a >= 0 else None
    with suppress(ArithmeticError, ValueError):
        if code == ops.POW and (b.denominator > 1 or abs(b) * _size(a) > MOST_BITS):
            return _as_fraction(PRECISE.power(_as_decimal(a), _as_decimal(b)), is_zero=not a)
        result = Fraction(ops.apply.py_func(code, a, b, c))  # type: ignore[attr-defined]
        return result if _size(result) <= MOST_BITS else _as_fraction(_as_decimal(result), is_zero=False)
    return None


def _as_decimal(value: Fraction) -> Decimal:
    return PRECISE.divide(value.numerator, value.denominator)


def _as_fraction(value: Decimal, *, is_zero: bool) -> Fraction:
    """A number that has underflowed stays above 0, so that it is refused where it is used."""
    return Fraction(ROUNDED.plus(value) if value or is_zero else ROUNDED.next_plus(0))


# Clears the denominators of a comparison or a rounding, so that states are computed as exactly as constants are.
#
# In floats 3·0.7 is less than 2.1, so x·0.7 ≥ 3·0.7 would fail at x = 3. It is computed as x ≥ 3.

LARGEST_FACTOR = 2**40  # Beyond it the whole numbers might not fit a float, and the expression stays as it is.
DEEPEST_WHOLE = 100  # So it does beyond this many levels of operations.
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
            self._known[register] = self._derived(register, depth + 1) if depth < DEEPEST_WHOLE else None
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
