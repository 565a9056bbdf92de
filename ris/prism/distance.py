"""Reads off the target how far a state is from it, as registers of the circuit.

A comparison's distance is its shortfall. Distances add over ``&``, and each side of ``|`` is a route of its own, since
the nearer side need not be the likelier. A flag says nothing until it is set, so its distance is that of the commands
that set it. A poor distance costs variance, and never biases.
"""

import itertools
import math
from collections import defaultdict

from ris.prism import machine as ops
from ris.prism.choices import Write
from ris.prism.question import Question

MOST_ROUTES = 32  # Each route has a pilot of its own, so any beyond this number are merged.
DEEPEST = 100  # A condition that is nested more deeply, with the commands behind it, counts 0 or 1.
LARGEST_ATOM = 50  # The commands behind a flag are followed if its condition has at most so many registers.

Routes = list[int]  # none means that the condition cannot be brought about


class Distances:
    """The distances of one model."""

    def __init__(self, question: Question) -> None:
        self._circuit = circuit = question.scope.circuit
        self._guards = question.choices.guards
        self._writes: dict[int, list[Write]] = defaultdict(list)
        for write in question.choices.writes:
            self._writes[1 << write.variable].append(write)
        # A flag is a variable whose new values do not depend on its old one. It is known by its bit.
        self._flags = {bit for bit, all in self._writes.items() if not any(circuit.reads[w.value] & bit for w in all)}
        self._known: dict[tuple[int, bool], Routes] = {}
        self._behind_a_flag = False

    def routes(self, condition: int, wanted: bool = True, depth: int = 0) -> Routes:
        """The register of the distance on each way to give a condition the wanted value."""
        if condition in self._circuit.constants:
            return [self._circuit.zero] if bool(self._circuit.constants[condition]) == wanted else []
        if depth > DEEPEST:
            return [self._unless(condition, wanted, self._circuit.one)]
        if (condition, wanted) not in self._known:
            self._known[condition, wanted] = []  # a way that needs the condition itself is no way
            self._known[condition, wanted] = self._read(condition, wanted, depth + 1)
        return self._known[condition, wanted]

    def _read(self, condition: int, wanted: bool, depth: int) -> Routes:
        circuit = self._circuit
        code, operands = circuit.operations.get(condition, (None, ()))
        if code == ops.NOT:
            return self.routes(operands[0], not wanted, depth)
        if code in (ops.AND, ops.OR):
            parts = [self.routes(part, wanted, depth) for part in circuit.parts(code, condition)]
            return self._all_of(parts) if (code == ops.AND) == wanted else self._any_of(parts)
        if (plainer := self._rewritten(code, operands)) is not None:
            return self.routes(plainer, wanted, depth)
        if circuit.reads[condition] in self._flags and (behind := self._setting(condition, wanted, depth)):
            return [self._unless(condition, wanted, circuit.make(ops.ADD, way, circuit.one)) for way in behind]
        return [self._unless(condition, wanted, self._shortfall(code, operands, wanted))]

    def _rewritten(self, code: int | None, operands: tuple[int, ...]) -> int | None:
        """A choice, or a constant's comparison with a choice, a min or a max, in plainer terms."""
        make = self._circuit.make
        if code == ops.CHOOSE:
            test, then, otherwise = operands
            return make(ops.OR, make(ops.AND, test, then), make(ops.AND, make(ops.NOT, test), otherwise))
        for side, order in enumerate((1, -1) if code in ops.COMPARISONS else ()):
            inner, parts = self._circuit.operations.get(operands[side], (None, ()))
            if code is None or operands[1 - side] not in self._circuit.constants:
                continue
            if inner == ops.CHOOSE:
                return make(inner, parts[0], *(make(code, *(part, operands[1 - side])[::order]) for part in parts[1:]))
            if inner in (ops.MIN, ops.MAX) and code in (ops.LESS, ops.AT_MOST):
                tests = (make(code, *(part, operands[1 - side])[::order]) for part in parts)
                return make(ops.OR if (inner == ops.MAX) == side else ops.AND, *tests)
        return None

    def _shortfall(self, code: int | None, operands: tuple[int, ...], wanted: bool) -> int:
        """The distance of a condition that does not have the wanted value. A strict inequality needs one more."""
        make, one = self._circuit.make, self._circuit.one
        if code in (ops.LESS, ops.AT_MOST):
            gap = make(ops.SUB, *operands[:: 1 if wanted else -1])
            return make(ops.ADD, gap, one) if (code == ops.LESS) == wanted else gap
        if code == (ops.EQUAL if wanted else ops.UNEQUAL):
            return make(ops.MAX, make(ops.SUB, *operands), make(ops.SUB, *operands[::-1]))
        return one

    def _setting(self, condition: int, wanted: bool, depth: int) -> Routes:
        """The ways to a state from which a command gives a condition on a flag the wanted value.

        Only the flags of the target itself branch into routes. Most ways behind those cannot be taken at all.
        """
        if len(inner := self._circuit.needed([condition])) > LARGEST_ATOM:
            return []
        was_behind, self._behind_a_flag = self._behind_a_flag, True
        ways = []
        for write in self._writes[self._circuit.reads[condition]]:
            if afterwards := self.routes(self._after(write, inner), wanted, depth):
                others = self._guards[write.action].items() if write.action else ()
                partners = [self._circuit.join(ops.OR, each) for module, each in others if module is not write.module]
                parts = [afterwards]
                for guard in (write.guard, *partners):
                    parts.append(self.routes(guard, True, depth))
                ways.append(self._all_of(parts))
        self._behind_a_flag = was_behind
        return self._merged(self._any_of(ways), 1 if was_behind else MOST_ROUTES)

    def _after(self, write: Write, inner: list[int]) -> int:
        """The last of these registers, were the write made."""
        circuit, new = self._circuit, {write.variable: write.value}
        for register in inner:
            if operation := circuit.operations.get(register):
                new[register] = circuit.make(operation.code, *(new.get(each, each) for each in operation.operands))
        return new[inner[-1]]

    def _unless(self, condition: int, wanted: bool, distance: int) -> int:
        """The distance, or 0 where the condition has the wanted value."""
        sides = self._circuit.zero, distance
        return self._circuit.make(ops.CHOOSE, condition, *sides[:: 1 if wanted else -1])

    def _any_of(self, parts: list[Routes]) -> Routes:
        return self._merged([*dict.fromkeys(itertools.chain(*parts))], MOST_ROUTES)

    def _all_of(self, parts: list[Routes]) -> Routes:
        """A route for each way to choose one from every part. The widest parts are merged until there are few."""
        parts = sorted(parts, key=len)
        for at in reversed(range(len(parts))):
            if math.prod(map(len, parts)) > MOST_ROUTES:
                parts[at] = self._merged(parts[at], 1)
        return [*dict.fromkeys(self._circuit.join(ops.ADD, dict.fromkeys(each)) for each in itertools.product(*parts))]

    def _merged(self, routes: Routes, most: int) -> Routes:
        return [self._circuit.join(ops.MIN, routes[first::most]) for first in range(min(most, len(routes)))]
