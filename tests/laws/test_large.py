"""Laws with huge and tiny parameters, against mpmath."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ris
from ris.laws import as_law


def log_gamma_tail(x, shape, side):
    """ln of the upper tail for the side 1, and of the lower for -1."""
    with mpmath.workdps(40):
        x, shape = mpmath.mpf(x), mpmath.mpf(shape)
        unit = side * mpmath.sqrt(shape) / max(1, abs(x - shape) / mpmath.sqrt(shape))
        ratio = mpmath.quad(lambda t: mpmath.exp((shape - 1) * mpmath.log1p(t * unit / x) - t * unit), [0, 3, 10, 40])
        return float((shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape) + mpmath.log(abs(unit) * ratio))


@settings(max_examples=20, deadline=None)
@given(st.floats(6, 13), st.floats(0.1, 60), st.sampled_from([-1, 1]))
def test_tails_and_quantiles(decades, depth, side):
    size, log_q = 10**decades, special.log_ndtr(-depth)
    gamma, poisson = as_law("it", stats.chi2(2 * size, scale=0.5)), as_law("it", stats.poisson(size, loc=3))
    x = gamma.from_normal(side * depth)
    found = gamma.logsf(x) if side > 0 else gamma.logcdf(x)
    assert found == pytest.approx(log_gamma_tail(x, size, side), abs=1e-6)
    assert found == pytest.approx(log_q, abs=1e-5)
    k = poisson.from_normal(side * depth)
    before, at = (poisson.logsf if side > 0 else poisson.logcdf)(np.array([k - 1, k]))
    assert at == pytest.approx(log_gamma_tail(size, k - 3 + 1, -side), abs=1e-6)
    assert min(before, at) <= log_q <= max(before, at)


def test_models_of_them(ris_seed):
    counts = ris.SumTail(stats.poisson(1e4), 10**4, 10**8 + 60_000)
    assert ris.exact(counts).log_value == pytest.approx(log_gamma_tail(1e8, 1e8 + 60_000, -1), abs=1e-7)
    for model, log_truth in [
        (ris.SumTail(stats.poisson(1e9), 10, 1e10 + 6e5), log_gamma_tail(1e10, 1e10 + 6e5, -1)),
        (ris.LimitState(lambda x: 1e8 + 5e4 - x[:, 0], [stats.gamma(1e8)]), log_gamma_tail(1e8 + 5e4, 1e8, 1)),
        (ris.Ruin(stats.poisson(1e9), 1e9 + 2e4, 4e5), math.log(5.35e-8)),
    ]:
        result = ris.estimate(model, rel_error=0.02, seed=ris_seed)
        assert abs(result.log_value - log_truth) < 6 * 0.02


@settings(max_examples=20, deadline=None)
@given(st.floats(-9, -1), st.floats(5, 36))
def test_tiny_parameters(decades, depth):
    size, log_q = 10**decades, special.log_ndtr(-depth)
    gamma, poisson = as_law("it", stats.gamma(size)), as_law("it", stats.poisson(size))
    if x := float(gamma.from_normal(depth)):  # a quantile may lie below the least float
        assert float(mpmath.log(mpmath.gammainc(size, x, regularized=True))) == pytest.approx(log_q, abs=1e-5)
    k = int(poisson.from_normal(depth))
    at, before = (float(mpmath.log(mpmath.gammainc(j, 0, size, regularized=True))) if j else 0 for j in (k + 1, k))
    assert poisson.logsf(np.array([k]))[0] == pytest.approx(at, abs=1e-8)
    assert at <= log_q <= before
