"""§5 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): highly reliable systems, which Hypothesis generates."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ris.certification.claims import parse
from ris.certification.moments import prove
from ris.markov import Component, System, balanced_failure_biasing, simple_failure_biasing
from ris.strategies import eps_chains, sweeps, systems
from validation.models import EPSILONS, TABLE_I, fresh, relative_moment, relative_term
from validation.papers import LBTG

biasings = st.sampled_from([simple_failure_biasing, balanced_failure_biasing])


@st.composite
def small_systems(draw):
    names = "abc"[: draw(st.integers(2, 3))]
    parts = [
        Component(name, draw(st.integers(2, 3)), (1, draw(st.integers(1, 4))), 1, grouped=draw(st.booleans()))
        for name in names
    ]
    return System(parts, crew=draw(st.sampled_from([None, 1])))


def orders_of_paths(system, balanced):
    """(m, l) of each path of failures alone, found from the rates by hand. A repair can only add a cycle."""
    parts, found = system.components, set()

    def extend(x, m, under):
        if any(failed == part.count for failed, part in zip(x, parts, strict=True)):
            return found.add((m, under))
        least = min(part.failure_rate[1] for part in parts)
        for i, part in enumerate(parts):
            b = part.failure_rate[1]
            extend([*x[:i], x[i] + 1, *x[i + 1 :]], m + b - least * (not any(x)), under + (b - least) * (not balanced))

    extend([0] * len(parts), 0, 0)
    return found


def slope(sampler_at, k):
    return (sampler_at(1e-20).log_moment(k) - sampler_at(1e-10).log_moment(k)) / math.log(1e-10)


@LBTG(
    "Props. 5.1, 5.6, Thm. 5.2, Cor. 5.3",
    "For a repairable system under failure biasing, a condition on the orders in ε of the paths to failure decides "
    "whether a relative moment is bounded. This is tested on generated systems, for the estimator and for its "
    "empirical variance.",
)
@settings(max_examples=30)
@given(small_systems(), biasings, st.sampled_from([1, 2]), st.sampled_from([2, 3]))
def test_the_path_condition_the_orders_and_the_slopes_agree(system, biasing, g, k):
    scheme, paths = biasing(system.chain()), orders_of_paths(system, biasing is balanced_failure_biasing)
    s_g, term = min(g * m - (g - 1) * under for m, under in paths), scheme.moment_term(k * g)
    assert scheme.moment_term(g).order == s_g == pytest.approx(slope(scheme, g), abs=1e-6)
    condition = all(under * (k * g - 1) <= k * (m * g - s_g) for m, under in paths)
    if term.order > -math.inf:  # otherwise a cycle, which no path of failures shows, is too rare under the scheme
        assert term.order == pytest.approx(slope(scheme, k * g), abs=1e-6)
        assert condition == (term.order >= k * s_g)
        names = [f"BRM-{k}", f"LE-{k}"] if g == 1 else [f"variance-BRM-{k}", f"variance-LE-{k}"]
        assert [prove(scheme, parse(name)).holds for name in names] == [condition] * 2
    else:
        assert scheme(1e-10).log_moment(k * g) == math.inf


few = settings(fresh, max_examples=6)


def has_bounded_error(certify, scheme, sweep):
    certify(scheme, sweep, ["unbiased", "BRE"], n=500, alpha=1e-7, audit=False)
    assert relative_moment(scheme(1e-40), 2) == pytest.approx(relative_moment(scheme(1e-20), 2), rel=1e-6)


@LBTG(
    "Cor. 5.3",
    "Balanced failure biasing is unbiased and has bounded relative error on generated repairable systems, and on "
    "generated chains in ε whose rare steps all count as failures.",
)
@few
@given(systems(), sweeps(max_points=4))
def test_balanced_biasing_of_any_system_has_bounded_error(certify, system, sweep):
    has_bounded_error(certify, balanced_failure_biasing(system.chain()), sweep)


@LBTG("Cor. 5.3")
@few
@given(eps_chains(), sweeps(max_points=4))
def test_balanced_biasing_of_any_chain_has_bounded_error(certify, chain, sweep):
    level = [state if isinstance(state, int) else -1 for state in chain.states]  # so that every rare step is a failure
    has_bounded_error(certify, balanced_failure_biasing(chain, level=level), sweep)


@LBTG(
    "Props. 5.4, 5.5, 5.7",
    "For a repairable system under failure biasing, each of these properties implies the next: bounded relative "
    "error of the empirical variance, bounded normal approximation, good estimation of the variance, bounded "
    "relative error, and good estimation of the mean. Neither simple nor balanced failure biasing has vanishing "
    "relative error.",
)
@given(small_systems(), biasings)
def test_the_chain_of_implications(system, biasing):
    scheme = biasing(system.chain())
    holds = [prove(scheme, parse(name)).holds for name in ("variance-BRM-2", "BNA", "AGEV", "BRE", "AGEM")]
    assert holds == sorted(holds)
    assert prove(scheme, parse("VRE")).fails
    assert all(holds) or biasing is simple_failure_biasing


@LBTG(
    "Props. 5.4, 5.5, 5.7",
    "The exact moments show the same: a bounded kurtosis comes only with a bounded skewness, and the centred moments "
    "of orders 2 to 4 do not vanish.",
)
@settings(max_examples=20)
@given(small_systems(), biasings)
def test_the_exact_moments_keep_that_order(system, biasing):
    scheme = biasing(system.chain())
    assume(scheme.moment_term(4).order > -math.inf)
    orders = {k: slope(scheme, k) - k * slope(scheme, 1) for k in (2, 3, 4)}
    assert orders[4] - 2 * orders[2] < -1e-6 or orders[3] - 1.5 * orders[2] > -1e-6
    assert prove(scheme, parse("BNA")).holds == (orders[3] - 1.5 * orders[2] > -1e-6)
    rarest = scheme(1e-10)
    assert all(rarest.log_moment(k) - k * rarest.log_truth > (k - 1) * math.log(1.2) for k in orders)


@LBTG(
    "Defs. 2.15, 2.16",
    "On generated systems, the verdicts on the mean and on the variance are those of the definition: the paths that "
    "lead each sum have a probability that does not vanish.",
)
@settings(max_examples=20)
@given(small_systems(), biasings)
def test_good_estimation_by_its_definition(system, biasing):
    scheme, paths = biasing(system.chain()), orders_of_paths(system, biasing is balanced_failure_biasing)
    assume(scheme.moment_term(3).order > -math.inf)
    for claim, k in (("AGEM", 1), ("AGEV", 2)):
        least = min(k * m - (k - 1) * under for m, under in paths)
        leading = [under for m, under in paths if k * m - (k - 1) * under == least]
        assert prove(scheme, parse(claim)).holds == (not any(leading))


@LBTG(
    "Prop. 5.4",
    "Under simple failure biasing, one repairable system has good estimation of the mean without bounded relative "
    "error. A second has bounded relative error without good estimation of the variance, and a third has good "
    "estimation of the variance without bounded normal approximation.",
)
@pytest.mark.parametrize(
    ("count", "order", "strongest"), [(5, 3, "AGEM"), (4, 3, "BRE"), (5, 5, "AGEV")], ids=["AGEM", "BRE", "AGEV"]
)
def test_no_implication_of_the_chain_can_be_reversed(count, order, strongest):
    """The path b, b is rarer than γ by ε^d, and simple biasing draws it with a probability of order ε^l.

    It adds ε^(kd - (k - 1)l) to m_k. So AGEM needs d > 0, BRE l ≤ 2d, AGEV l < 2d and BNA l ≤ 3d/2.
    """
    system = System([Component("a", count, (1, 1), 1), Component("b", 2, (1, order), 1)])
    scheme, names = simple_failure_biasing(system.chain()), ["AGEM", "BRE", "AGEV", "BNA"]
    d, under = 2 * order - count, 2 * (order - 1)
    for k in (2, 3):
        assert slope(scheme, k) - k * (count - 1) == pytest.approx(min(k * d - (k - 1) * under, 0), abs=1e-6)
    held = names.index(strongest) + 1
    assert [prove(scheme, parse(name)).outcome for name in names] == ["holds"] * held + ["fails"] * (4 - held)


@LBTG(
    "Ex. 5.8",
    "A scheme can have bounded normal approximation while the relative error of its empirical variance is unbounded.",
)
def test_normal_approximation_without_a_stable_variance(certify):
    scheme = simple_failure_biasing(TABLE_I)
    terms = np.array([relative_term(scheme, k) for k in (2, 3, 4)])
    assert terms == pytest.approx(np.array([(0, 1.25), (0, 3.125), (-4, 1.953125)]))
    m2, m3, m4 = (relative_moment(scheme(1e-3), k) for k in (2, 3, 4))
    assert (m4 - 4 * m3 + 6 * m2 - 3) / (m2 - 1) ** 2 == pytest.approx(31.25e12, rel=1e-3)
    for view in (scheme, lambda e: scheme(e)):
        certify(view, EPSILONS, ["BNA", "BRM-3"], refutes=["BRM-4", "variance-BRM-2", "variance-LE-2"])
