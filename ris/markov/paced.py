"""The sampler of a timed chain that is steered by the time left, as well as by the state."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

from ris.core.blocks import draws_per_block
from ris.core.jit import inline, kernel
from ris.core.logs import logs
from ris.core.protocols import Draws, Floats, Ints, Mask, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.markov.chains import ChainData
from ris.markov.excursions import STEP_CAP
from ris.markov.solvers.stepping import DENSE, SPARE_SQUARINGS, log_exponential

# The chance of a hit from every state, for a grid of times that are left. It steers paths, and need not be exact.
#
# The grid halves the horizon again and again, and cuts each such octave into equal cells. Chances are kept as hazards,
# -ln(1 - chance), so that those of independent causes add.

OCTAVES = 16  # Few paths are still under way once the horizon has been halved so often.
CELLS = 8, 128  # An octave has from so few to so many cells.
MOST_ENTRIES = 2e7  # All the tables of one model hold at most so many numbers.
MOST_UPDATES = 5e9  # They may take so many multiplications.
SPARE_TERMS = 8  # A Poisson series runs so many standard deviations past its mean, and so many terms more.
CALL_COST = 5000  # Calling a sparse product costs as much as so many multiplications.
DENSE_SPEED = 10  # A multiplication is so many times quicker in a dense product.
SURE = 1 - 1e-15  # This stands in for a chance of 1, whose hazard is infinite.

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


# Paths of a continuous-time chain that are steered by h(x, t), the chance of a hit from x with the time t left.
#
# Given a hit, a sojourn in x outlasts s with the chance exp(-rate·s)·h(x, t - s)/h(x, t), and the next state y is drawn
# in proportion to its rate times h(y, t - s). This law is followed for an approximate h, and the weights correct it.
# Between the times of its grid, and below them, h is a power of t.
#
# The system's kernel uses `chance` and `sojourn` too. After an edit of them, clear numba's cache.

LEAST_CHANCE = 1e-290  # This is added to h, so that no path is ruled out by underflow.
SMALL_HAZARD = 1e-9  # A hazard below this is its own chance.


@inline
def chance(hazard: float) -> float:
    """h, from -ln(1 - h)."""
    return LEAST_CHANCE + (hazard if hazard < SMALL_HAZARD else -math.expm1(-hazard))


@inline
def _log_h(table: Floats, node: int, place: Ints) -> float:
    """ln h at one time of the grid, where the state's hazard is the sum of the table's entries at ``place``."""
    hazard = 0.0
    for c in range(len(place)):
        hazard += table[node, place[c]]
    return math.log(chance(hazard))


@inline
def _curve(table: Floats, log_times: Floats, place: Ints, cell: int, log_t: float) -> tuple[float, float]:
    """ln h at a time within the cell, and its slope against ln t."""
    high = _log_h(table, cell + 1, place)
    slope = (high - _log_h(table, cell, place)) / (log_times[cell + 1] - log_times[cell])
    return high - slope * (log_times[cell + 1] - log_t), max(slope, 0.0)


@inline
def sojourn(  # noqa: PLR0917 (part of a kernel, which has no keyword-only arguments)
    table: Floats, log_times: Floats, place: Ints, rate: float, left: float, cell: int, own: float, urged: float
) -> tuple[float, int, float]:
    """End a sojourn by the sooner of the state's own clock and that of h, from two standard exponentials.

    Returns the time then left, which is 0 if it ran out; that time's cell; and ln of the likelihood ratio.
    """
    before, _ = _curve(table, log_times, place, cell, math.log(left))
    level = before - urged  # the clock of h rings when ln h has fallen to this
    left -= own / rate
    log_t = math.log(left) if left > 0 else -math.inf
    if cell and log_times[cell] > log_t and _log_h(table, cell, place) > level:
        low = 0
        while cell - low > 1:  # the highest cell in which either clock has rung
            middle = (low + cell) // 2
            if log_times[middle] > log_t and _log_h(table, middle, place) > level:
                cell = middle
            else:
                low = middle
        cell = low
    top, slope = _curve(table, log_times, place, cell, log_times[cell + 1])
    rung = log_times[cell + 1] - (top - level) / slope if slope > 0 else -math.inf
    if rung > log_t:
        log_t = rung
        left = math.exp(rung)
    if left <= 0:
        return 0.0, cell, -math.inf
    after = top - slope * (log_times[cell + 1] - log_t)
    return left, cell, before - after - math.log1p(slope / (rate * left))


@kernel
def paced_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, dst: Ints, p: Floats, rate: Floats, target: Mask, start: int,
    table: Floats, log_times: Floats, cap: int, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Fill ``log_y`` and ``work`` for each path, and return how many ended within ``cap`` steps.

    State i has the edges from ``indptr[i]`` up to ``indptr[i + 1]``, each with its ``dst`` and its probability ``p``.
    ``rate`` is each state's rate of leaving, or 0 if it leads to no hit. ``table`` has hazards by time and state.
    """
    place = np.empty(1, np.int64)
    q = np.empty(len(dst))
    for path in range(len(log_y)):
        state, left, cell = start, math.exp(log_times[-1]), len(log_times) - 2
        weight = 0.0
        steps = 0
        while rate[state] > 0 and left > 0:
            if steps == cap:
                return path
            place[0] = state
            own, urged = rng.standard_exponential(), rng.standard_exponential()
            left, cell, log_ratio = sojourn(table, log_times, place, rate[state], left, cell, own, urged)
            summed = 0.0
            for edge in range(indptr[state], indptr[state + 1]):
                if rate[dst[edge]] > 0 or target[dst[edge]]:
                    summed += p[edge] * chance(table[cell + 1, dst[edge]])
                q[edge] = summed
            u = rng.random() * summed
            edge = indptr[state]
            while q[edge] <= u and edge + 1 < indptr[state + 1]:
                edge += 1
            state = dst[edge]
            weight += log_ratio + np.log(summed / chance(table[cell + 1, state]))
            steps += 1
        log_y[path] = weight if target[state] else -math.inf
        work[path] = steps
    return len(log_y)


LEAST_HAZARD = 1e-260  # With a lower hazard at the start, the tables underflow along the paths that matter.
PROBE_PATHS = 16  # So many paths tell long ones from short ones.
LONG_PATH = 200_000  # A probe gives up at a path of so many steps.
BLOCK_STEPS = 2e5  # The paths of one block take about so many steps together.


def paced(chain: ChainData, horizon: float) -> Sampler | None:
    """Sample P[a hit by the horizon]. None if the tables cannot be made, or if the paths are too long to draw."""
    graph = chain.graph
    times = grid(horizon, graph.size, graph.size)
    if times is None or (table := hazards(chain, times)) is None or table[-1, graph.start] < LEAST_HAZARD:
        return None
    rate = np.where(chain.live, chain.exit_rate, 0.0)
    model = graph.indptr, graph.dst, np.exp(chain.log_p), rate, graph.target, graph.start, table, np.log(times)

    def sample(n: int, rng: Rng, cap: int = STEP_CAP) -> Draws:
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        done = paced_paths(*model, cap, unsteered(rng), log_y, work)
        return Draws(log_y, work=work, capped=n - done)

    return probed(sample)


def probed(sample: Callable[[int, Rng, int], Draws], step_cost: float = 1) -> Sampler | None:
    """Finish a sampler that takes a cap on a path's steps, or return None if a probe finds its paths too long.

    ``step_cost`` is the work of one step, in steps of a small chain.
    """
    probe = sample(PROBE_PATHS, np.random.default_rng(0), LONG_PATH)
    assert probe.work is not None
    if probe.capped:
        return None
    size = draws_per_block(BLOCK_STEPS / step_cost / (1 + probe.work.mean()))
    return equip(lambda n, rng: sample(n, rng, STEP_CAP), releases_gil=True, block_size=size)
