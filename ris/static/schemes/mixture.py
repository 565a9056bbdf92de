"""A Gaussian mixture with a part for each failure region, and defensive parts that bound its weights."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Rng
from ris.static.schemes.regions import MOST_REGIONS, TINY, covered, denoised, directions, separate

# The parts.
LOOSE, WIDE = 0.2, 0.03  # the shares of the defensive parts
FLOOR = 0.15  # shared equally among the regions, whatever they seem to weigh
FEW = 12  # dimensions, up to which a part that is wider on every axis still hits
LOOSENING = 0.6  # over the root of the dimension: how much wider a loose part then is

# Bounds on the variance of a coordinate.
FIRST_VARIANCES = 1, 2  # before any refit
NARROWEST_IN_FEW, NARROWEST_IN_MANY = 1e-4, 0.6  # a variance below 1/2 needs the wider loose part behind it
WIDEST = 9  # so that a few stray draws cannot blow a part up

# Refitting a region.
OWN_DEPTH = 14  # draws this far below a region's heaviest, in logarithms, are left out
DOUBT, DOUBT_PER_DIMENSION = 5, 0.25  # with so many effective draws, a region moves half of the way to their fit
LEAST_SIDEWAYS = 0.3  # of a sideways gap is kept, even if noise could explain it all
SQUEEZE_SAFETY = 2  # the variance across the surface is this multiple of that seen, short of undoing the squeeze
LEAST_SQUEEZED_VARIANCE = 1e-3  # however thin the region seems
SQUEEZE_DOUBT = 10  # this over the effective draws is the share of the old variance that is added to it
FIRST_SQUEEZE = 0.35  # at a design point
LARGEST_SQUEEZE = 3  # above 1, a squeeze stretches

# Estimating variances.
FEWEST_FOR_MEDIAN = 5  # coordinates; fewer are shrunk towards 1, and not towards their median
VARIANCE_NOISE = 6  # three times the squared relative error of a variance from one draw
FEWEST_FOR_VARIANCE = 5  # effective draws; with fewer, a variance is blended with 1


class _Parts(NamedTuple):
    """A row for each part: the tight ones, the loose ones, and last the wide one."""

    shares: Floats
    means: Floats
    spreads: Floats  # on each coordinate
    axes: Floats  # the direction across the failure surface, before the spreads are applied
    squeezes: Floats  # the factor along that axis


@dataclass(frozen=True)
class Mixture:
    """Each region has a tight part, squeezed across the failure surface, and a loose one that is not.

    One more part is centred at the origin, with the spread ``wide``. Arrays have a row for each region.
    """

    shares: Floats
    means: Floats
    spreads: Floats
    squeezes: Floats
    wide: float

    @classmethod
    def around(cls, groups: list[Floats]) -> "Mixture":
        """A first mixture, with an equal and unsqueezed region for each group of failing points."""
        means = np.array([denoised(group.mean(axis=0), len(group)) for group in groups])
        count, dimension = means.shape
        variances = []
        for group, mean in zip(groups, means, strict=True):
            weights = np.full(len(group), 1 / len(group))
            effective = len(group) / 2  # the points come from chains that share ancestors
            variances.append(_variances(group - mean, weights, effective))
        radius = float(np.linalg.norm(means, axis=1).min())
        return cls(
            shares=np.full(count, 1 / count),
            means=means,
            spreads=np.sqrt(np.clip(variances, *FIRST_VARIANCES)),
            squeezes=np.ones(count),
            wide=math.sqrt(1 + radius**2 / dimension),
        )

    @classmethod
    def at(cls, points: Floats) -> "Mixture":
        """A first mixture for failures that lie just beyond the tangent planes at these design points."""
        distances = np.linalg.norm(points, axis=1)
        masses = np.exp((distances.min() ** 2 - distances**2) / 2)
        return cls(
            shares=(1 - FLOOR) * masses / masses.sum() + FLOOR / len(points),
            means=points + directions(points) / (distances[:, None] + 1),
            spreads=np.ones(points.shape),
            squeezes=np.full(len(points), FIRST_SQUEEZE),
            wide=math.sqrt(1 + distances.min() ** 2 / points.shape[1]),
        )

    @cached_property
    def _parts(self) -> _Parts:
        dimension = self.means.shape[1]
        loose = self.spreads
        if dimension <= FEW:
            loose = np.maximum(loose, 1) * (1 + LOOSENING / dimension**0.5)
        means = np.vstack([self.means, self.means, np.zeros(dimension)])
        spreads = np.vstack([self.spreads, loose, np.full(dimension, self.wide)])
        return _Parts(
            shares=np.concatenate([self.shares * (1 - LOOSE - WIDE), self.shares * LOOSE, [WIDE]]),
            means=means,
            spreads=spreads,
            axes=directions(means * spreads),
            squeezes=np.concatenate([self.squeezes, np.maximum(self.squeezes, 1), [1]]),
        )

    def draw(self, n: int, rng: Rng) -> Floats:
        """n points, in the order of their parts."""
        shares, means, spreads, axes, squeezes = self._parts
        u = rng.standard_normal((n, means.shape[1]))
        ends = rng.multinomial(n, shares).cumsum()
        for part, rows in enumerate(np.split(u, ends[:-1])):
            if squeezes[part] != 1:
                rows += np.outer((rows @ axes[part]) * (squeezes[part] - 1), axes[part])
            rows *= spreads[part]
            rows += means[part]
        return u

    def log_ratio(self, u: Floats) -> Floats:
        """ln of the standard normal density over the mixture's."""
        return -log_sum(self._log_parts(u))

    def _log_parts(self, u: Floats) -> Floats:
        """ln of each part's density times its share, over the standard normal density; a row for each part."""
        shares, means, spreads, axes, squeezes = self._parts
        unsqueezed = (0.5 - 0.5 / spreads**2) @ (u * u).T + (means / spreads**2) @ u.T
        constant = np.log(shares / squeezes) - np.log(spreads).sum(axis=1) - 0.5 * ((means / spreads) ** 2).sum(axis=1)
        along_axis = (axes / spreads) @ u.T - (axes * means / spreads).sum(axis=1)[:, None]
        return unsqueezed + constant[:, None] + (0.5 - 0.5 / squeezes**2)[:, None] * along_axis**2

    def refitted(self, u: Floats, log_weights: Floats) -> "Mixture":
        """One cross-entropy step from weighted failing draws."""
        count = len(self.means)
        log_parts = self._log_parts(u)
        log_regions = np.logaddexp(log_parts[:count], log_parts[count:-1])
        divided = log_regions - log_sum(log_regions) + log_weights  # each draw's weight, among the regions

        fits = [self._refitted_region(region, u, row) for region, row in enumerate(divided)]
        means, spreads, squeezes = (np.array(column) for column in zip(*fits, strict=True))
        masses = np.exp(divided - divided.max()).sum(axis=1)
        shares = (1 - FLOOR) * masses / masses.sum() + FLOOR / count
        return Mixture(shares, means, spreads, squeezes, self.wide)

    def _refitted_region(self, region: int, u: Floats, log_weights: Floats) -> tuple[Floats, Floats, float]:
        """A new mean, spreads and squeeze. They move only as far as the draws warrant, lest a few collapse them."""
        dimension = u.shape[1]
        own = np.flatnonzero(log_weights > log_weights.max() - OWN_DEPTH)
        weights = np.exp(log_weights[own] - log_weights.max())
        weights = np.minimum(weights, weights.mean() * math.sqrt(len(own)))
        weights /= weights.sum()
        effective = 1 / (weights @ weights)
        trust = effective / (effective + DOUBT + DOUBT_PER_DIMENSION * dimension)

        mean = self.means[region] + _trusted(
            denoised(weights @ u[own], effective), self.means[region], trust, effective
        )
        offsets = u[own] - mean

        # The direction across the surface has its own variance, so it is left out of the others.
        axis = directions(mean)
        shortfall = max(1 - weights @ (offsets @ axis) ** 2, 0)
        filled = _variances(offsets, weights, effective) + axis**2 * shortfall
        narrowest = NARROWEST_IN_FEW if dimension <= FEW else NARROWEST_IN_MANY
        before = self.spreads[region] ** 2
        spreads = np.sqrt(before + trust * (np.clip(filled, narrowest, WIDEST) - before))

        across = weights @ ((offsets / spreads) @ directions(mean * spreads)) ** 2
        return mean, spreads, _squeeze(across, min(self.squeezes[region], 1), effective)

    def with_regions_for(self, u: Floats) -> "Mixture":
        """Add regions for those of the points that none covers. With none to add, this very mixture comes back."""
        groups = separate(u[~covered(self.means, u)], MOST_REGIONS - len(self.means))
        if not groups:
            return self
        added = Mixture.around(groups)
        shares = np.append(self.shares, np.full(len(groups), 1 / len(self.means)))
        return Mixture(
            shares=shares / shares.sum(),
            means=np.concatenate([self.means, added.means]),
            spreads=np.concatenate([self.spreads, added.spreads]),
            squeezes=np.concatenate([self.squeezes, added.squeezes]),
            wide=self.wide,
        )


def _trusted(seen: Floats, mean: Floats, trust: float, effective: float) -> Floats:
    """The move of a mean towards that seen. Sideways, in many dimensions, most of the gap may be noise."""
    axis = directions(mean)
    along = axis * ((seen - mean) @ axis)
    sideways = seen - mean - along
    noise = max(len(mean) - FEW / 2, 0) / effective
    return trust * (along + sideways * max(1 - noise / (float(sideways @ sideways) + TINY), LEAST_SIDEWAYS))


def _squeeze(seen: float, before: float, effective: float) -> float:
    """The spread across the failure surface, a safe way above the root of the variance that was seen there."""
    safety = SQUEEZE_SAFETY if seen < 1 / SQUEEZE_SAFETY else max(1 / seen, 1)
    variance = max(seen * safety, LEAST_SQUEEZED_VARIANCE) + before**2 * min(SQUEEZE_DOUBT / effective, 1)
    return min(math.sqrt(variance), float(LARGEST_SQUEEZE))


def _variances(offsets: Floats, weights: Floats, effective: float) -> Floats:
    """Each coordinate's variance, shrunk towards their median as far as noise can explain the difference."""
    variances = weights @ offsets**2
    middle = np.median(variances) if len(variances) >= FEWEST_FOR_MEDIAN else 1.0
    gaps = variances - middle
    noise = VARIANCE_NOISE * middle**2 / effective
    shrunk = middle + gaps**3 / (gaps**2 + noise + TINY)
    trust = min(effective / FEWEST_FOR_VARIANCE, 1)
    return shrunk * trust + (1 - trust)
