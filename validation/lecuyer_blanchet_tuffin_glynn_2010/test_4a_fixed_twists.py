"""§4.2 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): P[S_n ≥ n] under one twist."""

import math

import numpy as np
import pytest
from hypothesis import given
from scipy import optimize, special, stats

import ris
from ris.core.logs import logs
from ris.strategies import sum_tails
from ris.walks import fixed_twist
from validation.models import EVIDENCE, FALSE_ALARM, fresh, orders, relative_moment
from validation.papers import LBTG


def is_inside_the_support(model):
    return model.threshold < model.steps * model.increment.support()[1]


def law_of_the_sum(model):
    """With its cumulant function, and the top of the range in which to look for a twist."""
    n, mean, variance = model.steps, model.increment.mean(), model.increment.var()
    match model.increment.dist.name:
        case "norm":
            return stats.norm(n * mean, math.sqrt(n * variance)), lambda t: n * t * (mean + variance * t / 2), 20
        case "poisson":
            return stats.poisson(n * mean), lambda t: n * mean * math.expm1(t), 20
        case "bernoulli":
            return stats.binom(n, mean), lambda t: n * math.log1p(mean * math.expm1(t)), 20
    shape, scale = n * mean**2 / variance, variance / mean
    return stats.gamma(shape, scale=scale), lambda t: -shape * math.log1p(-scale * t), 1 / scale


@LBTG(
    "§4.2",
    "For generated sums, the draws of the optimal twist have the mean γ, and none exceeds Chernoff's bound on γ.",
)
@fresh
@given(sum_tails().filter(is_inside_the_support))
def test_the_draws_of_any_twisted_sum_are_unbiased(ris_seed, model):
    """No draw exceeds Chernoff's bound on γ, so Bernstein's inequality gives the margin."""
    (law, cumulant, top), n = law_of_the_sum(model), 50_000
    gamma = law.sf(model.threshold - 1e-9)
    chernoff = optimize.minimize_scalar(lambda t: cumulant(t) - t * model.threshold, bounds=(0, top)).fun
    most = math.exp(chernoff) / gamma
    y = np.exp(fixed_twist(model)(n, np.random.default_rng(ris_seed)).log_y) / gamma
    assert y.max() < most * (1 + 1e-6)
    room = most * math.log(2 / FALSE_ALARM) / n
    assert abs(y.mean() - 1) < math.sqrt(2 * room) + 2 * room / 3


def twisted(theta=None):
    return lambda n: fixed_twist(ris.SumTail(stats.norm(), n, n), theta)


@LBTG(
    "Prop. 4.1",
    "For the tail of a sum of n normal steps, the optimal exponential twist is logarithmically efficient of orders "
    "2 to 4, but its relative moments are unbounded. A twist that is 20% off is not logarithmically efficient.",
    misprint="The limit in Proposition 4.1 should be −I(l).",
)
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


STEPS = [10, 20, 50, 100, 200, 500, 1000, 3000, 10_000]


def log_truth(n):
    return special.log_ndtr(-math.sqrt(n))


@LBTG("Prop. 4.1")
@EVIDENCE
def test_the_optimal_twist_is_efficient_but_not_bounded(certify, view):
    claims, refutes = ["unbiased", "LE-2", "LE-3", "LE-4"], ["BRM-2", "BRM-3", "BRM-4"]
    result = certify(view(twisted()), STEPS, claims, refutes=refutes, log_truth=log_truth)
    assert [result[claim].figure for claim in refutes] == pytest.approx([0.5, 1, 1.5], rel=0.12)


@LBTG("Prop. 4.1")
@EVIDENCE
@pytest.mark.parametrize("theta", [0.8, 1.2])
def test_a_twist_a_fifth_off_is_not_efficient(certify, view, theta):
    certify(view(twisted(theta)), [10, 20, 40, 70, 100, 150, 200, 300], refutes=["LE"], log_truth=log_truth)


@LBTG(
    "Prop. 4.1",
    "For generated sums of n normal, gamma, Poisson or Bernoulli steps, the exact m_k of the optimal twist grows "
    "like n^((k − 1)/2) while ln(1/γ) grows like n. The twist is therefore logarithmically efficient of orders 2 to "
    "4, with unbounded relative moments.",
)
@fresh
@given(sum_tails(max_steps=10, max_deviations=5).filter(is_inside_the_support), orders)
def test_the_twist_of_any_sum_is_efficient_but_not_bounded(model, k):
    """At a fixed level for the mean, m_k grows like n^((k - 1)/2), while ln(1/γ) grows like n."""
    short, long = (
        fixed_twist(ris.SumTail(model.increment, times * model.steps, round(times * model.threshold)))
        for times in (1000, 100_000)
    )
    growth = math.log(relative_moment(long, k) / relative_moment(short, k))
    assert growth / math.log(100) == pytest.approx((k - 1) / 2, rel=0.01)
    assert long.log_truth / short.log_truth == pytest.approx(100, rel=0.05)


@LBTG(
    "Prop. 4.2",
    "Under the optimal twist of a sum, the empirical variance of a fixed number of draws is logarithmically "
    "efficient, but its relative error is unbounded. Under a twist that is 20% too strong, it is not even "
    "logarithmically efficient.",
)
def test_the_empirical_variance_from_fixed_copies(certify):
    efficient, bounded = ([f"variance-{kind}-{k}" for k in (1.5, 2, 3)] for kind in ("LE", "BRM"))
    certify(twisted(), STEPS, efficient, refutes=bounded)
    certify(twisted(1.2), STEPS, refutes=efficient + bounded)


def central_moments(sampler):
    m2, m3, m4 = (relative_moment(sampler, k) for k in (2, 3, 4))
    return m2 - 1, m3 - 3 * m2 + 2, m4 - 4 * m3 + 6 * m2 - 3


@LBTG(
    "Prop. 4.3",
    "For a sum of n steps, averaging √n optimally twisted draws bounds the relative moments and the relative error "
    "of the empirical variance. The relative variance multiplied by the work remains unbounded.",
    misprint="Proposition 4.3 needs a number of copies of at least the order of √n.",
)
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


@LBTG("Prop. 4.3")
def test_root_n_copies_bound_the_error_of_the_empirical_variance():
    """By eq. (9) its relative variance is (kurtosis - 1)/copies, and the kurtosis is about √(2πn)."""
    for n in (10**4, 10**6, 10**8):
        c2, _, c4 = central_moments(twisted()(n))
        assert (c4 / c2**2 - 1) / math.sqrt(n) == pytest.approx(math.sqrt(2 * math.pi), rel=0.02)


@LBTG(
    "Prop. 4.4",
    "The probability that the mean of n steps exceeds a level is asymptotically exp(−nI)/(θσ√(2πn)). Here I is the "
    "large-deviation rate, θ is the optimal twist, and σ² is the variance of a twisted step.",
)
@pytest.mark.parametrize(
    ("law", "level", "rate", "theta", "variance"),
    [(stats.norm(), 1, 0.5, 1, 1), (stats.expon(), 2, 1 - math.log(2), 0.5, 4)],
)
def test_the_exact_asymptotic(law, level, rate, theta, variance):
    for n in (10, 1000, 100_000):
        asymptotic = -n * rate - math.log(theta * math.sqrt(2 * math.pi * n * variance))
        assert abs(asymptotic - ris.exact(ris.SumTail(law, n, n * level)).log_value) < 2.2 / n
