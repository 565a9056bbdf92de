"""The arithmetic of `ris.steering.variates` for arrays.

The usual route to a variate, F⁻¹(Φ(z)), stops at z = 8.2, where Φ(z) rounds to 1. These work from the nearer tail.
"""

import sys
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy import copysign, exp, expm1, log, log1p, sqrt, tan, where
from scipy import special
from scipy.special import betainc, betaincc, ndtri, pdtr, pdtrc

from ris.core.protocols import Floats, Ints
from ris.laws import temme
from ris.laws.tables import tabulated
from ris.steering.singles import FARTHEST, GALLOP, GREATEST_COUNT, GREATEST_UNIFORM, LAST_COUNT, LEAST_UNIFORM

__all__ = ["betainc", "betaincc", "copysign", "exp", "expm1", "log", "log1p", "ndtri", "pdtr", "pdtrc", "sqrt", "tan"]

WIDEST_TABLE = 2000  # A counting law whose deviation is below this is tabulated once, and then looked up.
FEWEST_COMPILED = 20_000  # So many uniform variates at once are worth loading a compiled loop for.
FEWEST_TABULATED = 2048  # So many variates of one continuous law are worth a table of its quantiles.
LONGEST_SKEW = 200  # No count lies further than this beyond `FARTHEST` deviations from its mean.
ANGLE_NODES = np.polynomial.legendre.leggauss(32)  # These nodes and weights integrate the tail of an angle.
ANGLE_REACH = 40.0  # The integral ends where the logarithm of the density has fallen by so much.
MOST_NEWTON_STEPS = 60  # An angle is sought in at most so many steps.
NEWTON_ERROR = 1e-11  # It is found once the logarithm of its tail errs by less than this.

Edge = Callable[..., Floats]  # of this module, counts and the law's parameters


def everywhere(holds: Any) -> bool:
    """`np.all` takes longer over one value than the variate does."""
    return bool(holds.all() if getattr(holds, "ndim", 0) else holds)


def tail(z: Floats) -> Floats:
    """The probability beyond z, on its own side of 0."""
    return special.ndtr(-np.minimum(np.abs(z), FARTHEST))


def uniform(z: Floats) -> Floats:
    """Strictly between 0 and 1."""
    if np.size(z) >= FEWEST_COMPILED:
        from ris.steering.series import normal_cdf  # it loads numba

        return (u := normal_cdf(z)).clip(LEAST_UNIFORM, GREATEST_UNIFORM, out=u)
    return np.minimum(np.maximum(special.ndtr(z), LEAST_UNIFORM), GREATEST_UNIFORM)


def exponential(z: Floats) -> Floats:
    """Of mean 1."""
    return -special.log_ndtr(-np.maximum(z, -FARTHEST))


def gamma(z: Floats, shape: Any) -> Floats:
    """Of scale 1. NumPy allows the shape 0, and gives 0."""
    return _quantiles(_gamma, z, shape)


def beta(z: Floats, a: Any, b: Any) -> Floats:
    """Between 0 and 1."""
    return _quantiles(_beta, z, a, b)


def vonmises(z: Floats, kappa: Any) -> Floats:
    """An angle about 0."""
    return _quantiles(_vonmises, z, kappa)


def _quantiles(function: Callable[..., Floats], z: Floats, *parameters: Any) -> Floats:
    """Each of these takes a microsecond or more for a variate, where a table takes a few nanoseconds."""
    if np.size(z) >= FEWEST_TABULATED and not any(map(np.ndim, parameters)):
        return _tabulated(function, *map(float, parameters))(z.ravel()).reshape(z.shape)
    return function(np.asarray(z), *parameters)


@lru_cache
def _tabulated(function: Callable[..., Floats], *parameters: float) -> Callable[[Floats], Floats]:
    return tabulated(lambda z: function(z, *parameters))


def _by_side(z: Floats, lower: Callable[..., Floats], upper: Callable[..., Floats], *parameters: Any) -> Floats:
    """Invert the distribution function below the median, and the survival function above it."""
    x = np.asarray(tail(z))
    for side, inverse in ((z <= 0, lower), (z > 0, upper)):
        x[side] = inverse(*(np.broadcast_to(p, z.shape)[side] if np.ndim(p) else p for p in parameters), x[side])
    return x


def _gamma(z: Floats, shape: Any) -> Floats:
    x = where(shape == 0, 0.0, _by_side(z, special.gammaincinv, special.gammainccinv, shape))
    if everywhere(is_small := shape < temme.LARGE_SHAPE):
        return x
    return where(is_small, x, temme.quantile(np.clip(z, -FARTHEST, FARTHEST), shape))


def _beta(z: Floats, a: Any, b: Any) -> Floats:
    return _by_side(z, special.betaincinv, special.betainccinv, a, b)


def _vonmises(z: Floats, kappa: Any) -> Floats:
    """Newton's method on the logarithm of the tail, within a bracket."""
    kappa = np.maximum(kappa, LEAST_UNIFORM)
    low, high = np.zeros(z.shape), np.full(z.shape, np.pi)
    goal = log(2 * tail(z) * _mills_ratio(np.zeros(np.shape(kappa)), kappa))
    angle = np.minimum(np.minimum(np.abs(z), FARTHEST) / sqrt(kappa), np.pi * (1 - 2 * tail(z)))
    for _ in range(MOST_NEWTON_STEPS):
        ratio = _mills_ratio(angle, kappa)
        excess = log(ratio) - 2 * kappa * np.sin(angle / 2) ** 2 - goal
        low, high, step = where(excess > 0, angle, low), where(excess > 0, high, angle), angle + excess * ratio
        if not (is_open := (np.abs(excess) > NEWTON_ERROR) & (high - low > np.spacing(high))).any():
            break
        angle = where(is_open, where((low < step) & (step < high), step, (low + high) / 2), angle)
    return copysign(angle, z)


def _mills_ratio(angle: Floats, kappa: Floats) -> Floats:
    """The von Mises tail beyond an angle, over the density there."""
    nodes, weights = ANGLE_NODES
    start = np.sin(angle / 2) ** 2
    half = np.abs(np.arcsin(sqrt(np.minimum(start + ANGLE_REACH / 2 / kappa, 1))) - angle / 2)
    later = np.sin((angle[..., None] + half[..., None] * (nodes + 1)) / 2) ** 2
    return half * (exp(2 * np.asarray(kappa)[..., None] * (start[..., None] - later)) @ weights)


def trials(x: Floats) -> Ints:
    """Rounded up to a count of 1 or more. As in NumPy, one that is too large becomes the greatest integer."""
    return where(x > LAST_COUNT, GREATEST_COUNT, np.ceil(np.clip(x, 1, LAST_COUNT)).astype(np.int64))


def count(q: Any, z: Floats, edge: Edge, parameters: tuple[Any, ...], mean: Any, deviation: Any) -> Ints:  # noqa: PLR0917
    """The least count whose edge reaches z."""
    if not np.ndim(mean) and (table := count_table(edge, tuple(map(float, parameters)), float(mean), float(deviation))):
        return table[0] + table[1].searchsorted(np.minimum(z, FARTHEST))
    return search(q, z, edge, parameters, mean + deviation * z)


@lru_cache(256)
def count_table(edge: Edge, parameters: tuple[float, ...], mean: float, deviation: float) -> tuple[int, Floats] | None:
    """The least count that can be drawn, and the edges from there on; or None if those are too many."""
    if not deviation < WIDEST_TABLE:
        return None
    q, ends = sys.modules[__name__], np.array([-FARTHEST, FARTHEST])
    first, last = search(q, ends, edge, parameters, mean + deviation * ends)
    return int(first), edge(q, first + np.arange(last - first + 1.0), parameters)


def search(q: Any, z: Floats, edge: Edge, parameters: tuple[Any, ...], guess: Any) -> Ints:
    """The same with no table: growing steps from the guess until they enclose the count, and then bisection."""
    shape, guess = np.shape(z), np.fmin(np.fmax(np.round(guess), 0), LAST_COUNT)
    z, k, *given = (np.broadcast_to(a, shape).astype(float).ravel() for a in (z, guess, *parameters))
    z = np.clip(z, -FARTHEST, FARTHEST)
    short, enough, step = np.full(len(z), -1.0), np.full(len(z), LAST_COUNT), np.spacing(k).clip(1)
    todo = np.arange(len(z))
    while len(todo):
        reaches = edge(q, k, [parameter[todo] for parameter in given]) >= z[todo]
        enough[todo[reaches]], short[todo[~reaches]] = k[reaches], k[~reaches]
        middle = np.floor((short[todo] + enough[todo]) / 2)
        k = where(reaches, np.maximum(k - step, middle), np.minimum(k + step, middle))
        is_open = (short[todo] < middle) & (middle < enough[todo])
        todo, k, step = todo[is_open], k[is_open], GALLOP * step[is_open]
    return enough.astype(np.int64).reshape(shape)


def hypergeometric(z: Floats, *parameters: Any) -> Ints:
    """By a table for each set of the good, the bad and the drawn numbers."""
    counts, depths = np.empty(np.size(z), np.int64), np.clip(z, -FARTHEST, FARTHEST).ravel()
    if any(map(np.ndim, parameters)):
        rows = np.column_stack([np.broadcast_to(each, np.shape(z)).ravel() for each in parameters])
        sets, which, sizes = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        places: Any = np.split(which.ravel().argsort(), sizes.cumsum())
    else:
        sets, places = np.array([parameters]), [slice(None)]
    for each, place in zip(sets.astype(np.int64).tolist(), places, strict=False):
        first, edges = _hypergeometric_table(*each)
        counts[place] = first + edges.searchsorted(depths[place])
    return counts.reshape(np.shape(z))


@lru_cache(256)
def _hypergeometric_table(good: int, bad: int, drawn: int) -> tuple[int, Floats]:
    total = max(good + bad, 1)
    mean = drawn * good / total
    reach = FARTHEST * sqrt(mean * bad / total * (total - drawn) / total) + LONGEST_SKEW
    first = max(drawn - bad, 0, int(mean - reach))
    k = np.arange(first, min(good, drawn, int(mean + reach)), dtype=float)
    log_masses = np.append(0, log((good - k) * (drawn - k) / ((k + 1) * (bad - drawn + k + 1))).cumsum())
    below, above = np.logaddexp.accumulate(log_masses), np.logaddexp.accumulate(log_masses[::-1])[-2::-1]
    return first, copysign(special.ndtri_exp(np.minimum(below[:-1], above) - below[-1]), below[:-1] - above)
