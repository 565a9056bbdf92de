"""The sampler of a continuous-time chain with a fixed horizon.

A path that hits in time leaves its start state for a last time s. So the probability is the rate of leaving, times
the expected time spent in the start state, unabsorbed, before horizon - D, on the event that one excursion hits after
a time D. The excursion is steered, with each sojourn forced to end in time; the rest follows the chain's own law.
This keeps the error bounded for short and for long horizons alike.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from ris.core.blocks import draws_per_block
from ris.core.jit import kernel
from ris.core.protocols import Draws, Floats, Ints, Mask, Rng
from ris.core.streams import unsteered
from ris.markov.chains import ChainData
from ris.markov.solvers.horizons import TRIAL_UPDATES, log_hit_by
from ris.markov.solvers.sums import excursion_values
from ris.markov.tracing import pick

STEP_CAP = 10_000_000  # A path that is this long is reported, and voids the result.


@kernel
def timed_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, p: Floats, q: Floats, log_ratio: Floats, rate: Floats, target: Mask,
    start: int, horizon: float, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ``log_y`` and ``work`` for each path, and return how many ended within the cap.

    State i has the edges from ``indptr[i]`` up to ``indptr[i + 1]``. For each edge, ``dst`` is where it leads, ``p``
    its own probability, ``q`` that in the excursion, and ``log_ratio`` ln(p/q). ``rate`` is each state's rate of
    leaving, and ``target`` says whether it is a hit.
    """
    for path in range(len(log_y)):
        state = start
        left = horizon
        weight = waited = 0.0
        steps = 0
        while not target[state] and weight > -math.inf and steps < STEP_CAP:
            if steps:  # the sojourn is forced to end in time
                in_time = -math.expm1(-rate[state] * left)
                weight += np.log(in_time)
                left += math.log1p(-in_time * rng.random()) / rate[state]
            edge = pick(q, indptr[state], indptr[state + 1], rng.random())
            weight = weight + log_ratio[edge] if edge >= 0 else -math.inf
            state = dst[edge]
            steps += 1
        state = start
        while left > 0 and rate[state] > 0 and weight > -math.inf and steps < STEP_CAP:
            stay = rng.standard_exponential() / rate[state]
            waited += min(stay, left) if state == start else 0.0
            left -= stay
            edge = pick(p, indptr[state], indptr[state + 1], rng.random())
            state = dst[edge] if edge >= 0 else state
            steps += 1
        if steps == STEP_CAP:
            return path
        log_y[path] = weight + np.log(waited * rate[start])
        work[path] = steps
    return len(log_y)


BLOCK_EXCURSIONS = 1e6  # The paths of one block make about so many excursions together.


class LastExcursion:
    """Samples P[a hit by the horizon], for a chain of rates without self-loops."""

    releases_gil = True

    def __init__(self, chain: ChainData, horizon: float) -> None:
        self._chain, self._horizon = chain, horizon
        graph = chain.graph
        log_q = chain.steered(excursion_values(chain, horizon))
        self._edges = graph.indptr, graph.dst, np.exp(chain.log_p), np.exp(log_q), chain.log_ratio(log_q)
        excursions = 1 + chain.exit_rate[graph.start] * horizon
        self.block_size = draws_per_block(BLOCK_EXCURSIONS / excursions)

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Draw n paths."""
        graph, rate = self._chain.graph, self._chain.exit_rate
        if graph.target[graph.start]:
            return Draws(np.zeros(n))
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        done = timed_paths(*self._edges, rate, graph.target, graph.start, self._horizon, unsteered(rng), log_y, work)
        return Draws(log_y, work=work, capped=n - done)

    @cached_property
    def log_truth(self) -> float | None:
        """ln of the chain's value, or None if that would take the solver long."""
        with suppress(ValueError):
            return log_hit_by(self._chain, self._horizon, TRIAL_UPDATES)
        return None
