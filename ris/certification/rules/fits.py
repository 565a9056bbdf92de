"""Weighted regressions along a series."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ris.certification.evidence.series import Series
from ris.core.protocols import Floats

FEWEST_POINTS = 3
LEAST_ERROR = 1e-4  # so that no single point decides a fit
LEAST_SPAN = math.log(1.25)  # of ln x, in the rarer half
SHAPE_Z = 3.0  # for signs of curvature, which only ever withhold a verdict or confirm one shown at the full z


@dataclass(frozen=True)
class Fit:
    """A slope, whose bounds lie z standard errors from it."""

    slope: float
    error: float
    z: float
    misfit: float  # χ²
    level: float  # the mean of the values
    line: tuple[float, ...]  # the first and last x, and the fitted values there
    worst_miss: float = 0.0  # the farthest that a value lies from the fit, beyond z of its own errors

    @property
    def low(self) -> float:
        """The lower bound."""
        return self.slope - self.z * self.error

    @property
    def high(self) -> float:
        """The upper bound."""
        return self.slope + self.z * self.error

    @property
    def middle(self) -> float:
        """The x about which the slope was measured."""
        return math.sqrt(self.line[0] * self.line[1])

    def __str__(self) -> str:
        shows_in_print = self.error > 2e-3 * abs(self.slope) + 3e-4
        return f"{self.slope:.3g} (bounds {self.low:.3g} to {self.high:.3g})" if shows_in_print else f"{self.slope:.3g}"


@dataclass(frozen=True)
class Slopes:
    """The slope on ln x over the rarer half of a series, and over that half's first and last third."""

    half: Series
    line: Fit
    first: Fit
    last: Fit

    @classmethod
    def of(cls, series: Series, z: float) -> "Slopes":
        """Fit all three."""
        half = rarer_half(series)
        return cls(half, *(fit(part, z, np.log) for part in (half, *ends(half))))


def fit(series: Series, z: float, *regressors: Callable[[Floats], Floats], scatter: bool = False) -> Fit:
    """The coefficient of the first regressor. With ``scatter``, the error also covers the points' own wobble."""
    from statsmodels.regression.linear_model import WLS

    x, y = np.array(series.x), np.array(series.y)
    spread = np.array([value.spread(z) for value in series.values])
    # A very precise point must not outweigh the others: no line is exact, and the rare end matters most.
    least_spread = spread.max() if scatter else np.median(spread)
    weighting = np.hypot(np.maximum(spread, least_spread), LEAST_ERROR)
    columns = np.column_stack([regressor(x) for regressor in regressors])
    scale = np.maximum(columns.std(axis=0), 1e-300)
    design = np.column_stack([(columns - columns.mean(axis=0)) / scale, np.ones(len(x))])
    model = WLS(y, design, weights=weighting**-2.0, hasconst=True)
    result = model.fit()
    influence = model.pinv_wexog[0] / weighting / scale[0]
    error = float(np.sqrt(np.sum((influence * spread) ** 2)))
    if scatter:
        error = max(error, SHAPE_Z / z * float(result.bse[0] / scale[0]))
    line = tuple(map(float, (*x[[0, -1]], *design[[0, -1]] @ result.params)))
    worst_miss = float(np.max(np.abs(result.resid) - z * spread))
    return Fit(float(result.params[0] / scale[0]), error, z, float(result.ssr), float(y.mean()), line, worst_miss)


def rarer_half(series: Series) -> Series:
    """At least three points, and more where these lie too close together."""
    first = min(len(series) // 2, len(series) - FEWEST_POINTS)
    while first > 0 and math.log(series.x[-1] / series.x[first]) < LEAST_SPAN:
        first -= 1
    return series.take(range(max(first, 0), len(series)))


def ends(series: Series) -> tuple[Series, Series]:
    """The first and the last third in ln x, each with two points or more."""
    u = np.log(series.x)
    third = (u[-1] - u[0]) / 3
    head = max(int(np.searchsorted(u, u[0] + third, "right")), int(np.searchsorted(u, u[0] + third / 4)) + 1)
    tail = min(int(np.searchsorted(u, u[-1] - third)), int(np.searchsorted(u, u[-1] - third / 4)) - 1)
    return series.take(range(head)), series.take(range(tail, len(series)))


def clearly_below(a: Fit, b: Fit, share: float, z: float) -> bool:
    """Is a's slope below the given share of b's?"""
    return a.slope + z * (a.error + share * b.error) < share * b.slope
