"""The tail of a sum of light-tailed increments, and what is known of it without sampling."""

import math
from typing import Any

from ris.core.checks import between, whole
from ris.walks.laws.families import Family, atoms
from ris.walks.laws.numerical import MOST_ATOMS
from ris.walks.laws.steps import SumStep
from ris.walks.laws.twisting import SLACK, Twistable, is_discrete


class SumTail:
    """The probability that a sum of independent, light-tailed increments reaches a threshold.

    `ris.estimate` uses `ris.walks.fixed_twist` or `ris.walks.retwist`, whichever is quicker for the error asked.
    `ris.exact` knows normal, gamma, Poisson and binomial increments.

    Args:
        increment: A frozen scipy.stats distribution, or a `ris.walks.Twistable`.
        steps: How many increments are summed.
        threshold: The event is that the sum is at least this.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.SumTail(stats.norm(), steps=25, threshold=25)
        >>> print(f"{ris.exact(model).value:.2e}")
        2.87e-07
        >>> 2.5e-7 < ris.estimate(model, seed=1).value < 3.3e-7
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §§4.2 and 4.3.
    """

    def __init__(self, increment: Any, steps: int, threshold: float) -> None:
        self.increment = increment
        self.steps = whole("steps", steps)
        self.threshold = between("threshold", threshold)
        self.step = SumStep(increment)  # for the schemes


def hit_level(model: SumTail) -> float:
    """What a computed sum must reach: the threshold, less some slack if the increments may lie on a lattice."""
    if isinstance(model.increment, Twistable) or is_discrete(model.increment):
        return model.threshold - SLACK * abs(model.threshold)
    return model.threshold


def central_twist(model: SumTail) -> float:
    """The twist that makes the threshold the sum's mean, or 0 if it is not above the mean."""
    return model.step.twist_for(model.threshold / model.steps)


def settled(model: SumTail) -> tuple[float, str] | None:
    """ln γ and the reason for it, where the threshold lies at or beyond an end of the support."""
    if isinstance(model.increment, Twistable):
        return None
    level = hit_level(model)
    values, log_p = atoms(model.increment, MOST_ATOMS)
    has_atoms = len(values) > 0
    low, high = (values[0], values[-1]) if has_atoms else map(float, model.increment.support())
    if level <= model.steps * low:
        return 0.0, "the sum cannot fall below the threshold"
    if level > model.steps * high or (level == model.steps * high and not has_atoms):
        return -math.inf, "the sum cannot reach the threshold"
    if has_atoms and level > (model.steps - 1) * high + values[-2]:
        return model.steps * float(log_p[-1]), "every increment must take its greatest value"
    return None


def log_probability(model: SumTail) -> float:
    """ln γ, where it is settled or the sum's law has a closed form."""
    if known := settled(model):
        return known[0]
    law = model.step.law
    value = law.log_moment(0, model.steps, model.threshold, 1) if isinstance(law, Family) else None
    if value is None:
        raise ValueError("ris.exact knows normal, gamma, Poisson and binomial increments only; use ris.estimate")
    return value
