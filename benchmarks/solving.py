"""The exact solver against Storm's default one, on the tandem queue."""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ris
from benchmarks.timing import race, require

SIZES = 450, 700, 1000, 1414  # the totals at which the queues overflow, for 1e5 to 1e6 states
LOG_TRUTH = {1000: math.log(2.1450142) - 650 * math.log(10)}
TANDEM = """ctmc
module queues
  a : [0..{size}] init 1;
  b : [0..{size}];
  [] a + b > 0 & a + b < {size} -> 0.1 : (a' = a + 1);
  [] a > 0 & a + b < {size} -> 0.45 : (a' = a - 1) & (b' = b + 1);
  [] b > 0 & a + b < {size} -> 0.45 : (b' = b - 1);
endmodule
label "empty" = a + b = 0;
label "full" = a + b = {size};
"""


def as_matrix(model: Any) -> Any:
    """Storm's rates, with the states as it numbered them."""
    matrix, size = model.transition_matrix, model.nr_states
    entries = ((i, entry.column, entry.value) for i in range(size) for entry in matrix.get_row(i))
    src, dst, rates = np.fromiter(entries, (float, 3), matrix.nr_entries).T
    return sparse.csr_array((rates, (src.astype(int), dst.astype(int))), shape=(size, size))


def compare(size: int) -> list[str]:
    """Storm is timed on the model that it built from PRISM text. ris starts from a SciPy matrix, and builds a Chain."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "tandem.sm").write_text(TANDEM.format(size=size))
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    queries = stormpy.parse_properties('P=? [!"empty" U "full"]', program)
    model = stormpy.build_model(program, queries)
    matrix, start = as_matrix(model), model.initial_states[0]
    full, empty = (list(model.labeling.get_states(name)) for name in ("full", "empty"))
    (ours, result), (theirs, value) = race(
        lambda: ris.exact(ris.Chain(matrix, start, full, empty, rates=True)),
        lambda: float(stormpy.model_checking(model, queries[0])[start]),
        clock=time.process_time,
    )
    require(size not in LOG_TRUTH or abs(result.log_value - LOG_TRUTH[size]) < 1e-7, f"ris at {size}")
    require(abs(value - result.value) <= 1e-3 * result.value, f"Storm on the tandem queue at {size}")
    peer = "Storm" if value else "Storm, which returns 0"
    work = f"Tandem queue, {model.nr_states:,} states"
    return [work, peer, f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    yield from map(compare, SIZES)
