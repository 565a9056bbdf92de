"""The compiled sampler of chain paths.

Each state has an alias table (Walker, 1977) of 2^g slots, so one 64-bit draw picks a slot with its low bits and a
side with the rest. A slot is 32 bytes: the threshold, then for each side the next table and ln(p/q). Many paths
advance in turn, so that the processor overlaps their memory reads. Where the tables stay small, one draw takes
several steps at once.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ris.core.jit import inline, kernel
from ris.core.logs import TINY
from ris.core.protocols import Floats, Ints, Rng
from ris.markov.chains import pointers

Words: TypeAlias = NDArray[np.uint64]
Edges: TypeAlias = tuple[Ints, Ints, Floats, Floats]  # source, destination, q and ln(p/q), sorted by source
MISS = -1  # This destination ends a path with a miss.
HIT = -2  # This one ends it with a hit.
ENDS = 64  # A code below this is 2·(steps not taken) + (1 for a hit). Any other is a table's offset << 5 | g.
MOST_SLOTS = 1 << 27  # An offset must fit in a code of 32 bits.
LONGEST_STRIDE = 8  # One draw takes at most so many steps.
CACHED_EDGES = 4096  # Tables of longer strides are made only while so many edges, which fit the cache, hold them.
LANES = 64  # So many paths advance in turn.
STEP_CAP = 50_000_000  # A path that is this long is reported, and voids the result.
CAP_CHECKS = 1023  # The cap is checked in the rounds that have none of these bits.
U = np.uint64
_OUTCOME = np.array([-np.inf, 0.0])  # A miss and a hit earn the exponentials of these.


class Tables:
    """The alias tables of a law. A destination may be MISS or HIT. Every state that is reached must have edges."""

    def __init__(self, size: int, start: int, edges: Edges) -> None:
        src, dst, q, log_ratio = edges
        q = q / np.maximum(np.bincount(src, q, size), TINY)[src]
        self._stride, (src, dst, q, log_ratio) = _strides(size, src, dst, q, log_ratio)
        indptr = pointers(src, size)
        degree = np.diff(indptr)
        bits = np.ceil(np.log2(np.maximum(degree, 1))).astype(np.int64)
        offset = 2 + np.concatenate([[0], np.cumsum(np.where(degree, 1 << bits, 0))])
        if offset[-1] >= MOST_SLOTS:
            raise ValueError("the chain has too many transitions to sample: the limit is about 67 million")
        code = np.concatenate([offset[:-1] << 5 | bits, np.arange(ENDS)[::-1]])
        self._start = int(code[start])
        self._slots = _aligned(np.zeros(4 * offset[-1], U))
        mass = q * (1 << bits)[src]
        _fill(indptr, offset, code[dst], mass, log_ratio, 1 << int(bits.max()), *_views(self._slots))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _slots=_aligned(state["_slots"]))

    def paths(self, n: int, rng: Rng, cap: int | None = None) -> tuple[Floats, Floats, Floats, int]:
        """ln Y, ln L and the steps of n paths, and how many were left unfinished when one met the cap."""
        log_y, log_l, steps = np.empty(n), np.empty(n), np.empty(n)
        state = rng.integers(0, 2**64, (4, LANES), dtype=U)
        left = _walk(*_views(self._slots), self._start, self._stride, state, cap or STEP_CAP, log_y, log_l, steps)
        return log_y, log_l, steps, left


def _strides(size: int, src: Ints, dst: Ints, q: Floats, log_ratio: Floats) -> tuple[int, tuple[Any, ...]]:
    """The longest stride whose paths fit the cache, and those paths as edges. An end's ``dst`` is -1 less its code."""
    indptr = pointers(src, size)
    stride = 1
    paths: tuple[Any, ...] = (src, dst, q, log_ratio)
    while stride < LONGEST_STRIDE and len(paths[0]) <= CACHED_EDGES:
        ways = np.where(paths[1] >= 0, np.diff(indptr)[np.maximum(paths[1], 0)], 1)
        if ways.sum() > CACHED_EDGES:
            break
        first, last, chance, ratio = (np.repeat(column, ways) for column in paths)
        going = last >= 0
        edge = indptr[last[going]] + (np.arange(len(last)) - np.repeat(ways.cumsum() - ways, ways))[going]
        last -= 2
        last[going] = dst[edge]
        chance[going] *= q[edge]
        ratio[going] += log_ratio[edge]
        paths = first, last, chance, ratio
        stride += 1
    return stride, paths


def _aligned(words: Words) -> Words:
    """A copy in which no slot straddles two cache lines."""
    room = np.empty(len(words) + 8, U)
    first = -room.ctypes.data % 64 // 8
    room[first : first + len(words)] = words
    return room[first : first + len(words)]


def _views(slots: Words) -> tuple[Words, Any, Floats]:
    return slots, slots.view(np.uint32), slots.view(np.float64)


# The kernels use plain loops: slices and reductions would take several times as long to compile.
@kernel
def _fill(  # noqa: C901, PLR0917 (a kernel: one loop over arrays that it takes one by one)
    indptr: Ints,
    offset: Ints,
    code: Ints,
    q: Floats,
    log_ratio: Floats,
    widest: int,
    slots: Words,
    codes: Any,
    ratios: Floats,
) -> None:
    """Build each state's table.

    State i has the edges from ``indptr[i]`` and the slots from ``offset[i]``. Each edge has the ``code`` of its
    destination, its ``log_ratio``, and a ``q`` that sums to the width of its table. ``slots``, ``codes`` and
    ``ratios`` are three views of the result: its thresholds, its next tables and its ln(p/q).
    """
    mass, small, large = np.empty(widest), np.empty(widest, np.int64), np.empty(widest, np.int64)
    for state in range(len(indptr) - 1):
        first = indptr[state]
        degree = indptr[state + 1] - first
        width = offset[state + 1] - offset[state]
        if not degree:
            continue
        likeliest = smalls = larges = 0
        for i in range(width):
            mass[i] = q[first + i] if i < degree else 0.0
            if mass[i] > mass[likeliest]:
                likeliest = i
            if mass[i] < 1:
                small[smalls] = i
                smalls += 1
            else:
                large[larges] = i
                larges += 1
        while smalls or larges:
            if smalls:
                smalls -= 1
                i = small[smalls]
                other = large[larges - 1] if larges else likeliest
                if larges:
                    mass[other] -= 1 - mass[i]
                    if mass[other] < 1:
                        small[smalls] = other
                        smalls += 1
                        larges -= 1
            else:
                larges -= 1
                i = other = large[larges]
            slot = offset[state] + i
            slots[4 * slot] = U(min(mass[i], 1 - 2.0**-53) * 2.0**64)
            for side in range(2):
                edge = first + (other if side else min(i, degree - 1))
                codes[8 * slot + 2 + side] = code[edge]
                ratios[4 * slot + 2 + side] = log_ratio[edge]


@inline
def _refill(state: Words, words: Words) -> None:
    """A word for each lane from its own xoshiro256++ (Blackman and Vigna, 2021). The loop vectorises."""
    for lane in range(LANES):
        a, b, c, d = state[0, lane], state[1, lane], state[2, lane], state[3, lane]
        words[lane] = ((a + d) << U(23) | (a + d) >> U(41)) + a
        c, d = c ^ a, d ^ b
        state[0, lane], state[1, lane], state[2, lane] = a ^ d, b ^ c, c ^ b << U(17)
        state[3, lane] = d << U(45) | d >> U(19)


@kernel
def _walk(  # noqa: C901, PLR0917 (a kernel: one loop over arrays that it takes one by one)
    slots: Words,
    codes: Any,
    ratios: Floats,
    start: int,
    stride: int,
    seed: Words,
    cap: int,
    log_y: Floats,
    log_l: Floats,
    steps: Floats,
) -> int:
    """Fill ln Y, ln L and the steps of each path, and return how many were left unfinished at the cap.

    ``slots``, ``codes`` and ``ratios`` are the views that `_fill` wrote. ``seed`` has four words for each lane.
    """
    state = np.empty((4, LANES), U)  # of each lane's generator
    words = np.empty(LANES, U)  # each lane's draw in this round,
    slot = np.empty(LANES, U)  # and the slot that it picks
    at = np.empty(LANES, U)  # the code of each lane's state
    weight = np.empty(LANES)  # its ln L so far
    ended = np.empty(LANES, U)  # the lanes whose paths ended in this round
    path = np.empty(LANES, np.int64)  # the number of each lane's path,
    born = np.empty(LANES, np.int64)  # and the clock when it began
    for lane in range(LANES):
        at[lane], weight[lane], path[lane], born[lane] = start, 0.0, lane, 0
        for word in range(4):
            state[word, lane] = seed[word, lane]
    # The paired assignments from here on compile to a loop that is a tenth faster than single ones do.
    n, clock, rounds = len(log_y), 0, 0
    busy = begun = min(LANES, n)
    while busy:
        clock, rounds = clock + stride, rounds + 1
        _refill(state, words)
        for lane in range(LANES):
            slot[lane] = (at[lane] >> U(5)) + (words[lane] & ((U(1) << (at[lane] & U(31))) - U(1))) << U(2)
        count = U(0)
        for lane in range(U(busy)):
            side = U(words[lane] >= slots[slot[lane]])
            following = U(codes[U(2) * slot[lane] + U(2) + side])
            weight[lane] += ratios[slot[lane] + U(2) + side]
            at[lane], ended[count] = following, lane
            count += U(following < U(ENDS))
        while count:
            count -= U(1)
            done = ended[count]
            number = U(path[done])
            log_l[number], steps[number] = weight[done], clock - born[done] - np.int64(at[done] >> U(1))
            log_y[number] = weight[done] + _OUTCOME[at[done] & U(1)]
            if begun < n:
                at[done], weight[done], path[done], born[done] = start, 0.0, begun, clock
                begun += 1
            else:
                busy -= 1
                at[done], weight[done], path[done], born[done] = at[busy], weight[busy], path[busy], born[busy]
        if not rounds & CAP_CHECKS:
            for lane in range(busy):
                if clock - born[lane] > cap:
                    for left in range(busy + n - begun):
                        cut = path[left] if left < busy else begun + left - busy
                        log_y[cut], log_l[cut], steps[cut] = -np.inf, -np.inf, cap
                    return busy + n - begun
    return 0
