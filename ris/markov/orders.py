"""The leading term in ε of a sum over paths whose edges weigh a·ε^b.

The order is that of the lightest path. The constant sums the paths of that order, which use only the edges that
are tight for the distances.
"""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.jit import kernel
from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.graph import Graph, pointers
from ris.markov.solver import solve

SAME = 1e-9


@dataclass(frozen=True)
class Leading:
    """For each state, the order and ln constant of the sum over its paths to the target."""

    order: Floats
    log_constant: Floats
    tight: Mask
    first_edge: Ints  # of a lightest path


@dataclass(frozen=True)
class Divergent:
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
    if _constants(graph, log_a - 1e-7, tight, live & ~graph.target).max() < np.inf:
        return None
    return Divergent(shortest(graph, np.where(tight, -log_a, np.inf), graph.target)[2])


def shortest(graph: Graph, weights: Floats, goal: Mask) -> tuple[Floats, Ints, list[int]]:
    """Distances to the goal under weights of either sign, each state's first edge, and a negative cycle if any."""
    into = np.flatnonzero(weights < np.inf)
    into = into[np.argsort(graph.dst[into], kind="stable")]
    distance, first_edge = np.where(goal, 0.0, np.inf), np.full(graph.size, -1)
    indptr = pointers(graph.dst[into], graph.size)
    state = _bellman_ford(indptr, into, graph.src, graph.dst, weights, distance, first_edge)
    return distance, first_edge, follow(graph, first_edge, state) if state >= 0 else []


def follow(graph: Graph, first_edge: Ints, state: int) -> list[int]:
    """The edges from a state to the goal, or round its cycle."""
    edges = [int(first_edge[state])] if first_edge[state] >= 0 else []
    while edges and (at := graph.dst[edges[-1]]) != state and first_edge[at] >= 0:
        edges.append(int(first_edge[at]))
    return edges


def _constants(graph: Graph, log_a: Floats, tight: Mask, inside: Mask) -> Floats:
    result, place = np.where(graph.target, 0.0, -np.inf), np.cumsum(inside) - 1
    if size := int(inside.sum()):
        inner, last = tight & inside[graph.dst], tight & graph.target[graph.dst]
        src, dst = place[graph.src[inner]], place[graph.dst[inner]]
        slack = -np.expm1(np.minimum(group_log_sum(src, log_a[inner], size), 700))
        slack[np.abs(slack) < 1e-12] = 0
        log_b = group_log_sum(place[graph.src[last]], log_a[last], size)
        sides = np.column_stack([log_b, logs(np.maximum(slack, 0)), logs(np.maximum(-slack, 0))])
        result[inside] = solve(src, dst, log_a[inner], sides)
    return result


@kernel
def _bellman_ford(
    indptr: Ints, into: Ints, src: Ints, dst: Ints, weights: Floats, distance: Floats, first_edge: Ints
) -> int:
    """Returns a state on a negative cycle, or -1. Such a cycle shows as a cycle of first edges."""
    size = len(distance)
    queue, queued, mark = np.empty(size, np.int64), distance < math.inf, np.empty(size, np.int64)
    head = tail = changes = 0
    for state in range(size):
        if queued[state]:
            queue[tail], tail = state, tail + 1
    while head < tail:
        j = queue[head % size]
        queued[j], head = False, head + 1
        for at in range(indptr[j], indptr[j + 1]):
            edge = into[at]
            if weights[edge] + distance[j] < distance[src[edge]] - SAME / 10:
                i = src[edge]
                distance[i], first_edge[i], changes = weights[edge] + distance[j], edge, changes + 1
                if not queued[i]:
                    queue[tail % size], queued[i], tail = i, True, tail + 1
        if changes > size:
            changes = 0
            for state in range(size):
                mark[state] = -1
            for state in range(size):
                i = state
                while mark[i] < 0 and first_edge[i] >= 0:
                    mark[i], i = state, dst[first_edge[i]]
                if mark[i] == state:
                    return i
    return -1
