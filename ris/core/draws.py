"""What a sampler returns, and the checks that every block passes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.protocols import Floats


class SamplerError(ValueError):
    """A scheme or sampler raised, or returned something that is not n replications."""


@dataclass(frozen=True, eq=False, init=False)
class Draws:
    """Independent replications in log space.

    ``log_y`` is ln Y, and -inf for a miss. ``log_l`` is the log likelihood ratio of every path, hit or miss, and
    ``work`` the cost of each. ``capped`` counts paths that were cut short, which voids any certificate.
    """

    log_y: Floats
    log_l: Floats | None
    work: Floats | None
    _: KW_ONLY
    capped: int

    def __init__(
        self, log_y: ArrayLike, log_l: ArrayLike | None = None, work: ArrayLike | None = None, *, capped: int = 0
    ) -> None:
        values = _real("log_y", log_y)
        vars(self).update(log_y=values, capped=int(capped))
        for name, given in (("log_l", log_l), ("work", work)):
            column = None if given is None else _real(name, given)
            if column is not None and column.shape not in ((), values.shape):
                raise ValueError(f"{name} has shape {column.shape}, but log_y has shape {values.shape}")
            vars(self)[name] = None if column is None else np.broadcast_to(column, values.shape)

    def __len__(self) -> int:
        return len(self.log_y)


def checked(result: Any, n: int) -> Draws | Floats:
    """Return a sampler's output as `Draws` or as an array of Y, or say what is wrong with it."""
    if not isinstance(result, Draws):
        values = _real("Y", result)
        _check("Y", values, n, lowest=-np.finfo(float).max)
        return values
    _check("log_y", result.log_y, n, lowest=-np.inf)
    if result.log_l is not None:
        _check("log_l", result.log_l, n, lowest=-np.inf)
    if result.work is not None:
        _check("work", result.work, n, lowest=0.0)
    return result


def _real(name: str, values: Any) -> Floats:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; give a miss as Y = 0")
    array = np.asarray(values)
    if values is None or array.dtype.kind not in "biufO":
        raise ValueError(f"{name} must be an array of real numbers, not {'None' if values is None else array.dtype}")
    return array.astype(np.float64, copy=False)


def _check(name: str, values: Floats, n: int, lowest: float) -> None:
    if values.shape != (n,):
        raise ValueError(f"{name} has the wrong length: shape {values.shape} where ({n},) was asked for")
    if not values.max() < np.inf or (lowest > -np.inf and values.min() < lowest):
        index = int(np.argmin((values < np.inf) & (values >= lowest)))
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:+}"
        raise ValueError(f"{name} is {value} at draw {index}")
