"""Code that numba has compiled."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.static.simulation import Scores
from ris.steering.generator import replaying
from ris.steering.meter import Meter
from ris.steering.variates import ARRAYS_ONLY, VARIATES
from tests.static.test_simulation import assert_right, estimate
from tests.steering.test_numpy import example


@numba.njit
def service(rng):
    return rng.exponential(scale=1.0)


@numba.njit
def work(n, rng, jobs):
    out = np.zeros(n)
    for run in range(n):
        for _ in range(jobs):
            out[run] += service(rng) + rng.exponential()
    return out


def test_a_call_back_from_compiled_code_counts_as_one_step():
    """With no feed, each of the 100 variates is a call back. A call into a library would count as ten steps."""
    work(1, rng := replaying([], 0), 1)
    (meter := Meter()).run(10_000, lambda: work(1, rng, 50))
    assert 100 <= meter.steps < 200


def test_each_place_in_the_code_is_a_site(ris_seed):
    target = Scores(ris.Simulation(lambda n, rng: work(n, rng, 3), 9), rng := np.random.default_rng(ris_seed))
    lines = [function.py_func.__code__.co_firstlineno for function in (service, work)]
    assert sorted((site.line, room.length) for site, room in target.layout.rooms.items()) == [
        (lines[0] + 2, 3),
        (lines[1] + 5, 3),
    ]
    z = 5 * rng.standard_normal((40, 6))
    assert target(z, rng)[0] == pytest.approx(-special.log_ndtr(-z).sum(axis=1))


def test_a_compiled_part_beside_a_plain_one(ris_seed):
    result = estimate(lambda n, rng: work(n, rng, 3) + rng.exponential(size=n), 40, ris_seed)
    assert_right(result, special.gammaincc(7, 40))
    assert not result.warnings


def test_every_law_is_that_of_the_arrays(ris_seed):
    names = sorted(VARIATES.keys() - ARRAYS_ONLY)
    calls = ", ".join(f"float(rng.{name}{example(name)})" for name in names)
    every = eval(f"lambda rng: [{calls}]")
    compiled = numba.njit(every)
    for z in 3 * np.random.default_rng(ris_seed).standard_normal((20, 60)):
        assert compiled(replaying(z, 0)) == pytest.approx(every(replaying(z, 0)), rel=1e-6)


def test_sizes_types_and_picks(ris_seed):
    def picks(rng):
        rows, deck = np.arange(6.0).reshape(3, 2), np.arange(9)
        rng.shuffle(rows)
        rng.shuffle(deck)
        small, wide = rng.integers(-3, 3, (2, 2), dtype=np.int8, endpoint=True), rng.integers(0, 2**60, 2)
        sized = rng.normal(1, size=(2, 3)), rng.random(4, np.float32), rng.poisson(3, 2)
        return rows, deck, small, wide, rng.permutation(7), *sized

    z = np.random.default_rng(ris_seed).standard_normal(60)
    for compiled, plain in zip(numba.njit(picks)(replaying(z, 0)), picks(replaying(z, 0)), strict=True):
        assert compiled.dtype == plain.dtype
        assert compiled == pytest.approx(plain)


@numba.njit
def tosses(rng):
    count = 0
    while rng.random() < 0.9:
        count += 1
    return count


def test_runs_that_outgrow_their_room_on_several_workers(ris_seed):
    model = ris.Simulation(tosses, 150, vectorized=False)
    results = [ris.estimate(model, rel_error=0.1, seed=ris_seed, workers=workers) for workers in (1, 2)]
    assert results[0] == results[1]
    assert results[0].value == pytest.approx(0.9**150, rel=6 * results[0].relative_error)


@pytest.mark.parametrize("level", [-9.0, 4.5], ids=["always", "far out"])
def test_a_run_that_never_stops_asking_is_ended(ris_seed, level):
    @numba.njit
    def simulate(rng):
        z = rng.normal()
        while z > level:
            z += rng.random()
        return z

    with pytest.raises(ris.SamplerError, match="did not end"):
        ris.estimate(ris.Simulation(simulate, 5, vectorized=False), seed=ris_seed)


def test_a_method_that_cannot_be_compiled_is_named():
    with pytest.raises(ris.SamplerError, match="vonmises"):
        ris.estimate(ris.Simulation(numba.njit(lambda rng: rng.vonmises(0, 1)), 3, vectorized=False))


def test_a_fixed_signature_leaves_its_numbers_unsteered(ris_seed):
    noise = numba.njit((numba.int64, numba.typeof(np.random.default_rng())))(lambda n, rng: rng.random(n))
    result = estimate(lambda n, rng: rng.normal(size=n) + noise(n, rng) / 1e6, 4, ris_seed, 12_000)
    assert result.value == pytest.approx(stats.norm.sf(4), rel=6 * result.relative_error)
    assert any("cannot be steered" in warning for warning in result.warnings)
    with pytest.raises(ris.SamplerError, match="signature"):
        estimate(noise, 0.999, ris_seed)


@numba.njit
def one_sided(n, rng, b):
    y = np.empty(n)
    for run in range(n):
        z = rng.normal(b, 1)
        y[run] = (z > b or z < -1.2 * b) * np.exp(b * b / 2 - b * z)
    return y


def test_the_audit_refutes_a_compiled_scheme_and_its_witness_replays(ris_seed):
    def scheme(b):
        return lambda n, rng: one_sided(n, rng, b)

    sweep = [3.0, 4.0, 5.0, 6.0]
    found = ris.certify(scheme, sweep, "LE", truth=lambda b: stats.norm.sf([b, 1.2 * b]).sum(), seed=ris_seed)["LE"]
    assert found.outcome == "fails"
    witness = found.witness
    assert np.log(scheme(sweep[witness.position])(1, witness.rng())[0]) == witness.log_y


def test_the_users_cache_stays_free_of_us(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numba, sys, warnings\n"
        "from ris.steering.generator import replaying\n"
        "draw = numba.njit(cache=True)(lambda rng: rng.normal())\n"
        "warnings.simplefilter('ignore')\n"
        "print(draw(replaying([7.0], 0)))\n"
    )
    for _ in range(2):
        assert subprocess.check_output([sys.executable, "model.py"], cwd=tmp_path, text=True) == "7.0\n"
    assert not [*tmp_path.rglob("*.nbc")]
