"""The gamma law of a large shape, by the uniform expansion of Temme (1992). SciPy's series gives up far out there.

The functions take floats or arrays, and can be compiled. A depth is the standard normal z with the same tail.
"""

from typing import Any

import numpy as np
from scipy import special

LARGE_SHAPE = 1e5  # From here on the expansion errs by less than 1e-8 standard deviations, and SciPy's series by more.
NEAR = 1e-4  # Within this relative distance of the mean, a series avoids the cancellation in d - ln(1 + d).
CANCELLING = 1e-2  # Within this one, a series avoids that in the coefficients of the tails.
FARTHEST = 1e20  # Beyond this one, the logarithm of the upper tail is -x to all its digits.


def quantile(z: Any, shape: Any) -> Any:
    """The variate of scale 1 at the depth z."""
    e = z / np.sqrt(shape)
    e = e + correction(e, shape)
    high = 1 / 4320 + e * (1 / 17010 - e * 139 / 5443200)
    return shape * (1 + e * (1 + e * (1 / 3 + e * (1 / 36 + e * (-1 / 270 + e * high)))))


def depth(x: Any, shape: Any) -> Any:
    """The inverse of `quantile`. Where the tail underflows, it is only right in being far out."""
    d = np.minimum(np.maximum((x - shape) / shape, -1 / 2), 1.0)
    is_near = np.abs(d) < NEAR
    e = is_near * d * (1 - d / 3 + 7 * d * d / 36) + (1 - is_near) * np.sign(d) * np.sqrt(2 * (d - np.log1p(d)))
    return np.sqrt(shape) * (e - correction(e - correction(e, shape), shape))


def correction(e: Any, shape: Any) -> Any:
    """What Temme's η exceeds z/√shape by."""
    first = -1 / 3 + e * (1 / 36 + e * (1 / 1620 + e * (-7 / 6480 + e * 5 / 18144)))
    return (first - (7 / 405 + e * 7 / 2592) / shape) / shape


def log_tails(x: Any, shape: Any) -> tuple[Any, Any]:
    """ln P[X ≤ x] and ln P[X > x] for the scale 1, however far out. Unlike the others, it is not for compiling."""
    with np.errstate(all="ignore"):
        d = np.clip((x - shape) / shape, -1, FARTHEST)
        side, exponent = np.where(d < 0, -1, 1), np.maximum(d - np.log1p(d), 0)
        e = side * np.sqrt(2 * exponent)
        near = -1 / 3 + e * (1 / 12 + e * (-2 / 135 + e / 864)) - (1 / 540 + e / 288) / shape
        far = 1 / d - 1 / e + (e**-3 - d**-3 - d**-2 - 1 / (12 * d)) / shape
        terms = side * np.where(np.abs(d) < CANCELLING, near, far) / np.sqrt(2 * np.pi * shape)
        small = np.log(special.erfcx(np.sqrt(shape * exponent)) / 2 + terms) - shape * exponent
        small = np.where(d < FARTHEST, small, -x)
        rest = np.log1p(-np.exp(small))
    return np.where(d < 0, small, rest), np.where(d < 0, rest, small)
