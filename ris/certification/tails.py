"""What the largest draws say about whether a moment is finite."""

import math

import numpy as np

from ris.certification.certificate import FAILS
from ris.certification.findings import Finding
from ris.certification.sweep import Point
from ris.core.diagnostics import ENOUGH, pareto_k
from ris.core.moments import Moments
from ris.core.protocols import Floats

DEPTHS = (64, 256, 1024)
PERSISTENT = 0.9  # a lognormal tail's index falls to about 0.75 of itself when the draws are multiplied by 32
SMALL_SHARE = 0.002


def hill(top: Floats, depth: int) -> tuple[float, int]:
    """One over the tail index, and the number of draws that it rests on.

    On a lattice with spacing h in ln Y, excesses over a lattice point are geometric; h/ln(1 + h/mean) undoes that.
    """
    ordered = np.sort(top[top > 0])[::-1]
    if len(ordered) <= depth:
        return 0.0, 0
    logs = np.log(ordered[: depth + 1] / ordered[depth])
    above = logs[logs > 1e-9]
    if len(above) < 16:
        return 0.0, 0
    spacing = above[-1] if len(above) < depth - 1 else 0.0
    excess = float(above.mean() - spacing)
    if excess < 1e-9:
        return 0.0, len(above)
    return spacing / math.log1p(spacing / excess) if spacing else excess, len(above)


def is_light(moments: Moments, k: float) -> bool:
    """Positive evidence that E[Y^k] is finite."""
    if moments.effective_size_of(k, centred=True) < ENOUGH:  # a heavy tail on top of a constant escapes Hill's index
        shape = pareto_k(moments.top, min(1024, len(moments.top) - 1))
        if shape is not None and k * shape > 0.85:
            return False
    if 1 / moments.powers[k] < SMALL_SHARE and moments.effective_size_of(k, centred=True) > 20 * ENOUGH:
        return True
    indices = [(index, count) for index, count in (hill(moments.top, depth) for depth in DEPTHS) if count]
    return not indices or any(k * index * (1 + 3 / math.sqrt(count)) < 1 for index, count in indices)


def infinite_moment(points: list[Point], k: float, z: float) -> Finding | None:
    """Refute from the rarer half: a tail index below k that stays as n grows, while a few draws carry the moment."""
    rare = points[len(points) // 2 :]
    if not (found := _heavy(rare, k, z)) and _heavy(rare, k, 2):  # the milder points may add what is missing
        return _heavy(points, k, z)
    return found


def _heavy(rare: list[Point], k: float, z: float) -> Finding | None:
    heavy = [p for p in rare if p.moments.hits and p.moments.effective_size_of(k) < 2 * ENOUGH]
    pairs = [(hill(p.moments.top, 1024), hill(p.moments.thin_top, 1024), hill(p.moments.top, 128)) for p in rare]
    pairs = [pair for pair in pairs if all(count for _, count in pair)]
    if 2 * min(len(heavy), len(pairs)) <= len(rare):
        return None
    (index, count), (thin, _), (deep, deep_count) = (
        (float(np.average([i for i, _ in column], weights=[c for _, c in column])), sum(c for _, c in column))
        for column in zip(*pairs, strict=True)
    )
    low = index * (1 - z / math.sqrt(count))
    stays = index > PERSISTENT * thin and deep * (1 + 3 / math.sqrt(deep_count)) > PERSISTENT * index
    if k * low <= 1 or not stays or k * pairs[-1][0][0] <= 1:
        return None
    reason = (
        f"E[Y^{k:g}] is infinite: the draws have the tail index {1 / index:.3g}, it stays as their number grows, and "
        "a handful carry the moment. The sampling law has a lighter tail than the model, or rewards long paths"
    )
    wants = frozenset(point.position for point in rare)
    return Finding(FAILS, reason, wants, measure="tail index", figure=1 / index, threshold=k, auditable=True)
