"""A finite chain as plain arrays: all that solvers and samplers know of it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ris.core.logs import group_normalise
from ris.core.protocols import Floats, Mask
from ris.markov.chains.graph import Graph

ROUNDING = 1e-12  # probabilities that sum to within this of 1 leave nothing over


@dataclass(frozen=True, eq=False)
class ChainData:
    """The value is what a path earns on average: its costs if there are any, or else 1 on entering the target."""

    graph: Graph
    log_weights: Floats  # for each edge: a probability or a rate
    log_cost: Floats | None = None  # for each edge
    solved: dict[Hashable, Floats] = field(default_factory=dict, init=False, repr=False)  # kept here by the solvers

    @property
    def has_costs(self) -> bool:
        """Whether the value is an expected cost, and not a probability."""
        return self.log_cost is not None

    @cached_property
    def log_p(self) -> Floats:
        """ln of each edge's probability."""
        return group_normalise(self.graph.src, self.log_weights, self.graph.size)

    @cached_property
    def log_reward(self) -> Floats:
        """ln of what each edge earns."""
        if self.log_cost is not None:
            return self.log_cost
        return np.where(self.graph.target[self.graph.dst], 0.0, -np.inf)

    @cached_property
    def exit_rate(self) -> Floats:
        """The sum of each state's rates."""
        return np.bincount(self.graph.src, np.exp(self.log_weights), self.graph.size).astype(float)

    @cached_property
    def live(self) -> Mask:
        """The states from which something can still be earned."""
        graph, possible = self.graph, self.log_weights > -np.inf
        earning = np.zeros(graph.size, bool)
        earning[graph.src[possible & (self.log_reward > -np.inf)]] = True
        return graph.leading_to(earning, possible)

    @cached_property
    def reached(self) -> Mask:
        """The states that the start leads to."""
        return self.graph.reached(self.log_weights > -np.inf)

    def settled(self) -> tuple[float, str] | None:
        """ln of the value and the reason for it, where the structure alone gives it."""
        graph = self.graph
        if self.has_costs:
            return None if self.live[graph.start] else (-math.inf, "no cost can be earned")
        if graph.target[graph.start]:
            return 0.0, "the chain starts in its target"
        if not self.live[graph.start]:
            if (graph.src == graph.start).any():
                return -math.inf, "the target cannot be reached"
            return -math.inf, "the start is a stopping state (see leave_start)"
        if (self.live | graph.target)[self.reached].all():
            return 0.0, "every path reaches the target"
        return None

    def steered(self, log_v: Floats) -> Floats:
        """ln q for q ∝ p·(reward + v). Where v is zero all round, q is p, so that nothing is lost."""
        graph = self.graph
        onward = np.logaddexp(self.log_reward, np.where(self.live, log_v, -np.inf)[graph.dst]) + self.log_p
        blind = np.bincount(graph.src, onward > -np.inf, graph.size) == 0
        return group_normalise(graph.src, np.where(blind[graph.src], self.log_p, onward), graph.size)

    def log_ratio(self, log_q: Floats) -> Floats:
        """ln(p/q) for each edge that q can take."""
        return self.log_p - np.where(log_q > -np.inf, log_q, 0.0)

    def stuck(self, log_q: Floats) -> list[int]:
        """The states that q reaches and from which it never stops."""
        graph = self.graph
        drawn = (log_q > -np.inf) & self.live[graph.src]
        ends = ~self.live | (np.bincount(graph.src, np.exp(log_q), graph.size) < 1 - ROUNDING)
        return np.flatnonzero(graph.reached(drawn) & ~graph.leading_to(ends, drawn)).tolist()


def jump_chain(graph: Graph, log_weights: Floats) -> ChainData:
    """The chain without its self-loops, which reaches the target with the same probability."""
    return ChainData(graph, np.where(graph.src == graph.dst, -np.inf, log_weights))
