"""What a search says about a limit state: its failure regions, and which inputs matter."""

from contextlib import suppress

import numpy as np

from ris.core.protocols import Floats
from ris.core.results import Region
from ris.static.limit_state import LimitState
from ris.static.schemes.design_points import SAME_POINT, descended
from ris.static.schemes.exploration import Explorer, Spent
from ris.static.schemes.learning import Lesson
from ris.static.schemes.regions import TINY, denoised, directions, separate

POINTS = 1000  # failing draws, resampled by weight, that are divided into regions
MOST_DESCENTS = 8  # the heaviest regions get a descent to their design points
SHORT = 1.0  # a region's mean lies at most this far short of the tangent plane at its design point
CALL_SHARE = 0.05  # of the calls that the search was allowed, for those descents


def described(model: LimitState, lesson: Lesson, search: Explorer) -> tuple[tuple[Region, ...], tuple[float, ...]]:
    """The regions, heaviest first, and the inputs' importance factors."""
    if lesson.failures is None:
        return (), ()
    u, log_weights = lesson.failures
    weights = np.exp(log_weights - log_weights.max())
    chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(POINTS) + 0.5) / POINTS)
    groups = sorted(separate(u[chosen]), key=len, reverse=True)
    search.allowance = min(search.allowance, search.calls + CALL_SHARE * search.allowance)
    points: list[Floats] = []
    shares: list[float] = []
    importance = np.zeros(model.dimension)
    for number, group in enumerate(groups):
        mean = denoised(group.mean(axis=0), len(np.unique(group[:, 0])))
        design = _design_point(search, mean, lesson.design_points, may_descend=number < MOST_DESCENTS)
        point = group[np.linalg.norm(group, axis=1).argmin()] if design is None else design
        importance += len(group) * directions(model.scores((mean if design is None else design)[None]))[0] ** 2
        same = [at for at, other in enumerate(points) if np.linalg.norm(other - point) < SAME_POINT]
        if same:
            shares[same[0]] += len(group) / POINTS
        else:
            points.append(point)
            shares.append(len(group) / POINTS)
    regions = [Region(share, tuple(x.tolist())) for share, x in zip(shares, model.at(np.array(points)), strict=True)]
    return tuple(sorted(regions, reverse=True)), tuple((importance / (importance.sum() + TINY)).tolist())


def _design_point(search: Explorer, mean: Floats, known: Floats | None, *, may_descend: bool) -> Floats | None:
    """The design point of the region with this mean: one that is known, or else a new one if g has a slope there."""

    def nearest(points: Floats) -> Floats | None:
        beyond = directions(points) @ mean - np.linalg.norm(points, axis=1)
        return points[beyond.argmax()] if beyond.max(initial=-np.inf) > -SHORT else None

    if known is not None and (point := nearest(known)) is not None:
        return point
    with suppress(Spent):
        if may_descend and (point := descended(search, mean, np.empty((0, len(mean))))) is not None:
            return nearest(point[None])
    return None
