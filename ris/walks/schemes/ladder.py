"""Ruin with exponential premiums, where the walk's maximum is a geometric sum of ladder heights."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from ris.core.draws import Draws
from ris.core.logs import show
from ris.core.protocols import Floats, Rng, Sampler
from ris.core.results import Estimate, warned
from ris.walks.laws.tails import IntegratedTail
from ris.walks.models.ruin import Ruin, check_unsettled

EVEN_ONE_IN = 5  # a share (1 - load)/this of the heights is drawn evenly in hazard, which is few on any path
EVEN_OVERREACH = 2  # those go this far in hazard beyond the reserve

# The deterministic bracket, against which an estimate is checked.
CELLS = 4096  # of its grid, up to the reserve
CHECK_LEVEL = 0.9999  # of the interval that must meet the bracket
CHECK_SLACK = 1e-4  # in ln γ, for the error of the tables
SMALLEST = 1e-320  # stands in for a bound that underflows


def asmussen_kroese(model: Ruin) -> Sampler:
    """Draw all ladder heights but the largest, and take that one's tail exactly. The scheme is BRE.

    The number of heights is drawn size-biased, which takes its variance out. A few heights are drawn evenly in
    hazard up to the reserve: otherwise the variance would lie in heights too rare for any sample to show.

    Args:
        model: A walk with continuous, heavy-tailed claims that are not negative, and exponential premiums.

    Returns:
        A sampler whose ``Draws.work`` counts ladder heights.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.asmussen_kroese(ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3), 1000))
        >>> 3e-5 < ris.estimate(sampler, n=10_000, seed=1).value < 3.4e-5
        True

    References:
        Asmussen and Kroese (2006).
    """
    check_unsettled(model)
    if not model.step.is_classical:
        raise ValueError("the Asmussen-Kroese estimator needs exponential premiums from 0, and claims not below 0")
    tail = IntegratedTail(model.claim, model.reserve)
    load = _load(model)
    hazards = tail.log_values[0] - tail.log_values
    distinct = np.append(True, np.diff(hazards) > 0)
    u_at = PchipInterpolator(hazards[distinct], tail.u[distinct])
    span = float(tail.log_values[0] - tail(model.reserve)) + EVEN_OVERREACH
    share = (1 - load) / EVEN_ONE_IN

    def draw_heights(size: int, rng: Rng) -> tuple[Floats, Floats]:
        """Ladder heights, and their ln(q/p). Under p their hazard is a standard exponential."""
        hazard = np.where(rng.random(size) < share, rng.uniform(0, span, size), rng.standard_exponential(size))
        log_even = np.where(hazard < span, hazard + math.log(share / span), -np.inf)
        heights = tail.unit * np.expm1(u_at(np.minimum(hazard, hazards[-1])))
        return heights, np.logaddexp(math.log1p(-share), log_even)

    def sample(n: int, rng: Rng) -> Draws:
        counts = rng.negative_binomial(2, 1 - load, n)
        total, largest, log_l = np.zeros(n), np.zeros(n), np.zeros(n)
        paths = np.arange(n)
        for done in range(counts.max()):
            paths = paths[counts[paths] > done]
            heights, log_bias = draw_heights(len(paths), rng)
            log_l[paths] -= log_bias
            total[paths] += heights
            largest[paths] = np.maximum(largest[paths], heights)
        log_y = log_l + tail(np.maximum(largest, model.reserve - total)) - tail.log_values[0]
        return Draws(log_y + math.log(load / (1 - load)), log_l, counts + 1)

    return sample


def cross_checked(model: Ruin, estimate: Estimate) -> Estimate:
    """Claims that are only just heavy-tailed ruin by many large ones together, which the estimator can miss."""
    low, high = _bracket(model)
    least, most = estimate.log_interval(CHECK_LEVEL)
    if most < low - CHECK_SLACK or least > high + CHECK_SLACK:
        warning = f"Do not trust the interval: the probability lies between {show(low)} and {show(high)}."
        return warned(estimate, warning)
    return estimate


def _load(model: Ruin) -> float:
    """The chance of one more ladder height."""
    return float(model.claim.mean() / model.premium.mean())


def _bracket(model: Ruin) -> tuple[float, float]:
    """Bounds on ln γ, from rounding every ladder height down and up to a grid."""
    if not model.reserve:
        return -math.inf, 0.0
    tail = IntegratedTail(model.claim, model.reserve)
    load = _load(model)
    beyond = np.exp(tail(model.reserve / CELLS * np.arange(CELLS + 2)) - tail.log_values[0])

    def log_ruin(cells_up: int) -> float:
        mass = np.append(np.zeros(cells_up), -np.diff(beyond))
        ruin = np.zeros(CELLS + 1)  # from each reserve on the grid, by the renewal equation
        for at in range(CELLS + 1):
            ruin[at] = load * (beyond[at + 1 - cells_up] + mass[at:0:-1] @ ruin[:at]) / (1 - load * mass[0])
        return math.log(max(ruin[-1], SMALLEST))

    return log_ruin(0), log_ruin(1)
