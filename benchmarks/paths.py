"""Chain paths per CPU second, against a plain C loop."""

import ctypes
import math
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ris
from benchmarks.timing import race, require
from validation.models import walk


def random_chain(size: int) -> tuple[Any, Any]:
    """Degree 8. One state in a hundred stops, half of those as the target, so a path has about 100 steps."""
    rng = np.random.default_rng(size)
    edges = np.repeat(np.arange(size), 8), rng.integers(0, size, 8 * size)
    p = rng.random((size, 8)) + 0.1
    q = p * rng.uniform(0.95, 1.05, p.shape)
    return tuple(sparse.csr_array(((w / w.sum(1, keepdims=True)).ravel(), edges), (size, size)) for w in (p, q))


def compare(name: str, p: Any, q: Any, start: int, target: Any, avoid: Any, n: int, loop: Any) -> list[str]:
    p.eliminate_zeros(), q.eliminate_zeros()
    code = np.arange(p.shape[0], dtype=np.int32)
    code[avoid], code[target] = -1, -2
    cumulative = np.concatenate(
        [np.append(np.cumsum(row)[:-1], 2)[: len(row)] for row in np.split(q.data, q.indptr[1:-1])]
    )
    seed, sums = np.random.SeedSequence().generate_state(4, np.uint64), np.zeros(2)
    arrays = q.indptr.astype(np.int32), code[q.indices], cumulative, np.log(p.data / q.data), seed, sums
    sampler = ris.Chain(p, start, target, avoid).under(q)
    ris.estimate(sampler, n=1000)
    (ours, result), (theirs, _) = race(
        lambda: ris.estimate(sampler, n=n),
        lambda: loop(ctypes.c_long(n), start, *(ctypes.c_void_p(array.ctypes.data) for array in arrays)),
        clock=time.process_time,
    )
    require(abs(sums[0] / n / result.value - 1) < 5 * math.sqrt(2) * result.relative_error, name)
    return [f"Paths, {name}", "C loop", f"{n / ours:,.0f}/s", f"{n / theirs:,.0f}/s", f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/walk.so", Path(__file__).with_name("walk.c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        loop = ctypes.CDLL(library).walk
    yield compare("M/M/1/40 under the swap", walk(40, 0.4), walk(40, 0.6), 1, 40, 0, 3_000_000, loop)
    for size in (1000, 100_000):
        stops = np.arange(1, 1 + size // 100)
        yield compare(f"{size:,} states", *random_chain(size), 0, stops[::2], stops[1::2], 1_000_000, loop)
