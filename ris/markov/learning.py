"""Schemes learned from pilot paths. Each returns a sampler whose draws are fresh, and which is unbiased.

For `ris.certify`, wrap one as ``ris.learner(lambda point, rng: cross_entropy(chain(point), rng))``.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, whole
from ris.core.logs import LOG_SAFE, TINY, group_log_sum, group_normalise, log, logs
from ris.core.protocols import Floats, Ints, NoHitError, Rng
from ris.markov import inputs
from ris.markov.chains import ChainData
from ris.markov.models import Chain, without_horizon
from ris.markov.schemes import balanced_failure_biasing
from ris.markov.solvers.sums import best_path
from ris.markov.tracing import approximate, trace
from ris.markov.weighted import ChainSampler, steered, under

FEW_VISITS = 30  # At so many effective visits to a state, the pilot and the best-path law count equally.


def cross_entropy(
    chain: Chain, rng: Rng, *, paths: int = 10_000, rounds: int = 3, start: Any = None, floor: float = 0.25
) -> ChainSampler:
    """Set each transition's probability to its weighted frequency on the pilot paths that hit.

    The plain update gives probability 0 to what its pilot did not see, which is a bias. So the best-path law sets a
    floor, and stands in where the pilot is thin. Unlike a uniform floor, that shrinks with a transition's importance.

    Args:
        chain: A `ris.Chain` or a `CostChain`.
        rng: The generator for the pilots.
        paths: How many paths each pilot has.
        rounds: How many pilots there are. Each follows the law that the one before it gave.
        start: The transition matrix of the first pilot. By default it uses balanced failure biasing.
        floor: Each transition keeps this share of its probability under the best-path law. 0 gives the plain update.

    Returns:
        A sampler, whose ``matrix`` is the learned law.

    Raises:
        NoHitError: If no path of some pilot hits.

    Example:
        >>> import numpy as np, ris
        >>> from ris.markov import cross_entropy
        >>> chain = ris.Chain([[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]], 1, 3, avoid=0)
        >>> sampler = cross_entropy(chain, np.random.default_rng(1), paths=1000)
        >>> round(ris.estimate(sampler, n=10_000, seed=1).value, 3)
        0.011

    References:
        Ridder and Tuffin (2012), §6.4.
    """
    paths = whole("paths", paths)
    log_q = (balanced_failure_biasing(chain) if start is None else chain.under(start)).log_q
    data, graph = chain.data, chain.data.graph
    safe = data.steered(best_path(data))
    floor = floor and between("floor", floor, 0, 1)
    for turn in range(whole("rounds", rounds)):
        log_counts, visits = _weighted_counts(data, log_q, paths, rng)
        if log_counts.max(initial=-np.inf) == -np.inf:
            raise NoHitError(f"none of the {paths:,} pilot paths of round {turn + 1} hit; raise paths or change start")
        share = (FEW_VISITS / (FEW_VISITS + visits))[graph.src] if floor else np.zeros(len(log_q))
        mixed = np.logaddexp(group_normalise(graph.src, log_counts, graph.size) + logs(1 - share), safe + logs(share))
        log_q = group_normalise(graph.src, np.maximum(mixed, safe + log(floor)), graph.size)
    return under(data, log_q)


def _weighted_counts(chain: ChainData, log_q: Floats, paths: int, rng: Rng) -> tuple[Floats, Floats]:
    """ln of each edge's weighted count, and the effective number of visits to each state."""
    graph = chain.graph
    total = np.full(len(log_q), -np.inf)
    squares = np.full(graph.size, -np.inf)
    for steps in trace(chain, log_q, np.full(paths, graph.start), rng):
        earned = steps.log_l + chain.log_reward[steps.edge]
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

    The error falls geometrically if the basis spans the true values.

    Args:
        chain: A `ris.Chain` or a `CostChain`.
        basis: A matrix with a row for each state and a column for each basis function.
        rng: The generator for the pilots.
        paths: How many paths start from each design state in a round.
        rounds: How many times the values are estimated and fitted.
        design: The states whose values are estimated. By default they are all that can still earn.

    Returns:
        A sampler, whose ``matrix`` is the learned law.

    Example:
        >>> import numpy as np, ris
        >>> from ris.markov import adaptive_monte_carlo
        >>> chain = ris.Chain([[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]], 1, 3, avoid=0)
        >>> sampler = adaptive_monte_carlo(chain, [[1, 9**y] for y in range(4)], np.random.default_rng(1))
        >>> round(ris.estimate(sampler, n=1000, seed=1).value, 3)
        0.011

    References:
        L'Ecuyer and Tuffin (2008), §5.1.
    """
    data = without_horizon(chain, "adaptive_monte_carlo")
    graph = data.graph
    columns = np.asarray(basis, float)
    if columns.ndim != inputs.MATRIX or len(columns) != graph.states or not np.isfinite(columns).all():
        raise ValueError(f"basis must be finite, with a row for each of the {graph.states} states")
    chosen = data.live[: graph.states]
    if design is not None:
        chosen = chosen & inputs.state_mask("design", design, graph.states)
    states = np.flatnonzero(chosen)
    paths = whole("paths", paths)
    log_v = least = best_path(data)
    for _ in range(whole("rounds", rounds) if len(states) else 0):
        log_means = _log_means(data, data.steered(log_v), states, paths, rng)
        values = np.exp(np.maximum(log_means, np.maximum(least[states], -LOG_SAFE)))
        scaled = columns[states] / values[:, None]  # it is the relative error of v that makes variance
        sizes = np.maximum(np.abs(scaled).max(axis=0), TINY)
        weights = np.linalg.lstsq(scaled / sizes, np.ones(len(states)))[0] / sizes
        fitted = np.append(logs(np.maximum(columns @ weights, 0)), least[graph.states :])
        log_v = np.maximum(fitted, least)
    return steered(data, log_v)


def _log_means(chain: ChainData, log_q: Floats, states: Ints, paths: int, rng: Rng) -> Floats:
    """ln of the mean that so many paths from each of the states earn."""
    sums = np.full(len(states), -np.inf)
    for steps in trace(chain, log_q, np.repeat(states, paths), rng):
        earned = steps.log_l + chain.log_reward[steps.edge]
        sums = np.logaddexp(sums, group_log_sum((steps.first + steps.path) // paths, earned, len(states)))
    return sums - math.log(paths)


def stochastic_approximation(chain: Chain, rng: Rng, *, steps: int = 200_000, floor: float = 0.05) -> ChainSampler:
    """ASA: update the value of each state as one long run visits it, steering by the values so far.

    The update weights the cost by p/q too; as printed in the paper it does not, and is biased.

    Args:
        chain: A `ris.Chain` or a `CostChain`.
        rng: The generator for the run.
        steps: The length of the run.
        floor: The share of the run's steps that choose evenly among the useful transitions, so that all are tried.

    Returns:
        A sampler, whose ``matrix`` is the learned law.

    Example:
        >>> import numpy as np, ris
        >>> from ris.markov import stochastic_approximation
        >>> chain = ris.Chain([[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]], 1, 3, avoid=0)
        >>> sampler = stochastic_approximation(chain, np.random.default_rng(1), steps=10_000)
        >>> round(ris.estimate(sampler, n=1000, seed=1).value, 3)
        0.011

    References:
        L'Ecuyer and Tuffin (2008), §5.1.
    """
    return steered(chain.data, learned_values(chain.data, rng, steps, floor))


def learned_values(chain: ChainData, rng: Rng, steps: int, floor: float) -> Floats:
    """ln v after a run of stochastic approximation that begins from the best path's values."""
    graph = chain.graph
    log_v = best_path(chain)
    if chain.live[graph.start]:
        settings = graph.start, whole("steps", steps), between("floor", floor, 0, 1)
        approximate(graph.indptr, graph.dst, chain.log_p, chain.log_reward, chain.live, *settings, rng, log_v)
    return log_v
