"""Dependent points in the unit cube. ``f`` maps an (m, d) array to m values; a replication is one randomisation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.protocols import Floats, Rng, Sampler, equip

Integrand = Callable[[Floats], ArrayLike]
NUMBERS_AT_ONCE = 1 << 20
BITS = 52


def antithetic(f: Integrand, dimension: int) -> Sampler:
    """The mean of f at U and at 1 - U."""

    def pairs(n: int, rng: Rng) -> Floats:
        u = rng.random((n, dimension))
        return np.stack([u, 1 - u], axis=1)

    return _averaging(f, 2, whole("dimension", dimension), pairs)


def shifted_lattice(f: Integrand, dimension: int, points: int, generator: ArrayLike | None = None) -> Sampler:
    """A rank-1 lattice with a random shift modulo 1. The default is a Korobov lattice chosen by its P_2."""
    dimension, points = whole("dimension", dimension), whole("points", points, 2)
    vector = _korobov(dimension, points) if generator is None else np.asarray(generator)
    if vector.shape != (dimension,) or vector.dtype.kind not in "iu":
        raise ValueError(f"generator must be {dimension} whole numbers")
    lattice = np.outer(np.arange(points), vector % points) % points / points
    return _averaging(f, points, dimension, lambda n, rng: (lattice + rng.random((n, 1, dimension))) % 1)


def digital_net(f: Integrand, dimension: int, points: int, *, scramble: bool = True) -> Sampler:
    """Sobol' points with a linear scramble and a digital shift, or with the shift alone."""
    from scipy.stats import qmc

    dimension, points = whole("dimension", dimension), whole("points", points, 2)
    if points & (points - 1):
        raise ValueError(f"points must be a power of 2, or the net loses its balance; {points} is not")

    def digits(rng: Rng | None) -> Any:
        return (qmc.Sobol(dimension, scramble=rng is not None, rng=rng).random(points) * 2**BITS).astype(np.int64)

    plain = digits(None)

    def nets(n: int, rng: Rng) -> Floats:
        base = np.stack([digits(rng) for _ in range(n)]) if scramble else plain
        return ((base ^ rng.integers(2**BITS, size=(n, 1, dimension))) + 0.5) / 2**BITS

    return _averaging(f, points, dimension, nets)


def _averaging(f: Integrand, points: int, dimension: int, randomised: Callable[[int, Rng], Floats]) -> Sampler:
    at_once = max(NUMBERS_AT_ONCE // (points * dimension), 1)

    def means(n: int, rng: Rng) -> Floats:
        values = np.asarray(f(randomised(n, rng).reshape(-1, dimension)))
        if values.shape != (n * points,):
            raise ValueError(f"f must return one value for each of its {n * points} rows, not shape {values.shape}")
        return values.reshape(n, points).mean(axis=1)

    def sample(n: int, rng: Rng) -> Floats:
        return np.concatenate([means(min(at_once, n - done), rng) for done in range(0, n, at_once)])

    return equip(sample, block_size=max(16384 // points, 32))


def _korobov(dimension: int, points: int) -> Any:
    def vector(a: int) -> Any:
        return np.array([pow(a, j, points) for j in range(dimension)])

    def criterion(a: int) -> float:
        x = np.outer(np.arange(points), vector(a)[:16]) % points / points
        return float(np.prod(1 + 2 * (x * x - x + 1 / 6) / (1 + np.arange(x.shape[1])), axis=1).mean())

    tried = np.unique(np.random.default_rng(0).integers(1, points // 2 + 1, min(max((1 << 22) // points, 16), 400)))
    return vector(min([1, *(int(a) for a in tried if math.gcd(a, points) == 1)], key=criterion))
