"""What every way of computing a law's tails provides, how it refuses, and the arithmetic that they share."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ris.core.protocols import Floats, Mask

Map = Callable[[Floats], Floats]

LOG_DEEPEST = -780.0  # Tables end at this log tail, a little beyond the smallest float.
LOG_NORMAL = -690.0  # Above this, a density that was not computed in logarithms still has all its digits.
LOG_UNDERFLOW = math.log(1e-270)  # A density that gives out beyond this tail has only underflowed.
LOG_ROUNDED = math.log(1e-12)  # A tail computed as 1 - cdf keeps four digits down to here.
LOG_DOUBT = math.log(1e6)  # A tail is trusted where it is this much more than a remainder that was guessed.
MASS_ERROR = 1e-6  # A density's total may miss 1 by this much.
LARGEST = 1e300  # Values and distances are held between this and its reciprocal, so that their sums are finite.
MOST_BISECTIONS = 200  # So many close any bracket of whole numbers, even one that first has to be doubled.


class Untrusted(Exception):
    """A tail can be neither trusted nor rebuilt. `Law` adds its name to the reason."""


class LostTail(ValueError):
    """A law's tail is needed where it cannot be had. The message names the law."""


def lost(sign: float, log_depth: float) -> Untrusted:
    """The refusal of a point beyond the depth to which the upper or, if the sign is negative, lower tail is known."""
    which = "upper" if sign > 0 else "lower"
    return Untrusted(f"its {which} tail is lost in rounding beyond a probability of {math.exp(log_depth):.0e}")


class Tails(Protocol):
    """A law's two tails, and their inverse. Arguments are flat arrays without NaN."""

    def logsf(self, x: Floats) -> Floats:
        """ln P[X > x]."""

    def logcdf(self, x: Floats) -> Floats:
        """ln P[X ≤ x]."""

    def from_normal(self, u: Floats) -> Floats:
        """The least x with P[X ≤ x] ≥ Φ(u)."""


def from_outside(log_terms: Floats, log_rest: float = -math.inf) -> Floats:
    """ln of the sum of each term and all later ones, followed by ``log_rest``, which they all include."""
    return np.logaddexp.accumulate(np.append(log_terms, log_rest)[::-1])[::-1]


def check_total(log_total: float) -> None:
    """Refuse a density that is wrong, or some of whose mass was not found."""
    if not abs(log_total) < MASS_ERROR:
        raise Untrusted(f"its density adds up to {np.exp(log_total):.7g}, not 1")


def bisect(
    is_short: Callable[[Floats], Mask],
    low: Floats,
    high: Floats,
    rounds: int = MOST_BISECTIONS,
    middle_of: Callable[[Floats, Floats], Floats] = lambda low, high: (low + high) / 2,
) -> tuple[Floats, Floats]:
    """Narrow each bracket around the point at which ``is_short`` turns false, or until none has a middle.

    SciPy's root finders need finite values at both ends, which a log tail does not have, and know no whole numbers.
    """
    for _ in range(rounds):
        middle = middle_of(low, high)
        if not ((low < middle) & (middle < high)).any():
            break
        short = is_short(middle)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low, high
