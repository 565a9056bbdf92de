"""The points of a sweep, with what has been drawn and what is known at each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ris.audit.tally import Tally
from ris.audit.unseen import MATERIAL, Joined
from ris.core.blocks import Run
from ris.core.conduct import Conduct
from ris.core.moments import Moments
from ris.core.protocols import Floats, Hooks, Sampler, SamplerError

MOST_LISTED = 8  # labels in one message
NO_VARIANCE = 1e-200  # a sum of squares below this cannot be raised to a power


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


def skew(moments: Moments) -> float:
    """The Lyapunov ratio: the absolute skewness of the mean."""
    return moments.centred[3] / moments.centred[2] ** 1.5 if moments.centred[2] > NO_VARIANCE else 0.0


def listed(points: Sequence[Point]) -> str:
    """Their labels, for a message."""
    shown = ", ".join(point.label for point in points[:MOST_LISTED])
    return shown if len(points) <= MOST_LISTED else f"{shown} and {len(points) - MOST_LISTED} more"
