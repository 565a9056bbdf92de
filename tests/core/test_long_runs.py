import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ris
from ris.core.jit import COMPILING, interpreted
from ris.core.logs import logs
from ris.core.progress import CUT_SHORT
from ris.markov.solvers.elimination import SOLVED, eliminate


def interrupted_after(draws):
    made = []

    def sampler(n, rng):
        if sum(made) > draws:
            raise KeyboardInterrupt
        made.append(n)
        return rng.exponential(1, n)

    return sampler


def test_an_interrupt_keeps_the_estimate_so_far(ris_seed):
    with pytest.raises(KeyboardInterrupt) as caught:
        ris.estimate(interrupted_after(10**6), n=10**9, seed=ris_seed)
    result = caught.value.so_far
    assert result.value == pytest.approx(1, rel=6 * result.relative_error)
    assert CUT_SHORT in result.warnings
    assert CUT_SHORT in caught.value.__notes__[0]


def test_an_interrupt_keeps_the_last_certificate(ris_seed, monkeypatch):
    def extend(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ris.certification.gathering.Evidence.extend", extend)
    with pytest.raises(KeyboardInterrupt) as caught:
        ris.certify(lambda e: lambda n, rng: rng.exponential(e, n), [1e-2, 1e-4, 1e-8], "BRE", seed=ris_seed)
    assert caught.value.so_far.notes[0] == CUT_SHORT


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_does_not_wait_for_a_compiled_loop(workers):
    released, waited = threading.Event(), []

    def deaf(n, rng):
        if not waited:
            waited.append(False)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            released.wait(60)
        finally:
            waited.append(True)
        return np.ones(n)

    deaf.releases_gil = True
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ris.estimate(deaf, n=100, workers=workers)
        assert waited == [False]
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


def test_certify_shows_progress_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def scheme(e):
        for _ in range(600):  # until the bar has come
            if "Certifying" in terminal.getvalue():
                break
            time.sleep(0.1)
        return lambda n, rng: rng.exponential(e, n)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    ris.certify(scheme, [1e-2, 1e-4, 1e-8], "BRE", n=1000, audit=False)
    assert "Certifying" in terminal.getvalue()


def test_a_cluster_that_closes_gives_one_error():
    class Closing(Executor):
        def submit(self, *_):
            (future := Future()).cancel()
            return future

    with pytest.raises(ConnectionError, match="the cluster closed"):
        ris.estimate(lambda n, rng: rng.random(n), n=10**5, executor=Closing())


def test_draws_are_made_on_one_blas_thread():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        assert ris.estimate(lambda n, rng: np.full(n, threads()), n=10).value == 1
        assert threads() == 2


def test_plain_and_compiled_elimination_agree_to_the_bit(ris_seed):
    rng = np.random.default_rng(ris_seed)
    src, dst = np.nonzero(rng.random((12, 12)) < 0.4)
    sides = np.column_stack([rng.uniform(-900, 0, 12), rng.uniform(-9, 0, 12), logs(np.zeros(12))])
    system = src.copy(), dst.copy(), rng.uniform(-800, -3, len(src)), sides, 1000, 10**6
    plain, compiled = np.empty(12), np.empty(12)
    assert interpreted(eliminate)(*system, plain) == eliminate(*system, compiled) == SOLVED
    assert plain.tolist() == compiled.tolist()


def test_the_command_says_that_it_is_compiling(tmp_path):
    (model := tmp_path / "edges.csv").write_text("from,to,p\n0,1,0.01\n0,2,0.99\n")
    command = [sys.executable, "-m", "ris", "estimate", model, "--target", "1", "--avoid", "2", "--scheme", "bfb"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.stderr.strip() == COMPILING
