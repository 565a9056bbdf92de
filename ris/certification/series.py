"""Relative moments along a sweep, from draws or from formulas, and how far along it they can be believed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ris.certification.certificate import Curve
from ris.certification.findings import finite, widen
from ris.certification.sweep import Point
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import log
from ris.core.moments import Moments

NOT_RARE = 0.05  # an x below this has no useful logarithm
SOLVER_NOISE = 1e-10
VISIBLE_CHANGE = 0.02  # in a logarithm
SHARE_JUMP = 5


@dataclass(frozen=True)
class Value:
    """The logarithm of a quantity, its standard error, and how many draws of how many carry it."""

    y: float
    error: float = 0.0
    carriers: float = math.inf
    n: float = math.inf
    searched: bool = False  # the audit has measured what lies beyond the sample, so nothing has slipped out of sight

    @property
    def trusted(self) -> bool:
        return self.carriers >= ENOUGH

    def spread(self, z: float) -> float:
        """The standard error, enlarged so that z of them is a safe bound for skewed draws."""
        return self.error * widen(z, 1.5 / math.sqrt(max(self.carriers, 1))) / z

    def times(self, other: "Value", power: float = 1) -> "Value":
        y = -math.inf if self.y == -math.inf else self.y + power * other.y
        carriers, n = min((value.carriers, value.n) for value in (self, other))
        return Value(y, math.hypot(self.error, power * other.error), carriers, n, self.searched)


UNSEEN = Value(math.nan, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Series:
    """Mildest point first."""

    name: str
    x: list[float]
    values: list[Value]
    positions: list[int]
    labels: list[str]

    @classmethod
    def of(cls, name: str, points: Sequence[Point], value: Callable[[Point], Value]) -> "Series":
        rare = [point for point in points if point.rarity > NOT_RARE]
        return cls(
            name, [p.rarity for p in rare], [*map(value, rare)], [p.position for p in rare], [p.label for p in rare]
        )

    def __len__(self) -> int:
        return len(self.x)

    def take(self, places: Sequence[int]) -> "Series":
        x, values, positions, labels = ([*map(c.__getitem__, places)] for c in self._columns())
        return Series(self.name, x, values, positions, labels)

    def _columns(self) -> list[list]:  # type: ignore[type-arg]
        return [self.x, self.values, self.positions, self.labels]

    @property
    def can_lose_sight(self) -> bool:
        """Could a drop mean that a rare path is no longer drawn? Not in exact values, nor if the audit followed it."""
        return not all(value.n == math.inf or value.searched for value in self.values)

    @property
    def untrusted(self) -> list[int]:
        return [place for place, value in enumerate(self.values) if not value.trusted]

    def changes(self, z: float) -> np.ndarray:
        """Entry (i, j) is +1 or -1 where the value at j is clearly above or below that at i."""
        y = np.clip([value.y for value in self.values], -1e300, 1e300)
        spread = np.array([value.spread(z) for value in self.values])
        gap = y[None, :] - y[:, None]
        return np.where(np.abs(gap) > z * np.hypot.outer(spread, spread) + VISIBLE_CHANGE, np.sign(gap), 0)

    def visible(self, z: float) -> "Series":
        """The trusted points from the mild end on, up to any collapse.

        A collapse is a rise and then a drop, where the moment abruptly rests on far more of the draws: the rare
        paths that carried it are no longer drawn.
        """
        run = self.take(range(min(self.untrusted, default=len(self))))
        if len(run) < 3 or not self.can_lose_sight:
            return run
        change, share = run.changes(z), [value.carriers / value.n for value in run.values]
        for later in range(2, len(run)):
            for peak in range(1, later):
                rose = (change[:peak, peak] > 0).any()
                if rose and change[peak, later] < 0 and share[later] > SHARE_JUMP * share[peak]:
                    return run.take(range(later))
        return run

    def curve(self, evidence: str) -> Curve:
        known = self.take([place for place, x in enumerate(self.x) if x < math.inf])
        return Curve(
            f"{evidence} {self.name}",
            tuple(map(float, known.x)),
            tuple(finite(value.y) for value in known.values),
            tuple(finite(value.error) or 0.0 for value in known.values),
            tuple(bool(value.trusted) for value in known.values),
        )


def _error(carriers: float, n: int) -> float:
    return math.sqrt(max(1 / carriers - 1 / n, 0))


def relative_moment(moments: Moments, k: float) -> Value:
    """m_k, with the delta method's error."""
    if not moments.mean or not moments.powers[2 * k]:
        return UNSEEN
    n, carriers, sums = moments.n, moments.effective_size_of(k), moments.powers
    own, mean = _error(carriers, n), moments.relative_error
    together = -own * mean if moments.signed else (sums[k + 1] / sums[k] / moments.mean - 1) / n
    error = math.sqrt(max(own**2 - 2 * k * together + (k * mean) ** 2, 0))
    return Value(moments.log_moment(k) - k * moments.log_mean, error, carriers, n)


def centred_moment(moments: Moments, k: float) -> Value:
    """E|Y/γ - 1|^k; zero if the draws differ only by rounding."""
    if not moments.mean:
        return UNSEEN
    if moments.relative_variance < ROUNDING**2:
        return Value(-math.inf, 0.0, moments.n, moments.n)
    if not (carriers := moments.effective_size_of(k, centred=True)):
        return UNSEEN
    y = log(moments.centred[k] / moments.n) - k * math.log(abs(moments.mean))
    return Value(y, math.hypot(_error(carriers, moments.n), k * moments.relative_error), carriers, moments.n)


def standardised_moment(moments: Moments, order: float) -> Value:
    """E|Y - γ|^order / σ^order."""
    top, variance = centred_moment(moments, order), centred_moment(moments, 2)
    if not math.isfinite(top.y):
        return UNSEEN
    n, sums, half = moments.n, moments.centred, order / 2
    together = sums[order + 2] / sums[order] / sums[2] - 1 / n
    square = _error(top.carriers, n) ** 2 - order * together + (half * _error(variance.carriers, n)) ** 2
    return Value(top.y - half * variance.y, math.sqrt(max(square, 0) + order**2 / n), top.carriers, n)


def mean_work(moments: Moments) -> Value:
    work = moments.work
    return Value(work.log_mean, work.relative_error, work.effective_size, work.n) if work and work.mean else UNSEEN


def exact_moment(point: Point, k: float) -> Value:
    moment, mean = point.exact(k), point.exact(1)
    assert moment is not None
    assert mean is not None
    return Value(moment - k * mean) if math.isfinite(mean) else UNSEEN


def exact_excess(point: Point, k: float) -> Value:
    """m_k - 1, which vanishes if and only if the centred moment of order k > 1 does."""
    y, noise = exact_moment(point, k).y, _noise(point, k)
    if not y > noise:
        return UNSEEN if math.isnan(y) else Value(-math.inf)
    return Value(y + math.log(-math.expm1(-y)), noise / y / 10)


def exact_central(point: Point, order: int) -> Value:
    """|E(Y/γ - 1)^order| by the binomial theorem, where that survives the cancellation."""
    moments = [exact_moment(point, k).y for k in range(2, order + 1)]
    if moments[-1] > 30:
        return Value(moments[-1])
    total = abs(sum(math.comb(order, k) * (-1) ** k * math.expm1(y) for k, y in enumerate(moments, 2)))
    noise = _noise(point, order) * 2**order
    return Value(math.log(total), noise / total / 10) if total > noise else UNSEEN


def _noise(point: Point, k: float) -> float:
    return k * (SOLVER_NOISE + 1e-14 * abs(point.rarity))
