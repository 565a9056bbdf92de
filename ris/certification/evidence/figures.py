"""The moments that a claim is judged on: those of the draws, or those that the audit has completed."""

from collections.abc import Sequence
from dataclasses import replace

from ris.audit.unseen import MATERIAL, Joined
from ris.certification.evidence.gaps import Gap
from ris.certification.evidence.points import Point
from ris.certification.evidence.sampled import centred_moment, relative_moment, standardised_moment
from ris.certification.evidence.series import UNSEEN, Value, quantile
from ris.certification.guards import guard
from ris.core.diagnostics import ENOUGH

SAME = 1e-6  # a relative difference that rounding can explain


class Sampled:
    """The moments of the draws alone."""

    def __init__(self, alpha: float) -> None:
        self.z = quantile(alpha)

    def raw(self, point: Point, k: float) -> Value:
        """m_k."""
        return relative_moment(point.moments, k)

    def centred(self, point: Point, k: float) -> Value:
        """E|Y/γ - 1|^k."""
        return centred_moment(point.moments, k)

    def standardised(self, point: Point, k: float) -> Value:
        """E|Y - γ|^k/σ^k."""
        return UNSEEN if variance_is_unseen(point, self.z) else standardised_moment(point.moments, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Is it known that the tail of Y^k dies away? Draws alone never show that."""
        return False


@guard
def variance_is_unseen(point: Point, z: float) -> bool:
    """A mean that is many standard errors off, though within tolerance, shows that unseen draws carry the variance."""
    if not (point.anchor and point.moments.hits):
        return False
    gap = Gap.between(point.moments, point.anchor)
    return abs(gap.size) > gap.reach(z) + SAME


class Completed(Sampled):
    """The moments of the draws, with the audit's figures where those are better."""

    def __init__(self, points: Sequence[Point], alpha: float) -> None:
        super().__init__(alpha)
        self.replaced: dict[Point, Joined] = {}  # for the highest order that has been asked for
        self.lost: set[Point] = set()  # these count as unseen
        self._alpha = alpha / len(points)

    def raw(self, point: Point, k: float) -> Value:
        """m_k."""
        return self._replacing(point, point.joined(k)) or _marked(super().raw(point, k), point.joined(k))

    def centred(self, point: Point, k: float) -> Value:
        """E|Y/γ - 1|^k."""
        joined = point.joined(k, centred=True)
        return self._replacing(point, joined) or _marked(super().centred(point, k), joined)

    def standardised(self, point: Point, k: float) -> Value:
        """E|Y - γ|^k/σ^k."""
        top = self._replacing(point, point.joined(k, centred=True))
        return top.times(self.centred(point, 2), -k / 2) if top else super().standardised(point, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Did the search get as far as the sample's largest draw, and did the weight of what it met there die away?"""
        if not (joined := point.joined(k)):
            return False
        got_there = joined.tally.search.largest >= point.moments.shift - SAME
        return got_there and not joined.is_open_ended and joined.carriers >= ENOUGH

    def estimate(self, point: Point) -> float:
        """ln of a replaced moment, relative to γ."""
        return self.replaced[point].total + self.replaced[point].k * point.rarity

    def floor(self, point: Point) -> float:
        """ln of the lower bound on a replaced moment, relative to γ."""
        return self.replaced[point].floor(self._alpha) + self.replaced[point].k * point.rarity

    def _replacing(self, point: Point, joined: Joined | None) -> Value | None:
        """The audit's figure, where the sample's is shown to be too low or too few draws carry it."""
        if point in self.lost:
            return UNSEEN
        if joined is None:
            return None
        is_thin = point.moments.effective_size_of(joined.k, joined.centred) < ENOUGH
        if not (joined.exceeds_sample(MATERIAL) or (is_thin and joined.is_measured)):
            return None
        if point not in self.replaced or self.replaced[point].k < joined.k:
            self.replaced[point] = joined
        y = joined.total + joined.k * point.rarity
        if joined.carriers >= ENOUGH:
            return Value(y, joined.error, joined.carriers, point.moments.n, joined.is_measured)
        # Few draws carry it, so that only its distance from the floor says how far it can be believed.
        return Value(y, max((joined.total - joined.floor(self._alpha)) / self.z, joined.error), ENOUGH, point.moments.n)


def _marked(value: Value, joined: Joined | None) -> Value:
    return replace(value, searched=joined is not None and joined.is_measured)
