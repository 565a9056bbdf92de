"""Fits one proposal to all the strata, and checks each band of it against a fresh climb."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ris.adaptive.clusters import covering, proposal_for
from ris.adaptive.findings import DISAGREEMENT, Check, Demand, Findings
from ris.adaptive.fitting import DRAWS, HEAVY, NEAR_IDEAL, Fit, drawn_hits, refined
from ris.adaptive.normals import Normals
from ris.adaptive.proposal import Proposal
from ris.adaptive.search import WORTHWHILE, found_by_probes
from ris.adaptive.target import MOST_NUMBERS, Points, Target
from ris.core.logs import effective_size, group_log_sum
from ris.core.protocols import Rng
from ris.tails.strata import Climb, Strata

MOST_ROUNDS = 4  # After so many, what the proposal still lacks is left to the ladder's care.
GAIN = 0.5  # So it is after a round that does not cut the relative second moment to this share.


@dataclass(frozen=True)
class Survey:
    """What the search for a tail has learned."""

    strata: Strata
    findings: Findings  # those of the band that the proposal serves worst
    checks: tuple[Check, ...]  # for each band


def surveyed(target: Target, climb: Climb, end: float, demand: Demand, rng: Rng) -> Iterator[Survey]:
    """Yields what is known whenever that improves. ``end`` is the highest score that will be asked about."""
    strata, chains, first_call = climb.strata, climb.chains, target.calls
    ladder = replace(climb.ladder, is_complete=True) if climb.ladder and not climb.escapes else None
    yield (best := Survey(strata, Findings(ladder), ()))
    bands, sample = range(strata.bands[-1] + 1), climb.sample
    laws = [covering(points) for points in _by_band(strata, sample, bands)]
    proposal, strays = Proposal.even(target.layout, Normals.joined(laws)), sample[:0]
    for round_ in range(MOST_ROUNDS):
        with target.aimed_at(-math.inf):
            fit = refined(target, proposal, math.ceil(chains * math.sqrt(len(bands))), rng, aimed=strata.levelled)
        assert fit
        later = Climb(target, chains, rng).to(strata.levels[-1])
        latest, draws = _checked(target, strata, fit.proposal, later, demand, rng)
        strata, latest = latest.strata, replace(latest, findings=replace(latest.findings, ladder=ladder))
        moment, before = latest.findings.moment(demand), best.findings.moment(demand)
        if len(strays) or moment < before:
            yield (best := latest)
        strays = _strays(target, fit.proposal, draws, later, end, demand, rng) if not round_ or len(strays) else strays
        calls = demand.calls(min(moment, latest.findings.ladder_work))
        is_done = moment > GAIN * before or calls < WORTHWHILE * (target.calls - first_call)
        if is_done and not len(strays):
            break
        ideal = NEAR_IDEAL * len(strata.levels)
        poor = [band for band, check in enumerate(latest.checks) if check.moment(demand.ignored) > ideal]
        parts = [proposal_for(points) for points in _by_band(strata, later.sample, poor)]
        if not (parts := parts + ([_carried_down(strata, strays, end)] if len(strays) else [])):
            break
        proposal = _joined([part.on(target.layout) for part in parts]).joined(fit.proposal.on(target.layout))
    yield replace(best, findings=replace(best.findings, is_settled=not len(strays)))


def _by_band(strata: Strata, sample: Points, bands: range | list[int]) -> list[Points]:
    """For each of these bands, the runs of its middle stratum. Refits then spread their laws over the band."""
    own, parts = strata.of(sample.scores), []
    for band in bands:
        if len(met := np.unique(own[strata.bands[own] == band])):
            parts.append(sample[own == met[len(met) // 2]])
    return parts


def _joined(parts: list[Proposal]) -> Proposal:
    shares = np.concatenate([part.shares for part in parts]) / len(parts)
    return Proposal(parts[0].layout, [each for part in parts for each in part.components], shares)


def _checked(  # noqa: PLR0917
    target: Target, strata: Strata, proposal: Proposal, climb: Climb, demand: Demand, rng: Rng
) -> tuple[Survey, Points]:
    """The checks, and fresh draws. A point's weight is taken over the probability of its stratum's level."""
    proposal, sample, sizes = proposal.on(target.layout), climb.sample, np.bincount(strata.bands)
    n = target.block_size(
        min(DRAWS * climb.chains * len(sizes), MOST_NUMBERS // target.layout.dimension + climb.chains)
    )
    with target.aimed_at(-math.inf):
        draws = drawn_hits(target, proposal, n, rng)
    strata = strata.corrected(draws)
    drawn, climbed = (
        points.weighted(points.log_weights - strata.log_tails[strata.of(points.scores)]) for points in (draws, sample)
    )
    log_sums = group_log_sum(strata.band_of(draws), drawn.log_weights, len(sizes))
    log_weights = proposal.weigh(sample) - strata.log_tails[strata.of(sample.scores)]
    checks, moments = [], []
    for band, size in enumerate(sizes):
        effective = effective_size(drawn.log_weights[strata.band_of(draws) == band])
        moments.append(n / effective * size if effective else math.inf)
        if len(own := climbed[is_own := strata.band_of(sample) == band]) and effective:
            shortfall = own.log_mass - DISAGREEMENT * math.sqrt(climb.variance + 1 / effective) - log_sums[band]
            checks.append(Check.short_by(shortfall, own.shares, log_weights[is_own] - log_sums[band] + math.log(size)))
        else:  # if the climb has not come so far, the draws speak for themselves
            checks.append(Check(np.ones(1), np.log([moments[-1]])))
    worst = max(checks, key=lambda check: check.moment(demand.ignored))
    return Survey(strata, Findings(fit=Fit(proposal, draws, max(moments)), check=worst), tuple(checks)), draws


def _strays(  # noqa: PLR0917
    target: Target, proposal: Proposal, draws: Points, climb: Climb, end: float, demand: Demand, rng: Rng
) -> Points:
    """Runs at the end of the range that probes find and that the proposal would seldom draw, if they weigh enough."""
    hits = draws[draws.scores >= end]
    if not (len(hits) and climb.ladder and end > -math.inf):
        return hits[:0]
    log_usual = hits.log_mass + math.log(len(climb.strata.levels))  # of a draw's weight there
    fit = Fit(proposal, hits.weighted(hits.log_weights + log_usual - hits.log_mass), NEAR_IDEAL)

    def uncovered(points: Points) -> Points:
        return points[proposal.weigh(points) > log_usual + math.log(HEAVY)]

    with target.aimed_at(end):
        if not len(strays := found_by_probes(target, fit, hits, replace(climb.ladder, is_complete=True), rng)):
            return strays
        own = refined(target, Proposal.even(strays.layout, covering(strays)), climb.chains, rng, aimed=uncovered)
    return strays if own and own.hits.log_mass > hits.log_mass + math.log(demand.ignored / 2) else strays[:0]


def _carried_down(strata: Strata, strays: Points, end: float) -> Proposal:
    """Laws for the strays, with copies nearer to the origin for the bands below them."""
    laws, top = covering(strays), strata.bands[strata.of(np.array(end))] + 1
    copies = [Normals.at(laws.layout, laws.means * band / top) for band in range(1, top)]
    return _joined([proposal_for(strays), *(Proposal.even(laws.layout, each) for each in copies)])
