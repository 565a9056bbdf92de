"""Splitting is unbiased, whatever its levels. No truth here comes from the reader or the interpreter."""

import numpy as np
import pytest

import ris
from ris.prism import listing
from validation import prism_models as models
from validation.prism_models import read

source = pytest.mark.ris_source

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


def split(text, question, seed, importance=None, **fixed):
    return lambda size: ris.splitting(read(text, question, K=size, **fixed), importance, seed=seed)


@source("Splitting")
def test_splitting_is_unbiased_on_a_queue(certify, ris_seed):
    scheme = split(models.QUEUE, "P=? [ q>0 U q=K ]", ris_seed)
    certify(scheme, [3, 5, 8], ["unbiased"], truth=lambda size: 1 / (2**size - 1), audit=False)


@source("Splitting")
@pytest.mark.parametrize("importance", [None, "q + 1.5*noise", ["floor(q/3)", "q*noise"]], ids=str)
def test_splitting_is_unbiased_for_any_importance_function(certify, ris_seed, importance):
    certify(split(JUMPS, "P=? [ F q=K ]", ris_seed, importance), [3, 6], ["unbiased"], truth=jumps_value, audit=False)


@source("Splitting")
def test_splitting_is_unbiased_within_a_time(certify, ris_seed):
    scheme = split(models.ARRIVALS, "P=? [ F<=1 n>=K ]", ris_seed)
    certify(scheme, [3, 6], ["unbiased"], truth=lambda size: models.poisson_tail(1, size), audit=False)


@source("Splitting")
def test_splitting_is_unbiased_within_a_number_of_steps(certify, ris_seed):
    scheme = split(models.COIN, "P=? [ F<=8 heads>=K ]", ris_seed)
    certify(scheme, [2, 4], ["unbiased"], truth=lambda size: models.binomial_tail(8, 0.1, size), audit=False)


@source("Splitting")
def test_splitting_is_unbiased_where_paths_sink(certify, ris_seed, monkeypatch):
    """With so little patience many hits come from paths that have sunk, where usually hardly any do."""
    monkeypatch.setattr("ris.prism.simulation.splitting.PATIENCE", 0)
    monkeypatch.setattr("ris.prism.simulation.splitting.LEAST_PATIENCE", 1)
    scheme = split(models.urn(5), models.URN_QUESTION, ris_seed, p=0.2)
    certify(scheme, [4, 5], ["unbiased"], truth=lambda size: models.urn_value(5, size, 0.2), audit=False)


@source("Splitting")
def test_splitting_is_unbiased_on_several_routes(certify, ris_seed):
    groups = [(3, 0.02), (2, 0.04)]

    def scheme(horizon):
        return ris.splitting(read(models.database(groups, 2), f'P=? [ F<={horizon} "down" ]'), seed=ris_seed)

    certify(scheme, [2, 0.5], ["unbiased"], truth=lambda t: models.database_value(groups, 2, t), audit=False)


@source("Splitting")
@pytest.mark.full_only
def test_splitting_has_no_bounded_error_on_a_queue(certify, ris_seed):
    """Each level adds to m_2."""
    scheme, sweep = split(models.QUEUE, "P=? [ q>0 U q=K ]", ris_seed), [4, 6, 9, 14, 20, 30]
    certify(scheme, sweep, refutes=["BRE"], truth=lambda size: 1 / (2**size - 1))
