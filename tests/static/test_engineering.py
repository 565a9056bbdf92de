"""Limit states whose calls are costly, whose inputs are correlated, or whose g takes one row."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ris
from benchmarks.problems import Q, Z, over_z
from ris.adaptive.sampling import UNCHECKED


def is_right(result, truth):
    return result.value == pytest.approx(truth, rel=5.5 * result.relative_error, abs=0)


@pytest.mark.parametrize(("dimension", "budget"), [(10, 1000), (100, 2500)])
def test_a_nearly_linear_g_takes_few_calls(ris_seed, dimension, budget):
    def g(x):
        return 5 - x.sum(axis=1) / math.sqrt(dimension) + 0.01 * (x[:, 0] - x[:, 1]) ** 2

    result = ris.estimate(ris.LimitState(g, [Z] * dimension, budget=budget), rel_error=0.1, seed=ris_seed)
    assert result.calls <= budget
    assert result.relative_error <= 0.1
    assert is_right(result, over_z(lambda z: Q(5 + 0.02 * z * z)))
    assert UNCHECKED.format("budget") in result.warnings


def test_a_small_budget_still_looks_the_other_way(ris_seed):
    result = ris.estimate(ris.LimitState(lambda x: 5 - abs(x[:, 0]), [Z] * 10, budget=1000), seed=ris_seed)
    assert sorted(round(region.point[0]) for region in result.regions) == [-5, 5]
    assert is_right(result, 2 * Q(5))


def test_regions_and_importance_in_the_users_units(ris_seed):
    def g(x):
        return np.minimum(25 - 3 * np.log(x[:, 0]) - 2 * (x[:, 1] - 10), x[:, 2] + 5.2)

    result = ris.estimate(ris.LimitState(g, [stats.lognorm(1), stats.norm(10, 2), Z]), seed=ris_seed)
    share = Q(5) / (Q(5) + Q(5.2))
    first, second = result.regions
    assert first.point == pytest.approx((math.exp(3), 18, 0), rel=1e-3, abs=1e-3)
    assert second.point == pytest.approx((1, 10, -5.2), rel=1e-3)
    assert (first.share, second.share) == pytest.approx((share, 1 - share), abs=0.1)
    assert result.importance == pytest.approx((0.36 * first.share, 0.64 * first.share, second.share), abs=1e-3)
    assert "x[1] = 18" in repr(result)


@pytest.mark.parametrize("rho", [-0.6, 0.8, 1])
def test_correlated_inputs(ris_seed, rho):
    spread = math.sqrt(1 + 4 + 4 * rho)
    normal = stats.multivariate_normal([1, 2], [[1, 2 * rho], [2 * rho, 4]], allow_singular=True)
    marginals = [stats.lognorm(1, scale=math.e), stats.norm(2, 2)]
    for model in (
        ris.LimitState(lambda x: 3 + 6 * spread - x.sum(axis=1), normal),
        ris.LimitState(
            lambda x: 3 + 6 * spread - np.log(x[:, 0]) - x[:, 1], marginals, correlation=[[1, rho], [rho, 1]]
        ),
    ):
        assert is_right(ris.estimate(model, seed=ris_seed), Q(6))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), "each of 2"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (2 * np.eye(2), "diagonal"),
        ([[1, 2], [2, 1]], "semi"),
    ],
)
def test_a_bad_correlation_is_named(matrix, message):
    with pytest.raises(ValueError, match=message):
        ris.LimitState(np.sum, [Z, Z], correlation=matrix)


def test_a_g_of_one_row_is_called_on_the_workers_alone(ris_seed):
    def model(forbidden):
        def g(x):
            assert os.getpid() != forbidden
            return 4 - x[0] if x[1] > -9 else math.sqrt(x[1])

        return ris.LimitState(g, [Z, Z], budget=800, vectorized=False)

    alone = ris.estimate(model(None), rel_error=0.1, seed=ris_seed)
    assert is_right(alone, Q(4))
    assert ris.estimate(model(os.getpid()), rel_error=0.1, seed=ris_seed, workers=2) == alone
    with ThreadPoolExecutor(3) as threads:
        assert ris.estimate(model(None), rel_error=0.1, seed=ris_seed, executor=threads) == alone


def test_a_row_must_give_one_number():
    with pytest.raises(ValueError, match="one real number"):
        ris.estimate(ris.LimitState(lambda x: x, [Z, Z], vectorized=False))
