"""What the pytest gate expects of a certificate, and what it says when that is not met."""

import re
from collections.abc import Iterable, Sequence

from ris.certification.certificate import FAILS, HEADINGS, HOLDS, INCONCLUSIVE, Certificate, Verdict
from ris.core.logs import show
from ris.core.text import printable, table

SIGNS = {HOLDS: "✓", FAILS: "✗", INCONCLUSIVE: "?"}
UNANCHORED = (
    "No point is anchored, so a scheme that misses part of the event would pass. Give truth= (the mild points are "
    "enough) or reference=, or accept that with anchored=False."
)


def expected(certificate: Certificate, claim: str) -> str:
    return FAILS if claim in certificate.settings.get("refutes", ()) else HOLDS


def unmet(certificate: Certificate) -> list[str]:
    return [claim for claim, verdict in certificate.items() if verdict.outcome != expected(certificate, claim)]


def lacks_anchor(certificate: Certificate) -> bool:
    return bool(certificate.settings.get("anchored")) and not certificate.anchored


def passes(certificate: Certificate) -> bool:
    return not unmet(certificate) and not lacks_anchor(certificate)


def complaint(certificate: Certificate) -> str | None:
    """None if the gate is passed."""
    parts = [UNANCHORED] if lacks_anchor(certificate) else []
    for claim in unmet(certificate):
        verdict = certificate[claim]
        wish = "hold" if expected(certificate, claim) == HOLDS else "fail"
        lines = [f"{claim} should {wish}, but its verdict is: {verdict.outcome} ({verdict.evidence} evidence)"]
        lines += [verdict.reason, *([f"Figure against threshold: {verdict.summary}"] if verdict.summary else [])]
        parts.append("\n".join([*map(printable, lines), *_figures(verdict)]))
    if not parts:
        return None
    sweep = table([HEADINGS, *(row.cells() for row in certificate.points)])
    return "\n\n".join([*parts, sweep, printable("\n".join([*certificate.notes, f"Replay: {certificate.replay}"]))])


def _figures(verdict: Verdict) -> list[str]:
    if not verdict.curves or not (curve := verdict.curves[0]).trusted:
        return []
    cells = [("-" if y is None else show(y)) + "?" * (not ok) for y, ok in zip(curve.y, curve.trusted, strict=True)]
    rows = [["-ln γ", *(f"{x:.4g}" for x in curve.x)], [curve.name, *cells]]
    return [table(rows), *([] if all(curve.trusted) else ["(? marks a figure that too few draws carry)"])]


def closing_table(certificates: Iterable[Certificate]) -> list[tuple[str, bool]]:
    """Lines of text, each with whether it is as expected."""
    lines = [("claim                verdict                   evidence  figure", True)]
    for certificate in certificates:
        title = certificate.name + (f"  [{certificate.source}]" if certificate.source else "")
        lines.append((printable(title).replace("\n", " "), passes(certificate)))
        for claim, verdict in certificate.items():
            met = verdict.outcome == expected(certificate, claim)
            note = "" if met and verdict.outcome == HOLDS else ", as expected" if met else " (UNEXPECTED)"
            line = f"  {claim:<18} {verdict.outcome + note:<25} {verdict.evidence:<9} {verdict.summary}"
            lines.append((printable(line.rstrip()), met))
        lines += [(printable(f"  {note}"), True) for note in certificate.notes if "audit" in note]
    return lines


def step_summary(certificates: Sequence[Certificate]) -> str:
    """Markdown for GitHub, failures first. Punctuation is written as entities, so that names stay text."""

    def plain(words: str) -> str:
        return re.sub(r"[^\w ,]|_", lambda match: f"&#{ord(match[0])};", printable(words).replace("\n", " "))

    lines = [f"### ris: {sum(map(passes, certificates))} of {len(certificates)} certificates pass", ""]
    lines += ["| Gate | Test | Verdicts |", "|---|---|---|"]
    for certificate in sorted(certificates, key=passes):
        verdicts = [plain(f"{claim} {v.outcome} ({v.evidence})") for claim, v in certificate.items()]
        gate = "passed" if passes(certificate) else "**failed**"
        lines.append(f"| {gate} | {plain(certificate.name)} | {', '.join(verdicts)} |")
    return "\n".join(["", *lines, ""])
