"""Finds levels along each route, and the chance of getting from each to the next, by splitting with fixed effort."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import Floats, NoHitError, Rng
from ris.prism import machine as ops
from ris.prism import paths as walker
from ris.prism.distance import Distances
from ris.prism.expressions import Token
from ris.prism.forecast import forecast
from ris.prism.paths import LONGEST_PATH, Batch, Effort, Paths, Route
from ris.prism.properties import Window
from ris.prism.question import Question

# What the pilot's paths hardly met, and what may yet carry the value.
#
# The distance to the target is blind to a rare change elsewhere in the model that makes the target likely, such as the
# loss of cooling. Such a change usually turns some condition of a command. So each condition that hardly turned gets a
# detour: a route that leads there first. A transition that is too rare to be drawn at all can only be pointed out.

MOST_DETOURS = 24  # At most so many conditions get a detour, as each needs a pilot.
FEW_TURNS = 30  # A condition that turned less often than this has not shaped the levels.
FAR = 1 << 30  # This is added to the distance until the condition has turned, so that progress after it counts.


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


PILOT_STEPS = 1e8  # The pilots of all routes may take so many steps together.
LEAST_STEPS = 1e7  # Each route gets at least so many. A level may take half of what is left.
DETOUR_STEPS = 2e7  # All detours may take so many steps together.
NEGLIGIBLE = math.log(1e-3)  # A detour is given up when it is this far below the value, in ln.
SCOUTS = 100  # So many paths are followed to their end, to place the next level.
PASSING = 1 / 3  # The level goes where this share of them get, or else at the first sign of progress.
FEW_ENTRANTS = 32  # At least so many paths must enter each level.
MANY_ENTRANTS = 256  # Up to so many enter it while that is cheap.
CHEAP_STEPS = 5e4  # It is cheap within so many steps.
CHEAP_SHARE = 0.01  # It must also take no more than this share of the steps that are left.
LONGER = 8  # A path is given up at so many times the steps that the last level took.
SHORTEST_CUT = 200  # No path is given up before so many steps.
MOST_LEVELS = 3000  # A ladder that needs more levels has stalled.
LATE = 0.9  # If most entrants have used this share of the horizon, time is what the paths lack.
FORECASTS = 2  # The second is fitted where the first has led, which matters if the rates are not linear.

ENDLESS = (
    f"a path made {LONGEST_PATH:,.0f} steps and did not end, so the model cannot be simulated. "
    "Bound the property, as in F<=100, or say where paths give up, as in x>0 U x=20"
)


@dataclass
class Levels:
    """What a pilot saw of one route. Level 0 is the start, and each level has an entry in each list."""

    route: Route
    gates: list[float] = field(default_factory=list)  # the distance that ends it, which is -inf for the last level
    log_chances: list[float] = field(default_factory=list)  # of getting there
    steps: list[float] = field(default_factory=list)  # of a path, on average
    longest: list[float] = field(default_factory=list)  # the most steps of a path that got there
    entrants: list[Floats] = field(default_factory=list)  # the records of those paths, after that of the start
    is_stalled: bool = False  # no path got further, and the last chance is one in all that tried
    is_late: bool = False

    @property
    def log_value(self) -> float:
        """ln of the chance of a hit by this route. That of a stalled one is about as much as it could be."""
        return sum(self.log_chances)


def ladders(paths: Paths, registers: Sequence[int], rng: Rng) -> list[Levels]:
    """A ladder for each distance. Where the time matters, further ones go by forecasts of the distance."""
    allowance = max(PILOT_STEPS / len(registers), LEAST_STEPS)
    question, found = paths.question, []
    first, last = question.window
    from_the_start = Paths(replace(question, window=Window(0, last)), registers) if first else paths
    with progress("Finding levels", LIBRARY_DELAY) as show:
        for done, register in enumerate(registers):
            show(done, len(registers))
            plain = _ladder(from_the_start, Route(register), LEAST_STEPS if first else allowance, rng)
            tried = []
            for due in sorted({first, last if plain.is_late else 0} - {0}):
                tried += _by_forecast(paths, plain, due, allowance, rng)
            if not first:
                tried.append(plain)
            elif all(ladder.is_stalled for ladder in tried):
                tried.append(_ladder(paths, plain.route, allowance, rng))
            found += [ladder for ladder in tried if not ladder.is_stalled] or tried[-1:]
    return found


def _by_forecast(paths: Paths, plain: Levels, due: float, allowance: float, rng: Rng) -> list[Levels]:
    """Fit a forecast to the states that the last ladder met, and climb by it. The ladder of the highest value wins."""
    tried = [plain]
    for _ in range(FORECASTS):
        if not (route := forecast(paths, plain.route.register, np.concatenate(tried[-1].entrants), due, rng)):
            break
        tried.append(_ladder(paths, route, allowance, rng))
    return sorted(tried[1:], key=lambda ladder: (not ladder.is_stalled, ladder.log_value))[-1:]


def heavy_detours(paths: Paths, registers: Sequence[int], log_value: float, rng: Rng) -> list[Levels]:
    """The ladders of the detours that matter beside this value. Many lead nowhere, so a stalled one says nothing."""
    allowance, least = DETOUR_STEPS / len(registers), log_value + NEGLIGIBLE
    with progress("Trying detours", LIBRARY_DELAY):
        tried = [_ladder(paths, Route(register), allowance, rng, least) for register in registers]
    return [ladder for ladder in tried if not ladder.is_stalled]


def _ladder(paths: Paths, route: Route, allowance: float, rng: Rng, least: float = -math.inf) -> Levels:
    """Climb one route. It stalls too when ln of its chance falls below ``least``."""
    ladder, last_step = Levels(route, entrants=[paths.start]), paths.steps + allowance
    starts, distance, longest = paths.start, paths.distance_at_start(route), math.inf

    def climb(gate: float | None, records: int, steps: float = math.inf) -> Batch:
        effort = Effort(records, max(min(steps, (last_step - paths.steps) / 2), 1), longest)
        if (batch := paths.climb(route, starts, gate, effort, rng)).is_endless:
            raise NoHitError(ENDLESS)
        return batch

    while not ladder.is_stalled:
        reached = np.quantile(climb(None, SCOUTS).records[:, walker.LEAST], PASSING, method="lower")
        gate = min(float(reached), math.nextafter(distance, -math.inf))
        batches = [climb(gate, MANY_ENTRANTS, min(CHEAP_STEPS, CHEAP_SHARE * (last_step - paths.steps)))]
        if longest < 2 * max(batches[0].records[:, walker.STEPS], default=LONGEST_PATH):
            longest = math.inf  # this level may take longer than the last
            continue
        if (lacking := FEW_ENTRANTS - len(batches[0].records)) > 0:
            batches.append(climb(gate, lacking))
        starts = np.concatenate([batch.records for batch in batches])
        _add_level(ladder, gate, starts, batches)
        ladder.is_stalled |= ladder.log_value < least
        if not len(starts) or (distance := starts[:, walker.LEAST].max()) == -math.inf:
            break
        ladder.is_late |= float(np.median(starts[:, walker.CLOCK])) > LATE * paths.question.window.last
        longest = max(LONGER * ladder.longest[-1], SHORTEST_CUT)
    return ladder


def _add_level(ladder: Levels, gate: float, entrants: Floats, batches: list[Batch]) -> None:
    tries = sum(batch.paths for batch in batches)
    ladder.gates.append(gate)
    ladder.entrants.append(entrants[:FEW_ENTRANTS])
    ladder.log_chances.append(math.log(max(len(entrants), 1) / tries))
    ladder.steps.append(sum(batch.steps for batch in batches) / tries)
    ladder.longest.append(entrants[:, walker.STEPS].max(initial=0))
    ladder.is_stalled = not len(entrants) or len(ladder.gates) == MOST_LEVELS
