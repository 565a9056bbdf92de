"""Events that are rare because time is short, and lasting failures. Each comparison allows 5.5 standard errors."""

import math

import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

import ris
from ris import markov
from ris.markov import Component, CostChain, System, TimedChain, defaults


def line(steps, up=1.0, down=0.0):
    return up * np.eye(steps + 1, k=1) + down * np.eye(steps + 1, k=-1)


def agrees(model, expected, seed):
    """By default a model may be solved. With a number of draws it is sampled, where it can be."""
    default = ris.estimate(model, seed=seed) if isinstance(model, ris.Chain | TimedChain) else None
    assert default is None or (default.method, default.value) == ("solved", pytest.approx(expected, rel=1e-7, abs=0))
    result = ris.estimate(model, n=10**8, rel_error=0.01, seed=seed)
    assert (result.relative_error <= 0.01, result.warnings) == (True, ())
    assert result.value == pytest.approx(expected, rel=5.5 * result.relative_error, abs=0)
    return result


def by_matrix_exponential(rates, horizon):
    with mpmath.workdps(100):
        matrix = mpmath.matrix(rates.tolist())
        matrix -= mpmath.diag([mpmath.fsum(matrix[i, :]) for i in range(len(rates))])
        return float(mpmath.expm(matrix * horizon)[0, len(rates) - 1])


@pytest.mark.parametrize(("stages", "horizon"), [(20, 2), (35, 1), (1, 1e-40), (1, 10), (600, 400)])
def test_stages_of_one_rate(ris_seed, stages, horizon):
    assert agrees(TimedChain(line(stages), 0, stages, horizon), stats.gamma(stages).cdf(horizon), ris_seed).n


@pytest.mark.parametrize("horizon", [1e-7, 1e-3, 1])
def test_stiff_rates_with_backward_moves(ris_seed, horizon):
    rates = np.diag([1e-3, 1e4, 2, 1e-5, 1e6, 0.3], 1) + np.diag([1e6, 5, 1e2, 1e7, 1, 0], -1)
    assert agrees(TimedChain(rates, 0, 6, horizon), by_matrix_exponential(rates, horizon), ris_seed).n


def test_a_short_route_beside_a_long_one(ris_seed):
    rates = line(30)
    rates[0, 30] = 3e-33
    expected = 3e-33 * -math.expm1(-1) + stats.gamma(30).cdf(1)
    agrees(TimedChain(rates, 0, 30, 1), expected, ris_seed)
    assert ris.exact(TimedChain(rates, 0, 30, 1)).value == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_long_line_that_drifts_away(ris_seed):
    """Long after the start, hits come at the rate 1/(mean time), which is 1/(2^201 - 202)."""
    result = ris.estimate(TimedChain(line(200, 1, 2), 0, 200, 1e12), seed=ris_seed)
    assert result.value == pytest.approx(1e12 / 2**201, rel=1e-6, abs=0)
    agrees(ris.Chain(line(200, 1, 2), 1, 200, 0, rates=True), 1 / (2**200 - 1), ris_seed)


def test_paths_that_are_too_long_to_draw_are_solved():
    rates = line(4)
    rates[1, 2] = rates[2, 1] = 1e10
    rates[3, 0] = 1
    expected = by_matrix_exponential(rates, 0.1)
    assert ris.estimate(TimedChain(rates, 0, 4, 0.1)).value == pytest.approx(expected, rel=1e-8)
    well = [[0, 1e12, 1, 0], [1e12, 0, 0, 3], [0] * 4, [0] * 4]
    assert ris.estimate(ris.Chain(well, 0, 2, 3, rates=True)).value == pytest.approx(0.25)


def test_costs_that_the_zero_variance_law_would_earn_for_too_long(ris_seed):
    chain = CostChain([[0, 1, 0], [0.5, 0, 0.5], [0, 0, 0]], 0, 2, [1e6, 1e-3, 0])
    assert agrees(chain, 2e6 + 2e-3, ris_seed).n


@pytest.mark.parametrize("answer", [ris.estimate, ris.exact])
def test_no_time_at_all(answer):
    assert [answer(TimedChain(line(2), start, 2, 0)).value for start in (0, 2)] == [0, 1]
    assert answer(System([Component("a", 2, 1, 1)]).unreliability(0)).value == 0


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "1"])
def test_a_bad_time_or_rate_is_named(bad):
    with pytest.raises(ValueError, match="horizon must be a finite number of at least 0"):
        TimedChain(line(2), 0, 2, bad)
    with pytest.raises(ValueError, match="repair_rate must be a finite number of at least 0"):
        Component("a", 1, 1, bad)


def test_components_that_are_never_repaired(ris_seed, tmp_path):
    path = tmp_path / "cells.toml"
    path.write_text("[[component]]\ncount = 3\nneed = 1\nfailure_rate = 1e-4\nrepair_rate = 0\n")
    system = ris.read_model(path)
    for model, expected in (
        (system.unreliability(10), (-math.expm1(-1e-3)) ** 3),
        (system.mttf(), 11e4 / 6),
        (system, 1),
    ):
        agrees(model, expected, ris_seed)
        assert ris.exact(model).value == pytest.approx(expected, rel=1e-9, abs=0)
    agrees(markov.zero_variance(system.unreliability(10)), (-math.expm1(-1e-3)) ** 3, ris_seed)
    with pytest.raises(ValueError, match=r"unavailability is not defined.*repair_rate 0"):
        system.unavailability()


def test_a_lasting_failure_takes_no_crew(ris_seed):
    f, r = 0.01, 2
    system = System([Component("idle", 1, 1, 0, need=0), Component("pair", 2, f, r)], crew=1)
    agrees(system.mttf(), (3 * f + r) / (2 * f * f), ris_seed)
    with pytest.raises(ValueError, match="cannot be sampled by cycles"):
        ris.estimate(markov.crude(system.mttf()))


def test_a_system_that_may_stay_up_for_ever():
    system = System([Component("a", 1, 1, 0, need=0, propagation={"b": 0.25}), Component("b", 1, 0, 0)])
    assert ris.estimate(system.mttf()).value == ris.exact(system.mttf()).value == math.inf
    assert ris.estimate(system).value == pytest.approx(0.25)


def test_the_mttf_of_a_large_system_without_repair(ris_seed):
    """Each pair outlives t with the chance 1 - u², where u = 1 - exp(-t)."""
    system = System([Component(str(i), 2, 1, 0) for i in range(20)])
    agrees(system.mttf(), float(mpmath.quad(lambda u: (1 - u) ** 19 * (1 + u) ** 20, [0, 1])), ris_seed)


@pytest.mark.parametrize(("repair", "mission"), [(0, 1e-3), (1, 1e-3), (1e3, 10)])
def test_a_mission_of_a_system_that_is_too_large_to_list(ris_seed, repair, mission):
    parts = [Component(str(i), 7 + i % 2, 1e-3 * (1 + i % 2), repair) for i in range(20)]
    expected = 0
    for c in parts[:2]:
        failed = np.arange(c.count)
        rates = np.diag((c.count - failed) * c.failure_rate, 1) + np.diag([*failed[1:] * repair, 0], -1)
        expected += 10 * by_matrix_exponential(rates, mission)
    assert "cuts" in agrees(System(parts).unreliability(mission), expected, ris_seed).scheme


def test_a_rule_with_more_cuts_than_are_kept(ris_seed, monkeypatch):
    monkeypatch.setattr(defaults, "FEW_STATES", 0)
    monkeypatch.setattr("ris.markov.repairable.cuts.MOST_CUTS", 3)
    system = System([Component(str(i), 1, 1e-3, 0) for i in range(10)], down=lambda working: working.sum() <= 5)
    agrees(system.unreliability(1e-3), stats.binom(10, -math.expm1(-1e-6)).sf(4), ris_seed)


def test_a_mission_with_a_shared_repairer_without_listing(ris_seed, monkeypatch):
    """The states are none failed, one of the pair, the other type, both of those, and down."""
    monkeypatch.setattr(defaults, "FEW_STATES", 0)
    system = System([Component("first", 1, 0.01, 0.5, need=0), Component("pair", 2, 0.01, 2)], crew=1)
    rates = np.array(
        [[0, 0.02, 0.01, 0, 0], [2, 0, 0, 0.01, 0.01], [0.5, 0, 0, 0.02, 0], [0, 0.5, 0, 0, 0.01], [0] * 5]
    )
    result = ris.estimate(system.unreliability(5), n=50_000, seed=ris_seed)
    expected = linalg.expm((rates - np.diag(rates.sum(axis=1))) * 5)[0, -1]
    assert result.value == pytest.approx(expected, rel=5.5 * result.relative_error)


def test_a_poor_guide_gives_way_to_another_scheme(ris_seed, monkeypatch):
    """Without its cuts, the steered law is failure biasing, which fits no part of a line of 200 steps."""
    monkeypatch.setattr("ris.markov.repairable.cuts.likeliest_cuts", lambda system: [])
    system = System([Component("a", 200, 1, 150)], crew=1)
    expected = 1 / math.fsum(np.cumprod([1, *(150 / np.arange(199, 0, -1))]))
    assert "solver's values" in agrees(system, expected, ris_seed).scheme
