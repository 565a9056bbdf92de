"""The law of a walk's ladder heights, which are the amounts by which it beats its own record.

With exponential premiums their tail is the claim's integrated tail. With others it is a mean of the claim's tail over
the walk's record lows, whose law comes from the Wiener-Hopf factors of the walk on a lattice.

The walk's maximum is a geometric sum of ladder heights, so the ruin probability solves a renewal equation.
"""

import math
from typing import NamedTuple

import numpy as np

from ris.core.logs import show
from ris.core.protocols import Floats
from ris.core.results import Estimate, warned
from ris.laws import Law
from ris.laws.tables import TailTable, integrated_tail
from ris.walks.models import Ruin

TABLE_ERROR = 2e-5  # An estimate that rests on a table of a claim's tail allows this relative error for it.
LOG_LEAST_TAIL = -700  # Below this log tail at the reserve, a claim's own has all but underflowed.
LEAST_UNIT = 1e-9  # That table's scale is at least this share of the mean claim, since a median may underflow.
SMALLEST = 1e-320  # It stands in for a sum that underflows.
GAUSS = np.polynomial.legendre.leggauss(12)  # These nodes and weights integrate over one cell.

# The lattice, for premiums that are not exponential.
LATTICES = (256, 2), (512, 3), (1024, 4), (2048, 5)  # These cells and stretches are tried in turn.
RAREST_PREMIUM = 1e-9  # It covers the premiums but for this probability.
LEAST_SPAN = 8  # It covers at least so many mean premiums.
MOST_ROUNDS = 200  # Each factor is computed from the other at most so often.
SETTLED = 1e-9  # That ends once the law of record lows changes by less than this.

# The renewal equation, which checks a lattice and an estimate.
CELLS = 4096  # Its grid has so many cells up to the reserve.
CHECK_LEVEL = 0.9999  # An estimate's interval of this level must meet the equation's bounds.
CHECK_SLACK = 1e-4  # It may miss them by this much in ln γ, for the error of the tables.


class Heights(NamedTuple):
    """``tail`` is ln P[height > x], up to a constant, and ``load`` is the chance of one more height."""

    tail: TailTable
    load: float


def ladder_heights(model: Ruin, wanted: float) -> tuple[Heights, float]:
    """The law of the ladder heights, and the relative error that it leaves in γ, if possible within ``wanted``.

    Each lattice's error is judged by the one before it.
    """
    claim, premium = model.step.claim, model.step.premium
    if model.step.is_classical:
        return Heights(excess_table(claim, model.reserve), claim.mean / premium.mean), TABLE_ERROR
    log_ruin = math.inf
    for cells, stretch in LATTICES:
        heights = lattice_heights(claim, premium, model.reserve, cells, stretch)
        before, log_ruin = log_ruin, _log_ruin(heights, model.reserve, 0.5)
        if abs(log_ruin - before) < wanted:
            break
    return heights, TABLE_ERROR + abs(log_ruin - before)


def excess_table(claim: Law, reach: float) -> TailTable:
    """ln E[(claim - x)+], from 0 to well beyond ``reach``."""
    if claim.discrete or claim.support[0] < 0:
        raise ValueError(f"heavy-tailed claims must be continuous and not negative, and {claim.name} is not")
    if not claim.logsf(reach) > LOG_LEAST_TAIL:
        raise ValueError(f"the tail of {claim.name} at the reserve is below 1e-300, too small to tabulate")
    return integrated_tail(claim.logsf, max(claim.median, LEAST_UNIT * claim.mean) / 4, reach)


def gauss_nodes(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, a row for each interval."""
    nodes, weights = GAUSS
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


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
    integrated = excess_table(claim, reserve + premium.mean)
    premiums = _on_lattice(premium, width, math.ceil(greatest / width) + 1)
    visits, rate = _visits(_on_lattice(claim, width, length + len(premiums) + 1), premiums, length)

    # Any height well beyond the reserve ruins alike, so the table ends there.
    u = integrated.u[integrated.u <= math.log1p(2 * (reserve + premium.mean) / integrated.unit)]
    x = integrated.unit * np.expm1(u)
    claims = TailTable(integrated.unit, integrated.u, claim.logsf(integrated.unit * np.expm1(integrated.u)))
    depths = width * np.arange(length)
    own = claims(x)
    near = own + np.log([np.exp(claims(at + depths) - top) @ visits + SMALLEST for at, top in zip(x, own, strict=True)])
    log_values = np.logaddexp(near, integrated(x + (length - 0.5) * width) + math.log(rate / width))
    # The chance of no further height is the drift over the mean fall between record lows.
    more, none = math.exp(log_values[0]), (premium.mean - claim.mean) * rate / width
    return Heights(TailTable(integrated.unit, u, np.minimum.accumulate(log_values)), more / (more + none))


def _on_lattice(law: Law, width: float, size: int) -> Floats:
    """Masses at multiples of the width that keep the mean within each cell. The last takes all that lies beyond."""
    edges: Floats = np.arange(size, dtype=np.float64) * width
    if not law.discrete:
        nodes, weights = gauss_nodes(edges)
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


def cross_checked(model: Ruin, estimate: Estimate, heights: Heights | None = None) -> Estimate:
    """Warn if an estimate is outside the bounds that come from rounding every ladder height down and up to a grid."""
    heights = heights or ladder_heights(model, estimate.relative_error)[0]
    low, high = (_log_ruin(heights, model.reserve, rounding) for rounding in (1, 0))
    least, most = estimate.log_interval(CHECK_LEVEL)
    if (most < low - CHECK_SLACK and low > math.log(SMALLEST)) or least > high + CHECK_SLACK:
        warning = f"Do not trust the interval: the probability lies between {show(low)} and {show(high)}."
        return warned(estimate, warning)
    return estimate


def _log_ruin(heights: Heights, reserve: float, rounding: float) -> float:
    """ln γ on a grid. A height is rounded up once it is the share ``rounding`` of the way through its cell."""
    tail, load = heights
    beyond = np.exp(tail(reserve / CELLS * (np.arange(CELLS + 1) + rounding)) - tail.log_values[0])
    mass = -np.diff(beyond, prepend=1)
    ruin = np.zeros(CELLS + 1)  # from each reserve on the grid, by the renewal equation
    for at in range(CELLS + 1):
        ruin[at] = load * (beyond[at] + mass[at:0:-1] @ ruin[:at]) / (1 - load * mass[0])
    return math.log(max(ruin[-1], SMALLEST))
