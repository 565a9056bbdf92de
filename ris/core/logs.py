"""Arithmetic and printing of numbers held as natural logarithms."""

import math

import numpy as np

from ris.core.protocols import Floats, Ints, Mask

LOG_LARGEST = 709.78  # Above this, exp overflows.
LOG_SAFE = 700  # Within ± this, exp gives a float with all its digits.
TINY = 1e-300  # This stands in for a 0 that would be divided by.
BASE = 10  # Exponents are printed to this base.


def log(value: float) -> float:
    """The natural logarithm, and -inf for a value that is not positive."""
    return math.log(value) if value > 0 else -math.inf


def exp(log_value: float) -> float:
    """The exponential, and inf where it overflows."""
    return math.exp(log_value) if log_value < LOG_LARGEST else math.inf


def log_rests(log_p: Floats) -> Floats:
    """ln(1 - p), with all its digits at either end."""
    log_p = np.minimum(log_p, 0.0)
    return np.where(log_p > -math.log(2), np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def log_rest(log_chance: float) -> float:
    """The same for one number, with no warning at a chance of 1."""
    with np.errstate(divide="ignore"):
        return float(log_rests(np.array(log_chance))) + 0.0


def logs(values: Floats | Ints | Mask) -> Floats:
    """The natural logarithms of an array, with no warning for a zero."""
    with np.errstate(divide="ignore"):
        return np.log(values, dtype=float)


def log_sum(terms: Floats, axis: int = 0) -> Floats:
    """ln Σ exp along an axis. It avoids exp's slow path for arguments that underflow, which most terms may do."""
    top = terms.max(axis=axis, initial=-np.inf)
    scaled = terms - np.expand_dims(np.where(np.isfinite(top), top, 0.0), axis)
    return top + logs(np.exp(np.maximum(scaled, -LOG_SAFE, out=scaled), out=scaled).sum(axis=axis))


def log_total(terms: Floats) -> float:
    """ln Σ exp of all the terms, and -inf of none."""
    top = float(terms.max(initial=-np.inf))
    return top + math.log(np.exp(np.maximum(terms - top, -LOG_SAFE)).sum()) if math.isfinite(top) else top


def effective_size(log_weights: Floats) -> float:
    """(Σw)²/Σw²: so many draws of equal weight would tell as much."""
    total = log_total(log_weights)
    return math.exp(2 * total - log_total(2 * log_weights)) if total > -math.inf else 0.0


def group_log_sum(group: Ints, log_values: Floats, size: int) -> Floats:
    """ln Σ exp within each group. A term of 1e-20 beside 1 still counts, as stiff chains need."""
    if not (terms := log_values != -np.inf).all():
        group, log_values = group[terms], log_values[terms]
    top, _, log_sums = _below_the_top(group, log_values, size)
    return top + log_sums


def group_normalise(group: Ints, log_values: Floats, size: int) -> Floats:
    """Divide each group by its sum, in logs. An empty group stays empty."""
    _, scaled, log_sums = _below_the_top(group, log_values, size)
    scaled -= log_sums[group]
    return scaled


def _below_the_top(group: Ints, log_values: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """The largest value of each group, each value less that of its group, and ln Σ exp of those in each group."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, log_values)
    scaled = log_values - np.where(np.isfinite(top), top, 0.0)[group]
    terms = np.minimum(scaled, 0.0)
    np.exp(terms, out=terms)
    at_top = np.flatnonzero(scaled == 0)
    terms[at_top] = 0
    ties = np.maximum(np.bincount(group[at_top], minlength=size) - 1, 0)
    return top, scaled, np.log1p(np.bincount(group, terms, size) + ties)


def show(log_value: float, digits: int = 4) -> str:
    """Print exp(log_value), also beyond the range of floats: ``2.66e-529``."""
    if not math.isfinite(log_value) or abs(log_value) < LOG_SAFE:
        return f"{exp(log_value):.{digits}g}"
    exponent, fraction = divmod(log_value / math.log(BASE), 1)
    mantissa = round(BASE**fraction, digits - 1)
    if mantissa >= BASE:  # it was rounded up
        mantissa = 1.0
        exponent += 1
    return f"{mantissa:.{digits}g}e{int(exponent):+d}"
