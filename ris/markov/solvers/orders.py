"""The leading term in ε of a sum over paths whose edges weigh a·ε^b.

The order is that of the lightest path. The constant sums the paths of that order, which use only the edges that
are tight for the distances.
"""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.core.threads import interruptibly
from ris.markov.chains.data import ROUNDING
from ris.markov.chains.graph import Graph, pointers
from ris.markov.chains.terms import SAME
from ris.markov.solvers.sums import solve

NUDGE = 1e-7  # a sum that converges once each ln a is this much less is on the very edge of diverging
SHORTER = 1e-10  # a path must gain this much to replace another, or rounding would make cycles
LOG_HUGE = 700  # a row's sum is cut off here, short of overflow


@dataclass(frozen=True)
class Leading:
    """For each state, the order and ln constant of the sum over its paths to the target."""

    order: Floats
    log_constant: Floats
    tight: Mask
    first_edge: Ints  # of a lightest path


@dataclass(frozen=True)
class Divergent:
    """The sum over paths is infinite for every small ε."""

    cycle: list[int]  # edges; empty if no single cycle is to blame


def leading(graph: Graph, log_a: Floats, order: Floats) -> Leading | Divergent | None:
    """None if some cycles return with a weight that tends to 1, since lower terms then decide."""
    possible = log_a > -np.inf
    live = graph.reached(possible) & graph.leading_to(graph.target, possible)
    edges = possible & live[graph.src] & live[graph.dst]
    distance, first_edge, cycle = shortest(graph, np.where(edges, order, np.inf), graph.target)
    if cycle:
        return Divergent(cycle)
    finite = np.where(live, distance, 0.0)
    tight = edges & (order + finite[graph.dst] - finite[graph.src] < SAME)
    log_constant = _constants(graph, log_a, tight, live & ~graph.target)
    if log_constant.max() < np.inf:
        return Leading(distance, log_constant, tight, first_edge)
    if _constants(graph, log_a - NUDGE, tight, live & ~graph.target).max() < np.inf:
        return None
    return Divergent(shortest(graph, np.where(tight, -log_a, np.inf), graph.target)[2])


def shortest(graph: Graph, weights: Floats, goal: Mask) -> tuple[Floats, Ints, list[int]]:
    """Distances to the goal under weights of either sign, each state's first edge, and a negative cycle if any."""
    into = np.flatnonzero(weights < np.inf)
    into = into[np.argsort(graph.dst[into], kind="stable")]
    distance = np.where(goal, 0.0, np.inf)
    first_edge = np.full(graph.size, -1)
    indptr = pointers(graph.dst[into], graph.size)
    state = interruptibly(_bellman_ford, indptr, into, graph.src, graph.dst, weights, distance, first_edge)
    return distance, first_edge, follow(graph, first_edge, state) if state >= 0 else []


def follow(graph: Graph, first_edge: Ints, state: int) -> list[int]:
    """The edges from a state to the goal, or round its cycle."""
    edges = [int(first_edge[state])] if first_edge[state] >= 0 else []
    while edges and (at := graph.dst[edges[-1]]) != state and first_edge[at] >= 0:
        edges.append(int(first_edge[at]))
    return edges


def _constants(graph: Graph, log_a: Floats, tight: Mask, inside: Mask) -> Floats:
    """ln of the sum of a over the tight paths from each state to the target."""
    result = np.where(graph.target, 0.0, -np.inf)
    place = np.cumsum(inside) - 1
    if size := int(inside.sum()):
        inner, last = tight & inside[graph.dst], tight & graph.target[graph.dst]
        src, dst = place[graph.src[inner]], place[graph.dst[inner]]
        slack = -np.expm1(np.minimum(group_log_sum(src, log_a[inner], size), LOG_HUGE))
        slack[np.abs(slack) < ROUNDING] = 0
        log_b = group_log_sum(place[graph.src[last]], log_a[last], size)
        sides = np.column_stack([log_b, logs(np.maximum(slack, 0)), logs(np.maximum(-slack, 0))])
        result[inside] = solve(src, dst, log_a[inner], sides)
    return result


@inline
def _on_a_cycle(dst: Ints, first_edge: Ints, mark: Ints) -> int:
    """A state on a cycle of first edges, or -1. ``mark`` is scratch: the state from which each was first reached."""
    for state in range(len(mark)):
        mark[state] = -1
    for state in range(len(mark)):
        i = state
        while mark[i] < 0 and first_edge[i] >= 0:
            mark[i] = state
            i = dst[first_edge[i]]
        if mark[i] == state:
            return i
    return -1


@kernel
def _bellman_ford(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, into: Ints, src: Ints, dst: Ints, weights: Floats, distance: Floats, first_edge: Ints
) -> int:
    """Lower each state's ``distance`` and set its ``first_edge``. Returns a state on a negative cycle, or -1.

    The edges into state j are ``into[indptr[j] : indptr[j + 1]]``, and each edge has its ``src``, ``dst`` and weight.
    A negative cycle shows as a cycle of first edges.
    """
    size = len(distance)
    queue, mark = np.empty(size, np.int64), np.empty(size, np.int64)
    queued = distance < math.inf
    head = tail = changes = 0
    for state in range(size):
        if queued[state]:
            queue[tail] = state
            tail += 1
    while head < tail:
        j = queue[head % size]
        queued[j] = False
        head += 1
        for at in range(indptr[j], indptr[j + 1]):
            edge = into[at]
            i = src[edge]
            if weights[edge] + distance[j] < distance[i] - SHORTER:
                distance[i] = weights[edge] + distance[j]
                first_edge[i] = edge
                changes += 1
                if not queued[i]:
                    queue[tail % size] = i
                    queued[i] = True
                    tail += 1
        if changes > size:
            changes = 0
            found = _on_a_cycle(dst, first_edge, mark)
            if found >= 0:
                return found
    return -1
