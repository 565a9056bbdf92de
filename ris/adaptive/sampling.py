"""From a search to an estimate: chooses the plan that takes the fewest calls, and runs it on fresh draws.

A plan draws by the proposal alone, or by the proposal and the ladder together, which share the event out by weight.
The proposal takes the points that it gives a weight below a cap, so that its part has bounded weights, and climbs of
the ladder take the rest. The sum is unbiased, however poor the proposal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ris.adaptive.fitting import HEAVY, Fit, drawn_hits
from ris.adaptive.ladder import Ladder
from ris.adaptive.proposal import Proposal
from ris.adaptive.search import DEFAULT_WORK, FEWEST_CHAINS, Check, Demand, Outcome, demand_of
from ris.adaptive.target import MOST_NUMBERS, Points, Target
from ris.core.blocks import draws_per_block
from ris.core.diagnostics import Cause, without
from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.logs import LOG_SAFE, exp, group_log_sum, log_total
from ris.core.protocols import Draws, Floats, Mask, Rng
from ris.core.results import Estimate, warned, without_interval

BLOCK_MICROSECONDS = 20_000  # A block of draws takes about so long.
FEWEST_ROWS = 16  # A block has so many runs, however costly they are.
MOST_ROWS = 4096  # It has no more, so that a short estimate still has blocks to share out.
MOST_CLIMBS = 16  # No more climbs go side by side, so that even the shortest run has blocks to share out.
CLIMBING_SHARE = 0.5  # They take this share of a block's rows, since each row is kept in several copies.
UNKNOWN_RATIO = -1.0  # The ratios of misses are not worth computing, but must not look like those of crude draws.

SLACK = 0.95  # The rest of a budget or of the time covers rows that pad a block, or that have to be run again.
MOST_WORK = 1e9  # So many microseconds of counted work end a run that has no other limit.
ROUGHEST_ERROR = 0.3  # A run that cannot expect to reach this relative error gets no interval.

FEWEST_DRAWS = 2000  # A proposal has thin spots that fewer draws would not meet.
FEWEST_CLIMBS = 32  # The spread of so many climbs gives a fair interval.
BAREST_CLIMBS = 12  # Where a budget or the time allows no more, Student's law makes do with so many.
FINAL_SHARE = 0.2  # Sampling takes at least this share of the search's calls, which costs little and tests it further.
SIZE_MARGIN = 1.2  # So many times the draws that seem needed are taken, so that few runs have to be extended.
CLIMB_VARIANCE = 0.25  # A climb is made large enough for this relative variance; a smaller one's law is too skewed.
RUNG_VARIANCE = 1.0  # Chains are lengthened until each adds this much to the variance at a rung, and so mix well.
DRAW_RATIOS = (0.03, 0.1, 0.3, 1, 3, 10, 30)  # The draws that go with a climb are one of these multiples of its calls.

UNCHECKED = "The {} was too small to look for other ways to the event."
UNSETTLED = "Each new search found more ways to the event, so the value may be too low."
ROUGH = (
    "Neither a fitted law nor splitting could give an interval within the budget or the time, so the value is only a "
    "rough one, and may be far too low."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """A sampler. A draw is one of the proposal, or else a whole climb with so many draws of the proposal beside it."""

    target: Target
    log_scale: float  # a rough ln γ
    variance: float  # the relative variance that a draw should have
    proposal: Proposal | None = None  # if there is neither this nor a ladder, the draws are crude
    ladder: Ladder | None = None
    chains: int = 0
    draws: int = 1
    log_cap: float = math.inf

    @property
    def calls(self) -> int:
        """Those of a draw."""
        return self.draws + (self.chains * self.ladder.calls if self.ladder else 0)

    @property
    def work(self) -> float:
        """The calls that it takes for a relative variance of 1."""
        return self.calls * self.variance

    @property
    def block_size(self) -> int:
        """The draws in a block."""
        return int(np.clip(CLIMBING_SHARE * self.rows / self.chains, 1, MOST_CLIMBS)) if self.ladder else self.rows

    @property
    def rows(self) -> int:
        """The runs that are made at once."""
        return self.target.block_size(draws_per_block(BLOCK_MICROSECONDS / self.target.cost, FEWEST_ROWS, MOST_ROWS))

    def __str__(self) -> str:
        if self.ladder is None:
            return str(self.proposal or "crude")
        climbs = f"splitting on {len(self.ladder.rungs)} levels with {self.chains:,} chains"
        return f"{climbs}, beside {self.proposal}" if self.proposal else climbs

    def __call__(self, n: int, rng: Rng) -> Draws | Mask:
        """n independent draws."""
        if self.ladder:
            return Draws(self.climbs(n, rng), UNKNOWN_RATIO)
        if self.proposal is None:
            points = self.target.ordinary(n, rng)
            return np.arange(n) < len(self._defined(points[points.scores >= self.target.threshold]))
        log_y, hits = np.full(n, -np.inf), self._defined(drawn_hits(self.target, self.proposal, n, rng))
        log_y[: len(hits)] = hits.log_weights + math.log(n)
        return Draws(log_y, UNKNOWN_RATIO)

    def climbs(self, n: int, rng: Rng) -> Floats:
        """ln of n draws, each of which is a climb."""
        assert self.ladder
        with np.errstate(all="ignore"):
            top, owners = self.ladder.climbed(self.target, n, self.chains, rng)
            if (is_undefined := top.scores == np.inf).any():
                self._defined(top.weighted(top.log_weights - math.log(n)))
            is_left = ~is_undefined & (self.proposal.weigh(top) > self.log_cap if self.proposal and len(top) else True)
            log_y = group_log_sum(owners[is_left], top.log_weights[is_left], n)
            if not self.draws:
                return log_y
            return np.logaddexp(log_y, [log_total(np.array([*self._capped(rng)])) for _ in range(n)])

    def _capped(self, rng: Rng) -> Iterator[float]:
        """ln of the proposal's part of one draw, in pieces."""
        for done in range(0, self.draws, self.rows):
            assert self.proposal
            hits = self._defined(drawn_hits(self.target, self.proposal, n := min(self.rows, self.draws - done), rng))
            yield hits[hits.log_weights + math.log(n) <= self.log_cap].log_mass + math.log(n / self.draws)

    def _defined(self, hits: Points) -> Points:
        return self.target.defined(hits, self.log_scale)


def sampled(target: Target, outcome: Outcome, job: Job, budget: int | None) -> Estimate:
    """The estimate, from draws that the search has not seen."""
    searched, demand, found = target.calls, demand_of(job, target), outcome.findings
    allowed, in_time = calls_left(target, job, budget, outcome.seconds)
    plan, is_sound = chosen(target, outcome, demand, min(most_calls := min(allowed, job.n or math.inf), in_time))
    if not is_sound and job.n:  # so few calls are no use, but it is the draws that n limits, and a climb is one
        climbs, is_sound = chosen(target, outcome, demand, min(allowed, in_time))
        if is_sound := is_sound and climbs.ladder is not None:
            plan, most_calls = climbs, FEWEST_CLIMBS * climbs.calls
    most = (most_calls if is_sound else min(most_calls, DEFAULT_WORK / target.cost)) / plan.calls
    most = max(int(min(most, job.n or DEFAULT_BUDGET)), 2)
    size = max(max(SIZE_MARGIN * demand.calls(plan.work), FINAL_SHARE * searched) / plan.calls, fewest(plan))
    if job.is_default_error and not budget and plan.work / demand.error**2 > demand.usual_calls:
        job = replace(job, rel_error=demand.tolerable)

    def finish(result: Estimate) -> Estimate:
        result = replace(result, calls=searched + result.n * plan.calls)
        if found.check or plan.ladder:  # the check knows the weights' tail better than draws do, and climbs cap it
            result = replace(result, warnings=without(result.warnings, Cause.HEAVY_TAIL))
        if found.check and plan.proposal and not plan.ladder:
            result = replace(result, relative_error=max(result.relative_error, found.check.error(max(result.n, 1))))
        if not found.is_settled:
            result = warned(result, unsettled(outcome.limit))
        if is_sound:
            return result
        rough = replace(result, log_value=max(result.log_value, plan.log_scale), warnings=(ROUGH,))
        return without_interval(rough, log_most=0.0)

    # Climbs are skewed, and few. So their error e is widened to about e(1 + e), as for an interval of the logarithm.
    skew = math.sqrt(2) * min(plan.variance / min(size, most), 1) ** 0.75 if plan.ladder else 0.0
    return replace(job, n=most).run(plan, str(plan), skew, finish, size=size)


def unsettled(limit: str | None) -> str:
    """The warning for a search that had not settled when this limit, or else its last round, ended it."""
    return UNCHECKED.format(limit) if limit else UNSETTLED


def calls_left(target: Target, job: Job, budget: int | None, seconds: float) -> tuple[float, float]:
    """Those that the budget allows, and those that the time allows, after a search that took so many seconds."""
    in_time = SLACK * max(job.pool.seconds_left, 0) * target.calls / seconds * (job.pool.workers or 1)
    return SLACK * (budget - target.calls) if budget else max(MOST_WORK / target.cost, job.n or 0), in_time


def chosen(target: Target, outcome: Outcome, demand: Demand, most_calls: float) -> tuple[Plan, bool]:
    """The plan that meets the demand in the fewest calls, and whether so many calls can give it an interval."""
    plans = _plans(target, outcome, demand, most_calls)
    plan = min(plans, key=lambda plan: max(demand.calls(plan.work), plan.calls * fewest(plan)) + plan.work)
    is_fitted = plan.work < HEAVY and (outcome.is_common or plan.proposal is not None)
    return plan, is_fitted or plan.work < ROUGHEST_ERROR**2 * most_calls


def fewest(plan: Plan) -> int:
    """The least number of its draws that gives a fair interval."""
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
        yield from (plan for plan in plans if plan.calls * BAREST_CLIMBS <= most_calls)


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
    checked = float(check.shares[is_drawn] @ np.exp(check.log_weights[is_drawn]))
    moment = max(checked, drawn * min(fit.moment, exp(log_cap)))
    variance, proposal = (1 - drawn) * climb.variance + moment / draws, fit.proposal.on(climb.target.layout)
    return replace(climb, variance=variance, proposal=proposal, draws=draws, log_cap=climb.log_scale + log_cap)
