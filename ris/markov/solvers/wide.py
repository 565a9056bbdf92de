"""Positive numbers that cannot underflow: pairs (m, e) that stand for m·2^(512e).

The kernels of all the solvers use these. After an edit here, clear numba's cache.
"""

import math

import numpy as np

from ris.core.jit import inline
from ris.core.logs import logs
from ris.core.protocols import Floats

UNIT = 2.0**512  # The exponent counts factors of this size.
HALF = 2.0**256  # A tidy mantissa lies between this and its reciprocal.
LOG_UNIT = 512 * math.log(2)  # This is the logarithm of UNIT.
ZERO = (0.0, -1e15)  # Zero has an exponent below that of any other number.
Wide = tuple[float, float]


def from_logs(log_values: Floats) -> Floats:
    """The numbers with these logarithms, as a row of mantissas and a row of exponents."""
    held = np.zeros((2, len(log_values)))
    if max(log_values.max(initial=0), -log_values.min(initial=0)) > LOG_UNIT / 2:
        np.maximum(np.rint(log_values / LOG_UNIT), ZERO[1], out=held[1])
        log_values = log_values - held[1] * LOG_UNIT
    np.exp(log_values, out=held[0])
    return held


def to_logs(held: Floats) -> Floats:
    """The inverse of `from_logs`."""
    return logs(held[0]) + held[1] * LOG_UNIT


@inline
def tidy(m: float, e: float) -> Wide:
    """The same number, with m brought from within 2^±768 to within 2^±256, as the other functions need."""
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
    return tidy(a[0] * b[0], a[1] + b[1])


@inline
def over(a: Wide, b: Wide) -> Wide:
    """The quotient."""
    return tidy(a[0] / b[0], a[1] - b[1])


@inline
def plus(a: Wide, b: Wide) -> Wide:
    """The sum."""
    if a[1] < b[1]:
        a, b = b, a
    if a[1] == b[1]:
        return tidy(a[0] + b[0], a[1])
    return tidy(a[0] + (b[0] / UNIT if a[1] == b[1] + 1 else 0.0), a[1])


@inline
def gather(total: Wide, m: float, e: float) -> Wide:
    """The sum, for inner loops: quick where the exponents agree, since neither it nor its terms need be tidy."""
    if total[1] == e:
        return total[0] + m, e
    return plus(tidy(total[0], total[1]), tidy(m, e))


@inline
def to_float(a: Wide) -> float:
    """The nearest float, or 0 or inf far outside their range."""
    if a[1] == 0:
        return a[0]
    if a[1] == -1:
        return a[0] / UNIT
    return 0.0 if a[1] < 0 else math.inf
