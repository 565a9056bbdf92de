"""A finding is a verdict in the making. Here are what every rule does with one, and the hierarchy among them.

A guard is a predicate that keeps a rule from a verdict that would be wrong on some kind of scheme. Its docstring gives
the reason, and calibration/test_guards.py has a scheme that goes wrong without it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ris.audit.witness import Witness
from ris.certification.claims import Claim
from ris.certification.points import Point, listed
from ris.certification.record import (
    EXACT,
    FAILS,
    HOLDS,
    INCONCLUSIVE,
    NEXT,
    PROVED,
    SAMPLED,
    WITNESSED,
    PlotSeries,
    Verdict,
    finite,
)
from ris.certification.series import Series
from ris.core.advice import Advice
from ris.core.diagnostics import Caveat

Predicate = TypeVar("Predicate", bound=Callable[..., bool])

GUARDS: dict[str, Callable[..., bool]] = {}


def guard(predicate: Predicate) -> Predicate:
    """List a predicate among the guards. It must return True when it steps in."""
    GUARDS[predicate.__name__] = predicate
    return predicate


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
    curves: tuple[PlotSeries, ...] = ()
    fitted: tuple[float, ...] = ()
    witness: Witness | None = None
    auditable: bool = False  # could draws that the sample has not seen overturn it?
    wants_tally: frozenset[int] = frozenset()  # the points where more of the audit's draws could change it
    unaudited: bool = False  # it is open to an audit, and some point has had none
    lacking: bool = False  # the sample has missed part of the mean, and the audit has found it
    advice: Advice | None = None  # the next step, unless it holds
    is_provisional: bool = False  # it stands if no more can be drawn, but its wants are those of an open claim
    is_urgent: bool = False  # its reason should be seen even where it holds

    @property
    def holds(self) -> bool:
        """Is the claim shown to be true?"""
        return self.outcome == HOLDS

    @property
    def fails(self) -> bool:
        """Is the claim shown to be false?"""
        return self.outcome == FAILS

    @property
    def is_decided(self) -> bool:
        """Is it shown to be one or the other?"""
        return self.outcome != INCONCLUSIVE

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
        reason = sentence(self.reason) + (NEXT + self.advice if self.advice and not self.holds else "")
        return Verdict(
            claim=claim,
            outcome=self.outcome,
            evidence=self.evidence,
            reason=Caveat(reason) if self.is_urgent else reason,
            measure=self.measure,
            figure=finite(self.figure),
            bounds=(float(self.bounds[0]), float(self.bounds[1])) if self.bounds and has_bounds else None,
            threshold=finite(self.threshold),
            curves=self.curves,
            fitted=self.fitted,
            witness=self.witness,
            unaudited=self.unaudited and self.is_decided,
        )


def undecided(reason: str, advice: Advice | None = None, wants: Iterable[int] = ()) -> Finding:
    """An inconclusive finding with no figures."""
    return Finding(INCONCLUSIVE, reason, frozenset(wants), advice=advice)


def curve(series: Series, evidence: str) -> PlotSeries:
    """A series as it is stored and plotted."""
    known = series.take([place for place, x in enumerate(series.x) if x < math.inf])
    return PlotSeries(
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


# What the audit did, in words that never imply a search that did not happen.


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


# The hierarchy keeps the verdicts of one certificate consistent with each other.

STRENGTH = (SAMPLED, WITNESSED, EXACT, PROVED)  # the kinds of evidence, weakest first


def reconcile(findings: dict[Claim, Finding]) -> dict[Claim, Finding]:
    """Carry verdicts along the hierarchy. In a conflict the stronger evidence wins, and in a tie the refutation."""
    result = dict(findings)
    decided = [claim for claim, found in findings.items() if found.is_decided]
    for claim in sorted(decided, key=lambda claim: _rank(findings[claim])):
        found = findings[claim]
        for other, own in findings.items():
            rival = result[other]
            follows = claim.implies(other) if found.holds else other.implies(claim)
            is_outranked = rival.is_decided and _rank(rival) > _rank(found)
            if other == claim or not follows or rival.outcome == found.outcome or is_outranked:
                continue
            link = f"it follows from {claim}" if found.holds else f"it would imply {claim}, which fails"
            implied = Finding(
                found.outcome,
                f"{link}: {found.reason}",
                found.wants,
                found.evidence,
                witness=found.witness,
                unaudited=found.unaudited,
                advice=found.advice,
            )
            result[other] = implied.showing(own)
    return result


def _rank(found: Finding) -> tuple[int, bool]:
    return STRENGTH.index(found.evidence), found.fails
