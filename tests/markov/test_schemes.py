"""The law that each scheme samples from, against the one that is worked out by hand."""

import math

import numpy as np
import pytest

import ris
from ris import markov
from ris.core.protocols import NoHitError
from ris.markov import Component, CostChain, EpsChain, System

# From 0, the failures lead to 1 and 2 and the cycle ends at 4. From 1, they lead to 2 and to the target 3.
P = np.array(
    [[0, 0.03, 0.01, 0, 0.96], [0.85, 0, 0.1, 0.05, 0], [0.2, 0.6, 0, 0.2, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0]]
)
CHAIN, LEVEL = ris.Chain(P, 0, 3), [0, 1, 2, 3, -1]
VALUES = np.append(np.linalg.solve(np.eye(3) - P[:3, :3], P[:3, 3]), [1, 0])
BEST = np.array([0.002, 0.05, 0.2, 1, 0])  # the likeliest path from each state
STEPS = CostChain([[0.5, 0.5, 0], [0.25, 0, 0.75], [0, 0, 1]], start=0, stop=2, costs=[1, 2, 0])  # worth 16/3, 10/3


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


def law(sampler):
    return sampler.matrix.toarray()[:3]


def steered(v, p=P):
    q = p[:3] * v
    return q / q.sum(axis=1, keepdims=True)


def test_crude():
    assert law(markov.crude(CHAIN)) == pytest.approx(P[:3])


@pytest.mark.parametrize(
    ("scheme", "first", "second"),
    [(markov.simple_failure_biasing, 0.75, 2 / 3), (markov.balanced_failure_biasing, 0.5, 0.5)],
)
def test_failure_biasing(scheme, first, second):
    expected = [[0, 0.6 * first, 0.6 * (1 - first), 0, 0.4], [0.4, 0, 0.6 * second, 0.6 * (1 - second), 0]]
    assert law(scheme(CHAIN, 0.6, LEVEL)) == pytest.approx(np.array([*expected, [0.1, 0.3, 0, 0.6, 0]]))
    # With no levels, 1 and 2 are as far from the start and as near the target, so neither is a failure of the other.
    assert law(scheme(CHAIN, 0.6))[1] == pytest.approx([0.4 * 17 / 19, 0, 0.4 * 2 / 19, 0.6, 0])
    assert law(scheme(CHAIN, 0.6, [0, 1, 1, 0, 0]))[1] == pytest.approx([0.4 * 17 / 19, 0, 0.4 * 2 / 19, 0.6, 0])
    assert law(scheme(CHAIN, 0.6, [0, 1, 2, 3, 4]))[0].sum() == pytest.approx(1)
    for rho in (0, 1):
        with pytest.raises(ValueError, match="rho"):
            scheme(CHAIN, rho)
    with pytest.raises(ValueError, match="each of the 5 states"):
        scheme(CHAIN, level=[0, 1])


def test_a_step_nearer_the_target_at_the_same_depth_is_a_failure():
    p = P.copy()
    p[1] = [0.9, 0, 0.1, 0, 0]
    expected = [[0, 0.4, 0.4, 0, 0.2], [0.2, 0, 0.8, 0, 0], [0.05, 0.15, 0, 0.8, 0]]
    assert law(markov.balanced_failure_biasing(ris.Chain(p, 0, 3))) == pytest.approx(np.array(expected))


def test_a_state_with_failures_alone_keeps_them_all():
    chain = ris.Chain([[0, 0.9, 0.1, 0], [0, 0, 0.1, 0.9], [0] * 4, [0] * 4], 0, 2)
    assert law(markov.balanced_failure_biasing(chain))[0] == pytest.approx([0, 0.5, 0.5, 0])
    assert law(markov.balanced_likelihood_ratios(chain))[0] == pytest.approx([0, 0.5, 0.5, 0])


def test_balanced_likelihood_ratios_make_each_cycle_weigh_1():
    """A repair undoes the failure that is its reverse, and else the worst one into its state. 0 is left at 0.8."""
    q = law(markov.balanced_likelihood_ratios(CHAIN, LEVEL))
    assert q[0] == pytest.approx([0, 0.1, 0.1, 0, 0.8])
    assert q[1] == pytest.approx([0.255, 0, 0.3725, 0.3725, 0])
    back = 0.6 * 0.1 / 0.3725
    assert q[2] == pytest.approx([0.02, back, 0, 0.98 - back, 0])
    p = P.copy()
    p[2] = [0, 0.6, 0, 0.2, 0.2]
    assert law(markov.balanced_likelihood_ratios(ris.Chain(p, 0, 3), LEVEL))[2, 4] == pytest.approx(back / 3)


FAMILY = EpsChain(
    {"up": {"a": (2, 1), "b": (3, 1), "down": (1, 3), "safe": "rest"}}
    | {state: {"down": (rate, 1), "safe": "rest"} for state, rate in (("a", 5), ("b", 7))},
    "up",
    "down",
)


@pytest.mark.parametrize(
    ("scheme", "order", "constant"),
    [
        (markov.crude, 2, 31),
        (markov.simple_failure_biasing, 4, (10**2 / 0.32 + 21**2 / 0.48) / 0.8 + 5 / 0.8),
        (markov.balanced_failure_biasing, 4, (10**2 + 21**2) * 3 / 0.64),
        (lambda model: markov.zero_variance(model, "dominant-paths"), 4, 31**2),
        (lambda model: markov.zero_variance(model, "best-path"), 4, 31**2),
    ],
)
def test_the_leading_term_of_the_second_moment(scheme, order, constant):
    term = scheme(FAMILY).moment_term(2)
    assert (term.order, math.exp(term.log_constant)) == pytest.approx((order, constant))
    assert math.exp(scheme(FAMILY)(1e-6).log_moment(2)) == pytest.approx(constant * 1e-6**order, rel=1e-4)


def test_the_best_path_in_epsilon_leaves_out_the_others_of_its_order():
    rows = {"s": {"t": (1, 1), "down": (1, 2), "safe": "rest"}, "t": {"a": (2, 1), "b": (3, 1), "safe": "rest"}}
    family = EpsChain(rows, "s", ["a", "b", "down"])
    for name, square in (("best-path", 25 / 0.75 + 1 / 0.25), ("dominant-paths", 36)):
        assert math.exp(markov.zero_variance(family, name).moment_term(2).log_constant) == pytest.approx(square)
    assert math.exp(markov.zero_variance(family)(0.1).log_moment(2)) == pytest.approx(36e-4)
    assert math.exp(markov.balanced_likelihood_ratios(family)(0.1).log_moment(1)) == pytest.approx(0.06)


def test_steering():
    assert law(markov.zero_variance(CHAIN)) == pytest.approx(steered(VALUES))
    assert law(markov.zero_variance(CHAIN, "best-path")) == pytest.approx(steered(BEST))
    assert law(markov.zero_variance(CHAIN, "disjoint-paths")) == pytest.approx(steered(P @ BEST + [0, 0, 0, 1, 0]))
    assert law(markov.zero_variance(CHAIN, [0.1, 0.2, 0.3, 1, 0])) == pytest.approx(steered([0.1, 0.2, 0.3, 1, 0]))
    logs = [-3, -2, -1, 0, -math.inf]
    assert law(markov.zero_variance(CHAIN, logs, log=True)) == pytest.approx(steered(np.exp(logs)))


def test_interpolation_gives_the_start_its_value(ris_seed):
    """The pilot's relative error is below 0.5%."""
    depth = np.log(BEST[:4]) / math.log(BEST[0])
    v = np.append(BEST[:4] * (VALUES[0] / BEST[0]) ** depth**2, 0)
    assert law(markov.zero_variance(CHAIN, "interpolated", seed=ris_seed)) == pytest.approx(steered(v), rel=0.04)


def test_a_stopping_cost_is_taken_off_again(rng):
    assert markov.zero_variance(STEPS, delta=0.5)(5, rng) == pytest.approx([16 / 3] * 5)


PUMPS = System([Component("pump", 2, 1e-3, 1)])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda rng: markov.zero_variance(CHAIN, "worst-path"), "worst-path"),
        (lambda rng: markov.zero_variance(CHAIN, delta=1), "CostChain"),
        (lambda rng: markov.zero_variance(STEPS, delta=-0.5), "delta"),
        (lambda rng: markov.zero_variance(PUMPS, "exact"), "its own cuts"),
        (lambda rng: markov.cross_entropy(CHAIN, rng, floor=1), "floor"),
        (lambda rng: markov.cross_entropy(CHAIN, rng, floor=-0.5), "floor"),
        (lambda rng: markov.stochastic_approximation(CHAIN, rng, floor=1), "floor"),
        (lambda rng: markov.stochastic_approximation(CHAIN, rng, floor=0), "floor"),
        (lambda rng: markov.adaptive_monte_carlo(CHAIN, np.ones(5), rng), "basis"),
        (lambda rng: markov.adaptive_monte_carlo(CHAIN, np.ones((4, 1)), rng), "basis"),
        (lambda rng: markov.adaptive_monte_carlo(CHAIN, np.full((5, 1), np.nan), rng), "basis"),
        (lambda rng: markov.control_variate(STEPS, [1, 2, 0], method="guess"), "guess"),
        (lambda rng: markov.control_variate(STEPS, [1, 2]), "each of the 3"),
        (lambda rng: markov.control_variate(STEPS, [1, np.inf, 0]), "finite"),
        (lambda rng: markov.control_variate(STEPS, np.eye(3)), "takes rng"),
        (lambda rng: markov.control_variate(STEPS, np.exp, rng), "initial"),
        (lambda rng: markov.control_variate(STEPS, np.eye(3), rng, paths=99), "at least 100"),
        (lambda rng: markov.check_lyapunov(CHAIN, VALUES, np.ones(5), 0.9), "k"),
        (lambda rng: markov.check_lyapunov(CHAIN, VALUES, [1, 0, 0, 1, 1]), "h must be positive.*state 1"),
        (lambda rng: markov.check_lyapunov(CHAIN, [1, 1, 1, 0, 0], np.ones(5)), "v must be positive.*state 3"),
    ],
)
def test_bad_arguments_are_named(rng, call, words):
    with pytest.raises(ValueError, match=words):
        call(rng)


def test_cross_entropy_tends_to_the_zero_variance_law(rng):
    """Each state has over 10,000 effective visits, so an entry's standard error is below 0.005."""
    learned = markov.cross_entropy(CHAIN, rng, paths=40_000, rounds=2)
    assert law(learned) == pytest.approx(steered(VALUES), abs=0.03)


@pytest.mark.parametrize(("paths", "floor", "other"), [(10, 0.25, 0.375), (270, 0.25, 0.125 / 1.075), (10, 0, 0)])
def test_cross_entropy_leans_on_the_best_path_where_its_pilot_is_thin(rng, paths, floor, other):
    """Every pilot path takes the first of two equal edges. The best-path law counts as 30 visits."""
    chain = ris.Chain([[0, 0.1, 0.1, 0.8], [0] * 4, [0] * 4, [0] * 4], 0, [1, 2])
    start = [[0, 1 - 1e-12, 1e-12, 0], [0] * 4, [0] * 4, [0] * 4]
    learned = markov.cross_entropy(chain, rng, paths=paths, rounds=1, start=start, floor=floor)
    assert law(learned)[0] == pytest.approx([0, 1 - other, other, 0])


def test_a_pilot_with_no_hit(rng):
    p = [[0, 1e-12, 1 - 1e-12], [0] * 3, [0] * 3]
    with pytest.raises(NoHitError, match="10,000 pilot paths of round 1 "):
        markov.cross_entropy(ris.Chain(p, 0, 1), rng, start=p)


def test_adaptive_monte_carlo_converges_if_its_basis_spans_the_values(rng):
    learned = markov.adaptive_monte_carlo(CHAIN, np.eye(5)[:, :3] * [1, 1e9, 1e-9], rng, paths=400)
    assert law(learned) == pytest.approx(steered(VALUES), abs=1e-4)


def test_adaptive_monte_carlo_fits_its_design_states_and_keeps_the_best_path_as_a_floor(rng):
    """State 2 has one step to go, so its value is found exactly. The basis gives state 1 twice that, or nothing."""
    p = np.array([[0, 0.1, 0.2, 0, 0.7], [0, 0, 0, 0.1, 0.9], [0, 0, 0, 0.3, 0.7], [0] * 5, [0] * 5])
    for entry, value in ((2, 0.6), (-1, 0.1)):
        learned = markov.adaptive_monte_carlo(ris.Chain(p, 0, 3), [[1], [entry], [1], [0], [0]], rng, design=2)
        assert law(learned) == pytest.approx(steered([0, value, 0.3, 1, 0], p))


def test_stochastic_approximation_finds_the_values(rng):
    assert law(markov.stochastic_approximation(CHAIN, rng)) == pytest.approx(steered(VALUES), abs=0.02)


def test_a_control_variate_takes_off_the_martingale(rng):
    """One step hits with the chance 1/4. The values of states that stop do not count, and a hit is expected."""
    chain = ris.Chain([[0, 0.25, 0.75], [0] * 3, [0] * 3], 0, 1)
    assert markov.control_variate(chain, [9, 9, 9])(5, rng) == pytest.approx([0.25] * 5)
    assert markov.control_variate(CHAIN, VALUES)(99, rng) == pytest.approx([VALUES[0]] * 99)
    assert markov.control_variate(ris.Chain(P, 3, 3), VALUES)(2, rng).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("v", "options", "rel"),
    [
        (np.eye(3)[:, :2], {}, 1e-9),
        (np.eye(3)[:, :2], {"initial": [3, -2], "paths": 100}, 1e-9),
        (lambda beta: [*beta, 0], {"initial": [1, 1]}, 1e-6),
    ],
)
def test_a_tuned_control_variate_finds_the_values(rng, v, options, rel):
    sampler = markov.control_variate(STEPS, v, rng, **options)
    assert sampler.parameter == pytest.approx([16 / 3, 10 / 3], rel=rel)
    assert sampler(5, rng) == pytest.approx([16 / 3] * 5, rel=100 * rel)


def test_robbins_monro_gains_fall_as_the_power_07(rng):
    """The residuals are linear in β. So the first step is Newton's, times 2^-0.7, and the j-th is near (1 + j)^-0.7."""
    chain = CostChain([[0, 0.5, 0.5], [0, 0, 1], [0, 0, 1]], start=0, stop=2, costs=[0, 4, 0])
    options = {"initial": 3, "method": "stochastic-approximation", "paths": 200}
    sampler = markov.control_variate(chain, lambda beta: [0, beta[0], 0], rng, **options)
    # A batch's curvature is 4p(1 - p) of its greatest. That is above 0.4, and the steps then leave this much.
    left = math.prod(1 - (1 + turn) ** -0.7 for turn in range(1, 5))
    assert 0.6 * left < 4 - sampler.parameter[0] < 1.4 * left


@pytest.mark.parametrize("k", [1, 2, 3.5])
def test_the_lyapunov_inequality(k):
    v, h = np.array([0.05, 0.3, 0.5, 0.8, 0]), np.array([0.5, 0.6, 0.7, 0.2, 1])
    for h[0] in (0.5, 0.01):
        ratios = ((P @ v)[:3] / v[:3]) ** k * (steered(v) @ h) / h[:3]
        found = markov.check_lyapunov(CHAIN, v, h, k)
        assert (found.holds, found.worst_state) == (ratios.max() <= 1, ratios.argmax())
        assert found.ratio == pytest.approx(ratios.max())
        assert found.log_bound == pytest.approx(math.log((v[0] / 0.8) ** k * h[0] / 0.2) if found.holds else math.inf)


def test_the_lyapunov_inequality_at_its_edges():
    assert markov.check_lyapunov(CHAIN, VALUES, np.ones(5)).log_bound == pytest.approx(2 * math.log(VALUES[0]))
    assert not markov.check_lyapunov(CHAIN, VALUES, [1, 1, 1, 1 + 1e-9, 1]).holds
    for start, log_bound in ((3, 0), (4, -math.inf)):
        found = markov.check_lyapunov(ris.Chain(P, start, 3), VALUES, np.ones(5))
        assert (found.holds, found.worst_state, found.ratio, found.log_bound) == (True, start, 0, log_bound)


def test_balanced_likelihood_ratios_allow_a_state_with_no_failure():
    p = P.copy()
    p[2] = [0.3, 0, 0, 0, 0.7]
    assert law(markov.balanced_likelihood_ratios(ris.Chain(p, 0, 3), [0, 1, 2, 3, -1]))[1, 0] == pytest.approx(0.255)


def test_the_pilots_default_seed_is_0():
    default, zero = (law(markov.zero_variance(CHAIN, "interpolated", **options)) for options in ({}, {"seed": 0}))
    assert np.array_equal(default, zero)


def test_adaptive_monte_carlo_with_no_design_state_steers_by_the_best_path(rng):
    assert law(markov.adaptive_monte_carlo(CHAIN, np.ones((5, 1)), rng, design=3)) == pytest.approx(steered(BEST))
