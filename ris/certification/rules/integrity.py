"""Checks that the draws are what they are said to be: independent, and true to the sampler's own formulas."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ris.certification.evidence.gaps import LARGEST_RATIO, TOLERANCE
from ris.certification.evidence.points import Point, listed
from ris.certification.evidence.series import quantile, skew_of, widen
from ris.certification.record.verdicts import EXACT, FAILS, HOLDS
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.mean import for_bias
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, show
from ris.core.moments import Moments
from ris.core.protocols import Floats, Hooks

EQUAL = 5e-7  # relative: the solver's accuracy, and a truth typed with seven digits
RESOLUTION = 0.015  # how closely the mean is checked against its formula, where that is affordable
AFFORDABLE = 1 << 20  # draws
UNEASY = 0.6  # of the allowed gap: a mean further off than that gets more draws
FEWEST_DRAWS = 64  # in which repeats can be told from chance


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
    carriers = moments.effective_size if k == 1 else moments.effective_size_of(k)
    log_sampled = moments.log_mean if k == 1 else moments.log_moment(k)
    gap = min(exp(log_sampled - formula), LARGEST_RATIO) - 1
    ratio = show(log_sampled - formula)
    if k == 1 and moments.mean < 0:
        gap, ratio = -2 - gap, f"-{ratio}"
    n, surprise = moments.n, -math.log(level)
    variance = math.inf if square is None else max(exp(square - 2 * formula) - 1, 0)
    below = math.sqrt(2 * variance * surprise / n) + surprise / n + 10 * k * EQUAL
    above = 1 / level
    if carriers >= ENOUGH:
        error = abs((1 + gap) * math.sqrt(max(1 / carriers - 1 / n, 0)))
        above = (
            max(min(widen(quantile(level), skew_of(carriers)) * error, above), below if below < 1 else 0) + TOLERANCE
        )
    if moments.signed:
        below = above = max(below, above)
    return _Check(gap, below, above, ratio)


def _could_be_sharper(check: _Check, n: int) -> bool:
    is_within_reach = RESOLUTION < check.below < RESOLUTION * math.sqrt(AFFORDABLE / n)
    return is_within_reach or (check.below < 1 and abs(check.gap) > UNEASY * check.below + TOLERANCE)
