"""A scheme on a chain in ε: the leading terms of its moments, and the path or cycle that spoils one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris.core.checks import between
from ris.core.jit import inline, kernel
from ris.core.logs import LOG_SAFE, group_log_sum, logs, show
from ris.core.protocols import Floats, Ints, Mask, Sampler, Term
from ris.core.threads import interruptibly
from ris.markov.chains import ROUNDING, Graph, lightest, pointers
from ris.markov.solvers.sums import solve
from ris.markov.terms import SAME, EpsData, Terms

# The leading term in ε of a sum over paths whose edges weigh a·ε^b.
#
# The order is that of the lightest path. The constant sums the paths of that order, which use only the edges that are
# tight for the distances.

NUDGE = 1e-7  # A sum that converges once each ln a is this much less is on the very edge of diverging.
SHORTER = 1e-10  # A path must gain this much to replace another, or rounding would make cycles.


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
        slack = -np.expm1(np.minimum(group_log_sum(src, log_a[inner], size), LOG_SAFE))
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


LONGEST_SHOWN = 12  # A message shows at most so many states of a path.


def truth_term(chain: EpsData) -> Term | None:
    """The leading term of γ; None if a cycle's probability tends to 1."""
    found = leading(chain.graph, *chain.terms)
    return _at(found, chain.graph.start) if isinstance(found, Leading) else None


class EpsScheme:
    """A scheme ``ε -> sampler`` whose law has the leading terms ``q``. It is a `Provable`."""

    def __init__(self, chain: EpsData, q: Terms, sampler: Callable[[float], Sampler]) -> None:
        self._chain = chain
        self._graph = chain.graph
        self._p, self._q = chain.terms, q
        self._sampler = sampler
        self._terms: dict[float, Term | None] = {}

    def __call__(self, e: float) -> Sampler:
        """The sampler at one ε."""
        return self._sampler(e)

    def truth_term(self) -> Term | None:
        """The leading term of γ; None if a cycle's probability tends to 1."""
        return self._truth

    def moment_term(self, k: float) -> Term | None:
        """The leading term of E[Y^k], whose paths weigh p^k/q^(k-1); None if a cycle's weight tends to 1."""
        if between("k", k, 0) not in self._terms:
            self._terms[k] = self._moment(k)
        return self._terms[k]

    @cached_property
    def _truth(self) -> Term | None:
        return truth_term(self._chain)

    def _moment(self, k: float) -> Term | None:
        log_p, b = self._p
        log_q, c = self._q
        start = self._graph.start
        drawn = log_q > -np.inf
        log_a = np.where(drawn, k * log_p - (k - 1) * np.where(drawn, log_q, 0.0), -np.inf)
        found = leading(self._graph, log_a, k * b - (k - 1) * c)
        if not isinstance(found, Leading):
            return None if found is None else Term(-math.inf, math.inf, self._cycle(found.cycle, k))
        term, truth = _at(found, start), self._truth
        if truth is None or k <= 1 or truth.order == math.inf:
            return term
        if term.order < k * truth.order - SAME:
            path = follow(self._graph, found.first_edge, start)
        elif term.log_constant > k * truth.log_constant + SAME:
            path = self._most_undersampled(found, log_a)
        else:
            return term
        bounded = term.order > k * truth.order - SAME
        return Term(term.order, term.log_constant, self._path(path, k, truth, bounded))

    def _most_undersampled(self, found: Leading, log_a: np.ndarray) -> list[int]:
        """A leading path of the moment, through the edge whose share of it most exceeds its share under q."""
        graph = self._graph
        log_q, c = self._q
        edges = found.tight & graph.reached(found.tight)[graph.src]
        log_share = np.full(len(edges), -np.inf)
        log_share[edges] = log_a[edges] + found.log_constant[graph.dst[edges]] - found.log_constant[graph.src[edges]]
        limit_of_q = np.where(c < SAME, np.exp(log_q), 0.0)
        worst = int(np.argmax(np.where(edges, np.exp(log_share) - limit_of_q, -np.inf)))
        goal = np.where(np.arange(graph.size) == graph.src[worst], 0.0, np.inf)
        following = lightest(graph.src, graph.dst, np.where(edges, 1.0, np.inf), goal)[1]
        path = []
        state = graph.start
        while state != graph.src[worst]:
            first, last = graph.indptr[state : state + 2]
            path.append(int(first + np.searchsorted(graph.dst[first:last], following[state])))
            state = following[state]
        return [*path, worst, *follow(graph, found.first_edge, int(graph.dst[worst]))]

    def _path(self, edges: list[int], k: float, truth: Term, bounded: bool) -> str:
        log_p, order = (float(column[edges].sum()) for column in self._p)
        if bounded and order < truth.order + SAME:
            need = f"{show(log_p - truth.log_constant)}, its share of γ"
        else:
            need = f"of an order {'below' if bounded else 'no higher than'} ε^{k * (order - truth.order) / (k - 1):g}"
        return f"the path {self._described(edges)}, where it would have to be {need}"

    def _cycle(self, edges: list[int], k: float) -> str:
        if not edges:
            return "a set of cycles whose weights p^k/q^(k-1) sum to more than 1"
        log_p, order = (float(column[edges].sum()) * k / (k - 1) for column in self._p)
        return f"the cycle {self._described(edges)}, where it would have to be above {_monomial(log_p, order)}"

    def _described(self, edges: list[int]) -> str:
        graph = self._graph
        states = [graph.name(state) for state in (graph.src[edges[0]], *graph.dst[edges])]
        if len(states) > LONGEST_SHOWN:
            states[LONGEST_SHOWN // 2 : -LONGEST_SHOWN // 2] = [f"({len(states) - LONGEST_SHOWN:,} more)"]
        p, q = (_monomial(log_a[edges].sum(), order[edges].sum()) for log_a, order in (self._p, self._q))
        return f"{' → '.join(states)}: its probability is {p} in the model and {q} under the scheme"


def _at(found: Leading, state: int) -> Term:
    return Term(float(found.order[state]), float(found.log_constant[state]))


def _monomial(log_a: float, order: float) -> str:
    return show(log_a) + (f"·ε^{order:g}" if abs(order) > SAME else "")
