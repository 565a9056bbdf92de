"""P[S_n ≥ n] for standard normal increments: §4.2 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010)."""

import math

import pytest
from scipy import special, stats

import ris
from ris.walks import fixed_twist
from validation.models import black_box, relative_moment

source = pytest.mark.ris_source
EVIDENCE = pytest.mark.parametrize("view", [lambda scheme: scheme, black_box], ids=["exact", "black-box"])
STEPS = [10, 20, 50, 100, 200, 500, 1000, 3000, 10_000]


def twisted(theta=None):
    return lambda n: fixed_twist(ris.SumTail(stats.norm(), n, n), theta)


def log_truth(n):
    return special.log_ndtr(-math.sqrt(n))


@source("LBTG 2010, §4.2")
@pytest.mark.parametrize(
    ("n", "log_gamma", "optimal", "off"),
    [
        (10, -7.15276, [1.519, 3.279, 5.148], [1.819, 1.627]),
        (100, -53.23129, [2.545, 5.373, 8.317], [4.650, 4.451]),
        (1000, -504.37381, [3.681, 7.650, 11.736], [23.787, 23.586]),
        (10_000, -5005.52421, [4.831, 9.950, 15.186], [204.936, 204.736]),
    ],
)
def test_values(n, log_gamma, optimal, off):
    assert twisted()(n).log_truth == pytest.approx(log_gamma, abs=1e-5)
    assert [math.log(relative_moment(twisted()(n), k)) for k in (2, 3, 4)] == pytest.approx(optimal, abs=6e-4)
    assert [math.log(relative_moment(twisted(t)(n), 2)) for t in (0.8, 1.2)] == pytest.approx(off, abs=6e-4)


@source("LBTG 2010, Prop. 4.1")
@EVIDENCE
@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_optimal_twist_is_efficient_but_not_bounded(certify, view, k):
    result = certify(view(twisted()), STEPS, ["unbiased", f"LE-{k}"], refutes=[f"BRM-{k}"], log_truth=log_truth)
    assert result[f"BRM-{k}"].figure == pytest.approx((k - 1) / 2, rel=0.12)


@source("LBTG 2010, Prop. 4.1")
@EVIDENCE
@pytest.mark.parametrize("theta", [0.8, 1.2])
def test_a_twist_a_fifth_off_is_not_efficient(certify, view, theta):
    certify(view(twisted(theta)), [10, 20, 40, 70, 100, 150, 200, 300], refutes=["LE"], log_truth=log_truth)
