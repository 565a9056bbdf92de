"""Fresh draws from the regions that a search found. They are weighted, so their averages are unbiased however badly
the search did, and a search that missed something can only make them too low."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ris.adaptive.proposal import Normals, Proposal
from ris.audit.search import NOTABLE, SURPRISE, FoundRegion, Search, Weighted
from ris.audit.witness import Witness, whereabouts
from ris.core.logs import log_total
from ris.steering.checks import SAME
from ris.steering.generator import LENIENT
from ris.steering.runner import NUMBERS_AT_ONCE, quiet

FIRST_SHARE = 0.3  # the first draws, over the tries of the search
MOST_DOUBLINGS, FEWEST_DOUBLINGS = 6, 3  # where draws are cheap, and where they are not
TOO_HEAVY, MOST_NEW, FEW_DIMENSIONS = 30, 6, 16  # a draw of so many times the mean weight starts a region
MOST_REGIONS = 32  # of each order
FAR_SHARE = 0.1  # If surprising draws carry so much, the example is one of them, and no mere neighbour of the sample.
EQUAL_SHARE = 0.3  # of an order's draws, that its regions share equally whatever they seem to weigh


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
        self._latest: Weighted | None = None
        self._draw()

    @property
    def can_grow(self) -> bool:
        """Is there a region to draw from, and room in the budget?"""
        return self._latest is not None and self.doublings < (
            MOST_DOUBLINGS if self.search.is_cheap else FEWEST_DOUBLINGS
        )

    def double(self) -> None:
        """Improve the regions by the draws so far, and then replace those by twice as many."""
        assert self._latest is not None
        with quiet():
            self._regions = _heaviest(refined(self._regions, self._latest, self.search))
        self.doublings += 1
        self._draw()

    def log_chance(self, log_y: float) -> float:
        """ln of the probability that the sampler itself gives a draw as large as this."""
        as_large = self.log_ratio[self.log_y >= log_y - SAME]
        return float(np.logaddexp.reduce(as_large, initial=-np.inf)) - math.log(len(self.log_y))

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

    def _keep_example(self, drawn: Weighted, k: float, law: Proposal) -> None:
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
            self.examples[k] = Example(
                witness, place, float(log_weights[row]), program.layout.reach(z * drawn.used[row])
            )


def _heaviest(regions: list[FoundRegion]) -> list[FoundRegion]:
    """For each order, the regions that are not far lighter than its heaviest."""
    kept: list[FoundRegion] = []
    for k in sorted({region.order for region in regions}):
        rivals = sorted((region for region in regions if region.order == k), key=lambda region: -region.log_mass)
        kept += [region for region in rivals[:MOST_REGIONS] if region.log_mass > rivals[0].log_mass - 2 * NOTABLE]
    return kept


def _mixture(regions: list[FoundRegion]) -> Proposal:
    """Each order gets an equal share of the draws, and its regions share them mostly by weight."""
    orders, log_masses = np.array([(region.order, region.log_mass) for region in regions]).T
    shares = np.empty(len(regions))
    for rivals in (orders == k for k in np.unique(orders)):
        shares[rivals] = (1 - EQUAL_SHARE) * special.softmax(log_masses[rivals]) + EQUAL_SHARE / rivals.sum()
    laws = Normals.joined([region.law for region in regions])
    return Proposal(laws.layout, [laws], shares / shares.sum())


def refined(regions: list[FoundRegion], drawn: Weighted, search: Search) -> list[FoundRegion]:
    """One step of expectation-maximisation, and in few dimensions a new region for each draw that weighs too much."""
    layout, result = search.program.layout, []
    for k in sorted({region.order for region in regions}):
        rivals = [region for region in regions if region.order == k]
        log_weights = k * search.goal.gain(drawn.log_y) + drawn.log_ratio - math.log(len(drawn.log_y))
        if not len(hit := np.flatnonzero(log_weights > -np.inf)):
            result += rivals
            continue
        z, used, log_weights = drawn.z[hit], drawn.used[hit], log_weights[hit]
        mixture = _mixture(rivals)
        owns = special.log_softmax(mixture.log_densities(z, used), axis=0)
        for region, own, law in zip(rivals, owns, mixture.refitted(z, used, log_weights).components[0], strict=True):
            if (own > -NOTABLE).sum() > 1:
                result.append(replace(region, law=law, log_mass=float(special.logsumexp(log_weights + own))))
        heavy = np.argsort(-log_weights)[:MOST_NEW]
        heavy = heavy[log_weights[heavy] > special.logsumexp(log_weights) + math.log(TOO_HEAVY / len(hit))]
        for row in heavy[used[heavy].sum(axis=1) <= FEW_DIMENSIONS]:
            law = Normals.at(layout, z[[row]] * used[row], np.where(used[row], 1 / 2, 1.0))
            result.append(FoundRegion(k, law, float(log_weights[row]), law.means[0], -math.inf))
    return result or regions
