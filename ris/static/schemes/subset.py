"""Subset simulation as a sampler."""

import math
from typing import Any

import numpy as np

from ris.core.checks import whole
from ris.core.draws import Draws
from ris.core.logs import logs
from ris.core.protocols import Ints, Mask, NoHitError, Rng, Sampler, equip
from ris.core.streams import Purpose, stream
from ris.static.event import Event
from ris.static.limit_state import LimitState
from ris.static.schemes.exploration import Explorer, move

PILOT = 4000  # particles that fix the levels
LEVEL_SHARE = 1 / 3  # of the particles pass each level: enough that a small run seldom dies out
LARGEST_BLOCK, SMALLEST_BLOCK = 64, 16  # runs that are advanced together
SMALL_DIMENSION = 16  # blocks shrink with the root of the dimension over this


def subset_simulation(model: LimitState, *, particles: int = 64, moves: int = 4, seed: int = 0) -> Sampler:
    """Sample a limit state by subset simulation, with a whole run as one replication.

    The error is therefore honest however the particles are correlated. A pilot fixes the levels and the step sizes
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
    return subset_sampler(model, stream(seed, Purpose.LEARNING), particles, moves)


def subset_sampler(event: Event, rng: Rng, particles: int = 64, moves: int = 4) -> Any:
    """The same for any event. The sampler knows the ``pilot_calls``, and the ``calls`` of each draw."""
    dimension = event.dimension
    g = event.margins
    pilot = Explorer(g, dimension, rng)
    start = pilot.rng.standard_normal((PILOT, dimension))
    if not len(pilot.descend(start, pilot(start), LEVEL_SHARE)):
        raise NoHitError(f"no failure was found: the pilot stalled at g = {pilot.lowest:.6g}")

    calls = particles * (1 + moves * len(pilot.levels))

    def sample(n: int, rng: Rng) -> Draws:
        u = rng.standard_normal((n * particles, dimension))
        values = g(u)
        log_y = np.zeros(n)
        for level, step in pilot.levels:
            passed = (values < level).reshape(n, particles)
            log_y += logs(passed.mean(axis=1))
            chosen = _resampled(passed, rng)
            u, values = u[chosen], values[chosen]
            for _ in range(moves):
                u, values, _ = move(g, u, values, level=level, step=step, rng=rng)
        log_y += logs((values < 0).reshape(n, particles).mean(axis=1))
        return Draws(log_y, work=calls)

    block = LARGEST_BLOCK // math.isqrt(1 + dimension // SMALL_DIMENSION)
    return equip(sample, block_size=max(block, SMALLEST_BLOCK), calls=calls, pilot_calls=pilot.calls)


def _resampled(passed: Mask, rng: Rng) -> Ints:
    """Flat indices that give each survivor, in random order, an equal share of the places in its row's run."""
    runs, particles = passed.shape
    survivors_first = np.argsort(rng.random(passed.shape) - passed, axis=1)
    in_turn = np.arange(particles) % np.maximum(passed.sum(axis=1), 1)[:, None]
    chosen = np.take_along_axis(survivors_first, in_turn, axis=1)
    return (chosen + particles * np.arange(runs)[:, None]).ravel()
