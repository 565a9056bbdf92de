"""Draws from any simulator, as text or in a .npz file, summarised by point as they stream past.

Memory does not grow with the rows, and nothing is unpickled.
"""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ris.core.blocks import Tree
from ris.core.logs import logs
from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Draws, Floats
from ris.readers.delimited import TOO_SMALL, Chunk, TextTable, chosen, complaint, valid
from ris.readers.files import TABLE_BYTES, naming, open_text
from ris.readers.records import Usage

BLOCK = 8000  # So many rows are summarised at once: a whole number of the batches that coverage is judged on.
ARRAY_ROWS = 1 << 18  # So many rows of an array are read at once, which bounds the memory.
MOST_POINTS = 200  # More values of eps than this suggest that the column means something else.
SAME_TRUTH = 1e-6  # The truths in one point's rows may differ by this share, for rounding.
SAME_SUM = 1e-5  # A last y within this share of the sum of the others is taken for their total.
FEWEST_SUMMED = 10  # With so many hits above it, such a match is no accident.
STAND_INS = {"log_l": -np.inf, "work": 0.0}  # for cells left out; the column's own sums are then dropped


@dataclass
class _Sums:
    """The running sum of some values of y, for faults that no single row shows."""

    hits: int = 0
    total: float = 0.0
    last: float = 0.0

    def add(self, chunk: Chunk) -> None:
        if len(y := chunk.get("y", np.empty(0))):
            self.hits += int(np.count_nonzero(y))
            with np.errstate(over="ignore"):
                self.total += float(np.abs(y).sum())
            self.last = float(y[-1])

    def check(self) -> None:
        if self.hits and self.total < self.hits * TOO_SMALL:
            raise ValueError("the values of y at one point are too small for a float; give log_y")
        if self.hits > FEWEST_SUMMED and math.isclose(self.last, self.total - self.last, rel_tol=SAME_SUM):
            raise ValueError(f"the last y, {self.last:g}, is the sum of those above it; delete the row of totals")


@dataclass
class Sample:
    """One point's draws. Blocks have a fixed size, so the result does not depend on how the file was laid out."""

    wanted: Wanted
    log_truth: float | None = None
    incomplete: set[str] = field(default_factory=set)  # the columns with cells left out
    _tree: Tree = field(default_factory=Tree)
    _waiting: Chunk = field(default_factory=dict)
    _done: int = 0
    sums: _Sums = field(default_factory=_Sums)

    def add(self, chunk: Chunk) -> None:
        """Take further rows of this point."""
        chunk = dict(chunk)
        self.sums.add(chunk)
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


def read_table(
    path: Path, wanted: Wanted, watch: Callable[[int], None] = lambda rows: None, given: Sequence[str] | None = None
) -> Samples:
    """Summarise a table. ``watch`` is told the rows read so far, and ``given`` are the user's names for the columns."""
    with naming(path), _opened(path, given) as (usage, chunks):
        samples, whole, rows = Samples(usage), _Sums(), 0
        for chunk in chunks:
            rows += _length(chunk)
            whole.add(chunk)
            for key, own in _by_point(chunk):
                if key not in samples and len(samples) == MOST_POINTS:
                    raise ValueError(f"eps takes more than {MOST_POINTS} values; it should name each row's sweep point")
                samples.setdefault(key, Sample(wanted)).add(own)
            watch(rows)
        if not samples:
            raise ValueError("there are no rows")
        for sums in (whole, *(sample.sums for sample in samples.values())):
            sums.check()
    return samples


def _by_point(chunk: Chunk) -> Iterator[tuple[float | None, Chunk]]:
    eps = chunk.get("eps", np.full(_length(chunk), math.nan))
    order = np.argsort(eps, kind="stable")
    values, starts = np.unique(eps[order], return_index=True)
    for value, own in zip(values, np.split(order, starts[1:]), strict=False):
        key = None if math.isnan(value) else float(f"{value:.12g}")
        yield key, {name: column[own] for name, column in chunk.items() if name != "eps"}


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
    """What is made of a file's columns, and its rows. A zip archive of arrays is known by its content."""
    with ExitStack() as stack:
        if path.is_file() and zipfile.is_zipfile(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if any(member.endswith(".npy") for member in archive.namelist()):
                members = archive.namelist()
                headings = [member.removesuffix(".npy") for member in members]
                places = chosen(headings, given)
                arrays = {
                    name: _Array(name, stack.enter_context(archive.open(members[at]))) for name, at in places.items()
                }
                yield Usage.of(headings, places), _side_by_side(arrays)
                return
        table = TextTable(stack.enter_context(open_text(path)), given)
        yield table.usage, table.chunks()


class _Array:
    """One column of a .npz file, read a piece at a time."""

    def __init__(self, name: str, stream: IO[bytes]) -> None:
        npy: Any = np.lib.format
        try:
            read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
            shape, _, kind = read_header(stream)
        except Exception:
            raise ValueError(f"{name} is not a NumPy array, or is damaged") from None
        if kind.kind not in "biuf" or sum(side != 1 for side in shape) > 1:
            raise ValueError(f"{name} must be one column of real numbers, not {kind} of shape {shape}")
        self.length: int = math.prod(shape)
        if not 0 <= self.length * kind.itemsize <= TABLE_BYTES:
            raise ValueError(f"{name} declares more than {TABLE_BYTES >> 30} GiB")
        self._name, self._stream, self._kind = name, stream, kind

    def read(self, size: int, done: int) -> Floats:
        """The next ``size`` values, checked. ``done`` were read before."""
        if len(data := self._stream.read(size * self._kind.itemsize)) < size * self._kind.itemsize:
            raise ValueError(f"{self._name} is cut short")
        values = np.frombuffer(data, self._kind).astype(float)
        if len(bad := np.flatnonzero(~valid(self._name, values))):
            raise ValueError(f"entry {done + bad[0]}: {complaint(self._name, values[bad[0]])}")
        return values


def _side_by_side(arrays: dict[str, _Array]) -> Iterator[Chunk]:
    """The arrays as columns, some rows at a time. An array of one number stands for every row."""
    rows = arrays["y" if "y" in arrays else "log_y"].length
    for name, array in arrays.items():
        if array.length not in (1, rows):
            raise ValueError(f"{name} has {array.length:,} entries, but there are {rows:,} draws")
    single = {name: array.read(1, 0) for name, array in arrays.items() if array.length == 1}
    for done in range(0, rows, ARRAY_ROWS):
        size = min(ARRAY_ROWS, rows - done)
        yield {
            name: np.repeat(single[name], size) if name in single else array.read(size, done)
            for name, array in arrays.items()
        }
