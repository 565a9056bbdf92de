"""Condition on a sum's largest term, as Asmussen and Kroese (2006) do, and twist the others below it.

Given that the largest term lies in some band, the others are bounded, so they have a twist that carries them the rest
of the way. They are drawn from a mixture of these twists, one for each band, weighted by the bands' Chernoff bounds.
Up to the width of the cells, no draw then exceeds the sum of those bounds, however many large terms the event takes.

A term is a function of its hazard, which is a standard exponential. The largest term is the one of the greatest
hazard, so a discrete law has no ties.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Draws, Floats, Ints, Rng, Sampler, equip

# The cells, within which the twist is constant and a term follows its own law.
BULK = -special.log_ndtr(-np.arange(-6, 8, 0.04))  # edges in hazard, which are even in normal scores
TAIL_CELLS = 150  # beyond those, geometric in hazard
EVEN_CELLS = 400  # and even in value, from the median on,
OVERREACH = 1.5  # to this multiple of the distance that one term alone must cover
END_HAZARD = 700  # the cells end here if no term can go so far
LARGEST = 1e150  # values and twists are held within this, so that their products are finite
INSIDE = 1 - 1e-9  # of a hazard, to stay on the near side of a discrete law's jump

# The bands of the largest term.
CELLS_PER_BAND = 10
MOST_REFINEMENTS = 4  # rounds in which a band that matters is split, if its twist varies by more than a factor of e
MATTERS = 0.01  # of the bound
PARTS = 8  # into which it is split
NEGLIGIBLE = 1e-40  # a band with less of the bound gets no twist of its own
EVEN_SHARE = 0.1  # of the draws go to the other bands alike, so that many draws carry the variance, not a rare few
UNTWISTED_SHARE = 0.1  # of the draws are those of plain Asmussen-Kroese, so that every path stays possible

# The search for a band's twist, in ln θ.
WEAKEST = 1e-3  # over the range of the sum
STRONGEST = 1e3  # over the least gap between two cells' values
BISECTIONS = 20

CHUNK = 1 << 16  # terms that are drawn at once
TERMS_PER_BLOCK = 1e6  # sets the draws in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 64, 4096


@dataclass(frozen=True)
class Terms:
    """The law of each term."""

    at_hazard: Callable[[Floats], Floats]  # the value that is exceeded with probability exp(-hazard)
    log_at_least: Callable[[Floats], Floats]
    atoms: Floats  # values at which a cell should end


@dataclass(frozen=True)
class TermCount:
    """How many terms there are. The functions describe the others beside the largest.

    Each takes ln m, where m = E[exp(θX); X is below the band's top].
    """

    mean: float  # of all the terms
    cumulant: Callable[[Floats], Floats]  # ln E[m^others]
    others: Callable[[Floats], Any]  # their mean number under the twist
    draw: Callable[[Floats, Rng], Ints]

    @classmethod
    def fixed(cls, steps: int) -> "TermCount":
        """Always so many terms."""
        rest = steps - 1
        return cls(steps, lambda log_m: rest * log_m, lambda _: rest, lambda log_m, _: np.full(len(log_m), rest))

    @classmethod
    def geometric(cls, load: float) -> "TermCount":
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


def largest_term(terms: Terms, count: TermCount, level: float) -> Sampler:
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
        below = np.exp(_log_twisted(cells, last, theta) - log_m[:, None]).cumsum(axis=1)
    # Row r's distribution function runs from r to r + 1, so that one search serves all rows.
    cumulative = (below / below[:, -1:] + np.arange(len(last))[:, None]).ravel()

    def draw_terms(band: Ints, rng: Rng) -> tuple[Ints, Floats]:
        place = np.searchsorted(cumulative, band + rng.random(len(band)), side="right")
        cell = np.minimum(place - band * len(cells.start), last[band])
        return cell, cells.start[cell] - np.log1p(-cells.share[cell] * rng.random(len(band)))

    def sample(n: int, rng: Rng) -> Draws:
        band = rng.choice(len(shares), n, p=shares)
        counts = count.draw(log_m[band], rng)
        total, rounded, highest = np.zeros((3, n))
        left = counts.copy()
        while len(paths := np.flatnonzero(left)):
            taken = np.minimum(left[paths], max(CHUNK // len(paths), 1))
            first = taken.cumsum() - taken
            cell, hazard = draw_terms(np.repeat(band[paths], taken), rng)
            total[paths] += np.add.reduceat(terms.at_hazard(hazard), first)
            rounded[paths] += np.add.reduceat(cells.value[cell], first)
            highest[paths] = np.maximum(highest[paths], np.maximum.reduceat(hazard, first))
            left[paths] -= taken
        is_possible = highest[:, None] <= np.append(cells.start[1:], np.inf)[last]
        log_l = -special.logsumexp(np.where(is_possible, offset + np.outer(rounded, theta), -np.inf), axis=1)
        log_largest = np.minimum(-highest, terms.log_at_least(level - total))
        return Draws(math.log(count.mean) + log_largest + log_l, work=counts + 1)

    block = int(np.clip(TERMS_PER_BLOCK / count.mean, SMALLEST_BLOCK, LARGEST_BLOCK))
    return equip(sample, log_bound=log_bound + math.log(count.mean), block_size=block)


def _refined(terms: Terms, count: TermCount, level: float) -> tuple[_HazardCells, _Bands]:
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


def _edges(terms: Terms, count: TermCount, level: float) -> Floats:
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


def _cells(terms: Terms, start: Floats) -> _HazardCells:
    share = -np.expm1(-np.diff(start, append=np.inf))
    value = np.clip(terms.at_hazard(start - np.log1p(-share / 2)), -LARGEST, LARGEST)
    top = np.append(np.maximum(terms.at_hazard(start[1:] * INSIDE), value[:-1]), LARGEST)
    return _HazardCells(start, share, np.log(share) - start, value, np.minimum(top, LARGEST))


def _bands(cells: _HazardCells, last: Ints, count: TermCount, level: float) -> _Bands:
    """Give each band the twist under which the others make up, on average, what its top falls short by."""
    needed = level - cells.top[last]
    gaps = np.diff(cells.value)
    low = np.full(len(last), np.log(WEAKEST / max(count.mean, 1) / max(np.ptp(cells.value), 1 / LARGEST)))
    high = strongest = np.full(len(last), np.log(min(STRONGEST / gaps[gaps > 0].min(initial=LARGEST), LARGEST)))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        log_m, mean = _transform(cells, last, np.exp(middle))
        is_short = count.others(log_m) * mean < needed
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    theta = np.append(np.exp(low[:-1]), 0)
    log_m, _ = _transform(cells, last, theta)
    log_mass = np.logaddexp.reduceat(cells.log_mass, np.append(0, last[:-1] + 1))
    log_bound = log_mass + count.cumulant(log_m) - theta * needed
    return _Bands(last, theta, log_m, np.where(high < strongest, log_bound, -np.inf))  # or no twist is enough


def _transform(cells: _HazardCells, last: Ints, theta: Floats) -> tuple[Floats, Floats]:
    """Each band's ln m, and the mean of a term under its twist."""
    log_weights = _log_twisted(cells, last, theta)
    peak = log_weights.max(axis=1)
    weights = np.exp(log_weights - peak[:, None])
    total = weights.sum(axis=1)
    return peak + np.log(total), weights @ cells.value / total


def _log_twisted(cells: _HazardCells, last: Ints, theta: Floats) -> Floats:
    is_below = np.arange(len(cells.value)) <= last[:, None]
    return np.where(is_below, cells.log_mass + np.outer(theta, cells.value), -np.inf)
