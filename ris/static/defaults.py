"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.protocols import NoHitError
from ris.core.results import Estimate, warned, without_interval
from ris.static.event import Event
from ris.static.limit_state import LimitState
from ris.static.schemes.exploration import Explorer
from ris.static.schemes.findings import described
from ris.static.schemes.learning import Lesson, learn
from ris.static.schemes.samplers import crude_sampler, weighted_sampler
from ris.static.schemes.subset import subset_sampler
from ris.static.simulating import estimate_simulation
from ris.static.simulation import Simulation
from ris.static.spread import Spread

KNOWN_VARIANCE = 10  # up to this relative second moment, the search has measured it well enough to size the run
HOPELESS = 1e5  # a relative variance from which subset simulation is the better scheme
SUBSET_CALLS = 20_000_000  # that it may take by default,
FEWEST_RUNS = 64  # in at least so many runs
BY_SUBSETS = "No sampling law fitted the failures. Subset simulation misses a region towards which g does not fall."


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Run the job with the subject's default scheme. Returns None if it is no model of this package."""
    if isinstance(subject, Simulation):
        return estimate_simulation(subject, job)
    return _limit_state(subject, job) if isinstance(subject, LimitState) else None


def log_exact(subject: Any) -> float | None:
    """No model of this package has a solver."""
    return None


def _limit_state(model: LimitState, job: Job) -> Estimate:
    lesson, search = learn(model if model.vectorized else Spread(model, job.pool), job.rng())
    regions, importance = described(model, lesson, search)
    result = _sampled(model, lesson, search, job, is_costly=not model.vectorized)
    return replace(result, regions=regions, importance=importance)


def _sampled(event: Event, lesson: Lesson, search: Explorer, job: Job, *, is_costly: bool = False) -> Estimate:
    """Sample as the search has taught."""
    if not lesson.found_failure:
        return warned(_nothing_found(search, job.seed), *lesson.warnings)
    if event.budget:
        job = replace(job, n=min(job.n or DEFAULT_BUDGET, event.budget - search.calls))
    elif lesson.variance > HOPELESS:
        with suppress(NoHitError):
            return warned(_by_subsets(event, job, search), BY_SUBSETS)
    if lesson.law is None:
        sampler = crude_sampler(event, is_costly=is_costly)
        name = "crude"
    else:
        sampler = weighted_sampler(event, lesson.law, lesson.log_scale, is_costly=is_costly)
        name = str(lesson.law)
    is_known = event.budget or (lesson.law and lesson.variance < KNOWN_VARIANCE)  # a budget has no calls for a pilot
    variance = max(lesson.variance - 1, 0) if is_known else None
    return warned(job.run(sampler, name, calls=search.calls, variance=variance), *lesson.warnings)


def _by_subsets(event: Event, job: Job, search: Explorer) -> Estimate:
    sampler = subset_sampler(event, search.rng)
    runs = max((job.n or SUBSET_CALLS) // sampler.calls, FEWEST_RUNS)
    result = replace(job, n=runs).run(sampler, "subset simulation", calls=0)
    return replace(result, calls=search.calls + sampler.pilot_calls + (result.calls or 0) * sampler.calls)


def _nothing_found(search: Explorer, seed: int) -> Estimate:
    """The answer when a search finds no failure: 0, with an interval from 0 to 1 and a warning."""
    where = f"g = {search.lowest:.6g}"
    if search.levels:
        where += f", whose level has a probability of about e^{search.log_share:.3g}"
    blank = Estimate(log_value=-math.inf, relative_error=math.inf, n=0, seed=seed, calls=search.calls)
    stalled = f"No failure was found: the search stalled at {where}. No upper bound follows."
    return warned(without_interval(blank, log_most=0.0), stalled)
