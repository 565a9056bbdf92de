"""Searches each point of a sweep for the draws that its sample has not seen."""

from collections.abc import Collection, Sequence

import numpy as np

from ris.audit.search import Search
from ris.audit.tally import Tally
from ris.audit.unseen import goal_beyond
from ris.certification.evidence.points import Point
from ris.core.protocols import Floats
from ris.core.streams import Purpose, stream
from ris.steering.checks import Unsteerable, steer
from ris.steering.layout import Site
from ris.steering.runner import quiet

FEW_POINTS = 4  # in a sweep of no more, each point is searched afresh
MOST_HINTS = 6
RETRIES = 2  # at a point where nothing much was found, though at another it was


def audit(points: Sequence[Point], orders: Collection[float], seed: int) -> None:
    """Give each point a tally, or the reason why it has none. The points come mildest first.

    What is found at one point is tried at the next, and then back again. A region that was found only at the rarer
    points would look like growth.
    """
    searches: dict[Point, Search] = {}
    with quiet():
        for point in points:
            assert point.sampler is not None
            rng = stream(seed, Purpose.AUDIT, point.position)
            try:
                search = Search(steer(point.sampler, rng), goal_beyond(point.moments, {1, *orders}), rng)
            except Unsteerable as why:
                point.unaudited = str(why)
                continue
            # A region is there all along a sweep. So every other point is at first only shown what the last has found.
            hints = _hints([*searches.values()])
            is_afresh = not hints or len(points) <= FEW_POINTS or (len(points) - points.index(point)) % 2 == 1
            search.explore(hints, afresh=is_afresh or any(other.has_found_much for other in searches.values()))
            searches[point] = search
        ordered = [*searches.values()]
        for place in reversed(range(len(ordered))):
            if hints := _hints(ordered[:place:-1]):
                ordered[place].explore(hints, afresh=False)
            for _ in range(RETRIES):
                if not (ordered[place].has_found_much or ordered[place].is_spent) and any(
                    search.has_found_much for search in ordered
                ):
                    ordered[place].start_again(hints + _hints(ordered[:place]))
    for point, search in searches.items():
        point.tally, point.unaudited = Tally(search, point.label, point.position), None


def _hints(searches: list[Search]) -> list[dict[Site, Floats]]:
    """The notable regions of the last of these searches that has any; of a set of like copies, only one."""
    for search in reversed(searches):
        heaviest_first = sorted(search.notable, key=lambda region: -region.log_mass)
        unlike = {np.sort(region.law.means[0]).tobytes(): region.law.means[0] for region in heaviest_first}
        if unlike:
            return [search.program.layout.by_site(mean) for mean in unlike.values()][:MOST_HINTS]
    return []
