"""Finds points in every failure region, in standard normal coordinates.

Two searches make up for each other. Subset simulation (Au and Beck, 2001) follows g downhill, and finds regions
however narrow, but loses one whose g falls late or not at all. Draws with an inflated spread ignore the values of g,
and hit any region that fills a fair angle. Markov chains then carry those draws in to their regions' likely parts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ris.core.protocols import Floats, Mask, Rng

SHARE = 0.1  # of the particles, that pass from one level to the next
ACCEPTANCE = 0.4
MOST_LEVELS = 320
PATIENCE = 3  # levels without progress


class Spent(Exception):
    """The search has used its part of the budget."""


@dataclass
class Explorer:
    g: Callable[[Floats], Floats]
    dimension: int
    rng: Rng
    allowance: float = math.inf
    calls: int = 0
    lowest: float = math.inf  # the least g seen
    levels: list[tuple[float, float]] = field(default_factory=list)  # each with the step that suited it
    log_share: float = 0.0  # ln P[g ≤ the last level]

    def __call__(self, u: Floats) -> Floats:
        if self.calls + len(u) > self.allowance:
            raise Spent
        values = self.g(u)
        self.calls, self.lowest = self.calls + len(u), float(np.fmin.reduce(values, initial=self.lowest))
        return values

    def descend(self, u: Floats, values: Floats, share: float = SHARE) -> Floats:
        """Subset simulation from a crude sample. Returns failing points; none if it stalls."""
        size, step, stuck, length = len(u), 0.6, 0, round(1 / share)
        while np.count_nonzero(values < 0) < share * size and len(self.levels) < MOST_LEVELS and stuck < PATIENCE:
            level = float(np.partition(values, int(share * size))[int(share * size)])
            below = values < level  # on a plateau, only what has got off it goes on
            stuck = (
                0 if below.any() and (not self.levels or level < self.levels[-1][0] - 1e-9 * abs(level)) else stuck + 1
            )
            if not below.any():
                below, level = values <= level, math.nextafter(level, math.inf)
            self.log_share += math.log(below.mean())
            chosen = np.resize(self.rng.permutation(np.flatnonzero(below)), size // length)
            states = [(u[chosen], values[chosen])]
            for _ in range(length):
                *state, accepted = move(self, *states[-1], level, step, self.rng)
                states.append((state[0], state[1]))
                step = min(step * math.exp(accepted.mean() - ACCEPTANCE), 1.0)
            u, values = map(np.concatenate, zip(*states[1:], strict=True))
            self.levels.append((level, step))
        return u[values < 0]

    def scatter(self, size: int, radius: float | None) -> Floats:
        """Failing points among inflated draws. ``radius`` is the distance of the known failures, if there are any."""
        found = []
        for spread in [1.5, 2.5, 4, 7, 12] if radius is None else [max(radius / 2.4, 1.3), max(radius / 1.5, 2)]:
            u = spread * self.rng.standard_normal((size, self.dimension))
            found.append(u[self(u) < 0])
            if radius is None and sum(map(len, found)) > size / 20:
                break
        return np.concatenate(found)

    def settle(self, u: Floats, turns: int) -> Floats:
        """Run a chain from each failing point, within the failure region and with a step size of its own."""
        steps, values = np.full((len(u), 1), 0.3), np.full(len(u), -1.0)
        try:
            for _ in range(turns):
                u, values, accepted = move(self, u, values, 0.0, steps, self.rng)
                steps = np.minimum(steps * np.where(accepted, 1.4, 0.87)[:, None], 1.0)
        except Spent:
            pass
        return u


def move(
    g: Callable[[Floats], Floats], u: Floats, values: Floats, level: float, step: float | Floats, rng: Rng
) -> tuple[Floats, Floats, Mask]:
    """One Crank-Nicolson step, which keeps the normal law on {g < level} in any dimension."""
    proposed = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
    seen = g(proposed)
    accepted = seen < level
    return np.where(accepted[:, None], proposed, u), np.where(accepted, seen, values), accepted
