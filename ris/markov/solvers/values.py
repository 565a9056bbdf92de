"""What a chain earns from each state: exactly, or along its best paths."""

import math

import numpy as np

from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats
from ris.markov.chains.data import ChainData
from ris.markov.chains.graph import lightest
from ris.markov.solvers.sums import path_sum

NEAR_BEST = math.log(1000)  # a step that loses less than this against the best path is on a dominant path


def log_value(chain: ChainData) -> float:
    """ln of the value from the start."""
    if settled := chain.settled():
        return settled[0]
    found = float(log_values(chain)[chain.graph.start])
    return found if chain.has_costs else min(found, 0.0)


def log_values(chain: ChainData) -> Floats:
    """ln of what is still to be earned from each state; -inf where the start does not lead."""
    if "values" not in chain.solved:
        chain.solved["values"] = path_sum(chain.graph, chain.log_p, chain.log_reward, live=chain.live & chain.reached)
    return chain.solved["values"]


def excursion_values(chain: ChainData, horizon: float) -> Floats:
    """ln P[a hit before a return to the start], were each sojourn allowed the whole horizon."""
    if (key := ("excursion", horizon)) not in chain.solved:
        graph = chain.graph
        in_time = logs(-np.expm1(-chain.exit_rate * horizon))[graph.src]
        log_v = path_sum(graph, chain.log_p, chain.log_reward, np.where(graph.dst == graph.start, -np.inf, in_time))
        log_v[graph.start] = -np.inf
        chain.solved[key] = log_v
    return chain.solved[key]


def best_path(chain: ChainData) -> Floats:
    """ln of the most that one path earns from each state."""
    graph = chain.graph
    last = np.full(graph.size, -np.inf)
    np.maximum.at(last, graph.src, chain.log_p + chain.log_reward)
    if (top := last.max()) == -np.inf:
        return last
    return top - lightest(graph.src, graph.dst, np.maximum(-chain.log_p, 0), top - last)[0]


def disjoint_paths(chain: ChainData) -> Floats:
    """ln of the sum over the best paths that differ in their first step."""
    return group_log_sum(chain.graph.src, _best_through(chain, best_path(chain)), chain.graph.size)


def dominant_paths(chain: ChainData) -> Floats:
    """ln of the sum over all paths whose steps earn, raise the best path's value, or lose little of it."""
    graph, best = chain.graph, best_path(chain)
    raises = best[graph.dst] > best[graph.src]
    loses_little = _best_through(chain, best) > best[graph.src] - NEAR_BEST
    log_factor = np.where(raises | loses_little | (chain.log_reward > -np.inf), 0.0, -np.inf)
    return np.maximum(path_sum(graph, chain.log_p, chain.log_reward, log_factor, everywhere=True), best)


def _best_through(chain: ChainData, best: Floats) -> Floats:
    """ln of what the best path that begins with each edge earns."""
    return chain.log_p + np.logaddexp(chain.log_reward, best[chain.graph.dst])
