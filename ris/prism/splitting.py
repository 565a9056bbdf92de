"""The samplers of a model whose states are not listed.

Each level has a weight, and a state has the least weight that any route gives it. A path that reaches a lighter level
is copied so often that its weight is kept on average, so the draws are unbiased whatever the levels are, also where a
path jumps over some. A level's weight is 1/(v·√p), where p is the chance of reaching the next level and v that of a
hit from there. That gives the least variance for the work.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ris.core.blocks import draws_per_block
from ris.core.logs import logs
from ris.core.protocols import Draws, Floats, NoHitError, PrismModel, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.prism import chains
from ris.prism import machine as ops
from ris.prism import paths as walker
from ris.prism.distance import Distances
from ris.prism.expressions import Text, parse_expression
from ris.prism.listing import listed
from ris.prism.paths import LONGEST_PATH, Effort, Paths, Route
from ris.prism.pilot import Levels, chances, detours, heavy_detours, ladders
from ris.prism.properties import INSTANT, REACH, Window
from ris.prism.question import Question
from ris.prism.scope import being_in

PATIENCE = 4  # A path may sink after this many times the steps of any that rose in the pilot.
LEAST_PATIENCE = 16  # It never sinks before so many steps.
SINKING = math.log(3)  # A path that sinks becomes this much heavier, in ln, or is dropped.
BLOCK_STEPS = 2.5e5  # The draws of one block take about so many steps together.
LARGEST_BLOCK = 1 << 16  # Short draws come in blocks of this size, to spread the cost of a call.
OVERRUN = 400  # A call that takes this many times the steps expected of it, or of a block, is cut short.

NO_WAY = (
    "splitting found no way to the target: at some level, no path of the pilot got any nearer. "
    "One step may be too rare, or the target may need an importance function that shows the way to it"
)
NO_RETURN = "some paths never return to the state that ends a cycle, so the long run cannot be estimated by cycles"


class Splitting(PrismModel):
    """The sampler. ``Draws.work`` counts the steps of all the copies."""

    releases_gil = True

    def __init__(self, question: Question, importance: Sequence[str], rng: Rng) -> None:
        registers = [_from_importance(question, text) for text in importance]
        registers = registers or Distances(question).routes(question.target) or [question.scope.circuit.zero]
        self._paths = paths = Paths(question, registers)
        self.ladders = ladders(paths, registers, rng)
        self.chances, self.pilot_steps = chances(question, paths), paths.steps
        if not (climbed := [ladder for ladder in self.ladders if not ladder.is_stalled]):
            raise NoHitError(NO_WAY)
        if not importance and (further := detours(question, paths, registers)):
            self._paths = Paths(question, registers + further)
            heavy = heavy_detours(self._paths, further, max(ladder.log_value for ladder in climbed), rng)
            self.pilot_steps += self._paths.steps
            self.ladders, climbed = self.ladders + heavy, climbed + heavy
            self._paths = Paths(question, [ladder.route.register for ladder in climbed])
        self._guide = self._paths.guide([ladder.route for ladder in climbed])
        weights = [_log_weights(ladder) for ladder in climbed]
        at_start = min(each[0] for each in weights)
        weights = [each - at_start for each in weights]
        self._tables = _levels(climbed, weights)
        self.steps = sum(map(_expected_steps, climbed, weights))  # of one draw, roughly
        self.block_size = draws_per_block(BLOCK_STEPS / self.steps, 1, LARGEST_BLOCK)

    @property
    def levels(self) -> int:
        """How many levels there are above the start."""
        return len(self._tables[0]) - 1

    @property
    def earns(self) -> bool:
        """Whether a draw is a reward, and not the chance of a hit."""
        return self._paths.question.reward != self._paths.question.scope.circuit.zero

    def earning(self, reward: int) -> "Splitting":
        """The same levels, for paths that go on past the target and add up a reward."""
        twin, question = copy(self), self._paths.question
        earns = replace(question, target=question.scope.circuit.zero, reward=reward)
        vars(twin)["_paths"] = Paths(earns, self._guide.registers.tolist())
        return twin

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Make n draws."""
        program, registers = self._paths.program, self._paths.at_start.copy()
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        limits = np.array([LONGEST_PATH, OVERRUN * max(n * self.steps, BLOCK_STEPS), SINKING])
        outcome, done = walker.split(
            program.machine, registers, self._guide, *self._tables, limits, log_y, work, unsteered(rng)
        )
        program.check(outcome, registers)
        if outcome == ops.STUCK:
            raise ValueError(NO_RETURN)
        return Draws(log_y, work=work, capped=n - done)


def sampler_of(question: Question, importance: Sequence[str], rng: Rng) -> Splitting:
    """For a probability, or for a reward up to or at a time. Its levels then lead to where it is earned."""
    if not question.asked.is_reward:
        return Splitting(question, importance, rng)
    if question.asked.kind == REACH:
        raise ValueError("splitting estimates a probability or a timed reward, and this is a reward until a target")
    last = question.window.last
    window = Window(last, last) if question.asked.kind == INSTANT else question.window
    towards = replace(question, window=window, target=question.where_it_earns(), reward=question.scope.circuit.zero)
    return Splitting(towards, importance, rng).earning(question.reward)


def _from_importance(question: Question, text: str) -> int:
    """The distance that falls as a user's importance rises."""
    if not isinstance(text, str):
        raise TypeError(f"importance must be an expression in text, such as 'q1 + 2*q2', not a {type(text).__name__}")
    circuit, expression = question.scope.circuit, parse_expression(Text("the importance function", text))
    if not circuit.reads[register := question.scope.number(expression)]:
        raise expression.token.error("it depends on no variable")
    return circuit.make(ops.SUB, circuit.zero, register)


def _log_weights(ladder: Levels) -> Floats:
    """ln of each level's weight, up to a constant that all routes share."""
    chances = np.array(ladder.log_chances)
    return np.cumsum(chances) - ladder.log_value - chances / 2


def _expected_steps(ladder: Levels, log_weights: Floats) -> float:
    """The paths on a level number its chance over its weight."""
    log_reached = np.cumsum([0.0, *ladder.log_chances[:-1]])
    lightest = np.minimum.accumulate(np.minimum(log_weights, 0))
    return float(np.exp(log_reached - lightest) @ ladder.steps)


def _levels(climbed: list[Levels], weights: list[Floats]) -> tuple[Floats, Floats, Floats]:
    """The levels of all routes in one order, heaviest first: their gates, ln of their weights, and their patience.

    A row of gates has, for each route, the distance at which it gives a level further down the order.
    """
    rungs = sorted(
        (-log_weights[level], route, ladder.gates[level - 1], ladder.longest[level])
        for route, (ladder, log_weights) in enumerate(zip(climbed, weights, strict=True))
        for level in range(1, len(log_weights))
        if log_weights[level] < 0
    )
    gates = np.full((len(rungs) + 1, len(climbed)), -np.inf)
    for place, (_, route, gate, _) in enumerate(rungs):
        gates[place, route] = gate
    patience = [math.inf, *(max(PATIENCE * longest, LEAST_PATIENCE) for *_, longest in rungs)]
    log_weights = np.array([0.0, *(-lightness for lightness, *_ in rungs)])
    return np.maximum.accumulate(gates[::-1])[::-1].copy(), log_weights, np.array(patience)


# Plain paths that add up a reward until they reach the target.

BLOCK_SIZE = 256  # A block has so many plain paths, which may be long.


def reward_sampler(question: Question) -> Sampler:
    """Each visit to a state adds what it earns on average. A path that is stuck shows the mean to be infinite."""
    paths, route = Paths(question), Route(question.scope.circuit.zero)

    def sample(n: int, rng: Rng) -> Draws:
        records = paths.climb(route, paths.start, None, Effort(n), rng).records
        if (records[:, walker.OUTCOME] != ops.HIT).any():
            raise ValueError("a path can go no further and has not reached the target: the expected reward is infinite")
        earned, work = (np.pad(records[:, column], (0, n - len(records))) for column in (walker.EARNED, walker.STEPS))
        return Draws(logs(earned), work=work, capped=n - len(records))

    return equip(sample, releases_gil=True, block_size=BLOCK_SIZE)


# The long run of a model, as a ratio over its cycles between visits to one state: what they earn, over their length.
#
# That is right only if every path comes back to the state. Plain paths and the first listed states can show that some
# do not, and nothing can show that all do.

SCOUTS = 1000  # So many plain paths look for the commonest state, and so many must then reach it.
SCOUTING_STEPS = 2000  # A scout's state is noted after so many steps.
RETURN_STEPS = 2e7  # They may take so many steps together to reach it.
LONGEST_CYCLE = 1e6  # A path that has not come back after so many steps is taken never to do so.

TOO_SELDOM = "paths come back to no state often enough, or not all to the same, so cycles cannot estimate the long run"


def cycle_of(question: Question, rng: Rng) -> Question:
    """The paths from the commonest state back to it. Raises `NoHitError` where such cycles cannot be trusted."""
    zero, size = question.scope.circuit.zero, len(question.start)
    plain = replace(question, target=zero, reward=zero)
    paths = Paths(plain)
    scouts = paths.climb(Route(zero), paths.start, None, Effort(SCOUTS, longest=SCOUTING_STEPS), rng).records
    states, counts = np.unique(scouts[:, :size], axis=0, return_counts=True)
    home = states[counts.argmax()]
    returning = replace(plain, target=being_in(question.scope, home))
    around = listed(replace(plain, start=home), chains.SEARCHED_STATES)
    around = around._replace(target=np.arange(len(around.target)) == 0)
    if (scouts[:, walker.OUTCOME] == ops.STUCK).any() or chains.may_miss(around):
        raise NoHitError(NO_RETURN)
    if chains.may_miss(listed(returning, chains.SEARCHED_STATES)):
        raise NoHitError(NO_RETURN)
    cycle = replace(plain, start=home, avoid=returning.target, is_cycle=True)
    scouts[:, walker.CLOCK] = 0
    returned = Paths(cycle).climb(Route(zero), scouts, None, Effort(SCOUTS, RETURN_STEPS, LONGEST_CYCLE), rng)
    if counts.max() == 1 or (returned.records[:, walker.OUTCOME] != ops.MISS).any():
        raise NoHitError(TOO_SELDOM)
    return replace(cycle, target=question.target)
