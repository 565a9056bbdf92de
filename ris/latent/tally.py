"""Fresh draws from the regions that a search found. They are weighted, so their averages are unbiased however badly
the search did, and a search that missed something can only make them too low."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ris.core.protocols import Floats
from ris.latent.gaussians import Mixture
from ris.latent.program import NUMBERS_AT_ONCE, quiet
from ris.latent.search import NEGLIGIBLE, Region, Search, Weighted
from ris.latent.steering import SAME
from ris.latent.witness import Witness, whereabouts

FIRST_SHARE = 0.3  # the first draws, over the tries of the search
MOST_DOUBLINGS = 5
MOST_REGIONS = 4  # of each order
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

    def __init__(self, search: Search, label: str) -> None:
        self.search, self.examples = search, dict[float, Example]()
        self.log_y, self.log_ratio, self.negative = np.empty(0), np.empty(0), np.empty(0, bool)
        self._label, self._doublings = label, 0
        self._law = _mixture(search.regions) if search.regions else None
        self._draw(int(search.tries * FIRST_SHARE))

    @property
    def can_grow(self) -> bool:
        """Is there a region to draw from, and room in the budget?"""
        return self._law is not None and self._doublings < MOST_DOUBLINGS

    def double(self) -> None:
        """Draw as many again."""
        self._draw(int(self.search.tries * FIRST_SHARE) << self._doublings)
        self._doublings += 1

    def log_chance(self, log_y: float) -> float:
        """ln of the probability that the sampler itself gives a draw as large as this."""
        as_large = self.log_ratio[self.log_y >= log_y - SAME]
        return float(np.logaddexp.reduce(as_large, initial=-np.inf)) - math.log(len(self.log_y))

    def _draw(self, n: int) -> None:
        if self._law is None:
            return
        size = max(NUMBERS_AT_ONCE // self._law.means.shape[1], 1)
        self.search.allow(n)
        with quiet():
            for done in range(0, n, size):
                drawn = self.search.sample(self._law, min(size, n - done))
                self.log_y = np.append(self.log_y, np.where(np.isnan(drawn.log_y), -np.inf, drawn.log_y))
                self.log_ratio = np.append(self.log_ratio, drawn.log_ratio)
                self.negative = np.append(self.negative, drawn.negative)
                for k in self.search.goal.log_moments:
                    self._keep_example(drawn, k, self._law)

    def _keep_example(self, drawn: Weighted, k: float, law: Mixture) -> None:
        """Keep the heaviest draw, if it comes out the same when it is replayed alone."""
        program, log_weights = self.search.program, k * self.search.goal.gain(drawn.log_y) + drawn.log_ratio
        bar = self.examples[k].log_weight if k in self.examples else -math.inf
        if not log_weights.max(initial=-np.inf) > bar:
            return
        row = int(log_weights.argmax())
        z, seed = drawn.z[row], int(drawn.seeds[row])
        outcome, feed = program.single(z, seed)
        if not abs(outcome.log_y[0] - drawn.log_y[row]) <= SAME * max(abs(drawn.log_y[row]), 1):
            return
        numbers = np.concatenate([served.ravel() for served in feed.served])
        witness = Witness(self._label, float(outcome.log_y[0]), program.least_n, tuple(numbers.tolist()), seed)
        if program.call(witness.n, witness.rng())[0][0] == witness.log_y:
            nearest = law.means[(drawn.used[row] * (z - law.means) ** 2).sum(axis=1).argmin()]
            place = whereabouts(program.layout, nearest, outcome.counts[0])
            self.examples[k] = Example(witness, place, float(log_weights[row]), program.layout.reach(z * drawn.used[row]))


def _mixture(regions: list[Region]) -> Mixture:
    """Each order gets an equal share of the draws, and its regions share them mostly by weight."""
    by_order: dict[float, list[Region]] = defaultdict(list)
    for region in sorted(regions, key=lambda region: -region.log_mass):
        rivals = by_order[region.order]
        if not rivals or (len(rivals) < MOST_REGIONS and region.log_mass > rivals[0].log_mass - NEGLIGIBLE):
            rivals.append(region)
    shares: list[Floats] = []
    for rivals in by_order.values():
        masses = np.exp([region.log_mass - rivals[0].log_mass for region in rivals])
        shares.append((1 - EQUAL_SHARE) * masses / masses.sum() + EQUAL_SHARE / len(rivals))
    return Mixture.of([region.law for rivals in by_order.values() for region in rivals], np.concatenate(shares).tolist())
