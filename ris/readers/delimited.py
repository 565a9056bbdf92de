"""Streams a text table. pandas parses each chunk; one that it stumbles on is read again by line, to name the fault."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import IO

import numpy as np

from ris.readers import columns
from ris.readers.columns import Chunk
from ris.readers.files import TABLE_BYTES, is_comment, quoted

CHUNK = 1 << 22  # characters parsed at once
LONGEST_LINE = 1 << 17  # characters, so that a file with no line ends is not read whole
MOST_PREAMBLE = 1000  # lines above the header
CAREFUL_LINES = 200  # the first rows are read by line, which settles the decimal mark and the row names
TOO_SMALL = 1e-315  # below this a float has lost most of its digits
MARKS = ";\t,| "  # the delimiters, in order of preference
# Fortran writes D or Q for E, and drops the letter in 1.0-100.
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# An exponent of -300 or less, which pandas might silently read as 0.
UNDERFLOW = re.compile(r"-(?<=[eEdD]-)0*(?:[3-9]\d\d|[1-9]\d{3})")


def chunks(stream: IO[str]) -> Iterator[Chunk]:
    """The known columns of a text table, some rows at a time."""
    table, first = _find_header(stream)
    text = first + "".join(stream.readline(LONGEST_LINE) for _ in range(CAREFUL_LINES))
    yield table.by_line(text + _rest_of_line(stream, text))
    size = 0
    while text := stream.read(CHUNK):
        text += _rest_of_line(stream, text)
        if (size := size + len(text)) > TABLE_BYTES:
            raise ValueError(f"the table holds more than {TABLE_BYTES >> 30} GiB")
        yield table.at_once(text) or table.by_line(text)


def _rest_of_line(stream: IO[str], text: str) -> str:
    """What the stream still holds of the last line of the text."""
    rest = "" if text.endswith("\n") else stream.readline(LONGEST_LINE)
    if len(rest) >= LONGEST_LINE:
        raise ValueError(f"a line is longer than {LONGEST_LINE:,} characters")
    return rest


def _cells(line: str, mark: str) -> list[str]:
    """Split a line at the delimiter, respecting quotation marks."""
    line = line.rstrip("\n") if mark != " " else line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if mark == " " else line.split(mark)
    try:
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True, strict=False))
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _is_empty(line: str) -> bool:
    """Whether a line holds no data: it is blank, a comment, or a rule of dashes."""
    bare = line.strip(MARKS + '"\n\x1a\xa0')
    return not bare or is_comment(line.lstrip()) or (bare.startswith(("---", "===")) and not bare.strip(MARKS + "-="))


def _headings(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells, if the line names y or log_y."""
    line = re.sub(r"(?i)\b(log|ln) +(y|l|truth)\b", r"\1_\2", line.lstrip("#%").replace("\xa0", " "))
    readings = [(mark, _cells(line, mark)) for mark in MARKS if mark in line or mark == " "]
    mark, cells = max(readings, key=lambda reading: sum(bool(columns.known(cell)) for cell in reading[1]))
    return (mark, cells) if {"y", "log_y"} & set(map(columns.known, cells)) else None


def _find_header(stream: IO[str]) -> tuple["Table", str]:
    """The last line that names the columns before the first row. A title may mention them too."""
    header = None  # the delimiter, the cells and the line's number
    first = ""  # the first line that is not blank, for the error
    below = ""  # the text read since the header
    for number in range(1, MOST_PREAMBLE + 1):
        if not (line := stream.readline(LONGEST_LINE)):
            break
        first = first or line.strip()
        below += line
        if headings := _headings(line):
            header = (*headings, number)
            below = ""
        elif header and not _is_empty(line):
            mark, cells, at = header
            row = _cells(line, mark)
            if mark != " " or _has_numbers(line, row):  # between spaces, any prose would pass for a row
                try:
                    return Table.of(mark, cells, row, at), below
                except ValueError as error:
                    raise ValueError(f"line {at}: {error}") from None
    if header:
        raise ValueError("there are no rows under the header")
    raise ValueError(
        f"no header names a column y or log_y; the file begins {quoted(first)}" if first else "the file is empty"
    )


def _has_numbers(line: str, cells: list[str]) -> bool:
    """Whether a line starts or ends with a number."""
    last = "".join(cells[-1:]).strip().lower().replace(",", ".")
    return bool(re.match(r'\s*"?[-+.]?\d', line) or NUMBER.fullmatch(last) or last in WORDS)


@dataclass
class Table:
    """The layout of a text table, and how far it has been read."""

    mark: str  # the delimiter
    headings: list[str]
    places: dict[str, int]  # where each known column stands in a row
    width: int  # the cells in a row
    line: int  # the last one read
    decimal: str | None = None  # the decimal mark, once a number has shown it
    _names: set[str] | None = field(default=None)  # the row names so far, where it is in doubt that they are such

    @classmethod
    def of(cls, mark: str, headings: list[str], row: list[str], line: int) -> "Table":
        """The layout that a header, at the given line, and the first row show."""
        while not headings[-1].strip():
            headings = headings[:-1]
        while len(row) > len(headings) and not row[-1].strip():
            row = row[:-1]
        # R writes a name before each row, and no heading above it.
        named = len(row) == len(headings) + 1 and re.fullmatch(r"[1-9]\d*|[^\W\d].*", row[0].strip()) is not None
        skip = 1 if named else 0
        places = {name: skip + place for name, place in columns.chosen(headings).items()}
        return cls(mark, headings, places, skip + len(headings), line, None, set() if named else None)

    def at_once(self, text: str) -> Chunk | None:
        """Parse whole lines with pandas. Returns None at any doubt, so that `by_line` decides."""
        import pandas as pd

        # pandas would misread a decimal mark not yet seen, a comment, a tiny number or an open quotation.
        strangers = {None: ".,", ".": ",", ",": "."}[self.decimal].replace(self.mark, "")
        if any(mark in text for mark in (*strangers, "#", "\0")) or UNDERFLOW.search(text) or text.count('"') % 2:
            return None
        plain = text.replace("D", "e").replace("d", "e")
        try:
            frame = pd.read_csv(
                io.StringIO(plain.replace(",", ".") if self.decimal == "," and self.mark != "," else plain),
                sep=r"\s+" if self.mark == " " else self.mark,
                header=None,
                dtype=dict.fromkeys(self.places.values(), np.float64),
                skipinitialspace=True,
                low_memory=False,
            )
        except ValueError:
            return None
        if (
            frame.shape[1] < self.width
            or frame.iloc[:, self.width :].notna().any(axis=None)
            or frame[self.width - 1].isna().any()
        ):
            return None
        chunk = {name: frame[place].to_numpy() for name, place in self.places.items()}
        if not all(columns.valid(name, values).all() for name, values in chunk.items()):
            return None
        if '"' in text and len(frame) != sum(not _is_empty(line) for line in text.split("\n")):
            return None  # stray quotation marks have joined rows
        self.line += text.count("\n")
        return chunk

    def by_line(self, text: str) -> Chunk:
        """Parse whole lines one by one, and name the first that is wrong."""
        rows = []
        for line in text.removesuffix("\n").split("\n"):
            self.line += 1
            try:
                if not _is_empty(line) and (row := self._row(line)):
                    rows.append(row)
            except ValueError as error:
                raise ValueError(f"line {self.line}: {error}") from None
        table = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(self.places))
        return dict(zip(self.places, table.T, strict=True))

    def _row(self, line: str) -> list[float] | None:
        """The values of the known columns in one line, or None for a repeated header."""
        cells = _cells(line.rstrip("\x1a"), self.mark)
        while len(cells) > self.width and not cells[-1].strip():
            cells.pop()
        if not line[-2:-1].isdigit() and (again := _headings(line)):  # files joined end to end repeat their header
            if [*map(columns.known, again[1])][: len(self.headings)] == [*map(columns.known, self.headings)]:
                return None
        if len(cells) != self.width:
            split_numbers = self.mark == "," and len(cells) > self.width
            hint = "; is a comma both the delimiter and the decimal mark?" if split_numbers else ""
            raise ValueError(f"there are {len(cells)} cells where the header has {len(self.headings)}{hint}")
        if self._names is not None and len(self._names) < CAREFUL_LINES:
            if cells[0] in self._names:
                raise ValueError("the rows have one more cell than the header, and it is not a row name")
            self._names.add(cells[0])
        return [self._number(name, cells[place]) for name, place in self.places.items()]

    def _number(self, name: str, cell: str) -> float:
        """The value in one cell of the named column."""
        text = cell.strip().lower().replace("−", "-")
        for mark in ".,":
            if mark in text:
                if self.decimal not in (None, mark):
                    raise ValueError(f"{name} is {quoted(cell)}, but the file has both points and commas in numbers")
                self.decimal = mark
        if match := NUMBER.fullmatch(text.replace(",", ".")):
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
            if abs(value) < TOO_SMALL and float(match[1]):
                raise ValueError(f"{name} is {quoted(cell)}, too small for a float; give its logarithm")
        elif text not in WORDS:
            raise ValueError(
                f"{name} is {quoted(cell.strip())}, not a number" if text else f"the cell of {name} is empty"
            )
        else:
            value = WORDS[text]
        if not columns.valid(name, value):
            raise ValueError(columns.complaint(name, value))
        return value
