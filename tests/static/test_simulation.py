import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import ris
from benchmarks.simulators import CASES
from ris.static.simulation import Scores
from ris.steering.generator import replaying

ERRORS = 6  # standard errors; the weights are skewed, so this leaves more room than a normal law's 1e-6 would


def estimate(simulate, threshold, seed, budget=None, **options):
    return ris.estimate(ris.Simulation(simulate, threshold, budget=budget), rel_error=0.05, seed=seed, **options)


def assert_right(result, truth):
    assert result.relative_error <= 0.05
    assert result.value == pytest.approx(truth, rel=ERRORS * result.relative_error, abs=0)


def assert_no_answer(result, words):
    assert result.interval() == (0, 1)
    assert any(words in warning for warning in result.warnings), result


def total(n, rng):
    return rng.exponential(size=(n, 10)).sum(axis=1)


class Counted:
    def __init__(self, simulate):
        self.simulate, self.runs = simulate, 0

    def __call__(self, n, rng):
        self.runs += n
        return self.simulate(n, rng)


@pytest.mark.parametrize("name", ["barrier", "dice", "largest_of_correlated", "reinsurance"])
def test_known_probabilities(ris_seed, name):
    simulate, threshold, truth, _ = CASES[name]
    result = estimate(counted := Counted(simulate), threshold, ris_seed)
    assert_right(result, truth(threshold))
    assert result.calls == pytest.approx(counted.runs, rel=0.01)


def test_runs_of_varying_length_that_outgrow_their_room(ris_seed):
    def tosses(n, rng):
        counts = np.zeros(n)
        for run in range(n):
            while rng.random() < 0.5:
                counts[run] += 1
        return counts

    assert_right(estimate(tosses, 20, ris_seed), 2.0**-20)
    target = Scores(ris.Simulation(tosses, 20), rng := np.random.default_rng(ris_seed))
    before = target.layout.dimension
    points = target.adapted(target.points(np.full((3, before), -1.0), rng), rng)
    assert points.z.shape[1] == target.layout.dimension > points.counts.max() >= before


def test_a_threshold_far_above_ordinary_scores(ris_seed):
    def largest(n, rng):
        return stats.pareto.rvs(1, size=(n, 3), random_state=rng).max(axis=1)

    assert_right(estimate(largest, 1e25, ris_seed), 3e-25)


def test_a_way_that_the_score_does_not_show_until_late(ris_seed):
    def two_ways(n, rng):
        z = rng.normal(size=(n, 16))
        return np.maximum(z[:, :8].sum(axis=1), 18 + 30 * (z[:, 8:].sum(axis=1) - 18))

    assert_right(estimate(two_ways, 18, ris_seed), 2 * stats.norm.sf(18 / 8**0.5))


def test_a_rare_branch_whose_variate_must_be_rare_too(ris_seed):
    def catastrophe(n, rng):
        losses, is_hit = rng.normal(size=n), rng.random(n) < 1e-5
        if is_hit.any():
            losses[is_hit] = rng.exponential(0.7, n)[is_hit]
        return losses

    assert_right(estimate(catastrophe, 7, ris_seed), 1e-5 * math.exp(-10) + stats.norm.sf(7))


def test_a_common_event_is_counted_with_its_ties(ris_seed):
    result = estimate(lambda n, rng: rng.integers(1, 7, n), 5, ris_seed)
    assert result.scheme == "crude"
    assert_right(result, 1 / 3)


def test_single_variates_are_those_of_the_steered_generator(ris_seed):
    def one_by_one(n, rng):
        def run():
            plain = rng.random() + rng.uniform(1, 3) * rng.normal(1, 2) + rng.standard_normal() + rng.exponential(2)
            return plain + np.log(stats.lomax.rvs(2, random_state=rng))

        return [run() for _ in range(n)]

    target = Scores(ris.Simulation(one_by_one, 100), rng := np.random.default_rng(ris_seed))
    z = np.clip(8 * rng.standard_normal((50, 6)), -30, 30)
    assert target(z, rng)[0] == pytest.approx([one_by_one(1, replaying(row, 0))[0] for row in z], rel=1e-9)


@pytest.mark.parametrize("budget", [2000, 15_000])
def test_a_budget_is_kept(ris_seed, budget):
    result = estimate(counted := Counted(total), 35, ris_seed, budget)
    assert counted.runs <= budget
    if budget == 2000:
        assert any("budget" in warning for warning in result.warnings)
    else:
        assert result.value == pytest.approx(special.gammaincc(10, 35), rel=ERRORS * result.relative_error)


def test_the_same_bits_for_any_workers(ris_seed):
    with ThreadPoolExecutor(2) as threads:
        results = [estimate(total, 40, ris_seed, **options) for options in ({}, {"workers": 2}, {"executor": threads})]
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(
    "simulate",
    [
        lambda n, rng: np.random.default_rng().normal(size=n),
        lambda n, rng: np.random.default_rng(rng.integers(2**32)).normal(size=n),
        lambda n, rng: stats.norm.rvs(size=n) + rng.normal(size=n),
        lambda n, rng: rng.normal() + rng.normal(size=n),
        lambda n, rng: np.random.Generator(rng.bit_generator).normal(size=n),
    ],
)
def test_a_simulator_that_cannot_be_steered(ris_seed, simulate):
    with pytest.raises(ris.SamplerError, match="cannot be steered"):
        estimate(simulate, 8, ris_seed)


def test_numbers_that_bypass_the_steering_are_reported(ris_seed):
    def simulate(n, rng):
        return rng.normal(size=n) + np.random.default_rng(rng.integers(2**32)).random(n) / 100

    result = estimate(simulate, 4, ris_seed, 12_000)
    assert any("cannot be steered" in warning for warning in result.warnings)


def test_a_yes_or_no_score_gets_an_interval_if_probes_meet_the_event(ris_seed):
    assert_right(estimate(lambda n, rng: total(n, rng) > 50, 1, ris_seed), special.gammaincc(10, 50))
    assert_no_answer(estimate(lambda n, rng: abs(rng.normal(size=n) - 7) < 1e-9, 1, ris_seed), "gives no direction")


def test_a_loop_that_never_ends_on_runs_that_matter(ris_seed):
    def simulate(n, rng):
        z = rng.normal(size=n)
        while (z > 4.5).any():
            pass
        return z

    with pytest.raises(ris.SamplerError, match="did not end"):
        estimate(simulate, 5, ris_seed)


def test_uniforms_that_run_out_near_one(ris_seed):
    assert_no_answer(estimate(lambda n, rng: -np.log(1 - rng.random(n)), 50, ris_seed), "floats run out")
    assert_right(estimate(lambda n, rng: -np.log(rng.random(n)), 50, ris_seed), math.exp(-50))


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda n, rng: rng.normal(size=(n, 2)), "one score for each"),
        (lambda n, rng: None, "real numbers"),
        (lambda rng: 1.0, "positional argument"),
        (lambda n, rng: np.where((z := rng.normal(size=n)) > 5, np.nan, z), "NaN"),
    ],
)
def test_bad_scores(ris_seed, simulate, words):
    with pytest.raises(ris.SamplerError, match=words):
        estimate(simulate, 6, ris_seed)


def test_bad_arguments():
    with pytest.raises(TypeError, match="simulate must be a function"):
        ris.Simulation(3, total)
    with pytest.raises(ValueError, match="threshold"):
        ris.Simulation(total, math.nan)
    with pytest.raises(ValueError, match="budget"):
        ris.Simulation(total, 40, budget=100)
