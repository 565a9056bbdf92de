"""The steered laws far out: NumPy's against mpmath, and SciPy's against the integral of their densities."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from ris.laws import as_law
from ris.laws.tails import LostTail
from ris.steering import arrays, singles
from ris.steering.generator import Steered, replaying
from ris.steering.variates import ARRAYS_ONLY, VARIATES
from tests.steering.test_numpy import example


def at(z, methods=None):
    def supply(method, shape):
        if methods is not None:
            methods.add(method)
        return np.full(shape, float(z))

    return Steered(supply, 0)


def integral(log_density, x, end, unit):
    """The tail from x towards an end, in pieces that grow."""
    sign = 1 if end > x else -1
    places = [x + sign * unit * 2**k for k in range(-3, 12) if unit * 2**k < abs(end - x)]
    return sign * mp.quad(lambda t: mp.exp(log_density(t) - log_density(x)), [x, *places, end]) * mp.exp(log_density(x))


def gamma_tail(a, x, upper):
    def log_density(t):
        return (a - 1) * mp.log(t) - t - mp.loggamma(a)

    if a < 1e3:
        return mp.gammainc(a, *((x, mp.inf) if upper else (0, x)), regularized=True)
    return integral(log_density, x, 2 * mp.mpf(a) if upper else mp.mpf(a) / 2, mp.sqrt(a) / 20)


def beta_tail(a, b, x, upper):
    return mp.betainc(b, a, 0, 1 - x, regularized=True) if upper else mp.betainc(a, b, 0, x, regularized=True)


def angle_tail(kappa, x, upper):
    beyond = integral(lambda t: kappa * mp.cos(t), abs(x), mp.pi, 1 / mp.sqrt(kappa) / 20)
    return beyond / (2 * mp.pi * mp.besseli(0, kappa))


CONTINUOUS = [
    ("exponential", (2,), lambda x, upper: mp.exp(-x / 2) if upper else -mp.expm1(-x / 2)),
    *(("gamma", (a,), lambda x, upper, a=a: gamma_tail(a, x, upper)) for a in (0.5, 3, 9e4, 1e5, 1e8, 1e13)),
    ("beta", (2, 700), lambda x, upper: beta_tail(2, 700, x, upper)),
    ("f", (4, 6), lambda x, upper: beta_tail(3, 2, 6 / (4 * x + 6), 0) if upper else beta_tail(2, 3, x / (x + 1.5), 0)),
    ("standard_t", (5,), lambda x, upper: beta_tail(2.5, 0.5, 5 / (5 + x * x), False) / 2),
    ("standard_t", (1e14,), lambda x, upper: mp.ncdf(-abs(x))),
    ("standard_cauchy", (), lambda x, upper: mp.acot(abs(x)) / mp.pi),
    ("gumbel", (), lambda x, upper: -mp.expm1(-mp.exp(-x)) if upper else mp.exp(-mp.exp(-x))),
    ("laplace", (), lambda x, upper: mp.exp(-abs(x)) / 2),
    ("logistic", (), lambda x, upper: 1 / (1 + mp.exp(abs(x)))),
    ("pareto", (2,), lambda x, upper: (1 + x) ** -2 if upper else -mp.expm1(-2 * mp.log1p(x))),
    ("weibull", (2,), lambda x, upper: mp.exp(-x * x) if upper else -mp.expm1(-x * x)),
    ("vonmises", (0, 300), lambda x, upper: angle_tail(300, x, upper)),
]


@pytest.mark.parametrize(("name", "parameters", "tail"), CONTINUOUS, ids=[f"{n}{p}" for n, p, _ in CONTINUOUS])
def test_far_quantiles(name, parameters, tail):
    with mp.workdps(40):
        for z in (-20, -6, 6, 20):
            for x in {getattr(at(z), name)(*parameters), getattr(at(z), name)(*parameters, size=3000)[0]}:
                assert float(mp.log(tail(mp.mpf(x), z > 0))) == pytest.approx(special.log_ndtr(-abs(z)), abs=1e-6)


def summed(log_mass, first, last):
    return mp.fsum(mp.exp(log_mass(k)) for k in range(first, last + 1))


def log_choose(n, k):
    return mp.log(mp.binomial(n, k))


def rare_binomial(k):
    return log_choose(10**18, k) + k * mp.log(3e-16) + (10**18 - k) * mp.log1p(-3e-16)


def urn(k):
    return log_choose(500, k) + log_choose(700, 400 - k) - log_choose(1200, 400)


COUNTS = [  # each with P[X > k] if upper, and else P[X ≤ k]
    *(("poisson", (m,), lambda k, upper, m=m: gamma_tail(k + 1, mp.mpf(m), not upper)) for m in (300, 1e5, 1e8, 1e12)),
    ("binomial", (10**18, 3e-16), lambda k, upper: summed(rare_binomial, *((k + 1, k + 200) if upper else (0, k)))),
    ("hypergeometric", (500, 700, 400), lambda k, upper: summed(urn, *((k + 1, 400) if upper else (0, k)))),
]


@pytest.mark.parametrize(("name", "parameters", "tail"), COUNTS, ids=[f"{n}{p}" for n, p, _ in COUNTS])
def test_a_count_far_out_is_the_exact_quantile(name, parameters, tail):
    with mp.workdps(50):
        for z in (-15, 6, 15):
            k = getattr(at(z), name)(*parameters)
            assert getattr(at(z), name)(*([each] for each in parameters))[0] == k
            assert min(ends := (tail(k, z > 0), tail(k - 1, z > 0))) <= special.ndtr(-abs(z)) <= max(ends)


def test_zipf_far_out():
    k = at(9).zipf(3)
    assert mp.zeta(3, k + 1) / mp.zeta(3) == pytest.approx(special.ndtr(-9), rel=1e-6)


@pytest.mark.parametrize("name", sorted(VARIATES.keys() - ARRAYS_ONLY))
def test_floats_and_arrays_give_the_same(ris_seed, name):
    law, normals, _ = VARIATES[name]
    z, parameters = 4 * np.random.default_rng(ris_seed).standard_normal((normals, 50)), [*map(float, example(name))]
    one_by_one = [law(singles, *column, *parameters) for column in z.T.tolist()]
    with np.errstate(all="ignore"):
        assert law(arrays, *z, *map(np.float64, parameters)) == pytest.approx(one_by_one, rel=1e-6, abs=1e-14)


def test_the_last_category_has_the_remainder():
    pvals = [0.9999, 1e-4 - 1e-10, 0]  # One trial in 1e4 passes the first, and one in 1e6 of those the second.
    assert [replaying([-3.72, z, 0], 0).multinomial(1, pvals)[2] for z in (-4.75, -4.76)] == [0, 1]
    assert at(-9.3).multinomial(1, [1, 1e-20]).tolist() == [0, 1]


def test_a_rare_middle_category_lies_in_a_tail():
    p = [0.5, 1e-30, 0.5]
    assert [replaying([0, z, 0], 0).choice(3, p=p) == 1 for z in (11.4, 11.5)] == [False, True]  # Φ(-11.46) = 1e-30


FAR = 8.5
FAMILIES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}
SLOW = {"studentized_range"}  # its table is refused after some seconds, as `test_a_lost_tail_is_named` shows of another


@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - SLOW))
def test_every_scipy_family(name):
    """One that samples by inversion gives the quantile, or is refused by name. Any other only combines NumPy's laws."""
    law = getattr(stats, name)(*FAMILIES[name])
    if type(law.dist)._rvs is not stats.rv_continuous._rvs:
        rng = replaying([], 0)
        law.rvs(5, random_state=rng)
        assert rng.has_been_bypassed == name.startswith("nchypergeom")
        return
    for z in (-FAR, FAR):
        try:
            x = law.rvs(random_state=at(z, methods := set()))
        except LostTail as error:
            assert name in str(error)  # noqa: PT017
            continue
        assert methods == {"rvs"}
        try:
            low, high = as_law("it", law).from_normal([z - 1e-3, z + 1e-3])
        except LostTail:
            continue  # The density has confirmed SciPy's own inverse, and there is nothing else to ask.
        x = x or (2 * np.pi if name == "wrapcauchy" and z > 0 else 0)  # SciPy turns the end into the start
        assert low - 4 * np.spacing(abs(low)) <= x <= high + 4 * np.spacing(abs(high))


class Exponential(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x)

    def _cdf(self, x):
        return 1 - np.exp(-x)


class OnlyCdf(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - np.exp(-x)


def mielke(q):
    return mp.expm1(-mp.log1p(-q) * 4.6 / 10.4) ** (-1 / 4.6)


@pytest.mark.parametrize(
    ("draw", "quantile"),
    [
        (lambda rng: stats.mielke.rvs(10.4, 4.6, random_state=rng), mielke),
        (lambda rng: stats.mielke.rvs([3, 10.4], 4.6, random_state=rng)[1], mielke),
        (lambda rng: stats.weibull_min.rvs(np.linspace(1, 2, 99), random_state=rng)[0], lambda q: -math.log(q)),
        (lambda rng: Exponential(a=0).rvs(random_state=rng), lambda q: -math.log(q)),
        (lambda rng: Exponential(a=0)(scale=2).rvs(50, random_state=rng)[0], lambda q: -2 * math.log(q)),
        (lambda rng: stats.make_distribution(stats.mielke)(k=10.4, s=4.6).sample(rng=rng), mielke),
        (lambda rng: stats.make_distribution(stats.mielke)(k=[3, 10.4], s=4.6).sample(rng=rng)[1], mielke),
        (lambda rng: (2 * stats.make_distribution(stats.lomax)(c=2)).sample(3, rng=rng)[0], lambda q: 2 / q**0.5),
        (lambda rng: stats.rv_discrete(values=([0, 7], [1, 1e-20])).rvs(random_state=rng), lambda q: 7),
    ],
)
def test_scipy_still_inverts_where_we_look_for_it(draw, quantile):
    """This fails if SciPy renames the private frames that `ris.steering.inversion` reads."""
    assert draw(at(10)) == pytest.approx(float(quantile(special.ndtr(-10))), rel=1e-4)


def test_a_lost_tail_is_named():
    assert OnlyCdf(a=0).rvs(random_state=at(5)) == pytest.approx(-special.log_ndtr(-5))
    with pytest.raises(LostTail, match="OnlyCdf"):
        OnlyCdf(a=0).rvs(random_state=at(10))


def test_a_scipy_law_is_left_as_it_was():
    law = stats.mielke(10.4, 4.6)
    before = vars(law.dist).copy()
    law.rvs(random_state=at(20))
    assert vars(law.dist) == before


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_arrays_take_short_cuts_that_keep_their_digits(ris_seed, order):
    z = np.asarray(4 * np.random.default_rng(ris_seed).standard_normal((400, 120)), order=order)[:, 10:]
    assert arrays.uniform(z) == pytest.approx(stats.norm.cdf(z), rel=1e-12, abs=0)
    expected = np.where(z < 0, stats.gamma.ppf(stats.norm.cdf(z), 0.8), stats.gamma.isf(stats.norm.sf(z), 0.8))
    assert arrays.gamma(z, 0.8) == pytest.approx(expected, rel=2e-8, abs=0)
