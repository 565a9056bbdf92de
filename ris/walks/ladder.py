"""Ruin with exponential premiums, where the walk's maximum is a geometric sum of ladder heights."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from ris.core.draws import Draws
from ris.core.logs import show
from ris.core.protocols import Rng, Sampler
from ris.core.results import Estimate, warned
from ris.walks.ruin import Ruin, unsettled
from ris.walks.tails import IntegratedTail

CELLS = 4096


def asmussen_kroese(model: Ruin) -> Sampler:
    """Draw all ladder heights but the largest, and take that one's tail exactly (Asmussen and Kroese, 2006).

    The number of heights is drawn size-biased, which takes its variance out. A few heights are drawn evenly in
    hazard up to the reserve: otherwise the variance would lie in heights too rare for any sample to show.
    """
    unsettled(model)
    if not model._is_classical:
        raise ValueError("the Asmussen-Kroese estimator needs exponential premiums from 0, and claims not below 0")
    tail, load = IntegratedTail(model.claim, model.reserve), float(model.claim.mean() / model.premium.mean())
    hazards = tail.log_values[0] - tail.log_values
    distinct = np.append(True, np.diff(hazards) > 0)
    height = PchipInterpolator(hazards[distinct], tail.u[distinct])
    span, share = float(tail.log_values[0] - tail(model.reserve)) + 2, (1 - load) / 5

    def sample(n: int, rng: Rng) -> Draws:
        counts = rng.negative_binomial(2, 1 - load, n)
        total, largest, log_l, paths = np.zeros(n), np.zeros(n), np.zeros(n), np.arange(n)
        for done in range(counts.max()):
            paths = paths[counts[paths] > done]
            size = len(paths)
            hazard = np.where(rng.random(size) < share, rng.uniform(0, span, size), rng.standard_exponential(size))
            log_l[paths] -= np.logaddexp(
                math.log1p(-share), np.where(hazard < span, hazard + math.log(share / span), -np.inf)
            )
            x = tail.unit * np.expm1(height(np.minimum(hazard, hazards[-1])))
            total[paths], largest[paths] = total[paths] + x, np.maximum(largest[paths], x)
        log_y = log_l + tail(np.maximum(largest, model.reserve - total)) - tail.log_values[0]
        return Draws(log_y + math.log(load / (1 - load)), log_l, counts + 1)

    return sample


def bracket(model: Ruin) -> tuple[float, float]:
    """Bounds on ln γ, from rounding every ladder height down and up to a grid."""
    tail, load = IntegratedTail(model.claim, model.reserve), float(model.claim.mean() / model.premium.mean())
    beyond = np.exp(tail(model.reserve / CELLS * np.arange(CELLS + 2)) - tail.log_values[0])
    mass, bounds = -np.diff(beyond), []
    for up in (0, 1):
        p, ruin = np.append(np.zeros(up), mass), np.zeros(CELLS + 1)
        for at in range(CELLS + 1):
            ruin[at] = load * (beyond[at + 1 - up] + p[at:0:-1] @ ruin[:at]) / (1 - load * p[0])
        bounds.append(math.log(max(ruin[-1], 1e-320)))
    return bounds[0], bounds[1]


def cross_checked(model: Ruin, estimate: Estimate) -> Estimate:
    """Claims that are only just heavy-tailed ruin by many large ones together, which the estimator can miss."""
    (low, high), (least, most) = bracket(model) if model.reserve else (-math.inf, 0.0), estimate.log_interval(0.9999)
    if most < low - 1e-4 or least > high + 1e-4:
        return warned(
            estimate, f"Do not trust the interval: the probability lies between {show(low)} and {show(high)}."
        )
    return estimate
