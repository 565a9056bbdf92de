"""Turns users' rows of terms in ε, ``{state: {next state: entry}}``, into checked arrays."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ris.core.logs import logs
from ris.core.protocols import Floats, Ints, Mask
from ris.core.text import label
from ris.markov.chains import inputs
from ris.markov.chains.data import ROUNDING
from ris.markov.chains.terms import EpsData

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
