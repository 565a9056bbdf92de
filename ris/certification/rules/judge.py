"""Weighs all the evidence on a sweep as it stands."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ris.certification.claims import LEARNED, STANDARDISED, WORK, Claim
from ris.certification.evidence.figures import Sampled
from ris.certification.evidence.gathering import Wish, Wishes
from ris.certification.evidence.points import Point, listed
from ris.certification.evidence.series import quantile
from ris.certification.record.verdicts import EXACT, PROVED, SAMPLED, WITNESSED
from ris.certification.rules import integrity, learners, moments
from ris.certification.rules.causes import traced
from ris.certification.rules.coverage import coverage
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.hierarchy import reconcile
from ris.certification.rules.mean import agreement, unit_likelihood
from ris.certification.rules.proofs import prove
from ris.certification.rules.references import trust_references
from ris.certification.rules.unseen_mean import audited_mean
from ris.certification.rules.unseen_moments import audited_moment
from ris.core.advice import Advice
from ris.core.protocols import Provable

PARTS = 4  # alpha is shared among the mean, the sampler's formulas, a claim's own rule and the audit's floors


@dataclass(frozen=True)
class Judgement:
    """Each claim's finding: ``own`` by its own rule, and ``findings`` once the claims have been reconciled."""

    own: dict[Claim, Finding]
    findings: dict[Claim, Finding]
    falls_short: bool = False  # the draws alone do not agree with the anchor, since they miss part of the mean

    @property
    def wishes(self) -> Wishes:
        """What could still change a verdict."""
        auditable = [claim for claim, found in self.own.items() if found.auditable]
        orders = {claim.order for claim in auditable if claim.order}
        if any(claim.family in STANDARDISED for claim in self.own):
            orders.add(2.0)

        def wished(are_decided: bool) -> Wish:
            chosen = {c: f for c, f in self.findings.items() if (f.holds or f.fails) == are_decided}
            tallies = {
                position for claim in chosen.keys() & self.own.keys() for position in self.own[claim].wants_tally
            }
            return Wish({claim: found.wants for claim, found in chosen.items()}, tallies)

        return Wishes(needed=wished(False), confirming=wished(True), audit=orders if auditable else None)


def judge(
    points: list[Point],
    claims: Collection[Claim],
    alpha: float,
    *,
    provable: Provable | None = None,
    fault: Finding | None = None,
) -> Judgement:
    """Judge every claim, each wrong at the nominal rate ``alpha``. This sorts the points, mildest first.

    ``provable`` is the scheme, if it knows its orders in ε. ``fault`` is a finding that voids the claims.
    """
    trust_references(points, quantile(alpha / PARTS))
    points.sort(key=lambda point: (point.rarity, point.position))
    plain = [claim for claim in claims if claim.family not in LEARNED]
    if capped := [point for point in points if point.moments.capped]:
        own = dict.fromkeys(
            plain,
            undecided(f"paths met the step cap at point {listed(capped)}, so nothing is certified", Advice.END_SOONER),
        )
    else:
        court = _Court.over(points, plain, alpha, provable)
        own = {claim: fault if fault and claim.family != "unit-likelihood" else court.finding(claim) for claim in plain}
    findings = reconcile(own | learners.findings(points, claims, alpha / PARTS))
    falls_short = any(found.lacking for found in own.values()) and not agreement(points, alpha / PARTS).holds
    return Judgement(own, traced(findings, points, alpha / PARTS), falls_short)


@dataclass(frozen=True)
class _Court:
    """The findings that every claim shares."""

    points: Sequence[Point]
    alpha: float
    provable: Provable | None
    sampled_mean: Finding
    mean: Finding  # exact, where formulas give it
    simulator: Finding | None  # whether the draws follow the sampler's formulas, if it has any

    @classmethod
    def over(cls, points: Sequence[Point], claims: list[Claim], alpha: float, provable: Provable | None) -> "_Court":
        simulator = None
        if all(point.exact(1) is not None for point in points):
            simulator = integrity.matches_formulas(points, {c.order for c in claims if c.order}, alpha / PARTS)
        sampled_mean = audited_mean(points, agreement(points, alpha / PARTS), alpha / PARTS)
        return cls(points, alpha, provable, sampled_mean, integrity.exact_agreement(points) or sampled_mean, simulator)

    def finding(self, claim: Claim) -> Finding:
        if claim.family == "unit-likelihood":
            return unit_likelihood(self.points, self.alpha)
        if claim.family == "coverage":
            return self._coverage()
        if claim.family == "unbiased":
            return self._checked_against_draws(claim, self._unbiased(), self.mean)
        found, mean = self._moment(claim), self.mean
        if found.evidence == SAMPLED and not mean.fails and claim.family not in WORK:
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
        if not simulator.holds and claim.family != "unbiased" and found.evidence == EXACT:
            return found.doubted(simulator.reason, simulator.advice, simulator.wants)
        return found.but(wants=found.wants | mean.wants | simulator.wants)


def _mean_overrules(mean: Finding, found: Finding) -> bool:
    """A wrong mean fails a claim, unless that has a firmer refutation. A mean that is partly lost withholds it."""
    if mean.fails:
        return found.evidence != WITNESSED and not (found.fails_for_good and mean.wants)
    return mean.lacking and not mean.holds and found.holds
