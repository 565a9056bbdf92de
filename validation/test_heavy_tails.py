"""Ruin under Lomax claims: §4.5 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010).

The values of γ are from the inverted Pollaczek-Khinchine transform, and the moments from their integral equations.
"""

import math

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.markov import check_lyapunov, zero_variance
from ris.walks import asmussen_kroese, blanchet_glynn, siegmund
from ris.walks.schemes.big_jump_tables import Tables
from validation.models import relative_moment, steered_by

source = pytest.mark.ris_source
GAMMA = {
    10: 3.7356847e-2,
    30: 6.9108596e-3,
    100: 1.0448044e-3,
    300: 1.9533835e-4,
    1000: 3.1765128e-5,
    10_000: 1.00045e-6,
}


def ruin(b):
    return ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3), b)


@source("Siegmund 1976")
@pytest.mark.full_only
def test_light_claims_have_bounded_moments(certify):
    def scheme(b):
        return siegmund(ris.Ruin(stats.expon(), stats.expon(scale=2), b))

    certify(scheme, [5, 10, 20, 40, 80, 160], ["unbiased", "BRM-2", "BRM-4"], log_truth=lambda b: -b / 2 - math.log(2))


@source("Asmussen and Kroese 2006")
def test_the_ladder_estimator_has_bounded_error(certify, audit):
    certify(lambda b: asmussen_kroese(ruin(b)), GAMMA, ["unbiased", "BRE"], truth=GAMMA.get, n=1 << 19, audit=audit)


@source("LBTG 2010, eqs. (22)-(25), Prop. 4.7")
def test_the_approximation_and_the_shifts():
    tables = Tables.of(ruin(100))
    u = np.log1p(np.array([0, 1]) / tables.unit)
    assert np.exp(tables.log_v(u)) == pytest.approx([0.424368124082, 0.20145176958], rel=1e-6)
    assert np.exp(tables.log_v(u) + np.interp(u, tables.u, tables.log_ratio)) == pytest.approx(
        [0.4441687, 0.2211775], rel=1e-5
    )
    shifts = [tables.least_shift(k, delta) for delta in (0.5, 0.9) for k in (2, 3, 4)]
    assert shifts == pytest.approx([33.87, 58.00, 81.96, 10.40, 25.38, 39.00], abs=0.006)
    assert blanchet_glynn(ruin(100)).shift == pytest.approx(10.40, abs=0.006)  # the default: k = 2 and δ = 0.9


@source("LBTG 2010, Thm. 4.8")
@pytest.mark.full_only
def test_the_big_jump_sampler_has_bounded_error(ris_seed):
    """The true m_2 peaks near b = 30. A sample cannot tell that from a path that is lost, so the harness may withhold
    its verdict; the moments are compared with their exact values instead, all below 8.

    They give the pooled mean an error of 0.21% at this n. Its bound takes about 5.5 of those out of the 2.5% that
    "unbiased" must exclude, which leaves 6 for chance."""
    samplers = {b: blanchet_glynn(ruin(b), shift=11) for b in (10, 30, 100)}
    result = ris.certify(samplers.get, samplers, ["unbiased", "BRE"], truth=GAMMA.get, n=400_000, seed=ris_seed)
    assert result["unbiased"].outcome == "holds"
    assert result["BRE"].outcome != "fails"
    assert [math.exp(row.log_m2) for row in result.points] == pytest.approx([7.0493, 7.5010, 4.3122], rel=0.25)


@source("LBTG 2010, Thm. 4.8")
def test_the_big_jump_sampler_keeps_to_the_theorems_bound(ris_seed):
    """The shift 11 meets (25) for k = 2 and δ = 0.9. The bound over γ² tends to 1/((1 - δ)κ²), since v/γ tends to 1.

    It is above 5,000, and the exact m_4 is below 4,000. So Chebyshev's inequality puts a false alarm below 1e-7.
    """
    tables, shift, rng = Tables.of(ruin(100)), 11, np.random.default_rng(ris_seed)
    assert tables.least_shift(2, 0.9) < shift

    def v(distance):
        return float(np.exp(tables.log_v(np.log1p(np.array([shift + distance]) / tables.unit)))[0])

    limit = 1 / (0.1 * v(0) ** 2)
    bounds = {b: limit * (v(b) / gamma) ** 2 for b, gamma in GAMMA.items()}
    assert [*bounds.values()] == sorted(bounds.values())
    assert bounds[10_000] == pytest.approx(limit, rel=0.01)
    for b in (30, 100):
        y = np.exp(blanchet_glynn(ruin(b), shift=shift)(4000, rng).log_y) / GAMMA[b]
        assert np.mean(y**2) < 5000 < bounds[b]


@source("LBTG 2010, §4.5")
def test_no_shift_has_the_least_variance_and_paths_of_three_times_the_reserve(ris_seed):
    draws = blanchet_glynn(ruin(10), shift=0)(200_000, np.random.default_rng(ris_seed))
    y = np.exp(draws.log_y) / GAMMA[10]
    assert abs(y.mean() - 1) < 5.5 * 0.530 / math.sqrt(len(y))
    assert np.minimum(y, 10).std() < 0.53  # the fourth moment is infinite, so only a lower part can be measured
    assert 15 < np.minimum(draws.work, 3000).mean() < 21.14 + 0.8
    assert draws.work.max() > 5000  # the length has the tail index 1.5


@source("LBTG 2010, §4.5")
def test_few_paths_give_no_interval(ris_seed):
    """At this reserve 100 paths rarely include one of those that carry the variance."""
    result = ris.estimate(blanchet_glynn(ruin(3000), shift=11), n=100, seed=ris_seed)
    assert result.interval() == (0, math.inf)
    assert "No interval" in result.warnings[-1]


@source("LBTG 2010, Ex. 4.9")
@pytest.mark.parametrize(("beta", "at_1000"), [(0.5, 120), (0.75, 14.6)])
def test_an_approximation_that_is_only_pointwise_right_fails(ris_seed, beta, at_1000):
    """v is γ up to c = b^β, and 1 beyond. No sample shows its moment, so it is bounded from below.

    E[Y²] = v(0)·E[Π w/v; ruin] under the walk's own law. Keep the paths that stay below c for b steps and then
    jump past b, and apply Jensen's inequality.
    """
    rng, (nodes, weights) = np.random.default_rng(ris_seed), special.roots_laguerre(12)

    def gamma(distance):
        return np.exp(np.interp(np.log(distance), np.log([*GAMMA]), np.log([*GAMMA.values()])))

    def beyond(t):
        return (1 + t[..., None] + nodes * 4 / 3) ** -2.5 @ weights

    def bound(b):
        c, x = b**beta, np.cumsum(rng.pareto(2.5, (300, b)) - rng.exponential(4 / 3, (300, b)), axis=1)
        x = x[x.max(axis=1) <= c]
        ratios = 1 + (1 - gamma((b - c) / 2)) * (beyond(c - x) - beyond((b + c) / 2 - x)) / gamma(b - x)
        return np.mean(np.log(ratios).sum(axis=1) + np.log(beyond(b - x[:, -1]))) + math.log(len(x) / 300 / GAMMA[b])

    small, middle, large = map(bound, (100, 300, 1000))
    assert small < middle < large
    assert at_1000 / 10 < large < 1.3 * at_1000


def exceeds(t):
    """P[D > t] for a step D on the integers from -1 up. Its tail has the index 2.5."""
    return np.where(t < -1, 1, (np.maximum(t, -1) + 2.5) ** -2.5)


def lattice_matrix(top):
    """State z + 1 is the distance z from ruin, up to ``top``. State 0 is ruin, and the last one ends a path."""
    z = np.arange(top + 1)[:, None]
    steps = z - np.arange(top + 2)
    matrix = np.zeros((top + 3, top + 3))
    matrix[1:-1] = np.hstack([exceeds(z), exceeds(steps - 1) - exceeds(steps)])
    return matrix


@source("LBTG 2010, Thm. 4.8")
@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_big_jump_bound_holds_on_a_lattice(k):
    """On the integers the moments are exact. v is the integrated tail over the drift, and h is that of the proof."""
    delta, top, drift = 0.5, 300, 1 - special.zeta(2.5, 1.5)
    p, z = lattice_matrix(top), np.arange(top + 1)
    v = np.append(1, np.minimum(special.zeta(2.5, np.arange(top + 2) + 2.5) / drift, 1))
    h = np.append(1 - delta, np.ones(top + 2))
    w = p[1:-1] @ v
    shift = 1 + z[(w**k - v[1:-1] ** k) / (exceeds(z) * w ** (k - 1)) > delta].max()
    for b in (5, 50):
        chain, start = ris.Chain(p, shift + b + 1, range(shift + 1), top + 2), v[shift + b + 1]
        found = check_lyapunov(chain, v, h, k)
        assert found.log_bound == pytest.approx(math.log((start / v[shift]) ** k / (1 - delta)))
        assert chain.under(steered_by(p, v)).log_moment(k) < found.log_bound
    assert not check_lyapunov(ris.Chain(p, shift + b, range(shift), top + 2), v, h, k).holds


@source("LBTG 2010, Ex. 4.9")
@pytest.mark.parametrize("b", [16, 36, 100])
def test_the_pointwise_approximation_is_not_efficient_on_a_lattice(b):
    """v is γ until the walk has risen by √b, and 1 beyond. E[Y²] sums the powers of p²/q, which do not die away."""
    p = lattice_matrix(2 * b)
    gamma = np.concatenate([[1], np.linalg.solve(np.eye(2 * b + 1) - p[1:-1, 1:-1], p[1:-1, 0]), [0]])
    chain = ris.Chain(p, b + 1, 0, 2 * b + 2)
    assert relative_moment(zero_variance(chain, gamma), 2) == pytest.approx(1)
    v = np.where(np.arange(len(p)) < b + 1 - math.isqrt(b), 1, gamma)
    assert np.abs(np.linalg.eigvals((p @ v)[1:-1, None] * p[1:-1, 1:-1] / v[1:-1])).max() > 1
    assert zero_variance(chain, v).log_moment(2) == math.inf
