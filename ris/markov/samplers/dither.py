"""Gives the draws of a well steered scheme a variance that a run can see.

Such draws are all but equal, and their variance lies in detours that are too rare to be drawn. A run of n draws then
reports almost no error, though it knows nothing of the paths that are rarer than 1/n. A random factor of mean 1 keeps
the estimate unbiased, and its error above that level.
"""

import math
from dataclasses import replace

import numpy as np

from ris.core.draws import Draws
from ris.core.job import Candidate, Job
from ris.core.protocols import Hooks, Rng, equip

WIDTH = 3  # the factor is uniform within this times √error of 1, so that an error takes 3/error draws,
WIDEST = 0.9  # but it stays positive
BLOCK_SIZE = 8192  # for a sampler that names none


def dithered(scheme: Candidate, job: Job) -> Candidate:
    """The same scheme, with the factor that suits the job's error or its number of draws."""
    width = min(WIDTH * math.sqrt(job.rel_error or 1 / (job.n or 1)), WIDEST)
    inner, hooks = scheme.sampler, Hooks(scheme.sampler)

    def sample(n: int, rng: Rng) -> Draws:
        draws = inner(n, rng)
        log_y = draws.log_y + np.log1p(rng.uniform(-width, width, n))
        return Draws(log_y, draws.log_l, draws.work, capped=draws.capped)

    equip(sample, block_size=hooks.block_size(BLOCK_SIZE), min_draws=hooks.min_draws, releases_gil=hooks.releases_gil)
    return replace(scheme, sampler=sample)
