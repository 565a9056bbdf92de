"""Sums, intervals and warnings of draws that are written out, against NumPy, SciPy and closed forms."""

import math
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from scipy import stats

import ris
from ris.core import diagnostics
from ris.core.moments import Wanted, summarise
from ris.core.results import complement, from_moments, warned, widened, without_interval

INF = math.inf
ORDERS = (0.5, 1, 1.1, 2, 3, 4, 16, 17)


def sums(draws, **changes):
    draws = draws if isinstance(draws, ris.Draws) else np.asarray(draws, float)
    return replace(summarise(draws, Wanted(centred=(2, 4))), **changes)


def estimate(draws, **changes):
    return from_moments(sums(draws, **changes), None)


@pytest.mark.parametrize("n", [2, 10, 199, 200, 1000])
@pytest.mark.parametrize("offset", [1e4, -0.5, -1e4])
def test_the_interval_is_students_below_200_draws_and_normal_from_there(n, offset):
    y = np.linspace(0, 3, n) + offset
    result, law = estimate(y), (stats.t(n - 1) if n < 200 else stats.norm())
    assert (result.value, result.relative_error) == pytest.approx((y.mean(), stats.sem(y) / abs(y.mean())))
    for level, asked in ((0.95, ()), (0.5, (0.5, "Normal"))):
        ends = y.mean() + stats.sem(y) * np.array(law.interval(level))
        assert result.interval(*asked) == pytest.approx(ends, rel=1e-10)
        assert np.exp(result.log_interval(*asked)) == pytest.approx(np.maximum(ends, 0), rel=1e-10)


def test_draws_that_cancel():
    result, half = estimate([-3, 3] * 200), stats.norm.ppf(0.975) * 3 / math.sqrt(399)
    assert result.interval() == pytest.approx((-half, half))
    assert result.log_interval() == pytest.approx((-INF, math.log(half)))
    assert (result.largest_share, result.relative_error) == (0, INF)
    assert repr(result).startswith("0, 95% interval [-0.2944, 0.2944]")


@pytest.mark.parametrize("count", [0, 1, 7, 50])
@pytest.mark.parametrize(("method", "name"), [("wilson", "wilson"), ("Clopper-Pearson", "exact"), (None, "wilson")])
def test_binomial_intervals(count, method, name):
    expected = stats.binomtest(count, 50).proportion_ci(0.9, name) if count or method else (0, 1 - 0.1 ** (1 / 50))
    assert estimate(np.arange(50) < count).interval(0.9, method) == pytest.approx(tuple(expected))


def test_what_has_no_interval():
    missed = ris.Draws(np.full(9, -INF), np.arange(9.0))
    for result in (estimate([2]), estimate([-2]), estimate([1, 2], capped=1), estimate(missed)):
        assert (result.interval(), result.relative_error) == ((0, INF), INF)
    assert estimate([0, 0]).interval(method="normal") == (0, 0)
    assert without_interval(estimate([1, 2]), math.log(7)).interval() == pytest.approx((0, 7))


def test_bad_levels_and_methods():
    for arguments, words in (((0,), "level"), ((1,), "level"), ((0.9, "wald"), "wald"), ((0.9, "wilson"), "crude")):
        with pytest.raises(ValueError, match=words):
            estimate([1, 2]).interval(*arguments)
    with pytest.raises(ValueError, match="crude"):
        estimate([0, 1], weighted=True).interval(method="wilson")


def test_a_bare_estimate_and_what_is_printed():
    result = ris.Estimate(log_value=math.log(2), relative_error=0.123, n=1000, seed=0)
    assert (result.hits, result.effective_size, result.largest_share) == (0, 0, 0)
    assert repr(result) == "2 ± 12%, 95% interval [1.518, 2.482]\nln = 0.693147181, 1,000 draws, seed 0"
    full = warned(warned(replace(result, seed=None, calls=7, scheme="s"), "a"), "<b")
    assert repr(full).endswith("1,000 draws, 7 calls of g\nscheme: s\nwarning: a\nwarning: <b")
    assert full._repr_html_().endswith("&lt;b</pre>")
    assert repr(estimate([-1, -3] * 200)).startswith("-2 ± 2.5%, 95% interval [-2.098, -1.902]")
    exact = ris.Exact(1.0)
    assert (exact.value, repr(exact)) == (math.e, "2.718281828 (exact; ln = 1)")
    for frozen in (result, exact, sums([1]), Wanted()):
        with pytest.raises(FrozenInstanceError):
            frozen.n = 0
    with pytest.raises(TypeError):
        ris.Estimate(0.0, 0.1, 10, 0)


def test_an_independent_factor_adds_its_error_in_squares():
    crude = estimate([0, 1] * 200)
    reach = stats.norm.ppf(0.975) * math.sqrt(1 / 399 + 0.01)
    assert widened(crude, 0.1, math.log(6)).interval() == pytest.approx((3 - 3 * reach, 3 + 3 * reach))
    assert widened(crude, 0.1).interval() == pytest.approx((0.5 - reach / 2, 0.5 + reach / 2))
    assert widened(estimate([0, 0]), 0.1) == estimate([0, 0])
    assert widened(estimate([0, 0]), 0.1, 1).interval() == (0, INF)


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize("scales", [(3, 7), (7, 3), (0, 3), (3, 0)])
def test_two_blocks_merge_to_the_sums_of_the_whole(in_logs, scales):
    parts = [scale * np.linspace(0, 1, size) ** 2 for scale, size in zip(scales, (640, 960), strict=True)]
    with np.errstate(divide="ignore"):
        blocks = [ris.Draws(np.log(part)) if in_logs else part for part in parts]
    first, second = (summarise(block, Wanted(ORDERS, ORDERS, audit=True)) for block in blocks)
    both, y = first.merge(second), np.concatenate(parts)
    assert (both.n, both.hits, both.binary, both.signed, both.weighted) == (1600, np.sum(y > 0), False, False, False)
    assert (both.log_mean, both.relative_variance, both.effective_size) == pytest.approx(
        (math.log(y.mean()), y.var(ddof=1) / y.mean() ** 2, y.sum() ** 2 / np.sum(y**2))
    )
    deviations = np.abs(np.concatenate([part - part.mean() for part in parts]))
    for k in ORDERS:
        assert both.log_moment(k) == pytest.approx(math.log(np.mean(y**k)))
        assert both.centred[k] == pytest.approx(np.sum((deviations / y.max()) ** k))
    for centred, values in ((False, y), (True, deviations)):
        assert both.effective_size_of(2, centred) == pytest.approx(np.sum(values**2) ** 2 / np.sum(values**4))
    assert both.effective_size_of(2) == both.effective_size_of(2, False)
    assert np.sort(both.top) * y.max() == pytest.approx(np.sort(y)[-1025:])
    assert np.sort(both.thin_top) * y.max() == pytest.approx(np.sort(y[::32]))
    assert (np.exp(both.head) if in_logs else both.head) == pytest.approx(y)


def test_what_is_kept_beside_the_sums():
    draws = ris.Draws(np.zeros(2), np.log([1, 5]), np.array([2.0, 6]), capped=3)
    plain, full = summarise(draws, Wanted()), summarise(draws, Wanted(audit=True, likelihood=True))
    assert (plain.work, plain.likelihood, len(plain.head), len(plain.thin_top), len(plain.rows)) == (
        None,
        None,
        0,
        0,
        0,
    )
    other = ris.Draws(np.zeros(2), np.zeros(2), np.ones(2), capped=1)
    both = full.merge(summarise(other, Wanted(audit=True, likelihood=True)))
    assert (both.capped, both.weighted, both.binary, sums(other).weighted) == (4, True, True, False)
    assert np.exp([both.work.log_mean, both.likelihood.log_mean]) == pytest.approx([2.5, 2])
    assert full.likelihood.centred == pytest.approx({2: 2 * 0.4**2, 3: 2 * 0.4**3})
    assert (len(full.work.top), len(full.likelihood.top), plain.merge(full).work) == (0, 0, None)
    assert [len(summarise(np.ones(9), Wanted(audit=True), 65536 + at).head) for at in (-4, 0, 4)] == [4, 0, 0]
    mixed = sums([0, 1]).merge(sums([-4, 2]))
    assert (mixed.signed, mixed.binary, mixed.shift, sums([0]).effective_size) == (True, False, math.log(4), 0)
    assert (sorted(mixed.top), sums([1, 1]).effective_size_of(2, True)) == ([0, 0.25, 0.5, 1], 0)
    assert [sums(y).binary for y in ([0, 0], [0, 2], [0.5, 1], [-1, 1])] == [True, False, False, False]


def test_batches():
    moments = summarise(np.array([1.0, 2, 3, -2, -4, -6, 0, 0, 0, 9]), Wanted(batch=3))
    expected = [[math.log(2), 1, 0.5 / math.sqrt(3)], [math.log(4), -1, 0.5 / math.sqrt(3)], [-INF, 0, 0]]
    assert moments.merge(moments).rows == pytest.approx(np.array(expected * 2))


def zhang_stephens(excess):
    """The estimator as the paper's appendix gives it, in its notation, with 30 + √n candidates."""
    x, n = sorted(excess), len(excess)
    m = 30 + int(math.sqrt(n))
    thetas = [1 / x[-1] + (1 - math.sqrt(m / (j - 0.5))) / 3 / x[int(n / 4 + 0.5) - 1] for j in range(1, m + 1)]

    def k(theta):
        return -sum(math.log(1 - theta * value) for value in x) / n

    profile = [n * (math.log(theta / k(theta)) + k(theta) - 1) for theta in thetas]
    return -k(sum(t / sum(math.exp(other - own) for other in profile) for t, own in zip(thetas, profile, strict=True)))


@pytest.mark.parametrize(("n", "count", "tail"), [(25, 25, 5), (100, 51, 11), (400, 400, 60), (1000, 1000, 95)])
@pytest.mark.parametrize("shape", [-0.3, 0.7])
def test_the_pareto_shape(n, count, tail, shape):
    y = np.append(np.zeros(n - count), stats.genpareto(shape).ppf((np.arange(count) + 0.5) / count))
    fitted = zhang_stephens(y[-tail:] - y[-tail - 1])
    assert estimate(y).pareto_k == pytest.approx((tail * fitted + 5) / (tail + 10), rel=1e-10)


def test_tails_that_have_no_shape():
    y = np.arange(1.0, 10)
    for values, tail in ((y, 4), (y, 9), (y - 1, 8), (1e3 + 1e-8 * y, 8), (np.maximum(y, 3), 8)):
        assert diagnostics.pareto_k(values, tail) is None
    assert diagnostics.pareto_k(1e-3 + 1e-11 * y, 8) == pytest.approx(diagnostics.pareto_k(y, 8), rel=1e-5)
    long = (np.arange(200_000) + 0.5) ** -0.7
    assert estimate(long).pareto_k == pytest.approx(diagnostics.pareto_k(long, 1024))


def some(count, n, value=2.0):
    return np.where(np.arange(n) < count, value, 0.0)


def carried(count, n=1000, size=1e-3):
    """Nearly constant draws, whose variance rests on so many of them."""
    return sums(2 + some(count, n, size))


@pytest.mark.parametrize(
    ("moments", "shape", "expected"),
    [
        (sums([1, 2], capped=1), None, ["1 of 2 paths did not end"]),
        (sums([0, 0]), None, ["crude sampling only"]),
        (sums([0, 0], weighted=True), None, ["No upper bound"]),
        (sums(some(29, 99, 1)), 9, ["Only 29 of 99"]),
        (sums(some(30, 99, 1)), 9, []),
        (sums(some(9, 9)), None, []),
        (sums(some(29, 99)), None, ["Only 29", "effective sample size is 29.0"]),
        (sums(some(31, 99)), None, []),
        (sums(some(19, 40)), None, ["Only 19", "effective sample size is 19.0"]),
        (sums(some(21, 40)), None, ["Only 21"]),
        (sums(some(5, 99, -2)), None, ["Only 5"]),
        (sums([10.9] + [1] * 99), None, []),
        (sums([11.1] + [1] * 99), None, ["carries 10%"]),
        (sums([6.3] + [1] * 19), None, []),
        (sums([6.4] + [1] * 19), None, ["carries 25%"]),
        (carried(28), 0.51, ["k-hat 0.51"]),
        (carried(28), 0.5, []),
        (carried(30), 0.51, []),  # the other draws make it 31.9
        (carried(2), None, ["One or two"]),
        (carried(2), 0.6, ["k-hat"]),
        (carried(3), None, []),
        (carried(2, 999), None, []),
        (carried(2, size=1e-6), None, ["One or two"]),
        (carried(2, size=1e-8), None, []),
    ],
)
def test_warnings(moments, shape, expected):
    found = diagnostics.warnings(moments, shape)
    assert len(found) == len(expected), found
    assert all(words in warning for words, warning in zip(expected, found, strict=True))


def test_an_effective_size_of_exactly_30_is_enough():
    assert diagnostics.warnings(sums(some(30, 64)), None) == []


def test_a_block_with_no_batches_merges_with_one_that_has_them():
    assert summarise(np.ones(4), Wanted()).merge(summarise(np.ones(4), Wanted(batch=2))).rows.shape == (2, 3)


def test_one_draw_has_no_variance_to_estimate():
    assert sums([2]).relative_variance == INF


def test_a_positive_value_is_printed_with_no_sign():
    assert repr(estimate([1, 3] * 200)).startswith("2 ± 2.5%")


def test_a_complement_keeps_the_absolute_error(ris_seed):
    chance = ris.estimate(lambda n, rng: 0.4 * rng.random(n), n=10_000, seed=ris_seed)
    assert complement(chance).interval() == pytest.approx([1 - end for end in chance.interval()[::-1]])
