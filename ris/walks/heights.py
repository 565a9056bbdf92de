"""The law of a walk's ladder heights, which are the amounts by which it beats its own record.

With exponential premiums their tail is the claim's integrated tail. With others it is a mean of the claim's tail over
the walk's record lows, whose law comes from the Wiener-Hopf factors of the walk on a lattice.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.protocols import Floats
from ris.laws import Law
from ris.walks.families import central_range

# The integrated tail of a heavy-tailed claim, tabulated against u = ln(1 + x/unit).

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


RAREST_PREMIUM = 1e-9  # the lattice covers the premiums but for this probability,
LEAST_SPAN = 8  # and at least so many mean premiums
MOST_ROUNDS = 200  # of computing each factor from the other
SETTLED = 1e-9  # the change in the law of record lows at which that ends
TINY = 1e-300  # stands in for a sum that underflows
RESERVE_MULTIPLE = 2  # the table ends at this multiple of the reserve and a premium; a greater height ruins alike


class Heights(NamedTuple):
    """``tail`` is ln P[height > x], up to a constant, and ``load`` is the chance of one more height."""

    tail: TailTable
    load: float


def classical_heights(claim: Law, premium: Law, reserve: float) -> Heights:
    """The ladder heights for exponential premiums."""
    return Heights(integrated_tail(claim, reserve), claim.mean / premium.mean)


def lattice_heights(claim: Law, premium: Law, reserve: float, cells: int, stretch: int) -> Heights:
    """The ladder heights for any premiums that are not negative.

    The lattice has ``cells`` cells over the premiums, and follows the record lows for ``stretch`` times as far.
    """
    if premium.support[0] < 0:
        raise ValueError("heavy-tailed claims need premiums that are not negative")
    greatest = float(premium.isf(np.array(RAREST_PREMIUM)))
    width = max(greatest, LEAST_SPAN * premium.mean) / cells
    if not width < math.inf:
        raise ValueError(f"{premium.name} premiums have no mean, so no lattice covers them")
    length = stretch * cells
    integrated = integrated_tail(claim, reserve + premium.mean)
    premiums = _on_lattice(premium, width, math.ceil(greatest / width) + 1)
    visits, rate = _visits(_on_lattice(claim, width, length + len(premiums) + 1), premiums, length)

    u = integrated.u[integrated.u <= math.log1p(RESERVE_MULTIPLE * (reserve + premium.mean) / integrated.unit)]
    x = integrated.unit * np.expm1(u)
    claims = TailTable(integrated.unit, integrated.u, claim.logsf(integrated.unit * np.expm1(integrated.u)))
    depths = width * np.arange(length)
    own = claims(x)
    near = own + np.log([np.exp(claims(at + depths) - top) @ visits + TINY for at, top in zip(x, own, strict=True)])
    log_values = np.logaddexp(near, integrated(x + (length - 0.5) * width) + math.log(rate / width))
    # The chance of no further height is the drift over the mean fall between record lows.
    more, none = math.exp(log_values[0]), (premium.mean - claim.mean) * rate / width
    return Heights(TailTable(integrated.unit, u, np.minimum.accumulate(log_values)), more / (more + none))


def _on_lattice(law: Law, width: float, size: int) -> Floats:
    """Masses at multiples of the width that keep the mean within each cell. The last takes all that lies beyond."""
    edges: Floats = np.arange(size, dtype=np.float64) * width
    if not law.discrete:
        nodes, weights = panels(edges)
        beyond = (law.sf(nodes) * weights).sum(axis=1) / width
    else:
        values = np.arange(law.support[0], edges[-1] + 1) if law.atoms is None else law.atoms
        cuts = np.union1d(edges, values[values < edges[-1]])
        area = np.append(0, (law.sf((cuts[1:] + cuts[:-1]) / 2) * np.diff(cuts)).cumsum())
        beyond = np.diff(np.interp(edges, cuts, area)) / width
    return np.maximum(-np.diff(beyond, prepend=1, append=0), 0)


def _visits(claims: Floats, premiums: Floats, length: int) -> tuple[Floats, float]:
    """How often a record low less one more premium lies at each depth, and the rate to which that settles."""
    size = len(premiums)
    down = np.correlate(premiums, claims[:size], "full")[size - 1 :]  # P[premium - claim = k]
    beyond = claims[::-1].cumsum()[::-1]
    fading = (1 + np.cos(np.pi * np.clip(np.linspace(-1, 1, length), 0, 1))) / 2  # averages out what still oscillates
    falls = down / down.sum()
    for _ in range(MOST_ROUNDS):
        rate = 1 / float(falls @ np.arange(size))
        visits = rate + (_renewed(premiums, falls, length) - rate) * fading
        rises = np.correlate(claims[: length + size - 1], visits, "valid") + rate * beyond[length : length + size]
        rises[0] = 0  # a tie is a record low, not a record high
        before, falls = falls, np.correlate(down, _renewed(np.ones(1), rises, size), "full")[size - 1 :]
        falls /= falls.sum()
        if np.abs(falls - before).sum() < SETTLED:
            return np.maximum(visits, 0), rate
    raise ValueError("the law of the walk's record lows did not settle")


def _renewed(start: Floats, steps: Floats, length: int) -> Floats:
    """The mean number of visits to each point by a walk with these laws of its start and its steps."""
    from scipy import signal  # it is slow to load

    return signal.lfilter([1], np.append(1 - steps[0], -steps[1:]), np.pad(start, (0, length - len(start))))
