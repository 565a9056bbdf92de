"""The tails of a law on finitely many values, or on the integers, by summing from the outside in."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from ris.core.logs import log_rests
from ris.core.protocols import Floats
from ris.laws.quadrature import Integral, resolve
from ris.laws.sides import Axis, Side, along, first_edges, integrated
from ris.laws.sources import RawLaw
from ris.laws.tables import Inverse
from ris.laws.tails import (
    LOG_DEEPEST,
    LOG_DOUBT,
    LOG_ROUNDED,
    LOG_UNDERFLOW,
    Map,
    Untrusted,
    bisect,
    check_total,
    from_outside,
    lost,
)

TIE = 1e-11  # A probability within so many standard deviations of a step of the cdf is on it.
FIRST_TERMS = 64  # So many masses are read at first, and then twice as many each time.
MOST_TERMS = 1 << 16  # So many are summed from the centre, or from a far end. Between them the sum is an integral.
LEAST_TERMS = 4096  # So many are read before a run of zeros is taken for the end, since mass may follow a gap.
FAR_TERMS = 32  # So many are summed for a tail beyond the table, before the rest is taken as geometric.
LOG_CENTRAL = math.log(1e-4)  # A first value with this much mass serves as the centre.


class Atoms:
    """The tails of a law on sorted values."""

    def __init__(self, values: Floats, log_masses: Floats) -> None:
        self.values = values
        above, below = from_outside(log_masses), from_outside(log_masses[::-1])[::-1]
        above, below = above - above[0], below - below[-1]
        self.above = np.where(above < below, above, log_rests(below))
        self.below = np.where(above < below, log_rests(above), below)
        self.steps = np.where(above < below, -special.ndtri_exp(above), special.ndtri_exp(below))[1:-1]

    def logsf(self, x: Floats) -> Floats:
        """ln P[X > x]."""
        return self.above[np.searchsorted(self.values, x, "right")]

    def logcdf(self, x: Floats) -> Floats:
        """ln P[X ≤ x]."""
        return self.below[np.searchsorted(self.values, x, "right")]

    def from_normal(self, u: Floats) -> Floats:
        """The quantiles of Φ(u)."""
        return self.values[np.searchsorted(self.steps, u - TIE)]


class _IntegerSide:
    """One side of a law on the integers: ``count`` values, of which the j-th has the log mass ``log_mass(j)``."""

    def __init__(self, log_mass: Map, count: float, sign: int) -> None:
        self.log_mass, self.count, self.sign = log_mass, count, sign
        terms = self._first_terms()
        self.length = len(terms)
        # Masses that are tiny and then vanish, short of both the support's end and underflow, were lost in rounding.
        last = np.flatnonzero(terms > -np.inf)[-1:]
        is_lost = len(last) and last[0] + 1 < self.length and LOG_UNDERFLOW < terms[last[0]] < LOG_ROUNDED
        self.log_reach = float(terms[last[0]] + LOG_DOUBT) if is_lost and terms[-1] == -np.inf else -math.inf
        self.middle: Side | None = None
        self.foot = np.array([-np.inf])  # the tails at the last values, and just after them
        if self.length == count or terms[-1] < LOG_DEEPEST:
            log_rest = self._far(np.array([float(self.length)]))[0]
        else:
            self.middle = self._integrated()
            log_rest = self.middle.log_mass
        self.head = from_outside(terms, log_rest)
        self.steps = -special.ndtri_exp(np.minimum(self.head[1:], 0.0))

    def _first_terms(self) -> Floats:
        terms = np.empty(0)
        while len(terms) < self.count and (len(terms) < MOST_TERMS or self.count <= 3 * MOST_TERMS):
            more = self.log_mass(np.arange(len(terms), min(max(2 * len(terms), FIRST_TERMS), self.count), dtype=float))
            more[np.logical_or.accumulate(~(more < np.inf))] = -np.inf  # nothing is believed after an overflow
            terms = np.append(terms, more)
            if more.max() < LOG_DEEPEST and len(terms) >= LEAST_TERMS:
                break
        return terms

    def _smooth(self, x: Floats) -> Floats:
        """A log density whose integral from j - 1/2 to j + 1/2 is the j-th mass, where masses vary slowly."""
        j = np.floor(x)
        here, after = self.log_mass(j), self.log_mass(j + 1)
        slope = after - here
        return np.where(np.isinf(here) | np.isinf(after), -np.inf, here + (x - j) * slope - slope**2 / 24)

    def _integrated(self) -> Side:
        sign = self.sign
        # The axis is signed only so that a refusal names the right tail.
        axis = Axis(sign * (self.length - 0.5), sign * math.inf, sign * self.length)

        def density(x: Floats) -> Floats:
            return self._smooth(sign * x)

        if math.isinf(self.count):
            return integrated(density, axis, np.empty(0))
        self.foot = from_outside(self.log_mass(self.count - np.arange(MOST_TERMS, 0, -1.0)))
        limit = float(axis.s(np.array([sign * (self.count - MOST_TERMS - 0.5)]))[0])
        panels = resolve(along(density, axis), first_edges(limit))
        if panels.edges[-1] < limit and not panels.log_values[-1, -1] < LOG_UNDERFLOW:
            raise Untrusted("its mass function is too noisy to sum")
        integral = Integral(panels, float(self.foot[0]) if panels.edges[-1] == limit else -math.inf)
        knots = panels.edges[integral.beyond > LOG_DEEPEST]

        def tail(s: Floats) -> Floats:
            return np.where(s > panels.edges[-1], -np.inf, integral(np.minimum(s, panels.edges[-1])))

        return Side(axis, tail, knots)

    def _far(self, j: Floats) -> Floats:
        at = j[:, None] + np.arange(FAR_TERMS)
        terms = np.full(at.shape, -np.inf)
        terms[at < self.count] = np.fmax(self.log_mass(at[at < self.count]), -np.inf)
        fall = terms[:, -1] - terms[:, -2]
        terms[:, -1] -= np.where(fall < 0, log_rests(fall), 0.0)
        return np.logaddexp.reduce(terms, axis=1)

    def check(self, log_tails: Floats) -> None:
        """Refuse tails that are lost in rounding."""
        if (log_tails < self.log_reach).any():
            raise lost(self.sign, self.log_reach)

    def log_tail(self, j: Floats) -> Floats:
        """ln of the mass of the j-th value and all later ones."""
        values = self.head[np.minimum(j, self.length).astype(int)]
        values[j >= self.count] = -np.inf
        far = (j > self.length) & (j < self.count)
        if far.any() and self.middle is None:
            values[far] = self._far(j[far])
        elif far.any() and self.middle:
            last = far & (self.count - j < len(self.foot))
            values[last] = self.foot[(len(self.foot) - 1 - (self.count - j[last])).astype(int)]
            axis = self.middle.axis
            values[far & ~last] = self.middle.log_tail(axis.s(np.sign(axis.unit) * (j[far & ~last] - 0.5)))
        return values

    @cached_property
    def _inverse(self) -> Inverse | None:
        return Inverse(self.middle) if self.middle and len(self.middle.knots) > 1 else None

    def index(self, z: Floats) -> Floats:
        """The least j after which the mass is at most Φ(-z)."""
        self.check(special.log_ndtr(-z.max(initial=0.0, keepdims=True)))
        j = np.searchsorted(self.steps, z).astype(float)
        far = j >= self.length
        if far.any() and self._inverse:
            in_foot = far & (special.log_ndtr(-z) < self.foot[0])
            j[in_foot] = self.count - len(self.foot) + np.searchsorted(-self.foot, -special.log_ndtr(-z[in_foot]))
            x = self._inverse.side.axis.x(self._inverse(z[far & ~in_foot]))
            j[far & ~in_foot] = np.minimum(np.ceil(np.abs(x) - 0.5), np.finfo(float).max)
        elif far.any():
            j[far] = self._bisect(special.log_ndtr(-z[far]))
        return np.minimum(j, self.count - 1)

    def _bisect(self, log_q: Floats) -> Floats:
        low, high = np.full(len(log_q), self.length - 1.0), np.full(len(log_q), min(self.count, 2.0**52))

        def middle_of(low: Floats, high: Floats) -> Floats:
            return np.floor(np.minimum((low + high) / 2, 2 * low))

        return bisect(lambda j: self.log_tail(j + 1) > log_q, low, high, middle_of=middle_of)[1]


class IntegerSides:
    """The two sides of a law on the integers. The lower one starts at the centre, and the upper one just above it."""

    def __init__(self, source: RawLaw) -> None:
        low, high = source.support
        # SciPy's search for the median of a heavy tail can exhaust the memory, so it is avoided where it can be.
        starts_high = math.isfinite(low) and source.log_density(np.array([low]))[0] > LOG_CENTRAL
        centre = self.centre = low if starts_high else float(source.quantiles(np.array([0.5]))[0])
        if not low <= centre <= high or abs(centre) + 1 == abs(centre):
            raise Untrusted("its median is unknown, or too large for floats to count")
        with source.metered_density() as log_mass:
            self.lower = _IntegerSide(lambda j: log_mass(centre - j), centre - low + 1, -1)
            self.upper = _IntegerSide(lambda j: log_mass(centre + 1 + j), high - centre, 1)
        check_total(float(np.logaddexp(self.lower.head[0], self.upper.head[0])))
        self.border = float(-special.ndtri_exp(min(self.upper.head[0], 0.0)))


class Lattice:
    """The tails of loc + X, for X on the integers."""

    def __init__(self, runs: IntegerSides, loc: float) -> None:
        self.runs, self.loc = runs, loc

    def _split(self, x: Floats) -> tuple[np.ndarray, Floats]:
        """Whether each point is at least the centre; and then ln P[X > x], or else ln P[X ≤ x]."""
        k = np.round(x - self.loc)
        j = k - (k + self.loc > x) - self.runs.centre
        upper, values = (j > 0) | ((j == 0) & (self.runs.border > 0)), np.empty(len(x))
        values[upper], values[~upper] = self.runs.upper.log_tail(j[upper]), self.runs.lower.log_tail(-j[~upper])
        return upper, np.minimum(values, 0.0)

    def logsf(self, x: Floats) -> Floats:
        """ln P[X > x]."""
        upper, values = self._split(x)
        self.runs.upper.check(values[upper])
        return np.where(upper, values, log_rests(values))

    def logcdf(self, x: Floats) -> Floats:
        """ln P[X ≤ x]."""
        upper, values = self._split(x)
        self.runs.lower.check(values[~upper])
        return np.where(upper, log_rests(values), values)

    def from_normal(self, u: Floats) -> Floats:
        """The quantiles of Φ(u)."""
        u = u - TIE
        upper, j = u > self.runs.border, np.empty(len(u))
        j[upper], j[~upper] = 1 + self.runs.upper.index(u[upper]), -self.runs.lower.index(-u[~upper])
        return self.runs.centre + j + self.loc
