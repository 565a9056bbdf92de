"""The search for a whole tail.

One climb cuts the range of the score into strata at the levels of its ladder, and keeps some runs in each. One proposal
is then fitted to all the strata, with laws for each band of them, and each band is checked against a fresh climb.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ris.adaptive.fitting import DRAWS, HEAVY, NEAR_IDEAL, Fit, covering, drawn_hits, proposal_for, refined
from ris.adaptive.ladder import Ladder, growing
from ris.adaptive.proposal import Normals, Proposal
from ris.adaptive.search import DISAGREEMENT, WORTHWHILE, Check, Demand, Findings, found_by_probes
from ris.adaptive.starts import probed
from ris.adaptive.target import MOST_NUMBERS, Points, Target
from ris.core.logs import effective_size, group_log_sum
from ris.core.protocols import Floats, Ints, Rng

BAND_WIDTH = 2.0  # Strata are grouped into bands of about so many standard deviations, which one normal law can cover.
FEWEST_DRAWS = 5  # The probability of a level is taken from draws, if so many effective ones lie in its stratum.
FEWEST_KEPT = 16  # However long the ladder, so many runs of each level are kept.
MOST_ESCAPES = 32  # A climb may be helped off so many plateaus by probes.
DOUBT = 3.0  # A climb goes so many of its standard errors beyond the least probability that is wanted.

# The index ξ of a tail says that the gaps between levels grow as p^-ξ. The mean is infinite from ξ = 1 on.
INDEX_SPAN = 7.0  # It is measured over the last levels, whose probabilities span so much in the logarithm.
FEWEST_LEVELS = 3  # It is measured over so many levels at least.
LIGHT = 0.2  # Below this index, the runs of the last stratum serve for the mean beyond it.
REMAINDER = 0.003  # Otherwise the climb goes on until a rung adds no more than this share to the mean excess.
MOST_EXTRA = 20.0  # It gives that up once the logarithm of the probability has fallen by so much more.
HUGE = 1e200  # A score that stalls above this has run out of floats, and has not met a bound.

MOST_ROUNDS = 4  # After so many rounds, what the proposal still lacks is left to the ladder's care.
GAIN = 0.5  # The search ends after a round that does not cut the relative second moment to this share.


@dataclass(frozen=True, eq=False)
class Strata:
    """Stratum j has the scores from level j up to the next. The first level is -inf, and the last stratum is open."""

    levels: Floats
    log_tails: Floats  # roughly ln P[score ≥ level]
    bands: Ints  # of each stratum

    @classmethod
    def banded(cls, levels: Floats, log_tails: Floats) -> "Strata":
        """With bands of equal widths."""
        depths = np.sqrt(-2 * np.minimum(log_tails, 0))
        count = max(round(depths[-1] / BAND_WIDTH), 1)
        bands = np.minimum(depths * count // max(depths[-1], 1), count - 1)
        return cls(levels, log_tails, np.unique(bands, return_inverse=True)[1])

    def of(self, scores: Floats) -> Ints:
        """The stratum of each score."""
        return self.levels.searchsorted(scores, "right") - 1

    def corrected(self, draws: Points) -> "Strata":
        """With the probabilities that weighted draws give, since the error of a climb grows from rung to rung."""
        log_masses, log_squares = (
            group_log_sum(self.of(draws.scores), power * draws.log_weights, len(self.levels)) for power in (1, 2)
        )
        if not len(known := np.flatnonzero(2 * log_masses > log_squares + math.log(FEWEST_DRAWS))):
            return self
        changes = (np.logaddexp.accumulate(log_masses[::-1])[::-1] - self.log_tails)[known]
        return replace(self, log_tails=self.log_tails + np.interp(np.arange(len(self.levels)), known, changes))

    def band_of(self, points: Points) -> Ints:
        """The band of each point."""
        return self.bands[self.of(points.scores)]

    def relative(self, points: Points) -> Points:
        """The points with their weights over the probabilities of their strata's levels."""
        return points.weighted(points.log_weights - self.log_tails[self.of(points.scores)])

    def levelled(self, points: Points) -> Points:
        """The points weighed so that all strata count alike, which is the law that serves every level equally well."""
        bands, log_weights = self.band_of(points), self.relative(points).log_weights
        sizes = np.bincount(self.bands)
        return points.weighted(log_weights + (np.log(sizes) - group_log_sum(bands, log_weights, len(sizes)))[bands])

    def index(self) -> float:
        """That of the tail near the last level."""
        first = max(int(np.count_nonzero(self.log_tails > self.log_tails[-1] + INDEX_SPAN)) - 1, 1)
        first = min(first, len(self.levels) - FEWEST_LEVELS)
        gaps, depths = np.diff(self.levels[first:]), -self.log_tails[first:]
        if first < 1 or not ((falls := np.diff(depths)) > 0).all():
            return math.nan
        return float(np.polyfit(depths[1:], np.log(gaps / falls), 1)[0])

    def holds_the_mean(self, first: int) -> bool:
        """Whether what lies beyond the last level adds little to the mean excess over an earlier one."""
        areas = np.diff(self.levels[first:]) * np.exp(self.log_tails[first + 1 :] - self.log_tails[first])
        return self.index() < LIGHT or (len(areas) > 1 and areas[-1] < REMAINDER * areas.sum())


class Climb:
    """One climb of the whole range. It can be asked what it has found at any time, since `Spent` may cut it short."""

    def __init__(self, target: Target, chains: int, rng: Rng) -> None:
        self.target, self.chains, self.rng = target, chains, rng
        self.ladder: Ladder | None = None  # since the last plateau
        self.variance = 0.0  # of the logarithm of its last probability
        self.escapes, self.has_stalled, self.is_heavy = 0, False, False
        self._levels, self._populations = [-math.inf], [target.first(chains, rng)]
        self._end: int | None = None  # the first level that is beyond all that is wanted

    @property
    def strata(self) -> Strata:
        """Those of its levels."""
        return Strata.banded(np.array(self._levels), np.array([points.log_mass for points in self._populations]))

    @property
    def sample(self) -> Points:
        """Runs whose weights stand for the model's own law."""
        goals = [*self._levels[1:], math.nan]
        parts = [points[~(points.scores >= goal)] for points, goal in zip(self._populations, goals, strict=False)]
        return Points.joined([points.on(self.target.layout, self.rng) for points in parts])

    def beyond(self, score: float, log_least: float) -> "Climb":
        """Go past the score and the probability, and on until the mean is known or is seen to be in doubt."""
        for _ in self._rungs():
            strata, log_doubt = self.strata, DOUBT * math.sqrt(self.variance)
            if self._end is None and strata.levels[-1] >= score and strata.log_tails[-1] < log_least - log_doubt:
                self._end = len(strata.levels) - 1
            if self._end is not None:
                if strata.holds_the_mean(self._end):
                    return self
                if strata.log_tails[-1] < strata.log_tails[self._end] - MOST_EXTRA:
                    self.is_heavy = True
                    return self
        self.has_stalled = self._end is None
        self.is_heavy = self._levels[-1] > HUGE and not self.strata.holds_the_mean(self._end or 1)
        return self

    def to(self, level: float) -> "Climb":
        """Go as far as the level, or as the score leads."""
        next((None for _ in self._rungs() if self._levels[-1] >= level), None)
        return self

    def _rungs(self) -> Iterator[None]:
        """Climb, and pause at each new level."""
        points, level = self._populations[0], -math.inf
        for escapes in range(MOST_ESCAPES):
            earlier, self.escapes = self.variance, escapes
            for ladder in growing(self.target, points, level, self.chains, self.rng):
                self.ladder, self.variance = ladder, earlier + ladder.variance / self.chains
                if ladder.rungs or escapes:
                    self._keep(ladder.rungs[-1].goal if ladder.rungs else level, ladder.top)
                    yield
            assert self.ladder
            level = math.nextafter(float(self.ladder.top.scores.max()), math.inf)
            if level > HUGE or (found := self._escaped(level)) is None:
                return
            points = found

    def _keep(self, level: float, points: Points) -> None:
        affordable = MOST_NUMBERS // (self.target.layout.dimension * (len(self._levels) + 1)) + FEWEST_KEPT
        self._populations.append(points.resampled(min(self.chains, affordable), self.rng))
        self._levels.append(level)

    def _escaped(self, level: float) -> Points | None:
        """Weighted runs beyond a plateau, from a law that is fitted to what probes find there."""
        if not len(found := probed(self.target, level, self.chains, self.rng)):
            return None
        with self.target.aimed_at(level):
            fit = refined(self.target, proposal_for(found), self.chains, self.rng)
        return fit.hits if fit else None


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
    must_probe = True
    for _ in range(MOST_ROUNDS):
        with target.aimed_at(-math.inf):
            fit = refined(target, proposal, math.ceil(chains * math.sqrt(len(bands))), rng, aimed=strata.levelled)
        assert fit
        later = Climb(target, chains, rng).to(strata.levels[-1])
        latest, draws = _checked(target, strata, fit.proposal, later, demand, rng)
        strata, latest = latest.strata, replace(latest, findings=replace(latest.findings, ladder=ladder))
        moment, before = latest.findings.moment(demand), best.findings.moment(demand)
        if len(strays) or moment < before:
            yield (best := latest)
        # Probes are compared with the draws at the end, so they wait for a proposal that reaches it.
        if must_probe and len(hits := draws[draws.scores >= end]):
            strays = _strays(target, fit.proposal, hits, later, end, demand, rng)
            must_probe = len(strays) > 0
        calls = demand.calls(min(moment, latest.findings.ladder_work))
        is_done = moment > GAIN * before or calls < WORTHWHILE * (target.calls - first_call)
        if is_done and not len(strays):
            break
        ideal = NEAR_IDEAL * len(strata.levels)
        poor = [band for band, check in enumerate(latest.checks) if check.moment(demand.ignored) > ideal]
        parts = [proposal_for(points) for points in _by_band(strata, later.sample, poor)]
        if not (parts := parts + ([_carried_down(strata, strays, end)] if len(strays) else [])):
            break
        proposal = Proposal.mixed(target.layout, [Proposal.mixed(target.layout, parts), fit.proposal])
    yield replace(best, findings=replace(best.findings, is_settled=not len(strays)))


def _by_band(strata: Strata, sample: Points, bands: range | list[int]) -> list[Points]:
    """For each of these bands, the runs of its middle stratum. Refits then spread their laws over the band."""
    own, parts = strata.of(sample.scores), []
    for band in bands:
        if len(met := np.unique(own[strata.bands[own] == band])):
            parts.append(sample[own == met[len(met) // 2]])
    return parts


def _checked(  # noqa: PLR0917
    target: Target, strata: Strata, proposal: Proposal, climb: Climb, demand: Demand, rng: Rng
) -> tuple[Survey, Points]:
    """The checks, and fresh draws. A point's weight is taken over the probability of its stratum's level."""
    proposal, sample, sizes = proposal.on(target.layout), climb.sample, np.bincount(strata.bands)
    n = target.affordable(DRAWS * climb.chains * len(sizes), climb.chains)
    with target.aimed_at(-math.inf):
        draws = drawn_hits(target, proposal, n, rng)
    strata = strata.corrected(draws)
    drawn, climbed = strata.relative(draws), strata.relative(sample)
    log_sums = group_log_sum(strata.band_of(draws), drawn.log_weights, len(sizes))
    log_weights = strata.relative(sample.weighted(proposal.weigh(sample))).log_weights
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
    target: Target, proposal: Proposal, hits: Points, climb: Climb, end: float, demand: Demand, rng: Rng
) -> Points:
    """Runs at the end of the range that probes find and that the proposal would seldom draw, if they weigh enough."""
    if not (climb.ladder and end > -math.inf):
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
    return Proposal.mixed(laws.layout, [proposal_for(strays), *(Proposal.even(laws.layout, each) for each in copies)])
