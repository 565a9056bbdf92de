"""The weights of each scheme for walks, against closed forms. A mean is allowed 6 of its standard errors."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special, stats

import ris
from ris import walks
from ris.laws import as_law
from ris.walks.big_jump import JumpTables, at_logit
from ris.walks.heights import cross_checked
from ris.walks.noisy import allocate, roots
from ris.walks.twists import retwisting_is_quicker

NORMAL = stats.norm()


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


def has_mean(values, mean, deviation=None):
    deviation = np.std(values) if deviation is None else deviation
    assert abs(np.mean(values) - mean) <= 6 * deviation / math.sqrt(len(values)) + 1e-9 * abs(mean)


@pytest.mark.parametrize(("theta", "used"), [(None, 1.5), (1.2, 1.2)])
def test_a_fixed_twist(rng, theta, used):
    sampler = walks.fixed_twist(ris.SumTail(NORMAL, 4, 6), theta)
    draws = sampler(4000, rng)
    total = (2 * used**2 - draws.log_l) / used
    has_mean(total, 4 * used, 2)
    assert np.array_equal(draws.log_y, np.where(total >= 6, draws.log_l, -np.inf))
    assert sampler.log_truth == pytest.approx(special.log_ndtr(-3))
    assert sampler.log_moment(3) == pytest.approx(12 * used**2 + special.log_ndtr(-3 - 4 * used))


def test_sums_that_need_no_twist_or_have_none(rng):
    assert walks.retwist(ris.SumTail(stats.expon(), 3, -1))(2, rng).log_y.tolist() == [0, 0]
    assert walks.retwist(ris.SumTail(NORMAL, 4, -2)).log_moment(2) == pytest.approx(special.log_ndtr(1))
    with pytest.raises(ValueError, match="no exponential moment"):
        walks.fixed_twist(ris.SumTail(stats.expon(), 3, 9), 2)


def test_retwisting_aims_at_the_distance_left(rng):
    """Of two steps to 6, the first is twisted by 3, and the second's tail is exact."""
    draws = walks.retwist(ris.SumTail(NORMAL, 2, 6))(4000, rng)
    first = (4.5 - draws.log_l) / 3
    has_mean(first, 3, 1)
    assert draws.log_y == pytest.approx(draws.log_l + special.log_ndtr(first - 6), abs=1e-5)
    assert walks.retwist(ris.SumTail(stats.expon(), 1, 900))(1, rng).log_y == pytest.approx([-900])
    assert walks.retwist(ris.SumTail(stats.poisson(1), 1, 400))(1, rng).log_y == pytest.approx(
        [special.logsumexp(stats.poisson(1).logpmf(np.arange(400, 500)))]
    )


@pytest.mark.parametrize(
    ("law", "threshold", "truth", "m2"),
    [
        (NORMAL, 10, special.ndtr(-math.sqrt(10)), 1.642),
        (stats.expon(), 20, stats.gamma(10).sf(20), 1.900),
        (stats.bernoulli(0.2), 8, stats.binom(10, 0.2).sf(7), None),
        (stats.poisson(1), 25, stats.poisson(10).sf(24), None),
    ],
)
def test_the_moments_of_ten_retwisted_steps(rng, law, threshold, truth, m2):
    """The second moments come from a recursion by quadrature."""
    y = np.exp(walks.retwist(ris.SumTail(law, 10, threshold))(40_000, rng).log_y) / truth
    has_mean(y, 1)
    assert y.std() < 1.2
    if m2:
        has_mean(y**2, m2)


def test_a_sum_that_is_drawn_at_once_is_retwisted_only_if_it_is_short():
    """The fixed twist's variance is 1 + √(π/2)·b/√n, against 1.3 for each of n steps."""
    for steps, threshold, rel_error, quicker in ((4, 60, None, True), (4, 2, None, False), (400, 400, 0.001, False)):
        assert retwisting_is_quicker(ris.SumTail(NORMAL, steps, threshold), rel_error) == quicker
    assert not retwisting_is_quicker(ris.SumTail(NORMAL, 8, 600), 0.5)  # both take their fewest draws


def test_siegmunds_overshoot_is_exponential(rng):
    """The root is 1/2, so Y = exp(-(40 + overshoot)/2). The twisted steps are Exp(mean 2) - Exp(mean 1)."""
    draws = walks.siegmund(ris.Ruin(stats.expon(), stats.expon(scale=2), 40))(20_000, rng)
    overshoot = -2 * draws.log_y - 40
    assert stats.kstest(overshoot, stats.expon(scale=2).cdf).pvalue > 1e-7
    has_mean(draws.work, 42)  # Wald's identity
    assert draws.capped == 0


def test_siegmund_on_a_lattice_needs_a_step_beyond_the_reserve(rng):
    draws = walks.siegmund(ris.Ruin(stats.bernoulli(0.25), stats.bernoulli(0.5), 3))(9, rng)
    assert np.exp(draws.log_y) == pytest.approx([3.0**-4] * 9)


# Lomax claims of index 2.5 and exponential premiums of mean 4/3. The values are from the Pollaczek-Khinchine formula.
GAMMA = {10: 3.735685e-2, 100: 1.044804e-3}


def ruin(reserve, premium=None):
    return ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3) if premium is None else premium, reserve)


def test_asmussen_kroese(rng):
    draws = walks.asmussen_kroese(ruin(10))(100_000, rng)
    has_mean(np.exp(draws.log_y), GAMMA[10])
    has_mean(np.exp(draws.log_l), 1)
    has_mean(draws.work, 3)  # a size-biased geometric number, at the load 1/2
    assert np.exp(draws.log_y[draws.work == 1]) == pytest.approx(11**-1.5)
    assert np.exp(draws.log_l[draws.work == 2]).max() == pytest.approx(1 / 0.9)  # a tenth of the heights are even


def test_asmussen_kroese_at_another_load(rng):
    """From a reserve of 0, the ruin probability is the load."""
    has_mean(np.exp(walks.asmussen_kroese(ruin(0, stats.expon(scale=10 / 3)))(40_000, rng).log_y), 0.2)


@pytest.mark.parametrize(("factor", "warnings"), [(1, 0), (1.002, 1), (0.998, 1)])
def test_an_estimate_is_held_against_the_bracket(factor, warnings):
    result = ris.Estimate(log_value=math.log(factor * GAMMA[10]), relative_error=1e-6, n=1000, seed=None)
    assert len(cross_checked(ruin(10), result).warnings) == warnings


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: walks.siegmund(ruin(10)), "too heavy"),
        (lambda: walks.asmussen_kroese(ruin(10, 2)), "exponential premiums"),
        (lambda: walks.blanchet_glynn(ruin(10, stats.norm(2))), "not negative"),
        (lambda: walks.blanchet_glynn(ruin(10, 2), shift=-0.5), "shift"),
        (lambda: walks.blanchet_glynn(ruin(10, 2), k=1), "k must"),
        (lambda: walks.blanchet_glynn(ruin(10, 2), delta=1), "delta"),
        (lambda: walks.subsolution(walks.HalfSpaces(NORMAL, 4, [[1]], [6]), -0.5), "delta"),
    ],
)
def test_what_a_scheme_cannot_do_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@cache
def tables_for_a_premium_of_2():
    return JumpTables.of(ruin(10, 2))


def test_the_big_jump_tables_for_a_fixed_premium():
    """The drift is -4/3, so v(y) = (3 + y)^-1.5/2."""
    tables = tables_for_a_premium_of_2()

    def v(y):
        return (3 + y) ** -1.5 / 2

    for at in np.searchsorted(tables.u, np.log1p(np.array([0, 1, 30, 1000]) / tables.unit)):
        y = tables.unit * math.expm1(tables.u[at])
        w = integrate.quad(lambda x, y=y: 2.5 * (1 + x) ** -3.5 * v(y + 2 - x), 0, y + 2, epsabs=0, limit=200)[0]
        assert math.exp(tables.log_v(tables.u[at])) == pytest.approx(v(y))
        assert tables.log_jump[at] == pytest.approx(-2.5 * math.log(3 + y))
        assert tables.log_ratio[at] == pytest.approx(math.log((w + (3 + y) ** -2.5) / v(y)), rel=1e-3)


def test_quantiles_are_accurate_in_both_tails():
    logits = np.array([-600, -1, 0, 0.5, 600])
    assert at_logit(as_law("law", stats.logistic()), logits) == pytest.approx(logits)


@cache
def big_jump():
    return walks.blanchet_glynn(ruin(10))


def test_the_default_shift_and_the_fewest_draws():
    """a*_2 is 10.40 at δ = 0.9, by quadrature. A path has about (shift + reserve)/drift steps."""
    assert big_jump().shift == pytest.approx(10.40, abs=0.006)
    assert big_jump().min_draws == pytest.approx(15 * 20.40 * 1.5, abs=1.2)
    assert (big_jump().block_size, big_jump().releases_gil) == (8192, True)


def test_the_big_jump_sampler_is_unbiased(rng):
    draws = big_jump()(40_000, rng)
    has_mean(np.exp(draws.log_y) / GAMMA[10], 1, 2.5)
    assert (draws.capped, draws.work.min()) == (0, 1)


def test_with_no_shift_the_error_is_small(rng):
    draws = walks.blanchet_glynn(ruin(10), shift=0)(60_000, rng)
    y = np.exp(draws.log_y) / GAMMA[10]
    has_mean(y, 1, 0.53)
    assert np.minimum(y, 5).std() < 0.53
    assert 15 < np.minimum(draws.work, 3000).mean() < 23  # the mean is 21.1, with an infinite variance


def test_the_big_jump_sampler_with_a_discrete_premium(rng):
    """With the premium 0 or 4, the first step alone ruins with a known chance."""
    model = ruin(0, stats.rv_discrete(values=([0, 4], [0.25, 0.75]))())
    draws = walks.blanchet_glynn(model, shift=0)(40_000, rng)
    has_mean(np.where(draws.work == 1, np.exp(draws.log_y), 0), 0.25 + 0.75 * 5**-2.5)


def test_a_mixture_of_twists_has_the_weight_of_its_density(rng):
    """The twists 1.5 and -2 are mixed as exp(-rate), which makes 1/L = Σ exp(θ·S - nθ²)/Σ exp(-nθ²/2)."""
    model = walks.HalfSpaces(NORMAL, 4, [[2], [-1]], [12, 8])
    truth, rates = special.ndtr(-3) + special.ndtr(-4), np.array([4.5, 8])

    def weight(s):
        return np.exp(-rates).sum() / np.exp(np.array([1.5, -2]) * s - 2 * rates).sum()

    square = sum(
        integrate.quad(lambda s: weight(s) * stats.norm.pdf(s, 0, 2), *ends)[0] for ends in ((6, 30), (-30, -8))
    )
    for delta in (None, 0.25):
        y = np.exp(walks.subsolution(model, delta)(20_000, rng).log_y)
        has_mean(y, truth)
        has_mean(y**2, square)


@pytest.mark.parametrize(("delta", "sharpness"), [(None, 1), (2, 0.5)])
def test_the_gradient_twist_is_the_mean_of_the_twists(rng, delta, sharpness):
    """In one step, ln L is normal with the mean -θ²/2."""
    theta = special.softmax(-sharpness * np.array([0.5, 4.5])) @ [1, -3]
    draws = walks.subsolution(walks.HalfSpaces(NORMAL, 1, [[1], [-1]], [1, 3]), delta, gradient=True)(20_000, rng)
    has_mean(draws.log_l, -(theta**2) / 2, theta)
    has_mean(draws.log_y > -np.inf, special.ndtr(theta - 1) + special.ndtr(-3 - theta))


def test_a_half_space_includes_its_edge(rng):
    y = np.exp(walks.subsolution(walks.HalfSpaces(stats.poisson(1), 4, [[1]], [12]))(9000, rng).log_y)
    has_mean(y, stats.poisson(4).sf(11))


def noisy(noise=0.0, level=12, bracket=(4, 10), **options):
    """μ(x) = 2x, and four standard normal steps."""
    return walks.NoisyTail(lambda x, rng: rng.normal(2 * x, noise), NORMAL, 4, level, bracket, **options)


def test_robbins_monro_steps_and_the_two_stages(rng):
    left = 0.2 * 0.6 * (1 - 0.8 / 3)
    assert roots(noisy(), 3, 2, rng, 0.4) == pytest.approx([6 * (1 - left)] * 2)
    assert roots(noisy(), 1, 1, rng).tolist() == [10]
    draws = walks.two_stage(noisy(call_cost=7), 2, 50)(300, rng)  # 0, 12, and then the root
    has_mean(np.exp(draws.log_y), special.ndtr(-3))
    assert np.std(np.exp(draws.log_y)) < 0.35 * special.ndtr(-3)  # one path has the relative error 1.84
    assert np.all(draws.work == 2 * 7 + 50 * 4)


@pytest.mark.parametrize(("count", "thetas"), [(None, [1.375, 2.125]), (3, [1.25, 1.75, 2.25])])
def test_a_mixed_twist_takes_the_midpoints_of_the_bracket(rng, count, thetas):
    seen = []
    draws = walks.mixed_twist(noisy(), lambda s: seen.append(s) or 2 * s, count)(4000, rng)
    density = np.mean([stats.norm.pdf(seen[0], 4 * theta, 2) for theta in thetas], axis=0)
    assert np.exp(draws.log_y) == pytest.approx((seen[0] >= 6) * stats.norm.pdf(seen[0], 0, 2) / density)
    has_mean(seen[0], 7)


def test_the_best_allocation():
    """The minimum of 9/m + 4/t under 16t + 25m = 46 has t/m = (2/4)/(3/5)."""
    assert allocate(46, 9, 4, 16, 25) == pytest.approx((1, 1.2))


def searched(model, seed, **options):
    result = ris.estimate(model, seed=seed, **options)
    calls, root = result.scheme.split("(")[1].split(")")[0].split(" calls, root ")
    return result, int(calls.replace(",", "")), float(root)


def test_a_black_box_with_no_noise_gets_the_fewest_calls(ris_seed):
    result, calls, root = searched(noisy(), ris_seed, n=20_000)
    assert (calls, root, result.n) == (6400, pytest.approx(6), 20_000)
    assert result.relative_error == pytest.approx(1.84 / math.sqrt(20_000), rel=0.1)


@pytest.mark.parametrize(
    ("level", "hazard", "variance"), [(12, 1.6415, 3.39), (-2, 0.2546, 0.4462)], ids=["twisted", "crude"]
)
def test_a_budget_is_divided_between_the_root_and_the_tail(ris_seed, level, hazard, variance):
    """The root's error is about 10/√t. So t/m is 10·hazard/√variance, times √(4/2) for the costs.

    That error is measured on 64 chains, to within 9%, so the checks allow a factor of 2.
    """
    model = noisy(20, level, (level / 2 - 20, level / 2 + 20), budget=400_000, call_cost=2)
    result, calls, root = searched(model, ris_seed)
    assert 400_000 - 16_000 - 4 < 2 * calls + 4 * result.n <= 400_000 - 16_000
    assert abs(root - level / 2) < 7 * 10 / math.sqrt(calls)
    assert 0.5 < calls / result.n / (10 * hazard * math.sqrt(2 / variance)) < 2.5
    assert 0.5 < result.relative_error / math.sqrt(100 * hazard**2 / calls + variance / result.n) < 2


def test_an_error_that_is_asked_for_includes_the_roots(ris_seed):
    """The root takes 0.6 of the squared error, which needs (2·1.64)²/(0.6·0.02²) calls."""
    _, calls, _ = searched(noisy(4), ris_seed, rel_error=0.02)
    assert 0.25 < calls / 44_900 < 4


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (noisy(bracket=(7, 9)), "about 14 and 18 at"),
        (noisy(bracket=(2, 5)), "about 4 and 10 at"),
        (walks.NoisyTail(lambda x, rng: 0 * x, NORMAL, 4, 0, (0, 1)), "increasing"),
        (noisy(budget=41_000, call_cost=2), "at least 41,600"),
    ],
)
def test_a_bad_bracket_or_budget_is_named(model, words):
    with pytest.raises(ValueError, match=words):
        ris.estimate(model)


def test_a_certain_sum_is_sampled_only_if_a_twist_is_given(rng):
    certain = ris.SumTail(stats.expon(), 3, -1)
    assert walks.fixed_twist(certain)(2, rng).work is None
    assert walks.fixed_twist(certain, 0.5).log_moment(2) == pytest.approx(3 * math.log(4 / 3))
    assert walks.fixed_twist(certain, 0.5)(9, rng).log_y.std() > 0


@pytest.mark.parametrize(("threshold", "quicker"), [(3, False), (30, True)])
def test_the_choice_of_retwisting_weighs_the_variance_against_the_steps(threshold, quicker):
    """Four retwisted steps cost 1.3·4 sums, and the fixed twist's variance is 2.9 or 19.8."""
    assert retwisting_is_quicker(ris.SumTail(NORMAL, 4, threshold), 0.001) == quicker


def test_a_users_own_law_is_not_retwisted():
    law = walks.Twistable(lambda theta: theta**2 / 2, lambda theta, n, rng: rng.normal(theta, 1, n))
    assert not retwisting_is_quicker(ris.SumTail(law, 4, 60), None)
    with pytest.raises(ValueError, match="tail function"):
        walks.retwist(ris.SumTail(law, 4, 60))


def test_the_weights_of_a_stepwise_mixture_telescope(rng):
    """They leave L = exp(1/2)/cosh(S/2), which is largest on the edges S = ±2."""
    draws = walks.subsolution(walks.HalfSpaces(NORMAL, 4, [[1], [-1]], [2, 2]), 0.25)(5000, rng)
    assert 0.95 < np.exp(draws.log_y.max()) * math.cosh(1) / math.exp(0.5) < 1 + 1e-6


def test_v_is_at_most_1():
    """With a drift of -2/15, the integrated tail over the drift is 2.07 at 0."""
    assert JumpTables.of(ruin(10, 0.8)).log_v(0) == pytest.approx(0, abs=1e-12)


def test_a_walk_that_returns_to_a_reserve_of_0_is_not_ruined(rng):
    draws = walks.siegmund(ris.Ruin(stats.bernoulli(0.25), stats.bernoulli(0.5), 0))(99, rng)
    assert np.exp(draws.log_y) == pytest.approx([1 / 3] * 99)


def test_the_big_jump_tables_depend_on_claim_less_premium_alone():
    """Pareto claims are Lomax claims plus 1. With the premium 3, they have the a*_2 of those with the premium 2."""
    moved = JumpTables.of(ris.Ruin(stats.pareto(2.5), 3, 10))
    assert moved.least_shift(2, 0.5) == pytest.approx(tables_for_a_premium_of_2().least_shift(2, 0.5), rel=0.01)
