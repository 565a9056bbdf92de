"""Runs a search within a share of the budget and of the time, under the user's watch."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris.adaptive.findings import Demand, Findings
from ris.adaptive.fitting import at_design_points
from ris.adaptive.search import search
from ris.adaptive.starts import design_points
from ris.adaptive.target import MOST_NUMBERS, Points, Spent, Target
from ris.core.job import DEFAULT_ERROR, Job
from ris.core.logs import exp
from ris.core.protocols import Floats, Rng
from ris.core.results import Estimate
from ris.core.threads import one_blas_thread

COMMON = 0.1  # An event as likely as this is sampled crudely.
CHAINS = 60  # A search has so many chains, however costly a run is.
CHEAP_CHAINS = 140  # Cheap runs get so many more, and one for every two coordinates, since a fit needs points for each.
CHEAP = 8.0  # A run is cheap up to so many microseconds. A costlier one gets fewer of those chains, in proportion.
FEWEST_CHAINS = 20  # No budget shrinks it further.
CALLS_A_CHAIN = 600  # A search for a probability near 1e-12 takes about so many calls for each chain.
CALLS_A_NAT = 6  # A pilot takes at least so many calls for each chain and each unit of -ln γ.
SEARCH_SHARE = 0.7  # The search may take this share of a budget, or of the time.
DESCENT_SHARE = 0.25  # A second design point is looked for if that seems to fit in this share of the budget.
DEFAULT_WORK = 1e7  # If no error was asked for, so many microseconds of counted work are enough,
TOLERABLE_ERROR = 0.1  # provided that they reach this relative error.

UNFINISHED = "The search had not ended, so there is no interval."


@dataclass(frozen=True)
class Outcome:
    """What a search found."""

    findings: Findings
    hits: Points | None = None  # weighted points of the event, if it was met
    design_points: tuple[Floats, ...] = ()
    limit: str | None = None  # "budget" or "time allowed", if that ended the search
    seconds: float = 0.0  # that it took
    is_common: bool = False


def explored(target: Target, job: Job, budget: int | None, rng: Rng) -> Outcome:
    """Search for as long as that is allowed."""
    start, allowed, outcome = time.monotonic(), budget or math.inf, Outcome(Findings())

    def so_far() -> Estimate:
        rough = job.nothing(UNFINISHED, calls=target.calls, log_most=0.0)
        return replace(rough, log_value=hits.log_mass if (hits := outcome.findings.hits) else -math.inf)

    try:
        with searching(target, job, allowed, so_far) as last_call:
            for latest in _stages(target, demand_of(job, target), allowed, last_call, rng):
                outcome = latest
    except Spent as spent:
        outcome = replace(outcome, limit=str(spent))
    if hits := outcome.findings.hits:
        outcome = replace(outcome, hits=target.defined(hits, hits.log_mass) or None)
    return replace(outcome, seconds=time.monotonic() - start)


@contextmanager
def searching(target: Target, job: Job, budget: float, so_far: Callable[[], Any]) -> Iterator[float]:
    """Within it, calls of the target show progress, and raise `Spent` once a search has had its share.

    Gives the number of the last call that the budget allows.
    """
    last_call = target.calls + SEARCH_SHARE * (budget - target.calls)
    reserved = (1 - SEARCH_SHARE) * job.pool.seconds_left

    def before_call(rows: int) -> None:
        if target.calls + rows > last_call:
            raise Spent("budget")
        if job.pool.seconds_left < reserved:
            raise Spent("time allowed")
        if job.watch:
            job.watch(target.calls, None, so_far)

    target.before_call = before_call
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield last_call
    finally:
        target.before_call = None


def _stages(target: Target, demand: Demand, budget: float, last_call: float, rng: Rng) -> Iterator[Outcome]:
    """Ordinary runs, then design points, and then the ladder."""
    chains = chains_for(target, budget)
    crude = target.ordinary(chains + (chains == target.layout.dimension), rng)  # a square would hide a transposed g
    seen = target.defined(crude[crude.scores >= target.threshold], -math.inf)
    if exp(seen.log_mass) > COMMON + 1 / math.sqrt(chains):
        yield Outcome(Findings(is_settled=True), seen, is_common=True)
        return
    best = crude.z[crude.scores.argmax()]
    points = tuple(design_points(target, best, DESCENT_SHARE * budget, rng)) if target.is_smooth else ()
    fit = at_design_points(target, points, chains, rng) if points else None
    yield Outcome(Findings(fit=fit), design_points=points)
    if fit and CALLS_A_NAT * chains * -fit.hits.log_mass > last_call - target.calls:
        raise Spent("budget")
    for findings in search(target, chains, demand, rng, fit):
        yield Outcome(findings, design_points=points)


def demand_of(job: Job, target: Target) -> Demand:
    """Where no error was asked for, a hard event may get a rougher answer in a reasonable time."""
    error = job.rel_error or DEFAULT_ERROR
    return Demand(error, TOLERABLE_ERROR, DEFAULT_WORK / target.cost) if job.is_default_error else Demand(error, error)


def chains_for(target: Target, budget: float) -> int:
    """The number of chains of a search."""
    dimension = target.layout.dimension
    wanted = CHAINS + (CHEAP_CHAINS + dimension / 2) * min(CHEAP / target.cost, 1)
    return int(max(min(wanted, MOST_NUMBERS / dimension / 4, budget / CALLS_A_CHAIN), FEWEST_CHAINS))
