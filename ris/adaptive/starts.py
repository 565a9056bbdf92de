"""Ways into an event other than the ladder: design points, which take few calls, and probes, which ignore the score."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ris.adaptive.ladder import settled
from ris.adaptive.moves import ALL, KINDS, STRETCH, Moves
from ris.adaptive.target import Points, Spent, Target, averaged
from ris.core.protocols import Floats, Mask, Rng
from ris.steering.runner import NUMBERS_AT_ONCE

PROBES = 40  # A round makes so many probes for each chain that they may start.
UNMOVED = 10  # So many more are not moved out of the known regions.
BLIND_DISTANCES = (3, 5, 8, 13, 21, 34)  # These are tried in turn where nothing is known of the event's probability.
DISTANCE_RANGE = (0.7, 1.5)  # Probes go these multiples of a distance, since many far regions can outweigh a near one.
WIDE_DEVIATIONS = 2.0  # The spread of a wide probe puts that distance so many of its deviations out.
NEAR = 2.0  # A point belongs to a region unless it falls this far short of the region's centre, along its direction.
PROJECTIONS = 8  # A probe that is still in a known region after leaving so many is dropped.

DIFFERENCES = (0.02, 0.1, 0.5)  # A gradient is taken over the first of these at which rounding does not spoil it.
TRUE_SLOPE = 0.9  # A gradient is sound if the score rises along it by this share of what it promises.
MOST_DESCENT_STEPS = 12  # A descent that has not arrived by then is not near a design point.
MOST_HALVINGS = 6  # A step that is still no better by then leads nowhere.
LONGEST_STEP = 12.0  # Where the slope is slight, a longer step would leave the range in which g means anything.
ARRIVED = 0.1  # A step as short as this ends a descent.
SAME_POINT = 1.0  # Design points as close as this are one.
MERIT_WEIGHT = 2.5  # The weight of the gap in the merit is this multiple of the least that ensures progress.


def probed(
    target: Target,
    level: float,
    chains: int,
    rng: Rng,
    *,
    distances: Sequence[float] = BLIND_DISTANCES,
    known: Floats | None = None,
) -> Points:
    """Points above the level, mostly outside the regions with the ``known`` centres, carried in to their likely parts.

    One of several centres may lie between two regions and cover neither, so those also get some of the chains.
    """

    def run(z: Floats) -> Points:
        return target.points(z, rng, hasty=True)

    def height(points: Points) -> Floats:
        return np.where(points.scores >= level, -(points.z**2).sum(axis=1), -np.inf)

    known = np.empty((0, 0)) if known is None else known
    found, most = [], min(PROBES * chains, NUMBERS_AT_ONCE * 2 // target.layout.dimension + chains)
    for distance in distances:
        z = probes(target, most, distance, rng)
        unmoved = z[: UNMOVED * chains * (len(known) > 1)].copy()
        points = run(np.vstack([_away_from(known, z), unmoved]))
        found.append(points[points.scores >= level])
        if sum(map(len, found)) > chains / 2:
            break
    if not len(hits := Points.joined(found)):
        return hits
    hits = target.adapted(hits[np.sort(rng.permutation(len(hits))[:chains])], rng, are_typical=False)
    return settled(target, averaged(hits, run, height, rng), level, rng)


def probes(target: Target, n: int, distance: float, rng: Rng) -> Floats:
    """Ordinary points, in which the coordinates that a move would touch are pushed together or spread wide.

    A wide probe meets any half-space with a chance that does not depend on the dimension. The others meet what needs
    one variate, a few, or a stretch of them far out.
    """
    layout, shares = target.layout, (KINDS[:, 0] <= STRETCH) * (1 + (KINDS[:, 0] == ALL))
    blank, counts = np.zeros((n, layout.dimension)), np.tile(layout.lengths, (n, 1))
    shifts = Moves(layout, layout.lengths, shares / shares.sum()).proposed(blank, counts, rng, 1.0)[0]
    touched, distances = shifts != 0, distance * rng.uniform(*DISTANCE_RANGE, (n, 1))
    pushes = touched * (rng.choice([-1, 1], (n, 1)) * distances / np.sqrt(touched.sum(axis=1, keepdims=True)))
    shifts = np.where(rng.random((n, 1)) < 1 / 2, pushes, shifts * (distances / WIDE_DEVIATIONS))
    return shifts + rng.standard_normal(shifts.shape)


def _away_from(centres: Floats, z: Floats) -> Floats:
    """The rows, each moved out of the regions with these centres by taking away its projections on them."""
    distances = np.linalg.norm(centres, axis=1)
    rows, axes = np.arange(len(z) if len(centres) else 0), centres / distances[:, None]
    for _ in range(PROJECTIONS):
        if not len(rows := rows[is_near(z[rows], centres)]):
            break
        along = z[rows] @ axes.T
        worst = (along - distances).argmax(axis=1)
        z[rows] -= along[np.arange(len(rows)), worst, None] * axes[worst]
    return z[~is_near(z, centres)]


def is_near(z: Floats, centres: Floats) -> Mask:
    """Which points belong to a region with one of these centres."""
    if not len(centres):
        return np.zeros(len(z), bool)
    distances = np.linalg.norm(centres, axis=1)
    return np.asarray((z @ centres.T > distances * (distances - NEAR)).any(axis=1))


def design_points(target: Target, ordinary: Floats, most_calls: float, rng: Rng) -> Iterator[Floats]:
    """The design points that are reached from the origin, or else from an ordinary point, and from the far side."""
    before = target.calls
    with suppress(Spent):
        first = descended(target, np.zeros(len(ordinary)), rng)
        if first is None and (first := descended(target, ordinary, rng)) is None:
            return
        yield first
        if 2 * (target.calls - before) < most_calls and (other := descended(target, -first, rng, first)) is not None:
            yield other


def descended(target: Target, z: Floats, rng: Rng, known: Floats | None = None) -> Floats | None:
    """The design point, the likeliest of the event's boundary, that gradient steps from z lead to; or None.

    Each step goes to the nearest point of the tangent plane (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978), and
    is halved until it improves a merit function (Zhang and Der Kiureghian, 1995).
    """

    def gap(point: Floats) -> float:
        return float(target(point[None], rng)[0][0]) - target.threshold

    value, aim, length, difference = gap(z), z, math.inf, 0.0
    for _ in range(MOST_DESCENT_STEPS):
        try:
            gradient, difference = _gradient(target, z, value + target.threshold, difference, rng)
        except Spent:  # there is no budget to confirm the last step, but it may have landed on the boundary
            return z if length < math.inf and abs(value) < ARRIVED * np.linalg.norm(gradient) else None
        slope = float(np.linalg.norm(gradient))
        if not 0 < slope < math.inf or not math.isfinite(value):
            return None
        aim = (gradient @ z - value) / slope * (gradient / slope)
        if known is not None and np.linalg.norm(known - aim) < SAME_POINT:
            return None
        if (length := float(np.linalg.norm(aim - z))) < ARRIVED:
            break
        step = (aim - z) * min(LONGEST_STEP / length, 1)
        weight = MERIT_WEIGHT * max(np.linalg.norm(z), np.linalg.norm(aim)) / slope
        for moved in (z + step / 2**halvings for halvings in range(MOST_HALVINGS)):
            if moved @ moved / 2 + weight * abs(seen := gap(moved)) < z @ z / 2 + weight * abs(value):
                z, value = moved, seen
                break
        else:
            break
    return aim if length < SAME_POINT / 2 + difference and gradient @ aim > 0 else None


def _gradient(target: Target, z: Floats, score: float, difference: float, rng: Rng) -> tuple[Floats, float]:
    """By forward differences. Their length is chosen here if it is 0, since noise makes a gradient overpromise."""
    rows = max(NUMBERS_AT_ONCE // len(z), 1)
    for length in (difference,) if difference else DIFFERENCES:
        steps = (np.eye(min(rows, len(z) - first), len(z), first) for first in range(0, len(z), rows))
        gradient = (np.concatenate([target(z + length * step, rng)[0] for step in steps]) - score) / length
        if not difference and 0 < (slope := float(np.linalg.norm(gradient))) < math.inf:
            reach = length * math.sqrt(len(z))
            ends = target(z + np.outer([0, 2 * reach], gradient / slope), rng)[0]
            if abs(math.log(max(ends[1] - ends[0], slope * 1e-9) / (2 * reach * slope))) < -math.log(TRUE_SLOPE):
                break
    return gradient, length
