"""What a verdict prints about a moment is true. Each scheme draws normal tails from a normal law.

A bound is wrong with a chance of at most alpha, which is 1e-5 for each scheme.
"""

import math
import re

import mpmath
import numpy as np
import pytest
from scipy.special import log_ndtr

import ris

SWEEP = [3, 4, 5.5, 7, 9]
ROUNDING = 0.01  # of a printed bound


def log_moment(k, b, left, shift, spread):
    """ln E[Y^k] for Z > b or Z < -left·b, drawn about shift·b. The integrand is exp(-a·z²/2 + c·z + d)."""
    a, c = k - (k - 1) / spread**2, -(k - 1) * shift * b / spread**2
    if a <= 0:
        return math.inf
    d = (k - 1) * ((shift * b / spread) ** 2 / 2 + math.log(spread))
    tails = log_ndtr((c / a - b) * a**0.5), log_ndtr((-left * b - c / a) * a**0.5)
    return d + c * c / (2 * a) - math.log(a) / 2 + np.logaddexp(*tails)


@pytest.mark.parametrize(
    ("left", "shift", "spread", "k"),
    [(1.2, 1, 1, 2), (2, 1, 1, 2), (1.5, 1, 1, 3), (1.3, 1, 0.8, 2), (math.inf, 1, 0.6, 2), (1.1, 0.9, 1.1, 2)],
)
def test_printed_bounds_are_true(ris_seed, left, shift, spread, k):
    def scheme(b):
        def sampler(n, rng):
            z = rng.normal(shift * b, spread, n)
            log_l = ((z - shift * b) / spread) ** 2 / 2 - z * z / 2 + math.log(spread)
            return ris.Draws(np.where((z > b) | (z < -left * b), log_l, -np.inf))

        return sampler

    def log_truth(b):
        return log_moment(1, b, left, shift, spread)

    exact = {b: log_moment(k, b, left, shift, spread) - k * log_truth(b) for b in SWEEP}
    verdict = ris.certify(scheme, SWEEP, f"LE-{k}", log_truth=log_truth, seed=ris_seed, budget=2**20)[f"LE-{k}"]
    assert verdict.outcome == "fails", verdict
    printed = re.findall(rf"At point ([\d.]+), m_{k} is at least ([\d.]+(?:e[-+]\d+)?)", verdict.reason)
    is_called_infinite = "is infinite" in verdict.reason
    assert printed or is_called_infinite, verdict
    assert not is_called_infinite or math.inf in exact.values(), verdict
    for point, bound in printed:
        assert mpmath.log(mpmath.mpf(bound)) <= exact[float(point)] + ROUNDING, verdict
    for curve in (curve for curve in verdict.curves if curve.name == f"bound m_{k}"):
        for x, log_bound in zip(curve.x, curve.y, strict=True):
            assert log_bound <= exact[min(SWEEP, key=lambda b, x=x: abs(x + log_truth(b)))] + ROUNDING
