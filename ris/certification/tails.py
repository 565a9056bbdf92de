"""What the largest draws say about whether a moment is finite.

A sample moment is always finite. E[Y^k] is so only if the tail index is above k, and Hill's estimator measures that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris.certification.findings import Finding, guard
from ris.certification.points import DOUBT_Z, Point, rarer_points
from ris.certification.record import FAILS
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH, ROUNDING, pareto_k
from ris.core.moments import TAIL, Moments
from ris.core.protocols import Floats

DEPTHS = (64, 256, 1024)  # The tail may show that it is light in any of these numbers of largest draws.
WHOLE_TAIL = TAIL - 1  # A run keeps so many draws above a threshold.
FAR_TAIL = 128  # A tail that lightens further out does so in this many draws.
FEWEST_DRAWS = 16  # An index that rests on fewer draws means nothing.
PERSISTENT = 0.9  # A power tail keeps this share of its heaviness in 32 times the draws, and a lognormal one 0.75.
SMALL_SHARE = 0.002  # A tail may not matter if its largest draw carries less of the moment than this.
AMPLE = 20 * ENOUGH  # Such a tail does not matter if the moment's effective sample size is above this.
NEARLY_INFINITE = 0.85  # A moment is infinite once k times the Pareto shape is 1, and suspect from this on.
SUSPICION = 2  # At so many standard errors in the rarer half, the milder points are consulted too.
TAIL_INDEX = "tail index"  # the measure of a finding that a moment is infinite


class Hill(NamedTuple):
    """One over the tail index, and the number of draws that it rests on, which is 0 if there is no tail."""

    heaviness: float
    draws: int


def hill(top: Floats, depth: int) -> Hill:
    """Hill's estimate from the largest draws.

    On a lattice with spacing h in ln Y, excesses over a lattice point are geometric; h/ln(1 + h/mean) undoes that.
    """
    ordered = np.sort(top[top > 0])[::-1]
    if len(ordered) <= depth:
        return Hill(0.0, 0)
    logs = np.log(ordered[: depth + 1] / ordered[depth])
    above = logs[logs > ROUNDING]
    if len(above) < FEWEST_DRAWS:
        return Hill(0.0, 0)
    spacing = above[-1] if len(above) < depth - 1 else 0.0
    excess = float(above.mean() - spacing)
    if excess < ROUNDING:
        return Hill(0.0, len(above))
    return Hill(spacing / math.log1p(spacing / excess) if spacing else excess, len(above))


@guard
def tail_may_be_heavy(moments: Moments, k: float) -> bool:
    """A sample moment is finite and flat even if the true one is infinite, so a light tail has to be shown."""
    size = moments.effective_size_of(k, centred=True)
    if size < ENOUGH:  # a heavy tail on top of a constant escapes Hill's index
        shape = pareto_k(moments.top, min(WHOLE_TAIL, len(moments.top) - 1))
        if shape is not None and k * shape > NEARLY_INFINITE:
            return True
    if 1 / moments.powers[k] < SMALL_SHARE and size > AMPLE:
        return False
    tails = [tail for depth in DEPTHS if (tail := hill(moments.top, depth)).draws]
    return bool(tails) and not any(k * tail.heaviness * (1 + DOUBT_Z / math.sqrt(tail.draws)) < 1 for tail in tails)


def infinite_moment(points: Sequence[Point], k: float, z: float) -> Finding | None:
    """Refute from the rarer half: a tail index below k that stays as n grows, while a few draws carry the moment."""
    rare = rarer_points(points)
    found = _heavy(rare, k, z)
    if not found and _heavy(rare, k, SUSPICION):
        return _heavy(points, k, z)
    return found


def _heavy(points: Sequence[Point], k: float, z: float) -> Finding | None:
    thinly_carried = [p for p in points if p.moments.hits and p.moments.effective_size_of(k) < 2 * ENOUGH]
    rows = [
        (hill(p.moments.top, WHOLE_TAIL), hill(p.moments.thin_top, WHOLE_TAIL), hill(p.moments.top, FAR_TAIL))
        for p in points
    ]
    rows = [row for row in rows if all(tail.draws for tail in row)]
    if 2 * min(len(thinly_carried), len(rows)) <= len(points):
        return None
    whole, thinned, far = map(_pooled, zip(*rows, strict=True))
    least = whole.heaviness * (1 - z / math.sqrt(whole.draws))
    if k * least <= 1 or k * rows[-1][0].heaviness <= 1 or tail_lightens(whole, thinned, far):
        return None
    reason = (
        f"E[Y^{k:g}] is beyond what the sample shows, and may be infinite: the draws have the tail index "
        f"{1 / whole.heaviness:.3g}, it stays as their number grows, and a handful carry the moment. The sampling law "
        "has a lighter tail than the model, or rewards long paths"
    )
    wants = frozenset(point.position for point in points)
    return Finding(
        FAILS,
        reason,
        wants,
        measure=TAIL_INDEX,
        figure=1 / whole.heaviness,
        threshold=k,
        auditable=True,
        advice=Advice.HEAVIER_TAIL,
    )


def _pooled(tails: Sequence[Hill]) -> Hill:
    counts = [tail.draws for tail in tails]
    return Hill(float(np.average([tail.heaviness for tail in tails], weights=counts)), sum(counts))


@guard
def tail_lightens(whole: Hill, thinned: Hill, far: Hill) -> bool:
    """A lognormal tail looks heavy at any one depth, but less so with more draws, or further out."""
    far_at_most = far.heaviness * (1 + DOUBT_Z / math.sqrt(far.draws))
    return not (whole.heaviness > PERSISTENT * thinned.heaviness and far_at_most > PERSISTENT * whole.heaviness)
