"""What the rules on growth share: slopes along a series, how much of it can be believed, and the shapes that mislead.

A sample sees a moment only while the paths that carry it are drawn. So a rule is applied to the part of the series
that is visible, from the mild end on. That part can refute a claim, but it takes all of the series for one to hold.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ris.certification.findings import Finding, guard, undecided
from ris.certification.points import DOUBT_Z
from ris.certification.record import INCONCLUSIVE
from ris.certification.series import Series
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.protocols import Floats

FEWEST_POINTS = 3  # Fewer cannot show whether a slope changes.
LEAST_SPREAD = 1e-4  # No value is weighted as if it were more precise, so that no single point decides a fit.
LEAST_SPAN = math.log(1.25)  # The rarer half spans at least this much of ln x.
LEAST_RANGE = 1.5  # The greatest x must be at least this many times the least.
DISTINCT = 1.001  # Two x with a smaller ratio are one point.
SHARE_JUMP = 5  # In a collapse, the share of the draws that carry the moment grows by this factor.
HUMP = 0.29  # A drop of a quarter in m_k, for each order above the first, is too deep for a sound scheme.


@dataclass(frozen=True)
class Slope:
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
    line: Slope
    first: Slope
    last: Slope

    @classmethod
    def of(cls, series: Series, z: float) -> "Slopes":
        """Fit all three."""
        half = rarer_half(series)
        return cls(half, *(fit(part, z, np.log) for part in (half, *ends(half))))


def fit(series: Series, z: float, *regressors: Callable[[Floats], Floats], scatter: bool = False) -> Slope:
    """The coefficient of the first regressor. With ``scatter``, the error also covers the points' own wobble."""
    from statsmodels.regression.linear_model import WLS

    x, y = np.array(series.x), np.array(series.y)
    spread = np.array([value.spread(z) for value in series.values])
    # A very precise point must not outweigh the others: no line is exact, and the rare end matters most.
    least_spread = spread.max() if scatter else np.median(spread)
    weighting = np.hypot(np.maximum(spread, least_spread), LEAST_SPREAD)
    columns = np.column_stack([regressor(x) for regressor in regressors])
    scale = np.maximum(columns.std(axis=0), 1e-300)
    design = np.column_stack([(columns - columns.mean(axis=0)) / scale, np.ones(len(x))])
    model = WLS(y, design, weights=weighting**-2.0, hasconst=True)
    result = model.fit()
    influence = model.pinv_wexog[0] / weighting / scale[0]
    error = float(np.sqrt(np.sum((influence * spread) ** 2)))
    if scatter:
        error = max(error, DOUBT_Z / z * float(result.bse[0] / scale[0]))
    line = tuple(map(float, (*x[[0, -1]], *design[[0, -1]] @ result.params)))
    worst_miss = float(np.max(np.abs(result.resid) - z * spread))
    return Slope(float(result.params[0] / scale[0]), error, z, float(result.ssr), float(y.mean()), line, worst_miss)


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


def clearly_below(a: Slope, b: Slope, share: float, z: float) -> bool:
    """Is a's slope below the given share of b's?"""
    return a.slope + z * (a.error + share * b.error) < share * b.slope


# How much of a series can be believed.

Rule = Callable[[Series, float], Finding]


def along(series: Series, z: float, rule: Rule) -> Finding:
    """Apply a rule to the part of the series that can be believed. That part can refute; to hold takes all of it."""
    seen = visible(series, z)
    if refusal := too_narrow(series):
        return refusal
    if len(seen) == len(series):
        return rule(series, z)
    blind = series.blind
    found = undecided("") if is_too_narrow(seen) else rule(seen, z)
    if found.fails and (blind or not drop_may_be_real(seen, series.x[len(seen)])):
        reason = f"{found.reason}. From point {series.labels[len(seen)]} on, the sample no longer sees the moment"
        return found.but(reason=reason, wants=blind[:1])
    if not blind:
        return rise_and_drop(found, series, found.wants)
    place = series.untrusted[0]
    size = series.values[place].effective_size
    reason = f"at point {series.labels[place]} only {size:.3g} draws carry {series.name}, and {ENOUGH} are needed"
    return found.doubted(reason, Advice.MILDER_POINTS, {*blind[:2], *found.wants})


def visible(series: Series, z: float) -> Series:
    """The trusted points from the mild end on, up to any collapse."""
    run = series.take(range(min(series.untrusted, default=len(series))))
    if series.can_lose_sight:
        for place in range(2, len(run)):
            if collapses(run, place, z):
                return run.take(range(place))
    return run


@guard
def collapses(series: Series, place: int, z: float) -> bool:
    """A moment that rose, and now drops and rests on far more of the draws, has lost the paths that carried it."""
    change = series.changes(z)
    share = [value.effective_size / value.n for value in series.values]
    return any(
        (change[:peak, peak] > 0).any() and change[peak, place] < 0 and share[place] > SHARE_JUMP * share[peak]
        for peak in range(1, place)
    )


@guard
def drop_may_be_real(seen: Series, x: float) -> bool:
    """Had the draws that carried the moment thinned out at the same rate, enough would have been left to see at x."""
    before, last = (math.log(value.effective_size / value.n) for value in seen.values[-2:])
    further = (x - seen.x[-1]) / max(seen.x[-1] - seen.x[-2], 1e-9)
    return not last + (last - before) * further < math.log(ENOUGH / seen.values[-1].n)


def is_too_narrow(series: Series) -> bool:
    """Are there too few points for a fit, or is the rarest hardly rarer than the mildest?"""
    distinct = 1 + sum(b > DISTINCT * a for a, b in pairwise(series.x))
    return distinct < FEWEST_POINTS or series.x[-1] < LEAST_RANGE * series.x[0]


@guard
def oscillates(series: Series, z: float) -> bool:
    """A moment that turns twice or more, as on a lattice, has local slopes that mean nothing."""
    steps = np.diag(series.changes(z), 1)
    return bool(np.count_nonzero(np.diff(steps[steps != 0])) > 1)


@guard
def was_as_high_before(series: Series) -> bool:
    """A rise that only regains the level of a milder point is no growth."""
    y = series.y
    return not y[-1] > max(y[len(y) // 4 : (len(y) + 1) // 2])


@guard
def has_hump(series: Series, z: float, order: float) -> bool:
    """A sampled moment that rises and then drops deeply looks just as if a path had become too rare to draw."""
    y, change = series.y, series.changes(z)
    peak = int(np.argmax(y))
    is_deep = y[peak] - min(y[peak:]) > HUMP * (order - 1)
    return bool(
        series.can_lose_sight and is_deep and (change[:peak, peak] > 0).any() and (change[peak, peak:] < 0).any()
    )


def too_narrow(series: Series) -> Finding | None:
    """The finding on a sweep that is too narrow, if it is. A point whose rarity is unknown may yet widen it."""
    if math.inf in series.x or not is_too_narrow(series):
        return None
    span = f": -ln γ runs from {series.x[0]:.4g} to {series.x[-1]:.4g} over {len(series)} points" if series.x else ""
    return undecided(f"the sweep is too narrow{span}", Advice.WIDEN)


def rise_and_drop(found: Finding, series: Series, wants: Iterable[int] = ()) -> Finding:
    """The finding, withheld for a hump or a collapse."""
    reason = f"{series.name} rises and then drops, as when a rare path is no longer drawn"
    return found.doubted(reason, Advice.FILL_IN, wants)


def sloped(series: Series, line: Slope, margin: float, where: str) -> Finding:
    """A slope on ln x beside its margin, with no outcome yet."""
    return Finding(
        INCONCLUSIVE,
        f"the slope of ln {series.name} on ln x (x = -ln γ), {where}, is {line}, against {margin:.3g}",
        measure="slope",
        figure=line.slope,
        bounds=(line.low, line.high),
        threshold=margin,
        fitted=line.line,
    )
