"""Sites whose variates only choose among a few outcomes, as in ``rng.random() < p``.

Knowing the *cells* of z that give each outcome helps in two ways, and a wrong guess costs power but never validity.

- A shifted normal law wastes part of its density ratio on where z lies within its cell. Over hundreds of steps that
  would hide a fault. So z is drawn again within its cell, and only the cell's probability enters the ratio.
- A rare outcome between two common ones is a *sliver* that no shift can aim at. It is moved into the lower tail.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Mask, Rng

INNER = 6.0  # standard deviations: cells are looked for within these, and z is left as it is beyond them
SLIVER = 1e-3  # the greatest probability of a sliver
TAIL_KEPT = 1e-3  # times a sliver's probability: so much of the lower tail stays below it


@dataclass(frozen=True)
class Cells:
    """``edges`` divide the uniform scale into cells. ``slivers`` are intervals of it, narrowest first."""

    edges: tuple[float, ...] = ()
    slivers: tuple[tuple[float, float], ...] = ()

    def unfolded(self, z: Floats) -> Floats:
        """What the sampler is given. It is an exchange of intervals, so a standard normal z stays one."""
        if not self.slivers:
            return z
        ours, theirs = self._exchange
        u = special.ndtr(z)
        piece = np.searchsorted(ours, u, "right") - 1
        return np.where(ours[piece] == theirs[piece], z, special.ndtri(theirs[piece] + (u - ours[piece])))

    def blurred(self, z: Floats, rng: Rng) -> Floats:
        """z drawn again from the standard normal law within its cell."""
        if not self.edges:
            return z
        cell, inside = self._around(z)
        bounds = special.ndtr(self._bounds)
        return np.where(inside, special.ndtri(rng.uniform(bounds[cell], bounds[cell + 1])), z)

    def log_ratio(self, z: Floats, mean: Floats, spread: Floats) -> Floats:
        """ln of the standard normal density over that of a normal z that is then blurred."""
        plain = (((z - mean) / spread) ** 2 - z * z) / 2 + np.log(spread)
        if not self.edges:
            return plain
        cell, inside = self._around(z)
        low, high = self._bounds[:-1], self._bounds[1:]
        if mean.ndim == 1:  # one law for all rows: a small table of its cells' ratios will do
            theirs = _log_chance((low[:, None] - mean) / spread, (high[:, None] - mean) / spread)
            theirs = np.take_along_axis(theirs, cell, axis=0)
        else:
            theirs = _log_chance((low[cell] - mean) / spread, (high[cell] - mean) / spread)
        return np.where(inside, _log_chance(low, high)[cell] - theirs, plain)

    def moments(self, z: Floats, mean: Floats, spread: Floats) -> Floats:
        """The expected value and square of what a normal law drew, given that it was blurred into z."""
        cell, inside = self._around(z)
        low, high = (self._bounds[:-1, None] - mean) / spread, (self._bounds[1:, None] - mean) / spread
        ends = np.stack([low, high])
        heights = np.exp(-(ends**2) / 2 - _log_chance(low, high)) / np.sqrt(2 * np.pi)
        first, second = heights[0] - heights[1], 1 + low * heights[0] - high * heights[1]
        tables = mean + spread * first, mean**2 + 2 * mean * spread * first + spread**2 * second
        return np.where(inside, [np.take_along_axis(table, cell, axis=0) for table in tables], [z, z * z])

    @property
    def middles(self) -> list[tuple[float, float]]:
        """The centre and half the width of each cell that has others on both sides."""
        return [((low + high) / 2, (high - low) / 2) for low, high in pairwise(self._bounds[1:-1].tolist())]

    def cost(self, shift: Floats) -> Floats:
        """Minus the mean of `log_ratio` under a shift."""
        if not self.edges:
            return shift * shift / 2
        return shift * shift / 2 - np.interp(shift, *self._saving)

    @cached_property
    def _bounds(self) -> Floats:
        moved = 2 * sum(high - low for low, high in self.slivers)
        lowest = max(-INNER, float(special.ndtri(moved)))
        return np.unique(np.clip([lowest, *special.ndtri(self.edges), INNER], lowest, INNER))

    def _around(self, z: Floats) -> tuple[Ints, Mask]:
        bounds = self._bounds
        return np.searchsorted(bounds[1:-1], z), (z > bounds[0]) & (z < bounds[-1])

    @cached_property
    def _saving(self) -> tuple[Floats, Floats]:
        shifts, noise = np.linspace(-2 * INNER, 2 * INNER, 97), special.ndtri(np.linspace(0, 1, 402)[1:-1])
        return shifts, shifts**2 / 2 + self.log_ratio(shifts[:, None] + noise, shifts[:, None], np.ones(1)).mean(axis=1)

    @cached_property
    def _exchange(self) -> tuple[Floats, Floats]:
        """Where each piece starts on our scale, and on the sampler's."""
        pieces, kept = [], 0.0
        for low, high in self.slivers:
            below = max((high - low) * TAIL_KEPT, kept)
            pieces += [(kept, below), (low, high)]
            kept = below
        for low, high in sorted(self.slivers):
            pieces.append((kept, low))
            kept = high
        theirs, ends = np.array(pieces).T
        return np.append(np.cumsum([0, *(ends - theirs)[:-1]]), kept), np.append(theirs, kept)


def _log_chance(low: Floats, high: Floats) -> Floats:
    """ln P[low < Z < high], from the nearer tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top = special.log_ndtr(high)
    return top + np.log1p(-np.exp(special.log_ndtr(low) - top))
