"""The transient measures of a chain, each reduced to a hit, a sum over paths or the law at a time. All are in logs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ris.core.logs import group_log_sum, log_total, logs
from ris.core.protocols import Floats, Mask
from ris.markov.chains.data import ChainData, jump_chain
from ris.markov.chains.graph import Graph
from ris.markov.solvers import horizons, values
from ris.markov.solvers.sums import path_sum
from ris.markov.solvers.transient import LOG_SHALLOW, log_law

LOG_FAINT = -42  # The chance that a path is killed for its reward is below this, so that it is linear in the reward.


@dataclass(frozen=True)
class Paths:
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
            return values.log_value(chain)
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
