"""Checks that the draws are what they are said to be: independent, and true to the sampler's own formulas."""

import math
from collections.abc import Iterable

import numpy as np

from ris.certification.certificate import EXACT, FAILS, HOLDS
from ris.certification.findings import Finding, quantile, undecided, widen
from ris.certification.sweep import Point, listed
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp
from ris.core.protocols import Floats

EQUAL = 5e-7  # relative: the solver's accuracy, and a truth typed with seven digits
RESOLUTION = 0.015  # how closely the mean is checked against its formula, where that is affordable
AFFORDABLE = 1 << 20


def repeat_lag(draws: Floats, alpha: float) -> int | None:
    """A distance at which draws coincide far more often than independent ones would, by Chernoff's bound."""
    from scipy import fft, special

    if (n := len(draws)) < 64:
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


def repeats(points: list[Point], alpha: float) -> Finding | None:
    for point in points:
        if lag := repeat_lag(point.moments.head, alpha / len(points)):
            return Finding(
                FAILS,
                f"the draws are not independent: at point {point.label} they repeat {lag:,} apart. "
                "Take every random number from the rng that the sampler is given",
            )
    return None


def exact_agreement(points: list[Point]) -> Finding | None:
    """E[Y] against the truth, where formulas give both."""
    for point in points:
        if bias := getattr(point.sampler, "bias", None):
            return Finding(FAILS, f"the scheme is biased at point {point.label}: {bias}", evidence=EXACT)
    means = [(point, point.exact(1)) for point in points]
    gaps = {p: mean - p.log_truth for p, mean in means if mean is not None and p.log_truth is not None}
    if not gaps or any(mean is None for _, mean in means):
        return None
    point = max(gaps, key=lambda p: abs(gaps[p]) - 1e-12 * abs(p.rarity))
    gap = exp(gaps[point]) - 1
    found = Finding(HOLDS, "", evidence=EXACT, measure="bias", figure=gap, threshold=EQUAL)
    if abs(gap) > EQUAL + 1e-12 * abs(point.rarity):
        return found.but(
            outcome=FAILS, reason=f"the exact mean is {1 + gap:.9g} times the truth at point {point.label}"
        )
    where = "every point" if len(gaps) == len(points) else f"the anchored points {listed([*gaps])}"
    return found.but(reason=f"the exact mean equals the truth at {where}; a bias beyond {EQUAL:g} is excluded")


def matches_formulas(points: list[Point], orders: Iterable[float], alpha: float) -> Finding:
    """Compare each sample moment with its formula.

    Y^k is not negative, so Bernstein's inequality bounds a shortfall from the exact variance alone, whatever the
    sample has seen. Where that variance is too large, no shortfall counts.
    """
    orders, wants, checked = sorted({1, *orders}), set(), False
    level = alpha / (2 * len(points) * len(orders))
    z, surprise = quantile(level), -math.log(level)
    for point, k in ((point, k) for k in orders for point in points):
        moments, formula, square = point.moments, point.exact(k), point.exact(2 * k)
        if formula is None or not math.isfinite(formula):
            continue
        n, carriers = moments.n, moments.effective_size if k == 1 else moments.effective_size_of(k)
        gap = min(exp((moments.log_mean if k == 1 else moments.log_moment(k)) - formula), 1e100) - 1
        if k == 1 and moments.mean < 0:
            gap = -2 - gap
        sampled = (1 + gap) * math.sqrt(max(1 / carriers - 1 / n, 0)) if carriers else 0.0
        variance = math.inf if square is None else max(exp(square - 2 * formula) - 1, 0)
        below = math.sqrt(2 * variance * surprise / n) + surprise / n + 10 * k * EQUAL
        above = min(widen(z, 1.5 / math.sqrt(max(carriers, 1))) * abs(sampled), 1 / level)
        above = max(above, below if below < 1 else 0) + 0.001 if carriers >= ENOUGH else 1 / level
        if moments.signed:
            below = above = max(below, above)
        if not -below <= gap <= above:
            name = "mean" if k == 1 else f"moment of order {k:g}"
            reason = (
                f"at point {point.label} the {name} of the draws is {1 + gap:.4g} times what log_moment says, where "
                f"{max(1 - below, 0):.4g} to {1 + above:.4g} is allowed. The simulator does not follow its formula"
            )
            return Finding(FAILS, reason, evidence=EXACT, measure="gap", figure=gap)
        if k == 1:
            checked |= below < 1 or carriers >= ENOUGH
            reachable = RESOLUTION < below < RESOLUTION * math.sqrt(AFFORDABLE / n)
            if reachable or (below < 1 and abs(gap) > 0.6 * below + 0.001):
                wants.add(point.position)
    if not checked:
        reason = "the exact moments are too large for the draws to be checked against them. Add milder points"
        return undecided(reason, [points[0].position]).but(evidence=EXACT)
    return Finding(HOLDS, "the draws agree with the exact moments", frozenset(wants), EXACT)
