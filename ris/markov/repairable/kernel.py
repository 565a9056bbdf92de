"""Simulates a system's cycles from its failed counts alone, so the number of states does not matter.

Times are the means of the sojourns, which lowers the variance; only a mission needs them drawn.
An event is the number of a way to fail or, after those, of a type to repair.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.logs import TINY
from ris.core.protocols import Floats, Ints, Rng
from ris.markov.paced import chance, sojourn

CRUDE, SIMPLE, BALANCED, RATIOS, STEERED = range(5)  # laws
FAILURE, DOWNTIME, MISSION, TIME_TO_STOP, CYCLE = range(5)  # quantities
COUNT, SPARE, GROUPED = range(3)  # columns of Parts.types
STEP_CAP = 5_000_000  # A path that is this long is reported, and voids the result.
CANCELLED = 1e-14  # After an event v is a difference, and is not trusted below this share of v before it.


class Parts(NamedTuple):
    """A system as arrays."""

    types: Ints  # for each type: how many there are, how many may fail, and whether repairs are grouped
    ways: Ints  # for each way to fail: the type, and the type that it takes along or -1
    base: Floats  # for each event: its rate for one component
    crew: int


class CutTables(NamedTuple):
    """The approximation v of `cuts`. A type adds ``stride·min(failed, limit)`` to the place in each of its cuts."""

    offset: Ints  # for each cut: where its part of ``table`` starts
    table: Floats  # h, by cut and place
    indptr: Ints  # by type, into the next three
    cut: Ints
    stride: Ints
    limit: Ints
    fresh: Floats  # by type and number failed: its part of R·T
    base: float  # the part of R·T that every state but the start has
    defence: float  # the share of balanced failure biasing that covers what v leaves out


class Path(NamedTuple):
    """Where a path stands."""

    x: Ints  # for each type: how many have failed
    place: Ints  # for each cut: its entry in CutTables.table
    rate: Floats  # for each event
    q: Floats  # for each event: its weight under the sampling law
    ratios: Floats  # by type and number failed: p/q of the failure that led there


@inline
def _restart(now: Path, guide: CutTables) -> None:
    for i in range(len(now.x)):
        now.x[i] = 0
    for c in range(len(now.place)):
        now.place[c] = guide.offset[c]


@inline
def _rates(now: Path, parts: Parts) -> tuple[float, float]:
    """Fill the rates of the failures and then of the repairs, and return their two totals."""
    types, ways, base, free = parts
    x, rate = now.x, now.rate
    failing = repairing = 0.0
    for e in range(len(ways)):
        rate[e] = (types[ways[e, 0], COUNT] - x[ways[e, 0]]) * base[e]
        failing += rate[e]
    for i in range(len(x)):
        busy = min(x[i], free, 1 if types[i, GROUPED] else free) if base[len(ways) + i] else 0
        free -= busy
        rate[len(ways) + i] = busy * base[len(ways) + i]
        repairing += rate[len(ways) + i]
    return failing, repairing


@inline
def _effect(e: int, x: Ints, parts: Parts) -> tuple[int, int, int]:
    """The type that an event changes, its new count, and another type that loses one component, or -1."""
    types, ways = parts.types, parts.ways
    if e >= len(ways):
        i = e - len(ways)
        return i, 0 if types[i, GROUPED] else x[i] - 1, -1
    i, j = ways[e, 0], ways[e, 1]
    if j == i:
        return i, min(x[i] + 2, types[i, COUNT]), -1
    return i, x[i] + 1, j if j >= 0 and x[j] < types[j, COUNT] else -1


@inline
def _set(i: int, new: int, now: Path, guide: CutTables) -> float:
    """Change one count, keep the places in the cuts' tables, and return the change in v."""
    _, table, indptr, cut, stride, limit, fresh, _, _ = guide
    x, place = now.x, now.place
    change = fresh[i, new] - fresh[i, x[i]]
    for member in range(indptr[i], indptr[i + 1]):
        change -= table[place[cut[member]]]
        place[cut[member]] += stride[member] * (min(new, limit[member]) - min(x[i], limit[member]))
        change += table[place[cut[member]]]
    x[i] = new
    return change


@inline
def _happen(e: int, now: Path, parts: Parts, guide: CutTables) -> int:
    """Carry out an event, and return the change in the number of failed components."""
    i, new, j = _effect(e, now.x, parts)
    change = new - now.x[i]
    _set(i, new, now, guide)
    if j >= 0:
        _set(j, now.x[j] + 1, now, guide)
        change += 1
    return change


@inline
def _after(e: int, v: float, now: Path, parts: Parts, guide: CutTables) -> float:
    """What v would be after an event, which is tried and then undone."""
    i, new, j = _effect(e, now.x, parts)
    old = now.x[i]
    v += _set(i, new, now, guide)
    if j >= 0:
        v += _set(j, now.x[j] + 1, now, guide)
        _set(j, now.x[j] - 1, now, guide)
    _set(i, old, now, guide)
    return v


@inline
def _lacks_a_type(x: Ints, types: Ints) -> bool:
    """Whether some type has fewer working than it needs."""
    down = False
    for i in range(len(x)):
        down |= x[i] > types[i, SPARE]
    return down


@inline
def _steer(now: Path, parts: Parts, guide: CutTables, total: float, failed: int) -> float:
    """Set q to p times v after the event, and return its sum."""
    x, place, rate, q, _ = now
    v = guide.base
    for c in range(len(place)):
        v += guide.table[place[c]]
    for i in range(len(x)):
        v += guide.fresh[i, x[i]]
    summed = 0.0
    for e in range(len(rate)):
        q[e] = 0.0
        if rate[e] > 0:
            i, new, _ = _effect(e, x, parts)
            if failed + new - x[i]:  # the cycle goes on
                q[e] = rate[e] / total * max(_after(e, v, now, parts, guide), guide.base, CANCELLED * v)
        summed += q[e]
    return summed


@inline
def _cancel(now: Path, failures: int, total: float) -> float:
    """Set each repair's q so that it cancels the ratio of the failure that it undoes, and return their sum."""
    x, _, rate, q, ratios = now
    summed = 0.0
    for e in range(len(rate)):
        q[e] = 0.0
        if e >= failures and rate[e] > 0:
            q[e] = rate[e] / total * ratios[e - failures, x[e - failures]]
        summed += q[e]
    return summed


@inline
def _remember(e: int, ratio: float, now: Path, parts: Parts) -> None:
    """Keep a failure's ratio for `_cancel`. Of the components that fail together, only one carries it."""
    i, new, j = _effect(e, now.x, parts)
    now.ratios[i, now.x[i] + 1] = 1.0
    now.ratios[i, new] = ratio
    if j >= 0:
        now.ratios[j, now.x[j] + 1] = 1.0


@inline
def _weigh(  # noqa: PLR0917 (part of a kernel, which has no keyword-only arguments)
    now: Path, parts: Parts, guide: CutTables, law: int, rho: float, failing: float, repairing: float, failed: int
) -> float:
    """Fill q under a law other than the crude one, and return its sum."""
    rate, q = now.rate, now.q
    failures = len(parts.ways)
    options = 0
    for e in range(failures):
        options += rate[e] > 0
    share = rho if repairing else 1.0  # of the failures
    mix = 1.0  # the share of failure biasing beside the steered law
    balance = 1.0  # scales the cancelling repairs to what the failures leave
    summed = 0.0
    if law == STEERED:
        summed = _steer(now, parts, guide, failing + repairing, failed)
        mix = guide.defence if summed else 1.0
    elif law == RATIOS:
        summed = _cancel(now, failures, failing + repairing)
        if summed:
            share = max(1 - summed, 1 - rho)
            balance = (1 - share) / summed
    norm = 0.0
    for e in range(len(rate)):
        if rate[e] > 0 and e < failures:
            biased = share * (rate[e] / failing if law == SIMPLE else 1 / options)
        elif law == RATIOS:
            biased = q[e] * balance
        else:
            biased = (1 - share) * rate[e] / max(repairing, TINY)
        q[e] = mix * biased + ((1 - mix) * q[e] / summed if mix < 1 else 0.0)
        norm += q[e]
    return norm


@inline
def _pick(weights: Floats, u: float) -> int:
    """The event on which u falls; the last possible one if rounding takes u beyond them all."""
    last = 0
    for e in range(len(weights)):
        if weights[e] > 0:
            u -= weights[e]
            last = e
            if u < 0:
                break
    return last


@kernel
def cycles(  # noqa: C901, PLR0917 (a kernel: what draws numbers or ends a path stays in its one loop)
    parts: Parts, rule: Any, has_rule: bool, guide: CutTables, law: int, rho: float, quantity: int, mission: float,
    rng: Rng, log_y: Floats, log_l: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ln Y, ln L and the number of steps for each path, and return how many ended within the cap.

    With ``has_rule``, the C function ``rule`` says whether the system is down. Once it has been down, a path follows
    the system's own law. A mission is one excursion that is forced to fail in time, and then the time spent waiting
    for it with all components working, as in `ris.markov.excursions`.
    """
    failures, events = len(parts.ways), len(parts.base)
    x, place = np.empty(len(parts.types), np.int64), np.empty(len(guide.offset), np.int64)
    rate, q = np.empty(events), np.empty(events)
    now = Path(x, place, rate, q, np.empty(guide.fresh.shape))
    for path in range(len(log_y)):
        weight = time = 0.0
        failed = steps = 0
        down = hit = waiting = False
        left = mission
        while steps < STEP_CAP:
            if not failed:
                _restart(now, guide)
            failing, repairing = _rates(now, parts)
            total = failing + repairing
            if not total:  # nothing more can fail or be repaired
                break

            if waiting:
                stay = rng.standard_exponential() / total
                time += 0.0 if failed else min(stay, left) * total
                left -= stay
                if left <= 0:
                    break
            elif quantity == MISSION and failed:
                in_time = -math.expm1(-total * left)
                weight += np.log(in_time)
                left += math.log1p(-in_time * rng.random()) / total
            elif quantity >= TIME_TO_STOP or down:
                time += 1 / total

            if law == CRUDE or hit:
                e = _pick(rate, rng.random() * total)
            else:
                norm = _weigh(now, parts, guide, law, rho, failing, repairing, failed)
                e = _pick(q, rng.random() * norm)
                ratio = rate[e] / total * norm / q[e]
                weight += math.log(ratio)
                if law == RATIOS and e < failures:
                    _remember(e, ratio, now, parts)
            failed += _happen(e, now, parts, guide)
            steps += 1

            if quantity != CYCLE and (down or e < failures):
                down = rule(x.ctypes) != 0 if has_rule else _lacks_a_type(x, parts.types)
            if down and quantity == MISSION and not waiting:
                hit = waiting = True
                down = False
                failed = 0
            elif (down and quantity != DOWNTIME) or (not failed and not waiting):
                break
            hit |= down
        if steps == STEP_CAP:
            return path
        if quantity == FAILURE:
            log_y[path] = weight + (0.0 if down else -math.inf)
        else:
            log_y[path] = weight + np.log(time)
        log_l[path] = weight
        work[path] = steps
    return len(log_y)


@inline
def _pace(now: Path, parts: Parts, guide: CutTables, table: Floats, node: int) -> None:
    """Set q to each event's rate times the chance of going down in time after it."""
    _, place, rate, q, _ = now
    hazard = 0.0
    for c in range(len(place)):
        hazard += table[node, place[c]]
    timed = CutTables(
        guide.offset, table[node], guide.indptr, guide.cut, guide.stride, guide.limit, guide.fresh, 0.0, 0.0
    )
    for e in range(len(rate)):
        q[e] = rate[e] * chance(max(_after(e, hazard, now, parts, timed), CANCELLED * hazard)) if rate[e] > 0 else 0.0


@inline
def _defend(now: Path, failures: int, defence: float) -> float:
    """Add to q a share that falls equally on the possible failures, and return its sum."""
    summed = 0.0
    options = 0
    for e in range(len(now.q)):
        summed += now.q[e]
        options += e < failures and now.rate[e] > 0
    for e in range(failures):
        if now.rate[e] > 0:
            now.q[e] += defence * summed / options
    return summed * (1 + defence) if options else summed


@kernel
def missions(  # noqa: PLR0917 (a kernel, which has no keyword-only arguments)
    parts: Parts, rule: Any, has_rule: bool, guide: CutTables, table: Floats, log_times: Floats, cap: int,
    rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ln Y and the steps of whole missions, steered as in `ris.markov.paced`. Return how many ended.

    ``table`` has the cuts' hazards by time and place. Of the guide, only the layout and the defence count.
    """
    failures, events = len(parts.ways), len(parts.base)
    x, place = np.empty(len(parts.types), np.int64), np.empty(len(guide.offset), np.int64)
    rate, q = np.empty(events), np.empty(events)
    now = Path(x, place, rate, q, np.empty((0, 0)))
    for path in range(len(log_y)):
        _restart(now, guide)
        left, cell = math.exp(log_times[-1]), len(log_times) - 2
        weight = 0.0
        steps = 0
        down = False
        while left > 0 and not down:
            if steps == cap:
                return path
            failing, repairing = _rates(now, parts)
            total = failing + repairing
            if not total:
                break
            own, urged = rng.standard_exponential(), rng.standard_exponential()
            left, cell, log_ratio = sojourn(table, log_times, place, total, left, cell, own, urged)
            _pace(now, parts, guide, table, cell + 1)
            norm = _defend(now, failures, guide.defence)
            if not norm:
                break
            e = _pick(q, rng.random() * norm)
            weight += log_ratio + math.log(rate[e] / total * (norm / q[e]))
            _happen(e, now, parts, guide)
            steps += 1
            if e < failures:
                down = rule(x.ctypes) != 0 if has_rule else _lacks_a_type(x, parts.types)
        log_y[path] = weight if down else -math.inf
        work[path] = steps
    return len(log_y)
