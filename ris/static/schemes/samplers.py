"""The samplers of an event in standard normal coordinates: crude, and from a law that was learned."""

import math

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Mask, Rng, Sampler, equip
from ris.static.event import Event
from ris.static.schemes.blend import Blend

UNDEFINED = 0.01  # a block in which the undefined draws weigh this share of γ ends the run
NUMBERS_PER_BLOCK = 2**18  # sets the draws in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 256, 8192
COSTLY_BLOCK = 16  # where each call counts, so that even a short run is shared among many workers
MISS_LOG_RATIO = -1.0  # stands in for the ratios of misses, which are not worth computing


def crude_sampler(event: Event, *, is_costly: bool) -> Sampler:
    """Draw from the inputs' own law."""

    def sample(n: int, rng: Rng) -> Mask:
        return event.margins(rng.standard_normal((n, event.dimension))) < 0

    return equip(sample, block_size=COSTLY_BLOCK if is_costly else _block_size(event))


def weighted_sampler(event: Event, law: Blend, log_scale: float, *, is_costly: bool) -> Sampler:
    """Draw from the law. ``log_scale`` is a rough ln γ."""

    def sample(n: int, rng: Rng) -> Draws:
        u = law.draw(n, rng)
        values = event.margins_or_nan(u)
        if len(undefined := u[np.isnan(values)]):
            log_weights = law.log_ratio(undefined)
            if np.logaddexp.reduce(log_weights) > log_scale + math.log(UNDEFINED * n):
                event.margins(undefined[[log_weights.argmax()]])
        failed = values < 0
        log_y = np.full(n, -np.inf)
        log_y[failed] = law.log_ratio(u[failed])
        return Draws(log_y, np.where(failed, log_y, MISS_LOG_RATIO))

    return equip(sample, block_size=COSTLY_BLOCK if is_costly else _block_size(event))


def _block_size(event: Event) -> int:
    return int(np.clip(NUMBERS_PER_BLOCK // event.dimension, SMALLEST_BLOCK, LARGEST_BLOCK))
