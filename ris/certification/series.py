"""A quantity along a sweep, with its errors: moments from a run's sums, or from a sampler's own ``log_moment``.

Every value is a logarithm, and every moment is relative to γ. The rarity x is -ln γ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ris.certification.points import Point, skew_of, widen
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import log
from ris.core.moments import Moments
from ris.core.protocols import Ints

NOT_RARE = 0.05  # An x below this has no useful logarithm.
VISIBLE_CHANGE = 0.02  # A smaller change in a logarithm is none, however precise the values are.


@dataclass(frozen=True)
class Value:
    """The logarithm of a quantity, its standard error, and its effective sample size out of n draws."""

    y: float
    error: float = 0.0
    effective_size: float = math.inf
    n: float = math.inf  # an exact value has the default
    searched: bool = False  # the audit has measured what lies beyond the sample, so nothing has slipped out of sight

    @property
    def trusted(self) -> bool:
        """Do enough draws carry it?"""
        return self.effective_size >= ENOUGH

    def spread(self, z: float) -> float:
        """The standard error, enlarged so that z of them is a safe bound for skewed draws."""
        return self.error * widen(z, skew_of(self.effective_size)) / z

    def times(self, other: "Value", power: float = 1) -> "Value":
        """The product with a power of another value."""
        y = -math.inf if self.y == -math.inf else self.y + power * other.y
        size, n = min((value.effective_size, value.n) for value in (self, other))
        return Value(y, math.hypot(self.error, power * other.error), size, n, self.searched)


UNSEEN = Value(math.nan, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Series:
    """Values against the rarity x, mildest point first."""

    name: str
    x: list[float]
    values: list[Value]
    positions: list[int]
    labels: list[str]

    @classmethod
    def of(cls, name: str, points: Sequence[Point], value: Callable[[Point], Value]) -> "Series":
        """The values at those points that are rare at all."""
        rare = [point for point in points if point.rarity > NOT_RARE]
        return cls(
            name, [p.rarity for p in rare], [*map(value, rare)], [p.position for p in rare], [p.label for p in rare]
        )

    def __len__(self) -> int:
        return len(self.x)

    def take(self, places: Sequence[int]) -> "Series":
        """The series at these places only."""
        columns: list[list[Any]] = [self.x, self.values, self.positions, self.labels]
        return Series(self.name, *([column[place] for place in places] for column in columns))

    @property
    def y(self) -> list[float]:
        """The logarithms."""
        return [value.y for value in self.values]

    @property
    def is_exact(self) -> bool:
        """Does it come from formulas?"""
        return self.values[0].n == math.inf

    @property
    def can_lose_sight(self) -> bool:
        """Could a drop mean that a rare path is no longer drawn? Not in exact values, nor if the audit followed it."""
        return not all(value.n == math.inf or value.searched for value in self.values)

    @property
    def untrusted(self) -> list[int]:
        """The places at which too few draws carry the value."""
        return [place for place, value in enumerate(self.values) if not value.trusted]

    @property
    def blind(self) -> list[int]:
        """The same, as positions in the sweep."""
        return [self.positions[place] for place in self.untrusted]

    def changes(self, z: float) -> Ints:
        """Entry (i, j) is +1 or -1 where the value at j is clearly above or below that at i."""
        y = np.clip(self.y, -1e300, 1e300)
        spread = np.array([value.spread(z) for value in self.values])
        gap = y[None, :] - y[:, None]
        return np.where(np.abs(gap) > z * np.hypot.outer(spread, spread) + VISIBLE_CHANGE, np.sign(gap), 0)


# Relative moments from a run's sums, with the delta method's errors.


def error_of(size: float, n: int) -> float:
    """The relative error of a mean of n draws with this effective sample size."""
    return math.sqrt(max(1 / size - 1 / n, 0))


def relative_moment(moments: Moments, k: float) -> Value:
    """m_k, with the delta method's error."""
    if not moments.mean or not moments.powers[2 * k]:
        return UNSEEN
    n, sums = moments.n, moments.powers
    size = moments.effective_size_of(k)
    own, mean = error_of(size, n), moments.relative_error
    together = -own * mean if moments.signed else (sums[k + 1] / sums[k] / moments.mean - 1) / n
    error = math.sqrt(max(own**2 - 2 * k * together + (k * mean) ** 2, 0))
    return Value(moments.log_moment(k) - k * moments.log_mean, error, size, n)


def centred_moment(moments: Moments, k: float) -> Value:
    """E|Y/γ - 1|^k; zero if the draws differ only by rounding."""
    if not moments.mean:
        return UNSEEN
    if moments.relative_variance < ROUNDING**2:
        return Value(-math.inf, 0.0, moments.n, moments.n)
    if not (size := moments.effective_size_of(k, centred=True)):
        return UNSEEN
    y = log(moments.centred[k] / moments.n) - k * math.log(abs(moments.mean))
    return Value(y, math.hypot(error_of(size, moments.n), k * moments.relative_error), size, moments.n)


def standardised_moment(moments: Moments, order: float) -> Value:
    """E|Y - γ|^order / σ^order."""
    top, variance = centred_moment(moments, order), centred_moment(moments, 2)
    if not math.isfinite(top.y):
        return UNSEEN
    n, sums = moments.n, moments.centred
    half = order / 2
    together = sums[order + 2] / sums[order] / sums[2] - 1 / n
    square = (
        error_of(top.effective_size, n) ** 2 - order * together + (half * error_of(variance.effective_size, n)) ** 2
    )
    return Value(top.y - half * variance.y, math.sqrt(max(square, 0) + order**2 / n), top.effective_size, n)


def mean_work(moments: Moments) -> Value:
    """The mean cost of a draw."""
    work = moments.work
    return Value(work.log_mean, work.relative_error, work.effective_size, work.n) if work and work.mean else UNSEEN


# Relative moments from a sampler's formulas.

SOLVER_NOISE = 1e-10  # A solver's ln E[Y^k] may be off by this for each order.
DOMINANT = 30  # A ln m_k above this leaves the lower terms of a centred moment nothing to cancel.


def exact_moment(point: Point, k: float) -> Value:
    """m_k."""
    moment, mean = point.exact(k), point.exact(1)
    assert moment is not None
    assert mean is not None
    return Value(moment - k * mean) if math.isfinite(mean) else UNSEEN


def exact_excess(point: Point, k: float) -> Value:
    """m_k - 1, which vanishes if and only if the centred moment of order k > 1 does."""
    y = exact_moment(point, k).y
    noise = _noise(point, k)
    if not y > noise:
        return UNSEEN if math.isnan(y) else Value(-math.inf)
    return Value(y + math.log(-math.expm1(-y)), noise / y / 10)


def exact_central(point: Point, k: float) -> Value:
    """|E(Y/γ - 1)^k| for a whole k, by the binomial theorem, where that survives the cancellation."""
    order = int(k)
    moments = [exact_moment(point, j).y for j in range(2, order + 1)]
    if moments[-1] > DOMINANT:
        return Value(moments[-1])
    total = abs(sum(math.comb(order, j) * (-1) ** j * math.expm1(y) for j, y in enumerate(moments, 2)))
    noise = _noise(point, order) * 2**order
    return Value(math.log(total), noise / total / 10) if total > noise else UNSEEN


def variance_of(point: Point) -> Value:
    """The relative variance of a draw: that of the sampler's formula, or else the sample's."""
    if None not in (point.exact(1), point.exact(2)) and point.exact(1) != -math.inf:
        return exact_excess(point, 2)
    return centred_moment(point.moments, 2)


def _noise(point: Point, k: float) -> float:
    return k * (SOLVER_NOISE + 1e-14 * abs(point.rarity))
