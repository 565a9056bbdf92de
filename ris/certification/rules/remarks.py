"""Says what the audit did, and never implies a search that did not happen."""

from collections.abc import Sequence

from ris.certification.evidence.points import Point, listed
from ris.certification.rules.findings import Finding


def with_remark(found: Finding, points: Sequence[Point], result: str) -> Finding:
    """Add what the audit found at the points that it searched, and why it left the others."""
    sentences = [found.reason]
    if searched := [point for point in points if point.tally]:
        where = "" if len(searched) == len(points) else f" of point {listed(searched)}"
        sentences.append(f"The audit{where} {result}")
    gaps = not_audited(points)
    return found.but(reason=". ".join([*sentences, *gaps]), unaudited=bool(gaps))


def not_audited(points: Sequence[Point]) -> list[str]:
    """A sentence for each reason why points were not searched, or searched only in part."""
    sentences = []
    for why in dict.fromkeys(point.unaudited for point in points if point.unaudited):
        these = [point for point in points if point.unaudited == why]
        where = "" if len(these) == len(points) else f" at point {listed(these)}"
        sentences.append(f"The scheme was not audited{where}: {why}")
    if any(point.tally and point.tally.search.program.bypassed for point in points):
        sentences.append("Some of the sampler's random numbers could not be steered, and those were not audited")
    return sentences
