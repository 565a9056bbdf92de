"""A law with independent coordinates, each weighted by bins, for an event that any few of many inputs can cause.

The failure regions are then too many to list: two of 100 inputs make 4,950. But each input's own law given failure is
simple. It is the normal law, with a small chance of lying far out, and independent draws from these laws put about the
right number of inputs there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Rng
from ris.static.schemes.regions import TINY

# The bins, on each side of 0. The last has no outer edge.
WIDTH = 0.5  # the fall of the normal log density across each
DEEPEST = 650  # the fall before the last, at most, so that no mass underflows
SPARE_BINS = 4  # beyond the farthest point

# Fitting.
NOISE = 6  # a coordinate keeps the pooled mass of a bin unless they differ by about the root of this, in errors
SMEAR = 0.05  # this share of each bin's mass is spread inwards, since an input may fail nearer than was seen,
SMEAR_DECAY = 0.8  # falling by this factor from bin to bin
KEPT = 0.2  # of the old law, in a refit
LEAST_RATIO = 0.02  # of a bin's mass to its normal mass, which bounds the weights


@dataclass(frozen=True)
class Product:
    """``masses`` has the shape (coordinates, 2, bins): the side below 0, then the side above, each from 0 outwards."""

    masses: Floats

    @classmethod
    def fitted(cls, u: Floats, weights: Floats) -> "Product":
        """The product of the weighted points' marginal laws, made safe where the points say little."""
        dimension = u.shape[1]
        farthest = min(np.abs(u).max() ** 2 / 2, DEEPEST)
        bins = int(farthest / WIDTH) + SPARE_BINS
        weights = weights / weights.sum()
        seen = np.bincount(_cells(u, bins).ravel(), np.repeat(weights, dimension), dimension * 2 * bins)
        masses = _smeared(_shrunk(seen.reshape(dimension, 2, bins).astype(float), 1 / (weights @ weights)))
        # An input that fails at some distance is taken to fail beyond it too.
        normal = _normal_masses(bins)
        masses = np.maximum.accumulate(np.maximum(masses / normal, LEAST_RATIO), axis=2) * normal
        return cls(masses / masses.sum(axis=(1, 2), keepdims=True))

    def refitted(self, u: Floats, log_weights: Floats) -> "Product":
        """One cross-entropy step. It keeps part of the old law, so that an input that was not drawn is not lost."""
        weights = np.exp(log_weights - log_weights.max())
        new = Product.fitted(u, np.minimum(weights, weights.mean() * np.sqrt(len(u))))
        bins = max(self.masses.shape[2], new.masses.shape[2])
        return Product(KEPT * _extended(self.masses, bins) + (1 - KEPT) * _extended(new.masses, bins))

    def draw(self, n: int, rng: Rng) -> Floats:
        """n points."""
        dimension, _, bins = self.masses.shape
        counts = rng.multinomial(n, self.masses.reshape(dimension, -1))
        cells = np.repeat(np.tile(np.arange(2 * bins), dimension), counts.ravel()).reshape(dimension, n)
        rng.permuted(cells, axis=1, out=cells)
        tails = np.tile(_normal_tails(bins), 2)[cells] - np.tile(_normal_masses(bins), 2)[cells] * rng.random(
            cells.shape
        )
        return np.asarray(special.ndtri(tails) * np.repeat([1.0, -1.0], bins)[cells]).T

    def log_ratio(self, u: Floats) -> Floats:
        """ln of the standard normal density over this law's."""
        return np.asarray(self._log_ratios[_cells(u, self.masses.shape[2])].sum(axis=1))

    @cached_property
    def _log_ratios(self) -> Floats:
        return np.log(_normal_masses(self.masses.shape[2]) / self.masses).ravel()


def _normal_tails(bins: int) -> Floats:
    """The normal mass beyond each bin's inner edge."""
    return np.asarray(special.ndtr(-np.sqrt(2 * WIDTH * np.arange(bins))))


def _normal_masses(bins: int) -> Floats:
    return -np.diff(_normal_tails(bins), append=0)


def _cells(u: Floats, bins: int) -> Ints:
    """Where each entry lies in the flattened masses."""
    depths = np.minimum(u * u / (2 * WIDTH), bins - 1).astype(np.intp)
    return depths + bins * (u > 0) + 2 * bins * np.arange(u.shape[1])


def _shrunk(masses: Floats, effective: float) -> Floats:
    """Each coordinate's masses, moved to those of all coordinates as far as noise can explain the difference."""
    pooled = masses.mean(axis=0)
    gaps = masses - pooled
    return np.asarray(pooled + gaps**3 / (gaps**2 + NOISE * pooled / effective + TINY))


def _smeared(masses: Floats) -> Floats:
    bins = np.arange(masses.shape[2])
    inwards = bins[:, None] - bins
    kernel = np.where(inwards > 0, (1 - SMEAR_DECAY) * SMEAR_DECAY ** (np.abs(inwards) - 1.0), 0)
    return np.asarray(np.maximum(masses, SMEAR * masses @ kernel))


def _extended(masses: Floats, bins: int) -> Floats:
    """The same law on more bins."""
    beyond = _normal_masses(bins)[masses.shape[2] - 1 :]
    return np.concatenate([masses[:, :, :-1], masses[:, :, -1:] * beyond / beyond.sum()], axis=2)
