"""A law on z whose coordinates are independent, each with a histogram.

It serves where normal laws cannot. If any few of many inputs can cause the event, the regions are too many to list, but
each input's own law is simple: normal, with a small chance of lying far out. And if a variate matters only by the side
of an edge that it falls on, a normal law's weights would vary with every digit that the simulator ignores.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from ris.adaptive.proposal import TINY, MixturePart
from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

WIDTH = 1 / 32  # The density is flat within a bin of so many standard deviations.
USUAL_REACH = 6.0  # The bins go at least this far to each side.
MARGIN = 1.5  # They go this much further than any point that they are fitted to.
FARTHEST = 36.0  # Beyond this a bin's mass would underflow.
LEAST_GAIN = 5.0  # A step in a histogram must add this much to the log likelihood, and more where many are tried.


@dataclass(frozen=True, eq=False)
class Histograms(MixturePart):
    """``masses`` has a row for each coordinate and a column for each bin. The bins lie evenly about 0."""

    layout: Layout
    masses: Floats

    @classmethod
    def normal(cls, layout: Layout, reach: float = USUAL_REACH) -> "Histograms":
        """The standard normal law, as far as the reach."""
        half = math.ceil(min(reach, FARTHEST) / WIDTH)
        masses = np.exp(-(((np.arange(-half, half) + 1 / 2) * WIDTH) ** 2) / 2)
        return cls(layout, np.tile(masses / masses.sum(), (layout.dimension, 1)))

    def on(self, layout: Layout) -> "Histograms":
        """The same law on a layout that has grown since."""
        plain = Histograms.normal(layout, self.masses.shape[1] * WIDTH / 2).masses
        return Histograms(layout, layout.widened(self.masses.T, self.layout, plain.T).T.copy())

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """Draws in place of the rows of noise."""
        _invert(rng.random(out=noise), *self._inverse)
        return noise

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """One row: ln of the density over the standard normal one, on the coordinates that were read."""
        totals = np.zeros(len(z))
        _add_up(np.ascontiguousarray(z), np.ones(z.shape, bool) if read is None else read, self._log_heights, totals)
        return totals[None]

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> "Histograms":
        """The normal law, corrected by steps wherever the draws clearly differ from it.

        Either ever finer groups of coordinates are corrected in turn, or each coordinate alone, whichever gains more.
        """
        counted = np.broadcast_to(weights.T, z.shape) * (True if read is None else read)
        normal = Histograms.normal(self.layout, max(np.abs(z[counted > 0]).max(initial=0) + MARGIN, USUAL_REACH)).masses
        (dimension, size), groupings = normal.shape, self.layout.groupings
        bins = np.clip(z / WIDTH + size / 2, 0, size - 1).astype(np.int64) + size * np.arange(dimension)
        seen = np.bincount(bins.ravel(), counted.ravel(), normal.size).astype(float).reshape(normal.shape)

        def corrected(groupings: list[Ints]) -> tuple[float, Floats]:
            masses = normal.copy()
            gains = [_correct(masses, groups, seen, LEAST_GAIN + math.log(groups.max() + 1)) for groups in groupings]
            return sum(gains), masses

        return Histograms(self.layout, max(corrected(groupings), corrected(groupings[-1:]), key=itemgetter(0))[1])

    @cached_property
    def _log_heights(self) -> Floats:
        return np.log(np.maximum(self.masses, np.finfo(float).tiny) * math.sqrt(2 * math.pi) / WIDTH)

    @cached_property
    def _inverse(self) -> tuple[Floats, Ints]:
        """The mass below each edge, and a guide to the bin in which each equal slice of the mass begins."""
        below, size = np.pad(self.masses.cumsum(axis=1), ((0, 0), (1, 0))), self.masses.shape[1]
        below /= below[:, -1:]
        return below, np.array([row.searchsorted(np.arange(size) / size, "right") - 1 for row in below], np.int16)


@kernel
def _invert(u: Floats, below: Floats, guide: Ints) -> None:
    size = guide.shape[1]
    for column in range(u.shape[1]):
        for row in range(len(u)):
            x = u[row, column]
            at = np.int64(guide[column, int(x * size)])
            while below[column, at + 1] <= x:
                at += 1
            within = (x - below[column, at]) / (below[column, at + 1] - below[column, at])
            u[row, column] = (at + within - size / 2) * WIDTH


@kernel
def _add_up(z: Floats, read: Mask, log_heights: Floats, totals: Floats) -> None:
    size = log_heights.shape[1]
    for column in range(z.shape[1]):
        for row in range(len(z)):
            if read[row, column]:
                x = z[row, column]
                at = x / WIDTH + size / 2
                totals[row] += log_heights[column, int(at)] + x * x / 2 if 0 <= at < size else -math.inf


@inline
def _likelihood(seen: float, expected: float) -> float:
    return seen * (math.log(seen) - math.log(expected)) if seen > 0 else 0.0


@inline
def _fit_steps(seen: Floats, expected: Floats, least_gain: float, ratios: Floats, scratch: Floats) -> float:
    """Cut the bins wherever that gains most, as long as it gains enough, and give each piece its seen over expected.

    Returns what the cuts have gained beyond the least.
    """
    gain, first, scratch[2, 0] = 0.0, 0, len(seen)  # the last row holds the end of the piece that begins at each bin
    while first < len(seen):
        last = int(scratch[2, first])
        total, mass = 0.0, 0.0
        for at in range(last - 1, first - 1, -1):  # sums from each end, since a tail is far below a total's rounding
            total, mass = total + seen[at], mass + expected[at]
            scratch[0, at], scratch[1, at] = total, mass
        best, cut, below, mass_below = _likelihood(total, mass) + least_gain, 0, 0.0, 0.0
        for at in range(first + 1, last):
            below, mass_below = below + seen[at - 1], mass_below + expected[at - 1]
            if seen[at - 1] > 0 or seen[at] > 0:
                both = _likelihood(below, mass_below) + _likelihood(scratch[0, at], scratch[1, at])
                if both > best:
                    best, cut = both, at
        if cut:
            scratch[2, first], scratch[2, cut] = cut, last
            gain += best - _likelihood(total, mass) - least_gain
        else:
            for at in range(first, last):
                ratios[at] = total / mass
            first = last
    return gain


@kernel
def _correct(masses: Floats, groups: Ints, own: Floats, least_gain: float) -> float:
    """Multiply the masses of each group by steps. ``own`` has the weight that each coordinate has seen in each bin."""
    shape, counts, gain = (groups.max() + 1, masses.shape[1]), own.sum(axis=1), 0.0
    ratios, seen, expected, scratch = np.ones(shape), np.zeros(shape), np.full(shape, TINY), np.empty((3, shape[1]))
    for column in range(len(masses)):
        for at in range(shape[1]):
            expected[groups[column], at] += counts[column] * masses[column, at]
            seen[groups[column], at] += own[column, at]
    for group in range(len(seen)):
        gain += _fit_steps(seen[group], expected[group], least_gain, ratios[group], scratch)
        _soften(ratios[group], expected[group])
    for column in range(len(masses)):
        if counts[column] > math.sqrt(TINY):
            _reweigh(masses[column], ratios[groups[column]])
    return gain


@inline
def _reweigh(masses: Floats, ratios: Floats) -> None:
    total = 0.0
    for at in range(len(masses)):
        masses[at] *= ratios[at]
        total += masses[at]
    for at in range(len(masses)):
        masses[at] /= total


@inline
def _soften(ratios: Floats, expected: Floats) -> None:
    """A true edge lies beyond the last point seen, by about the mass of one point. So no step may be sheer."""
    for at in range(1, len(ratios)):
        ratios[at] = max(ratios[at], 1 / (1 / ratios[at - 1] + expected[at]))
    for at in range(len(ratios) - 2, -1, -1):
        ratios[at] = max(ratios[at], 1 / (1 / ratios[at + 1] + expected[at]))
