"""A Gaussian mixture with a part for each failure region, and defensive parts that bound its weights."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ris.core.protocols import Floats, Ints, Rng

MOST_REGIONS = 48
FEW = 12  # dimensions, up to which a part that is wider on every axis still hits
LOOSE, WIDE = 0.2, 0.03  # the shares of the defensive parts
FLOOR = 0.15  # shared equally among the regions, whatever they seem to weigh
COVERED = 2.0  # a point this far short of a region's mean, along its direction, is not of that region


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
        means = np.array([group.mean(axis=0) for group in groups])
        variances = [
            _variances(group - mean, np.full(len(group), 1 / len(group)), len(group) / 2)
            for group, mean in zip(groups, means, strict=True)
        ]
        radius = float(np.linalg.norm(means, axis=1).min())
        wide = math.sqrt(1 + radius**2 / means.shape[1])
        return cls(
            np.full(len(means), 1 / len(means)), means, np.sqrt(np.clip(variances, 1, 2)), np.ones(len(means)), wide
        )

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The share, mean, spreads, axis and squeeze of every part."""
        dimension = self.means.shape[1]
        shares = np.concatenate([self.shares * (1 - LOOSE - WIDE), self.shares * LOOSE, [WIDE]])
        means = np.vstack([self.means, self.means, np.zeros(dimension)])
        loose = self.spreads if dimension > FEW else np.maximum(self.spreads, 1) * (1 + 0.6 / dimension**0.5)
        spreads = np.vstack([self.spreads, loose, np.full(dimension, self.wide)])
        return (
            shares,
            means,
            spreads,
            _unit(means * spreads),
            np.append(self.squeezes, np.maximum(np.append(self.squeezes, 1), 1)),
        )

    def draw(self, n: int, rng: Rng) -> Floats:
        shares, means, spreads, axes, squeezes = self._parts
        u = rng.standard_normal((n, means.shape[1]))
        ends = rng.multinomial(n, shares).cumsum()
        for part, rows in enumerate(np.split(u, ends[:-1])):
            if squeezes[part] != 1:
                rows += np.outer((rows @ axes[part]) * (squeezes[part] - 1), axes[part])
            rows *= spreads[part]
            rows += means[part]
        return u

    def log_parts(self, u: Floats) -> Floats:
        """ln of each part's density times its share, over the standard normal density; a row for each part."""
        shares, means, spreads, axes, squeezes = self._parts
        along = (axes / spreads) @ u.T - (axes * means / spreads).sum(axis=1)[:, None]
        result = (0.5 - 0.5 / spreads**2) @ (u * u).T + (means / spreads**2) @ u.T
        constant = np.log(shares / squeezes) - np.log(spreads).sum(axis=1) - 0.5 * ((means / spreads) ** 2).sum(axis=1)
        return result + constant[:, None] + (0.5 - 0.5 / squeezes**2)[:, None] * along**2

    def log_ratio(self, u: Floats) -> Floats:
        return -_log_sum(self.log_parts(u))

    def refitted(self, u: Floats) -> tuple["Mixture", float]:
        """One cross-entropy step from this mixture's failing draws, and their effective number.

        A region moves only as far as its own draws warrant, so that a few heavy ones cannot collapse it.
        """
        parts, (count, dimension) = self.log_parts(u), self.means.shape
        log_q, regions = _log_sum(parts), np.logaddexp(parts[:count], parts[count:-1])
        log_weights = regions - _log_sum(regions) - log_q
        means, spreads, squeezes = self.means.copy(), self.spreads.copy(), self.squeezes.copy()
        narrowest = 1e-4 if dimension <= FEW else 0.6  # a variance below 1/2 needs the loose part behind it
        for region, row in enumerate(log_weights):
            own = np.flatnonzero(row > row.max() - 14)
            weights = np.exp(row[own] - row.max())
            weights = np.minimum(weights, weights.mean() * math.sqrt(len(own)))
            weights /= weights.sum()
            size = 1 / (weights @ weights)
            trust, mean = size / (size + 5 + dimension / 4), weights @ u[own]
            means[region] += trust * (mean - means[region])
            offsets = u[own] - means[region]
            # The direction across the surface has its own variance, so it is left out of the others.
            axis = _unit(means[region])
            across = offsets @ axis
            filled = _variances(offsets, weights, size) + axis**2 * max(1 - weights @ across**2, 0)
            spreads[region] = np.sqrt(
                spreads[region] ** 2 + trust * (np.clip(filled, narrowest, 9) - spreads[region] ** 2)
            )
            seen = weights @ ((offsets / spreads[region]) @ _unit(means[region] * spreads[region])) ** 2
            squeezes[region] = math.sqrt(max(seen * (2 if seen < 0.5 else max(1 / seen, 1)), 1e-3) + 10 / size)
        shares = np.exp(log_weights - log_weights.max()).sum(axis=1)
        shares = (1 - FLOOR) * shares / shares.sum() + FLOOR / count
        weights = np.exp(log_q.min() - log_q)
        mixture = replace(self, shares=shares, means=means, spreads=spreads, squeezes=np.minimum(squeezes, 3))
        return mixture, float(weights.sum() ** 2 / (weights @ weights))

    def with_regions_for(self, u: Floats) -> "Mixture":
        """Add regions for those of the points that none covers."""
        groups = separate(u[~covered(self.means, u)], MOST_REGIONS - len(self.means))
        if not groups:
            return self
        added = Mixture.around(groups)
        shares = np.append(self.shares, np.full(len(groups), 1 / len(self.means)))
        means, spreads, squeezes = (
            np.concatenate([getattr(part, name) for part in (self, added)]) for name in ("means", "spreads", "squeezes")
        )
        return Mixture(shares / shares.sum(), means, spreads, squeezes, self.wide)


def covered(means: Floats, u: Floats) -> Ints:
    return (u @ _unit(means).T > np.linalg.norm(means, axis=1) - COVERED).any(axis=1)


def separate(u: Floats, most: int = MOST_REGIONS) -> list[Floats]:
    """Split the points along their main axes until each group is about as round as normal noise."""
    todo, groups = [u] if len(u) and most > 0 else [], list[Floats]()
    while todo:
        group = todo.pop(0)
        offsets = group - group.mean(axis=0)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(group))
        noise = 1.7 * max(variances.mean() if u.shape[1] > 20 else 1, 1) * (1 + math.sqrt(u.shape[1] / len(group))) ** 2
        strays = ~covered(group.mean(axis=0)[None], group)
        if len(groups) + len(todo) + 2 > most or (variances[-1] < noise and not 0 < strays.sum() < len(group)):
            groups.append(group)
            continue
        side = strays if variances[-1] < noise else offsets @ axes[:, -1] > 0
        for _ in range(4):
            one, other = group[side].mean(axis=0), group[~side].mean(axis=0)
            side = (group - (one + other) / 2) @ (one - other) > 0
        todo += [group[side], group[~side]]
    return groups


def _variances(offsets: Floats, weights: Floats, size: float) -> Floats:
    """Each coordinate's variance, shrunk towards their median as far as noise can explain the difference."""
    variances = weights @ offsets**2
    middle = np.median(variances) if len(variances) > 4 else 1.0
    gaps = variances - middle
    noise = 6 * middle**2 / size
    return (middle + gaps**3 / (gaps**2 + noise + 1e-300)) * min(size / 5, 1) + max(1 - size / 5, 0)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _log_sum(rows: Floats) -> Floats:
    top = rows.max(axis=0)
    return top + np.log(np.exp(np.maximum(rows - top, -700)).sum(axis=0))
