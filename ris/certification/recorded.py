"""Verdicts on draws that were made elsewhere, and cannot be added to."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ris.certification import integrity
from ris.certification.certificate import Certificate
from ris.certification.claims import LEARNED, STANDARDISED, Claim
from ris.certification.findings import undecided
from ris.certification.judge import Judge, reconcile
from ris.certification.sweep import Point, listed
from ris.core.blocks import Run
from ris.core.moments import Moments

NEED_THE_ORDER = (*STANDARDISED, "VRCM", "work-BRE", "coverage")  # they work on consecutive rows


def certify_recorded(
    draws: Mapping[str, tuple[Moments, float | None]], claims: Mapping[str, Claim], alpha: float = 1e-5
) -> Certificate:
    """``draws`` holds the moments and ln γ under each point's label."""
    for claim in claims.values():
        if claim.family in LEARNED:
            raise ValueError(f"{claim} is a claim about a learner, which a table of draws cannot show")
    points = [
        Point(at, name, log_truth, Run(cast(Any, None), done=moments))
        for at, (name, (moments, log_truth)) in enumerate(draws.items())
    ]
    ordered = [point for point in points if _is_sorted(point.moments)]
    fault = integrity.repeats([point for point in points if point not in ordered], alpha / 10)
    judge = Judge(points, dict.fromkeys(claims.values()), lambda point: point.moments.rows, fault=fault)
    findings = judge.look(alpha)
    if ordered:
        unusable = undecided(f"the rows are sorted at point {listed(ordered)}. Give them in the order drawn")
        findings |= {claim: unusable for claim in findings if claim.family in NEED_THE_ORDER}
    findings = reconcile(findings)
    verdicts = {text: findings[claim].verdict(str(claim)) for text, claim in claims.items()}
    return Certificate(verdicts, tuple(point.row() for point in points), None, {"alpha": alpha}, judge.notes(findings))


def _is_sorted(moments: Moments) -> bool:
    later, earlier = moments.head[1:], moments.head[:-1]
    varies = moments.squares > 0 and moments.hits > 30 and moments.n - moments.hits not in range(1, 30)
    return bool(varies and (np.all(later >= earlier) or np.all(later <= earlier)))
