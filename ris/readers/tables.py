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
from ris.readers import delimited, npz
from ris.readers.columns import Chunk
from ris.readers.files import naming, open_text

BLOCK = 8000
MOST_POINTS = 200
SAME_TRUTH = 1e-6


@dataclass
class Sample:
    """One point's draws. Blocks have a fixed size, so the result does not depend on how the file was laid out."""

    wanted: Wanted
    log_truth: float | None = None
    _tree: Tree = field(default_factory=Tree)
    _waiting: Chunk = field(default_factory=dict)
    _done: int = 0

    def add(self, chunk: Chunk) -> None:
        truths = np.log(chunk.pop("truth")) if "truth" in chunk else chunk.pop("log_truth", None)
        if truths is not None:
            self.log_truth = float(truths[0]) if self.log_truth is None else self.log_truth
            if np.abs(truths - self.log_truth).max() > SAME_TRUTH:
                raise ValueError("the truth differs between rows of one eps")
        self._waiting = {name: np.append(self._waiting.get(name, []), values) for name, values in chunk.items()}
        self._flush(BLOCK)

    def finished(self) -> Moments:
        self._flush(1)
        return self._tree.total()

    def _flush(self, least: int) -> None:
        while self._waiting and len(next(iter(self._waiting.values()))) >= least:
            block = {name: values[:BLOCK] for name, values in self._waiting.items()}
            self._waiting = {name: values[BLOCK:] for name, values in self._waiting.items()}
            y = block.get("y")
            signed = y is not None and y.min() < 0
            draws = Draws(block["log_y"] if y is None else logs(np.abs(y)), block.get("log_l"), block.get("work"))
            self._tree.push(1, summarise(y if y is not None and signed else draws, self.wanted, self._done))
            self._done += len(draws)
        self._waiting = {name: values.copy() for name, values in self._waiting.items()}  # frees the chunk


def read_table(
    path: Path, wanted: Wanted, watch: Callable[[int], None] = lambda rows: None
) -> dict[float | None, Sample]:
    """By eps; under None if the table has no such column."""
    samples: dict[float | None, Sample] = {}
    with naming(path):
        rows = 0
        for chunk in _chunks(path):
            rows += (size := len(next(iter(chunk.values()))))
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


def _chunks(path: Path) -> Iterator[Chunk]:
    if npz.is_npz(path):
        yield from npz.chunks(path)
    else:
        with open_text(path) as stream:
            yield from delimited.chunks(stream)
