"""Finds a site's cells: sets many of its variates to one value, and bisects wherever the draw changes with it."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Rng
from ris.steering.layout import INNER, SLIVER, TAIL_KEPT, UNIFORM_METHODS, Cells, Layout
from ris.steering.runner import Program

DISCRETE_METHODS = ("binomial", "choice", "geometric", "integers", "poisson", "rvs")  # or perhaps so, for SciPy's
GRID = special.ndtr(np.array([-INNER, -1.1, 0.1, 1.2, INNER]))
FINEST = 1e-15  # on the uniform scale; a sliver narrower than this holds too few floats to be drawn faithfully
COARSEST = 1e-4  # where no sliver can be, and as the most by which two probes may differ on one edge
MOST_EDGES = 12  # a draw that changes more often depends on the variates' values, and not only on their cells
MOST_PROBES, FEWEST_PROBES, TRIES_A_PROBE = 32, 4, 50
SURVIVAL = 30  # bisections that the tries which are left must pay for
LONG = 8  # variates: a site with fewer loses little within its cells


@dataclass(frozen=True)
class Seam:
    """An interval of the common value, at whose ends a probe's draws differ."""

    probe: int
    low: float
    high: float
    below: tuple[float, ...]
    above: tuple[float, ...]


def with_cells(program: Program, tries: int, rng: Rng) -> Layout:
    """The program's layout, with the cells that so many tries can find at its sites."""
    layout = program.layout
    sites = [
        site
        for site, room in layout.rooms.items()
        if site.method in UNIFORM_METHODS or (site.method in DISCRETE_METHODS and room.length >= LONG)
    ]
    rooms = dict(layout.rooms)
    for site in sites:
        seams = _seams(
            program,
            layout.slices[site],
            tries // len(sites),
            FINEST if site.method in UNIFORM_METHODS else COARSEST,
            rng,
        )
        edges = _confirmed(seams) if rooms[site].length >= LONG else ()
        rooms[site] = rooms[site]._replace(cells=Cells(edges, _slivers(seams)))
    return Layout(rooms)


def _seams(program: Program, part: slice, tries: int, finest: float, rng: Rng) -> list[Seam]:
    """Each probe is an ordinary z, in which about half of the site's variates take the common value."""
    probes = int(np.clip(tries // TRIES_A_PROBE, FEWEST_PROBES, MOST_PROBES))
    base = rng.standard_normal((probes, program.layout.dimension))
    common = np.zeros(base.shape, bool)
    common[:, part] = rng.random((probes, part.stop - part.start)) < max(1 / 2, 1 / (part.stop - part.start))

    def draws(probe: list[int], u: Floats) -> list[tuple[float, ...]]:
        z = np.where(common[probe], special.ndtri(u)[:, None], base[probe])
        outcomes = program(z, np.array(probe))
        lengths = (
            np.zeros(len(z)) if program.in_blocks else outcomes.counts.sum(axis=1)
        )  # a block shows only its longest
        log_y = np.where(np.isnan(outcomes.scores), np.inf, outcomes.scores.round(9))
        return [*zip(log_y.tolist(), lengths.tolist(), strict=True)]

    seen = iter(draws(np.repeat(np.arange(probes), len(GRID)).tolist(), np.tile(GRID, probes)))
    seams = [
        Seam(probe, low, high, below, above)
        for probe in range(probes)
        for (low, below), (high, above) in pairwise([(u, next(seen)) for u in GRID.tolist()])
        if below != above
    ]
    while seams and tries > 0 and max(seam.high - seam.low for seam in seams) > finest:
        if np.bincount([seam.probe for seam in seams]).max() > MOST_EDGES:
            return []
        seams = _thinned(seams, max(tries // (SURVIVAL * len({seam.low for seam in seams})), 2))
        middles = np.array([(seam.low + seam.high) / 2 for seam in seams])
        halves = [
            (
                Seam(seam.probe, seam.low, middle, seam.below, draw),
                Seam(seam.probe, middle, seam.high, draw, seam.above),
            )
            for seam, middle, draw in zip(
                seams, middles.tolist(), draws([seam.probe for seam in seams], middles), strict=True
            )
        ]
        seams, tries = [half for pair in halves for half in pair if half.below != half.above], tries - len(seams)
    return seams


def _thinned(seams: list[Seam], most: int) -> list[Seam]:
    """Keep only so many probes on one interval, and first those that see different draws on its sides."""
    alike: Counter[object] = Counter()
    ranked: dict[float, list[tuple[int, Seam]]] = defaultdict(list)
    for seam in seams:
        alike[key := (seam.low, seam.below, seam.above)] += 1
        ranked[seam.low].append((alike[key], seam))
    return [seam for rivals in ranked.values() for _, seam in sorted(rivals, key=lambda pair: pair[0])[:most]]


def _confirmed(seams: list[Seam]) -> tuple[float, ...]:
    """The edges that two probes share. One that moves with the other variates is no cell's."""
    probes: dict[float, set[int]] = defaultdict(set)
    for seam in seams:
        probes[round(seam.low / COARSEST) * COARSEST].add(seam.probe)
    edges = tuple(sorted(edge for edge, who in probes.items() if len(who) > 1))
    return edges if len(edges) <= MOST_EDGES else ()


def _slivers(seams: list[Seam]) -> tuple[tuple[float, float], ...]:
    """The short stretches between one seam and the next, away from the ends, narrowest first."""
    places = sorted({(seam.low, seam.high) for seam in seams})
    between = [(low, high) for (_, low), (high, _) in pairwise(places) if 0 < high - low < SLIVER]
    inner = [(low, high) for low, high in between if low > SLIVER * TAIL_KEPT and high - low < low / 10]
    return tuple(sorted(inner, key=lambda ends: ends[1] - ends[0])[:MOST_EDGES])
