"""The steered generator against NumPy's own laws, and its tails against SciPy's survival functions."""

import numpy as np
import pytest
from scipy import special, stats

from ris.audit.bounds import log_floor
from ris.steering import quantiles
from ris.steering.cells import Cells
from ris.steering.generator import Steered, replaying

N = 20_000
ALARM = 1e-9  # for each comparison
CALLS = {
    "standard_normal": lambda rng: rng.standard_normal(N, dtype=np.float32),
    "normal": lambda rng: rng.normal(np.ones(N), scale=[2]),
    "random": lambda rng: rng.random(out=np.empty(N)),
    "uniform": lambda rng: rng.uniform(-1, 3, N),
    "integers": lambda rng: rng.integers(-2, 4, N, endpoint=True),
    "choice": lambda rng: rng.choice([5, 7, 9, 11], N, p=[0.3, 0.05, 0, 0.65]),
    "choice-evenly": lambda rng: rng.choice(7, N),
    "choice-of-many": lambda rng: rng.choice(100, N, p=np.arange(100) / 4950),
    "choice-without-replacement": lambda rng: np.array(
        [rng.choice(3, 2, False, [0.1, 0.2, 0.7])[1] for _ in range(3000)]
    ),
    "exponential": lambda rng: rng.exponential(3, N),
    "standard_exponential": lambda rng: rng.standard_exponential((N // 2, 2)).ravel(),
    "gamma": lambda rng: rng.gamma(0.4, 2, size=N),
    "standard_gamma": lambda rng: rng.standard_gamma(np.full(N, 30)),
    "beta": lambda rng: rng.beta(2, 0.5, N),
    "chisquare": lambda rng: rng.chisquare(3, N),
    "f": lambda rng: rng.f(3, 7, N),
    "standard_t": lambda rng: rng.standard_t(3, N),
    "standard_cauchy": lambda rng: rng.standard_cauchy(N),
    "lognormal": lambda rng: rng.lognormal(1, 2, N),
    "laplace": lambda rng: rng.laplace(1, 2, N),
    "logistic": lambda rng: rng.logistic(1, 2, N),
    "gumbel": lambda rng: rng.gumbel(1, 2, N),
    "pareto": lambda rng: rng.pareto(1.5, N),
    "weibull": lambda rng: rng.weibull(0.7, N),
    "rayleigh": lambda rng: rng.rayleigh(2, N),
    "power": lambda rng: rng.power(3, N),
    "triangular": lambda rng: rng.triangular(1, 2, 6, N),
    "wald": lambda rng: rng.wald(2, 0.7, N),
    "geometric": lambda rng: rng.geometric(0.3, N),
    "poisson": lambda rng: rng.poisson(2.5, N),
    "poisson-of-many-means": lambda rng: rng.poisson(np.resize([0, 0.1, 4, 900], N)),
    "binomial": lambda rng: rng.binomial(10, 0.7, N),
    "binomial-of-many-sizes": lambda rng: rng.binomial(np.resize([0, 1, 30], N), 0.4),
    "negative_binomial": lambda rng: rng.negative_binomial(2.5, 0.3, N),
    "zipf": lambda rng: rng.zipf(1.8, N),
    "multinomial": lambda rng: rng.multinomial(9, [0.2, 0.5, 0.3], N) @ [1, 10, 100],
    "dirichlet": lambda rng: rng.dirichlet([1, 2, 3], N) @ [1, 5, 2],
    "multivariate_normal": lambda rng: rng.multivariate_normal([0, 1], [[1, 0.8], [0.8, 2]], N).sum(axis=1),
    "scipy": lambda rng: stats.lomax(2).rvs(N, random_state=rng),
    "not-steered": lambda rng: rng.vonmises(0, 2, N),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_method_has_numpys_law(ris_seed, name):
    own, steered = (CALLS[name](rng) for rng in (np.random.default_rng(ris_seed), replaying([], ris_seed + 1)))
    assert (steered.shape, steered.dtype) == (own.shape, own.dtype)
    assert stats.ks_2samp(own, steered, method="asymp").pvalue > ALARM


def test_single_variates_have_numpys_types():
    for call in (lambda r: r.random(), lambda r: r.normal(), lambda r: r.poisson(2), lambda r: r.integers(5)):
        assert type(call(replaying([], 0))) is type(call(np.random.default_rng(0)))


def at(z):
    return Steered(lambda method, shape: np.full(shape, float(z)), 0)


@pytest.mark.parametrize("z", [-20, 20])
@pytest.mark.parametrize(
    ("call", "law"),
    [
        (lambda rng: rng.exponential(2), stats.expon(0, 2)),
        (lambda rng: rng.gamma(3), stats.gamma(3)),
        (lambda rng: rng.standard_t(5), stats.t(5)),
        (lambda rng: rng.f(4, 6), stats.f(4, 6)),
        (lambda rng: rng.gumbel(), stats.gumbel_r()),
        (lambda rng: rng.laplace(), stats.laplace()),
        (lambda rng: stats.weibull_min(0.7).rvs(random_state=rng), stats.weibull_min(0.7)),
    ],
)
def test_both_tails_are_accurate(call, law, z):
    x = call(at(z))
    assert np.log(law.sf(x) if z > 0 else law.cdf(x)) == pytest.approx(special.log_ndtr(-20), rel=1e-8)


def test_a_count_far_out_is_the_exact_quantile():
    law, tail = stats.poisson(3), special.ndtr(-20)
    for count in (at(20).poisson(3), at(20).poisson([3.0, 3.0])[0]):
        assert law.sf(count) <= tail < law.sf(count - 1)


def test_a_scipy_law_is_left_as_it_was():
    law = stats.weibull_min(0.7)
    before = set(vars(law.dist))
    law.rvs(random_state=at(20))
    assert set(vars(law.dist)) == before


def test_a_rare_middle_category_lies_in_a_tail():
    p = [0.5, 1e-30, 0.5]
    assert [replaying([0, z, 0], 0).choice(3, p=p) == 1 for z in (11.4, 11.5)] == [False, True]  # Φ(-11.46) = 1e-30


def test_cells_keep_the_law_and_the_weights_right(ris_seed):
    rng, cells = np.random.default_rng(ris_seed), Cells((0.3, 0.8), ((0.3, 0.3005), (0.8, 0.8009)))
    u = special.ndtr(cells.unfolded(special.ndtri((np.arange(200_000) + 0.5) / 200_000)))
    assert np.abs(np.sort(u) - (np.arange(200_000) + 0.5) / 200_000).max() < 2e-5
    assert special.ndtr(cells.unfolded(special.ndtri(np.array([2e-4])))) == pytest.approx(0.3002, abs=1e-5)
    z = cells.blurred(rng.normal(1, 1.2, (200_000, 1)), rng)
    weighted = np.exp(cells.log_ratio(z, np.ones(1), np.full(1, 1.2))[:, 0]) * (z[:, 0] < 0.2)
    assert abs(weighted.mean() - special.ndtr(0.2)) < 6.1 * stats.sem(weighted)


@pytest.mark.parametrize("spread", [0.3, 2, 6])
def test_the_floor_errs_no_more_often_than_it_says(ris_seed, spread):
    """Lognormal weights of mean 1. More than 41 errors in 300, at a rate of 5%, have a chance of 3e-9."""
    log_weights = np.random.default_rng(ris_seed).normal(-(spread**2) / 2, spread, (300, 200))
    assert sum(log_floor(row, 0.05) > 0 for row in log_weights) <= 41


def test_the_floor_is_tight_for_equal_weights_and_markovs_for_one():
    assert -0.01 < log_floor(np.zeros(10_000), 1e-6) < 0
    alone = log_floor(np.append(0.0, np.full(999, -np.inf)), 1e-6)
    assert np.log(1e-6 / 1000) - 4 < alone < np.log(1e-6 / 1000)
    assert log_floor(np.full(5, -np.inf), 0.1) == -np.inf


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_arrays_take_short_cuts_that_keep_their_digits(ris_seed, order):
    z = np.asarray(4 * np.random.default_rng(ris_seed).standard_normal((400, 120)), order=order)[:, 10:]
    assert quantiles.uniform(z) == pytest.approx(stats.norm.cdf(z), rel=1e-12, abs=0)
    expected = np.where(z < 0, stats.gamma.ppf(stats.norm.cdf(z), 0.8), stats.gamma.isf(stats.norm.sf(z), 0.8))
    assert quantiles.gamma(z, 0.8) == pytest.approx(expected, rel=1e-9, abs=0)
