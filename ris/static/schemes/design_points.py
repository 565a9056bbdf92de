"""Finds design points, the most likely points of the failure surface, by gradient steps.

Each step goes to the nearest point of g's tangent plane (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978), and is
halved until it improves a merit function (Zhang and Der Kiureghian, 1995).
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ris.core.protocols import Floats
from ris.static.schemes.exploration import Explorer, Spent
from ris.static.schemes.regions import covered

DIFFERENCE = 0.02  # deviations: large, so that a numerical solver's noise does not show in the gradient
MOST_STEPS, MOST_HALVINGS = 12, 6
LONGEST_STEP = 12.0  # deviations
FARTHEST = 38.0  # beyond which a probability underflows
ARRIVED = 0.1  # a step this short ends the descent,
NEARLY = 0.5  # and one that runs out of steps counts if its next would be this short
SAME_POINT = 1.0  # two design points this close are one
MERIT_WEIGHT = 2.5  # of |g|, over the least at which a short enough step always improves the merit

# The other starts.
MOST_STARTS = 6
PROBES = 200  # inflated draws, whose failures are starts, at most
PROBE_SHARE = 0.25  # of the calls that are left for the starts
PROBE_DEVIATIONS = 1.3  # their spread puts the first design point so many deviations out


def design_points(search: Explorer, ordinary: Floats, calls: float) -> Floats:
    """The design points that are reached from several starts. Further starts are made only within ``calls``.

    ``ordinary`` is a start for a g that has no slope at the origin.
    """
    stop = search.calls + calls
    found = np.empty((0, search.dimension))
    with suppress(Spent):
        first = descended(search, np.zeros(search.dimension), found)
        if first is None and (first := descended(search, ordinary, found)) is None:
            return found
        found = first[None]
        each = search.calls - (stop - calls)
        for start in _other_starts(search, first, int(min(PROBE_SHARE * (stop - search.calls), PROBES))):
            if search.calls + each > stop or len(found) == MOST_STARTS:
                break
            if not covered(found, start[None])[0] and (point := descended(search, start, found)) is not None:
                found = np.vstack([found, point])
    return found


def _other_starts(search: Explorer, first: Floats, probes: int) -> Iterator[Floats]:
    """Failing points among inflated draws, and the point opposite the first design point."""
    spread = max(np.linalg.norm(first) / PROBE_DEVIATIONS, 1)
    u = np.vstack([-first, spread * search.rng.standard_normal((max(probes, 0), search.dimension))])
    failing = u[search(u) < 0]
    yield from failing[~covered(first[None], failing)][: 2 * MOST_STARTS]
    yield -first


def descended(search: Explorer, u: Floats, known: Floats) -> Floats | None:
    """The design point that the steps from u lead to. None if they lead nowhere, or to a known one."""
    value = float(search(u[None])[0])
    for _ in range(MOST_STEPS):
        with np.errstate(all="ignore"):
            gradient = (search(u + DIFFERENCE * np.eye(len(u))) - value) / DIFFERENCE
            slope = float(np.linalg.norm(gradient))
            aim = (gradient @ u - value) / slope * (gradient / slope)
        if not np.isfinite(aim).all() or (np.linalg.norm(known - aim, axis=1) < SAME_POINT).any():
            return None
        if (length := np.linalg.norm(aim - u)) < ARRIVED:
            break
        step = (aim - u) * min(LONGEST_STEP / length, 1)
        weight = MERIT_WEIGHT * max(np.linalg.norm(u), np.linalg.norm(aim)) / slope
        if (better := _improved(search, u, step, weight, u @ u / 2 + weight * abs(value))) is None:
            break
        u, value = better
    fails_outwards = gradient @ aim < 0
    return aim if length < NEARLY and fails_outwards and np.linalg.norm(aim) < FARTHEST else None


def _improved(search: Explorer, u: Floats, step: Floats, weight: float, merit: float) -> tuple[Floats, float] | None:
    for halvings in range(MOST_HALVINGS):
        moved = u + step / 2**halvings
        value = float(search(moved[None])[0])
        if moved @ moved / 2 + weight * abs(value) < merit:
            return moved, value
    return None
