"""Finite Markov chains, and the probability of reaching one set of states before another."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ris.core.checks import whole
from ris.core.protocols import Floats
from ris.markov.chains import inputs
from ris.markov.chains.data import ChainData
from ris.markov.chains.steps import over_steps, unrolled

if TYPE_CHECKING:
    from ris.markov.samplers.weighted import ChainSampler


class Chain:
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
    from ris.markov.samplers.weighted import under

    return under(chain.data, log_q if chain.horizon is None else over_steps(chain.unbounded, chain.horizon, log_q))


def without_horizon(chain: Chain, scheme: str) -> ChainData:
    """The arrays, for a scheme that knows nothing of time."""
    if not isinstance(chain, Chain):
        raise TypeError(f"{scheme} takes a ris.Chain, not a {type(chain).__name__}")
    if chain.horizon is not None:
        raise ValueError(f"{scheme} takes no chain with a horizon, whose values depend on the steps left")
    return chain.data
