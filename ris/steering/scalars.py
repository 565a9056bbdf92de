"""Short cuts for single variates. NumPy's arrays would cost ten times what such a variate does."""

# The methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102

import math
import sys
from typing import Any

import numpy as np

from ris.steering.feed import Feed
from ris.steering.generator import NUMBERS, Steered
from ris.steering.quantiles import FARTHEST

ROOT_HALF = math.sqrt(0.5)
LEAST_UNIFORM, GREATEST_UNIFORM = float(np.finfo(float).tiny), 1 - float(np.finfo(float).epsneg)


class Scalars(Steered):
    """The steered generator, which takes the commonest single variates from a feed's queues."""

    # mypy: disable-error-code="override"

    def __init__(self, feed: Feed, seed: int) -> None:
        super().__init__(feed, seed)
        self._feed, self._queues = feed, feed.queues

    def _one(self, method: str) -> float | None:
        frame = sys._getframe(2)  # noqa: SLF001
        try:
            return next(self._queues[id(frame.f_code) + frame.f_lasti])
        except (KeyError, StopIteration):
            return self._feed.single(method, frame)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("standard_normal")) is not None:
            return z
        return super().standard_normal(size, dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and isinstance(loc, NUMBERS) and isinstance(scale, NUMBERS):
            if (z := self._one("normal")) is not None:
                return loc + scale * z
        return super().normal(loc, scale, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and isinstance(scale, NUMBERS) and (z := self._one("exponential")) is not None:
            beyond = math.erfc(min(abs(z), FARTHEST) * ROOT_HALF) / 2
            return -scale * (math.log(beyond) if z > 0 else math.log1p(-beyond))
        return super().exponential(scale, size)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("random")) is not None:
            return _uniform(z)
        return super().random(size, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None and isinstance(low, NUMBERS) and isinstance(high, NUMBERS):
            if (z := self._one("uniform")) is not None:
                return low + (high - low) * _uniform(z)
        return super().uniform(low, high, size)


def _uniform(z: float) -> float:
    if z > 0:
        return min(1 - math.erfc(z * ROOT_HALF) / 2, GREATEST_UNIFORM)
    return math.erfc(-z * ROOT_HALF) / 2 or LEAST_UNIFORM
