"""A chain under another law: its paths, and its exact moments."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ris.core.checks import between
from ris.core.draws import Draws
from ris.core.protocols import Floats, Mask, Rng
from ris.markov.graph import RANDOM_START
from ris.markov.kernel import LANES, Tables
from ris.markov.solver import path_sum

if TYPE_CHECKING:
    from ris.core.job import Job
    from ris.core.results import Estimate
    from ris.markov.chain import Chain

BLOCK_STEPS = 1 << 25
LARGEST_BLOCK = 1 << 15


class ChainSampler:
    """Draws paths from q and weights them by p/q. ``Draws.work`` counts steps."""

    releases_gil = True

    def __init__(self, chain: "Chain", log_q: Floats) -> None:
        self._chain, self._graph, self._log_q = chain, chain._graph, log_q
        self._drawn = log_q > -np.inf
        self._log_ratio = chain._log_p - np.where(self._drawn, log_q, 0.0)
        self._moments: dict[float, float | None] = {}

    def __call__(self, n: int, rng: Rng) -> Draws:
        if not self._live[self._graph.start]:
            return Draws(np.full(n, 0.0 if self._graph.target[self._graph.start] else -np.inf), 0.0, 0.0)
        log_y, log_l, steps, capped = self._tables.paths(n, rng)
        return Draws(log_y, log_l, steps, capped=capped)

    @property
    def log_truth(self) -> float:
        return self._chain._exact()

    def log_moment(self, k: float) -> float | None:
        """ln E[Y^k], from the matrix p^k/q^(k-1); inf where that diverges."""
        if between("k", k, 0) not in self._moments:
            self._moments[k] = self._solve(k)
        return self._moments[k]

    @property
    def matrix(self) -> sparse.csr_array:
        """The sampling law. The rows of stopping states are empty."""
        rows, size = self._graph.rows, self._graph.states
        kept = (rows != RANDOM_START) & self._drawn
        return sparse.csr_array((np.exp(self._log_q[kept]), (rows[kept], self._graph.dst[kept])), shape=(size, size))

    @cached_property
    def bias(self) -> str | None:
        graph, chain = self._graph, self._chain
        useful = (chain._log_p > -np.inf) & (chain._live[graph.dst] | (chain._log_reward > -np.inf))
        if not (missing := useful & ~self._drawn).any():
            return None
        missing &= graph.reached(self._drawn & useful)[graph.src]
        if not len(edges := np.flatnonzero(missing)):
            return None
        others = f", and to {len(edges) - 1} more" if len(edges) > 1 else ""
        return (
            f"it gives probability 0 to the transition {graph.edge_name(edges[0])}, which leads to the target{others}"
        )

    @cached_property
    def block_size(self) -> int:
        """Smaller where paths are long. The probe has a stream of its own, so the size is always the same."""
        if not self._live[self._graph.start]:
            return LARGEST_BLOCK
        steps = self._tables.paths(LANES, np.random.Generator(np.random.PCG64(0)), BLOCK_STEPS // LANES)[2].mean()
        return int(np.clip(2 ** int(math.log2(BLOCK_STEPS / steps)), LANES, LARGEST_BLOCK))

    def _estimate(self, job: "Job") -> "Estimate":
        settled = self._chain._settled()
        return job.certain(*settled) if settled and not self.bias else job.run(self)

    def _solve(self, k: float) -> float | None:
        if self._graph.target[self._graph.start] or (k == 1 and not self.bias):
            return self.log_truth
        chain, possible = self._chain, self._drawn & (self._chain._log_p > -np.inf)
        factor = np.where(possible, (k - 1) * np.where(possible, self._log_ratio, 0.0), -np.inf)
        return float(path_sum(self._graph, chain._log_p, chain._log_reward, factor)[self._graph.start])

    @cached_property
    def _live(self) -> Mask:
        """Paths stop as soon as q can no longer take them to the target."""
        possible = self._drawn & (self._log_ratio > -np.inf)
        return self._graph.leading_to(self._graph.target, possible) & ~self._graph.target

    @cached_property
    def _tables(self) -> Tables:
        graph = self._graph
        kept = self._drawn & self._live[graph.src]
        src, dst, q, ratio = graph.src[kept], graph.dst[kept], np.exp(self._log_q[kept]), self._log_ratio[kept]
        dst = np.where(ratio == -np.inf, -1, np.where(graph.target[dst], -2, np.where(self._live[dst], dst, -1)))
        wasted = 1 - np.bincount(src, q, graph.size)
        if len(leaky := np.flatnonzero(self._live & (wasted > 1e-12))):
            at = np.searchsorted(src, leaky)
            src, dst = np.insert(src, at, leaky), np.insert(dst, at, -1)
            q, ratio = np.insert(q, at, wasted[leaky]), np.insert(ratio, at, -np.inf)
        return Tables(graph.size, graph.start, src, dst, q, ratio)
