"""The sampler of a timed chain that is steered by the time left, as well as by the state."""

import math
from collections.abc import Callable

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.markov.chains.data import ChainData
from ris.markov.kernels.excursions import STEP_CAP
from ris.markov.kernels.paced import paced_paths
from ris.markov.solvers import deadlines

LEAST_HAZARD = 1e-260  # at the start; below it the tables underflow along the paths that matter
PROBE_PATHS = 16  # enough to tell long paths from short ones
LONG_PATH = 200_000  # steps; a probe that meets such a path ends there
BLOCK_STEPS = 2e5  # about how many steps the paths of one block take together
BLOCK_SIZES = 64, 4096  # the least and the greatest


def paced(chain: ChainData, horizon: float) -> Sampler | None:
    """Sample P[a hit by the horizon]. None if the tables cannot be made, or if the paths are too long to draw."""
    graph = chain.graph
    times = deadlines.grid(horizon, graph.size, graph.size)
    if times is None or (table := deadlines.hazards(chain, times)) is None or table[-1, graph.start] < LEAST_HAZARD:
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
    size = int(np.clip(2 ** math.floor(math.log2(BLOCK_STEPS / step_cost / (1 + probe.work.mean()))), *BLOCK_SIZES))
    return equip(lambda n, rng: sample(n, rng, STEP_CAP), releases_gil=True, block_size=size)
