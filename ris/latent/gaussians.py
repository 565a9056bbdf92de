"""Normal laws on z, fitted to weighted draws, and their mixtures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.latent.layout import Layout

FEWEST_CARRIERS, CARRYING_SHARE = 6, 0.2  # weights are flattened until so many draws carry them
NARROWEST, WIDEST = 1e-4, 2.0  # spreads
FASTEST_NARROWING = 0.3  # of a spread, in one fit
# A narrow law gives huge weights just outside itself. So each is mixed with wider copies: (share, power of its spread).
COPIES = ((0.7, 1.0), (0.15, 0.6), (0.15, 0.0))


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Independent normal coordinates."""

    mean: Floats
    spread: Floats

    def refitted(
        self, layout: Layout, z: Floats, used: Mask, log_weights: Floats, share: float = CARRYING_SHARE
    ) -> "Gaussian":
        """A cross-entropy step that changes only what the draws clearly show.

        Fitting each of many coordinates alone would add more noise than it removes. So groups of coordinates are
        fitted together, from whole sites down to single ones, and each group's change is shrunk by its error.
        """
        weights = _flattened(log_weights, share)[:, None] * used
        residuals = np.where(used, (z - self.mean) / self.spread, 0.0)
        total, noise = weights.sum(axis=0), (weights**2).sum(axis=0)
        move = _denoised(layout, (weights * residuals).sum(axis=0), total, noise)
        excess = _denoised(layout, (weights * ((residuals - move) ** 2 - 1)).sum(axis=0), total, 2 * noise)
        factor = np.sqrt(np.maximum(1 + excess, FASTEST_NARROWING**2))
        return Gaussian(self.mean + move * self.spread, np.clip(self.spread * factor, NARROWEST, WIDEST))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A row of ``means`` and ``spreads`` for each part."""

    shares: Floats
    means: Floats
    spreads: Floats

    @classmethod
    def of(
        cls, parts: Sequence[Gaussian], shares: Sequence[float], copies: Sequence[tuple[float, float]] = COPIES
    ) -> "Mixture":
        """The parts with their wider copies."""
        weights = np.outer(shares, [share for share, _ in copies]).ravel()
        means = np.repeat([part.mean for part in parts], len(copies), axis=0)
        spreads = np.array([np.maximum(part.spread**power, part.spread) for part in parts for _, power in copies])
        rows = [*map(tuple, np.hstack([means, spreads]).tolist())]
        places = {row: place for place, row in enumerate(sorted(set(rows)))}  # np.unique is slow on long rows
        merged = np.bincount([places[row] for row in rows], weights)
        return cls(merged / weights.sum(), *np.hsplit(np.array([*places]), 2))

    def draw(self, n: int, rng: Rng) -> Floats:
        """n independent rows of z."""
        part = rng.choice(len(self.shares), n, p=self.shares)
        return self.means[part] + self.spreads[part] * rng.standard_normal((n, self.means.shape[1]))

    def log_ratio(self, layout: Layout, z: Floats, used: Mask) -> Floats:
        """ln of the standard normal density over the mixture's, on the coordinates that each draw has read."""
        parts = zip(self.shares, self.means, self.spreads, strict=True)
        return -np.logaddexp.reduce(
            [math.log(share) - layout.log_ratio(z, used, mean, spread) for share, mean, spread in parts]
        )


def carriers(log_weights: Floats) -> float:
    """The effective number of draws, (Σw)²/Σw²."""
    if not (top := log_weights.max(initial=-np.inf)) > -np.inf:
        return 0.0
    weights = np.exp(log_weights - top)
    return float(weights.sum() ** 2 / (weights**2).sum())


def _flattened(log_weights: Floats, share: float) -> Floats:
    """The weights to the greatest power, of 1, 0.7, 0.49 and so on, at which enough draws carry them."""
    wanted = min(max(FEWEST_CARRIERS, share * len(log_weights)), 0.8 * len(log_weights))
    scaled = log_weights - log_weights.max()
    while carriers(scaled) < wanted:
        scaled = 0.7 * scaled
    return np.exp(scaled) / np.exp(scaled).sum()


def _denoised(layout: Layout, sums: Floats, total: Floats, noise: Floats) -> Floats:
    """An estimate of ``sums / total`` for each coordinate, where ``noise`` is the variance of ``sums``."""
    result = np.zeros(len(sums))
    for group in _groupings(layout):
        left, weight, variance = (np.bincount(group, column) for column in (sums - result * total, total, noise))
        seen = variance > 0
        scores = np.where(seen, left**2 / np.where(seen, variance, 1), 0.0) + np.finfo(float).tiny
        count = max(int(seen.sum()), 1)
        # Keep what stands out among so many groups, or a share of everything if together they exceed their noise.
        alone = 1 - (1 + 2 * math.log(count)) / scores
        together = 1 - (count + 2 * math.sqrt(2 * count)) / scores.sum()
        kept = np.maximum(np.maximum(alone, together), 0)
        result += (kept * left / np.where(seen, weight, 1))[group]
    return result


def _groupings(layout: Layout) -> Iterator[Ints]:
    """Ever finer groups: whole sites, each place in a site's period, stretches of those, and single coordinates."""
    first = np.arange(layout.dimension) - layout.index
    lengths, periods = layout.lengths[layout.owner], layout.periods[layout.owner]
    yield first
    if layout.periods.max() > 1:
        yield first + layout.index % periods
    steps, pieces = -(-lengths // periods), 3
    while pieces < steps.max():
        yield (
            first
            + np.minimum(layout.index // periods * pieces // steps, layout.index // periods) * periods
            + layout.index % periods
        )
        pieces *= 3
    if layout.lengths.max() > 1:
        yield np.arange(layout.dimension)
