"""Streams the arrays of a .npz file. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from ris.readers import columns
from ris.readers.columns import Chunk
from ris.readers.files import TABLE_BYTES
from ris.readers.layout import Usage

ROWS = 1 << 18  # read at once


def is_npz(path: Path) -> bool:
    """Whether a file is a zip archive of NumPy arrays, whatever its name."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def usage(path: Path, given: Sequence[str] | None) -> Usage:
    """Which arrays are used. ``given`` are the user's names for them."""
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
    return Usage.of(names, columns.chosen(names, given))


def chunks(path: Path, given: Sequence[str] | None) -> Iterator[Chunk]:
    """The known columns, some rows at a time. An array of one number stands for every row."""
    with ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = archive.namelist()
        places = columns.chosen([name.removesuffix(".npy") for name in names], given)
        streams = {name: stack.enter_context(archive.open(names[place])) for name, place in places.items()}
        layouts = {name: _layout(name, stream) for name, stream in streams.items()}
        rows = layouts["y" if "y" in layouts else "log_y"][0]
        for name, (length, _) in layouts.items():
            if length not in (1, rows):
                raise ValueError(f"{name} has {length:,} entries, but there are {rows:,} draws")
        single = {
            name: _read(name, streams[name], kind, 1, 0) for name, (length, kind) in layouts.items() if length == 1
        }
        for done in range(0, rows, ROWS):
            size = min(ROWS, rows - done)
            yield {
                name: np.repeat(single[name], size) if name in single else _read(name, streams[name], kind, size, done)
                for name, (_, kind) in layouts.items()
            }


def _layout(name: str, stream: IO[bytes]) -> tuple[int, Any]:
    """Read an array's header, and return its length and its dtype."""
    npy: Any = np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, kind = read_header(stream)
    except Exception:
        raise ValueError(f"{name} is not a NumPy array, or is damaged") from None
    if kind.kind not in "biuf" or sum(side != 1 for side in shape) > 1:
        raise ValueError(f"{name} must be one column of real numbers, not {kind} of shape {shape}")
    if not 0 <= math.prod(shape) * kind.itemsize <= TABLE_BYTES:
        raise ValueError(f"{name} declares more than {TABLE_BYTES >> 30} GiB")
    return math.prod(shape), kind


def _read(name: str, stream: IO[bytes], kind: Any, size: int, done: int) -> Any:
    """The next ``size`` values of a column, checked. ``done`` were read before."""
    if len(data := stream.read(size * kind.itemsize)) < size * kind.itemsize:
        raise ValueError(f"{name} is cut short")
    values = np.frombuffer(data, kind).astype(float)
    if len(bad := np.flatnonzero(~columns.valid(name, values))):
        raise ValueError(f"entry {done + bad[0]}: {columns.complaint(name, values[bad[0]])}")
    return values
