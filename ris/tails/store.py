"""The final draws of a tail, kept in bounded memory, and the probabilities, quantiles and means that they give.

Draws are dealt out to independent groups, whose spread gives every error. A store that is full is thinned at random, in
a way that keeps the mean of every sum, and that moves a sum over the highest scores by no more than one run's weight.
So the thinning adds no bias, and what noise it adds shows in the errors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ris.adaptive.sampling import Plan
from ris.adaptive.target import Points, WeightedRows
from ris.core.blocks import Tree
from ris.core.logs import log_sum, log_total
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.core.streams import Purpose, stream
from ris.tails.survey import Strata

GROUPS = 64  # The spread of so many gives a standard error to within 9%.
FEWEST_GROUPS = 8  # An event that fewer groups have met gets no interval.
RUNS_A_STRATUM = 25  # So many over the relative error are kept for each stratum, so that thinning adds little to it.
FEWEST_RUNS = 1 << 16  # So many cost too little to be worth thinning.
MOST_RUNS = 1 << 20  # No more are kept, which bounds the memory.
MOST_DETAILS = 1 << 23  # The details that are kept have no more numbers in all.


def least_error(strata: Strata) -> float:
    """The least relative error that the runs which can be kept will hold."""
    return RUNS_A_STRATUM * len(strata.levels) / MOST_RUNS


@dataclass(frozen=True, eq=False)
class KeptRuns(WeightedRows):
    """Weighted runs. A draw is one run or many, and the weights of each draw's runs stand for the model's law."""

    scores: Floats
    groups: Ints
    details: Floats

    def thinned(self, most: int, rng: Rng) -> "KeptRuns":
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
        return kept.weighted(kept.log_weights - np.log(chances[is_kept]))


@dataclass(frozen=True, eq=False)
class Store:
    """``curve`` has many runs, without their details. ``cases`` has as many as there is room for with them."""

    curve: KeptRuns
    cases: KeptRuns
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
        curve, cases = (KeptRuns.joined(pair).thinned(room, rng) for pair, room in zip(pairs, self.rooms, strict=True))
        return Store(curve, cases, self.sizes + other.sizes, self.strata, self.rooms, int(rng.integers(2**63)))

    @classmethod
    def of(cls, points: Points, groups: Ints, strata: Strata, error: float, seed: int) -> "Store":
        """Points that are no draws by themselves."""
        width, runs = points.details.shape[1], KeptRuns(points.log_weights, points.scores, groups, points.details)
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
        populations = plan.ladder.populations(plan.target, n, plan.chains, rng)
        for (points, owners), goal in zip(populations, goals, strict=False):
            is_left = ~(points.scores >= goal)
            if plan.proposal and len(points):
                is_left &= self._is_heavy(points.weighted(plan.proposal.weigh(points)))
            yield points[is_left], owners[is_left]
        for done in range(0, n * plan.draws, plan.rows):
            points, places = self._drawn(min(plan.rows, n * plan.draws - done), rng)
            is_light = ~self._is_heavy(points)
            yield points.weighted(points.log_weights - math.log(plan.draws))[is_light], (done + places[is_light]) % n

    def _is_heavy(self, points: Points) -> Mask:
        return self.strata.relative(points).log_weights > self.plan.log_cap - self.plan.log_scale


class Curve:
    """Some runs, highest score first. ``sizes`` has the number of draws in each group."""

    def __init__(self, runs: KeptRuns, sizes: Ints) -> None:
        self.runs, self.sizes = runs[np.argsort(-runs.scores, kind="stable")], sizes
        self.groups = max(int(np.count_nonzero(sizes)), 2)
        self._falling, self._log_sums = -self.runs.scores, np.logaddexp.accumulate(self.runs.log_weights)
        self._log_n = math.log(max(sizes.sum(), 1))

    def above(self, x: float) -> KeptRuns:
        """The runs that score at least x."""
        return self.runs[: int(self._falling.searchsorted(-x, "right"))]

    def log_sf(self, x: Floats) -> tuple[Floats, Floats]:
        """ln P[score ≥ x], and its standard error."""
        log_sums, (log_whole, whole) = self._by_group(x), self._whole
        log_total = log_sum(log_sums)
        with np.errstate(invalid="ignore", over="ignore"):
            log_sf = self._anchored(log_total)
            own = np.exp(log_sf + self._log_n - log_total) * self._deviations(log_sums, log_total)
            errors = self.spread(own - np.exp(log_sf + self._log_n - log_whole) * whole)
        return log_sf, np.where((log_sums > -np.inf).sum(axis=0) >= FEWEST_GROUPS, errors, np.inf)

    def log_sf_at(self, x: float) -> tuple[float, float]:
        """The same for one score."""
        log_sf, error = self.log_sf(np.array([x]))
        return float(log_sf[0]), float(error[0])

    def quantile(self, log_p: Floats | float) -> Floats:
        """The least score that is exceeded with no more than that probability."""
        return self.runs.scores[np.minimum(self._log_sfs.searchsorted(log_p, "right"), len(self.runs) - 1)]

    def deviations_of_sf(self, x: float) -> Floats:
        """Each group's part in the relative error of P[score ≥ x], where that is small."""
        log_sums = self._by_group(np.array([x]))
        return self._deviations(log_sums, log_sum(log_sums))

    def mean(self, runs: KeptRuns, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean of each column over some of the runs, each group's part in its error, and one run's typical part."""
        shares = runs.shares
        means = values[-1] + shares @ (values - values[-1])  # exact if they are all alike
        parts = shares[:, None] * (values - means)
        units = np.abs(parts).max(axis=0) + np.finfo(float).tiny  # since their squares may be beyond the floats
        scaled = np.abs(parts / units)
        typical = units * (scaled**2).sum(axis=0) / np.maximum(scaled.sum(axis=0), 1)
        return means, np.array([parts[runs.groups == group].sum(axis=0) for group in range(len(self.sizes))]), typical

    def spread(self, deviations: Floats) -> Floats:
        """The standard error, from a row for each group."""
        return np.hypot.reduce(deviations, axis=0) * math.sqrt(self.groups / (self.groups - 1))

    def _anchored(self, log_total: Floats) -> Floats:
        """From weight to probability. All the weights add up to 1 only on average, which matters only in the bulk."""
        surplus = -math.expm1(self._log_n - self._log_sums[-1])
        log_share = log_total - self._log_n
        return np.where(log_total >= self._log_sums[-1] - 1e-12, 0.0, log_share - np.log1p(surplus * np.exp(log_share)))

    def _deviations(self, log_sums: Floats, log_total: Floats) -> Floats:
        return np.exp(log_sums - log_total) - (self.sizes / max(self.sizes.sum(), 1))[:, None]

    def _by_group(self, x: Floats) -> Floats:
        return np.array([log_sums[falling.searchsorted(-x, "right")] for falling, log_sums in self._own])

    @cached_property
    def _own(self) -> list[tuple[Floats, Floats]]:
        masks = (self.runs.groups == group for group in range(len(self.sizes)))
        return [
            (self._falling[own], np.logaddexp.accumulate(np.append(-np.inf, self.runs.log_weights[own])))
            for own in masks
        ]

    @cached_property
    def _whole(self) -> tuple[float, Floats]:
        return float(self._log_sums[-1]), self.deviations_of_sf(-math.inf)

    @cached_property
    def _log_sfs(self) -> Floats:
        return self._anchored(self._log_sums)
