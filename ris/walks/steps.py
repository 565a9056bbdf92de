"""One step of each kind of walk, and the search for the twists that matter for it.

The twist that gives an increment the mean m minimises ψ(θ) - θm. Since ψ is convex, one search serves every law.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import optimize

from ris.core.protocols import Floats, Rng
from ris.laws import Law, as_law
from ris.walks.families import ClosedTwists, SumDraw, closed_form
from ris.walks.numerical import Numerical

FAINT_TWIST = 1e-5  # A tail that does not bear even this twist, over the law's scale, is heavy.
HEADROOM = 1.001  # A twist is only the edge of ψ's domain unless ψ is finite at this multiple of it.
TOP_ROOM = 8  # A twisted mean keeps 1/(this·steps) of its room below the top of the support.
MOST_TRIES = 60  # So many doublings or halvings are made in the search for a bracket.
TOLERANCE = 1e-10  # A minimiser is found to this share of its bracket.
ROOT_TOLERANCE = 1e-14  # Lundberg's root is found to this share of itself.


@dataclass(frozen=True)
class Twistable:
    """An increment that is given by its cumulant function and a sampler of its twists, for `ris.SumTail`.

    Args:
        cumulant: ``cumulant(θ)`` is ψ(θ) = ln E[exp(θX)], and inf or NaN outside its domain.
        sample: ``sample(θ, n, rng)`` returns n draws of the law whose density is multiplied by exp(θx - ψ(θ)).

    Example:
        >>> import ris
        >>> normal = ris.walks.Twistable(lambda theta: theta**2 / 2, lambda theta, n, rng: rng.normal(theta, 1, n))
        >>> 2.5e-7 < ris.estimate(ris.SumTail(normal, 25, 25), n=10_000, seed=1).value < 3.3e-7
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.2.
    """

    cumulant: Callable[[float], float]
    sample: Callable[[float, int, Rng], Any]

    @property
    def cost(self) -> tuple[float, float]:
        """Rough nanoseconds to draw a whole sum whatever its length, and for each increment in it."""
        return 0.0, 15.0

    def twisted(self, theta: float) -> SumDraw:
        """Make a sampler of sums of twisted increments.

        Args:
            theta: The twist θ.

        Returns:
            A function of ``(steps, n, rng)`` that returns n sums and the logarithms of their likelihood ratios.

        Example:
            >>> import numpy as np
            >>> from ris.walks import Twistable
            >>> always_one = Twistable(lambda theta: theta, lambda theta, n, rng: np.ones(n))
            >>> always_one.twisted(0.5)(3, 2, np.random.default_rng(1))
            (array([3., 3.]), array([0., 0.]))
        """

        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            total = np.zeros(n)
            for _ in range(steps):
                total += self.sample(theta, n, rng)
            return total, steps * self.cumulant(theta) - theta * total

        return draw


# Each has ``cumulant(θ)``, ``twisted(θ)`` and ``cost``.
Twists: TypeAlias = ClosedTwists | Numerical | Twistable


def _twists_of(law: Law | Twistable) -> Twists:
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
        return _twists_of(self.increment)

    def twist_towards(self, mean: float) -> float:
        """The θ ≥ 0 that brings the increment's mean nearest to one that is below the top of its support."""
        if not isinstance(self.increment, Twistable) and mean <= self.increment.mean < math.inf:
            return 0.0
        if isinstance(self.law, ClosedTwists):
            return float(self.law.theta_for(mean))
        return lowest_point(lambda theta: self.law.cumulant(theta) - theta * mean, self._unit)

    def twist_for(self, mean: float) -> float | None:
        """The twist that raises the increment's mean to this one: 0 if it is there already, None if there is none."""
        if mean not in self._twists:
            self._twists[mean] = self._solve(mean)
        return self._twists[mean]

    def highest_mean(self, usual: float, steps: int) -> float:
        """The most that a step is twisted to, since the top of its support would take an infinite twist."""
        top = math.inf if isinstance(self.increment, Twistable) else self.increment.support[1]
        return top - (top - usual) / (TOP_ROOM * steps) if top < math.inf else top

    @property
    def _unit(self) -> float:
        """The size of a twist that moves the law noticeably."""
        return 1.0 if isinstance(self.increment, Twistable) else 1 / (self.increment.spread or 1.0)

    def _solve(self, mean: float) -> float | None:
        if not isinstance(self.increment, Twistable) and mean <= self.increment.mean:
            return 0.0
        if not isinstance(self.law, Numerical):
            return self.twist_towards(mean)
        if not math.isfinite(self.law.cumulant(FAINT_TWIST * self._unit)):
            return None
        theta = self.twist_towards(mean)
        return theta if math.isfinite(self.law.cumulant(theta * HEADROOM)) else None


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
        return _twists_of(self.claim), _twists_of(self.premium)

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
        edge = math.inf  # ψ is known to be infinite from here on.
        for _ in range(MOST_TRIES):
            high = min(2 * low, (low + edge) / 2)
            if 0 < (value := psi(high)) < math.inf:
                return float(optimize.brentq(psi, low, high, xtol=ROOT_TOLERANCE * low))
            low, edge = (high, edge) if value <= 0 else (low, high)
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


def lowest_point(convex: Callable[[float], float], unit: float) -> float:
    """The minimiser over s ≥ 0 of a convex function that is 0 at 0 and may be infinite further on."""

    def value(s: float) -> float:
        try:
            with np.errstate(all="ignore"):
                result = float(convex(s))
        except (ValueError, ArithmeticError):
            return math.inf
        return result if math.isfinite(result) else math.inf

    s = unit
    for _ in range(MOST_TRIES):
        here = value(s)
        if here < 0:
            break
        s = s / 2
    else:
        return 0.0
    for _ in range(MOST_TRIES):
        further = value(2 * s)
        if further >= here:
            break
        s = 2 * s
        here = further
    top = _past_the_minimum(value, s, 2 * s)
    return float(optimize.minimize_scalar(value, bounds=(0, top), options={"xatol": TOLERANCE * top}).x)


def _past_the_minimum(value: Callable[[float], float], inside: float, top: float) -> float:
    """A point up to ``top`` at which a convex function is finite, and has begun to rise if it ever does."""
    if value(top) < math.inf:
        return top
    least = value(inside)
    for _ in range(MOST_TRIES):
        middle = (inside + top) / 2
        here = value(middle)
        if here == math.inf:
            top = middle
        elif here > least:
            return middle
        else:
            inside, least = middle, here
    return inside
