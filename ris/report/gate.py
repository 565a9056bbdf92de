"""What the pytest gate expects of a certificate, and what it says when that is not met."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ris.certification.record import (
    FAILS,
    HOLDS,
    INCONCLUSIVE,
    INEFFICIENT,
    Record,
    Verdict,
    expected,
    explanations,
    sweep_table,
    unmet,
)
from ris.core.advice import Advice
from ris.core.diagnostics import Caveat
from ris.core.logs import show
from ris.core.text import printable, table

SIGNS = {HOLDS: "✓", FAILS: "✗", INCONCLUSIVE: "?"}
MOST_CRASHES = 50  # GitHub drops a summary of over 1 MiB whole, so it describes no more crashes than this.
CLOSING_HEADINGS = "claim                verdict                   evidence  figure"
UNANCHORED = (
    "No point is anchored, so a scheme that misses part of the event would pass. Give truth= (the mild points are "
    "enough) or reference=, or accept that with anchored=False."
)
UNCHECKED = (
    "Bias was not checked: no point is anchored, since the table gives no truth. Draws that are all too small or too "
    "large would look the same. Add a column truth; the mild points are enough."
)


def lacks_anchor(certificate: Record) -> bool:
    """Did the gate ask for an anchor, and get none?"""
    return bool(certificate.settings.get("anchored")) and not certificate.anchored


def passes(certificate: Record) -> bool:
    """Is everything as the test asked?"""
    return not unmet(certificate) and not lacks_anchor(certificate) and not certificate.misleads


def complaint(certificate: Record) -> str | None:
    """None if the gate is passed."""
    parts = [UNANCHORED] if lacks_anchor(certificate) else []
    if certificate.misleads:
        parts.append(f"{INEFFICIENT} {Advice.COVER_REGION} To accept that, name a claim that fails in refutes=.")
    for explanation in explanations(certificate, unmet(certificate)):
        verdicts = [certificate[claim] for claim in explanation.claims]
        summaries = dict.fromkeys(f"Figure against threshold: {v.summary}" for v in verdicts if v.summary)
        lines = [*(_heading(certificate, claim) for claim in explanation.claims), *explanation.paragraphs, *summaries]
        parts.append("\n".join([*map(printable, lines), *dict.fromkeys(row for v in verdicts for row in _figures(v))]))
    if not parts:
        return None
    sweep = table(sweep_table(certificate))
    return "\n\n".join([*parts, sweep, printable("\n".join([*certificate.notes, f"Replay: {certificate.replay}"]))])


def _heading(certificate: Record, claim: str) -> str:
    verdict, wish = certificate[claim], "hold" if expected(certificate, claim) == HOLDS else "fail"
    return f"{claim} should {wish}, but its verdict is: {verdict.outcome} ({verdict.evidence} evidence)"


def _figures(verdict: Verdict) -> list[str]:
    if not verdict.curves or not (curve := verdict.curves[0]).trusted:
        return []
    values = ["-" if y is None else show(y) for y in curve.y]
    cells = [value if trusted else f"{value}?" for value, trusted in zip(values, curve.trusted, strict=True)]
    rows = [["-ln γ", *(f"{x:.4g}" for x in curve.x)], [curve.name, *cells]]
    return [table(rows), *([] if all(curve.trusted) else ["(? marks a figure that too few draws carry)"])]


def closing_lines(certificate: Record) -> list[tuple[str, bool]]:
    """Its lines of the closing table, each with whether it is as expected.

    Each reason or note that is a `Caveat` is shown too. JSON does not keep that type, so give the certificate as made.
    """
    title = certificate.name + (f"  [{certificate.source}]" if certificate.source else "")
    lines = [(title.replace("\n", " "), passes(certificate))]
    for claim, verdict in certificate.items():
        met = verdict.outcome == expected(certificate, claim)
        note = ", as expected" * (verdict.outcome == FAILS) if met else " (UNEXPECTED)"
        lines.append(
            (f"  {claim:<18} {verdict.outcome + note:<25} {verdict.grounds:<9} {verdict.summary}".rstrip(), met)
        )
    remarks = [*(verdict.reason for verdict in certificate.values()), *certificate.notes]
    lines += [(f"  {remark}", True) for remark in remarks if isinstance(remark, Caveat)]
    return [(printable(line), met) for line, met in lines]


def crashes(certificates: Iterable[Record], failures: Mapping[str, str]) -> dict[str, str]:
    """The failed tests that no certificate accounts for."""
    named = {re.sub(r" \(\d+\)$", "", c.name) for c in certificates if not passes(c)}
    return {test: why for test, why in failures.items() if test not in named}


def step_summary(certificates: Sequence[Record], failures: Mapping[str, str]) -> str:
    """Markdown for GitHub, failures first. Punctuation is written as entities, so that names stay text."""

    def plain(words: str) -> str:
        return re.sub(r"[^\w ,]|_", lambda match: f"&#{ord(match[0])};", printable(words).replace("\n", " "))

    broken = crashes(certificates, failures)
    counts = [f"{len(broken)} {'tests' if len(broken) > 1 else 'test'} failed or crashed"] if broken else []
    if certificates:
        counts.append(f"{sum(map(passes, certificates))} of {len(certificates)} certificates pass")
    lines = [f"### ris: {'; '.join(counts)}", ""]
    for test, why in list(broken.items())[:MOST_CRASHES]:
        lines += [f"<pre><b>✗ {html.escape(printable(test))}</b>", f"{html.escape(printable(why))}</pre>", ""]
    if len(broken) > MOST_CRASHES:
        lines += [f"The other {len(broken) - MOST_CRASHES} are in pytest's output.", ""]
    if certificates:
        lines += ["| Gate | Test | Verdicts |", "|---|---|---|"]
    for certificate in sorted(certificates, key=passes):
        verdicts = [plain(f"{claim} {v.outcome} ({v.grounds})") for claim, v in certificate.items()]
        gate = "passed" if passes(certificate) else "**failed**"
        lines.append(f"| {gate} | {plain(certificate.name)} | {', '.join(verdicts)} |")
    return "\n".join(["", *lines, ""])


# A suite may give the collector a table of contents for the report: the statements that its tests assert.


class Entry(NamedTuple):
    """One statement. ``tests`` are the names of test functions."""

    source: str
    verdict: str
    words: list[str]
    tests: list[str]


class Contents(NamedTuple):
    """The statements of one paper."""

    title: str
    totals: str
    entries: list[Entry]
