"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ris.adaptive.fitting import proposal_for
from ris.adaptive.proposal import TINY
from ris.adaptive.sampling import sampled
from ris.adaptive.search import SPENT, Outcome, explored
from ris.adaptive.starts import SAME_POINT, descended, is_near
from ris.adaptive.target import Points, Target
from ris.core.job import Job
from ris.core.protocols import Floats, Rng, SamplerError
from ris.core.results import Estimate, Region, warned, without_interval
from ris.laws.tails import LostTail
from ris.static.limit_state import LimitState, Margins
from ris.static.simulation import Scores, Simulation

POINTS = 200  # Where no law was fitted, so many failures are divided into regions.
CALL_SHARE = 0.05  # Descents to design points are begun until they have added this share to the search's calls.
LEAST_SHARE = 1e-3  # A lighter region is not listed.

NO_FAILURE = "No failure was found: the search stalled at g = {:.6g}."
NO_DIRECTION = (
    "The score gives no direction: every run that was tried scored {:.6g}. Return a score that grows as a run comes "
    "nearer to the event, such as the greatest load so far, and not whether it happened."
)
STALLED = (
    "No run reached the threshold {:.6g}: the search stalled at the score {:.6g}, beyond which the score gives no "
    "direction, or which it cannot pass."
)


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Run the job with the subject's default scheme. Returns None if it is no model of this package."""
    if isinstance(subject, Simulation):
        return _simulation(subject, job)
    return _limit_state(subject, job) if isinstance(subject, LimitState) else None


def log_exact(subject: Any) -> float | None:
    """No model of this package has a solver."""
    return None


def _limit_state(model: LimitState, job: Job) -> Estimate:
    target, rng = Margins(model, job.pool), job.rng()
    outcome = explored(target, job, model.budget, rng)
    if outcome.hits is not None:
        regions, importance = _described(target, outcome, rng)
        return replace(sampled(target, outcome, job, model.budget), regions=regions, importance=importance)
    reason = SPENT.format(outcome.limit) if outcome.limit else NO_FAILURE.format(-_best(outcome).scores[0])
    return _unreached(target, job, reason)


def _simulation(model: Simulation, job: Job) -> Estimate:
    target = Scores(model, rng := job.rng())
    try:
        return _simulated(target, model, job, rng)
    except SamplerError as error:
        if not isinstance(error.__cause__, LostTail):
            raise
        return job.nothing(f"There is no interval, since {error.__cause__}.", calls=target.calls, log_most=0.0)


def _simulated(target: Scores, model: Simulation, job: Job, rng: Rng) -> Estimate:
    outcome = explored(target, job, model.budget, rng)
    if outcome.hits is not None:
        doubts = {} if outcome.is_common else target.doubts(outcome.hits, rng)
        result = warned(sampled(target, outcome, job, model.budget), *doubts)
        return without_interval(result, log_most=0.0) if any(doubts.values()) else result
    if outcome.limit:
        return _unreached(target, job, SPENT.format(outcome.limit))
    score = (best := _best(outcome)).scores[0]
    is_flat = (target.ordinary_scores == score).all()
    reason = NO_DIRECTION.format(score) if is_flat else STALLED.format(model.threshold, score)
    return _unreached(target, job, reason, *target.doubts(best, rng))


def _unreached(target: Target, job: Job, reason: str, *doubts: str) -> Estimate:
    return job.nothing(f"{reason} No upper bound follows.", *doubts, calls=target.calls, log_most=0.0)


def _best(outcome: Outcome) -> Points:
    """The highest run of a search that stalled."""
    assert outcome.findings.ladder
    return outcome.findings.ladder.top.best


def _described(target: Margins, outcome: Outcome, rng: Rng) -> tuple[tuple[Region, ...], tuple[float, ...]]:
    """The regions, heaviest first, and the inputs' importance factors."""
    hits, fit = outcome.hits, outcome.findings.fit
    if hits is None or outcome.is_common:
        return (), ()
    centres = fit.proposal.centres if fit else np.empty(0)
    centres = centres if len(centres) else proposal_for(hits.resampled(POINTS, rng)).centres
    nearest = (hits.z @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    masses = np.bincount(nearest, hits.shares, len(centres))
    last_call = 0 if outcome.limit else target.calls * (1 + CALL_SHARE)
    axes, points, shares = [*outcome.design_points], [*outcome.design_points], [0.0] * len(outcome.design_points)
    for law in np.argsort(-masses)[: np.count_nonzero(masses > LEAST_SHARE)]:
        if (region := _region_of(centres[law], axes)) is None:
            design = descended(target, centres[law], rng) if target.calls < last_call else None
            if design is None or (region := _same(design, points)) is None:
                region = len(points)
                axes.append(centres[law] if design is None else design)
                points.append(_likeliest(hits[nearest == law]) if design is None else design)
                shares.append(0.0)
        shares[region] += masses[law]
    model, weights = target.model, np.array(shares) / sum(shares)
    squares = model.scores(np.array(axes)) ** 2
    importance = weights @ (squares / (squares.sum(axis=1, keepdims=True) + TINY))
    regions = map(Region, weights.tolist(), map(tuple, model.at(np.array(points)).tolist()))
    listed = sorted((region for region in regions if region.share), reverse=True)
    return tuple(listed), tuple((importance / (importance.sum() + TINY)).tolist())


def _region_of(centre: Floats, axes: list[Floats]) -> int | None:
    return next((at for at, axis in enumerate(axes) if is_near(centre[None], axis[None])[0]), None)


def _same(point: Floats, points: list[Floats]) -> int | None:
    return next((at for at, other in enumerate(points) if np.linalg.norm(other - point) < SAME_POINT), None)


def _likeliest(points: Points) -> Floats:
    return points.z[np.linalg.norm(points.z, axis=1).argmin()]
