import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import ris
from benchmarks.problems import MANY_REGIONS, PROBLEMS
from ris.adaptive.sampling import UNCHECKED
from ris.static import subset_simulation
from ris.static.limit_state import to_inputs


class Counted:
    def __init__(self, g):
        self.g, self.calls = g, 0

    def __call__(self, x):
        self.calls += len(x)
        return self.g(x)


@pytest.mark.parametrize("name", PROBLEMS)
def test_known_probabilities(ris_seed, name):
    g, inputs, truth = PROBLEMS[name]
    error = 0.02 if name in MANY_REGIONS else 0.01
    result = ris.estimate(ris.LimitState(counted := Counted(g), inputs), rel_error=error, seed=ris_seed)
    assert result.relative_error <= error
    assert result.value == pytest.approx(truth, rel=5.5 * result.relative_error, abs=0)
    assert result.calls == counted.calls


@pytest.mark.parametrize("budget", [500, 3000, 20_000, 100_000])
def test_a_budget_is_kept(ris_seed, budget):
    """A whole search takes some ten thousand calls, so the third budget is enough for it on some seeds only."""
    g, inputs, truth = PROBLEMS["RP107"]
    result = ris.estimate(ris.LimitState(counted := Counted(g), inputs, budget=budget), seed=ris_seed)
    assert result.calls == counted.calls <= budget
    assert budget == 20_000 or (UNCHECKED.format("budget") in result.warnings) == (budget < 20_000)
    assert result.value == pytest.approx(truth, rel=6 * result.relative_error, abs=0)


def test_a_search_that_stalls_says_where():
    result = ris.estimate(ris.LimitState(lambda x: 2 - np.minimum(x[:, 0], 1), [stats.norm()]))
    assert "stalled at g = 1" in result.warnings[0]
    assert result.interval() == (0, 1)
    assert result.calls < 100_000  # most of them are blind probes


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda x: np.log(x[:, 0]) + 9, "g is NaN at x"),
        (lambda x: x.sum(), "each of the"),
        (lambda x: x[:, 0] > 3, "real number"),
    ],
)
def test_a_bad_function_is_named(g, message):
    with pytest.raises(ValueError, match=message):
        ris.estimate(ris.LimitState(g, [stats.norm()] * 2))


@pytest.mark.parametrize("root", [math.sqrt, np.sqrt, lambda r: float(r) ** 0.5])
def test_g_may_be_undefined_where_no_probability_lies(ris_seed, root):
    model = ris.LimitState(lambda x: [root(r) - s for r, s in x], [stats.norm(100, 10), stats.norm(6, 0.8)])
    result = ris.estimate(model, rel_error=0.03, seed=ris_seed)
    assert result.value == pytest.approx(1.6927e-5, rel=5.5 * result.relative_error, abs=0)


@pytest.mark.parametrize("edge", [1, 5])
def test_g_may_not_raise_where_probability_lies(ris_seed, edge):
    """The second edge is beyond any crude sample, on the side away from the failures."""
    model = ris.LimitState(lambda x: [6 - z + 0 * math.log(z + edge) for z, _ in x], [stats.norm()] * 2)
    with pytest.raises(ValueError, match=r"g raised ValueError at x = \[ ?-") as caught:
        ris.estimate(model, seed=ris_seed)
    assert float(str(caught.value).split("[")[1].split(",")[0]) <= -edge


@pytest.mark.parametrize(
    "g", [lambda x: 3 - x[0] if x[1] > 0 else 4, lambda x: 3 - x[0] - x[1], lambda x: 9 - math.exp(x[0])]
)
def test_a_g_of_one_row_is_recognised(g):
    with pytest.raises(ValueError, match=r"written for one row.*np\.where"):
        ris.estimate(ris.LimitState(g, [stats.norm()] * 2))


class Logistic(stats.rv_continuous):
    """Known by its density and distribution function alone."""

    def _logpdf(self, x):
        return stats.logistic.logpdf(x)

    def _cdf(self, x):
        return special.expit(x)


@pytest.mark.parametrize(
    ("law", "log_tail"),
    [
        (stats.expon(1, 2), lambda x: -(x - 1) / 2),
        (stats.gamma(3), lambda x: mpmath.log(mpmath.gammainc(3, x, regularized=True))),
        (stats.gumbel_r(), lambda x: mpmath.log(-mpmath.expm1(-mpmath.exp(-x)))),
        (Logistic()(), lambda x: -mpmath.log1p(mpmath.exp(x))),
    ],
)
def test_transforms_far_into_both_tails(law, log_tail):
    u = np.array([-5.0, 0.3, 9, 30])
    assert [float(log_tail(x)) for x in to_inputs([law])(u[:, None])[:, 0]] == pytest.approx(
        special.log_ndtr(-u), rel=1e-6
    )
    assert to_inputs([stats.gamma(3)])(np.array([[-30.0]])) ** 3 / 6 == pytest.approx(
        special.ndtr(-30), rel=1e-6, abs=0
    )


def test_subset_simulation_as_a_reference(ris_seed):
    def scheme(factor):
        def sampler(level):
            return lambda n, rng: factor * ((z := rng.normal(level, 1, n)) > level) * np.exp(level * (level / 2 - z))

        return sampler

    def reference(level):
        return subset_simulation(ris.LimitState(lambda x: level - x.sum(axis=1) / np.sqrt(2), [stats.norm()] * 2))

    result = ris.estimate(reference(5), n=2000, seed=ris_seed)
    assert result.value == pytest.approx(special.ndtr(-5), rel=6 * result.relative_error, abs=0)
    options = {"reference": reference, "seed": ris_seed}
    assert ris.certify(scheme(1), [2, 3], "unbiased", **options)["unbiased"].outcome == "holds"
    # A mean that is too low gets the whole budget. An eighth of it puts this gap far beyond chance.
    assert ris.certify(scheme(0.8), [2, 3], "unbiased", budget=2**20, **options)["unbiased"].outcome == "fails"
