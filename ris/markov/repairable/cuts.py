"""An approximation v of the chance that a cycle fails, without listing the states.

A cut is a least set of failures that brings the system down. For each, a small chain over its own types gives h(x):
the chance of completing the cut before those types are all repaired. Then v(x) = Σ h(x) + R·T(x), where R is the rate
at which fresh failures grow into a cut, and T(x) approximates the time that the cycle has left.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ris.core.logs import TINY, logs
from ris.core.protocols import Floats, Ints
from ris.markov.models import Chain
from ris.markov.repairable.components import ALONE, Move, State, SystemData, term
from ris.markov.repairable.kernel import CutTables
from ris.markov.repairable.listing import explore
from ris.markov.solvers.sums import path_sum

MOST_CUTS = 400  # So many cuts of a user's rule are kept, since each slows every step.
MOST_CELLS = 40_000  # Their tables hold at most so many numbers.
DEEPEST = 6  # Cuts of up to so many failures are found by trying every set.
MOST_SETS = 12_000  # The depth is less if that would mean trying more sets than this.
SEARCHES = 300  # So many random searches look for the larger cuts.
DEFENCE = 0.1  # At most this share of failure biasing covers what the cuts leave out.
MOST_LOAD = 50  # This cap keeps the length of a cycle finite.
LONGEST_REPAIR = 1e30  # This cap keeps the time to repair one component finite.


def guide(system: SystemData, weigh_by_downtime: bool, mission: float) -> CutTables:
    """The tables of v. With ``weigh_by_downtime``, a cut counts by how long it keeps the system down."""
    cuts = likeliest_cuts(system)
    tables = []
    rate = 0.0
    for cut in cuts:
        table, own_rate = _table(system, cut, mission)
        downtime = 1 / sum(a for y, a, _ in system.moves(cut) if sum(y) < sum(cut)) if weigh_by_downtime else 1.0
        tables.append(table * downtime)
        rate += own_rate * downtime
    emptying, load = _emptying_times(system)
    cycle = 2 * math.expm1(min(load, MOST_LOAD)) / sum(a for _, a, _ in system.moves(system.all_working))
    return layout(system, cuts)._replace(
        table=np.concatenate([np.zeros(0), *tables]),
        fresh=rate * np.minimum(2 * emptying, mission),
        base=float(max(rate * min(cycle, mission), TINY)),
        defence=_defence(system, load) if cuts else 1.0,
    )


def layout(system: SystemData, cuts: list[State]) -> CutTables:
    """Where each state stands in the cuts' tables, which are left at 0."""
    members = [(i, c, _stride(cut, i), cut[i]) for c, cut in enumerate(cuts) for i in range(len(cut)) if cut[i]]
    types, cut_of, strides, limits = np.array(sorted(members), np.int64).reshape(-1, 4).T.copy()
    ends = np.cumsum([0, *map(_cells, cuts)])
    return CutTables(
        offset=ends[:-1],
        table=np.zeros(ends[-1]),
        indptr=np.searchsorted(types, np.arange(len(system.components) + 1)),
        cut=cut_of,
        stride=strides,
        limit=limits,
        fresh=np.zeros((len(system.components), system.counts.max() + 2)),
        base=0.0,
        defence=0.0,
    )


def no_guide(system: SystemData) -> CutTables:
    """Tables without a cut, for the laws that are not steered."""
    return layout(system, [])


def _defence(system: SystemData, load: float) -> float:
    """Independent types need none. Under a heavy load cycles are long, and its ratios would pile up."""
    return DEFENCE * math.exp(-2 * load) if system.interacts else 0.0


def _minimal_cuts(system: SystemData) -> list[State]:
    """All of them under the rule of needs. Under a user's rule: the small ones, and what random searches find."""
    unit = np.eye(len(system.components), dtype=int)
    if system.down:
        return sorted({*_small_cuts(system, unit), *_searched_cuts(system, unit)})
    needed = [(i, system.components[i]) for i in system.fallible if system.components[i].need]
    return [tuple(unit[i] * (component.count - component.need + 1)) for i, component in needed]


def _small_cuts(system: SystemData, unit: Ints) -> Iterator[State]:
    """Try every set of a few failures."""
    types = system.fallible
    deepest = next((size for size in range(DEEPEST, 1, -1) if math.comb(len(types) + size, size) < MOST_SETS), 1)
    for size in range(1, deepest + 1):
        for chosen in combinations_with_replacement(types, size):
            x = unit[[*chosen]].sum(axis=0)
            if (x <= system.counts).all() and system.is_down(tuple(x)):
                if not any(system.is_down(tuple(x - unit[i])) for i in np.flatnonzero(x)):
                    yield tuple(x)


def _searched_cuts(system: SystemData, unit: Ints) -> Iterator[State]:
    """Fail one type or all. Then repair all that can be, the types that fail least first, give or take."""
    types, counts = system.fallible, system.counts
    rng = np.random.default_rng(0)
    everything = np.where(np.isin(np.arange(len(counts)), types), counts, 0)
    log_load = _log_loads(system)
    for start in [*(unit[i] * counts for i in types), *([everything] * SEARCHES)]:
        x = start.copy()
        if system.is_down(tuple(x)):
            noise = rng.gumbel(size=len(x)) * (1 + np.ptp(log_load[types])) * rng.random()
            for i in np.argsort(log_load + noise):
                while x[i] and system.is_down(tuple(x - unit[i])):
                    x[i] -= 1
            yield tuple(x)


def _log_loads(system: SystemData) -> Floats:
    """ln of each type's failure rate over its repair rate, counting the failures that others pass on."""
    rates = np.zeros(len(system.components) + 1)  # the last place takes ALONE
    for way in system.failures:
        rates[[way.kind, way.along]] += way.a * system.components[way.kind].count
    return np.log(rates[:-1] / [max(a, 1 / LONGEST_REPAIR) for a, _ in system.repairs] + TINY)


def likeliest_cuts(system: SystemData) -> list[State]:
    """The minimal cuts. Under a user's rule, as many as there is room for, the likeliest first."""
    cuts = [tuple(map(int, cut)) for cut in _minimal_cuts(system)]
    if not system.down:
        return cuts
    log_load = _log_loads(system)
    kept: list[State] = []
    cells = 0
    for cut in sorted(cuts, key=lambda cut: sum(math.lgamma(n + 1) for n in cut) - log_load @ cut):
        if len(kept) < MOST_CUTS and cells + _cells(cut) <= MOST_CELLS:
            kept.append(cut)
            cells += _cells(cut)
    return kept


def _cells(cut: State) -> int:
    return math.prod(n + 1 for n in cut)


def _stride(cut: State, i: int) -> int:
    return _cells(cut[i + 1 :])


def cut_chain(system: SystemData, cut: State) -> tuple[Ints, Any, list[bool]]:
    """The chain over a cut's own types: each state's place in the table, the rates, and which state is the cut."""
    ways = [way for way in system.failures if cut[way.kind] or (way.along != ALONE and cut[way.along])]

    def moves(x: State) -> list[Move]:
        seen = [(tuple(map(min, y, cut)), a, b) for y, a, b in system.moves(x, ways)]
        return [move for move in seen if move[0] != x]

    states, rates = explore(system.all_working, moves, cut.__eq__)
    return np.array(states) @ [_stride(cut, i) for i in range(len(cut))], rates, [x == cut for x in states]


def _table(system: SystemData, cut: State, mission: float) -> tuple[Floats, float]:
    """A cut's h in each of its cells, and the rate at which fresh failures grow into it."""
    places, rates, complete = cut_chain(system, cut)
    chain = Chain(rates, 0, complete, 0, rates=True, leave_start=True).data
    graph = chain.graph
    leaving = rates.sum(axis=1)
    in_time = np.append(logs(-np.expm1(-np.maximum(leaving, TINY) * mission)), 0.0)
    h = np.exp(path_sum(graph, chain.log_p, chain.log_reward, in_time[graph.src])) + graph.target
    table = np.zeros(_cells(cut))
    table[places] = h[:-1]
    return table, float(leaving[0] * h[-1])


def _emptying_times(system: SystemData) -> tuple[Floats, float]:
    """The mean time until a type alone is all repaired, from each number failed; and -ln P[all work]."""
    times = np.zeros((len(system.components), system.counts.max() + 2))
    load = 0.0
    for i, component in enumerate(system.components):
        count = component.count
        failing, repair = term(component.failure_rate)[0], max(system.repairs[i][0], 1 / LONGEST_REPAIR)
        step = 0.0  # the time from one level down to the next
        for x in range(count, 0, -1):
            step = min((1 + (count - x) * failing * step) / (repair * min(x, system.crew or x)), LONGEST_REPAIR)
            times[i, x] = step
        if component.grouped:
            times[i, 1:] = 1 / repair
        else:
            times[i] = times[i].cumsum()
        load += math.log1p(count * failing * times[i, 1])
    return times, load
