"""Paths of a continuous-time chain that are steered by h(x, t), the chance of a hit from x with the time t left.

Given a hit, a sojourn in x outlasts s with the chance exp(-rate·s)·h(x, t - s)/h(x, t), and the next state y is drawn
in proportion to its rate times h(y, t - s). This law is followed for an approximate h, and the weights correct it.
Between the times of its grid, and below them, h is a power of t.

The system's kernel uses `chance` and `sojourn` too. After an edit of them, clear numba's cache.
"""

import math

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Mask, Rng

LEAST_CHANCE = 1e-290  # is added to h, so that no path is ruled out by underflow
SMALL_HAZARD = 1e-9  # below this, a hazard is its own chance


@inline
def chance(hazard: float) -> float:
    """h, from -ln(1 - h)."""
    return LEAST_CHANCE + (hazard if hazard < SMALL_HAZARD else -math.expm1(-hazard))


@inline
def _log_h(table: Floats, node: int, place: Ints) -> float:
    """ln h at one time of the grid, where the state's hazard is the sum of the table's entries at ``place``."""
    hazard = 0.0
    for c in range(len(place)):
        hazard += table[node, place[c]]
    return math.log(chance(hazard))


@inline
def _curve(table: Floats, log_times: Floats, place: Ints, cell: int, log_t: float) -> tuple[float, float]:
    """ln h at a time within the cell, and its slope against ln t."""
    high = _log_h(table, cell + 1, place)
    slope = (high - _log_h(table, cell, place)) / (log_times[cell + 1] - log_times[cell])
    return high - slope * (log_times[cell + 1] - log_t), max(slope, 0.0)


@inline
def sojourn(  # noqa: PLR0917 (part of a kernel, which has no keyword-only arguments)
    table: Floats, log_times: Floats, place: Ints, rate: float, left: float, cell: int, own: float, urged: float
) -> tuple[float, int, float]:
    """End a sojourn by the sooner of the state's own clock and that of h, from two standard exponentials.

    Returns the time then left, which is 0 if it ran out; that time's cell; and ln of the likelihood ratio.
    """
    before, _ = _curve(table, log_times, place, cell, math.log(left))
    level = before - urged  # the clock of h rings when ln h has fallen to this
    left -= own / rate
    log_t = math.log(left) if left > 0 else -math.inf
    if cell and log_times[cell] > log_t and _log_h(table, cell, place) > level:
        low = 0
        while cell - low > 1:  # the highest cell in which either clock has rung
            middle = (low + cell) // 2
            if log_times[middle] > log_t and _log_h(table, middle, place) > level:
                cell = middle
            else:
                low = middle
        cell = low
    top, slope = _curve(table, log_times, place, cell, log_times[cell + 1])
    rung = log_times[cell + 1] - (top - level) / slope if slope > 0 else -math.inf
    if rung > log_t:
        log_t = rung
        left = math.exp(rung)
    if left <= 0:
        return 0.0, cell, -math.inf
    after = top - slope * (log_times[cell + 1] - log_t)
    return left, cell, before - after - math.log1p(slope / (rate * left))


@kernel
def paced_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, p: Floats, rate: Floats, target: Mask, start: int,
    table: Floats, log_times: Floats, cap: int, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ``log_y`` and ``work`` for each path, and return how many ended within ``cap`` steps.

    State i has the edges from ``indptr[i]`` up to ``indptr[i + 1]``, each with its ``dst`` and its probability ``p``.
    ``rate`` is each state's rate of leaving, or 0 if it leads to no hit. ``table`` has hazards by time and state.
    """
    place = np.empty(1, np.int64)
    q = np.empty(len(dst))
    for path in range(len(log_y)):
        state, left, cell = start, math.exp(log_times[-1]), len(log_times) - 2
        weight = 0.0
        steps = 0
        while rate[state] > 0 and left > 0:
            if steps == cap:
                return path
            place[0] = state
            own, urged = rng.standard_exponential(), rng.standard_exponential()
            left, cell, log_ratio = sojourn(table, log_times, place, rate[state], left, cell, own, urged)
            summed = 0.0
            for edge in range(indptr[state], indptr[state + 1]):
                if rate[dst[edge]] > 0 or target[dst[edge]]:
                    summed += p[edge] * chance(table[cell + 1, dst[edge]])
                q[edge] = summed
            u = rng.random() * summed
            edge = indptr[state]
            while q[edge] <= u and edge + 1 < indptr[state + 1]:
                edge += 1
            state = dst[edge]
            weight += log_ratio + np.log(summed / chance(table[cell + 1, state]))
            steps += 1
        log_y[path] = weight if target[state] else -math.inf
        work[path] = steps
    return len(log_y)
