"""Positive numbers that cannot underflow: pairs (m, e) that stand for m·2^(512e).

The kernels of elimination and of stepping use these. After an edit here, clear numba's cache.
"""

import math

import numpy as np

from ris.core.jit import inline

UNIT, HALF, LOG_UNIT = 2.0**512, 2.0**256, 512 * math.log(2)
ZERO = (0.0, -1e15)
Wide = tuple[float, float]


@inline
def _tidy(m: float, e: float) -> Wide:
    if m > HALF:
        return m / UNIT, e + 1
    if m < 1 / HALF:
        return (m * UNIT, e - 1) if m else ZERO
    return m, e


@inline
def from_log(log_value: float) -> Wide:
    """The number with this logarithm."""
    if log_value == -math.inf:
        return ZERO
    e = np.floor(log_value / LOG_UNIT + 0.5)
    return math.exp(log_value - e * LOG_UNIT), e


@inline
def times(a: Wide, b: Wide) -> Wide:
    """The product."""
    return _tidy(a[0] * b[0], a[1] + b[1])


@inline
def over(a: Wide, b: Wide) -> Wide:
    """The quotient."""
    return _tidy(a[0] / b[0], a[1] - b[1])


@inline
def plus(a: Wide, b: Wide) -> Wide:
    """The sum."""
    if a[1] < b[1]:
        a, b = b, a
    if a[1] == b[1]:
        return _tidy(a[0] + b[0], a[1])
    return _tidy(a[0] + (b[0] / UNIT if a[1] == b[1] + 1 else 0.0), a[1])


@inline
def to_float(a: Wide) -> float:
    """The nearest float, or 0 or inf far outside their range."""
    if a[1] == 0:
        return a[0]
    if a[1] == -1:
        return a[0] / UNIT
    return 0.0 if a[1] < 0 else math.inf
