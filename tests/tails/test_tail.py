import math
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import ris
from benchmarks.tails import KNOWN, covers
from ris.tails import store, survey

SURE = 1 - 1e-7  # the level of the intervals that must cover


def total(n, rng):
    terms = rng.exponential(size=(n, 10))
    return terms.sum(axis=1), terms


def assert_curve(tail, sf, scores):
    assert not tail.warnings
    for x in scores:
        assert covers(tail.sf(x), sf(x), SURE), (x, tail.sf(x), sf(x))
        assert tail.sf(x).relative_error <= 0.0501


@pytest.fixture
def tail(ris_seed):
    return ris.tail(total, 1e-6, seed=ris_seed)


def test_the_bulk_and_the_order_of_the_answers(tail):
    assert_curve(tail, stats.gamma(10).sf, np.linspace(1, 32, 20))
    assert tail.sf(-math.inf).interval() == (1, 1)
    assert covers(tail.mean(-math.inf), 10, SURE)
    assert covers(tail.isf(0.9), stats.gamma.isf(0.9, 10), SURE)
    values = [tail.sf(x).value for x in np.linspace(0, 32, 200)]
    assert values == sorted(values, reverse=True)
    assert tail.sf(tail.isf(1e-5)).value == pytest.approx(1e-5, rel=0.05)


def test_cases_follow_the_conditional_law(tail):
    cases = tail.cases(25, 300)
    assert cases.shape == (300, 10)
    assert cases.sum(axis=1).min() >= 25
    assert stats.kstest(stats.gamma.sf(cases.sum(axis=1), 10) / stats.gamma.sf(25, 10), "uniform").statistic < 0.25
    assert 200 < cases.distinct <= 300
    assert f"{cases.distinct} of these" in repr(cases)
    assert tail.cases(32, 100_000).distinct < 10_000
    assert type(cases.mean(axis=0)) is np.ndarray


@pytest.mark.parametrize(
    ("simulate", "law"),
    [
        (lambda n, rng: rng.normal(size=n), stats.norm()),
        (lambda n, rng: rng.exponential(size=(n, 2)).sum(axis=1), stats.gamma(2)),
        (lambda n, rng: rng.standard_cauchy(n), stats.cauchy()),
    ],
    ids=["normal", "gamma", "cauchy"],
)
def test_a_question_beyond_the_range_names_the_depth_that_answers_it(ris_seed, simulate, law):
    tail, x = ris.tail(simulate, 1e-4, rel_error=0.1, seed=ris_seed), law.isf(1e-14)
    with pytest.raises(ValueError, match="down_to=1e-09"):
        tail.isf(1e-9)
    with pytest.raises(ValueError, match="beyond this tail") as caught:
        tail.mean(x)
    assert 1e-80 < float(str(caught.value).partition("down_to=")[2].partition(",")[0]) <= 1e-14


def test_down_to_the_end_of_the_floats(ris_seed):
    tail = ris.tail(lambda n, rng: rng.normal(size=(n, 2)).sum(axis=1) / 2**0.5, 1e-300, rel_error=0.2, seed=ris_seed)
    for x in (3, 20, 37):
        low, high = tail.sf(x).log_interval(SURE)
        assert low < special.log_ndtr(-x) < high < low + 2.5
    assert covers(tail.isf(1e-300), stats.norm.isf(1e-300), SURE)
    assert len(str(tail).splitlines()) < 16


def test_a_score_with_a_top(ris_seed):
    tail = ris.tail(lambda n, rng: rng.integers(1, 7, (n, 4)).sum(axis=1), 1e-9, seed=ris_seed)
    assert_curve(tail, {24: 6.0**-4, 23: 5 * 6.0**-4, 22.5: 5 * 6.0**-4}.get, [24, 23, 22.5])
    assert (tail.isf(2e-3).value, tail.isf(1e-9).interval()) == (23, (24, math.inf))
    assert (tail.sf(25).value, tail.sf(25).interval()) == (0, (0, 1))
    assert "No run scored above 24" in str(tail.sf(25))


def test_an_infinite_mean_has_no_interval(ris_seed):
    def simulate(n, rng):
        x = rng.standard_cauchy(n)
        return x, np.column_stack([x, rng.normal(size=n)])

    tail = ris.tail(simulate, 1e-5, rel_error=0.1, seed=ris_seed)
    for answer in (tail.mean(0), tail.mean(1e4), tail.details(100)[0]):
        assert answer.interval() == (-math.inf, math.inf)
        assert "may be infinite" in answer.warnings[0]
    assert covers(light := tail.details(100)[1], 0, SURE)
    assert light.error < 0.2


def two_ways(n, rng):
    z = rng.normal(size=(n, 16))
    return np.maximum(z[:, :8].sum(axis=1), 15 + 30 * (z[:, 8:].sum(axis=1) - 15))


def two_ways_sf(x):
    return 1 - stats.norm.cdf(x / 8**0.5) * stats.norm.cdf((15 + (x - 15) / 30) / 8**0.5)


@pytest.mark.parametrize(
    ("simulate", "sf", "scores"),
    [
        (lambda n, rng: rng.normal(size=(n, 12)).max(axis=1), lambda x: 1 - stats.norm.cdf(x) ** 12, [2, 4, 5, 6]),
        (lambda n, rng: abs(rng.normal(size=(n, 9)).sum(axis=1)), lambda x: 2 * stats.norm.sf(x / 3), [3, 9, 18]),
        (two_ways, two_ways_sf, [5, 12, 14, 15, 18, 40]),
        (lambda n, rng: (rng.exponential(size=n) - 15).clip(0), lambda x: math.exp(-x - 15), [1e-9, 2, 5]),
    ],
    ids=["many regions", "two sides", "a way that shows late", "a plateau"],
)
def test_awkward_shapes(ris_seed, simulate, sf, scores):
    assert_curve(ris.tail(simulate, 1e-9, seed=ris_seed), sf, scores)


def test_probes_wait_for_a_proposal_that_reaches_the_end(ris_seed, monkeypatch):
    """The first fit is spoilt, as it is by chance on some seeds. The second way is found by probes alone."""
    refined, fits = survey.refined, []

    def short_at_first(target, *arguments, **named):
        plain = survey.Normals.at(target.layout, np.zeros((1, target.layout.dimension)))
        first = survey.Fit(survey.Proposal.even(target.layout, plain), None, 1.0)
        fits.append(refined(target, *arguments, **named) if fits else first)
        return fits[-1]

    monkeypatch.setattr(survey, "refined", short_at_first)
    answer = ris.tail(two_ways, 1e-9, rel_error=0.1, seed=ris_seed).sf(16)
    assert covers(answer, two_ways_sf(16), SURE)
    assert answer.relative_error < 0.2


def test_climbs_take_what_a_poor_proposal_misses(ris_seed, monkeypatch):
    def one_sided(target, proposal, *arguments, **named):
        laws = survey.Normals.at(target.layout, np.array([[0.0], [2.0], [4.0]]), 0.5)
        return survey.Fit(survey.Proposal.even(target.layout, laws), None, 1.0)

    monkeypatch.setattr(survey, "refined", one_sided)
    monkeypatch.setattr(survey, "found_by_probes", lambda target, fit, hits, *_: hits[:0])
    tail = ris.tail(lambda n, rng: abs(rng.normal(size=n)), 1e-5, seed=ris_seed)
    assert "splitting" in tail.scheme
    for x in (1, 3, 4.4):
        assert covers(tail.sf(x), 2 * stats.norm.sf(x), SURE)


def test_a_model_goes_to_its_threshold(ris_seed):
    def one_run(rng):
        return (x := rng.exponential()), 2 * x

    tail = ris.tail(model := ris.Simulation(one_run, 12, vectorized=False), rel_error=0.1, seed=ris_seed)
    assert covers(tail.sf(12), math.exp(-12), SURE)
    assert covers(tail.details(12)[0], 26, SURE)
    assert tail.cases(12, 5).shape == (5,)
    assert ris.estimate(model, rel_error=0.1, seed=ris_seed).value == pytest.approx(math.exp(-12), rel=0.6)


def slopes(log_gamma, parameters):
    def moved(name, by):
        return log_gamma(**parameters | {name: parameters[name] + by})

    return {name: (moved(name, 1e-6) - moved(name, -1e-6)) / 2e-6 for name in parameters}


@pytest.mark.parametrize(
    ("family", "parameters", "unknown"),
    [
        (stats.lognorm, {"s": 0.3, "loc": 0, "scale": 2}, ()),
        (stats.gumbel_r, {"loc": 1, "scale": 0.2}, ()),
        (stats.uniform, {"loc": 0, "scale": 1}, ()),
        (stats.expon, {"loc": 0, "scale": 0.1}, ()),
        (stats.gamma, {"a": 0.5, "loc": 0, "scale": 0.1}, ("loc",)),
        (stats.binom, {"n": 3, "p": 0.2, "loc": 0}, ("n", "loc")),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_sensitivities(ris_seed, family, parameters, unknown):
    def log_gamma(**given):
        law = family(**given)
        if family is stats.binom:
            return math.log(law.pmf(range(4)) @ stats.norm.sf(6 - np.arange(4)))
        z, weights = np.polynomial.hermite_e.hermegauss(150)
        x = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))
        return math.log(weights @ stats.norm.sf(6 - x))

    model = ris.LimitState(lambda x: 6 - x[:, 0] - x[:, 1] + x[:, 2], [family(**parameters), stats.norm(), 0.0])
    tail = ris.tail(model, seed=ris_seed)
    answers, _, of_the_constant = tail.sensitivities()
    assert (answers.keys(), of_the_constant) == (parameters.keys(), {})
    fixed = {name: parameters[name] for name in unknown}
    known = {name: value for name, value in parameters.items() if name not in unknown}
    for name, truth in slopes(lambda **given: log_gamma(**given, **fixed), known).items():
        assert covers(answers[name], truth, SURE), (name, answers[name], truth)
        assert answers[name].error < abs(truth) / 2 + 1
    assert all(math.isnan(answers[name].value) and answers[name].warnings for name in unknown)


def test_sensitivities_under_a_copula(ris_seed):
    def log_gamma(loc, scale):
        return stats.norm.logsf((12 - loc) / math.sqrt(scale**2 + 1 + 2 * 0.6 * scale))

    inputs = [stats.norm(1, 2), stats.norm()]
    model = ris.LimitState(lambda x: 12 - x.sum(axis=1), inputs, correlation=[[1, 0.6], [0.6, 1]])
    answers = ris.tail(model, seed=ris_seed).sensitivities()[0]
    for name, truth in slopes(log_gamma, {"loc": 1, "scale": 2}).items():
        assert covers(answers[name], truth, SURE)
        assert answers[name].relative_error < 0.1


def test_what_it_shows(tail):
    lines = str(tail).splitlines()
    assert [line.split()[0] for line in lines[1:-1]] == ["0.1", "0.01", "0.001", "0.0001", "1e-05", "1e-06"]
    (axes,) = tail.plot().axes
    x, p = axes.lines[0].get_data()
    assert (axes.get_yscale(), len(axes.collections)) == ("log", 1)
    assert p == pytest.approx(stats.gamma.sf(x, 10), rel=0.4)
    assert "<img" in tail._repr_html_()


def test_the_same_bits_for_any_workers(ris_seed):
    with ThreadPoolExecutor(2) as threads:
        tails = [ris.tail(total, 1e-5, seed=ris_seed, **each) for each in ({}, {"workers": 2}, {"executor": threads})]
    assert len({(str(tail), tail.sf(20), tail.details(20)[3], tail.cases(20, 3).tobytes()) for tail in tails}) == 1


def test_seconds_end_it_with_a_word(ris_seed):
    def slow(n, rng):
        time.sleep(0.02)
        return rng.normal(size=n)

    tail = ris.tail(slow, 1e-100, seed=ris_seed, seconds=4)
    assert "time" in tail.warnings[0]
    assert tail.sf(1).interval() == (0, 1)
    assert "No intervals" in str(tail)


def test_an_interrupt_keeps_what_is_known(ris_seed):
    runs = []

    def interrupted(n, rng):
        runs.append(n)
        if sum(runs) > 1_000_000:
            raise KeyboardInterrupt
        return rng.normal(size=n)

    with pytest.raises(KeyboardInterrupt) as caught:
        ris.tail(interrupted, 1e-3, rel_error=1e-3, seed=ris_seed)
    assert caught.value.so_far.sf(2).value == pytest.approx(stats.norm.sf(2), rel=0.6)
    assert "Interrupted" in caught.value.so_far.warnings[-1]


def test_an_error_that_thinning_rules_out_does_not_draw_for_ever(ris_seed, monkeypatch):
    monkeypatch.setattr("ris.tails.result.Tail.relative_error", 0.06)
    tail = ris.tail(lambda n, rng: rng.normal(size=n), 1e-2, seed=ris_seed)
    assert "relative error of 0.06, not 0.05" in tail.warnings[0]


def test_memory_is_bounded_and_thinning_keeps_the_coverage(ris_seed, monkeypatch):
    monkeypatch.setattr(store, "FEWEST_RUNS", 30_000)
    monkeypatch.setattr(store, "MOST_RUNS", 30_000)
    ris.tail(lambda n, rng: rng.normal(size=n), 1e-2, seed=ris_seed)  # so that nothing is imported below
    tracemalloc.start()
    tail = ris.tail(lambda n, rng: rng.normal(size=n), 1e-2, rel_error=1e-6, seed=ris_seed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * tail.calls
    assert "at best" in tail.warnings[0]
    assert all(covers(tail.sf(x), stats.norm.sf(x), SURE) for x in (0, 1, 2))


def test_thinning_keeps_the_mean_of_a_sum(ris_seed):
    rng = np.random.default_rng(ris_seed)
    runs = store.KeptRuns(rng.normal(size=500), rng.normal(size=500), rng.integers(4, size=500), np.empty((500, 0)))
    kept = [runs.thinned(50, rng) for _ in range(2000)]
    sums = [np.exp(each.log_weights) @ np.sin(9 * each.scores) for each in (runs, *kept)]
    assert max(map(len, kept)) <= 50
    assert abs(np.mean(sums[1:]) - sums[0]) < 6 * stats.sem(sums[1:])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ris.tail(total), ValueError, "give down_to"),
        (lambda: ris.tail(total, 1e-310), ValueError, "at least 1e-300"),
        (lambda: ris.tail(total, 2), ValueError, "down_to"),
        (lambda: ris.tail(3, 0.1), TypeError, "simulator"),
        (lambda: ris.tail(lambda n, rng: (rng.random(n), np.ones((2, n))), 0.1), ris.SamplerError, "a row for each"),
        (lambda: ris.tail(lambda n, rng: np.sqrt(4 - rng.normal(size=n)) * -1, 1e-9), ris.SamplerError, "NaN"),
        (lambda: ris.tail(KNOWN["cauchy"]().subject, 0.1).details(1), ValueError, "no details"),
        (lambda: ris.tail(total, 0.1).sensitivities(), TypeError, "LimitState"),
        (lambda: ris.tail(total, 0.1).sf(math.nan), ValueError, "x must be"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
