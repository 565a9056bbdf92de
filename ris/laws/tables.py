"""Tails and their inverses as cubic curves, which are far quicker to read than the integrals behind them.

`Inverse` inverts a side of a law, `tabulated` puts any quantile function on an even grid, and a `TailTable` holds a
tail that is derived from a law's own, such as its `integrated_tail`.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ris.core.protocols import Floats
from ris.laws.quadrature import Integral, resolve
from ris.laws.sides import Axis, Side, along, first_edges
from ris.laws.tails import Map, bisect

TOLERANCE = 1e-10  # An inverse may miss by so many standard deviations.
MOST_ROUNDS = 40  # Its knots are refined at most so often, since a noisy tail would never meet the tolerance.
MOST_KNOTS = 20_000  # Refinement also ends at so many knots, which bounds the memory.
LEAST_RISE = 1e-12  # Knots lie at least so many standard deviations apart, since a curve needs distinct points.
STEEPEST = 3  # A cubic with slopes of at most so many times its chords' is monotone (Fritsch and Carlson, 1980).
LAST_S = 1500.0  # Beyond this s, every x has overflowed or has reached its end.
BRACKETS = 256  # A point beyond the curve is first put in one of so many cells.
BISECTIONS = 44  # That cell is halved so often.

# The table of equal cells, in which a point's cell is found without a search.
SPAN = 12  # It goes so many standard deviations out.
CELLS_PER_UNIT = 128  # It has so many cells to each of them.
TABLE_TOLERANCE = 1e-9  # A cell that misses by so many standard deviations is not used.
FITTED = np.linspace(0, 1, 4)  # A cell's cubic goes through these places in it.
CHECKED = np.array([0.02, 1 / 6, 0.5, 5 / 6, 0.98])  # Its error is measured at these.
AT_ONCE = 1 << 14  # So many points are looked up together, so that the work stays in the cache.

# The table of an integrated tail, against u = ln(1 + x/unit).
SPACING = 0.01  # Its points are at most about this far apart in u.
LEAST_PARTS = 8  # Each panel of the quadrature holds at least so many, which crowds them where the tail is rough.
OVERREACH = 40  # It goes at most this far in u beyond what is asked for.
DEPTH = 200  # It ends sooner if the log tail has by then fallen this much further.
SLOWEST_DECAY = 1e-4  # What lies beyond it is taken to fall at least at this rate in u, so that it is finite.


class Inverse:
    """The s at which a side's tail is Φ(-z)."""

    def __init__(self, side: Side) -> None:
        self.side = side
        s, z = side.knots, self.depth(side.knots)
        for _ in range(MOST_ROUNDS):
            self._fit(s, z)
            middles = (s[:-1] + s[1:]) / 2
            depths, rises = self.depth(middles), np.diff(z)
            misses = np.abs(self.curve(depths) - middles) / np.diff(s)
            at = np.flatnonzero((np.minimum(misses, 1) * rises > TOLERANCE) & (middles > s[:-1]) & (middles < s[1:]))
            if not len(at) or len(s) > MOST_KNOTS:
                break
            s, z = np.insert(s, at + 1, middles[at]), np.insert(z, at + 1, depths[at])

    def depth(self, s: Floats) -> Floats:
        """The z of each s."""
        return -special.ndtri_exp(np.minimum(self.side.function(s), 0.0))

    def _fit(self, s: Floats, z: Floats) -> None:
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        z = np.maximum.accumulate(np.where(np.isfinite(z), z, -np.inf))
        rises = np.diff(z) > LEAST_RISE
        kept = np.append(True, rises) | np.append(rises, False)  # both ends of a gap in the support stay
        s, z = s[kept], z[kept]
        z = z + np.append(0, np.cumsum(np.diff(z) <= LEAST_RISE)) * LEAST_RISE
        chords = np.diff(s) / np.diff(z)
        most = STEEPEST * np.minimum(np.append(chords, np.inf), np.append(np.inf, chords))
        self.curve = CubicHermiteSpline(z, s, np.clip(CubicSpline(z, s)(z, 1), 0, most))
        self.last_s = float(s[-1])

    def __call__(self, z: Floats) -> Floats:
        """The s of each z, or a refusal."""
        first, last = self.curve.x[[0, -1]]
        s, far = self.curve(np.clip(z, first, last)), z > last
        if far.any():
            s[far] = self._bisect(z[far])
        return s

    def _bisect(self, z: Floats) -> Floats:
        if math.isfinite(self.side.reach):
            raise self.side.refusal()
        grid = np.geomspace(self.last_s, LAST_S, BRACKETS + 1)
        cell = np.searchsorted(np.fmax.accumulate(np.nan_to_num(self.depth(grid[1:-1]), nan=np.inf)), z)
        s, x = grid[cell], self.side.axis.x(grid)
        matters = x[cell] != x[cell + 1]  # Most of a law with a tiny shape lies where x has underflowed to its end.
        low, high, z = s[matters], grid[cell + 1][matters], z[matters]
        s[matters] = bisect(lambda at: self.depth(at) < z, low, high, BISECTIONS, lambda a, b: np.sqrt(a * b))[0]
        return s


def tabulated(from_normal: Map) -> Map:
    """The same map, several times faster wherever it is a cubic in each cell."""
    starts = np.arange(-SPAN * CELLS_PER_UNIT, SPAN * CELLS_PER_UNIT)
    u = (starts + np.append(FITTED, CHECKED)[:, None]) / CELLS_PER_UNIT
    x = from_normal(u.ravel()).reshape(u.shape)
    fitted, checked = np.split(x - x[0], [len(FITTED)])
    cubics = np.linalg.inv(np.vander(FITTED)) @ fitted
    errors = np.abs(np.vander(CHECKED, len(FITTED)) @ cubics - checked).max(axis=0) + np.spacing(np.abs(x[0]))
    is_flat = fitted[-1] == 0  # A monotone map is constant there, as where a law of a tiny shape has underflowed.
    cubics[-1] = np.where(is_flat | (errors < TABLE_TOLERANCE * CELLS_PER_UNIT * fitted[-1]), x[0], np.nan)
    cubics[-1, [0, -1]] = np.nan  # points outside the table are sent to these cells

    def lookup(u: Floats) -> Floats:
        x = np.empty(len(u))
        for first in range(0, len(u), AT_ONCE):
            place = np.clip(u[first : first + AT_ONCE] * CELLS_PER_UNIT - starts[0], 0, len(starts) - 1)
            cell = place.astype(np.intp)
            t, (a, b, c, d) = place - cell, cubics.take(cell, axis=1)
            x[first : first + AT_ONCE] = ((a * t + b) * t + c) * t + d
        if (missed := np.isnan(x)).any():
            x[missed] = from_normal(u[missed])
        return x

    return lookup


class TailTable:
    """The logarithm of a tail on x ≥ 0, up to a constant. ``log_values`` holds it at the points u = ln(1 + x/unit)."""

    def __init__(self, unit: float, u: Floats, log_values: Floats) -> None:
        from scipy.interpolate import CubicSpline

        self.unit, self.u, self.log_values = unit, u, log_values
        self._spline = CubicSpline(u, log_values)

    def __call__(self, x: Any) -> Floats:
        """Its value at x, held constant beyond the table."""
        return self._spline(np.minimum(np.log1p(x / self.unit), self.u[-1]))

    def logsf(self, x: Any) -> Floats:
        """ln P[X > x], for the law whose tail is in proportion to this one."""
        return self(np.maximum(x, 0)) - self.log_values[0]

    def at_hazard(self, hazard: Floats) -> Floats:
        """The x that this law exceeds with the probability exp(-hazard), held constant beyond the table."""
        return self.unit * np.expm1(self._inverse(np.minimum(hazard, self.log_values[0] - self.log_values[-1])))

    @cached_property
    def _inverse(self) -> Map:
        from scipy.interpolate import PchipInterpolator

        hazards = self.log_values[0] - self.log_values
        distinct = np.append(True, np.diff(hazards) > 0)
        return PchipInterpolator(hazards[distinct], self.u[distinct])


def integrated_tail(logsf: Map, unit: float, reach: float) -> TailTable:
    """ln E[(X - x)+] = ln ∫_x P[X > t] dt, from 0 to well beyond ``reach``. ``unit`` is a typical size of X."""
    axis, floor = Axis(0.0, math.inf, unit), float(logsf(np.array([reach]))[0]) - DEPTH
    log_g = along(logsf, axis)

    def count_above_floor(u: Floats) -> int:
        return int(np.argmin(np.append(logsf(axis.x(u)) > floor, False)))

    with np.errstate(all="ignore"):
        edges = first_edges(math.log1p(reach / unit) + OVERREACH)
        panels = resolve(log_g, edges[: count_above_floor(edges) + 1])
        before, last = log_g(panels.edges[-1] - np.array([SPACING, 0]))
        integral = Integral(panels, last - np.log(np.fmax((before - last) / SPACING, SLOWEST_DECAY)))
        places = np.append(0, np.maximum(np.round(np.diff(panels.edges) / SPACING), LEAST_PARTS).cumsum())
        u = np.unique(np.interp(np.arange(places[-1]), places, panels.edges))
        u = u[: count_above_floor(u)]
        return TailTable(unit, u, np.minimum.accumulate(integral(u)))
