"""Chains and schemes whose entries are a·ε^b, for which robustness can be proved."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ris.core.checks import between
from ris.core.logs import group_normalise, logs
from ris.core.protocols import Floats, Ints, Term
from ris.core.text import label
from ris.markov import inputs
from ris.markov.biasing import normalised
from ris.markov.chain import Chain, Rule, Terms
from ris.markov.graph import Graph

if TYPE_CHECKING:
    from ris.markov.proof import EpsScheme

Rows = Mapping[Any, Mapping[Any, Any]]
REST = "rest"


@dataclass(frozen=True, eq=False)
class Entries:
    """a·ε^b for each edge. Where ``rest`` is set, a is the edge's share of what its row leaves over."""

    graph: Graph
    log_a: Floats
    b: Floats
    rest: Any

    def at(self, e: float) -> Floats:
        src, size = self.graph.src, self.graph.size
        log_p = self.log_a + self.b * math.log(between("ε", e, 0))
        if self.rest.any():
            used = np.bincount(src, np.where(self.rest, 0.0, np.exp(np.minimum(log_p, 9))), size)[src]
            if len(over := np.flatnonzero(self.rest & (used > 1 + 1e-12))):
                state = self.graph.name(src[over[0]])
                raise ValueError(f"at ε = {e:g} the entries of state {state} sum to {used[over[0]]:.15g}, more than 1")
            log_p = np.where(self.rest, self.log_a + logs(np.maximum(1 - used, 0)), log_p)
        return group_normalise(src, log_p, size)

    @cached_property
    def terms(self) -> Terms:
        src, size = self.graph.src, self.graph.size
        constant = np.bincount(src, np.exp(np.where(self.rest | (self.b != 0), -np.inf, self.log_a)), size)[src]
        log_a = np.where(self.rest, self.log_a + logs(np.where(constant < 1 - 1e-12, 1 - constant, 0)), self.log_a)
        return normalised(src, (log_a, self.b), size)


class EpsChain:
    """A family of chains in ε, from ``{state: {next state: entry}}``. States are any hashable labels.

    An entry is a number, a pair ``(a, b)`` for a·ε^b, or ``"rest"`` for an equal share of what the row leaves over.
    With ``rates``, each row is divided by its sum. ``target`` and ``avoid`` are a state, or a list or set of them.
    The other arguments are those of `ris.Chain`.
    """

    def __init__(
        self,
        rows: Rows,
        start: Hashable,
        target: Any,
        avoid: Any = (),
        *,
        rates: bool = False,
        leave_start: bool = False,
    ) -> None:
        names = [*dict.fromkeys([*rows, *(following for row in rows.values() for following in row)])]
        self._number = {name: number for number, name in enumerate(names)}
        src, dst, *columns = self._parse(rows, rates)
        law = self._mask("start", [start]).astype(float)
        stops = self._mask("target", target), self._mask("avoid", avoid)
        graph, places = inputs.build_graph(src, dst, law, *stops, leave_start, names)
        self._entries = Entries(graph, *(column[places] for column in columns))

    @classmethod
    def _of(cls, entries: Entries) -> Self:
        chain = cls.__new__(cls)
        chain._entries, chain._number = entries, {name: at for at, name in enumerate(entries.graph.names or ())}
        return chain

    def at(self, e: float) -> Chain:
        """The chain at one ε. Its states are numbered in the order of ``states``."""
        return Chain._of(self._entries.graph, self._entries.at(e))

    @property
    def states(self) -> list[Any]:
        return [*self._number]

    def under(self, rows: Rows, *, rates: bool = False) -> "EpsScheme":
        """The scheme that samples from ``rows``, and from the chain's own row at a state that they leave out."""
        from ris.markov.proof import EpsScheme

        own, graph = self._entries, self._entries.graph
        src, dst, *given = self._parse(rows, rates)
        keys, wanted = src * graph.size + dst, graph.rows * graph.size + graph.dst
        if len(extra := np.flatnonzero(np.isin(src, graph.rows) & ~np.isin(keys, wanted) & (given[0] > -np.inf))):
            edge = f"{graph.name(src[extra[0]])} → {graph.name(dst[extra[0]])}"
            raise ValueError(f"the scheme has the transition {edge}, which the chain does not")
        changed = np.isin(graph.rows, [self._number[name] for name in rows])
        place = np.where(np.isin(wanted, keys), np.searchsorted(keys, wanted), len(keys))
        log_a, b, rest = (
            np.where(changed, np.append(column, absent)[place], kept)
            for column, absent, kept in zip(given, (-np.inf, 0.0, False), (own.log_a, own.b, own.rest), strict=True)
        )
        law = replace(own, log_a=log_a, b=b, rest=rest)
        return EpsScheme(self, law.terms, lambda e: self.at(e)._sampler(law.at(e)))

    def truth_term(self) -> Term | None:
        """The leading term of γ; None if a cycle's probability tends to 1."""
        return self._apply(lambda graph, terms: terms).truth_term()

    def _apply(self, rule: Rule) -> "EpsScheme":
        from ris.markov.proof import EpsScheme

        return EpsScheme(self, rule(self._entries.graph, self._entries.terms), lambda e: self.at(e)._apply(rule))

    def _mask(self, what: str, states: Any) -> Any:
        one = (
            isinstance(states, str) or not np.iterable(states) or (isinstance(states, tuple) and states in self._number)
        )
        return inputs.state_mask(
            what, [self._find(what, name) for name in ([states] if one else states)], len(self._number)
        )

    def _find(self, what: str, name: Any) -> int:
        if name not in self._number:
            raise ValueError(f"{what} names the state {label(name)}, which the chain does not have")
        return self._number[name]

    def _parse(self, rows: Rows, rates: bool) -> tuple[Ints, Ints, Floats, Floats, Any]:
        table = []
        for state, row in rows.items():
            terms = [_term(state, following, entry) for following, entry in row.items()]
            shares = terms.count(None)
            _check_row(state, [term for term in terms if term and term[0]], shares, rates)
            for following, term in zip(row, terms, strict=True):
                ends = self._find("the scheme", state), self._find("the scheme", following)
                table.append((*ends, *(term or (1 / shares, 0)), term is None))
        src, dst, a, b, rest = np.array(sorted(table), float).reshape(-1, 5).T
        return src.astype(np.int64), dst.astype(np.int64), logs(a), b, rest > 0


def _term(state: Any, following: Any, entry: Any) -> tuple[float, float] | None:
    if isinstance(entry, str) and entry == REST:
        return None
    pair = entry if isinstance(entry, tuple | list) else (entry, 0)
    if len(pair) != 2 or not all(isinstance(v, float | int | Real) and math.isfinite(v) for v in pair) or pair[0] < 0:
        raise ValueError(f"the entry {label(state)} → {label(following)} is {entry!r}; give a ≥ 0, (a, b) or 'rest'")
    return float(pair[0]), float(pair[1])


def _check_row(state: Any, terms: list[tuple[float, float]], shares: int, rates: bool) -> None:
    constant, varies = sum(a for a, b in terms if not b), any(b for _, b in terms)
    if rates:
        fault = "has 'rest' among its rates" if shares else None
    elif any(b < 0 for _, b in terms):
        fault = "has a negative order, which only a rate can have"
    elif shares:
        fault = "leaves less than nothing for 'rest'" if constant > 1 + (-1e-12 if varies else 1e-12) else None
    else:
        fault = f"sums to {constant:.15g}{' plus terms in ε' * varies}, not 1; make one entry 'rest'"
        fault = fault if terms and (varies or abs(constant - 1) > inputs.ROW_TOLERANCE) else None
    if fault:
        raise ValueError(f"the row of state {label(state)} {fault}")
