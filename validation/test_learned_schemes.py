"""Cross-entropy and probabilistic bounded error: Ridder and Tuffin (2012)."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import ris
from ris.core.protocols import equip
from ris.markov import balanced_failure_biasing, cross_entropy, zero_variance
from ris.static import tune
from validation.models import queue, queue_truth, relative_moment, walk

source = pytest.mark.ris_source
P_BRE = ["weak-P-BRE", "expected-BRE", "strong-P-BRE"]


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


def exponential(rate):
    return stats.expon(scale=1 / rate)


def second_moment(e, rate):
    """Of P[Exp(1) < ε] sampled at the given rate."""
    return e * special.exprel((rate - 2) * e) / rate


def at_rate(e, rate):
    def sample(n, rng):
        x = rng.exponential(1 / rate, n)
        return (x < e) * np.exp(np.minimum(x, e) * (rate - 1)) / rate

    return equip(
        sample, log_moment=lambda k: math.log(e * special.exprel((k * (rate - 1) - rate) * e) / rate ** (k - 1))
    )


def truth(e):
    return -math.expm1(-e)


@source("RT 2012, Ex. 1; LT 2008, §5")
def test_cross_entropy_and_variance_minimisation_find_their_rates(rng):
    e = 0.01
    best = optimize.minimize_scalar(lambda rate: second_moment(e, rate), bounds=(50, 500)).x
    found = [
        tune(exponential, 1, np.negative, -e, rng, n=100_000, objective=o).parameter
        for o in ("cross-entropy", "variance")
    ]
    assert found == pytest.approx([2 / e, best], rel=0.04)  # 6 standard errors
    assert second_moment(e, found[1]) < second_moment(e, found[0])
    variances = [second_moment(e, rate) - truth(e) ** 2 for rate in (492.25, 158)]
    assert variances == pytest.approx([4.547e-4, 5.349e-5], rel=2e-4)


def one_pilot(size):
    """Cross-entropy from one crude pilot, drawn as its hits alone: the rate is one over their mean."""

    @ris.learner
    def learn(e, rng):
        if not (hits := rng.binomial(size(e), truth(e))):
            raise ris.NoHitError
        return at_rate(e, 1 / np.mean(-np.log1p(-truth(e) * rng.random(hits))))

    return learn


@source("RT 2012, Def. 2, Ex. 3")
def test_the_pilot_has_to_grow_with_the_rarity(certify, rng):
    sweep = [10.0**-power for power in range(1, 7)]
    certify(one_pilot(lambda e: int(200 / e)), sweep, P_BRE, truth=truth)
    certify(one_pilot(lambda e: 2000), sweep, refutes=P_BRE, truth=truth)
    with pytest.raises(ris.NoHitError, match="none of the 2,000 pilot draws hit"):
        tune(exponential, 1, np.negative, -1e-12, rng, n=2000, elite=None)


@source("RT 2012, Ex. 2, Remark 1")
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


@source("RT 2012, Props. 1-3")
@pytest.mark.full_only
def test_a_bounded_density_ratio_gives_probabilistic_bounded_error(certify):
    """A learned law within a factor of the swap, on each of at most b - 1 likely steps, inherits its bounded error."""

    @ris.learner
    def learn(e, rng):
        return queue(5, e).under(walk(5, (1 - e) * rng.uniform(0.95, 1)))

    certify(learn, [0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5], P_BRE, truth=lambda e: queue_truth(5, e))


RARITIES = [0.1, 1e-2, 1e-4, 1e-8, 1e-16]
BALANCED = (1 / 0.4 + 1 / (0.4 * 0.8)) / 4  # m_2 of balanced failure biasing on two_routes, at every ε


def two_routes(e):
    """State 2 is reached in one step or in two, each way with probability ε²."""
    return ris.Chain([[0, e, e * e, 1 - e - e * e], [0, 0, e, 1 - e], [0] * 4, [0] * 4], 0, 2, 3)


def density_ratio(e, sampler):
    """The most by which balanced failure biasing makes a path that hits likelier than the sampler does."""
    best, q = balanced_failure_biasing(two_routes(e)).matrix.toarray(), sampler.matrix.toarray()
    return max(best[0, 2] / q[0, 2], best[0, 1] * best[1, 2] / (q[0, 1] * q[1, 2]))


@source("RT 2012, Prop. 1")
@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.999])
def test_a_ratio_bounded_in_probability_gives_weak_bounded_error(alpha):
    """At each ε afresh, the learner finds 0.8·U for the probability of a failure, with U uniform.

    U exceeds 1 - alpha with probability alpha. No bound holds surely, since m_2 grows like 1/U².
    """
    bound = (1 - alpha) ** -2
    for e, u in itertools.product(RARITIES, np.linspace(1 - alpha, 1, 5)):
        sampler = balanced_failure_biasing(two_routes(e), 0.8 * u)
        assert density_ratio(e, sampler) == pytest.approx(u**-2)
        assert relative_moment(sampler, 2) == pytest.approx((1 + 0.8 * u) / (2 * (0.8 * u) ** 2))
        assert relative_moment(sampler, 2) < bound * BALANCED


@source("RT 2012, Prop. 2")
@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.999])
def test_a_ratio_bounded_at_all_rarities_at_once_gives_strong_bounded_error(alpha):
    """One uniform U serves every ε: the learner gives the direct route 0.4·U^(1 - ε), and the other the rest of 0.8."""

    def learned(e, u):
        direct = 0.4 * u ** (1 - e)
        return two_routes(e).under([[0, 0.8 - direct, direct, 0.2], [0, 0, 0.8, 0.2], [0] * 4, [0] * 4])

    for u in np.linspace(1 - alpha, 1, 4, endpoint=False):
        samplers = {e: learned(e, u) for e in RARITIES}
        assert max(itertools.starmap(density_ratio, samplers.items())) == pytest.approx(1 / u)
        moments = [relative_moment(sampler, 2) for sampler in samplers.values()]
        assert moments[-1] == pytest.approx((1 / u + 1 / (0.8 * (2 - u))) / 1.6)
        assert max(moments) < BALANCED / (1 - alpha)


@source("RT 2012, Prop. 3")
def test_transitions_near_the_zero_variance_ones_give_bounded_error_if_cycles_are_rare(rng):
    """The learner misses each zero-variance transition of a queue by a factor of 2 at most.

    Then m_2 ≤ E[2^T] under the zero-variance law, where a path takes T = 4 steps and two more for each rare cycle.
    """
    for e in RARITIES[1:]:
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


@source("RT 2012, Prop. 4, §6.2")
@pytest.mark.parametrize("e", [0.2, 0.05, 0.01])
def test_the_swap_and_the_zero_variance_matrix(e):
    b, rho = 20, (1 - e) / e
    assert relative_moment(queue(b, e).under(walk(b, 1 - e)), 2) == pytest.approx((1 - rho**-b) / (1 - 1 / rho))
    i = np.arange(1, b)
    assert zero_variance(queue(b, e)).matrix.diagonal(1)[1:] == pytest.approx(e * (rho ** (i + 1) - 1) / (rho**i - 1))


def experiment(paths, **options):
    return ris.learner(lambda k, rng: cross_entropy(queue(20, 1 / k), rng, paths=paths, start=walk(20, 0.5), **options))


@source("RT 2012, Prop. 5, §6.4")
@pytest.mark.parametrize(
    "k", [pytest.param(5, marks=pytest.mark.full_only), pytest.param(20, marks=pytest.mark.full_only), 100]
)
def test_the_papers_update_at_the_papers_size(rng, k):
    """At k = 100 it drops transitions that it did not see, and is then biased. With the floor it is not.

    Over a third of the samplers are biased, so the chance that none of 49 is lies below 1e-8.
    """
    samplers = [experiment(100_000, floor=0)(k, rng) for _ in range(9)]
    errors = [math.sqrt(math.exp(s.log_moment(2) - 2 * s.log_moment(1)) - 1) for s in samplers]
    assert 0.007 < np.median(errors) < 0.028
    more = (experiment(100_000, floor=0)(k, rng) for _ in range(40))
    assert k < 100 or any(sampler.bias for some in (samplers, more) for sampler in some)
    mended = experiment(100_000)(k, rng)
    assert mended.bias is None
    assert relative_moment(mended, 2) < 1.01


@source("RT 2012, §6.4, Figures")
def test_the_distribution_of_the_learned_error(certify, ris_profile):
    assert [queue_truth(20, 1 / k) for k in (5, 100)] == pytest.approx([2.7284841e-12, 1.1981803e-38], rel=1e-7, abs=0)
    paths = 100_000 if ris_profile == "full" else 3000
    certify(
        experiment(paths),
        [5, 10, 20, 50, 100],
        ["unbiased", "weak-P-BRE", "expected-BRE"],
        n=20_000,
        truth=lambda k: queue_truth(20, 1 / k),
    )
