"""Schruben's (1980) coverage function, and its Kolmogorov-Smirnov distance from the diagonal."""

from collections.abc import Callable

import numpy as np

from ris.certification.certificate import FAILS, HOLDS, Curve
from ris.certification.findings import Finding, undecided
from ris.certification.sweep import Point
from ris.core.diagnostics import ROUNDING
from ris.core.protocols import Floats

BATCH = 1000
FIRST_BATCHES = 512
TOLERANCE = 0.1
LEVELS = np.linspace(0, 1, 41)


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


def coverage(points: list[Point], rows: Callable[[Point], Floats], alpha: float) -> Finding:
    from scipy import stats

    known = [(p, p.log_truth) for p in points if p.log_truth is not None]
    if not known:
        return undecided("coverage can be measured only where the truth is given")
    distances, curves = {}, []
    for point, log_truth in known:
        levels = least_levels(rows(point), log_truth)
        if len(levels) < 2:
            return undecided(f"point {point.label} has too few draws for batches of {BATCH:,}")
        band = float(np.sqrt(np.log(2 * len(known) / alpha) / (2 * len(levels))))  # Massart (1990)
        distances[point] = float(stats.ks_1samp(levels, stats.uniform.cdf, method="asymp").statistic), band, levels
        covered = tuple(round(float(np.mean(levels < level)), 4) for level in LEVELS)
        curves.append(Curve(f"coverage at {point.label}", tuple(LEVELS.tolist()), covered, (band,)))
    refuted = [p for p, (distance, band, _) in distances.items() if distance - band > TOLERANCE]
    point = max(refuted or distances, key=lambda p: distances[p][0] + distances[p][1])
    distance, band, levels = distances[point]
    found = Finding(
        HOLDS,
        f"the coverage function is {distance:.3g} ± {band:.2g} from the diagonal at point {point.label}, the worst, "
        f"against {TOLERANCE}; of {len(levels):,} 95% intervals from {BATCH:,} draws each, "
        f"{np.mean(levels < 0.95):.1%} covered",
        measure="KS distance",
        figure=distance,
        bounds=(distance - band, distance + band),
        threshold=TOLERANCE,
        curves=tuple(curves),
    )
    if refuted:
        return found.but(outcome=FAILS, reason=f"{found.reason}. A batch is too small for this scheme's rare draws")
    loose = [p.position for p, (distance, band, _) in distances.items() if distance + band > TOLERANCE]
    return found.doubted(f"{found.reason}. More batches would settle it", loose) if loose else found
