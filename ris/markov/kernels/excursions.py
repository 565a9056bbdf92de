"""Paths of a continuous-time chain up to a horizon: one steered excursion, and then the time spent at the start."""

import math

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Mask, Rng

STEP_CAP = 10_000_000  # a path that is this long is reported, and voids the result


@inline
def _pick(weights: Floats, first: int, last: int, u: float) -> int:
    """The edge on which the uniform u falls, or -1 if the weights sum to less."""
    for edge in range(first, last):
        u -= weights[edge]
        if u < 0:
            return edge
    return -1


@kernel
def timed_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, p: Floats, q: Floats, log_ratio: Floats, rate: Floats, target: Mask,
    start: int, horizon: float, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ``log_y`` and ``work`` for each path, and return how many ended within the cap.

    State i has the edges from ``indptr[i]`` up to ``indptr[i + 1]``. For each edge, ``dst`` is where it leads, ``p``
    its own probability, ``q`` that in the excursion, and ``log_ratio`` ln(p/q). ``rate`` is each state's rate of
    leaving, and ``target`` says whether it is a hit.
    """
    for path in range(len(log_y)):
        state = start
        left = horizon
        weight = waited = 0.0
        steps = 0
        while not target[state] and weight > -math.inf and steps < STEP_CAP:
            if steps:  # the sojourn is forced to end in time
                in_time = -math.expm1(-rate[state] * left)
                weight += np.log(in_time)
                left += math.log1p(-in_time * rng.random()) / rate[state]
            edge = _pick(q, indptr[state], indptr[state + 1], rng.random())
            weight = weight + log_ratio[edge] if edge >= 0 else -math.inf
            state = dst[edge]
            steps += 1
        state = start
        while left > 0 and rate[state] > 0 and weight > -math.inf and steps < STEP_CAP:
            stay = rng.standard_exponential() / rate[state]
            waited += min(stay, left) if state == start else 0.0
            left -= stay
            edge = _pick(p, indptr[state], indptr[state + 1], rng.random())
            state = dst[edge] if edge >= 0 else state
            steps += 1
        if steps == STEP_CAP:
            return path
        log_y[path] = weight + np.log(waited * rate[start])
        work[path] = steps
    return len(log_y)
