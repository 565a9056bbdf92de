"""The exact solver against Storm's default one, on the tandem queue."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ris
from benchmarks.timing import race, require
from validation.models import tandem_matrix

LOG_TRUTH = {400: math.log(7.2579205) - 259 * math.log(10), 1000: math.log(2.1450142) - 650 * math.log(10)}


def as_drn(matrix: Any) -> str:
    size = matrix.shape[0]
    lines = [f"@type: DTMC\n@parameters\n\n@reward_models\n\n@nr_states\n{size}\n@nr_choices\n{size}\n@model"]
    for state in range(size):
        row = slice(*matrix.indptr[state : state + 2])
        lines.append(f"state {state} " + {0: "avoid", 1: "init", size - 1: "target"}.get(state, "") + "\n\taction 0")
        lines += [f"\t\t{j} : {p:.17g}" for j, p in zip(matrix.indices[row], matrix.data[row], strict=True)]
    return "\n".join([*lines, f"\t\t{size - 1} : 1\n"])


def compare(size: int) -> list[str]:
    """Each side is timed from its own model in memory to the value."""
    import stormpy

    matrix = tandem_matrix(size, 0.1, 0.45, 0.45)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "tandem.drn").write_text(as_drn(matrix))
        model = stormpy.build_model_from_drn(str(path))
    query = stormpy.parse_properties('P=? [!"avoid" U "target"]')[0]
    chains = [ris.Chain(matrix, 1, matrix.shape[0] - 1, 0) for _ in range(3)]
    (ours, result), (theirs, value) = race(
        lambda: ris.exact(chains.pop()), lambda: float(stormpy.model_checking(model, query)[1])
    )
    require(abs(result.log_value - LOG_TRUTH[size]) < 1e-7, f"ris on the tandem queue at {size}")
    require(value == 0 or abs(value / result.value - 1) < 1e-3, f"Storm on the tandem queue at {size}")
    peer = "Storm" if value else "Storm, which returns 0"
    return [f"Tandem queue, N = {size:,}", peer, f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    yield from map(compare, LOG_TRUTH)
