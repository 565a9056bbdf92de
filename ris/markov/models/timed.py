"""Continuous-time chains with a fixed horizon."""

from typing import Any

import numpy as np

from ris.core.checks import not_negative
from ris.markov.chains.data import ChainData, jump_chain
from ris.markov.chains.graph import RANDOM_START
from ris.markov.models.chain import Chain


class TimedChain:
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
