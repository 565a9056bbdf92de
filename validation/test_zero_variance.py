"""Zero-variance laws and their approximations: L'Ecuyer and Tuffin (2008), §§2 to 5."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import ris
from ris import markov
from ris.markov import Component, CostChain, EpsChain, System, TimedChain, zero_variance
from ris.markov.schemes.learning import learned_values
from validation.models import DECADES, black_box, queue, queue_truth, relative_moment

source = pytest.mark.ris_source
P = np.array([[0.5, 0.3, 0.2], [0.2, 0.4, 0.4], [0, 0, 1]])
COSTS = np.array([[1, 2, 5], [3, 1, 0.5], [0, 0, 0]])
VALUES = np.array([6.75, 4.25, 0])


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


def variance(sampler):
    return relative_moment(sampler, 2) - 1


@source("LT 2008, eqs. (7)-(10)")
def test_every_path_returns_the_exact_value(rng):
    chain = CostChain(P, [0.3, 0.7, 0], 2, COSTS)
    assert np.exp(zero_variance(chain, VALUES)(1000, rng).log_y) == pytest.approx(0.3 * 6.75 + 0.7 * 4.25, rel=1e-12)


@source("LT 2008, Ex. 1")
def test_a_law_that_never_stops_is_refused_and_mended(rng):
    chain = CostChain([[1 / 2, 1 / 2, 0], [1 / 3] * 3, [0, 0, 1]], 0, 2, [[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    with pytest.raises(ValueError, match=r"never stops.*delta"):
        zero_variance(chain)
    assert zero_variance(chain, delta=1)(1000, rng) == pytest.approx(6, rel=1e-12)  # μ0 = 2 + μ1, 2μ1 = 2 + μ0
    assert ris.estimate(chain).value == pytest.approx(6, rel=1e-9)


def gambler(size, p):
    return zero_variance(queue(size, p), lambda y: (y > 0) * (p / (1 - p)) ** (size - y))


@source("LT 2008, Ex. 2")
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


@source("LT 2008, Ex. 3")
def test_the_best_path_is_bounded_and_all_dominant_paths_vanish(certify):
    best, truth = zero_variance(TWO_WAYS, "best-path"), {"truth": lambda e: 1.5 * e**2}
    assert math.exp(best.moment_term(2).log_constant) / 1.5**2 == pytest.approx(10 / 9)
    for view in (best, black_box(best)):
        certify(view, DECADES, ["unbiased", "BRE"], refutes=["VRE"], **truth)
    for name in ("dominant-paths", "disjoint-paths"):
        certify(zero_variance(TWO_WAYS, name), DECADES, ["unbiased", "VRE"], **truth)


@source("LT 2008, Ex. 3")
def test_every_approximation_beats_the_biasing_schemes(ris_seed):
    chain = System([Component(name, 4, 1e-3 * i, 1, need=2) for i, name in enumerate("abc", 1)]).chain()
    rivals = markov.simple_failure_biasing, markov.balanced_failure_biasing, markov.balanced_likelihood_ratios
    ours = {
        v: variance(zero_variance(chain, v, seed=ris_seed))
        for v in ("best-path", "disjoint-paths", "interpolated", "dominant-paths")
    }
    assert 10 * max(ours.values()) < min(variance(rival(chain)) for rival in rivals)
    assert ours["dominant-paths"] < ours["disjoint-paths"] < ours["best-path"]


def timed_rates(e):
    return [[0, 2 * e, e, 0], [1, 0, 0, e], [0, 0, 0, e**2], [0, 0, 0, 0]]


def by_matrix_exponential(e, horizon):
    with mpmath.workdps(60):
        rates = mpmath.matrix(timed_rates(e))
        generator = rates - mpmath.diag([mpmath.fsum(rates[i, :]) for i in range(4)])
        return float(mpmath.expm(generator * horizon)[0, 3])


@source("LT 2008, Ex. 4")
@pytest.mark.parametrize("horizon", [0.01, 10])
def test_a_fixed_horizon(certify, horizon):
    def scheme(e):
        return zero_variance(TimedChain(timed_rates(e), 0, 3, horizon))

    certify(scheme, DECADES[1:], ["unbiased", "BRE"], truth=lambda e: by_matrix_exponential(e, horizon))


@source("LT 2008, Ex. 4")
@pytest.mark.parametrize(("e", "horizon"), [(0.1, 1e-6), (1e-8, 10), (0.3, 500), (1e-4, 1e7), (1e-9, 1e13)])
def test_the_exact_value_with_a_horizon(e, horizon):
    expected = by_matrix_exponential(e, horizon)
    assert ris.exact(TimedChain(timed_rates(e), 0, 3, horizon)).value == pytest.approx(expected, rel=1e-9, abs=0)


@source("LT 2008, §4")
def test_the_martingale_has_mean_zero_and_is_perfect_for_the_true_values(rng):
    chain = CostChain(P, 0, 2, COSTS)
    y = markov.control_variate(chain, rng.normal(0, 10, 3))(100_000, rng)
    assert abs(y.mean() - 6.75) < 5.5 * stats.sem(y) + 1e-12
    assert markov.control_variate(chain, VALUES)(1000, rng) == pytest.approx(6.75, rel=1e-12)


@source("LT 2008, §5.2")
def test_weights_by_least_squares(rng):
    sampler = markov.control_variate(CostChain(P, 0, 2, COSTS), [[1, 0], [1, 1], [1, 2]], rng)
    assert sampler.parameter == pytest.approx([6.75, -2.5])


@source("LT 2008, §5.2")
@pytest.mark.parametrize(("method", "accuracy"), [("sample-average", 1e-6), ("stochastic-approximation", 1e-2)])
def test_nonlinear_weights(rng, method, accuracy):
    def v(beta):
        return beta[0] * np.exp(-beta[1] * np.arange(3))

    sampler = markov.control_variate(CostChain(P, 0, 2, COSTS), v, rng, initial=[3, 0], method=method)
    assert sampler.parameter == pytest.approx([6.75, math.log(6.75 / 4.25)], rel=accuracy)


@source("LT 2008, §4")
def test_a_control_variate_does_not_help_a_rare_event(certify):
    """With v only 20% off, the rare path to the target still carries a variance of order γ."""

    def scheme(size):
        v = [1.2 * queue_truth(size, 0.3) / queue_truth(y, 0.3) if y else 0 for y in range(size + 1)]
        return markov.control_variate(queue(size, 0.3), v)

    certify(scheme, [4, 5, 6, 7, 8, 9], refutes=["LE", "BRE"], truth=lambda size: queue_truth(size, 0.3), n=1 << 20)


@source("LT 2008, §5.1")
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


@source("LT 2008, §5.1")
def test_stochastic_approximation_needs_the_ratio_on_the_cost(rng):
    chain = CostChain(P, 0, 2, COSTS)
    learned = np.exp(learned_values(chain.data, rng, 200_000, 0.05))
    assert learned == pytest.approx(VALUES, rel=0.016)  # 6 times the 0.26% by which 1,500 runs spread
    assert variance(markov.stochastic_approximation(chain, rng)) < 1e-4
    printed = VALUES.copy()  # the printed update settles where v = Σ q·cost + Σ p·v
    for _ in range(200):
        q = special.softmax(np.log(P[:2] * (COSTS[:2] + printed)), axis=1)
        printed[:2] = (q * COSTS[:2]).sum(axis=1) + P[:2] @ printed
    assert printed[1] > 1.2 * VALUES[1]
