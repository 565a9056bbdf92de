"""Searches each point of a sweep for the draws that its sample has not seen."""

from collections.abc import Collection, Sequence

from ris.certification.sweep import Point
from ris.core.protocols import Floats
from ris.core.streams import Purpose, stream
from ris.latent.layout import Site
from ris.latent.program import quiet
from ris.latent.search import Search
from ris.latent.steering import Unsteerable, steer
from ris.latent.tally import Tally
from ris.latent.unseen import goal_beyond

NOTABLE = -3.0  # ln of a region's part of the moment, over the sample's, from which it is followed back along the sweep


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
            search.explore(_hints([*searches.values()]))
            searches[point] = search
        ordered = [*searches.values()]
        for place in range(len(ordered) - 2, -1, -1):
            if hints := _hints(ordered[:place:-1]):
                ordered[place].explore(hints, afresh=False)
    for point, search in searches.items():
        point.tally, point.unaudited = Tally(search, point.label), None


def _hints(searches: list[Search]) -> list[dict[Site, Floats]]:
    """Each order's heaviest notable region, from the last of these searches that has any."""
    for search in reversed(searches):
        notable = [r for r in search.regions if r.log_mass > search.goal.log_moments[r.order] + NOTABLE]
        heaviest = {region.order: region for region in sorted(notable, key=lambda region: region.log_mass)}
        if heaviest:
            return [search.program.layout.by_site(region.law.mean) for region in heaviest.values()]
    return []
