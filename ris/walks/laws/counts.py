"""Poisson, binomial and gamma draws whose parameters may be too large for NumPy's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ris.core.protocols import Floats, Rng

NORMAL_VARIANCE = 1e12  # beyond this variance the skewness is under 2e-6, and a normal law stands in
MOST_TRIALS = 1e18  # NumPy counts trials in 64 bits. With more and a lesser variance, a Poisson law stands in


def poisson(mean: Any, n: int, rng: Rng) -> Floats:
    """n Poisson draws, with one mean or a mean for each."""
    return _or_normal(lambda is_huge: rng.poisson(np.where(is_huge, 0, mean), n), mean, mean, rng)


def gamma(shape: float, n: int, rng: Rng) -> Floats:
    """n standard gamma draws."""
    return _or_normal(lambda _: rng.standard_gamma(shape, n), shape, shape, rng)


def binomial(trials: Any, p: Any, n: int, rng: Rng) -> Floats:
    """n binomial draws. With more than MOST_TRIALS trials, p must not be near 1."""
    mean = trials * p

    def own(is_huge: Any) -> Any:
        if np.max(trials) > MOST_TRIALS:
            return rng.poisson(np.where(is_huge, 0, mean), n)
        return rng.binomial(np.asarray(trials, np.int64), p, n)

    return _or_normal(own, mean, mean * (1 - p), rng)


def sum_of_atoms(steps: int, p: Floats, columns: Floats, n: int, rng: Rng) -> Floats:
    """n sums of ``steps`` rows of ``columns``, each drawn with its probability. The rarest rows are counted first."""
    order = np.argsort(p)
    order = order[p[order] > 0]
    chances = p[order] / p[order][::-1].cumsum()[::-1]
    left, total = np.full(n, float(steps)), np.zeros((n, columns.shape[1]))
    for row, chance in zip(order[:-1], chances, strict=False):
        taken = binomial(left, chance, n, rng)
        left -= taken
        total += np.outer(taken, columns[row])
    return total + np.outer(left, columns[order[-1]])


def _or_normal(own: Callable[[Any], Any], mean: Any, variance: Any, rng: Rng) -> Floats:
    is_huge = variance > NORMAL_VARIANCE
    draws = np.asarray(own(is_huge), float)
    if not np.any(is_huge):
        return draws
    return np.where(is_huge, np.round(rng.normal(mean, np.sqrt(variance), len(draws))), draws)
