"""Increments that can be twisted: their density is multiplied by exp(θx - ψ(θ))."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import optimize

from ris.core.protocols import Floats, Rng

# (steps, n, rng) -> n sums of that many twisted increments, and their ln(p/q)
SumDraw = Callable[[int, int, Rng], tuple[Floats, Floats]]
# (the mean wanted on each path, rng) -> one increment for each, and its ln(p/q)
StepDraw = Callable[[Floats, Rng], tuple[Floats, Floats]]
SLACK = 1e-11  # relative; sums of lattice values must not miss a threshold by rounding


class Law(Protocol):
    @property
    def cost(self) -> tuple[float, float]:
        """Rough nanoseconds for a whole sum whatever its length, and for each increment in it."""

    def cumulant(self, theta: float) -> float:
        """ψ(θ), or inf."""

    def twisted(self, theta: float) -> SumDraw: ...


@dataclass(frozen=True)
class Twistable:
    """An increment given by ``cumulant(θ)`` = ln E[exp(θX)], and ``sample(θ, n, rng)`` from the twisted law.

    The cumulant function returns inf or NaN outside its domain.
    """

    cumulant: Callable[[float], float]
    sample: Callable[[float, int, Rng], Any]

    @property
    def cost(self) -> tuple[float, float]:
        return 0.0, 15.0

    def twisted(self, theta: float) -> SumDraw:
        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            total = np.zeros(n)
            for _ in range(steps):
                total += self.sample(theta, n, rng)
            return total, steps * self.cumulant(theta) - theta * total

        return draw


def name_of(law: Any) -> str:
    return str(getattr(getattr(law, "dist", law), "name", type(law).__name__))


def is_discrete(law: Any) -> bool:
    return hasattr(getattr(law, "dist", law), "logpmf")


def lowest_point(convex: Callable[[float], float], unit: float) -> float:
    """The minimiser over s ≥ 0 of a convex function that is 0 at 0 and may be infinite further on."""

    def value(s: float) -> float:
        try:
            with np.errstate(all="ignore"):
                result = float(convex(s))
        except (ValueError, ArithmeticError):
            return math.inf
        return result if math.isfinite(result) else math.inf

    s, here = unit, value(unit)
    for _ in range(60):
        if here < 0:
            break
        s, here = s / 2, value(s / 2)
    else:
        return 0.0
    for _ in range(60):
        if not (further := value(2 * s)) < here:
            break
        s, here = 2 * s, further
    top, inside = 2 * s, s
    for _ in range(40 * (value(top) == math.inf)):
        inside, top = (middle, top) if value(middle := (inside + top) / 2) < math.inf else (inside, middle)
    top = inside if value(top) == math.inf else top
    return float(optimize.minimize_scalar(value, bounds=(0, top), options={"xatol": 1e-10 * top}).x)
