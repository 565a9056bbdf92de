"""The schemes that need no learning: crude sampling, failure biasing and the zero-variance law."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, unknown
from ris.core.job import Job
from ris.core.logs import LOG_SAFE, group_log_sum, group_normalise
from ris.core.pool import Pool
from ris.core.protocols import Floats, Mask
from ris.markov import inputs
from ris.markov.chains import ChainData, Graph, lightest
from ris.markov.models import Chain, EpsChain, TimedChain, sampler_of
from ris.markov.repairable.system import RHO, STEERED, Measure, System, as_measure
from ris.markov.solvers import sums
from ris.markov.solvers.proof import EpsScheme, Leading, leading, shortest
from ris.markov.terms import EpsData, Terms, normalised
from ris.markov.weighted import run, steered, with_stopping_cost

# Models with a simulator of their own, which takes the name of a law and no matrix.

Simulated = TimedChain | System | Measure


def simulated(model: Simulated, law: str, rho: float = RHO) -> Any:
    """The model under the named law: a sampler, a scheme over ε, or a ratio that stays a model."""
    if isinstance(model, TimedChain):
        from ris.markov.excursions import LastExcursion

        if law != STEERED:
            raise ValueError("a TimedChain takes one scheme by name, zero_variance")
        return LastExcursion(model.jumps, model.horizon)
    if isinstance(model, System) and model.data.in_epsilon:
        return lambda e: simulated(model.at(e), law, rho)

    from ris.markov.repairable.measures import under

    return under(as_measure(model), law, rho)


# Crude sampling and failure biasing.

Rule = Callable[[Graph, Terms], Terms]  # from the model's law to the sampling law

ROUNDS = 20  # Ratios are balanced so often, as each depends ever more faintly on the levels below.


def crude(model: Any) -> Any:
    """Sample the model's own law.

    Args:
        model: A `ris.Chain`, `CostChain`, `EpsChain` or `System`, or a measure of a system.

    Returns:
        A sampler. A model in ε gives a scheme ``ε -> sampler``, whose orders are known if it is an `EpsChain`.
        A system's MTTF or unavailability is a ratio, so it gives a model for `ris.estimate` with the scheme fixed.

    Example:
        >>> from ris.markov import EpsChain, crude
        >>> family = EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down")
        >>> crude(family).moment_term(2).order  # γ² has the order 2, so the relative error grows
        1.0

    References:
        Glynn, Rubino and Tuffin (2009), §4.1.
    """
    if isinstance(model, Simulated):
        return simulated(model, "crude")
    return _by_rule(model, lambda graph, terms: terms)


def simple_failure_biasing(model: Any, rho: float = RHO, level: ArrayLike | None = None) -> Any:
    """Give the failures of each state the total probability ``rho``, shared as in the model.

    Args:
        model: As for `crude`.
        rho: The probability of a failure, in a state that has both failures and other transitions.
        level: A number for each state of a chain, such as how many components have failed. A failure is a
            transition into the target or to a higher level. Without levels it is one that leads further from the
            start or, at the same distance, nearer the target.

    Returns:
        A sampler, a scheme or a model, as for `crude`.

    Example:
        >>> from ris.markov import EpsChain, simple_failure_biasing
        >>> family = EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down")
        >>> simple_failure_biasing(family)(0.001).matrix.toarray()[0].round(6).tolist()
        [0.0, 0.8, 0.2]

    References:
        Glynn, Rubino and Tuffin (2009), Example 1.
    """
    between("rho", rho, 0, 1)
    if isinstance(model, Simulated):
        return simulated(model, "simple-failure-biasing", rho)
    return _by_rule(model, lambda graph, terms: _biased(graph, terms, failures(graph, level), rho, balanced=False))


def balanced_failure_biasing(model: Any, rho: float = RHO, level: ArrayLike | None = None) -> Any:
    """Give the failures of each state the total probability ``rho``, in equal shares.

    Args:
        model: As for `crude`.
        rho: The probability of a failure, in a state that has both failures and other transitions.
        level: What tells failures from repairs, as for `simple_failure_biasing`.

    Returns:
        A sampler, a scheme or a model, as for `crude`.

    Example:
        >>> from ris.markov import EpsChain, balanced_failure_biasing
        >>> family = EpsChain({"up": {"a": (1, 1), "b": (1, 2), "safe": "rest"}}, "up", ["a", "b"])
        >>> balanced_failure_biasing(family)(0.001).matrix.toarray()[0].round(6).tolist()
        [0.0, 0.4, 0.4, 0.2]

    References:
        Shahabuddin (1994). Glynn, Rubino and Tuffin (2009), Example 1.
    """
    between("rho", rho, 0, 1)
    if isinstance(model, Simulated):
        return simulated(model, "balanced-failure-biasing", rho)
    return _by_rule(model, lambda graph, terms: _biased(graph, terms, failures(graph, level), rho, balanced=True))


def balanced_likelihood_ratios(model: Any, level: ArrayLike | None = None) -> Any:
    """Give each repair the probability that cancels the likelihood ratio of the failure that it undoes.

    Cycles then weigh about 1. The failures share the rest, which is at least a fifth.

    Args:
        model: As for `crude`.
        level: What tells failures from repairs, as for `simple_failure_biasing`.

    Returns:
        A sampler, a scheme or a model, as for `crude`, but with no known orders in ε.

    Example:
        >>> import ris
        >>> from ris.markov import Component, System, balanced_likelihood_ratios
        >>> chain = System([Component("pump", 3, failure_rate=1e-3, repair_rate=1)]).chain()
        >>> result = ris.estimate(balanced_likelihood_ratios(chain), n=10_000, seed=1)
        >>> abs(result.value / ris.exact(chain).value - 1) < 0.1
        True

    References:
        Alexopoulos and Shultes (2001).
    """
    if isinstance(model, Simulated):
        return simulated(model, "balanced-likelihood-ratios")

    if isinstance(model, EpsChain):
        return lambda e: balanced_likelihood_ratios(model.at(e), level)
    return sampler_of(model, _cancelling(model.unbounded, level))


def failures(graph: Graph, level: ArrayLike | None = None) -> Mask:
    """The edges that count as failures: by the given levels, the model's own, or else the distances."""
    src, dst = graph.src, graph.dst
    level = graph.level if level is None else level
    if level is not None:
        height = np.asarray(level, float)
        if height.shape != (graph.states,):
            raise ValueError(f"level must have one number for each of the {graph.states} states")
        return graph.target[dst] | (height[dst] > np.append(height, -np.inf)[graph.rows])
    steps = np.ones(len(src))
    depth, _ = lightest(dst, src, steps, np.where(np.arange(graph.size) == graph.start, 0.0, np.inf))
    left, _ = graph.distances(steps)
    onward = (depth[dst] > depth[src]) | ((depth[dst] == depth[src]) & (left[dst] < left[src]))
    return (left[dst] < np.inf) & (graph.target[dst] | onward)


def _by_rule(model: Chain | EpsChain, rule: Rule) -> Any:
    """A rule works on leading terms, so it gives both the law at one ε and the law's orders."""
    if isinstance(model, EpsChain):
        from ris.markov.solvers.proof import EpsScheme

        return EpsScheme(model.data, rule(model.data.graph, model.data.terms), lambda e: _by_rule(model.at(e), rule))
    chain = model.unbounded
    log_q, _ = rule(chain.graph, (chain.log_p, np.zeros(len(chain.log_p))))
    return sampler_of(model, log_q)


def _biased(graph: Graph, terms: Terms, failure: Mask, rho: float, balanced: bool) -> Terms:
    """Normalise each state's failures to ``rho``, and its other edges to the rest."""
    log_a, order = terms
    possible = log_a > -np.inf
    if balanced:
        log_a, order = np.where(failure & possible, 0.0, log_a), np.where(failure, 0.0, order)
    group = 2 * graph.src + failure
    log_a, order = normalised(group, (log_a, order), 2 * graph.size)
    has_both = np.bincount(group, possible, 2 * graph.size).reshape(-1, 2).min(axis=1) > 0
    share: Floats = np.where(failure, math.log(rho), math.log1p(-rho))
    return log_a + np.where(has_both[graph.src], share, 0.0), order


def _cancelling(chain: ChainData, level: ArrayLike | None) -> Floats:
    """ln q for balanced likelihood ratios. A repair with no reverse edge undoes the worst failure into its state."""
    graph, log_p = chain.graph, chain.log_p
    src, dst = graph.src, graph.dst
    failure = failures(graph, level) & (log_p > -np.inf)
    options = np.maximum(np.bincount(src, failure, graph.size), 1)[src]
    keys, reverse = graph.rows * graph.size + dst, dst * graph.size + src
    order = np.argsort(keys)
    undone = order[np.minimum(np.searchsorted(keys, reverse, sorter=order), len(keys) - 1)]
    matched = (keys[undone] == reverse) & failure[undone]
    log_q = -np.log(options)
    for _ in range(ROUNDS):
        log_ratio = log_p - np.where(failure, log_q, 0.0)
        worst = np.full(graph.size, -np.inf)
        np.maximum.at(worst, dst[failure], log_ratio[failure])
        into = np.where(matched, log_ratio[undone], np.where(worst > -np.inf, worst, 0.0)[src])
        repair = np.where(failure, -np.inf, log_p + into)
        wanted = np.maximum(group_log_sum(src, repair, graph.size), -LOG_SAFE)[src]
        given = np.minimum(wanted, math.log(RHO))
        log_q = np.where(failure, np.log(-np.expm1(given) / options), repair + given - wanted)
    return group_normalise(src, log_q, graph.size)


# The zero-variance law q ∝ p·(cost + v), and its approximations.

APPROXIMATIONS = ("exact", "best-path", "disjoint-paths", "dominant-paths", "interpolated")
PILOT_PATHS = 10_000  # The approximation "interpolated" estimates the start's value from so many paths.


def zero_variance(model: Any, v: Any = None, *, log: bool = False, delta: float = 0.0, seed: int = 0) -> Any:
    """Steer by ``v``, an approximation of the value from each state. The true value gives no variance at all.

    Args:
        model: A `ris.Chain`, `CostChain` or `EpsChain`. A `TimedChain`, a `System` and its measures have an
            approximation of their own, and take no ``v``.
        v: A number for each state, a function of the state's number, or a name:

            - "exact", the default: the solver's values;
            - "best-path": the probability of the likeliest path, v_0;
            - "disjoint-paths": the sum of the likeliest paths that differ in their first step;
            - "dominant-paths": the sum of all paths whose steps raise v_0, or cost it less than a factor 1000;
            - "interpolated": v_0 to a power that runs from 1 at the target to what a pilot finds at the start.
        log: Whether ``v`` gives logarithms.
        delta: On a `CostChain` the law may never stop. This cost is added on stopping, and taken off each draw.
        seed: The seed of the pilot for "interpolated".

    Returns:
        A sampler, a scheme or a model, as for `crude`. On an `EpsChain`, the orders in ε are known for "best-path"
        and "dominant-paths".

    Example:
        >>> import ris
        >>> from ris.markov import zero_variance
        >>> chain = ris.Chain([[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]], 1, 3, avoid=0)
        >>> round(ris.estimate(zero_variance(chain), n=100, seed=1).value, 5)
        0.01099

    References:
        L'Ecuyer and Tuffin (2008), Example 3.
    """
    if isinstance(model, Simulated):
        if v is not None and isinstance(model, TimedChain):
            raise ValueError("a TimedChain is steered by an approximation of its own, and takes no v")
        if v is not None:
            raise ValueError("a System is steered by its own cuts; use its chain() to give v")
        return simulated(model, STEERED)
    v = "exact" if v is None else v
    if isinstance(v, str) and v not in APPROXIMATIONS:
        raise unknown("approximation", v, APPROXIMATIONS)
    chain = model.data
    if isinstance(chain, EpsData):
        if isinstance(v, str) and v in ("best-path", "dominant-paths"):
            if proved := _in_epsilon(chain, best_only=v == "best-path"):
                return proved
        return lambda e: zero_variance(model.at(e), v, log=log, seed=seed)
    named = isinstance(v, str)
    log_v = _named(chain, v, seed) if named else inputs.state_logs("v", v, model.unbounded.graph, log)
    if not delta:
        return steered(chain, log_v) if named else sampler_of(model, model.unbounded.steered(log_v))
    delta = between("delta", delta, 0)
    if not chain.has_costs:
        raise ValueError("delta is for a CostChain: on a Chain, the zero-variance law stops at the target")
    return with_stopping_cost(chain, log_v, delta)


def _named(chain: ChainData, name: str, seed: int) -> Floats:
    if name == "exact":
        return sums.log_values(chain)
    if name == "disjoint-paths":
        return sums.disjoint_paths(chain)
    if name == "dominant-paths":
        return sums.dominant_paths(chain)
    best = sums.best_path(chain)
    return _interpolated(chain, best, seed) if name == "interpolated" else best


def _interpolated(chain: ChainData, best: Floats, seed: int) -> Floats:
    """Raise the best path's values to a power, so that the start's agrees with a pilot."""
    at_start = best[chain.graph.start]
    if not -math.inf < at_start < 0:
        return best
    pilot = run(steered(chain, best), Job.checked(PILOT_PATHS, None, seed, Pool()))
    power = pilot.log_value / at_start
    finite = np.where(best > -np.inf, best, 0.0)
    return best + (power - 1) * finite * np.clip(finite / at_start, 0, 1)


def _in_epsilon(chain: EpsData, best_only: bool) -> EpsScheme | None:
    """Steer by the leading term of the likeliest path, or of all paths of its order."""
    graph = chain.graph
    log_a, b = chain.terms
    if not isinstance(found := leading(graph, log_a, b), Leading):
        return None
    log_c = found.log_constant
    if best_only:
        log_c = -shortest(graph, np.where(found.tight, -log_a, np.inf), graph.target)[0]
    order = np.where(log_c > -np.inf, found.order, 0.0)
    q = normalised(graph.src, (log_a + log_c[graph.dst], b + order[graph.dst]), graph.size)
    return EpsScheme(chain, q, lambda e: steered(chain.at(e), log_c + order * math.log(e)))
