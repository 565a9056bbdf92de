"""Condition on a sum's largest term, as Asmussen and Kroese (2006) do, and twist the others below it.

Given that the largest term lies in some band, the others are bounded, so they have a twist that carries them the rest
of the way. They are drawn from a mixture of these twists, one for each band, weighted by the bands' Chernoff bounds.
Up to the width of the cells, no draw then exceeds the sum of those bounds, however many large terms the event takes.

A term is a function of its hazard, which is a standard exponential. The largest term is the one of the greatest
hazard, so a discrete law has no ties.

For ruin, the terms are the walk's ladder heights, and their number is geometric.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ris.core.blocks import draws_per_block
from ris.core.logs import log_sum
from ris.core.protocols import Draws, Floats, Ints, Mask, Rng, Sampler, equip
from ris.laws.tails import Map, bisect
from ris.walks.heights import Heights, ladder_heights
from ris.walks.models import Ruin, SumTail, check_unsettled, hit_level, settled
from ris.walks.numerical import CHUNK, TwistTable
from ris.walks.steps import Twistable

MOST_STEPS = 1e7  # Each term is drawn, so a longer sum would not end.
TERMS_PER_BLOCK = 1e6  # A block is meant to draw so many terms.
LARGEST_BLOCK = 4096  # It has at most so many draws, since each is weighed against every band.

# The cells, within which the twist is constant and a term follows its own law.
BULK = -special.log_ndtr(-np.arange(-6, 8, 0.04))  # These edges in hazard are even in normal scores.
TAIL_CELLS = 150  # So many more lie beyond those, and are geometric in hazard.
EVEN_CELLS = 400  # So many more are even in value, from the median on.
OVERREACH = 1.5  # They go to this multiple of the distance that one term alone must cover.
END_HAZARD = 700  # The cells end at this hazard if no term can go so far.
MOST_EDGES = 2048  # A law of up to so many values has a cell for each.
LARGEST = 1e150  # Values and twists are held within this, so that their products are finite.
INSIDE = 1 - 1e-9  # This multiple of a hazard stays on the near side of a discrete law's jump.

# The bands of the largest term.
CELLS_PER_BAND = 10  # A band has so many cells at first.
MATTERS = 0.01  # One with this share of the bound is split, if its twist varies by more than a factor of e across it.
PARTS = 8  # It is split into so many.
MOST_REFINEMENTS = 4  # Bands are split in at most so many rounds.
NEGLIGIBLE = 1e-40  # A band with a smaller share of the bound gets no twist of its own.
EVEN_SHARE = 0.1  # This share of the draws goes to all bands alike, so that many draws carry the variance.
UNTWISTED_SHARE = 0.1  # This share is drawn with no twist, so that every path stays possible.
TWIST_RANGE = 1e3  # A twist is sought from 1/(this·the sum's range) to this over the least gap between two cells.
BISECTIONS = 20  # So many find it, in ln θ.

# The ladder heights of the plain estimator that are drawn evenly in hazard.
EVEN_ONE_IN = 5  # Their share is (1 - load) over this, which is few on any path.
EVEN_OVERREACH = 2  # They go this far in hazard beyond the reserve.


def asmussen_kroese(model: Ruin | SumTail) -> Sampler:
    """Draw all terms but the largest, and take that one's tail exactly.

    For a sum of any law, the other terms are twisted below the largest, so that the draws stay bounded where the
    event takes several large terms, as with Weibull laws.

    For ruin the terms are ladder heights, and the scheme is BRE. Their number is drawn size-biased, which takes its
    variance out, and a few are drawn evenly in hazard up to the reserve. With lognormal or Weibull claims its
    interval can be too narrow, so `ris.estimate` twists the heights as it does the terms of a sum.

    Args:
        model: A sum, or a walk with continuous, heavy-tailed claims that are not negative, and exponential premiums.

    Returns:
        A sampler whose ``Draws.work`` counts terms.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.asmussen_kroese(ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3), 1000))
        >>> 3e-5 < ris.estimate(sampler, n=10_000, seed=1).value < 3.4e-5
        True

    References:
        Asmussen and Kroese (2006).
    """
    if isinstance(model, SumTail):
        return _for_sum(model)
    check_unsettled(model)
    if not model.step.is_classical:
        raise ValueError("the Asmussen-Kroese estimator needs exponential premiums from 0, and claims not below 0")
    return _plain_ladder(ladder_heights(model, 0)[0], model.reserve)


def twisted_ladder(heights: Heights, reserve: float) -> Sampler:
    """Condition on the largest ladder height, and twist the others and their number."""
    terms = _Terms(heights.tail.at_hazard, heights.tail.logsf, np.empty(0))
    return _largest_term(terms, _TermCount.geometric(heights.load), reserve)


def _for_sum(model: SumTail) -> Sampler:
    law = model.step.increment
    if isinstance(law, Twistable):
        raise ValueError("the Asmussen-Kroese estimator needs the increment's tail, so it takes no Twistable")
    if known := settled(model):
        return lambda n, rng: Draws(np.full(n, known[0]))
    if model.steps > MOST_STEPS:
        raise ValueError(f"{model.steps:.3g} terms of {law.name} are too many to draw one by one")
    terms = _Terms(law.at_hazard, law.log_at_least, law.masses(MOST_EDGES)[0])
    return _largest_term(terms, _TermCount.fixed(model.steps), hit_level(model))


def _plain_ladder(heights: Heights, reserve: float) -> Sampler:
    tail, load = heights
    span = EVEN_OVERREACH - float(tail.logsf(reserve))
    share = (1 - load) / EVEN_ONE_IN

    def draw_heights(size: int, rng: Rng) -> tuple[Floats, Floats]:
        """Ladder heights, and their ln(q/p). Under p their hazard is a standard exponential."""
        hazard = np.where(rng.random(size) < share, rng.uniform(0, span, size), rng.standard_exponential(size))
        log_even = np.where(hazard < span, hazard + math.log(share / span), -np.inf)
        return tail.at_hazard(hazard), np.logaddexp(math.log1p(-share), log_even)

    def sample(n: int, rng: Rng) -> Draws:
        counts = rng.negative_binomial(2, 1 - load, n)
        total, largest, log_l = np.zeros(n), np.zeros(n), np.zeros(n)
        paths = np.arange(n)
        for done in range(counts.max()):
            paths = paths[counts[paths] > done]
            drawn, log_bias = draw_heights(len(paths), rng)
            log_l[paths] -= log_bias
            total[paths] += drawn
            largest[paths] = np.maximum(largest[paths], drawn)
        log_y = log_l + tail.logsf(np.maximum(largest, reserve - total))
        return Draws(log_y + math.log(load / (1 - load)), log_l, counts + 1)

    return sample


@dataclass(frozen=True)
class _Terms:
    """The law of each term."""

    at_hazard: Map  # the value that is exceeded with probability exp(-hazard)
    log_at_least: Map
    atoms: Floats  # values at which a cell should end


@dataclass(frozen=True)
class _TermCount:
    """How many terms there are. The functions describe the others beside the largest.

    Each takes ln m, where m = E[exp(θX); X is below the band's top].
    """

    mean: float  # of all the terms
    cumulant: Callable[[Floats], Floats]  # ln E[m^others]
    others: Callable[[Floats], Any]  # their mean number under the twist
    draw: Callable[[Floats, Rng], Ints]

    @classmethod
    def fixed(cls, steps: int) -> "_TermCount":
        """Always so many terms."""
        rest = steps - 1
        return cls(steps, lambda log_m: rest * log_m, lambda _: rest, lambda log_m, _: np.full(len(log_m), rest))

    @classmethod
    def geometric(cls, load: float) -> "_TermCount":
        """One more term with probability ``load``. Seen from one term, the others are two such runs."""

        def stop(log_m: Floats) -> Floats:
            return np.maximum(-np.expm1(math.log(load) + log_m), 0)

        return cls(
            load / (1 - load),
            lambda log_m: 2 * np.log((1 - load) / stop(log_m)),
            lambda log_m: 2 / stop(log_m) - 2,
            lambda log_m, rng: rng.negative_binomial(2, stop(log_m)),
        )


class _HazardCells(NamedTuple):
    """The law cut by hazard. The last cell has no end."""

    start: Floats
    share: Floats  # of the probability beyond its start
    log_mass: Floats
    value: Floats  # its median
    top: Floats


class _Bands(NamedTuple):
    last: Ints  # its highest cell
    theta: Floats
    log_m: Floats
    log_bound: Floats  # on the chance that a given term is the largest, lies in the band, and the sum is enough


def _largest_term(terms: _Terms, count: _TermCount, level: float) -> Sampler:
    """Sample the chance that the sum is at least ``level``. The sampler's ``log_bound`` bounds that, and its draws."""
    with np.errstate(all="ignore"):
        cells, bands = _refined(terms, count, level)
        log_bound = float(special.logsumexp(bands.log_bound))
        shares = np.exp(bands.log_bound - log_bound)
        kept = np.append(shares[:-1] > NEGLIGIBLE, True)
        last, theta, log_m, _ = (column[kept] for column in bands)
        shares = (1 - UNTWISTED_SHARE - EVEN_SHARE) * shares[kept] + EVEN_SHARE / len(last)
        shares[-1] += UNTWISTED_SHARE
        shares /= shares.sum()
        offset = np.log(shares) - count.cumulant(log_m)
        table = TwistTable(cells.value, cells.log_mass, theta, last)

    def sample(n: int, rng: Rng) -> Draws:
        band = rng.choice(len(shares), n, p=shares)
        counts = count.draw(log_m[band], rng)
        total, rounded, highest = np.zeros((3, n))
        left = counts.copy()
        while len(paths := np.flatnonzero(left)):
            taken = np.minimum(left[paths], max(CHUNK // len(paths), 1))
            first = taken.cumsum() - taken
            cell = table.draw(np.repeat(band[paths], taken), taken.sum(), rng)
            hazard = cells.start[cell] - np.log1p(-cells.share[cell] * rng.random(len(cell)))
            total[paths] += np.add.reduceat(terms.at_hazard(hazard), first)
            rounded[paths] += np.add.reduceat(cells.value[cell], first)
            highest[paths] = np.maximum(highest[paths], np.maximum.reduceat(hazard, first))
            left[paths] -= taken
        is_possible = highest[:, None] <= np.append(cells.start[1:], np.inf)[last]
        log_l = -log_sum(np.where(is_possible, offset + np.outer(rounded, theta), -np.inf), axis=1)
        log_largest = np.minimum(-highest, terms.log_at_least(level - total))
        return Draws(math.log(count.mean) + log_largest + log_l, work=counts + 1)

    block = draws_per_block(TERMS_PER_BLOCK / count.mean, most=LARGEST_BLOCK)
    return equip(sample, log_bound=log_bound + math.log(count.mean), block_size=block)


def _refined(terms: _Terms, count: _TermCount, level: float) -> tuple[_HazardCells, _Bands]:
    """Cells and bands, with narrow bands where the largest term is likely to lie."""
    edges = _edges(terms, count, level)
    ends = edges[CELLS_PER_BAND::CELLS_PER_BAND]
    for _ in range(MOST_REFINEMENTS + 1):
        ends = np.union1d(ends, edges[-1:])
        edges = np.union1d(edges, ends)
        cells = _cells(terms, edges)
        bands = _bands(cells, np.append(np.searchsorted(edges, ends) - 1, len(edges) - 1), count, level)
        first = np.append(0, bands.last[:-1] + 1)
        theta = np.maximum(bands.theta, np.append(0, bands.theta[:-1]))  # at its top, and at its bottom
        is_wide = theta * (cells.top[bands.last] - cells.value[first]) > 1
        split = np.flatnonzero(is_wide & (special.softmax(bands.log_bound) > MATTERS))
        if not len(split):
            break
        ends = np.append(ends, np.linspace(edges[first[split]], ends[split], PARTS, endpoint=False)[1:])
    return cells, bands


def _edges(terms: _Terms, count: _TermCount, level: float) -> Floats:
    """Hazards from 0 up, between which neither the hazard nor the value changes much."""
    others = float(count.others(np.zeros(())))
    usual = terms.at_hazard(-np.log((np.arange(EVEN_CELLS) + 0.5) / EVEN_CELLS))
    median = np.median(usual)
    distance = max(level - others * usual.mean() - median, 0)
    values = median + np.linspace(0, OVERREACH * distance, EVEN_CELLS)
    even = -terms.log_at_least(np.append(values, terms.atoms))
    farthest = even[EVEN_CELLS - 1]
    tail = np.geomspace(BULK[-1], BULK[-1] + (farthest if farthest < np.inf else END_HAZARD), TAIL_CELLS)
    edges = np.concatenate([[0], BULK, even, tail])
    return np.unique(edges[(edges >= 0) & (edges < np.inf)])


def _cells(terms: _Terms, start: Floats) -> _HazardCells:
    share = -np.expm1(-np.diff(start, append=np.inf))
    value = np.clip(terms.at_hazard(start - np.log1p(-share / 2)), -LARGEST, LARGEST)
    top = np.append(np.maximum(terms.at_hazard(start[1:] * INSIDE), value[:-1]), LARGEST)
    return _HazardCells(start, share, np.log(share) - start, value, np.minimum(top, LARGEST))


def _bands(cells: _HazardCells, last: Ints, count: _TermCount, level: float) -> _Bands:
    """Give each band the twist under which the others make up, on average, what its top falls short by."""
    needed = level - cells.top[last]

    def twisted(theta: Floats) -> TwistTable:
        return TwistTable(cells.value, cells.log_mass, theta, last)

    def is_short(log_theta: Floats) -> Mask:
        table = twisted(np.exp(log_theta))
        return count.others(table.log_m) * table.means < needed

    gaps = np.diff(cells.value)
    weakest = -np.log(TWIST_RANGE * max(count.mean, 1) * max(np.ptp(cells.value), 1 / LARGEST))
    strongest = np.log(min(TWIST_RANGE / gaps[gaps > 0].min(initial=LARGEST), LARGEST))
    low, high = bisect(is_short, np.full(len(last), weakest), np.full(len(last), strongest), BISECTIONS)
    theta = np.append(np.exp(low[:-1]), 0)
    log_m = twisted(theta).log_m
    log_mass = np.logaddexp.reduceat(cells.log_mass, np.append(0, last[:-1] + 1))
    log_bound = log_mass + count.cumulant(log_m) - theta * needed
    return _Bands(last, theta, log_m, np.where(high < strongest, log_bound, -np.inf))  # or no twist is enough
