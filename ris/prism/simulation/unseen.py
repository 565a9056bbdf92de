"""What the pilot's paths hardly met, and what may yet carry the value.

The distance to the target is blind to a rare change elsewhere in the model that makes the target likely, such as the
loss of cooling. Such a change usually turns some condition of a command. So each condition that hardly turned gets a
detour: a route that leads there first. A transition that is too rare to be drawn at all can only be pointed out.
"""

from typing import NamedTuple

from ris.prism.compiler.question import Question
from ris.prism.interpreter import machine as ops
from ris.prism.language.tokens import Token
from ris.prism.simulation.distance import Distances
from ris.prism.simulation.paths import Paths

MOST_DETOURS = 24
FEW_TURNS = 30  # a condition that turned less often than this has not shaped the levels
FAR = 1 << 30  # added to the distance until the condition has turned, so that progress after it always counts


class Chance(NamedTuple):
    """The chance that a step is one transition, and its place."""

    value: float
    token: Token


def detours(question: Question, paths: Paths, distances: list[int]) -> list[int]:
    """For conditions that hardly turned, the distance to where they do, and from there the least of ``distances``."""
    scope, circuit, make = question.scope, question.scope.circuit, question.scope.circuit.make
    reader, onward = Distances(question), circuit.join(ops.MIN, distances)
    flags = {number for number, variable in enumerate(scope.variables) if variable.syntax.is_bool}
    computed, found = flags | {*paths.program.machine.code[:, 0].tolist()}, []
    for register in circuit.needed(each for part in question.choices.factors for each in (part.guard, part.weight)):
        is_condition = register in flags or circuit.operations.get(register, (None,))[0] in ops.COMPARISONS
        if is_condition and register in computed and paths.seen[register, ops.CHANGES] < FEW_TURNS:
            held = bool(paths.at_start[register])
            if ways := reader.routes(register, not held):
                before = make(ops.ADD, circuit.join(ops.MIN, ways), circuit.constant(FAR))
                found.append(make(ops.CHOOSE, register, *((before, onward) if held else (onward, before))))
        if len(found) == MOST_DETOURS:
            break
    return found


def chances(question: Question, paths: Paths) -> list[Chance]:
    """The least chance above 0 that each transition had on the paths, roughly. The likeliest come first."""
    highest, least = paths.seen[:, ops.HIGHEST], paths.seen[:, ops.LEAST_POSITIVE]
    enabled = (part for part in question.choices.factors if highest[part.guard] and highest[part.weight] > 0)
    found = (Chance(least[part.weight] / highest[question.choices.moves], part.token) for part in enabled)
    return sorted(found, key=lambda each: -each.value)
