"""Highly reliable systems: §5 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010), on systems that Hypothesis generates."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ris
from ris.certification.claims import parse
from ris.certification.rules.proofs import prove
from ris.markov import Component, System, balanced_failure_biasing, simple_failure_biasing, zero_variance

source = pytest.mark.ris_source
biasings = st.sampled_from([simple_failure_biasing, balanced_failure_biasing])


@st.composite
def systems(draw):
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


@source("LBTG 2010, Props. 5.1, 5.6, Thm. 5.2, Cor. 5.3")
@settings(max_examples=30)
@given(systems(), biasings, st.sampled_from([1, 2]), st.sampled_from([2, 3]))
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


@source("LBTG 2010, Props. 5.4, 5.5, 5.7")
@given(systems(), biasings)
def test_the_chain_of_implications(system, biasing):
    scheme = biasing(system.chain())
    holds = [prove(scheme, parse(name)).holds for name in ("variance-BRM-2", "BNA", "AGEV", "BRE", "AGEM")]
    assert holds == sorted(holds)
    assert prove(scheme, parse("VRE")).fails
    assert all(holds) or biasing is simple_failure_biasing


@source("LBTG 2010, Prop. 5.4")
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


@source("LT 2008, Ex. 3")
@pytest.mark.parametrize(
    "scheme",
    [
        balanced_failure_biasing,
        pytest.param(ris.markov.balanced_likelihood_ratios, marks=pytest.mark.full_only),
        zero_variance,
    ],
)
def test_the_kernel_that_lists_no_states_has_bounded_error(certify, scheme):
    system = System([Component("a", 3, (1, 1), 1), Component("b", 2, (2, 2), 3, propagation={"a": 0.2})], crew=1)
    chain = system.chain()
    certify(
        scheme(system),
        [1e-2, 1e-4, 1e-8, 1e-16, 1e-32],
        ["unbiased", "BRE"],
        log_truth=lambda e: ris.exact(chain.at(e)).log_value,
    )
    assert np.isclose(ris.exact(system.at(0.01)).log_value, ris.exact(chain.at(0.01)).log_value)
