"""The rules on growth and decay, on series just either side of each threshold."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ris.certification.judge  # noqa: F401 (it loads every guard)
from ris.certification import trends
from ris.certification.findings import GUARDS, Finding
from ris.certification.growth import (
    Rates,
    a_slow_curve_explains_it,
    bounded,
    rate_is_fading,
    subexponential,
    takes_off,
    vanishing,
)
from ris.certification.trends import Slope, clearly_below, ends, fit, rarer_half
from tests.certification.rules.made import LN2, X, Z, bent, sampled, series

HALF, NONE, INF = {3, 4, 5}, set(), math.inf
EVEN = [10.0, 20, 30, 40, 50, 60, 70, 80]


def line(slope, error=0.0):
    return Slope(slope, error, Z, 0.0, 0.0, (1, 4, 0, 0))


def says(found, outcome, words="", wants=None):
    assert (found.outcome, words in f"{found.reason}. {found.advice}") == (outcome, True), found.reason
    assert wants is None or found.wants == set(wants)


def test_each_guard_gives_its_reason():
    assert [name for name, guard in GUARDS.items() if not guard.__doc__] == []


def test_a_fit_of_equal_errors_is_least_squares():
    """At u = 1, 2, 3 the values 0, 1, 5 have the slope 2.5 and the residuals 0.5, -1, 0.5."""
    made = series([0, 1, 5], np.exp([1, 2, 3]), 0.1)
    found = fit(made, Z, np.log)
    error = 0.1 / math.sqrt(2)
    assert (found.slope, found.error, found.level) == pytest.approx((2.5, error, 2))
    assert (found.low, found.high) == pytest.approx((2.5 - Z * error, 2.5 + Z * error))
    assert (found.misfit, found.middle) == pytest.approx((150, math.e**2), rel=1e-5)
    assert found.line == pytest.approx((math.e, math.e**3, -0.5, 4.5))
    assert Z * fit(made, Z, np.log, scatter=True).error == pytest.approx(3 * math.sqrt(1.5 / 2))


def test_no_point_weighs_more_than_the_median_one():
    u, y, errors = np.arange(1.0, 6), [0, 1, 5, 4, 9], np.array([0.01, 0.1, 0.2, 0.4, 0.8])
    weights = 1 / np.maximum(errors, 0.2)
    influence = np.polyfit(u, np.eye(5), 1, w=weights)[0]
    found = fit(series(y, np.exp(u), errors), Z, np.log)
    assert (found.slope, found.error) == pytest.approx((influence @ y, np.linalg.norm(influence * errors)), rel=1e-5)
    assert fit(series(y, np.exp(u), errors), Z, np.log, scatter=True).slope == pytest.approx(2.1)


def test_a_second_regressor_takes_its_own_share():
    made = series(lambda x: 3 * x + 7 * math.log(x), error=0.1)
    inverse = np.linalg.pinv(np.column_stack([X, np.log(X), np.ones(6)]))
    found = fit(made, Z, np.asarray, np.log)
    assert (found.slope, found.error) == pytest.approx((3, 0.1 * np.linalg.norm(inverse[0])))


@pytest.mark.parametrize(
    ("x", "first"),
    [
        (X, 3),
        (EVEN, 4),
        ([1, 2, 4], 0),
        ([1, 2, 4, 8], 1),
        ([1, 2, 4, 10, 11, 12.6], 3),
        ([1, 2, 4, 10, 11, 12.4], 2),
        ([1, 10, 10.5, 11, 11.5, 12], 0),
        ([10, 10.2, 10.5, 11, 11.5, 12], 0),
    ],
)
def test_the_rarer_half_has_three_points_and_spans_a_quarter(x, first):
    assert rarer_half(series(math.log, x)).x == x[first:]


@pytest.mark.parametrize(
    ("u", "head", "tail"),
    [
        ([1, 2, 3], 2, 1),
        ([1, 2, 3.9, 4.1, 6.9, 7.1, 9, 10], 3, 5),
        ([1, 1.7, 5, 6, 9.3, 10], 3, 3),
        ([1, 1.8, 5, 6, 9.2, 10], 2, 4),
    ],
)
def test_the_ends_are_thirds_that_span_at_least_a_twelfth(u, head, tail):
    made = series(u, np.exp(u))
    assert [part.y for part in ends(made)] == [u[:head], u[tail:]]


@pytest.mark.parametrize(("slope", "below"), [(1.39, True), (1.41, False)])
def test_clearly_below_allows_for_both_errors(slope, below):
    assert clearly_below(line(slope, 0.1), line(4, 0.2), 0.5, 3) == below


@pytest.mark.parametrize(
    ("slope", "error", "text"), [(1, 0.0022, "1"), (1, 0.0024, "1 (bounds 0.988 to 1.01)"), (0, 2e-4, "0")]
)
def test_bounds_are_printed_where_they_show(slope, error, text):
    assert str(line(slope, error)) == text


@pytest.mark.parametrize(
    ("made", "outcome", "words", "wants"),
    [
        (bent(0.5, 0.5), "fails", "undersamples", NONE),
        (bent(1, 0.82), "fails", "", NONE),  # 2^-0.3 is 0.812
        (bent(1, 0.80), "inconclusive", "falling", NONE),
        (bent(1, 0.80, error=0.003), "fails", "", HALF),
        (bent(1, 0.80, error=0.002), "inconclusive", "falling", NONE),
        (bent(0.23, 0.19), "inconclusive", "falling", NONE),
        (bent(0.5, 0.5, error=0.03), "fails", "", NONE),  # a rise of 2^0.6 is excluded up to an error of 0.034
        (bent(0.5, 0.5, error=0.04), "fails", "", HALF),
        (bent(0.5, 0.5, 2, error=0.04), "inconclusive", "steeper before", HALF),
        (bent(0.5, 0.5, 2), "fails", "", NONE),
        (series([0, 0, 0, 2, 2 + LN2 / 2, 2 + LN2], error=0.02), "inconclusive", "steeper before", HALF),
        (series([-9, 0, 0.3, 0.6, 0.9, 1.2], error=0.02), "fails", "", HALF),
        (bent(0.5, 0.5, -0.51), "inconclusive", "as high", NONE),
        (bent(0.5, 0.5, -0.49), "fails", "", NONE),
        (bent(0.2, 0.2, error=0.01), "inconclusive", "would settle", HALF),
        (bent(0.079, 0.079), "holds", "", HALF),
        (bent(0.081, 0.081), "inconclusive", "not dying away", HALF),
        (bent(0.075, 0.085), "inconclusive", "0.085 at the rare end", HALF),
        (bent(0.18, 0.127), "holds", "", NONE),  # the moment's own gain falls to 0.8 of itself at 0.1293
        (bent(0.18, 0.132), "inconclusive", "not dying away", HALF),
        (bent(0, 0.019), "holds", "", NONE),
        (bent(0, 0.021), "inconclusive", "not dying away", HALF),
        (bent(0.050, 0.06), "inconclusive", "not dying away", HALF),
        (bent(0.052, 0.06), "holds", "", HALF),
        (bent(0, 0, error=0.031), "holds", "", NONE),
        (bent(0, 0, error=0.033), "holds", "", HALF),
        (bent(0.029, 0.029, error=0.01), "holds", "", NONE),
        (bent(0.031, 0.031, error=0.01), "holds", "", HALF),
        (bent(-0.4, 0, error=0.065), "holds", "", NONE),
        (bent(-0.4, 0, error=0.068), "holds", "", HALF),
        (sampled([0, 1, 0.72, 0.72, 0.72, 0.72]), "holds", "", NONE),
        (sampled([0, 1, 0.70, 0.70, 0.70, 0.70]), "inconclusive", "rises and then drops", NONE),
        (series([0, 1, 0, 0, 0, 0]), "holds", "", NONE),
    ],
)
def test_bounded(made, outcome, words, wants):
    says(bounded(made, Z, 2), outcome, words, wants)


@pytest.mark.parametrize(("slope", "outcome"), [(0, "holds"), (0.2, "inconclusive"), (0.4, "fails")])
def test_a_moment_that_oscillates_is_fitted_over_the_whole_sweep(slope, outcome):
    u = np.arange(1, 10)
    found = bounded(series(slope * u + 0.3 * (-1) ** u, np.exp(u)), Z, 2)
    says(found, outcome, "oscillates")
    assert found.figure == pytest.approx(slope)


def test_a_slope_is_reported_with_its_bounds_and_its_margin():
    found = bounded(bent(0.9, 1.1, error=0.02), Z, 4)
    assert (found.figure, *found.bounds, found.threshold) == pytest.approx((1, 0.95, 1.05, 0.6))
    assert found.fitted[:2] == (16, 64)


@pytest.mark.parametrize(
    ("y", "turning"),
    [([0, 1, 0, 1], True), ([0, 1, 1, 0], False), ([0, 1, 1, 2, 2, 3], False), ([0, 1, 1, 0, 0, 1], True)],
)
def test_two_turns_are_an_oscillation(y, turning):
    assert trends.oscillates(series(y, X[: len(y)]), Z) == turning


@pytest.mark.parametrize(("place", "counts"), [(1, False), (2, True), (4, True), (5, False)])
def test_only_the_second_quarter_can_have_been_as_high(place, counts):
    for size in (9, 10):
        y = [*(float(at == place) for at in range(size - 1)), 1.0]
        assert trends.was_as_high_before(series(y, range(1, size + 1))) == counts


@pytest.mark.parametrize(
    ("y", "error", "order", "hump"),
    [
        ([0, 1, 0.43], 0, 3, False),
        ([0, 1, 0.41], 0, 3, True),
        ([1, 1, 0], 0, 2, False),
        ([0.99, 1, 0], 0, 2, False),
        ([0, 2, 1.5], 0.1, 2, False),
        ([0, 2, 1], 0.1, 2, True),
    ],
)
def test_a_hump_is_a_clear_rise_and_a_clear_deep_drop(y, error, order, hump):
    assert trends.has_hump(sampled(y, X[:3], error), Z, order) == hump


@pytest.mark.parametrize(
    ("x", "narrow"),
    [([2, 2.5, 3], False), ([2, 2.5, 2.99], True), ([2, 9], True), ([2, 2.001, 9], True), ([2, 2.003, 9], False)],
)
def test_a_sweep_needs_three_points_and_a_rarity_that_grows_by_half(x, narrow):
    found = trends.along(series(math.log, x), Z, lambda made, z: Finding("holds", "judged"))
    words = f"from 2 to {x[-1]} over {len(x)} points" if narrow else "judged"
    says(found, "inconclusive" if narrow else "holds", words)


@pytest.mark.parametrize(
    ("y", "carriers", "seen"),
    [
        ([0, 1, 2, 3], [99, 99, 30, 99], 4),
        ([0, 1, 2, 3], [99, 99, 29, 99], 2),
        ([0, 1, 0, 0], [99, 100, 501, 501], 2),
        ([0, 1, 0, 0], [99, 100, 499, 499], 4),
        ([0, 1, 1, 0], [99, 100, 501, 501], 3),
        ([1, 1, 0, 0], [99, 100, 501, 501], 4),
    ],
)
def test_points_are_seen_up_to_a_collapse_or_too_few_carriers(y, carriers, seen):
    assert trends.visible(sampled(y, X[:4], 0, carriers, 1e6), Z).y == y[:seen]


@pytest.mark.parametrize(("x", "real"), [(15.9, True), (16.1, False)])
def test_a_drop_may_be_real_while_30_draws_would_be_left(x, real):
    """The carriers halve with each 4 of x, so 120 at x = 8 are 30 at x = 16."""
    assert trends.drop_may_be_real(sampled([0, 1, 2], X[:3], 0, [9000, 240, 120], 1e6), x) == real


@pytest.mark.parametrize(
    ("y", "carriers", "ruled", "outcome", "words", "wants"),
    [
        (range(6), [99, 99, 99, 7, 8, 9], "fails", "fails", "From point p3 on", {3}),
        (range(6), [99, 99, 99, 7, 8, 9], "holds", "inconclusive", "at point p3 only 7 draws", {0, 3, 4}),
        (range(6), [99, 99, 7, 8, 9, 9], "fails", "inconclusive", "at point p2 only 7 draws", {2, 3}),
        (range(6), [7] * 6, "fails", "inconclusive", "at point p0 only", {0, 1}),
        ([0, 1, 2, 0, 0, 0], [900, 400, 100, 900, 900, 900], "fails", "fails", "From point p3 on", NONE),
        ([0, 1, 2, 0, 0, 0], [100, 100, 100, 900, 900, 900], "fails", "inconclusive", "rises and then drops", {0}),
    ],
)
def test_a_part_of_the_sweep_can_only_refute(y, carriers, ruled, outcome, words, wants):
    found = trends.along(sampled(y, X, 0, carriers, 1e6), Z, lambda made, z: Finding(ruled, "", frozenset([0])))
    says(found, outcome, words, wants)


@pytest.mark.parametrize(
    ("rate", "scale", "outcome", "threshold"),
    [
        (0.0049, 1, "holds", 0.005),
        (0.0051, 1, "fails", 0.005),
        (0.99 / 700, 10, "holds", 1 / 700),
        (1.01 / 700, 10, "inconclusive", 1 / 700),
        (1.99 / 700, 10, "inconclusive", 1 / 700),
        (2.01 / 700, 10, "fails", 1 / 700),
    ],
)
@pytest.mark.parametrize("order", [2, 3])
def test_a_rate_is_held_against_its_margin(rate, scale, outcome, threshold, order):
    found = subexponential(series(lambda x: order * rate * x, [scale * x for x in EVEN]), Z, order)
    says(found, outcome, wants=range(2, 8) if outcome == "inconclusive" else NONE)
    assert (found.figure, *found.bounds, found.threshold) == pytest.approx((rate, rate, rate, threshold))


@pytest.mark.parametrize(
    ("made", "outcome", "words"),
    [
        (series(lambda x: 2 * math.log(x), EVEN), "holds", ""),
        (series(lambda x: 2 * math.log(x) + x / 10, EVEN), "fails", "is 0.05,"),
        (series(lambda x: 2 * math.log(x) + x / 10, EVEN, 0.001), "fails", ""),
        (series(lambda x: math.sqrt(x) / 2, EVEN), "holds", ""),
        *((series(lambda x, c=c: 9 * math.log(x + c), EVEN), "holds", "") for c in (1, 2, 5, 10, 20)),
        (series(lambda x: 9 * math.log(x + 20), EVEN, 0.003), "inconclusive", ""),
        (series(lambda x: 0.02 * x, EVEN, 0.1), "inconclusive", "would settle"),
        (series([0, 0, 0, 0, 0, 0, 0, 0.2], EVEN), "inconclusive", "grows at the rare end"),
        (series([0, 0, 0, 0, 0, 0, 0, 0.09], EVEN), "holds", ""),
        (series([0, 0.2, 0, 0.2, 0, 0.2, 0, 0.2], EVEN), "holds", ""),
        (series([0, 1, 0.5, 1.5, 1, 2, 1.5, 2.5], EVEN), "inconclusive", ""),
        (sampled([0, 1, 0, 0, 0, 0, 0, 0], EVEN), "inconclusive", "rises and then drops"),
    ],
)
def test_subexponential(made, outcome, words):
    says(subexponential(made, Z, 2), outcome, words)


@pytest.mark.parametrize(("size", "first"), [(5, 0), (6, 1), (8, 2)])
def test_a_long_sweep_leaves_out_its_mildest_quarter(size, first):
    assert subexponential(series(lambda x: 0.01 * x, EVEN[:size], 1), Z, 2).wants == set(range(first, size))


STEADY = Rates(line(4), [line(4)], line(4), line(4), line(4))


@pytest.mark.parametrize(
    ("guard", "changes", "steps_in"),
    [
        (takes_off, {"last_beside": line(2.9)}, True),
        (takes_off, {"last_beside": line(2.7)}, False),
        (takes_off, {"last_beside": line(4, 0.6)}, False),
        (takes_off, {"last": line(4, 0.6)}, False),
        (a_slow_curve_explains_it, {"beside": [line(4), line(2, 0.49)]}, False),
        (a_slow_curve_explains_it, {"beside": [line(4), line(2, 0.5)]}, True),
        (rate_is_fading, {"last": line(1.9), "last_beside": line(1)}, True),
        (rate_is_fading, {"last": line(2.1), "last_beside": line(1)}, False),
        (rate_is_fading, {"last": line(1.9)}, False),
        (rate_is_fading, {"first": line(9), "last_beside": line(1)}, True),
        (rate_is_fading, {"plain": line(9), "last_beside": line(1)}, True),
        (rate_is_fading, {"last": line(1)}, True),
    ],
)
def test_the_guards_of_a_rate_whose_margin_is_1(guard, changes, steps_in):
    assert guard(replace(STEADY, **changes), 1) == steps_in


@pytest.mark.parametrize(
    ("made", "outcome", "words", "wants"),
    [
        (bent(-0.41, -0.41), "holds", "", {5}),
        (bent(-0.39, -0.39), "fails", "-0.39 at its end", NONE),
        (bent(-0.4, -0.4, error=0.01), "inconclusive", "would settle", HALF),
        (bent(-0.2, -0.27), "inconclusive", "steepening", NONE),
        (bent(-0.2, -0.25), "fails", "", NONE),
        (bent(0, -0.09), "fails", "", NONE),
        (bent(0, -0.11), "inconclusive", "steepening", NONE),
        (bent(-0.1, -0.5), "inconclusive", "would settle", HALF),
        (bent(-2, -0.09), "fails", "", NONE),
        (bent(-2, -0.11), "inconclusive", "would settle", HALF),
        (bent(-2, -0.19), "inconclusive", "would settle", HALF),
        (bent(-2, -0.21), "inconclusive", "flattening", NONE),
        (bent(-2, -0.79), "inconclusive", "flattening", NONE),
        (bent(-2, -0.81), "holds", "", {5}),
        (bent(-0.63, -0.5), "inconclusive", "flattening", NONE),
        (bent(-0.62, -0.5), "holds", "", {5}),
        (bent(-3, 0.81, make=sampled), "inconclusive", "jumps back", HALF),
        (bent(-3, 0.79, make=sampled), "fails", "", NONE),
        (bent(-1, 0.81, make=sampled), "fails", "", NONE),
        (bent(-3, 0.81), "fails", "", NONE),
        (sampled([0, -1, -2, -3, -2.1, -9], carriers=[99] * 4 + [5, 5]), "holds", "", {4, 5}),
        (sampled([0, -1, -2, -3, -1.9, -9], carriers=[99] * 4 + [5, 5]), "inconclusive", "lift it", {4, 5}),
        (sampled([0, -1, -2, -9, -9, -9], carriers=[99] * 3 + [5] * 3), "holds", "", {3, 5}),
        (sampled([0] * 6, carriers=[99] * 4 + [5, 5]), "fails", "", {4}),
        (sampled([0] * 6, carriers=[99] * 2 + [5] * 4), "inconclusive", "too few draws", {2, 3, 4}),
        (sampled([0, -1, -2, -3, -4, -5], carriers=[5] + [99] * 5), "holds", "", {0, 5}),
        (sampled([-INF] * 6), "holds", "zero, to within rounding, from point p0", NONE),
        (series([0, 0, 0] + [-INF] * 3), "holds", "from point p3", {3}),
        (sampled([0, 0, 0] + [-INF] * 3), "fails", "", NONE),
        (sampled([math.log(0.009)] + [-INF] * 5), "holds", "from point p1", {1}),
        (sampled([math.log(0.011)] + [-INF] * 5), "inconclusive", "too few draws", NONE),
        (sampled([-9] + [-INF] * 5, carriers=[5] + [99] * 5), "inconclusive", "too few draws", {0}),
        (series([0, -9], [2, 9]), "inconclusive", "too narrow", NONE),
    ],
)
def test_vanishing(made, outcome, words, wants):
    says(vanishing(made, Z, 2), outcome, words, wants)


@pytest.mark.parametrize(("order", "margin"), [(1, -0.2), (1.5, -0.3), (2, -0.4), (6, -0.4)])
def test_the_margin_of_a_decay_shrinks_below_the_second_order(order, margin):
    assert vanishing(bent(-1, -1), Z, order).threshold == pytest.approx(margin)


def test_the_last_point_that_is_seen_is_not_held_against_itself():
    """However large the logarithms, where adding 1 to them is lost in rounding."""
    assert vanishing(series(lambda x: -1e17 * x), Z, 2).holds
