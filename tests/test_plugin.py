"""Real pytest runs, in a folder of their own."""

import re
import shlex

import pytest

import ris

GATES = """
import numpy as np, pytest

def scheme(e, factor=1):
    return lambda n, rng: factor * e * rng.exponential(size=n)

SWEEP = [1e-2, 1e-4, 1e-6, 1e-9]

@pytest.mark.parametrize("case", ["a", "b@c"])
def test_good(certify, case):
    certify(scheme, SWEEP, claims=["unbiased", "BRE"], refutes=["VRE"], truth=lambda e: e)

@pytest.mark.xdist_group("g")
def test_biased(certify):
    certify(lambda e: scheme(e, 1.2), SWEEP, ["BRE"], truth=lambda e: e, n=20_000)

def test_unanchored(certify):
    certify(scheme, SWEEP, ["BRE"])

def test_accepted(certify):
    certify(scheme, SWEEP, ["BRE"], anchored=False)

def test_undecided(certify):
    certify(scheme, SWEEP[:2], refutes=["BRE"], truth=lambda e: e)
"""


def closing(result):
    text = result.stdout.str()
    return re.search(r"= ris: .*?\n(.*?)\n=", text, re.DOTALL)[1].splitlines()


def test_the_gate_under_xdist_and_its_replay(pytester):
    pytester.makepyfile(test_gates=GATES)
    parallel = pytester.runpytest_subprocess("-n", "2", "--dist", "loadgroup")
    parallel.assert_outcomes(passed=3, failed=3)
    parallel.stdout.fnmatch_lines_random(
        ["BRE should hold*fails*", "*Figure against threshold*", "*is biased, or*", "point *draws*", "*anchored=False*"]
    )
    table = closing(parallel)
    assert sum(line.startswith("test_gates.py::") for line in table) == 6

    replay = shlex.split(re.search(r"Replay: (.*test_biased.*)", parallel.stdout.str())[1])
    assert closing(pytester.runpytest_subprocess("-n", "0", *replay[2:])) == table
    alone = closing(pytester.runpytest_subprocess(*replay[1:]))
    assert len(alone) == 3
    assert set(alone) <= set(table)


def test_workers_keep_to_one_thread(pytester, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    pytester.makepyfile(
        "from threadpoolctl import threadpool_info\n"
        "def test(certify): assert {p['num_threads'] for p in threadpool_info()} == {1}"
    )
    pytester.runpytest_subprocess("-n", "2").assert_outcomes(passed=1)


def test_other_runs_are_left_alone(pytester):
    pytester.makepyfile("import sys\ndef test(): assert 'ris.core' not in sys.modules")
    result = pytester.runpytest_subprocess("-p", "no:xdist")
    result.assert_outcomes(passed=1)
    assert "ris:" not in result.stdout.str()


def test_an_empty_gate_cannot_pass(certify):
    with pytest.raises(ValueError, match="claims is empty"):
        certify(lambda e: None, [1])


PROPERTIES = """
import time
from hypothesis import given, settings, strategies as st

SWEEP = [1e-2, 1e-4, 1e-6]

def scheme(factor):
    return lambda e: lambda n, rng: factor * e * rng.uniform(0.9, 1.1, n)

@given(st.integers(0, 1000))
def test_biased_from_37(certify, size):
    certify(scheme(1 + (size >= 37)), SWEEP, ["unbiased"], truth=float, n=2000, audit=False)

@settings(max_examples=4)
@given(st.integers())
def test_slow_and_sound(certify, size):
    time.sleep(0.3)
    seeds = [certify(scheme(1), SWEEP, ["unbiased"], truth=float, n=2000).seed for _ in range(2)]
    assert seeds[1] - seeds[0] == 1 << 48
    assert seeds[0] < 1 << 48
"""


def test_the_gate_under_hypothesis_and_xdist(pytester, monkeypatch):
    monkeypatch.delenv("CI", raising=False)  # there Hypothesis would lift the deadline and fix the examples itself
    pytester.makepyfile(test_properties=PROPERTIES)
    result = pytester.runpytest_subprocess("-n", "2", "--ris-report", "report")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines_random(["*unbiased should hold*", "*size=37,*", "*Replay: pytest*"])
    refuted, *sound = ris.read_certificates("report")
    assert (refuted["unbiased"].outcome, len(sound)) == ("fails", 2)
    assert sound[0].settings["alpha"] == 1e-5 / 4
    assert "up to 4 examples" in sound[0].notes[0]
