"""Queues and walks of Glynn, Rubino and Tuffin (2009), and the tandem queue of Glasserman and Kou (1995)."""

import math

import numpy as np
import pytest

import ris
from validation.models import black_box, occupation, queue, queue_truth, relative_moment, tandem, tandem_matrix, walk

source = pytest.mark.ris_source
EVIDENCE = pytest.mark.parametrize("view", [lambda scheme: scheme, black_box], ids=["exact", "black-box"])
SIZES = [10, 15, 20, 30, 40, 60, 80, 100]


def sampled_at(up, under):
    return lambda size: queue(size, up).under(walk(size, under))


def truth(size):
    return queue_truth(size, 0.4)


@source("GRT 2009, Ex. 2")
def test_an_exponential_sampled_at_rate_one_over_epsilon(certify):
    def scheme(e):
        def sample(n, rng):
            x = rng.exponential(e, n)
            return (x < e) * e * np.exp(np.minimum(x, e) * (1 / e - 1))

        return sample

    sweep = [10.0**-power for power in range(1, 9)]
    result = certify(scheme, sweep, ["unbiased", "BRE"], refutes=["VRE"], truth=lambda e: -math.expm1(-e))
    assert math.exp(result.points[-1].log_m2) == pytest.approx(math.e - 1, rel=0.015)  # 6 standard errors


@source("GRT 2009, Ex. 3")
@pytest.mark.parametrize(("size", "value"), [(40, 4.5218868e-8), (100, 1.2298272e-18)])
def test_overflow_probability(size, value):
    assert ris.exact(queue(size, 0.4)).value == pytest.approx(value, rel=1e-7)
    assert truth(size) == pytest.approx(value, rel=1e-7)


@source("GRT 2009, Ex. 3, Table 4.2")
@EVIDENCE
def test_too_strong_a_drift_is_not_efficient(certify, view):
    certify(view(sampled_at(0.4, 0.9)), [4, 6, 10, 20, 40, 100], refutes=["LE", "BRE"], truth=truth)


@source("GRT 2009, Ex. 3")
def test_its_variance_is_infinite_from_a_buffer_of_four():
    assert [sampled_at(0.4, 0.9)(size).log_moment(2) == math.inf for size in range(2, 7)] == [False] * 2 + [True] * 3


@source("GRT 2009, Ex. 3, Table 4.2")
@EVIDENCE
def test_the_swap_has_bounded_moments(certify, view):
    certify(view(sampled_at(0.4, 0.6)), SIZES, ["unbiased", "BRE", "BRM-4"], refutes=["VRE"], truth=truth)
    assert relative_moment(sampled_at(0.4, 0.6)(100), 2) == pytest.approx(3, rel=1e-9)


@source("GRT 2009, Defs. 3-5")
@EVIDENCE
def test_the_swap_takes_ever_more_work(certify, view):
    certify(view(sampled_at(0.4, 0.6)), SIZES, ["BRE", "work-LE"], refutes=["work-BRE"], truth=truth)


@source("GRT 2009, Ex. 4")
def test_a_sound_twist_raises_the_likelihood_alarm(certify):
    """Paths that end 50 below the start carry E[L], and the twist draws one in 4e18."""

    def scheme(b):
        return ris.Chain(walk(50 + b, 0.3), 50, 50 + b, 0).under(walk(50 + b, 0.7))

    def ruin(b):
        return ((7 / 3) ** 50 - 1) / ((7 / 3) ** (50 + b) - 1)

    certify(black_box(scheme), [3, 6, 12, 24], ["unbiased", "BRE"], refutes=["unit-likelihood"], truth=ruin, n=100_000)


STICKY = [[0.99, 0.01], [0.1, 0.9]], [[0.4, 0.6], [0.5, 0.5]]
MEMORYLESS = [[0.2, 0.8], [0.2, 0.8]], [[0.5, 0.5], [0.5, 0.5]]


@source("GRT 2009, Ex. 5, Tables 4.3, 4.4")
def test_intervals_miss_on_the_two_state_chain(certify, ris_seed, audit):
    scheme, moment = occupation(*STICKY)
    values = {30: 0.067134518, 50: 0.076241712, 70: 0.080404428, 90: 0.082736683}
    assert [moment(steps, 1) for steps in values] == pytest.approx([*values.values()], rel=1e-7)
    m2 = [moment(steps, 2) / moment(steps, 1) ** 2 for steps in values]
    assert m2 == pytest.approx([4.02839e8, 7.78603e15, 2.43636e23, 9.38378e30], rel=1e-5)
    certify(scheme, values, refutes=["coverage", "unbiased"], truth=values.get, n=200_000, audit=False)
    if audit:
        audited = ris.certify(scheme, values, "unbiased", truth=values.get, n=200_000, seed=ris_seed)["unbiased"]
        assert audited.outcome != "fails"
        assert "inefficient" in audited.reason


@source("GRT 2009, §4.5.3, Fig. 4.7")
def test_coverage_is_lost_as_the_buffer_grows(certify):
    scheme, m2 = sampled_at(0.3, 0.5), {10: 18.586831, 20: 203.91556, 40: 24523.467}
    assert [relative_moment(scheme(size), 2) for size in m2] == pytest.approx([*m2.values()], rel=1e-7)
    certify(black_box(scheme), [10], ["coverage"], truth=lambda size: queue_truth(size, 0.3))
    certify(black_box(scheme), m2, refutes=["coverage"], truth=lambda size: queue_truth(size, 0.3))


@source("GRT 2009, §4.5.3, Fig. 4.8")
def test_coverage_is_lost_as_the_horizon_grows(certify):
    (scheme, moment), m2 = occupation(*MEMORYLESS), {5: 6.52006, 10: 30.1479, 20: 650.572, 40: 304366}
    assert [moment(steps, 2) / 0.64 for steps in m2] == pytest.approx([*m2.values()], rel=1e-5)
    certify(scheme, [5], ["coverage"], truth=lambda steps: 0.8)
    certify(scheme, m2, refutes=["coverage"], truth=lambda steps: 0.8)


@source("GRT 2009, §4.5.3")
def test_the_swap_keeps_its_coverage(certify):
    certify(black_box(sampled_at(0.3, 0.7)), [10, 20, 40], ["coverage"], truth=lambda size: queue_truth(size, 0.3))


def swapped(*rates):
    arrival, first, second = rates
    return lambda size: tandem(size, *rates).under(tandem_matrix(size, second, first, arrival))


@source("Glasserman and Kou 1995")
@EVIDENCE
def test_the_swap_suits_a_tandem_queue_with_one_bottleneck(certify, view):
    scheme = swapped(0.1, 0.7, 0.2)
    assert [math.exp(scheme(size).log_truth) for size in (10, 20)] == pytest.approx([1.36842e-3, 1.33515e-6], rel=1e-5)
    assert [relative_moment(scheme(size), 2) for size in (10, 20)] == pytest.approx([1.7807, 1.7824], rel=1e-4)
    sweep = [5, 8, 10, 15, 20, 30]
    certify(view(scheme), sweep, ["unbiased", "BRE"], log_truth=lambda size: scheme(size).log_truth)


@source("Glasserman and Kou 1995")
def test_the_swap_has_infinite_variance_when_the_servers_are_equal(certify, ris_seed):
    scheme, sweep = swapped(0.1, 0.45, 0.45), [5, 8, 10, 15, 20, 30]
    assert [math.exp(scheme(size).log_truth) for size in (10, 20)] == pytest.approx([9.9851e-6, 5.95112e-12], rel=1e-5)
    assert [relative_moment(scheme(size), 2) for size in (10, 20)] == pytest.approx([689.73, math.inf], rel=1e-5)
    certify(scheme, sweep, ["unbiased"], refutes=["LE", "BRE"])
    hidden = ris.certify(
        black_box(scheme), sweep, "LE", log_truth=lambda s: scheme(s).log_truth, seed=ris_seed, n=10**6
    )
    assert hidden["LE"].outcome != "holds"


@source("Glasserman and Kou 1995")
@pytest.mark.parametrize(
    ("size", "digits", "power"), [(100, 1.6656128, -63), (400, 7.2579205, -259), (1000, 2.1450142, -650)]
)
def test_tandem_overflow_beyond_the_range_of_floats(size, digits, power):
    expected = math.log(digits) + power * math.log(10)
    assert ris.exact(tandem(size, 0.1, 0.45, 0.45)).log_value == pytest.approx(expected, abs=5e-8)
