"""Subset simulation (Au and Beck, 2001) as a sampler."""

import math

import numpy as np

from ris.core.checks import whole
from ris.core.draws import Draws
from ris.core.logs import logs
from ris.core.protocols import NoHitError, Rng, Sampler, equip
from ris.core.streams import Purpose, stream
from ris.static.exploration import Explorer, move
from ris.static.limit_state import LimitState

PILOT = 4000


def subset_simulation(model: LimitState, *, particles: int = 64, moves: int = 4, seed: int = 0) -> Sampler:
    """A replication is a whole run of ``particles``, so the error is honest however they are correlated.

    A pilot from ``seed`` fixes the levels and the step sizes beforehand, which makes each run unbiased.
    ``Draws.work`` counts the calls of g.
    """
    particles, moves, dimension = whole("particles", particles, 2), whole("moves", moves), len(model.inputs)
    pilot = Explorer(model._crude_values, dimension, stream(seed, Purpose.LEARNING))
    u = pilot.rng.standard_normal((PILOT, dimension))
    if not len(pilot.descend(u, pilot(u), share=1 / 3)):
        raise NoHitError(f"no failure was found: the pilot stalled at g = {pilot.lowest:.6g}")

    def sample(n: int, rng: Rng) -> Draws:
        u = rng.standard_normal((n * particles, dimension))
        values, log_y = model._crude_values(u), np.zeros(n)
        for level, step in pilot.levels:
            passed = (values < level).reshape(n, particles)
            log_y += logs(passed.mean(axis=1))
            # Each survivor, in random order, gets an equal share of the places.
            order = np.argsort(rng.random(passed.shape) - passed, axis=1)
            chosen = np.take_along_axis(
                order, np.arange(particles) % np.maximum(passed.sum(axis=1), 1)[:, None], axis=1
            )
            chosen = (chosen + particles * np.arange(n)[:, None]).ravel()
            u, values = u[chosen], values[chosen]
            for _ in range(moves):
                u, values, _ = move(model._crude_values, u, values, level, step, rng)
        log_y += logs((values < 0).reshape(n, particles).mean(axis=1))
        return Draws(log_y, work=particles * (1 + moves * len(pilot.levels)))

    return equip(sample, block_size=max(64 // math.isqrt(1 + dimension // 16), 16))
