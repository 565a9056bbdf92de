"""Solves x = Ax + b by Gauss-Seidel sweeps that bound their own error.

A sweep maps one increment of x to the next by a non-negative matrix. If every state's increment has shrunk by a
factor between r and R, so will all later ones, and what is still to come lies between two geometric series.
"""

import math

import numpy as np

from ris.core.jit import kernel
from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats, Ints
from ris.markov.chains.graph import lightest, pointers
from ris.markov.solvers.elimination import CANCELLED, GAINED, LOST, B

ACCURACY = 1e-11  # the relative width of the bounds at which the sweeps end
BATCH = 12  # sweeps whose increments are compared as one, which evens out periodic chains
NEGLIGIBLE = 1e-120  # an increment over its state's value
SLOWEST = 1e-3  # closer to 1 than this, a ratio's rounding error would show in the bound
GROWING = 1 + 1e-9  # if every ratio is above this, the sum diverges
RESCALE_ABOVE = 1e40  # values are brought back to 1 here,
OVERFLOWING = 1e250  # and a batch that reaches this is redone in logs
LOG_RANGE = 700  # the logarithms whose exponentials are safe
LEAST_INCREMENT = 1e-170  # keeps the products clear of subnormal numbers, which are slow
STEP_LENGTH = 1e-6  # added to each edge's weight, so that a certain step still leads nearer the goal
SAME_DISTANCE = 1e-7  # distances this close are equal but for rounding


class Iteration:
    """Can be resumed. A has no diagonal, and every state leads to a positive b."""

    def __init__(self, src: Ints, dst: Ints, log_a: Floats, log_b: Floats, by_steps: bool) -> None:
        """States are swept in order of their distance from the goal: in steps, or by the likeliest path."""
        size = len(log_b)
        if by_steps:
            distance, _ = lightest(src, dst, np.ones(len(src)), np.where(log_b > -np.inf, 0.0, np.inf))
        else:
            distance, _ = lightest(src, dst, np.maximum(-log_a, 0) + STEP_LENGTH, log_b.max() - log_b)
        self._order = _sweep_order(pointers(src, size), dst, distance, np.argsort(distance, kind="stable"))
        place = np.empty(size, np.int64)
        place[self._order] = np.arange(size)
        edges = np.argsort(place[src], kind="stable")
        self._src, self._dst, self._log_a = place[src[edges]], place[dst[edges]].astype(np.uint32), log_a[edges]
        self._indptr = pointers(self._src, size).astype(np.uint64)
        self._log_scale = _log_sweep(self._indptr, self._dst, self._log_a, log_b[self._order], np.full(size, -np.inf))
        self._total, self._step, self._batch = np.ones(size), np.ones(size), np.zeros(size)
        self._rescale()

    def run(self, sweeps: int) -> Floats | None:
        """ln x; inf if it diverges; None if these sweeps do not settle it."""
        for _ in range(0, sweeps, BATCH):
            before = self._step.copy(), self._total.copy()
            low, high, share, largest = _sweeps(self._indptr, self._dst, self._a, self._step, self._batch, self._total)
            if not largest < OVERFLOWING:
                self._sweep_in_logs(*before)
                continue
            if GROWING < low < math.inf:
                return np.full(len(self._order), np.inf)
            low = min(low, high)
            if high < 1 - SLOWEST and share * (high / (1 - high) - low / (1 - low)) < ACCURACY:
                log_x = np.empty(len(self._order))
                log_x[self._order] = self._log_scale + np.log(self._total + self._batch * low / (1 - low))
                return log_x
            if largest > RESCALE_ABOVE:
                self._rescale()
        return None

    def _sweep_in_logs(self, step: Floats, total: Floats) -> None:
        """Redo, more slowly, a start at which the values grew too fast for floats."""
        log_step, log_total = self._log_scale + logs(step), self._log_scale + np.log(total)
        for _ in range(2):
            log_step = _log_sweep(self._indptr, self._dst, self._log_a, np.full(len(step), -np.inf), log_step)
            log_total = np.logaddexp(log_total, log_step)
        self._log_scale = log_total
        self._step = np.exp(log_step - log_total)
        self._total, self._batch = np.ones(len(step)), np.zeros(len(step))
        self._rescale()

    def _rescale(self) -> None:
        self._log_scale += np.log(self._total)
        self._step, self._batch = self._step / self._total, self._batch / self._total
        self._total = np.ones(len(self._total))
        log_scaled = self._log_a + (self._log_scale[self._dst] - self._log_scale[self._src])
        self._a = np.exp(np.clip(log_scaled, -LOG_RANGE, LOG_RANGE))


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


@kernel
def _log_sweep(indptr: Ints, dst: Ints, log_a: Floats, log_b: Floats, log_x: Floats) -> Floats:
    """One sweep of ``log_x`` in place. ``indptr``, ``dst`` and ``log_a`` hold ln A by rows."""
    for i in range(len(log_b)):
        total = log_b[i]
        for edge in range(indptr[i], indptr[i + 1]):
            total = np.logaddexp(total, log_a[edge] + log_x[dst[edge]])
        log_x[i] = total
    return log_x


@kernel
def _sweeps(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, a: Floats, step: Floats, batch: Floats, total: Floats
) -> tuple[float, float, float, float]:
    """One batch. Returns the least and greatest ratio, the greatest increment over value, and the greatest value.

    ``indptr``, ``dst`` and ``a`` hold A by rows. For each state, ``step`` is the increment of the last sweep,
    ``batch`` that of the last batch, and ``total`` the value so far.
    """
    fresh = np.zeros(len(step))
    for _ in range(BATCH):
        for i in range(len(step)):
            value = LEAST_INCREMENT
            for edge in range(indptr[i], indptr[i + 1]):
                value += a[edge] * step[dst[edge]]
            step[i] = value
            fresh[i] += value
    low = math.inf
    high = share = largest = 0.0
    for i in range(len(step)):
        total[i] += fresh[i]
        if max(fresh[i], batch[i]) > NEGLIGIBLE * total[i]:
            ratio = fresh[i] / batch[i]
            low, high = min(low, ratio), max(high, ratio)
            share = max(share, fresh[i] / total[i])
        batch[i] = fresh[i]
        largest = math.inf if math.isnan(total[i]) else max(largest, total[i])
    return low, high, share, largest
