"""The inverse of a tail, as a monotone cubic in the standard normal coordinate."""

import math

import numpy as np
from scipy import special

from ris.core.protocols import Floats
from ris.laws.sides import Side
from ris.laws.tails import Map

TOLERANCE = 1e-10  # of the curve, in standard deviations
MOST_ROUNDS, MOST_KNOTS = 40, 20_000  # of refinement; a noisy tail would never meet the tolerance
LEAST_RISE = 1e-12  # in standard deviations between knots, since interpolation needs distinct points
STEEPEST = 3  # times a neighbouring chord: a cubic with no greater slopes is monotone (Fritsch and Carlson, 1980)
LAST_S = 1500.0  # beyond it every x has overflowed, or has reached its end
BRACKETS, BISECTIONS = 256, 44  # A point beyond the curve is put in one of so many cells, which is halved so often.

# The table of equal cells, in which a point's cell is found without a search.
SPAN, CELLS_PER_UNIT = 12, 128  # in standard deviations
TABLE_TOLERANCE = 1e-9  # in standard deviations; a cell that misses it is not used
FITTED, CHECKED = np.linspace(0, 1, 4), np.array([0.02, 1 / 6, 0.5, 5 / 6, 0.98])  # places within a cell
AT_ONCE = 1 << 14  # points, so that the work stays in the cache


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
        for _ in range(BISECTIONS if len(z) else 0):
            middle = np.sqrt(low * high)
            short = self.depth(middle) < z
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        s[matters] = low
        return s


def tabulated(from_normal: Map) -> Map:
    """The same map, several times faster wherever it is a cubic in each cell."""
    starts = np.arange(-SPAN * CELLS_PER_UNIT, SPAN * CELLS_PER_UNIT)
    u = (starts + np.append(FITTED, CHECKED)[:, None]) / CELLS_PER_UNIT
    x = from_normal(u.ravel()).reshape(u.shape)
    fitted, checked = np.split(x - x[0], [len(FITTED)])
    cubics = np.linalg.inv(np.vander(FITTED)) @ fitted
    errors = np.abs(np.vander(CHECKED, len(FITTED)) @ cubics - checked).max(axis=0) + np.spacing(np.abs(x[0]))
    cubics[-1] = np.where(errors < TABLE_TOLERANCE * CELLS_PER_UNIT * fitted[-1], x[0], np.nan)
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
