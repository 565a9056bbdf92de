"""The families whose tails and quantiles have fast closed forms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ris.laws.tails import Map, Tails, complement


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


def _expon(loc: float, scale: float) -> _Closed:
    return _Closed(
        lambda x: np.minimum(loc - x, 0) / scale,
        lambda x: complement((loc - x) / scale),
        lambda u: loc - scale * special.log_ndtr(-u),
    )


def _uniform(loc: float, scale: float) -> _Closed:
    high = loc + scale
    return _Closed(
        lambda x: np.log(np.clip((high - x) / scale, 0, 1)),
        lambda x: np.log(np.clip((x - loc) / scale, 0, 1)),
        lambda u: np.where(u > 0, high, loc) - np.where(u > 0, scale, -scale) * special.ndtr(-np.abs(u)),
    )


def closed_form(family: str | None, parameters: dict[str, float]) -> Tails | None:
    """The tails of a law of one of these families."""
    forms: dict[str | None, Any] = {"norm": _norm, "lognorm": _lognorm, "expon": _expon, "uniform": _uniform}
    return forms[family](**parameters) if family in forms else None
