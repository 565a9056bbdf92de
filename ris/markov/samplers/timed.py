"""The sampler of a continuous-time chain with a fixed horizon.

A path that hits in time leaves its start state for a last time s. So the probability is the rate of leaving, times
the expected time spent in the start state, unabsorbed, before horizon - D, on the event that one excursion hits after
a time D. The excursion is steered, with each sojourn forced to end in time; the rest follows the chain's own law.
This keeps the error bounded for short and for long horizons alike.
"""

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng, Sampler, equip
from ris.markov.chains.data import ChainData
from ris.markov.kernels.excursions import timed_paths
from ris.markov.solvers.values import excursion_values

BLOCK_EXCURSIONS = 1e6  # about how many excursions the paths of one block make together
BLOCK_SIZES = 64, 8192  # the least and the greatest


def last_excursion(chain: ChainData, horizon: float) -> Sampler:
    """Sample P[a hit by the horizon], for a chain of rates without self-loops."""
    graph = chain.graph
    if graph.target[graph.start]:
        return lambda n, rng: np.ones(n)
    log_q = chain.steered(excursion_values(chain, horizon))
    edges = graph.indptr, graph.dst, np.exp(chain.log_p), np.exp(log_q), chain.log_ratio(log_q)
    rate = chain.exit_rate

    def sample(n: int, rng: Rng) -> Draws:
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        done = timed_paths(*edges, rate, graph.target, graph.start, horizon, rng, log_y, work)
        return Draws(log_y, work=work, capped=n - done)

    excursions = 1 + rate[graph.start] * horizon
    return equip(sample, releases_gil=True, block_size=int(np.clip(BLOCK_EXCURSIONS / excursions, *BLOCK_SIZES)))
