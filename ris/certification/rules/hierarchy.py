"""Keeps the verdicts of one certificate consistent with each other."""

from ris.certification.claims import Claim
from ris.certification.record.verdicts import EXACT, PROVED, SAMPLED, WITNESSED
from ris.certification.rules.findings import Finding

STRENGTH = {SAMPLED: 0, WITNESSED: 1, EXACT: 2, PROVED: 3}


def reconcile(findings: dict[Claim, Finding]) -> dict[Claim, Finding]:
    """Carry verdicts along the hierarchy. In a conflict the stronger evidence wins, and in a tie the refutation."""
    result = dict(findings)
    decided = [claim for claim, found in findings.items() if found.holds or found.fails]
    for claim in sorted(decided, key=lambda claim: _rank(findings[claim])):
        found = findings[claim]
        for other, own in findings.items():
            rival = result[other]
            follows = claim.implies(other) if found.holds else other.implies(claim)
            is_outranked = (rival.holds or rival.fails) and _rank(rival) > _rank(found)
            if other == claim or not follows or rival.outcome == found.outcome or is_outranked:
                continue
            link = f"it follows from {claim}" if found.holds else f"it would imply {claim}, which fails"
            implied = Finding(
                found.outcome,
                f"{link}: {found.reason}",
                found.wants,
                found.evidence,
                witness=found.witness,
                unaudited=found.unaudited,
                advice=found.advice,
            )
            result[other] = implied.showing(own)
    return result


def _rank(found: Finding) -> tuple[int, bool]:
    return STRENGTH[found.evidence], found.fails
