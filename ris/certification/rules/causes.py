"""Faults of the set-up, which the rules would blame on the scheme. These change reasons, and never an outcome."""

import math
from collections.abc import Callable, Sequence

from ris.certification.claims import Claim
from ris.certification.evidence.points import Point, listed
from ris.certification.record.verdicts import PROVED
from ris.certification.rules.coverage import coverage
from ris.certification.rules.findings import Finding
from ris.certification.rules.mean import agreement
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, log, show

# What may have been given for ln γ by mistake, and how to get ln γ from that.
MISREADINGS: dict[str, Callable[[float], float]] = {
    "log_truth looks like γ itself, not its logarithm": log,
    "log_truth looks like -ln γ, with the wrong sign": lambda given: -given,
    "log_truth looks like a logarithm to the base 10": lambda given: given * math.log(10),
    "truth looks like -ln γ, not γ itself": lambda given: -exp(given),
}
CLOSER = 10  # every estimate must be this many times closer, in logs, to the other reading,
NEAR = 1.0  # and within this of it
ABOUT_THE_MEAN = (Advice.TOO_LOW, Advice.TOO_HIGH)
FOR_WANT_OF_HITS = (Advice.DRAW_MORE, Advice.MILDER_POINTS)
WHATEVER_THE_TRUTH = (Advice.USE_RNG, Advice.END_SOONER, Advice.GIVE_WORK, Advice.GIVE_LIKELIHOOD, Advice.CHECK_RATIO)


def traced(findings: dict[Claim, Finding], points: Sequence[Point], alpha: float) -> dict[Claim, Finding]:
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
        return found.advice in FOR_WANT_OF_HITS and claim.family != "unit-likelihood"
    if claim.family == "coverage":
        return not coverage(others, alpha).fails
    return found.advice in ABOUT_THE_MEAN and not agreement(others, alpha).fails
