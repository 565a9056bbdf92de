"""The main loop: climb a ladder, fit a proposal to what it found, and check the proposal against the next climb."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ris.adaptive.clusters import proposal_for
from ris.adaptive.findings import Check, Demand, Findings
from ris.adaptive.fitting import HEAVY, NEAR_IDEAL, Fit, refined
from ris.adaptive.ladder import Ladder, pilot, settled
from ris.adaptive.proposal import Proposal
from ris.adaptive.starts import probed
from ris.adaptive.target import Points, Target
from ris.core.logs import exp
from ris.core.protocols import Rng

MOST_ROUNDS = 6  # After so many, a proposal that still lacks something is left to the ladder's care.
MOST_FAILURES = 2  # So is one that fails so many checks in a row.
POOR_SHARE = 0.1  # It fails if, even without this share of the event, it takes this share of the ladder's calls.
WORTHWHILE = 2.0  # Work on a proposal goes on only if sampling would take so many times the search's calls.
JUMPING = 0.6  # A check's chains spread this share of their moves over all kinds, so that they jump between regions.
BLIND_EFFORT = 2  # With no ladder, probes start so many times the search's chains.
MOST_ESCAPES = 4  # A climb may be helped off so many plateaus by probes.


def search(target: Target, chains: int, demand: Demand, rng: Rng, fit: Fit | None = None) -> Iterator[Findings]:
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
        sample, strays, is_done = spread_out(target, top, fit, chains, rng), top[:0], False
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


def spread_out(target: Target, top: Points, fit: Fit | None, chains: int, rng: Rng) -> Points:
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
    parts = [proposal_for(points.on(target.layout, rng)) for points in samples if len(points)]
    return reduce(Proposal.joined, parts + ([fit.proposal.on(target.layout)] if fit else [])) if parts else None


def _gain(old: Fit, new: Fit, sample: Points) -> float:
    """The share of the event that a proposal has come to cover, and that the check of the old one had not shown."""
    if new is old:
        return 0.0
    log_whole = max(new.hits.log_mass, sample.log_mass - math.log(NEAR_IDEAL))
    covered, shown = (points[old.proposal.weigh(points) > old.log_heavy] for points in (new.hits, sample))
    return exp(covered.log_mass - log_whole) - 2 * exp(shown.log_mass - sample.log_mass)
