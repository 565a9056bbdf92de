"""Hard shapes, wrong proposals, and limits of time. Values are held to six standard errors, on a logarithmic scale."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ris
from benchmarks.shapes import EVENTS
from ris.adaptive import search
from ris.adaptive.fitting import Fit, drawn_hits
from ris.adaptive.proposal import Normals, Proposal
from ris.core.logs import effective_size

Z, Q = stats.norm(), stats.norm.sf


def assert_right(result, truth):
    assert result.relative_error < 0.2
    assert abs(result.log_value - math.log(truth)) < 6 * result.relative_error, result


@pytest.mark.parametrize(
    "name", ["three_lives_end_together", "eight_in_a_row", "rounded_margin", "network_1e-3", "wrong_symbols"]
)
def test_shapes_that_no_product_of_laws_fits(ris_seed, name):
    model, truth = EVENTS[name]()
    assert_right(ris.estimate(model, rel_error=0.15, seed=ris_seed), truth)


def test_a_cliff_beside_a_part_that_no_law_fits(ris_seed):
    def g(x):
        return np.where(x[:, 2] > 5.3, -1, abs(x[:, 0] ** 2 + x[:, 1] ** 2 - 2) - 1e-7)

    result = ris.estimate(ris.LimitState(g, [Z] * 3), rel_error=0.06, seed=ris_seed)
    assert_right(result, 1e-7 / math.e + Q(5.3))


def test_far_planes_that_the_score_hides(ris_seed):
    normals = np.linalg.qr(np.random.default_rng(ris_seed).normal(size=(30, 3)))[0]
    model = ris.LimitState(lambda x: ([0.1, 3, 10] * (11 - x @ normals)).min(axis=1), [Z] * 30)
    assert_right(ris.estimate(model, rel_error=0.05, seed=ris_seed), 3 * Q(11))


def test_a_linear_g_of_200_inputs_with_the_least_budget(ris_seed):
    model = ris.LimitState(lambda x: 5 - x.sum(axis=1) / math.sqrt(200), [Z] * 200, budget=500)
    assert_right(ris.estimate(model, seed=ris_seed), Q(5))


WRONG = {  # a normal law's mean and spread, for the event that the largest of three inputs exceeds 4
    "one region of three": ([[4.2, 0, 0]], 1.0),
    "two regions of three": ([[4.2, 0, 0], [0, 4.2, 0]], 1.0),
    "too far out": (9 * np.eye(3), 1.0),
    "between the regions": ([[4.0, 4, 4]], 0.5),
}


@pytest.mark.parametrize("may_refit", [True, False])
@pytest.mark.parametrize("fault", WRONG)
def test_the_ladder_catches_a_wrong_proposal(ris_seed, monkeypatch, fault, may_refit):
    """Probes are switched off. If the proposal may not be mended either, climbs must make up for it."""

    def wrong(target, points, chains, rng):
        means, spread = WRONG[fault]
        proposal = Proposal.even(target.layout, Normals.at(target.layout, np.array(means, float), spread))
        hits = drawn_hits(target, proposal, 500, rng)
        return Fit(proposal, hits, 500 / effective_size(hits.log_weights))

    monkeypatch.setattr(search, "design_points", lambda *_: [np.array([4.0, 0, 0])])
    monkeypatch.setattr(search, "at_design_points", wrong)
    monkeypatch.setattr(search, "found_by_probes", lambda target, fit, sample, *_: sample[:0])
    if not may_refit:
        monkeypatch.setattr(search, "_extended", lambda *_: None)
    result = ris.estimate(ris.LimitState(lambda x: 4 - x.max(axis=1), [Z] * 3), rel_error=0.04, seed=ris_seed)
    assert_right(result, 3 * Q(4))
    assert result.relative_error <= 0.04
    assert may_refit or "splitting" in result.scheme


def test_climbs_give_the_same_bits_on_any_workers(ris_seed):
    def estimate(**options):
        return ris.estimate(EVENTS["three_lives_end_together"]()[0], rel_error=0.2, seed=ris_seed, **options)

    with ThreadPoolExecutor(2) as threads:
        alone, *shared = estimate(), estimate(workers=2), estimate(executor=threads)
    assert "splitting" in alone.scheme
    assert shared == [alone, alone]


def test_too_little_time_gives_no_interval_and_says_so(ris_seed):
    result = ris.estimate(EVENTS["tandem_25"]()[0], seconds=0.02, seed=ris_seed)
    assert result.interval()[0] == 0
    assert "time" in result.warnings[0]


def test_time_ends_a_run_that_would_not_end(ris_seed):
    result = ris.estimate(lambda n, rng: rng.random(n), rel_error=1e-9, n=10**15, seconds=0.5, seed=ris_seed)
    assert_right(result, 1 / 2)
    assert "The time ended" in result.warnings[0]


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "soon"])
def test_bad_seconds(seconds):
    with pytest.raises((TypeError, ValueError), match="seconds"):
        ris.estimate(lambda n, rng: rng.random(n), seconds=seconds)


def test_ctrl_c_in_a_search_keeps_its_rough_value(ris_seed):
    calls = []

    def g(x):
        calls.append(len(x))
        if sum(calls) > 5000:
            raise KeyboardInterrupt
        return 6 - x[:, 0]

    with pytest.raises(KeyboardInterrupt) as caught:
        ris.estimate(ris.LimitState(g, [Z, Z]), seed=ris_seed)
    so_far = caught.value.so_far
    assert so_far.value == pytest.approx(Q(6), rel=1 / 2)
    assert so_far.interval() == (0, 1)
