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

    monkeypatch.setattr("ris.report.folder.page", lambda *_: "a page")
    certificate(100).report(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("ris.report.folder.page", lambda *_: "\ud800")
    with pytest.raises(UnicodeEncodeError):
        certificate(200).report(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
