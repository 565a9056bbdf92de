"""L'Ecuyer and Tuffin (2008), in the paper's order."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import ris
from ris import markov
from ris.markov import (
    Component,
    CostChain,
    EpsChain,
    System,
    TimedChain,
    balanced_failure_biasing,
    crude,
    zero_variance,
)
from ris.markov.learning import learned_values
from ris.static import antithetic, digital_net, shifted_lattice, tune
from ris.strategies import chains
from validation.models import (
    DECADES,
    black_box,
    exponential,
    fresh,
    matrix_and_values,
    numbers,
    orders,
    queue,
    queue_truth,
    relative_moment,
)
from validation.papers import LT

P = np.array([[0.5, 0.3, 0.2], [0.2, 0.4, 0.4], [0, 0, 1]])
COSTS = np.array([[1, 2, 5], [3, 1, 0.5], [0, 0, 0]])
VALUES = np.array([6.75, 4.25, 0])


@LT(
    "Eqs. (7)–(10)",
    "Under the zero-variance law, every path of a chain with costs returns exactly the expected total cost.",
)
def test_every_path_returns_the_exact_value(rng):
    chain = CostChain(P, [0.3, 0.7, 0], 2, COSTS)
    assert np.exp(zero_variance(chain, VALUES)(1000, rng).log_y) == pytest.approx(0.3 * 6.75 + 0.7 * 4.25, rel=1e-12)


@LT(
    "Eqs. (7)–(10)",
    "On generated chains, the zero-variance law has relative moments of exactly 1, and every draw equals γ.",
)
@fresh
@given(chains(), orders)
def test_the_zero_variance_law_of_any_chain_has_no_variance(ris_seed, chain, k):
    sampler, log_gamma = zero_variance(chain), math.log(matrix_and_values(chain)[1][0])
    assert sampler.log_moment(k) == pytest.approx(k * log_gamma, abs=1e-9)
    assert sampler(200, np.random.default_rng(ris_seed)).log_y == pytest.approx(log_gamma, abs=1e-9)


@LT(
    "§3",
    "On generated chains, a generated sampling law that keeps every transition possible has the exact mean γ.",
)
@fresh
@given(chains(), st.data())
def test_any_law_with_the_right_support_is_unbiased(chain, data):
    p, values = matrix_and_values(chain)
    q = np.zeros_like(p)
    q[p > 0] = numbers(data, int(np.count_nonzero(p)), 0.05, 1)
    q[:-2] /= q[:-2].sum(axis=1, keepdims=True)
    assert chain.under(q).log_moment(1) == pytest.approx(math.log(values[0]), abs=1e-9)


@LT(
    "Ex. 1",
    "The zero-variance law of a chain with costs may never stop. Adding an artificial cost δ makes it stop, and "
    "every path still gives the exact value.",
)
def test_a_law_that_never_stops_is_refused_and_mended(rng):
    chain = CostChain([[1 / 2, 1 / 2, 0], [1 / 3] * 3, [0, 0, 1]], 0, 2, [[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    with pytest.raises(ValueError, match=r"never stops.*delta"):
        zero_variance(chain)
    assert zero_variance(chain, delta=1)(1000, rng) == pytest.approx(6, rel=1e-12)  # μ0 = 2 + μ1, 2μ1 = 2 + μ0
    assert ris.estimate(chain).value == pytest.approx(6, rel=1e-9)


def gambler(size, p):
    return zero_variance(queue(size, p), lambda y: (y > 0) * (p / (1 - p)) ** (size - y))


@LT(
    "Def. 1, Ex. 2",
    "Gambler's ruin, steered by a geometric approximation of its values, has vanishing relative error as the up "
    "probability tends to 0. As the target moves away, the relative error is only bounded.",
    misprint="The special case in Example 2 is ρ = 1, not ρ = 1/2. As the target moves away, the relative error "
    "stays bounded but does not vanish.",
)
def test_gamblers_ruin_vanishes_in_p_but_not_in_the_target(certify):
    certify(
        lambda p: gambler(6, p), [0.2, 0.1, 0.05, 0.02, 0.01], ["unbiased", "VRE"], truth=lambda p: queue_truth(6, p)
    )
    certify(lambda size: gambler(size, 0.4), [10, 20, 40, 80, 160], ["unbiased", "BRE"], refutes=["VRE"])
    assert [relative_moment(gambler(100, p), 2) for p in (0.4, 0.1)] == pytest.approx([1.4210526, 1.0013736], rel=1e-7)
    assert ris.exact(queue(100, 0.5)).value == pytest.approx(1 / 100)  # the special case is ρ = 1


TWO_WAYS = EpsChain(
    {
        "s": {"a": 0.5, "b": 0.5},
        "a": {"B": (1, 2), "c": (1, 1), "A": "rest"},
        "b": {"B": (1, 2), "A": "rest"},
        "c": {"B": (1, 1), "A": "rest"},
    },
    "s",
    "B",
    "A",
)


@LT(
    "Ex. 3",
    "Steering a chain by its likeliest path to the target gives bounded relative error, and steering by all the "
    "dominant paths gives vanishing relative error.",
)
def test_the_best_path_is_bounded_and_all_dominant_paths_vanish(certify):
    best, truth = zero_variance(TWO_WAYS, "best-path"), {"truth": lambda e: 1.5 * e**2}
    assert math.exp(best.moment_term(2).log_constant) / 1.5**2 == pytest.approx(10 / 9)
    for view in (best, black_box(best)):
        certify(view, DECADES, ["unbiased", "BRE"], refutes=["VRE"], **truth)
    for name in ("dominant-paths", "disjoint-paths"):
        certify(zero_variance(TWO_WAYS, name), DECADES, ["unbiased", "VRE"], **truth)


def variance(sampler):
    return relative_moment(sampler, 2) - 1


@LT(
    "Ex. 3",
    "On a repairable system with three types of component, each approximation by paths has less than a tenth of the "
    "variance of failure biasing or of balanced likelihood ratios.",
)
def test_every_approximation_beats_the_biasing_schemes(ris_seed):
    chain = System([Component(name, 4, 1e-3 * i, 1, need=2) for i, name in enumerate("abc", 1)]).chain()
    rivals = markov.simple_failure_biasing, markov.balanced_failure_biasing, markov.balanced_likelihood_ratios
    ours = {
        v: variance(zero_variance(chain, v, seed=ris_seed))
        for v in ("best-path", "disjoint-paths", "interpolated", "dominant-paths")
    }
    assert 10 * max(ours.values()) < min(variance(rival(chain)) for rival in rivals)
    assert ours["interpolated"] < ours["best-path"]
    assert ours["dominant-paths"] < ours["disjoint-paths"] < ours["best-path"]


@LT(
    "Ex. 3",
    "On a repairable system simulated without listing its states, balanced failure biasing, balanced likelihood "
    "ratios and steering by the minimal cuts each have bounded relative error.",
)
@pytest.mark.parametrize(
    "scheme",
    [
        balanced_failure_biasing,
        ris.markov.balanced_likelihood_ratios,
        zero_variance,
    ],
)
def test_the_kernel_that_lists_no_states_has_bounded_error(certify, scheme):
    system = System([Component("a", 3, (1, 1), 1), Component("b", 2, (2, 2), 3, propagation={"a": 0.2})], crew=1)
    chain = system.chain()
    certify(
        scheme(system),
        [1e-2, 1e-4, 1e-8, 1e-16, 1e-32],
        ["unbiased", "BRE"],
        log_truth=lambda e: ris.exact(chain.at(e)).log_value,
    )
    assert np.isclose(ris.exact(system.at(0.01)).log_value, ris.exact(chain.at(0.01)).log_value)


def timed_rates(e):
    return [[0, 2 * e, e, 0], [1, 0, 0, e], [0, 0, 0, e**2], [0, 0, 0, 0]]


def by_matrix_exponential(e, horizon):
    with mpmath.workdps(60):
        rates = mpmath.matrix(timed_rates(e))
        generator = rates - mpmath.diag([mpmath.fsum(rates[i, :]) for i in range(4)])
        return float(mpmath.expm(generator * horizon)[0, 3])


@LT(
    "Ex. 4",
    "The approximate zero-variance scheme has bounded relative error for the probability that a continuous-time "
    "chain reaches its target by a fixed time.",
)
@pytest.mark.parametrize("horizon", [0.01, 10])
def test_a_fixed_horizon(certify, horizon):
    def scheme(e):
        return zero_variance(TimedChain(timed_rates(e), 0, 3, horizon))

    certify(scheme, DECADES[1:], ["unbiased", "BRE"], truth=lambda e: by_matrix_exponential(e, horizon))


@LT("Ex. 4")
@pytest.mark.parametrize(("e", "horizon"), [(0.1, 1e-6), (1e-8, 10), (0.3, 500), (1e-4, 1e7), (1e-9, 1e13)])
def test_the_exact_value_with_a_horizon(e, horizon):
    expected = by_matrix_exponential(e, horizon)
    assert ris.exact(TimedChain(timed_rates(e), 0, 3, horizon)).value == pytest.approx(expected, rel=1e-9, abs=0)


@LT(
    "§4",
    "The martingale control variate is unbiased for any approximate values, and has no variance with the true ones. "
    "With values that are 20% off, it is not logarithmically efficient for a rare event.",
)
def test_the_martingale_has_mean_zero_and_is_perfect_for_the_true_values(rng):
    chain = CostChain(P, 0, 2, COSTS)
    y = markov.control_variate(chain, rng.normal(0, 10, 3))(100_000, rng)
    assert abs(y.mean() - 6.75) < 5.5 * stats.sem(y) + 1e-12
    assert markov.control_variate(chain, VALUES)(1000, rng) == pytest.approx(6.75, rel=1e-12)


@LT("§4")
def test_a_control_variate_does_not_help_a_rare_event(certify):
    """With v only 20% off, the rare path to the target still carries a variance of order γ."""

    def scheme(size):
        v = [1.2 * queue_truth(size, 0.3) / queue_truth(y, 0.3) if y else 0 for y in range(size + 1)]
        return markov.control_variate(queue(size, 0.3), v)

    certify(scheme, [4, 5, 6, 7, 8, 9], refutes=["LE", "BRE"], truth=lambda size: queue_truth(size, 0.3), n=1 << 20)


def second_moment(e, rate):
    """Of P[Exp(1) < ε] sampled at the given rate."""
    return e * special.exprel((rate - 2) * e) / rate


@LT(
    "§5",
    "Minimising the sampled variance finds the best rate for estimating P[Exp(1) < ε], and that rate has less "
    "variance than the one which cross-entropy finds.",
)
def test_cross_entropy_and_variance_minimisation_find_their_rates(rng):
    e = 0.01
    best = optimize.minimize_scalar(lambda rate: second_moment(e, rate), bounds=(50, 500)).x
    found = [
        tune(exponential, 1, np.negative, -e, rng, n=100_000, objective=o).parameter
        for o in ("cross-entropy", "variance")
    ]
    assert found == pytest.approx([2 / e, best], rel=0.04)  # 6 standard errors
    assert second_moment(e, found[1]) < second_moment(e, found[0])


@LT(
    "§5.1",
    "The error of adaptive Monte Carlo falls geometrically if its basis spans the true values, and levels off if it "
    "does not.",
)
def test_adaptive_monte_carlo_converges_geometrically_only_with_a_spanning_basis(rng):
    y, chain = np.arange(11.0), queue(10, 0.4)

    def errors(*columns):
        learn = markov.adaptive_monte_carlo
        return [
            variance(learn(chain, np.column_stack(columns), rng, paths=1000, rounds=rounds)) for rounds in (1, 3, 6)
        ]

    first, third, sixth = errors(y**0, 1.5**y)
    assert third < max(first / 100, 1e-12)
    assert sixth < 1e-12
    _, third, sixth = errors(y, y**4)
    assert min(third, sixth) > 1e-3
    assert sixth == pytest.approx(third, rel=0.5)


@LT(
    "§5.1",
    "Adaptive stochastic approximation converges to a chain's true values, provided that its update weights the "
    "cost by the likelihood ratio.",
    misprint="The update of adaptive stochastic approximation must multiply the cost by the likelihood ratio too.",
)
def test_stochastic_approximation_needs_the_ratio_on_the_cost(rng):
    chain = CostChain(P, 0, 2, COSTS)
    learned = np.exp(learned_values(chain.data, rng, 200_000, 0.05))
    assert learned == pytest.approx(VALUES, rel=0.016)  # 6 times the 0.26% by which 1,500 runs spread
    assert variance(markov.stochastic_approximation(chain, rng)) < 1e-4
    printed = VALUES.copy()  # the printed update settles where v = Σ q·cost + Σ p·v
    for _ in range(60):
        q = zero_variance(chain, printed).matrix.toarray()[:2]
        printed[:2] = (q * COSTS[:2]).sum(axis=1) + P[:2] @ printed
    assert printed[1] > 1.2 * VALUES[1]


@LT(
    "§5.2",
    "The parameters of the martingale control variate can be learned: linear ones by least squares, and nonlinear "
    "ones by sample averages or by stochastic approximation.",
)
def test_weights_by_least_squares(rng):
    sampler = markov.control_variate(CostChain(P, 0, 2, COSTS), [[1, 0], [1, 1], [1, 2]], rng)
    assert sampler.parameter == pytest.approx([6.75, -2.5])


@LT("§5.2")
@pytest.mark.parametrize(("method", "accuracy"), [("sample-average", 1e-6), ("stochastic-approximation", 1e-2)])
def test_nonlinear_weights(rng, method, accuracy):
    def v(beta):
        return beta[0] * np.exp(-beta[1] * np.arange(3))

    sampler = markov.control_variate(CostChain(P, 0, 2, COSTS), v, rng, initial=[3, 0], method=method)
    assert sampler.parameter == pytest.approx([6.75, math.log(6.75 / 4.25)], rel=accuracy)


SPOT, STRIKE, RATE, VOLATILITY, DATES = 40, 40, 0.06, 0.2, 4
DRIFT, VARIANCE, DISCOUNT = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY**2 / DATES, math.exp(-RATE / DATES)
CENTRES, WIDTH = math.log(SPOT) + np.linspace(-0.9, 0.5, 36), 0.05**2  # each basis function is a bump in ln(price)


def payoff(x):
    return np.maximum(STRIKE - np.exp(x), 0)


def by_tree(between=500):
    steps = DATES * between
    move, growth = VOLATILITY / math.sqrt(steps), math.exp(RATE / steps)
    up, value = (growth - math.exp(-move)) / (2 * math.sinh(move)), np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step % between == 0:
            value = np.maximum(value, payoff(math.log(SPOT) + move * np.arange(-step, step + 1, 2)))
        value = (up * value[1:] + (1 - up) * value[:-1]) / growth
    return value[0]


def bumps(x, variance=WIDTH):
    return np.exp(-((x[:, None] - CENTRES) ** 2) / (2 * variance)) * math.sqrt(WIDTH / variance)


@LT(
    "Ex. 5",
    "A Bermudan put is written as a `CostChain` on a grid of prices, with a rule to exercise that is fitted by "
    "regression. Steered by the fitted values, `zero_variance` has a binomial tree's price as its exact mean, and "
    "less than a fifth of the variance of crude sampling. The test does the regression itself. The paper's mixtures "
    "of lognormal laws for continuous prices are not asserted.",
)
def test_a_bermudan_put_steered_by_its_regressed_value():
    """A state is a date and a log price on a grid. One regression gives both the rule to exercise and the steering."""
    x = math.log(SPOT) + np.linspace(-0.9, 0.5, 141)
    holding = [np.zeros(len(x))]
    for _ in range(DATES):
        weights = optimize.nnls(bumps(x), np.maximum(payoff(x), holding[0]) + 0.02)[0]
        holding.insert(0, DISCOUNT * bumps(x + DRIFT, WIDTH + VARIANCE) @ weights)
    date, price = np.repeat(np.arange(DATES + 1), len(x)), np.tile(x, DATES + 1)
    stops = (date == DATES) | ((date > 0) & (payoff(price) > np.concatenate(holding)))
    step = special.softmax(-((x - x[:, None] - DRIFT) ** 2) / (2 * VARIANCE), axis=1)
    p = np.kron(np.eye(DATES + 1, k=1), step) * ~stops[:, None]
    start = int(np.abs(x - math.log(SPOT)).argmin())
    option = CostChain(p, start, stops, (p > 0) * stops * DISCOUNT**date * payoff(price))
    plain, steered = crude(option), zero_variance(option, ~stops * DISCOUNT**date * np.concatenate(holding))
    assert math.exp(steered.log_moment(1)) == pytest.approx(by_tree(), abs=0.005)  # the rule is nearly the best
    assert 0 < 5 * (relative_moment(steered, 2) - 1) < relative_moment(plain, 2) - 1


@LT(
    "§6",
    "Antithetic pairs are exact for an affine function, and reduce the variance for a monotone one.",
)
def test_antithetic_pairs(rng):
    assert antithetic(lambda u: 3 * u[:, 0] - u[:, 1] + 2, 2)(1000, rng) == pytest.approx(3)
    e = math.e
    single, covariance = (e * e - 1) / 2 - (e - 1) ** 2, e - (e - 1) ** 2
    paired = antithetic(lambda u: np.exp(u[:, 0]), 1)(200_000, rng).var()
    assert single / 2 > paired == pytest.approx((single + covariance) / 2, rel=0.015)


@LT(
    "§6",
    "The variance of a randomly shifted lattice rule is the sum of the function's squared Fourier coefficients over "
    "the nonzero points of the dual lattice.",
)
def test_a_lattices_variance_is_the_spectrum_on_its_dual(rng):
    def waves(*terms):
        return shifted_lattice(lambda u: 1 + sum(a * np.cos(2 * np.pi * u @ h) for a, h in terms), 2, 13, [1, 5])

    off, on = [(4, [1, 0]), (5, [2, 1])], [(2, [3, 2]), (1, [-5, 1])]  # h·(1, 5) is a multiple of 13 on the dual
    assert waves(*off)(1000, rng) == pytest.approx(1)
    assert waves(*off, *on)(100_000, rng).var() == pytest.approx((4 + 1) / 2, rel=0.02)


@LT(
    "§6",
    "For a smooth function, the variance of a randomised lattice or digital net with n points falls faster than 1/n.",
)
@pytest.mark.parametrize(
    "points",
    [shifted_lattice, digital_net, lambda *given: digital_net(*given, scramble=False)],
    ids=["lattice", "scrambled", "shifted"],
)
def test_the_variance_falls_faster_than_one_over_n(rng, points):
    few, many = (points(lambda u: np.exp(u).prod(axis=1), 3, size)(400, rng) for size in (64, 4096))
    assert math.log(many.var() / few.var()) / math.log(64) < -1.3
    assert abs(few.mean() - (math.e - 1) ** 3) < 6 * stats.sem(few)
