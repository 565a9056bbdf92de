"""P[S_n ≥ n] for standard normal increments: §4.2 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010)."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.core.logs import logs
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
def test_the_exact_moments_of_the_twist(n, log_gamma, optimal, off):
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


def central_moments(sampler):
    m2, m3, m4 = (relative_moment(sampler, k) for k in (2, 3, 4))
    return m2 - 1, m3 - 3 * m2 + 2, m4 - 4 * m3 + 6 * m2 - 3


@source("LBTG 2010, Prop. 4.2")
def test_the_empirical_variance_from_fixed_copies(certify):
    certify(twisted(), STEPS, ["variance-LE-2"], refutes=["variance-BRM-2"])
    certify(twisted(1.2), STEPS, refutes=["variance-LE-2", "variance-BRM-2"])


@source("LBTG 2010, Prop. 4.3")
def test_root_n_copies_bound_the_moments_but_not_the_work(certify):
    copies = 10_000
    c2, c3, c4 = central_moments(twisted()(copies**2))
    c2, c3, c4 = c2 / copies, c3 / copies**2, (c4 + 3 * (copies - 1) * c2**2) / copies**3
    assert [1 + c2, 1 + 3 * c2 + c3, 1 + 6 * c2 + 4 * c3 + c4] == pytest.approx([2.25, 6.85, 25.5], rel=3e-3)

    def averaged(n):
        one, copies = twisted()(n), math.isqrt(n)

        def sample(size, rng):
            log_y = one(size * copies, rng).log_y.reshape(size, copies) - one.log_truth
            return ris.Draws(logs(np.exp(log_y).mean(axis=1)) + one.log_truth, work=n * copies)

        return sample

    certify(
        averaged, [16, 49, 144, 400, 1024], ["BRM-2", "BRM-3"], refutes=["work-BRE"], log_truth=log_truth, n=1 << 18
    )


@source("LBTG 2010, Prop. 4.3")
def test_root_n_copies_bound_the_error_of_the_empirical_variance():
    """By eq. (9) its relative variance is (kurtosis - 1)/copies, and the kurtosis is about √(2πn)."""
    for n in (10**4, 10**6, 10**8):
        c2, _, c4 = central_moments(twisted()(n))
        assert (c4 / c2**2 - 1) / math.sqrt(n) == pytest.approx(math.sqrt(2 * math.pi), rel=0.02)


@source("LBTG 2010, Prop. 4.4")
@pytest.mark.parametrize(
    ("law", "level", "rate", "theta", "variance"),
    [(stats.norm(), 1, 0.5, 1, 1), (stats.expon(), 2, 1 - math.log(2), 0.5, 4)],
)
def test_the_exact_asymptotic(law, level, rate, theta, variance):
    for n in (10, 1000, 100_000):
        asymptotic = -n * rate - math.log(theta * math.sqrt(2 * math.pi * n * variance))
        assert abs(asymptotic - ris.exact(ris.SumTail(law, n, n * level)).log_value) < 2.2 / n
