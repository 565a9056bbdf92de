"""Finite Markov chains, and the probability of reaching one set of states before another."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ris.markov.chains import inputs
from ris.markov.chains.data import ChainData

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

    Example:
        >>> import ris
        >>> matrix = [[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]]
        >>> round(ris.exact(ris.Chain(matrix, start=1, target=3, avoid=0)).value, 5)
        0.01099

    References:
        Glynn, Rubino and Tuffin (2009), Example 3.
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
        edges = inputs.sources(given), given.indices.astype(np.int64)
        graph, places = inputs.build_graph(*edges, law, *stops, leave_start=leave_start)
        self.data = ChainData(graph, np.log(np.concatenate([given.data, law])[places]))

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
        from ris.markov.samplers.weighted import under

        return under(self.data, inputs.sampling_law(self.data, q, start))

    def __repr__(self) -> str:
        graph = self.data.graph
        return f"<{type(self).__name__} of {graph.states:,} states and {len(graph.src):,} transitions>"


def chain_of(data: ChainData) -> Chain:
    """A chain from arrays that are already checked."""
    chain = Chain.__new__(Chain)
    chain.data = data
    return chain
