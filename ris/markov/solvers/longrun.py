"""Long-run averages, by the cycles of each closed class between visits to one of its states."""

import numpy as np
from scipy.sparse import csgraph

from ris.core.logs import group_log_sum
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chains.data import ChainData
from ris.markov.chains.graph import Graph, by_rows
from ris.markov.solvers.sums import path_sum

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
