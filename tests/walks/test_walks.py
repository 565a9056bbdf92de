"""Each comparison of an estimate allows 5.5 standard errors."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.walks import HalfSpaces, NoisyTail, Twistable, asmussen_kroese, blanchet_glynn, fixed_twist, retwist


def agrees(model, log_truth, seed, **options):
    result = ris.estimate(model, seed=seed, **options)
    assert result.relative_error <= 0.03
    assert result.log_value == pytest.approx(log_truth, abs=5.5 * result.relative_error + 1e-9)
    return result


def gamma_tail(shape, x):
    return float(mpmath.log(mpmath.gammainc(shape, x, regularized=True)))


def dice_tail():
    mass = np.ones(1)
    for _ in range(30):
        mass = np.convolve(mass, [0, *[1 / 6] * 6])
    return math.log(mass[170:].sum())


SUMS = {
    "normal": (stats.norm(1, 2), 2000, 6900, special.log_ndtr(-4900 / 2 / math.sqrt(2000))),
    "exponential": (stats.expon(1, 2), 2000, 13_000, gamma_tail(2000, 5500)),
    "gamma": (stats.gamma(2.5, -1, 3), 50, 900, gamma_tail(125, 950 / 3)),
    "poisson": (stats.poisson(2, loc=1), 100, 600.5, stats.poisson(200).logsf(500)),
    "bernoulli": (stats.bernoulli(0.5), 2000, 1900, -992.40658),
    "binomial": (stats.binom(n=5, p=0.1), 30, 100, stats.binom(150, 0.1).logsf(99)),
    "dice": (stats.randint(1, 7), 30, 170, dice_tail()),
    "tenths": (stats.rv_discrete(values=([0.1, 0.3], [0.9, 0.1])), 40, 10, stats.binom(40, 0.1).logsf(29)),
    "uniform": (stats.uniform(), 10, 9.5, -10 * math.log(2) - math.lgamma(11)),
    "weibull": (stats.weibull_min(1), 50, 150, gamma_tail(50, 150)),
    "geometric": (stats.geom(0.3), 20, 300, stats.nbinom(20, 0.3).logsf(279)),
    "below-the-mean": (stats.norm(), 9, -3, special.log_ndtr(1)),
    "one-far-step": (stats.expon(), 1, 900, -900),
}


@pytest.mark.parametrize("name", SUMS)
def test_sums(ris_seed, name):
    *arguments, log_truth = SUMS[name]
    model = ris.SumTail(*arguments)
    agrees(model, log_truth, ris_seed)
    agrees(retwist(model), log_truth, ris_seed, n=4000)
    agrees(fixed_twist(model), log_truth, ris_seed, rel_error=0.03)


@pytest.mark.parametrize("name", list(SUMS)[:6])
def test_exact_sums(name):
    assert ris.exact(ris.SumTail(*SUMS[name][:3])).log_value == pytest.approx(SUMS[name][3], abs=1e-5)


@pytest.mark.parametrize(
    ("law", "threshold", "value"),
    [
        (stats.uniform(), 10, 0),
        (stats.bernoulli(0.5), 10, 2**-10),
        (stats.bernoulli(0.5), 10.1, 0),
        (stats.expon(), 0, 1),
    ],
)
def test_the_ends_of_the_support(law, threshold, value):
    result = ris.estimate(ris.SumTail(law, 10, threshold))
    assert (result.value, result.relative_error) == pytest.approx((value, 0))


def test_the_quicker_scheme_is_chosen():
    assert "fixed" in ris.estimate(ris.SumTail(stats.norm(), 500, 500)).scheme
    assert "re-twisting" in ris.estimate(ris.SumTail(stats.uniform(), 50, 40)).scheme


def test_a_users_cumulant(ris_seed):
    law = Twistable(lambda theta: -math.log(1 - theta), lambda theta, n, rng: rng.exponential(1 / (1 - theta), n))
    agrees(ris.SumTail(law, 20, 100), gamma_tail(20, 100), ris_seed)


@pytest.mark.parametrize("law", [stats.lognorm(1), stats.t(4), stats.cauchy(), stats.weibull_min(0.9)])
def test_a_heavy_tail_has_no_twist(law):
    with pytest.raises(ValueError, match="too heavy"):
        fixed_twist(ris.SumTail(law, 10, 200))


def test_half_spaces_of_correlated_and_mixed_coordinates(ris_seed):
    correlated = HalfSpaces(stats.multivariate_normal([0.5, 0], [[2, 1], [1, 1]]), 20, [1, 1], 90)
    agrees(correlated, special.log_ndtr(-8), ris_seed)
    mixed = HalfSpaces([stats.expon(), stats.poisson(3)], 20, [[1, 0], [0, -1]], [60, -20])
    agrees(mixed, np.logaddexp(gamma_tail(20, 60), stats.poisson(60).logcdf(20)), ris_seed)


@pytest.mark.parametrize(
    ("claim", "premium", "reserve", "log_truth"),
    [
        (stats.expon(), stats.expon(scale=2), 160, -80 - math.log(2)),
        (stats.weibull_min(1), stats.weibull_min(1, scale=2), 40, -20 - math.log(2)),
        (stats.binom(2, 0.25), 1, 30, -31 * math.log(9)),
        (stats.lomax(2.5), stats.expon(scale=4 / 3), 1000, math.log(3.1765128e-5)),
        (stats.lomax(2.5), stats.gamma(1, scale=4 / 3), 100, math.log(1.0448044e-3)),
        (stats.expon(), stats.expon(), 50, 0),
        (stats.lomax(0.9), 5, 50, 0),
        (stats.uniform(), 1, 0, -math.inf),
    ],
)
def test_ruin(ris_seed, claim, premium, reserve, log_truth):
    agrees(ris.Ruin(claim, premium, reserve), log_truth, ris_seed)


@pytest.mark.parametrize(("claim", "reserve"), [(stats.lognorm(1), 100), (stats.weibull_min(0.5), 500)])
def test_two_independent_estimators_agree(ris_seed, claim, reserve):
    model = ris.Ruin(claim, stats.expon(scale=2 * claim.mean()), reserve)
    reference = ris.estimate(asmussen_kroese(model), rel_error=0.001, seed=ris_seed).log_value
    assert ris.estimate(blanchet_glynn(model, shift=0), n=100_000, seed=ris_seed).log_value == pytest.approx(
        reference, abs=0.05
    )


def test_a_bracket_that_misses_the_root():
    with pytest.raises(ValueError, match="enclose the root"):
        ris.estimate(NoisyTail(lambda x, rng: x + rng.normal(size=len(x)), stats.norm(), 10, 50, (0, 20)))


@pytest.mark.parametrize(
    "scheme",
    [lambda model: ris.walks.two_stage(model, 1, 50), lambda model: ris.walks.mixed_twist(model, lambda x: x, 8)],
    ids=["two_stage", "mixed_twist"],
)
@pytest.mark.parametrize(("root", "truth"), [(12, 0), (10, 0.3**10), (-3, 1)])
def test_a_root_at_or_beyond_an_end_of_the_support(ris_seed, scheme, root, truth):
    """The bracket reaches past both ends. The draws are bounded, so their mean is nearly normal."""
    sampler = scheme(NoisyTail(lambda x, rng: x, stats.bernoulli(0.3), 10, root, (-5, 15)))
    y = np.exp(sampler(2000, np.random.default_rng(ris_seed)).log_y)
    assert abs(y.mean() - truth) <= 6.5 * stats.sem(y) + 1e-12 * truth


@pytest.mark.parametrize("gradient", [False, True])
def test_a_mollifier_of_zero_is_refused(gradient):
    with pytest.raises(ValueError, match="delta must be a finite number above 0, not 0"):
        ris.walks.subsolution(HalfSpaces(stats.norm(), 5, [[1]], [5]), 0, gradient=gradient)


def test_the_two_piece_law_is_for_normal_steps_and_exact_for_one():
    draws = retwist(ris.SumTail(stats.norm(1, 2), 1, 7), two_piece=True)(3, np.random.default_rng(0))
    assert draws.log_y == pytest.approx(stats.norm.logsf(3))
    with pytest.raises(ValueError, match="two_piece needs normal increments"):
        retwist(ris.SumTail(stats.expon(), 5, 20), two_piece=True)
