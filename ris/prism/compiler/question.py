"""A model with a property and values for its constants: all that the listing and the simulation know of it."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ris.core.checks import unknown
from ris.core.protocols import Floats
from ris.prism.compiler import states
from ris.prism.compiler.choices import Choices
from ris.prism.compiler.program import Outputs, Program
from ris.prism.compiler.scope import Scope
from ris.prism.interpreter import machine as ops
from ris.prism.language.expressions import Expression, names_in, parse_expression
from ris.prism.language.properties import INSTANT, NEXT, REACH, Property, Window
from ris.prism.language.syntax import DOUBLE, INT, Syntax
from ris.prism.language.tokens import NUMBER, Source

T = TypeVar("T")

LONGEST_HORIZON = 1e300  # a bound must fit a float
IS_TARGET, IS_ALLOWED = 1, 2  # Where paths go on past the target, a state's reward is the sum of these marks.
MOST_STEPS = 2**53  # and a bound on steps must be counted exactly in one


class Question:
    """Compiles a model. ``start`` is a condition that chooses the initial state."""

    def __init__(
        self, syntax: Syntax, asked: Property, parameters: Mapping[str, Any], start: Expression | None = None
    ) -> None:
        self.name, self.has_rates, self.is_reward = syntax.source.name, bool(syntax.has_rates), asked.is_reward
        self.scope = scope = Scope(syntax, given_values(parameters, syntax, asked))
        self.ranges = states.ranges(scope)
        self.choices = Choices(scope)
        circuit, make = scope.circuit, scope.circuit.make
        if conditions := [condition for condition in (syntax.initial, start) if condition]:
            self.start = states.chosen_start(scope, self.ranges, conditions, self._test)
        else:
            self.start = states.declared_start(scope, self.ranges)
        at_start = (make(ops.EQUAL, number, circuit.constant(int(value))) for number, value in enumerate(self.start))
        scope.labels["init"] = scope.condition(syntax.initial) if syntax.initial else circuit.join(ops.AND, at_start)
        total = make(ops.ADD, self.choices.moves, self.choices.stays)
        scope.labels["deadlock"] = make(ops.EQUAL, total, circuit.zero)
        self.target = scope.condition(asked.target)
        self._avoid = make(ops.NOT, scope.condition(asked.allowed)) if asked.allowed else circuit.zero
        self._reward = self._reward_register(asked, total) if asked.is_reward else circuit.zero
        self.asked, self.window = asked, window_of(asked, scope, has_rates=self.has_rates)
        if self.window.last < 0:  # F<0, which not even the start meets
            self.target, self.window = circuit.zero, Window(0, 0)
        self.horizon = None if self.window.last == math.inf else self.window.last
        self.most_steps = 1 if asked.kind == NEXT else math.inf if self.has_rates else self.window.last
        self.is_a_hit = asked.is_a_hit(self.window)
        if not self.is_a_hit and not asked.is_reward:
            allowed = make(ops.MUL, make(ops.NOT, self._avoid), circuit.constant(IS_ALLOWED))
            self._reward, self.target = make(ops.ADD, self.target, allowed), circuit.zero

    def program(self, *, with_loops: bool, watched: Iterable[int] = ()) -> Program:
        """The tables to run. The weight of the self-loops is left out where it is not needed."""
        stays = self.choices.stays if with_loops else self.scope.circuit.zero
        outputs = Outputs(stays, self.target, self._avoid, self._reward)
        return Program(self.scope, self.choices, self.ranges, outputs, watched)

    def _test(self, register: int) -> Callable[[Floats], bool]:
        zero = self.scope.circuit.zero
        program = Program(self.scope, self.choices, self.ranges, Outputs(zero, register, zero, zero))
        return lambda state: program.registers(state)[register] == 1

    def _reward_register(self, asked: Property, total: int) -> int:
        """What is earned on a visit to a state, times the total weight there. In a CTMC a visit lasts 1/total.

        Where no target ends the paths, it is what is earned in a step, or in a unit of time.
        """
        scope, circuit, make = self.scope, self.scope.circuit, self.scope.circuit.make
        staying = circuit.one if self.has_rates else make(ops.ADD, total, scope.labels["deadlock"])
        if asked.operator.text.startswith("T"):
            return staying
        parts = []
        for action, guard, value in structure(asked, scope.syntax.rewards):
            if action and action not in self.choices.totals:
                raise guard.token.error(str(unknown("action", action, filter(None, self.choices.totals))))
            earned = make(ops.BOTH, scope.condition(guard), make(ops.WEIGHT, scope.number(value), place=value.token))
            weight = staying if action is None else self.choices.totals.get(action, circuit.zero)
            if action is None or asked.kind != INSTANT:
                parts.append(make(ops.BOTH, earned, weight))
        earned = circuit.join(ops.ADD, parts)
        return earned if asked.kind == REACH else make(ops.DIV, earned, staying)


def given_values(parameters: Mapping[str, Any], syntax: Syntax, asked: Property) -> dict[str, Expression]:
    """The user's values as expressions. Each is for a constant of the model, or for a name that the property uses."""
    used = {
        name for part in (asked.target, asked.allowed, asked.bound, asked.earliest) if part for name in names_in(part)
    }
    taken = {*syntax.formulas, *(variable.name.text for variable in syntax.globals)}
    for module in syntax.modules.values():
        taken.update(variable.name.text for variable in module.variables)
        taken.update(new.text for new in module.renaming.values())
    found = {}
    for name, value in parameters.items():
        if name not in syntax.constants and name not in used - taken:
            raise ValueError(f"{syntax.source.name}: {unknown('constant', name, syntax.constants)}")
        text = str(value).lower() if isinstance(value, bool | np.bool_) else str(value)
        found[name] = parse_expression(Source(f"the value of {name}", text))
    return found


def window_of(asked: Property, scope: Scope, *, has_rates: bool) -> Window:
    """The steps or the times that the property allows. The last is -1 if it allows none."""

    def time(bound: Expression) -> float:
        value = scope.value(bound, DOUBLE if has_rates else INT)
        if not 0 <= value <= (LONGEST_HORIZON if has_rates else MOST_STEPS):
            raise bound.token.error("the bound is negative" if value < 0 else "the bound is too large")
        return float(value) if has_rates else math.floor(value)

    first = time(asked.earliest) + (asked.is_strict and not has_rates) if asked.earliest else 0
    if not asked.bound:
        return Window(first)
    if (last := time(asked.bound)) < first:
        raise asked.bound.token.error("the interval ends before it begins")
    return Window(first, last - (asked.is_strict and not (has_rates and last)))


def structure(asked: Property, rewards: list[tuple[str, T]]) -> T:
    """The rewards that a property names: by their name, by their number from 1, or else the first."""
    names, token = [name for name, _ in rewards], asked.rewards
    if not names:
        raise asked.operator.error("the model has no rewards")
    if token is None:
        return rewards[0][1]
    if token.kind == NUMBER:
        names = [str(number + 1) for number in range(len(names))]
    if (name := token.text.strip('"')) not in names:
        raise token.error(str(unknown("rewards", name, filter(None, names))))
    return rewards[names.index(name)][1]
