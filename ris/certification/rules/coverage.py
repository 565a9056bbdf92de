"""Schruben's (1980) coverage function, and its Kolmogorov-Smirnov distance from the diagonal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris.certification.evidence.gathering import BATCH
from ris.certification.evidence.points import Point
from ris.certification.record.verdicts import HOLDS, Curve
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.mean import for_bias
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import log, show
from ris.core.protocols import Floats

TOLERANCE = 0.1
USUAL_LEVEL = 0.95  # whose coverage the reason quotes
OFF_CENTRE = 8  # standard errors of the mean of all batches, beyond which that mean is blamed and not their size
PLOTTED_LEVELS = np.linspace(0, 1, 41)


class Distance(NamedTuple):
    """The Kolmogorov-Smirnov distance at one point, its band, and the levels that it comes from."""

    size: float
    band: float
    levels: Floats


def least_levels(rows: Floats, log_truth: float) -> Floats:
    """η* of each batch: the least confidence level whose interval holds the truth."""
    from scipy.special import erf

    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        miss = np.abs(rows[:, 1] - np.exp(log_truth - rows[:, 0]))
        levels = np.where(rows[:, 1] == 0, 1.0, erf(miss / rows[:, 2] / np.sqrt(2)))
    exact = (miss < 100 * ROUNDING) & (rows[:, 2] < ROUNDING)  # such intervals are neither too wide nor too narrow
    count = int(exact.sum())
    levels[exact] = (np.arange(count) + 0.5) / max(count, 1)
    return levels


def coverage(points: Sequence[Point], alpha: float) -> Finding:
    """It fails if the distance at some point is above the tolerance, and holds if it is below at all of them."""
    from scipy import stats

    known = {
        p: least_levels(p.batches.moments.rows, p.log_truth) for p in points if p.batches and p.log_truth is not None
    }
    if not known:
        return undecided("coverage can be measured only where the truth is given", Advice.GIVE_TRUTH)
    distances = {}
    for point, levels in known.items():
        if len(levels) <= 1:
            return undecided(f"point {point.label} has too few draws for batches of {BATCH:,}", Advice.DRAW_MORE)
        band = float(np.sqrt(np.log(2 * len(known) / alpha) / (2 * len(levels))))  # Massart (1990)
        size = float(stats.ks_1samp(levels, stats.uniform.cdf, method="asymp").statistic)
        distances[point] = Distance(size, band, levels)
    refuted = [point for point, distance in distances.items() if distance.size - distance.band > TOLERANCE]
    point = max(refuted or distances, key=lambda point: distances[point].size + distances[point].band)
    size, band, levels = distances[point]
    found = Finding(
        HOLDS,
        f"the coverage function is {size:.3g} ± {band:.2g} from the diagonal at point {point.label}, the worst, "
        f"against {TOLERANCE}; of {len(levels):,} {USUAL_LEVEL:.0%} intervals from {BATCH:,} draws each, "
        f"{np.mean(levels < USUAL_LEVEL):.1%} covered",
        measure="KS distance",
        figure=size,
        bounds=(size - band, size + band),
        threshold=TOLERANCE,
        curves=tuple(map(_curve, distances, distances.values())),
    )
    if refuted:
        if (centre := _wrong_centre(point)) is None:
            reason = f"{found.reason}. A batch is too small for this scheme's rare draws"
            return found.refuted(Advice.LARGER_RUNS, reason=reason)
        reason = f"{found.reason}. They are centred on {show(centre, 7)} times the truth, so the mean is off"
        return found.refuted(for_bias(centre), reason=reason)
    loose = [point.position for point, distance in distances.items() if distance.size + distance.band > TOLERANCE]
    return found.doubted(f"{found.reason}", Advice.MORE_RUNS, loose) if loose else found


def _wrong_centre(point: Point) -> float | None:
    """ln of the mean of all the batches over the truth, if that mean is plainly off."""
    assert point.batches
    assert point.log_truth is not None
    rows = point.batches.moments.rows
    if np.count_nonzero(rows[:, 1]) < ENOUGH:
        return None
    top = float(rows[:, 0].max())
    means = rows[:, 1] * np.exp(rows[:, 0] - top)
    mean, error = float(means.mean()), float(means.std() / np.sqrt(len(means)))
    centre = top + log(mean) - point.log_truth
    return centre if mean > 0 and abs(centre) * mean > OFF_CENTRE * error and OFF_CENTRE * error < mean else None


def _curve(point: Point, distance: Distance) -> Curve:
    covered = tuple(round(float(np.mean(distance.levels < level)), 4) for level in PLOTTED_LEVELS)
    return Curve(f"coverage at {point.label}", tuple(PLOTTED_LEVELS.tolist()), covered, (distance.band,))
