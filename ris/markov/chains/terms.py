"""A chain whose entries are a·ε^b, and their leading terms as ε → 0."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ris.core.checks import between
from ris.core.logs import group_normalise, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.markov.chains.data import ROUNDING, ChainData
from ris.markov.chains.graph import Graph

# A law as a·ε^b on each edge, held as (ln a, b). A chain of plain numbers has b = 0.
Terms = tuple[Floats, Floats]

SAME = 1e-9  # orders, or logarithms of constants, that are this close differ only by rounding
LOG_TOO_LARGE = 9  # an entry is cut off here: far above 1, and safe from overflow


@dataclass(frozen=True, eq=False)
class EpsData:
    """a·ε^b for each edge. Where ``rest`` is set, a is the edge's share of what its row leaves over."""

    graph: Graph
    log_a: Floats
    b: Floats
    rest: Mask

    @cached_property
    def number(self) -> dict[Any, int]:
        """The number of each state, by its label."""
        return {name: number for number, name in enumerate(self.graph.names)}

    def log_p(self, e: float) -> Floats:
        """ln of each edge's probability at one ε."""
        src, size = self.graph.src, self.graph.size
        log_p = self.log_a + self.b * math.log(between("ε", e, 0))
        if self.rest.any():
            used = np.bincount(src, np.where(self.rest, 0.0, np.exp(np.minimum(log_p, LOG_TOO_LARGE))), size)[src]
            if len(over := np.flatnonzero(self.rest & (used > 1 + ROUNDING))):
                state = self.graph.name(src[over[0]])
                raise ValueError(f"at ε = {e:g} the entries of state {state} sum to {used[over[0]]:.15g}, more than 1")
            log_p = np.where(self.rest, self.log_a + logs(np.maximum(1 - used, 0)), log_p)
        return group_normalise(src, log_p, size)

    def at(self, e: float) -> ChainData:
        """The chain at one ε."""
        return ChainData(self.graph, self.log_p(e))

    @cached_property
    def terms(self) -> Terms:
        """The leading term of each edge's probability."""
        src, size = self.graph.src, self.graph.size
        constant = np.bincount(src, np.exp(np.where(self.rest | (self.b != 0), -np.inf, self.log_a)), size)[src]
        left_over = np.where(constant < 1 - ROUNDING, 1 - constant, 0)
        log_a = np.where(self.rest, self.log_a + logs(left_over), self.log_a)
        return normalised(src, (log_a, self.b), size)


def normalised(group: Ints, terms: Terms, size: int) -> Terms:
    """The leading term of each entry over the sum of its group."""
    log_a, order = terms
    lowest = np.full(size, np.inf)
    np.minimum.at(lowest, group, np.where(log_a > -np.inf, order, np.inf))
    order = np.where(log_a > -np.inf, order - np.where(lowest < np.inf, lowest, 0.0)[group], 0.0)
    leading = (order < SAME) & (log_a > -np.inf)
    shares = group_normalise(group, np.where(leading, log_a, -np.inf), size)
    log_sum = np.zeros(size)
    log_sum[group[leading]] = log_a[leading] - shares[leading]
    return np.where(leading, shares, log_a - log_sum[group]), np.where(leading, 0.0, order)
