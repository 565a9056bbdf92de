"""The samplers of an event in standard normal coordinates: crude, and from a law that was learned."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Floats, Mask, Rng, Sampler
from ris.static.event import Event

UNDEFINED = 0.01  # a block in which the undefined draws weigh this share of γ ends the run
NUMBERS_PER_BLOCK = 2**18  # sets the draws in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 256, 8192
COSTLY_BLOCK = 16  # where each call counts, so that even a short run is shared among many workers
MISS_LOG_RATIO = -1.0  # stands in for the ratios of misses, which are not worth computing


class Density(Protocol):
    """A law of the coordinates."""

    def draw(self, n: int, rng: Rng) -> Floats:
        """n points."""

    def log_ratio(self, u: Floats) -> Floats:
        """ln of the standard normal density over this one."""


def crude_sampler(event: Event) -> Sampler:
    """Draw from the inputs' own law."""

    def sample(n: int, rng: Rng) -> Mask:
        return event.margins(rng.standard_normal((n, event.dimension))) < 0

    return sample


def weighted_sampler(
    law: Density,
    log_scale: float,
    *,
    read: Callable[[Floats], tuple[Floats, Floats]],
    refuse: Callable[[Floats], object],
) -> Sampler:
    """Draw from the law. ``log_scale`` is a rough ln γ.

    ``read`` gives the margins of some points, which are NaN where undefined, and the points as they are to be weighed.
    If the undefined ones weigh too much, ``refuse`` gets the heaviest, and raises the error that names the cause.
    """

    def sample(n: int, rng: Rng) -> Draws:
        margins, u = read(law.draw(n, rng))
        if len(undefined := u[np.isnan(margins)]):
            log_weights = law.log_ratio(undefined)
            if np.logaddexp.reduce(log_weights) > log_scale + math.log(UNDEFINED * n):
                refuse(undefined[[log_weights.argmax()]])
        hit = margins < 0
        log_y = np.full(n, -np.inf)
        log_y[hit] = law.log_ratio(u[hit])
        return Draws(log_y, np.where(hit, log_y, MISS_LOG_RATIO))

    return sample


def block_size(event: Event, *, is_costly: bool) -> int:
    """The draws in a block of a limit state."""
    if is_costly:
        return COSTLY_BLOCK
    return int(np.clip(NUMBERS_PER_BLOCK // event.dimension, SMALLEST_BLOCK, LARGEST_BLOCK))
