"""Continuous-time chains with a fixed horizon.

A path that hits in time leaves its start state for a last time s. So the probability is the rate of leaving, times
the expected time spent in the start state, unabsorbed, before horizon - D, on the event that one excursion hits after
a time D. The excursion is steered, with each sojourn forced to end in time; the rest follows the chain's own law.
This keeps the error bounded for short and for long horizons alike.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ris.core.checks import between
from ris.core.draws import Draws
from ris.core.jit import inline, kernel
from ris.core.job import Job
from ris.core.logs import logs
from ris.core.protocols import Floats, Ints, Mask, Rng, Sampler, equip
from ris.core.results import Estimate
from ris.markov.chain import Chain
from ris.markov.solver import path_sum

STEP_CAP = 10_000_000
DENSE = 1500  # states
MOST_UPDATES = 5e9


class TimedChain:
    """P[reach ``target`` before ``avoid`` and by the time ``horizon``], for a matrix of rates."""

    def __init__(self, rates: Any, start: int, target: Any, horizon: float, avoid: Any = ()) -> None:
        if np.ndim(start):
            raise ValueError("start must be one state")
        given = Chain(rates, start, target, avoid, rates=True)
        self._graph = graph = given._graph
        self._chain = Chain._of(graph, np.where(graph.src == graph.dst, -np.inf, given._log_weights))
        self._rate = np.bincount(graph.src, np.exp(self._chain._log_weights), graph.size).astype(float)
        self.horizon = between("horizon", horizon, 0)

    def _estimate(self, job: Job) -> Estimate:
        if self._graph.target[self._graph.start] or not self._chain._live[self._graph.start]:
            return self._chain._estimate(job)
        return job.run(self._scheme("zero-variance"), "the last excursion, steered and forced to end in time")

    def _scheme(self, name: str, rho: float = 0.8) -> Sampler:
        if name != "zero-variance":
            raise ValueError("a TimedChain has one scheme, zero_variance")
        graph, chain = self._graph, self._chain
        if graph.target[graph.start]:
            return lambda n, rng: np.ones(n)
        ratio = chain._log_p - np.where(self._log_q > -np.inf, self._log_q, 0.0)
        arrays = graph.indptr, graph.dst, np.exp(chain._log_p), np.exp(self._log_q), ratio, self._rate, graph.target

        def sample(n: int, rng: Rng) -> Draws:
            log_y, work = np.full(n, -np.inf), np.zeros(n)
            return Draws(log_y, work=work, capped=n - _paths(*arrays, graph.start, self.horizon, rng, log_y, work))

        busy = self._rate[graph.start] * self.horizon
        return equip(sample, releases_gil=True, block_size=int(np.clip(1e6 / (1 + busy), 64, 8192)))

    @cached_property
    def _log_q(self) -> Floats:
        """The zero-variance law of the excursion, were each sojourn allowed the whole horizon."""
        graph, chain = self._graph, self._chain
        in_time = np.where(graph.dst == graph.start, -np.inf, logs(-np.expm1(-self._rate * self.horizon))[graph.src])
        log_v = path_sum(graph, chain._log_p, chain._log_reward, in_time)
        log_v[graph.start] = -np.inf
        return chain._steered(log_v)

    def _exact(self) -> float:
        """Uniformisation, which adds only positive terms. States are scaled by their best paths against underflow."""
        graph, chain = self._graph, self._chain
        if graph.target[graph.start] or not chain._live[graph.start]:
            return chain._exact()
        fastest = self._rate[chain._live].max()
        mean = fastest * self.horizon
        distance = graph.distances(np.maximum(-chain._log_weights - math.log(min(self.horizon, 1 / fastest)), 1e-9))[0]
        scale = np.where(distance < np.inf, distance, 0.0) * (distance[graph.start] > 500)
        kept = chain._live[graph.src] & (distance[graph.dst] < np.inf)
        moves = np.exp((chain._log_weights + scale[graph.src] - scale[graph.dst])[kept]) / fastest
        step = sparse.csr_array((moves, (graph.src[kept], graph.dst[kept])), shape=(graph.size,) * 2)
        step = step + sparse.diags_array(np.maximum(1 - self._rate / fastest, 0))
        if mean > 1e4 and graph.size <= DENSE:
            return self._by_squaring(step.toarray(), mean, not scale.any()) - scale[graph.start]
        if mean * step.nnz > MOST_UPDATES or mean > 1e7:
            raise ValueError(f"the horizon spans {mean:.3g} jumps of {graph.size:,} states: too many; estimate it")
        reached, log_size, total, jumps = graph.target.astype(float), 0.0, -math.inf, 0
        while True:
            weight = jumps * math.log(mean) - mean - special.gammaln(jumps + 1)
            term = weight + log_size + float(logs(reached[graph.start]))
            if jumps > mean and total > -math.inf and term < total - 40:
                return min(total - scale[graph.start], 0.0)
            total, reached, jumps = float(np.logaddexp(total, term)), step @ reached, jumps + 1
            log_size, reached = log_size + math.log(reached.max()), reached / reached.max()

    def _by_squaring(self, step: Floats, mean: float, stochastic: bool) -> float:
        """Rounding would double with each squaring, so rows that must sum to 1 are made to."""
        graph, squarings = self._graph, math.ceil(math.log2(mean)) + 4
        if stochastic:
            lost = np.bincount(
                graph.src, np.exp(self._chain._log_weights) * ~(self._chain._live | graph.target)[graph.dst], graph.size
            )
            step = np.pad(step, (0, 1))
            step[:-1, -1], step[-1, -1] = (
                np.where(self._chain._live, lost, self._rate * ~graph.target) * self.horizon / mean,
                1,
            )
        small, term = mean / 2**squarings, np.eye(len(step))
        power = term.copy()
        for order in range(1, 16):
            term = term @ step * (small / order)
            power += term
        power *= math.exp(-small)
        for _ in range(squarings):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True) if stochastic else 1
        return float(logs(power[graph.start, : graph.size] @ graph.target))


@inline
def _move(weights: Floats, first: int, last: int, u: float) -> int:
    for edge in range(first, last):
        u -= weights[edge]
        if u < 0:
            return edge
    return -1


@kernel
def _paths(
    indptr: Ints, dst: Ints, p: Floats, q: Floats, log_ratio: Floats, rate: Floats, target: Mask,
    start: int, horizon: float, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Returns how many paths ended within the cap."""
    for path in range(len(log_y)):
        state, left, weight, steps, waited = start, horizon, 0.0, 0, 0.0
        while not target[state] and weight > -math.inf and steps < STEP_CAP:
            if steps:
                in_time = -math.expm1(-rate[state] * left)
                weight, left = weight + np.log(in_time), left + math.log1p(-in_time * rng.random()) / rate[state]
            edge, steps = _move(q, indptr[state], indptr[state + 1], rng.random()), steps + 1
            weight, state = weight + log_ratio[edge] if edge >= 0 else -math.inf, dst[edge]
        state = start
        while left > 0 and rate[state] > 0 and weight > -math.inf and steps < STEP_CAP:
            stay = rng.standard_exponential() / rate[state]
            waited += min(stay, left) * (state == start)
            edge = _move(p, indptr[state], indptr[state + 1], rng.random())
            left, state, steps = left - stay, dst[edge] if edge >= 0 else state, steps + 1
        if steps == STEP_CAP:
            return path
        log_y[path], work[path] = weight + np.log(waited * rate[start]), steps
    return len(log_y)
