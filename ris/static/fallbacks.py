"""The answers that are left when a search has taught no sampling law."""

import math
from dataclasses import replace
from typing import Any

from ris.core.job import Job
from ris.core.results import Estimate, warned, without_interval

FEWEST_RUNS = 64  # of subset simulation, whatever they cost


def by_subsets(sampler: Any, job: Job, *, most_calls: float, searched: int) -> Estimate:
    """Repeat a subset simulation as often as ``most_calls`` allows. ``searched`` counts the calls made before."""
    runs = max(int(most_calls / sampler.calls), FEWEST_RUNS)
    result = replace(job, n=runs).run(sampler, "subset simulation", calls=0)
    return replace(result, calls=searched + (result.calls or 0) * sampler.calls)


def nothing_found(job: Job, calls: int, reason: str, *warnings: str) -> Estimate:
    """0, with an interval from 0 to 1, and the reason as its first warning."""
    blank = Estimate(log_value=-math.inf, relative_error=math.inf, n=0, seed=job.seed, calls=calls)
    return warned(without_interval(blank, log_most=0.0), f"{reason} No upper bound follows.", *warnings)
