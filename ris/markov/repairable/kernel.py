"""Simulates a system's cycles from its failed counts alone, so the number of states does not matter.

Times are the means of the sojourns, which lowers the variance; only a mission needs them drawn.
"""

import math
from typing import Any

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Rng

CRUDE, SIMPLE, BALANCED, RATIOS, STEERED = range(5)
FAILURE, DOWNTIME, MISSION, TIME_TO_STOP, CYCLE = range(5)
COUNT, SPARE, GROUPED = range(3)
STEP_CAP = 5_000_000


@inline
def _rates(x: Ints, types: Ints, ways: Ints, base: Floats, crew: int, rate: Floats) -> tuple[float, float]:
    """Fill the rates of the failures and then of the repairs, and return their two totals."""
    failing = repairing = 0.0
    for e in range(len(ways)):
        rate[e] = (types[ways[e, 0], COUNT] - x[ways[e, 0]]) * base[e]
        failing += rate[e]
    for i in range(len(x)):
        busy = min(x[i], crew, 1 if types[i, GROUPED] else crew)
        rate[len(ways) + i], crew = busy * base[len(ways) + i], crew - busy
        repairing += rate[len(ways) + i]
    return failing, repairing


@inline
def _effect(e: int, x: Ints, types: Ints, ways: Ints) -> tuple[int, int, int]:
    """The type that an event changes, its new count, and another type that loses one component, or -1."""
    if e >= len(ways):
        i = e - len(ways)
        return i, 0 if types[i, GROUPED] else x[i] - 1, -1
    i, j = ways[e, 0], ways[e, 1]
    if j == i:
        return i, min(x[i] + 2, types[i, COUNT]), -1
    return i, x[i] + 1, j if j >= 0 and x[j] < types[j, COUNT] else -1


@inline
def _set(i: int, new: int, x: Ints, place: Ints, guide: Any) -> float:
    """Change one count, keep the places in the cuts' tables, and return the change in v."""
    _, table, indptr, cut, stride, limit, fresh = guide
    change = fresh[i, new] - fresh[i, x[i]]
    for member in range(indptr[i], indptr[i + 1]):
        change -= table[place[cut[member]]]
        place[cut[member]] += stride[member] * (min(new, limit[member]) - min(x[i], limit[member]))
        change += table[place[cut[member]]]
    x[i] = new
    return change


@inline
def _pick(weights: Floats, u: float) -> int:
    last = 0
    for e in range(len(weights)):
        if weights[e] > 0:
            u, last = u - weights[e], e
            if u < 0:
                break
    return last


@kernel
def cycles(
    types: Ints, ways: Ints, base: Floats, crew: int, rule: Any, has_rule: bool, guide: Any, floor: float,
    defence: float, law: int, rho: float, measure: int, mission: float, rng: Rng, log_y: Floats, log_l: Floats,
    work: Floats,
) -> int:  # fmt: skip
    """Returns how many paths ended within the cap."""
    offset, table, fresh = guide[0], guide[1], guide[6]
    x, place, failures = np.empty(len(types), np.int64), np.empty(len(offset), np.int64), len(ways)
    rate, q, ratios = np.empty(len(base)), np.empty(len(base)), np.empty(fresh.shape)
    for path in range(len(log_y)):
        weight = time = 0.0
        failed = steps = 0
        left, down, hit, waiting = mission, False, False, False
        while steps < STEP_CAP:
            if not failed:
                for i in range(len(x)):
                    x[i] = 0
                for c in range(len(place)):
                    place[c] = offset[c]
            failing, repairing = _rates(x, types, ways, base, crew, rate)
            total = failing + repairing
            if waiting:  # the time spent with all components working, before the last excursion
                stay = rng.standard_exponential() / total
                time, left = time + min(stay, left) * total * (not failed), left - stay
                if left <= 0:
                    break
            elif measure == MISSION and failed:
                in_time = -math.expm1(-total * left)
                weight, left = weight + np.log(in_time), left + math.log1p(-in_time * rng.random()) / total
            elif measure >= TIME_TO_STOP or down:
                time += 1 / total

            if law == CRUDE or hit:
                e = _pick(rate, rng.random() * total)
            else:
                options, steered, share, v = 0, 0.0, rho if repairing else 1.0, floor
                for e in range(failures):
                    options += rate[e] > 0
                if law == STEERED:
                    for c in range(len(place)):
                        v += table[place[c]]
                    for i in range(len(x)):
                        v += fresh[i, x[i]]
                for e in range(len(rate)):
                    q[e] = 0.0
                    if rate[e] > 0 and law == STEERED:
                        i, new, j = _effect(e, x, types, ways)
                        old = x[i]
                        after = v + _set(i, new, x, place, guide)
                        if j >= 0:
                            after += _set(j, x[j] + 1, x, place, guide)
                            _set(j, x[j] - 1, x, place, guide)
                        _set(i, old, x, place, guide)
                        q[e] = rate[e] / total * max(after, floor, 1e-14 * v) if failed + new - old else 0.0
                    elif rate[e] > 0 and law == RATIOS and e >= failures:  # undo the ratio of the matching failure
                        q[e] = rate[e] / total * ratios[e - failures, x[e - failures]]
                    steered += q[e]
                mix, balance = (defence if steered else 1.0) if law == STEERED else 1.0, 1.0
                if law == RATIOS and steered:
                    share = max(1 - steered, 1 - rho)
                    balance = (1 - share) / steered
                norm = 0.0
                for e in range(len(rate)):
                    if rate[e] > 0 and e < failures:
                        plain = share * (rate[e] / failing if law == SIMPLE else 1 / options)
                    else:
                        plain = q[e] * balance if law == RATIOS else (1 - share) * rate[e] / max(repairing, 1e-300)
                    q[e] = mix * plain + ((1 - mix) * q[e] / steered if mix < 1 else 0.0)
                    norm += q[e]
                e = _pick(q, rng.random() * norm)
                ratio = rate[e] / total * norm / q[e]
                weight += math.log(ratio)
                if law == RATIOS and e < failures:
                    i, new, j = _effect(e, x, types, ways)
                    ratios[i, x[i] + 1], ratios[i, new] = 1.0, ratio
                    if j >= 0:
                        ratios[j, x[j] + 1] = 1.0

            i, new, j = _effect(e, x, types, ways)
            failed, steps = failed + new - x[i] + (j >= 0), steps + 1
            _set(i, new, x, place, guide)
            if j >= 0:
                _set(j, x[j] + 1, x, place, guide)
            if measure != CYCLE and (down or e < failures):
                down = False
                for i in range(len(x)):
                    down |= x[i] > types[i, SPARE]
                down = rule(x.ctypes) != 0 if has_rule else down
            if down and measure == MISSION and not waiting:
                hit, waiting, down, failed = True, True, False, 0
            elif (down and measure != DOWNTIME) or (not failed and not waiting):
                break
            hit |= down
        if steps == STEP_CAP:
            return path
        log_y[path] = weight + (np.log(time) if measure != FAILURE else 0.0 if down else -math.inf)
        log_l[path], work[path] = weight, steps
    return len(log_y)
