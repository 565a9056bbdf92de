"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ris.adaptive.fitting import proposal_for
from ris.adaptive.proposal import TINY
from ris.adaptive.sampling import sampled
from ris.adaptive.search import Outcome, explored
from ris.adaptive.starts import SAME_POINT, descended, is_near
from ris.adaptive.target import Points
from ris.core.job import Job
from ris.core.protocols import Floats, Rng, SamplerError
from ris.core.results import Estimate, Region, warned, without_interval
from ris.laws.tails import LostTail
from ris.static.limit_state import LimitState, Margins
from ris.static.simulation import Scores, Simulation
from ris.steering.runner import LONGEST_ROOM

# What a search says about a limit state: its failure regions, and which inputs matter.

POINTS = 200  # Where no law was fitted, so many failures are divided into regions.
CALL_SHARE = 0.05  # Descents to design points are begun until they have added this share to the search's calls.
LEAST_SHARE = 1e-3  # A lighter region is not listed.


def described(target: Margins, outcome: Outcome, rng: Rng) -> tuple[tuple[Region, ...], tuple[float, ...]]:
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


SATURATED = 7.3  # From this z on, a uniform variate is within about 1e-13 of 1.
NOTICED = 0.01  # No more than this share of the value may need such variates.
OUTRUNNING = 0.2  # No more than this share may come from runs that take more variates than are steered.
REPLAYED = 100  # So many runs of the event are made again, with other values of the numbers that are not steered.
REPEATING = 0.25  # If a smaller share of those are still in the event, it depends on those numbers.

NO_DIRECTION = (
    "The score gives no direction: every run that was tried scored {:.6g}. Return a score that grows as a run comes "
    "nearer to the event, such as the greatest load so far, and not whether it happened."
)
STALLED = (
    "No run reached the threshold {:.6g}: the search stalled at the score {:.6g}, beyond which the score gives no "
    "direction, or which it cannot pass."
)
SPENT = "The {} ended before the search had reached the event, so there is no interval."
UNIFORMS = (
    "The best runs have uniform variates within 1e-13 of 1, where floats run out. If the score depends on 1 - u, write "
    "u in its place, or use the generator's own method for the law."
)
TOO_LONG = (
    f"The runs take more variates than can be steered, which is {LONGEST_ROOM:,} from each call of rng in the code. "
    "The value is too low if the event needs rare values of the later ones."
)
SCRAMBLED = (
    "The simulator is chaotic, or uses the last digits of its random numbers, so those can only be drawn afresh. The "
    "value is too low if the event needs one very rare value of that kind."
)
UNSTEERED = (
    "Some of the simulator's random numbers cannot be steered, such as those of a generator that it seeds itself. "
    "The value is too low if the event needs rare values of them."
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
    if outcome.hits is None:
        reason = _spent(outcome) or f"No failure was found: the search stalled at g = {-_best(outcome).scores[0]:.6g}."
        return job.nothing(f"{reason} No upper bound follows.", calls=target.calls, log_most=0.0)
    regions, importance = described(target, outcome, rng)
    return replace(sampled(target, outcome, job, model.budget), regions=regions, importance=importance)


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
    if outcome.hits is None:
        reason, doubts = _spent(outcome), {}
        if not reason:
            score, doubts = (best := _best(outcome)).scores[0], doubts_about(target, best, rng)
            is_flat = (target.ordinary_scores == score).all()
            reason = NO_DIRECTION.format(score) if is_flat else STALLED.format(model.threshold, score)
        return job.nothing(f"{reason} No upper bound follows.", *doubts, calls=target.calls, log_most=0.0)
    doubts = {} if outcome.is_common else doubts_about(target, outcome.hits, rng)
    result = warned(sampled(target, outcome, job, model.budget), *doubts)
    return without_interval(result, log_most=0.0) if any(doubts.values()) else result


def _spent(outcome: Outcome) -> str | None:
    return outcome.limit and SPENT.format(outcome.limit)


def _best(outcome: Outcome) -> Points:
    """The highest run of a search that stalled."""
    assert outcome.findings.ladder
    top = outcome.findings.ladder.top
    return top[np.array([top.scores.argmax()])]


def doubts_about(target: Scores, runs: Points, rng: Rng) -> dict[str, bool]:
    """Warnings about what steering cannot reach on runs like these, each with whether it leaves no interval."""
    layout, doubts = runs.layout, {}
    if (
        runs.shares @ ((runs.z > SATURATED) & (layout.ceiling < np.inf) & layout.used(runs.counts)).any(axis=1)
        > NOTICED
    ):
        doubts[UNIFORMS] = True
    if runs.shares @ (runs.counts > np.maximum(layout.lengths, LONGEST_ROOM)).any(axis=1) > OUTRUNNING:
        doubts[TOO_LONG] = True
    if target.program.scrambles:
        doubts[SCRAMBLED] = False
    if target.program.bypassed:
        again = target(runs.resampled(REPLAYED, rng).on(target.layout, rng).z, rng)[0]
        doubts[UNSTEERED] = bool(np.mean(again >= target.threshold) < REPEATING)
    return doubts
