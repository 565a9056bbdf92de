"""The long-run and transient measures of a chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csgraph

from ris.core.logs import group_log_sum, log_total, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chains import ChainData, Graph, by_rows, jump_chain
from ris.markov.solvers import horizons, sums
from ris.markov.solvers.horizons import LOG_SHALLOW, log_law
from ris.markov.solvers.sums import path_sum

# Long-run averages, by the cycles of each closed class between visits to one of its states.

SCOUTING_STEPS = 100  # The likeliest state of a class after so many steps ends its cycles, which are then short.


class LongRun:
    """The long run of a chain. A periodic one has the averages of the chain of rates with the same weights."""

    def __init__(self, chain: ChainData, *, has_rates: bool) -> None:
        graph, log_rates = chain.graph, chain.log_weights if has_rates else chain.log_p
        moves = (graph.src != graph.dst) & (log_rates > -np.inf) & chain.reached[graph.src]
        src, dst, size = graph.src[moves], graph.dst[moves], graph.size
        self._graph = Graph(src, dst, graph.start, np.zeros(size, bool))
        self._log_exit = group_log_sum(src, log_rates[moves], size)
        self._log_p = log_rates[moves] - self._log_exit[src]
        _, self._classes = csgraph.connected_components(by_rows(src, dst, np.ones(len(src)), size), connection="strong")
        self._closed = chain.reached & ~np.isin(
            self._classes, self._classes[src[self._classes[src] != self._classes[dst]]]
        )
        self._home = self._homes()
        self._log_length = self._over_a_cycle(np.zeros(size))

    def log_average(self, log_values: Floats) -> float:
        """ln of the mean over time of a number for each state."""
        graph, log_average = self._graph, log_values.copy()
        moving = self._closed & (self._log_exit > -np.inf)
        log_average[moving] = self._over_a_cycle(log_values)[moving] - self._log_length[moving]
        if ((averages := log_average[self._closed]) == averages[0]).all():  # It does not matter where paths end.
            return float(averages[0])
        passing = ~self._closed[graph.src]
        log_reward = np.where(self._closed[graph.dst], log_average[graph.dst], -np.inf)[passing]
        return float(path_sum(self._part(passing, graph.dst), self._log_p[passing], log_reward)[graph.start])

    def _homes(self) -> Ints:
        """For each state, the one that ends the cycles of its class."""
        graph = self._graph
        step = by_rows(graph.src, graph.dst, np.exp(self._log_p), graph.size).T
        law = self._closed.astype(float)
        for _ in range(SCOUTING_STEPS):
            law += step @ law  # It may stay too, so that it has no period.
        order = np.lexsort((-law, self._classes))
        return order[np.searchsorted(self._classes[order], self._classes)]

    def _over_a_cycle(self, log_values: Floats) -> Floats:
        """For each state, ln of what a cycle of its class earns. A last state stands for every return."""
        graph = self._graph
        inside = self._closed[graph.src]
        cycles = self._part(inside, np.where(graph.dst == self._home[graph.dst], graph.size, graph.dst))
        log_reward = log_values[cycles.src] - self._log_exit[cycles.src]
        return path_sum(cycles, self._log_p[inside], log_reward, everywhere=True)[self._home]

    def _part(self, edges: Mask, dst: Ints) -> Graph:
        graph = self._graph
        start = int(self._home[graph.start]) if self._closed[graph.start] else graph.start
        return Graph(graph.src[edges], dst[edges], start, np.zeros(graph.size + 1, bool))


# The transient measures of a chain, each reduced to a hit, a sum over paths or the law at a time. All are in logs.

LOG_FAINT = -42  # The chance that a path is killed for its reward is below this, so that it is linear in the reward.


@dataclass(frozen=True)
class Transient:
    """The paths of a chain from its start. Time counts steps, unless the chain has rates."""

    chain: ChainData
    has_rates: bool

    def next_in(self, states: Mask) -> float:
        """The chance that the next state is one of these."""
        return log_total(self._after_a_step(self._start)[states])

    def mean_at(self, log_values: Floats, time: float) -> float:
        """The mean at a time of a number for each state."""
        return _deep_if_faint(lambda deep: log_total(self._law(self.chain, self._start, time, deep) + log_values))

    def earned_by(self, log_rates: Floats, time: float) -> float:
        """The mean reward up to a time: the chance of being killed at a faint multiple of it, over that multiple."""
        graph = self.chain.graph
        if not time or (top := log_rates.max()) == -math.inf:
            return -math.inf
        log_scale = LOG_FAINT - top - math.log(time)
        idle, earning = np.flatnonzero(np.diff(graph.indptr) == 0), np.flatnonzero(log_rates > -np.inf)
        src = np.concatenate([graph.src, idle, earning])
        dst = np.concatenate([graph.dst, idle, np.full(len(earning), graph.size)])
        log_weights = self.chain.log_weights if self.has_rates else self.chain.log_p
        log_weights = np.concatenate([log_weights, np.zeros(len(idle)), log_rates[earning] + log_scale])
        order = np.argsort(src, kind="stable")
        killed = Graph(src[order], dst[order], graph.start, np.arange(graph.size + 1) == graph.size)
        return self._hit(ChainData(killed, log_weights[order]), time) - log_scale

    def earned_until(self, log_rates: Floats, target: Mask) -> float:
        """The mean reward until the target. It is infinite if the target may be missed."""
        chain = self._stopped(target, target)
        graph = chain.graph
        if not (chain.live | target)[chain.reached].all():
            return math.inf
        log_stay = -group_log_sum(graph.src, chain.log_weights, graph.size)[graph.src] if self.has_rates else 0
        return float(path_sum(graph, chain.log_p, log_rates[graph.src] + log_stay)[graph.start])

    def until(self, allowed: Mask, target: Mask, first: float, last: float, *, succeeds: bool) -> float:
        """The chance that a path does, or does not, keep to allowed states until a hit between two times."""
        chain = self._stopped(target | ~allowed, target)
        if succeeds and not first:
            return self._hit(chain, last)
        counted = target if succeeds else ~target

        def chance(deep: bool) -> float:
            law, log_lost = self._kept_in(allowed, first, deep)
            if last < math.inf:
                log_end = self._law(chain, law, last - first, deep)[counted]
            else:
                log_end = law + _log_ending_in(chain, target if succeeds else ~target & ~chain.live)
            return float(np.logaddexp(log_total(log_end), -math.inf if succeeds else log_lost))

        return _deep_if_faint(chance)

    @property
    def _start(self) -> Floats:
        return logs(np.arange(self.chain.graph.size) == self.chain.graph.start)

    def _law(self, chain: ChainData, log_start: Floats, time: float, deep: bool) -> Floats:
        return log_law(chain, log_start, time, has_rates=self.has_rates, deep=deep)

    def _kept_in(self, allowed: Mask, time: float, deep: bool) -> tuple[Floats, float]:
        """The law at a time of the paths that were in allowed states before it, and the chance of the others."""
        if not time:
            return self._start, -math.inf
        before = time if self.has_rates else time - 1
        law = self._law(self._stopped(~allowed, ~allowed), self._start, before, deep)
        kept = np.where(allowed, law, -np.inf)
        return kept if self.has_rates else self._after_a_step(kept), log_total(law[~allowed])

    def _after_a_step(self, log_law: Floats) -> Floats:
        graph = self.chain.graph
        moved = group_log_sum(graph.dst, log_law[graph.src] + self.chain.log_p, graph.size)
        return np.logaddexp(moved, np.where(np.diff(graph.indptr), -np.inf, log_law))

    def _stopped(self, states: Mask, target: Mask) -> ChainData:
        graph = self.chain.graph
        kept = ~states[graph.src]
        stopped = replace(graph, src=graph.src[kept], dst=graph.dst[kept], target=target)
        return ChainData(stopped, self.chain.log_weights[kept])

    def _hit(self, chain: ChainData, time: float) -> float:
        if time == math.inf:
            return sums.log_value(chain)
        if self.has_rates:
            return horizons.log_hit_by(jump_chain(chain.graph, chain.log_weights), time)
        return horizons.log_hit_within(chain, int(time))


def _log_ending_in(chain: ChainData, states: Mask) -> Floats:
    """From each state, the chance of getting to these. They lead nowhere else."""
    graph = chain.graph
    log_reward = logs(states[graph.dst] & ~states[graph.src])
    return np.where(states, 0.0, path_sum(graph, chain.log_p, log_reward, everywhere=True))


def _deep_if_faint(log_value: Callable[[bool], float]) -> float:
    """Compute in plain floats, and again with numbers that cannot underflow if the value is too small for those."""
    return found if (found := log_value(False)) > LOG_SHALLOW else log_value(True)
