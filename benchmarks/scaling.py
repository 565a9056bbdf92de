"""Cores, start-up, the cost of a cluster, and growth with the draws and the states."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ris
from benchmarks.paths import random_chain
from benchmarks.timing import race, require
from ris.core.job import Job
from ris.core.pool import Pool
from validation.models import queue, tandem_matrix, walk

LOOP = "import numpy as np\nrng = np.random.default_rng()\nfor _ in range(20_000): np.exp(rng.normal(size=8192))"
PEAK = "print(seconds, [line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"


def as_drn(matrix: Any) -> str:
    size = matrix.shape[0]
    lines = [f"@type: DTMC\n@parameters\n\n@reward_models\n\n@nr_states\n{size}\n@nr_choices\n{size}\n@model"]
    for state in range(size):
        row = slice(*matrix.indptr[state : state + 2])
        lines.append(f"state {state} " + {0: "avoid", 1: "init", size - 1: "target"}.get(state, "") + "\n\taction 0")
        lines += [f"\t\t{j} : {p:.17g}" for j, p in zip(matrix.indices[row], matrix.data[row], strict=True)]
    return "\n".join([*lines, f"\t\t{size - 1} : 1\n"])


def normal_tail(n: int, rng: np.random.Generator) -> np.ndarray:
    z = rng.normal(4, 1, n)
    return (z > 4) * np.exp(8 - 4 * z)


def cores() -> Iterator[list[str]]:
    def unrelated(at_once: int) -> None:
        for _ in range(2 // at_once):
            for process in [subprocess.Popen([sys.executable, "-c", LOOP]) for _ in range(at_once)]:
                process.wait()

    (two, _), (one, _) = race(lambda: unrelated(2), lambda: unrelated(1), rounds=7)
    yield ["Two cores, unrelated NumPy loops", "one core", f"{two:.2f} s", f"{one:.2f} s", f"{one / two:.2f}×"]
    for name, sampler, n in (
        ("a chain", queue(40, 0.4).under(walk(40, 0.6)), 4 * 10**7),
        ("a NumPy sampler", normal_tail, 10**8),
    ):
        ris.estimate(sampler, n=10**6, workers=2)
        (two, both), (one, alone) = race(
            *(lambda w=w, s=sampler, n=n: ris.estimate(s, n=n, seed=1, workers=w) for w in (2, 1)), rounds=7
        )
        require(both == alone, f"one core and two on {name}")
        yield [f"Two cores, {name}", "one core", f"{two:.2f} s", f"{one:.2f} s", f"{one / two:.2f}×"]


def start_up() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "small.drn").write_text(as_drn(tandem_matrix(10, 0.1, 0.45, 0.45)))
        for name, arguments in (
            ("`import ris`", ["-c", "import ris"]),
            ("A small `ris exact`", ["-m", "ris", "exact", str(path)]),
        ):
            runs = (
                lambda a=a: subprocess.run([sys.executable, *a], check=True, capture_output=True)
                for a in (arguments, ["-c", "import numpy"])
            )
            (ours, _), (numpy, _) = race(*runs, rounds=5)
            yield [name, "`import numpy`", f"{ours:.2f} s", f"{numpy:.2f} s", f"{numpy / ours:.2f}×"]


def cluster() -> Iterator[list[str]]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local,
        Client(local) as client,
    ):
        executor, n, tasks = client.get_executor(pure=False), 2 * 10**8, 1000
        ris.estimate(normal_tail, n=10**6, executor=executor)
        (there, far), (here, near) = race(
            *(lambda e=e: ris.estimate(normal_tail, n=n, seed=1, executor=e) for e in (executor, None))
        )
        require(far == near, "Dask and the serial run")
        blocks = n / 8192
        yield [
            "A block on one Dask worker",
            "in process",
            f"{there / blocks * 1e6:.0f} µs",
            f"{here / blocks * 1e6:.0f} µs",
            f"{here / there:.2f}×",
        ]
        # With no time allowed for a task, each takes one block. The scheduler runs in this process, so it is counted.
        start = time.process_time()
        Job(tasks * 8192, None, 1, Pool(None, executor, task_seconds=0)).run(normal_tail)
        cost = (time.process_time() - start) / tasks
        yield [
            "Client and scheduler CPU for a task",
            "a block's work",
            f"{cost * 1e6:.0f} µs",
            f"{here / blocks * 1e6:.0f} µs",
            f"{here / blocks / cost:.2f}×",
        ]


def measured(setup: str, work: str) -> tuple[float, float]:
    """Seconds and peak megabytes, in a process of their own."""
    code = f"import time, ris\nfrom benchmarks.scaling import *\n{setup}\nstart = time.process_time()\n{work}\n"
    output = subprocess.check_output([sys.executable, "-c", f"{code}seconds = time.process_time() - start\n{PEAK}"])
    return float(output.split()[0]), float(output.split()[1]) / 1000


def sampler_of(size: int) -> object:
    p, q = random_chain(size)
    stops = np.arange(1, 1 + size // 100)
    return ris.Chain(p, 0, stops[::2], stops[1::2]).under(q)


def row(name: str, against: str, large: tuple[float, float], small: tuple[float, float]) -> list[str]:
    cells = [f"{seconds:.2f} s, {peak:.0f} MB" for seconds, peak in (large, small)]
    return [name, against, *cells, f"time {large[0] / small[0]:.1f}×, memory {large[1] / small[1]:.2f}×"]


def inputs() -> Iterator[list[str]]:
    setup = (
        "from scipy import stats; "
        "linear = lambda d: ris.LimitState(lambda x: 5 * d**0.5 - x.sum(axis=1), [stats.norm()] * d); "
        "ris.estimate(linear(10))"
    )
    figures = (measured(setup, f"ris.estimate(linear({size}))") for size in (1000, 100))
    yield row("A linear g of 1,000 inputs", "100 inputs", *figures)


def growth() -> Iterator[list[str]]:
    base, *more = (
        measured("ris.estimate(normal_tail, n=99999)", f"ris.estimate(normal_tail, n=10**{power})")
        for power in (7, 8, 9)
    )
    yield from (
        row(f"1e{power} draws", "1e7 draws", figures, base) for power, figures in zip((8, 9), more, strict=True)
    )
    warm = "s = sampler_of(200); ris.estimate(s, n=99); sampler_of(20_000).log_truth; s = sampler_of({})"
    for name, work in (("1e6 paths", "ris.estimate(s, n=10**6)"), ("Solving", "s.log_truth")):
        yield row(f"{name}, 1e6 states", "1e5 states", *(measured(warm.format(size), work) for size in (10**6, 10**5)))
    with tempfile.TemporaryDirectory() as folder:
        figures = []
        for power in (7, 6):
            block = "".join(f"0.001,{y!r}\n" for y in np.random.default_rng().random(10**5).tolist())
            (path := Path(folder) / "draws.csv").write_text("eps,y\n" + block * 10 ** (power - 5))
            setup = "import pandas; from ris.readers.tables import *"
            figures.append(measured(setup, f"read_table(Path({str(path)!r}), Wanted())"))
        yield row("A table of 1e7 rows", "1e6 rows", *figures)
