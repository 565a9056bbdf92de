"""A verdict in the making, and the bounds that findings rest on."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from ris.certification.certificate import FAILS, HOLDS, INCONCLUSIVE, SAMPLED, Curve, Verdict
from ris.latent.witness import Witness


@dataclass(frozen=True)
class Finding:
    """The verdict if no more were drawn. ``wants`` lists the points where more draws could still change it."""

    outcome: str
    reason: str
    wants: frozenset[int] = frozenset()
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
    lacking: bool = False  # the sample has missed part of the mean, and the audit has found it

    @property
    def holds(self) -> bool:
        return self.outcome == HOLDS

    @property
    def fails(self) -> bool:
        return self.outcome == FAILS

    def but(self, **changes: Any) -> "Finding":
        if "wants" in changes:
            changes["wants"] = frozenset(changes["wants"])
        return replace(self, **changes)

    def showing(self, other: "Finding") -> "Finding":
        """With the other's plot."""
        return self.but(curves=other.curves, fitted=other.fitted)

    def doubted(self, reason: str, wants: Any = ()) -> "Finding":
        return self.but(outcome=INCONCLUSIVE, reason=reason, wants=wants)

    def verdict(self, claim: str) -> Verdict:
        low, high = map(finite, self.bounds) if self.bounds else (None, None)
        return Verdict(
            claim,
            self.outcome,
            self.evidence,
            (self.reason[0].upper() if self.reason.split()[0].isascii() and self.reason[1] != "_" else self.reason[0])
            + f"{self.reason[1:]}.",
            self.measure,
            finite(self.figure),
            None if low is None or high is None else (low, high),
            finite(self.threshold),
            self.curves,
            self.fitted,
            self.witness,
        )


def undecided(reason: str, wants: Any = ()) -> Finding:
    return Finding(INCONCLUSIVE, reason, frozenset(wants))


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def quantile(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha)


def widen(z: float, skew: float) -> float:
    """A normal quantile with the first Edgeworth term of a studentised mean, whose Lyapunov ratio is ``skew``."""
    return z + (2 * z * z + 1) * skew / 6
