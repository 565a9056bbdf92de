"""Solves x = Ax + b by Gauss-Seidel sweeps that bound their own error.

A sweep adds each state's residual to its value, and passes it on to the states that lead there. States are sorted into
levels by their distance from the goal, and the sweeps cover a window of levels that slides outwards. So a level is
nearly settled before the next ones build on it, and the work stays in the cache.

One such pass maps the residuals to the next by a non-negative matrix. If all have shrunk by a factor between r and R,
so would all later ones, and what is still to come lies between two geometric series.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ris.core.jit import inline, kernel
from ris.core.logs import group_log_sum
from ris.core.protocols import Floats, Ints
from ris.markov.chains import by_rows, lightest
from ris.markov.solvers.elimination import CANCELLED, GAINED, LOST, B
from ris.markov.solvers.wide import HALF, Wide, from_logs, gather, over, plus, tidy, to_float, to_logs

ACCURACY = 1e-11  # The sweeps end when the bounds have this relative width.
WINDOW = 36  # The window covers so many levels, and so each gets so many sweeps in a pass.
SHALLOW_WINDOW = 12  # A chain with fewer levels than that gets this window.
NEGLIGIBLE = 1e-120  # A residual that is this small a share of its state's value does not count.
SLOWEST = 1e-3  # Closer to 1 than this, a ratio's rounding error would show in the bound.
GROWING = 1 + 1e-9  # If every ratio is above this, the sum diverges.
STEP_LENGTH = 1e-6  # This is added to each edge's weight, so that a certain step still leads nearer the goal.
SAME_DISTANCE = 1e-7  # Distances this close are equal but for rounding.


class Iteration:
    """Can be resumed. A is sorted by rows and has no diagonal, and every state leads to a positive b."""

    def __init__(self, src: Ints, dst: Ints, log_a: Floats, log_b: Floats, by_steps: bool) -> None:
        """The distance from the goal is taken in steps, or by the likeliest path."""
        size = len(log_b)
        matrix = by_rows(src, dst, log_a, size)
        into = matrix.tocsc()
        if by_steps:
            distance = _steps_to(_unsigned(into.indptr), _unsigned(into.indices), log_b)
        else:
            distance, _ = lightest(src, dst, np.maximum(-log_a, 0) + STEP_LENGTH, log_b.max() - log_b)
        matrix = matrix if matrix.has_canonical_format else matrix.tocoo().tocsr()  # SciPy hangs on a repeated edge
        # SciPy numbers a strong component after those that it leads to. Only the speed depends on that.
        distance += csgraph.connected_components(matrix, connection="strong")[1] * np.ceil(distance.max() + 1)
        nearest_first = np.argsort(distance, kind="stable")
        self._order = _sweep_order(_unsigned(matrix.indptr), _unsigned(matrix.indices), distance, nearest_first)
        levels = np.flatnonzero(np.diff(np.floor(distance[nearest_first]), prepend=-1, append=np.inf))
        place = np.empty(size, matrix.indices.dtype)
        place[self._order] = np.arange(size)
        into = sparse.csr_array((into.data, place[into.indices], into.indptr), shape=into.shape)[self._order]
        self._matrix = _unsigned(into.indptr), _unsigned(into.indices), from_logs(into.data), _unsigned(levels)
        self._residual = from_logs(log_b[self._order]).T.copy()
        self._total = np.zeros((size, 2))
        self._window = WINDOW if len(levels) > WINDOW else SHALLOW_WINDOW

    def run(self, sweeps: int) -> Floats | None:
        """ln x; inf if it diverges; None if these sweeps do not settle it."""
        log_x, share = np.full(len(self._order), np.inf), np.empty(len(self._order))
        for _ in range(0, sweeps, self._window):
            low, high = _pass(*self._matrix, self._window, self._residual, self._total, share)
            if GROWING < low < math.inf:
                return log_x
            low = min(low, high)
            if high < 1 - SLOWEST and share.max() * (high / (1 - high) - low / (1 - low)) < ACCURACY:
                log_x[self._order] = to_logs(self._total.T) + np.log1p(share * (low / (1 - low)))
                return log_x
            if low > 1 - SLOWEST and high < GROWING:  # no later ratio can be lower
                break
        return None


def _unsigned(indices: Ints) -> Ints:
    """Kernels index quicker with these, and are compiled for one type only."""
    return indices.astype(np.uint32)


def without_loops(src: Ints, dst: Ints, log_a: Floats, log_sides: Floats) -> tuple[Ints, Ints, Floats, Floats] | None:
    """Divide each row by 1 - A_ii, or return None if that is not positive. The sides are those of `eliminate`."""
    loop = src == dst
    if not loop.any():
        return src, dst, log_a, log_sides[:, B]
    size = len(log_sides)
    has = src[loop]
    leaving = np.logaddexp(group_log_sum(src[~loop], log_a[~loop], size), log_sides[:, LOST])[has]
    small = log_sides[has, GAINED] < 0
    leaving, gained = np.where(small, leaving, 0.0), np.where(small, log_sides[has, GAINED], log_a[loop])
    if (gained >= leaving - CANCELLED).any():
        return None
    pivot = np.zeros(size)
    pivot[has] = leaving + np.log(-np.expm1(gained - leaving))
    return src[~loop], dst[~loop], (log_a - pivot[src])[~loop], log_sides[:, B] - pivot


@kernel
def _steps_to(indptr: Ints, src: Ints, log_b: Floats) -> Floats:
    """How many steps each state is from a positive b. The states ``src[indptr[j] : indptr[j + 1]]`` lead to j."""
    distance, queue = np.empty(len(log_b)), np.empty(len(log_b), np.uint32)
    head = tail = 0
    for i in range(len(log_b)):
        distance[i] = 0 if log_b[i] > -math.inf else -1
        if not distance[i]:
            queue[tail] = i
            tail += 1
    while head < tail:
        j = queue[head]
        head += 1
        for edge in range(indptr[j], indptr[j + 1]):
            if distance[src[edge]] < 0:
                distance[src[edge]] = distance[j] + 1
                queue[tail] = src[edge]
                tail += 1
    return distance


@kernel
def _sweep_order(indptr: Ints, dst: Ints, distance: Floats, nearest_first: Ints) -> Ints:
    """States nearest the goal first, and among equals a state after those that it leads to.

    State i leads to ``dst[indptr[i] : indptr[i + 1]]``, and ``nearest_first`` sorts the states by ``distance``.
    """
    size = len(distance)
    order, stack = np.empty(size, np.int64), np.empty(size, np.int64)
    cursor = indptr[:-1].copy()
    seen = np.zeros(size, np.bool_)
    count = 0
    for root in nearest_first:
        depth = 0 if seen[root] else 1
        stack[0], seen[root] = root, True
        while depth:
            i = stack[depth - 1]
            if cursor[i] == indptr[i + 1]:
                order[count] = i
                count += 1
                depth -= 1
                continue
            j = dst[cursor[i]]
            cursor[i] += 1
            if not seen[j] and distance[j] <= distance[root] + SAME_DISTANCE:
                stack[depth], seen[j] = j, True
                depth += 1
    return order


@inline
def _add(table: Floats, i: int, m: float, e: float) -> None:
    if table[i, 1] == e:  # as in `gather`, but the exponent is not stored again
        table[i, 0] += m
    else:
        table[i, 0], table[i, 1] = gather((table[i, 0], table[i, 1]), m, e)


@inline
def _get(table: Floats, i: int) -> Wide:
    return tidy(table[i, 0], table[i, 1])


@kernel
def _pass(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, src: Ints, a: Floats, levels: Ints, window: int, residual: Floats, total: Floats, share: Floats
) -> tuple[float, float]:
    """Slide the window over all the levels. Returns the least and the greatest ratio of a residual to its last.

    ``indptr``, ``src`` and ``a`` hold A by columns, and ``levels`` has the first state of each level. Each state has
    a wide ``residual`` and ``total``, and gets the ``share`` of its total that this pass added.
    """
    before, fresh = residual.copy(), np.zeros(residual.shape)
    for front in range(1, len(levels) + window - 1):
        for j in range(levels[max(front - window, 0)], levels[min(front, len(levels) - 1)]):
            m, e = residual[j, 0], residual[j, 1]
            if not 1 / HALF < m < HALF:  # a branch that is seldom taken is quicker than tidying each time
                if not m:
                    continue
                m, e = tidy(m, e)
            residual[j, 0] = 0
            _add(fresh, j, m, e)
            for edge in range(indptr[j], indptr[j + np.uint64(1)]):
                _add(residual, src[edge], m * a[0, edge], e + a[1, edge])
    low, high = math.inf, 0.0
    for i in range(len(share)):
        total[i, 0], total[i, 1] = value = plus(_get(total, i), _get(fresh, i))
        share[i] = to_float(over(_get(fresh, i), value))
        old, new = _get(before, i), _get(residual, i)
        if to_float(over(plus(old, new), value)) > NEGLIGIBLE:
            ratio = min(to_float(over(new, old)), HALF) if old[0] else math.inf
            low, high = min(low, ratio), max(high, ratio)
    return low, high
