"""A twist of any light-tailed law. Draws come from a fine histogram, and are weighted by the law's own density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Rng
from ris.laws import Law
from ris.walks.families import LOG_NEAR_UNDERFLOW, StepDraw, SumDraw, atoms, central_range, is_concave, sum_of_atoms

MOST_ATOMS = 1 << 20  # a discrete law's histogram has a cell for each value, up to this many
CHUNK = 1 << 16  # increments that are drawn at once

# Probes of the density find the range that a twist needs.
DEVIATIONS_IN_RANGE = 2.5  # about so many standard deviations lie between the outer deciles
PROBE_DISTANCES = np.geomspace(1e-3, 1e10, 600)  # from the median, in those deviations
NEAR_ATOMS = 64  # a discrete law is probed at every value within this of its median
END_ZOOM = 1e-9  # the same distances, so much smaller, probe the ends of the support
DEPTH = 50  # the histogram ends where the twisted density is this far below its peak, in logarithms

# The histogram of a continuous law.
CELLS = 8192  # of equal width, to sample from
CUMULANT_CELLS = CELLS // 8  # ψ only chooses the twist, so it may be rougher
END_GRADING = 0.9 ** np.arange(30, 330)  # further edges, as shares of the range: a density may be infinite at an end
SIMPSON_PLACES = [1e-6, 0.5, 1 - 1e-6]  # just inside a cell, for the same reason
SIMPSON_WEIGHTS = np.array([[1], [4], [1]]) / 6

# The twists that are tabulated for steps of any mean, around a typical twist θ.
TABLE_TWISTS = 96
WEAKENING = 20  # the weakest is θ over this
TRIAL_FACTORS = 1 + 0.8 ** np.arange(200)  # multiples of θ, falling from 2, among which one with a finite ψ is sought
REACH = 0.8  # the strongest is this share of the way from θ to that one
INSIDE = 1 - 1e-12  # keeps a place in the table below its last row, so that there is always a next one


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
        self._discrete = law.discrete
        self._ends = np.array(law.support, float)
        self._probes = self._placed_probes()
        self._at_probes = self._log_density(self._probes)
        self._values, self._log_p = atoms(law, MOST_ATOMS)
        seen = (self._values, self._log_p) if len(self._values) else (self._probes, self._at_probes)
        self.is_log_concave = is_concave(*seen)

    def cumulant(self, theta: float) -> float:
        """ψ(θ), or inf."""
        cells = self._cells([theta], CUMULANT_CELLS)
        return math.inf if cells is None else float(special.logsumexp(cells.log_mass + theta * cells.middles))

    def twisted(self, theta: float) -> SumDraw:
        """A sampler of sums under one twist."""
        table = self._table(np.array([theta, theta])) if theta else None
        increments = table.draw_first if table else self._untwisted

        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            if table and table.atoms < steps:
                return table.count_first(steps, n, rng)
            total = np.zeros(n)
            log_l = np.zeros(n)
            rows = max(CHUNK // n, 1)
            for done in range(0, steps, rows):
                x, log_ratio = increments(min(rows, steps - done) * n, rng)
                total += x.reshape(-1, n).sum(axis=0)
                log_l += log_ratio.reshape(-1, n).sum(axis=0)
            return total, log_l

        return draw

    def stepper(self, theta: float) -> StepDraw:
        """A sampler of steps with any means whose twists are around θ."""
        top = next(t for t in theta * TRIAL_FACTORS if self.cumulant(t) < math.inf)
        strongest = theta + (top - theta) * REACH
        return self._table(np.linspace(theta / WEAKENING, strongest, TABLE_TWISTS)).draw_with_means

    def _untwisted(self, n: int, rng: Rng) -> tuple[Floats, Floats]:
        return self._law.draw(n, rng), np.zeros(n)

    def _placed_probes(self) -> Floats:
        low, high = self._ends
        median = self._law.median
        far = PROBE_DISTANCES * (central_range(self._law) / DEVIATIONS_IN_RANGE or 1.0)
        probes = np.concatenate([median - far, median + far, low + far * END_ZOOM, high - far * END_ZOOM])
        probes = probes[(probes > low) & (probes < high)]
        if self._discrete:
            probes = median + np.round(probes - median)
            near = median + np.arange(-NEAR_ATOMS, NEAR_ATOMS + 1)
            probes = np.append(probes, near[(near >= low) & (near <= high)])
        return np.unique(probes)

    def _table(self, thetas: Floats) -> "_TwistTable":
        cells = self._cells([thetas[0], thetas[-1]], CELLS)
        if cells is None:
            raise ValueError(f"{self._law.name} has no exponential moment at θ = {thetas[-1]:.6g}")
        return _TwistTable(cells, thetas, None if self._discrete else self._log_density)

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
        if self._discrete:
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
        return _Histogram(left, width, special.logsumexp(heights, axis=0, b=SIMPSON_WEIGHTS) + np.log(width))

    def _span(self, theta: float) -> Floats | None:
        """The ends of a twisted law's bulk; None if it has not fallen off where the probes end, or where floats do."""
        log_mass = self._at_probes + theta * self._probes + np.log(np.gradient(self._probes))
        kept = np.flatnonzero(log_mass > log_mass.max() - DEPTH)
        first, last = kept[0], kept[-1]
        with_ends = np.concatenate([self._ends[:1], self._probes, self._ends[1:]])
        span = with_ends[[first, last + 2]]  # the neighbours of the probes that are kept
        vanishes = np.isinf(self._at_probes[max(first - 1, 0) : last + 2]).any()
        underflows = vanishes and self._at_probes[kept].min() < LOG_NEAR_UNDERFLOW
        return span if np.isfinite(span).all() and not underflows else None

    def _log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._law.log_density(x)
        return np.where(values < np.inf, values, -np.inf)


class _TwistTable:
    """A histogram under several twists, a row for each. ``log_density`` is None if its cells are atoms."""

    def __init__(self, cells: _Histogram, thetas: Floats, log_density: Callable[[Floats], Floats] | None) -> None:
        self._cells = cells
        self._log_density = log_density
        self.atoms = math.inf if log_density else len(cells.left)
        self._log_q = special.log_softmax(cells.log_mass + np.outer(thetas, cells.middles), axis=1)
        q = np.exp(self._log_q)
        self._means = q @ cells.middles
        # Row r's distribution function runs from r to r + 1, so that one search serves all rows.
        self._cumulative = (np.minimum(q.cumsum(axis=1), 1) + np.arange(len(thetas))[:, None]).ravel()

    def draw_first(self, n: int, rng: Rng) -> tuple[Floats, Floats]:
        """Increments under the first twist, and their ln(p/q)."""
        cell = self._draw_cells(0, n, rng)
        return self._draw_within(cell, self._log_q[0, cell], rng)

    def count_first(self, steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
        """Sums of atoms under the first twist, and their ln(p/q), from how often each atom comes."""
        possible = self._log_q[0] > -np.inf
        log_q = self._log_q[0, possible]
        columns = np.column_stack([self._cells.left[possible], self._cells.log_mass[possible] - log_q])
        total, log_l = sum_of_atoms(steps, np.exp(log_q), columns, n, rng).T
        return total, log_l

    def draw_with_means(self, means: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Each path mixes the two twists around the one that it wants, which is right to second order."""
        n = len(means)
        place = np.interp(means, self._means, np.arange(len(self._means)) * INSIDE)
        below = place.astype(int)
        upper_share = place % 1
        cell = self._draw_cells(below + (rng.random(n) < upper_share), n, rng)
        log_lower = self._log_q[below, cell]
        log_q = log_lower + np.log1p(upper_share * np.expm1(self._log_q[below + 1, cell] - log_lower))
        return self._draw_within(cell, log_q, rng)

    def _draw_cells(self, row: Any, n: int, rng: Rng) -> Any:
        count = len(self._cells.left)
        return np.clip(np.searchsorted(self._cumulative, row + rng.random(n)) - row * count, 0, count - 1)

    def _draw_within(self, cell: Any, log_q: Floats, rng: Rng) -> tuple[Floats, Floats]:
        left, width, log_mass = self._cells
        if self._log_density is None:
            return left[cell], log_mass[cell] - log_q
        x = left[cell] + width[cell] * rng.random(len(cell))
        return x, self._log_density(x) + np.log(width[cell]) - log_q
