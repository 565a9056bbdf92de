"""Schemes learned from pilot paths. Each returns a sampler whose draws are fresh, and which is unbiased.

For `ris.certify`, wrap one as ``ris.learner(lambda point, rng: cross_entropy(chain(point), rng))``.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, whole
from ris.core.logs import group_log_sum, group_normalise, log, logs
from ris.core.protocols import Floats, NoHitError, Rng
from ris.markov import inputs
from ris.markov.biasing import balanced_failure_biasing
from ris.markov.chain import Chain
from ris.markov.sampler import ChainSampler
from ris.markov.steering import best_path
from ris.markov.tracing import approximate, trace

FEW_VISITS = 30


def cross_entropy(
    chain: Chain, rng: Rng, *, paths: int = 10_000, rounds: int = 3, start: Any = None, floor: float = 0.25
) -> ChainSampler:
    """Set each transition's probability to its weighted frequency on the pilot paths that hit.

    The first pilot uses the matrix ``start``, or balanced failure biasing. The plain update gives probability 0 to
    what its pilot did not see, which is a bias. So each transition keeps at least ``floor`` times its
    probability under the best-path law, which also stands in where the pilot is thin. Unlike a uniform floor, that
    shrinks with the transition's importance.
    """
    graph, paths = chain._graph, whole("paths", paths)
    log_q = (balanced_failure_biasing(chain) if start is None else chain.under(start))._log_q
    safe, floor = chain._steered(best_path(chain)), floor and between("floor", floor, 0, 1)
    for turn in range(whole("rounds", rounds)):
        log_counts, visits = _weighted_counts(chain, log_q, paths, rng)
        if log_counts.max(initial=-np.inf) == -np.inf:
            raise NoHitError(f"none of the {paths:,} pilot paths of round {turn + 1} hit; raise paths or change start")
        share = (bool(floor) * FEW_VISITS / (FEW_VISITS + visits))[graph.src]
        mixed = np.logaddexp(group_normalise(graph.src, log_counts, graph.size) + logs(1 - share), safe + logs(share))
        log_q = group_normalise(graph.src, np.maximum(mixed, safe + log(floor)), graph.size)
    return chain._sampler(log_q)


def _weighted_counts(chain: Chain, log_q: Floats, paths: int, rng: Rng) -> tuple[Floats, Floats]:
    """ln of each edge's weighted count, and the effective number of visits to each state."""
    graph, total, squares = chain._graph, np.full(len(log_q), -np.inf), np.full(chain._graph.size, -np.inf)
    for steps in trace(graph, log_q, _log_ratio(chain, log_q), chain._live, np.full(paths, graph.start), rng):
        earned = steps.log_l + chain._log_reward[steps.edge]
        paying = earned > -np.inf
        log_y = group_log_sum(steps.path[paying], earned[paying], steps.count)
        if (top := log_y.max()) > -np.inf:
            weights = np.exp(log_y - top)[steps.path]
            total = np.logaddexp(total, logs(np.bincount(steps.edge, weights, len(total))) + top)
            squares = np.logaddexp(squares, logs(np.bincount(graph.src[steps.edge], weights**2, graph.size)) + 2 * top)
    return total, np.exp(2 * group_log_sum(graph.src, total, graph.size) - np.where(squares > -np.inf, squares, np.inf))


def adaptive_monte_carlo(
    chain: Chain, basis: ArrayLike, rng: Rng, *, paths: int = 100, rounds: int = 8, design: Any = None
) -> ChainSampler:
    """AMC: estimate the value at the design states under the current law, regress it on the basis, and steer by that.

    ``basis`` has a row for each state. ``design`` defaults to all states that can still earn. The error falls
    geometrically if the basis spans the true values.
    """
    graph, columns = chain._graph, np.asarray(basis, float)
    if columns.ndim != 2 or len(columns) != graph.states or not np.isfinite(columns).all():
        raise ValueError(f"basis must be finite, with a row for each of the {graph.states} states")
    chosen = chain._live[: graph.states] & (design is None or inputs.state_mask("design", design, graph.states))
    states, paths, least = np.flatnonzero(chosen), whole("paths", paths), best_path(chain)
    log_v = least
    for _ in range(whole("rounds", rounds) if len(states) else 0):
        log_q, sums = chain._steered(log_v), np.full(len(states), -np.inf)
        for steps in trace(graph, log_q, _log_ratio(chain, log_q), chain._live, np.repeat(states, paths), rng):
            earned = steps.log_l + chain._log_reward[steps.edge]
            sums = np.logaddexp(sums, group_log_sum((steps.first + steps.path) // paths, earned, len(states)))
        values = np.exp(np.maximum(sums - math.log(paths), np.maximum(least[states], -700)))
        scaled = columns[states] / values[:, None]  # it is the relative error of v that makes variance
        sizes = np.maximum(np.abs(scaled).max(axis=0), 1e-300)
        weights = np.linalg.lstsq(scaled / sizes, np.ones(len(states)))[0] / sizes
        fitted = np.append(logs(np.maximum(columns @ weights, 0)), least[graph.states :])
        log_v = np.maximum(fitted, least)
    return chain._sampler(chain._steered(log_v))


def stochastic_approximation(chain: Chain, rng: Rng, *, steps: int = 200_000, floor: float = 0.05) -> ChainSampler:
    """ASA: update the value of each state as one long run visits it, steering by the values so far.

    The update weights the cost by p/q too; as printed in L'Ecuyer and Tuffin (2008) it does not, and is biased.
    """
    return chain._sampler(chain._steered(learned_values(chain, rng, steps, floor)))


def learned_values(chain: Chain, rng: Rng, steps: int, floor: float) -> Floats:
    graph, log_v = chain._graph, best_path(chain)
    if chain._live[graph.start]:
        settings = graph.start, whole("steps", steps), between("floor", floor, 0, 1)
        approximate(graph.indptr, graph.dst, chain._log_p, chain._log_reward, chain._live, *settings, rng, log_v)
    return log_v


def _log_ratio(chain: Chain, log_q: Floats) -> Floats:
    return chain._log_p - np.where(log_q > -np.inf, log_q, 0.0)
