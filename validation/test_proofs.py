"""Orders in ε: L'Ecuyer, Blanchet, Tuffin and Glynn (2010), and the agreement of the three kinds of evidence."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ris
from ris.markov import EpsChain, balanced_failure_biasing, check_lyapunov, simple_failure_biasing
from validation.models import (
    DECADES,
    EXAMPLE_1,
    TABLE_I,
    black_box,
    queue,
    queue_truth,
    relative_moment,
    steered_by,
    walk,
)

source = pytest.mark.ris_source
SWEEP = [0.1, 0.03, 0.01, 0.003, 0.001]


def table_i_scheme(power=12):
    return TABLE_I.under(
        {
            (0, 0): {(0, 1): (1, power), (1, 0): "rest"},
            (0, 1): {(1, 1): (1, 2), "B": "rest"},
            (1, 0): {(1, 1): (1, 2), "B": "rest"},
            (1, 1): {(0, 1): 0.25, (1, 0): 0.25, "B": 0.5},
        }
    )


def relative_term(scheme, k):
    moment, truth = scheme.moment_term(k), scheme.truth_term()
    return moment.order - k * truth.order, math.exp(moment.log_constant - k * truth.log_constant)


@source("GRT 2009, Ex. 1")
def test_example_1_is_proved(certify):
    simple, balanced = simple_failure_biasing(EXAMPLE_1), balanced_failure_biasing(EXAMPLE_1)
    for k, constant, limit in [(2, 0.3125, 2.8125), (3, 0.1953, 8.00781), (4, 0.1221, 23.0713)]:
        assert relative_term(simple, k) == pytest.approx((1 - k, constant), rel=3e-4)
        assert relative_term(balanced, k) == pytest.approx((0, limit), rel=1e-5)
    refuted = certify(simple, SWEEP, ["unbiased"], refutes=["LE", "BRE", "AGEM"])
    assert "(0, 0) → (0, 1) → B" in refuted["BRE"].reason
    granted = certify(balanced, SWEEP, ["unbiased", "BRM-4", "BNA", "AGEV", "AGEM"], refutes=["VRE"])
    assert {verdict.evidence for verdict in (*refuted.values(), *granted.values())} == {"proved"}


@source("LBTG 2010, Ex. 2.22")
def test_the_hidden_path_is_proved_and_named(certify):
    scheme = table_i_scheme()
    assert (scheme.truth_term().order, scheme.truth_term().log_constant) == (6, 0)
    terms = np.array([relative_term(scheme, k) for k in (2, 2.5, 3, 4, 6)])
    assert terms == pytest.approx(np.array([(0, 1), (0, 1), (0, 2), (-4, 1), (-12, 1)]))
    result = certify(scheme, SWEEP, ["VRCM-2.99", "BRM-3"], refutes=["VRCM-3", "BRM-3.01", "BRM-4"])
    assert "(0, 0) → (0, 1) → B" in result["BRM-4"].reason
    assert "ε^10.6667" in result["BRM-4"].reason  # k(m - r)/(k - 1), with m = 14 and r = 6
    assert "(0, 0) → (0, 1) → B" in result["VRCM-3"].reason
    certify(table_i_scheme(8), SWEEP, ["VRCM-6"])


@source("LBTG 2010, Ex. 5.8")
def test_normal_approximation_without_a_stable_variance(certify):
    scheme = simple_failure_biasing(TABLE_I)
    terms = np.array([relative_term(scheme, k) for k in (2, 3, 4)])
    assert terms == pytest.approx(np.array([(0, 1.25), (0, 3.125), (-4, 1.953125)]))
    m2, m3, m4 = (relative_moment(scheme(1e-3), k) for k in (2, 3, 4))
    assert (m4 - 4 * m3 + 6 * m2 - 3) / (m2 - 1) ** 2 == pytest.approx(31.25e12, rel=1e-3)
    for view in (scheme, lambda e: scheme(e)):
        certify(view, SWEEP, ["BNA", "BRM-3"], refutes=["BRM-4", "variance-BRM-2", "variance-LE-2"])


@st.composite
def steered(draw):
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


@source("LBTG 2010, Ex. 2.23")
@given(steered())
def test_conditions_14_and_15_give_vanishing_moments(scheme):
    """m_4 - 1 can fall as slowly as ε^(1/4), times the fourth power of a ratio of constants. So ε is tiny."""
    assert relative_term(scheme, 4) == pytest.approx((0, 1))
    assert relative_moment(scheme(1e-80), 4) == pytest.approx(1, abs=1e-6)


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


@source("LBTG 2010, Ex. 2.13")
@given(chains_and_schemes(), st.sampled_from([1.5, 2, 3, 4]))
def test_leading_terms_match_the_solver(scheme, k):
    term, e = scheme.moment_term(k), 1e-30
    assume(term is not None)
    expected = math.inf if term.order == -math.inf else term.log_constant + term.order * math.log(e)
    assert scheme(e).log_moment(k) == pytest.approx(expected, abs=1e-6)


@source("LBTG 2010, Ex. 2.13")
@settings(max_examples=15)
@given(chains_and_schemes())
def test_the_three_kinds_of_evidence_never_disagree(ris_seed, scheme):
    options = {"log_truth": lambda e: scheme(e).log_truth, "seed": ris_seed, "n": 1 << 17}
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


@source("LBTG 2010, Prop. 3.1, Thm. 3.2")
@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_lyapunov_function_bounds_the_swap(k):
    """v(y) = r^(y - B) is harmonic, and p·v is the swap. So h = 1 serves, and v/γ → 3 makes the bound BRM-k."""
    for size in (10, 100, 3000):
        log_v = (np.arange(size + 1) - size) * math.log(1.5)
        result = check_lyapunov(queue(size, 0.4), log_v, np.zeros(size + 1), k, log=True)
        sampler = queue(size, 0.4).under(walk(size, 0.6))
        assert result.holds
        assert sampler.log_moment(k) <= result.log_bound <= k * (sampler.log_truth + math.log(3)) + 1e-8


@source("LBTG 2010, Prop. 3.1, Thm. 3.2")
def test_the_true_values_give_a_bound_of_one_and_a_bad_state_is_named():
    v = np.array([queue_truth(10, 0.4) / queue_truth(y, 0.4) if y else 0 for y in range(11)])
    assert check_lyapunov(queue(10, 0.4), v, np.ones(11)).log_bound == pytest.approx(2 * math.log(v[1]))
    v[6] /= 2
    result = check_lyapunov(queue(10, 0.4), v, np.ones(11))
    assert (result.holds, result.worst_state, result.log_bound) == (False, 6, math.inf)
    assert result.ratio == pytest.approx(4)


def ladder(n, excess):
    """State j is j steps from the target, each of probability 1/2, and n + j is its dead end.

    v is exact but for the dead ends, whose values make w/v = 1 + excess(j, n) at state j.
    """
    j = np.arange(1, n + 1)
    matrix = np.zeros((2 * n + 1, 2 * n + 1))
    matrix[j, j - 1] = matrix[j, n + j] = 0.5
    v = np.concatenate([[1], 0.5**j, 2 * 0.5**j * excess(j, n)])
    return ris.Chain(matrix, n, 0, n + j), steered_by(matrix, v), v, np.cumprod(1 + excess(j, n))


@source("LBTG 2010, Thm. 3.2")
@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize(
    ("excess", "product", "holds", "fails"),
    [
        (lambda j, n: 1 / j, lambda n: n + 1, "LE", "BRM"),
        (lambda j, n: 1 / (j * (j + 2)), lambda n: 2 * (n + 1) / (n + 2), "BRM", "VRCM"),
        (lambda j, n: 1 / (n * n + j - 1), lambda n: 1 + 1 / n, "VRCM", None),
    ],
    ids=["i", "ii", "iii"],
)
def test_a_lyapunov_function_that_varies_gives_each_property(certify, k, excess, product, holds, fails):
    """h is a power of the product of w/v over the steps that are left. The products telescope, and the bound is met."""
    samplers = {}
    for n in (10, 20, 40, 80, 160, 320):
        chain, q, v, products = ladder(n, excess)
        h = 5 * np.concatenate([[1], products ** (k - 1), np.zeros(n)])  # κ_2 = 5
        found, samplers[n] = check_lyapunov(chain, v, h, k), chain.under(q)
        assert found.log_bound + k * n * math.log(2) == pytest.approx((k - 1) * math.log(product(n)), abs=1e-9)
        assert samplers[n].log_moment(k) == pytest.approx(found.log_bound, abs=1e-9)
        assert not check_lyapunov(chain, v, np.ones(len(v)), k).holds
    refutes = [f"{fails}-{k}"] if fails else []
    certify(samplers.get, samplers, [f"{holds}-{k}"], refutes=refutes, n=500, alpha=1e-7, audit=False)
