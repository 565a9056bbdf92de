"""Turns users' matrices and state lists into checked arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from ris.core.logs import group_normalise, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chains import RANDOM_START, ChainData, Graph

ROW_TOLERANCE = 1e-8  # A row may sum to this far from 1.
SINGLE_PRECISION_TOLERANCE = 1e-6  # A row of float32 may be this far off.
NO_WASTE = 1e-14  # A sampling law that wastes less of a row than this does so only by rounding.
MATRIX = 2  # A matrix has so many dimensions.


def entries(name: str, matrix: Any, rates: bool = False, size: int | None = None) -> Any:
    """A canonical sparse copy. The negative diagonal of a generator is dropped."""
    try:
        given = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if given.dtype.kind == "c":
            raise TypeError("it is complex")
        given = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a square matrix of real numbers: {error}") from None
    if given.ndim != MATRIX or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"{name} must be a square matrix, not of shape {given.shape}")
    if size is not None and given.shape[0] != size:
        raise ValueError(f"{name} has {given.shape[0]} states, but the chain has {size}")
    result = sparse.csr_array(given)
    result.sum_duplicates()
    if not (result.data.min(initial=0) >= 0 and result.data.max(initial=0) < np.inf):
        rows = sources(result)
        if rates:
            result.data[(rows == result.indices) & (result.data < 0)] = 0
        if len(bad := np.flatnonzero(~((result.data >= 0) & (result.data < np.inf)))):
            entry = f"{result.data[bad[0]]} from state {rows[bad[0]]} to state {result.indices[bad[0]]}"
            raise ValueError(f"{name} has the entry {entry}; entries must be finite and not negative")
    result.eliminate_zeros()
    return result


def sources(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def tolerance(matrix: Any) -> float:
    """How far from 1 this matrix's rows may sum."""
    return SINGLE_PRECISION_TOLERANCE if getattr(matrix, "dtype", None) == np.float32 else ROW_TOLERANCE


def check_rows(name: str, matrix: Any, allowed: float, among: Mask | None = None) -> Floats:
    """Return the row sums. A row of zeros is a dead end."""
    sums = np.asarray(matrix.sum(axis=1))
    bad = (np.abs(sums - 1) > allowed) & (sums > 0)
    if len(states := np.flatnonzero(bad if among is None else bad & among)):
        others = f" ({len(states) - 1} more rows are off too)" if len(states) > 1 else ""
        raise ValueError(f"in {name}, the row of state {states[0]} sums to {sums[states[0]]:.15g}, not 1{others}")
    return sums


def state_mask(name: str, states: Any, size: int) -> Mask:
    """From one state, any collection of states, or a boolean mask."""
    given = np.atleast_1d(list(states) if np.iterable(states) and not isinstance(states, np.ndarray | str) else states)
    if given.dtype == bool:
        if given.shape != (size,):
            raise ValueError(f"{name} is a mask of shape {given.shape}, but the chain has {size} states")
        return given.copy()
    if given.size and (given.dtype.kind not in "iuf" or given.ndim > 1 or (given != np.floor(given)).any()):
        raise ValueError(f"{name} must be given as state numbers, not {states!r}")
    if len(outside := given[(given < 0) | (given >= size)]):
        raise ValueError(f"{name} names state {outside[0]}, but the states are 0 to {size - 1}")
    mask = np.zeros(size, bool)
    mask[given.astype(np.int64)] = True
    return mask


def start_law(start: Any, size: int) -> Floats:
    """From a state, or a probability for each state."""
    if np.ndim(start) == 0:
        return state_mask("start", start, size).astype(float)
    law = np.asarray(start, float)
    if law.shape != (size,) or not (law >= 0).all() or abs(law.sum() - 1) > ROW_TOLERANCE:
        raise ValueError(f"start must be one state, or {size} probabilities that sum to 1")
    return law / law.sum()


def build_graph(
    src: Ints, dst: Ints, start: Floats, target: Mask, avoid: Mask, *, leave_start: bool, names: Any = None
) -> tuple[Graph, Ints]:
    """The graph, and each edge's place among the given ones, followed by the start probabilities."""
    size = len(target)
    first = np.flatnonzero(start)
    if len(both := np.flatnonzero(target & avoid)):
        raise ValueError(f"state {both[0] if names is None else names[both[0]]} is in both target and avoid")
    kept = np.flatnonzero(~(target | avoid)[src])
    if len(first) > 1:
        if leave_start:
            raise ValueError("leave_start needs a single start state")
        copied = RANDOM_START
        extra = len(src) + first
        ends = first
    elif leave_start and (target | avoid)[first[0]]:
        copied = int(first[0])
        extra = np.flatnonzero(src == copied)
        ends = dst[extra]
    else:
        return Graph(src[kept], dst[kept], int(first[0]), target, None, names), kept
    edges = np.concatenate([src[kept], np.full(len(ends), size)]), np.concatenate([dst[kept], ends])
    return Graph(*edges, size, np.append(target, False), copied, names), np.concatenate([kept, extra])


def on_edges(graph: Graph, matrix: Any, start: Floats) -> Floats:
    """A matrix's entry for each edge; ``start`` serves the edges of a random start."""
    if not len(graph.dst):
        return np.empty(0)
    found = np.asarray(matrix[np.maximum(graph.rows, 0), graph.dst]).ravel()
    return np.where(graph.rows == RANDOM_START, start[graph.dst], found)


def sampling_law(chain: ChainData, q: Any, start: Any) -> Floats:
    """ln q for each edge, from a matrix and, if it is not None, the law of a random start."""
    graph = chain.graph
    given = entries("q", q, size=graph.states)
    drawn = graph.rows == RANDOM_START
    used = np.zeros(graph.states, bool)
    used[graph.rows[~drawn & chain.live[graph.src]]] = True
    sums = check_rows("q", given, tolerance(q), used)
    if start is not None and not drawn.any():
        raise ValueError("start changes the law of a random start, and this chain has a fixed one")
    law = np.zeros(graph.states) if start is None else start_law(start, graph.states)
    weights = on_edges(graph, given, law)
    if start is None:
        weights[drawn] = np.exp(chain.log_p[drawn])
    # What q gives to transitions that the chain cannot make is wasted, and the rest sums to less than 1.
    total = np.ones(graph.size)
    total[graph.src[~drawn]] = sums[graph.rows[~drawn]]
    share = np.bincount(graph.src, weights, graph.size) / np.where(total > 0, total, 1)
    kept = np.where(share > 1 - NO_WASTE, 0.0, logs(share))
    return group_normalise(graph.src, logs(weights), graph.size) + kept[graph.src]


def state_logs(name: str, values: Any, graph: Graph, log: bool = False) -> Floats:
    """The logarithm of a number for each state, or of a function of the state's number."""
    given = np.asarray([*map(values, range(graph.states))] if callable(values) else values, float)
    if given.shape != (graph.states,):
        raise ValueError(f"{name} must have one number for each of the {graph.states} states, not shape {given.shape}")
    if len(bad := np.flatnonzero(~((given < np.inf) & (log | (given >= 0))))):
        raise ValueError(f"{name} is {given[bad[0]]} at state {bad[0]}; it must be finite and not negative")
    return np.append(given if log else logs(given), np.full(graph.size - graph.states, -np.inf))
