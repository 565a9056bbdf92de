"""Writes a report: one offline page, and the certificates as JSON.

The page has no script, and every text that comes from a user passes through `text`.
"""

import base64
import html
import os
import platform
import re
import secrets
from collections.abc import Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path

from ris import __version__
from ris.certification.claims import BASELINE, FAMILIES, parse
from ris.certification.record import (
    FAILS,
    HOLDS,
    LIMIT,
    Record,
    Verdict,
    dumps,
    expected,
    explanations,
    notes_and_seed,
    sweep_table,
)
from ris.core.text import printable
from ris.report import plots
from ris.report.gate import SIGNS, UNANCHORED, UNCHECKED, Contents, crashes, lacks_anchor, passes

PACKAGES = ("numpy", "scipy", "numba", "statsmodels")  # whose versions are recorded
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
LEGEND = """<details><summary>How to read this</summary>
<p><b>✓ holds</b> and <b>✗ fails</b> are both shown positively; <b>? inconclusive</b> says what would settle it.
<b>✗ fails as expected</b> is a refutation that the test asked for.</p>
<p>Evidence is <b>proved</b> (orders in ε), <b>exact</b> (formulas along the sweep), <b>witnessed</b> (a search found
the draws that refute it) or <b>sampled</b> (draws alone).</p>
<p>γ is the true value, Y one draw, and m_k = E[Y^k]/γ^k. As the event gets rarer, <b>LE-k</b> says that m_k grows
less than exponentially in −ln γ, <b>BRM-k</b> that it stays bounded, and <b>VRCM-k</b> that it tends to 1. LE, BRE
and VRE are these for k = 2.</p></details>"""


def write_report(
    folder: Path, certificates: Sequence[Record], failures: Mapping[str, str], contents: Sequence[Contents] = ()
) -> Path:
    """``failures`` says what went wrong in each failed test. Both files are drafted before either is replaced."""
    versions = {"ris": __version__, **{p: metadata.version(p) for p in PACKAGES}, "python": platform.python_version()}
    folder.mkdir(parents=True, exist_ok=True)
    texts = {
        "certificates.json": dumps(certificates, versions=versions, failed_tests=dict(failures)),
        "index.html": page(certificates, failures, versions, contents),
    }
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}" for name in texts}
    try:
        for name, draft in drafts.items():
            with draft.open("w", encoding="utf-8") as file:
                file.write(texts[name])
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return folder / "index.html"


def text(value: object) -> str:
    """Any value as HTML that shows it literally."""
    return html.escape(printable(str(value)))


def page(
    certificates: Sequence[Record],
    failures: Mapping[str, str],
    versions: Mapping[str, str],
    contents: Sequence[Contents] = (),
) -> str:
    """The whole page, with what did not pass first."""
    ordered = sorted(certificates, key=lambda c: (passes(c), bool(c)))
    broken = crashes(ordered, failures)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><title>ris certification report</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<style>{resources.files(__package__).joinpath('page.css').read_text()}</style></head><body>",
        f'<h1 id="top">Certification report</h1><p>{_counts(ordered, len(broken))}</p>{LEGEND}{_redrawn(ordered)}',
        *(f'<div class="problem"><b>✗ {text(test)}</b><pre>{text(why)}</pre></div>' for test, why in broken.items()),
        *(_statements(paper, ordered) for paper in contents),
        _matrix(ordered),
        *(_section(place, certificate) for place, certificate in enumerate(ordered)),
        f'<p class="soft">{LIMIT}<br>{text(", ".join(map(" ".join, versions.items())))}</p></body></html>',
    ]
    return "\n".join(parts)


def _counts(certificates: Sequence[Record], broken: int) -> str:
    unmet = sum(not passes(certificate) for certificate in certificates)
    noun = "certificate" if len(certificates) == 1 else "certificates"
    sentences = [f"{len(certificates)} {noun}, {sum(map(len, certificates))} verdicts."]
    if unchecked := any(UNCHECKED in certificate.notes for certificate in certificates):
        sentences.insert(0, f'<b class="inconclusive">? {text(UNCHECKED)}</b>')
    if unmet:
        sentences.append(f'<b class="fails">✗ {unmet} did not pass.</b>')
    if broken:
        sentences.append(
            f'<b class="fails">✗ {broken} other {"tests" if broken > 1 else "test"} failed or crashed.</b>'
        )
    if certificates and not unmet and not broken and not unchecked:
        sentences.append('<b class="holds">✓ Every verdict is as claimed.</b>')
    return " ".join(sentences)


def _title(certificate: Record, place: int) -> tuple[str, str]:
    """The test's own name, and where it is from."""
    file, _, name = certificate.name.partition("::")
    origin = " · ".join(filter(None, [certificate.source, file if name else ""]))
    return text(name or file or f"Scheme {place + 1}").replace("_", "_<wbr>"), text(origin)


def _redrawn(certificates: Sequence[Record]) -> str:
    figures = {c.source: at for at, c in enumerate(certificates) if re.search(r"\b(Fig|Table)", c.source)}
    links = [f'<li><a href="#c{at}">{text(source)}</a></li>' for source, at in sorted(figures.items())]
    if not links:
        return ""
    return f"<details><summary>Published figures and tables, redrawn</summary><ul>{''.join(links)}</ul></details>"


def _statements(paper: Contents, certificates: Sequence[Record]) -> str:
    """Each statement's verdict and words, with a link to the plots of each certificate of its tests."""
    functions = [re.split(r"[\[ ]", certificate.name.partition("::")[2])[0] for certificate in certificates]
    rows = []
    for source, verdict, words, tests in paper.entries:
        places = [at for at, function in enumerate(functions) if function in tests]
        links = " ".join(f'<a href="#c{at}">{number}</a>' for number, at in enumerate(places, 1))
        style = {"failed": FAILS, "not run": "inconclusive"}.get(verdict, HOLDS)
        paragraphs = "".join(f"<p>{text(paragraph)}</p>" for paragraph in words)
        cells = f'<th scope="row">{text(source)}</th><td class="{style}">{text(verdict)}</td>'
        rows.append(f"<tr>{cells}<td>{paragraphs}</td><td>{links}</td></tr>")
    head = "<thead><tr><th>Source</th><th>Verdict</th><th>Statement</th><th>Plots</th></tr></thead>"
    table = f'<table class="statements">{head}<tbody>{"".join(rows)}</tbody></table>'
    return f"<h2>{text(paper.title)}</h2><p>{text(paper.totals)}.</p>{table}"


def _marked(certificate: Record, claim: str) -> tuple[str, str]:
    """The style, and the verdict in words."""
    outcome, wished = certificate[claim].outcome, expected(certificate, claim)
    if outcome == wished:
        return (HOLDS, HOLDS) if outcome == HOLDS else ("refuted", "fails as expected")
    return (FAILS, "holds, but should fail") if outcome == HOLDS else (outcome, outcome)


def _column(verdict: Verdict) -> str:
    return (BASELINE if verdict.claim == str(BASELINE) else parse(verdict.claim)).kind.column


def _matrix(certificates: Sequence[Record]) -> str:
    def cell(certificate: Record, claim: str) -> str:
        verdict, (style, words) = certificate[claim], _marked(certificate, claim)
        heading = f"<b>{SIGNS[verdict.outcome]} {text(claim)}</b>"
        return f'<span class="cell {style}">{heading}<small>{words}, {text(verdict.grounds)}</small></span>'

    used = {_column(verdict) for certificate in certificates for verdict in certificate.values()}
    columns = dict.fromkeys(kind.column for kind in FAMILIES.values() if kind.column in used)
    rows = [f"<thead><tr><th>Scheme</th>{''.join(f'<th>{heading}</th>' for heading in columns)}</tr></thead><tbody>"]
    for place, certificate in enumerate(certificates):
        name, origin = _title(certificate, place)
        if lacks_anchor(certificate):
            origin += ' <b class="fails">✗ no anchor</b>'
        rows.append("<tr>" if passes(certificate) else '<tr class="unmet">')
        rows.append(f'<th scope="row"><a href="#c{place}">{name}</a><small>{origin}</small></th>')
        for column in columns:
            own = (claim for claim, verdict in certificate.items() if _column(verdict) == column)
            rows.append(f"<td>{''.join(cell(certificate, claim) for claim in own)}</td>")
        rows.append("</tr>")
    return f'<table class="matrix">{"".join(rows)}</tbody></table>' if certificates else ""


def _reasons(certificate: Record) -> str:
    """Claims with one cause stand together, above that cause and its next step."""
    items = []
    for explanation in explanations(certificate, certificate):
        for claim in explanation.claims:
            verdict, (style, words) = certificate[claim], _marked(certificate, claim)
            items.append(
                f'<dt class="{style}">{SIGNS[verdict.outcome]} {text(claim)} {words} '
                f"<small>({text(verdict.grounds)})</small></dt>"
            )
        items += [f"<dd>{text(paragraph)}</dd>" for paragraph in explanation.paragraphs]
    return f"<dl>{''.join(items)}</dl>"


def _section(place: int, certificate: Record) -> str:
    name, origin = _title(certificate, place)
    images = [
        f'<img alt="Plot: {text(panel[0])}" width="384" height="278" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(plots.svg(panel)).decode()}">'
        for panel in plots.panels(certificate)
    ]
    notes = [UNANCHORED] if lacks_anchor(certificate) else []
    notes += [note for note in certificate.notes if note != LIMIT]
    replay = f"<small>Replay</small><pre>{text(certificate.replay)}</pre>" if certificate.replay else ""
    settings = ", ".join(
        f"{key} {value}"
        for key, value in {"seed": certificate.seed, **certificate.settings}.items()
        if value not in (None, [])
    )
    return (
        f'<section id="c{place}"><h2>{name}</h2><small>{origin} <a href="#top">↑&nbsp;top</a></small>'
        f'<div class="body"><div>{_reasons(certificate)}<p class="soft">{text(" ".join(notes))}</p>'
        f'{replay}</div><div class="plots">{"".join(images)}</div></div>'
        "<details><summary>The sweep's figures</summary>"
        f'<div class="scroll">{_table(sweep_table(certificate))}</div>'
        f"<small>{text(settings)}</small></details></section>"
    )


def _table(rows: list[list[str]]) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    lines = ("".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True))
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def for_notebook(certificate: Record) -> str:
    """One certificate's verdicts, sweep and notes. The classes keep MathJax from reading a label's $ as a formula."""
    sweep, notes = _table(sweep_table(certificate)), notes_and_seed(certificate)
    body = f"{_reasons(certificate)}{sweep}<p>{text(' '.join(notes))}</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
