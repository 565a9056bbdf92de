"""What a certification found. Every field is plain data, so that it can be stored as JSON."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ris.audit.witness import Witness
from ris.certification.claims import parse
from ris.certification.record.reasons import Explanation, explain, parts
from ris.core.logs import show
from ris.core.text import for_terminal, table, wrapped

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"
PROVED, EXACT, WITNESSED, SAMPLED = "proved", "exact", "witnessed", "sampled"
INEFFICIENT = "The draws fall short of the truth, and only the audit found the rest: a run of this scheme will mislead."
LIMIT = (
    "A finite sweep is evidence about a limit and no proof, and a black box can hide a path that neither its draws "
    "nor a search will find."
)


def finite(value: float | None) -> float | None:
    """JSON has no infinity and no NaN, so those are stored as None."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class Curve:
    """The figures behind a verdict: ``y`` against ``x``, with standard errors. ``y`` is None where not finite."""

    name: str
    x: tuple[float, ...]
    y: tuple[float | None, ...]
    error: tuple[float, ...] = ()
    trusted: tuple[bool, ...] = ()


@dataclass(frozen=True)
class Verdict:
    """What was decided about one claim, and why.

    Attributes:
        claim: The claim in its standard spelling, such as "BRM-2" for "BRE".
        outcome: "holds", "fails" or "inconclusive".
        evidence: "proved", "exact", "witnessed" or "sampled".
        reason: The grounds, in plain words. Unless the claim holds, a last line after "Next:" says what to try.
        measure: The name of the statistic that decided it, if one did.
        figure: The value of that statistic.
        bounds: Its confidence bounds.
        threshold: What it was held against.
        curves: The series behind it, for plots.
        fitted: A line on ln x through the first curve, as x0, x1, y0, y1.
        witness: If the evidence is "witnessed", the draw that refutes the claim.
        unaudited: Whether it rests on draws that an audit could overturn, and there was none at some point.

    Example:
        >>> import ris
        >>> def doubled(e):
        ...     return lambda n, rng: [2 * e] * n
        >>> verdict = ris.certify(doubled, [1e-3], "unbiased", truth=float, n=100)["unbiased"]
        >>> verdict.outcome, verdict.measure, round(verdict.figure, 6)
        ('fails', 'bias', 1.0)
    """

    claim: str
    outcome: str
    evidence: str
    reason: str
    measure: str | None = None
    figure: float | None = None
    bounds: tuple[float, float] | None = None
    threshold: float | None = None
    curves: tuple[Curve, ...] = field(default=(), repr=False)
    fitted: tuple[float, ...] = field(default=(), repr=False)
    witness: Witness | None = None
    unaudited: bool = False

    @property
    def grounds(self) -> str:
        """The kind of evidence, and whether it lacks an audit."""
        return self.evidence + ", not audited" * self.unaudited

    @property
    def summary(self) -> str:
        """The figure against its threshold, in a few words."""
        if self.figure is None:
            return ""
        return f"{self.measure} {self.figure:.3g}" + ("" if self.threshold is None else f" vs {self.threshold:.3g}")

    def __str__(self) -> str:
        return for_terminal(f"{self.claim} {self.outcome} ({self.grounds}): {self.reason}")


@dataclass(frozen=True)
class Figure:
    """The logarithm of a quantity, its standard error, and how many draws carry it; or None, if it is exact."""

    log_value: float
    error: float
    carriers: float | None


@dataclass(frozen=True)
class Row:
    """One point of the sweep. ``rarity`` is x = -ln γ; ``anchor`` is "truth", "reference" or None."""

    label: str
    rarity: float | None
    n: int
    hits: int
    log_estimate: float | None
    relative_error: float | None
    effective_size: float
    log_m2: float | None
    anchor: str | None
    log_anchor: float | None
    variance: Figure | None = None  # of one draw, over γ²
    work: Figure | None = None  # of one draw

    @property
    def ratio(self) -> float | None:
        """The estimate over its anchor."""
        if self.log_anchor is None:
            return None
        return 0.0 if self.log_estimate is None else math.exp(min(self.log_estimate - self.log_anchor, 700))

    @property
    def _log_ratio(self) -> float | None:
        if self.log_anchor is None:
            return None
        return -math.inf if self.log_estimate is None else self.log_estimate - self.log_anchor

    def cells(self) -> list[str]:
        """The row as text, under `HEADINGS`."""

        def shown(value: float | None, form: str) -> str:
            if value is None:
                return "-"
            return show(value) if form == "log" else format(value, form)

        return [
            self.label,
            shown(self.rarity, ".4g"),
            f"{self.n:,}",
            f"{self.hits:,}",
            shown(self.log_estimate, "log"),
            shown(self.relative_error, ".2g"),
            shown(self.log_m2, "log"),
            self.anchor or "none",
            shown(self._log_ratio, "log"),
        ]


HEADINGS = ["point", "-ln γ", "draws", "hits", "estimate", "rel. error", "sample m_2", "anchor", "estimate/anchor"]


@dataclass(frozen=True, repr=False)
class Record(Mapping[str, Verdict]):
    """The verdict on each claim, under any spelling of it, and the sweep behind them, mildest point first."""

    verdicts: dict[str, Verdict]
    points: tuple[Row, ...]
    seed: int | None
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()
    name: str = ""
    source: str = ""
    replay: str = ""

    def __getitem__(self, claim: str) -> Verdict:
        if claim in self.verdicts:
            return self.verdicts[claim]
        try:
            name = str(parse(claim))
            return next(verdict for verdict in self.verdicts.values() if verdict.claim == name)
        except (TypeError, ValueError, StopIteration):
            raise KeyError(f"{claim!r} is not among the claims: {', '.join(self.verdicts)}") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.verdicts)

    def __len__(self) -> int:
        return len(self.verdicts)

    def __bool__(self) -> bool:
        """Is every verdict as it was asked to be? So ``assert ris.certify(...)`` cannot pass by accident."""
        is_from_the_gate = "profile" in self.settings  # its released meaning is that every verdict holds
        refutes = () if is_from_the_gate else self.settings.get("refutes", ())
        are_met = (verdict.outcome == (FAILS if claim in refutes else HOLDS) for claim, verdict in self.items())
        return all(are_met) and not self.misleads

    @property
    def misleads(self) -> bool:
        """Do its runs fall short of the truth, though no claim is expected to fail?"""
        return INEFFICIENT in self.notes and not self.settings.get("refutes")

    @property
    def anchored(self) -> bool:
        """Was the mean checked against a truth or a trusted reference at some point?"""
        return any(row.anchor for row in self.points)

    def __repr__(self) -> str:
        verdicts = [[key, v.outcome, v.grounds, v.summary] for key, v in self.verdicts.items()]
        sections = [
            table([["claim", "verdict", "evidence", "figure"], *verdicts]),
            "\n".join(map(_printed, explanations(self, self))),
            table([HEADINGS, *(row.cells() for row in self.points)]),
            "\n".join([*map(wrapped, self.notes), *([] if self.seed is None else [f"Seed {self.seed}."])]),
        ]
        return for_terminal("\n\n".join(sections))


def explanations(certificate: Record, claims: Iterable[str]) -> list[Explanation]:
    """The reasons for these claims, each said once. A refutation that was asked for needs no next step."""
    refutes = certificate.settings.get("refutes", ())
    reasons = {}
    for claim in claims:
        cause, step = parts(certificate[claim].reason)
        reasons[claim] = cause, "" if claim in refutes and certificate[claim].outcome == FAILS else step
    return explain(reasons)


def _printed(explanation: Explanation) -> str:
    cause, *step = explanation.paragraphs
    return "\n".join(map(wrapped, [f"{', '.join(explanation.claims)}: {cause}", *(f"    {line}" for line in step)]))
