"""Ways of writing a simulator, and what a refusal says."""

import copy
import math
import random

import numpy as np
import pandas as pd
import pytest
import simpy
from scipy import special, stats

import ris
from tests.steering.test_tails import Exponential, OnlyCdf

LOSSES = pd.DataFrame({"loss": [0, 1, 10], "p": [0.9, 0.09, 0.01]}, index=[4, 5, 6])
RANKS = np.arange(1, 61)


def spawned(n, rng):
    return sum(child.exponential(size=n) for child in rng.spawn(3))


def drawn_cards(rng):
    deck = [*range(12)]
    rng.shuffle(deck)
    return sum(deck[:5])


def jobs_in_a_row(rng):
    def job(env, server):
        with server.request() as turn:
            yield turn
            yield env.timeout(rng.exponential())

    server = simpy.Resource(env := simpy.Environment())
    for _ in range(3):
        env.process(job(env, server))
    env.run()
    return env.now


VECTORIZED = {
    "permuted": (lambda n, rng: rng.permuted(np.tile(RANKS, (n, 1)), axis=1)[:, :15].sum(axis=1), 780, 1.2859e-11),
    "noncentral": (lambda n, rng: rng.noncentral_chisquare(2, 1.5, (n, 4)).sum(axis=1), 110, 6.4752e-14),
    "mielke": (lambda n, rng: stats.mielke.rvs(10.4, 4.6, size=n, random_state=rng), 1e5, 10.4 / 4.6 * 1e-23),
    "own law": (lambda n, rng: Exponential(a=0).rvs(size=n, random_state=rng), 60, math.exp(-60)),
    "huge poisson": (lambda n, rng: rng.poisson(1e8, n), 1e8 + 6e4, 9.904e-10),
    "remainder": (lambda n, rng: rng.multinomial(1000, [0.9999, 1e-4 - 1e-10, 0], n)[:, 2], 1, 1e-7),
    "pandas": (lambda n, rng: sum(rng.choice(LOSSES.loss, n, p=LOSSES.p) for _ in range(5)), 50, 1e-10),
    "spawn": (spawned, 40, special.gammaincc(3, 40)),
    "urn": (lambda n, rng: rng.hypergeometric(50, 950, 40, n), 20, stats.hypergeom.sf(19, 1000, 50, 40)),
}
ONE_RUN = {
    "shuffle": (drawn_cards, 45, 1 / math.comb(12, 5)),
    "subset": (lambda rng: rng.choice(1000, 3, replace=False).min(), 990, math.comb(10, 3) / math.comb(1000, 3)),
    "geom": (lambda rng: stats.geom.rvs(0.3, random_state=rng), 50, 0.7**49),
    "simpy": (jobs_in_a_row, 25, special.gammaincc(3, 25)),
}


@pytest.mark.parametrize("name", [*VECTORIZED, *ONE_RUN])
def test_a_way_of_writing(ris_seed, name):
    simulate, threshold, truth = (VECTORIZED | ONE_RUN)[name]
    model = ris.Simulation(simulate, threshold, vectorized=name in VECTORIZED)
    result = ris.estimate(model, rel_error=0.1, seed=ris_seed)
    assert result.relative_error <= 0.1
    assert result.value == pytest.approx(truth, rel=6 * result.relative_error + 1e-4, abs=0)


def test_the_last_digits_of_wide_integers(ris_seed):
    model = ris.Simulation(lambda n, rng: (rng.integers(2**60, size=(n, 12)) % 2).sum(axis=1), 12)
    result = ris.estimate(model, rel_error=0.1, seed=ris_seed)
    assert result.value == pytest.approx(2.0**-12, rel=6 * result.relative_error)
    assert any("last digits" in warning for warning in result.warnings)


def test_a_tail_that_cannot_be_had_leaves_no_interval(ris_seed):
    law = OnlyCdf(a=0)
    state = law.random_state
    result = ris.estimate(ris.Simulation(lambda n, rng: law.rvs(size=n, random_state=rng), 60), seed=ris_seed)
    assert result.interval() == (0, 1)
    assert "OnlyCdf" in result.warnings[0]
    assert law.random_state is state


KEPT = np.random.default_rng(1)


def by_python(rng):
    return rng.normal() + random.expovariate(2)


def by_numpy(rng):
    return np.random.randn()  # noqa: NPY002


def by_its_own(rng):
    return np.random.default_rng(rng.integers(2**32)).normal()


def by_a_kept_one(rng):
    return rng.spawn(1)[0].normal() + KEPT.normal()


def by_scipy(rng):
    return stats.norm.rvs()


def by_a_copy(rng):
    return copy.deepcopy(rng).normal()


def failing_far_out(rng):
    return math.sqrt(4.5 - (z := rng.normal())) * 0 + z


@pytest.mark.parametrize(
    ("simulate", "words", "cause"),
    [
        (by_python, "Write rng.exponential(1 / rate)", None),
        (by_numpy, "NumPy's global generator. Write rng.standard_normal", None),
        (by_its_own, "np.random.default_rng makes a generator of its own", None),
        (by_a_kept_one, "KEPT.normal draws from a generator of its own. Write rng.normal", None),
        (by_scipy, "Give it random_state=rng", None),
        (by_a_copy, "a copy of rng cannot be steered", TypeError),
        (failing_far_out, "raised ValueError", ValueError),
    ],
)
def test_a_refusal_gives_the_cause_and_the_line(ris_seed, simulate, words, cause):
    with pytest.raises(ris.SamplerError) as caught:
        ris.estimate(ris.Simulation(simulate, 5, vectorized=False), seed=ris_seed)
    assert words in str(caught.value)
    assert f"line {simulate.__code__.co_firstlineno + 1} of test_styles.py" in str(caught.value)
    assert isinstance(caught.value.__cause__, cause or type(None))


def test_the_other_form_is_pointed_out():
    with pytest.raises(ris.SamplerError, match="vectorized=False"):
        ris.estimate(ris.Simulation(lambda rng: rng.normal(), 5))
