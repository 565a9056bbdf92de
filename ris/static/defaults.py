"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.protocols import NoHitError, equip
from ris.core.results import Estimate, warned
from ris.static.event import Event
from ris.static.fallbacks import by_subsets, nothing_found
from ris.static.limit_state import LimitState
from ris.static.schemes.exploration import Explorer
from ris.static.schemes.findings import described
from ris.static.schemes.learning import Lesson, learn
from ris.static.schemes.samplers import block_size, crude_sampler, weighted_sampler
from ris.static.schemes.subset import subset_sampler
from ris.static.simulating import estimate_simulation
from ris.static.simulation import Simulation
from ris.static.spread import Spread

KNOWN_VARIANCE = 10  # up to this relative second moment, the search has measured it well enough to size the run
HOPELESS = 1e5  # a relative variance from which subset simulation is the better scheme
SUBSET_CALLS = 20_000_000  # that it may take by default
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
        return nothing_found(job, search.calls, _stalled(search), *lesson.warnings)
    if event.budget:
        job = replace(job, n=min(job.n or DEFAULT_BUDGET, event.budget - search.calls))
    elif lesson.variance > HOPELESS:
        with suppress(NoHitError):
            subsets = subset_sampler(event, search.rng)
            searched = search.calls + subsets.pilot_calls
            return warned(by_subsets(subsets, job, most_calls=job.n or SUBSET_CALLS, searched=searched), BY_SUBSETS)
    if lesson.law is None:
        sampler = crude_sampler(event)
        name = "crude"
    else:
        sampler = weighted_sampler(
            lesson.law, lesson.log_scale, read=lambda u: (event.margins_or_nan(u), u), refuse=event.margins
        )
        name = str(lesson.law)
    sampler = equip(sampler, block_size=block_size(event, is_costly=is_costly))
    is_known = event.budget or (lesson.law and lesson.variance < KNOWN_VARIANCE)  # a budget has no calls for a pilot
    variance = max(lesson.variance - 1, 0) if is_known else None
    return warned(job.run(sampler, name, calls=search.calls, variance=variance), *lesson.warnings)


def _stalled(search: Explorer) -> str:
    where = f"g = {search.lowest:.6g}"
    if search.levels:
        where += f", whose level has a probability of about e^{search.log_share:.3g}"
    return f"No failure was found: the search stalled at {where}."
