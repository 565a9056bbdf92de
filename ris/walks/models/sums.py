"""The tail of a sum of independent increments, and what is known of it without sampling."""

import math
from typing import Any

import numpy as np

from ris.core.checks import between, whole
from ris.walks.laws.families import MOST_SLACK, Family, atoms
from ris.walks.laws.numerical import MOST_ATOMS
from ris.walks.laws.steps import SumStep
from ris.walks.laws.twisting import SLACK, Twistable


class SumTail:
    """The probability that a sum of independent increments reaches a threshold.

    `ris.estimate` uses `ris.walks.fixed_twist` or `ris.walks.retwist` where a twist suits the law, and
    `ris.walks.asmussen_kroese` where none does, as for a heavy tail.
    `ris.exact` knows normal, gamma, Poisson and binomial increments.

    Args:
        increment: A scipy.stats distribution, a number, or a `ris.walks.Twistable`.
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
    law = model.step.increment
    if isinstance(law, Twistable):
        return model.threshold - SLACK * abs(model.threshold)
    if not law.discrete:
        return model.threshold
    if law.atoms is None:
        gap, lowest, is_whole = 1.0, law.support[0], law.median.is_integer()
    else:
        gap, lowest, is_whole = float(np.diff(law.atoms).min(initial=np.inf)), law.atoms[0], not any(law.atoms % 1)
    cancelled = gap if lowest < 0 and not is_whole and gap < np.inf else 0  # fractions of both signs round near 0 too
    return model.threshold - min(SLACK * (abs(model.threshold) + cancelled), MOST_SLACK * gap)


def central_twist(model: SumTail) -> float:
    """The twist that makes the threshold the sum's mean, or 0 if it is not above the mean."""
    mean = model.threshold / model.steps
    theta = model.step.twist_for(mean)
    if theta is None:
        raise ValueError(
            f"no exponential twist of the increment has the mean {mean:.6g}: its right tail is too heavy. "
            "For a SumTail, use ris.estimate or ris.walks.asmussen_kroese"
        )
    return theta


def settled(model: SumTail) -> tuple[float, str] | None:
    """ln γ and the reason for it, where the threshold lies at or beyond an end of the support."""
    law = model.step.increment
    if isinstance(law, Twistable):
        return None
    level = hit_level(model)
    values, log_p = atoms(law, MOST_ATOMS)
    has_atoms = len(values) > 0
    low, high = (float(values[0]), float(values[-1])) if has_atoms else law.support
    if level <= model.steps * low:
        return 0.0, "the sum cannot fall below the threshold"
    if level > model.steps * high or (level == model.steps * high and not law.discrete):
        return -math.inf, "the sum cannot reach the threshold"
    if has_atoms and model.steps * high - level < high - values[-2]:
        return model.steps * float(log_p[-1]), "every increment must take its greatest value"
    return None


def log_probability(model: SumTail) -> float:
    """ln γ, where it is settled or the sum's law has a closed form."""
    if known := settled(model):
        return known[0]
    law = model.step.law
    value = law.log_moment(0, model.steps, model.threshold, 1) if isinstance(law, Family) else None
    if value is None:
        raise ValueError(
            "ris.exact knows normal, gamma, Poisson and binomial increments only, the last two while the sum's "
            "variance is at most 1e12; use ris.estimate"
        )
    return value
