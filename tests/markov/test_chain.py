import math
import os
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ris
from ris.markov import alias, crude, zero_variance
from ris.markov.solvers import elimination
from validation.models import queue, walk


@st.composite
def weights(draw, size=None, entry=st.sampled_from([0, 0, 1, 3, 10**6, 10**15])):  # noqa: B008
    size = size or draw(st.integers(3, 7))
    return [[draw(entry) for _ in range(size)] for _ in range(size)]


def fractions(rows):
    return [[Fraction(weight, sum(row) or 1) for weight in row] for row in rows]


def solve(a):
    """Paths from state 1 to the last state that avoid state 0, in fractions; inf if their weights diverge."""
    size, last = len(a), len(a) - 1
    ahead, behind = {1}, {last}
    for _ in a:
        ahead |= {j for i in ahead - {0, last} for j in range(size) if a[i][j]}
        behind |= {i for i in range(1, last) for j in behind if a[i][j]}
    live = sorted((ahead & behind) - {last}, reverse=True)
    a = [list(row) for row in a]
    for place, k in enumerate(live):
        if a[k][k] >= 1:
            return math.inf
        for i in live[place + 1 :]:
            factor = a[i][k] / (1 - a[k][k])
            for j in [*live[place + 1 :], last]:
                a[i][j] += factor * a[k][j]
    return a[1][last] / (1 - a[1][1]) if live else 0


def log(value):
    return math.log(value) if value else -math.inf


@given(weights())
def test_the_solver_against_fractions(rows):
    chain = ris.Chain(np.array(rows, float), 1, len(rows) - 1, 0, rates=True)
    assert ris.exact(chain).log_value == pytest.approx(log(solve(fractions(rows))), abs=1e-11)


@given(weights(5, st.integers(0, 9)), weights(5, st.integers(0, 9)), st.sampled_from([1, 2, 3]))
def test_moments_against_fractions(p_rows, q_rows, k):
    p, q = fractions(p_rows), fractions(q_rows)
    a = [[x**k / y ** (k - 1) if y else 0 for x, y in zip(*rows, strict=True)] for rows in zip(p, q, strict=True)]
    sampler = ris.Chain(np.array(p, float), 1, 4, 0).under(np.array(q, float))
    assert sampler.log_moment(k) == pytest.approx(log(solve(a)), abs=1e-9)


@given(weights(6, st.integers(0, 4)), weights(6, st.integers(1, 2)))
def test_the_kernel_against_the_solver(p_rows, noise):
    """Chebyshev's inequality, and in practice a normal tail, at ten exact standard errors."""
    q_rows = (np.array(p_rows) * 4 + noise).tolist()
    sampler = ris.Chain(np.array(fractions(p_rows), float), 1, 5, 0).under(np.array(fractions(q_rows), float))
    mean, square = math.exp(sampler.log_truth), math.exp(sampler.log_moment(2))
    y = np.exp(sampler(100_000, np.random.default_rng(0)).log_y)
    assert abs(y.mean() - mean) <= 10 * math.sqrt(abs(square - mean**2) / len(y)) + 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_iteration_agrees_with_elimination(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    p = np.exp(rng.normal(0, 1 + seed, (60, 60))) * (rng.random((60, 60)) < 0.2)
    p[:, 0] += p.sum(axis=1) / 5
    p /= p.sum(axis=1, keepdims=True)

    def moments():
        samplers = [ris.Chain(p, 1, 59, 0).under(p * (1 - mix) + mix / 60) for mix in (0.02, 0.9)]
        return [sampler.log_moment(k) for sampler in samplers for k in (1, 2)]

    expected = moments()
    monkeypatch.setattr(elimination, "eliminate", lambda *arguments: elimination.TOO_COSTLY)
    assert moments() == pytest.approx(expected, abs=1e-9)
    assert expected[-1] == math.inf


@pytest.mark.parametrize(("up", "expected"), [(0.4, math.log(0.5) - 20_000 * math.log(1.5)), (0.5, -math.log(20_000))])
def test_a_long_birth_death_chain(up, expected):
    assert ris.exact(queue(20_000, up)).log_value == pytest.approx(expected, abs=1e-9)


def test_a_chain_that_nearly_always_falls_back():
    """Two arms of 3,000 steps, each taken with probability 1/2; the start picks the first with probability 0.7."""
    n = 3000
    matrix = sparse.lil_array((2 * n + 1, 2 * n + 1))
    matrix[0, 1], matrix[0, n + 1] = 0.7, 0.3
    for state in [*range(1, n), *range(n + 1, 2 * n)]:
        matrix[state, 0] = matrix[state, state + 1] = 0.5
    assert ris.exact(ris.Chain(matrix, 0, n, 2 * n)).value == pytest.approx(0.7, rel=1e-10)


def test_a_wide_chain_that_nearly_always_falls_back():
    """Every state leaves for the target and for the avoided state in the ratio 1 to 3."""
    n, rng = 20_000, np.random.default_rng(0)
    src, dst = np.repeat(np.arange(n), 9), np.column_stack([rng.integers(1, n, (n, 6)), np.tile([0, n, n + 1], (n, 1))])
    rates = np.column_stack([rng.random((n, 6)), np.outer(1 + rng.random(n), [20, 1e-14, 3e-14])])
    chain = ris.Chain(sparse.coo_array((rates.ravel(), (src, dst.ravel())), (n + 2,) * 2), 0, n, n + 1, rates=True)
    assert ris.exact(chain).value == pytest.approx(0.25, rel=1e-9)


def test_a_stiff_self_loop(monkeypatch):
    matrix = [[1 - 1e-13, 1e-14, 9e-14], [0, 1, 0], [0, 0, 1]]
    chain = ris.Chain(matrix, 0, 1, 2)
    assert ris.exact(chain).value == pytest.approx(0.1, rel=1e-12)
    assert ris.estimate(chain).value == pytest.approx(0.1, rel=1e-8)
    monkeypatch.setattr(alias, "STEP_CAP", 10_000)
    assert "step cap" in ris.estimate(chain.under(matrix), n=1000).warnings[0]
    assert ris.certify(lambda e: chain.under(matrix), [1], "unbiased")["unbiased"].outcome == "inconclusive"


@pytest.mark.parametrize(("start", "target", "value"), [(1, 1, 1), (0, 1, 1), (0, 2, 0)])
def test_certain_and_impossible_events(start, target, value):
    chain = ris.Chain([[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]], start, target)
    assert ris.exact(chain).value == value
    for result in (ris.estimate(chain), ris.estimate(crude(chain))):
        assert (result.value, result.relative_error, result.interval()) == (value, 0, (value, value))


def test_a_certain_event_needs_no_pilot():
    chain = ris.Chain([[0.2, 0.7, 0.1], [0.4, 0.3, 0.3], [0, 0, 0]], 0, 2)
    first, second = (zero_variance(chain, "interpolated", seed=seed).matrix.toarray() for seed in (1, 2))
    assert (first == second).all()


def test_dead_ends_and_closed_cycles(ris_seed):
    matrix = [[0, 0.2, 0.3, 0, 0.5], [0] * 5, [0, 0, 0, 1, 0], [0, 0, 1, 0, 0], [0] * 5]
    chain = ris.Chain(matrix, 0, 4)
    assert ris.exact(chain).value == pytest.approx(0.5)
    assert ris.estimate(chain.under(matrix), n=100_000, seed=ris_seed).value == pytest.approx(0.5, abs=0.009)


def test_a_random_start(ris_seed):
    chain = ris.Chain(walk(4, 0.5), [0.1, 0.2, 0.3, 0, 0.4], 4, 0)
    assert ris.exact(chain).value == pytest.approx(0.2 / 4 + 0.3 / 2 + 0.4)
    result = ris.estimate(chain.under(walk(4, 0.55), start=[0.2] * 5), n=100_000, seed=ris_seed)
    assert result.value == pytest.approx(0.6, rel=5.5 * result.relative_error)


def test_a_dropped_transition_is_named():
    p, q = [[0, 0.5, 0.1, 0.4], [0, 0, 0.5, 0.5], [0] * 4, [0] * 4], [[0, 1, 0, 0], [0, 0, 1, 0], [0] * 4, [0] * 4]
    sampler = ris.Chain(p, 0, 2, 3).under(q)
    assert "0 → 2" in ris.estimate(sampler, n=100).warnings[-1]
    verdict = ris.certify(lambda e: sampler, [1], "unbiased")["unbiased"]
    assert verdict.outcome == "fails"
    assert "0 → 2" in verdict.reason


def test_rows_that_sum_to_one_by_rounding_are_accepted():
    assert ris.exact(ris.Chain([[0, 0.06, 0.94], [0.7, 0.2, 0.1], [0, 0, 1]], 1, 2, 0)).value == pytest.approx(0.125)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.5, 0.499], [0, 1]], 0, 1), "state 0 sums to 0.999,"),
        (([[1, 0, 0], [0.3, 0.7, 1.0], [0, 0, 1]], 0, 2), "state 1 sums to 2,"),
        (([[1.5, -0.5], [0, 1]], 0, 1), "-0.5 from state 0 to state 1"),
        (([[np.nan, 1], [0, 1]], 0, 1), "nan"),
        (([[1, 0]], 0, 1), "square"),
        ((np.eye(2), 2, 1), "start names state 2"),
        ((np.eye(2), 0, 1, 1), "both target and avoid"),
    ],
)
def test_bad_chains_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ris.Chain(*arguments)


RUN = "import ris; print(ris.estimate(ris.Chain([[0,.5,.5]]*3,0,1,2).under([[0,.9,.1]]*3), n=99, seed=1).log_value)"


def test_four_processes_fill_an_empty_cache(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.Popen([sys.executable, "-c", RUN], env=environment, stdout=subprocess.PIPE) for _ in range(4)]
    outputs = {run.communicate()[0] for run in runs}
    assert [run.returncode for run in runs] == [0] * 4
    assert outputs == {subprocess.check_output([sys.executable, "-c", RUN], env=environment)}


def test_an_install_with_no_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(Path(ris.__file__).parent, tmp_path / "ris", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(tmp_path.glob("ris/markov/**/__init__.py")):
        blocked = package.with_name("__pycache__")
        blocked.touch()
    environment = {**os.environ, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": ""}
    assert float(subprocess.check_output([sys.executable, "-c", RUN], env=environment, cwd=tmp_path)) < 0


@pytest.mark.parametrize("length", [1, 2, 7, 8, 9, 31, 5000])
def test_work_counts_single_steps_whatever_the_stride(length):
    ladder = sparse.eye_array(length + 1, k=1)
    draws = ris.Chain(ladder, 0, length).under(ladder)(100, np.random.default_rng())
    assert (draws.work == length).all()
    assert (draws.log_y == 0).all()


def test_paths_that_end_within_a_stride_keep_their_law():
    p, q = ([[stay, 1 - stay], [0, 0]] for stay in (0.5, 0.75))
    draws = ris.Chain(p, 0, 1).under(q)(200_000, np.random.default_rng())
    assert draws.log_y == pytest.approx((draws.work - 1) * math.log(0.5 / 0.75) + math.log(2))
    for steps in range(1, 20):  # by Hoeffding's bound, a false alarm has probability below 1e-9
        assert np.mean(draws.work == steps) == pytest.approx(0.25 * 0.75 ** (steps - 1), abs=0.008)


def test_draws_that_would_take_too_long_give_way_to_the_solver():
    matrix = [[0, 1 - 4e-9, 1e-9, 3e-9], [1, 0, 0, 0], [0] * 4, [0] * 4]
    result = ris.estimate(ris.Chain(matrix, 0, 2), n=1000)
    assert (result.method, result.value) == ("solved", pytest.approx(0.25))
