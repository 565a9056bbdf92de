"""The content of a certificate as plain data, how its reasons are shown, and its JSON.

A stored reason is the cause and, on a last line of its own, the next step. Earlier releases stored no such line.
A change to the fields of these classes needs a new `FORMAT`, and a migration from each earlier one.
"""

import json
import math
import types
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cache
from itertools import takewhile
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ris.audit.witness import Witness
from ris.certification.claims import parse
from ris.core.logs import LOG_SAFE, show
from ris.core.text import for_terminal, table, wrapped

NEXT = "\nNext: "
FULL_STOP = ". "
HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"
PROVED, EXACT, WITNESSED, SAMPLED = "proved", "exact", "witnessed", "sampled"
# The stored form of `Record.misleads` is this very note, so its words must not change.
INEFFICIENT = "The draws fall short of the truth, and only the audit found the rest: a run of this scheme will mislead."
LIMIT = (
    "A finite sweep is evidence about a limit and no proof, and a black box can hide a path that neither its draws "
    "nor a search will find."
)


def finite(value: float | None) -> float | None:
    """JSON has no infinity and no NaN, so those are stored as None."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class PlotSeries:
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
    curves: tuple[PlotSeries, ...] = field(default=(), repr=False)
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
    """The logarithm of a quantity, its standard error, and its effective sample size, or None if it is exact."""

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
        return None if self._log_ratio is None else math.exp(min(self._log_ratio, LOG_SAFE))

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
        are_met = all(verdict.outcome == HOLDS for verdict in self.values()) if is_from_the_gate else not unmet(self)
        return are_met and not self.misleads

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
            "\n".join(map(str, explanations(self, self))),
            table(sweep_table(self)),
            "\n".join(map(wrapped, notes_and_seed(self))),
        ]
        return for_terminal("\n\n".join(sections))


def expected(certificate: Record, claim: str) -> str:
    """The outcome that was asked for."""
    return FAILS if claim in certificate.settings.get("refutes", ()) else HOLDS


def unmet(certificate: Record) -> list[str]:
    """The claims whose outcome is another."""
    return [claim for claim, verdict in certificate.items() if verdict.outcome != expected(certificate, claim)]


def sweep_table(certificate: Record) -> list[list[str]]:
    """The figures at each point, under their headings."""
    return [HEADINGS, *(row.cells() for row in certificate.points)]


def notes_and_seed(certificate: Record) -> list[str]:
    """The sentences that end a certificate."""
    return [*certificate.notes, *([] if certificate.seed is None else [f"Seed {certificate.seed}."])]


# Reasons as they are shown: each cause once, and then its next step.


@dataclass(frozen=True)
class Explanation:
    """One cause, the claims that share it, and what to try. ``step`` may be empty."""

    claims: tuple[str, ...]
    cause: str
    step: str

    @property
    def paragraphs(self) -> list[str]:
        """The cause, and the step if there is one."""
        return [self.cause, *([NEXT.lstrip() + self.step] if self.step else [])]

    def __str__(self) -> str:
        cause, *step = self.paragraphs
        return "\n".join(map(wrapped, [f"{', '.join(self.claims)}: {cause}", *(f"    {line}" for line in step)]))


def explanations(certificate: Record, claims: Iterable[str]) -> list[Explanation]:
    """Group claims by their cause and step. What another group says is replaced by a pointer to that group."""
    shared: dict[tuple[str, str], list[str]] = {}
    for claim in claims:
        verdict = certificate[claim]
        cause, step = verdict.reason.rsplit(NEXT, 1) if NEXT in verdict.reason else (verdict.reason, "")
        was_asked_for = verdict.outcome == expected(certificate, claim) == FAILS  # It then needs no next step.
        shared.setdefault((cause, "" if was_asked_for else step), []).append(claim)
    groups = [Explanation(tuple(claims), *reason) for reason, claims in shared.items()]
    groups = sorted(groups, key=lambda group: any(_quotes(group, other) for other in groups))  # the quoted come first
    return [_shortened(group, groups[:place]) for place, group in enumerate(groups)]


def _quotes(group: Explanation, other: Explanation) -> bool:
    """Does its cause end, after a colon, with the whole of the other cause?"""
    return group.cause.lower().endswith(f": {other.cause.lower()}")


def _shortened(group: Explanation, earlier: list[Explanation]) -> Explanation:
    cause, step = group.cause, group.step
    for other in earlier:
        name = other.claims[0]
        if _quotes(group, other):
            lead = group.cause[: -len(f": {other.cause}")]
            return replace(group, cause=f"{lead}; see {name}.", step="" if group.step == other.step else group.step)
        own = group.cause.split(FULL_STOP)
        pairs = zip(own, other.cause.split(FULL_STOP), strict=False)
        if cause == group.cause and (said := len([*takewhile(lambda pair: pair[0] == pair[1], pairs)])):
            cause = FULL_STOP.join([f"As for {name}", *own[said:]]).removesuffix(".") + "."
        if step and step == other.step:
            step = f"As for {name}."
    return replace(group, cause=cause, step=step)


# Strict JSON.

FORMAT = 3  # This release writes this layout, and reads every earlier one.
Kind = TypeVar("Kind", bound=Record)
_hints = cache(get_type_hints)


def dumps(certificates: Iterable[Record], **more: Any) -> str:
    """The certificates, and any further keys, as one document."""
    document = {"format_version": FORMAT, **more, "certificates": [*map(asdict, certificates)]}
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def loads(text: str | bytes, kind: type[Kind]) -> list[Kind]:
    """The certificates of a document in any format so far, as objects of the given kind."""
    document = json.loads(text, parse_constant=lambda name: _typed(float, name, "a number"))
    if not isinstance(document, dict) or "format_version" not in document:
        raise ValueError("this is not a file of certificates: it has no format_version")
    if (version := document["format_version"]) not in range(1, FORMAT + 1):
        raise ValueError(f"its format is {version!r}, and this ris reads 1 to {FORMAT}; upgrade ris")
    if version < FORMAT:
        _migrate(document, version)
    certificates = [*_typed(types.GenericAlias(tuple, (kind, ...)), document.get("certificates"), "certificates")]
    for outcome in {v.outcome for c in certificates for v in c.values()} - {HOLDS, FAILS, INCONCLUSIVE}:
        raise ValueError(f"{outcome!r} is not an outcome")
    return certificates


def _migrate(document: dict[str, Any], version: int) -> None:
    """Format 1 had no audit. Format 2 spoke of a missing audit only in words, and kept no figures for a baseline."""
    with suppress(AttributeError, KeyError, TypeError):  # `_typed` says what is wrong with a damaged file
        for certificate in document["certificates"]:
            for verdict in certificate["verdicts"].values():
                verdict["unaudited"] = "not audited" in str(verdict.get("reason"))
                if version == 1:
                    verdict["witness"] = None
            for row in certificate["points"]:
                row.update(variance=None, work=None)


def _typed(kind: Any, data: Any, where: str) -> Any:
    """Rebuild a value of the annotated type, or say where the data departs from it."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is types.UnionType:
        return None if data is None else _typed(parts[0], data, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(data, dict):
        if missing := _hints(kind).keys() - data.keys():
            raise ValueError(f"{where} lacks {', '.join(sorted(missing))}")
        return kind(**{name: _typed(hint, data[name], f"{where}.{name}") for name, hint in _hints(kind).items()})
    if origin is dict and isinstance(data, dict):
        return {key: _typed(parts[1], value, f"{where}[{key!r}]") for key, value in data.items()}
    if origin is tuple and isinstance(data, list) and (parts[-1] is ... or len(data) == len(parts)):
        return tuple(_typed(parts[0], value, f"{where}[{at}]") for at, value in enumerate(data))
    if kind is Any or (origin is None and isinstance(data, (int, float) if kind is float else kind)):
        return data
    raise ValueError(f"{where} is {str(data)[:40]!r}, which is not of the right type")
