"""How fresh draws are made: by the proposal alone, or by the proposal and the ladder together.

Together they share the event out by weight. The proposal takes the points that it gives a weight below a cap, so that
its part has bounded weights, and climbs of the ladder take the rest. The sum is unbiased, however poor the proposal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ris.adaptive.fitting import drawn_hits
from ris.adaptive.ladder import Ladder
from ris.adaptive.proposal import Proposal
from ris.adaptive.target import Points, Target
from ris.core.logs import group_log_sum, log_total
from ris.core.protocols import Draws, Floats, Mask, Rng

BLOCK_MICROSECONDS = 20_000  # A block of draws takes about so long.
SMALLEST_BLOCK, LARGEST_BLOCK = 16, 4096  # These bound the rows of a block.
MOST_CLIMBS = 16  # No more climbs go side by side, so that even the shortest run has blocks to share out.
CLIMBING_SHARE = 0.5  # They take this share of a block's rows, since each row is kept in several copies.
UNKNOWN_RATIO = -1.0  # The ratios of misses are not worth computing, but must not look like those of crude draws.


@dataclass(frozen=True, eq=False)
class Plan:
    """A sampler. A draw is one of the proposal, or else a whole climb with so many draws of the proposal beside it."""

    target: Target
    log_scale: float  # a rough ln γ
    variance: float  # the relative variance that a draw should have
    proposal: Proposal | None = None  # if there is neither this nor a ladder, the draws are crude
    ladder: Ladder | None = None
    chains: int = 0
    draws: int = 1
    log_cap: float = math.inf

    @property
    def calls(self) -> int:
        """Those of a draw."""
        return self.draws + (self.chains * self.ladder.calls if self.ladder else 0)

    @property
    def work(self) -> float:
        """The calls that it takes for a relative variance of 1."""
        return self.calls * self.variance

    @property
    def block_size(self) -> int:
        """The draws in a block."""
        return int(np.clip(CLIMBING_SHARE * self.rows / self.chains, 1, MOST_CLIMBS)) if self.ladder else self.rows

    @property
    def rows(self) -> int:
        """The runs that are made at once."""
        rows = np.clip(BLOCK_MICROSECONDS / self.target.cost, SMALLEST_BLOCK, LARGEST_BLOCK)
        return self.target.block_size(int(rows))

    def __str__(self) -> str:
        if self.ladder is None:
            return str(self.proposal or "crude")
        climbs = f"splitting on {len(self.ladder.rungs)} levels with {self.chains:,} chains"
        return f"{climbs}, beside {self.proposal}" if self.proposal else climbs

    def __call__(self, n: int, rng: Rng) -> Draws | Mask:
        """n independent draws."""
        if self.ladder:
            return Draws(self.climbs(n, rng), UNKNOWN_RATIO)
        if self.proposal is None:
            points = self.target.ordinary(n, rng)
            return np.arange(n) < len(self._defined(points[points.scores >= self.target.threshold]))
        log_y, hits = np.full(n, -np.inf), self._defined(drawn_hits(self.target, self.proposal, n, rng))
        log_y[: len(hits)] = hits.log_weights + math.log(n)
        return Draws(log_y, UNKNOWN_RATIO)

    def climbs(self, n: int, rng: Rng) -> Floats:
        """ln of n draws, each of which is a climb."""
        assert self.ladder
        with np.errstate(all="ignore"):
            top, owners = self.ladder.climbed(self.target, n, self.chains, rng)
            if (is_undefined := top.scores == np.inf).any():
                self._defined(top.weighted(top.log_weights - math.log(n)))
            is_left = ~is_undefined & (self.proposal.weigh(top) > self.log_cap if self.proposal and len(top) else True)
            log_y = group_log_sum(owners[is_left], top.log_weights[is_left], n)
            if not self.draws:
                return log_y
            return np.logaddexp(log_y, [log_total(np.array([*self._capped(rng)])) for _ in range(n)])

    def _capped(self, rng: Rng) -> Iterator[float]:
        """ln of the proposal's part of one draw, in pieces."""
        for done in range(0, self.draws, self.rows):
            assert self.proposal
            hits = self._defined(drawn_hits(self.target, self.proposal, n := min(self.rows, self.draws - done), rng))
            yield hits[hits.log_weights + math.log(n) <= self.log_cap].log_mass + math.log(n / self.draws)

    def _defined(self, hits: Points) -> Points:
        return self.target.defined(hits, self.log_scale)
