"""Glynn, Rubino and Tuffin (2009), in the paper's order. Its Example 1 looks best where it is worst."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ris
from calibration.catalogue.literature import bridge_cut
from ris.core.protocols import equip
from ris.markov import balanced_failure_biasing, crude, simple_failure_biasing
from validation.models import (
    DECADES,
    EPSILONS,
    EVIDENCE,
    EXAMPLE_1,
    FALSE_ALARM,
    black_box,
    example_1,
    example_1_truth,
    fresh,
    occupation,
    orders,
    queue,
    queue_truth,
    relative_moment,
    relative_term,
    walk,
)
from validation.papers import GRT, LBTG


@GRT(
    "§4.1",
    "Crude sampling has m_2 = 1/γ, so it is not logarithmically efficient.",
)
@EVIDENCE
def test_crude_sampling_is_not_efficient(certify, view):
    sweep = [0.3, 0.2, 0.1, 0.05, 0.03, 0.02]
    certify(view(lambda e: crude(example_1(e))), sweep, refutes=["LE", "BRE"], truth=example_1_truth)
    assert relative_moment(crude(example_1(1e-3)), 2) == pytest.approx(1 / example_1_truth(1e-3), rel=1e-9)


@GRT(
    "§4.1",
    "When crude sampling sees no hit, the normal interval shrinks to the point 0, while Wilson's interval keeps a "
    "positive width.",
)
def test_with_no_hit_only_the_normal_interval_is_empty(ris_seed):
    result = ris.estimate(crude(example_1(1e-8)), n=1000, seed=ris_seed)  # a hit has probability 2e-13
    assert result.interval(method="normal") == (0, 0)
    assert result.interval(method="wilson") == pytest.approx((0, 1.959964**2 / (1000 + 1.959964**2)))


def simple(e):
    return simple_failure_biasing(example_1(e))


@GRT(
    "Defs. 1, 2; Ex. 1",
    "On the system of Example 1, simple failure biasing is not logarithmically efficient, since m_2 grows like "
    "0.3125/ε. Balanced failure biasing has bounded relative error, with m_2 tending to 2.8125.",
)
@pytest.mark.parametrize(
    ("e", "truth", "m2"), [(1e-2, 2.00492611813e-4, 31.4983374972), (1e-4, 2.0000499925e-8, 3125.23451368)]
)
def test_the_values_of_example_1(e, truth, m2):
    assert ris.exact(example_1(e)).value == pytest.approx(truth, rel=1e-10)
    assert example_1_truth(e) == pytest.approx(truth, rel=1e-10)
    assert relative_moment(simple(e), 2) == pytest.approx(m2, rel=1e-10)


def balanced(e):
    return balanced_failure_biasing(example_1(e))


@GRT("Defs. 1, 2; Ex. 1")
@pytest.mark.parametrize(("k", "constant", "limit"), [(2, 0.3125, 2.8125), (3, 0.1953, 8.00781), (4, 0.1221, 23.0713)])
def test_the_limits_of_example_1(k, constant, limit):
    assert relative_moment(simple(1e-9), k) * 1e-9 ** (k - 1) == pytest.approx(constant, rel=3e-4)
    assert relative_moment(balanced(1e-9), k) == pytest.approx(limit, rel=1e-5)


@GRT("Defs. 1, 2; Ex. 1")
@EVIDENCE
def test_simple_biasing_is_not_efficient(certify, view):
    certify(view(simple), DECADES, refutes=["BRE", "LE", "BRM-3", "VRE"], truth=example_1_truth)


@GRT("Defs. 1, 2; Ex. 1")
@EVIDENCE
def test_balanced_biasing_has_bounded_moments(certify, view):
    claims = ["unbiased", "LE", "BRE", "BRM-3", "BRM-4"]
    certify(view(balanced), DECADES, claims, refutes=["VRE"], truth=example_1_truth)


@GRT("Defs. 1, 2; Ex. 1")
def test_example_1_is_proved(certify):
    simple, balanced = simple_failure_biasing(EXAMPLE_1), balanced_failure_biasing(EXAMPLE_1)
    for k, constant, limit in [(2, 0.3125, 2.8125), (3, 0.1953, 8.00781), (4, 0.1221, 23.0713)]:
        assert relative_term(simple, k) == pytest.approx((1 - k, constant), rel=3e-4)
        assert relative_term(balanced, k) == pytest.approx((0, limit), rel=1e-5)
    refuted = certify(simple, EPSILONS, ["unbiased"], refutes=["LE", "BRE", "AGEM", "BNA"])
    assert refuted["BNA"].figure == -1 / 2  # m_3 is of order ε^-2, and m_2 to the power 3/2 of order ε^-1.5
    assert "(0, 0) → (0, 1) → B" in refuted["BRE"].reason
    granted = certify(balanced, EPSILONS, ["unbiased", "BRM-4", "BNA", "AGEV", "AGEM"], refutes=["VRE"])
    assert {verdict.evidence for verdict in (*refuted.values(), *granted.values())} == {"proved"}


@GRT(
    "Table 4.1",
    "Under simple failure biasing on Example 1, the true error of 10,000 draws rises as ε falls. At very small ε "
    "the observed error collapses, around an estimate of only γ/2.",
)
@pytest.mark.parametrize(("e", "half_width"), [(1e-2, 0.108), (1e-3, 0.346), (2e-4, 0.775)])
def test_the_true_error_rises(e, half_width):
    assert 1.96 * np.sqrt((relative_moment(simple(e), 2) - 1) / 1e4) == pytest.approx(half_width, abs=6e-4)


@GRT("Table 4.1")
def test_the_observed_error_collapses_around_half_the_truth(ris_seed):
    result = ris.estimate(simple(1e-10), n=10_000, seed=ris_seed)  # the hidden paths show with probability 2e-6
    assert 1.96 * result.relative_error == pytest.approx(0.0147, rel=0.06)  # 5.7 standard errors
    assert result.value / example_1_truth(1e-10) == pytest.approx(0.5, rel=0.04)  # 5.3


@GRT("Table 4.1")
def test_the_false_calm_at_the_papers_sample_size(certify):
    """For the report: the sampled m_2 leaves the exact one, while the estimate settles at half the truth."""
    result = certify(simple, [1e-2, 1e-3, 2e-4, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10], refutes=["BRE"], n=10_000)
    assert result.points[-1].ratio == pytest.approx(0.5, rel=0.04)


@GRT(
    "§4.5.2",
    "The small observed error of simple failure biasing on Example 1 must not be taken for bounded relative error. "
    "Given only the sampler, `ris.certify` does not grant that claim, and its audit finds the path that the draws "
    "missed.",
)
def test_the_false_calm_is_not_certified(certify):
    sweep = [10.0**-power for power in range(6, 14)]
    certify(black_box(simple), sweep, refutes=["BRE", "unbiased"], truth=example_1_truth)


def simple_by_hand(e):
    """As a user would write it. From (0,1), the rare step to system failure lies between two likely ones."""
    following = np.array([[1, 2, 5], [3, 4, 5], [3, 4, 5], [1, 4, 2]])  # 4 is system failure, and 5 the return
    p = np.array([[1 - e, e, 0], [e, e**2, 1 - e - e**2], [e**2, e**2, 1 - 2 * e**2], [(1 - e) / 2, e, (1 - e) / 2]])
    q = np.array([[1 - e, e, 0], [0.8 / (1 + e), 0.8 * e / (1 + e), 0.2], [0.4, 0.4, 0.2], [0.1, 0.8, 0.1]])

    def sample(n, rng):
        state, weight = np.zeros(n, int), np.ones(n)
        while len(running := np.flatnonzero(state < 4)):
            at = state[running]
            move = (rng.random(len(at))[:, None] > q.cumsum(axis=1)[at, :2]).sum(axis=1)
            weight[running] *= p[at, move] / q[at, move]
            state[running] = following[at, move]
        return weight * (state == 4)

    return sample


@GRT("§4.5.2")
def test_the_audit_finds_the_hidden_path_of_example_1(certify, deeply):
    """The path (0,0) → (0,1) → failure has half of γ, and the chance 0.8ε. So m_2 ~ 0.3125/ε."""
    sweep, truth = deeply(([1e-7, 1e-9, 1e-12], None), ([1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12], example_1_truth))
    result = certify(simple_by_hand, sweep, refutes=["LE", "BRE"], truth=truth, anchored=False, n=20_000)
    witness = result["BRE"].witness
    e = float(witness.point)
    assert simple_by_hand(e)(1, witness.rng())[0] == pytest.approx(e / 0.8, rel=1e-6, abs=0)


@GRT("§4.5.2")
@pytest.mark.parametrize("truth", [example_1_truth, None], ids=["truth", "no-truth"])
def test_the_papers_sample_size_certifies_nothing(ris_seed, truth):
    sweep = [1e-2, 1e-3, 2e-4, 1e-4, 1e-5, 1e-6]
    assert ris.certify(black_box(simple), sweep, "BRE", truth=truth, n=10_000, seed=ris_seed)["BRE"].outcome != "holds"


@GRT(
    "Ex. 2",
    "Estimating P[Exp(1) < ε] by sampling at the rate 1/ε has bounded relative error, with m_2 tending to e − 1.",
)
def test_an_exponential_sampled_at_rate_one_over_epsilon(certify):
    def scheme(e):
        def sample(n, rng):
            x = rng.exponential(e, n)
            return (x < e) * e * np.exp(np.minimum(x, e) * (1 / e - 1))

        return sample

    sweep = [10.0**-power for power in range(1, 9)]
    result = certify(scheme, sweep, ["unbiased", "BRE"], refutes=["VRE"], truth=lambda e: -math.expm1(-e))
    assert math.exp(result.points[-1].log_m2) == pytest.approx(math.e - 1, rel=0.015)  # 6 standard errors


def overflow_truth(size):
    return queue_truth(size, 0.4)


@GRT(
    "Ex. 3, Table 4.2",
    "For the overflow of an M/M/1 queue that steps up with probability 0.4, swapping the arrival and service rates "
    "gives bounded relative error as the buffer grows.",
    misprint="The formula in Example 3 inverts a ratio. For a buffer B it should be γ = (r − 1)/(r^B − 1), where r "
    "is the down probability over the up probability.",
)
@pytest.mark.parametrize(("size", "value"), [(40, 4.5218868e-8), (100, 1.2298272e-18)])
def test_overflow_probability(size, value):
    assert ris.exact(queue(size, 0.4)).value == pytest.approx(value, rel=1e-7)
    assert overflow_truth(size) == pytest.approx(value, rel=1e-7)


BUFFERS = [10, 15, 20, 30, 40, 60, 80, 100]


def sampled_at(up, under):
    return lambda size: queue(size, up).under(walk(size, under))


@GRT("Ex. 3, Table 4.2")
@EVIDENCE
def test_the_swap_has_bounded_moments(certify, view):
    certify(view(sampled_at(0.4, 0.6)), BUFFERS, ["unbiased", "BRE", "BRM-4"], refutes=["VRE"], truth=overflow_truth)
    assert relative_moment(sampled_at(0.4, 0.6)(100), 2) == pytest.approx(3, rel=1e-9)


queues = st.tuples(st.integers(2, 40), st.floats(0.01, 0.45))


@GRT(
    "Ex. 3, Table 4.2",
    "For generated M/M/1 queues with a downward drift, swapping the rates gives relative moments of orders 2 to 4 "
    "that are bounded whatever the buffer. The exact moments and the draws both match the closed form.",
)
@fresh
@given(queues, orders)
def test_the_swap_of_any_queue_has_bounded_moments(ris_seed, shape, k):
    """Every path that overflows has the same weight, so the hits are binomial and m_k is a power of their share."""
    (size, up), n = shape, 5000
    sampler, ratio = queue(size, up).under(walk(size, 1 - up)), up / (1 - up)
    share = (1 - ratio) / (1 - ratio**size)  # above 1 - ratio, whatever the buffer
    assert relative_moment(sampler, k) == pytest.approx(share ** (1 - k))
    y = np.exp(sampler(n, np.random.default_rng(ris_seed)).log_y) / queue_truth(size, up)
    assert y[y > 0] == pytest.approx(1 / share)
    low, high = stats.binom(n, share).interval(1 - FALSE_ALARM)
    assert low <= np.count_nonzero(y) <= high


@GRT(
    "Ex. 3, Table 4.2",
    "Sampling an M/M/1 queue with the up probability 0.9 in place of 0.4 is too strong a drift. The variance is "
    "infinite for buffers of 4 and more.",
)
@EVIDENCE
def test_too_strong_a_drift_is_not_efficient(certify, view):
    certify(view(sampled_at(0.4, 0.9)), [4, 6, 10, 20, 40, 100], refutes=["LE", "BRE"], truth=overflow_truth)


@GRT("Ex. 3, Table 4.2")
def test_its_variance_is_infinite_from_a_buffer_of_four():
    assert [sampled_at(0.4, 0.9)(size).log_moment(2) == math.inf for size in range(2, 7)] == [False] * 2 + [True] * 3


@GRT("Ex. 3, Table 4.2", "Under that drift, the intervals of 100,000 draws lie below γ for buffers of 60 to 100.")
def test_the_intervals_of_too_strong_a_drift_miss(ris_seed):
    """An interval reaches γ with a chance below 1e-3, by one lucky path, so one of the five is let pass."""
    results = {
        size: ris.estimate(sampled_at(0.4, 0.9)(size), n=100_000, seed=ris_seed + size) for size in range(60, 101, 10)
    }
    assert sum(result.interval()[1] >= overflow_truth(size) for size, result in results.items()) <= 1


@GRT(
    "Defs. 3–5",
    "Efficiency is 1/(variance × work). A scheme with bounded relative error loses the work-normalised properties "
    "if its work grows like a power of 1/γ.",
)
def test_efficiency_weighs_variance_against_work(ris_seed):
    def averaged(copies, cost):
        return lambda n, rng: ris.Draws(np.log(rng.gamma(copies, 1 / copies, n)), work=cost)

    ranking = ris.compare({"one": averaged(1, 1), "cheap": averaged(8, 2), "dear": averaged(8, 32)}, seed=ris_seed)
    assert [entry.name for entry in ranking] == ["cheap", "one", "dear"]
    assert [entry.efficiency for entry in ranking] == pytest.approx([4, 1, 0.25], rel=0.05)  # 5.5 standard errors


@GRT("Defs. 3–5")
@pytest.mark.parametrize(
    ("work", "claims", "refutes"),
    [(lambda e: 3, ["work-BRE", "work-LE"], []), (lambda e: e**-0.5, [], ["work-BRE", "work-LE"])],
    ids=["constant", "power"],
)
def test_work_normalised_properties(certify, work, claims, refutes):
    def scheme(e):
        return lambda n, rng: ris.Draws(np.log(e * rng.exponential(size=n)), work=work(e))

    certify(scheme, DECADES, ["BRE", *claims], refutes=refutes, truth=lambda e: e)


@GRT(
    "Defs. 3–5",
    "Swapping the rates of an M/M/1 queue gives paths that lengthen with the buffer. Once work is counted, that "
    "scheme is logarithmically efficient, but its relative error is not bounded.",
)
@EVIDENCE
def test_the_swap_takes_ever_more_work(certify, view):
    certify(view(sampled_at(0.4, 0.6)), BUFFERS, ["BRE", "work-LE"], refutes=["work-BRE"], truth=overflow_truth)


@GRT(
    "§4.3",
    "On a bridge network, crude sampling whose work is the share of the draws with two or more links down has an "
    "unbounded relative error, and yet bounded relative efficiency.",
)
def test_a_static_network_is_efficient_once_work_is_counted(certify):
    def scheme(q):
        def sample(n, rng):
            down = rng.random((n, 5)) < q
            return ris.Draws(np.where(bridge_cut(down), 0.0, -np.inf), work=stats.binom.sf(1, 5, q))

        return equip(sample, log_moment=lambda k: math.log(2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5))

    sweep = [0.1, 0.05, 0.02, 0.01, 0.005]
    certify(scheme, sweep, ["work-BRE"], refutes=["BRE"], log_truth=lambda q: scheme(q).log_moment(1))


@GRT(
    "Defs. 6, 7",
    "On Example 1, balanced failure biasing has bounded normal approximation and simple failure biasing does not. A "
    "scheme can have that property with a moment of order 2.5 and lack it with the usual order 3.",
)
@LBTG(
    "Defs. 2.15, 2.16",
    "On a small repairable system, balanced failure biasing has bounded normal approximation and good estimation of "
    "both the mean and the variance. Simple failure biasing has none of the three.",
)
@pytest.mark.parametrize("view", [lambda scheme: scheme, black_box], ids=["exact", "black-box"])
def test_the_finer_properties_of_failure_biasing(certify, view):
    claims = ["BNA", "BNA-2.5", "AGEM", "AGEV", "variance-BRM-2", "variance-LE-2"]
    certify(view(lambda e: balanced_failure_biasing(example_1(e))), DECADES, claims, truth=example_1_truth)
    certify(view(lambda e: simple_failure_biasing(example_1(e))), DECADES, refutes=claims, truth=example_1_truth)


@GRT("Defs. 6, 7")
def test_normal_approximation_of_a_lower_order_only(certify):
    """A jump of size ε^(-1/4) with probability ε^(2/3): the moments are bounded up to the order 8/3."""

    def scheme(e):
        jump, chance = e**-0.25, e ** (2 / 3)

        def log_moment(k):
            return k * math.log(e) + math.log((1 - chance) * special.gamma(k + 1) + chance * jump**k)

        def sample(n, rng):
            return e * np.where(rng.random(n) < chance, jump, rng.exponential(size=n))

        return equip(sample, log_moment=log_moment, log_truth=log_moment(1))

    certify(scheme, [10.0**-power for power in (3, 10, 30, 60, 100, 200)], ["BRE", "BNA-2.5"], refutes=["BNA"])


@GRT(
    "Ex. 4",
    "Checking that the likelihood ratio has mean 1 can mislead in both directions. A sound twist of a random walk "
    "fails the check, and simple failure biasing passes it while its estimate is wrong.",
)
def test_a_sound_twist_raises_the_likelihood_alarm(certify):
    """Paths that end 50 below the start carry E[L], and the twist draws one in 4e18."""

    def scheme(b):
        return ris.Chain(walk(50 + b, 0.3), 50, 50 + b, 0).under(walk(50 + b, 0.7))

    def ruin(b):
        return ((7 / 3) ** 50 - 1) / ((7 / 3) ** (50 + b) - 1)

    certify(black_box(scheme), [3, 6, 12, 24], ["unbiased", "BRE"], refutes=["unit-likelihood"], truth=ruin, n=100_000)


@GRT("Ex. 4")
def test_the_likelihood_check_passes_while_the_estimate_is_wrong(certify):
    """The paper's check is a plain interval. Repairs carry E[L], and simple biasing draws those often enough."""
    certify(black_box(simple), [1e-8, 1e-9, 1e-10], ["unit-likelihood"], refutes=["unbiased"], truth=example_1_truth)


@GRT("Ex. 4", "The alarm is raised by one point of a sweep, even where the others pass the check.")
def test_one_point_is_enough_for_the_likelihood_alarm(certify):
    def scheme(depth):
        return ris.Chain(walk(depth + 3, 0.3), depth, depth + 3, 0).under(walk(depth + 3, 0.7))

    certify(scheme, [1, 2], ["unit-likelihood"], n=100_000)
    certify(scheme, [1, 2, 50], refutes=["unit-likelihood"], n=100_000)


STICKY = [[0.99, 0.01], [0.1, 0.9]], [[0.4, 0.6], [0.5, 0.5]]


@GRT(
    "Ex. 5, Tables 4.3, 4.4",
    "When a two-state chain is sampled under a very different matrix for 30 to 90 steps, the estimator is unbiased, "
    "but its variance is so large that the intervals miss γ.",
    misprint="The figures of Example 5 belong to a start in state 0, not in state 1.",
)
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


@GRT(
    "Figs. 4.7–4.9",
    "As m_2 grows, intervals cover γ less often than their nominal level. This happens on a queue with a growing "
    "buffer, on a chain with a growing horizon, and under simple failure biasing.",
)
def test_coverage_is_lost_as_the_buffer_grows(certify):
    scheme, m2 = sampled_at(0.3, 0.5), {10: 18.586831, 20: 203.91556, 40: 24523.467}
    assert [relative_moment(scheme(size), 2) for size in m2] == pytest.approx([*m2.values()], rel=1e-7)
    certify(black_box(scheme), [10], ["coverage"], truth=lambda size: queue_truth(size, 0.3))
    certify(black_box(scheme), m2, refutes=["coverage"], truth=lambda size: queue_truth(size, 0.3))


MEMORYLESS = [[0.2, 0.8], [0.2, 0.8]], [[0.5, 0.5], [0.5, 0.5]]


@GRT("Figs. 4.7–4.9")
def test_coverage_is_lost_as_the_horizon_grows(certify):
    (scheme, moment), m2 = occupation(*MEMORYLESS), {5: 6.52006, 10: 30.1479, 20: 650.572, 40: 304366}
    assert [moment(steps, 2) / 0.64 for steps in m2] == pytest.approx([*m2.values()], rel=1e-5)
    certify(scheme, [5], ["coverage"], truth=lambda steps: 0.8)
    certify(scheme, m2, refutes=["coverage"], truth=lambda steps: 0.8)


@GRT("Figs. 4.7–4.9")
def test_coverage_is_lost_under_simple_biasing(certify):
    certify(black_box(simple), [1e-1, 1e-2, 1e-3, 1e-4], refutes=["coverage"], truth=example_1_truth)


@GRT(
    "§4.5.3",
    "Intervals keep their nominal coverage under two schemes with bounded relative error: swapped rates on an M/M/1 "
    "queue, and balanced failure biasing on Example 1.",
)
def test_the_swap_keeps_its_coverage(certify):
    certify(black_box(sampled_at(0.3, 0.7)), [10, 20, 40], ["coverage"], truth=lambda size: queue_truth(size, 0.3))


@GRT("§4.5.3")
def test_coverage_is_kept_under_balanced_biasing(certify):
    certify(black_box(balanced), [1e-2, 1e-4, 1e-8], ["coverage"], truth=example_1_truth)
