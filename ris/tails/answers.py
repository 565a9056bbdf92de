"""What a tail gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ris.core.checks import between
from ris.core.logs import exp, show
from ris.core.protocols import Floats


@dataclass(frozen=True, repr=False)
class Answer:
    """A number with its error.

    Attributes:
        value: The estimate.
        error: Its standard error, or inf where there is no interval.
        warnings: Reasons, in plain words, to doubt the interval.
    """

    value: float
    error: float = math.inf
    warnings: tuple[str, ...] = ()
    _groups: int = 2

    @property
    def relative_error(self) -> float:
        """The standard error over the size of the value."""
        return self.error / abs(self.value) if self.value and self.error < math.inf else math.inf

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. It is unbounded where the run supports none."""
        half = self._deviations(level) * self.error
        return (self.value - half, self.value + half) if half < math.inf else (-math.inf, math.inf)

    def _deviations(self, level: float) -> float:
        return float(stdtrit(max(self._groups - 1, 1), (1 + between("level", level, 0, 1)) / 2))

    def _shown(self) -> str:
        return "{:.4g}, 95% interval [{:.4g}, {:.4g}]".format(self.value, *self.interval())

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return "\n".join([self._shown(), *(f"warning: {warning}" for warning in self.warnings)])


@dataclass(frozen=True, repr=False)
class Probability(Answer):
    """A probability, whose interval is symmetric in the logarithm. ``log_value`` never underflows."""

    log_value: float = -math.inf
    _relative_error: float = math.inf

    @property
    def relative_error(self) -> float:
        """The standard error over the value."""
        return self._relative_error

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The natural logarithms of the ends of the interval."""
        half = self._deviations(level) * self.relative_error
        return (self.log_value - half, min(self.log_value + half, 0.0)) if half < math.inf else (-math.inf, 0.0)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. It runs from 0 to 1 where the run supports none."""
        low, high = self.log_interval(level)
        return exp(low), exp(high)

    def _shown(self) -> str:
        error = f" ± {100 * self.relative_error:.2g}%" if self.relative_error < math.inf else ""
        return "{}{}, 95% interval [{}, {}]".format(show(self.log_value), error, *map(show, self.log_interval()))


@dataclass(frozen=True, repr=False)
class Quantile(Answer):
    """A score. Its interval holds the scores whose probabilities' intervals hold the one that was asked for."""

    _at: Callable[[float], float] = field(default=float, compare=False)  # the score at so many standard errors

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. Its upper end is inf where the score has not been seen to go higher."""
        deviations = self._deviations(level)
        return self._at(-deviations), self._at(deviations)


class Cases(np.ndarray):
    """An array with a row for each run. ``distinct`` is the number of independent runs that would tell as much."""

    distinct: int | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the cases is a plain array."""
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return f"{np.asarray(self)!r}{self._remark()}"

    def __str__(self) -> str:
        return f"{np.asarray(self)}{self._remark()}"

    def _remark(self) -> str:
        return "" if self.distinct is None else f"\nAbout {self.distinct:,} of these cases are effectively distinct."


def cases(rows: Floats, distinct: float) -> Cases:
    """The rows, with that number."""
    marked = rows.view(Cases)
    marked.distinct = max(round(distinct), 1)
    return marked
