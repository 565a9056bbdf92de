"""A lower confidence bound on the mean of draws that are never negative, whatever their law."""

import math

import numpy as np
from scipy import optimize

from ris.core.logs import LOG_SAFE
from ris.core.protocols import Floats

GRAIN = 1 / 256  # log weights are rounded down to multiples of this, which makes a long sample short
DEPTH = 12.0  # those this far below the largest count as zero
STAKES = 0.9 * 0.5 ** np.arange(18)


def log_floor(log_weights: Floats, alpha: float) -> float:
    """ln of a number that the mean exceeds with probability 1 - alpha, at any time that sampling stops.

    Bet a share λ of a fortune on each draw W, at the odds that are fair if the mean is μ. The fortune ∏(1 - λ + λW/μ)
    then has mean 1, so by Markov's inequality it reaches 1/alpha with probability alpha at most. Every μ at which it
    does is too low (Waudby-Smith and Ramdas, 2024). Spreading the fortune over many λ suits one huge draw as well as
    thousands of equal ones.
    """
    if not (top := float(log_weights.max(initial=-np.inf))) > -np.inf:
        return -math.inf
    kept = log_weights[log_weights > top - DEPTH]
    levels, counts = np.unique(np.floor(kept / GRAIN) * GRAIN - top, return_counts=True)
    lost, odds = len(log_weights) * np.log1p(-STAKES), np.outer(STAKES / (1 - STAKES), np.exp(levels))

    def surplus(log_mean: float) -> float:
        fortunes = lost + (np.log(1 + odds * math.exp(-log_mean)) * counts).sum(axis=1)
        return float(np.logaddexp.reduce(fortunes)) + math.log(alpha / len(STAKES))

    lowest = max(math.log(alpha / len(log_weights)) - DEPTH, -LOG_SAFE)
    return top + optimize.brentq(surplus, lowest, 0, xtol=1e-4) - 1e-4 if surplus(lowest) > 0 else -math.inf
