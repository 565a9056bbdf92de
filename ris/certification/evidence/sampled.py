"""Relative moments from a run's sums, with the delta method's errors."""

import math

from ris.certification.evidence.series import UNSEEN, Value
from ris.core.diagnostics import ROUNDING
from ris.core.logs import log
from ris.core.moments import Moments


def _error(carriers: float, n: int) -> float:
    return math.sqrt(max(1 / carriers - 1 / n, 0))


def relative_moment(moments: Moments, k: float) -> Value:
    """m_k, with the delta method's error."""
    if not moments.mean or not moments.powers[2 * k]:
        return UNSEEN
    n, sums = moments.n, moments.powers
    carriers = moments.effective_size_of(k)
    own, mean = _error(carriers, n), moments.relative_error
    together = -own * mean if moments.signed else (sums[k + 1] / sums[k] / moments.mean - 1) / n
    error = math.sqrt(max(own**2 - 2 * k * together + (k * mean) ** 2, 0))
    return Value(moments.log_moment(k) - k * moments.log_mean, error, carriers, n)


def centred_moment(moments: Moments, k: float) -> Value:
    """E|Y/γ - 1|^k; zero if the draws differ only by rounding."""
    if not moments.mean:
        return UNSEEN
    if moments.relative_variance < ROUNDING**2:
        return Value(-math.inf, 0.0, moments.n, moments.n)
    if not (carriers := moments.effective_size_of(k, centred=True)):
        return UNSEEN
    y = log(moments.centred[k] / moments.n) - k * math.log(abs(moments.mean))
    return Value(y, math.hypot(_error(carriers, moments.n), k * moments.relative_error), carriers, moments.n)


def standardised_moment(moments: Moments, order: float) -> Value:
    """E|Y - γ|^order / σ^order."""
    top, variance = centred_moment(moments, order), centred_moment(moments, 2)
    if not math.isfinite(top.y):
        return UNSEEN
    n, sums = moments.n, moments.centred
    half = order / 2
    together = sums[order + 2] / sums[order] / sums[2] - 1 / n
    square = _error(top.carriers, n) ** 2 - order * together + (half * _error(variance.carriers, n)) ** 2
    return Value(top.y - half * variance.y, math.sqrt(max(square, 0) + order**2 / n), top.carriers, n)


def mean_work(moments: Moments) -> Value:
    """The mean cost of a draw."""
    work = moments.work
    return Value(work.log_mean, work.relative_error, work.effective_size, work.n) if work and work.mean else UNSEEN
