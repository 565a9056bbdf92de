"""A real Dask cluster on loopback."""

import json
import os
import signal
import socket
import sys
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np

import ris
from ris.core import pool
from ris.core import pool as cluster
from tests.test_cli import SYSTEM
from tests.test_plugin import GATES, closing
from validation.models import queue, walk


def test_closures_chains_and_certificates_equal_the_serial_ones(client):
    scale = 3.0
    for sampler in (lambda n, rng: scale * rng.random(n), queue(20, 0.4).under(walk(20, 0.6))):
        assert ris.estimate(sampler, rel_error=0.001, seed=1, executor=client.get_executor()) == ris.estimate(
            sampler, rel_error=0.001, seed=1
        )
    arguments = lambda e: lambda n, rng: e * rng.random(n), [1e-2, 1e-4, 1e-8], "BRE"
    assert ris.certify(*arguments, seed=1, executor=client.get_executor()) == ris.certify(*arguments, seed=1)


def test_a_worker_that_is_killed_changes_no_bit(client, tmp_path):
    home, marker, ballast, calls = os.getpid(), str(tmp_path / "killed"), np.ones(100_000), []

    def sampler(n, rng):
        calls.append(n)
        if os.getpid() != home and len(calls) == 20 and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return rng.random(n) * ballast[:n]

    survived = ris.estimate(sampler, n=5_000_000, seed=2, executor=client.get_executor())
    assert os.path.exists(marker)
    assert survived == ris.estimate(sampler, n=5_000_000, seed=2)


def test_a_large_model_is_not_sent_with_every_task(client):
    sizes, ballast, executor = [], np.ones(1_000_000), client.get_executor()

    class Watching:
        def submit(self, function, key, contents, *rest):
            sizes.append(len(contents or b""))
            return executor.submit(function, key, contents, *rest)

    def sampler(n, rng):
        return rng.random(n) * ballast[:n]

    sampler.block_size = 64
    client.wait_for_workers(2)
    ris.estimate(sampler, n=1_000_000, executor=Watching())
    assert np.count_nonzero(sizes) < len(sizes) / 2


def test_tasks_lengthen_with_the_number_of_busy_workers(monkeypatch):
    def sampler(n, rng):
        return rng.random(n)

    def longest_task(workers):
        """Time is simulated: a block takes 1/8 s, and the given number of them run at once."""
        clock, blocks = SimpleNamespace(now=0.0), []

        class Done(Future):
            def result(self):
                tree, seconds = super().result()
                clock.now += seconds / workers
                return tree, seconds

        def submit(function, key, contents, first, n):
            blocks.append(n // sampler.block_size)
            (future := Done()).set_result((function(key, contents, first, n)[0], blocks[-1] / 8))
            return future

        monkeypatch.setattr(pool, "time", SimpleNamespace(perf_counter=lambda: clock.now, monotonic=lambda: clock.now))
        result = ris.estimate(sampler, n=2**16, seed=1, workers=2, executor=SimpleNamespace(submit=submit))
        return max(blocks), result

    sampler.block_size = 64
    (few, first), (many, second) = longest_task(8), longest_task(1000)
    assert (few, many) == (2, 64)
    assert first == second


def test_the_command_and_the_plugin(client, pytester, run_pytest, ris_command, tmp_path):
    (path := tmp_path / "s.toml").write_text(SYSTEM)
    address = client.scheduler.address
    assert json.dumps(ris_command("estimate", path, "--seed", 1, "--scheduler", address)) == json.dumps(
        ris_command("estimate", path, "--seed", 1)
    )
    pytester.makepyfile(test_gates=GATES)
    here, there = (run_pytest("-k", "good", "--ris-seed=1", *more) for more in ([], ["--ris-scheduler", address]))
    there.assert_outcomes(passed=2)
    assert closing(here) == closing(there)


def test_a_scheduler_that_does_not_answer(monkeypatch, ris_command):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    monkeypatch.setattr(cluster, "WORKER_PATIENCE", 3)
    with socket.socket() as own:  # bound and not listening, so nothing else can be at this port
        own.bind(("127.0.0.1", 0))
        status, error = ris_command("estimate", "s.toml", "--scheduler", f"tcp://127.0.0.1:{own.getsockname()[1]}")
    assert status == 2
    assert "no Dask scheduler answers" in error


def test_a_missing_extra(monkeypatch, ris_command):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "ris[dask]" in ris_command("estimate", "s.toml", "--scheduler", "unused")[1]


def test_the_standard_librarys_process_pool_takes_a_lambda():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes:
        results = [ris.estimate(lambda n, rng: rng.random(n), n=100_000, seed=1, executor=e) for e in (None, processes)]
    assert results[0] == results[1]
