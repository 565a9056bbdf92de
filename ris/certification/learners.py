"""Claims about the relative error of a scheme that is learned afresh each time (Ridder and Tuffin, 2012)."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ris.certification.checks import EQUAL
from ris.certification.claims import Claim, Topic
from ris.certification.findings import Finding, curve
from ris.certification.gathering import ERROR, IS_EXACT, LOG_MEAN
from ris.certification.growth import bounded
from ris.certification.mean import agreement
from ris.certification.points import NEGLIGIBLE, Point, quantile, rarer_points
from ris.certification.record import EXACT, FAILS, SAMPLED, PlotSeries
from ris.certification.series import Series, Value
from ris.certification.trends import along
from ris.core.advice import Advice
from ris.core.diagnostics import INFINITE_VARIANCE, pareto_k
from ris.core.logs import LOG_SAFE, show
from ris.core.protocols import Floats

LOST_SHARE = 0.1  # If more of the runs at the rarest point find no scheme, every claim fails.
HARDLY_VARIES = 1.5  # An error hardly varies if its largest value is within this many times its 90% quantile.
VARIES_WIDELY = 4  # A tail can refute only if the largest error is this many times that quantile.
FAINTEST_TAIL = 0.1  # A power tail of a smaller shape may pass for a bounded error.
TAIL_SHARE = 8  # The tail is one run in this many.
PLOTTED = 41  # So many points make a smooth plot of a distribution function.


class _Demand(NamedTuple):
    """What a claim asks of the relative error over the runs."""

    quantiles: list[float | None]  # these must stay bounded; None is the root mean square
    heaviest: float | None  # the Pareto shape that its tail must stay below


DEMANDS = {
    "weak-P-BRE": _Demand([0.5, 0.9], None),
    "expected-BRE": _Demand([None], INFINITE_VARIANCE),
    "strong-P-BRE": _Demand([None, 0.97], 0.0),
}
Errors = dict[Point, Floats]  # each run's relative error, in increasing order


def findings(points: Sequence[Point], claims: Collection[Claim], alpha: float) -> dict[Claim, Finding]:
    """What the learning runs say, if there are any. Each confidence bound has the nominal level alpha."""
    runs = {point: point.learning.moments.rows for point in sorted(points, key=lambda p: p.position) if point.learning}
    if not runs:
        return {}
    if biased := _exact_bias(runs):
        return {claim: biased for claim in claims if claim.topic is not Topic.LIKELIHOOD}
    mean = agreement(points, alpha)
    errors = {point: np.sort(runs[point][:, ERROR]) for point in sorted(runs, key=lambda point: point.rarity)}
    found = {claim: _judged(claim, errors, quantile(alpha)) for claim in claims if claim.topic is Topic.LEARNER}
    if _bad_runs_explain(mean, errors, quantile(alpha)):
        reason = "the mean falls short, as it also does when a few runs learn a very bad scheme"
        mean = mean.doubted(reason, Advice.STEADY_LEARNER, [point.position for point in errors])
        found |= {claim: mean for claim in claims if claim.topic is Topic.MEAN}
        return {claim: own if own.fails else mean.showing(own) for claim, own in found.items()}
    return {claim: mean if mean.fails and not own.fails else own for claim, own in found.items()}


def _bad_runs_explain(mean: Finding, errors: Errors, z: float) -> bool:
    """One run serves a whole block of draws. If E[r²] may be infinite, a sound learner has blocks with no hit."""
    is_short = mean.fails and (mean.figure or 0) < 0
    is_measured = all(own[-1] < math.inf for own in errors.values())
    return is_short and is_measured and _heaviest_power(errors, z) > INFINITE_VARIANCE


def _exact_bias(runs: dict[Point, Floats]) -> Finding | None:
    """A learned scheme whose exact mean is off, as when an update drops transitions that its pilot did not see."""
    for point, rows in runs.items():
        log_ratios = rows[rows[:, IS_EXACT] == 1, LOG_MEAN] + point.rarity
        gaps = np.expm1(np.minimum(log_ratios, LOG_SAFE))
        if point.log_truth is not None and (off := np.abs(gaps) > EQUAL).any():
            place = np.abs(gaps).argmax()
            worst = float(gaps[place])
            reason = (
                f"at point {point.label}, {off.sum()} of {len(rows)} learned schemes are biased, the worst with an "
                f"exact mean of {show(float(log_ratios[place]), 6)} times the truth"
            )
            return Finding(
                FAILS, reason, evidence=EXACT, measure="bias", figure=worst, threshold=EQUAL, advice=Advice.KEEP_PATHS
            )
    return None


def _judged(claim: Claim, errors: Errors, z: float) -> Finding:
    quantiles, heaviest = DEMANDS[claim.family]
    all_series = [_series(errors, share) for share in quantiles]
    distributions = [_distribution(point, own) for point, own in errors.items()]
    curves = (curve(all_series[-1], SAMPLED), *distributions)
    rare = {point: errors[point] for point in rarer_points([*errors])}
    if lost := _lost_runs(rare, z):
        return lost.but(curves=curves)
    trends = [
        along(series, z, partial(bounded, order=2)).but(curves=(curve(series, SAMPLED), *distributions))
        for series in all_series
    ]
    found = min(trends, key=lambda trend: (not trend.fails, trend.holds, not trend.wants))
    if found.fails:
        return found.refuted(Advice.GROW_PILOT)
    return found if heaviest is None else _with_tail(found, rare, heaviest, z, curves)


def _lost_runs(rare: Errors, z: float) -> Finding | None:
    pooled = np.concatenate([*rare.values()])
    if not (lost := int(np.isinf(pooled).sum())):
        return None
    reason = f"{lost} of {len(pooled)} runs in the rarer half found no scheme with a finite, measurable error"
    found = Finding(FAILS, reason, measure="share lost", figure=lost / len(pooled))
    last = np.isinf([*rare.values()][-1])
    if last.sum() > z * z and last.mean() > LOST_SHARE:
        return found.refuted(Advice.GROW_PILOT)
    return found.doubted(f"{reason}, and that share may grow", Advice.EXTEND, [p.position for p in rare])


def _with_tail(found: Finding, rare: Errors, limit: float, z: float, curves: tuple[PlotSeries, ...]) -> Finding:
    """A bounded E[r²], or a bounded r, also needs a light enough tail over the runs, however small r usually is."""
    scaled = np.concatenate(
        [np.hypot(NEGLIGIBLE, own) / np.hypot(NEGLIGIBLE, np.quantile(own, 0.9)) for own in rare.values()]
    )
    tail = len(scaled) // TAIL_SHARE
    shape = pareto_k(scaled, tail) or 0.0
    spread = (1 + max(shape, 0)) / math.sqrt(tail)
    hardly_varies = scaled.max() < HARDLY_VARIES and _heaviest_power(rare, z) < max(limit, FAINTEST_TAIL)
    if hardly_varies or shape + z * spread < limit:
        return found
    everywhere = frozenset(point.position for point in rare)
    reason = f"the relative error has a tail of shape {shape:.2g} over the runs, against {limit:g}"
    if shape - z * spread > limit and scaled.max() > VARIES_WIDELY:
        heavy = Finding(FAILS, reason, everywhere, measure="shape", figure=shape, threshold=limit)
        return heavy.refuted(Advice.STEADY_LEARNER, curves=curves)
    return found.doubted(f"{reason}, which leaves it open", Advice.MORE_RUNS, everywhere)


def _heaviest_power(errors: Errors, z: float) -> float:
    """An upper bound on a, if the errors are c·U^-a. Hill's sum of k log excesses is then a times a Gamma(k)."""
    from scipy import special

    tops = [np.log(np.hypot(NEGLIGIBLE, own[-(len(own) // TAIL_SHARE) - 1 :])) for own in errors.values()]
    excesses = np.concatenate([top[1:] - top[0] for top in tops])
    return float(excesses.sum() / special.gammaincinv(len(excesses), special.ndtr(-z)))


def _series(errors: Errors, share: float | None) -> Series:
    """The mean or a quantile of 1 + r², which is the m_2 of a scheme with the relative error r."""
    name = "mean" if share is None else f"{share:.0%} quantile of"
    return Series.of(f"(1 + {name} error²)", [*errors], lambda point: _statistic(errors[point], share))


def _statistic(sample: Floats, share: float | None) -> Value:
    n, two_errors = len(sample), np.array([-2, 0, 2])
    unknown = Value(math.nan, 0.0, 0.0, n)
    if share is None:
        if sample[-1] == math.inf:
            return unknown
        squares = sample**2
        ends = np.sqrt(np.maximum(squares.mean() + two_errors * squares.std() / math.sqrt(n), 0))
    else:
        places = n * share + two_errors * math.sqrt(n * share * (1 - share))
        ends = sample[np.clip(np.round(places).astype(int), 0, n - 1)]
    low, middle, high = 2 * np.log(np.hypot(1, np.maximum(ends, 0)))
    return Value(middle, (high - low) / 4, n, n) if high < math.inf else unknown


def _distribution(point: Point, errors: Floats) -> PlotSeries:
    places = np.unique(np.linspace(0, len(errors) - 1, PLOTTED).astype(int))
    places = places[np.isfinite(errors[places])]
    shares = (places + 1) / len(errors)
    return PlotSeries(f"distribution at {point.label}", tuple(errors[places].tolist()), tuple(shares.tolist()))
