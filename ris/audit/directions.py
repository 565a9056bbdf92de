"""Finds regions that lie in a general direction of many coordinates, to which no pattern of shifts leads.

A wide probe meets such a region with a chance that does not depend on the dimension, but lies far out along its
boundary. It is carried in as the engine's probes are, by averaging, and then by steps of cross-entropy.
"""

import numpy as np

from ris.audit.finds import SURPRISE, Goal
from ris.core.logs import effective_size
from ris.core.protocols import Floats, Rng
from ris.steering.checks import new_seeds
from ris.steering.runner import Program

FEWEST_COORDINATES = 6  # In fewer, patterns find any direction.
MOST_COORDINATES = 300  # In more, the steps would be noise.
SPREADS = (3.0, 6.0, 12.0, 24.0)  # of the probes
PROBES, CARRIED = 256, 48  # So many are made, and so many of those that land are averaged.
AVERAGINGS = 8  # They are paired at random so many times.
DRAWS_A_COORDINATE, MOST_STEPS = 4, 40  # Each step takes so many draws more than there are probes.
ELITE = 0.15  # A step goes to the mean of this share of its draws, until as many carry the weights themselves.
WORTHY = 15.0  # It is given up if its last steps gain nothing, and its draws weigh this far below the sample's moment.
PATIENCE = 3  # So many steps are the last.


def general_shifts(program: Program, goal: Goal, k: float, rng: Rng) -> Floats:
    """A row with the shift to a region that carries the moment of order k, or no row."""
    dimension = program.layout.dimension
    if not FEWEST_COORDINATES <= dimension <= MOST_COORDINATES:
        return np.empty((0, dimension))

    def tried(z: Floats) -> tuple[Floats, Floats]:
        """ln|Y|, and the logarithm of the moment's density."""
        log_y = program(z, new_seeds(len(z), rng)).scores
        return log_y, np.nan_to_num(k * goal.gain(log_y), nan=-np.inf, neginf=-np.inf) - (z * z).sum(axis=1) / 2

    z = rng.choice(SPREADS, (PROBES, 1)) * rng.standard_normal((PROBES, dimension))
    log_y, heights = tried(z)
    landed = np.flatnonzero(log_y > goal.log_seen + SURPRISE)
    if not len(landed := landed[np.argsort(-heights[landed])[:CARRIED]]):
        return z[:0]
    z, heights = z[landed], heights[landed]
    for _ in range(AVERAGINGS):
        middles = (z + z[rng.permutation(len(z))]) / 2
        is_better = (offers := tried(middles)[1]) > heights
        z[is_better], heights[is_better] = middles[is_better], offers[is_better]
    centre, n, records = z[heights.argmax()], PROBES + DRAWS_A_COORDINATE * dimension, []
    for _ in range(MOST_STEPS):
        noise = rng.standard_normal((n, dimension))
        log_weights = tried(centre + noise)[1] + (noise * noise).sum(axis=1) / 2
        best = np.argsort(-log_weights)[: min(int(ELITE * n), np.count_nonzero(log_weights > -np.inf))]
        if not len(best):
            return z[:0]
        records.append(float(np.median(log_weights[best])))
        has_stalled = len(records) > PATIENCE and records[-1] < records[-1 - PATIENCE] + 1
        if has_stalled and records[-1] < goal.log_moments[k] - WORTHY:
            return z[:0]
        if has_stalled or effective_size(log_weights) > ELITE * n / 4:
            break
        centre = centre + noise[best].mean(axis=0)
    return centre[None]
