"""An approximation v of the chance that a cycle fails, without listing the states.

A cut is a least set of failures that brings the system down. For each, a small chain over its own types gives h(x):
the chance of completing the cut before those types are all repaired. Then v(x) = Σ h(x) + R·T(x), where R is the rate
at which fresh failures grow into a cut, and T(x) approximates the time that the cycle has left.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ris.core.logs import logs
from ris.core.protocols import Floats, Ints
from ris.markov.chain import Chain
from ris.markov.repairable.listing import explore
from ris.markov.repairable.system import State, System, term
from ris.markov.solver import path_sum

MOST_CUTS = 400
MOST_CELLS = 40_000  # in all tables
SEARCHES = 300
TINY = 1e-290


@dataclass(frozen=True)
class Guide:
    """Cut c's table starts at ``offset[c]``, and a type adds ``stride·min(failed, limit)`` to the place in it."""

    offset: Ints
    table: Floats
    indptr: Ints  # by type, into the next three
    cut: Ints
    stride: Ints
    limit: Ints
    fresh: Floats  # by type and number failed: its part of R·T
    base: float  # the part of R·T that every state but the start has
    defence: float  # the share of balanced failure biasing that covers what v leaves out


def guide(system: System, weigh_by_downtime: bool, mission: float) -> Guide:
    cuts = _likeliest(system, minimal_cuts(system))
    tables, rate = [], 0.0
    for cut in cuts:
        table, own_rate = _table(system, cut, mission)
        downtime = 1 / sum(a for y, a, _ in system._moves(cut) if sum(y) < sum(cut)) if weigh_by_downtime else 1.0
        tables.append(table * downtime)
        rate += own_rate * downtime
    members = [
        (i, c, math.prod(n + 1 for n in cut[i + 1 :]), cut[i])
        for c, cut in enumerate(cuts)
        for i in np.flatnonzero(cut)
    ]
    types, cut_of, strides, limits = np.array(sorted(members), np.int64).reshape(-1, 4).T.copy()
    emptying, load = _emptying_times(system)
    cycle = 2 * math.expm1(min(load, 50)) / sum(a for _, a, _ in system._moves((0,) * len(system.components)))
    plain = not (system.down or system.crew or any(c.propagation for c in system.components))
    return Guide(
        np.cumsum([0, *map(len, tables)])[:-1],
        np.concatenate([np.zeros(0), *tables]),
        np.searchsorted(types, np.arange(len(system.components) + 1)),
        cut_of,
        strides,
        limits,
        rate * np.minimum(2 * emptying, mission),
        max(rate * min(cycle, mission), TINY),
        (0.0 if plain else 0.1 * math.exp(-2 * load)) if cuts else 1.0,
    )


def minimal_cuts(system: System) -> list[State]:
    """All of them under the rule of needs. Under a user's rule: the small ones, and what random searches find."""
    counts, types = system._counts, sorted({k for i, j, _, _ in system._failures for k in (i, j) if k >= 0})
    unit = np.eye(len(counts), dtype=int)
    if not system.down:
        return [
            tuple(unit[i] * (counts[i] - system.components[i].need + 1)) for i in types if system.components[i].need
        ]
    rng, found = np.random.default_rng(0), set()
    deepest = next(size for size in (6, 5, 4, 3, 2, 1) if math.comb(len(types) + size, size) < 12_000 or size == 1)
    small = (
        unit[[*chosen]].sum(axis=0)
        for size in range(1, deepest + 1)
        for chosen in combinations_with_replacement(types, size)
    )
    for x in small:
        if (x <= counts).all() and system._is_down(tuple(x)):
            if not any(system._is_down(tuple(x - unit[i])) for i in np.flatnonzero(x)):
                found.add(tuple(x))
    everything, load = counts * np.isin(np.arange(len(counts)), types), np.log(_loads(system) + TINY)
    for x in [*(unit[i] * counts for i in types), *([everything] * SEARCHES)]:
        if system._is_down(tuple(x := x.copy())):
            # Repair all that can be, the types that fail least first, give or take.
            for i in np.argsort(load + rng.gumbel(size=len(x)) * (1 + np.ptp(load[types])) * rng.random()):
                while x[i] and system._is_down(tuple(x - unit[i])):
                    x[i] -= 1
            found.add(tuple(x))
    return sorted(found)


def _loads(system: System) -> Floats:
    """Each type's failure rate over its repair rate, counting the failures that others pass on."""
    rates = np.zeros(len(system.components) + 1)
    for i, j, a, _ in system._failures:
        rates[[i, j]] += a * system.components[i].count
    return rates[:-1] / [term(c.repair_rate)[0] for c in system.components]


def _likeliest(system: System, cuts: list[State]) -> list[State]:
    cuts = [tuple(map(int, cut)) for cut in cuts]
    if not system.down:
        return cuts
    log_load, kept, cells = np.log(_loads(system) + TINY), list[State](), 0
    for cut in sorted(cuts, key=lambda cut: sum(math.lgamma(n + 1) for n in cut) - log_load @ cut):
        if len(kept) < MOST_CUTS and cells + (size := math.prod(n + 1 for n in cut)) <= MOST_CELLS:
            kept, cells = [*kept, cut], cells + size
    return kept


def _table(system: System, cut: State, mission: float) -> tuple[Floats, float]:
    def moves(x: State) -> list[tuple[State, float, float]]:
        seen = [(tuple(map(min, y, cut)), a, b) for y, a, b in system._moves(x)]
        return [move for move in seen if move[0] != x]

    states, rates = explore((0,) * len(cut), moves, cut.__eq__)
    chain = Chain(rates, 0, [x == cut for x in states], 0, rates=True, leave_start=True)
    graph, leaving = chain._graph, rates.sum(axis=1)
    in_time = np.append(logs(-np.expm1(-np.maximum(leaving, TINY) * mission)), 0.0)
    h = np.exp(path_sum(graph, chain._log_p, chain._log_reward, in_time[graph.src])) + graph.target
    table = np.zeros(math.prod(n + 1 for n in cut))
    strides = [math.prod(n + 1 for n in cut[i + 1 :]) for i in range(len(cut))]
    table[np.array(states) @ strides] = h[:-1]
    return table, float(leaving[0] * h[-1])


def _emptying_times(system: System) -> tuple[Floats, float]:
    """The mean time until a type alone is all repaired, from each number failed; and -ln P[all work]."""
    times, load = np.zeros((len(system.components), system._counts.max() + 2)), 0.0
    for i, component in enumerate(system.components):
        count, failing, repair = component.count, term(component.failure_rate)[0], term(component.repair_rate)[0]
        step = 0.0  # the time from one level down to the next
        for x in range(count, 0, -1):
            step = min((1 + (count - x) * failing * step) / (repair * min(x, system.crew or x)), 1e30)
            times[i, x] = step
        times[i] = (np.arange(times.shape[1]) > 0) / repair if component.grouped else times[i].cumsum()
        load += math.log1p(count * failing * times[i, 1])
    return times, load
