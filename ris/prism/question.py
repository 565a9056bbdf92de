"""A model with a property and values for its constants: all that the listing and the simulation know of it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ris.core.checks import unknown
from ris.core.protocols import Floats
from ris.core.text import shortened
from ris.prism import machine as ops
from ris.prism import scope as states
from ris.prism.choices import Choices
from ris.prism.expressions import NUMBER, Expression, Text, names_in, parse_expression
from ris.prism.properties import INSTANT, REACH, Property, Window
from ris.prism.scope import Scope
from ris.prism.syntax import DOUBLE, INT, Syntax

# A machine with the text that it came from, so that a fault can be explained.

LONGEST_STATE = 240  # An error shows so many characters of a state.

FAULTS = {
    ops.WEIGHT: "this probability, rate or reward is {:.12g}, but must be finite and not negative",
    ops.IF_ONE: "the probabilities of this command sum to {:.12g}, not 1",
}
TOO_EXTREME = "the weights of the transitions are beyond the range of floats"


class Outputs(NamedTuple):
    """The registers that the interpreter reads in each state, besides the weight of the moves."""

    stays: int
    target: int
    avoid: int
    reward: int  # earned in a state, times the weight of all that can happen there


class Executable:
    """The tables for some outputs, and for any further registers that are to be ``watched``."""

    def __init__(
        self, scope: Scope, choices: Choices, ranges: Floats, outputs: Outputs, watched: Iterable[int] = ()
    ) -> None:
        circuit = scope.circuit
        code, spans, self._constants = circuit.tables([choices.moves, *outputs, *watched, *choices.registers])
        nodes = np.array(choices.nodes, np.uint32)
        writes = np.array([write[:2] for write in choices.writes], np.uint32).reshape(-1, 2)
        named = np.array([choices.entry, choices.moves, *outputs], np.uint32)
        self.machine = ops.Machine(code, spans, nodes, writes, ranges, named, np.empty((0, ops.LEAST_POSITIVE + 1)))
        self._name, self._operations, self._places = scope.syntax.source.name, circuit.operations, circuit.places
        self._variables = [(variable.name, variable.syntax.is_bool) for variable in scope.variables]
        self._tokens = [write.token for write in choices.writes]

    def registers(self, state: Floats) -> Floats:
        """All the registers in a state."""
        registers = self._constants.copy()
        registers[: len(state)] = state
        ops.evaluate(self.machine, registers)
        return registers

    def check(self, outcome: int, registers: Floats) -> None:
        """Raise if the interpreter has stopped at a fault. The registers are those of the state where it did."""
        if outcome >= ops.OUT_OF_RANGE:
            variable, value = self.machine.writes[outcome - ops.OUT_OF_RANGE]
            low, high = self.machine.ranges[variable]
            fault = (
                f"outside its range {low:.0f}..{high:.0f}" if registers[value].is_integer() else "not a whole number"
            )
            message = f"the update takes {self._variables[variable][0]} to {registers[value]:.16g}, which is {fault}"
            raise self._tokens[outcome - ops.OUT_OF_RANGE].error(message + self._state(registers, variable))
        if outcome == ops.NOT_A_NUMBER:
            outputs = self.machine.outputs[[ops.TARGET, ops.AVOID, ops.MOVES, ops.STAYS, ops.REWARD]]
            raise self._traced(next((int(each) for each in outputs if math.isnan(registers[each])), None), registers)

    def _traced(self, register: int | None, registers: Floats) -> ValueError:
        """Follow a NaN back to the operation that made it."""
        state = self._state(registers)
        while register is not None:
            code, operands = self._operations[register]
            if code == ops.CHOOSE and not math.isnan(registers[operands[0]]):
                operands = operands[1:2] if registers[operands[0]] else operands[2:]
            cause = next((operand for operand in operands if math.isnan(registers[operand])), None)
            if cause is None and code != ops.BOTH:
                sides = " and ".join(f"{registers[operand]:.12g}" for operand in operands)
                message = FAULTS.get(code, f"this operation on {sides} gives no number").format(registers[operands[0]])
                place = self._places.get(register)
                return place.error(message + state) if place else ValueError(f"{self._name}: {message}{state}")
            register = cause
        return ValueError(f"{self._name}: {TOO_EXTREME}{state}")

    def _state(self, registers: Floats, first: int = 0) -> str:
        """The state as the end of a sentence, with one variable in front in case it is cut short."""
        parts = [
            f"{name}={('false', 'true')[int(value)] if is_bool else int(value)}"
            for (name, is_bool), value in zip(self._variables, registers, strict=False)
        ]
        if len(", ".join(parts)) > LONGEST_STATE:
            parts.insert(0, parts.pop(first))
        return f", in the state ({shortened(', '.join(parts), LONGEST_STATE)})"


T = TypeVar("T")

LONGEST_HORIZON = 1e300  # A bound on time must fit a float.
MOST_STEPS = 2**53  # A bound on steps must be counted exactly in a float.
IS_TARGET = 1  # This bit marks a state of the target.
IS_ALLOWED = 2  # This bit marks a state that is not to be avoided.


@dataclass(frozen=True)
class Question:
    """Paths begin at ``start``, and end where the register ``avoid`` holds, or ``target`` within the ``window``.

    The register ``reward`` is what a state earns in a step or in a unit of time. Where paths have no clock, it is what
    a visit earns, times the total weight of the state's transitions.
    """

    scope: Scope
    choices: Choices
    ranges: Floats
    asked: Property
    start: Floats
    window: Window
    target: int
    avoid: int
    reward: int
    is_cycle: bool = False  # A cycle leaves its start, and ends on its return.

    @property
    def name(self) -> str:
        """The model's file."""
        return self.scope.syntax.source.name

    @property
    def has_rates(self) -> bool:
        """Whether the model is a CTMC."""
        return bool(self.scope.syntax.has_rates)

    @property
    def is_a_hit(self) -> bool:
        """Whether paths end when they first meet the target."""
        return self.asked.is_a_hit(self.window)

    @property
    def horizon(self) -> float | None:
        """The last step or time that counts, if there is one."""
        return None if self.window.last == math.inf else self.window.last

    def program(self, *, with_loops: bool, watched: Iterable[int] = ()) -> Executable:
        """The tables to run. The weight of the self-loops is left out where it is not needed."""
        stays = self.choices.stays if with_loops else self.scope.circuit.zero
        outputs = Outputs(stays, self.target, self.avoid, self.reward)
        return Executable(self.scope, self.choices, self.ranges, outputs, watched)

    def for_listing(self) -> "Question":
        """Where paths go on past the target, a state's reward is the sum of its marks, IS_TARGET and IS_ALLOWED."""
        if self.is_a_hit or self.asked.is_reward:
            return self
        circuit = self.scope.circuit
        allowed = circuit.make(ops.MUL, circuit.make(ops.NOT, self.avoid), circuit.constant(IS_ALLOWED))
        return replace(self, target=circuit.zero, reward=circuit.make(ops.ADD, self.target, allowed))

    def for_a_visit(self, reward: int) -> int:
        """From what is earned in a step or in a unit of time to the register that paths with no clock need."""
        return self.scope.circuit.make(ops.BOTH, reward, _staying(self.scope, self.choices))

    def where_it_earns(self) -> int:
        """A condition that holds wherever the reward is above 0, in the terms that its distance is read from."""
        scope, circuit, ways = self.scope, self.scope.circuit, []
        for action, guard, value in structure(self.asked, scope.syntax.rewards):
            if action is None or self.asked.kind != INSTANT:
                parties = self.choices.guards[action].values() if action else ()
                parts = scope.condition(guard), circuit.make(ops.LESS, circuit.zero, scope.number(value))
                ways.append(circuit.join(ops.AND, [*parts, *(circuit.join(ops.OR, guards) for guards in parties)]))
        return circuit.join(ops.OR, ways)


def compiled(syntax: Syntax, asked: Property, parameters: Mapping[str, Any], start: Expression | None) -> Question:
    """Compile a model. ``start`` is a condition that chooses the initial state."""
    scope = Scope(syntax, given_values(parameters, syntax, asked))
    circuit, ranges, choices = scope.circuit, states.ranges(scope), Choices(scope)

    def test(register: int) -> Callable[[Floats], bool]:
        program = Executable(scope, choices, ranges, Outputs(circuit.zero, register, circuit.zero, circuit.zero))
        return lambda state: program.registers(state)[register] == 1

    conditions = [condition for condition in (syntax.initial, start) if condition]
    first = states.chosen_start(scope, ranges, conditions, test) if conditions else states.declared_start(scope, ranges)
    scope.labels["init"] = scope.condition(syntax.initial) if syntax.initial else states.being_in(scope, first)
    scope.labels["deadlock"] = circuit.make(ops.EQUAL, choices.total, circuit.zero)
    target = scope.condition(asked.target)
    avoid = circuit.make(ops.NOT, scope.condition(asked.allowed)) if asked.allowed else circuit.zero
    reward = _reward(scope, choices, asked) if asked.is_reward else circuit.zero
    window = window_of(asked, scope, has_rates=bool(syntax.has_rates))
    if window.last < 0:  # This is F<0, which not even the start meets.
        target, window = circuit.zero, Window(0, 0)
    return Question(scope, choices, ranges, asked, first, window, target, avoid, reward)


def _staying(scope: Scope, choices: Choices) -> int:
    """The length of a visit to a state, times the total weight there."""
    circuit = scope.circuit
    return circuit.one if scope.syntax.has_rates else circuit.make(ops.ADD, choices.total, scope.labels["deadlock"])


def _reward(scope: Scope, choices: Choices, asked: Property) -> int:
    circuit, make, staying = scope.circuit, scope.circuit.make, _staying(scope, choices)
    if asked.operator.text.startswith("T"):
        return staying
    parts = []
    for action, guard, value in structure(asked, scope.syntax.rewards):
        if action and action not in choices.totals:
            raise guard.token.error(str(unknown("action", action, filter(None, choices.totals))))
        earned = make(ops.BOTH, scope.condition(guard), circuit.weight(scope.number(value), value.token))
        if action is None or asked.kind != INSTANT:
            parts.append(
                make(ops.BOTH, earned, staying if action is None else choices.totals.get(action, circuit.zero))
            )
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
        found[name] = parse_expression(Text(f"the value of {name}", text))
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
