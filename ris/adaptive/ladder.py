"""Splitting: a population climbs from level to level, and the product of the shares that pass is the probability.

At each level some survivors start Markov chains, and every state of those chains is a candidate for the next level (Dau
and Chopin, 2022). A pilot chooses the levels, the moves and the chains' lengths. A climb of that fixed ladder is then
unbiased, however badly the chains mix (Botev and Kroese, 2012).
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ris.adaptive.moves import ACCEPTED, CROSSED, EXPLORING, JUMPED, TRIED, Moves, adapted_step, blank_record
from ris.adaptive.target import Points, Target
from ris.core.jit import inline, kernel
from ris.core.logs import group_log_sum
from ris.core.protocols import Floats, Ints, Rng

SURVIVAL = 0.2  # This share of a population passes a level, near the optimum of a flat curve of cost.
CROSSINGS = 2.0  # Chains run until their steps times their crossings of the next level reach this, for each chain.
OPTIMISM = 1.5  # Crossings alone understate the variance of a climb by about this factor.
MOST_STEPS = 150  # If no chain crosses in so many steps, the score gives no direction.
LOG_RAREST = -750.0  # No float holds a smaller probability, and no variate can be steered so far.
MEMORY = 0.6  # The record of the moves fades by this factor from one level to the next.
STORED = 3  # So many passing states are stored for each chain, and then thinned out, which bounds the memory.
SNAPSHOTS = 4  # So many states of each settling chain are kept, since a fit needs more points than there are chains.
STAGE_STEPS = 8  # So many steps lie between two of those states.
DRIFT = 0.01  # Chains are still settling while so many steps lower their mean square by this share.
MOST_STAGES = 60  # They are taken as they are after so many times those steps.

Columns = tuple[Floats, Floats, Floats, Ints]  # z, scores, details and counts


class Rung(NamedTuple):
    """Chains that keep to ``level`` take ``steps`` steps, and their states that reach ``goal`` go on."""

    level: float
    goal: float
    moves: Moves
    steps: int


@dataclass(frozen=True)
class Ladder:
    """Rungs from the model's own law upwards, with the population that reached the top of them."""

    rungs: tuple[Rung, ...]
    top: Points
    is_complete: bool  # the top is in the event; if not, the pilot has stalled
    chains: int  # of the pilot
    variance: float  # roughly that of the logarithm of a climb's estimate, times its number of chains

    @property
    def calls(self) -> int:
        """Those of a climb, for each chain."""
        return 1 + sum(rung.steps for rung in self.rungs)

    def lengthened(self, factor: float) -> "Ladder":
        """With chains that take so many times as many steps. They mix better, so a pilot's optimism matters less."""
        rungs = tuple(rung._replace(steps=math.ceil(factor * rung.steps)) for rung in self.rungs)
        return replace(self, rungs=rungs, variance=self.variance / factor / min(factor, OPTIMISM))

    def climbed(self, target: Target, climbs: int, chains: int, rng: Rng) -> tuple[Points, Ints]:
        """Make independent climbs side by side. Returns the points at their tops, and the climb of each."""
        return deque(self.populations(target, climbs, chains, rng), maxlen=1)[0]

    def populations(self, target: Target, climbs: int, chains: int, rng: Rng) -> Iterator[tuple[Points, Ints]]:
        """The same for the ordinary runs, and then for those that reach the goal of each rung."""
        points = target.ordinary(climbs * chains, rng).weighted(np.full(climbs * chains, -math.log(chains)))
        owners = np.arange(len(points)) // chains
        yield points, owners
        for level, goal, tuned, steps in self.rungs:
            if not len(points):
                break
            starts, alive = _resampled(points, owners, chains, rng)
            walk, moves = _Walk(target, starts, chains, level, goal), tuned.on(target.layout)
            for _ in range(steps):
                walk.step(moves, moves.step, rng)
            points, groups = walk.passed(steps)
            yield points, (owners := alive[groups])


def pilot(target: Target, points: Points, level: float, chains: int, rng: Rng) -> Ladder:
    """Build a ladder from points above ``level``, up to the threshold or as far as the score leads."""
    return deque(growing(target, points, level, chains, rng), maxlen=1)[0]


def growing(target: Target, points: Points, level: float, chains: int, rng: Rng) -> Iterator[Ladder]:
    """That ladder before its first rung, and after each."""
    rungs: list[Rung] = []
    yield Ladder((), points, level >= target.threshold, chains, 0.0)
    record, step, variance = blank_record(), 1.0, 0.0
    while level < target.threshold and points.log_mass > LOG_RAREST:
        points = target.adapted(points, rng)
        goal = min(_next_level(points), target.threshold)
        moves = Moves.tuned(points.layout, points.counts, record, step)
        walk, steps = _Walk(target, points.resampled(chains, rng), chains, level, goal), 0
        while steps < MOST_STEPS:
            step, steps = walk.step(moves, step, rng), steps + 1
            failing = 1 - walk.passing / steps
            if steps * walk.crossings >= CROSSINGS * chains * failing:
                break
        if not len(passed := walk.passed(steps)[0]):
            break
        variance += OPTIMISM * 2 * failing**2 * chains / max(walk.crossings, 1)
        rungs.append(Rung(level, goal, replace(moves, step=step), steps))
        points, level, record = passed, goal, MEMORY * record + walk.record
        yield Ladder(tuple(rungs), points, level >= target.threshold, chains, variance)


def settled(target: Target, points: Points, level: float, rng: Rng, exploring: float = EXPLORING) -> Points:
    """Some late states of a chain from each point, side by side, once the chains have stopped drifting inwards."""
    walk, step = _Walk(target, points, len(points), level, math.nan, hasty=True), 1 / 2
    late, size = list[Points](), math.inf
    for stage in range(MOST_STAGES + SNAPSHOTS):
        moves = Moves.tuned(points.layout, walk.states.counts, walk.record, step, exploring)
        for _ in range(STAGE_STEPS):
            step = walk.step(moves, step, rng)
        before, size = size, float(np.mean(walk.states.z**2))
        if late or stage >= MOST_STAGES or (stage > 1 and size > (1 - DRIFT) * before):
            late.append(Points.joined([walk.states]))
        if len(late) == SNAPSHOTS:
            break
    states = Points.joined(late)[np.arange(SNAPSHOTS * len(points)).reshape(SNAPSHOTS, -1).T.ravel()]
    return states.weighted(states.log_weights - math.log(SNAPSHOTS))


def _next_level(points: Points) -> float:
    """The level that the wanted share of the points reach; or, on a plateau, the first one beyond it."""
    order = points.scores.argsort()
    cut = float(points.scores[order[np.searchsorted(points.shares[order].cumsum()[:-1], 1 - SURVIVAL)]])
    return cut if cut > points.scores[order[0]] else math.nextafter(cut, math.inf)


def _resampled(points: Points, groups: Ints, size: int, rng: Rng) -> tuple[Points, Ints]:
    """So many of each group, by systematic resampling, and the groups that have any. They must lie side by side."""
    alive, firsts, groups, counts = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    log_masses = group_log_sum(groups, points.log_weights, len(alive))
    places = np.arange(len(alive))[:, None] + (np.arange(size) + rng.random((len(alive), 1))) / size
    rows = np.exp(points.log_weights - log_masses[groups]).cumsum().searchsorted(places, "right")
    rows = np.clip(rows, firsts[:, None], (firsts + counts - 1)[:, None])  # against rounding
    return points[rows.ravel()].weighted(np.repeat(log_masses - math.log(size), size)), alive


class _Walk:
    """Markov chains above a level, in groups of one size, and a store of their states that reach a goal."""

    def __init__(
        self, target: Target, starts: Points, size: int, level: float, goal: float, *, hasty: bool = False
    ) -> None:
        self.states, self.record = Points.joined([starts]), blank_record()
        self.crossings = 0  # of the goal, from below
        self.passing = 0.0  # the shares of the weight that were at the goal, added over the steps
        self._target, self._size, self._bounds, self._hasty = target, size, (level, goal), hasty
        self._log_unit = starts.log_mass
        self._shares, rows = starts.shares, STORED * len(starts)
        self._store: Any = tuple(np.empty((rows, *column.shape[1:]), column.dtype) for column in starts.columns)
        self._weights, self._chains = np.empty(rows), np.empty(rows, np.int64)  # of each stored state
        self._stored, self._slots = 0, np.full(len(starts), -1)  # where each chain's present state is stored

    def step(self, moves: Moves, step: float, rng: Rng) -> float:
        """Move each chain once. Returns the tuned step as it should be next."""
        z, kinds, jumps = moves.proposed(self.states.z, self.states.counts, rng, step)
        offers = (z, *self._target(z, rng, self._hasty))
        states = self.states.columns
        crossings, tried, accepted = _accept(states, offers, *self._bounds, kinds, jumps, self.record, self._slots)
        if self._stored > (STORED - 1) * len(z):
            self._thin(rng)
        store = self._store, self._weights, self._chains, self._stored
        self._stored, passing = _keep(states, self._bounds[1], self._shares, self._slots, *store)
        self.crossings, self.passing = self.crossings + crossings, self.passing + passing
        return adapted_step(step, tried, accepted)

    def passed(self, steps: int) -> tuple[Points, Ints]:
        """The stored states, chain by chain, and their groups. A group's weights add up to its chance of the goal."""
        order = self._chains[: self._stored].argsort(kind="stable")
        log_weights = np.log(self._weights[order] / steps) + self._log_unit
        points = Points(log_weights, self.states.layout, *(column[order] for column in self._store))
        return points, self._chains[order] // self._size

    def _thin(self, rng: Rng) -> None:
        kept, alive = _resampled(*self.passed(1), self._size, rng)
        self._stored, self._slots[:] = len(kept), -1
        for column, values in zip(self._store, kept.columns, strict=True):
            column[: len(kept)] = values
        self._weights[: len(kept)] = np.exp(kept.log_weights - self._log_unit)
        self._chains[: len(kept)] = (self._size * alive[:, None] + np.arange(self._size)).ravel()


@inline
def _copy(source: Columns, row: int, destination: Columns, place: int) -> None:
    destination[1][place] = source[1][row]
    for at in range(source[0].shape[1]):
        destination[0][place, at] = source[0][row, at]
    for at in range(source[2].shape[1]):
        destination[2][place, at] = source[2][row, at]
    for at in range(source[3].shape[1]):
        destination[3][place, at] = source[3][row, at]


@kernel
def _accept(  # noqa: PLR0917
    states: Columns, offers: Columns, level: float, goal: float, kinds: Ints, jumps: Floats, record: Floats, slots: Ints
) -> tuple[int, float, float]:
    """Take the offers that keep the level. Returns the upward crossings, and the tuned moves tried and accepted."""
    scores, crossings, tried, accepted = states[1], 0, record[TRIED, 0], record[ACCEPTED, 0]
    for row in range(len(scores)):
        record[TRIED, kinds[row]] += 1
        if offers[1][row] >= level:
            is_crossing = (offers[1][row] >= goal) != (scores[row] >= goal)
            crossings += is_crossing and scores[row] < goal
            record[ACCEPTED, kinds[row]] += 1
            record[CROSSED, kinds[row]] += is_crossing
            record[JUMPED, kinds[row]] += jumps[row]
            _copy(offers, row, states, row)
            slots[row] = -1
    return crossings, record[TRIED, 0] - tried, record[ACCEPTED, 0] - accepted


@kernel
def _keep(  # noqa: PLR0917
    states: Columns,
    goal: float,
    shares: Floats,
    slots: Ints,
    store: Columns,
    weights: Floats,
    chains: Ints,
    stored: int,
) -> tuple[int, float]:
    """Store each state at the goal once, however long its chain stays there. Returns their number, and their share."""
    passing = 0.0
    for row in range(len(slots)):
        if states[1][row] >= goal:
            if slots[row] < 0:
                _copy(states, row, store, stored)
                slots[row], weights[stored], chains[stored], stored = stored, 0.0, row, stored + 1
            weights[slots[row]] += shares[row]
            passing += shares[row]
    return stored, passing
