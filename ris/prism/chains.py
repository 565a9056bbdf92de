"""From listed states to the chains of `ris.markov`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ris.core.logs import logs
from ris.core.protocols import Floats, Mask
from ris.markov.chains import ChainData, Graph
from ris.markov.inputs import sources
from ris.markov.models import Chain, Solvable, TimedChain, chain_of, cost_chain_of, timed_chain_of
from ris.markov.solvers.measures import LongRun, Transient
from ris.prism.listing import Listed
from ris.prism.properties import CUMULATIVE, INSTANT, LONG_RUN, NEXT, Property, Window
from ris.prism.question import IS_ALLOWED, IS_TARGET, Question

# From a property that is more than a hit to the solver that answers it, for PRISM text and explicit files alike.


class Marks(NamedTuple):
    """What a property says of each state. A reward is for a step, or for a unit of time."""

    target: Mask
    allowed: Mask
    log_reward: Floats


def measure_of(asked: Property, window: Window, paths: Transient, marks: Marks) -> Solvable:
    """The model for `ris.exact`. Nothing is solved until then."""
    target, allowed, log_reward = marks
    long_run = cache(lambda: LongRun(paths.chain, has_rates=paths.has_rates))
    solvers: dict[str, Callable[[bool], float]]
    if asked.is_reward:
        solvers = {
            LONG_RUN: lambda _: long_run().log_average(log_reward),
            CUMULATIVE: lambda _: paths.earned_by(log_reward, window.last),
            INSTANT: lambda _: paths.mean_at(log_reward, window.last),
        }
        solve = solvers.get(asked.kind, lambda _: paths.earned_until(log_reward, target))
    else:
        solvers = {
            LONG_RUN: lambda side: long_run().log_average(logs(target == side)),
            NEXT: lambda side: paths.next_in(target == side),
        }
        solve = solvers.get(asked.kind, lambda side: paths.until(allowed, target, *window, succeeds=side))
    return Solvable(solve, is_probability=not asked.is_reward, is_negated=asked.is_negated)


SEARCHED_STATES = 1 << 16  # So many states of a model that is too large to list are searched for a trap.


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
    paths = Transient(data_of(states.matrix, np.zeros_like(states.target)), question.has_rates)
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
