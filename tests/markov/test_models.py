"""Systems and processes. Each comparison of an estimate allows 5.5 standard errors."""

import math

import numpy as np
import pytest
from scipy import special

import ris
from ris import markov
from ris.markov import Component, CostChain, Process, System, TimedChain

PARTS = [
    Component("a", 3, 0.02, 1, propagation={"b": 0.1, "a": 0.05}),
    Component("b", 3, 0.01, 0.3, need=2, grouped=True),
    Component("c", 2, 0.005, 5),
]
SYSTEMS = {
    "needs": System(PARTS),
    "crew": System(PARTS, crew=1),
    "rule": System(PARTS, down=lambda working: working.sum() < 5 or (working[0] < 2 and working[2] < 2)),
}
MEASURES = {
    "gamma": lambda system: system,
    "mttf": System.mttf,
    "unavailability": System.unavailability,
    "unreliability": lambda system: system.unreliability(20),
}


def agrees(model, expected, seed, **options):
    result = ris.estimate(model, seed=seed, **options)
    assert result.relative_error < 0.03
    assert result.value == pytest.approx(expected, rel=5.5 * result.relative_error, abs=0)


def test_two_components_in_closed_form():
    f, r = 0.01, 2
    system = System([Component("a", 2, f, r)])
    values = [ris.exact(MEASURES[name](system)).value for name in ("gamma", "mttf", "unavailability")]
    assert values == pytest.approx([f / (f + r), (3 * f + r) / (2 * f * f), (f / (f + r)) ** 2])
    one_repairer = System(system.components, crew=1).unavailability()
    assert ris.exact(one_repairer).value == pytest.approx(2 * f * f / (r * r + 2 * f * r + 2 * f * f))


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("measure", MEASURES)
def test_the_kernel_against_the_listed_chain(ris_seed, system, measure):
    model = MEASURES[measure](SYSTEMS[system])
    agrees(model, ris.exact(model).value, ris_seed, n=100_000)


@pytest.mark.parametrize(
    "scheme", ["crude", "simple_failure_biasing", "balanced_failure_biasing", "balanced_likelihood_ratios"]
)
def test_each_scheme_on_a_system_and_on_its_chain(ris_seed, scheme):
    system = System([Component("a", 2, 0.02, 1), Component("b", 3, 0.01, 1, need=2)])
    for model in (system, system.chain(), system.mttf()):
        agrees(getattr(markov, scheme)(model), ris.exact(model).value, ris_seed, n=400_000)


def test_a_system_of_1e15_states(ris_seed):
    """The types are independent, so unavailability is a product."""
    system = System([Component(str(i), 6, 1e-6 * (i + 1), 1 + i % 3, need=2) for i in range(22)])
    shares = [c.failure_rate / (c.failure_rate + c.repair_rate) for c in system.components]
    agrees(system.unavailability(), sum(special.bdtrc(4, 6, share) for share in shares), ris_seed)
    with pytest.raises(ValueError, match="too many to list"):
        ris.exact(system)


def test_a_system_that_cannot_fail():
    system = System([Component("a", 2, 0.1, 1, need=0)])
    assert (ris.estimate(system).value, ris.estimate(system.mttf()).value) == (0, math.inf)


def test_an_error_in_the_rule_comes_through():
    system = System(PARTS, down=lambda working: working.sum() < 8 and 1 / 0)
    with pytest.raises(ris.SamplerError, match="ZeroDivisionError"):
        ris.estimate(lambda n, rng: markov.crude(system)(n, rng), n=10)


def test_moments_of_costs_in_closed_form(ris_seed):
    """A geometric number of unit costs."""
    sampler = CostChain([[0.75, 0.25], [0, 1]], 0, 1, [1, 0]).under([[0.75, 0.25], [0, 1]])
    assert [math.exp(sampler.log_moment(k)) for k in (1, 2, 3)] == pytest.approx([4, 28, 292])
    agrees(CostChain([[0.75, 0.25], [0, 1]], 0, 1, [1, 0]).under([[0.8, 0.2], [0, 1]]), 4, ris_seed)


def test_a_horizon_below_the_range_of_floats():
    rates = np.diag(np.full(200, 1e-3), 1)
    expected = -1e-3 + 200 * math.log(1e-3) - math.lgamma(201) + math.log1p(1e-3 / 201)
    assert ris.exact(TimedChain(rates, 0, 200, 1)).log_value == pytest.approx(expected, abs=1e-8)


def test_a_process_with_a_continuous_state(ris_seed):
    """Steps Exp(1) - Exp(1/2) overshoot 30 by Exp(1), so γ = exp(-15)/2 but for the floor at -40."""

    def twisted(x, rng):
        move = rng.exponential(2, len(x)) - rng.exponential(1, len(x))
        return x + move, -move / 2

    walk = Process(
        0.0,
        lambda x, rng: x + rng.exponential(1, len(x)) - rng.exponential(2, len(x)),
        lambda x: x > 30,
        lambda x: x < -40,
    )
    agrees(walk.under(twisted), math.exp(-15) / 2, ris_seed)


def test_a_process_with_a_horizon_and_one_that_never_ends(ris_seed):
    def step(x, rng):
        return x + (rng.random(x.shape) < 0.5)

    agrees(Process([0, 0], step, lambda x: x.min(axis=1) == 2, horizon=2), 1 / 16, ris_seed)
    assert "step cap" in ris.estimate(Process(0, step, lambda x: x < 0, max_steps=50)).warnings[0]


def test_a_lyapunov_check_weighs_h_at_the_next_state():
    """0 → 1 → 2, each step with the chance 1/2. The true v makes w/v = 1, so h may not rise along a step."""
    chain = ris.Chain([[0, 0.5, 0, 0.5], [0, 0, 0.5, 0.5], [0] * 4, [0] * 4], 0, 2)
    rising, falling = (markov.check_lyapunov(chain, [0.25, 0.5, 1, 0], h) for h in ([1, 3, 3, 1], [3, 1, 1, 1]))
    assert (rising.holds, rising.worst_state, rising.ratio) == (False, 0, pytest.approx(3))
    assert (falling.holds, falling.log_bound) == (True, pytest.approx(math.log(3 * 0.25**2)))


@pytest.mark.parametrize(("name", "share"), [("simple_failure_biasing", 0.1), ("balanced_failure_biasing", 0.5)])
def test_a_systems_failures_are_shared_by_rate_or_equally(ris_seed, name, share):
    """The first failure is of the single component, which ends the cycle at once, with this chance."""
    system = System([Component("single", 1, 2e-3, 1), Component("pair", 2, 9e-3, 1)])
    draws = getattr(markov, name)(system)(40_000, np.random.default_rng(ris_seed))
    assert np.mean(draws.work == 1) == pytest.approx(share, abs=0.015)  # 6 standard errors


@pytest.mark.parametrize(
    ("model", "name"), [(TimedChain([[0, 1], [0, 0]], 0, 1, 1), "TimedChain"), (SYSTEMS["needs"], "System")]
)
def test_a_model_that_takes_no_values_is_named(model, name):
    with pytest.raises(ValueError, match=f"^a {name} is steered"):
        markov.zero_variance(model, [0.5, 1])
