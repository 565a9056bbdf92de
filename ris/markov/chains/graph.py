"""The structure of a finite chain: which transitions exist, and where paths start and stop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ris.core.protocols import Floats, Ints, Mask
from ris.core.text import label

RANDOM_START = -1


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
