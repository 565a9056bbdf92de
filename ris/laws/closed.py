"""Laws that need no table: the families with fast closed forms, and those given only by their quantiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ris.core.protocols import Floats
from ris.laws.tails import LOG_NORMAL, LOG_ROUNDED, Map, Tails, Untrusted, complement, lost

FAR_TAILS = np.array([1e-18, 1e-25])  # a quantile function that goes through 1 - q cannot tell these apart

PLAIN_TAIL = -3, 30  # deviations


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
        lambda x: complement((loc - x) / scale),
        lambda u: loc - scale * _log_tail(u),
    )


def _uniform(loc: float, scale: float) -> _Closed:
    high = loc + scale
    return _Closed(
        lambda x: np.log(np.clip((high - x) / scale, 0, 1)),
        lambda x: np.log(np.clip((x - loc) / scale, 0, 1)),
        lambda u: np.where(u > 0, high, loc) - np.where(u > 0, scale, -scale) * special.ndtr(-np.abs(u)),
    )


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
    forms: dict[str | None, Any] = {"norm": _norm, "lognorm": _lognorm, "expon": _expon, "uniform": _uniform}
    return forms[family](**parameters) if family in forms else None
