"""Dependent points in the unit cube. ``f`` maps an (m, d) array to m values; a replication is one randomisation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.protocols import Floats, Rng, Sampler, equip

Integrand = Callable[[Floats], ArrayLike]

NUMBERS_AT_ONCE = 1 << 20  # coordinates in one call of f, to bound the memory
POINTS_PER_BLOCK = 16384  # sets the replications in a block,
SMALLEST_BLOCK = 32  # which are never fewer than this
BITS = 52  # of a net's coordinates: with half a last digit added, they still fit a float

# The search for a Korobov lattice.
JUDGED_COORDINATES = 16  # later ones weigh too little in the criterion to be worth computing
SEARCH_POINTS = 1 << 22  # in all the lattices tried, which sets their number within the next two bounds
FEWEST_TRIED, MOST_TRIED = 16, 400


def antithetic(f: Integrand, dimension: int) -> Sampler:
    """Average a function over antithetic pairs of points.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.

    Returns:
        A sampler of the integral of f. One draw is the mean of f at U and at 1 - U.

    Example:
        >>> import ris
        >>> sampler = ris.static.antithetic(lambda u: u.prod(axis=1), dimension=2)
        >>> round(ris.estimate(sampler, n=50_000, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """

    def pairs(n: int, rng: Rng) -> Floats:
        u = rng.random((n, dimension))
        return np.stack([u, 1 - u], axis=1)

    return _averaging(f, 2, whole("dimension", dimension), pairs)


def shifted_lattice(f: Integrand, dimension: int, points: int, generator: ArrayLike | None = None) -> Sampler:
    """Average a function over a rank-1 lattice with a random shift modulo 1.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.
        points: The size of the lattice.
        generator: Its generating vector of d whole numbers. The default is a Korobov lattice chosen by its P_2.

    Returns:
        A sampler of the integral of f. One draw is the mean over one shift.

    Example:
        >>> import ris
        >>> sampler = ris.static.shifted_lattice(lambda u: u.prod(axis=1), dimension=2, points=101)
        >>> round(ris.estimate(sampler, n=200, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """
    dimension = whole("dimension", dimension)
    points = whole("points", points, 2)
    vector = _korobov(dimension, points) if generator is None else np.asarray(generator)
    if vector.shape != (dimension,) or vector.dtype.kind not in "iu":
        raise ValueError(f"generator must be {dimension} whole numbers")
    lattice = np.outer(np.arange(points), vector % points) % points / points
    return _averaging(f, points, dimension, lambda n, rng: (lattice + rng.random((n, 1, dimension))) % 1)


def digital_net(f: Integrand, dimension: int, points: int, *, scramble: bool = True) -> Sampler:
    """Average a function over Sobol' points with a random digital shift.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.
        points: The size of the net, a power of 2.
        scramble: Whether a linear scramble comes before the shift.

    Returns:
        A sampler of the integral of f. One draw is the mean over one randomisation.

    Example:
        >>> import ris
        >>> sampler = ris.static.digital_net(lambda u: u.prod(axis=1), dimension=2, points=128)
        >>> round(ris.estimate(sampler, n=50, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """
    from scipy.stats import qmc

    dimension = whole("dimension", dimension)
    points = whole("points", points, 2)
    if points & (points - 1):
        raise ValueError(f"points must be a power of 2, or the net loses its balance; {points} is not")

    def digits(rng: Rng | None) -> Any:
        net = qmc.Sobol(dimension, scramble=rng is not None, rng=rng).random(points)
        return (net * 2**BITS).astype(np.int64)

    plain = digits(None)

    def nets(n: int, rng: Rng) -> Floats:
        base = np.stack([digits(rng) for _ in range(n)]) if scramble else plain
        shifts = rng.integers(2**BITS, size=(n, 1, dimension))
        return ((base ^ shifts) + 0.5) / 2**BITS

    return _averaging(f, points, dimension, nets)


def _averaging(f: Integrand, points: int, dimension: int, randomised: Callable[[int, Rng], Floats]) -> Sampler:
    """The sampler of f's mean over a point set. ``randomised(n, rng)`` has the shape (n, points, dimension)."""
    at_once = max(NUMBERS_AT_ONCE // (points * dimension), 1)

    def means(n: int, rng: Rng) -> Floats:
        values = np.asarray(f(randomised(n, rng).reshape(-1, dimension)))
        if values.shape != (n * points,):
            raise ValueError(f"f must return one value for each of its {n * points} rows, not shape {values.shape}")
        return values.reshape(n, points).mean(axis=1)

    def sample(n: int, rng: Rng) -> Floats:
        return np.concatenate([means(min(at_once, n - done), rng) for done in range(0, n, at_once)])

    return equip(sample, block_size=max(POINTS_PER_BLOCK // points, SMALLEST_BLOCK))


def _korobov(dimension: int, points: int) -> Any:
    """The best generating vector (1, a, a², ...) among a fixed random choice of multipliers a."""

    def vector(a: int) -> Any:
        return np.array([pow(a, j, points) for j in range(dimension)])

    def criterion(a: int) -> float:
        x = np.outer(np.arange(points), vector(a)[:JUDGED_COORDINATES]) % points / points
        bernoulli = x * x - x + 1 / 6  # the second Bernoulli polynomial
        return float(np.prod(1 + 2 * bernoulli / (1 + np.arange(x.shape[1])), axis=1).mean())

    count = min(max(SEARCH_POINTS // points, FEWEST_TRIED), MOST_TRIED)
    tried = np.unique(np.random.default_rng(0).integers(1, points // 2 + 1, count))
    coprime = [int(a) for a in tried if math.gcd(a, points) == 1]
    return vector(min([1, *coprime], key=criterion))
