"""What a short run of the original sampler shows: where to cap its draws, and their variance on each side of that."""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import log
from ris.core.moments import Moments


@dataclass(frozen=True)
class Cap:
    """Every figure is a logarithm."""

    level: float  # of |Y|
    variance: float  # of the capped draws
    excess: float  # the mean square of what lies above it

    @classmethod
    def of(cls, pilot: Moments) -> "Cap":
        """The size that the pilot has exceeded too seldom to judge by, and a little more against rounding."""
        ordered = np.sort(pilot.top)
        size, above, mean = float(ordered[-ENOUGH - 1]), ordered[-ENOUGH:], abs(pilot.mean)
        capped = pilot.squares - float(((above - mean) ** 2 - (size - mean) ** 2).sum())
        sums = max(capped, 0.0), float(((above - size) ** 2).sum())
        variance, excess = (2 * pilot.shift + log(total) - math.log(pilot.n) for total in sums)
        return cls(pilot.shift + log(size) + ROUNDING, variance, excess)
