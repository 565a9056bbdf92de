"""The sampler of a continuous-time chain with a fixed horizon.

A path that hits in time leaves its start state for a last time s. So the probability is the rate of leaving, times
the expected time spent in the start state, unabsorbed, before horizon - D, on the event that one excursion hits after
a time D. The excursion is steered, with each sojourn forced to end in time; the rest follows the chain's own law.
This keeps the error bounded for short and for long horizons alike.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng
from ris.core.streams import unsteered
from ris.markov.chains.data import ChainData
from ris.markov.kernels.excursions import timed_paths
from ris.markov.solvers.horizons import TRIAL_UPDATES, log_hit_by
from ris.markov.solvers.values import excursion_values

BLOCK_EXCURSIONS = 1e6  # about how many excursions the paths of one block make together
BLOCK_SIZES = 64, 8192  # the least and the greatest


class LastExcursion:
    """Samples P[a hit by the horizon], for a chain of rates without self-loops."""

    releases_gil = True

    def __init__(self, chain: ChainData, horizon: float) -> None:
        self._chain, self._horizon = chain, horizon
        graph = chain.graph
        log_q = chain.steered(excursion_values(chain, horizon))
        self._edges = graph.indptr, graph.dst, np.exp(chain.log_p), np.exp(log_q), chain.log_ratio(log_q)
        excursions = 1 + chain.exit_rate[graph.start] * horizon
        self.block_size = int(np.clip(BLOCK_EXCURSIONS / excursions, *BLOCK_SIZES))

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
