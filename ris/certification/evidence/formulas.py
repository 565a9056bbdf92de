"""Relative moments from a sampler's own ``log_moment``."""

import math

from ris.certification.evidence.points import Point
from ris.certification.evidence.series import UNSEEN, Value

SOLVER_NOISE = 1e-10  # in ln E[Y^k], for each order
DOMINANT = 30  # a ln m_k above this leaves the lower terms of a centred moment nothing to cancel


def exact_moment(point: Point, k: float) -> Value:
    """m_k."""
    moment, mean = point.exact(k), point.exact(1)
    assert moment is not None
    assert mean is not None
    return Value(moment - k * mean) if math.isfinite(mean) else UNSEEN


def exact_excess(point: Point, k: float) -> Value:
    """m_k - 1, which vanishes if and only if the centred moment of order k > 1 does."""
    y = exact_moment(point, k).y
    noise = _noise(point, k)
    if not y > noise:
        return UNSEEN if math.isnan(y) else Value(-math.inf)
    return Value(y + math.log(-math.expm1(-y)), noise / y / 10)


def exact_central(point: Point, k: float) -> Value:
    """|E(Y/γ - 1)^k| for a whole k, by the binomial theorem, where that survives the cancellation."""
    order = int(k)
    moments = [exact_moment(point, j).y for j in range(2, order + 1)]
    if moments[-1] > DOMINANT:
        return Value(moments[-1])
    total = abs(sum(math.comb(order, j) * (-1) ** j * math.expm1(y) for j, y in enumerate(moments, 2)))
    noise = _noise(point, order) * 2**order
    return Value(math.log(total), noise / total / 10) if total > noise else UNSEEN


def _noise(point: Point, k: float) -> float:
    return k * (SOLVER_NOISE + 1e-14 * abs(point.rarity))
