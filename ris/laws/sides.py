"""One tail of a law, rebuilt from its density, with how far it can be trusted.

The tail is a function of a coordinate s ≥ 0 that runs from the law's centre to one end, and in which a power of the
distance is a straight line. The density is integrated from the outside in, as far out as it can be evaluated. Beyond
that it is continued if it has settled to a power, and else the tail is refused wherever the remainder could matter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ris.core.protocols import Floats
from ris.laws.quadrature import Integral, Panels, resolve
from ris.laws.tails import LARGEST, LOG_DEEPEST, LOG_DOUBT, LOG_ROUNDED, LOG_UNDERFLOW, Map, Untrusted, lost

NEAREST = 1e-9  # Nearer than this to a finite end, relative to its size, rounding x spoils the density.
# Integration starts from panels with these edges in s.
FIRST_EDGES = np.concatenate([np.arange(0, 6, 0.25), np.arange(6, 24, 1.0), np.geomspace(24, 1500, 30)])

# How a log density goes on beyond the last s at which it can be integrated.
FIT_SPAN = 3.0  # A power is fitted over this much of s, before the last usable point.
FIT_POINTS = 25  # It is fitted to so many points.
# The last points may be noisy, so the fit is also tried this much earlier in s.
FIT_BACK = np.array([0, 1, 2, 4, 8, 16])
FIT_ERROR = 1e-6  # The log density may miss the power by this much, for each unit of the exponent.
FIT_NOISE = 1e-2  # The noisy points after the fit may miss it by this much.
FLOATS_LOOKED_AT = 200  # The density is read at so many floats between an axis's limit and its end.
SEQUEL_SPAN = 50.0  # This much further out in s, a continued density is a pure power.
OVERFLOW_S = 100.0  # A law whose density of s exceeds 1 beyond this would have its mass e^100 quartiles away.
SLOPE_STEP = 1e-6  # A log density is differenced over this step in s.
LAGUERRE = np.polynomial.laguerre.laggauss(8)  # These nodes and weights integrate a tail that is nearly exponential.

# Believing the tail function of a law that has no density.
OWN_SPACING = 0.01  # It is looked at in steps of this much in s.
ROUNDING = 2.0**-53  # A tail that is computed as 1 - cdf is a multiple of this.


@dataclass(frozen=True)
class Axis:
    """s is the log of the distance from the centre if the end is infinite, and else minus that from the end."""

    centre: float
    end: float
    unit: float  # a typical distance, signed like end - centre; used if the end is infinite

    def moved(self, loc: float, scale: float) -> "Axis":
        """The axis of loc + scale·X, on which each point keeps its s."""
        return Axis(loc + scale * self.centre, loc + scale * self.end, scale * self.unit)

    @property
    def limit(self) -> float:
        """The greatest s at which a density can be evaluated."""
        if math.isinf(self.end):
            return math.log(LARGEST / max(abs(self.unit), 1))
        return math.log(abs(self.end - self.centre)) - math.log(max(NEAREST * abs(self.end), 1 / LARGEST))

    def x(self, s: Floats) -> Floats:
        """The points at s."""
        if math.isinf(self.end):
            return self.centre + self.unit * np.expm1(s)
        width = self.end - self.centre
        return np.where(s < 1, self.centre - width * np.expm1(-s), self.end - width * np.exp(-s))

    def s(self, x: Floats) -> Floats:
        """The coordinates of points on this side of the centre; inf at the end and beyond."""
        if math.isinf(self.end):
            return np.log1p((x - self.centre) / self.unit)
        width = self.end - self.centre
        left = np.maximum((self.end - x) / width, 0.0)
        return np.where(left > 1 / math.e, -np.log1p((self.centre - x) / width), -np.log(left))

    def log_stretch(self, s: Floats) -> Floats:
        """ln |dx/ds|."""
        return math.log(abs(self.unit)) + s if math.isinf(self.end) else math.log(abs(self.end - self.centre)) - s


@dataclass(frozen=True)
class Side:
    """``log_tail(s)`` is ln of the mass beyond s. It is known up to ``reach``, and smooth between the ``knots``."""

    axis: Axis
    function: Map
    knots: Floats
    reach: float = math.inf

    def log_tail(self, s: Floats) -> Floats:
        """ln of the mass beyond each s, or a refusal."""
        inside = np.isfinite(s)
        if (s[inside] > self.reach).any():
            raise self.refusal()
        values = np.full(len(s), -np.inf)
        values[inside] = self.function(s[inside])
        return values

    @property
    def log_mass(self) -> float:
        """ln of the mass of the whole side."""
        return float(self.function(np.zeros(1))[0])

    def refusal(self) -> Untrusted:
        """The error for a point beyond the reach."""
        return lost(self.axis.unit, self.function(np.array([self.reach]))[0])


def along(log_density: Map, axis: Axis) -> Map:
    """The log density of s."""
    return lambda s: log_density(axis.x(s)) + axis.log_stretch(s)


def first_edges(limit: float, marks: Floats | None = None) -> Floats:
    """The panels that integration starts from, with an edge at each mark."""
    edges = FIRST_EDGES if marks is None else np.union1d(FIRST_EDGES, marks[marks > 0])
    return np.append(edges[edges < limit], limit)


def integrated(log_density: Map, axis: Axis, landmarks: Floats) -> Side:
    """The tail of a density. Where that gives out, it is continued if its course is clear, and else refused."""
    log_g = along(log_density, axis)
    panels = _without_zeros(resolve(log_g, _before_overflow(log_g, first_edges(axis.limit, axis.s(landmarks)))))
    last = float(panels.edges[-1])
    log_guess = _guess(panels)
    if panels.log_values[-1, -1] > LOG_DEEPEST:
        is_at_end = last == axis.limit and log_guess > LOG_UNDERFLOW
        if sequel := _as_power(log_g, last) or (_through_floats(log_density, axis) if is_at_end else None):
            return _continued(axis, panels, sequel)
    integral = Integral(panels, log_guess)
    if log_guess > LOG_UNDERFLOW:
        trusted = panels.edges[integral.beyond > log_guess + LOG_DOUBT]
        if len(trusted) <= 1:
            raise Untrusted("its density gives out before its tail begins")
        return Side(axis, integral, trusted, float(trusted[-1]))
    knots = panels.edges[integral.beyond > max(log_guess, LOG_DEEPEST) + LOG_DOUBT]
    knots = panels.edges[: len(knots) + 1]
    return Side(axis, _joined(integral, knots[-1], lambda s: _steep(log_g, s)), knots)


def believed(log_tail: Map, axis: Axis) -> Side:
    """A law's own tail function, as far as it falls and is not the rounding of 1 - cdf."""
    s = np.arange(0, axis.limit, OWN_SPACING)
    values = log_tail(axis.x(s))
    small = np.exp(values[(values < LOG_ROUNDED) & np.isfinite(values)]) / ROUNDING
    is_rounded = np.allclose(small, np.round(small), rtol=1e-9, atol=0)
    sound = (values > (LOG_ROUNDED if is_rounded else LOG_DEEPEST)) & (np.diff(values, prepend=0.0) <= 0)
    knots = s[np.logical_and.accumulate(sound)]
    if len(knots) <= 1:
        raise Untrusted("it has no density, and its distribution function does not rise")
    is_whole = values[len(knots) - 1] < LOG_UNDERFLOW or (math.isfinite(axis.end) and len(knots) == len(s))
    return Side(axis, lambda at: log_tail(axis.x(at)), knots, math.inf if is_whole else float(knots[-1]))


def _without_zeros(panels: Panels) -> Panels:
    """The panels up to the last one that is positive throughout."""
    positive = np.flatnonzero(np.isfinite(panels.log_values).all(axis=1))
    if not len(positive):
        raise Untrusted("its density is zero on one side of its median")
    return Panels(panels.edges[: positive[-1] + 2], panels.log_values[: positive[-1] + 1])


def _guess(panels: Panels) -> float:
    """ln of the mass beyond the panels, if the density goes on falling as it did across the last factor of e."""
    outermost = panels.log_values[-1, -1]
    higher = np.flatnonzero(panels.log_values[:, 0] > outermost + 1)
    if not len(higher):
        return math.inf
    slope = (panels.log_values[higher[-1], 0] - outermost) / (panels.edges[-1] - panels.edges[higher[-1]])
    return float(outermost - np.log(slope))


def _before_overflow(log_g: Map, edges: Floats) -> Floats:
    """The edges before any far one at which a formula has overflowed into a value too large for a density."""
    absurd = (edges > OVERFLOW_S) & (log_g(edges) > 0)
    return edges[: np.argmax(absurd)] if absurd.any() else edges


def _as_power(log_g: Map, last: float) -> Map | None:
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


def _through_floats(log_density: Map, axis: Axis) -> Map | None:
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


def _continued(axis: Axis, panels: Panels, sequel: Map) -> Side:
    more = resolve(sequel, panels.edges[-1] + np.arange(SEQUEL_SPAN + 1))
    whole = Panels(np.append(panels.edges, more.edges[1:]), np.vstack([panels.log_values, more.log_values]))
    last = whole.edges[-1]
    before, outermost = sequel(np.array([last - 1, last]))

    def line(s: Floats) -> Floats:
        return outermost - (before - outermost) * (s - last) - np.log(before - outermost)

    integral = Integral(whole, float(line(last)))
    knots = whole.edges[integral.beyond > LOG_DEEPEST + LOG_DOUBT]
    further = FIRST_EDGES[(last < FIRST_EDGES) & (line(FIRST_EDGES) > LOG_DEEPEST)]
    return Side(axis, _joined(integral, knots[-1], line), np.append(knots, further))


def _joined(near: Map, border: float, far: Map) -> Map:
    def function(s: Floats) -> Floats:
        values, is_far = near(np.minimum(s, border)), s > border
        if is_far.any():
            values[is_far] = np.minimum(far(s[is_far]), values[is_far])
        return values

    return function


def _steep(log_g: Map, s: Floats) -> Floats:
    """The tail beyond the table, where the density falls so fast that it is nearly exponential."""
    nodes, weights = LAGUERRE
    slope = (log_g(s - SLOPE_STEP) - log_g(s)) / SLOPE_STEP
    falls = np.isfinite(slope) & (slope > 0)
    values = np.full(len(s), -np.inf)
    if falls.any():
        at = s[falls, None] + nodes / slope[falls, None]
        terms = log_g(at.ravel()).reshape(at.shape) + nodes + np.log(weights)
        values[falls] = special.logsumexp(np.where(terms < np.inf, terms, -np.inf), axis=1) - np.log(slope[falls])
    return values
