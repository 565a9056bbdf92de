"""Finite Markov chains, and the probability of reaching one set of states before another."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ris.core.logs import group_normalise, logs
from ris.core.protocols import Floats, Mask
from ris.markov import inputs
from ris.markov.graph import RANDOM_START, Graph

if TYPE_CHECKING:
    from ris.core.job import Job
    from ris.core.results import Estimate
    from ris.markov.sampler import ChainSampler

# A law as a·ε^b on each edge, held as (ln a, b). A chain of plain numbers has b = 0.
Terms = tuple[Floats, Floats]
Rule = Callable[[Graph, Terms], Terms]


class Chain:
    """P[reach ``target`` before ``avoid``], for a dense or sparse transition matrix.

    ``start`` is a state, or a probability for each state. ``target`` and ``avoid`` are states, collections of
    states or masks. A row of zeros is a dead end. With ``rates``, the matrix is that of a continuous-time chain.
    With ``leave_start``, the chain takes one step before it may stop, so that ``avoid`` can be the start itself.
    """

    def __init__(
        self, matrix: Any, start: Any, target: Any, avoid: Any = (), *, rates: bool = False, leave_start: bool = False
    ) -> None:
        given = inputs.entries("matrix", matrix, rates)
        size = given.shape[0]
        if not rates:
            inputs.check_rows("matrix", given, inputs.tolerance(matrix))
        law = inputs.start_law(start, size)
        stops = inputs.state_mask("target", target, size), inputs.state_mask("avoid", avoid, size)
        self._graph, places = inputs.build_graph(
            inputs.sources(given), given.indices.astype(np.int64), law, *stops, leave_start
        )
        self._log_weights = np.log(np.concatenate([given.data, law])[places])

    @classmethod
    def _of(cls, graph: Graph, log_weights: Floats) -> Self:
        chain = cls.__new__(cls)
        chain._graph, chain._log_weights = graph, log_weights
        return chain

    def under(self, q: Any, start: Any = None) -> "ChainSampler":
        """The sampler that draws paths from the matrix ``q``, and a random start from the law ``start`` if given."""
        graph, given = self._graph, inputs.entries("q", q, size=self._graph.states)
        used = np.zeros(graph.states, bool)
        used[graph.rows[(graph.rows != RANDOM_START) & self._live[graph.src]]] = True
        sums = inputs.check_rows("q", given, inputs.tolerance(q), used)
        drawn = graph.rows == RANDOM_START
        if start is not None and not drawn.any():
            raise ValueError("start changes the law of a random start, and this chain has a fixed one")
        law = np.zeros(graph.states) if start is None else inputs.start_law(start, graph.states)
        weights = inputs.on_edges(graph, given, law)
        if start is None:
            weights[drawn] = np.exp(self._log_p[drawn])
        # What q gives to transitions that the chain cannot make is wasted, and the rest sums to less than 1.
        total = np.ones(graph.size)
        total[graph.src[~drawn]] = sums[graph.rows[~drawn]]
        share = np.bincount(graph.src, weights, graph.size) / np.where(total > 0, total, 1)
        kept = np.where(share > 1 - 1e-14, 0.0, logs(share))
        return self._sampler(group_normalise(graph.src, logs(weights), graph.size) + kept[graph.src])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._graph.states:,} states and {len(self._graph.src):,} transitions>"

    @cached_property
    def _log_p(self) -> Floats:
        return group_normalise(self._graph.src, self._log_weights, self._graph.size)

    @cached_property
    def _log_reward(self) -> Floats:
        return np.where(self._graph.target[self._graph.dst], 0.0, -np.inf)

    @cached_property
    def _live(self) -> Mask:
        """The states from which something can still be earned."""
        graph, possible = self._graph, self._log_p > -np.inf
        earning = np.zeros(graph.size, bool)
        earning[graph.src[possible & (self._log_reward > -np.inf)]] = True
        return graph.leading_to(earning, possible)

    @cached_property
    def _log_values(self) -> Floats:
        """ln of what is still to be earned from each state; -inf where the start does not lead."""
        from ris.markov.solver import path_sum

        return path_sum(self._graph, self._log_p, self._log_reward)

    def _settled(self) -> tuple[float, str] | None:
        """The value, where the structure alone gives it."""
        graph = self._graph
        if graph.target[graph.start]:
            return 0.0, "the chain starts in its target"
        if not self._live[graph.start]:
            hint = "the start is a stopping state (see leave_start)"
            return -np.inf, "the target cannot be reached" if (graph.src == graph.start).any() else hint
        if (self._live | graph.target)[graph.reached(self._log_p > -np.inf)].all():
            return 0.0, "every path reaches the target"
        return None

    def _exact(self) -> float:
        settled = self._settled()
        return settled[0] if settled else min(float(self._log_values[self._graph.start]), 0.0)

    def _estimate(self, job: "Job") -> "Estimate":
        from ris.markov.choice import estimate_chain

        return estimate_chain(self, job)

    def _steered(self, log_v: Floats) -> Floats:
        """ln q for q ∝ p·(reward + v). Where v is zero all round, q is p, so that nothing is lost."""
        graph = self._graph
        onward = np.logaddexp(self._log_reward, np.where(self._live, log_v, -np.inf)[graph.dst]) + self._log_p
        blind = np.bincount(graph.src, onward > -np.inf, graph.size) == 0
        return group_normalise(graph.src, np.where(blind[graph.src], self._log_p, onward), graph.size)

    def _sampler(self, log_q: Floats) -> "ChainSampler":
        from ris.markov.sampler import ChainSampler

        return ChainSampler(self, log_q)

    def _apply(self, rule: Rule) -> Any:
        return self._sampler(rule(self._graph, (self._log_p, np.zeros(len(self._log_p))))[0])
