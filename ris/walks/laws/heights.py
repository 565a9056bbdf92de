"""The law of a walk's ladder heights, which are the amounts by which it beats its own record.

With exponential premiums their tail is the claim's integrated tail. With others it is a mean of the claim's tail over
the walk's record lows, whose law comes from the Wiener-Hopf factors of the walk on a lattice.
"""

import math
from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats
from ris.laws import Law
from ris.walks.laws.tails import TailTable, integrated_tail, panels

RAREST_PREMIUM = 1e-9  # the lattice covers the premiums but for this probability,
LEAST_SPAN = 8  # and at least so many mean premiums
MOST_ROUNDS = 200  # of computing each factor from the other
SETTLED = 1e-9  # the change in the law of record lows at which that ends
TINY = 1e-300  # stands in for a sum that underflows
OVERREACH = 2  # the table ends at this multiple of the reserve and a premium; a greater height ruins alike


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

    u = integrated.u[integrated.u <= math.log1p(OVERREACH * (reserve + premium.mean) / integrated.unit)]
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
