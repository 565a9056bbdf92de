"""Chains whose entries are a·ε^b."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ris.core.checks import between
from ris.core.logs import group_normalise, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.core.text import label
from ris.markov import inputs
from ris.markov.chains import ROUNDING, ChainData, Graph

# A law as a·ε^b on each edge, held as (ln a, b). A chain of plain numbers has b = 0.
Terms = tuple[Floats, Floats]

SAME = 1e-9  # Orders, or logarithms of constants, that are this close differ only by rounding.
LOG_TOO_LARGE = 9  # An entry is cut off here, which is far above 1 and safe from overflow.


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


# Turns users' rows of terms in ε, ``{state: {next state: entry}}``, into checked arrays.

Rows = Mapping[Any, Mapping[Any, Any]]
Numbers = Mapping[Any, int]  # of the states, by label
REST = "rest"


def parse(rows: Rows, number: Numbers, rates: bool) -> tuple[Ints, Ints, tuple[Floats, Floats, Mask]]:
    """The sorted edges' sources and destinations, and their columns of `EpsData`."""
    table = []
    for state, row in rows.items():
        terms = [_term(state, following, entry) for following, entry in row.items()]
        shares = terms.count(None)
        if fault := _fault([term for term in terms if term and term[0]], shares, rates):
            raise ValueError(f"the row of state {label(state)} {fault}")
        for following, term in zip(row, terms, strict=True):
            ends = _find("the scheme", state, number), _find("the scheme", following, number)
            table.append((*ends, *(term or (1 / shares, 0)), term is None))
    src, dst, a, b, rest = np.array(sorted(table), float).reshape(-1, 5).T
    return src.astype(np.int64), dst.astype(np.int64), (logs(a), b, rest > 0)


def with_rows(chain: EpsData, rows: Rows, rates: bool) -> EpsData:
    """Another law on the same graph: the given rows, and the chain's own elsewhere."""
    graph = chain.graph
    src, dst, (log_a, b, rest) = parse(rows, chain.number, rates)
    keys = src * graph.size + dst
    wanted = graph.rows * graph.size + graph.dst
    if len(extra := np.flatnonzero(np.isin(src, graph.rows) & ~np.isin(keys, wanted) & (log_a > -np.inf))):
        edge = f"{graph.name(src[extra[0]])} → {graph.name(dst[extra[0]])}"
        raise ValueError(f"the scheme has the transition {edge}, which the chain does not")
    changed = np.isin(graph.rows, [chain.number[name] for name in rows])
    place = np.where(np.isin(wanted, keys), np.searchsorted(keys, wanted), len(keys))

    def merged(given: Any, absent: Any, own: Any) -> Any:
        return np.where(changed, np.append(given, absent)[place], own)

    return EpsData(graph, merged(log_a, -np.inf, chain.log_a), merged(b, 0.0, chain.b), merged(rest, False, chain.rest))


def label_mask(what: str, states: Any, number: Numbers) -> Mask:
    """From one label or a collection of them. A tuple is one label if the chain has such a state."""
    if isinstance(states, str) or not np.iterable(states) or (isinstance(states, tuple) and states in number):
        states = [states]
    return inputs.state_mask(what, [_find(what, name, number) for name in states], len(number))


def _find(what: str, name: Any, number: Numbers) -> int:
    if name not in number:
        raise ValueError(f"{what} names the state {label(name)}, which the chain does not have")
    return number[name]


def _term(state: Any, following: Any, entry: Any) -> tuple[float, float] | None:
    """An entry as (a, b), or None for "rest"."""
    if isinstance(entry, str) and entry == REST:
        return None
    match entry if isinstance(entry, tuple | list) else (entry, 0):
        case (a, b) if _is_finite(a) and _is_finite(b) and a >= 0:
            return float(a), float(b)
    raise ValueError(f"the entry {label(state)} → {label(following)} is {entry!r}; give a ≥ 0, (a, b) or 'rest'")


def _is_finite(value: Any) -> bool:
    return isinstance(value, float | int | Real) and math.isfinite(value)  # Real alone is slow to check


def _fault(terms: list[tuple[float, float]], shares: int, rates: bool) -> str | None:
    """What is wrong with a row that has these positive terms, and ``shares`` entries "rest"."""
    if rates:
        return "has 'rest' among its rates" if shares else None
    if any(b < 0 for _, b in terms):
        return "has a negative order, which only a rate can have"
    constant = sum(a for a, b in terms if not b)
    varies = any(b for _, b in terms)
    if shares:
        most = 1 - ROUNDING if varies else 1 + ROUNDING
        return "leaves less than nothing for 'rest'" if constant > most else None
    if varies:
        return f"sums to {constant:.15g} plus terms in ε, not 1; make one entry 'rest'"
    if terms and abs(constant - 1) > inputs.ROW_TOLERANCE:
        return f"sums to {constant:.15g}, not 1; make one entry 'rest'"
    return None
