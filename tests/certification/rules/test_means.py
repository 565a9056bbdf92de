"""The rules on the mean, on coverage and on a sampler's formulas, for draws whose sums are known."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from ris.certification.checks import (
    coverage,
    exact_agreement,
    is_sorted,
    least_levels,
    matches_formulas,
    repeat_lag,
    repeats,
    unit_likelihood,
)
from ris.certification.mean import agreement, anchored
from ris.certification.points import Gap
from tests.certification.rules.made import Z, beyond, grid, hits, point, sweep

ONES = np.ones(100)


def of_gaps(*rows, n=1e12):
    """The finding on gaps (size, error, skew), with each test at 5 standard errors."""
    points = [point(ONES, position=at) for at in range(len(rows))]
    gaps = {p: Gap(*(*row, 0)[:3], n) for p, row in zip(points, rows, strict=True)}
    return agreement(points, beyond(Z) * (2 * len(rows) + 2), gaps)


@pytest.mark.parametrize(
    ("rows", "outcome", "words", "wants", "auditable"),
    [
        ([(0.0511, 0.01)], "fails", "1.051 times the truth at point p0", [], False),
        ([(-0.0511, 0.01)], "fails", "allow ±5.1%", [0], True),
        ([(0.0509, 0.01)], "inconclusive", "strays", [0], True),
        ([(-0.2, 0.01), (0.06, 0.01), (0.1, 0.018)], "fails", "at point p1", [], False),
        ([(0.03, 0.01)] * 4, "fails", "over the sweep", [], False),
        ([(-0.03, 0.01)] * 4, "fails", "over the sweep", [0, 1, 2, 3], True),
        ([(0, 0.0049)], "holds", "common bias beyond 2.45%", [], False),
        ([(0, 0.0051)], "inconclusive", "only a common bias", [0], True),
        ([(-0.006, 0.004)], "inconclusive", "only a common bias beyond 2.6%", [0], True),
        ([(0.0034, 0.001)], "holds", "", [], False),
        ([(0.0036, 0.001)], "holds", "", [0], False),
        ([(0.0044, 0.001)], "holds", "", [0], False),
        ([(0.0046, 0.001)], "inconclusive", "strays", [0], True),
        ([(0.0039, 0.001), (-0.0041, 0.001)], "holds", "beyond 0.91% at any one point", [1], False),
        ([(0.0052, 0.001), (-0.0052, 0.001)], "holds", "", [0, 1], False),
        ([(0.0054, 0.001), (-0.0052, 0.001)], "inconclusive", "strays", [0, 1], True),
        ([(0, 0.001), (0, 0.001), (0, 0.049)], "holds", "", [2], False),
        ([(0, 0.001), (0, 0.001), (0, 0.051)], "inconclusive", "only", [0, 1, 2], True),
    ],
)
def test_gaps(rows, outcome, words, wants, auditable):
    found = of_gaps(*rows)
    assert (found.outcome, sorted(found.wants), found.auditable) == (outcome, wants, auditable)
    assert words in found.reason


def test_a_miss_reports_what_was_allowed():
    found = of_gaps((-0.1, 0.01))
    assert (found.figure, *found.bounds, found.threshold) == pytest.approx((-0.1, -0.15, -0.05, -0.051))


@pytest.mark.parametrize(
    ("errors", "counted_as"),
    [([1, 2, 4], [2, 2, 4]), ([1, 4, 6], [3, 4, 6]), ([4, 5, 6], [4, 5, 6]), ([1, 1, 2, 4, 4], [2, 2, 2, 4, 4])],
)
def test_gaps_are_pooled_by_precision_up_to_a_floor(errors, counted_as):
    errors, sizes = np.array(errors) / 1000, np.arange(len(errors)) / 1000
    shares = np.array(counted_as) ** -2.0 / np.sum(np.array(counted_as) ** -2.0)
    error = np.linalg.norm(shares * errors)
    reach = error * (Z + 51 / 6 * 0.02 * np.sum((shares * errors) ** 3) / error**3)
    found, size = of_gaps(*((*row, 0.02) for row in zip(sizes, errors, strict=True))), shares @ sizes
    assert (found.figure, *found.bounds, found.threshold) == pytest.approx((size, size - reach, size + reach, 0.025))


@pytest.mark.parametrize(("mean", "outcome"), [(1990, "inconclusive"), (2010, "fails"), (1e-9, "inconclusive")])
def test_with_few_hits_only_markovs_inequality_speaks(mean, outcome):
    assert agreement([point(ONES[:29] * mean), point(ONES, position=1)], 1e-3).outcome == outcome


def test_30_hits_can_refute_and_fewer_effective_draws_cannot_certify():
    assert agreement([point(ONES[:30] / 2)], 1e-3).fails
    assert agreement([point(ONES[:30])], 1e-3).holds
    for draws, words in ((ONES[:29], "too few effective draws at point p1, p2"), (0 * ONES, "no hit at point p1, p2")):
        found = agreement([point(ONES), point(draws, position=1), point(draws, position=2)], 1e-3)
        assert (found.outcome, found.wants, found.auditable) == ("inconclusive", {1}, True)
        assert words in found.reason


def test_points_without_an_anchor():
    points = sweep(lambda x: ONES, truth=False)
    for p in points[1:]:
        p.reference = p.main
    assert (agreement(points, 1e-3).outcome, agreement(points, 1e-3).wants) == ("inconclusive", {1, 2, 3})
    assert agreement([point(ONES), *points[1:]], 1e-3).reason.endswith("at the anchored points p0 only")


def with_likelihood(mean, error, position=0):
    """10,000 likelihood ratios of two values, with this mean and standard error."""
    ratios = mean + error * math.sqrt(9999) * (-1) ** np.arange(10_000)
    return point(ONES, position=position, likelihood=point(ratios, 0).moments)


@pytest.mark.parametrize(
    ("mean", "error", "outcome", "wants"),
    [
        (1.008, 0.001, "holds", []),  # 5.085 errors, with the skew, and a tolerance of 0.003
        (1.0082, 0.001, "fails", []),
        (0.975, 0.001, "holds", []),  # downward the tolerance is 0.02
        (0.974, 0.001, "fails", [1]),
        (0.98, 0.0155, "holds", []),
        (0.98, 0.016, "inconclusive", [1]),
    ],
)
def test_unit_likelihood(mean, error, outcome, wants):
    found = unit_likelihood([with_likelihood(1, 1e-4), with_likelihood(mean, error, 1)], 4 * beyond(Z))
    assert (found.outcome, sorted(found.wants), found.figure) == (outcome, wants, pytest.approx(mean - 1))
    assert f"is {mean:.4g} ± " in found.reason


def test_unit_likelihood_needs_ratios_at_every_point():
    assert unit_likelihood([with_likelihood(1, 0), point(ONES)], 1e-3).outcome == "inconclusive"


@pytest.mark.parametrize(
    ("draws", "changes", "believed"),
    [
        (hits(2), {}, 6),
        (hits(500), {}, 2),
        (hits(2), {"capped": 1}, 2),
        (-hits(2), {}, 2),
        (0 * ONES, {}, 5),
    ],
)
def test_a_reference_is_believed_from_the_mild_end_on(draws, changes, believed):
    points = sweep(lambda x: ONES, truth=False)
    for p in points:
        own = point(draws, 8, **changes) if p.position == 2 else point(hits(2), p.rarity)
        p.reference = SimpleNamespace(moments=own.moments, n=int(own.moments.hits > 0))
    points = sorted(anchored(points[::-1], Z), key=lambda p: p.position)
    assert sum(p.anchor is not None for p in points) == believed
    assert (points[1].anchor.log_value, points[1].anchor.error) == pytest.approx((-4, 1 / math.sqrt(9999)))


@pytest.mark.parametrize(("mean", "believed"), [(1, True), (1.2, False)])
def test_a_truth_can_belie_a_reference_that_gives_the_rarity(mean, believed):
    points = [point(0 * ONES, 4, truth=False), point(0 * ONES, 2, 1)]
    for p, own in zip(points, (point(hits(2), 4), point(hits(2, mean=mean), 2)), strict=True):
        p.reference = SimpleNamespace(moments=own.moments, n=10_000)
    assert (anchored(points, Z)[-1].anchor is not None) == believed


def batched(distance, count, position=0):
    """Batches whose least levels are even on (distance, 1), and so that far from the uniform law."""
    miss = special.ndtri((1 + distance + (1 - distance) * np.arange(count) / count) / 2)
    p = point(ONES, position=position)
    rows = np.column_stack([-2 - np.log1p(-miss / 100), np.ones(count), np.full(count, 0.01)])
    p.batches = SimpleNamespace(moments=SimpleNamespace(rows=rows))
    return p


@pytest.mark.parametrize(
    ("distance", "outcome", "wants"),
    [(0.049, "holds", []), (0.051, "inconclusive", [1]), (0.149, "inconclusive", [1]), (0.151, "fails", [])],
)
def test_coverage_with_a_band_of_5_percent(distance, outcome, wants):
    found = coverage([batched(0.01, 2000), batched(distance, 2000, 1)], 4 * math.exp(-10))
    assert (found.outcome, sorted(found.wants)) == (outcome, wants)
    assert (found.figure, *found.bounds) == pytest.approx((distance, distance - 0.05, distance + 0.05))
    levels = np.linspace(0, 1, 41)
    assert found.curves[1].y == pytest.approx(np.maximum(levels - distance, 0) / (1 - distance), abs=6e-4)
    covered = float(found.reason.split("each, ")[1].split("%")[0])
    assert covered == pytest.approx(100 * (0.95 - distance) / (1 - distance), abs=0.11)


def test_coverage_quotes_a_refuted_point_or_else_the_loosest():
    assert "at point p1" in coverage([batched(0.02, 2000), batched(0.01, 500, 1)], 1e-3).reason
    assert "at point p0" in coverage([batched(0.2, 2000), batched(0.2, 20, 1)], 1e-3).reason
    assert "too few draws" in coverage([batched(0, 1)], 1e-3).reason
    assert coverage([batched(0, 2)], 1e-3).measure == "KS distance"
    assert "only where the truth" in coverage([point(ONES)], 1e-3).reason


def test_least_levels_of_batches_with_no_hit_no_error_or_the_wrong_sign():
    rows = np.array([[-np.inf, 0, 0], [0, 1, 0], [5e-8, 1, 0], [2e-7, 1, 0], [0, 1, 0.1], [0, -1, 2]])
    assert least_levels(rows, 0) == pytest.approx([1, 0.25, 0.75, 1, 0, 0.682689492])
    assert least_levels(rows[:2], 0) == pytest.approx([1, 0.5])


@pytest.mark.parametrize(
    ("draws", "is_so"),
    [
        (np.arange(1, 32), True),
        (np.arange(31, 0, -1), True),
        (np.arange(1, 31), False),
        (ONES, False),
        (grid(100), False),
        (np.repeat([0, 1], [30, 40]), True),
        (np.repeat([1, 0], [40, 30]), True),
        (np.repeat([0, 1], [29, 40]), False),
        (np.repeat([0, 1], [1, 40]), False),
    ],
)
def test_sorted_draws(draws, is_so):
    assert is_sorted(point(draws, 0).moments) == is_so


def test_repeats_are_found_at_their_lag(ris_seed):
    draws = np.random.default_rng(ris_seed).random(3000)
    assert repeat_lag(draws, 1e-9) is None
    assert repeat_lag(np.ones(100), 0.5) is None
    found = repeats([point(draws), point(np.tile(draws[:1500], 2), position=1)], 1e-9)
    assert found.fails
    assert "p1 they repeat 1,500 apart" in found.reason


@pytest.mark.parametrize("sign", [1, -1])
def test_a_repeat_must_pass_chernoffs_bound(sign):
    """Every fourth of 64 draws stands out. At the lag 4, 15 of 60 pairs both do, where 1 in 16 should."""
    draws = sign * (np.arange(64) % 4 == 0).astype(float)
    bound = 128 * math.exp(-30 * (math.log(4) / 4 + 0.75 * math.log(0.8)))
    assert [repeat_lag(draws, factor * bound) for factor in (1.01, 0.99)] == [4, None]
    assert repeat_lag(draws[:63], 2 * bound) is None
    assert [bool(repeats([point(draws)] * 2, factor * bound)) for factor in (2.02, 1.98)] == [True, False]


@pytest.mark.parametrize(("gap", "outcome"), [(4e-7, "holds"), (6e-7, "fails"), (-6e-7, "fails")])
def test_an_exact_mean_must_equal_the_truth(gap, outcome):
    found = exact_agreement(sweep(lambda x: ONES, lambda x, k: math.log1p(gap * (x == 8))))
    assert (found.outcome, found.evidence, found.figure) == (outcome, "exact", pytest.approx(gap))
    assert ("every point" if found.holds else f"{1 + gap:.9g} times the truth at point p2") in found.reason


def test_an_exact_mean_needs_a_formula_everywhere_and_no_declared_bias():
    known, unanchored = (point(ONES, truth=truth, log_moment=lambda k: 0) for truth in (True, False))
    assert exact_agreement([known, point(ONES)]) is None
    assert exact_agreement([unanchored]) is None
    assert "the anchored points p0" in exact_agreement([known, unanchored]).reason
    known.sampler.bias = "it skips a path"
    assert exact_agreement([known]).fails


def against(draws, m2, orders=()):
    """The draws against m_k = m2^(k - 1), with each check at the level exp(-10)."""
    made = point(draws, log_moment=lambda k: (k - 1) * math.log(m2))
    return matches_formulas([made, made], orders, 4 * math.exp(-10) * len({1, *orders}))


@pytest.mark.parametrize(
    ("mean", "outcome"), [(0.9545, "holds"), (0.954, "fails"), (1.0465, "holds"), (1.047, "fails"), (-1, "fails")]
)
def test_a_mean_is_held_to_bernsteins_bound(mean, outcome):
    """With a relative variance of 1, the bound is √(20/n) + 10/n = 0.04572, and upward 0.001 more."""
    found = against(hits(2, mean=mean), 2)
    assert (found.outcome, found.evidence) == (outcome, "exact")
    if found.fails:
        assert found.figure == pytest.approx(mean - 1)
        assert f"the mean of the draws is {mean:.4g} times" in found.reason
    if mean == 0.954:
        assert "0.9543 to 1.047 is allowed" in found.reason


def test_a_higher_moment_is_held_to_its_formula():
    assert against(hits(2), 2, [2]).holds
    found = against(hits(2), 4, [2])
    assert (found.outcome, found.figure) == ("fails", pytest.approx(-0.5))
    assert "moment of order 2" in found.reason


@pytest.mark.parametrize(("mean", "outcome"), [(1.04, "holds"), (1.045, "fails")])
def test_an_excess_is_held_to_the_samples_error_where_the_exact_variance_is_too_large(mean, outcome):
    """The level exp(-10) is 3.91 errors, or 4.03 with the skew, and the error is 1% of the mean."""
    assert against(hits(2, mean=mean), 1e9).outcome == outcome


@pytest.mark.parametrize(("mean", "outcome"), [(22_000, "inconclusive"), (22_100, "fails")])
def test_an_excess_among_few_draws_is_held_to_markovs_bound(mean, outcome):
    found = against(hits(1000, mean=mean), 1e9)
    assert (found.outcome, found.wants) == (outcome, set() if found.fails else {0})


@pytest.mark.parametrize(
    ("m2", "mean", "more"),
    [(1.09, 1, False), (1.11, 1, True), (12.4, 1, True), (12.9, 1, False), (20, 0.885, False), (20, 0.88, True)],
)
def test_more_draws_are_asked_where_they_would_resolve_the_mean_or_it_is_uneasy(m2, mean, more):
    """The bound is 1.5% at m2 = 1.098. At 12.64 it would take 2^20 draws to get there, and at 20 it is 0.196."""
    found = against(hits(m2, mean=mean), m2)
    assert (found.outcome, bool(found.wants)) == ("holds", more)


def test_a_batch_with_no_error_that_is_nearly_right_is_still_a_miss_and_one_with_no_mean_is_too():
    assert least_levels(np.array([[0, 0, 5.0], [1e-3, 1, 0]]), 0).tolist() == [1, 1]


def test_an_excess_of_a_higher_moment_is_weighed_by_its_own_carriers():
    """One draw carries the second moment, so only Markov's bound applies to it, though 4,500 carry the mean."""
    draws = np.append(np.full(9999, 9890 / 9999), 110)
    assert against(draws, 1.1, [2]).holds


@pytest.mark.parametrize(("lag", "found"), [(6999, 6999), (7000, None)])
def test_repeats_are_sought_up_to_seven_eighths_of_the_draws(ris_seed, lag, found):
    assert repeat_lag(np.resize(np.random.default_rng(ris_seed).random(lag), 8000), 1e-9) == found
