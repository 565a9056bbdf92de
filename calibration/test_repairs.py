"""The costly tests of `ris.repair`. `python -m calibration.repairs` prints each hidden fault's result."""

import math

import numpy as np
import pytest
from scipy.special import log_ndtr

import ris
from calibration.catalogue import HIDDEN_FAULTS
from calibration.catalogue.hidden_paths import one_at_a_time
from calibration.repairs import certified, is_mended

pytestmark = pytest.mark.full_only

LEAST_MENDED = 0.8


def test_most_hidden_faults_are_mended(ris_seed):
    left = [name for name in HIDDEN_FAULTS if not is_mended(certified(name, ris_seed))]
    assert len(left) <= (1 - LEAST_MENDED) * len(HIDDEN_FAULTS), left


def test_one_draw_at_a_time_with_paths_of_any_length(ris_seed):
    def draw(rng):  # each of a geometric number of shocks is fatal with the chance 1e-12
        while rng.random() < 0.5:
            if rng.exponential() > 12 * math.log(10):
                return 1.0
        return 1e-12

    result = ris.estimate(ris.repair(one_at_a_time(draw), seed=ris_seed), n=5000, seed=ris_seed)
    assert abs(result.log_value - math.log(2e-12)) < 6 * result.relative_error < 0.48


def test_the_audit_still_sees_what_a_repair_has_left(ris_seed):
    """The third region is switched on only after the repair, which therefore cannot have covered it."""

    def scheme(b):
        depth = [math.inf]

        def sampler(n, rng):
            z, other = rng.normal(b, 1, n), rng.normal(size=(n, 3)).sum(axis=1) / math.sqrt(3)
            near = np.where((z > b) | (z < -1.2 * b), b * b / 2 - b * z, -np.inf)
            return ris.Draws(np.where(other > depth[0], 0.0, near))

        repaired = ris.repair(sampler, seed=ris_seed)
        depth[0] = 1.2 * b
        return repaired

    found = ris.certify(scheme, [6, 8, 10, 13], "LE", log_truth=lambda b: log_ndtr(-b), seed=ris_seed, budget=2**20)
    assert found["LE"].outcome != "holds", found
