"""Increments that can be twisted: their density is multiplied by exp(θx - ψ(θ))."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ris.core.protocols import Floats, Rng
from ris.laws import Law

# (steps, n, rng) -> n sums of that many twisted increments, and their ln(p/q)
SumDraw = Callable[[int, int, Rng], tuple[Floats, Floats]]
# (the mean wanted on each path, rng) -> one increment for each, and its ln(p/q)
StepDraw = Callable[[Floats, Rng], tuple[Floats, Floats]]

SLACK = 1e-11  # relative; sums of lattice values must not miss a threshold by rounding
LOG_NEAR_UNDERFLOW = -600  # SciPy's log densities and log tails may soon turn to -inf below this
CONCAVE_SLACK = 1e-6  # relative; what a log density may sag by rounding
MOST_DOUBLINGS = 60  # or halvings, in the search for the scale of a minimiser
EDGE_BISECTIONS = 40  # to find where a function stops being finite
MINIMISER_TOLERANCE = 1e-10  # relative to the interval searched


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


def central_range(law: Law) -> float:
    """The distance from a law's first decile to its last, which is a scale even where it has no variance."""
    return float(np.diff(law.ppf(np.array([0.1, 0.9])))[0])


def is_concave(x: Floats, y: Floats) -> bool:
    """Whether no point lies below the chord of its neighbours, from the first finite y to the last."""
    finite = np.flatnonzero(np.isfinite(y))
    if not len(finite) or np.ptp(finite) >= len(finite):
        return False
    x, y = x[finite], y[finite]
    chord = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return bool(np.all(y[1:-1] >= chord - CONCAVE_SLACK * (1 + np.abs(chord))))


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
    for _ in range(MOST_DOUBLINGS):
        here = value(s)
        if here < 0:
            break
        s = s / 2
    else:
        return 0.0
    for _ in range(MOST_DOUBLINGS):
        further = value(2 * s)
        if further >= here:
            break
        s = 2 * s
        here = further
    top = _past_the_minimum(value, s, 2 * s)
    return float(optimize.minimize_scalar(value, bounds=(0, top), options={"xatol": MINIMISER_TOLERANCE * top}).x)


def _past_the_minimum(value: Callable[[float], float], inside: float, top: float) -> float:
    """A point up to ``top`` at which a convex function is finite, and has begun to rise if it ever does."""
    if value(top) < math.inf:
        return top
    least = value(inside)
    for _ in range(EDGE_BISECTIONS):
        middle = (inside + top) / 2
        here = value(middle)
        if here == math.inf:
            top = middle
        elif here > least:
            return middle
        else:
            inside, least = middle, here
    return inside
