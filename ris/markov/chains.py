"""A finite chain as plain arrays: all that solvers and samplers know of it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ris.core.logs import group_normalise
from ris.core.protocols import Floats, Ints, Mask
from ris.core.text import label

RANDOM_START = -1  # This stands for the row of a start that is drawn at random.


@dataclass(frozen=True, eq=False)
class Graph:
    """Edges sorted by source and destination. Stopping states have none.

    A random start, or a start that is itself a stopping state, is an extra last state. ``copied`` then is
    RANDOM_START, or the state whose row it copies.
    """

    src: Ints
    dst: Ints
    start: int
    target: Mask
    copied: int | None = None
    names: Any = None  # of the states, in order
    level: Floats | None = None  # how many components have failed, where the model knows

    @property
    def size(self) -> int:
        """How many states there are, with the extra start."""
        return len(self.target)

    @property
    def states(self) -> int:
        """How many states the user knows of."""
        return self.size if self.copied is None else self.size - 1

    @cached_property
    def indptr(self) -> Ints:
        """Where each state's edges begin, and at last their number."""
        return pointers(self.src, self.size)

    @cached_property
    def rows(self) -> Ints:
        """The row of the user's matrix that each edge comes from."""
        return self.src if self.copied is None else np.where(self.src == self.states, self.copied, self.src)

    def name(self, state: int) -> str:
        """A state as messages call it."""
        if state == self.states:
            return "the start" if self.copied in (None, RANDOM_START) else self.name(int(self.copied or 0))
        return str(state) if self.names is None else label(self.names[state])

    def edge_name(self, edge: int) -> str:
        """An edge as messages call it."""
        return f"{self.name(int(self.src[edge]))} → {self.name(int(self.dst[edge]))}"

    def reached(self, edges: Mask) -> Mask:
        """The states that the start leads to along the given edges."""
        return _spread(self._pattern(edges), np.array([self.start]))

    def leading_to(self, goal: Mask, edges: Mask) -> Mask:
        """The states that lead to the goal along the given edges."""
        return _spread(self._pattern(edges).tocsc(), np.flatnonzero(goal))

    def _pattern(self, edges: Mask) -> Any:
        """The given edges as a sparse matrix. The others become loops, which lead nowhere."""
        ends = self.dst if edges.all() else np.where(edges, self.dst, self.src)
        return sparse.csr_array((edges, *_narrow(ends, self.indptr)), shape=(self.size, self.size))

    def distances(self, weights: Floats) -> tuple[Floats, Ints]:
        """The lightest path from each state to the target: its weight, and its next state."""
        return lightest(self.src, self.dst, weights, np.where(self.target, 0.0, np.inf))


def pointers(group: Ints, size: int) -> Ints:
    """Where each group begins in a sorted array, and at last its length."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=size))])


def by_rows(src: Ints, dst: Ints, values: Floats, size: int) -> Any:
    """The sparse matrix of edges that are sorted by source. Nothing is summed or dropped, so it may hold logs."""
    return sparse.csr_array((values, *_narrow(dst, pointers(src, size))), shape=(size, size))


def _narrow(indices: Ints, indptr: Ints) -> tuple[Ints, Ints]:
    """SciPy's graph searches take 32-bit indices."""
    return indices.astype(np.int32), indptr.astype(np.int32)


def _spread(matrix: Any, seeds: Ints) -> Mask:
    """The states that the seeds lead to, along the rows of a CSR matrix or the columns of a CSC one."""
    size, edges = matrix.shape[0], matrix.nnz + len(seeds)
    arrays = np.concatenate([matrix.indices, seeds], dtype=np.int32), np.append(matrix.indptr, np.int32(edges))
    rooted = sparse.csr_array((np.ones(edges), *arrays), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


def lightest(src: Ints, dst: Ints, weights: Floats, final: Floats) -> tuple[Floats, Ints]:
    """Minimise the weights along a path plus ``final`` at its end. No weight may be negative."""
    size = len(final)
    ends = np.flatnonzero(final < np.inf)
    kept = weights < np.inf
    edges = np.concatenate([dst[kept], np.full(len(ends), size)]), np.concatenate([src[kept], ends])
    matrix = sparse.csr_array((np.concatenate([weights[kept], final[ends]]), edges), shape=(size + 1, size + 1))
    distance, following = csgraph.dijkstra(matrix, indices=size, return_predecessors=True)
    return distance[:size], following[:size].astype(np.int64)


ROUNDING = 1e-12  # Probabilities that sum to within this of 1 leave nothing over.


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


# A bound on steps, as a chain without one: a copy of the states for each step.

MOST_UNROLLED = 20_000_000  # A sampler of so many states and transitions takes some GB.


def moves(chain: ChainData, horizon: int) -> int:
    """How many edges a path may take. The edge that draws a random start is not a step."""
    return horizon + (chain.graph.copied == RANDOM_START)


def unrolled_size(chain: ChainData, horizon: int) -> int:
    """How many states and transitions `unrolled` would make."""
    return moves(chain, horizon) * (chain.graph.size + len(chain.graph.src))


def unrolled(chain: ChainData, horizon: int) -> ChainData:
    """The chain in which state i after t moves has the number t·size + i."""
    graph, count = chain.graph, moves(chain, horizon)
    if unrolled_size(chain, horizon) > max(MOST_UNROLLED, unrolled_size(chain, 1)):
        raise ValueError(
            f"a scheme needs a copy of the {graph.states:,} states for each of the {horizon:,} steps of the horizon, "
            "which is too many; solve the chain with exact, or estimate it with no scheme"
        )
    first = np.arange(count)[:, None] * graph.size
    src, dst = (first + graph.src).ravel(), (first + graph.size + graph.dst).ravel()
    copies = Graph(src, dst, graph.start, np.tile(graph.target, count + 1), names=_Names(graph))
    return ChainData(copies, over_steps(chain, horizon, chain.log_p))


def over_steps(chain: ChainData, horizon: int, values: Floats) -> Floats:
    """From a value for each edge of the chain to one for each edge of `unrolled`."""
    return np.tile(values, moves(chain, horizon))


@dataclass(frozen=True)
class _Names:
    """Messages call each copy by the name of its state."""

    graph: Graph

    def __getitem__(self, state: int) -> str:
        return self.graph.name(state % self.graph.size)
