"""Fresh draws from the regions that a search found.

They are weighted, so their averages are unbiased however badly the search did, and a search that missed something can
only make them too low.
"""

import math
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from scipy import special

from ris.adaptive.proposal import Normals, Proposal, defensive
from ris.audit.search import NOTABLE, FoundRegion, LawDraws, Search
from ris.audit.shifts import SURPRISE
from ris.audit.witness import Witness, whereabouts
from ris.core.logs import log_total
from ris.steering.checks import SAME
from ris.steering.generator import LENIENT
from ris.steering.runner import NUMBERS_AT_ONCE, quiet

FIRST_SHARE = 0.3  # The first draws are this share of the search's tries.
CHEAP_DOUBLINGS = 6  # Their number may be doubled so many times where draws are cheap.
COSTLY_DOUBLINGS = 3  # It may be doubled so many times where they are not.
MOST_REGIONS = 32  # No more regions of one order are drawn from, since each adds to the cost of every weight.
TOO_HEAVY = 30  # A draw of so many times the mean weight starts a region, as a curved boundary needs.
MOST_NEW = 6  # No more draws do so at one doubling.
FEW_DIMENSIONS = 16  # A draw of more coordinates does not, since it is mostly noise.
FAR_SHARE = 0.1  # If surprising draws carry so much, the example is one of them, and no mere neighbour of the sample.


@dataclass(frozen=True)
class Example:
    """The draw that has carried most of a moment, and where it lies."""

    witness: Witness
    whereabouts: str
    log_weight: float
    reach: float  # its farthest coordinate, over the farthest that floats can show


class Tally:
    """Holds ln|Y|, the sign and the log density ratio of each draw."""

    def __init__(self, search: Search, label: str = "", position: int = 0) -> None:
        self.search, self.examples = search, dict[float, Example]()
        self.log_y, self.log_ratio, self.negative = np.empty(0), np.empty(0), np.empty(0, bool)
        self._point, self._regions, self.doublings = (label, position), _heaviest(search.regions), 0
        self._latest: LawDraws | None = None
        self._draw()

    @property
    def can_grow(self) -> bool:
        """Is there a region to draw from, and room in the budget?"""
        most = CHEAP_DOUBLINGS if self.search.is_cheap else COSTLY_DOUBLINGS
        return self._latest is not None and self.doublings < most

    def double(self) -> None:
        """Improve the regions by the draws so far, and then replace those by twice as many."""
        assert self._latest is not None
        with quiet():
            self._regions = _heaviest(_refitted(self._regions, self._latest, self.search))
        self.doublings += 1
        self._draw()

    def log_chance(self, log_y: float) -> float:
        """ln of the probability that the sampler itself gives a draw as large as this."""
        return log_total(self.log_ratio[self.log_y >= log_y - SAME]) - math.log(len(self.log_y))

    def _draw(self) -> None:
        if not self._regions:
            return
        law, n = _mixture(self._regions), int(self.search.tries * FIRST_SHARE) << self.doublings
        size, columns = max(NUMBERS_AT_ONCE // law.layout.dimension, 1), []
        self.search.allow(n)
        self.examples.clear()
        with quiet():
            for done in range(0, n, size):
                drawn = self.search.sample(law, min(size, n - done))
                columns.append((np.where(np.isnan(drawn.log_y), -np.inf, drawn.log_y), drawn.log_ratio, drawn.negative))
                if not done:
                    self._latest = drawn
                for k in self.search.goal.log_moments:
                    self._keep_example(drawn, k, law)
        self.log_y, self.log_ratio, self.negative = map(np.concatenate, zip(*columns, strict=True))

    def _keep_example(self, drawn: LawDraws, k: float, law: Proposal) -> None:
        """Keep the heaviest draw, if it comes out the same when it is replayed alone."""
        program, log_weights = self.search.program, k * self.search.goal.gain(drawn.log_y) + drawn.log_ratio
        far = np.where(drawn.log_y > self.search.goal.log_seen + SURPRISE, log_weights, -np.inf)
        if log_total(far) > log_total(log_weights) + math.log(FAR_SHARE):
            log_weights = far
        bar = self.examples[k].log_weight if k in self.examples else -math.inf
        if not log_weights.max(initial=-np.inf) > bar:
            return
        row = int(log_weights.argmax())
        z, seed = drawn.z[row], int(drawn.seeds[row])
        outcome, feed = program.single(z, seed)
        if not abs(outcome.scores[0] - drawn.log_y[row]) <= SAME * max(abs(drawn.log_y[row]), 1):
            return
        numbers = np.concatenate([served.ravel() for served in feed.served or ()])
        seed += LENIENT * program.is_lenient
        witness = Witness(*self._point, float(outcome.scores[0]), program.least_n, tuple(numbers.tolist()), seed)
        if program.call(witness.n, witness.rng())[0] == witness.log_y:
            nearest = law.centres[(drawn.used[row] * (z - law.centres) ** 2).sum(axis=1).argmin()]
            place = whereabouts(program.layout, z, nearest, outcome.counts[0])
            reach = program.layout.reach(z * drawn.used[row])
            self.examples[k] = Example(witness, place, float(log_weights[row]), reach)


def by_order(regions: list[FoundRegion]) -> dict[float, list[FoundRegion]]:
    """The regions of each order, heaviest first, as far as there is room for them."""
    ranked = sorted(regions, key=lambda region: (region.order, -region.log_mass))
    return {k: [*rivals][:MOST_REGIONS] for k, rivals in groupby(ranked, lambda region: region.order)}


def _heaviest(regions: list[FoundRegion]) -> list[FoundRegion]:
    """For each order, the regions that are not far lighter than its heaviest."""
    groups = by_order(regions).values()
    return [region for rivals in groups for region in rivals if region.log_mass > rivals[0].log_mass - 2 * NOTABLE]


def _mixture(regions: list[FoundRegion]) -> Proposal:
    """Each order gets an equal share of the draws, and its regions share them mostly by weight."""
    orders, log_masses = np.array([(region.order, region.log_mass) for region in regions]).T
    shares = np.empty(len(regions))
    for rivals in (orders == k for k in np.unique(orders)):
        shares[rivals] = defensive(special.softmax(log_masses[rivals]), 0)
    laws = Normals.joined([region.law for region in regions])
    return Proposal(laws.layout, [laws], shares / shares.sum())


def _refitted(regions: list[FoundRegion], drawn: LawDraws, search: Search) -> list[FoundRegion]:
    """One step of expectation-maximisation, and in few dimensions a new region for each draw that weighs too much."""
    layout, result = search.program.layout, []
    for k, rivals in by_order(regions).items():
        log_weights = k * search.goal.gain(drawn.log_y) + drawn.log_ratio - math.log(len(drawn.log_y))
        if not len(hit := np.flatnonzero(log_weights > -np.inf)):
            result += rivals
            continue
        z, used, log_weights = drawn.z[hit], drawn.used[hit], log_weights[hit]
        mixture = _mixture(rivals)
        owns = special.log_softmax(mixture.log_densities(z, used), axis=0)
        for region, own, law in zip(rivals, owns, mixture.refitted(z, used, log_weights).components[0], strict=True):
            if (own > -NOTABLE).sum() > 1:
                result.append(replace(region, law=law, log_mass=log_total(log_weights + own)))
        heavy = np.argsort(-log_weights)[:MOST_NEW]
        heavy = heavy[log_weights[heavy] > log_total(log_weights) + math.log(TOO_HEAVY / len(hit))]
        for row in heavy[used[heavy].sum(axis=1) <= FEW_DIMENSIONS]:
            law = Normals.at(layout, z[[row]] * used[row], np.where(used[row], 1 / 2, 1.0))
            result.append(FoundRegion(k, law, float(log_weights[row]), law.means[0], -math.inf))
    return result or regions
