"""`ris.repair`. A mean is held to six standard errors of a closed form, which errs far less than once in a million."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr

import ris
from calibration.catalogue import HIDDEN_FAULTS
from ris.adaptive.proposal import MixturePart, Normals, Proposal
from ris.audit.repair import PLAIN_SHARE, Fitter
from ris.audit.repaired import Spike
from ris.steering.layout import Cells, Layout, Room, Site

B = 5.0
TAIL = ndtr(-B)


def both_sides(n, rng, left=1.0):
    """P[Z > B] + left·P[Z < -B], drawn about B alone."""
    z = rng.normal(B, 1, n)
    return ((z > B) + left * (z < -B)) * np.exp(B * B / 2 - B * z)


def one_side(n, rng):
    return both_sides(n, rng, left=0.0)


def with_hooks(sampler, **hooks):
    def copy(n, rng):
        return sampler(n, rng)

    vars(copy).update(hooks)
    return copy


def assert_right(sampler, log_truth, seed, n=100_000, error=0.03):
    result = ris.estimate(sampler, n=n, seed=seed)
    assert result.relative_error < error
    assert abs(result.log_value - log_truth) < 6 * result.relative_error


def test_glasserman_and_wangs_counterexample_is_right_and_efficient(ris_seed):
    def scheme(m):  # the mean of m normals is above 1 or below -1.05
        def sampler(n, rng):
            total = rng.normal(m, math.sqrt(m), n)
            return ris.Draws(np.where((total > m) | (total < -1.05 * m), m / 2 - total, -np.inf))

        return ris.repair(sampler, seed=ris_seed)

    def log_truth(m):
        return np.logaddexp(log_ndtr(-math.sqrt(m)), log_ndtr(-1.05 * math.sqrt(m)))

    found = ris.certify(scheme, [25, 50, 100, 200, 400], ["unbiased", "LE"], log_truth=log_truth, seed=ris_seed)
    assert [verdict.outcome for verdict in found.values()] == ["holds", "holds"], found
    assert "not audited" not in str(found)


def test_a_rare_category_is_mended(ris_seed):
    case = HIDDEN_FAULTS["middle-category-fault"]
    found = ris.certify(
        lambda e: ris.repair(case.scheme(e), seed=ris_seed),
        [1e-3, 1e-6, 1e-9, 1e-12],
        "LE",
        log_truth=case.log_truth,
        seed=ris_seed,
    )
    assert found["LE"].outcome == "holds", found


@pytest.mark.parametrize("left", [1.0, -0.5, -3.0])
def test_the_missing_side_is_counted_with_its_sign(ris_seed, left):
    repaired = ris.repair(lambda n, rng: both_sides(n, rng, left), seed=ris_seed)
    y = repaired(200_000, np.random.default_rng(ris_seed)) / TAIL
    assert abs(y.mean() - (1 + left)) < 6 * y.std() / math.sqrt(len(y)) < 0.2


def test_draws_stay_in_log_space_and_count_their_work(ris_seed):
    def sampler(n, rng):
        z = rng.normal(45, 1, n)
        return ris.Draws(np.where(abs(z) > 45, 45 * 45 / 2 - 45 * z, -np.inf), work=3)

    repaired = ris.repair(sampler, seed=ris_seed)
    assert_right(repaired, math.log(2) + log_ndtr(-45), ris_seed, n=400_000, error=0.05)
    assert set(repaired(100, np.random.default_rng(ris_seed)).work) == {6}


def test_a_sampler_with_no_hit_is_given_some(ris_seed):
    repaired = ris.repair(lambda n, rng: rng.normal(size=(n, 4)).sum(axis=1) > 14, seed=ris_seed)
    assert_right(repaired, log_ndtr(-7), ris_seed)


def test_a_region_with_a_jump_at_any_step(ris_seed):
    """Normal laws alone cover a sixth of the steps. A repair is rough here, so it gets several tries."""

    def sampler(n, rng):
        return (rng.normal(size=n) > 4.5) & (rng.normal(size=(n, 150)).max(axis=1) > 5.5)

    results = (ris.estimate(ris.repair(sampler, seed=ris_seed + at), n=10_000, seed=ris_seed) for at in range(8))
    assert any(0.5 < result.value / (ndtr(-4.5) * 150 * ndtr(-5.5)) < 2 for result in results)


def test_one_draw_at_a_time(ris_seed):
    def draw(rng):
        z = rng.normal(B)
        return math.exp(B * B / 2 - B * z) if abs(z) > B else 0.0

    repaired = ris.repair(with_hooks(lambda n, rng: [draw(rng) for _ in range(n)], block_size=256), seed=ris_seed)
    assert_right(repaired, math.log(2 * TAIL), ris_seed, n=2500, error=0.08)


def test_workers_and_a_second_repair_give_the_same_bits(ris_seed):
    first, second = (ris.repair(both_sides, seed=ris_seed) for _ in range(2))
    alone, shared = ris.estimate(first, n=50_000, seed=1), ris.estimate(second, n=50_000, seed=1, workers=2)
    assert alone.log_value == shared.log_value


def test_a_sound_sampler_makes_its_own_draws(ris_seed):
    draws = (each(100, np.random.default_rng(1)) for each in (one_side, ris.repair(one_side, seed=ris_seed)))
    assert np.array_equal(*draws)


@pytest.mark.parametrize("sampler", [one_side, both_sides])
def test_the_hooks_that_still_hold_are_kept(ris_seed, sampler):
    given = with_hooks(sampler, log_truth=-3.0, bias="it is cut off", log_moment=lambda k: 0.0)
    repaired = ris.repair(given, seed=ris_seed)
    assert (repaired.log_truth, repaired.bias, hasattr(repaired, "log_moment")) == (-3.0, "it is cut off", False)


@pytest.mark.parametrize(("sampler", "sides"), [(one_side, 1), (both_sides, 2)])
def test_a_wrong_ratio_is_kept_and_reported(ris_seed, sampler, sides):
    log_truth = math.log(sides * TAIL)
    with pytest.warns(UserWarning, match="cannot mend a wrong likelihood ratio"):
        ris.repair(with_hooks(lambda n, rng: 1.3 * sampler(n, rng), log_truth=log_truth), seed=ris_seed)
    with warnings.catch_warnings(action="error"):
        ris.repair(with_hooks(sampler, log_truth=log_truth), seed=ris_seed)


@pytest.mark.parametrize("fault", ["raises", "is not finite"])
def test_a_failure_inside_a_region_is_an_error(ris_seed, fault):
    def sampler(n, rng):
        z = rng.normal(B, 1, n)
        broken = (z < -B - 0.2) & (z > -B - 0.3)
        if fault == "raises" and broken.any():
            raise IndexError("off the table")
        return np.where(broken, np.nan, (abs(z) > B) * np.exp(B * B / 2 - B * z))

    with warnings.catch_warnings(action="ignore"), pytest.raises(ris.SamplerError, match=f"original sampler {fault}"):
        ris.estimate(ris.repair(sampler, seed=ris_seed), n=10_000, seed=ris_seed)


def test_ctrl_c_keeps_the_repair_so_far(ris_seed, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Fitter, "_left_over", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        ris.repair(both_sides, seed=ris_seed)
    assert_right(caught.value.so_far, math.log(2 * TAIL), ris_seed)


def test_what_cannot_be_steered_is_refused():
    with pytest.raises(ValueError, match=r"cannot be steered: at line .* generator of its own"):
        ris.repair(lambda n, rng: np.random.default_rng(rng.integers(2**32)).random(n))
    with pytest.raises(TypeError, match="takes a sampler"):
        ris.repair(ris.SumTail(stats.norm(), 3, 9))


def test_the_advice_names_it(ris_seed):
    assert any("ris.repair" in text for text in ris.estimate(both_sides, n=20_000, seed=ris_seed, audit=True).warnings)


def test_weights_on_the_coordinates_read_keep_any_mean(ris_seed):
    """Every kind of part, a site with cells, and a draw that stops reading at its first negative number."""
    rooms = {Site("random", "", 1, 0): Room(2, cells=Cells((0.3, 0.8))), Site("normal", "", 2, 0): Room(3)}
    normal = Normals.at(Layout(rooms), np.array([[1.0, -0.5, 0.7, 1, -1]]), np.array([0.7, 1, 0.5, 1.5, 1]))
    spike = Spike.out_to(6.0, np.array([0.3, 0, -0.4, 0.5, 0.2]), slice(2, 5), 1)
    proposal = Proposal(normal.layout, [MixturePart(), normal, spike], np.array([PLAIN_SHARE, 0.3, 0.7 - PLAIN_SHARE]))
    z = proposal.draw(n := 200_000, np.random.default_rng(ris_seed))
    used = np.column_stack([np.ones((n, 3), bool), z[:, 2] > 0, (z[:, 2:4] > 0).all(axis=1)])
    weights = np.exp(proposal.log_ratio(z, used))
    assert weights.max() <= 1 / PLAIN_SHARE + 1e-9
    beyond = integrate.quad(lambda x: x * stats.norm.pdf(x), 2, np.inf)[0]
    for y, mean in ((1, 1), (ndtr(z[:, 0]) ** 2, 1 / 3), (used[:, 4] * (z[:, 4] > 2) * z[:, 4], beyond / 4)):
        assert abs((y * weights).mean() - mean) < 6 * (y * weights).std() / math.sqrt(n)


def test_a_share_of_steered_draws_is_weighted_by_its_chance(ris_seed):
    def sampler(n, rng):  # P[|S| > 2√60] for a sum of 60 normals, in which ordinary draws matter above the cap too
        z = rng.normal(2 / math.sqrt(60), 1, (n, 60)).sum(axis=1) / math.sqrt(60)
        return (abs(z) > 2) * np.exp(2 - 2 * z)

    repaired = ris.repair(sampler, seed=ris_seed)
    thinned = dataclasses.replace(repaired, rate=0.25)
    assert_right(thinned, math.log(2) + log_ndtr(-2), ris_seed, n=100_000, error=0.05)
