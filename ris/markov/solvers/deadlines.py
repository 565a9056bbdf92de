"""The chance of a hit from every state, for a grid of times that are left. It steers paths, and need not be exact.

The grid halves the horizon again and again, and cuts each such octave into equal cells. Chances are kept as hazards,
-ln(1 - chance), so that those of independent causes add.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

from ris.core.logs import logs
from ris.core.protocols import Floats
from ris.markov.chains.data import ChainData
from ris.markov.solvers.squaring import DENSE, SPARE_SQUARINGS, log_exponential

OCTAVES = 16  # few paths are still under way with less than 2^-this of the horizon left
CELLS = 8, 128  # in an octave: the least, and the greatest
MOST_ENTRIES = 2e7  # in all the tables of one model
MOST_UPDATES = 5e9  # multiplications that the tables of one model may take
SPARE_TERMS = 8  # of a Poisson series: so many standard deviations past its mean, and so many terms more
CALL_COST = 5000  # of one sparse product, in multiplications
DENSE_SPEED = 10  # how many times quicker a multiplication is in a dense product
SURE = 1 - 1e-15  # stands in for a chance of 1, whose hazard is infinite

Advance = Callable[[Floats], Floats]  # from the chances at one time to those a cell later


def grid(horizon: float, depth: int, states: int) -> Floats | None:
    """The times, rising to the horizon, or None if tables for so many states would be too large.

    A chance that takes ``depth`` steps grows like that power of the time, so an octave gets about so many cells.
    """
    least, most = CELLS
    cells = min(max(2 * depth, least), most, int(MOST_ENTRIES / states / OCTAVES))
    if cells < least:
        return None
    octaves = horizon * 2.0 ** np.arange(-OCTAVES, 0)
    return np.append(np.outer(octaves, 1 + np.arange(cells) / cells), horizon)


def hazards(chain: ChainData, times: Floats) -> Floats | None:
    """-ln P[no hit in time], by time of the `grid` and by state. None if the chain is both too large and too stiff."""
    graph = chain.graph
    cells = len(times) // OCTAVES
    fastest = chain.exit_rate[chain.live].max(initial=1 / times[-1])
    kept = chain.live[graph.src] & (chain.live | graph.target)[graph.dst]
    moves = np.exp(chain.log_weights[kept]) / fastest
    step = sparse.csr_array((moves, (graph.src[kept], graph.dst[kept])), shape=(graph.size,) * 2)
    step = step + sparse.diags_array(np.maximum(1 - chain.exit_rate / fastest, 0))
    mean = fastest * times[0] / cells  # of the jumps in the shortest cell

    stepping = sum(cells * _terms(mean * 2**octave) for octave in range(OCTAVES)) * (step.nnz + CALL_COST)
    squaring = (2 * OCTAVES + max(math.log2(mean), 0) + SPARE_SQUARINGS) * graph.size**3 / DENSE_SPEED
    chance = graph.target.astype(float)
    if graph.size <= DENSE and squaring < stepping:
        advances = _by_powers(_with_sink(chain, step.toarray(), fastest), mean)
        chance = np.append(chance, 0.0)
    elif stepping <= MOST_UPDATES:
        advances = (_by_series(step, mean * 2**octave) for octave in range(OCTAVES))
    else:
        return None

    table = np.empty((len(times), graph.size))
    for octave, advance in enumerate(advances):
        for node in range(octave * cells + 1 if octave else 1 - cells, (octave + 1) * cells + 1):
            chance = advance(chance)
            table[max(node, 0)] = chance[: graph.size]
    return -np.log1p(-np.minimum(table, SURE, out=table))


def _terms(mean: float) -> int:
    return int(mean + SPARE_TERMS * (math.sqrt(mean) + 1))


def _with_sink(chain: ChainData, step: Floats, fastest: float) -> Floats:
    """Add a last state for the paths that can no longer hit, so that every row sums to 1."""
    graph = chain.graph
    hopeless = ~(chain.live | graph.target)[graph.dst]
    lost = np.bincount(graph.src, np.where(hopeless, np.exp(chain.log_weights), 0.0), graph.size)
    step = np.pad(step, (0, 1))
    step[:-1, -1] = np.where(chain.live, lost, np.where(graph.target, 0.0, chain.exit_rate)) / fastest
    step[-1, -1] = 1
    return step


def _by_powers(step: Floats, mean: float) -> Iterator[Advance]:
    """For each octave, a product with the dense matrix of one cell."""
    power = np.exp(log_exponential(logs(step), mean))
    for _ in range(OCTAVES):
        yield power.__matmul__
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)


def _by_series(step: Any, mean: float) -> Advance:
    """The Poisson mixture of the powers of a sparse matrix."""
    jumps = np.arange(_terms(mean))
    weights = np.exp(jumps * math.log(mean) - mean - special.gammaln(jumps + 1))

    def advance(chance: Floats) -> Floats:
        total = weights[0] * chance
        for weight in weights[1:]:
            chance = step @ chance
            total += weight * chance
        return total

    return advance
