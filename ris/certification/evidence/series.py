"""A quantity along a sweep, with its errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ris.certification.evidence.points import Point
from ris.core.diagnostics import ENOUGH
from ris.core.protocols import Ints

NOT_RARE = 0.05  # an x below this has no useful logarithm
VISIBLE_CHANGE = 0.02  # in a logarithm: less is no change, however precise the values
SKEW_OF_A_MOMENT = 1.5  # its Lyapunov ratio is taken as this over the root of its effective sample size


def quantile(alpha: float) -> float:
    """The number of standard errors that is exceeded with probability alpha."""
    return -NormalDist().inv_cdf(alpha)


def widen(z: float, skew: float) -> float:
    """A normal quantile with the first Edgeworth term of a studentised mean, whose Lyapunov ratio is ``skew``."""
    return z + (2 * z * z + 1) * skew / 6


def skew_of(carriers: float) -> float:
    """The Lyapunov ratio of a moment that so many draws carry."""
    return SKEW_OF_A_MOMENT / math.sqrt(max(carriers, 1))


@dataclass(frozen=True)
class Value:
    """The logarithm of a quantity, its standard error, and how many draws of how many carry it."""

    y: float
    error: float = 0.0
    carriers: float = math.inf
    n: float = math.inf  # an exact value has the default
    searched: bool = False  # the audit has measured what lies beyond the sample, so nothing has slipped out of sight

    @property
    def trusted(self) -> bool:
        """Do enough draws carry it?"""
        return self.carriers >= ENOUGH

    def spread(self, z: float) -> float:
        """The standard error, enlarged so that z of them is a safe bound for skewed draws."""
        return self.error * widen(z, skew_of(self.carriers)) / z

    def times(self, other: "Value", power: float = 1) -> "Value":
        """The product with a power of another value."""
        y = -math.inf if self.y == -math.inf else self.y + power * other.y
        carriers, n = min((value.carriers, value.n) for value in (self, other))
        return Value(y, math.hypot(self.error, power * other.error), carriers, n, self.searched)


UNSEEN = Value(math.nan, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Series:
    """Values against the rarity x, mildest point first."""

    name: str
    x: list[float]
    values: list[Value]
    positions: list[int]
    labels: list[str]

    @classmethod
    def of(cls, name: str, points: Sequence[Point], value: Callable[[Point], Value]) -> "Series":
        """The values at those points that are rare at all."""
        rare = [point for point in points if point.rarity > NOT_RARE]
        return cls(
            name, [p.rarity for p in rare], [*map(value, rare)], [p.position for p in rare], [p.label for p in rare]
        )

    def __len__(self) -> int:
        return len(self.x)

    def take(self, places: Sequence[int]) -> "Series":
        """The series at these places only."""
        return Series(
            self.name,
            [self.x[place] for place in places],
            [self.values[place] for place in places],
            [self.positions[place] for place in places],
            [self.labels[place] for place in places],
        )

    @property
    def y(self) -> list[float]:
        """The logarithms."""
        return [value.y for value in self.values]

    @property
    def is_exact(self) -> bool:
        """Does it come from formulas?"""
        return self.values[0].n == math.inf

    @property
    def can_lose_sight(self) -> bool:
        """Could a drop mean that a rare path is no longer drawn? Not in exact values, nor if the audit followed it."""
        return not all(value.n == math.inf or value.searched for value in self.values)

    @property
    def untrusted(self) -> list[int]:
        """The places at which too few draws carry the value."""
        return [place for place, value in enumerate(self.values) if not value.trusted]

    @property
    def blind(self) -> list[int]:
        """The same, as positions in the sweep."""
        return [self.positions[place] for place in self.untrusted]

    def changes(self, z: float) -> Ints:
        """Entry (i, j) is +1 or -1 where the value at j is clearly above or below that at i."""
        y = np.clip(self.y, -1e300, 1e300)
        spread = np.array([value.spread(z) for value in self.values])
        gap = y[None, :] - y[:, None]
        return np.where(np.abs(gap) > z * np.hypot.outer(spread, spread) + VISIBLE_CHANGE, np.sign(gap), 0)
