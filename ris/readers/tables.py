"""Draws from any simulator, summarised by point as they stream past."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ris.core.blocks import Tree
from ris.core.logs import logs
from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Draws, Floats
from ris.readers import delimited, npz
from ris.readers.columns import TOO_SMALL, Chunk
from ris.readers.files import naming, open_text
from ris.readers.layout import Usage

BLOCK = 8000  # rows summarised at once: a whole number of the batches that coverage is judged on
MOST_POINTS = 200  # more values of eps than this suggest that the column means something else
SAME_TRUTH = 1e-6  # the relative difference allowed between the truths in one point's rows, for rounding
SAME_SUM = 1e-5  # how near the last y must be to the sum of the others to be taken for their total
FEWEST_SUMMED = 10  # hits, so that such a match is no accident
STAND_INS = {"log_l": -np.inf, "work": 0.0}  # for cells left out; the column's own sums are then dropped


@dataclass
class Sample:
    """One point's draws. Blocks have a fixed size, so the result does not depend on how the file was laid out."""

    wanted: Wanted
    log_truth: float | None = None
    incomplete: set[str] = field(default_factory=set)  # the columns with cells left out
    _tree: Tree = field(default_factory=Tree)
    _waiting: Chunk = field(default_factory=dict)
    _done: int = 0

    def add(self, chunk: Chunk) -> None:
        """Take further rows of this point."""
        truths = np.log(chunk.pop("truth")) if "truth" in chunk else chunk.pop("log_truth", None)
        if truths is not None and len(truths := truths[~np.isnan(truths)]):
            if self.log_truth is None:
                self.log_truth = float(truths[0])
            if np.abs(truths - self.log_truth).max() > SAME_TRUTH:
                raise ValueError(
                    "the truth differs between rows of one eps; if another column is the sweep's, call it eps"
                )
        for name in STAND_INS.keys() & chunk.keys():
            if (gaps := np.isnan(chunk[name])).any():
                self.incomplete.add(name)
                chunk[name] = np.where(gaps, STAND_INS[name], chunk[name])
        self._waiting = {name: np.append(self._waiting.get(name, []), values) for name, values in chunk.items()}
        self._flush(BLOCK)

    def finished(self) -> Moments:
        """The moments of all the rows, once there are no more."""
        self._flush(1)
        total = self._tree.total()
        total = replace(total, likelihood=None) if "log_l" in self.incomplete else total
        return replace(total, work=None) if "work" in self.incomplete else total

    def _flush(self, least: int) -> None:
        """Summarise blocks while at least so many rows are waiting."""
        while self._waiting and _length(self._waiting) >= least:
            block = {name: values[:BLOCK] for name, values in self._waiting.items()}
            self._waiting = {name: values[BLOCK:] for name, values in self._waiting.items()}
            draws = _draws(block)
            self._tree.push(1, summarise(draws, self.wanted, self._done))
            self._done += len(draws)
        self._waiting = {name: values.copy() for name, values in self._waiting.items()}  # frees the chunk


class Samples(dict[float | None, Sample]):
    """A table's samples by eps, or under None if it has no such column."""

    def __init__(self, usage: Usage) -> None:
        super().__init__()
        self.usage = usage

    @property
    def notes(self) -> list[str]:
        """What was made of the columns."""
        incomplete = sorted({name for sample in self.values() for name in sample.incomplete})
        notes = [str(self.usage), *(f"{name} is not used at points where some rows lack it." for name in incomplete)]
        if None in self and self.usage.ignored:
            notes.append("With no column eps, all rows are one run. If another is the sweep's, name it with --columns.")
        return notes


@dataclass
class _Sums:
    """The running sum of some values of y, for faults that no single row shows."""

    hits: int = 0
    total: float = 0.0
    last: float = 0.0

    def add(self, y: Floats) -> None:
        if len(y):
            self.hits += int(np.count_nonzero(y))
            with np.errstate(over="ignore"):
                self.total += float(np.abs(y).sum())
            self.last = float(y[-1])

    def check(self) -> None:
        if self.hits and self.total < self.hits * TOO_SMALL:
            raise ValueError("the values of y at one point are too small for a float; give log_y")
        if self.hits > FEWEST_SUMMED and math.isclose(self.last, self.total - self.last, rel_tol=SAME_SUM):
            raise ValueError(f"the last y, {self.last:g}, is the sum of those above it; delete the row of totals")


def read_table(
    path: Path, wanted: Wanted, watch: Callable[[int], None] = lambda rows: None, given: Sequence[str] | None = None
) -> Samples:
    """Summarise a table. ``watch`` is told the rows read so far, and ``given`` are the user's names for the columns."""
    with naming(path), _opened(path, given) as (usage, chunks):
        samples, whole, sums = Samples(usage), _Sums(), dict[float | None, _Sums]()
        rows = 0
        for chunk in chunks:
            rows += _length(chunk)
            whole.add(chunk.get("y", np.empty(0)))
            for key, own in _by_point(chunk):
                if key not in samples and len(samples) == MOST_POINTS:
                    raise ValueError(f"eps takes more than {MOST_POINTS} values; it should name each row's sweep point")
                sums.setdefault(key, _Sums()).add(own.get("y", np.empty(0)))
                samples.setdefault(key, Sample(wanted)).add(own)
            watch(rows)
        if not samples:
            raise ValueError("there are no rows")
        for part in (whole, *sums.values()):
            part.check()
    return samples


def _by_point(chunk: Chunk) -> Iterator[tuple[float | None, Chunk]]:
    eps = chunk.pop("eps", np.full(_length(chunk), math.nan))
    order = np.argsort(eps, kind="stable")
    values, starts = np.unique(eps[order], return_index=True)
    for value, own in zip(values, np.split(order, starts[1:]), strict=False):
        key = None if math.isnan(value) else float(f"{value:.12g}")
        yield key, {name: column[own] for name, column in chunk.items()}


def _length(chunk: Chunk) -> int:
    return len(next(iter(chunk.values())))


def _draws(block: Chunk) -> Draws | Floats:
    """Rows as a sampler would return them: in log space, unless some y is negative."""
    y = block.get("y")
    if y is not None and y.min() < 0:
        return y
    return Draws(block["log_y"] if y is None else logs(y), block.get("log_l"), block.get("work"))


@contextmanager
def _opened(path: Path, given: Sequence[str] | None) -> Iterator[tuple[Usage, Iterator[Chunk]]]:
    if npz.is_npz(path):
        yield npz.usage(path, given), npz.chunks(path, given)
    else:
        with open_text(path) as stream:
            table = delimited.Table(stream, given)
            yield table.usage, table.chunks()
