"""Finds a site's cells: sets many of its variates to one value, and bisects wherever the draw changes with it."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Rng
from ris.steering.layout import INNER, SLIVER, TAIL_KEPT, UNIFORM_METHODS, Cells, Layout
from ris.steering.runner import Program

GRID = special.ndtr(np.array([-INNER, -1.1, 0.1, 1.2, INNER]))  # Bisection starts from these uniform values.
FINEST = 1e-15  # A narrower sliver of the uniform scale holds too few floats to be drawn faithfully.
COARSEST = 1e-4  # Bisection ends at this width where no sliver can be, and two probes may differ by it on one edge.
MOST_EDGES = 12  # A draw that changes more often depends on the variates' values, and not only on their cells.
TRIES_A_PROBE = 50  # One probe is made for so many tries, which is about what bisecting one edge takes.
FEWEST_PROBES = 4  # So many are always made, since an edge counts only if two of them share it.
MOST_PROBES = 32  # More would only find the same edges again.
BISECTIONS = 30  # Probes are dropped until the tries that are left can pay for so many more bisections.
LONG_SITE = 8  # A site with fewer variates loses little within its cells, and needs no spike to cover them all.

DISCRETE_METHODS = ("binomial", "choice", "geometric", "integers", "poisson", "rvs")  # or perhaps so, for SciPy's


@dataclass(frozen=True)
class _Seam:
    """An interval of the common value, at whose ends a probe's draws differ."""

    probe: int
    low: float
    high: float
    below: tuple[float, ...]
    above: tuple[float, ...]

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def halves(self, draw: tuple[float, ...]) -> "tuple[_Seam, _Seam]":
        """Its two halves, given the draw at its middle."""
        return replace(self, high=self.middle, above=draw), replace(self, low=self.middle, below=draw)


def with_cells(program: Program, tries: int, rng: Rng) -> Layout:
    """The program's layout, with the cells that so many tries can find at its sites."""
    layout = program.layout
    sites = [site for site, room in layout.rooms.items() if _may_have_cells(site.method, room.length)]
    rooms = dict(layout.rooms)
    for site in sites:
        finest = FINEST if site.method in UNIFORM_METHODS else COARSEST
        seams = _seams(program, layout.slices[site], tries // len(sites), finest, rng)
        edges = _confirmed(seams) if rooms[site].length >= LONG_SITE else ()
        rooms[site] = rooms[site]._replace(cells=Cells(edges, _slivers(seams)))
    return Layout(rooms)


def _may_have_cells(method: str, length: int) -> bool:
    return method in UNIFORM_METHODS or (method in DISCRETE_METHODS and length >= LONG_SITE)


def _seams(program: Program, part: slice, tries: int, finest: float, rng: Rng) -> list[_Seam]:
    """Each probe is an ordinary z, in which about half of the site's variates take the common value."""
    probes = int(np.clip(tries // TRIES_A_PROBE, FEWEST_PROBES, MOST_PROBES))
    base = rng.standard_normal((probes, program.layout.dimension))
    common = np.zeros(base.shape, bool)
    common[:, part] = rng.random((probes, part.stop - part.start)) < max(1 / 2, 1 / (part.stop - part.start))

    def draws(probe: list[int], u: Floats) -> list[tuple[float, ...]]:
        z = np.where(common[probe], special.ndtri(u)[:, None], base[probe])
        outcomes = program(z, np.array(probe))
        lengths = outcomes.counts.sum(axis=1) * (not program.in_blocks)  # a block shows only its longest
        log_y = np.where(np.isnan(outcomes.scores), np.inf, outcomes.scores.round(9))
        return [*zip(log_y.tolist(), lengths.tolist(), strict=True)]

    seen = iter(draws(np.repeat(np.arange(probes), len(GRID)).tolist(), np.tile(GRID, probes)))
    seams = [
        _Seam(probe, low, high, below, above)
        for probe in range(probes)
        for (low, below), (high, above) in pairwise([(u, next(seen)) for u in GRID.tolist()])
        if below != above
    ]
    while seams and tries > 0 and max(seam.high - seam.low for seam in seams) > finest:
        if np.bincount([seam.probe for seam in seams]).max() > MOST_EDGES:
            return []
        seams = _thinned(seams, max(tries // (BISECTIONS * len({seam.low for seam in seams})), 2))
        middles = np.array([seam.middle for seam in seams])
        seen = iter(draws([seam.probe for seam in seams], middles))
        halves = [half for seam in seams for half in seam.halves(next(seen)) if half.below != half.above]
        seams, tries = halves, tries - len(seams)
    return seams


def _thinned(seams: list[_Seam], most: int) -> list[_Seam]:
    """Keep only so many probes on one interval, and first those that see different draws on its sides."""
    alike: Counter[object] = Counter()
    ranked: dict[float, list[tuple[int, _Seam]]] = defaultdict(list)
    for seam in seams:
        alike[key := (seam.low, seam.below, seam.above)] += 1
        ranked[seam.low].append((alike[key], seam))
    return [seam for rivals in ranked.values() for _, seam in sorted(rivals, key=lambda pair: pair[0])[:most]]


def _confirmed(seams: list[_Seam]) -> tuple[float, ...]:
    """The edges that two probes share. One that moves with the other variates is no cell's."""
    probes: dict[float, set[int]] = defaultdict(set)
    for seam in seams:
        probes[round(seam.low / COARSEST) * COARSEST].add(seam.probe)
    edges = tuple(sorted(edge for edge, who in probes.items() if len(who) > 1))
    return edges if len(edges) <= MOST_EDGES else ()


def _slivers(seams: list[_Seam]) -> tuple[tuple[float, float], ...]:
    """The short stretches between one seam and the next, away from the ends, narrowest first."""
    places = sorted({(seam.low, seam.high) for seam in seams})
    between = [(low, high) for (_, low), (high, _) in pairwise(places) if 0 < high - low < SLIVER]
    inner = [(low, high) for low, high in between if low > SLIVER * TAIL_KEPT and high - low < low / 10]
    return tuple(sorted(inner, key=lambda ends: ends[1] - ends[0])[:MOST_EDGES])
