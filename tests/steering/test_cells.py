"""Cells, and the floor that the audit puts under a mean of weights."""

import numpy as np
import pytest
from scipy import special, stats

from ris.audit.unseen import log_lower_bound
from ris.steering.layout import Cells


def test_cells_keep_the_law_and_the_weights_right(ris_seed):
    rng, cells = np.random.default_rng(ris_seed), Cells((0.3, 0.8), ((0.3, 0.3005), (0.8, 0.8009)))
    u = special.ndtr(cells.unfolded(special.ndtri((np.arange(200_000) + 0.5) / 200_000)))
    assert np.abs(np.sort(u) - (np.arange(200_000) + 0.5) / 200_000).max() < 2e-5
    assert special.ndtr(cells.unfolded(special.ndtri(np.array([2e-4])))) == pytest.approx(0.3002, abs=1e-5)
    z = cells.blurred(rng.normal(1, 1.2, (200_000, 1)), rng)
    weighted = np.exp(cells.log_ratio(z, np.ones(1), np.full(1, 1.2))[:, 0]) * (z[:, 0] < 0.2)
    assert abs(weighted.mean() - special.ndtr(0.2)) < 6.1 * stats.sem(weighted)


@pytest.mark.parametrize("spread", [0.3, 2, 6])
def test_the_floor_errs_no_more_often_than_it_says(ris_seed, spread):
    """Lognormal weights of mean 1. More than 41 errors in 300, at a rate of 5%, have a chance of 3e-9."""
    log_weights = np.random.default_rng(ris_seed).normal(-(spread**2) / 2, spread, (300, 200))
    assert sum(log_lower_bound(row, 0.05) > 0 for row in log_weights) <= 41


def test_the_floor_is_tight_for_equal_weights_and_markovs_for_one():
    assert -0.01 < log_lower_bound(np.zeros(10_000), 1e-6) < 0
    alone = log_lower_bound(np.append(0.0, np.full(999, -np.inf)), 1e-6)
    assert np.log(1e-6 / 1000) - 4 < alone < np.log(1e-6 / 1000)
    assert log_lower_bound(np.full(5, -np.inf), 0.1) == -np.inf
