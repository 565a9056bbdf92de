"""Learners whose relative error has a known law."""

import math

import numpy as np
import pytest

import ris
from ris.core.protocols import equip

CLAIMS = ["weak-P-BRE", "expected-BRE", "strong-P-BRE"]
SWEEP = [10.0**-power for power in range(1, 7)]


def learner(error, formulas=True):
    @ris.learner
    def learn(e, rng):
        m2 = 1 + error(e, rng) ** 2
        known = {"log_moment": lambda k: k * math.log(e) + (k - 1) * math.log(m2)} if formulas else {}
        return equip(lambda n, rng: (rng.random(n) * m2 < 1) * m2 * e, **known)

    return learn


def outcomes(learn, seed, claims=CLAIMS):
    return [v.outcome for v in ris.certify(learn, SWEEP, claims, truth=lambda e: e, seed=seed).values()]


@pytest.mark.parametrize("formulas", [True, False])
@pytest.mark.parametrize(("power", "outcome"), [(0, "holds"), (-0.15, "fails")])
def test_bounded_and_growing_errors(ris_seed, formulas, power, outcome):
    assert outcomes(learner(lambda e, rng: rng.uniform(0.9, 1.1) * e**power, formulas), ris_seed) == [outcome] * 3


def test_a_tight_but_unbounded_error_is_never_strongly_bounded(ris_seed):
    weak, _, strong = outcomes(learner(lambda e, rng: 0.3 * rng.random() ** -0.6), ris_seed)
    assert weak != "fails"
    assert strong != "holds"


def test_a_faint_power_tail_is_not_taken_for_a_bounded_error(ris_seed):
    """Among the first runs, the largest error is seldom 1.5 times the 90% quantile."""
    assert outcomes(learner(lambda e, rng: 0.1 * rng.random() ** -0.11), ris_seed, ["strong-P-BRE"]) != ["holds"]


@pytest.mark.parametrize(("power", "wrong"), [(0.55, "holds"), (0.1, "fails")])
def test_the_expected_error_is_that_of_its_square(ris_seed, power, wrong):
    """E[RE] is finite for both powers, and E[RE²] only for the second."""
    assert outcomes(learner(lambda e, rng: 0.1 * rng.random() ** -power), ris_seed, ["expected-BRE"]) != [wrong]


def test_a_learner_with_a_few_very_bad_runs_is_not_called_biased(ris_seed):
    """A block of draws from such a run has no hit, so the mean falls short by many of its standard errors."""
    assert outcomes(learner(lambda e, rng: rng.random() ** -1.5), ris_seed, ["weak-P-BRE"]) != ["fails"]


def test_pilots_that_stop_hitting_refute(ris_seed):
    def error(e, rng):
        if not rng.binomial(1000, e):
            raise ris.NoHitError("no hit")
        return 1.0

    assert outcomes(learner(error), ris_seed) == ["fails"] * 3


def test_a_steady_learner_that_is_biased_is_not_certified(ris_seed):
    biased = ris.learner(lambda e, rng: lambda n, rng: np.full(n, 0.97 * e))
    assert outcomes(biased, ris_seed, ["weak-P-BRE"]) == ["fails"]


def test_a_plain_scheme_is_refused():
    with pytest.raises(ValueError, match=r"ris\.learner"):
        ris.certify(lambda e: None, SWEEP, "weak-P-BRE")
