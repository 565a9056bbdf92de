"""The probability of a hit by a fixed time, by uniformisation, which adds only positive terms."""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from ris.core.logs import logs
from ris.core.protocols import Floats
from ris.markov.chains.data import ChainData
from ris.markov.solvers.values import log_value

UNDERFLOWS = 500  # beyond this -ln P of the best path, states are scaled by their own best paths
LEAST_WEIGHT = 1e-9  # of an edge in the search for those paths, which needs positive weights
MANY_JUMPS = 1e4  # beyond this, squaring a dense matrix is quicker than stepping
DENSE = 1500  # the most states that are held in a dense matrix
MOST_JUMPS = 1e7  # stepping is refused beyond this many steps,
MOST_UPDATES = 5e9  # or this many multiplications
NEGLIGIBLE = 40  # past the mean, the series ends at a weight this far below its sum, in ln
SPARE_SQUARINGS = 4  # these bring the first interval below 1/16 of a jump,
TAYLOR_TERMS = 16  # where so many terms give its exponential to rounding


def log_hit_by(chain: ChainData, horizon: float) -> float:
    """ln P[a hit by the horizon], for a chain of rates without self-loops."""
    graph = chain.graph
    if not chain.live[graph.start]:
        return log_value(chain)
    if not horizon:
        return -math.inf
    fastest = chain.exit_rate[chain.live].max()
    mean = fastest * horizon
    weights = np.maximum(-chain.log_weights - math.log(min(horizon, 1 / fastest)), LEAST_WEIGHT)
    distance, _ = graph.distances(weights)
    scale = np.where(distance < np.inf, distance, 0.0) if distance[graph.start] > UNDERFLOWS else np.zeros(graph.size)
    kept = chain.live[graph.src] & (distance[graph.dst] < np.inf)
    moves = np.exp((chain.log_weights + scale[graph.src] - scale[graph.dst])[kept]) / fastest
    step = sparse.csr_array((moves, (graph.src[kept], graph.dst[kept])), shape=(graph.size,) * 2)
    step = step + sparse.diags_array(np.maximum(1 - chain.exit_rate / fastest, 0))
    if mean > MANY_JUMPS and graph.size <= DENSE:
        stochastic = not scale.any()
        dense = with_sink(chain, step.toarray(), fastest) if stochastic else step.toarray()
        power = by_squaring(dense, mean, stochastic)
        return float(logs(power[graph.start, : graph.size] @ graph.target)) - scale[graph.start]
    if mean * step.nnz > MOST_UPDATES or mean > MOST_JUMPS:
        raise ValueError(f"the horizon spans {mean:.3g} jumps of {graph.size:,} states: too many; estimate it")
    return min(_by_stepping(step, mean, graph.target.astype(float), graph.start, -scale[graph.start]), 0.0)


def _by_stepping(step: Any, mean: float, reached: Floats, start: int, log_size: float) -> float:
    """ln of the Poisson mixture of the chances exp(log_size)·(step^jumps @ reached)[start].

    Only the weights bound what is still to come: a small term says nothing of a route that takes more jumps.
    """
    total = -math.inf
    jumps = 0
    while True:
        weight = jumps * math.log(mean) - mean - special.gammaln(jumps + 1)
        term = weight + log_size + float(logs(reached[start]))
        if jumps > mean and weight < total - NEGLIGIBLE:
            return total
        total = float(np.logaddexp(total, term))
        jumps += 1
        reached = step @ reached
        log_size += math.log(reached.max())
        reached /= reached.max()


def with_sink(chain: ChainData, step: Floats, fastest: float) -> Floats:
    """Add a last state for the paths that can no longer hit, so that every row sums to 1."""
    graph = chain.graph
    hopeless = ~(chain.live | graph.target)[graph.dst]
    lost = np.bincount(graph.src, np.where(hopeless, np.exp(chain.log_weights), 0.0), graph.size)
    step = np.pad(step, (0, 1))
    step[:-1, -1] = np.where(chain.live, lost, np.where(graph.target, 0.0, chain.exit_rate)) / fastest
    step[-1, -1] = 1
    return step


def by_squaring(step: Floats, mean: float, stochastic: bool) -> Floats:
    """exp(mean·(step - I)). Rounding would double with each squaring, so rows that must sum to 1 are made to."""
    squarings = max(math.ceil(math.log2(mean)) + SPARE_SQUARINGS, 0)
    small = mean / 2**squarings
    term = np.eye(len(step))
    power = term.copy()
    for order in range(1, TAYLOR_TERMS):
        term = term @ step * (small / order)
        power += term
    power *= math.exp(-small)
    for _ in range(squarings):
        power = power @ power
        if stochastic:
            power /= power.sum(axis=1, keepdims=True)
    return power
