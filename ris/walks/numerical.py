"""The twists of any light-tailed law, from a histogram of it.

Probes of the density find the range that a twist needs, and that range is cut into fine cells. A draw picks a cell by
its twisted mass, and is weighted by the law's own density, so the histogram's errors cost variance but leave no bias.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Rng
from ris.laws import Law
from ris.walks.families import StepDraw, SumDraw, is_concave, sum_of_atoms

MOST_ATOMS = 1 << 20  # A discrete law's histogram has a cell for each value, up to so many.
CHUNK = 1 << 16  # So many increments are drawn at once, which keeps the work in the cache.

# The probes.
PROBE_DISTANCES = np.geomspace(4e-4, 4e9, 600)  # They lie so many times the law's spread from its median.
END_ZOOM = 1e-9  # The same distances, so much smaller, probe the ends of the support.
NEAR_ATOMS = 64  # A discrete law is probed at every value within this of its median.
DEPTH = 50  # The histogram ends where the twisted log density is this far below its peak.
LOG_NEAR_UNDERFLOW = -600  # A density that vanishes just after it is below this has underflowed, and has not ended.

# The histogram of a continuous law, whose density may be infinite at an end.
CELLS = 8192  # It has so many cells of equal width.
CUMULANT_CELLS = 1024  # So many will do for ψ, which only chooses the twist.
END_GRADING = 0.9 ** np.arange(30, 330)  # It has further edges at these shares of its range from each end.
SIMPSON_PLACES = [1e-6, 0.5, 1 - 1e-6]  # The density is read at these places in a cell, just inside its edges.

# The twists that are tabulated for steps of any mean, around a typical twist θ.
TABLE_TWISTS = 96  # There are so many, evenly spaced.
WEAKENING = 20  # The weakest is θ over this.
TRIAL_FACTORS = 1 + 0.8 ** np.arange(200)  # The greatest of these multiples of θ with a finite ψ is the limit.
REACH = 0.8  # The strongest is this share of the way from θ to that limit.


class TwistTable:
    """Cells under several twists, with a row for each. A row may be cut off after its ``last`` cell.

    Attributes:
        log_m: For each row, ln E[exp(θX); X lies in its cells].
        means: The mean of each row's law.
    """

    def __init__(self, values: Floats, log_mass: Floats, thetas: Floats, last: Ints | None = None) -> None:
        self._last = np.full(len(thetas), len(values) - 1) if last is None else last
        self._log_weights = np.outer(thetas, values) + log_mass
        self._log_weights[np.arange(len(values)) > self._last[:, None]] = -np.inf
        peak = self._log_weights.max(axis=1)
        self._weights = np.exp(self._log_weights - peak[:, None])
        total = self._weights.sum(axis=1)
        self.log_m = peak + np.log(total)
        self.means = self._weights @ values / total

    @cached_property
    def log_q(self) -> Floats:
        """ln of each cell's probability in each row."""
        return self._log_weights - self.log_m[:, None]

    def draw(self, rows: Ints | int, n: int, rng: Rng) -> Ints:
        """n cells, from one row or from a row for each."""
        place = np.searchsorted(self._cumulative, rows + rng.random(n), side="right")
        return np.minimum(place - rows * self._weights.shape[1], self._last[rows])

    @cached_property
    def _cumulative(self) -> Floats:
        """Row r's distribution function runs from r to r + 1, so that one search serves all rows."""
        below = self._weights.cumsum(axis=1)
        return (below / below[:, -1:] + np.arange(len(below))[:, None]).ravel()


class _Histogram(NamedTuple):
    """A histogram of the untwisted law. An atom is a cell of no width."""

    left: Floats
    width: Floats
    log_mass: Floats

    @property
    def middles(self) -> Floats:
        return self.left + self.width / 2


class Numerical:
    """A law whose twists have no closed form."""

    cost = 0.0, 120.0  # nanoseconds for a sum, and for each increment in it

    def __init__(self, law: Law) -> None:
        self._law = law
        self._probes = self._placed_probes()
        self._at_probes = self._log_density(self._probes)
        self._values, self._log_p = law.masses(MOST_ATOMS)
        seen = (self._values, self._log_p) if len(self._values) else (self._probes, self._at_probes)
        self.is_log_concave = is_concave(*seen)

    def cumulant(self, theta: float) -> float:
        """ψ(θ), or inf."""
        cells = self._cells([theta], CUMULANT_CELLS)
        return math.inf if cells is None else float(special.logsumexp(cells.log_mass + theta * cells.middles))

    def twisted(self, theta: float) -> SumDraw:
        """A sampler of sums under one twist. A long sum of atoms is drawn from how often each comes."""
        if not theta:
            return lambda steps, n, rng: _summed(lambda size: (self._law.draw(size, rng), np.zeros(size)), steps, n)
        cells, table = self._table(np.array([theta]))
        log_q = table.log_q[0]

        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            def increments(size: int) -> tuple[Floats, Floats]:
                cell = table.draw(0, size, rng)
                return self._draw_within(cells, cell, log_q[cell], rng)

            if not self._law.discrete or steps <= len(log_q):
                return _summed(increments, steps, n)
            possible = log_q > -np.inf
            columns = np.column_stack([cells.left[possible], cells.log_mass[possible] - log_q[possible]])
            total, log_l = sum_of_atoms(steps, np.exp(log_q[possible]), columns, n, rng).T
            return total, log_l

        return draw

    def stepper(self, theta: float) -> StepDraw:
        """A sampler of steps with any means whose twists are around θ.

        Each path mixes the two twists of the table around the one that it wants, which is right to second order.
        """
        limit = next(t for t in theta * TRIAL_FACTORS if self.cumulant(t) < math.inf)
        cells, table = self._table(np.linspace(theta / WEAKENING, theta + (limit - theta) * REACH, TABLE_TWISTS))

        def draw(means: Floats, rng: Rng) -> tuple[Floats, Floats]:
            place = np.interp(means, table.means, np.arange(TABLE_TWISTS))
            below = np.minimum(place.astype(int), TABLE_TWISTS - 2)
            upper_share = place - below
            cell = table.draw(below + (rng.random(len(means)) < upper_share), len(means), rng)
            log_lower = table.log_q[below, cell]
            log_q = log_lower + np.log1p(upper_share * np.expm1(table.log_q[below + 1, cell] - log_lower))
            return self._draw_within(cells, cell, log_q, rng)

        return draw

    def _draw_within(self, cells: _Histogram, cell: Ints, log_q: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """A value in each cell, which was picked with the probability q, and its ln(p/q)."""
        if self._law.discrete:
            return cells.left[cell], cells.log_mass[cell] - log_q
        x = cells.left[cell] + cells.width[cell] * rng.random(len(cell))
        return x, self._log_density(x) + np.log(cells.width[cell]) - log_q

    def _placed_probes(self) -> Floats:
        low, high = self._law.support
        median = self._law.median
        far = PROBE_DISTANCES * (self._law.spread or 1.0)
        probes = np.concatenate([median - far, median + far, low + far * END_ZOOM, high - far * END_ZOOM])
        probes = probes[(probes > low) & (probes < high)]
        if self._law.discrete:
            probes = median + np.round(probes - median)
            near = median + np.arange(-NEAR_ATOMS, NEAR_ATOMS + 1)
            probes = np.append(probes, near[(near >= low) & (near <= high)])
        return np.unique(probes)

    def _table(self, thetas: Floats) -> tuple[_Histogram, TwistTable]:
        cells = self._cells([*{thetas[0], thetas[-1]}], CELLS)
        if cells is None:
            raise ValueError(f"{self._law.name} has no exponential moment at θ = {thetas[-1]:.6g}")
        return cells, TwistTable(cells.middles, cells.log_mass, thetas)

    def _cells(self, thetas: list[float], count: int) -> _Histogram | None:
        """A histogram that covers these twists; None if one of them does not exist."""
        if len(self._values):
            return _Histogram(self._values, 0 * self._values, self._log_p)
        spans = []
        for theta in thetas:
            span = self._span(theta)
            if span is None:
                return None
            spans.append(span)
        low, high = np.min(spans), np.max(spans)
        if self._law.discrete:
            if high - low > MOST_ATOMS:
                return None
            values = low + np.arange(round(high - low) + 1.0)
            return _Histogram(values, 0 * values, self._log_density(values))
        even = [np.linspace(start, end, count) for start, end in spans]
        graded = (high - low) * END_GRADING
        edges = np.unique(np.concatenate([*even, low + graded, high - graded]))
        left = edges[:-1]
        width = np.diff(edges)
        heights = self._log_density(left + np.outer(SIMPSON_PLACES, width))
        log_mean = special.logsumexp(heights, axis=0, b=np.array([[1], [4], [1]]) / 6)  # by Simpson's rule
        return _Histogram(left, width, log_mean + np.log(width))

    def _span(self, theta: float) -> Floats | None:
        """The ends of a twisted law's bulk; None if it has not fallen off where the probes end, or where floats do."""
        log_mass = self._at_probes + theta * self._probes + np.log(np.gradient(self._probes))
        kept = np.flatnonzero(log_mass > log_mass.max() - DEPTH)
        first, last = kept[0], kept[-1]
        with_ends = np.concatenate([self._law.support[:1], self._probes, self._law.support[1:]])
        span = with_ends[[first, last + 2]]  # the neighbours of the probes that are kept
        vanishes = np.isinf(self._at_probes[max(first - 1, 0) : last + 2]).any()
        underflows = vanishes and self._at_probes[kept].min() < LOG_NEAR_UNDERFLOW
        return span if np.isfinite(span).all() and not underflows else None

    def _log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._law.log_density(x)
        return np.where(values < np.inf, values, -np.inf)


def _summed(increments: Callable[[int], tuple[Floats, Floats]], steps: int, n: int) -> tuple[Floats, Floats]:
    """n sums of so many increments, and of their ln(p/q)."""
    total, log_l = np.zeros(n), np.zeros(n)
    rows = max(CHUNK // n, 1)
    for done in range(0, steps, rows):
        x, log_ratio = increments(min(rows, steps - done) * n)
        total += x.reshape(-1, n).sum(axis=0)
        log_l += log_ratio.reshape(-1, n).sum(axis=0)
    return total, log_l
