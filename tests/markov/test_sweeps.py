"""The sweeps on their own, with no elimination to fall back on."""

import math

import numpy as np
import pytest
from scipy import sparse

import ris
from ris.markov.solvers import elimination, sums
from ris.markov.solvers.iteration import Iteration


@pytest.fixture(autouse=True)
def one_turn_of_sweeps(monkeypatch):
    monkeypatch.setattr(sums, "_eliminated", lambda *arguments: elimination.TOO_COSTLY)
    monkeypatch.setitem(sums.path_sum.__kwdefaults__, "rounds", 1)


def strip(levels, up, rng, width=4):
    """The level is a simple random walk, whatever the place within it. The states are numbered at random."""
    within = rng.dirichlet(np.ones(width), (3, width))
    moves = [sparse.eye_array(levels + 1, k=k) * rate for k, rate in ((1, up), (0, 0.3), (-1, 1 - up))]
    order = rng.permutation((levels + 1) * width)
    return sparse.csr_array(sum(map(sparse.kron, moves, within)))[order][:, order], order // width


@pytest.mark.parametrize(("levels", "up"), [(3000, 0.2), (30, 0.45), (20, 0.3), (300, 1e-200)])
def test_ruin_on_a_strip(ris_seed, levels, up):
    rates, level = strip(levels, up, np.random.default_rng(ris_seed))
    chain = ris.Chain(rates, np.flatnonzero(level == 1)[0], level == levels, level == 0, rates=True)
    odds = up / (1 - up)
    expected = math.log1p(-odds) + (levels - 1) * math.log(odds) - math.log1p(-(odds**levels))
    assert ris.exact(chain).log_value == pytest.approx(expected, abs=1e-10, rel=1e-14)


def test_a_deep_chain_of_small_components(ris_seed):
    """Every state hits and is lost in the ratio 1 to 3, if at all, and most are one step from a state that does."""
    n, rng = 30_000, np.random.default_rng(ris_seed)
    src = np.repeat(np.arange(n - 3), 3)
    dst = np.minimum(src // 3 * 3 + np.tile([1, 3, 0], n - 3) + (np.arange(len(src)) % 3 == 2) * 300, n - 1)
    ends = np.append(np.arange(0, n - 3, 7), [n - 3, n - 2, n - 1])
    edges = np.concatenate([src, ends, ends]), np.concatenate([dst, np.repeat([n, n + 1], len(ends))])
    rates = np.concatenate([rng.uniform(0.5, 1, len(src)), np.repeat([1e-6, 3e-6], len(ends))])
    chain = ris.Chain(sparse.coo_array((rates, edges), (n + 2, n + 2)), 0, n, n + 1, rates=True)
    assert ris.exact(chain).value == pytest.approx(0.25, rel=1e-10)


@pytest.mark.parametrize("by_steps", [True, False])
@pytest.mark.parametrize("radius", [0.5, 0.99, 1.01, 1e40])
@pytest.mark.parametrize("spread", [0, 2000])
def test_a_system_of_known_radius_under_any_scaling(ris_seed, by_steps, radius, spread):
    """Rows that sum to the radius, with b = 1, give 1/(1 - radius). Scaling the states scales x alike."""
    n, rng = 200, np.random.default_rng(ris_seed)
    src = np.repeat(np.arange(n), 3)
    dst = (src + np.column_stack([np.ones(n, int), rng.integers(1, n, (n, 2))]).ravel()) % n
    scale = rng.normal(0, spread, n)
    log_a = np.log(radius * rng.dirichlet([5] * 3, n)).ravel() + scale[src] - scale[dst]
    expected = scale - math.log1p(-radius) if radius < 1 else np.full(n, np.inf)
    assert Iteration(src, dst, log_a, scale, by_steps).run(2000) == pytest.approx(expected, abs=1e-9)
