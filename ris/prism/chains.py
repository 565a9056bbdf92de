"""From listed states to the chains of `ris.markov`, and to bounds where the list is only a beginning."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ris.core.logs import logs
from ris.core.protocols import Mask
from ris.markov import defaults
from ris.markov.chains.data import ChainData
from ris.markov.chains.graph import Graph
from ris.markov.chains.inputs import sources
from ris.markov.models.chain import Chain, chain_of
from ris.markov.models.costs import CostChain, cost_chain_of
from ris.markov.models.timed import TimedChain, timed_chain_of
from ris.prism.compiler.question import Question
from ris.prism.listing import Listed

BRACKET_EDGES = (1 << 13, 1 << 16, 1 << 19, 1 << 21)  # of the beginnings that are solved, in turn
CLOSED = 1e-10  # bounds this close, in relative terms, are as good as a solver's value
MAY_MISS = "The target may never be reached, so the expected reward is infinite."


class Bracket(NamedTuple):
    """ln of a lower and an upper bound on a probability, from so many states."""

    low: float
    high: float
    states: int

    @property
    def is_closed(self) -> bool:
        """Whether the bounds give the value."""
        return self.high <= self.low + CLOSED


def as_chain(question: Question, states: Listed, notes: list[str]) -> Chain | TimedChain:
    """The chain of a model whose states are all listed."""
    data = _data(states.matrix, states.target)
    if not question.is_reward:
        return _bounded(question, data)
    graph = data.graph
    if not graph.leading_to(graph.target, np.ones(len(graph.src), bool)).all():
        notes.append(MAY_MISS)
        return CostChain([[1.0]], 0, (), [1.0])
    log_cost = logs(states.earned / np.where(graph.target, 1, states.matrix.sum(axis=1)))[graph.src]
    no_target = replace(graph, target=np.zeros(graph.size, bool))
    return cost_chain_of(ChainData(no_target, data.log_weights, log_cost))


def beginning(states: Listed) -> Listed:
    """As much of a list as `brackets` will use."""
    size = _rows_within(states, BRACKET_EDGES[-1])
    return Listed(states.matrix[:size], states.target[:size].copy(), states.earned[:0].copy())


def brackets(question: Question, states: Listed) -> Iterator[Bracket]:
    """Ever closer bounds. A path that leaves the first states counts as a miss in one, and as a hit in the other."""
    for size in sorted({_rows_within(states, edges) for edges in BRACKET_EDGES} - {0}):
        part = states.matrix[:size]
        rows = part.data.copy(), np.minimum(part.indices, size), np.append(part.indptr, part.nnz)
        matrix = sparse.csr_array(rows, (size + 1, size + 1))
        targets = np.append(states.target[:size], False), np.arange(size + 1) == size
        with suppress(ValueError):  # the solver has given up, as it would on more states
            low, leaving = (defaults.log_exact(_bounded(question, _data(matrix, target))) for target in targets)
            assert low is not None
            assert leaving is not None
            yield Bracket(low, min(float(np.logaddexp(low, leaving)), 0.0), size)
            continue
        return


NOTHING_KNOWN = Bracket(-math.inf, 0.0, 0)


def _rows_within(states: Listed, edges: int) -> int:
    return int(np.searchsorted(states.matrix.indptr, edges, side="right")) - 1


def _data(matrix: Any, target: Mask) -> ChainData:
    matrix.sum_duplicates()
    return ChainData(Graph(sources(matrix), matrix.indices.astype(np.int64), 0, target), np.log(matrix.data))


def _bounded(question: Question, data: ChainData) -> Chain | TimedChain:
    if question.horizon is None:
        return chain_of(data)
    return timed_chain_of(data, question.horizon) if question.has_rates else chain_of(data, int(question.horizon))
