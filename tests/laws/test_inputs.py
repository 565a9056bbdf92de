"""Limit states whose inputs SciPy's own quantiles get wrong, or that are not frozen laws."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ris

COUNTS = np.arange(100)
BINOMIAL = math.fsum(math.comb(10000, k) * 4e-5**k * (1 - 4e-5) ** (10000 - k) for k in range(17, 50))
INVERSE_GAUSSIAN = special.ndtr(-23 / math.sqrt(8)) - math.exp(6) * special.ndtr(-25 / math.sqrt(8))
POISSON_AND_NORMAL = stats.poisson.pmf(COUNTS, 3) @ special.ndtr(COUNTS - 20.0)

ROWS = {
    "binomial": (lambda x: 16.5 - x[:, 0], [stats.binom(10000, 4e-5)], BINOMIAL),
    "inverse Gaussian": (lambda x: 8 - x[:, 0], [stats.invgauss(1 / 3)], INVERSE_GAUSSIAN),
    "Poisson and normal": (lambda x: 20 - x.sum(axis=1), [stats.poisson(3), stats.norm()], POISSON_AND_NORMAL),
    "new normal": (lambda x: 5 - x[:, 0], [stats.Normal()], special.ndtr(-5)),
    "made": (lambda x: 40 - x[:, 0], [stats.make_distribution(stats.gamma)(a=2)], 41 * math.exp(-40)),
    "constant": (lambda x: x[:, 0] / 2 - x[:, 1], [8.0, stats.norm()], special.ndtr(-4)),
}


@pytest.mark.parametrize("row", ROWS)
def test_the_estimate_is_right(row, ris_seed):
    g, inputs, truth = ROWS[row]
    found = ris.estimate(ris.LimitState(g, inputs), seed=ris_seed)
    assert found.value == pytest.approx(truth, rel=0.07, abs=0)  # seven standard errors, at the default 1%
