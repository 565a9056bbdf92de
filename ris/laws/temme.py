"""The gamma law of a large shape, by the uniform expansion of Temme (1992). SciPy's series gives up far out there.

The functions take floats or arrays, and can be compiled. A depth is the standard normal z with the same tail.
"""

from typing import Any

import numpy as np

LARGE_SHAPE = 1e5  # From here on the expansion errs by less than 1e-8 standard deviations, and SciPy's series by more.
NEAR = 1e-4  # Within this relative distance of the mean, a series avoids the cancellation in d - ln(1 + d).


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
