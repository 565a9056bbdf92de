"""Weighs all the evidence on a sweep as it stands.

Each claim is judged by its own rule, on the strongest evidence that the scheme allows. It must then answer for the
scheme's mean, and for draws that belie the sampler's formulas. Last, the findings are carried along the hierarchy, and
a fault of the set-up is named where the rules would have blamed the scheme.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ris.certification import learners, moments
from ris.certification.audited import audited_moment
from ris.certification.baseline import against
from ris.certification.checks import coverage, exact_agreement, matches_formulas, unit_likelihood
from ris.certification.claims import BASELINE, STANDARDISED, Claim, Topic
from ris.certification.findings import Finding, reconcile, undecided
from ris.certification.gathering import Wish, Wishes
from ris.certification.mean import agreement, anchored, audited_mean
from ris.certification.moments import Sampled, prove
from ris.certification.points import Point, listed, quantile
from ris.certification.record import EXACT, PROVED, SAMPLED, WITNESSED, Record
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, log, show
from ris.core.protocols import Provable

PARTS = 4  # The mean, the sampler's formulas, a claim's own rule and the audit's lower bounds share alpha equally.


@dataclass(frozen=True)
class Judgement:
    """Each claim's finding: ``own`` by its own rule, and ``findings`` once the claims have been reconciled."""

    own: dict[Claim, Finding]
    findings: dict[Claim, Finding]
    points: Sequence[Point] = ()  # mildest first, with the anchors that they were held against
    falls_short: bool = False  # the draws alone do not agree with the anchor, since they miss part of the mean

    @property
    def wishes(self) -> Wishes:
        """What could still change a verdict."""
        auditable = [claim for claim, found in self.own.items() if found.auditable]
        orders = {claim.order for claim in auditable if claim.order}
        if any(claim.kind.form is STANDARDISED for claim in self.own):
            orders.add(2.0)

        def wished(are_decided: bool) -> Wish:
            chosen = {c: f for c, f in self.findings.items() if (f.is_decided and not f.is_provisional) == are_decided}
            tallies = {
                position for claim in chosen.keys() & self.own.keys() for position in self.own[claim].wants_tally
            }
            return Wish({claim: found.wants for claim, found in chosen.items()}, tallies)

        return Wishes(wished(False), wished(True), orders if auditable else None, [p.position for p in self.points])


def judge(
    points: Sequence[Point],
    claims: Collection[Claim],
    alpha: float,
    *,
    provable: Provable | None = None,
    fault: Finding | None = None,
    baseline: Record | None = None,
) -> Judgement:
    """Judge every claim, and compare with the baseline if there is one.

    ``alpha`` sets the level of the confidence bounds behind each claim. It is no bound on the chance of a wrong
    verdict: most of those bounds are approximate, and none covers what neither the sweep nor the audit has seen.

    ``provable`` is the scheme, if it knows its orders in ε. ``fault`` is a finding that voids the claims.
    """
    part = alpha / PARTS
    points = anchored(points, quantile(part))
    plain = [claim for claim in claims if claim.topic is not Topic.LEARNER]
    if capped := [point for point in points if point.moments.capped]:
        reason = f"paths met the step cap at point {listed(capped)}, so nothing is certified"
        own = dict.fromkeys(plain, undecided(reason, Advice.END_SOONER))
    else:
        shared = _Shared.over(points, plain, alpha, provable)
        own = {c: fault if fault and c.topic is not Topic.LIKELIHOOD else shared.finding(c) for c in plain}
    findings = _traced(reconcile(own | learners.findings(points, claims, part)), points, part)
    falls_short = any(found.lacking for found in own.values()) and not agreement(points, part).holds
    compared = {} if baseline is None else {BASELINE: against(baseline, points, alpha)}
    return Judgement(own | compared, findings | compared, points, falls_short)


@dataclass(frozen=True)
class _Shared:
    """The findings that every claim shares."""

    points: Sequence[Point]
    alpha: float
    provable: Provable | None
    sampled_mean: Finding
    mean: Finding  # exact, where formulas give it
    simulator: Finding | None  # whether the draws follow the sampler's formulas, if it has any

    @classmethod
    def over(cls, points: Sequence[Point], claims: list[Claim], alpha: float, provable: Provable | None) -> "_Shared":
        simulator = None
        if all(point.exact(1) is not None for point in points):
            simulator = matches_formulas(points, {c.order for c in claims if c.order}, alpha / PARTS)
        sampled_mean = audited_mean(points, agreement(points, alpha / PARTS), alpha / PARTS)
        return cls(points, alpha, provable, sampled_mean, exact_agreement(points) or sampled_mean, simulator)

    def finding(self, claim: Claim) -> Finding:
        if claim.topic is Topic.LIKELIHOOD:
            return unit_likelihood(self.points, self.alpha)
        if claim.topic is Topic.COVERAGE:
            return self._coverage()
        if claim.topic is Topic.MEAN:
            return self._checked_against_draws(claim, self._unbiased(), self.mean)
        found, mean = self._moment(claim), self.mean
        if found.evidence == SAMPLED and not mean.fails and not claim.kind.times_work:
            mean = self.sampled_mean  # sample moments are worth nothing where the sample has missed the mean
        if _mean_overrules(mean, found):
            return mean.showing(found)
        return self._checked_against_draws(claim, found, mean)

    def _coverage(self) -> Finding:
        """Intervals around a wrong mean miss at any batch size."""
        found, mean = coverage(self.points, self.alpha), self.mean
        if found.fails and mean.fails:
            return found.but(reason=f"the intervals miss because the mean is off: {mean.reason}", advice=mean.advice)
        return found

    def _unbiased(self) -> Finding:
        if self.provable and self.mean.holds and self.mean.evidence == EXACT:
            reason = f"the scheme can draw every path to the target, for every small ε, and {self.mean.reason}"
            return self.mean.but(evidence=PROVED, reason=reason)
        return self.mean

    def _moment(self, claim: Claim) -> Finding:
        """The strongest evidence that the scheme allows: a proof, its formulas, or its draws with the audit."""
        alpha = self.alpha / PARTS
        proof = self.provable and prove(self.provable, claim)
        exact = moments.on_formulas(claim, self.points, Sampled(alpha))
        if proof:
            return proof.showing(exact) if exact else proof
        return exact or audited_moment(claim, self.points, moments.on_draws(claim, self.points, Sampled(alpha)), alpha)

    def _checked_against_draws(self, claim: Claim, found: Finding, mean: Finding) -> Finding:
        """A formula does not excuse its simulator."""
        simulator = self.simulator
        if simulator and simulator.fails and not found.fails_for_good:
            return simulator.showing(found)
        if found.fails:
            return found
        if simulator is None or not found.holds:
            return found.but(wants=found.wants | mean.wants)
        if not simulator.holds and claim.topic is not Topic.MEAN and found.evidence == EXACT:
            return found.doubted(simulator.reason, simulator.advice, simulator.wants)
        return found.but(wants=found.wants | mean.wants | simulator.wants)


def _mean_overrules(mean: Finding, found: Finding) -> bool:
    """A wrong mean fails a claim, unless that has a firmer refutation. A mean that is partly lost withholds it."""
    if mean.fails:
        return found.evidence != WITNESSED and not (found.fails_for_good and mean.wants)
    return mean.lacking and not mean.holds and found.holds


# Faults of the set-up, which the rules would blame on the scheme. These change reasons, and never an outcome.

# What may have been given for ln γ by mistake, and how to get ln γ from that.
MISREADINGS: dict[str, Callable[[float], float]] = {
    "log_truth looks like γ itself, not its logarithm": log,
    "log_truth looks like -ln γ, with the wrong sign": lambda given: -given,
    "log_truth looks like a logarithm to the base 10": lambda given: given * math.log(10),
    "truth looks like -ln γ, not γ itself": lambda given: -exp(given),
}
CLOSER = 10  # Every estimate must be this many times closer, in logarithms, to the other reading.
NEAR = 1.0  # Its logarithm must also be within this of that reading.
ABOUT_THE_MEAN = (Advice.TOO_LOW, Advice.TOO_HIGH)
FOR_WANT_OF_HITS = (Advice.DRAW_MORE, Advice.MILDER_POINTS)
WHATEVER_THE_TRUTH = (Advice.USE_RNG, Advice.END_SOONER, Advice.GIVE_WORK, Advice.GIVE_LIKELIHOOD, Advice.CHECK_RATIO)


def _traced(findings: dict[Claim, Finding], points: Sequence[Point], alpha: float) -> dict[Claim, Finding]:
    """The findings, with a misread truth, an underflow or a lack of any hit as the reason of those that it explains."""
    unmet = {claim: found for claim, found in findings.items() if not found.holds}
    if not unmet:
        return findings
    if reason := _misread_truth(points):
        advice = Advice.GIVE_LOG_TRUTH
        explained = [claim for claim, found in unmet.items() if _rests_on_the_truth(found)]
    elif reason := underflow(points):
        advice, others = Advice.USE_LOGS, [point for point in points if not point.loses_weights]
        explained = [claim for claim, found in unmet.items() if _ends_without(claim, found, others, alpha)]
    elif not any(point.moments.hits for point in points):
        reason, advice = f"no hit at point {listed(points)}", Advice.MILDER_POINTS
        explained = [claim for claim, found in unmet.items() if found.advice == advice]
    else:
        return findings
    return findings | {claim: findings[claim].but(reason=reason, advice=advice) for claim in explained}


def underflow(points: Sequence[Point]) -> str | None:
    """A clause that names the points whose weights are too small for a float, if there are any."""
    if lost := [point for point in points if point.loses_weights]:
        return f"the weights seem to underflow at point {listed(lost)}: a float below about 1e-323 is 0, like a miss"
    return None


def _misread_truth(points: Sequence[Point]) -> str | None:
    given = {
        point: point.log_truth
        for point in points
        if point.log_truth is not None and point.moments.effective_size >= ENOUGH and point.moments.mean > 0
    }

    def fits(point: Point, meant: float) -> bool:
        estimate = point.moments.log_mean
        return abs(estimate - meant) < min(abs(estimate - given[point]) / CLOSER, NEAR)

    for mistake, reading in MISREADINGS.items():
        meant = {point: reading(value) for point, value in given.items()}
        known = [point for point in meant if meant[point] > -math.inf or given[point]]  # a γ of 0 has underflowed
        if known and all(fits(point, meant[point]) for point in known):
            point = known[0]
            return (
                f"the {mistake}: at point {point.label} it makes γ {show(given[point])}, and the estimate is "
                f"{show(point.moments.log_mean)}. Read the other way, it gives {show(meant[point])}"
            )
    return None


def _rests_on_the_truth(found: Finding) -> bool:
    """The truth is also the sweep's measure of rarity, so nearly every verdict does."""
    return found.evidence != PROVED and found.advice not in WHATEVER_THE_TRUTH


def _ends_without(claim: Claim, found: Finding, others: Sequence[Point], alpha: float) -> bool:
    """Is the trouble confined to the points that underflow? A fault that the others show keeps its own reason."""
    if not found.fails:
        return found.advice in FOR_WANT_OF_HITS and claim.topic is not Topic.LIKELIHOOD
    if claim.topic is Topic.COVERAGE:
        return not coverage(others, alpha).fails
    return found.advice in ABOUT_THE_MEAN and not agreement(others, alpha).fails
