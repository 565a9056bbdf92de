"""§2 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): the relations among moments, on the library's own sums."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ris
from ris.certification import series
from ris.core.moments import Wanted, summarise
from ris.core.protocols import equip
from ris.markov import EpsChain, balanced_failure_biasing, crude, simple_failure_biasing
from validation.models import (
    DECADES,
    EPSILONS,
    TABLE_I,
    black_box,
    example_1,
    example_2_22,
    relative_moment,
    relative_term,
)
from validation.papers import LBTG


@LBTG(
    "Defs. 2.1, 2.2; Ex. 2.3",
    "A draw with a Pareto law has bounded relative moments only of the orders below its tail index.",
)
def test_pareto_has_bounded_moments_below_its_index_only(certify):
    def scheme(e):
        def log_moment(k):
            return k * math.log(e) + math.log((4 - e) / (4 - e - k)) if k < 4 - e else math.inf

        return equip(lambda n, rng: e * np.exp(rng.exponential(1 / (4 - e), n)), log_moment=log_moment)

    options = {"truth": lambda e: e * (4 - e) / (3 - e)}
    certify(scheme, DECADES, ["unbiased", "BRM-2", "BRM-3", "BRM-3.5"], refutes=["BRM-4", "LE-4"], **options)
    certify(black_box(scheme), DECADES, ["unbiased", "BRM-2"], refutes=["BRM-5"], **options)


laws = st.lists(st.just(0.0) | st.floats(1e-3, 1e3), min_size=2, max_size=12).filter(any).map(np.array)
SLACK = 1 + 1e-9


def m(law, k):
    """The relative moment of the law that gives each listed value the same probability."""
    return math.exp(series.relative_moment(summarise(law, Wanted((k, k + 1, 2 * k))), k).y)


@LBTG(
    "Ex. 2.4",
    "The relative variance of Y^(j+1) is at least that of Y^j.",
)
@given(laws, st.integers(1, 4))
def test_powers_have_ever_more_relative_variance(law, j):
    assert m(law**j, 2) <= m(law ** (j + 1), 2) * SLACK


def c(law, k):
    return math.exp(series.centred_moment(summarise(law, Wanted(centred=(k, 2 * k))), k).y)


@LBTG(
    "Prop. 2.5",
    "The relative variance equals m_2 − 1, so bounded relative error is the same as a bounded relative moment of "
    "order 2.",
)
@given(laws)
def test_relative_variance_is_the_second_moment_less_one(law):
    assert c(law, 2) == pytest.approx(m(law, 2) - 1, abs=1e-9)
    assert m(law, 2) == pytest.approx(np.mean(law**2) / law.mean() ** 2)


real_orders = st.floats(1, 6)


@LBTG(
    "Prop. 2.6",
    "The relative centred moment of order k is bounded if and only if m_k is bounded.",
)
@given(laws, real_orders)
def test_centred_and_plain_moments_bound_each_other(law, k):
    assert c(law, k) <= (m(law, k) + 1) * SLACK
    assert m(law, k) <= 2 ** (k - 1) * (c(law, k) + 1) * SLACK


@LBTG(
    "Prop. 2.7, Cor. 2.8",
    "m_k never falls as k grows, so a bounded relative moment of one order bounds those of all lower orders.",
)
@given(laws, real_orders, real_orders)
def test_moments_grow_with_their_order(law, j, k):
    assert m(law, min(j, k)) <= m(law, max(j, k)) * SLACK


@LBTG(
    "Ex. 2.9",
    "A signed centred moment does not bound those of lower order. A normal draw has a third centred moment of 0, "
    "yet its relative variance can be unbounded.",
)
def test_a_signed_third_moment_of_zero_is_no_comfort(certify):
    def scheme(e):
        return lambda n, rng: rng.normal(e, math.sqrt(e), n)

    certify(scheme, [0.3, 0.1, 0.03, 0.01, 0.003], ["BNA"], refutes=["BRM-2", "BRM-3"], truth=lambda e: e)


@LBTG(
    "Prop. 2.10",
    "If Y has a bounded relative moment of order jk, then Y^j has a bounded relative moment of order k.",
)
@given(laws, st.floats(1, 3), st.floats(1, 3))
def test_a_power_inherits_bounded_moments(law, power, k):
    assert m(law**power, k) <= m(law, power * k) * SLACK


@LBTG(
    "Def. 2.11, Ex. 2.12",
    "A scheme can be logarithmically efficient without having bounded relative error.",
)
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


@st.composite
def chains_and_schemes(draw):
    size = draw(st.integers(2, 4))
    entry = st.tuples(st.sampled_from([0.5, 1, 2]), st.integers(1, 2))
    p = {i: {j: draw(entry) for j in [i + 1, *draw(st.sets(st.integers(0, size), max_size=2))]} for i in range(size)}
    q = {
        i: {j: (draw(st.sampled_from([1, 2])), draw(st.sampled_from([0, 0, 0, 0, 1]))) for j in row}
        for i, row in p.items()
    }
    chain = EpsChain({i: row | {"A": "rest"} for i, row in p.items()}, 0, size, "A")
    return chain.under({i: row | {"A": 1} for i, row in q.items()}, rates=True)


@LBTG(
    "Ex. 2.13",
    "When γ and the moments behave like powers of ε, logarithmic efficiency and bounded relative error are "
    "equivalent. This is tested on generated chains whose probabilities are powers of ε.",
)
@given(chains_and_schemes(), st.sampled_from([1.5, 2, 3, 4]))
def test_leading_terms_match_the_solver(scheme, k):
    term, e = scheme.moment_term(k), 1e-30
    assume(term is not None)
    expected = math.inf if term.order == -math.inf else term.log_constant + term.order * math.log(e)
    assert scheme(e).log_moment(k) == pytest.approx(expected, abs=1e-6)


@LBTG("Ex. 2.13")
@settings(max_examples=8)
@given(chains_and_schemes())
def test_the_three_kinds_of_evidence_never_disagree(ris_seed, deeply, scheme):
    options = {"log_truth": lambda e: scheme(e).log_truth, "seed": ris_seed, "n": deeply(1 << 15, 1 << 19)}
    sweep, claims = [0.03, *DECADES[1:]], ["LE", "BRE"]
    proved, exact, sampled = (
        ris.certify(view, sweep, claims, **options) for view in (scheme, lambda e: scheme(e), black_box(scheme))
    )
    assert proved["LE"].outcome == proved["BRE"].outcome != "inconclusive"
    rarest = scheme(1e-8)
    visible = rarest.log_moment(4) - 2 * rarest.log_moment(2) < math.log(1000)  # a thousandth of the draws carry m_2
    for claim in claims:
        assert exact[claim].outcome in (proved[claim].outcome, "inconclusive")
        assert not visible or sampled[claim].outcome in (proved[claim].outcome, "inconclusive")


@LBTG(
    "Thm. 2.14",
    "Under bounded normal approximation, the law of the Student statistic of n draws is within a constant over √n "
    "of the normal law, however rare the event. This is tested with balanced failure biasing.",
)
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


@LBTG(
    "Eq. (9), Prop. 2.17",
    "The variance of the empirical variance is determined by the second and fourth centred moments of a draw, and "
    "its relative moment of order k is bounded through m_2k.",
)
@given(laws.filter(lambda law: law.std() > 1e-3 * law.mean()), st.integers(2, 4), st.floats(1, 3))
def test_the_variance_of_the_empirical_variance(law, n, k):
    every_sample = np.stack(np.meshgrid(*[law / law.mean()] * n))
    variances = every_sample.var(axis=0, ddof=1).ravel()
    assert variances.var() == pytest.approx((c(law, 4) - (n - 3) / (n - 1) * c(law, 2) ** 2) / n, rel=1e-6)
    assert m(variances, k) <= (n / (n - 1)) ** k * m(law, 2 * k) / c(law, 2) ** k * SLACK


@LBTG(
    "Def. 2.18, Prop. 2.19",
    "For k ≥ 2, the relative centred moment of order k tends to 0 if and only if m_k tends to 1.",
)
@given(laws, st.floats(2, 6))
def test_the_two_vanish_together(law, k):
    assert c(law, k) <= m(law, k) * SLACK - 1
    assert m(law, k) <= (1 + c(law, k) ** (1 / k)) ** k * SLACK


@LBTG("Lemma 2.20", "For small δ, δ·E|Y/γ − 1| is at most m_k − 1 plus a constant A(δ) that is of the order of δ².")
@given(laws, st.floats(2, 6), st.floats(0.01, 0.9))
def test_the_mean_deviation_is_bounded_through_a_higher_moment(law, k, delta):
    x = (1 + np.array([-delta, delta]) / k) ** (1 / (k - 1))  # where the two sides of (13) come nearest
    least = (delta * np.abs(x - 1) - (x**k - k * x + k - 1)).max()
    assert delta * c(law, 1) <= m(law, k) - 1 + least + 1e-9 < m(law, k) - 1 + delta**2


@LBTG(
    "Prop. 2.21",
    "When a scheme's relative centred moments vanish, its sampling law approaches the zero-variance law in total "
    "variation.",
)
def test_vanishing_moments_bring_the_law_near_the_zero_variance_one(ris_seed):
    """The distance is E|Y/γ - 1|/2, at most half the root of m_2 - 1 ≈ ε². Balanced biasing stays away."""

    def distance(sampler):
        log_y = sampler(200_000, np.random.default_rng(ris_seed)).log_y
        return np.abs(np.expm1(log_y - sampler.log_truth)).mean() / 2

    for e in (0.1, 0.01, 0.001):
        chain, q = example_2_22(e)
        assert distance(chain.under(q)) < e / 2
        assert distance(balanced_failure_biasing(example_1(e))) > 0.5


def hidden_path(e, power=12):
    chain, q = example_2_22(e, power)
    return chain.under(q)


@LBTG(
    "Ex. 2.22",
    "A path that the scheme draws with probability ε^12, and that no sample sees, leaves m_3 bounded but makes m_4 "
    "grow like 1/ε^4. Drawing the path with probability ε^8 makes m_k tend to 1 for every order tested, up to 6.",
)
def test_the_orders_of_the_hidden_path():
    sampler, e = hidden_path(1e-3), 1e-3
    assert sampler.log_truth == pytest.approx(6 * -6.907755279, abs=1e-4)
    assert (relative_moment(sampler, 2) - 1) / e**2 == pytest.approx(1, rel=1e-3)
    assert (relative_moment(sampler, 2.5) - 1) / e**2 == pytest.approx(2.5, rel=1e-3)
    assert [relative_moment(sampler, k) * e**power for k, power in [(3, 0), (4, 4), (6, 12)]] == pytest.approx(
        [2, 1, 1], rel=1e-3
    )


SWEEP = [0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001]


@LBTG("Ex. 2.22")
def test_exact_moments_see_the_path(certify):
    certify(hidden_path, SWEEP, ["unbiased", "VRCM-2", "VRCM-2.5", "BRM-3"], refutes=["VRCM-3", "BRM-4", "LE-4"])


@LBTG("Ex. 2.22")
def test_a_black_box_shows_the_lower_orders(certify):
    certify(black_box(hidden_path), SWEEP, ["unbiased", "VRE", "BRM-3"], log_truth=lambda e: hidden_path(e).log_truth)


@LBTG("Ex. 2.22")
@pytest.mark.parametrize("k", [2, 2.5, 3, 4, 6])
def test_a_likelier_path_restores_every_order(certify, k):
    assert (relative_moment(hidden_path(1e-3, 8), k) - 1) / 1e-6 == pytest.approx(k - 1, rel=1e-3)
    certify(lambda e: hidden_path(e, 8), SWEEP, [f"VRCM-{k}"])


def table_i_scheme(power=12):
    return TABLE_I.under(
        {
            (0, 0): {(0, 1): (1, power), (1, 0): "rest"},
            (0, 1): {(1, 1): (1, 2), "B": "rest"},
            (1, 0): {(1, 1): (1, 2), "B": "rest"},
            (1, 1): {(0, 1): 0.25, (1, 0): 0.25, "B": 0.5},
        }
    )


@LBTG("Ex. 2.22")
def test_the_hidden_path_is_proved_and_named(certify):
    scheme = table_i_scheme()
    assert (scheme.truth_term().order, scheme.truth_term().log_constant) == (6, 0)
    terms = np.array([relative_term(scheme, k) for k in (2, 2.5, 3, 4, 6)])
    assert terms == pytest.approx(np.array([(0, 1), (0, 1), (0, 2), (-4, 1), (-12, 1)]))
    result = certify(scheme, EPSILONS, ["VRCM-2.99", "BRM-3"], refutes=["VRCM-3", "BRM-3.01", "BRM-4"])
    assert "(0, 0) → (0, 1) → B" in result["BRM-4"].reason
    assert "ε^10.6667" in result["BRM-4"].reason  # k(m - r)/(k - 1), with m = 14 and r = 6
    assert "(0, 0) → (0, 1) → B" in result["VRCM-3"].reason
    certify(table_i_scheme(8), EPSILONS, ["VRCM-6"])


@LBTG(
    "Ex. 2.22",
    "The six paths of Table II have the orders that Table I gives them, and the worst of them gives the order of m_k.",
    misprint="Table II mislabels its last two paths, and two of its orders do not follow from Table I.",
)
def test_the_paths_of_table_ii():
    chain, q = example_2_22(e := 1e-10)
    matrices = crude(chain).matrix.toarray(), chain.under(q).matrix.toarray()
    paths = [[0, 1, 4], [0, 1, 3, 4], [0, 1, 3, 2, 4], [0, 2, 4], [0, 2, 3, 4], [0, 2, 3, 1, 4]]
    b, c = np.round([[np.log(each[path[:-1], path[1:]]).sum() / math.log(e) for path in paths] for each in matrices])
    assert (b.tolist(), c.tolist()) == ([14, 20, 22, 6, 12, 10], [12, 14, 14, 0, 2, 2])
    for k in (2, 3, 4):
        assert relative_term(table_i_scheme(), k)[0] == (k * (b - 6) - (k - 1) * c).min()


@st.composite
def steered_chains(draw):
    """A chain whose forward edges are rare, and a scheme that meets (14) and (15) for k = 4.

    A state's orders are b = 1 or 2 onward and 0 back to the start. The scheme gives an edge on a dominant path its
    share of the leading constant, and any other edge an order so low that its paths stay within k(b - r)/(k - 1).
    """
    size = draw(st.integers(2, 5))
    rows = {
        i: {j: (draw(st.sampled_from([0.5, 1, 2])), draw(st.integers(1, 3))) for j in range(i + 1, size + 1)}
        for i in range(size)
    }
    order, constant, q = {size: 0}, {size: 1}, {}
    for i in reversed(range(size)):
        order[i] = min(b + order[j] for j, (_, b) in rows[i].items())
        constant[i] = sum(a * constant[j] for j, (a, b) in rows[i].items() if b + order[j] == order[i])
        q[i] = {j: (a * constant[j], b + order[j] - order[i]) for j, (a, b) in rows[i].items()}
        q[i] = {j: (a if not b else 1, b * draw(st.sampled_from([0.5, 1, 1.25]))) for j, (a, b) in q[i].items()}
    return EpsChain({i: row | {"A": "rest"} for i, row in rows.items()}, 0, size, "A").under(q, rates=True)


@LBTG(
    "Ex. 2.23",
    "If a scheme gives the dominant paths their shares of γ and makes no other path too rare, as the paper's "
    "conditions (14) and (15) require, then m_k tends to 1. This is tested for k = 4 on generated chains.",
)
@given(steered_chains())
def test_conditions_14_and_15_give_vanishing_moments(scheme):
    """m_4 - 1 can fall as slowly as ε^(1/4), times the fourth power of a ratio of constants. So ε is tiny."""
    assert relative_term(scheme, 4) == pytest.approx((0, 1))
    assert relative_moment(scheme(1e-80), 4) == pytest.approx(1, abs=1e-6)
