"""Claims about the relative error of a scheme that is learned afresh each time (Ridder and Tuffin, 2012)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ris.certification import trends
from ris.certification.certificate import FAILS, SAMPLED, Curve
from ris.certification.claims import Claim
from ris.certification.findings import Finding, quantile
from ris.certification.integrity import EQUAL
from ris.certification.series import Series, Value
from ris.certification.sweep import Point, called
from ris.core.blocks import SamplerSource
from ris.core.diagnostics import ENOUGH, pareto_k
from ris.core.draws import SamplerError
from ris.core.logs import exp
from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Floats, Learner, NoHitError, Rng, Sampler
from ris.core.streams import Purpose, stream

FIRST_RUNS, MOST_RUNS = 64, 1024
DRAWS = 8192
LOG_MEAN, ERROR, IS_EXACT = range(3)
QUANTILES: dict[str, list[float | None]] = {  # None stands for the mean
    "weak-P-BRE": [0.5, 0.9],
    "expected-BRE": [None],
    "strong-P-BRE": [None, 0.97],
}


def learned(learner: Learner, point: Any, rng: Rng) -> Sampler | None:
    try:
        return learner(point, rng)
    except NoHitError:
        return None


def relearning(learner: Learner, point: Any) -> Sampler:
    """The whole procedure as one sampler: learn, then draw. A pilot with no hit gives draws with none."""

    def sample(n: int, rng: Rng) -> Any:
        sampler = learned(learner, point, rng)
        return sampler(n, rng) if sampler else np.zeros(n)

    return sample


@dataclass(frozen=True, eq=False)
class RunSource:
    """A block is one learning run. Its row holds ln E[Y], a draw's relative error, and whether both are exact."""

    learner: Learner
    point: Any
    label: str
    log_truth: float | None
    seed: int
    position: int
    block_size: int = 1
    releases_gil: bool = False

    def block(self, number: int, size: int) -> Moments:
        rng = stream(self.seed, Purpose.LEARNING, self.position, number)
        sampler = called("the learner", self.label, learned, self.learner, self.point, rng)
        row = self._row(sampler, number) if sampler else (-math.inf, math.inf, False)
        return replace(summarise(np.ones(1), Wanted()), rows=np.array([row], float))

    def _row(self, sampler: Sampler, number: int) -> tuple[float, float, bool]:
        if not callable(sampler):
            raise SamplerError(f"the learner returned a {type(sampler).__name__} at point {self.label}, not a sampler")
        formula = getattr(sampler, "log_moment", lambda k: None)
        mean, square = formula(1), formula(2)
        if mean is not None and square is not None:
            return mean, math.sqrt(max(exp(square - 2 * mean) - 1, 0)) if mean > -math.inf else math.inf, True
        where = f"at point {self.label} "
        drawn = SamplerSource(sampler, Wanted(), self.seed, Purpose.PILOT, self.position, where).block(number, DRAWS)
        gap = 0.0 if self.log_truth is None else abs(exp(drawn.log_mean - self.log_truth) - 1)
        blind = drawn.capped or drawn.effective_size < ENOUGH or gap > 8 * drawn.relative_error + 0.05
        return drawn.log_mean, math.inf if blind else math.sqrt(drawn.relative_variance), False


def exact_bias(runs: dict[Point, Floats]) -> Finding | None:
    """A learned scheme whose exact mean is off, as when an update drops transitions that its pilot did not see."""
    for point, rows in runs.items():
        gaps = np.expm1(np.minimum(rows[rows[:, IS_EXACT] == 1, LOG_MEAN] + point.rarity, 700))
        if point.log_truth is not None and (off := np.abs(gaps) > EQUAL).any():
            worst = float(gaps[np.abs(gaps).argmax()])
            reason = (
                f"at point {point.label}, {off.sum()} of {len(rows)} learned schemes are biased, the worst with an "
                f"exact mean of {1 + worst:.6g} times the truth. Keep every path to the target possible"
            )
            return Finding(FAILS, reason, evidence="exact", measure="bias", figure=worst, threshold=EQUAL)
    return None


def judge_runs(claim: Claim, runs: dict[Point, Floats], alpha: float) -> Finding:
    points, z = sorted(runs, key=lambda point: point.rarity), quantile(alpha / 4)
    errors = {point: np.sort(runs[point][:, ERROR]) for point in points}
    rare = points[len(points) // 2 :]
    everywhere = [point.position for point in rare]
    all_series = [_series(points, errors, share) for share in QUANTILES[claim.family]]
    distributions = tuple(_distribution(point, errors[point]) for point in points)
    curves = (all_series[-1].curve(SAMPLED), *distributions)
    pooled = np.concatenate([errors[point] for point in rare])
    if lost := int(np.isinf(pooled).sum()):
        reason = f"{lost} of {len(pooled)} runs in the rarer half found no scheme with a finite, measurable error"
        found = Finding(FAILS, reason, measure="share lost", figure=lost / len(pooled), curves=curves)
        last = np.isinf(errors[points[-1]])
        if last.sum() > z * z and last.mean() > 0.1:
            return found.but(reason=f"{reason}. The pilot has to grow with the rarity, or go by levels")
        return found.doubted(f"{reason}. Widen the sweep to see whether that share grows", everywhere)
    findings = [
        trends.along(series, z, partial(trends.bounded, order=2)).but(curves=(series.curve(SAMPLED), *distributions))
        for series in all_series
    ]
    found = min(findings, key=lambda f: (not f.fails, f.holds, not f.wants))
    if found.fails or claim.family == "weak-P-BRE":
        return found
    scaled = np.concatenate([np.hypot(1, errors[p]) / np.hypot(1, np.quantile(errors[p], 0.9)) for p in rare])
    tail = len(scaled) // 8
    shape, limit = pareto_k(scaled, tail) or 0.0, 0.0 if claim.family == "strong-P-BRE" else 1.0
    spread = (1 + max(shape, 0)) / math.sqrt(tail)
    if scaled.max() < 1.5 or shape + 3 * spread < limit:
        return found
    reason = f"the relative error has a tail of shape {shape:.2g} over the runs, against {limit:g}"
    if shape - z * spread > limit and scaled.max() > 4:
        return Finding(
            FAILS, reason, frozenset(everywhere), measure="shape", figure=shape, threshold=limit, curves=curves
        )
    return found.doubted(f"{reason}. More runs would settle it", everywhere)


def _series(points: list[Point], errors: dict[Point, Floats], share: float | None) -> Series:
    """1 + r² for the mean r of the relative error, or a quantile: the m_2 of a scheme that has that error."""

    def value(point: Point) -> Value:
        sample, n = errors[point], len(errors[point])
        if share is None:
            if sample[-1] == math.inf:
                return Value(math.nan, 0.0, 0.0, n)
            ends = sample.mean() + np.array([-2, 0, 2]) * sample.std() / math.sqrt(n)
        else:
            places = n * share + np.array([-2, 0, 2]) * math.sqrt(n * share * (1 - share))
            ends = sample[np.clip(np.round(places).astype(int), 0, n - 1)]
        low, middle, high = 2 * np.log(np.hypot(1, np.maximum(ends, 0)))
        return Value(middle, (high - low) / 4, n, n) if high < math.inf else Value(math.nan, 0.0, 0.0, n)

    return Series.of(f"(1 + {'mean' if share is None else f'{share:.0%} quantile of'} error²)", points, value)


def _distribution(point: Point, errors: Floats) -> Curve:
    places = np.unique(np.linspace(0, len(errors) - 1, 41).astype(int))
    places = places[np.isfinite(errors[places])]
    shares = (places + 1) / len(errors)
    return Curve(f"distribution at {point.label}", tuple(errors[places].tolist()), tuple(shares.tolist()))
