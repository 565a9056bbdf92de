"""How a log density goes on beyond the last s at which it can be integrated."""

import math

import numpy as np

from ris.core.protocols import Floats
from ris.laws.axes import Axis
from ris.laws.tails import Map

FIT_SPAN, FIT_POINTS = 3.0, 25  # in s, before the last usable point
FIT_BACK = np.array([0, 1, 2, 4, 8, 16])  # in s: the last points may be noisy, so the fit is also tried this early
FIT_ERROR = 1e-6  # the most by which the log density may miss the power, for each unit of the exponent
FIT_NOISE = 1e-2  # by which the noisy points after the fit may miss it
FLOATS_LOOKED_AT = 200  # between an axis's limit and its end


def as_power(log_g: Map, last: float) -> Map | None:
    """A power of the distance with two corrections, if the density has settled to one."""

    def terms(t: Floats) -> Floats:
        return np.column_stack([np.ones(len(t)), t, np.exp(-t), np.exp(-2 * t)])

    fits = []
    for back in FIT_BACK[last >= FIT_BACK + FIT_SPAN]:
        t, later = np.linspace(-FIT_SPAN, 0, FIT_POINTS), np.linspace(0, back, FIT_POINTS)
        if not np.isfinite(values := log_g(last - back + t)).all():
            break
        fit = np.linalg.lstsq(terms(t), values)[0]
        error, drift = np.abs(terms(t) @ fit - values).max(), terms(later) @ fit - log_g(last - back + later)
        if fit[1] < 0 and error < FIT_ERROR * (1 - fit[1]) and np.abs(drift).max() < FIT_NOISE:
            fits.append((error, last - back, fit))
    if not fits:
        return None
    _, origin, best = min(fits, key=lambda found: found[0])
    return lambda s: terms(s - origin) @ best


def through_floats(log_density: Map, axis: Axis) -> Map | None:
    """A curve through the density at single floats next to a finite end, and a power within the last spacing."""
    from scipy.interpolate import CubicSpline

    if math.isinf(axis.end):
        return None
    x = axis.x(np.linspace(axis.limit - 1, axis.s(np.nextafter([axis.end], axis.centre))[0], FLOATS_LOOKED_AT))
    s, first = np.unique(axis.s(x), return_index=True)
    values = log_density(x[first]) + axis.log_stretch(s)
    sound = np.logical_and.accumulate(np.isfinite(values))
    s, values = s[sound], values[sound]
    if not (s > axis.limit).any() or not (slope := (values[-1] - values[-2]) / (s[-1] - s[-2])) < 0:
        return None
    curve = CubicSpline(s, values)
    return lambda at: curve(np.minimum(at, s[-1])) + slope * np.maximum(at - s[-1], 0)
