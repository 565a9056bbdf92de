"""Regions that the audit finds only by one of its rules. Its bound on the mean shows how much of them it has found."""

import re

import numpy as np
from scipy.special import ndtr

import ris

DEPTH = 7
TAIL = ndtr(-DEPTH)
ATTEMPTS = 16  # One audit misses a plane up to twice in five times, so all of them do less than once in a million.


def bounds(is_in_event, dimension, seed):
    """The audit's lower bounds on the mean, where ordinary draws are slight and never meet the event."""

    def sampler(n, rng):
        z = rng.standard_normal((n, dimension))
        return is_in_event(z) + TAIL * ndtr(z[:, 0]) / 1000

    for attempt in range(ATTEMPTS):
        for warning in ris.estimate(sampler, n=2000, seed=seed + attempt, audit=True).warnings:
            yield from map(float, re.findall(r"which is at least (\S+)\. ", warning))


def test_a_plane_in_a_general_direction(ris_seed):
    """Patterns of shifts alone find less than a hundredth of it."""
    axis = np.random.default_rng(ris_seed).normal(size=60)
    assert any(bound > TAIL / 10 for bound in bounds(lambda z: z @ axis > DEPTH * np.linalg.norm(axis), 60, ris_seed))


def test_the_same_jump_in_any_variate(ris_seed):
    """Climbs alone find about five of the twenty."""
    assert any(bound > 10 * TAIL for bound in bounds(lambda z: z.max(axis=1) > DEPTH, 20, ris_seed))
