"""A verdict in the making."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ris.audit.witness import Witness
from ris.certification.evidence.series import Series
from ris.certification.record.reasons import with_step
from ris.certification.record.verdicts import FAILS, HOLDS, INCONCLUSIVE, SAMPLED, Curve, Verdict, finite
from ris.core.advice import Advice


@dataclass(frozen=True)
class Finding:
    """The verdict if no more were drawn. ``reason`` is a clause, which other findings may quote."""

    outcome: str
    reason: str
    wants: frozenset[int] = frozenset()  # the points where more draws could still change it
    evidence: str = SAMPLED
    measure: str | None = None
    figure: float | None = None
    bounds: tuple[float, float] | None = None
    threshold: float | None = None
    curves: tuple[Curve, ...] = ()
    fitted: tuple[float, ...] = ()
    witness: Witness | None = None
    auditable: bool = False  # could draws that the sample has not seen overturn it?
    wants_tally: frozenset[int] = frozenset()  # the points where more of the audit's draws could change it
    unaudited: bool = False  # it is open to an audit, and some point has had none
    lacking: bool = False  # the sample has missed part of the mean, and the audit has found it
    advice: Advice | None = None  # the next step, unless it holds

    @property
    def holds(self) -> bool:
        """Is the claim shown to be true?"""
        return self.outcome == HOLDS

    @property
    def fails(self) -> bool:
        """Is the claim shown to be false?"""
        return self.outcome == FAILS

    @property
    def fails_for_good(self) -> bool:
        """Is it refuted so that no more draws could change that?"""
        return self.fails and not self.wants

    def but(self, **changes: Any) -> "Finding":
        """A copy with some fields changed."""
        for name in changes.keys() & {"wants", "wants_tally"}:
            changes[name] = frozenset(changes[name])
        return replace(self, **changes)

    def showing(self, other: "Finding") -> "Finding":
        """With the other's plot."""
        return self.but(curves=other.curves, fitted=other.fitted)

    def refuted(self, advice: Advice, **changes: Any) -> "Finding":
        """The same figures, as a refutation."""
        return self.but(outcome=FAILS, advice=advice, **changes)

    def doubted(self, reason: str, advice: Advice | None, wants: Iterable[int] = ()) -> "Finding":
        """The same figures, but inconclusive."""
        return self.but(outcome=INCONCLUSIVE, reason=reason, advice=advice, wants=wants)

    def objecting(self, objection: str, advice: Advice, wants: Iterable[int] = ()) -> "Finding":
        """Inconclusive, since a guard has this objection to what the figures seem to say."""
        return self.doubted(f"{self.reason}, but {objection}", advice, wants)

    def unsettled(self, wants: Iterable[int]) -> "Finding":
        """Inconclusive, since its bounds straddle the margin."""
        return self.doubted(f"{self.reason}, which leaves it open", Advice.SETTLE, wants)

    def verdict(self, claim: str) -> Verdict:
        """The finding as it is stored."""
        has_bounds = self.bounds is not None and all(map(math.isfinite, self.bounds))
        return Verdict(
            claim=claim,
            outcome=self.outcome,
            evidence=self.evidence,
            reason=with_step(sentence(self.reason), "" if self.holds else self.advice or ""),
            measure=self.measure,
            figure=finite(self.figure),
            bounds=(float(self.bounds[0]), float(self.bounds[1])) if self.bounds and has_bounds else None,
            threshold=finite(self.threshold),
            curves=self.curves,
            fitted=self.fitted,
            witness=self.witness,
            unaudited=self.unaudited and self.outcome != INCONCLUSIVE,
        )


def undecided(reason: str, advice: Advice | None = None, wants: Iterable[int] = ()) -> Finding:
    """An inconclusive finding with no figures."""
    return Finding(INCONCLUSIVE, reason, frozenset(wants), advice=advice)


def curve(series: Series, evidence: str) -> Curve:
    """A series as it is stored and plotted."""
    known = series.take([place for place, x in enumerate(series.x) if x < math.inf])
    return Curve(
        f"{evidence} {series.name}",
        tuple(map(float, known.x)),
        tuple(map(finite, known.y)),
        tuple(finite(value.error) or 0.0 for value in known.values),
        tuple(bool(value.trusted) for value in known.values),
    )


def sentence(clause: str) -> str:
    """With a capital and a full stop."""
    begins_with_symbol = not clause.split()[0].isascii() or clause[1] == "_"
    return f"{clause}." if begins_with_symbol else f"{clause[0].upper()}{clause[1:]}."
