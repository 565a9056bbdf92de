"""Serves runs that are made one at a time.

Such a run often takes its variates one at a time too. NumPy's arrays would cost ten times what the variate does, so the
commonest ones are made in plain Python.
"""

# The methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102

import inspect
import math
from typing import Any

import numpy as np

from ris.core.protocols import Floats
from ris.latent.generator import NUMBERS, Shape, Steered
from ris.latent.layout import Layout, Site
from ris.latent.meter import Overrun, caller, portable
from ris.latent.quantiles import FARTHEST

ROOT_HALF = math.sqrt(0.5)
LEAST_UNIFORM, GREATEST_UNIFORM = float(np.finfo(float).tiny), 1 - float(np.finfo(float).epsneg)


class RowFeed:
    """Serves one row of z after another. A run that takes more than ``most`` variates from a site is stopped."""

    def __init__(self, layout: Layout, seed: int, most: int) -> None:
        self.numbers = {site: number for number, site in enumerate(layout.rooms)}  # new sites join at the end
        self.taken: list[int] = []  # from each site, by the present run
        self._rooms = [(part.start, part.stop - part.start) for part in layout.slices.values()]
        self._fresh, self._most, self._z = np.random.default_rng([seed, 1]), most, np.empty(0)
        self._callers: dict[tuple[str, int, int, str], int] = {}

    def start(self, z: Floats) -> None:
        """Begin a run."""
        self._z, self.taken = z, [0] * len(self._rooms)

    def __call__(self, method: str, shape: Shape) -> Floats:
        """Standard normals of the given shape, for the site that asks."""
        number, count = self._number(caller(method)), math.prod(shape)
        (first, length), taken = self._rooms[number], self.taken[number]
        if taken + count > self._most:
            raise Overrun
        self.taken[number] = taken + max(count, 0)
        z = self._z[first + taken : first + min(taken + count, length)]
        if len(z) < count:
            z = np.concatenate([z, self._fresh.standard_normal(count - len(z))])
        return z.reshape(shape)

    def one(self, method: str) -> float | None:
        """One standard normal; or None if the generator was called by a library, which may need more than that."""
        frame: Any = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
        code = frame.f_code
        key = code.co_filename, code.co_firstlineno, frame.f_lasti, method
        if (number := self._callers.get(key)) is None:
            site = caller(method)
            is_direct = (site.file, site.instruction) == (code.co_filename, frame.f_lasti)
            number = self._callers[key] = self._number(site) if is_direct else -1
        if number < 0:
            return None
        (first, length), taken = self._rooms[number], self.taken[number]
        self.taken[number] = taken + 1
        if taken < length:
            return self._z.item(first + taken)
        if taken >= self._most:
            raise Overrun
        return self._fresh.standard_normal()

    def _number(self, site: Site) -> int:
        if (site := portable(site)) not in self.numbers:
            self.numbers[site] = len(self._rooms)
            self._rooms.append((0, 0))
            self.taken.append(0)
        return self.numbers[site]


class Scalars(Steered):
    """The steered generator, with short cuts for single variates."""

    # mypy: disable-error-code="override"

    def __init__(self, feed: RowFeed, seed: int) -> None:
        super().__init__(feed, seed)
        self._one = feed.one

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
