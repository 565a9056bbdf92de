"""What the pytest gate expects of a certificate, and what it says when that is not met."""

import re
from collections.abc import Iterable, Sequence

from ris.certification.record.verdicts import FAILS, HEADINGS, HOLDS, INCONCLUSIVE, Record, Verdict
from ris.core.logs import show
from ris.core.text import printable, table

SIGNS = {HOLDS: "✓", FAILS: "✗", INCONCLUSIVE: "?"}
UNANCHORED = (
    "No point is anchored, so a scheme that misses part of the event would pass. Give truth= (the mild points are "
    "enough) or reference=, or accept that with anchored=False."
)
UNCHECKED = (
    "Bias was not checked: no point is anchored, since the table gives no truth. Draws that are all too small or too "
    "large would look the same. Add a column truth; the mild points are enough."
)


def expected(certificate: Record, claim: str) -> str:
    """The outcome that the test asked for."""
    return FAILS if claim in certificate.settings.get("refutes", ()) else HOLDS


def unmet(certificate: Record) -> list[str]:
    """The claims whose outcome is another."""
    return [claim for claim, verdict in certificate.items() if verdict.outcome != expected(certificate, claim)]


def lacks_anchor(certificate: Record) -> bool:
    """Did the gate ask for an anchor, and get none?"""
    return bool(certificate.settings.get("anchored")) and not certificate.anchored


def passes(certificate: Record) -> bool:
    """Is everything as the test asked?"""
    return not unmet(certificate) and not lacks_anchor(certificate)


def complaint(certificate: Record) -> str | None:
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
    values = ["-" if y is None else show(y) for y in curve.y]
    cells = [value if trusted else f"{value}?" for value, trusted in zip(values, curve.trusted, strict=True)]
    rows = [["-ln γ", *(f"{x:.4g}" for x in curve.x)], [curve.name, *cells]]
    return [table(rows), *([] if all(curve.trusted) else ["(? marks a figure that too few draws carry)"])]


def closing_table(certificates: Iterable[Record]) -> list[tuple[str, bool]]:
    """Lines of text, each with whether it is as expected."""
    lines = [("claim                verdict                   evidence  figure", True)]
    for certificate in certificates:
        title = certificate.name + (f"  [{certificate.source}]" if certificate.source else "")
        lines.append((printable(title).replace("\n", " "), passes(certificate)))
        for claim, verdict in certificate.items():
            met = verdict.outcome == expected(certificate, claim)
            note = ", as expected" if verdict.outcome == FAILS else ""
            if not met:
                note = " (UNEXPECTED)"
            line = f"  {claim:<18} {verdict.outcome + note:<25} {verdict.evidence:<9} {verdict.summary}"
            lines.append((printable(line.rstrip()), met))
        lines += [(printable(f"  {note}"), True) for note in certificate.notes if "audit" in note]
    return lines


def step_summary(certificates: Sequence[Record]) -> str:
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
