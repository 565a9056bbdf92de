"""Real pytest runs, in a folder of their own."""

import html
import os
import re
import shlex
from pathlib import Path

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


def test_the_gate_under_xdist_and_its_replay(pytester, run_pytest):
    pytester.makepyfile(test_gates=GATES)
    parallel = pytester.runpytest_subprocess("-n", "2", "--dist", "loadgroup")
    parallel.assert_outcomes(passed=3, failed=3)
    parallel.stdout.fnmatch_lines_random(
        ["BRE should hold*fails*", "*Figure against threshold*", "*is biased, or*", "point *draws*", "*anchored=False*"]
    )
    table = closing(parallel)
    assert sum(line.startswith("test_gates.py::") for line in table) == 6

    replay = shlex.split(re.search(r"Replay: (.*test_biased.*)", parallel.stdout.str())[1])
    assert closing(run_pytest("-n", "0", *replay[2:])) == table
    alone = closing(run_pytest(*replay[1:]))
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


@pytest.fixture
def summary(pytester, monkeypatch):
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(path := pytester.path / "summary.md"))
    return path


CRASHES = """
import os, pytest
import numpy as np

SWEEP = [1e-2, 1e-4, 1e-6]

def broken(e):
    def sampler(n, rng):
        return np.linalg.inv(np.zeros((2, 2)))
    return sampler

def test_dies(certify):
    os._exit(1)

def test_sound(certify):
    certify(lambda e: lambda n, rng: rng.exponential(e, n), SWEEP, "unbiased", truth=float, n=50_000, audit=False)

@pytest.mark.xdist_group("g")
def test_sampler(certify):
    certify(broken, SWEEP, "BRE")

def test_elsewhere(certify):
    home = os.getpid()
    def sampler(n, rng):
        return rng.random(n) * (1 // (os.getpid() == home))
    sampler.block_size = 64
    certify(lambda e: sampler, SWEEP, "BRE", n=10**8, workers=2)

@pytest.fixture
def untidy():
    yield
    raise OSError("</pre><i>in teardown")

def test_twice(untidy):
    assert 1 + 1 == 3
"""


def test_crashes_show_the_users_own_line(pytester, summary):
    pytester.makepyfile(test_crashes=CRASHES, test_unreadable="import no_such_module")
    pytester.runpytest_subprocess("-n", "1", "--tb=no", "--ris-report", "report", "--continue-on-collection-errors")
    assert "ris: 5 tests failed or crashed; " in summary.read_text("utf-8")
    for path in (summary, Path("report/index.html")):
        written = path.read_text("utf-8")
        assert "<i>" not in written
        for words in (
            "test_crashes.py:8: in sampler\n    return np.linalg.inv(np.zeros((2, 2)))\nris.",
            "Singular matrix\nReplay: pytest test_crashes.py::test_sampler --ris-seed",
            "test_crashes.py:24: in sampler\n    return rng.random(n) * (1 // (os.getpid() == home))",
            "test_crashes.py:34: in test_twice",
            "test_crashes.py:31: in untidy",
            "test_crashes.py:11: in test_dies",
            "Replay: pytest test_crashes.py::test_dies",
            "import no_such_module",
        ):
            assert words in html.unescape(written)


def test_a_crash_with_no_certificate_gets_a_summary_but_other_projects_do_not(pytester, summary):
    pytester.makepyfile("def test_plain(): 1 / 0\ndef test_gated(certify): {}['key']")
    pytester.runpytest_subprocess("-k", "test_plain").assert_outcomes(failed=1)
    assert not summary.exists()
    pytester.runpytest_subprocess("-k", "test_gated").assert_outcomes(failed=1)
    assert "### ris: 1 test failed or crashed\n" in summary.read_text("utf-8")
    assert "KeyError" in summary.read_text("utf-8")


def test_a_replay_has_the_same_seed_in_any_directory_and_rootdir(pytester, monkeypatch):
    def run(folder, *arguments):
        monkeypatch.chdir(folder)
        output = pytester.runpytest_subprocess(*arguments).stdout.str()
        return int(re.search(r"seed is (\d+)", output)[1]), shlex.split(re.search(r"^pytest (.*)", output, re.M)[1])

    file = pytester.makepyfile(**{"tests/test_r": "def test_seed(ris_seed): assert 0, f'seed is {ris_seed}'"})
    seed, (test, *options) = run(pytester.path, "--ris-seed", "5")
    assert seed == 85559448016034  # what version 0.1.0 gives, whose replay commands are in old logs
    assert run(file.parent, "test_r.py::test_seed", *options) == (seed, ["test_r.py::test_seed", *options])
    file.with_name("pytest.ini").write_text("[pytest]")
    assert run(pytester.path, test, *options)[0] == seed

    seed, replay = run(pytester.path, test, f"--rootdir={pytester.mkdir('apart')}")
    assert run(pytester.path, *replay)[0] == seed


RERUNS = """
from collections import Counter

attempts = Counter()

def gate(certify):
    certify(lambda e: lambda n, rng: e * rng.uniform(0.9, 1.1, n), [1e-2, 1e-4], "unbiased", truth=float, audit=False)

def test_recovers(certify):
    gate(certify)
    attempts["recovers"] += 1
    assert attempts["recovers"] == 2

def test_worsens(certify):
    attempts["worsens"] += 1
    if attempts["worsens"] == 1:
        gate(certify)
    raise OSError(f"attempt {attempts['worsens']}")
"""


def test_a_rerun_test_is_listed_once_with_its_last_attempt(pytester, summary):
    pytest.importorskip("pytest_rerunfailures")
    pytester.makepyfile(test_reruns=RERUNS)
    result = pytester.runpytest_subprocess("--reruns", "1")
    assert [line for line in closing(result) if "::" in line] == ["test_reruns.py::test_recovers"]
    written = html.unescape(summary.read_text("utf-8"))
    assert "1 test failed or crashed; 1 of 1 certificates pass" in written
    assert re.findall(r"OSError: attempt (\d)", written) == ["2"]


@pytest.mark.skipif("RIS_OLD_PYTEST" not in os.environ, reason="`make lowest` installs pytest 6 and names its folder")
def test_pytest_6_is_unharmed(pytester, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.environ["RIS_OLD_PYTEST"], prepend=os.pathsep)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # the other plugins here need pytest 7
    pytester.makepyfile("def test_plain(): pass\ndef test_gated(certify): pass\ndef test_seeded(ris_seed): pass")
    result = pytester.runpytest_subprocess("-p", "ris.pytest_plugin")
    result.assert_outcomes(passed=1, errors=2)
    result.stdout.fnmatch_lines(["ris needs pytest 7 or later, and this is 6.*"])
