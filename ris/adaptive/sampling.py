"""From a search to an estimate: chooses the plan that takes the fewest calls, and runs it on fresh draws."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ris.adaptive.exploring import DEFAULT_WORK, FEWEST_CHAINS, TOLERABLE_ERROR, Outcome, demand_of
from ris.adaptive.findings import Check, Demand
from ris.adaptive.fitting import Fit
from ris.adaptive.ladder import Ladder
from ris.adaptive.plans import Plan
from ris.adaptive.target import MOST_NUMBERS, Target
from ris.core.caveats import Cause, without
from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.logs import LOG_SAFE, exp
from ris.core.results import Estimate, warned, without_interval

BUDGET_SLACK = 0.95  # The rest of a budget covers rows that pad a block, or that have to be run again.
MOST_WORK = 1e9  # So many microseconds of counted work end a run that has no other limit.
ROUGHEST_ERROR = 0.3  # A run that cannot expect to reach this relative error gets no interval.

FEWEST_DRAWS = 2000  # A proposal has thin spots that fewer draws would not meet.
FEWEST_CLIMBS = 32  # The spread of so many climbs gives a fair interval.
FINAL_SHARE = 0.2  # Sampling takes at least this share of the search's calls, which costs little and tests it further.
SIZE_MARGIN = 1.2  # So many times the draws that seem needed are taken, so that few runs have to be extended.
CLIMB_VARIANCE = 0.25  # A climb is made large enough for this relative variance; a smaller one's law is too skewed.
RUNG_VARIANCE = 1.0  # Chains are lengthened until each adds this much to the variance at a rung, and so mix well.
DRAW_RATIOS = (0.03, 0.1, 0.3, 1, 3, 10, 30)  # The draws that go with a climb are one of these multiples of its calls.

UNCHECKED = "The {} was too small to look for other ways to the event."
UNSETTLED = "Each new search found more ways to the event, so the value may be too low."
UNFITTED = "No sampling law fitted the event, and no ladder could be climbed, so the value may be far too low."


def sampled(target: Target, outcome: Outcome, job: Job, budget: int | None) -> Estimate:
    """The estimate, from draws that the search has not seen."""
    searched, demand = target.calls, demand_of(job, target)
    allowed = min(job.n or math.inf, max(BUDGET_SLACK * ((budget or math.inf) - searched), 2))
    most_calls = allowed if allowed < math.inf else MOST_WORK / target.cost
    in_time = max(job.pool.seconds_left, 0) * searched / outcome.seconds * (job.pool.workers or 1)
    affordable: float = min(most_calls, in_time)
    plans = _plans(target, outcome, demand, affordable)
    plan = min(plans, key=lambda plan: max(demand.calls(plan.work), plan.calls * _fewest(plan)) + plan.work)
    is_sound = plan.work < ROUGHEST_ERROR**2 * affordable or outcome.is_common or bool(outcome.limit)
    if not is_sound:
        most_calls = min(most_calls, DEFAULT_WORK / target.cost)
    size = max(SIZE_MARGIN * demand.calls(plan.work) / plan.calls, _fewest(plan), FINAL_SHARE * searched / plan.calls)
    if job.is_default_error and not budget and plan.work / demand.error**2 > demand.usual_calls:
        job = replace(job, rel_error=TOLERABLE_ERROR)

    def finish(result: Estimate) -> Estimate:
        warnings = without(result.warnings, Cause.HEAVY_TAIL)  # the check has judged the tail, and far better
        result = replace(result, warnings=warnings, calls=searched + result.n * plan.calls)
        if plan.proposal and not plan.ladder and outcome.findings.check:  # it may have seen weights that draws have not
            result = replace(result, relative_error=max(result.relative_error, outcome.findings.check.error(result.n)))
        if not outcome.findings.is_settled:
            result = warned(result, UNCHECKED.format(outcome.limit) if outcome.limit else UNSETTLED)
        return result if is_sound else without_interval(warned(result, UNFITTED), log_most=0.0)

    most = max(int(min(most_calls / plan.calls, job.n or DEFAULT_BUDGET)), 2)
    # Climbs are skewed, and few. So their error e is widened to about e(1 + e), as for an interval of the logarithm.
    skew = math.sqrt(2) * min(plan.variance / min(size, most), 1) ** 0.75 if plan.ladder else 0.0
    return replace(job, n=most).run(plan, str(plan), skew, finish, size=size)


def _fewest(plan: Plan) -> int:
    return FEWEST_CLIMBS if plan.ladder else FEWEST_DRAWS


def _plans(target: Target, outcome: Outcome, demand: Demand, most_calls: float) -> Iterator[Plan]:
    """Crude sampling, the proposal alone, and the ladder with more or fewer draws of the proposal beside it."""
    assert outcome.hits is not None
    found, log_scale = outcome.findings, outcome.hits.log_mass
    crude = Plan(target, log_scale, math.expm1(min(-log_scale, LOG_SAFE / 2)))
    if crude.variance < most_calls or not found.fit:
        yield crude
    if found.fit:
        yield replace(crude, variance=found.moment(demand) - 1, proposal=found.fit.proposal.on(target.layout))
    if found.ladder and found.ladder.is_complete:
        climb = _climb(crude, found.ladder, most_calls)
        plans = [_beside(climb, found.fit, found.check, ratio) for ratio in DRAW_RATIOS] if found.fit else [climb]
        yield from (plan for plan in plans if plan.calls * FEWEST_CLIMBS <= SIZE_MARGIN * most_calls)


def _climb(crude: Plan, ladder: Ladder, most_calls: float) -> Plan:
    """The ladder alone, with as many chains as keep a climb's law from being skewed, if the calls allow."""
    ladder = ladder.lengthened(max(ladder.variance / len(ladder.rungs) / RUNG_VARIANCE, 1))
    wanted = min(ladder.variance / CLIMB_VARIANCE, most_calls / ladder.calls / FEWEST_CLIMBS)
    chains = int(max(min(wanted, MOST_NUMBERS / crude.target.layout.dimension), FEWEST_CHAINS))
    variance = math.expm1(min(ladder.variance / chains, LOG_SAFE / 2))
    return replace(crude, variance=variance, ladder=ladder, chains=chains, draws=0)


def _beside(climb: Plan, fit: Fit, check: Check | None, ratio: float) -> Plan:
    """The climb, with draws of the proposal for the points that weigh so little that one draw cannot skew the sum."""
    draws, check = math.ceil(ratio * climb.calls), check or Check(np.ones(1), np.full(1, np.inf))
    is_drawn = check.log_weights <= (log_cap := math.log(draws * CLIMB_VARIANCE))
    drawn = float(check.shares[is_drawn].sum())
    moment = max(check.shares[is_drawn] @ np.exp(check.log_weights[is_drawn]), drawn * min(fit.moment, exp(log_cap)))
    variance, proposal = (1 - drawn) * climb.variance + moment / draws, fit.proposal.on(climb.target.layout)
    return replace(climb, variance=variance, proposal=proposal, draws=draws, log_cap=climb.log_scale + log_cap)
