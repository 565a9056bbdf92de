"""Laws for the coordinates of one track. Each has a row of parameters for each group of points.

A normal law suits a smooth score. It is ruinous where a variate only matters by the side of an edge that it falls on,
as in ``rng.random() < p``: the weights then vary with every digit that the simulator ignores. It also cannot send one
variate of many far out. Laws that weigh the standard normal law by bins do both.
"""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Rng
from ris.static.schemes.regions import TINY
from ris.static.tilting.profiles import FEW, Sample, Track, profile

# Normal laws.
NARROWEST, WIDEST = 0.8, 3  # spreads, on a long track; a short one has little to gain from narrowing, and may lose much
SPREAD_DOUBT = 5  # values' worth of belief that the spread is 1

# Bins.
FARTHEST = 37  # edges lie within this, so that no bin's mass underflows
SMOOTH_GRID, STEPWISE_GRID = 64, 1024  # places for a shared edge in each standard deviation
MOST_BINS = 40
LEAST_GAIN = 5  # in log likelihood, for which an edge is worth having
UNSEEN = 0.5  # points' worth of belief in what was not seen
TILTS = np.linspace(-3, 3, 1201)  # the multiples of the pooled log ratio that a coordinate may have
LEEWAY = 3.5  # a coordinate's own edge moves inwards by the mass of so many points, as the true one may lie there

HANDICAP = 0.1  # in mean log density: bins are slower to draw from, and their tails are lighter
FEWEST_TO_CHOOSE = 16  # points; fewer get a normal law


@dataclass(frozen=True)
class Normal:
    """Independent normal coordinates."""

    means: Floats
    spreads: Floats

    @classmethod
    def fitted(cls, sample: Sample, pooled: bool) -> "Normal":
        """To the points."""
        means = profile(sample.z, sample, pooled)
        spreads = math.sqrt(math.pi / 2) * profile(np.abs(sample.z - sample.members.T @ means), sample, pooled)
        seen = sample.counts.sum(axis=1, keepdims=True)
        spreads = 1 + (spreads - 1) * seen / (seen + SPREAD_DOUBT)
        return cls(means, np.clip(spreads, NARROWEST if spreads.shape[1] > FEW else 1, WIDEST))

    def draw(self, group: int, n: int, rng: Rng) -> Floats:
        """n points of one group."""
        return self.means[group] + self.spreads[group] * rng.standard_normal((n, self.means.shape[1]))

    def log_gains(self, z: Floats, read: Floats) -> Floats:
        """ln of each group's density over the standard normal one, on the coordinates that were read."""
        precisions = self.spreads**-2
        constants = np.log(self.spreads) + self.means**2 * precisions / 2
        return (1 - precisions) / 2 @ (z * z).T + (self.means * precisions) @ z.T - constants @ read.T

    def pooled_terms(self, z: Floats, read: Floats) -> tuple[Floats, list[Floats]]:
        """For a pooled law: each group's coefficients, and the terms that they multiply to give a coordinate's gain."""
        means, spreads = self.means[:, 0], self.spreads[:, 0]
        constants = -np.log(spreads) - (means / spreads) ** 2 / 2
        return np.column_stack([(1 - spreads**-2) / 2, means / spreads**2, constants]), [z * z, z, read]


@dataclass(frozen=True)
class Binned:
    """The standard normal law, with each bin's mass multiplied by exp(tilt · height)."""

    edges: Floats  # the inner ones: one row for all coordinates, or else a single edge for each
    heights: Floats  # of each bin
    tilts: Floats

    @classmethod
    def shared(cls, sample: Sample, normal: Normal, track: Track, pooled: bool) -> "Binned | None":
        """Bins from the values of all the coordinates that the normal law moves. None if they need no bins."""
        activity = normal.means**2 + 2 * (normal.spreads - 1) ** 2
        side = (sample.counts * activity * np.sign(normal.means)).sum()
        weights = (sample.members.T @ (activity * (normal.means * side >= 0))) * sample.read
        weights *= weights.sum() / ((weights**2).sum() + TINY)
        edges, seen = _histogram(sample.z.ravel(), weights.ravel(), STEPWISE_GRID if track.is_stepwise else SMOOTH_GRID)
        if not len(edges):
            return None
        log_masses = _log_masses(edges[None])[0]
        heights = np.log((seen + UNSEEN * np.exp(log_masses)) / seen.sum()) - log_masses
        if not track.is_stepwise:  # a peak would then be one piece of a thin region, and the law would shrink onto it
            valley = heights.argmin()
            heights = np.append(
                np.maximum.accumulate(heights[valley::-1])[:0:-1], np.maximum.accumulate(heights[valley:])
            )
        ladder = special.softmax(log_masses + TILTS[:, None] * heights, axis=1) @ heights
        means = profile(heights[np.searchsorted(edges, sample.z)], sample, pooled)
        count = sample.members.sum(axis=1, keepdims=True)
        unseen = UNSEEN * (np.exp(log_masses) @ heights + means.mean(axis=1, keepdims=True))
        return cls(edges[None], heights, np.interp((count * means + unseen) / (count + 2 * UNSEEN), ladder, TILTS))

    @classmethod
    def separate(cls, sample: Sample) -> "Binned":
        """One edge for each coordinate, for points that form one group."""
        counts = np.maximum(sample.read.sum(axis=0), 1)
        sides = np.array([_best_tail(np.where(sample.read, side * sample.z, -np.inf), counts) for side in (1, -1)])
        is_upper = sides[0, 0] >= sides[1, 0]
        gain, beyond, mass = np.where(is_upper, *sides)
        mass = mass / (mass + (1 - mass) / (1 + LEEWAY / beyond))
        tilts = special.logit(beyond / (counts + UNSEEN)) - special.logit(mass)
        signs, counts_much = np.where(is_upper, 1, -1), gain > LEAST_GAIN
        edges = np.where(counts_much, -signs * special.ndtri(mass), 0)
        return cls(edges[:, None], np.array([0.0, 1.0]), np.where(counts_much, signs * tilts, 0)[None])

    def draw(self, group: int, n: int, rng: Rng) -> Floats:
        """n points of one group."""
        chances = special.softmax(self._log_parts[group], axis=1)
        cells = np.repeat(np.arange(chances.size), rng.multinomial(n, chances).ravel()).reshape(len(chances), n)
        rng.permuted(cells, axis=1, out=cells)
        signs, near, far = (np.broadcast_to(part, chances.shape).ravel() for part in _ends(self.edges))
        return np.asarray(signs[cells] * special.ndtri(near[cells] - (near - far)[cells] * rng.random(cells.shape))).T

    def log_gains(self, z: Floats, read: Floats) -> Floats:
        """ln of each group's density over the standard normal one, on the coordinates that were read."""
        bins = np.searchsorted(self.edges[0], z) if len(self.edges) == 1 else (z > self.edges[:, 0]).astype(np.intp)
        return self.tilts @ (self.heights[bins] * read).T - self._log_totals @ read.T

    def pooled_terms(self, z: Floats, read: Floats) -> tuple[Floats, list[Floats]]:
        """For a pooled law: each group's coefficients, and the terms that they multiply to give a coordinate's gain."""
        heights = self.heights[np.searchsorted(self.edges[0], z)] * read
        return np.column_stack([self.tilts[:, 0], -self._log_totals[:, 0]]), [heights, read]

    @cached_property
    def _log_parts(self) -> Floats:
        return _log_masses(self.edges) + self.tilts[:, :, None] * self.heights

    @cached_property
    def _log_totals(self) -> Floats:
        top = self._log_parts.max(axis=2)
        return top + np.log(np.exp(self._log_parts - top[:, :, None]).sum(axis=2))


Factor = Normal | Binned


def best_factor(sample: Sample, track: Track, pooled: bool) -> Factor:
    """The kind of law that, fitted to half of the points, best explains the other half; fitted to them all."""
    normal = Normal.fitted(sample, pooled)
    if len(sample.z) < FEWEST_TO_CHOOSE:
        return normal
    seen, unseen = sample.rows(slice(0, None, 2)), sample.rows(slice(1, None, 2))

    def fit(law: Factor | None) -> float:
        if law is None:
            return -math.inf
        return float((law.log_gains(unseen.z, unseen.read) * unseen.members).sum()) / len(unseen.z)

    trial = Normal.fitted(seen, pooled)
    bar, shared = fit(trial) + HANDICAP, fit(Binned.shared(seen, trial, track, pooled))
    if not pooled and len(sample.members) == 1 and fit(Binned.separate(seen)) > max(bar, shared):
        return Binned.separate(sample)
    return (shared > bar and Binned.shared(sample, normal, track, pooled)) or normal


def _ends(edges: Floats) -> tuple[Floats, Floats, Floats]:
    """Each bin as seen from the nearer tail: -1 for the upper one, and the normal mass beyond each of its ends."""
    rim = np.full((len(edges), 1), np.inf)
    low, high = np.hstack([-rim, edges]), np.hstack([edges, rim])
    is_upper = low > -high
    near, far = np.where(is_upper, -low, high), np.where(is_upper, -high, low)
    return np.where(is_upper, -1.0, 1.0), special.ndtr(near), special.ndtr(far)


def _log_masses(edges: Floats) -> Floats:
    _, near, far = _ends(edges)
    return np.log(near - far)


def _histogram(z: Floats, weights: Floats, fineness: int) -> tuple[Floats, Floats]:
    """Edges, each put where it adds most to the likelihood, and the weight in each bin."""
    cells = np.floor(np.clip(z, -FARTHEST, FARTHEST) * fineness).astype(np.intp)
    lowest = cells.min() - 1
    totals = np.append(0, np.bincount(cells - lowest, weights, cells.max() - lowest + 2).cumsum())
    grid = (lowest + np.arange(len(totals))) / fineness
    grid[[0, -1]] = -np.inf, np.inf
    below, above = special.ndtr(grid), special.ndtr(-grid)

    def likelihood(first: Ints | int, last: Ints | int) -> Floats:
        mass = np.where(grid[first] > 0, above[first] - above[last], below[last] - below[first])
        seen = np.maximum(totals[last] - totals[first], TINY)
        return seen * (np.log(seen) - np.log(mass))

    def best_cut(first: int, last: int) -> tuple[float, int, int, int]:
        inner = np.arange(first + 1, last)
        if not len(inner):
            return 0.0, first, first, last
        both = likelihood(first, inner) + likelihood(inner, last)
        return float(likelihood(first, last) - both.max()), first, int(inner[both.argmax()]), last

    cuts, offers = [0, len(grid) - 1], [best_cut(0, len(grid) - 1)]
    while len(cuts) <= MOST_BINS and offers[0][0] < -LEAST_GAIN:
        _, first, cut, last = heapq.heappop(offers)
        cuts.append(cut)
        heapq.heappush(offers, best_cut(first, cut))
        heapq.heappush(offers, best_cut(cut, last))
    cuts.sort()
    return grid[cuts[1:-1]], np.diff(totals[cuts])


def _best_tail(z: Floats, counts: Floats) -> Floats:
    """For each column, the upper tail with the most excess: the log likelihood gained, its points, and its mass."""
    masses = special.ndtr(np.maximum(np.sort(-z, axis=0), -FARTHEST))
    beyond = np.arange(1.0, len(z) + 1)[:, None]
    shares = np.minimum(beyond / counts, 1)
    gains = np.where(shares > masses, special.rel_entr(shares, masses) + special.rel_entr(1 - shares, 1 - masses), 0)
    best, columns = gains.argmax(axis=0), np.arange(z.shape[1])
    return np.array([counts * gains[best, columns], best + 1, np.minimum(masses[best, columns], 1 - 1 / (2 * counts))])
