"""The tail of a sum of normal increments."""

import math
from dataclasses import dataclass
from typing import Any

from ris.core.draws import Draws
from ris.core.protocols import Rng, Sampler, equip


@dataclass(frozen=True)
class SumTail:
    """P[S_steps >= threshold]."""

    increment: Any
    steps: int
    threshold: float


def fixed_twist(model: SumTail, theta: float | None = None) -> Sampler:
    """Twist every increment by θ; by default so that the mean of the sum is the threshold."""
    import numpy as np
    from scipy.special import log_ndtr

    spread = float(model.increment.std()) * math.sqrt(model.steps)
    level = (model.threshold - model.steps * float(model.increment.mean())) / spread
    shift = level if theta is None else theta * spread

    def sample(n: int, rng: Rng) -> Draws:
        z = rng.normal(shift, 1, n)
        log_l = shift * (shift / 2 - z)
        return Draws(np.where(z >= level, log_l, -np.inf), log_l, model.steps)

    def log_moment(k: float) -> float:
        return shift**2 * k * (k - 1) / 2 + float(log_ndtr(-level - (k - 1) * shift))

    return equip(sample, log_truth=log_moment(1), log_moment=log_moment)
