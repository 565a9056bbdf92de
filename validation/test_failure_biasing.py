"""Example 1 of Glynn, Rubino and Tuffin (2009): a scheme whose sample looks best where it is worst."""

import numpy as np
import pytest

import ris
from ris.markov import balanced_failure_biasing, crude, simple_failure_biasing
from validation.models import DECADES, black_box, example_1, example_1_truth, relative_moment

source = pytest.mark.ris_source
EVIDENCE = pytest.mark.parametrize("view", [lambda scheme: scheme, black_box], ids=["exact", "black-box"])


def simple(e):
    return simple_failure_biasing(example_1(e))


def balanced(e):
    return balanced_failure_biasing(example_1(e))


@source("GRT 2009, §4.1")
@EVIDENCE
def test_crude_sampling_is_not_efficient(certify, view):
    sweep = [0.3, 0.2, 0.1, 0.05, 0.03, 0.02]
    certify(view(lambda e: crude(example_1(e))), sweep, refutes=["LE", "BRE"], truth=example_1_truth)
    assert relative_moment(crude(example_1(1e-3)), 2) == pytest.approx(1 / example_1_truth(1e-3), rel=1e-9)


@source("GRT 2009, §4.1")
def test_with_no_hit_only_the_normal_interval_is_empty(ris_seed):
    result = ris.estimate(crude(example_1(1e-8)), n=1000, seed=ris_seed)  # a hit has probability 2e-13
    assert result.interval(method="normal") == (0, 0)
    assert result.interval(method="wilson") == pytest.approx((0, 1.959964**2 / (1000 + 1.959964**2)))


@source("GRT 2009, Ex. 1")
@pytest.mark.parametrize(
    ("e", "truth", "m2"), [(1e-2, 2.00492611813e-4, 31.4983374972), (1e-4, 2.0000499925e-8, 3125.23451368)]
)
def test_the_values_of_example_1(e, truth, m2):
    assert ris.exact(example_1(e)).value == pytest.approx(truth, rel=1e-10)
    assert example_1_truth(e) == pytest.approx(truth, rel=1e-10)
    assert relative_moment(simple(e), 2) == pytest.approx(m2, rel=1e-10)


@source("GRT 2009, Ex. 1")
@pytest.mark.parametrize(("k", "constant", "limit"), [(2, 0.3125, 2.8125), (3, 0.1953, 8.00781), (4, 0.1221, 23.0713)])
def test_the_limits_of_example_1(k, constant, limit):
    assert relative_moment(simple(1e-9), k) * 1e-9 ** (k - 1) == pytest.approx(constant, rel=3e-4)
    assert relative_moment(balanced(1e-9), k) == pytest.approx(limit, rel=1e-5)


@source("GRT 2009, Ex. 1")
@EVIDENCE
def test_simple_biasing_is_not_efficient(certify, view):
    certify(view(simple), DECADES, refutes=["BRE", "LE", "BRM-3", "VRE"], truth=example_1_truth)


@source("GRT 2009, Ex. 1")
@EVIDENCE
def test_balanced_biasing_has_bounded_moments(certify, view):
    claims = ["unbiased", "LE", "BRE", "BRM-3", "BRM-4"]
    certify(view(balanced), DECADES, claims, refutes=["VRE"], truth=example_1_truth)


@source("GRT 2009, Table 4.1")
@pytest.mark.parametrize(("e", "half_width"), [(1e-2, 0.108), (1e-3, 0.346), (2e-4, 0.775)])
def test_the_true_error_rises(e, half_width):
    assert 1.96 * np.sqrt((relative_moment(simple(e), 2) - 1) / 1e4) == pytest.approx(half_width, abs=6e-4)


@source("GRT 2009, Table 4.1")
def test_the_observed_error_collapses_around_half_the_truth(ris_seed):
    result = ris.estimate(simple(1e-10), n=10_000, seed=ris_seed)  # the hidden paths show with probability 2e-6
    assert 1.96 * result.relative_error == pytest.approx(0.0147, rel=0.06)  # 5.7 standard errors
    assert result.value / example_1_truth(1e-10) == pytest.approx(0.5, rel=0.04)  # 5.3


@source("GRT 2009, Table 4.1")
def test_the_false_calm_at_the_papers_sample_size(certify):
    """For the report: the sampled m_2 leaves the exact one, while the estimate settles at half the truth."""
    result = certify(simple, [1e-2, 1e-3, 2e-4, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10], refutes=["BRE"], n=10_000)
    assert result.points[-1].ratio == pytest.approx(0.5, rel=0.04)


@source("GRT 2009, §4.5.2")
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


@source("GRT 2009, Ex. 1")
@pytest.mark.full_only
@pytest.mark.parametrize("truth", [example_1_truth, None], ids=["truth", "no-truth"])
def test_the_audit_finds_the_hidden_path_of_example_1(certify, truth):
    """The path (0,0) → (0,1) → failure has half of γ, and the chance 0.8ε. So m_2 ~ 0.3125/ε."""
    sweep = [1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12]
    result = certify(simple_by_hand, sweep, refutes=["LE", "BRE"], truth=truth, anchored=False, n=20_000)
    witness = result["BRE"].witness
    e = float(witness.point)
    assert simple_by_hand(e)(1, witness.rng())[0] == pytest.approx(e / 0.8, rel=1e-6, abs=0)


@source("GRT 2009, §4.5.2")
@pytest.mark.parametrize("truth", [example_1_truth, None], ids=["truth", "no-truth"])
def test_the_papers_sample_size_certifies_nothing(ris_seed, truth):
    sweep = [1e-2, 1e-3, 2e-4, 1e-4, 1e-5, 1e-6]
    assert ris.certify(black_box(simple), sweep, "BRE", truth=truth, n=10_000, seed=ris_seed)["BRE"].outcome != "holds"


@source("GRT 2009, Ex. 4")
def test_the_likelihood_check_passes_while_the_estimate_is_wrong(certify):
    """The paper's check is a plain interval. Repairs carry E[L], and simple biasing draws those often enough."""
    certify(black_box(simple), [1e-8, 1e-9, 1e-10], ["unit-likelihood"], refutes=["unbiased"], truth=example_1_truth)


@source("GRT 2009, §4.5.3, Fig. 4.9")
def test_coverage_is_lost_under_simple_biasing(certify):
    certify(black_box(simple), [1e-1, 1e-2, 1e-3, 1e-4], refutes=["coverage"], truth=example_1_truth)


@source("GRT 2009, §4.5.3")
def test_coverage_is_kept_under_balanced_biasing(certify):
    certify(black_box(balanced), [1e-2, 1e-4, 1e-8], ["coverage"], truth=example_1_truth)
