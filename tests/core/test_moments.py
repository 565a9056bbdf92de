from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ris
from ris.core.logs import show
from ris.core.moments import Moments, Wanted, summarise

WANTED = Wanted(orders=(2, 2.5, 4))
blocks = st.lists(st.lists(st.floats(-40, 40) | st.just(-np.inf), min_size=1, max_size=8), min_size=2, max_size=6)


def merged(parts, shift=0):
    return reduce(Moments.merge, [summarise(ris.Draws(np.add(part, shift)), WANTED) for part in parts])


@given(blocks, st.randoms())
def test_merging_in_any_order_gives_the_moments_of_the_whole(parts, random):
    y = np.exp(np.concatenate(parts))
    random.shuffle(parts)
    moments = merged(parts)
    assert np.exp(moments.log_mean) == pytest.approx(y.mean(), rel=1e-12, abs=0)
    for k in WANTED.orders:
        assert np.exp(moments.log_moment(k)) == pytest.approx(np.mean(y**k), rel=1e-11, abs=0)
    if y.any():
        assert moments.relative_variance == pytest.approx(y.var(ddof=1) / y.mean() ** 2, rel=1e-9, abs=1e-12)


@given(blocks, st.floats(-12_000, 12_000))
def test_shifting_the_logs_moves_only_the_scale(parts, shift):
    plain, moved = merged(parts), merged(parts, shift)
    assert moved.log_mean == pytest.approx(plain.log_mean + shift, abs=1e-9)
    assert moved.relative_error == pytest.approx(plain.relative_error, rel=1e-6, abs=1e-9)


def test_a_relative_spread_of_1e_minus_12_survives():
    y = 1 + 1e-12 * np.random.default_rng(0).standard_normal(4000)
    exact = [Fraction(value) for value in y]
    mean = sum(exact) / len(y)
    variance = sum((value - mean) ** 2 for value in exact) / (len(y) - 1)
    moments = reduce(Moments.merge, [summarise(part, Wanted()) for part in y.reshape(8, -1)])
    assert moments.relative_variance == pytest.approx(float(variance / mean**2), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("digits", "power", "text"), [(2.66, -529, "2.66e-529"), (9.99999, -5001, "1e-5000"), (1.5, -3, "0.0015")]
)
def test_printing_beyond_floats(digits, power, text):
    assert show(np.log(digits) + power * np.log(10)) == text
