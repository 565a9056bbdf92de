"""Finds points in every failure region, in standard normal coordinates.

Two searches make up for each other. Subset simulation (Au and Beck, 2001) follows g downhill, and finds regions
however narrow, but loses one whose g falls late or not at all. Draws with an inflated spread ignore the values of g,
and hit any region that fills a fair angle. Markov chains then carry those draws in to their regions' likely parts.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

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

# Settling.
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

    def __call__(self, u: Floats) -> Floats:
        """g at these points, if the allowance covers them all."""
        if self.calls + len(u) > self.allowance:
            raise Spent
        values = self.g(u)
        self.calls += len(u)
        self.lowest = float(np.fmin.reduce(values, initial=self.lowest))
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

    def settle(self, u: Floats, turns: int) -> Floats:
        """Run a chain from each failing point, within the failure region and with a step size of its own."""
        steps = np.full((len(u), 1), FIRST_SETTLING_STEP)
        values = np.full(len(u), -1.0)  # only their sign matters here
        with suppress(Spent):
            for _ in range(turns):
                u, values, accepted = move(self, u, values, level=0.0, step=steps, rng=self.rng)
                steps = np.minimum(steps * np.where(accepted, GROWTH, SHRINKAGE)[:, None], LONGEST_STEP)
        return u


def move(
    g: Callable[[Floats], Floats], u: Floats, values: Floats, *, level: float, step: float | Floats, rng: Rng
) -> tuple[Floats, Floats, Mask]:
    """One Crank-Nicolson step, which keeps the normal law on {g < level} in any dimension."""
    proposed = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
    seen = g(proposed)
    accepted = seen < level
    return np.where(accepted[:, None], proposed, u), np.where(accepted, seen, values), accepted
