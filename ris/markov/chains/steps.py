"""A bound on steps, as a chain without one: a copy of the states for each step."""

from dataclasses import dataclass

import numpy as np

from ris.core.protocols import Floats
from ris.markov.chains.data import ChainData
from ris.markov.chains.graph import RANDOM_START, Graph

MOST_UNROLLED = 20_000_000  # states and transitions; a sampler takes some GB at this size


def moves(chain: ChainData, horizon: int) -> int:
    """How many edges a path may take. The edge that draws a random start is not a step."""
    return horizon + (chain.graph.copied == RANDOM_START)


def unrolled_size(chain: ChainData, horizon: int) -> int:
    """How many states and transitions `unrolled` would make."""
    return moves(chain, horizon) * (chain.graph.size + len(chain.graph.src))


def unrolled(chain: ChainData, horizon: int) -> ChainData:
    """The chain in which state i after t moves has the number t·size + i."""
    graph, count = chain.graph, moves(chain, horizon)
    if unrolled_size(chain, horizon) > max(MOST_UNROLLED, unrolled_size(chain, 1)):
        raise ValueError(
            f"a scheme needs a copy of the {graph.states:,} states for each of the {horizon:,} steps of the horizon, "
            "which is too many; solve the chain with exact, or estimate it with no scheme"
        )
    first = np.arange(count)[:, None] * graph.size
    src, dst = (first + graph.src).ravel(), (first + graph.size + graph.dst).ravel()
    copies = Graph(src, dst, graph.start, np.tile(graph.target, count + 1), names=_Names(graph))
    return ChainData(copies, over_steps(chain, horizon, chain.log_p))


def over_steps(chain: ChainData, horizon: int, values: Floats) -> Floats:
    """From a value for each edge of the chain to one for each edge of `unrolled`."""
    return np.tile(values, moves(chain, horizon))


@dataclass(frozen=True)
class _Names:
    """Messages call each copy by the name of its state."""

    graph: Graph

    def __getitem__(self, state: int) -> str:
        return self.graph.name(state % self.graph.size)
