"""Variates as increasing functions of a standard normal z, accurate in both tails.

The usual route, F⁻¹(Φ(z)), stops at z = 8.2, where Φ(z) rounds to 1. Each function here works from the nearer tail.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from scipy import special

from ris.core.protocols import Floats, Ints

FARTHEST = 37.5  # standard deviations: beyond it a tail probability underflows
LAST_UNIFORM = 8.2  # standard deviations: beyond it a uniform variate is the last float below 1
LARGEST_COUNT = 2.0**62  # what NumPy's integers can hold
WIDEST_TABLE = 2000  # a counting law whose deviation is below this is tabulated once, and then looked up
FEWEST_COMPILED = 20_000  # So many uniform variates at once are worth loading a compiled loop for.
FEWEST_SPLINED = 2048  # So many gamma variates of one shape come from a spline, which has as many knots.
SPLINE_REACH = 7.0  # It goes so many standard deviations out, and errs by about 1e-10.

# Called with whole numbers k and the law's parameters. Returns P[X ≤ k] and P[X > k].
Tails = Callable[..., tuple[Floats, Floats]]


def tail(z: Floats) -> Floats:
    """The probability beyond z, on its own side of 0."""
    return special.ndtr(-np.minimum(np.abs(z), FARTHEST))


def uniform(z: Floats, dtype: Any = np.float64) -> Floats:
    """Strictly between 0 and 1."""
    least, greatest = _unit_interval(dtype)
    if np.size(z) >= FEWEST_COMPILED:
        from ris.steering.series import normal_cdf  # it loads numba

        return (u := normal_cdf(z)).clip(least, greatest, out=u)
    return np.minimum(np.maximum(special.ndtr(z), least), greatest)


@lru_cache
def _unit_interval(dtype: Any) -> tuple[float, float]:
    return float(np.finfo(dtype).tiny), 1 - float(np.finfo(dtype).epsneg)


def exponential(z: Floats) -> Floats:
    """Of mean 1."""
    return -special.log_ndtr(-np.maximum(z, -FARTHEST))


def gumbel(z: Floats) -> Floats:
    """The law of maxima."""
    return -np.log(exponential(-z))


def by_side(z: Floats, lower: Callable[..., Floats], upper: Callable[..., Floats], *parameters: Any) -> Floats:
    """Invert the distribution function below the median, and the survival function above it."""
    if not any(map(np.ndim, parameters)):  # the usual case, in which broadcasting would take most of the time
        x, is_low = np.asarray(tail(z)), z <= 0
        x[is_low], x[~is_low] = lower(*parameters, x[is_low]), upper(*parameters, x[~is_low])
        return x
    z, *parameters_ = np.broadcast_arrays(z, *parameters)
    x, beyond = np.empty(z.shape), np.asarray(tail(z))
    for side, inverse in ((z <= 0, lower), (z > 0, upper)):
        x[side] = inverse(*(parameter[side] for parameter in parameters_), beyond[side])
    return x


def gamma(z: Floats, shape: Any) -> Floats:
    """Of scale 1. NumPy allows the shape 0, and gives 0."""
    if z.size >= FEWEST_SPLINED and not np.ndim(shape) and (spline := _log_gamma_spline(float(shape))) is not None:
        x, is_far = np.exp(spline(np.clip(z, -SPLINE_REACH, SPLINE_REACH))), np.abs(z) > SPLINE_REACH
        x[is_far] = by_side(z[is_far], special.gammaincinv, special.gammainccinv, shape)
        return x
    return np.where(np.equal(shape, 0), 0.0, by_side(z, special.gammaincinv, special.gammainccinv, shape))


@lru_cache
def _log_gamma_spline(shape: float) -> Any:
    """SciPy's inverse takes a microsecond or more for each variate. None if some of the variates underflow."""
    z = np.linspace(-SPLINE_REACH, SPLINE_REACH, FEWEST_SPLINED)
    x = by_side(z, special.gammaincinv, special.gammainccinv, shape)
    return scipy.interpolate.CubicSpline(z, np.log(x)) if (x > np.finfo(float).tiny).all() else None


def poisson(z: Floats, mean: Any) -> Ints:
    """A Poisson count."""
    if not _everywhere((mean >= 0) & (mean < LARGEST_COUNT)):
        raise ValueError("the mean of a Poisson law is out of range")
    return _count(z, _poisson_tails, (mean,), mean, mean**0.5)


def binomial(z: Floats, trials: Any, p: Any) -> Ints:
    """A binomial count."""
    if not _everywhere((p >= 0) & (p <= 1) & (trials >= 0)):
        raise ValueError("a parameter of a binomial law is out of range")
    mean = trials * p
    return _count(z, _binomial_tails, (trials, p), mean, (mean * (1 - p)) ** 0.5)


def zipf(z: Floats, power: Any) -> Ints:
    """A count from 1 on, with probabilities in proportion to k^-power."""
    return 1 + _search(z, _zipf_tails, (power,), np.zeros(np.shape(z)))


def _everywhere(holds: Any) -> bool:
    """`np.all` takes longer over one value than the variate does."""
    return holds if isinstance(holds, bool) else bool(holds.all())


def _poisson_tails(k: Floats, mean: Any) -> tuple[Floats, Floats]:
    return special.pdtr(k, mean), special.pdtrc(k, mean)


def _binomial_tails(k: Floats, trials: Any, p: Any) -> tuple[Floats, Floats]:
    left = np.maximum(trials - k, 1)
    below, above = special.betainc(left, k + 1, 1 - p), special.betainc(k + 1, left, p)
    return np.where(k < trials, below, 1.0), np.where(k < trials, above, 0.0)


def _zipf_tails(k: Floats, power: Any) -> tuple[Floats, Floats]:
    above = special.zeta(power, k + 2) / special.zeta(power)
    return 1 - above, above


def _count(z: Floats, tails: Tails, parameters: tuple[Any, ...], mean: Any, deviation: Any) -> Ints:
    if not getattr(mean, "ndim", 0) and deviation < WIDEST_TABLE:
        first, edges = _table(tails, tuple(map(float, parameters)), float(mean), float(deviation))
        return first + edges.searchsorted(np.minimum(z, FARTHEST))
    return _search(z, tails, parameters, np.maximum(np.round(mean + deviation * z), 0))


@lru_cache(256)
def _table(tails: Tails, parameters: tuple[float, ...], mean: float, deviation: float) -> tuple[int, Floats]:
    """The least count that can be drawn, and the greatest z that gives each count from there on."""
    ends = np.array([-FARTHEST, FARTHEST])
    first, last = _search(ends, tails, parameters, np.maximum(np.round(mean + deviation * ends), 0))
    return int(first), _edge(*tails(np.arange(first, last + 1.0), *parameters))


def _edge(below: Floats, above: Floats) -> Floats:
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def _search(z: Floats, tails: Tails, parameters: tuple[Any, ...], guess: Floats) -> Ints:
    """The least count whose edge reaches z: steps that double from the guess until they enclose it, then bisection."""
    shape = np.shape(z)
    z, k, *given = (np.broadcast_to(a, shape).astype(float).ravel() for a in (z, guess, *parameters))
    z = np.clip(z, -FARTHEST, FARTHEST)
    short, enough, step = np.full(len(z), -1.0), np.full(len(z), LARGEST_COUNT), 1.0
    todo = np.arange(len(z))
    while len(todo):
        reaches = _edge(*tails(k, *(parameter[todo] for parameter in given))) >= z[todo]
        enough[todo[reaches]], short[todo[~reaches]] = k[reaches], k[~reaches]
        middle = np.floor((short[todo] + enough[todo]) / 2)
        k = np.where(reaches, np.maximum(k - step, middle), np.minimum(k + step, middle))
        open_ = (short[todo] < middle) & (middle < enough[todo])
        todo, k, step = todo[open_], k[open_], 2 * step
    return enough.astype(np.int64).reshape(shape)
