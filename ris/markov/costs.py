"""Chains that earn a cost on each transition (L'Ecuyer and Tuffin, 2008)."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats, Rng
from ris.core.results import Estimate
from ris.markov import inputs
from ris.markov.chain import Chain
from ris.markov.sampler import ChainSampler
from ris.markov.solver import path_sum
from ris.markov.tracing import Endless, trace


class CostChain(Chain):
    """The expected sum of ``costs[y, z]`` over the transitions made before the chain enters ``stop``.

    ``costs`` may instead be one number for each state: a cost for leaving it or, with ``rates``, a cost for each
    unit of time spent in it. The other arguments are those of `ris.Chain`.
    """

    def __init__(
        self, matrix: Any, start: Any, stop: Any, costs: Any, *, rates: bool = False, leave_start: bool = False
    ) -> None:
        super().__init__(matrix, start, (), stop, rates=rates, leave_start=leave_start)
        graph = self._graph
        if sparse.issparse(costs) or np.ndim(costs) == 2:
            given = inputs.entries("costs", costs, size=graph.states)
            self._log_reward = logs(inputs.on_edges(graph, given, np.zeros(graph.states)))
        else:
            log_cost = np.append(inputs.state_logs("costs", costs, graph)[: graph.states], -np.inf)[graph.rows]
            self._log_reward = log_cost - rates * group_log_sum(graph.src, self._log_weights, graph.size)[graph.src]

    def _settled(self) -> tuple[float, str] | None:
        return None if self._live[self._graph.start] else (-math.inf, "no cost can be earned")

    def _exact(self) -> float:
        return float(self._log_values[self._graph.start])

    def _estimate(self, job: Job) -> Estimate:
        from ris.markov.choice import SOLVER_ERROR
        from ris.markov.steering import zero_variance

        if settled := self._settled():
            return job.certain(*settled)
        if (log_value := self._exact()) == math.inf:
            raise ValueError("the expected cost is infinite: the chain can go on earning for ever")
        sampler = zero_variance(
            self, delta=math.exp(log_value) * bool(len(self._stuck(self._steered(self._log_values))))
        )
        return job.run(sampler, "the zero-variance law from the solver's values", SOLVER_ERROR)

    def _sampler(self, log_q: Floats) -> "CostSampler":
        return CostSampler(self, log_q)

    def _stuck(self, log_q: Floats) -> Any:
        """The states that q reaches and from which it never stops."""
        graph, drawn = self._graph, (log_q > -np.inf) & self._live[self._graph.src]
        ends = ~self._live | (np.bincount(graph.src, np.exp(log_q), graph.size) < 1 - 1e-12)
        return np.flatnonzero(graph.reached(drawn) & ~graph.leading_to(ends, drawn))


class CostSampler(ChainSampler):
    """Weights each cost by the likelihood ratio up to its step."""

    block_size = 4096

    def __init__(self, chain: CostChain, log_q: Floats) -> None:
        if len(stuck := chain._stuck(log_q)):
            raise ValueError(
                f"this law never stops from state {chain._graph.name(stuck[0])}, since stopping earns nothing. "
                "Pass delta > 0 to zero_variance, which adds that cost on stopping and takes it off the result"
            )
        super().__init__(chain, log_q)

    def __call__(self, n: int, rng: Rng) -> Draws:
        chain, starts = self._chain, np.full(n, self._graph.start)
        log_y, work, done = np.full(n, -np.inf), np.zeros(n), 0
        try:
            for steps in trace(self._graph, self._log_q, self._log_ratio, chain._live, starts, rng):
                done = steps.first + steps.count
                earned = steps.log_l + chain._log_reward[steps.edge]
                log_y[steps.first : done] = group_log_sum(steps.path, earned, steps.count)
                work[steps.first : done] = np.bincount(steps.path, minlength=steps.count)
        except Endless:
            pass
        return Draws(log_y, work=work, capped=n - done)

    @cached_property
    def _by_order(self) -> list[Floats]:
        return []

    def _solve(self, k: float) -> float | None:
        """Whole orders only: Y = (p/q)(c + Y'), expanded by the binomial theorem."""
        if k != int(k):
            return None
        graph, log_p, log_c, known = self._graph, self._chain._log_p, self._chain._log_reward, self._by_order
        possible = self._drawn & (log_p > -np.inf)
        for order in range(len(known) + 1, int(k) + 1):
            if known and known[-1][graph.start] == math.inf:
                return math.inf
            reward = order * log_c
            for j, values in enumerate(known, 1):
                reward = np.logaddexp(reward, math.log(math.comb(order, j)) + (order - j) * log_c + values[graph.dst])
            factor = np.where(possible, (order - 1) * np.where(possible, self._log_ratio, 0.0), -np.inf)
            known.append(path_sum(graph, log_p, reward, factor))
        return float(known[int(k) - 1][graph.start])
