"""The final draws of a tail, kept in bounded memory.

Draws are dealt out to independent groups, whose spread gives every error. A store that is full is thinned at random, in
a way that keeps the mean of every sum, and that moves a sum over the highest scores by no more than one run's weight.
So the thinning adds no bias, and what noise it adds shows in the errors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris.adaptive.plans import Plan
from ris.adaptive.target import Points
from ris.core.blocks import Tree
from ris.core.logs import log_total
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.core.streams import Purpose, stream
from ris.tails.strata import Strata

GROUPS = 64  # The spread of so many gives a standard error to within 9%.
RUNS_A_STRATUM = 25  # So many over the relative error are kept for each stratum, so that thinning adds little to it,
FEWEST_RUNS, MOST_RUNS = 1 << 16, 1 << 20  # within these bounds.
MOST_DETAILS = 1 << 23  # The details that are kept have no more numbers in all.


def least_error(strata: Strata) -> float:
    """The least relative error that the runs which can be kept will hold."""
    return RUNS_A_STRATUM * len(strata.levels) / MOST_RUNS


@dataclass(frozen=True, eq=False)
class Runs:
    """Weighted runs. A draw is one run or many, and the weights of each draw's runs stand for the model's law."""

    scores: Floats
    log_weights: Floats
    groups: Ints
    details: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Ints | Mask | slice) -> "Runs":
        return Runs(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def joined(parts: "Sequence[Runs]") -> "Runs":
        """The runs of all the parts."""
        return Runs(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def thinned(self, most: int, rng: Rng) -> "Runs":
        """No more than so many, by systematic sampling along the scores of each group.

        A run's chance goes by its share of all the weight from its score on, which serves every level alike.
        """
        if len(self) <= most:
            return self
        order = np.argsort(-self.scores, kind="stable")
        falling, log_weights = -self.scores[order], self.log_weights[order]
        worth = log_weights - np.logaddexp.accumulate(log_weights)[falling.searchsorted(falling, "right") - 1]
        by_group = self.groups[order].astype(np.uint8).argsort(kind="stable")
        order, worth = order[by_group], worth[by_group]
        chances = np.minimum((most - 1) * np.exp(worth - log_total(worth)), 1)
        is_kept = np.diff(np.floor(np.append(0, chances.cumsum()) + rng.random())) > 0
        kept = self[order[is_kept]]
        return replace(kept, log_weights=kept.log_weights - np.log(chances[is_kept]))


@dataclass(frozen=True, eq=False)
class Store:
    """``curve`` has many runs, without their details. ``cases`` has as many as there is room for with them."""

    curve: Runs
    cases: Runs
    sizes: Ints  # the draws in each group
    strata: Strata
    rooms: tuple[int, int]  # for the two
    seed: int
    capped = False

    @property
    def n(self) -> int:
        """The number of draws."""
        return int(self.sizes.sum())

    def merge(self, other: "Store") -> "Store":
        """The draws of both."""
        rng = np.random.default_rng([self.seed, other.seed])
        pairs = (self.curve, other.curve), (self.cases, other.cases)
        curve, cases = (Runs.joined(pair).thinned(room, rng) for pair, room in zip(pairs, self.rooms, strict=True))
        return Store(curve, cases, self.sizes + other.sizes, self.strata, self.rooms, int(rng.integers(2**63)))

    @classmethod
    def of(cls, points: Points, groups: Ints, strata: Strata, error: float, seed: int) -> "Store":
        """Points that are no draws by themselves."""
        width, runs = points.details.shape[1], Runs(points.scores, points.log_weights, groups, points.details)
        room = int(np.clip(RUNS_A_STRATUM * len(strata.levels) / error, FEWEST_RUNS, MOST_RUNS))
        rooms = room, min(room, MOST_DETAILS // max(width, 1))
        curve = replace(runs, details=np.empty((len(runs), 0)))
        return cls(curve, runs if width else curve[:0], np.zeros(GROUPS, np.int64), strata, rooms, seed)


@dataclass(frozen=True, eq=False)
class Drawing:
    """The source of numbered blocks that a pool asks for. The plan's cap is relative to each stratum's probability."""

    plan: Plan
    strata: Strata
    error: float
    seed: int
    keeps_z: bool  # as the details
    releases_gil = False

    @property
    def block_size(self) -> int:
        """The draws in a block."""
        return self.plan.block_size

    def block(self, number: int, size: int) -> Any:
        """A store of so many draws."""
        rng, target, tree = stream(self.seed, Purpose.MAIN, 0, number), self.plan.target, Tree()
        groups = (number * self.block_size + np.arange(size)) % GROUPS
        with np.errstate(all="ignore"):
            for points, owners in self._climbed(size, rng) if self.plan.ladder else [self._drawn(size, rng)]:
                target.defined(points.weighted(points.log_weights - math.log(size)), self.plan.log_scale)
                points = replace(points, details=points.z) if self.keeps_z else points
                is_defined, seed = points.scores < np.inf, int(rng.integers(2**63))
                part: Any = Store.of(points[is_defined], groups[owners[is_defined]], self.strata, self.error, seed)
                tree.push(1, part)
        total: Any = tree.total()
        return replace(total, sizes=np.bincount(groups, minlength=GROUPS))

    def _drawn(self, n: int, rng: Rng) -> tuple[Points, Ints]:
        """n runs of the proposal, or else of the model's own law, each of which is a draw."""
        target, proposal = self.plan.target, self.plan.proposal
        points = target.points(proposal.draw(n, rng), rng) if proposal else target.ordinary(n, rng)
        return points.weighted(proposal.weigh(points) if proposal else np.zeros(n)), np.arange(n)

    def _climbed(self, n: int, rng: Rng) -> Iterator[tuple[Points, Ints]]:
        """The runs of n climbs that the proposal would weigh above the cap, and the proposal's other runs."""
        plan = self.plan
        assert plan.ladder
        goals = [*(rung.goal for rung in plan.ladder.rungs), math.nan]
        for (points, owners), goal in zip(
            plan.ladder.populations(plan.target, n, plan.chains, rng), goals, strict=False
        ):
            is_left = ~(points.scores >= goal)
            if plan.proposal and len(points):
                is_left &= self._is_heavy(points.weighted(plan.proposal.weigh(points)))
            yield points[is_left], owners[is_left]
        for done in range(0, n * plan.draws, plan.rows):
            points, places = self._drawn(min(plan.rows, n * plan.draws - done), rng)
            is_light = ~self._is_heavy(points)
            yield points.weighted(points.log_weights - math.log(plan.draws))[is_light], (done + places[is_light]) % n

    def _is_heavy(self, points: Points) -> Mask:
        log_scales = self.strata.log_tails[self.strata.of(points.scores)]
        return points.log_weights - log_scales > self.plan.log_cap - self.plan.log_scale
