"""The chance that a walk of claims less premiums ever exceeds a reserve."""

import math
from typing import Any

from ris.core.checks import between
from ris.walks.laws.steps import RuinStep

DRIFT_ROUNDING = 1e-14  # relative to the mean claim; a drift within this of 0 is taken to be 0
LARGEST_MEAN = 1e300  # stands in for an infinite mean claim in that comparison


class Ruin:
    """The probability that a walk whose steps are claim - premium ever exceeds a reserve.

    `ris.estimate` uses `ris.walks.siegmund` for light-tailed claims. For heavy-tailed ones it conditions on
    the largest ladder height, or uses `ris.walks.blanchet_glynn` if the heights cannot be tabulated.

    Args:
        claim: A scipy.stats distribution, or a number.
        premium: What is earned between two claims, given in the same way.
        reserve: The level that the walk, which starts at 0, must exceed.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.Ruin(claim=stats.expon(), premium=stats.expon(scale=2), reserve=40)
        >>> 0.9e-9 < ris.estimate(model, n=4000, seed=1).value < 1.2e-9  # exp(-20)/2
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.5.
    """

    def __init__(self, claim: Any, premium: Any, reserve: float) -> None:
        self.claim = claim
        self.premium = premium
        self.reserve = between("reserve", reserve)
        self.step = RuinStep(self.claim, self.premium)  # for the schemes
        if math.isnan(self.step.drift):
            raise ValueError("the walk has no drift: the mean of the claim less the premium is not defined")


def settled(model: Ruin) -> tuple[float, str] | None:
    """ln γ and the reason for it, where ruin is certain or impossible."""
    if model.reserve < 0:
        return 0.0, "the walk starts above the reserve"
    if model.step.claim.support[1] <= model.step.premium.support[0]:
        return -math.inf, "no claim can exceed a premium"
    if model.step.drift >= -DRIFT_ROUNDING * min(abs(model.step.claim.mean), LARGEST_MEAN):
        return 0.0, "the walk has no negative drift, so ruin is certain"
    return None


def check_unsettled(model: Ruin) -> None:
    """Refuse a model in which there is nothing to sample."""
    if known := settled(model):
        raise ValueError(f"there is nothing to sample: {known[1]}")
