"""The points of a sweep, with what has been drawn and what is known at each, and how far a mean lies from its anchor.

Weights are skewed, so every bound here widens the normal quantile by the first term of an Edgeworth expansion.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, cast

from ris.audit.tally import Tally
from ris.audit.unseen import MATERIAL, Joined
from ris.core.blocks import Run
from ris.core.conduct import Conduct
from ris.core.logs import exp, show
from ris.core.moments import Moments
from ris.core.protocols import Floats, Hooks, Sampler, SamplerError

ALPHA = 1e-5  # This is the usual nominal rate of a wrong verdict.
DOUBT_Z = 3.0  # So many standard errors are enough to withhold a verdict, to confirm one or to ask for more draws.
SKEW_OF_A_MOMENT = 1.5  # A moment's Lyapunov ratio is taken as this over the root of its effective sample size.
TOLERANCE = 0.001  # A smaller gap never counts, since a truth may be given to few digits.
WIDEST_TOLERANCE = 0.02  # A larger shortfall counts however short the run is.
NEGLIGIBLE = 1e-6  # Rounding can explain a smaller relative difference.
LARGEST_RATIO = 1e100  # A ratio is cut off here, so that its square is a float.
LEAST_ERROR = 1e-12  # No gap has a smaller error, so that gaps can be weighted by their precision.
NO_VARIANCE = 1e-200  # A sum of squares below this cannot be raised to a power.
BATCH = 1000  # For the claim "coverage", so many draws make one interval.
MOST_LISTED = 8  # A message names no more points than this.


def quantile(alpha: float) -> float:
    """The number of standard errors that is exceeded with probability alpha."""
    return -NormalDist().inv_cdf(alpha)


def widen(z: float, skew: float) -> float:
    """A normal quantile with the first Edgeworth term of a studentised mean, whose Lyapunov ratio is ``skew``."""
    return z + (2 * z * z + 1) * skew / 6


def skew_of(effective_size: float) -> float:
    """The Lyapunov ratio of a moment with this effective sample size."""
    return SKEW_OF_A_MOMENT / math.sqrt(max(effective_size, 1))


def skew(moments: Moments) -> float:
    """The Lyapunov ratio: the absolute skewness of the mean."""
    return moments.centred[3] / moments.centred[2] ** 1.5 if moments.centred[2] > NO_VARIANCE else 0.0


@dataclass(frozen=True)
class Anchor:
    """What the mean is held against: a truth, or an estimate with its relative error and skewness."""

    kind: str
    log_value: float
    error: float = 0.0
    skew: float = 0.0


@dataclass(eq=False)
class Point:
    """One point of the sweep, with all the runs that are made there."""

    position: int  # in the sweep as given
    label: str
    log_truth: float | None
    main: Run
    sampler: Sampler | None = None  # a table has none
    reference: Run | None = None
    trusted_reference: Anchor | None = None
    doubts: tuple[str, ...] = ()  # the warnings of a reference that is a model, which then anchors nothing
    batches: Run | None = None  # for the claim "coverage"
    learning: Run | None = None  # for the claims about a learner
    tally: Tally | None = None  # of the audit
    unaudited: str | None = "it is known from a table of draws, and there is no rng to steer"  # why it has no tally
    conduct: Conduct = field(default_factory=Conduct)
    _exact: dict[float, float | None] = field(default_factory=dict)
    _joined: dict[tuple[float, bool], tuple[Floats, Joined]] = field(default_factory=dict)  # with the tally's draws

    @classmethod
    def recorded(
        cls, position: int, label: str, log_truth: float | None, moments: Moments, sampler: Sampler | None = None
    ) -> "Point":
        """A point whose draws have all been made."""
        run = Run(cast(Any, None), done=moments)
        return cls(position, label, log_truth, run, sampler, batches=run)

    @property
    def moments(self) -> Moments:
        """The sums of the main run."""
        return self.main.moments

    @property
    def anchor(self) -> Anchor | None:
        """The truth, or else a reference that can be believed here."""
        return self.trusted_reference if self.log_truth is None else Anchor("truth", self.log_truth)

    @property
    def fixed_error(self) -> float:
        """The relative error of an anchor that no further draws can improve."""
        return self.anchor.error if self.anchor and not self.reference else 0.0

    @property
    def can_sharpen(self) -> bool:
        """Would more draws tell more about the gap between the mean and its anchor?"""
        return not self.moments.relative_error < self.fixed_error / 2

    @property
    def rarity(self) -> float:
        """x = -ln γ, from the best that is known of γ; inf if nothing is."""
        if self.anchor:
            return -self.anchor.log_value
        if (mean := self.exact(1)) is not None:
            return -mean
        if (joined := self.joined(1)) and joined.exceeds_sample(MATERIAL):
            return -joined.total
        return -self.moments.log_mean

    @property
    def loses_weights(self) -> bool:
        """Do the draws seem to have underflowed?"""
        moments = self.moments
        return not moments.signed and self.conduct.loses_weights(moments.log_mean, self.log_truth)

    def exact(self, k: float) -> float | None:
        """ln E[Y^k], if the sampler knows it."""
        if k not in self._exact:
            value = called(f"log_moment({k:g})", self.label, Hooks(self.sampler).log_moment, k)
            if value is not None and math.isnan(value):
                raise SamplerError(f"log_moment({k:g}) is NaN at point {self.label}")
            self._exact[k] = None if value is None else float(value)
        return self._exact[k]

    def joined(self, k: float, centred: bool = False) -> Joined | None:
        """A moment from the sample and the audit together, if there has been an audit.

        Its figures are costly and the rules ask for them often, so it is kept until either has new draws.
        """
        if not self.tally:
            return None
        log_y, joined = self._joined.get((k, centred), (None, None))
        if joined is None or joined.moments is not self.moments or log_y is not self.tally.log_y:
            joined = Joined(self.moments, self.tally, k, centred)
            self._joined[k, centred] = self.tally.log_y, joined
        return joined


def rarer_points(points: Sequence[Point]) -> Sequence[Point]:
    """The second half of points that come mildest first."""
    return points[len(points) // 2 :]


def called(what: str, where: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and name it and the point if it raises."""
    try:
        return function(*arguments)
    except Exception as error:
        raise SamplerError(f"{what} failed at point {where}: {type(error).__name__}: {error}") from error


def listed(points: Sequence[Point]) -> str:
    """Their labels, for a message."""
    shown = ", ".join(point.label for point in points[:MOST_LISTED])
    return shown if len(points) <= MOST_LISTED else f"{shown} and {len(points) - MOST_LISTED} more"


@dataclass(frozen=True)
class Gap:
    """The estimate over its anchor, less 1."""

    size: float
    error: float
    skew: float
    n: float
    effective_size: float = math.inf
    log_ratio: float | None = None  # ln|1 + size|, which `size` loses where the ratio is tiny or huge

    @classmethod
    def between(cls, moments: Moments, anchor: Anchor) -> "Gap":
        """The gap of a sample's mean."""
        log_ratio = moments.log_mean - anchor.log_value
        ratio = math.copysign(min(exp(log_ratio), LARGEST_RATIO), moments.mean)
        own = abs(ratio) * moments.relative_error if moments.mean else math.inf
        error = math.hypot(own, max(abs(ratio), 1) * anchor.error, LEAST_ERROR)
        return cls(ratio - 1, error, max(skew(moments), anchor.skew), moments.n, moments.effective_size, log_ratio)

    @classmethod
    def completed(cls, mean: Joined, anchor: Anchor) -> "Gap":
        """The gap of a mean that the audit has completed."""
        log_ratio = mean.total - anchor.log_value
        ratio = min(exp(log_ratio), LARGEST_RATIO)
        error = math.hypot(ratio * mean.error, max(ratio, 1) * anchor.error)
        return cls(ratio - 1, error, skew_of(mean.effective_size), mean.moments.n, mean.effective_size, log_ratio)

    @property
    def tolerance(self) -> float:
        """A scheme of nearly no variance falls short by what its rarest draws carry, which can only shrink with n."""
        if self.size < 0:
            return min(max(4 / math.sqrt(self.n), TOLERANCE), WIDEST_TOLERANCE)
        return TOLERANCE + 20 / self.n

    def ratio(self, digits: int = 4) -> str:
        """The estimate over its anchor, as text."""
        if self.log_ratio is None:
            return f"{1 + self.size:.{digits}g}"
        return ("-" if self.size < -1 else "") + show(self.log_ratio, digits)

    def reach(self, z: float) -> float:
        """How far sampling error can take it."""
        return widen(z, self.skew) * self.error

    def misses(self, z: float) -> bool:
        """Is it beyond both sampling error and the tolerance?"""
        return abs(self.size) > self.reach(z) + self.tolerance
