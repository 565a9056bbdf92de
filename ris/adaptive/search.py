"""The main loop: climb a ladder, fit a proposal to what it found, and check the proposal against the next climb."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count

import numpy as np
from scipy import special

from ris.adaptive.clusters import proposal_for
from ris.adaptive.ladder import Effort, Ladder, pilot, settled
from ris.adaptive.normals import Normals
from ris.adaptive.proposal import Proposal, defensive
from ris.adaptive.starts import probed
from ris.adaptive.target import Points, Spent, Target
from ris.core.logs import effective_size, exp, log_total
from ris.core.protocols import Floats, Rng

MOST_ROUNDS = 6  # After so many checks, a proposal that still lacks something is left to the ladder's care.
MOST_FAILURES = 2  # So is one that fails so many checks in a row.
POOR_SHARE = 0.1  # It fails if, even without this share of the event, it takes this share of the ladder's calls.
SPREADING_STEPS = 48  # The chains of a check, whose states also serve the next fit, take so many steps.
MOST_ESCAPES = 4  # A climb may be helped off so many plateaus by probes.
MOST_REFITS = 8  # Cross-entropy has settled by then, or never will.
DRAWS = 4  # A refit takes so many draws for each chain, times the root of the number of laws.
MOST_NUMBERS = 1 << 22  # No population has more coordinates in all, which bounds the memory.
WELL_SAMPLED = 50  # A refit with fewer effective draws is followed by one of twice the size.
IMPROVEMENT = 0.1  # Refitting goes on while it lowers the Kullback-Leibler divergence by this much.
NEAR_IDEAL = 3.0  # A proposal whose relative second moment is below this is not worth improving.
NEGLIGIBLE_SHARE = 1e-4  # A law that carries less of the probability is dropped.
WORTHWHILE = 2.0  # Work on a proposal goes on only if sampling would take so many times the search's calls.
LONGER = 2.0  # After a failed check the score may be a hard one, so the chains get this length.
HEAVY = 100.0  # A point is poorly covered if it weighs so many times what a typical draw in the event does.
BIAS_SHARE = 0.25  # A proposal may miss a part of the event that is this share of the error asked for.
DISAGREEMENT = 4.0  # A proposal's value may fall short of a climb's by so many standard errors.
FIRST_SQUEEZE = 0.35  # A law at a design point starts as narrow as this across the boundary.


@dataclass(frozen=True)
class Demand:
    """The error that is asked for. If that takes more than ``usual_calls``, the ``tolerable`` error will do."""

    error: float
    tolerable: float
    usual_calls: float = math.inf

    def calls(self, variance: float) -> float:
        """Those that sampling would take, if one call has this relative variance."""
        return min(variance / self.error**2, max(variance / self.tolerable**2, self.usual_calls))


@dataclass(frozen=True)
class Fit:
    """A proposal, and the latest draws in the event from it or its forerunner."""

    proposal: Proposal
    hits: Points
    moment: float  # their relative second moment, E[Y²]/γ²

    @property
    def log_heavy(self) -> float:
        """ln of the weight from which a point is poorly covered."""
        return self.hits.log_mass + math.log(HEAVY * min(self.moment, HEAVY))


@dataclass(frozen=True)
class Check:
    """A sample of the event that a proposal was not fitted to: each point's share, and its weight over γ as a draw."""

    shares: Floats
    log_weights: Floats

    def moment(self, ignored: float) -> float:
        """The proposal's relative second moment, without the share ``ignored`` of the event that weighs most."""
        order = np.argsort(-self.log_weights)
        counted = order[self.shares[order].cumsum() > ignored]
        return exp(log_total(np.log(self.shares[counted]) + self.log_weights[counted]))


@dataclass(frozen=True)
class Findings:
    """What a search has learned so far."""

    ladder: Ladder | None = None  # the latest, which may have stalled
    fit: Fit | None = None
    check: Check | None = None
    is_settled: bool = False  # the last check and its probes have found nothing that matters and that is not covered

    @property
    def ladder_work(self) -> float:
        """The calls that climbs take for a relative variance of 1."""
        return self.ladder.variance * self.ladder.calls if self.ladder and self.ladder.is_complete else math.inf

    def moment(self, demand: Demand) -> float:
        """The proposal's relative second moment, by its own draws or by its check, whichever shows more."""
        checked = self.check.moment(BIAS_SHARE * demand.error) if self.check else 0.0
        return max(self.fit.moment, checked) if self.fit else math.inf

    @property
    def hits(self) -> Points | None:
        """A sample of the event: the proposal's if it has passed its check, since it is the more precise."""
        samples = [self.fit.hits] if self.fit else []
        if self.ladder and self.ladder.is_complete and not (self.check and self.check.moment(1 / 2) < HEAVY**2):
            samples.append(self.ladder.top)
        return max(samples, key=lambda points: points.log_mass, default=None)  # a poor method errs on the low side


def search(target: Target, chains: int, demand: Demand, rng: Rng, fit: Fit | None = None) -> Iterator[Findings]:
    """Yields the findings whenever they change, since `Spent` may end the search at any time."""
    found, first_call, failures = Findings(fit=fit), target.calls, 0

    def is_worth_improving(moment: float) -> bool:
        """Sampling, by the proposal or by the ladder, would still take far more calls than the search has so far."""
        calls = demand.calls(min(moment, found.ladder_work))
        return moment > NEAR_IDEAL and calls > WORTHWHILE * (target.calls - first_call)

    for rounds_left in reversed(range(MOST_ROUNDS)):
        fit, ladder = found.fit, found.ladder
        if ladder is None or ladder.is_complete:
            effort = Effort(chains, LONGER if failures else 1.0, fit and fit.proposal.weigh)
            ladder = pilot(target, target.ordinary(chains, rng), -math.inf, effort, rng)
        yield (found := replace(found, ladder=ladder))
        if not len(top := _top(target, ladder, fit, chains, rng)):
            return
        sample, strays, is_done = _spread_out(target, top, fit, chains, rng), top[:0], False
        if fit:
            yield (found := replace(found, check=(check := checked(fit, sample, ladder, chains))))
            failures = (failures + 1) * (check.moment(POOR_SHARE) > POOR_SHARE * found.ladder_work)
            is_done = rounds_left <= 1 or failures >= MOST_FAILURES or not is_worth_improving(found.moment(demand))
            strays = _found_by_probes(target, fit, sample, chains, rng)
        proposal = _extended(target, fit, [strays] if is_done else [strays, sample], rng)
        new = (proposal and refined(target, proposal, chains, rng, top.log_mass, is_worth_improving)) or fit
        if not new or (fit and is_done and _gain(fit, new, sample) < BIAS_SHARE * demand.error):
            rival = replace(found, fit=new, check=new and checked(new, sample.on(target.layout, rng), ladder, chains))
            yield replace(min(found, rival, key=lambda each: each.moment(demand)), is_settled=True)
            return
        yield (found := replace(found, fit=new))


def _extended(target: Target, fit: Fit | None, samples: list[Points], rng: Rng) -> Proposal | None:
    """The proposal with laws for these samples beside it, or None if they are empty."""
    parts = [proposal_for(points.on(target.layout, rng)) for points in samples if len(points)]
    return reduce(Proposal.joined, parts + ([fit.proposal.on(target.layout)] if fit else [])) if parts else None


def _gain(old: Fit, new: Fit, sample: Points) -> float:
    """The share of the event that a proposal has come to cover, and that the check of the old one had not shown."""
    if new is old:
        return 0.0
    log_whole = max(new.hits.log_mass, sample.log_mass - math.log(NEAR_IDEAL))
    covered, shown = (points[old.proposal.weigh(points) > old.log_heavy] for points in (new.hits, sample))
    return exp(covered.log_mass - log_whole) - 2 * exp(shown.log_mass - sample.log_mass)


def _spread_out(target: Target, top: Points, fit: Fit | None, chains: int, rng: Rng) -> Points:
    """A fair sample of the event, in which the points that weigh most as draws have more and lighter descendants.

    Chains part the points that have a common ancestor, and some jump to like regions that the climb has lost.
    """
    chances = top.shares
    if fit:
        log_weights = np.minimum(fit.proposal.weigh(top), fit.log_heavy) + top.log_weights
        chances = (chances + top.weighted(log_weights).shares) / 2
    starts = target.adapted(top.resampled(chains, rng, chances), rng)
    return settled(target, starts, target.threshold, SPREADING_STEPS, rng)


def at_design_points(target: Target, points: Sequence[Floats], chains: int, rng: Rng) -> Fit | None:
    """A fit for an event that lies just beyond the tangent planes at these points."""
    centres = np.array(points)
    distances = np.linalg.norm(centres, axis=1)
    centres *= (1 + 1 / (distances * (distances + 1)))[:, None]  # about the mean of a normal tail
    shares = defensive(np.exp((distances.min() ** 2 - distances**2) / 2) + np.finfo(float).eps)
    laws = Normals.at(target.layout, centres, squeeze=FIRST_SQUEEZE)
    return refined(target, Proposal(target.layout, [laws], shares), chains, rng)


def drawn_hits(target: Target, proposal: Proposal, n: int, rng: Rng) -> Points:
    """Those of n draws that lie in the event. Their weights add up to an unbiased estimate of its probability."""
    points = target.points(proposal.draw(n, rng), rng)
    hits = points[points.scores >= target.threshold]
    return hits.weighted(proposal.weigh(hits) - math.log(n))


def refined(
    target: Target,
    proposal: Proposal,
    chains: int,
    rng: Rng,
    log_rough: float = -math.inf,
    is_worth_improving: Callable[[float], bool] = lambda moment: True,
) -> Fit | None:
    """Refit a proposal to its own draws for as long as that helps. None if they never meet the event."""
    fit, size, divergence, proposal = None, DRAWS * chains, math.inf, proposal.on(target.layout)
    for number in range(1, MOST_REFITS + 1):
        n = int(min(size * math.sqrt(len(proposal.shares)), MOST_NUMBERS / target.layout.dimension + chains))
        try:
            hits = drawn_hits(target, proposal, n := target.block_size(n), rng)
        except Spent:
            if fit is None:
                raise
            break
        if not len(hits):
            break
        moment = n / (effective := effective_size(hits.log_weights))
        if moment < NEAR_IDEAL and len(proposal.shares) == 1:
            return Fit(proposal, hits, moment)
        before, divergence = divergence, math.log(n) - float(special.entr(hits.shares).sum())
        is_level = fit is not None and (divergence > before - IMPROVEMENT or not is_worth_improving(moment))
        is_settled = is_level and (
            effective > WELL_SAMPLED or (number > 2 and hits.log_mass < log_rough - math.log(HEAVY))
        )
        least_mass = NEGLIGIBLE_SHARE if is_settled or number == MOST_REFITS else 0
        proposal = proposal.refitted(hits.z, hits.read, hits.log_weights, least_mass)
        fit = Fit(proposal, hits, moment)
        if is_settled:
            break
        if effective < WELL_SAMPLED:
            size = min(2 * size, DRAWS**2 * chains)
    return fit


def _top(target: Target, ladder: Ladder, fit: Fit | None, chains: int, rng: Rng) -> Points:
    """The ladder's top. If it stalled: the proposal's hits, or else the top of a climb that probes help on."""
    if fit and not ladder.is_complete:
        return fit.hits.on(target.layout, rng)
    for escapes in count():
        if ladder.is_complete or escapes == MOST_ESCAPES:
            break
        level, nowhere = min(math.nextafter(ladder.top.scores.max(), math.inf), target.threshold), np.empty((0, 0))
        if not len(points := probed(target, level, None, nowhere, chains, rng)):
            break
        ladder = pilot(target, points, level, Effort(chains), rng)
    return ladder.top[ladder.top.scores >= target.threshold]


def checked(fit: Fit, sample: Points, ladder: Ladder, chains: int) -> Check:
    """Weigh the sample by the proposal. If a climb gives clearly more than the proposal, the rest is out of reach."""
    shares, log_weights = sample.shares, fit.proposal.weigh(sample) - fit.hits.log_mass
    doubt = DISAGREEMENT * math.sqrt(ladder.variance / chains + 1 / effective_size(fit.hits.log_weights))
    if ladder.is_complete and (shortfall := sample.log_mass - doubt - fit.hits.log_mass) > 0:
        shares, log_weights = (
            np.append(shares * math.exp(-shortfall), -math.expm1(-shortfall)),
            np.append(log_weights, np.inf),
        )
    return Check(shares, log_weights)


def _found_by_probes(target: Target, fit: Fit, sample: Points, chains: int, rng: Rng) -> Points:
    """Points of the event to which the score need not lead, and which the proposal would all but never draw."""
    distance = math.sqrt(-2 * min(max(fit.hits.log_mass, sample.log_mass), -1))
    centres = fit.proposal.on(target.layout).centres
    known = centres[np.linalg.norm(centres, axis=1) > distance / 2]
    points = probed(target, target.threshold, distance, known, chains // 2, rng)
    return points[fit.proposal.weigh(points) > fit.hits.log_mass + math.log(HEAVY * NEAR_IDEAL)]
