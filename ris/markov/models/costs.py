"""Chains that earn a cost on each transition."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.logs import group_log_sum, logs
from ris.markov.chains import inputs
from ris.markov.chains.data import ChainData
from ris.markov.models.chain import Chain


class CostChain(Chain):
    """The expected sum of the costs of the transitions made before the chain enters ``stop``.

    Args:
        matrix: The transition matrix, as for `ris.Chain`.
        start: A state, or a probability for each state.
        stop: A state, a collection of states or a boolean mask.
        costs: A matrix with the cost of each transition, or one number for each state. That number is a cost for
            leaving the state or, with ``rates``, a cost for each unit of time spent in it.
        rates: Whether the matrix holds the rates of a continuous-time chain.
        leave_start: Whether the chain takes one step before it may stop.

    Example:
        >>> import ris
        >>> from ris.markov import CostChain
        >>> steps = CostChain([[0.75, 0.25], [0, 1]], start=0, stop=1, costs=[1, 0])
        >>> round(ris.exact(steps).value, 6)
        4.0

    References:
        L'Ecuyer and Tuffin (2008).
    """

    def __init__(
        self, matrix: Any, start: Any, stop: Any, costs: Any, *, rates: bool = False, leave_start: bool = False
    ) -> None:
        super().__init__(matrix, start, (), stop, rates=rates, leave_start=leave_start)
        graph = self.unbounded.graph
        if sparse.issparse(costs) or np.ndim(costs) == inputs.MATRIX:
            given = inputs.entries("costs", costs, size=graph.states)
            log_cost = logs(inputs.on_edges(graph, given, np.zeros(graph.states)))
        else:
            by_state = inputs.state_logs("costs", costs, graph)[: graph.states]
            log_cost = np.append(by_state, -np.inf)[graph.rows]  # drawing a random start is free
            if rates:
                log_cost -= group_log_sum(graph.src, self.unbounded.log_weights, graph.size)[graph.src]
        self.unbounded = replace(self.unbounded, log_cost=log_cost)


def cost_chain_of(data: ChainData) -> CostChain:
    """A chain with costs from arrays that are already checked."""
    chain = CostChain.__new__(CostChain)
    chain.unbounded, chain.horizon = data, None
    return chain
