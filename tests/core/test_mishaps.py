"""What is left after a process is killed, and what reaches a terminal."""

import io
import os
import pickle
import re
import signal
import subprocess
import sys
import time

import pytest
from scipy import stats

import ris
from ris.core.pickling import dumps

ENDLESS = """
import os, pathlib, ris
def sampler(n, rng):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    return rng.random(n)
try:
    ris.estimate(sampler, n=10**13, workers=2)
except ConnectionError as error:
    print(error, error.so_far.n > 0)
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("victim", ["parent", "worker"])
def test_a_process_is_killed(tmp_path, victim):
    def workers():
        return {int(path.stem) for path in tmp_path.glob("*.pid")} - {run.pid}

    def calls_seen():
        return {path.stat().st_mtime_ns for path in tmp_path.glob("*.pid")}

    with subprocess.Popen([sys.executable, "-c", ENDLESS], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as run:
        try:
            wait_for(lambda: len(workers()) == 2)
            seen = set()
            wait_for(lambda: seen.update(calls_seen()) or len(seen) > 20)  # by then the first results are in
            os.kill(run.pid if victim == "parent" else min(workers()), signal.SIGTERM)
            wait_for(lambda: not any(map(is_running, workers())))
            if victim == "worker":
                assert re.match("a worker died.* True", run.stdout.readline())
        finally:
            run.kill()


def test_what_is_printed_stays_text_in_any_encoding(monkeypatch):
    def sampler(n, rng):
        return rng.random(n)

    certificate = ris.certify(
        lambda e: lambda n, rng: e * rng.random(n), [1e-2, 1e-4, 1e-8], "BRE", n=1000, audit=False
    )
    sampler.bias = "\x1b[2J"
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252", write_through=True))
    print(certificate, ris.estimate(sampler, n=100))
    assert b"\\u03b3" in raw.getvalue()
    assert b"\\x1b[2J" in raw.getvalue()


def test_a_poisson_binomial_law_travels():
    law = pickle.loads(dumps(stats.poisson_binom([0.1, 0.2, 0.3], loc=1)))
    assert law.pmf(4) == pytest.approx(0.006)


def test_a_page_that_cannot_be_written_leaves_the_old_pair(tmp_path, monkeypatch):
    def certificate(n):
        return ris.certify(lambda e: lambda n, rng: e * rng.random(n), [1e-2, 1e-4], "BRE", n=n, audit=False)

    monkeypatch.setattr("ris.report.page.page", lambda *_: "a page")
    certificate(100).report(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("ris.report.page.page", lambda *_: "\ud800")
    with pytest.raises(UnicodeEncodeError):
        certificate(200).report(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


LONG_SOLVE = """
import sys, ris.cli, ris.markov.solvers.stepping as stepping
advance = stepping.Flow.advance
def announced(*arguments):
    found = advance(*arguments)
    print("stepping", flush=True)
    return found
stepping.Flow.advance = announced
sys.exit(ris.cli.main(["exact", "walk.pm", "--property", "P=? [ F<=3000000 x=20000 ]"]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_ctrl_c_in_a_long_solve(tmp_path):
    walk = "dtmc module m  x : [0..20000] init 1;  [] x>0 -> 0.5 : (x'=x+1) + 0.5 : (x'=x-1);  endmodule"
    (tmp_path / "walk.pm").write_text(walk)

    def hear_ctrl_c():  # a job in the background is started deaf to it
        signal.signal(signal.SIGINT, signal.default_int_handler)

    command = [sys.executable, "-c", LONG_SOLVE]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, preexec_fn=hear_ctrl_c) as run:
        try:
            assert run.stdout.readline() == b"stepping\n"
            run.send_signal(signal.SIGINT)
            assert run.wait(120) == 130
        finally:
            run.kill()


def test_a_folder_that_cannot_be_written_is_named_before_the_work(tmp_path, monkeypatch, ris_command):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # a folder's mode would not stop root
    (path := tmp_path / "q.sm").write_text("this is never read")
    status, error = ris_command("certify", path, "--claim", "BRE", "--report", tmp_path / "out")
    assert (status, "cannot write in" in error) == (2, True)
