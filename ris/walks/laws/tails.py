"""The integrated tail of a heavy-tailed claim, tabulated against u = ln(1 + x/unit)."""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.protocols import Floats
from ris.laws import Law
from ris.walks.laws.twisting import central_range

TABLE_ERROR = 2e-5  # relative; what an estimate that rests on such tables allows for them
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)

SPACING = 0.01  # of the table, in u
GRADED_CELLS = 10  # the first cells give way to a geometric grid, since a density may be infinite at 0
EVEN_FROM = GRADED_CELLS * SPACING
GRADED_GRID = np.geomspace(1e-7, EVEN_FROM, 150)[:-1]
NARROW = 0.5  # a claim whose outer deciles are closer than this share of its median gets a geometric grid there too,
NEAR_MEDIAN = 0.2  # from this far in u,
FINEST = 0.01  # down to this part of that share
OVERREACH = 40  # the table goes this far in u beyond what is asked for,
DEPTH = 200  # or until the log tail has fallen this much further
DEEPEST = -900  # a table that must go below this log tail starts from one that has all but underflowed
DECAY_CELLS = 100  # the last cells, whose rate of decay is continued beyond the table
SLOWEST_DECAY = -1e-6  # keeps that series finite


def panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, a row for each interval."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + NODES), half * WEIGHTS


class TailTable:
    """The logarithm of a tail. ``log_values`` holds it at the points ``u``."""

    def __init__(self, unit: float, u: Floats, log_values: Floats) -> None:
        self.unit = unit
        self.u = u
        self.log_values = log_values
        self._spline = CubicSpline(u, log_values)

    def __call__(self, x: Any) -> Floats:
        """Its value at x, held constant beyond the table."""
        return self._spline(np.minimum(np.log1p(x / self.unit), self.u[-1]))


def integrated_tail(claim: Law, reach: float) -> TailTable:
    """ln E[(claim - x)+], from 0 to well beyond ``reach``."""
    if claim.discrete or claim.support[0] < 0:
        raise ValueError(f"heavy-tailed claims must be continuous and not negative, and {claim.name} is not")
    unit = claim.median / 4
    with np.errstate(all="ignore"):
        u = _grid(claim, reach, unit)
        nodes, weights = panels(u)
        parts = special.logsumexp(claim.logsf(unit * np.expm1(nodes)) + nodes, b=weights * unit, axis=1)
    # What lies beyond the table is summed as a geometric series.
    decay = min((parts[-1] - parts[-1 - DECAY_CELLS]) / DECAY_CELLS, SLOWEST_DECAY)
    beyond = parts[-1] + decay - math.log(-math.expm1(decay))
    return TailTable(unit, u, np.logaddexp.accumulate(np.append(parts, beyond)[::-1])[::-1])


def _grid(claim: Law, reach: float, unit: float) -> Floats:
    even = np.arange(0, math.log1p(reach / unit) + OVERREACH, SPACING)
    u = np.concatenate([[0], GRADED_GRID, even[GRADED_CELLS:]])
    if (spread := central_range(claim) / claim.median) < NARROW:
        offsets = np.exp(np.arange(math.log(NEAR_MEDIAN), math.log(FINEST * spread), -SPACING / NEAR_MEDIAN))
        centre = math.log1p(claim.median / unit)
        u = np.union1d(u[np.abs(u - centre) > NEAR_MEDIAN + SPACING / 2], centre + np.append(-offsets, offsets))
    floor = float(claim.logsf(reach)) - DEPTH
    if not floor > DEEPEST:
        raise ValueError(f"the tail of {claim.name} at the reserve is below 1e-300, too small to tabulate")
    above_floor = claim.logsf(unit * np.expm1(u)) > floor
    return u[: np.argmin(np.append(above_floor, False))]
