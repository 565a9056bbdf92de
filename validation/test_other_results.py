"""Results from outside the five papers. No truth of a split model comes from the reader or the interpreter."""

import math

import numpy as np
import pytest
from scipy import stats

import ris
from ris.prism import listing
from ris.walks import asmussen_kroese, siegmund
from validation import prism_models as models
from validation.models import EVIDENCE, GAMMA, black_box, relative_moment, ruin, tandem, tandem_matrix
from validation.papers import OTHERS
from validation.prism_models import read


def swapped(*rates):
    arrival, first, second = rates
    return lambda size: tandem(size, *rates).under(tandem_matrix(size, second, first, arrival))


@OTHERS(
    "Glasserman and Kou (1995)",
    "For the overflow of two queues in series, swapping the arrival rate with the slower service rate gives bounded "
    "relative error when one server is much slower than the other. With equal servers, the variance becomes "
    "infinite.",
)
@EVIDENCE
def test_the_swap_suits_a_tandem_queue_with_one_bottleneck(certify, view):
    scheme = swapped(0.1, 0.7, 0.2)
    assert [math.exp(scheme(size).log_truth) for size in (10, 20)] == pytest.approx([1.36842e-3, 1.33515e-6], rel=1e-5)
    assert [relative_moment(scheme(size), 2) for size in (10, 20)] == pytest.approx([1.7807, 1.7824], rel=1e-4)
    sweep = [5, 8, 10, 15, 20, 30]
    certify(view(scheme), sweep, ["unbiased", "BRE"], log_truth=lambda size: scheme(size).log_truth)


@OTHERS("Glasserman and Kou (1995)")
def test_the_swap_has_infinite_variance_when_the_servers_are_equal(certify, ris_seed):
    scheme, sweep = swapped(0.1, 0.45, 0.45), [5, 8, 10, 15, 20, 30]
    assert [math.exp(scheme(size).log_truth) for size in (10, 20)] == pytest.approx([9.9851e-6, 5.95112e-12], rel=1e-5)
    assert [relative_moment(scheme(size), 2) for size in (10, 20)] == pytest.approx([689.73, math.inf], rel=1e-5)
    certify(scheme, sweep, ["unbiased"], refutes=["LE", "BRE"])
    hidden = ris.certify(
        black_box(scheme), sweep, "LE", log_truth=lambda s: scheme(s).log_truth, seed=ris_seed, n=10**6
    )
    assert hidden["LE"].outcome != "holds"


@OTHERS("Glasserman and Kou (1995)")
@pytest.mark.parametrize(
    ("size", "digits", "power"), [(100, 1.6656128, -63), (400, 7.2579205, -259), (1000, 2.1450142, -650)]
)
def test_tandem_overflow_beyond_the_range_of_floats(size, digits, power):
    expected = math.log(digits) + power * math.log(10)
    assert ris.exact(tandem(size, 0.1, 0.45, 0.45)).log_value == pytest.approx(expected, abs=5e-8)


def split(text, question, seed, importance=None, **fixed):
    return lambda size: ris.splitting(read(text, question, K=size, **fixed), importance, seed=seed)


@OTHERS(
    "Splitting",
    "Multilevel splitting is unbiased for any importance function. This is tested where paths skip levels, under "
    "bounds on time and on steps, on several routes, and where paths that linger are dropped at random.",
)
def test_splitting_is_unbiased_on_a_queue(certify, ris_seed):
    scheme = split(models.QUEUE, "P=? [ q>0 U q=K ]", ris_seed)
    certify(scheme, [3, 5, 8], ["unbiased"], truth=lambda size: 1 / (2**size - 1), audit=False)


# The queue jumps by 1 or by 3, so paths skip levels. `noise` is there to mislead an importance function.
JUMPS = """dtmc const K;
module m
  q : [0..K] init 1;  noise : [0..2];
  [] q>0 -> 0.2 : (q'=min(q+1,K)) + 0.02 : (q'=min(q+3,K)) + 0.58 : (q'=q-1) + 0.2 : (noise'=mod(noise+1,3));
endmodule"""


@pytest.fixture(autouse=True)
def _short_lists(monkeypatch):
    """The infinite models need not be listed as far as the cap."""
    monkeypatch.setattr(listing, "MOST_STATES", listing.FIRST_ROOM)


def jumps_value(size):
    step = np.zeros((size + 1, size + 1))
    for q in range(1, size):
        for following, p in ((q + 1, 0.2), (q + 3, 0.02), (q - 1, 0.58), (q, 0.2)):
            step[q, min(following, size)] += p
    return np.linalg.solve(np.eye(size + 1) - step, step[:, size])[1]


@OTHERS("Splitting")
@pytest.mark.parametrize("importance", [None, "q + 1.5*noise", ["floor(q/3)", "q*noise"]], ids=str)
def test_splitting_is_unbiased_for_any_importance_function(certify, ris_seed, importance):
    certify(split(JUMPS, "P=? [ F q=K ]", ris_seed, importance), [3, 6], ["unbiased"], truth=jumps_value, audit=False)


@OTHERS("Splitting")
def test_splitting_is_unbiased_within_a_time(certify, ris_seed):
    scheme = split(models.ARRIVALS, "P=? [ F<=1 n>=K ]", ris_seed)
    certify(scheme, [3, 6], ["unbiased"], truth=lambda size: models.poisson_tail(1, size), audit=False)


@OTHERS("Splitting")
def test_splitting_is_unbiased_within_a_number_of_steps(certify, ris_seed):
    scheme = split(models.COIN, "P=? [ F<=8 heads>=K ]", ris_seed)
    certify(scheme, [2, 4], ["unbiased"], truth=lambda size: models.binomial_tail(8, 0.1, size), audit=False)


@OTHERS("Splitting")
def test_splitting_is_unbiased_on_several_routes(certify, ris_seed):
    groups = [(3, 0.02), (2, 0.04)]

    def scheme(horizon):
        return ris.splitting(read(models.database(groups, 2), f'P=? [ F<={horizon} "down" ]'), seed=ris_seed)

    certify(scheme, [2, 0.5], ["unbiased"], truth=lambda t: models.database_value(groups, 2, t), audit=False)


@OTHERS("Splitting")
def test_splitting_is_unbiased_where_paths_sink(certify, ris_seed, monkeypatch):
    """With so little patience many hits come from paths that have sunk, where usually hardly any do."""
    monkeypatch.setattr("ris.prism.splitting.PATIENCE", 0)
    monkeypatch.setattr("ris.prism.splitting.LEAST_PATIENCE", 1)
    scheme = split(models.urn(5), models.URN_QUESTION, ris_seed, p=0.2)
    certify(scheme, [4, 5], ["unbiased"], truth=lambda size: models.urn_value(5, size, 0.2), audit=False)


@OTHERS(
    "Splitting",
    "For the overflow of an M/M/1 queue, the relative error of splitting is not bounded.",
)
def test_splitting_has_no_bounded_error_on_a_queue(certify, ris_seed):
    """Each level adds to m_2."""
    scheme, sweep = split(models.QUEUE, "P=? [ q>0 U q=K ]", ris_seed), [4, 6, 9, 14, 20, 30]
    certify(scheme, sweep, refutes=["BRE"], truth=lambda size: 1 / (2**size - 1))


@OTHERS(
    "Siegmund (1976)",
    "For ruin with light-tailed claims, Siegmund's exponential twist has bounded relative moments. This is tested "
    "for orders 2 and 4 with exponential claims.",
)
def test_light_claims_have_bounded_moments(certify):
    def scheme(b):
        return siegmund(ris.Ruin(stats.expon(), stats.expon(scale=2), b))

    certify(scheme, [5, 10, 20, 40, 80, 160], ["unbiased", "BRM-2", "BRM-4"], log_truth=lambda b: -b / 2 - math.log(2))


@OTHERS(
    "Asmussen and Kroese (2006)",
    "For ruin with heavy-tailed claims, the Asmussen–Kroese estimator has bounded relative error. This is tested "
    "with Lomax claims.",
)
def test_the_ladder_estimator_has_bounded_error(certify, audit):
    certify(lambda b: asmussen_kroese(ruin(b)), GAMMA, ["unbiased", "BRE"], truth=GAMMA.get, n=1 << 19, audit=audit)
