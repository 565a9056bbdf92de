"""What a sampler returns, and the checks that every block passes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.protocols import Floats


class SamplerError(ValueError):
    """A scheme or sampler raised, or returned something that is not n replications.

    The message says where it happened, and ``__cause__`` holds the original exception.

    Example:
        >>> import ris
        >>> try:
        ...     ris.estimate(lambda n, rng: [float("nan")] * n, n=10)
        ... except ris.SamplerError as error:
        ...     print(error)
        the sampler failed in block 0: ValueError: Y is NaN at draw 0
    """


@dataclass(frozen=True, eq=False, init=False)
class Draws:
    """Independent replications in log space. A sampler returns these where Y itself could underflow.

    Args:
        log_y: ln Y for each draw, and -inf for a miss.
        log_l: The log likelihood ratio of every path, hit or miss. The claim "unit-likelihood" needs it.
        work: The cost of each draw, or one number for all. The claims "work-BRE" and "work-LE" need it.
        capped: How many paths were cut short. Any such path stops the run and voids a certificate.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> def sampler(n, rng):  # P[Z > 50], which is about 1e-545
        ...     z = rng.normal(50, 1, n)
        ...     log_l = 50 * 50 / 2 - 50 * z
        ...     return ris.Draws(np.where(z > 50, log_l, -np.inf), log_l)
        >>> round(ris.estimate(sampler, n=100_000, seed=1).log_value)
        -1255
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
            vars(self)[name] = None if given is None else _column(name, given, values.shape)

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


def _column(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """One value for each draw. A single number stands for all of them."""
    column = _real(name, given)
    if column.shape not in ((), shape):
        raise ValueError(f"{name} has shape {column.shape}, but log_y has shape {shape}")
    return np.broadcast_to(column, shape)


def _real(name: str, values: Any) -> Floats:
    """Convert to floats, refusing what would convert silently and wrongly."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; give a miss as Y = 0")
    array = np.asarray(values)
    if values is None or array.dtype.kind not in "biufO":
        raise ValueError(f"{name} must be an array of real numbers, not {'None' if values is None else array.dtype}")
    return array.astype(np.float64, copy=False)


def _check(name: str, values: Floats, n: int, lowest: float) -> None:
    """Require n values, each at least ``lowest`` and below infinity."""
    if values.shape != (n,):
        raise ValueError(f"{name} has the wrong length: shape {values.shape} where ({n},) was asked for")
    if not values.max() < np.inf or (lowest > -np.inf and values.min() < lowest):
        index = int(np.argmin((values < np.inf) & (values >= lowest)))
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:+}"
        raise ValueError(f"{name} is {value} at draw {index}")
