"""Ridder and Tuffin (2012), in the paper's order.

The propositions bound m_2 in every run that meets their condition, so they are checked exactly, run by run.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ris
from calibration.catalogue.other_claims import EVERY, EXPECTED, STRONG, WEAK, learning
from ris.markov import balanced_failure_biasing, cross_entropy, zero_variance
from ris.static import tune
from validation.models import FALSE_ALARM, at_rate, exponential, queue, queue_truth, relative_moment, truth, walk
from validation.papers import RT


@RT(
    "Ex. 1",
    "For P[Exp(1) < ε] with a small ε, cross-entropy learns a sampling rate close to 2/ε.",
    misprint="The two variances in the exponential example differ by a factor of 8.5, not 12.",
)
def test_cross_entropy_learns_twice_the_rate_of_the_event(rng):
    e = 0.01
    assert tune(exponential, 1, np.negative, -e, rng, n=100_000).parameter == pytest.approx(2 / e, rel=0.04)
    results = [ris.estimate(at_rate(e, rate), n=400_000, seed=int(rng.integers(2**32))) for rate in (492.25, 158)]
    variances = [result.n * (result.value * result.relative_error) ** 2 for result in results]
    assert variances == pytest.approx([4.547e-4, 5.349e-5], rel=0.06)  # 6.5 standard errors


@RT(
    "Ex. 2, Remark 1",
    "For the tail of a sum of exponentials, multilevel cross-entropy finds the best mean. The variance of a draw "
    "from the learned scheme is the average, over learning runs, of its variance given what was learned.",
)
def test_multilevel_cross_entropy_on_a_sum(rng):
    """Five exponentials above 40. The best mean is E[S | S > 40]/5; a learned scheme's variance is in closed form."""
    gamma, runs = stats.gamma(5).sf(40), 30
    samplers = [
        tune(lambda mean: stats.expon(scale=mean), 1, lambda x: x.sum(axis=1), 40, rng, n=2000, dimension=5)
        for _ in range(runs)
    ]
    means = np.array([sampler.parameter for sampler in samplers])
    assert means == pytest.approx(stats.gamma(6).sf(40) / gamma, rel=0.03)
    assert 1e-4 < means.std() / means.mean() < 0.01
    conditional = (means / (2 - 1 / means)) ** 5 * stats.gamma(5).sf(40 * (2 - 1 / means)) - gamma**2
    y = np.exp(np.concatenate([sampler(40_000, rng).log_y for sampler in samplers]))
    assert abs(y.mean() - gamma) < 5.5 * stats.sem(y)
    assert abs(y.var() - conditional.mean()) < 5.5 * stats.sem((y - gamma) ** 2)


P_BRE = ["weak-P-BRE", "expected-BRE", "strong-P-BRE"]


def one_pilot(size):
    """Cross-entropy from one crude pilot, drawn as its hits alone: the rate is one over their mean."""

    @ris.learner
    def learn(e, rng):
        if not (hits := rng.binomial(size(e), truth(e))):
            raise ris.NoHitError
        return at_rate(e, 1 / np.mean(-np.log1p(-truth(e) * rng.random(hits))))

    return learn


@RT(
    "Defs. 1, 2; Ex. 3",
    "A scheme for P[Exp(1) < ε] that is learned from one crude pilot has probabilistic bounded relative error if "
    "the pilot grows like 1/ε, but not if the pilot's size is fixed.",
)
def test_the_pilot_has_to_grow_with_the_rarity(certify, rng):
    sweep = [10.0**-power for power in range(1, 7)]
    certify(one_pilot(lambda e: int(200 / e)), sweep, P_BRE, truth=truth)
    certify(one_pilot(lambda e: 2000), sweep, refutes=P_BRE, truth=truth)
    with pytest.raises(ris.NoHitError, match="none of the 2,000 pilot draws hit"):
        tune(exponential, 1, np.negative, -1e-12, rng, n=2000, elite=None)


some = settings(max_examples=10, derandomize=False)


def power_law(scale, tail, growth, formulas):
    """RE = scale·ε^-growth·U^-tail, with the claims that Definition 2 makes true of it."""
    true = [] if growth else [WEAK, *[EXPECTED] * (tail < 0.5), *[STRONG] * (tail <= 0)]
    false = [claim for claim in EVERY.split() if claim not in true]
    return learning(lambda x, u: scale * math.exp(growth * x) * u**-tail, " ".join(true), " ".join(false), formulas)


@RT(
    "Def. 2",
    "For generated learners whose relative error is a power of ε times a power of a uniform number, no verdict of "
    "`ris.certify` contradicts the three definitions. The weak one is decided if the error grows or is not random; "
    "otherwise the runs may be too few for its quantiles.",
)
@settings(some, max_examples=3)
@given(st.floats(1, 3), st.sampled_from([0, -0.1, 0.2, 0.55, 1]), st.sampled_from([0, 0.2]), st.booleans())
def test_no_generated_learner_gets_a_wrong_verdict(ris_seed, scale, tail, growth, formulas):
    case = power_law(scale, tail, growth, formulas or tail > 0)  # draws cannot measure the largest of such errors
    certificate = case.certify(ris_seed, n=20_000, alpha=1e-7)
    assert all(certificate[c].outcome in (right, "inconclusive") for c, right in case.expected.items()), certificate
    assert certificate[WEAK].outcome != "inconclusive" or (tail and not growth), certificate


@RT(
    "Def. 2",
    "For a learner that stays close to the swapped rates of an M/M/1 queue, `ris.certify` finds the relative error "
    "bounded in mean, and in probability in both the weak and the strong sense.",
)
def test_a_bounded_density_ratio_gives_probabilistic_bounded_error(certify):
    """A learned law within a factor of the swap, on each of at most b - 1 likely steps, inherits its bounded error."""

    @ris.learner
    def learn(e, rng):
        return queue(5, e).under(walk(5, (1 - e) * rng.uniform(0.95, 1)))

    certify(learn, [0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5], P_BRE, truth=lambda e: queue_truth(5, e))


EPSILONS = [0.1, 1e-2, 1e-4, 1e-8, 1e-16]
BALANCED = (1 / 0.4 + 1 / (0.4 * 0.8)) / 4  # m_2 of balanced failure biasing on two_routes, at every ε


def two_routes(e):
    """State 2 is reached in one step or in two, each way with probability ε²."""
    return ris.Chain([[0, e, e * e, 1 - e - e * e], [0, 0, e, 1 - e], [0] * 4, [0] * 4], 0, 2, 3)


def density_ratio(e, sampler):
    """The most by which balanced failure biasing makes a path that hits likelier than the sampler does."""
    best, q = balanced_failure_biasing(two_routes(e)).matrix.toarray(), sampler.matrix.toarray()
    return max(best[0, 2] / q[0, 2], best[0, 1] * best[1, 2] / (q[0, 1] * q[1, 2]))


@RT(
    "Prop. 1",
    "If, at each ε, a scheme with bounded relative error has at most K times the density of the learned law with a "
    "given probability, then the learned m_2 is at most K times that scheme's with that probability. This weak "
    "probabilistic bounded relative error is tested exactly, for a learner that draws its probability of failure at "
    "random.",
)
@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.999])
def test_a_ratio_bounded_in_probability_gives_weak_bounded_error(alpha):
    """At each ε afresh, the learner finds 0.8·U for the probability of a failure, with U uniform.

    U exceeds 1 - alpha with probability alpha. No bound holds surely, since m_2 grows like 1/U².
    """
    bound = (1 - alpha) ** -2
    for e, u in itertools.product(EPSILONS, np.linspace(1 - alpha, 1, 5)):
        sampler = balanced_failure_biasing(two_routes(e), 0.8 * u)
        assert density_ratio(e, sampler) == pytest.approx(u**-2)
        assert relative_moment(sampler, 2) == pytest.approx((1 + 0.8 * u) / (2 * (0.8 * u) ** 2))
        assert relative_moment(sampler, 2) < bound * BALANCED


ROUNDING = 1 + 1e-6
RARITIES = [1e-4, 1e-8, 1e-16]
MOST_STATES = 4
FORWARD = 0.8  # what the reference scheme shares equally among the rare steps of a state
exponents = st.floats(0.1, 2)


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


@RT(
    "Prop. 1",
    "On generated chains without cycles, a generated learner shrinks each rare step of a balanced scheme by a "
    "random factor, afresh at each ε. In every run, m_2 is at most the greatest density ratio times the balanced "
    "scheme's m_2, so one bound holds with the same probability at each ε.",
)
@some
@given(models(), exponents)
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


@RT(
    "Prop. 2",
    "If one bound on the density ratio to a scheme with bounded relative error holds for all ε at once with a given "
    "probability, then so does one bound on the learned m_2. This strong probabilistic bounded relative error is "
    "tested exactly, for a learner that divides its probability between two routes at random.",
)
@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.999])
def test_a_ratio_bounded_at_all_rarities_at_once_gives_strong_bounded_error(alpha):
    """One uniform U serves every ε: the learner gives the direct route 0.4·U^(1 - ε), and the other the rest of 0.8."""

    def learned(e, u):
        direct = 0.4 * u ** (1 - e)
        return two_routes(e).under([[0, 0.8 - direct, direct, 0.2], [0, 0, 0.8, 0.2], [0] * 4, [0] * 4])

    for u in np.linspace(1 - alpha, 1, 4, endpoint=False):
        samplers = {e: learned(e, u) for e in EPSILONS}
        assert max(itertools.starmap(density_ratio, samplers.items())) == pytest.approx(1 / u)
        moments = [relative_moment(sampler, 2) for sampler in samplers.values()]
        assert moments[-1] == pytest.approx((1 / u + 1 / (0.8 * (2 - u))) / 1.6)
        assert max(moments) < BALANCED / (1 - alpha)


@RT(
    "Prop. 2",
    "On generated chains without cycles, if a generated learner's density ratio has one random bound for all ε, "
    "then so has its m_2.",
)
@some
@given(models(), exponents, st.floats(0, 3))
def test_any_learner_whose_ratio_is_bounded_at_all_rarities_has_strong_bounded_error(ris_seed, model, power, pace):
    """One U for each step serves every ε, with an exponent that swings between 0 and the power as ε falls."""
    rng = np.random.default_rng(ris_seed)
    for _ in range(5):
        least = uniforms(model, rng) ** power
        bound = model.greatest_product(1 / least) * reference_bound(model)
        for e in RARITIES:
            kept = least ** abs(math.cos(pace * math.log(e)))
            assert model.second_moment(e, model.balanced * kept) < bound * ROUNDING


@RT(
    "Prop. 3",
    "If cycles are rare and each learned transition is within a factor of 2 of the zero-variance one, then m_2 "
    "stays bounded as ε falls. This is tested exactly, for random perturbations on an M/M/1 queue. On a chain with "
    "a likely cycle, the same factor gives an infinite variance.",
)
def test_transitions_near_the_zero_variance_ones_give_bounded_error_if_cycles_are_rare(rng):
    """The learner misses each zero-variance transition of a queue by a factor of 2 at most.

    Then m_2 ≤ E[2^T] under the zero-variance law, where a path takes T = 4 steps and two more for each rare cycle.
    """
    for e in EPSILONS[1:]:
        values = np.array([0, *(queue_truth(5, e) / queue_truth(y, e) for y in range(1, 6))])
        best = np.zeros((6, 6))
        best[1:5] = walk(5, e).toarray()[1:5] * values / values[1:5, None]
        bound = np.linalg.solve(np.eye(4) - 2 * best[1:5, 1:5], 2 * best[1:5, 5])[0]
        assert 16 - 1e-9 < bound < 16 * (1 + 12 * e) + 1e-9
        for kept in rng.uniform(0.5, 0.99, (5, 6, 6)):
            q = best * kept
            q[1, 0] = 1 - q[1, 2]  # a step that the zero-variance law never takes
            q[2:5] /= q[2:5].sum(axis=1, keepdims=True)
            assert 1 / kept[1, 2] - 1e-9 < relative_moment(queue(5, e).under(q), 2) < bound
    likely_cycle = ris.Chain([[0.98, 0.01, 0.01], [0] * 3, [0] * 3], 0, 1, 2)  # the zero-variance row is 0.98, 0.02, 0
    assert likely_cycle.under([[0.96, 0.04, 0], [0] * 3, [0] * 3]).log_moment(2) == math.inf


@RT(
    "Prop. 3",
    "On generated chains with rare cycles, a generated learner whose transitions are within a factor K of the "
    "zero-variance ones has m_2 below 2K^s for ε from 1e-4 to 1e-16, where s is the number of states that a path "
    "can leave.",
)
@some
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


@RT(
    "Ex. 4, Prop. 4, §6.2",
    "For an M/M/1 queue with buffer b and up probability ε, swapping the rates gives m_2 = (1 − ρ^−b)/(1 − 1/ρ), "
    "where ρ = (1 − ε)/ε. The queue's zero-variance matrix is the one that the paper prints.",
)
@pytest.mark.parametrize("e", [0.2, 0.05, 0.01])
def test_the_swap_and_the_zero_variance_matrix(e):
    b, rho = 20, (1 - e) / e
    assert relative_moment(queue(b, e).under(walk(b, 1 - e)), 2) == pytest.approx((1 - rho**-b) / (1 - 1 / rho))
    i = np.arange(1, b)
    assert zero_variance(queue(b, e)).matrix.diagonal(1)[1:] == pytest.approx(e * (rho ** (i + 1) - 1) / (rho**i - 1))


def experiment(paths, **options):
    return ris.learner(lambda k, rng: cross_entropy(queue(20, 1 / k), rng, paths=paths, start=walk(20, 0.5), **options))


@RT(
    "Prop. 5, §6.4",
    "When cross-entropy learns the transitions of an M/M/1 queue with a buffer of 20, the relative error stays "
    "bounded in probability and in mean as the up probability falls.",
    misprint="The update in §6.4 gives probability 0 to transitions that its pilot did not see, which biases the "
    "estimator. `cross_entropy` keeps a floor under those probabilities, and the floor shrinks with ε.",
)
@pytest.mark.parametrize("k", [5, 20, 100])
def test_the_papers_update_at_the_papers_size(rng, k):
    """At k = 100 it drops transitions that it did not see, and is then biased. With the floor it is not.

    Over a third of the samplers are biased, so the chance that none of 49 is lies below 1e-8.
    """
    samplers = [experiment(100_000, floor=0)(k, rng) for _ in range(9)]
    errors = [math.sqrt(math.exp(s.log_moment(2) - 2 * s.log_moment(1)) - 1) for s in samplers]
    assert 0.007 < np.median(errors) < 0.028
    best = zero_variance(queue(20, 1 / k)).matrix.toarray()
    learned = [sampler.matrix.toarray() for sampler in samplers]
    assert 1 < np.median([(best[q > 0] / q[q > 0]).max() for q in learned]) < 20  # the ratio of Proposition 3
    more = (experiment(100_000, floor=0)(k, rng) for _ in range(40))
    assert k < 100 or any(sampler.bias for some in (samplers, more) for sampler in some)
    mended = experiment(100_000)(k, rng)
    assert mended.bias is None
    assert relative_moment(mended, 2) < 1.01


@RT("Prop. 5, §6.4")
def test_the_distribution_of_the_learned_error(certify, deeply):
    assert [queue_truth(20, 1 / k) for k in (5, 100)] == pytest.approx([2.7284841e-12, 1.1981803e-38], rel=1e-7, abs=0)
    paths = deeply(3000, 100_000)
    certify(
        experiment(paths),
        [5, 10, 20, 50, 100],
        ["unbiased", "weak-P-BRE", "expected-BRE"],
        n=20_000,
        truth=lambda k: queue_truth(20, 1 / k),
    )
