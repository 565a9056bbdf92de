"""Arithmetic and printing of numbers held as natural logarithms."""

import math

import numpy as np

from ris.core.protocols import Floats, Ints


def log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def exp(log_value: float) -> float:
    return math.exp(log_value) if log_value < 709.78 else math.inf


def logs(values: Floats | Ints) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def group_log_sum(group: Ints, log_values: Floats, size: int) -> Floats:
    """ln Σ exp within each group. A term of 1e-20 beside 1 still counts, as stiff chains need."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, log_values)
    scaled = log_values - np.where(np.isfinite(top), top, 0.0)[group]
    at_top = scaled == 0
    others = np.bincount(group, np.where(at_top, 0.0, np.exp(np.minimum(scaled, 0.0))), size)
    return top + np.log1p(others + np.maximum(np.bincount(group, at_top, size) - 1, 0))


def group_normalise(group: Ints, log_values: Floats, size: int) -> Floats:
    """Divide each group by its sum, in logs. An empty group stays empty."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, log_values)
    scaled = log_values - np.where(np.isfinite(top), top, 0.0)[group]
    return scaled - np.maximum(group_log_sum(group, scaled, size), 0.0)[group]


def show(log_value: float, digits: int = 4) -> str:
    """Print exp(log_value), also beyond the range of floats: ``2.66e-529``."""
    if not math.isfinite(log_value) or abs(log_value) < 700:
        return f"{exp(log_value):.{digits}g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    mantissa = round(10**fraction, digits - 1)
    if mantissa >= 10:
        mantissa, exponent = 1.0, exponent + 1
    return f"{mantissa:.{digits}g}e{int(exponent):+d}"
