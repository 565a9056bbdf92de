"""Sums and ruin of awkward laws, with default arguments. Each comparison allows 5.5 standard errors."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import ris
from benchmarks.honesty.walks import pollaczek_khinchine
from ris.laws import as_law
from ris.walks import Twistable, asmussen_kroese
from ris.walks.heights import lattice_heights

LOGNORMAL = stats.lognorm(1)


def weibull_pair(shape, b):
    """Either both terms exceed b/2, or the lesser does not. It is integrated over its hazard."""
    half = (b / 2) ** shape
    lesser = integrate.quad(lambda h: math.exp(b**shape - h - (b - h ** (1 / shape)) ** shape), 0, half, limit=200)[0]
    return np.logaddexp(math.log(2 * lesser) - b**shape, -2 * half)


def zipf_triple(b):
    mass = stats.zipf(2.5).pmf(np.arange(b))
    return math.log1p(-np.convolve(np.convolve(mass, mass), mass)[:b].sum())


SUMS = {
    "lognormal": (LOGNORMAL, 100, 800, math.log(5.529e-9)),
    "between-integers": (stats.logser(0.3), 5, 16.5, math.log(5.311e-6)),
    "near-an-end": (stats.uniform(), 5, 4.999, math.log(1e-15 / 120)),
    "many-rare-trials": (stats.bernoulli(1e-21), 25e21, 80, stats.poisson(25).logsf(79)),
    "many-fair-trials": (stats.bernoulli(0.5), 1e20, 5e19 + 25e9, special.log_ndtr(-5)),
    "many-rare-atoms": (stats.rv_discrete(values=([0, 3], [1, 2e-20])), 1e20, 60, stats.poisson(2).logsf(19)),
    "many-geometric": (stats.geom(0.5), 1e8, 2e8 + 6e4, stats.nbinom(1e8, 0.5).logsf(1e8 + 6e4 - 1)),
    "any-success": (stats.bernoulli(1e-9), 10, 1e-3, math.log(1e-8)),
    "weibull": (stats.weibull_min(0.7), 2, 6400, weibull_pair(0.7, 6400)),
    "nearly-light": (stats.weibull_min(0.95), 2, 100, weibull_pair(0.95, 100)),
    "no-mean": (stats.levy(), 5, 1e18, math.log(math.erf(5 / math.sqrt(2e18)))),
    "two-sided": (stats.cauchy(-3), 10, 1e4, stats.cauchy(-30, 10).logsf(1e4)),
    "heavy-on-the-left": (stats.levy_l(), 5, -1, math.log(math.erfc(5 / math.sqrt(2)))),
    "ties": (stats.zipf(2.5), 3, 6, zipf_triple(6)),
    "transform-on-an-interval": (stats.invgauss(1 / 3), 3, 8, stats.invgauss(1 / 9, scale=9).logsf(8)),
    "a-twist-that-misleads": (
        stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[1 - 1e-9, 1e-9]),
        10,
        20,
        math.log(1e-8 + special.ndtr(-20 / math.sqrt(10))),
    ),
    "a-twist-that-misses-half": (
        stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[1 - 1e-11, 1e-11]),
        10,
        20,
        math.log(1e-10 + special.ndtr(-20 / math.sqrt(10))),
    ),
    "a-twist-at-its-limit": (stats.expon(), 200, 1e5, stats.gamma(200).logpdf(1e5) - math.log1p(-199 / 1e5)),
    "new-style": (stats.make_distribution(stats.gamma)(a=2), 10, 80, stats.gamma(20).logsf(80)),
    "constant": (2.0, 5, 10, 0),
}


def agrees(model, log_truth, seed):
    result = ris.estimate(model, seed=seed)
    assert result.relative_error <= 0.01
    assert result.log_value == pytest.approx(log_truth, abs=5.5 * result.relative_error + 1e-9)


@pytest.mark.parametrize("name", SUMS)
def test_sums(ris_seed, name):
    *arguments, log_truth = SUMS[name]
    agrees(ris.SumTail(*arguments), log_truth, ris_seed)


@pytest.mark.parametrize(
    ("law", "steps", "threshold"), [(stats.norm(1e9), 1e12, 1e21 + 5e6), (stats.geom(0.5), 1e15, 2e15 + 5 * 2e15**0.5)]
)
def test_the_error_includes_what_rounding_does_to_a_weight(ris_seed, law, steps, threshold):
    """Each threshold is five deviations out, and the draws alone would put the value 25% or more too far off."""
    result = ris.estimate(ris.SumTail(law, steps, threshold), n=8192, seed=ris_seed)
    assert result.log_value == pytest.approx(special.log_ndtr(-5), abs=5.5 * result.relative_error)


@pytest.mark.parametrize("shape", [1e-5, 0.05])
def test_ruin_by_rare_claims_that_a_twist_does_not_suit(ris_seed, shape):
    """Lundberg's root is all but 1, where ψ ends."""
    log_truth = pollaczek_khinchine(
        lambda x: special.gammaincc(shape + 1, x) - x / shape * special.gammaincc(shape, x), shape, 30
    )
    agrees(ris.Ruin(stats.gamma(shape), stats.expon(), 30), log_truth, ris_seed)


def test_premiums_too_spread_for_a_lattice_get_the_big_jump_sampler(ris_seed):
    """So far out, γ is within a few percent of the integrated tail over the drift."""
    result = ris.estimate(ris.Ruin(stats.lomax(2.5), stats.lomax(2, scale=1.5), 300), n=6000, seed=ris_seed)
    assert (result.scheme, result.relative_error > 20 / 6000) == ("Blanchet-Glynn", True)
    assert result.value == pytest.approx(301**-1.5 / 1.5 / (1.5 - 2 / 3), rel=0.1 + 5.5 * result.relative_error)


@pytest.mark.parametrize("premium", [stats.expon(scale=LOGNORMAL.mean() / 0.8), stats.gamma(1, 0, math.e**0.5 / 0.8)])
def test_ruin_by_lognormal_claims(ris_seed, premium):
    """The value is from the Pollaczek-Khinchine formula. The gamma law is not recognised as exponential."""
    agrees(ris.Ruin(LOGNORMAL, premium, 200), math.log(1.1777e-5), ris_seed)


@pytest.mark.parametrize(
    ("premium", "transform"),
    [
        (1.3, lambda t: math.exp(-1.3 * t)),
        (stats.poisson(2), lambda t: math.exp(2 * math.expm1(-t))),
        (stats.gamma(3), lambda t: (1 + t) ** -3),
    ],
)
def test_exponential_claims_have_exponential_ladder_heights(premium, transform):
    """The chance of one more height is 1 less Lundberg's root."""
    root = optimize.brentq(lambda t: transform(t) - (1 - t), 1e-3, 1)
    tail, load = lattice_heights(as_law("claim", stats.expon()), as_law("premium", premium), 10, 512, 3)
    assert load == pytest.approx(1 - root, rel=1e-3)
    assert tail(7.0) - tail(0.0) == pytest.approx(-7, abs=1e-4)


def test_no_draw_is_far_above_the_bound(ris_seed):
    """The twist is constant on a cell, which leaves some room."""
    sampler = asmussen_kroese(ris.SumTail(stats.weibull_min(0.8), 5, 200))
    assert sampler(20_000, np.random.default_rng(ris_seed)).log_y.max() < sampler.log_bound + 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ris.estimate(ris.SumTail(LOGNORMAL, 1e12, 1e13)), "too many"),
        (lambda: asmussen_kroese(ris.SumTail(Twistable(abs, abs), 3, 9)), "no Twistable"),
        (lambda: ris.estimate(ris.Ruin(stats.zipf(3.5), stats.expon(scale=3), 50)), "must be continuous"),
        (lambda: ris.estimate(ris.Ruin(LOGNORMAL, stats.norm(3), 50)), "not negative"),
    ],
)
def test_what_cannot_be_done_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_family_with_no_shape_need_not_be_frozen(ris_seed):
    """From a reserve of 0 and with exponential premiums, the ruin probability is the load."""
    agrees(ris.Ruin(stats.lomax(4), stats.expon, 0), math.log(1 / 3), ris_seed)
