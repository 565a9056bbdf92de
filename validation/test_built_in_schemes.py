"""One table of the library's own schemes, under four checks: LE-k, BRM-k, the coverage function, and E[L] = 1."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import ris
from benchmarks.tails import KNOWN, covers, questions
from ris import markov, static, walks
from ris.certification.checks import least_levels
from ris.core.moments import Wanted, summarise
from ris.core.protocols import checked
from validation import prism_models
from validation.models import GAMMA, example_1, example_1_truth, queue, queue_truth, ruin, walk
from validation.papers import OTHERS

ALARM = 1e-7  # of each test of a coverage function
TOLERANCE = 0.1  # of its distance from the diagonal, as in the claim "coverage"
NOT_SCHEMES = {"check_lyapunov"}


class Row(NamedTuple):
    """``batch`` draws make one interval at the point ``covered``, which is the last unless it is given."""

    scheme: Callable
    sweep: list
    log_truth: Callable
    holds: str
    fails: str = ""
    batch: int = 500
    covered: float | None = None
    n: int | None = None


def of_example_1(scheme, sweep, *claims, **more):
    return Row(lambda e: scheme(example_1(e)), sweep, lambda e: math.log(example_1_truth(e)), *claims, **more)


def learned(learn):
    """One run of a learner at each point. What it learns is a chain's scheme, whose moments are exact."""
    sweep = [0.2, 0.1, 0.05, 0.02, 0.01]
    return Row(lambda e: learn(queue(4, e), RNG[0]), sweep, lambda e: math.log(queue_truth(4, e)), "LE-1")


def of_a_sum(scheme, sweep, *claims, **more):
    return Row(scheme, sweep, lambda n: special.log_ndtr(-math.sqrt(n)), *claims, **more)


def normal_sum(n):
    return ris.SumTail(stats.norm(), n, n)


def noisy_sum(n):
    return walks.NoisyTail(lambda x, rng: x + rng.normal(0, 0.1, len(x)), stats.norm(), n, n, (0.8 * n, 1.2 * n))


def on_uniforms(scheme):
    """An exponential life below ε, as an integral over the unit square."""

    def at(e):
        return scheme(lambda u: e * np.exp(-e * u[:, 0]) * (0.5 + u[:, 1]))

    return Row(at, SMALL, lambda e: math.log(-math.expm1(-e)), "LE-4 BRM-4", batch=100, n=4096)


def pair(e):
    """Two components, each of which is repaired at the rate 1."""
    return markov.System([markov.Component("a", 2, e, 1)])


def tuned(b):
    return static.tune(lambda mean: stats.norm(mean), 0, lambda x: x, b, RNG[0], n=4000)


def controlled(e):
    return markov.control_variate(queue(3, e), [0, 0, 0, 0])


RNG = [None]  # of the test that is running, for the learners
SMALL, STEPS = [1e-1, 1e-2, 1e-4, 1e-6, 1e-8], [10, 20, 40, 80, 160]
BOUNDED, L = "LE-4 BRM-4", " unit-likelihood"
TABLE = {
    "crude": of_example_1(markov.crude, [0.3, 0.2, 0.1, 0.05, 0.03], L, "LE BRE", covered=0.3),
    "simple_failure_biasing": of_example_1(markov.simple_failure_biasing, SMALL, L, "LE BRE", covered=0.1),
    "balanced_failure_biasing": of_example_1(markov.balanced_failure_biasing, SMALL, BOUNDED + L),
    "balanced_likelihood_ratios": Row(
        lambda e: markov.balanced_likelihood_ratios(pair(e).chain()), SMALL, lambda e: math.log(e / (1 + e)), BOUNDED
    ),
    "zero_variance": of_example_1(lambda chain: markov.zero_variance(chain, "best-path"), SMALL, BOUNDED, covered=0.1),
    "control_variate": Row(
        controlled, [0.3, 0.2, 0.1, 0.05, 0.03], lambda e: math.log(queue_truth(3, e)), "", "LE BRE", covered=0.3
    ),
    "cross_entropy": learned(lambda chain, rng: markov.cross_entropy(chain, rng, paths=2000, start=walk(4, 0.5))),
    "adaptive_monte_carlo": learned(lambda chain, rng: markov.adaptive_monte_carlo(chain, np.eye(5), rng, paths=300)),
    "stochastic_approximation": learned(markov.stochastic_approximation),
    "fixed_twist": of_a_sum(lambda n: walks.fixed_twist(normal_sum(n)), [*STEPS, 1000], "LE-4", "BRE", batch=1000),
    "retwist": of_a_sum(lambda n: walks.retwist(normal_sum(n)), [8, 12, 20, 40, 80], "LE-3 BRM-3", covered=20),
    "subsolution": of_a_sum(
        lambda n: walks.subsolution(walks.HalfSpaces(stats.norm(), n, [[1]], [n])), [*STEPS, 640], "LE-3", "BRE"
    ),
    "mixed_twist": of_a_sum(lambda n: walks.mixed_twist(noisy_sum(n), np.asarray), STEPS, "LE", "BRE", covered=40),
    "two_stage": of_a_sum(
        lambda n: walks.two_stage(noisy_sum(n), 50, 8 * math.isqrt(n)), [9, 16, 36, 64, 144], "LE BRE", batch=50, n=2048
    ),
    "siegmund": Row(
        lambda b: walks.siegmund(ris.Ruin(stats.expon(), stats.expon(scale=2), b)),
        [3, 5, 10, 20, 40],
        lambda b: -b / 2 - math.log(2),
        BOUNDED,
        batch=100,
    ),
    "asmussen_kroese": Row(
        lambda b: walks.asmussen_kroese(ruin(b)), [*GAMMA], lambda b: math.log(GAMMA[b]), "", covered=10
    ),
    "blanchet_glynn": Row(
        lambda b: walks.blanchet_glynn(ruin(b), shift=5), [10], lambda b: math.log(GAMMA[b]), "", batch=200
    ),
    "tune": Row(tuned, [3, 4, 6, 8, 11, 15], lambda b: special.log_ndtr(-b), "LE", "BRE", batch=1000),
    "subset_simulation": Row(
        lambda b: static.subset_simulation(ris.LimitState(lambda x: b - x[:, 0], [stats.norm()])),
        [2],
        lambda b: special.log_ndtr(-b),
        "",
        batch=20,
    ),
    "splitting": Row(
        lambda size: ris.splitting(prism_models.read(prism_models.QUEUE, "P=? [ q>0 U q=K ]", K=size)),
        [6],
        lambda size: -math.log(2**size - 1),
        "",
    ),
    "antithetic": on_uniforms(lambda f: static.antithetic(f, 2)),
    "shifted_lattice": on_uniforms(lambda f: static.shifted_lattice(f, 2, 8)),
    "digital_net": on_uniforms(lambda f: static.digital_net(f, 2, 8, scramble=False)),
}


@pytest.fixture
def row(request, rng):
    RNG[0] = rng
    return TABLE[request.param]._replace(scheme=cache(TABLE[request.param].scheme))


@OTHERS(
    "Built-in schemes",
    "Each scheme of the library has its row in one table, with the orders of logarithmic efficiency and of bounded "
    "moments that it has or lacks, and E[L] = 1 where its paths that miss are drawn often enough to show that.",
)
@pytest.mark.parametrize("row", [name for name, row in TABLE.items() if row.holds or row.fails], indirect=True)
def test_the_moments_of_a_built_in_scheme(certify, audit, row):
    options = {"log_truth": row.log_truth, "n": row.n, "audit": audit}
    certify(row.scheme, row.sweep, row.holds.split(), refutes=row.fails.split(), **options)


def assert_diagonal(levels):
    """By the Kolmogorov–Smirnov distance, with the band of Massart (1990)."""
    band = math.sqrt(math.log(2 / ALARM) / (2 * len(levels)))
    assert stats.ks_1samp(levels, stats.uniform.cdf, method="asymp").statistic < TOLERANCE + band


@OTHERS(
    "Built-in schemes", "Schruben's coverage function of each does not leave the diagonal, at one point of its sweep."
)
@pytest.mark.parametrize("row", TABLE, indirect=True)
def test_the_coverage_of_a_built_in_scheme(rng, deeply, row):
    point = row.covered or row.sweep[-1]
    draws = checked(row.scheme(point)(n := deeply(200, 2000) * row.batch, rng), n)
    assert_diagonal(least_levels(summarise(draws, Wanted(batch=row.batch)).rows, row.log_truth(point)))


@OTHERS("Built-in schemes")
def test_the_table_has_every_scheme():
    names = {name for package in (markov, walks, static) for name in package.__all__ if name.islower()}
    assert names - NOT_SCHEMES | {"splitting"} == TABLE.keys()


FAILURE = 1e-3
PAIR = pair(FAILURE)
MODELS = {
    "limit state": (ris.LimitState(lambda x: 5 - x.sum(axis=1) / 2, [stats.norm()] * 4), stats.norm.sf(5)),
    "simulator": (ris.Simulation(lambda n, rng: rng.exponential(size=(n, 2)).sum(axis=1), 12), 13 * math.exp(-12)),
    "mean time to failure": (PAIR.mttf(), (1 + 3 * FAILURE) / (2 * FAILURE**2)),
    "unavailability": (PAIR.unavailability(), (FAILURE / (1 + FAILURE)) ** 2),
}


@OTHERS(
    "Built-in models",
    "The intervals of `ris.estimate` keep their coverage for a limit state, a simulator, a mean time to failure and an "
    "unavailability.",
)
@pytest.mark.parametrize("name", MODELS)
def test_the_coverage_of_a_model(ris_seed, deeply, name):
    """An interval may be wider than it need be, so only the misses are counted: at the levels 50%, 95% and 99.9%."""
    (model, truth), runs = MODELS[name], deeply(16, 200)
    results = [ris.estimate(model, n=4000, seed=ris_seed + run) for run in range(runs)]
    assert max(result.relative_error for result in results) < 0.1
    for level in (0.5, 0.95, 0.999):
        assert sum(not covers(result, truth, level) for result in results) <= stats.binom.isf(ALARM, runs, 1 - level)


@OTHERS(
    "Whole tails",
    "The probabilities, quantiles, shortfalls, details and sensitivities of `ris.tail` agree with closed forms and "
    "recursions.",
)
@pytest.mark.parametrize("name", ["exponentials", "pareto", "weighted_normals"])
def test_the_answers_of_a_tail(ris_seed, deeply, name):
    known = KNOWN[name]()
    for run in range(deeply(1, 10)):
        for kind, answer, truth in questions(known, ris.tail(known.subject, known.down_to, seed=ris_seed + run)):
            assert covers(answer, truth, 1 - ALARM), (kind, answer, truth)
            assert answer.error < abs(truth) / 4 + 0.1
