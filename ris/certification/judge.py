"""Weighs all the evidence on a sweep as it stands, and keeps the verdicts consistent with each other."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from ris.certification import anchors, audited, integrity, moments
from ris.certification.certificate import EXACT, FAILS, HOLDS, INEFFICIENT, LIMIT, PROVED, SAMPLED, WITNESSED
from ris.certification.claims import Claim
from ris.certification.coverage import coverage
from ris.certification.findings import Finding, quantile, undecided
from ris.certification.proofs import prove
from ris.certification.sweep import Point, listed
from ris.core.diagnostics import ENOUGH
from ris.core.protocols import Floats, Provable

STRENGTH = {SAMPLED: 0, WITNESSED: 1, EXACT: 2, PROVED: 3}


@dataclass
class Judge:
    points: list[Point]
    claims: Collection[Claim]
    batches: Callable[[Point], Floats]
    provable: Provable | None = None
    fault: Finding | None = None  # something that voids every claim

    def look(self, alpha: float) -> dict[Claim, Finding]:
        """Judge every claim, each wrong with probability ``alpha`` at most. Sorts the points, mildest first."""
        z = quantile(alpha / 4)
        anchors.trust_references(self.points, z)
        self.points.sort(key=lambda point: (point.rarity, point.position))
        if capped := [point for point in self.points if point.moments.capped]:
            reason = f"paths met the step cap at point {listed(capped)}, so nothing is certified"
            return dict.fromkeys(self.claims, undecided(reason))
        orders = {claim.order for claim in self.claims if claim.order}
        simulator = None
        if all(point.exact(1) is not None for point in self.points):
            simulator = integrity.matches_formulas(self.points, orders, alpha / 4)
        sampled_mean = audited.mean(self.points, anchors.agreement(self.points, alpha / 4), alpha / 4)
        mean = integrity.exact_agreement(self.points) or sampled_mean
        findings = {}
        for claim in self.claims:
            if claim.family == "unit-likelihood":
                findings[claim] = anchors.unit_likelihood(self.points, alpha)
            elif self.fault:
                findings[claim] = self.fault
            elif claim.family == "coverage":
                findings[claim] = coverage(self.points, self.batches, alpha)
            else:
                findings[claim] = self._weigh(claim, mean, sampled_mean, simulator, alpha / 4)
        return findings

    def _weigh(
        self, claim: Claim, mean: Finding, sampled_mean: Finding, simulator: Finding | None, alpha: float
    ) -> Finding:
        z = quantile(alpha)
        if claim.family == "unbiased":
            found = mean
            if self.provable and mean.holds and mean.evidence == EXACT:
                reason = f"the scheme can draw every path to the target, for every small ε, and {mean.reason}"
                found = mean.but(evidence=PROVED, reason=reason)
        else:
            found = (
                (self.provable and prove(self.provable, claim))
                or moments.on_formulas(claim, self.points, z)
                or audited.moment(claim, self.points, moments.on_draws(claim, self.points, z, moments.Sampled()), alpha)
            )
            if found.evidence == PROVED and (figures := moments.on_formulas(claim, self.points, z)):
                found = found.showing(figures)
            if found.evidence == SAMPLED and not mean.fails and not claim.family.startswith("work"):
                mean = sampled_mean  # sample moments are worth nothing where the sample has missed the mean
            if mean.fails and found.evidence != WITNESSED and (not found.fails or found.wants or not mean.wants):
                return mean.showing(found)
            if mean.lacking and not mean.holds and found.holds:
                return mean.showing(found)
        if simulator and simulator.fails and not (found.fails and not found.wants):
            return simulator.showing(found)
        if not found.holds:
            return found if found.fails else found.but(wants=found.wants | mean.wants)
        if simulator and not simulator.holds and claim.family != "unbiased" and found.evidence == EXACT:
            return found.doubted(simulator.reason, simulator.wants)
        return found.but(wants=found.wants | mean.wants | (simulator.wants if simulator else set()))

    def notes(self, findings: dict[Claim, Finding]) -> tuple[str, ...]:
        anchored = [point for point in self.points if point.anchor]
        notes = []
        if not anchored:
            notes.append("No point is anchored: a scheme that misses part of the event would look the same.")
        elif len(anchored) < len(self.points):
            notes.append(f"Only the points {listed(anchored)} are anchored; a bias at the others would go unseen.")
        if empty := [point for point in self.points if not point.moments.hits]:
            notes.append(f"No hit at point {listed(empty)}.")
        elif few := [point for point in self.points if point.moments.hits < ENOUGH]:
            notes.append(f"Few hits at point {listed(few)}.")
        if any(
            found.holds and found.evidence == SAMPLED and claim.order > 1 and found.auditable
            for claim, found in findings.items()
        ):
            notes += [f"{sentence}." for sentence in audited.not_audited(self.points)]
        if any(found.lacking for found in findings.values()):
            notes.append(INEFFICIENT)
        return (*notes, LIMIT)


def reconcile(findings: dict[Claim, Finding]) -> dict[Claim, Finding]:
    """Carry verdicts along the hierarchy. In a conflict the stronger evidence wins, and in a tie the refutation."""
    result = dict(findings)
    decided = [(claim, found) for claim, found in findings.items() if found.holds or found.fails]
    for claim, found in sorted(decided, key=lambda pair: (STRENGTH[pair[1].evidence], pair[1].fails)):
        for other, own in findings.items():
            follows = other != claim and (claim.implies(other) if found.holds else other.implies(claim))
            if other == claim or not follows or result[other].outcome == found.outcome:
                continue
            rank, rival = (STRENGTH[found.evidence], found.fails), result[other]
            if (rival.holds or rival.fails) and (STRENGTH[rival.evidence], rival.fails) > rank:
                continue
            link = f"it follows from {claim}" if found.holds else f"it would imply {claim}, which fails"
            outcome = HOLDS if found.holds else FAILS
            implied = Finding(outcome, f"{link}: {found.reason}", found.wants, found.evidence, witness=found.witness)
            result[other] = implied.showing(own)
    return result
