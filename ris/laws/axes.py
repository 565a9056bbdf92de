"""The coordinate s ≥ 0 from a law's centre to one end, in which a power of the distance is a straight line."""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.protocols import Floats

LARGEST = 1e300  # distances lie between this and its reciprocal
NEAREST = 1e-9  # to a finite end, relative to its size: nearer, rounding x spoils the density


@dataclass(frozen=True)
class Axis:
    """s is the log of the distance from the centre if the end is infinite, and else minus that from the end."""

    centre: float
    end: float
    unit: float  # a typical distance, signed like end - centre; used if the end is infinite

    def moved(self, loc: float, scale: float) -> "Axis":
        """The axis of loc + scale·X, on which each point keeps its s."""
        return Axis(loc + scale * self.centre, loc + scale * self.end, scale * self.unit)

    @property
    def limit(self) -> float:
        """The greatest s at which a density can be evaluated."""
        if math.isinf(self.end):
            return math.log(LARGEST / max(abs(self.unit), 1))
        return math.log(abs(self.end - self.centre)) - math.log(max(NEAREST * abs(self.end), 1 / LARGEST))

    def x(self, s: Floats) -> Floats:
        """The points at s."""
        if math.isinf(self.end):
            return self.centre + self.unit * np.expm1(s)
        width = self.end - self.centre
        return np.where(s < 1, self.centre - width * np.expm1(-s), self.end - width * np.exp(-s))

    def s(self, x: Floats) -> Floats:
        """The coordinates of points on this side of the centre; inf at the end and beyond."""
        if math.isinf(self.end):
            return np.log1p((x - self.centre) / self.unit)
        width = self.end - self.centre
        left = np.maximum((self.end - x) / width, 0.0)
        return np.where(left > 1 / math.e, -np.log1p((self.centre - x) / width), -np.log(left))

    def log_stretch(self, s: Floats) -> Floats:
        """ln |dx/ds|."""
        return math.log(abs(self.unit)) + s if math.isinf(self.end) else math.log(abs(self.end - self.centre)) - s
