"""How far a mean lies from its anchor."""

import math
from dataclasses import dataclass

from ris.audit.unseen import Joined
from ris.certification.evidence.points import Anchor, skew
from ris.certification.evidence.series import SKEW_OF_A_MOMENT, widen
from ris.core.logs import exp, show
from ris.core.moments import Moments

TOLERANCE = 0.001  # a gap that never counts, as from a truth given to few digits
WIDEST_TOLERANCE = 0.02
LARGEST_RATIO = 1e100  # so that its square is a float
LEAST_ERROR = 1e-12


@dataclass(frozen=True)
class Gap:
    """The estimate over its anchor, less 1."""

    size: float
    error: float
    skew: float
    n: float
    carriers: float = math.inf  # the effective number of draws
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
        return cls(
            ratio - 1, error, SKEW_OF_A_MOMENT / math.sqrt(mean.carriers), mean.moments.n, mean.carriers, log_ratio
        )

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
