"""The relations among moments in §2 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010), on the library's own sums."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ris
from ris.certification.evidence.sampled import centred_moment, relative_moment
from ris.core.moments import Wanted, summarise
from ris.core.protocols import equip
from ris.markov import balanced_failure_biasing, simple_failure_biasing
from validation.catalogue.plain import DECADES
from validation.models import black_box, example_1, example_1_truth, example_2_22

source = pytest.mark.ris_source
laws = st.lists(st.just(0.0) | st.floats(1e-3, 1e3), min_size=2, max_size=12).filter(any).map(np.array)
orders = st.floats(1, 6)
SLACK = 1 + 1e-9


def m(law, k):
    """The relative moment of the law that gives each listed value the same probability."""
    return math.exp(relative_moment(summarise(law, Wanted((k, k + 1, 2 * k))), k).y)


def c(law, k):
    return math.exp(centred_moment(summarise(law, Wanted(centred=(k, 2 * k))), k).y)


@source("LBTG 2010, Prop. 2.5")
@given(laws)
def test_relative_variance_is_the_second_moment_less_one(law):
    assert c(law, 2) == pytest.approx(m(law, 2) - 1, abs=1e-9)
    assert m(law, 2) == pytest.approx(np.mean(law**2) / law.mean() ** 2)


@source("LBTG 2010, Prop. 2.6")
@given(laws, orders)
def test_centred_and_plain_moments_bound_each_other(law, k):
    assert c(law, k) <= (m(law, k) + 1) * SLACK
    assert m(law, k) <= 2 ** (k - 1) * (c(law, k) + 1) * SLACK


@source("LBTG 2010, Prop. 2.7, Cor. 2.8")
@given(laws, orders, orders)
def test_moments_grow_with_their_order(law, j, k):
    assert m(law, min(j, k)) <= m(law, max(j, k)) * SLACK


@source("LBTG 2010, Ex. 2.4")
@given(laws, st.integers(1, 4))
def test_powers_have_ever_more_relative_variance(law, j):
    assert m(law**j, 2) <= m(law ** (j + 1), 2) * SLACK


@source("LBTG 2010, Prop. 2.10")
@given(laws, st.floats(1, 3), st.floats(1, 3))
def test_a_power_inherits_bounded_moments(law, power, k):
    assert m(law**power, k) <= m(law, power * k) * SLACK


@source("LBTG 2010, eq. (9), Prop. 2.17")
@given(laws.filter(lambda law: law.std() > 1e-3 * law.mean()), st.integers(2, 4))
def test_the_variance_of_the_empirical_variance(law, n):
    every_sample = np.stack(np.meshgrid(*[law / law.mean()] * n))
    variances = every_sample.var(axis=0, ddof=1).ravel()
    assert variances.var() == pytest.approx((c(law, 4) - (n - 3) / (n - 1) * c(law, 2) ** 2) / n, rel=1e-6)
    assert m(variances, 2) <= (n / (n - 1)) ** 2 * m(law, 4) / c(law, 2) ** 2 * SLACK


@source("LBTG 2010, Prop. 2.19")
@given(laws, st.floats(2, 6))
def test_the_two_vanish_together(law, k):
    assert c(law, k) <= m(law, k) * SLACK - 1
    assert m(law, k) <= (1 + c(law, k) ** (1 / k)) ** k * SLACK


@source("LBTG 2010, Prop. 2.21")
def test_vanishing_moments_bring_the_law_near_the_zero_variance_one(ris_seed):
    """The distance is E|Y/γ - 1|/2, at most half the root of m_2 - 1 ≈ ε². Balanced biasing stays away."""

    def distance(sampler):
        log_y = sampler(200_000, np.random.default_rng(ris_seed)).log_y
        return np.abs(np.expm1(log_y - sampler.log_truth)).mean() / 2

    for e in (0.1, 0.01, 0.001):
        chain, q = example_2_22(e)
        assert distance(chain.under(q)) < e / 2
        assert distance(balanced_failure_biasing(example_1(e))) > 0.5


@source("LBTG 2010, Ex. 2.3")
def test_pareto_has_bounded_moments_below_its_index_only(certify):
    def scheme(e):
        def log_moment(k):
            return k * math.log(e) + math.log((4 - e) / (4 - e - k)) if k < 4 - e else math.inf

        return equip(lambda n, rng: e * np.exp(rng.exponential(1 / (4 - e), n)), log_moment=log_moment)

    options = {"truth": lambda e: e * (4 - e) / (3 - e)}
    certify(scheme, DECADES, ["unbiased", "BRM-2", "BRM-3", "BRM-3.5"], refutes=["BRM-4", "LE-4"], **options)
    certify(black_box(scheme), DECADES, ["unbiased", "BRM-2"], refutes=["BRM-5"], **options)


@source("LBTG 2010, Ex. 2.9")
def test_a_signed_third_moment_of_zero_is_no_comfort(certify):
    def scheme(e):
        return lambda n, rng: rng.normal(e, math.sqrt(e), n)

    certify(scheme, [0.3, 0.1, 0.03, 0.01, 0.003], ["BNA"], refutes=["BRM-2", "BRM-3"], truth=lambda e: e)


@source("LBTG 2010, Ex. 2.12")
def test_efficient_without_bounded_error(certify):
    """γ = ε·exp(-1/ε) and σ² = exp(-2/ε), so m_2 = 1 + 1/ε²."""

    def scheme(e):
        return lambda n, rng: ris.Draws(np.where(rng.random(n) * (1 + e**-2) < 1, math.log(e + 1 / e) - 1 / e, -np.inf))

    sweep = [1 / 2, 1 / 3, 1 / 5, 1 / 8, 1 / 12, 1 / 18, 1 / 27, 1 / 40]
    certify(scheme, sweep, refutes=["BRE"], log_truth=lambda e: math.log(e) - 1 / e)

    def with_formulas(e):
        return equip(scheme(e), log_moment=lambda k: k * (math.log(e + 1 / e) - 1 / e) - math.log1p(e**-2))

    certify(
        with_formulas,
        [1 / 2**j for j in range(2, 11)],
        ["LE"],
        refutes=["BRE"],
        log_truth=lambda e: math.log(e) - 1 / e,
    )


@source("LBTG 2010, Thm. 2.14")
@pytest.mark.parametrize("n", [25, 400])
def test_under_bna_the_student_statistic_is_uniformly_near_normal(ris_seed, n):
    """With the constant 0.5 for a, plus the KS band at 1e-6. Simple biasing, which is not BNA, breaks that bound."""
    batches, rng = 4000, np.random.default_rng(ris_seed)

    def distance(sampler):
        y = np.exp(sampler(batches * n, rng).log_y - sampler.log_truth).reshape(batches, n)
        student = (y.mean(axis=1) - 1) * math.sqrt(n) / np.maximum(y.std(axis=1, ddof=1), 1e-12)
        return stats.ks_1samp(student, special.ndtr).statistic

    bound = 0.5 * 1.4 / math.sqrt(n) + math.sqrt(math.log(2e6) / 2 / batches)  # β₃/σ³ is below 1.4 all along
    assert max(distance(balanced_failure_biasing(example_1(e))) for e in (1e-2, 1e-5, 1e-9)) < bound
    assert distance(simple_failure_biasing(example_1(1e-9))) > 2 * bound


@source("GRT 2009, Defs. 6, 7; LBTG 2010, Defs. 2.15, 2.16, §2.5")
@pytest.mark.parametrize(
    "view", [lambda scheme: scheme, pytest.param(black_box, marks=pytest.mark.full_only)], ids=["exact", "black-box"]
)
def test_the_finer_properties_of_failure_biasing(certify, view):
    claims = ["BNA", "BNA-2.5", "AGEM", "AGEV", "variance-BRM-2", "variance-LE-2"]
    certify(view(lambda e: balanced_failure_biasing(example_1(e))), DECADES, claims, truth=example_1_truth)
    certify(view(lambda e: simple_failure_biasing(example_1(e))), DECADES, refutes=claims, truth=example_1_truth)


@source("GRT 2009, Def. 7")
def test_normal_approximation_of_a_lower_order_only(certify):
    """A jump of size ε^(-1/4) with probability ε^(2/3): the moments are bounded up to the order 8/3."""

    def scheme(e):
        jump, chance = e**-0.25, e ** (2 / 3)

        def log_moment(k):
            return k * math.log(e) + math.log((1 - chance) * special.gamma(k + 1) + chance * jump**k)

        def sample(n, rng):
            return e * np.where(rng.random(n) < chance, jump, rng.exponential(size=n))

        return equip(sample, log_moment=log_moment, log_truth=log_moment(1))

    certify(scheme, [10.0**-power for power in (3, 10, 30, 60, 100, 200)], ["BRE", "BNA-2.5"], refutes=["BNA"])


@source("GRT 2009, Def. 3")
def test_efficiency_weighs_variance_against_work(ris_seed):
    def averaged(copies, cost):
        return lambda n, rng: ris.Draws(np.log(rng.gamma(copies, 1 / copies, n)), work=cost)

    ranking = ris.compare({"one": averaged(1, 1), "cheap": averaged(8, 2), "dear": averaged(8, 32)}, seed=ris_seed)
    assert [entry.name for entry in ranking] == ["cheap", "one", "dear"]
    assert [entry.efficiency for entry in ranking] == pytest.approx([4, 1, 0.25], rel=0.05)  # 5.5 standard errors


@source("GRT 2009, Defs. 4, 5")
@pytest.mark.parametrize(
    ("work", "claims", "refutes"),
    [(lambda e: 3, ["work-BRE", "work-LE"], []), (lambda e: e**-0.5, [], ["work-BRE", "work-LE"])],
    ids=["constant", "power"],
)
def test_work_normalised_properties(certify, work, claims, refutes):
    def scheme(e):
        return lambda n, rng: ris.Draws(np.log(e * rng.exponential(size=n)), work=work(e))

    certify(scheme, DECADES, ["BRE", *claims], refutes=refutes, truth=lambda e: e)
