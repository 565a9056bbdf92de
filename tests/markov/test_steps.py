"""Bounds on steps, and the solver that they share with bounds on time. Sampled values allow 5.5 standard errors."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import sparse

import ris
from ris import markov
from ris.markov import TimedChain
from ris.markov.models import chain_of, cost_chain_of, timed_chain_of
from ris.markov.solvers import horizons, stepping

LAZY = np.array([[8, 2, 0, 0, 0], [5, 3, 2, 0, 0], [0, 5, 3, 2, 0], [1, 0, 4, 3, 2], [0, 0, 0, 5, 5]])


@pytest.fixture(params=["squared", "stepped"])
def method(request, monkeypatch):
    if request.param == "stepped":
        monkeypatch.setattr(stepping, "DENSE", 0)


def within(steps):
    """From each state of LAZY, the chance to reach 4 before 0."""
    chance = np.array([0, 0, 0, 0, Fraction(1)])
    for _ in range(steps):
        chance[1:4] = (LAZY @ chance)[1:4] / 10
    return chance


def ladder(size, up, stay):
    return sparse.diags_array([np.append(np.full(size, stay), 1), np.full(size, up)], offsets=[0, 1])


def log_tail(log_term, first, terms):
    with mpmath.workdps(40):
        return float(mpmath.log(mpmath.fsum(mpmath.exp(log_term(j)) for j in range(first, first + terms))))


@pytest.mark.parametrize("steps", [0, 1, 2, 3, 7, 60, 61, 200])
def test_every_kind_of_start_against_fractions(method, steps):
    def value(*arguments, **options):
        return ris.exact(ris.Chain(LAZY / 10, *arguments, horizon=steps, **options)).value

    chance = within(steps)
    assert [value(start, 4, 0) for start in range(5)] == pytest.approx(chance.astype(float), rel=1e-12, abs=0)
    assert value([0.2] * 5, 4, 0) == pytest.approx(float(chance.sum() / 5), rel=1e-12)
    for start in (0, 4):
        left = float(LAZY[start] @ within(steps - 1) / 10) if steps else 0
        assert value(start, 4, 0, leave_start=True) == pytest.approx(left, rel=1e-12, abs=0)


@pytest.mark.parametrize(("size", "steps", "up"), [(100, 150, 1e-9), (60, 10**9, 1e-18), (3000, 4000, 0.25)])
def test_a_binomial_tail_far_below_floats(size, steps, up):
    def log_term(j):
        return mpmath.log(mpmath.binomial(steps, j)) + j * mpmath.log(up) + (steps - j) * mpmath.log1p(-up)

    expected = log_tail(log_term, size, 40)
    assert expected < -1000
    found = ris.exact(ris.Chain(ladder(size, up, 1 - up), 0, size, horizon=steps))
    assert found.log_value == pytest.approx(expected, abs=1e-10)
    assert ris.exact(ris.Chain(ladder(size, up, 1 - up), 0, size, horizon=size - 1)).log_value == -math.inf


@pytest.mark.parametrize(("size", "time"), [(100, 1e-8), (3000, 100), (3000, 2500), (3000, 3100), (5, 1e-200)])
def test_a_poisson_tail(size, time):
    expected = log_tail(lambda j: j * mpmath.log(time) - time - mpmath.loggamma(j + 1), size, 700)
    assert ris.exact(TimedChain(ladder(size, 1.0, 0), 0, size, time)).log_value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("leak", [1e-3, 1e-5, 1e-9, 1e-30, 1e-300])
@pytest.mark.parametrize("steps", [1001, 10**9, 10**9 + 1])
def test_a_periodic_chain_that_leaks_slowly(method, leak, steps):
    """Every other step hits with the chance ``leak``, and is lost with twice that."""
    matrix = [[0, 1 - 3 * leak, leak, 2 * leak], [1, 0, 0, 0], [0] * 4, [0] * 4]
    expected = -math.expm1((steps + 1) // 2 * math.log1p(-3 * leak)) / 3
    assert ris.exact(ris.Chain(matrix, 0, 2, horizon=steps)).value == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("steps", range(20_000, 24_000, 1000))
def test_a_chain_that_settles_late(method, steps):
    """Two stages in a row. After the series for the whole batches, enough steps are left for another."""
    fast, slow = 0.01, 1e-4
    left = (fast * (1 - slow) ** steps - slow * (1 - fast) ** steps) / (fast - slow)
    chain = ris.Chain([[1 - fast, fast, 0], [0, 1 - slow, slow], [0, 0, 1]], 0, 2, horizon=steps)
    assert ris.exact(chain).value == pytest.approx(1 - left, rel=1e-10)


@pytest.mark.parametrize("time", [3, 1e3, 1e7])
@pytest.mark.parametrize("slow", [0.3, 1e-3, 1e-110])
def test_many_jumps_against_the_matrix_exponential(method, time, slow):
    rates = np.diag([slow, slow, 2, slow, 0], 1) + np.diag([3, 5, 1, 0, 0], -1)
    rates[2, 5] = slow
    with mpmath.workdps(420):
        matrix = mpmath.matrix(rates.tolist())
        matrix -= mpmath.diag([mpmath.fsum(matrix[i, :]) for i in range(6)])
        expected = float(mpmath.log(mpmath.expm(matrix * time)[0, 4]))
    assert ris.exact(TimedChain(rates, 0, 4, time)).log_value == pytest.approx(expected, abs=1e-10)


def test_a_huge_horizon_on_a_large_chain_that_mixes_slowly(monkeypatch):
    size = 5000
    fair = sparse.diags_array([np.full(size, 0.5)] * 2, offsets=[-1, 1]).tolil()
    fair[0, 1] = fair[size, size - 1] = 1
    assert ris.exact(ris.Chain(fair, 1, size, 0, horizon=1e10)).value == pytest.approx(1 / size, rel=1e-10)
    assert ris.estimate(ris.Chain(fair, 1, size, 0, horizon=1e10)).value == pytest.approx(1 / size, rel=1e-10)
    monkeypatch.setattr(horizons, "TRIAL_UPDATES", 1e6)
    with pytest.raises(ValueError, match=r"1e\+08 steps of 5,000 states.*too many"):
        ris.exact(ris.Chain(fair, 1, size, horizon=1e8))
    with pytest.raises(ValueError, match="for each of the 100,000,000 steps"):
        markov.crude(ris.Chain(fair, 1, size, horizon=1e8))


SCHEMES = {
    "default": lambda chain, rng: chain,
    "under": lambda chain, rng: chain.under((LAZY > 0) / (LAZY > 0).sum(axis=1, keepdims=True)),
    "crude": lambda chain, rng: markov.crude(chain),
    "simple": lambda chain, rng: markov.simple_failure_biasing(chain, level=range(5)),
    "balanced": lambda chain, rng: markov.balanced_failure_biasing(chain),
    "ratios": lambda chain, rng: markov.balanced_likelihood_ratios(chain),
    "exact": lambda chain, rng: markov.zero_variance(chain),
    "best path": lambda chain, rng: markov.zero_variance(chain, "best-path"),
    "values": lambda chain, rng: markov.zero_variance(chain, [0, 0.1, 0.2, 0.5, 1]),
    "cross entropy": lambda chain, rng: markov.cross_entropy(chain, rng, paths=500),
    "approximation": lambda chain, rng: markov.stochastic_approximation(chain, rng, steps=2000),
}


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("start", [1, [0.2, 0.5, 0.3, 0, 0]])
def test_schemes_honour_the_horizon(ris_seed, name, start):
    expected = float(within(5)[1] if start == 1 else within(5) @ start)
    subject = SCHEMES[name](ris.Chain(LAZY / 10, start, 4, 0, horizon=5), np.random.default_rng(ris_seed))
    result = ris.estimate(subject, n=100_000, seed=ris_seed)
    assert result.value == pytest.approx(expected, rel=5.5 * result.relative_error + 1e-12)
    assert name == "default" or subject.log_truth == pytest.approx(math.log(expected), abs=1e-12)


@pytest.mark.parametrize("steps", [0, 2])
def test_too_few_steps_give_zero(steps):
    chain = ris.Chain(LAZY / 10, 1, 4, 0, horizon=steps)
    for subject in (chain, markov.crude(chain), markov.zero_variance(chain), markov.balanced_failure_biasing(chain)):
        assert ris.estimate(subject).value == 0


def test_what_cannot_honour_a_horizon_refuses_it():
    chain, ones = ris.Chain(LAZY / 10, 1, 4, 0, horizon=5), np.ones(5)
    for scheme, arguments in (
        (markov.control_variate, [ones]),
        (markov.check_lyapunov, [ones, ones]),
        (markov.adaptive_monte_carlo, [np.eye(5), np.random.default_rng()]),
    ):
        with pytest.raises(ValueError, match="no chain with a horizon"):
            scheme(chain, *arguments)
    with pytest.raises(ValueError, match="TimedChain"):
        ris.Chain(LAZY, 1, 4, rates=True, horizon=5)
    for bad in (-1, 2.5, math.inf, math.nan, True, "3"):
        with pytest.raises(ValueError, match="horizon must be a whole number"):
            ris.Chain(LAZY / 10, 1, 4, horizon=bad)


def test_models_from_checked_arrays():
    data = ris.Chain([[3, 1], [0, 0]], 0, 1, rates=True).data
    assert ris.exact(chain_of(data, 2)).value == pytest.approx(7 / 16)
    timed = timed_chain_of(data, 2)
    assert ris.exact(timed).value == pytest.approx(-math.expm1(-2))
    assert markov.zero_variance(timed).log_truth == pytest.approx(math.log(-math.expm1(-2)))
    assert ris.exact(cost_chain_of(markov.CostChain([[0.75, 0.25], [0, 1]], 0, 1, [1, 0]).data)).value == pytest.approx(
        4
    )
