"""Checks that the draws are what they are said to be.

They must be independent, and true to the sampler's own formulas. On request, their likelihood ratios must have the
mean 1, and the intervals that they give must cover the truth as often as they promise.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ris.certification.findings import Finding, undecided
from ris.certification.mean import for_bias
from ris.certification.points import (
    BATCH,
    LARGEST_RATIO,
    TOLERANCE,
    Anchor,
    Gap,
    Point,
    listed,
    quantile,
    skew_of,
    widen,
)
from ris.certification.record import EXACT, FAILS, HOLDS, PlotSeries
from ris.certification.series import error_of
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import exp, log, show
from ris.core.moments import Moments
from ris.core.protocols import Floats, Hooks

EQUAL = 5e-7  # Exact means that differ by less are equal, given a solver's accuracy and a truth with seven digits.
RESOLUTION = 0.015  # The mean is checked against its formula this closely, where that is affordable.
AFFORDABLE = 1 << 20  # That check may take so many draws.
UNEASY = 0.6  # A mean that is off by more than this share of the allowed gap gets more draws.
FEWEST_DRAWS = 64  # In fewer draws, repeats cannot be told from chance.
LIKELIHOOD_MARGIN = 0.1  # To hold, E[L] must be shown to lie this near to 1.


def is_sorted(moments: Moments) -> bool:
    """Do the first draws only rise, or only fall, where there are enough different ones for that to be no chance?"""
    later, earlier = moments.head[1:], moments.head[:-1]
    varies = moments.squares > 0 and moments.hits > ENOUGH and moments.n - moments.hits not in range(1, ENOUGH)
    return bool(varies and (np.all(later >= earlier) or np.all(later <= earlier)))


def repeat_lag(draws: Floats, alpha: float) -> int | None:
    """A distance at which draws coincide far more often than independent ones would, by Chernoff's bound."""
    from scipy import fft, special

    if (n := len(draws)) < FEWEST_DRAWS:
        return None
    middle = np.partition(draws, n // 2)[n // 2]
    head = max(draws > middle, draws < middle, key=np.count_nonzero)
    if not (share := float(head.mean())):
        return None
    size = fft.next_fast_len(2 * n, real=True)
    pairs = n - np.arange(1, n - n // 8)
    both = fft.irfft(np.abs(fft.rfft(head.astype(float), size)) ** 2, size)[1 : len(pairs) + 1]
    seen = np.clip(both / pairs, share**2, 1)
    surprise = pairs / 2 * (special.rel_entr(seen, share**2) + special.rel_entr(1 - seen, 1 - share**2))
    return int(surprise.argmax()) + 1 if surprise.max() > math.log(2 * n / alpha) else None


def repeats(points: Sequence[Point], alpha: float) -> Finding | None:
    """A finding that voids every claim, if the draws at some point repeat."""
    for point in points:
        if lag := repeat_lag(point.moments.head, alpha / len(points)):
            return Finding(
                FAILS,
                f"the draws are not independent: at point {point.label} they repeat {lag:,} apart",
                advice=Advice.USE_RNG,
            )
    return None


def exact_agreement(points: Sequence[Point]) -> Finding | None:
    """E[Y] against the truth, where formulas give both."""
    for point in points:
        if bias := Hooks(point.sampler).bias:
            return Finding(
                FAILS, f"the scheme is biased at point {point.label}: {bias}", evidence=EXACT, advice=Advice.KEEP_PATHS
            )
    means = [(point, point.exact(1)) for point in points]
    gaps = {p: mean - p.log_truth for p, mean in means if mean is not None and p.log_truth is not None}
    if not gaps or any(mean is None for _, mean in means):
        return None
    point = max(gaps, key=lambda p: abs(gaps[p]) - 1e-12 * abs(p.rarity))
    gap = exp(gaps[point]) - 1
    found = Finding(HOLDS, "", evidence=EXACT, measure="bias", figure=gap, threshold=EQUAL)
    if abs(gap) > EQUAL + 1e-12 * abs(point.rarity):
        return found.refuted(
            for_bias(gap), reason=f"the exact mean is {show(gaps[point], 9)} times the truth at point {point.label}"
        )
    where = "every point" if len(gaps) == len(points) else f"the anchored points {listed([*gaps])}"
    return found.but(reason=f"the exact mean equals the truth at {where}; a bias beyond {EQUAL:g} is excluded")


def matches_formulas(points: Sequence[Point], orders: Iterable[float], alpha: float) -> Finding:
    """Compare each sample moment with its formula."""
    orders = sorted({1, *orders})
    level = alpha / (2 * len(points) * len(orders))
    checks = [(point, k, check) for k in orders for point in points if (check := _check(point, k, level))]
    for point, k, check in checks:
        if not -check.below <= check.gap <= check.above:
            name = "mean" if k == 1 else f"moment of order {k:g}"
            reason = (
                f"at point {point.label} the {name} of the draws is {check.ratio} times what log_moment says, "
                f"where {max(1 - check.below, 0):.4g} to {1 + check.above:.4g} is allowed. The simulator does not "
                "follow its formula"
            )
            return Finding(FAILS, reason, evidence=EXACT, measure="gap", figure=check.gap, advice=Advice.CHECK_FORMULA)
    means = {point: check for point, k, check in checks if k == 1}
    if not any(check.below < 1 or point.moments.effective_size >= ENOUGH for point, check in means.items()):
        reason = "the exact moments are too large for the draws to be checked against them"
        return undecided(reason, Advice.MILDER_POINTS, [points[0].position]).but(evidence=EXACT)
    wants = frozenset(point.position for point, check in means.items() if _could_be_sharper(check, point.moments.n))
    return Finding(HOLDS, "the draws agree with the exact moments", wants, EXACT)


class _Check(NamedTuple):
    """A sample moment over its formula, less 1, and how far below and above 0 chance can put that."""

    gap: float
    below: float
    above: float
    ratio: str  # 1 + gap as text, which is right also where it is tiny or huge


def _check(point: Point, k: float, level: float) -> _Check | None:
    """Y^k is not negative, so Bernstein's inequality bounds a shortfall from the exact variance alone, whatever the
    sample has seen. Where that variance is too large, no shortfall counts. An excess among few draws has Markov's."""
    moments, formula, square = point.moments, point.exact(k), point.exact(2 * k)
    if formula is None or not math.isfinite(formula):
        return None
    size = moments.effective_size if k == 1 else moments.effective_size_of(k)
    log_sampled = moments.log_mean if k == 1 else moments.log_moment(k)
    gap = min(exp(log_sampled - formula), LARGEST_RATIO) - 1
    ratio = show(log_sampled - formula)
    if k == 1 and moments.mean < 0:
        gap, ratio = -2 - gap, f"-{ratio}"
    n, surprise = moments.n, -math.log(level)
    variance = math.inf if square is None else max(exp(square - 2 * formula) - 1, 0)
    below = math.sqrt(2 * variance * surprise / n) + surprise / n + 10 * k * EQUAL
    above = 1 / level
    if size >= ENOUGH:
        error = abs((1 + gap) * error_of(size, n))
        sampling = min(widen(quantile(level), skew_of(size)) * error, above)
        above = max(sampling, below if below < 1 else 0) + TOLERANCE
    if moments.signed:
        below = above = max(below, above)
    return _Check(gap, below, above, ratio)


def _could_be_sharper(check: _Check, n: int) -> bool:
    is_within_reach = RESOLUTION < check.below < RESOLUTION * math.sqrt(AFFORDABLE / n)
    return is_within_reach or (check.below < 1 and abs(check.gap) > UNEASY * check.below + TOLERANCE)


def unit_likelihood(points: Sequence[Point], alpha: float) -> Finding:
    """E[L] = 1 raises false alarms and misses real faults, so no other claim rests on it."""
    gaps = {p: Gap.between(p.moments.likelihood, Anchor("", 0.0)) for p in points if p.moments.likelihood}
    if len(gaps) < len(points):
        return undecided("the sampler gives no likelihood ratios", Advice.GIVE_LIKELIHOOD)
    z = quantile(alpha / (2 * len(points)))
    bounds = {point: abs(gap.size) + gap.reach(z) for point, gap in gaps.items()}
    point = max(gaps, key=lambda p: (gaps[p].misses(z), bounds[p]))
    gap = gaps[point]
    reason = f"the mean likelihood ratio is {gap.ratio()} ± {gap.reach(z):.2g} at point {point.label}, the worst"
    found = Finding(HOLDS, reason, measure="E[L] - 1", figure=gap.size, threshold=LIKELIHOOD_MARGIN)
    if gap.misses(z):
        reason += ". Sound schemes raise this alarm too, since paths that miss the event carry E[L]"
        return found.refuted(Advice.CHECK_RATIO, reason=reason, wants=[point.position] if gap.size < 0 else [])
    if loose := [p.position for p in points if bounds[p] > LIKELIHOOD_MARGIN]:
        return found.doubted(f"{reason}, which is too rough", Advice.DRAW_MORE, loose)
    return found


# Schruben's (1980) coverage function, and its Kolmogorov-Smirnov distance from the diagonal.

COVERAGE_TOLERANCE = 0.1  # The coverage function may lie this far from the diagonal.
USUAL_LEVEL = 0.95  # The reason quotes the coverage of the intervals of this level.
OFF_CENTRE = 8  # If the mean of all batches is off by so many standard errors, it is blamed and not their size.
PLOTTED_LEVELS = np.linspace(0, 1, 41)  # So many levels make a smooth plot.


class _Distance(NamedTuple):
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
        distances[point] = _Distance(size, band, levels)
    refuted = [point for point, distance in distances.items() if distance.size - distance.band > COVERAGE_TOLERANCE]
    point = max(refuted or distances, key=lambda point: distances[point].size + distances[point].band)
    size, band, levels = distances[point]
    found = Finding(
        HOLDS,
        f"the coverage function is {size:.3g} ± {band:.2g} from the diagonal at point {point.label}, the worst, "
        f"against {COVERAGE_TOLERANCE}; of {len(levels):,} {USUAL_LEVEL:.0%} intervals from {BATCH:,} draws each, "
        f"{np.mean(levels < USUAL_LEVEL):.1%} covered",
        measure="KS distance",
        figure=size,
        bounds=(size - band, size + band),
        threshold=COVERAGE_TOLERANCE,
        curves=tuple(map(_curve, distances, distances.values())),
    )
    if refuted:
        if (centre := _wrong_centre(point)) is None:
            reason = f"{found.reason}. A batch is too small for this scheme's rare draws"
            return found.refuted(Advice.LARGER_RUNS, reason=reason)
        reason = f"{found.reason}. They are centred on {show(centre, 7)} times the truth, so the mean is off"
        return found.refuted(for_bias(centre), reason=reason)
    loose = [
        point.position for point, distance in distances.items() if distance.size + distance.band > COVERAGE_TOLERANCE
    ]
    return found.doubted(found.reason, Advice.MORE_RUNS, loose) if loose else found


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


def _curve(point: Point, distance: _Distance) -> PlotSeries:
    covered = tuple(round(float(np.mean(distance.levels < level)), 4) for level in PLOTTED_LEVELS)
    return PlotSeries(f"coverage at {point.label}", tuple(PLOTTED_LEVELS.tolist()), covered, (distance.band,))
