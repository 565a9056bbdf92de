"""Example 2.22 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): moments decided by a path that no sample sees."""

import pytest

from validation.models import black_box, example_2_22, relative_moment

pytestmark = pytest.mark.ris_source("LBTG 2010, Ex. 2.22")
SWEEP = [0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001]


def scheme(e, power=12):
    chain, q = example_2_22(e, power)
    return chain.under(q)


def test_the_orders_of_the_hidden_path():
    sampler, e = scheme(1e-3), 1e-3
    assert sampler.log_truth == pytest.approx(6 * -6.907755279, abs=1e-4)
    assert (relative_moment(sampler, 2) - 1) / e**2 == pytest.approx(1, rel=1e-3)
    assert (relative_moment(sampler, 2.5) - 1) / e**2 == pytest.approx(2.5, rel=1e-3)
    assert [relative_moment(sampler, k) * e**power for k, power in [(3, 0), (4, 4), (6, 12)]] == pytest.approx(
        [2, 1, 1], rel=1e-3
    )


def test_exact_moments_see_the_path(certify):
    certify(scheme, SWEEP, ["unbiased", "VRCM-2", "VRCM-2.5", "BRM-3"], refutes=["VRCM-3", "BRM-4", "LE-4"])


def test_a_black_box_shows_the_lower_orders(certify):
    certify(black_box(scheme), SWEEP, ["unbiased", "VRE", "BRM-3"], log_truth=lambda e: scheme(e).log_truth)


@pytest.mark.parametrize("k", [2, 2.5, 3, 4, 6])
def test_a_likelier_path_restores_every_order(certify, k):
    assert (relative_moment(scheme(1e-3, 8), k) - 1) / 1e-6 == pytest.approx(k - 1, rel=1e-3)
    certify(lambda e: scheme(e, 8), SWEEP, [f"VRCM-{k}"])
