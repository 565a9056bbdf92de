"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from dataclasses import replace
from typing import Any

from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.results import Estimate, warned
from ris.static.limit_state import LimitState
from ris.static.schemes.learning import crude_sampler, learn, mixture_sampler, nothing_found


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Run the job with the subject's default scheme. Returns None if it is no model of this package."""
    return _limit_state(subject, job) if isinstance(subject, LimitState) else None


def log_exact(subject: Any) -> float | None:
    """No model of this package has a solver."""
    return None


def _limit_state(model: LimitState, job: Job) -> Estimate:
    lesson, search = learn(model, job.rng())
    if not lesson.found_failure:
        return warned(nothing_found(search, job.seed), *lesson.warnings)
    if model.budget:
        job = replace(job, n=min(job.n or DEFAULT_BUDGET, model.budget - search.calls))
    if lesson.mixture is None:
        sampler = crude_sampler(model)
        name = "crude"
    else:
        sampler = mixture_sampler(model, lesson.mixture, lesson.log_scale)
        name = str(lesson.mixture)
    return warned(job.run(sampler, name, calls=search.calls), *lesson.warnings)
