"""Paths with every step recorded, for costs, control variates and learning."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.core.streams import unsteered
from ris.markov.chains import ChainData

ROOM = 1 << 22  # So many steps are held at once, which is also the cap on one path.
SLOW_START = 10  # A state's gain begins to fall after so many visits.
DECAY = 0.7  # The gains of stochastic approximation fall by this power.
RESTARTS = 0.05  # A run restarts with this chance over the number of states, in case it would never stop.


class Endless(ValueError):
    """A path did not end within the step cap."""


@dataclass(frozen=True)
class Steps:
    """For each step: its path, its edge, and ln L of the path up to and including it."""

    first: int
    count: int
    path: Ints  # counted from ``first``
    edge: Ints
    log_l: Floats


def trace(chain: ChainData, log_q: Floats, starts: Ints, rng: Rng) -> Iterator[Steps]:
    """Follow q from each start while the chain can still earn. What a row of q lacks of 1 ends the path."""
    law = chain.graph.indptr, chain.graph.dst, np.exp(log_q), chain.log_ratio(log_q), chain.live
    path, edge, log_l = np.empty(ROOM, np.int64), np.empty(ROOM, np.int64), np.empty(ROOM)
    done = 0
    while done < len(starts):
        count, used = _trace(*law, starts[done:], unsteered(rng), path, edge, log_l)
        if not count:
            raise Endless(f"a path did not end within {ROOM:,} steps")
        yield Steps(done, count, path[:used], edge[:used], log_l[:used])
        done += count


@inline
def pick(weights: Floats, first: int, last: int, u: float) -> int:
    """The edge on which the uniform u falls, or -1 if the weights sum to less."""
    for edge in range(first, last):
        u -= weights[edge]
        if u < 0:
            return edge
    return -1


@kernel
def _trace(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, q: Floats, log_ratio: Floats, going: Mask, starts: Ints, rng: Rng,
    path: Ints, edges: Ints, log_l: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Returns how many paths and steps were recorded. A path is begun only while half of the room is left.

    State i has the edges from ``indptr[i]`` up to ``indptr[i + 1]``, each with its ``dst``, ``q`` and ln(p/q). A path
    runs from each of ``starts`` while its state is ``going``. ``path``, ``edges`` and ``log_l`` become `Steps`.
    """
    used = 0
    for number in range(len(starts)):
        if 2 * used > len(path):
            return number, used
        state = starts[number]
        weight = 0.0
        while going[state]:
            edge = pick(q, indptr[state], indptr[state + 1], rng.random())
            if edge < 0:
                break
            if used == len(path):
                return 0, 0
            state = dst[edge]
            weight += log_ratio[edge]
            path[used], edges[used], log_l[used] = number, edge, weight
            used += 1
    return len(starts), used


@kernel
def approximate(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, log_p: Floats, log_cost: Floats, going: Mask, start: int, steps: int, floor: float,
    rng: Rng, log_v: Floats,
) -> None:  # fmt: skip
    """Improve ``log_v`` along one long run, by v(y) ← (1 - a)·v(y) + a·(cost + v(z))·p/q.

    The edges are as in `_trace`, each with its ``log_p`` and ``log_cost``. The run restarts at a state that is not
    ``going``, and a share ``floor`` of its steps chooses evenly among the edges that can earn.
    """
    visits = np.zeros(len(log_v))
    q = np.empty(len(dst))
    state = start
    for _ in range(steps):
        first, last = indptr[state], indptr[state + 1]
        log_w = -np.inf
        ways = 0
        for edge in range(first, last):
            q[edge] = log_p[edge] + np.logaddexp(log_cost[edge], log_v[dst[edge]])
            log_w = np.logaddexp(log_w, q[edge])
            ways += q[edge] > -np.inf
        for edge in range(first, last):
            q[edge] = (1 - floor) * np.exp(q[edge] - log_w) + (floor / ways if q[edge] > -np.inf else 0.0)
        edge = pick(q, first, last, rng.random())
        if edge >= 0:
            visits[state] += 1
            gain = (1 + visits[state] / SLOW_START) ** -DECAY
            seen = log_p[edge] + np.logaddexp(log_cost[edge], log_v[dst[edge]]) - np.log(q[edge])
            log_v[state] = np.logaddexp(np.log1p(-gain) + log_v[state], np.log(gain) + seen)
        state = dst[edge] if edge >= 0 and going[dst[edge]] and rng.random() * len(log_v) > RESTARTS else start
