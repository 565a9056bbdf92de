"""Small breaks in the library's own schemes. The gate must stop each, and pass the schemes as they are."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.markov import balanced_failure_biasing, schemes, weighted
from ris.walks import fixed_twist
from validation.models import DECADES, black_box, example_1, example_1_truth, queue, queue_truth, walk

GATES = {
    "biasing": (
        lambda e: balanced_failure_biasing(example_1(e)),
        DECADES,
        "BRE",
        lambda e: math.log(example_1_truth(e)),
    ),
    "swap": (
        lambda b: queue(b, 0.4).under(walk(b, 0.6)),
        [5, 10, 15, 20, 30],
        "BRE",
        lambda b: math.log(queue_truth(b, 0.4)),
    ),
    "twist": (
        lambda n: fixed_twist(ris.SumTail(stats.norm(), n, n)),
        [5, 10, 20, 40, 70, 100, 150, 200],
        "LE",
        lambda n: special.log_ndtr(-math.sqrt(n)),
    ),
}


def stopped(gate, seed, change=None, scheme=None):
    original, sweep, claim, log_truth = GATES[gate]
    scheme = scheme or original

    def changed(point):
        draw = scheme(point)
        return lambda n, rng: change(draw, n, rng)

    result = ris.certify(changed if change else scheme, sweep, ["unbiased", claim], log_truth=log_truth, seed=seed)
    return not result and any(verdict.outcome == "fails" for verdict in result.values())


@pytest.mark.parametrize("gate", GATES)
def test_the_originals_pass(certify, gate):
    scheme, sweep, claim, log_truth = GATES[gate]
    certify(black_box(scheme), sweep, ["unbiased", claim], log_truth=log_truth)


def clipped(draw, n, rng):
    log_y = draw(n, rng).log_y
    return ris.Draws(np.minimum(log_y, log_y.max() - 0.5))


CHANGES = {
    "weights-2%-high": lambda draw, n, rng: ris.Draws(draw(n, rng).log_y + 0.02),
    "ratio-to-a-power": lambda draw, n, rng: ris.Draws(draw(n, rng).log_y * 1.002),
    "misses-counted": lambda draw, n, rng: ris.Draws(draw(n, rng).log_l),
    "paths-dropped": lambda draw, n, rng: ris.Draws(np.where(rng.random(n) < 0.04, -np.inf, draw(n, rng).log_y)),
    "weights-clipped": clipped,
    "own-seed": lambda draw, n, rng: draw(n, np.random.default_rng(1)),
    "half-copied": lambda draw, n, rng: ris.Draws(np.resize(draw(n // 2 + 1, rng).log_y, n)),
}


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("change", CHANGES)
def test_broken_draws(ris_seed, gate, change):
    assert stopped(gate, ris_seed, CHANGES[change])


TABLE_FAULTS = {
    "ratio-inverted": lambda q, ratio: (q, -ratio),
    "ratio-rounded": lambda q, ratio: (q, np.round(ratio * 4 + 0.3) / 4),
    "ratio-of-the-neighbour": lambda q, ratio: (q, np.roll(ratio, 1)),
    "law-flattened": lambda q, ratio: (q**0.8, ratio),
}


@pytest.mark.parametrize("gate", ["biasing", "swap"])
@pytest.mark.parametrize("fault", TABLE_FAULTS)
def test_broken_tables_behind_right_formulas(ris_seed, monkeypatch, gate, fault):
    tables = weighted.Tables

    def broken(size, start, edges):
        return tables(size, start, (*edges[:2], *TABLE_FAULTS[fault](*edges[2:])))

    monkeypatch.setattr(weighted, "Tables", broken)
    assert stopped(gate, ris_seed)


def test_biasing_that_forgets_to_balance(ris_seed, monkeypatch):
    biased = schemes._biased
    monkeypatch.setattr(schemes, "_biased", lambda *given, balanced: biased(*given, balanced=False))
    assert stopped("biasing", ris_seed, scheme=black_box(GATES["biasing"][0]))


def test_biasing_that_takes_a_failure_for_a_repair(ris_seed, monkeypatch):
    failures = schemes.failures
    monkeypatch.setattr(schemes, "failures", lambda graph, level: failures(graph, level) & (graph.dst != 3))
    assert stopped("biasing", ris_seed, scheme=black_box(GATES["biasing"][0]))


@pytest.mark.parametrize(
    ("gate", "scheme"),
    [
        ("twist", lambda n: fixed_twist(ris.SumTail(stats.norm(), n, n), 0.85)),
        ("twist", lambda n: fixed_twist(ris.SumTail(stats.norm(), n + 1, n))),
        ("swap", lambda b: queue(b, 0.4).under(walk(b, 0.52))),
        ("swap", lambda b: queue(b + 1, 0.4).under(walk(b + 1, 0.6))),
    ],
    ids=["weak-twist", "a-step-too-many", "half-a-swap", "a-level-too-many"],
)
def test_broken_parameters(ris_seed, gate, scheme):
    assert stopped(gate, ris_seed, scheme=black_box(scheme))
