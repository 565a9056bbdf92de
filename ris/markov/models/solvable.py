"""A measure of a listed chain that is solved, and that no scheme samples."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from ris.core.logs import log_rest

LOG_NEAR_ONE = math.log(0.99)  # Above this, a probability's complement is solved for, and not found by subtraction.
NO_SCHEME = "no scheme samples this property, which is only solved; use ris exact, or ris estimate with no scheme"


class Solvable:
    """``solve(True)`` is ln of the value. For a probability, ``solve(False)`` is ln of its complement.

    If ``is_negated``, the two change places.
    """

    def __init__(self, solve: Callable[[bool], float], *, is_probability: bool, is_negated: bool = False) -> None:
        self._solve, self._is_probability, self._is_negated = solve, is_probability, is_negated

    @property
    def log_value(self) -> float:
        """ln of the value."""
        return self._sides[self._is_negated]

    @property
    def log_complement(self) -> float | None:
        """ln(1 - value), for a probability near 1."""
        return self._sides[not self._is_negated] if self._is_probability and self.log_value > LOG_NEAR_ONE else None

    @cached_property
    def _sides(self) -> tuple[float, float]:
        found = self._solve(True)
        if not self._is_probability:
            return found, math.nan
        if found < LOG_NEAR_ONE:
            return found, log_rest(found)
        other = self._solve(False)
        return log_rest(other), other

    @property
    def data(self) -> Any:
        """The schemes of `ris.markov` ask a chain for its arrays, by one of these two names."""
        raise ValueError(NO_SCHEME)

    unbounded = data

    def __repr__(self) -> str:
        return "<measure of a chain, for ris.exact>"
