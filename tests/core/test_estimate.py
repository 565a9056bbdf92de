"""Seeds come from ris_seed; each statistical assertion has a false-alarm rate below 1e-6."""

import json
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.core.diagnostics import pareto_k


def shifted(level, offset=0.0):
    def sample(n, rng):
        z = rng.normal(level, 1, n)
        log_l = level * (level / 2 - z)
        return ris.Draws(np.where(z > level, log_l + offset, -np.inf), log_l)

    return sample


def test_four_sigma(ris_seed):
    result = ris.estimate(shifted(4), rel_error=0.003, seed=ris_seed)
    assert result.relative_error <= 0.003
    assert result.value == pytest.approx(3.16712e-5, rel=5.5 * 0.003)
    assert not result.warnings


@pytest.mark.parametrize(("level", "log_truth"), [(28, special.log_ndtr(-28)), (50, -1254.83136)])
def test_intervals_cover_where_floats_underflow(ris_seed, level, log_truth):
    ends = np.array([ris.estimate(shifted(level), n=20_000, seed=ris_seed + i).log_interval() for i in range(400)])
    assert 0.88 < np.mean((ends[:, 0] < log_truth) & (log_truth < ends[:, 1])) < 0.9975
    assert "ln = " in str(ris.estimate(shifted(level), n=1000))


def test_stopping_at_an_error_adds_no_bias(ris_seed):
    def crude(n, rng):
        return rng.random(n) < 0.001

    values = [ris.estimate(crude, rel_error=0.3, seed=ris_seed + i).value / 0.001 for i in range(1000)]
    assert abs(np.mean(values) - 1) < 5 * stats.sem(values)  # stopping at the eleventh hit would be 10% high


def test_the_budget_is_kept_and_said():
    result = ris.estimate(shifted(4), rel_error=1e-4, n=50_000)
    assert result.n <= 50_000
    assert "budget" in result.warnings[0]


def test_an_offset_in_the_logs_changes_no_diagnostic():
    plain, moved = (ris.estimate(shifted(4, offset), n=5000, seed=1) for offset in (0, -1500))
    assert moved.log_value == pytest.approx(plain.log_value - 1500, abs=1e-9)
    for name in ("relative_error", "effective_size", "largest_share", "pareto_k"):
        assert getattr(moved, name) == pytest.approx(getattr(plain, name), rel=1e-6)


def test_no_hit():
    crude = ris.estimate(lambda n, rng: np.zeros(n), n=1000)
    assert crude.interval() == pytest.approx((0, 0.002991), abs=1e-6)
    weighted = ris.estimate(lambda n, rng: ris.Draws(np.full(n, -np.inf), rng.normal(size=n)), n=1000)
    assert weighted.interval() == (0, np.inf)
    assert "No hit" in weighted.warnings[0]


@pytest.mark.parametrize(("method", "name"), [("wilson", "wilson"), ("clopper-pearson", "exact")])
def test_binomial_intervals(method, name):
    result = ris.estimate(lambda n, rng: np.arange(n) < 7, n=1000)
    assert result.interval(0.9, method) == pytest.approx(tuple(stats.binomtest(7, 1000).proportion_ci(0.9, name)))


def test_constant_weights_raise_no_alarm():
    result = ris.estimate(lambda n, rng: ris.Draws(np.full(n, -700.0)), n=30_000)
    assert (result.log_value, result.relative_error, result.pareto_k, result.warnings) == (-700, 0, None, ())


def test_a_heavy_tail_is_named():
    result = ris.estimate(lambda n, rng: 1 / np.linspace(1 / n, 1, n) ** 0.9, n=8000)
    assert any("heavy tail" in warning for warning in result.warnings)


def test_negative_draws(ris_seed):
    result = ris.estimate(lambda n, rng: rng.normal(-2, 1, n), n=10_000, seed=ris_seed)
    low, high = result.interval(1 - 1e-7)
    assert low < -2 < high < -1.8


@pytest.mark.parametrize(
    ("sampler", "cause"),
    [
        (lambda n, rng: np.full(n, np.nan), "NaN"),
        (lambda n, rng: ris.Draws(np.full(n, np.inf)), r"\+inf"),
        (lambda n, rng: np.ones(n + 1), "wrong length"),
        (lambda n, rng: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_broken_sampler_is_named(sampler, cause):
    with pytest.raises(ris.SamplerError, match=f"block 0.*{cause}"):
        ris.estimate(sampler, n=100)
    with pytest.raises(ris.SamplerError, match=f"point 0.25 in block 0.*{cause}"):
        ris.certify(lambda e: sampler, [0.25], "BRE")


@pytest.mark.parametrize("options", [{"n": 1}, {"n": 2.5}, {"rel_error": 0}, {"seed": -1}, {"workers": 0}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ris.estimate(shifted(4), **options)


def test_seed_zero_repeats_and_leaves_global_state_alone():
    before = random.getstate(), repr(np.random.get_state())  # noqa: NPY002
    assert ris.estimate(shifted(4), seed=0) == ris.estimate(shifted(4), seed=0)
    assert before == (random.getstate(), repr(np.random.get_state()))  # noqa: NPY002


def test_workers_change_no_bit():
    serial = ris.estimate(shifted(4), n=1_000_003, seed=5)
    assert ris.estimate(shifted(4), n=1_000_003, seed=5, workers=2) == serial
    with ThreadPoolExecutor(3) as threads:
        assert ris.estimate(shifted(4), n=1_000_003, seed=5, executor=threads) == serial


def test_heavy_libraries_load_on_first_use():
    code = "import sys, json, ris, ris.pytest_plugin; ris.estimate, ris.certify; print(json.dumps([*sys.modules]))"
    loaded = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
    assert not {"numba", "scipy.stats", "statsmodels", "matplotlib"} & set(loaded)


def test_pareto_k_against_loo(reference_data):
    index = json.loads((reference_data / "psis/index.json").read_text())
    columns = np.exp(np.loadtxt(reference_data / "psis" / index["file"], delimiter=",").T)
    found = [pareto_k(column, tail) for column, tail in zip(columns, index["tail_len"], strict=True)]
    assert found == pytest.approx(index["pareto_k"], abs=1e-10)


def test_a_new_style_normal_reaches_the_workers_with_its_parameters(ris_seed):
    from scipy import stats

    law = stats.Normal(mu=30, sigma=2)
    result = ris.estimate(lambda n, rng: law.sample(n, rng=rng), n=20_000, workers=2, seed=ris_seed)
    assert result.value == pytest.approx(30, rel=0.01)
