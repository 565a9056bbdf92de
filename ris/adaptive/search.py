"""The search for an event: climb a ladder, fit a proposal to what it found, and check it against the next climb.

A proposal's own draws never show what it misses. So it is weighed on a sample of the event that it was not fitted to,
and probes look for parts to which the score does not lead. Laws are added until neither finds anything that matters.
`explored` does all that within a share of the budget and of the time, under the user's watch.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ris.adaptive.fitting import HEAVY, NEAR_IDEAL, Fit, at_design_points, proposal_for, refined
from ris.adaptive.ladder import Ladder, pilot, settled
from ris.adaptive.proposal import Proposal
from ris.adaptive.starts import design_points, probed
from ris.adaptive.target import MOST_NUMBERS, Points, Spent, Target
from ris.core.job import DEFAULT_ERROR, Job
from ris.core.logs import LOG_SAFE, effective_size, exp, log_total
from ris.core.protocols import Floats, Rng
from ris.core.results import Estimate
from ris.core.threads import one_blas_thread

BIAS_SHARE = 0.25  # A proposal may miss a part of the event that is this share of the error asked for.
DISAGREEMENT = 4.0  # A proposal's value may fall short of a climb's by so many standard errors.

MOST_ROUNDS = 6  # After so many, a proposal that still lacks something is left to the ladder's care.
MOST_FAILURES = 2  # So is one that fails so many checks in a row.
POOR_SHARE = 0.1  # It fails if, even without this share of the event, it takes this share of the ladder's calls.
WORTHWHILE = 2.0  # Work on a proposal goes on only if sampling would take so many times the search's calls.
JUMPING = 0.6  # A check's chains spread this share of their moves over all kinds, so that they jump between regions.
BLIND_EFFORT = 2  # With no ladder, probes start so many times the search's chains.
MOST_ESCAPES = 4  # A climb may be helped off so many plateaus by probes.

COMMON = 0.1  # An event as likely as this is sampled crudely.
CHAINS = 60  # A search has so many chains, however costly a run is.
CHEAP_CHAINS = 140  # Cheap runs get so many more, and one for every two coordinates, since a fit needs points for each.
CHEAP = 8.0  # A run is cheap up to so many microseconds. A costlier one gets fewer of those chains, in proportion.
FEWEST_CHAINS = 20  # No budget shrinks it further.
CALLS_A_CHAIN = 600  # A search for a probability near 1e-12 takes about so many calls for each chain.
CALLS_A_NAT = 6  # A pilot takes at least so many calls for each chain and each unit of -ln γ.
SEARCH_SHARE = 0.7  # The search may take this share of a budget, or of the time.
DESCENT_SHARE = 0.25  # A second design point is looked for if that seems to fit in this share of the budget.
DEFAULT_WORK = 1e7  # If no error was asked for, so many microseconds of counted work may be enough.
TOLERABLE_ERROR = 0.1  # They are enough if they reach this relative error.

UNFINISHED = "The search had not ended, so there is no interval."
SPENT = "The {} ended before the search had reached the event, so there is no interval."


@dataclass(frozen=True)
class Demand:
    """The error that is asked for. If that takes more than ``usual_calls``, the ``tolerable`` error will do."""

    error: float
    tolerable: float
    usual_calls: float = math.inf

    @property
    def ignored(self) -> float:
        """The share of the event that is too small to matter."""
        return BIAS_SHARE * self.error

    def calls(self, work: float) -> float:
        """Those that sampling would take, if it takes ``work`` calls for a relative variance of 1."""
        return min(work / self.error**2, max(work / self.tolerable**2, self.usual_calls))


@dataclass(frozen=True)
class Check:
    """Each point's share of the event, and ln of the weight that it would have as a draw, over γ.

    The mean of those weights over the event is the proposal's relative second moment. So a part of the event that the
    proposal all but never draws shows here at once, where its own draws would never show it.
    """

    shares: Floats
    log_weights: Floats

    @classmethod
    def of(cls, fit: Fit, sample: Points, ladder: Ladder) -> "Check":
        """If the climb gives clearly more than the proposal, the difference counts as a point that is never drawn."""
        shares, log_weights = sample.shares, fit.proposal.weigh(sample) - fit.hits.log_mass
        doubt = DISAGREEMENT * math.sqrt(ladder.variance / ladder.chains + 1 / effective_size(fit.hits.log_weights))
        shortfall = sample.log_mass - doubt - fit.hits.log_mass
        return cls.short_by(shortfall if ladder.is_complete else 0.0, shares, log_weights)

    @classmethod
    def short_by(cls, shortfall: float, shares: Floats, log_weights: Floats) -> "Check":
        """The check of a proposal whose value is surely too low by this much in the logarithm."""
        if shortfall <= 0:
            return cls(shares, log_weights)
        return cls(np.append(shares * math.exp(-shortfall), -math.expm1(-shortfall)), np.append(log_weights, np.inf))

    def moment(self, ignored: float) -> float:
        """The proposal's relative second moment, without the share ``ignored`` of the event that weighs most."""
        order = np.argsort(-self.log_weights)
        counted = order[self.shares[order].cumsum() > ignored]
        return exp(log_total(np.log(self.shares[counted]) + self.log_weights[counted]))

    def error(self, n: int) -> float:
        """The relative error of n draws. Points that weigh too much to be met in so many count as a bias."""
        order = np.argsort(self.log_weights)
        variances = (self.shares * np.exp(np.minimum(self.log_weights, LOG_SAFE / 2)))[order].cumsum() - 1
        biases = 1 - self.shares[order].cumsum()
        return math.sqrt((np.maximum(variances, 0) / n + biases**2).min())


@dataclass(frozen=True)
class Findings:
    """What a search has learned so far."""

    ladder: Ladder | None = None  # the latest, which may have stalled
    fit: Fit | None = None
    check: Check | None = None
    is_settled: bool = False  # the last probes have found nothing that matters and that the check had not shown

    @property
    def ladder_work(self) -> float:
        """The calls that climbs take for a relative variance of 1."""
        return self.ladder.variance * self.ladder.calls if self.ladder and self.ladder.is_complete else math.inf

    @property
    def hits(self) -> Points | None:
        """A sample of the event: the proposal's if it covers most of it, since that is the more precise."""
        samples = [self.fit.hits] if self.fit else []
        if self.ladder and self.ladder.is_complete and not (self.check and self.check.moment(1 / 2) < HEAVY**2):
            samples.append(self.ladder.top)
        return max(samples, key=lambda points: points.log_mass, default=None)  # a poor method errs on the low side

    def moment(self, demand: Demand) -> float:
        """The proposal's relative second moment, by its own draws or by its check, whichever shows more."""
        checked = self.check.moment(demand.ignored) if self.check else 0.0
        return max(self.fit.moment, checked) if self.fit else math.inf


def _rounds(target: Target, chains: int, demand: Demand, rng: Rng, fit: Fit | None = None) -> Iterator[Findings]:
    """Start from a fit, if there is one. Yields the findings whenever they change, since `Spent` may end the search."""
    found, first_call, failures = Findings(fit=fit), target.calls, 0

    def is_worth_improving(moment: float) -> bool:
        calls = demand.calls(min(moment, found.ladder_work))
        return moment > NEAR_IDEAL and calls > WORTHWHILE * (target.calls - first_call)

    refine = partial(refined, target, chains=chains, rng=rng, is_worth_improving=is_worth_improving)
    for rounds_left in reversed(range(MOST_ROUNDS)):
        fit, ladder = found.fit, found.ladder
        if ladder is None or ladder.is_complete:
            ladder = pilot(target, target.ordinary(chains, rng), -math.inf, chains, rng)
        yield (found := replace(found, ladder=ladder))
        if not len(top := _top(target, ladder, fit, rng)):
            return
        sample, strays, is_done = _spread_out(target, top, fit, chains, rng), top[:0], False
        if fit:
            yield (found := replace(found, check=(check := Check.of(fit, sample, ladder))))
            failures = failures + 1 if check.moment(POOR_SHARE) > POOR_SHARE * found.ladder_work else 0
            is_done = rounds_left <= 1 or failures >= MOST_FAILURES or not is_worth_improving(found.moment(demand))
            strays = found_by_probes(target, fit, sample, ladder, rng)
        proposal = _extended(target, fit, [strays] if is_done else [strays, sample], rng)
        if not (new := (proposal and refine(proposal)) or fit):  # no law meets this part, but there may be another
            proposal = _extended(target, None, [found_by_probes(target, None, sample, ladder, rng)], rng)
            if not (proposal and (new := refine(proposal))):
                yield replace(found, is_settled=True)
                return
        least_error = math.sqrt(new.moment / (target.calls - first_call))  # sampling may well get below the demand
        if fit and is_done and _gain(fit, new, sample) < min(demand.ignored, least_error / 2):
            rival = replace(found, fit=new, check=Check.of(new, sample.on(target.layout, rng), ladder))
            yield replace(min(found, rival, key=lambda each: each.moment(demand)), is_settled=True)
            return
        first_check = Check.of(new, sample.on(target.layout, rng), ladder)  # in case there is no time for a fair one
        yield (found := replace(found, fit=new, check=found.check or first_check))


def _top(target: Target, ladder: Ladder, fit: Fit | None, rng: Rng) -> Points:
    """The ladder's top. If it stalled: the proposal's hits, or else the top of a climb that probes help on."""
    if fit and not ladder.is_complete:
        return fit.hits.on(target.layout, rng)
    for _ in range(MOST_ESCAPES):
        level = min(math.nextafter(ladder.top.scores.max(), math.inf), target.threshold)
        if ladder.is_complete or not len(points := probed(target, level, ladder.chains, rng)):
            break
        ladder = pilot(target, points, level, ladder.chains, rng)
    return ladder.top[ladder.top.scores >= target.threshold].on(target.layout, rng)


def _spread_out(target: Target, top: Points, fit: Fit | None, chains: int, rng: Rng) -> Points:
    """A fair sample of the event, in which the points that weigh most as draws have more and lighter descendants.

    Chains part the points that have a common ancestor, and some jump to like regions that the climb has lost.
    """
    chances = top.shares
    if fit:
        log_weights = np.minimum(fit.proposal.weigh(top), fit.log_heavy) + top.log_weights
        chances = (chances + top.weighted(log_weights).shares) / 2
    starts = target.adapted(top.resampled(chains, rng, chances), rng)
    return settled(target, starts, target.threshold, rng, JUMPING)


def found_by_probes(target: Target, fit: Fit | None, sample: Points, ladder: Ladder, rng: Rng) -> Points:
    """Points of the event to which the score need not lead, and which the proposal would seldom draw.

    Where the ladder has stalled, probes are the only check, and they get the calls that climbs would have taken.
    """
    distance = math.sqrt(-2 * min(max(fit.hits.log_mass if fit else -math.inf, sample.log_mass), -1))
    chains = ladder.chains // 2 if ladder.is_complete else BLIND_EFFORT * ladder.chains
    if fit is None:
        return probed(target, target.threshold, chains, rng, distances=(distance,))
    centres = fit.proposal.on(target.layout).centres
    known = centres[np.linalg.norm(centres, axis=1) > distance / 2]
    points = probed(target, target.threshold, chains, rng, distances=(distance,), known=known)
    strays = points[fit.proposal.weigh(points) > fit.hits.log_mass + math.log(HEAVY * NEAR_IDEAL)]
    if not len(strays):
        return strays
    # A law that is fitted to a few points is mostly noise, so they breed, and the shorter ones most.
    chances = strays.weighted(-(strays.z**2).sum(axis=1) / distance**2).shares
    return settled(target, strays.resampled(chains, rng, chances), target.threshold, rng)


def _extended(target: Target, fit: Fit | None, samples: list[Points], rng: Rng) -> Proposal | None:
    """The proposal with laws for these samples beside it, or None if they are empty."""
    if not (parts := [proposal_for(points.on(target.layout, rng)) for points in samples if len(points)]):
        return None
    new = Proposal.mixed(target.layout, parts)
    return Proposal.mixed(target.layout, [new, fit.proposal]) if fit else new


def _gain(old: Fit, new: Fit, sample: Points) -> float:
    """The share of the event that a proposal has come to cover, and that the check of the old one had not shown."""
    if new is old:
        return 0.0
    log_whole = max(new.hits.log_mass, sample.log_mass - math.log(NEAR_IDEAL))
    covered, shown = (points[old.proposal.weigh(points) > old.log_heavy] for points in (new.hits, sample))
    return exp(covered.log_mass - log_whole) - 2 * exp(shown.log_mass - sample.log_mass)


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
    crude = target.first(chains, rng)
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
    for findings in _rounds(target, chains, demand, rng, fit):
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
