"""From listed states to the chains of `ris.markov`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.logs import logs
from ris.core.protocols import Mask
from ris.markov.chains.data import ChainData
from ris.markov.chains.graph import Graph
from ris.markov.chains.inputs import sources
from ris.markov.models.chain import Chain, chain_of
from ris.markov.models.costs import cost_chain_of
from ris.markov.models.solvable import Solvable
from ris.markov.models.timed import TimedChain, timed_chain_of
from ris.markov.solvers.measures import Paths
from ris.prism.compiler.question import IS_ALLOWED, IS_TARGET, Question
from ris.prism.listing import Listed
from ris.prism.measures import Marks, measure_of

SEARCHED_STATES = 1 << 16  # of a model that is too large to list


def as_chain(question: Question, states: Listed) -> Chain | TimedChain:
    """The chain of a model whose states are all listed."""
    data = data_of(states.matrix, states.target)
    if not question.asked.is_reward:
        return bounded(question, data)
    graph = data.graph
    log_cost = logs(states.earned / np.where(graph.target, 1, states.matrix.sum(axis=1)))[graph.src]
    no_target = replace(graph, target=np.zeros(graph.size, bool))
    return cost_chain_of(ChainData(no_target, data.log_weights, log_cost))


def as_measure(question: Question, states: Listed) -> Solvable:
    """The same, for a property that is more than a hit."""
    paths = Paths(data_of(states.matrix, np.zeros_like(states.target)), question.has_rates)
    if question.is_a_hit or question.asked.is_reward:
        target, allowed = states.target, np.ones_like(states.target)
    else:
        target, allowed = (states.earned.astype(int) & mark > 0 for mark in (IS_TARGET, IS_ALLOWED))
    return measure_of(question.asked, question.window, paths, Marks(target, allowed, logs(states.earned)))


def may_miss(states: Listed) -> bool:
    """Whether the list, or the beginning of one that is not whole, shows a state that cannot reach the target."""
    size = len(states.target) if states.is_whole else min(len(states.target), SEARCHED_STATES)
    graph = data_of(lumped(states.matrix, size), np.append(states.target[:size], True)).graph
    return not graph.leading_to(graph.target, np.ones(len(graph.src), bool)).all()


def lumped(matrix: Any, size: int) -> Any:
    """The matrix of the first states, and of one more that stands for all the others."""
    part = matrix[:size]
    rows = part.data.copy(), np.minimum(part.indices, size), np.append(part.indptr, part.nnz)
    return sparse.csr_array(rows, (size + 1, size + 1))


def data_of(matrix: Any, target: Mask) -> ChainData:
    """The arrays of a square matrix whose stopping states have empty rows. State 0 is the start."""
    matrix.sum_duplicates()
    return ChainData(Graph(sources(matrix), matrix.indices.astype(np.int64), 0, target), np.log(matrix.data))


def bounded(question: Question, data: ChainData) -> Chain | TimedChain:
    """The chain for a probability, under the question's bound if it has one."""
    if question.horizon is None:
        return chain_of(data)
    return timed_chain_of(data, question.horizon) if question.has_rates else chain_of(data, int(question.horizon))
