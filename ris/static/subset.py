"""Subset simulation as a sampler."""

import math
from dataclasses import replace

import numpy as np

from ris.adaptive.ladder import pilot
from ris.adaptive.plans import Plan
from ris.core.checks import whole
from ris.core.pool import Pool
from ris.core.protocols import Draws, NoHitError, Rng, Sampler, equip
from ris.core.streams import Purpose, stream
from ris.static.limit_state import LimitState
from ris.static.targets import Margins

PILOT_CHAINS = 500  # They fix the levels and the moves.
BLOCK_NUMBERS = 1 << 16  # The runs that are advanced together have about so many coordinates in all.
SMALLEST_BLOCK, LARGEST_BLOCK = 16, 64  # These bound the number of those runs.


def subset_simulation(model: LimitState, *, particles: int = 64, moves: int = 4, seed: int = 0) -> Sampler:
    """Sample a limit state by subset simulation, with a whole run as one replication.

    The error is therefore honest however the particles are correlated. A pilot fixes the levels and the moves
    beforehand, which makes each run unbiased.

    Args:
        model: The limit state. Its budget does not apply.
        particles: The size of a run.
        moves: The Markov steps that each particle takes at each level.
        seed: The pilot's seed.

    Returns:
        A sampler whose ``Draws.work`` counts the calls of g.

    Raises:
        NoHitError: If the pilot finds no failure.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.static.subset_simulation(ris.LimitState(lambda x: 3 - x[:, 0], [stats.norm()]))
        >>> 1e-3 < ris.estimate(sampler, n=200, seed=1).value < 1.7e-3
        True

    References:
        Au and Beck (2001).
    """
    particles = whole("particles", particles, 2)
    moves = whole("moves", moves)
    target, rng = Margins(model, Pool()), stream(seed, Purpose.LEARNING)
    with np.errstate(all="ignore"):
        ladder = pilot(target, target.ordinary(PILOT_CHAINS, rng), -math.inf, PILOT_CHAINS, rng)
    if not ladder.is_complete:
        raise NoHitError(f"no failure was found: the pilot stalled at g = {-ladder.top.scores.max():.6g}")
    ladder = replace(ladder, rungs=tuple(rung._replace(steps=moves) for rung in ladder.rungs))
    plan = Plan(target, ladder.top.log_mass, math.nan, ladder=ladder, chains=particles, draws=0)

    def sample(n: int, rng: Rng) -> Draws:
        return Draws(plan.climbs(n, rng), work=plan.calls)

    block = int(np.clip(BLOCK_NUMBERS / particles / model.dimension, SMALLEST_BLOCK, LARGEST_BLOCK))
    return equip(sample, block_size=block, calls=plan.calls, pilot_calls=target.calls)
