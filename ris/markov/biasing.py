"""Crude sampling and failure biasing. Given an `EpsChain`, each returns a scheme whose orders in ε are known."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between
from ris.core.logs import group_log_sum, group_normalise
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chain import Terms
from ris.markov.graph import Graph, lightest

SAME_ORDER = 1e-9
ROUNDS = 20  # a ratio depends on those of the levels below, ever more faintly


def crude(model: Any) -> Any:
    """Sample the model's own law."""
    return model._scheme("crude") if hasattr(model, "_scheme") else model._apply(lambda graph, terms: terms)


def simple_failure_biasing(model: Any, rho: float = 0.8, level: ArrayLike | None = None) -> Any:
    """Give the failures of each state the total probability ``rho``, shared as in the model.

    A failure is a transition into the target or to a higher ``level``, such as the number of failed components.
    Without levels it is one that leads further from the start or, at the same distance, nearer the target.
    """
    between("rho", rho, 0, 1)
    if hasattr(model, "_scheme"):
        return model._scheme("simple-failure-biasing", rho)
    return model._apply(lambda graph, terms: _biased(graph, terms, failures(graph, level), rho, balanced=False))


def balanced_failure_biasing(model: Any, rho: float = 0.8, level: ArrayLike | None = None) -> Any:
    """As `simple_failure_biasing`, but the failures of a state share equally (Shahabuddin, 1994)."""
    between("rho", rho, 0, 1)
    if hasattr(model, "_scheme"):
        return model._scheme("balanced-failure-biasing", rho)
    return model._apply(lambda graph, terms: _biased(graph, terms, failures(graph, level), rho, balanced=True))


def balanced_likelihood_ratios(model: Any, level: ArrayLike | None = None) -> Any:
    """Give each repair the probability that cancels the likelihood ratio of the failure that it undoes.

    Cycles then weigh about 1 (Alexopoulos and Shultes, 2001). The failures share the rest, which is at least a fifth.
    """
    if hasattr(model, "_scheme"):
        return model._scheme("balanced-likelihood-ratios")
    if hasattr(model, "at"):
        return lambda e: balanced_likelihood_ratios(model.at(e), level)
    graph, log_p = model._graph, model._log_p
    possible, src, dst = log_p > -np.inf, graph.src, graph.dst
    failure = failures(graph, level) & possible
    options = np.maximum(np.bincount(src, failure, graph.size), 1)[src]
    keys, reverse = graph.rows * graph.size + dst, dst * graph.size + src
    order = np.argsort(keys)
    undone = order[np.minimum(np.searchsorted(keys, reverse, sorter=order), len(keys) - 1)]
    matched, log_q = (keys[undone] == reverse) & failure[undone], -np.log(options)
    for _ in range(ROUNDS):
        log_ratio, worst = log_p - np.where(failure, log_q, 0.0), np.full(graph.size, -np.inf)
        np.maximum.at(worst, dst[failure], log_ratio[failure])
        into = np.where(matched, log_ratio[undone], np.where(worst > -np.inf, worst, 0.0)[src])
        repair = np.where(failure, -np.inf, log_p + into)
        wanted = np.maximum(group_log_sum(src, repair, graph.size), -700)[src]
        given = np.minimum(wanted, math.log(0.8))
        log_q = np.where(failure, np.log(-np.expm1(given) / options), repair + given - wanted)
    return model._sampler(group_normalise(src, log_q, graph.size))


def failures(graph: Graph, level: ArrayLike | None = None) -> Mask:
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


def normalised(group: Ints, terms: Terms, size: int) -> Terms:
    """The leading term of each entry over the sum of its group."""
    log_a, order = terms
    lowest = np.full(size, np.inf)
    np.minimum.at(lowest, group, np.where(log_a > -np.inf, order, np.inf))
    order = np.where(log_a > -np.inf, order - np.where(lowest < np.inf, lowest, 0.0)[group], 0.0)
    leading = (order < SAME_ORDER) & (log_a > -np.inf)
    shares = group_normalise(group, np.where(leading, log_a, -np.inf), size)
    log_sum = np.zeros(size)
    log_sum[group[leading]] = log_a[leading] - shares[leading]
    return np.where(leading, shares, log_a - log_sum[group]), np.where(leading, 0.0, order)


def _biased(graph: Graph, terms: Terms, failure: Mask, rho: float, balanced: bool) -> Terms:
    log_a, order = terms
    possible = log_a > -np.inf
    if balanced:
        log_a, order = np.where(failure & possible, 0.0, log_a), np.where(failure, 0.0, order)
    group = 2 * graph.src + failure
    log_a, order = normalised(group, (log_a, order), 2 * graph.size)
    has_both = np.bincount(group, possible, 2 * graph.size).reshape(-1, 2).min(axis=1) > 0
    share: Floats = np.where(failure, math.log(rho), math.log1p(-rho))
    return log_a + np.where(has_both[graph.src], share, 0.0), order
