"""Short cuts for single variates. NumPy's arrays would cost ten times what such a variate does."""

# The methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from itertools import count
from sys import _getframe
from types import SimpleNamespace
from typing import Any

import numpy as np

from ris.steering import arrays, singles
from ris.steering.feed import Feed
from ris.steering.generator import NUMPY, Steered
from ris.steering.picks import WORD
from ris.steering.singles import exponential, uniform
from ris.steering.variates import ARRAYS_ONLY, VARIATES

NUMBERS = frozenset({float, int, np.float64, np.int64})
INTEGERS = frozenset({int, np.int64})
MOST_PARAMETERS = 256  # So many sets of one method's parameters are remembered.
OFTEN = 200  # A counting law that has been used so often is worth a table.


class Scalars(Steered):
    """The steered generator, which takes single variates from a feed's queues.

    The commonest methods check their own arguments, and leave any that are in doubt to the usual route.
    """

    # mypy: disable-error-code="override"

    def __init__(self, feed: Feed, seed: int, is_lenient: bool) -> None:
        super().__init__(feed, seed, is_lenient)
        self._feed, self._queues = feed, feed.queues

    def _one(self, method: str) -> float | None:
        frame = _getframe(2)
        try:
            return next(self._queues[id(frame.f_code) + frame.f_lasti])
        except (KeyError, StopIteration):
            return self._feed.single(method, frame)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("standard_normal")) is not None:
            return z
        return super().standard_normal(size, *_options(dtype, out))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in NUMBERS and type(scale) in NUMBERS and scale > 0:
            if (z := self._one("normal")) is not None:
                return float(loc + scale * z)
        return super().normal(loc, scale, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in NUMBERS and scale > 0 and (z := self._one("exponential")) is not None:
            return float(scale) * exponential(z)
        return super().exponential(scale, size)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("random")) is not None:
            return uniform(z)
        return super().random(size, *_options(dtype, out))

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, end = (0, low) if high is None else (low, high)
        if size is None and dtype is np.int64 and type(first) in INTEGERS and type(end) in INTEGERS and not endpoint:
            if -WORD // 2 < first < end < WORD // 2 and (z := self._one("integers")) is not None:
                return np.int64(first + int(uniform(z) * (end - first)))
        return super().integers(low, high, size, dtype, endpoint)


def _options(dtype: Any, out: Any) -> tuple[Any, ...]:
    """None where they are the defaults, since a call without any is checked more quickly."""
    return () if dtype is np.float64 and out is None else (dtype, out)


def _method(name: str) -> Callable[..., Any]:
    (law, normals, defaults), own, usual = VARIATES[name], getattr(NUMPY, name), getattr(Steered, name)

    @lru_cache(MOST_PARAMETERS, typed=True)
    def prepared(*given: Any) -> Callable[..., Any] | None:
        """The variate as a function of its normals, once NumPy has let the parameters pass."""
        if not NUMBERS.issuperset(map(type, given)) or len(given) > len(defaults) or not math.isfinite(sum(given)):
            return None
        kind, parameters, uses = type(own(*given)), [*map(float, given)], count()

        def variate(*z: float) -> Any:
            try:  # A table gives the same counts as a search does, so no result depends on when it is made.
                return kind(law(TABLES if normals == 1 and next(uses) > OFTEN else singles, *z, *parameters))
            except (ArithmeticError, ValueError):  # where NumPy's arithmetic gives an infinity
                with np.errstate(all="ignore"):
                    return kind(law(arrays, *map(np.float64, (*z, *parameters))))

        return variate

    def method(self: Scalars, *given: Any, **named: Any) -> Any:
        try:
            variate = None if named else prepared(*given)
        except TypeError:  # an array is no key
            variate = None
        if variate is None or (first := self._one(name)) is None:
            return usual(self, *given, **named)
        z = [first]
        while len(z) < normals:
            z.append(self._one(name))  # type: ignore[arg-type]
        return variate(*z)

    return method


def _looked_up(q: Any, z: float, *law: Any) -> int:
    if (table := arrays.count_table(*law)) is None:
        return singles.count(singles, z, *law)
    return table[0] + bisect_left(table[1].data, z if z < singles.FARTHEST else singles.FARTHEST)


TABLES = SimpleNamespace(**vars(singles) | {"count": _looked_up})

for _name in VARIATES.keys() - vars(Scalars).keys() - ARRAYS_ONLY:
    setattr(Scalars, _name, _method(_name))
