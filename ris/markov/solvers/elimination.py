"""Solves x = Ax + b by eliminating states, cheapest first.

Numbers are wide pairs, so nothing underflows. The pivot 1 - A_kk is formed from what leaves the state (Grassmann,
Taksar and Heyman, 1985), so a stochastic system is solved without one subtraction.
"""

import heapq
import math
from typing import Any

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints
from ris.markov.solvers.wide import LOG_UNIT, ZERO, Wide, from_log, over, plus, times, to_float

SOLVED, DIVERGES, TOO_COSTLY = range(3)
CANCELLED = 1e-13  # A pivot this small against its terms cannot be told from zero.
B, LOST, GAINED, LOOP, PIVOT = range(5)  # a state's numbers
ROW, COLUMN, NEXT_IN_ROW, NEXT_IN_COLUMN, NEXT_IN_BUCKET = range(5)  # an entry's links; 0 ends a list
FIRST_IN_ROW, FIRST_IN_COLUMN, ROW_LENGTH, COLUMN_LENGTH = range(4)  # a state's heads
_index: Any = np.int64


@inline
def _get(table: Floats, i: int, field: int = 0) -> Wide:
    return table[i, 2 * field], table[i, 2 * field + 1]


@inline
def _add(table: Floats, i: int, field: int, value: Wide) -> None:
    table[i, 2 * field], table[i, 2 * field + 1] = plus(_get(table, i, field), value)


@inline
def _pivot(leaving: Wide, gained: Wide, loop: Wide) -> Wide:
    """1 - A_kk is both leaving - gained and 1 - loop. Take the form that subtracts less; zero means divergence."""
    if to_float(gained) >= 1:
        leaving, gained = (1.0, 0.0), loop
    if not leaving[0]:
        return ZERO
    rest = 1 - to_float(over(gained, leaving))
    return times(leaving, (rest, 0.0)) if rest > CANCELLED else ZERO


@inline
def _cost(heads: Ints, i: int) -> int:
    """How many entries the elimination of a state would touch."""
    return heads[i, ROW_LENGTH] * heads[i, COLUMN_LENGTH]


@inline
def _deposit(  # noqa: PLR0917 (part of a kernel, which takes its arrays one by one)
    links: Ints, values: Floats, buckets: Ints, heads: Ints, used: int, i: int, j: int, value: Wide
) -> int:
    """Add to A_ij, and return how many entries are then in use."""
    bucket = ((i * 0x9E3779B1 >> 7) + j) & (len(buckets) - 1)
    entry = buckets[bucket]
    while entry and (links[entry, ROW] != i or links[entry, COLUMN] != j):
        entry = links[entry, NEXT_IN_BUCKET]
    if entry:
        _add(values, entry, 0, value)
        return used
    links[used, ROW], links[used, COLUMN], links[used, NEXT_IN_BUCKET] = i, j, buckets[bucket]
    links[used, NEXT_IN_ROW], links[used, NEXT_IN_COLUMN] = heads[i, FIRST_IN_ROW], heads[j, FIRST_IN_COLUMN]
    values[used, 0], values[used, 1] = value
    buckets[bucket] = heads[i, FIRST_IN_ROW] = heads[j, FIRST_IN_COLUMN] = used
    heads[i, ROW_LENGTH] += 1
    heads[j, COLUMN_LENGTH] += 1
    return used + 1


@kernel
def eliminate(  # noqa: C901, PLR0917 (a kernel: one loop over arrays that it takes one by one)
    src: Ints, dst: Ints, log_a: Floats, log_sides: Floats, room: int, budget: int, log_x: Floats
) -> int:
    """Fill ``log_x`` with at most ``room`` entries and ``budget`` updates, and return the outcome.

    A has the entry exp(``log_a``) in row ``src`` and column ``dst``. ``log_sides`` has the columns B, LOST and GAINED,
    where 1 - Σ_j A_ij = lost - gained. While it works, each entry has its ``links`` and its pair in ``values``, and
    is found through the hash table ``buckets``. Each state has its ``heads``, and five pairs in ``sides``.
    """
    size = len(log_x)
    links, values = np.empty((room, 5), np.int32), np.empty((room, 2))
    buckets = np.zeros(1 << int(math.log2(room)), np.int32)
    heads = np.zeros((size, 4), np.int64)
    sides = np.empty((size, 10))
    used = 1
    for i in range(size):
        for field in range(5):
            sides[i, 2 * field], sides[i, 2 * field + 1] = from_log(log_sides[i, field]) if field < LOOP else ZERO
    for edge in range(len(src)):
        if src[edge] == dst[edge]:
            _add(sides, src[edge], LOOP, from_log(log_a[edge]))
        else:
            used = _deposit(links, values, buckets, heads, used, src[edge], dst[edge], from_log(log_a[edge]))

    queue = [(_cost(heads, i), i) for i in range(size)]
    heapq.heapify(queue)
    rank = np.full(size, size)  # a state's place in the order, once it is eliminated
    order = np.empty(size, np.int64)
    row = np.empty(size, np.int64)  # the entries that are left in the pivot's row
    done = 0
    while done < size:
        cost, k = heapq.heappop(queue)
        if rank[k] < size:
            continue
        if cost < _cost(heads, k):
            heapq.heappush(queue, (_cost(heads, k), k))
            continue
        budget -= cost
        if budget < 0 or used + cost > room:
            return TOO_COSTLY
        rank[k], order[done] = done, k
        done += 1
        leaving = _get(sides, k, LOST)
        width = 0
        entry = heads[k, FIRST_IN_ROW]
        while entry:
            if rank[links[entry, COLUMN]] == size:
                leaving = plus(leaving, _get(values, entry))
                row[width] = entry
                heads[links[entry, COLUMN], COLUMN_LENGTH] -= 1
                width += 1
            entry = links[entry, NEXT_IN_ROW]
        pivot = _pivot(leaving, _get(sides, k, GAINED), _get(sides, k, LOOP))
        if not pivot[0]:
            return DIVERGES
        _add(sides, k, PIVOT, pivot)
        entry = heads[k, FIRST_IN_COLUMN]
        while entry:
            i = _index(links[entry, ROW])
            if rank[i] == size:
                factor = over(_get(values, entry), pivot)
                heads[i, ROW_LENGTH] -= 1
                for field in range(LOOP):
                    _add(sides, i, field, times(factor, _get(sides, k, field)))
                for onward in row[:width]:
                    j = _index(links[onward, COLUMN])
                    value = times(factor, _get(values, onward))
                    if i == j:
                        _add(sides, i, LOOP, value)
                    else:
                        used = _deposit(links, values, buckets, heads, used, i, j, value)
                heapq.heappush(queue, (_cost(heads, i), i))
            entry = links[entry, NEXT_IN_COLUMN]

    for k in order[::-1]:
        total = _get(sides, k, B)
        entry = heads[k, FIRST_IN_ROW]
        while entry:
            if rank[links[entry, COLUMN]] > rank[k]:
                total = plus(total, times(_get(values, entry), _get(sides, links[entry, COLUMN], B)))
            entry = links[entry, NEXT_IN_ROW]
        sides[k, 0], sides[k, 1] = over(total, _get(sides, k, PIVOT))
        log_x[k] = math.log(sides[k, 0]) + sides[k, 1] * LOG_UNIT
    return SOLVED
