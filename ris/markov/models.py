"""The public classes of chains. Each checks its arguments, and holds plain data for solvers and samplers."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ris.core.checks import not_negative, whole
from ris.core.logs import group_log_sum, log_rest, logs
from ris.core.protocols import ChainModel, Floats, Term
from ris.markov import inputs
from ris.markov.chains import RANDOM_START, ChainData, jump_chain, over_steps, unrolled
from ris.markov.terms import EpsData, Rows, label_mask, parse, with_rows

if TYPE_CHECKING:
    from ris.markov.weighted import ChainSampler
if TYPE_CHECKING:
    from ris.markov.solvers.proof import EpsScheme


class Chain(ChainModel):
    """P[reach ``target`` before ``avoid``], as a model for `ris.estimate`, `ris.exact` and the schemes in `ris.markov`.

    Args:
        matrix: The transition matrix, dense or sparse. A row sums to 1, or is all zeros and so a dead end.
        start: A state, or a probability for each state.
        target: A state, a collection of states or a boolean mask.
        avoid: Where a path ends without a hit, in the same forms.
        rates: Whether the matrix holds the rates of a continuous-time chain.
        leave_start: Whether the chain takes one step before it may stop, so that ``avoid`` can be the start itself.
        horizon: The most steps within which a hit counts. It may be 0. A self-loop takes a step, and drawing a random
            start takes none.

    Example:
        >>> import ris
        >>> matrix = [[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]]
        >>> round(ris.exact(ris.Chain(matrix, start=1, target=3, avoid=0)).value, 5)
        0.01099

    References:
        Glynn, Rubino and Tuffin (2009), Example 3.
    """

    def __init__(
        self,
        matrix: Any,
        start: Any,
        target: Any,
        avoid: Any = (),
        *,
        rates: bool = False,
        leave_start: bool = False,
        horizon: int | None = None,
    ) -> None:
        if rates and horizon is not None:
            raise ValueError("horizon counts steps, and a chain of rates runs in time: use ris.markov.TimedChain")
        self.horizon = None if horizon is None else whole("horizon", horizon, 0)
        given = inputs.entries("matrix", matrix, rates)
        size = given.shape[0]
        if not rates:
            inputs.check_rows("matrix", given, inputs.tolerance(matrix))
        law = inputs.start_law(start, size)
        stops = inputs.state_mask("target", target, size), inputs.state_mask("avoid", avoid, size)
        edges = inputs.sources(given), given.indices.astype(np.int64)
        graph, places = inputs.build_graph(*edges, law, *stops, leave_start=leave_start)
        self.unbounded = ChainData(graph, np.log(np.concatenate([given.data, law])[places]))

    @cached_property
    def data(self) -> ChainData:
        """The arrays that samplers walk. With a horizon they hold a copy of the states for each step."""
        return self.unbounded if self.horizon is None else unrolled(self.unbounded, self.horizon)

    def under(self, q: Any, start: Any = None) -> "ChainSampler":
        """Sample the chain's paths from another law, and weight them by their likelihood ratios.

        Args:
            q: The transition matrix to draw from.
            start: The law to draw a random start from. By default it is the chain's own.

        Returns:
            A sampler that also knows its ``log_truth``, its ``log_moment(k)`` and its ``matrix``.

        Example:
            >>> import math, ris
            >>> chain = ris.Chain([[0, 0.01, 0.99], [0, 0, 0], [0, 0, 0]], start=0, target=1)
            >>> sampler = chain.under([[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]])
            >>> round(math.exp(sampler.log_moment(2)), 6)
            0.0002
        """
        return sampler_of(self, inputs.sampling_law(self.unbounded, q, start))

    def __repr__(self) -> str:
        graph = self.unbounded.graph
        within = "" if self.horizon is None else f", within {self.horizon:,} steps"
        return f"<{type(self).__name__} of {graph.states:,} states and {len(graph.src):,} transitions{within}>"


def chain_of(data: ChainData, horizon: int | None = None) -> Chain:
    """A chain from arrays that are already checked. With a horizon, their self-loops count."""
    chain = Chain.__new__(Chain)
    chain.unbounded, chain.horizon = data, None if horizon is None else whole("horizon", horizon, 0)
    return chain


def sampler_of(chain: Chain, log_q: Floats) -> "ChainSampler":
    """The sampler whose law is the same at every step. ``log_q`` is for the edges of ``chain.unbounded``."""
    from ris.markov.weighted import under

    return under(chain.data, log_q if chain.horizon is None else over_steps(chain.unbounded, chain.horizon, log_q))


def without_horizon(chain: Chain, scheme: str) -> ChainData:
    """The arrays, for a scheme that knows nothing of time."""
    if not isinstance(chain, Chain):
        raise TypeError(f"{scheme} takes a ris.Chain, not a {type(chain).__name__}")
    if chain.horizon is not None:
        raise ValueError(f"{scheme} takes no chain with a horizon, whose values depend on the steps left")
    return chain.data


class CostChain(Chain):
    """The expected sum of the costs of the transitions made before the chain enters ``stop``.

    Args:
        matrix: The transition matrix, as for `ris.Chain`.
        start: A state, or a probability for each state.
        stop: A state, a collection of states or a boolean mask.
        costs: A matrix with the cost of each transition, or one number for each state. That number is a cost for
            leaving the state or, with ``rates``, a cost for each unit of time spent in it.
        rates: Whether the matrix holds the rates of a continuous-time chain.
        leave_start: Whether the chain takes one step before it may stop.

    Example:
        >>> import ris
        >>> from ris.markov import CostChain
        >>> steps = CostChain([[0.75, 0.25], [0, 1]], start=0, stop=1, costs=[1, 0])
        >>> round(ris.exact(steps).value, 6)
        4.0

    References:
        L'Ecuyer and Tuffin (2008).
    """

    def __init__(
        self, matrix: Any, start: Any, stop: Any, costs: Any, *, rates: bool = False, leave_start: bool = False
    ) -> None:
        super().__init__(matrix, start, (), stop, rates=rates, leave_start=leave_start)
        graph = self.unbounded.graph
        if sparse.issparse(costs) or np.ndim(costs) == inputs.MATRIX:
            given = inputs.entries("costs", costs, size=graph.states)
            log_cost = logs(inputs.on_edges(graph, given, np.zeros(graph.states)))
        else:
            by_state = inputs.state_logs("costs", costs, graph)[: graph.states]
            log_cost = np.append(by_state, -np.inf)[graph.rows]  # drawing a random start is free
            if rates:
                log_cost -= group_log_sum(graph.src, self.unbounded.log_weights, graph.size)[graph.src]
        self.unbounded = replace(self.unbounded, log_cost=log_cost)


def cost_chain_of(data: ChainData) -> CostChain:
    """A chain with costs from arrays that are already checked."""
    chain = CostChain.__new__(CostChain)
    chain.unbounded, chain.horizon = data, None
    return chain


class TimedChain(ChainModel):
    """P[reach ``target`` before ``avoid`` and by the time ``horizon``].

    Args:
        rates: The matrix of rates, dense or sparse. Its diagonal plays no part.
        start: One state.
        target: A state, a collection of states or a boolean mask.
        horizon: The time by which the target must be reached. It may be 0.
        avoid: Where a path ends without a hit, in the same forms as ``target``.

    Example:
        >>> import ris
        >>> from ris.markov import TimedChain
        >>> round(ris.exact(TimedChain([[0, 0.5], [0, 0]], start=0, target=1, horizon=2)).value, 4)
        0.6321
    """

    def __init__(self, rates: Any, start: int, target: Any, horizon: float, avoid: Any = ()) -> None:
        if np.ndim(start):
            raise ValueError("start must be one state")
        given = Chain(rates, start, target, avoid, rates=True).data
        self.jumps = jump_chain(given.graph, given.log_weights)  # not `data`: no scheme may take it for a Chain
        self.horizon = not_negative("horizon", horizon)


def timed_chain_of(data: ChainData, horizon: float) -> TimedChain:
    """A timed chain from rates that are already checked. Their self-loops play no part."""
    if data.graph.copied == RANDOM_START:
        raise ValueError("a bound on time needs a single start state")
    chain = TimedChain.__new__(TimedChain)
    chain.jumps, chain.horizon = jump_chain(data.graph, data.log_weights), not_negative("horizon", horizon)
    return chain


class EpsChain:
    """A family of chains in ε. Its schemes know their orders in ε, so `ris.certify` can prove claims about them.

    Args:
        rows: ``{state: {next state: entry}}``, where states are any hashable labels. An entry is a number, a pair
            ``(a, b)`` for a·ε^b, or ``"rest"`` for an equal share of what the row leaves over.
        start: A state.
        target: A state, or a list or set of them.
        avoid: Where a path ends without a hit, in the same forms.
        rates: Whether each row is to be divided by its sum.
        leave_start: Whether the chain takes one step before it may stop, so that ``avoid`` can be the start itself.

    Example:
        >>> import ris
        >>> from ris.markov import EpsChain
        >>> family = EpsChain({"up": {"down": (3, 2), "safe": "rest"}}, start="up", target="down")
        >>> family.truth_term().order
        2.0
        >>> round(ris.exact(family.at(0.1)).value, 6)
        0.03

    References:
        Glynn, Rubino and Tuffin (2009), Example 1.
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
        number = {name: place for place, name in enumerate(names)}
        src, dst, (log_a, b, rest) = parse(rows, number, rates)
        law = label_mask("start", [start], number).astype(float)
        stops = label_mask("target", target, number), label_mask("avoid", avoid, number)
        graph, places = inputs.build_graph(src, dst, law, *stops, leave_start=leave_start, names=names)
        self.data = EpsData(graph, log_a[places], b[places], rest[places])

    @property
    def states(self) -> list[Any]:
        """The labels of the states, in the order in which `at` numbers them."""
        return list(self.data.graph.names)

    def at(self, e: float) -> Chain:
        """Fix ε.

        Args:
            e: A positive ε, small enough that no row sums to more than 1.

        Returns:
            The chain at that ε. Its states are numbered in the order of ``states``.

        Example:
            >>> from ris.markov import EpsChain
            >>> EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down").at(0.1)
            <Chain of 3 states and 2 transitions>
        """
        return chain_of(self.data.at(e))

    def under(self, rows: Rows, *, rates: bool = False) -> "EpsScheme":
        """Sample from another law, which may depend on ε too.

        Args:
            rows: As for the chain. A state that they leave out keeps the chain's own row.
            rates: Whether each of these rows is to be divided by its sum.

        Returns:
            A scheme ``ε -> sampler``, which also knows its ``truth_term()`` and ``moment_term(k)``.

        Example:
            >>> from ris.markov import EpsChain
            >>> family = EpsChain({"up": {"down": (1, 1), "safe": "rest"}}, "up", "down")
            >>> family.under({"up": {"down": 0.5, "safe": 0.5}}).moment_term(2).order
            2.0
        """
        from ris.markov.solvers.proof import EpsScheme
        from ris.markov.weighted import under

        chain = self.data
        law = with_rows(chain, rows, rates)
        return EpsScheme(chain, law.terms, lambda e: under(chain.at(e), law.log_p(e)))

    def truth_term(self) -> Term | None:
        """Find how γ behaves as ε → 0.

        Returns:
            The leading term exp(log_constant)·ε^order, or None if a cycle's probability tends to 1.

        Example:
            >>> from ris.markov import EpsChain
            >>> EpsChain({"up": {"down": (1, 3), "safe": "rest"}}, "up", "down").truth_term().order
            3.0
        """
        from ris.markov.solvers.proof import truth_term

        return truth_term(self.data)


def eps_chain_of(data: EpsData) -> EpsChain:
    """A family of chains from arrays that are already checked."""
    chain = EpsChain.__new__(EpsChain)
    chain.data = data
    return chain


LOG_NEAR_ONE = math.log(0.99)  # Above this, a probability's complement is solved for, and not found by subtraction.
NO_SCHEME = "no scheme samples this property, which is only solved; use ris exact, or ris estimate with no scheme"


class Solvable(ChainModel):
    """``solve(True)`` is ln of the value. For a probability, ``solve(False)`` is ln of its complement.

    If ``is_negated``, the two change places.
    """

    def __init__(self, solve: Callable[[bool], float], *, is_probability: bool, is_negated: bool = False) -> None:
        self._solve, self._is_probability, self._is_negated = solve, is_probability, is_negated

    @property
    def log_value(self) -> float:
        """ln of the value."""
        return self._sides[self._is_negated]

    @property
    def log_complement(self) -> float | None:
        """ln(1 - value), for a probability near 1."""
        return self._sides[not self._is_negated] if self._is_probability and self.log_value > LOG_NEAR_ONE else None

    @cached_property
    def _sides(self) -> tuple[float, float]:
        found = self._solve(True)
        if not self._is_probability:
            return found, math.nan
        if found < LOG_NEAR_ONE:
            return found, log_rest(found)
        other = self._solve(False)
        return log_rest(other), other

    @property
    def data(self) -> Any:
        """The schemes of `ris.markov` ask a chain for its arrays, by one of these two names."""
        raise ValueError(NO_SCHEME)

    unbounded = data

    def __repr__(self) -> str:
        return "<measure of a chain, for ris.exact>"
