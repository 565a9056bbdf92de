"""A scheme on a chain in ε: the leading terms of its moments, and the path or cycle that spoils one."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ris.core.checks import between
from ris.core.logs import show
from ris.core.protocols import Sampler, Term
from ris.markov.chains.graph import lightest
from ris.markov.chains.terms import SAME, EpsData, Terms
from ris.markov.solvers.orders import Leading, follow, leading

LONGEST_SHOWN = 12  # states of a path in a message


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
