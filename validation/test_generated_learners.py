"""Ridder and Tuffin's (2012) theorems about all learners, on generated learners for generated chains.

The propositions bound m_2 in every run that meets their condition, so they are checked exactly, run by run. The one
count has a false-alarm rate of FALSE_ALARM, and each verdict one of 1e-7.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ris
from ris.markov import zero_variance
from validation.catalogue.other_claims import EVERY, EXPECTED, STRONG, WEAK, learning
from validation.models import relative_moment

pytestmark = pytest.mark.usefixtures("certify")  # with that fixture, the examples follow --ris-seed
source = pytest.mark.ris_source
FALSE_ALARM = 1e-9
ROUNDING = 1 + 1e-6
RARITIES = [1e-4, 1e-8, 1e-16]
MOST_STATES = 4
FORWARD = 0.8  # what the reference scheme shares equally among the rare steps of a state
fresh = settings(max_examples=10, derandomize=False)
powers = st.floats(0.1, 2)


@dataclass(frozen=True)
class Model:
    """State i steps to i + 1 + j with probability ε^orders[i][j], unless that order is 0, and else to back[i].

    The target comes after these states. The last state, -1, ends a path.
    """

    orders: list
    back: list

    @property
    def size(self):
        return len(self.back)

    def completed(self, forward):
        matrix = np.zeros((self.size + 2, self.size + 2))
        matrix[: self.size] = forward
        matrix[range(self.size), self.back] += 1 - forward.sum(axis=1)
        return matrix

    def rare_steps(self, e):
        return np.array([[0] * (i + 1) + [e**b if b else 0 for b in row] + [0] for i, row in enumerate(self.orders)])

    def chain(self, e):
        return ris.Chain(self.completed(self.rare_steps(e)), 0, self.size, self.size + 1)

    @property
    def balanced(self):
        is_step = self.rare_steps(0.1) > 0
        return FORWARD * is_step / is_step.sum(axis=1, keepdims=True)

    def second_moment(self, e, forward):
        return relative_moment(self.chain(e).under(self.completed(forward)), 2)

    def greatest_product(self, factors):
        """Over the paths to the target, in a model with no cycles."""
        best, is_step = np.append(np.zeros(self.size), [1, 0]), self.balanced > 0
        for state in reversed(range(self.size)):
            best[state] = (factors[state] * best)[is_step[state]].max()
        return best[0]


@st.composite
def models(draw, cycles=False):
    size = draw(st.integers(1, MOST_STATES))
    orders = [[draw(st.integers(int(j == 0), 3)) for j in range(size - i)] for i in range(size)]
    return Model(orders, [draw(st.integers(-1, i - 1)) if cycles else -1 for i in range(size)])


def reference_bound(model):
    """K' of the proofs: at every ε, the balanced scheme's m_2 is at most 1 over the probability of its rarest hit."""
    return model.greatest_product(1 / np.where(model.balanced > 0, model.balanced, 1))


def uniforms(model, rng):
    return 1 - rng.random(model.balanced.shape)


@source("RT 2012, Prop. 1")
@fresh
@given(models(), powers)
def test_any_learner_whose_ratio_is_bounded_in_probability_has_weak_bounded_error(ris_seed, model, power):
    """Afresh at each ε, the learner finds U^power times each rare step of the balanced scheme.

    So the density ratio is at most exp(power·G), where G is a Gamma with one unit of shape for each step.
    """
    rng, runs, share = np.random.default_rng(ris_seed), 12, 0.99
    bound = reference_bound(model) * math.exp(power * stats.gamma(np.count_nonzero(model.balanced)).ppf(share))
    for e in RARITIES:
        reference, within = model.second_moment(e, model.balanced), 0
        assert reference < reference_bound(model) * ROUNDING
        for _ in range(runs):
            kept = uniforms(model, rng) ** power
            learned = model.second_moment(e, model.balanced * kept)
            assert reference / ROUNDING < learned < model.greatest_product(1 / kept) * reference * ROUNDING
            within += learned < bound
        assert within >= stats.binom(runs, share).ppf(FALSE_ALARM)


@source("RT 2012, Prop. 2")
@fresh
@given(models(), powers, st.floats(0, 3))
def test_any_learner_whose_ratio_is_bounded_at_all_rarities_has_strong_bounded_error(ris_seed, model, power, pace):
    """One U for each step serves every ε, with an exponent that swings between 0 and the power as ε falls."""
    rng = np.random.default_rng(ris_seed)
    for _ in range(5):
        least = uniforms(model, rng) ** power
        bound = model.greatest_product(1 / least) * reference_bound(model)
        for e in RARITIES:
            kept = least ** abs(math.cos(pace * math.log(e)))
            assert model.second_moment(e, model.balanced * kept) < bound * ROUNDING


@source("RT 2012, Prop. 3")
@fresh
@given(models(cycles=True), st.floats(1.1, 3))
def test_any_learner_near_the_zero_variance_law_has_weak_bounded_error(ris_seed, model, factor):
    """Each learned transition is within the factor K of the zero-variance one, under which m_2 ≤ E[K^T].

    A path without cycles has at most ``size`` steps, and every cycle has a rare one. So E[K^T] < 2·K^size.
    """
    rng, size = np.random.default_rng(ris_seed), model.size
    for e in RARITIES:
        p = model.completed(model.rare_steps(e))
        p[size, size] = 1
        values = np.linalg.matrix_power(p, 4096)[:, size]
        best = p[:size] * values / values[:size, None]
        assert zero_variance(model.chain(e)).matrix.toarray()[:size] == pytest.approx(best)
        bound = np.linalg.solve(np.eye(size) - factor * best[:, :size], factor * best[:, size])[0]
        assert bound < 2 * factor**size
        for _ in range(4):
            q = np.zeros_like(p)
            q[:size] = best * rng.uniform(1 / factor, 1, best.shape)
            q[:size] /= q[:size].sum(axis=1, keepdims=True)
            assert 1 / ROUNDING < relative_moment(model.chain(e).under(q), 2) < bound * ROUNDING


def power_law(scale, tail, growth, formulas):
    """RE = scale·ε^-growth·U^-tail, with the claims that Definition 2 makes true of it."""
    true = [] if growth else [WEAK, *[EXPECTED] * (tail < 0.5), *[STRONG] * (tail <= 0)]
    false = [claim for claim in EVERY.split() if claim not in true]
    return learning(lambda x, u: scale * math.exp(growth * x) * u**-tail, " ".join(true), " ".join(false), formulas)


@source("RT 2012, Def. 2")
@settings(fresh, max_examples=3)
@given(st.floats(1, 3), st.sampled_from([0, -0.1, 0.2, 0.55, 1]), st.sampled_from([0, 0.2]), st.booleans())
def test_no_generated_learner_gets_a_wrong_verdict(ris_seed, scale, tail, growth, formulas):
    case = power_law(scale, tail, growth, formulas or tail > 0)  # draws cannot measure the largest of such errors
    certificate = case.certify(ris_seed, n=20_000, alpha=1e-7)
    assert all(certificate[c].outcome in (right, "inconclusive") for c, right in case.expected.items()), certificate
