"""The tails of a continuous law, from one side on each hand of its median."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ris.core.logs import log_rest, log_rests
from ris.core.protocols import Floats
from ris.laws.sides import Axis, Side, along, believed, first_edges, integrated
from ris.laws.sources import RawLaw
from ris.laws.tables import Inverse, tabulated
from ris.laws.tails import LOG_ROUNDED, Map, Untrusted, bisect, check_total

CLEARANCE = 1e-7  # The centre keeps this far from a finite end, relative to the end's size.
LEAST_CLEARANCE = 1e-100  # The centre keeps this far from an end at 0.
LOG_LEAST_SIDE = math.log(1e-4)  # With less mass on one side, the complement of the other would lose digits.

DISTANCES = np.geomspace(1e-12, 1e12, 4000)  # If SciPy finds no quartiles, the density is scanned at these distances.
LOG_LEVELS = -np.arange(1.0, 100, 2)  # The density is looked at where a law's own log tail passes these levels.
BISECTIONS = 40  # So many find each of those places.

# Finding an end of the support that the law does not declare.
SECTIONS = 33  # Each round cuts the stretch in which the density vanishes at so many points.
ROUNDS = 12  # So many rounds find the end to the last digit.
JUST_BEFORE = 0.1  # The density's last value is taken within this of the end in s, or this share of s if less.
CLOSE_TO_END = math.log(1e4)  # A tiny density that vanishes beyond this s, near a declared end, has cancelled.
LOG_ABRUPT = math.log(1e-30)  # A density that was above this just before it vanished did not underflow.


class Halves:
    """The lower and upper sides of a law at location 0 and scale 1."""

    def __init__(self, source: RawLaw) -> None:
        axes = _axes(source)
        self.sides: list[Side]
        if source.own_tails and not source.has_density:
            self.sides = [believed(tail, axis) for tail, axis in zip(source.own_tails, axes, strict=True)]
        else:
            marks = np.concatenate([source.landmarks(), *map(_crossings, source.own_tails, axes)])
            with source.metered_density() as density:
                self.sides = [integrated(density, _shortened(density, axis, marks), marks) for axis in axes]
        slivers = [abs(axis.end - axis.centre) <= LEAST_CLEARANCE and bool(source.family) for axis in axes]
        if any(slivers):  # The median underflows. The mass of that side is extrapolated, and the other's is known.
            sliver, other = self.sides[:: 1 if slivers[0] else -1]
            shift = log_rest(other.log_mass) - sliver.log_mass
            self.sides[slivers[1]] = replace(sliver, function=lambda s: sliver.function(s) + shift)
        log_masses = [side.log_mass for side in self.sides]
        check_total(float(np.logaddexp.reduce(log_masses)))
        if min(log_masses) < LOG_LEAST_SIDE and not any(slivers):
            raise Untrusted("its median does not agree with its density")
        self.border = float(special.ndtri_exp(log_masses[0]))

    @cached_property
    def inverses(self) -> list[Inverse]:
        """Of the two sides."""
        return [Inverse(side) for side in self.sides]


class Continuous:
    """The tails of loc + scale·X. Distances to a finite end are taken after the move, so they keep their digits."""

    def __init__(self, halves: Halves, loc: float, scale: float) -> None:
        self.halves = halves
        self.axes = [side.axis.moved(loc, scale) for side in halves.sides]

    def _log_tail(self, x: Floats, wanted: int) -> Floats:
        upper, values = x > self.axes[0].centre, np.empty(len(x))
        for which, where in enumerate((~upper, upper)):
            side, s = self.halves.sides[which], self.axes[which].s(x[where])
            if which == wanted:
                values[where] = side.log_tail(s)
            else:  # the complement of a tail that is out of reach is still nearly 1
                values[where] = log_rests(side.log_tail(np.where(s > side.reach, np.inf, s)))
        return values

    def logsf(self, x: Floats) -> Floats:
        """ln P[X > x]."""
        return self._log_tail(x, 1)

    def logcdf(self, x: Floats) -> Floats:
        """ln P[X ≤ x]."""
        return self._log_tail(x, 0)

    def from_normal(self, u: Floats) -> Floats:
        """The quantiles of Φ(u)."""
        return self._fast(u)

    @cached_property
    def _fast(self) -> Map:
        is_whole = all(math.isinf(side.reach) for side in self.halves.sides)
        return tabulated(self._from_sides) if is_whole else self._from_sides

    def _from_sides(self, u: Floats) -> Floats:
        upper, x = u > self.halves.border, np.empty(len(u))
        for where, sign, inverse, axis in zip((~upper, upper), (-1, 1), self.halves.inverses, self.axes, strict=True):
            x[where] = axis.x(inverse(sign * u[where]))
        return np.clip(x, -np.finfo(float).max, np.finfo(float).max)


def _quartiles(source: RawLaw) -> Floats:
    """SciPy's or, where its search fails, rough ones from the density around zero and the ends."""
    quarters = np.arange(1, 4) / 4
    with contextlib.suppress(RuntimeError, ValueError):
        found = source.quantiles(quarters)
        if np.isfinite(found).all() and found[0] < found[-1]:
            return found
        if found[0] == found[-1] == source.support[0] == 0:  # They underflow.
            return np.array([0, 0, LEAST_CLEARANCE])
    x = np.add.outer([0.0, *source.support], np.append(-DISTANCES, DISTANCES)).ravel()
    x = np.unique(x[(x > source.support[0]) & (x < source.support[1])])
    with source.metered_density() as log_density:
        masses = np.cumsum(np.nan_to_num(np.exp(log_density((x[:-1] + x[1:]) / 2)), posinf=0) * np.diff(x))
    return np.interp(quarters * masses[-1], masses, x[1:])


def _axes(source: RawLaw) -> list[Axis]:
    low, high = source.support
    first, centre, third = _quartiles(source)
    if not (np.isfinite([first, centre, third]).all() and first < third):
        raise Untrusted("its quartiles cannot be found")
    for end, inward in ((low, 1), (high, -1)):
        clearance = min(max(CLEARANCE * abs(end), LEAST_CLEARANCE), (high - low) / 2)
        if math.isfinite(end) and inward * (centre - end) < clearance:
            centre = end + inward * clearance
    unit = float(third - first)
    return [Axis(float(centre), low, -unit), Axis(float(centre), high, unit)]


def _crossings(log_tail: Map, axis: Axis) -> Floats:
    """Where a law's own tail passes each level. Right or wrong, these points show mass that a grid would miss."""
    low, high = np.zeros(len(LOG_LEVELS)), np.full(len(LOG_LEVELS), axis.limit)
    return axis.x(bisect(lambda s: log_tail(axis.x(s)) > LOG_LEVELS, low, high, BISECTIONS)[0])


def _is_an_end(log_g: Map, axis: Axis, s: float) -> bool:
    """Whether a density that vanishes just after s ends there, and has neither underflowed nor cancelled to zero."""
    before = np.fmax.reduce(log_g(s - JUST_BEFORE * min(s, 1) * np.linspace(0, 1, SECTIONS)))
    return bool(before > (LOG_ROUNDED if math.isfinite(axis.end) and s > CLOSE_TO_END else LOG_ABRUPT))


def _shortened(log_density: Map, axis: Axis, landmarks: Floats) -> Axis:
    """The axis up to where the density ends, if that is before the end of the declared support."""
    log_g = along(log_density, axis)
    edges = first_edges(axis.limit, axis.s(landmarks))
    s = np.interp(np.arange(0, len(edges) - 1 + 1 / 8, 1 / 4), np.arange(len(edges)), edges)
    for round_ in range(ROUNDS):
        positive = np.flatnonzero(log_g(s) > -np.inf)
        if not len(positive) or positive[-1] == len(s) - 1:
            if not round_:
                return axis
            break
        s = np.linspace(s[positive[-1]], s[positive[-1] + 1], SECTIONS)
        if round_ == 1 and not _is_an_end(log_g, axis, float(s[0])):
            return axis
    return Axis(axis.centre, float(axis.x(s[:1])[0]), axis.unit)
