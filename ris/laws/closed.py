"""Laws that need no table: the families with fast closed forms, and those given only by their quantiles."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, special

from ris.core.logs import log_rests
from ris.core.protocols import Floats, Mask
from ris.laws import temme
from ris.laws.tails import LOG_NORMAL, LOG_ROUNDED, Map, Tails, Untrusted, bisect, lost

FAR_TAILS = np.array([1e-18, 1e-25])  # A quantile function that goes through 1 - q cannot tell these apart.
NOISY_SIZE = 1e6  # From this shape or mean on, SciPy's density has too few digits to be tabulated.
PLAIN_TAIL = -3, 30  # Between these deviations, a normal tail neither rounds to 1 nor underflows.
TINY_TAIL = 1e-250  # A tail below this is near underflow, and is computed in logarithms.


@dataclass(frozen=True)
class _Closed:
    logsf: Map
    logcdf: Map
    from_normal: Map


def _norm(loc: float, scale: float) -> _Closed:
    return _Closed(
        lambda x: special.log_ndtr((loc - x) / scale),
        lambda x: special.log_ndtr((x - loc) / scale),
        lambda u: loc + scale * u,
    )


def _lognorm(s: float, loc: float, scale: float) -> _Closed:
    return _Closed(
        lambda x: special.log_ndtr(-np.log(np.maximum(x - loc, 0) / scale) / s),
        lambda x: special.log_ndtr(np.log(np.maximum(x - loc, 0) / scale) / s),
        lambda u: loc + scale * np.exp(s * u),
    )


def _log_tail(u: Floats) -> Floats:
    """ln Φ(-u). The plain form is twice as fast, and good wherever the tail neither underflows nor rounds to 1."""
    with np.errstate(divide="ignore"):
        log_tail = np.log(special.ndtr(-u))
    low, high = PLAIN_TAIL
    if len(far := np.flatnonzero((u < low) | (u > high))):
        log_tail[far] = special.log_ndtr(-u[far])
    return np.asarray(log_tail)


def _expon(loc: float, scale: float) -> _Closed:
    return _Closed(
        lambda x: np.minimum(loc - x, 0) / scale,
        lambda x: log_rests((loc - x) / scale),
        lambda u: loc - scale * _log_tail(u),
    )


def _uniform(loc: float, scale: float) -> _Closed:
    high = loc + scale
    return _Closed(
        lambda x: np.log(np.clip((high - x) / scale, 0, 1)),
        lambda x: np.log(np.clip((x - loc) / scale, 0, 1)),
        lambda u: np.where(u > 0, high, loc) - np.where(u > 0, scale, -scale) * special.ndtr(-np.abs(u)),
    )


def _checked_depth(u: Floats, size: float) -> Floats:
    """The series for the quantiles of a large shape or mean hold for as many deviations as its square root."""
    if len(far := u[u * u > size]):
        raise lost(int(np.sign(far[0])), -size / 2)
    return u


def _large_gamma(a: float, loc: float, scale: float) -> _Closed:
    return _Closed(
        lambda x: temme.log_tails((x - loc) / scale, a)[1],
        lambda x: temme.log_tails((x - loc) / scale, a)[0],
        lambda u: loc + scale * temme.quantile(_checked_depth(u, a), a),
    )


def _large_poisson(mu: float, loc: float) -> _Closed:
    """A count is at most k if a gamma variable of shape k + 1 exceeds the mean."""

    def log_tails(x: Floats) -> tuple[Floats, Floats]:
        k = np.round(x - loc)
        k -= k + loc > x
        above, below = temme.log_tails(mu, np.clip(k, 0, np.finfo(float).max) + 1)
        return np.where(k < 0, 0.0, above), np.where(k < 0, -np.inf, below)

    def from_normal(u: Floats) -> Floats:
        root, log_q = np.sqrt(mu), special.log_ndtr(-np.abs(_checked_depth(u, mu)))
        guess = np.round(mu + u * root + (u * u - 1) / 6 - u * (u * u + 2) / (72 * root))  # Cornish and Fisher's
        doubt = 2 + np.floor(u**4 / mu / 100)

        def is_short(k: Floats) -> Mask:
            above, below = temme.log_tails(mu, k + 1)
            return np.where(u > 0, above > log_q, below < log_q)

        return loc + bisect(is_short, guess - doubt, guess + doubt, middle_of=lambda a, b: np.floor((a + b) / 2))[1]

    return _Closed(lambda x: log_tails(x)[0], lambda x: log_tails(x)[1], from_normal)


def by_quantiles(ppf: Map, isf: Map, support: tuple[float, float], loc: float, scale: float) -> Tails:
    """A law with no density to check against. Its quantiles are believed as far as they go on moving."""

    def unknown(x: Floats) -> Floats:
        raise Untrusted("it has neither a density nor a distribution function")

    def half(quantiles: Map, end: float, sign: int, z: Floats) -> Floats:
        far, log_q = quantiles(FAR_TAILS), special.log_ndtr(-z)
        if np.isinf(end) and (log_q < LOG_ROUNDED).any() and not (np.isfinite(far).all() and far[0] != far[1]):
            raise lost(sign, LOG_ROUNDED)
        return quantiles(np.exp(np.maximum(log_q, LOG_NORMAL)))

    def from_normal(u: Floats) -> Floats:
        upper, x = u > 0, np.empty(len(u))
        x[~upper], x[upper] = half(ppf, support[0], -1, -u[~upper]), half(isf, support[1], 1, u[upper])
        return loc + scale * x

    return _Closed(unknown, unknown, from_normal)


def closed_form(family: str | None, parameters: dict[str, float]) -> Tails | None:
    """The tails of a law of one of these families."""
    if family == "chi2":
        as_gamma = {"a": parameters["df"] / 2, "loc": parameters["loc"], "scale": 2 * parameters["scale"]}
        return closed_form("gamma", as_gamma)
    if family in ("gamma", "erlang") and parameters["a"] >= NOISY_SIZE:
        return _large_gamma(**parameters)
    if family == "poisson" and parameters["mu"] >= NOISY_SIZE:
        return _large_poisson(**parameters)
    forms: dict[str | None, Any] = {"norm": _norm, "lognorm": _lognorm, "expon": _expon, "uniform": _uniform}
    return forms[family](**parameters) if family in forms else None


def log_gamma_tail(shape: float, x: float) -> float:
    """ln P[G > x] at one point, for which no table is worth building.

    A far tail is the density at x times an integral that is about 1.
    """
    if shape >= temme.LARGE_SHAPE:
        return float(temme.log_tails(np.float64(x), shape)[1])
    if (tail := special.gammaincc(shape, x)) > TINY_TAIL:
        return math.log(tail)
    rate = 1 - (shape - 1) / x
    integral = integrate.quad(lambda u: math.exp((shape - 1) * math.log1p(u / rate / x) - u / rate), 0, np.inf)[0]
    return (shape - 1) * math.log(x) - x - math.lgamma(shape) + math.log(integral / rate)


def log_count_tail(law: Any, first: float) -> float:
    """ln P[X ≥ first] at one whole number, for SciPy's Poisson or binomial law. A far tail is summed term by term."""
    if law.dist.name == "poisson" and first >= temme.LARGE_SHAPE:
        return float(temme.log_tails(np.float64(law.mean()), first)[0])
    if (tail := law.sf(first - 1)) > TINY_TAIL:
        return math.log(tail)
    terms = 100 + 2 * int(law.std())  # This far out, later ones are lost in rounding.
    return float(special.logsumexp(law.logpmf(first + np.arange(terms))))
