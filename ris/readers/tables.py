"""Draws from any simulator, summarised by point as they stream past."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ris.core.blocks import Tree
from ris.core.draws import Draws
from ris.core.logs import logs
from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Floats
from ris.readers import delimited, npz
from ris.readers.columns import Chunk
from ris.readers.files import naming, open_text

BLOCK = 8000  # rows summarised at once: a whole number of the batches that coverage is judged on
MOST_POINTS = 200  # more values of eps than this suggest that the column means something else
SAME_TRUTH = 1e-6  # the relative difference allowed between the truths in one point's rows, for rounding


@dataclass
class Sample:
    """One point's draws. Blocks have a fixed size, so the result does not depend on how the file was laid out."""

    wanted: Wanted
    log_truth: float | None = None
    _tree: Tree = field(default_factory=Tree)
    _waiting: Chunk = field(default_factory=dict)
    _done: int = 0

    def add(self, chunk: Chunk) -> None:
        """Take further rows of this point."""
        truths = np.log(chunk.pop("truth")) if "truth" in chunk else chunk.pop("log_truth", None)
        if truths is not None:
            if self.log_truth is None:
                self.log_truth = float(truths[0])
            if np.abs(truths - self.log_truth).max() > SAME_TRUTH:
                raise ValueError("the truth differs between rows of one eps")
        self._waiting = {name: np.append(self._waiting.get(name, []), values) for name, values in chunk.items()}
        self._flush(BLOCK)

    def finished(self) -> Moments:
        """The moments of all the rows, once there are no more."""
        self._flush(1)
        return self._tree.total()

    def _flush(self, least: int) -> None:
        """Summarise blocks while at least so many rows are waiting."""
        while self._waiting and _length(self._waiting) >= least:
            block = {name: values[:BLOCK] for name, values in self._waiting.items()}
            self._waiting = {name: values[BLOCK:] for name, values in self._waiting.items()}
            draws = _draws(block)
            self._tree.push(1, summarise(draws, self.wanted, self._done))
            self._done += len(draws)
        self._waiting = {name: values.copy() for name, values in self._waiting.items()}  # frees the chunk


def read_table(
    path: Path, wanted: Wanted, watch: Callable[[int], None] = lambda rows: None
) -> dict[float | None, Sample]:
    """A table's samples by eps, or under None if it has no such column. ``watch`` is told the rows read so far."""
    samples: dict[float | None, Sample] = {}
    with naming(path):
        rows = 0
        for chunk in _chunks(path):
            size = _length(chunk)
            rows += size
            eps = chunk.pop("eps", np.full(size, math.nan))
            order = np.argsort(eps, kind="stable")
            values, starts = np.unique(eps[order], return_index=True)
            for value, own in zip(values, np.split(order, starts[1:]), strict=False):
                key = None if math.isnan(value) else float(f"{value:.12g}")
                if key not in samples and len(samples) == MOST_POINTS:
                    raise ValueError(f"eps takes more than {MOST_POINTS} values; it should name each row's sweep point")
                samples.setdefault(key, Sample(wanted)).add({name: column[own] for name, column in chunk.items()})
            watch(rows)
        if not samples:
            raise ValueError("there are no rows")
    return samples


def _length(chunk: Chunk) -> int:
    return len(next(iter(chunk.values())))


def _draws(block: Chunk) -> Draws | Floats:
    """Rows as a sampler would return them: in log space, unless some y is negative."""
    y = block.get("y")
    if y is not None and y.min() < 0:
        return y
    return Draws(block["log_y"] if y is None else logs(y), block.get("log_l"), block.get("work"))


def _chunks(path: Path) -> Iterator[Chunk]:
    if npz.is_npz(path):
        yield from npz.chunks(path)
    else:
        with open_text(path) as stream:
            yield from delimited.chunks(stream)
