"""Decides at which points a second scheme can stand in for the truth."""

import math
from collections.abc import Sequence

from ris.certification.evidence.gaps import Gap
from ris.certification.evidence.points import Anchor, Point, skew
from ris.certification.evidence.sampled import relative_moment
from ris.certification.evidence.series import Series
from ris.certification.rules.shapes import visible
from ris.certification.rules.tails import tail_may_be_heavy
from ris.core.moments import Moments


def trust_references(points: Sequence[Point], z: float) -> None:
    """Believe a reference from the mild end on, as far as its own second moment shows, unless a truth belies it."""
    runs = [(point, point.reference.moments) for point in points if point.reference and point.reference.n]
    for point, _ in runs:
        point.trusted_reference = None
    runs.sort(key=lambda run: _rarity(*run))
    places = [*range(len(runs))]
    values = [relative_moment(moments, 2) for _, moments in runs]
    seen = visible(Series("m_2", [*map(float, places)], values, places, [""] * len(runs)), z)
    for point, moments in runs[: len(seen)]:
        is_belied = point.anchor is not None and Gap.between(moments, point.anchor).misses(z)
        if is_belied or moments.capped or moments.mean <= 0 or tail_may_be_heavy(moments, 2):
            return
        point.trusted_reference = Anchor("reference", moments.log_mean, moments.relative_error, skew(moments))


def _rarity(point: Point, reference: Moments) -> float:
    """Where the scheme itself has no hit, the reference says how rare the point is."""
    return min(point.rarity, math.inf if point.moments.hits else -reference.log_mean)
