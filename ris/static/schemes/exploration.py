"""Finds points in every failure region, in standard normal coordinates.

The searches make up for each other. Subset simulation (Au and Beck, 2001) follows g downhill, and finds regions
however narrow, but loses one whose g falls late or not at all. Draws with an inflated spread ignore the values of g,
and hit any region that fills a fair angle. Sending one input or a few far out hits the regions of heavy tails and of
weakest links. Markov chains then carry those draws in to their regions' likely parts.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle, islice

import numpy as np

from ris.core.protocols import Floats, Mask, Rng

LONGEST_STEP = 1.0  # a Crank-Nicolson step of this size is an independent draw

# Descending.
SHARE = 0.1  # of the particles, that pass from one level to the next
FIRST_STEP = 0.6  # of the moves, before it adapts
ACCEPTANCE = 0.4  # the share of accepted moves that the step adapts towards
MOST_LEVELS = 320  # by then the probability has left the range of floats
PATIENCE = 3  # levels without progress, after which the descent has stalled
PROGRESS = 1e-9  # the relative fall of the level that counts as progress

# Scattering.
BLIND_SPREADS = (1.5, 2.5, 4, 7, 12)  # tried in turn where no failure is known,
ENOUGH_ONE_IN = 20  # until the failures number one in this many of a batch
# Otherwise two are tried. Each puts the known failures so many deviations out, and has a least value.
AIMED_SPREADS = ((2.4, 1.3), (1.5, 2))

# Sending a few inputs far out.
BLIND_DISTANCES = (3, 5, 8, 13, 21, 34)  # tried where no failure is known;
AIMED_DISTANCES = (0.6, 0.8, 1, 1.3)  # otherwise these multiples of the known failures' distance,
BEYOND = 1.5  # and this much more, since many regions that are each farther away can still outweigh them
MOST_TOGETHER = 6  # inputs

# Settling.
MOST_REFRESHED = 0.4  # the share of a point's entries that one jump may draw afresh
SWAP_POWER = 6  # the first of two entries that change places is chosen in proportion to this power of its size
FIRST_SETTLING_STEP = 0.3  # of each chain, before it adapts
GROWTH, SHRINKAGE = 1.4, 0.87  # after an accepted and a refused move; they balance when three in ten are accepted


class Spent(Exception):
    """The search has used its part of the budget."""


@dataclass
class Explorer:
    """Searches for points where g < 0, and keeps account of its calls of g."""

    g: Callable[[Floats], Floats]
    dimension: int
    rng: Rng
    allowance: float = math.inf
    calls: int = 0
    lowest: float = math.inf  # the least g seen
    levels: list[tuple[float, float]] = field(default_factory=list)  # each with the step that suited it
    log_share: float = 0.0  # ln P[g ≤ the last level]
    undefined: list[Floats] = field(default_factory=list)  # the points at which g was NaN

    def __call__(self, u: Floats) -> Floats:
        """g at these points, if the allowance covers them all. Where it is NaN, it counts as far from failure."""
        if self.calls + len(u) > self.allowance:
            raise Spent
        values = self.g(u)
        self.calls += len(u)
        self.lowest = float(np.fmin.reduce(values, initial=self.lowest))
        if (is_nan := np.isnan(values)).any():
            self.undefined.append(u[is_nan])
            return np.where(is_nan, np.inf, values)
        return values

    @property
    def calls_left(self) -> float:
        """What remains of the allowance."""
        return self.allowance - self.calls

    def descend(self, u: Floats, values: Floats, share: float = SHARE) -> Floats:
        """Subset simulation from a crude sample. Returns failing points; none if it stalls."""
        size = len(u)
        passing = share * size
        length = round(1 / share)  # of each chain
        step = FIRST_STEP
        stuck = 0
        self.levels = []
        self.log_share = 0.0
        while np.count_nonzero(values < 0) < passing and len(self.levels) < MOST_LEVELS and stuck < PATIENCE:
            level = float(np.partition(values, int(passing))[int(passing)])
            below = values < level  # on a plateau, only what has got off it goes on
            stuck = 0 if below.any() and self._is_progress(level) else stuck + 1
            if not below.any():
                below = values <= level
                level = math.nextafter(level, math.inf)
            self.log_share += math.log(below.mean())
            starts = np.resize(self.rng.permutation(np.flatnonzero(below)), size // length)
            u, values, step = self._run_chains(u[starts], values[starts], level, step, length)
            self.levels.append((level, step))
        return u[values < 0]

    def _is_progress(self, level: float) -> bool:
        return not self.levels or level < self.levels[-1][0] - PROGRESS * abs(level)

    def _run_chains(
        self, u: Floats, values: Floats, level: float, step: float, length: int
    ) -> tuple[Floats, Floats, float]:
        """Every state of a chain from each point, the values of g there, and the step as it has adapted."""
        all_u, all_values = [], []
        for _ in range(length):
            u, values, accepted = move(self, u, values, level=level, step=step, rng=self.rng)
            all_u.append(u)
            all_values.append(values)
            step = min(step * math.exp(accepted.mean() - ACCEPTANCE), LONGEST_STEP)
        return np.concatenate(all_u), np.concatenate(all_values), step

    def scatter(self, size: int, radius: float | None) -> Floats:
        """Failing points among inflated draws. ``radius`` is the distance of the known failures, if there are any."""
        if radius is None:
            spreads = list(BLIND_SPREADS)
        else:
            spreads = [max(radius / deviations, least) for deviations, least in AIMED_SPREADS]
        found = []
        for spread in spreads:
            u = spread * self.rng.standard_normal((size, self.dimension))
            found.append(u[self(u) < 0])
            if radius is None and sum(map(len, found)) > size / ENOUGH_ONE_IN:
                break
        return np.concatenate(found)

    def each_alone(self, radius: float | None) -> Floats:
        """For each input and direction, the nearest failing point found with the other inputs at their medians."""
        axes = np.vstack([np.eye(self.dimension), -np.eye(self.dimension)])
        found = []
        for distance in _distances(radius):
            if len(axes):
                failed = self(distance * axes) < 0
                found.append(distance * axes[failed])
                axes = axes[~failed]
        return np.concatenate(found)

    def few_together(self, size: int, radius: float | None) -> Floats:
        """Failing points among ordinary draws in which a few inputs share the distance, mostly in one direction."""
        u = self.rng.standard_normal((size, self.dimension))
        counts = self.rng.integers(1, min(MOST_TOGETHER, self.dimension) + 1, size)
        distances = self.rng.choice(_distances(radius), size) / np.sqrt(counts)
        upwards = self.rng.choice([0, 0.5, 1], size)  # the chance that each goes up
        for nth in range(counts.max()):
            rows = np.flatnonzero(counts > nth)
            signs = np.where(self.rng.random(len(rows)) < upwards[rows], 1, -1)
            u[rows, self.rng.integers(self.dimension, size=len(rows))] = signs * distances[rows]
        return u[self(u) < 0]

    def settle(self, u: Floats, turns: int) -> Floats:
        """Run a chain from each failing point, within the failure region. Small steps alternate with jumps."""
        steps = np.full((len(u), 1), FIRST_SETTLING_STEP)
        values = np.full(len(u), -1.0)  # only their sign matters here
        with suppress(Spent):
            for jump in islice(cycle([None, _refreshed, None, _refreshed, _swapped]), turns):
                if jump:
                    proposed = jump(u, self.rng)
                    u = np.where((self(proposed) < 0)[:, None], proposed, u)
                    continue
                u, values, accepted = move(self, u, values, level=0.0, step=steps, rng=self.rng)
                steps = np.minimum(steps * np.where(accepted, GROWTH, SHRINKAGE)[:, None], LONGEST_STEP)
        return u


def _distances(radius: float | None) -> Floats:
    return np.array(BLIND_DISTANCES, float) if radius is None else (radius + BEYOND) * np.array(AIMED_DISTANCES)


def _refreshed(u: Floats, rng: Rng) -> Floats:
    """The points with some entries drawn afresh. That soon rids them of large entries that they do not need."""
    chosen = rng.random(u.shape, np.float32) < MOST_REFRESHED * rng.random((len(u), 1))
    refreshed = u.copy()
    refreshed[chosen] = rng.standard_normal(np.count_nonzero(chosen))
    return refreshed


def _swapped(u: Floats, rng: Rng) -> Floats:
    """The points with a large entry moved to a random place and side. That may take them to a region like their own."""
    rows = np.arange(len(u))
    sizes = np.cumsum(np.square(u) ** (SWAP_POWER // 2), axis=1)
    large = (sizes < rng.random((len(u), 1)) * sizes[:, -1:]).sum(axis=1)
    other = rng.integers(u.shape[1], size=len(u))
    swapped = u.copy()
    swapped[rows, large] = u[rows, other]
    swapped[rows, other] = u[rows, large] * rng.choice([-1, 1], len(u))
    return swapped


def move(
    g: Callable[[Floats], Floats], u: Floats, values: Floats, *, level: float, step: float | Floats, rng: Rng
) -> tuple[Floats, Floats, Mask]:
    """One Crank-Nicolson step, which keeps the normal law on {g < level} in any dimension."""
    proposed = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
    seen = g(proposed)
    accepted = seen < level
    return np.where(accepted[:, None], proposed, u), np.where(accepted, seen, values), accepted
