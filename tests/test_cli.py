import contextlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from ris.cli import main
from ris.cli.arguments import SCHEMES
from ris.core import pool

SYSTEM = '[[component]]\nname = "pump"\ncount = 2\nneed = 1\nfailure_rate = 0.01\nrepair_rate = 2\n'
MODEL = """@type: CTMC
@parameters
p
@nr_states
4
@model
state 0 avoid
action 0
state 1 init
action 0
0 : 1
2 : p
state 2
action 0
1 : 1
3 : p
state 3 target
action 0
"""


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("measure", "value"), [("gamma", 0.01 / 2.01), ("mttf", 2.03 / 2e-4), ("unavailability", (0.01 / 2.01) ** 2)]
)
def test_a_system(file, ris_command, ris_seed, measure, value):
    status, result = ris_command(
        "estimate", file("s.toml", SYSTEM), "--measure", measure, "--rel-error", 0.01, "--seed", ris_seed
    )
    assert (status, result["seed"]) == (0, ris_seed)
    assert result["value"] == pytest.approx(value, rel=6 * result["relative_error"] + 1e-9)
    assert ris_command("exact", file("s.toml", SYSTEM), "--measure", measure)[1]["value"] == pytest.approx(value)


def test_the_reference_systems(reference_data, ris_command, ris_seed):
    index = json.loads((reference_data / "systems/index.json").read_text())
    for name in ("three-types.toml", "twenty-types.toml"):
        for measure, value in index[name].items():
            result = ris_command(
                "estimate", reference_data / "systems" / name, "--measure", measure, "--seed", ris_seed
            )[1]
            assert result["relative_error"] <= 0.01
            assert result["value"] == pytest.approx(float(value), rel=6 * result["relative_error"], abs=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("repair_rate", "repair_rat", "did you mean repair_rate"),
        ("0.01", "-0.01", "failure_rate must be"),
        ("need = 1", "need = 3", "above the count"),
        ("count = 2", 'count = "2"', "count must be"),
        ("need = 1\n", "", "need must be given"),
        ("= 2\n", "= nan\n", "must be"),
    ],
)
def test_a_bad_component_is_named(file, ris_command, old, new, message):
    status, error = ris_command("estimate", file("s.toml", SYSTEM.replace(old, new)))
    assert status == 2
    assert "'pump'" in error
    assert message in error


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "splitting"])  # tests/prism has that
def test_every_scheme_that_the_help_lists(file, ris_command, ris_seed, scheme):
    result = ris_command("estimate", file("m.drn", MODEL), "--set", "p=0.1", "--scheme", scheme, "--seed", ris_seed)[1]
    assert result["value"] == pytest.approx(1 / 111, rel=6 * result["relative_error"] + 1e-3)


@pytest.mark.parametrize(
    ("scheme", "sweep", "status"),
    [("bfb", "1e-2,1e-4,1e-6", 0), ("crude", "1e-1,1e-2,1e-3", 1), ("bfb", "1e-2,1e-3", 3)],
)
def test_certifying_a_model(file, ris_command, scheme, sweep, status):
    found, result = ris_command(
        "certify", file("m.drn", MODEL), "--sweep", f"p={sweep}", "--scheme", scheme, "--claim", "unbiased", "BRE"
    )
    assert found == status
    assert {"outcome", "evidence", "reason"} <= result["verdicts"]["BRE"].keys()


def test_the_parametric_benchmarks(reference_data, ris_command):
    def certified(name, sweep):
        return ris_command(
            "certify", reference_data / "chains" / name, "--sweep", sweep, "--scheme", "zero-variance", "--claim", "BRE"
        )

    assert certified("embedded-2-main-parametric.drn.gz", "mttf=3e9,3e12,3e15")[0] == 0
    status, result = certified("brp-16-2-p1-parametric.drn", "p=1e-2,1e-3,1e-4,1e-5,1e-6")
    assert status == 3
    assert "too narrow" in result["verdicts"]["BRE"]["reason"]


@pytest.mark.parametrize(("factor", "n", "status"), [(1, 100_000, 0), (1.1, 100_000, 1), (1, 20, 3)])
def test_certifying_a_table(tmp_path, ris_command, ris_seed, factor, n, status):
    eps = np.repeat([1e-2, 1e-4, 1e-8, 1e-16], n)
    np.savez(
        tmp_path / "t.npz",
        eps=eps,
        truth=eps,
        y=factor * eps * np.random.default_rng(ris_seed).exponential(size=len(eps)),
    )
    assert ris_command("certify", tmp_path / "t.npz", "--claim", "unbiased", "--claim", "bre")[0] == status


def test_diagnosing_is_blind_to_an_offset(file, ris_command):
    log_y = np.random.default_rng(0).normal(0, 4, 1000)
    plain, moved = (
        ris_command("diagnose", file("t.csv", "\n".join(["log_y", *map(str, log_y + by)])))[1] for by in (0, -1500)
    )
    assert moved["log_value"] == pytest.approx(plain["log_value"] - 1500)
    assert moved["pareto_k"] == pytest.approx(plain["pareto_k"])
    assert moved["warnings"] == plain["warnings"] != []


@pytest.mark.parametrize(
    "arguments",
    [
        ["exact", "absent.drn"],
        ["exact"],
        ["frobnicate"],
        ["certify", "x", "--claim", "BMR"],
        ["estimate", "x", "--scheme", "y"],
        ["diagnose", "."],
    ],
)
def test_bad_usage_is_one_line(ris_command, arguments):
    assert ris_command(*arguments)[0] == 2


def test_control_characters_stay_text(file, capsys):
    assert main(["exact", str(file("m.drn", MODEL.replace("target", "\x1b[2J")))]) == 2
    assert "\x1b" not in capsys.readouterr().err


def test_an_interrupt_prints_what_is_known(file, ris_command, monkeypatch):
    calls, work = iter(range(4)), pool.work_here

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(pool, "work_here", interrupted)
    status, result = ris_command(
        "estimate", file("m.drn", MODEL), "--set", "p=0.1", "--scheme", "bfb", "--rel-error", 1e-4
    )
    assert status == 130
    assert result["value"] == pytest.approx(1 / 111, rel=0.05)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_only(file):
    command = [sys.executable, "-m", "ris", "estimate", file("m.drn", MODEL), "--set", "p=0.1"]
    assert b"Sampling" not in subprocess.run(command, capture_output=True, check=True).stderr
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""  # now that nothing is to compile
    ours, theirs = os.openpty()
    shown = b""
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        with contextlib.suppress(OSError):  # the other end has closed
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert b"Sampling" in shown
