"""One step of each kind of walk, with the twists that matter for it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import optimize

from ris.core.protocols import Floats, Rng
from ris.laws import Law, as_law
from ris.walks.families import ClosedTwists, Twistable, central_range, closed_form, lowest_point
from ris.walks.numerical import Numerical

# Each has ``cumulant(θ)``, ``twisted(θ)`` and ``cost``.
Twists: TypeAlias = ClosedTwists | Numerical | Twistable

FAINT_TWIST = 1e-5  # over a law's scale; a tail that does not bear even this is heavy
HEADROOM = 1.001  # ψ must be finite at this multiple of a twist, or the twist is only the edge of its domain
MOST_BRACKETINGS = 100  # tries to find a point beyond Lundberg's root at which ψ is finite
BRACKET_GROWTH = 1.5  # from one such try to the next
ROOT_TOLERANCE = 1e-14  # relative


def twistable(law: Law | Twistable) -> Twists:
    """The twists of a law: its own, in closed form, or else numerical."""
    return law if isinstance(law, Twistable) else closed_form(law) or Numerical(law)


class SumStep:
    """The increment of a sum."""

    def __init__(self, increment: Any) -> None:
        self.increment = increment if isinstance(increment, Twistable) else as_law("increment", increment)
        self._twists: dict[float, float | None] = {}

    @cached_property
    def law(self) -> Twists:
        """The increment's twists."""
        return twistable(self.increment)

    def twist_for(self, mean: float) -> float | None:
        """The twist that raises the increment's mean to this one: 0 if it is there already, None if there is none."""
        if mean not in self._twists:
            self._twists[mean] = self._solve(mean)
        return self._twists[mean]

    def _solve(self, mean: float) -> float | None:
        if isinstance(self.increment, Twistable):
            return searched_twist(self.law, mean)
        if mean <= self.increment.mean:
            return 0.0
        if isinstance(self.law, ClosedTwists):
            return float(self.law.theta_for(mean))
        unit = 1 / (central_range(self.increment) or 1.0)
        if not math.isfinite(self.law.cumulant(FAINT_TWIST * unit)):
            return None
        theta = searched_twist(self.law, mean, unit)
        return theta if math.isfinite(self.law.cumulant(theta * HEADROOM)) else None


def searched_twist(law: Twists, mean: float, unit: float = 1.0) -> float:
    """The θ ≥ 0 that minimises ψ(θ) - θ·mean, sought from ``unit``."""
    return lowest_point(lambda theta: law.cumulant(theta) - theta * mean, unit)


class RuinStep:
    """A claim less a premium."""

    def __init__(self, claim: Any, premium: Any) -> None:
        self.claim = as_law("claim", claim)
        self.premium = as_law("premium", premium)
        self.drift = self.claim.mean - self.premium.mean

    @property
    def is_classical(self) -> bool:
        """Whether premiums are exponential from 0 and claims are not negative, so that ladder heights are known."""
        is_exponential = self.premium.family == "expon" and self.premium.support[0] == 0
        return is_exponential and self.claim.support[0] >= 0

    @cached_property
    def laws(self) -> tuple[Twists, Twists]:
        """The twists of the claim and of the premium."""
        return twistable(self.claim), twistable(self.premium)

    @cached_property
    def lundberg_root(self) -> float | None:
        """The positive root of E[exp(θ(claim - premium))] = 1; None if there is none."""
        claim, premium = self.laws

        def psi(theta: float) -> float:
            with np.errstate(all="ignore"):
                return float(claim.cumulant(theta) + premium.cumulant(-theta))

        spread = sum(np.ptp(law.ppf(np.array([0.01, 0.99]))) for law in (self.claim, self.premium))
        unit = 1 / float(spread - self.drift)
        if psi(FAINT_TWIST * unit) == math.inf:
            return None
        low = lowest_point(psi, unit)
        if not low:
            return None
        high = 2 * low
        for _ in range(MOST_BRACKETINGS):
            value = psi(high)
            if 0 < value < math.inf:
                return float(optimize.brentq(psi, low, high, xtol=ROOT_TOLERANCE * low))
            if value <= 0:
                low = high
                high = BRACKET_GROWTH * high
            else:
                high = (low + high) / 2
        return None


@dataclass(frozen=True)
class VectorStep:
    """An increment with independent coordinates. The last axis of a twist runs over them."""

    coordinates: list[ClosedTwists]

    def cumulant(self, theta: Floats) -> Any:
        """ψ of each twist."""
        return sum(law.cumulant(theta[..., axis]) for axis, law in enumerate(self.coordinates))

    def draw(self, theta: Floats, steps: int, rng: Rng) -> Floats:
        """For each row of twists, a sum of that many increments."""
        sums = [law.twisted(theta[:, axis])(steps, len(theta), rng)[0] for axis, law in enumerate(self.coordinates)]
        return np.column_stack(sums)
