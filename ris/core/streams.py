"""Random streams that depend on their key alone, never on the order in which they are asked for."""

import secrets
from enum import IntEnum

import numpy as np

from ris.core.checks import whole
from ris.core.protocols import Rng


class Purpose(IntEnum):
    """What a stream is for. The numbers are part of its key, so changing one changes every seeded result."""

    MAIN = 0
    PILOT = 1
    REFERENCE = 2
    COVERAGE = 3
    LEARNING = 4
    AUDIT = 5
    TRIAL = 6
    CONDUCT = 7
    REPAIR = 16


def choose_seed(seed: int | None) -> int:
    """The user's seed, checked, or a new one that is short enough to type."""
    return secrets.randbits(48) if seed is None else whole("seed", seed, 0)


def unsteered(rng: Rng) -> Rng:
    """NumPy's own generator on the same bits, so that an audit does not compile the library's kernels again."""
    return rng if type(rng) is np.random.Generator else np.random.Generator(rng.bit_generator)


def stream(seed: int, purpose: Purpose, position: int = 0, block: int = 0) -> Rng:
    """The key is always four 32-bit words: NumPy flattens keys, so keys of varying length can collide."""
    key = (int(purpose), position, block >> 32, block & 0xFFFFFFFF)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))
