"""The adapter's tails against closed forms and quadrature, and what it refuses."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from benchmarks.laws import outcomes
from ris.laws import as_law, sources
from ris.laws.tables import integrated_tail

Z = stats.Normal()
LEVELS = np.array([0.3, 1e-6, 1e-12, 1e-30, 1e-200])


def law(given):
    return as_law("the law", given)


def exactly(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.invgauss(1 / 3),
        stats.beta(2.3, 0.6),
        stats.cosine(),
        stats.foldnorm(2),
        stats.mielke(10.4, 4.6),
        stats.pearson3(-2),
        stats.binom(10000, 4e-5),
        stats.poisson(1000),
        stats.logser(0.3),
        stats.dlaplace(0.8),
        stats.zipf(6.6),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_both_tails_agree_with_quadrature_or_summation(frozen):
    assert set(outcomes(frozen).values()) == {"right"}


def test_the_sweep_notices_scipys_own_tails(monkeypatch):
    frozen = stats.foldnorm(2)
    monkeypatch.setattr("ris.laws.law.Law.isf", lambda self, q: frozen.ppf(1 - q))
    assert outcomes(frozen)[1, 1e-30] == "wrong"


class Bump(stats.rv_continuous):
    """A standard normal but for 1e-9 of its mass, which lies in a narrow peak far away."""

    def _pdf(self, x):
        return (1 - 1e-9) * stats.norm.pdf(x) + 1e-9 * stats.norm.pdf(x, 100, 0.001)

    def _cdf(self, x):
        return (1 - 1e-9) * special.ndtr(x) + 1e-9 * special.ndtr((x - 100) / 0.001)


class Tent(stats.rv_continuous):
    """It does not declare its support."""

    def _pdf(self, x):
        return np.maximum(1 - np.abs(x), 0)


class OnlyCdf(stats.rv_continuous):
    def _cdf(self, x):
        return -np.expm1(-x)


class OnlyTails(OnlyCdf):
    def _sf(self, x):
        return np.exp(-x)


class OnlyQuantiles(stats.rv_continuous):
    def _ppf(self, q):
        return -np.log1p(-q)

    def _isf(self, q):
        return -np.log(q)


class RoundedGeometric(stats.rv_discrete):
    def _cdf(self, k):
        return 1 - 0.7 ** (np.floor(k) + 1)


class Half(stats.rv_continuous):
    def _pdf(self, x):
        return stats.norm.pdf(x) * 0.9


@pytest.mark.parametrize(
    ("given", "log_sf"),
    [
        (stats.norm(3, 2), lambda x: special.log_ndtr((3 - x) / 2)),
        (stats.expon(1, 2), lambda x: (1 - x) / 2),
        (stats.lognorm(0.5, scale=3), lambda x: special.log_ndtr(-2 * np.log(x / 3))),
        (stats.lognorm(1, loc=5), lambda x: special.log_ndtr(-np.log(x - 5))),
        (stats.uniform(-1, 1), lambda x: np.log(-x)),
        (stats.beta(1, 3, loc=-2, scale=2), lambda x: 3 * np.log(-x / 2)),
        (stats.weibull_min(0.5, scale=7), lambda x: -np.sqrt(x / 7)),
        (stats.fisk(3), lambda x: -np.log1p(x**3)),
        (stats.cauchy(), lambda x: np.log(np.arctan2(1, x) / np.pi)),
        (stats.Normal(mu=3, sigma=2), lambda x: special.log_ndtr((3 - x) / 2)),
        (2 * stats.Normal(mu=1.5), lambda x: special.log_ndtr((3 - x) / 2)),
        (2 * Z + 3, lambda x: special.log_ndtr((3 - x) / 2)),
        (stats.exp(Z), lambda x: special.log_ndtr(-np.log(x))),
        (stats.make_distribution(stats.gamma)(a=2), lambda x: np.log1p(x) - x),
        (stats.truncate(Z, lb=2), lambda x: special.log_ndtr(-x) - special.log_ndtr(-2)),
        (
            stats.Mixture([Z, 0.01 * Z + 1000], weights=[1 - 1e-14, 1e-14]),
            lambda x: np.logaddexp(special.log_ndtr(-x), math.log(1e-14) + special.log_ndtr(100 * (1000 - x))),
        ),
        (Bump()(), lambda x: np.logaddexp(special.log_ndtr(-x), math.log(1e-9) + special.log_ndtr(1e3 * (100 - x)))),
        (OnlyTails(a=0)(), lambda x: -x),
    ],
)
def test_upper_tails_and_quantiles_of_every_kind_of_object(given, log_sf):
    adapted = law(given)
    x = adapted.isf(LEVELS)
    assert np.exp(log_sf(x)) == exactly(LEVELS, 1e-6)
    assert adapted.sf(x) == exactly(np.exp(log_sf(x)), 1e-6)
    assert pickle.loads(pickle.dumps(adapted)).at_hazard(-np.log(LEVELS)) == exactly(x)


def test_tails_beyond_the_smallest_float():
    assert law(stats.gamma(2)).logsf(5000) == exactly(math.log(5001) - 5000, 1e-10)
    assert law(stats.gamma(2)).at_hazard(5000 - math.log(5001)) == exactly(5000)
    log_tail = float(mpmath.log(mpmath.gammainc(9001, 0, 3, regularized=True)))
    assert law(stats.poisson(3)).logsf(9000) == exactly(log_tail, 1e-10)
    assert law(stats.poisson(3)).at_hazard(-log_tail - 1) == 9000


def test_next_to_a_finite_end():
    x = 1 - 2.0 ** -np.array([10, 30, 45])
    assert law(stats.arcsine()).sf(x) == exactly(2 / np.pi * np.arcsin(np.sqrt(1 - x)), 1e-5)
    assert law(stats.johnsonsb(0, 0.5)).sf(x) == exactly(special.ndtr(np.log((1 - x) / x) / 2), 1e-4)
    assert law(Tent()()).isf(1e-12) == exactly(1 - math.sqrt(2e-12), 1e-10)


@pytest.mark.parametrize(
    ("given", "reach", "excess"),
    [
        (stats.lomax(1.01), 1e6, lambda x: 100 * (1 + x) ** -0.01),
        (stats.expon(), 300, lambda x: np.exp(-x)),
        (stats.uniform(0, 2), 1.9, lambda x: (2 - x) ** 2 / 4),
    ],
)
def test_an_integrated_tail_and_its_inverse(given, reach, excess):
    table, x = integrated_tail(law(given).logsf, given.median(), reach), np.linspace(0, reach, 7)
    assert np.exp(table(x)) == exactly(excess(x), 1e-5)
    assert table.at_hazard(-table.logsf(x[1:])) == exactly(x[1:], 1e-4)


def test_a_histogram_with_an_empty_bin():
    adapted = law(stats.rv_histogram(([3, 0, 1, 1e-20], [0, 1, 2, 3, 4]), density=False))
    assert adapted.sf([0.5, 1.5, 2.5, 3.5]) == exactly([0.625, 0.25, 0.125, 1.25e-21])
    assert adapted.isf([0.2501, 0.2499]) == exactly([1 - 0.0001 / 0.75, 2.0004])


def test_between_atoms_and_on_them():
    geometric = law(stats.geom(0.5, loc=0.1))
    assert geometric.sf([-np.inf, 0, 3.1, 3.6, 200.1, np.inf]) == exactly([1, 1, 1 / 8, 1 / 8, 0.5**200, 0])
    assert np.exp(geometric.log_at_least([3.1, 3.6])) == exactly([1 / 4, 1 / 8])
    assert np.exp(geometric.log_density([3.1, 3.6])) == exactly([1 / 8, 0])
    assert geometric.ppf([0, 0.5, 0.51, 0.75, 1]) == exactly([1.1, 1.1, 2.1, 2.1, np.inf])
    values = law(stats.rv_discrete(values=([0.5, 2, 7], [0.5, 0.5, 1e-40]))(loc=1))
    assert values.sf([1, 1.5, 3, 8]) == exactly([1, 0.5, 1e-40, 0])
    assert list(values.isf([0.5, 1e-39, 1e-41])) == [1.5, 3, 8]
    assert law(stats.bernoulli(1e-21)).logcdf(0) == exactly(-1e-21)
    assert (law(8).mean, law(8).var, law(8).median, law(8).sf(8), law(8).log_at_least(8)) == (8, 0, 8, 0, 0)


def test_lattices_too_wide_to_sum():
    k = np.array([1e3, 1e7, 1e9, 7e10])
    assert law(stats.geom(1e-9)).logsf(k) == exactly(k * math.log1p(-1e-9), 1e-6)
    assert law(stats.zipf(1.5)).sf(k) == exactly(special.zeta(1.5, k + 1) / special.zeta(1.5))
    flat, k = law(stats.randint(0, 10**9)), np.array([2, 10**5, 7 * 10**8, 10**9 - 10**5, 10**9 - 3])
    assert flat.sf(k) == exactly((10**9 - 1 - k) / 1e9)
    assert list(flat.isf((10**9 - 0.5 - k) / 1e9)) == list(k)
    assert law(stats.binom(25 * 10**21, 1e-21)).sf(79) == exactly(special.gammainc(80, 25))


@pytest.mark.parametrize("given", [stats.t(3), stats.dweibull(2), stats.skellam(2, 3), stats.triang(0.3), 8.0])
def test_the_map_from_a_normal_is_monotone_and_keeps_the_shape(given):
    x = law(given).from_normal(np.linspace(-45, 45, 9000).reshape(90, 100))
    assert x.shape == (90, 100)
    assert np.isfinite(x).all()
    assert (np.diff(x.ravel()) >= 0).all()
    assert np.isnan(law(given).from_normal(np.nan))


@pytest.mark.parametrize("given", [stats.gamma(2, 1, 3), stats.invgauss(0.3, 2), abs(Z), stats.poisson(3, loc=2)])
def test_draws_have_the_laws_mean(given, ris_seed):
    adapted, n = law(given), 20_000
    draws = adapted.draw(n, np.random.default_rng(ris_seed))
    assert abs(draws.mean() - given.mean()) < 5.5 * adapted.std / math.sqrt(n)  # a false alarm in 1e7 runs


def test_equal_laws_have_equal_keys():
    assert law(stats.gamma(2, scale=3)).key == law(stats.gamma(a=2.0, loc=0, scale=3)).key
    assert law(Z).key == law(stats.norm).key
    assert law(stats.Uniform(a=1, b=3)).parameters == {"loc": 1, "scale": 2}
    different = [stats.gamma(2), stats.gamma(3), stats.gamma(2, 1), Z + 1, Z + 1 + 1e-12, 1, 2, Tent(), Half()]
    assert len({law(given).key for given in different}) == len(different)


def test_a_law_given_only_by_its_quantiles():
    assert law(OnlyQuantiles(a=0)()).isf(1e-30) == exactly(30 * math.log(10))
    with pytest.raises(ValueError, match=r"OnlyQuantiles.*neither a density"):
        law(OnlyQuantiles(a=0)()).sf(1)


@pytest.mark.parametrize(("given", "x", "tail"), [(OnlyCdf(a=0), 10, math.exp(-10)), (RoundedGeometric(), 9, 0.7**10)])
def test_a_tail_lost_in_rounding_is_refused_only_there(given, x, tail):
    adapted = law(given)
    assert adapted.sf(x) == exactly(tail)
    for ask in (lambda: adapted.sf(200), lambda: adapted.isf(1e-30)):
        with pytest.raises(ValueError, match=f"the law, {type(given).__name__}.*upper tail is lost"):
            ask()


def test_a_density_that_is_wrong_or_too_slow_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"Half.*adds up to 0\.9"):
        law(Half()).sf(1)
    monkeypatch.setattr(sources, "SECONDS", -1)
    with pytest.raises(ValueError, match=r"gamma\(1\.234\).*too slow"):
        law(stats.gamma(1.234)).sf(1)


@pytest.mark.parametrize("given", [stats.gamma, stats.Normal, "norm", None, stats.multivariate_normal([0, 0])])
def test_what_is_no_law_is_refused_at_once(given):
    with pytest.raises(TypeError, match="the law must be"):
        law(given)


@pytest.mark.parametrize("given", [stats.gamma(-1), stats.norm([0, 1]), stats.Normal(sigma=-1), math.nan, True])
def test_bad_parameters_are_refused_at_once(given):
    with pytest.raises(ValueError, match="the law "):
        law(given)
