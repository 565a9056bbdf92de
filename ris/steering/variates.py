"""NumPy's laws as functions of standard normals, accurate in both tails.

Each law is written once, for arrays, for single floats and for compiled code. Its first argument is the module that
supplies the arithmetic: `ris.steering.arrays` or `ris.steering.singles`. The standard normals z, w and v come next,
and then NumPy's parameters. A law of one normal increases with it.
"""

# The laws have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D103, PLR0917

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ris.laws import temme

WRAPPED_ONCE = 1e6  # Above this concentration, NumPy takes at most one turn off a von Mises angle.
NORMALS = ("z", "w", "v")
ZIPF_END = 2.0**63  # NumPy draws a count from here on again.
ZETA_TERMS = 8  # After so many terms of a zeta series, the Euler–Maclaurin formula gives the rest to 1e-8.
BULK = 1e-3  # A tail above this keeps its digits as the complement of the other, which is cheaper.


class Variate(NamedTuple):
    """A law, the number of normals that it takes, and its parameters with their defaults."""

    law: Callable[..., Any]
    normals: int
    parameters: dict[str, Any]


VARIATES: dict[str, Variate] = {}  # by the name of the generator's method
COUNTS = {"binomial", "geometric", "hypergeometric", "logseries", "negative_binomial", "poisson", "zipf"}
ARRAYS_ONLY = {"hypergeometric", "vonmises"}  # numba does not have these either


def _variate(law: Callable[..., Any]) -> Callable[..., Any]:
    _, *arguments = inspect.signature(law).parameters.values()
    parameters = {each.name: each.default for each in arguments if each.name not in NORMALS}
    VARIATES[law.__name__] = Variate(law, len(arguments) - len(parameters), parameters)
    return law


@_variate
def random(q: Any, z: Any) -> Any:
    return q.uniform(z)


@_variate
def uniform(q: Any, z: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
    return low + (high - low) * q.uniform(z)


@_variate
def standard_normal(q: Any, z: Any) -> Any:
    return z + 0.0  # a copy, since the user may write into it


@_variate
def normal(q: Any, z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + scale * z


@_variate
def lognormal(q: Any, z: Any, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
    return q.exp(mean + sigma * z)


@_variate
def standard_exponential(q: Any, z: Any) -> Any:
    return q.exponential(z)


@_variate
def exponential(q: Any, z: Any, scale: Any = 1.0) -> Any:
    return scale * q.exponential(z)


@_variate
def standard_gamma(q: Any, z: Any, shape: Any) -> Any:
    return q.gamma(z, shape)


@_variate
def gamma(q: Any, z: Any, shape: Any, scale: Any = 1.0) -> Any:
    return scale * q.gamma(z, shape)


@_variate
def chisquare(q: Any, z: Any, df: Any) -> Any:
    return 2 * q.gamma(z, df / 2)


@_variate
def noncentral_chisquare(q: Any, z: Any, w: Any, df: Any, nonc: Any) -> Any:
    if q.everywhere(df >= 1):
        return chisquare(q, z, df - 1) + (w + q.sqrt(nonc)) ** 2
    return chisquare(q, z, df + 2.0 * poisson(q, w, nonc / 2)) + 0 * nonc  # which is NaN where nonc is


@_variate
def beta(q: Any, z: Any, a: Any, b: Any) -> Any:
    return q.beta(z, a, b)


@_variate
def f(q: Any, z: Any, dfnum: Any, dfden: Any) -> Any:
    return dfden / dfnum * q.beta(z, dfnum / 2, dfden / 2) / q.beta(-z, dfden / 2, dfnum / 2)


@_variate
def noncentral_f(q: Any, z: Any, w: Any, v: Any, dfnum: Any, dfden: Any, nonc: Any) -> Any:
    return noncentral_chisquare(q, z, w, dfnum, nonc) * dfden / (chisquare(q, -v, dfden) * dfnum)


@_variate
def standard_t(q: Any, z: Any, df: Any) -> Any:
    return q.copysign(q.sqrt(f(q, -q.ndtri(2 * q.tail(z)), 1.0, df)), z)


@_variate
def standard_cauchy(q: Any, z: Any) -> Any:
    return q.copysign(1 / q.tan(math.pi * q.tail(z)), z)


@_variate
def laplace(q: Any, z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + scale * q.copysign(q.log(2 * q.tail(z)), z)


@_variate
def logistic(q: Any, z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + scale * (q.exponential(z) - q.exponential(-z))


@_variate
def gumbel(q: Any, z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc - scale * q.log(q.exponential(-z))


@_variate
def pareto(q: Any, z: Any, a: Any) -> Any:
    return q.expm1(q.exponential(z) / a)


@_variate
def weibull(q: Any, z: Any, a: Any) -> Any:
    return q.where(a == 0, 0.0, q.exponential(z) ** (1 / a))


@_variate
def rayleigh(q: Any, z: Any, scale: Any = 1.0) -> Any:
    return scale * q.sqrt(2 * q.exponential(z))


@_variate
def power(q: Any, z: Any, a: Any) -> Any:
    return q.exp(-q.exponential(-z) / a)


@_variate
def triangular(q: Any, z: Any, left: Any, mode: Any, right: Any) -> Any:
    below, above = (right - left) * q.uniform(z), (right - left) * q.uniform(-z)
    return q.where(below < mode - left, left + q.sqrt(below * (mode - left)), right - q.sqrt(above * (right - mode)))


@_variate
def wald(q: Any, z: Any, w: Any, mean: Any, scale: Any) -> Any:
    """One of the two roots of a χ² variate (Michael, Schucany and Haas, 1976)."""
    half = mean / scale * z * z / 2
    ratio = 1 + half + q.sqrt(half) * q.sqrt(half + 2)
    return q.where(q.uniform(-w) * (1 + ratio) < 1, ratio, 1 / ratio) * mean


@_variate
def vonmises(q: Any, z: Any, mu: Any, kappa: Any) -> Any:
    angle = q.vonmises(z, kappa) + mu
    once = angle - 2 * math.pi * q.where(angle > 0, 1.0, -1.0)
    wrapped = q.where(kappa > WRAPPED_ONCE, once, (angle + math.pi) % (2 * math.pi) - math.pi)
    return q.where(abs(angle) <= math.pi, angle, wrapped)


@_variate
def geometric(q: Any, z: Any, p: Any) -> Any:
    return q.trials(q.exponential(z) / -q.log1p(-p))


@_variate
def logseries(q: Any, z: Any, w: Any, p: Any) -> Any:
    """A geometric count whose chance of success is (1 - p) to a uniform power (Kemp, 1981)."""
    return q.trials(q.exponential(z) / abs(q.log(-q.expm1(q.log1p(-p) * q.uniform(w)))))


@_variate
def poisson(q: Any, z: Any, lam: Any = 1.0) -> Any:
    return q.count(q, z, poisson_edge, (lam,), lam, q.sqrt(lam))


@_variate
def binomial(q: Any, z: Any, n: Any, p: Any) -> Any:
    return q.count(q, z, binomial_edge, (n, p), n * p, q.sqrt(n * p * (1 - p)))


@_variate
def negative_binomial(q: Any, z: Any, w: Any, n: Any, p: Any) -> Any:
    return poisson(q, w, q.gamma(z, n) * (1 - p) / p)


@_variate
def zipf(q: Any, z: Any, a: Any) -> Any:
    return 1 + q.search(q, z, zipf_edge, (a,), 0.0)


@_variate
def hypergeometric(q: Any, z: Any, ngood: Any, nbad: Any, nsample: Any) -> Any:
    return q.hypergeometric(z, ngood, nbad, nsample)


# The edge of a count k is the greatest z that gives no more than k.


def edge(q: Any, below: Any, above: Any) -> Any:
    """From P[X ≤ k] and P[X > k], whichever has its digits."""
    return q.copysign(q.ndtri(q.where(below < above, below, above)), below - above)


def poisson_edge(q: Any, k: Any, parameters: Any) -> Any:
    (mean,) = parameters
    is_small = k < temme.LARGE_SHAPE
    small = q.where(is_small, k, 0.0)
    usual = edge(q, q.pdtr(small, mean), q.pdtrc(small, mean))
    return usual if q.everywhere(is_small) else q.where(is_small, usual, -temme.depth(mean, k + 1))


def binomial_edge(q: Any, k: Any, parameters: Any) -> Any:
    trials, p = parameters
    left = q.where(k < trials, trials - k, 1.0)
    above = q.where(k < trials, q.betainc(k + 1, left, p), 0.0)
    is_bulk = above < 1 - BULK
    below = q.where(is_bulk, 1 - above, q.betaincc(k + 1, left, q.where(is_bulk, 0.0, p)))
    return edge(q, below, above)


def zipf_edge(q: Any, k: Any, parameters: Any) -> Any:
    (a,) = parameters
    above = zipf_mass(q, k + 2, a) / zipf_mass(q, 1.0, a)
    return q.where(above > 0, edge(q, 1 - above, above), math.inf)


def zipf_mass(q: Any, first: Any, a: Any) -> Any:
    """From ``first`` on, unscaled. NumPy's rejection test rounds away at huge counts, and lets all of those pass."""
    lost, rounded = zeta(a, ZIPF_END), 2.0**53 * q.where(a - 1 < 1, a - 1, 1.0)
    surplus = (a - 1) / -q.expm1((1 - a) * math.log(2)) - 1
    return abs(zeta(a, first) - lost) + surplus * abs(zeta(a, q.where(first > rounded, first, rounded)) - lost)


def zeta(a: Any, first: Any) -> Any:
    """The sum of k^-a from ``first`` on. SciPy's is not open to compiled code."""
    total, k = 0.0 * a * first, first + ZETA_TERMS
    for term in range(ZETA_TERMS):
        total = total + (first + term) ** -a
    third = (a + 1) * (a + 2) / (60 * k * k) * (1 - (a + 3) * (a + 4) / (42 * k * k))
    return total + k**-a * (k / (a - 1) + 1 / 2 + a / (12 * k) * (1 - third))


HELPERS = (edge, poisson_edge, binomial_edge, zipf_edge, zipf_mass, zeta, temme.quantile, temme.depth, temme.correction)
