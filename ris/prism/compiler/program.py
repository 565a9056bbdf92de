"""A machine with the text that it came from, so that a fault can be explained."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats
from ris.core.text import shortened
from ris.prism.compiler.choices import Choices
from ris.prism.compiler.scope import Scope
from ris.prism.interpreter import machine as ops

LONGEST_STATE = 240  # characters of a state that an error shows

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


class Program:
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
