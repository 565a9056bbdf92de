"""Each margin and bound that the manual states, held from both sides."""

import math

import numpy as np
import pytest

import ris
from ris.certification.growth import bounded
from ris.certification.series import Series, Value

X = [2.0, 4, 8, 16, 32, 64]


def power_law(slope, error):
    values = [Value(slope * math.log(x), error, 1e12, 1e12) for x in X]
    return Series("m_2", X, values, [*range(6)], [""] * 6)


@pytest.mark.parametrize(
    ("slope", "error", "order", "outcome"),
    [
        (0.21, 0, 2, "fails"),
        (0.19, 0, 2, "inconclusive"),
        (0.07, 0, 2, "holds"),
        (0.39, 0, 3, "inconclusive"),
        (0.41, 0, 3, "fails"),
        (0, 0.038, 2, "holds"),  # the slope's error is 1.02 times a value's, so 5 of them are 0.194
        (0, 0.04, 2, "inconclusive"),
        (0.4, 0.038, 2, "fails"),
        (0.4, 0.04, 2, "inconclusive"),
    ],
)
def test_a_slopes_bounds_are_held_against_its_margin(slope, error, order, outcome):
    assert bounded(power_law(slope, error), 5, order).outcome == outcome


def test_a_95_percent_interval_reaches_1_96_standard_errors(ris_seed):
    result = ris.estimate(lambda n, rng: rng.exponential(size=n), n=10_000, seed=ris_seed)
    reach = 1.959964 * result.relative_error
    assert np.array(result.interval()) / result.value == pytest.approx([1 - reach, 1 + reach], rel=1e-7)


@pytest.mark.parametrize(("shift", "outcome"), [(0, "holds"), (0.9, "fails")])
def test_the_coverage_tolerance(ris_seed, shift, outcome):
    """A mean that is off by 0.9 standard errors of a batch puts the coverage function 0.175 from the diagonal."""

    def scheme(e):
        return lambda n, rng: e * rng.normal(1 + shift / math.sqrt(1000), 1, n)

    assert ris.certify(scheme, [1e-3], "coverage", truth=float, seed=ris_seed)["coverage"].outcome == outcome


@pytest.mark.parametrize(("mean", "outcome"), [(1, "holds"), (1.05, "fails"), (0.95, "fails")])
def test_a_likelihood_ratio_is_refuted_on_either_side(ris_seed, mean, outcome):
    def scheme(e):
        return lambda n, rng: ris.Draws(np.full(n, math.log(e)), np.log(mean * rng.uniform(0.5, 1.5, n)))

    assert ris.certify(scheme, [1e-3], "unit-likelihood", seed=ris_seed, n=50_000)["unit-likelihood"].outcome == outcome
