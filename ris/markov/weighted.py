"""A chain under another law: its paths, and its exact moments."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ris.core.blocks import draws_per_block
from ris.core.checks import between
from ris.core.logs import group_log_sum
from ris.core.protocols import ChainModel, Draws, Floats, Mask, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.markov.alias import HIT, LANES, MISS, Tables
from ris.markov.chains import RANDOM_START, ROUNDING, ChainData
from ris.markov.solvers.sums import log_value, path_sum

if TYPE_CHECKING:
    from ris.core.job import Job
    from ris.core.results import Estimate


BLOCK_STEPS = 1 << 25  # The paths of one block take about so many steps together.
LARGEST_BLOCK = 1 << 15  # Short paths come in blocks of this size, to spread the cost of a call.


class ChainSampler(ChainModel):
    """Draws paths from q and weights them by p/q. ``Draws.work`` counts steps."""

    releases_gil = True

    def __init__(self, chain: ChainData, log_q: Floats) -> None:
        self.data = chain
        self.log_q = log_q
        self._drawn = log_q > -np.inf
        self._log_ratio = chain.log_ratio(log_q)
        self._moments: dict[float, float | None] = {}

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Draw n paths."""
        graph = self.data.graph
        if not self._live[graph.start]:
            return Draws(np.full(n, 0.0 if graph.target[graph.start] else -np.inf), 0.0, 0.0)
        log_y, log_l, steps, capped = self._tables.paths(n, unsteered(rng))
        return Draws(log_y, log_l, steps, capped=capped)

    @property
    def log_truth(self) -> float:
        """ln of the chain's value."""
        return log_value(self.data)

    def log_moment(self, k: float) -> float | None:
        """ln E[Y^k], from the matrix p^k/q^(k-1); inf where that diverges."""
        if between("k", k, 0) not in self._moments:
            self._moments[k] = self._solve(k)
        return self._moments[k]

    @property
    def matrix(self) -> sparse.csr_array:
        """The sampling law. The rows of stopping states are empty."""
        graph = self.data.graph
        kept = (graph.rows != RANDOM_START) & self._drawn
        places = graph.rows[kept], graph.dst[kept]
        return sparse.csr_array((np.exp(self.log_q[kept]), places), shape=(graph.states, graph.states))

    @cached_property
    def bias(self) -> str | None:
        """Names a transition that counts and that q never takes, if there is one."""
        chain, graph = self.data, self.data.graph
        useful = (chain.log_p > -np.inf) & (chain.live[graph.dst] | (chain.log_reward > -np.inf))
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
        if not self._live[self.data.graph.start]:
            return LARGEST_BLOCK
        _, _, steps, _ = self._tables.paths(LANES, np.random.Generator(np.random.PCG64(0)), BLOCK_STEPS // LANES)
        return draws_per_block(BLOCK_STEPS / steps.mean(), LANES, LARGEST_BLOCK)

    @cached_property
    def _live(self) -> Mask:
        """Paths stop as soon as q can no longer take them to the target."""
        graph = self.data.graph
        return graph.leading_to(graph.target, self._drawn & (self._log_ratio > -np.inf)) & ~graph.target

    @cached_property
    def _tables(self) -> Tables:
        """The kernel's tables. What a row of q lacks of 1 becomes one more edge, to a miss."""
        graph = self.data.graph
        kept = self._drawn & self._live[graph.src]
        src, dst = graph.src[kept], graph.dst[kept]
        q, ratio = np.exp(self.log_q[kept]), self._log_ratio[kept]
        dst = np.where(graph.target[dst], HIT, np.where(self._live[dst], dst, MISS))
        dst[ratio == -np.inf] = MISS
        wasted = 1 - np.bincount(src, q, graph.size)
        if len(leaky := np.flatnonzero(self._live & (wasted > ROUNDING))):
            at = np.searchsorted(src, leaky)
            src, dst = np.insert(src, at, leaky), np.insert(dst, at, MISS)
            q, ratio = np.insert(q, at, wasted[leaky]), np.insert(ratio, at, -np.inf)
        return Tables(graph.size, graph.start, (src, dst, q, ratio))

    def _solve(self, k: float) -> float | None:
        graph = self.data.graph
        if graph.target[graph.start] or (k == 1 and not self.bias):
            return self.log_truth
        return float(self._moment_sum(k, self.data.log_reward)[graph.start])

    def _moment_sum(self, k: float, log_reward: Floats) -> Floats:
        """ln of the rewards summed over the paths from each state, whose edges weigh p^k/q^(k-1)."""
        possible = self._drawn & (self.data.log_p > -np.inf)
        log_factor = np.where(possible, (k - 1) * np.where(possible, self._log_ratio, 0.0), -np.inf)
        return path_sum(self.data.graph, self.data.log_p, log_reward, log_factor)


class CostSampler(ChainSampler):
    """Weights each cost by the likelihood ratio up to its step."""

    block_size = 4096

    def __init__(self, chain: ChainData, log_q: Floats) -> None:
        if stuck := chain.stuck(log_q):
            raise ValueError(
                f"this law never stops from state {chain.graph.name(stuck[0])}, since stopping earns nothing. "
                "Pass delta > 0 to zero_variance, which adds that cost on stopping and takes it off the result"
            )
        super().__init__(chain, log_q)
        self._by_order: list[Floats] = []  # ln E[Y^k] from each state, for k = 1, 2, ...

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Draw n paths."""
        from ris.markov.tracing import Endless, trace

        chain = self.data
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        done = 0
        with suppress(Endless):  # the paths that are left count as capped
            for steps in trace(chain, self.log_q, np.full(n, chain.graph.start), rng):
                done = steps.first + steps.count
                earned = steps.log_l + chain.log_reward[steps.edge]
                log_y[steps.first : done] = group_log_sum(steps.path, earned, steps.count)
                work[steps.first : done] = np.bincount(steps.path, minlength=steps.count)
        return Draws(log_y, work=work, capped=n - done)

    def _solve(self, k: float) -> float | None:
        """Whole orders only: Y = (p/q)(c + Y'), expanded by the binomial theorem."""
        if k != int(k):
            return None
        graph, log_c, known = self.data.graph, self.data.log_reward, self._by_order
        for order in range(len(known) + 1, int(k) + 1):
            if known and known[-1][graph.start] == math.inf:
                return math.inf
            reward = order * log_c
            for j, values in enumerate(known, 1):
                reward = np.logaddexp(reward, math.log(math.comb(order, j)) + (order - j) * log_c + values[graph.dst])
            known.append(self._moment_sum(order, reward))
        return float(known[int(k) - 1][graph.start])


def under(chain: ChainData, log_q: Floats) -> ChainSampler:
    """The sampler that draws the chain's paths from the law q."""
    return CostSampler(chain, log_q) if chain.has_costs else ChainSampler(chain, log_q)


def run(sampler: ChainSampler, job: "Job") -> "Estimate":
    """Sample, unless the law is unbiased and the chain's structure alone gives the answer."""
    settled = sampler.data.settled()
    return job.certain(*settled) if settled and not sampler.bias else job.run(sampler)


def steered(chain: ChainData, log_v: Floats) -> ChainSampler:
    """The sampler whose law is q ∝ p·(reward + v)."""
    return under(chain, chain.steered(log_v))


def with_stopping_cost(chain: ChainData, log_v: Floats, delta: float) -> Sampler:
    """Steer a chain with costs as if stopping earned ``delta``, so that it stops, and take that off each draw."""
    graph = chain.graph
    log_delta = math.log(delta)
    stopping = chain.live[graph.src] & ~chain.live[graph.dst]
    log_cost = np.where(stopping, np.logaddexp(chain.log_reward, log_delta), chain.log_reward)
    inner = steered(replace(chain, log_cost=log_cost), np.logaddexp(log_v, log_delta))

    def sample(n: int, rng: Rng) -> Draws | Floats:
        draws = inner(n, rng)
        return draws if draws.capped or not chain.live[graph.start] else np.exp(draws.log_y) - delta

    return equip(sample, block_size=inner.block_size)
