"""Streams a table of draws from delimited text.

The header is the last line before the rows that names y, unless the user names the columns. The rows are then read
by two parsers. pandas takes a chunk at a time, and gives up at any doubt. The other goes line by line, decides what
is right, and names the line that is not.
"""

import io
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from ris.core.protocols import Floats
from ris.readers.files import TABLE_BYTES, located, quoted
from ris.readers.numerals import MISSING, WORDS, Decimals, is_value, lowered
from ris.readers.records import (
    CHECKED_NAMES,
    MARKS,
    SUMMARY,
    Records,
    RowShape,
    delimiter,
    filled,
    is_empty,
    split,
    trimmed,
    uncommented,
)

Chunk = dict[str, Floats]  # some rows of a table, by column
# Headings in lower case and without punctuation, and the columns that they mean.
SPELLINGS = {"epsilon": "eps", "ε": "eps", "lny": "log_y", "lnl": "log_l", "lntruth": "log_truth"} | {
    name.replace("_", ""): name for name in ("eps", "y", "log_y", "truth", "log_truth", "log_l", "work")
}
# A column's values must lie strictly above its entry here. Work may be 0, and log_y and log_l may be -inf.
LEAST = {"eps": -np.inf, "y": -np.inf, "truth": 0.0, "log_truth": -np.inf, "work": -5e-324}
OPTIONAL = {"truth", "log_truth", "log_l", "work"}  # their cells may be left out, and are then NaN
TOO_SMALL = 1e-315  # Below this a float has lost most of its digits.
MOST_PREAMBLE = 1000  # The header must come within so many lines.
CHUNK = 1 << 22  # So many characters are parsed at once, which bounds the memory.
# An exponent of -300 or less, which pandas might silently read as 0.
UNDERFLOW = re.compile(r"-(?<=[eEdD]-)0*(?:[3-9]\d\d|[1-9]\d{3})")
FORTRAN = re.compile(r"[dD](?<=[\d.].)(?=[-+\d])")  # its letter for an exponent
EXACT_PANDAS = (3, 1)  # This is the first release whose quick parser reads every digit.
LEADING_ZEROS = "0.0000"  # Earlier releases count these among the 17 digits that they read.


class TextTable:
    """A text table, read as far as its first row. ``given`` are the user's names for its columns."""

    def __init__(self, stream: IO[str], given: Sequence[str] | None) -> None:
        self._records = Records(stream)
        self._shape = _under_given_names(self._records, given) if given else _under_own_header(self._records)
        self.usage = self._shape.usage
        self._decimals = Decimals(self._shape.mark)

    def chunks(self) -> Iterator[Chunk]:
        """The known columns, some rows at a time."""
        records = self._records
        yield self._by_line(chain(islice(records, CHECKED_NAMES), self._waiting()))  # this settles the decimal mark
        size = 0
        while text := records.piece(CHUNK):
            if (size := size + len(text)) > TABLE_BYTES:
                raise ValueError(f"the table holds more than {TABLE_BYTES >> 30} GiB")
            if not (chunk := self._at_once(text)):
                records.put_back(text)
            yield chunk or self._by_line(self._waiting())
        self._decimals.finish()

    def _waiting(self) -> Iterator[str]:
        while self._records.waiting:
            yield next(self._records)

    def _at_once(self, text: str) -> Chunk | None:
        """Parse whole lines with pandas. Returns None at any doubt, so that `_by_line` decides."""
        import pandas as pd

        mark, places, decimal = self._shape.mark, self._shape.places, self._decimals.mark
        # pandas would misread a decimal mark not yet seen, a comment or a tiny number.
        strangers = {None: ".,", ".": ",", ",": "."}[None if self._decimals.doubt else decimal].replace(mark, "")
        if any(sign in text for sign in (*strangers, "#", "\0")) or UNDERFLOW.search(text):
            return None
        plain = FORTRAN.sub("e", text) if "d" in text or "D" in text else text
        plain = plain.replace(",", ".") if decimal == "," and mark != "," else plain
        drops_digits = tuple(map(int, pd.__version__.split(".")[:2])) < EXACT_PANDAS and LEADING_ZEROS in plain
        try:
            frame = pd.read_csv(
                io.StringIO(plain),
                sep=r"\s+" if mark == " " else mark,
                header=None,
                dtype=dict.fromkeys(places.values(), np.float64),
                skipinitialspace=True,
                low_memory=False,
                **({"float_precision": "round_trip"} if drops_digits else {}),
            )
        except ValueError:
            return None
        if not self._is_regular(frame, text):
            return None
        chunk = {name: frame[place].to_numpy() for name, place in places.items()}
        return chunk if all(valid(name, values).all() for name, values in chunk.items()) else None

    def _is_regular(self, frame: Any, text: str) -> bool:
        """Whether each line has become one whole row, with nothing beside it, and none is labelled as a total."""
        mark, width = self._shape.mark, self._shape.width
        if frame.shape[1] < width or frame.iloc[:, width:].notna().any(axis=None):
            return False
        if frame[width - 1].isna().any():
            if frame.size != (len(text.split()) if mark == " " else text.count(mark) + len(frame)):
                return False  # a row is short
        if '"' in text and len(frame) != sum(not is_empty(line) for line in text.split("\n")):
            return False  # quotation marks have joined lines
        words = ((place, frame[place].dropna().unique()) for place in frame.select_dtypes(exclude=["number", "bool"]))
        return not any(
            self._shape.is_label(place, str(cell))
            for place, cells in words
            if SUMMARY.search("\n".join(map(str, cells)))
            for cell in cells
        )

    def _by_line(self, records: Iterator[str]) -> Chunk:
        """Parse records one by one, and name the first that is wrong."""
        with self._records:
            rows = [row for record in records if (row := self._row(record))]
        table = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(self._shape.places))
        return dict(zip(self._shape.places, table.T, strict=True))

    def _row(self, record: str) -> list[float] | None:
        """The values of the known columns in one record, or None if it holds no draw."""
        shape = self._shape
        if record.strip() == '""' and shape.width == 1:
            raise ValueError("the cell is empty")  # this is how pandas writes a NaN in a single column
        if is_empty(record):
            return None
        row = filled(record, shape.mark, shape.width)
        try:
            cells = shape.cells(row)
            return None if cells is None else [self._number(name, cell) for name, cell in cells.items()]
        except ValueError:
            if self._is_the_header(record):  # files joined end to end repeat it
                return None
            raise

    def _is_the_header(self, record: str) -> bool:
        again = _header_in(record)
        cells = trimmed(again[1] if again else split(record, self._shape.mark))
        shift = self._shape.width - len(cells)  # 1 if the row names have no heading
        return shift in (0, 1) and all(
            place >= shift and _bare(cells[place - shift]) == _bare(self.usage.used[name])
            for name, place in self._shape.places.items()
        )

    def _number(self, name: str, cell: str) -> float:
        """The value in one cell of the named column. It is NaN where an optional one is left out."""
        if plain := self._decimals.read(name, cell):
            value = float(plain)
            if abs(value) < TOO_SMALL and plain.partition("e")[0].strip("+-0."):
                if name in ("eps", "truth"):
                    raise ValueError(f"{name} is {quoted(cell)}, too small for a float; give its logarithm")
                value = value or math.copysign(math.ulp(0), value)  # a hit stays one
        elif (text := lowered(cell)) in WORDS:
            value = WORDS[text]
        elif text in MISSING and name in OPTIONAL:
            value = math.nan
        else:
            raise ValueError(
                f"{name} is {quoted(cell.strip())}, not a number" if text else f"the cell of {name} is empty"
            )
        if not valid(name, value):
            raise ValueError(complaint(name, value))
        return value


# The columns that a table may have, in text or in arrays.


def _bare(heading: str) -> str:
    """A heading in lower case and without punctuation."""
    return re.sub(r"[\W_]+", "", lowered(heading))


def _known(heading: str) -> str | None:
    """The column that a heading means, or None for one that is ignored."""
    return SPELLINGS.get(_bare(heading))


def _are_among(given: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether the user's names only pick from columns that the file already names."""
    return {*map(_known, given)} <= {*map(_known, headings)} - {None}


def _renamed(headings: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    if _are_among(given, headings):
        return [heading if _known(heading) in map(_known, given) else "" for heading in headings]
    if any(heading.strip() for heading in headings[len(given) :]) or len(given) > len(headings):
        raise ValueError(f"--columns names {len(given)} columns, but the file has {len(headings)}")
    for own, name in zip(map(_known, headings), map(_known, given), strict=False):
        if own and name and own != name and name in map(_known, headings):
            raise ValueError(f"--columns puts {name} where the header has {own}; give the names in the file's order")
    return given


def chosen(headings: Sequence[str], given: Sequence[str] | None = None) -> dict[str, int]:
    """Where each known column stands. Names that the user has given pick from the headings, or else replace them."""
    places: dict[str, int] = {}
    for place, name in enumerate(map(_known, _renamed(headings, given) if given else headings)):
        if name in places:
            raise ValueError(f"two columns are named {name}")
        if name:
            places[name] = place
    for name in ("y", "truth"):
        if {name, f"log_{name}"} <= places.keys():
            raise ValueError(f"there are columns for both {name} and log_{name}; keep one")
    if not {"y", "log_y"} & places.keys():
        raise ValueError(
            f"there is no column y or log_y among {quoted(','.join(given or headings))}; name one with --columns"
        )
    return places


def valid(name: str, values: Any) -> Any:
    """Whether a column may hold a value, or each of an array of values."""
    is_left_out = (values != values) & (name in OPTIONAL)
    return is_left_out | (values < np.inf) & (name not in LEAST or values > LEAST[name])


def complaint(name: str, value: float) -> str:
    """What to say of a value that is not valid."""
    hint = "; give log_truth where it underflows" if name == "truth" and value == 0 else ""
    return f"{name} is {'NaN' if np.isnan(value) else value}, which it cannot be{hint}"


# Where the rows begin, and what stands above them.


def _under_own_header(records: Records) -> RowShape:
    """Read up to the first row. The header is the last line before it that names y, since a title may do so too."""
    header, above, at = None, "", 0
    first = ""  # the first line that is not blank, for the error
    for record in records:
        first = first or record.strip()
        if records.number > MOST_PREAMBLE:
            break
        if (found := _header_in(record)) and not (header and _has_a_draw(record, *header)):
            header, above, at = found, record, records.number
        elif header and not is_empty(record):
            mark, headings = header
            row = _cells(record, mark) or [record]
            if mark != " " or re.match(r'\s*"?[-+.]?\d', record) or is_value(row[-1]):  # or prose would pass for a row
                records.put_back(record)
                with located(f"line {at}"):
                    return _shape(mark, headings, chosen(headings), above, record)
    if header:
        raise ValueError("there are no rows under the header")
    if not first:
        raise ValueError("the file is empty")
    raise ValueError(
        f"no header names a column y or log_y; the file begins {quoted(first)}. "
        "Name the columns in their order, as in --columns eps,y,truth"
    )


def _header_in(record: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells, if the record names y or log_y."""
    record = re.sub(r"(?i)\b(log|ln) +(y|l|truth)\b", r"\1_\2", uncommented(record))
    readings = [(mark, cells) for mark in MARKS if (mark in record or mark == " ") and (cells := _cells(record, mark))]
    mark, cells = max(readings, key=lambda reading: sum(map(bool, map(_known, reading[1]))), default=(" ", []))
    return (mark, cells) if {"y", "log_y"} & set(map(_known, cells)) else None


def _cells(record: str, mark: str) -> list[str]:
    """The cells, or none if the record cannot be split at this mark."""
    try:
        return split(record, mark)
    except ValueError:
        return []


def _has_a_draw(record: str, mark: str, headings: list[str]) -> bool:
    """Whether a record has a number under y, so that it is a row even if a note in it mentions y."""
    pairs = zip(headings, _cells(record, mark), strict=False)
    return not is_empty(record) and any(_known(h) in ("y", "log_y") and is_value(cell) for h, cell in pairs)


def _under_given_names(records: Records, given: Sequence[str]) -> RowShape:
    """Read up to the first row of a table whose columns the user has named. It need have no header."""
    above = ""
    for record in records:
        if records.number > MOST_PREAMBLE:
            break
        if is_empty(record) or record.lstrip().startswith("%"):
            above = record if _header_in(record) else above
            continue
        marks = [delimiter(record), *(mark for mark in MARKS if mark in record or mark == " ")]
        mark = next((mark for mark in marks if _is_row(_cells(record, mark), given)), None)
        if mark is None or (not above and _counts_columns(split(record, mark), given)):
            above = record
            continue
        records.put_back(record)
        return _shape_as_given(mark, above, record, given)
    raise ValueError("there are no rows of numbers")


def _is_row(cells: list[str], given: Sequence[str]) -> bool:
    """Whether cells are data rather than a title or a header: mostly numbers, or numbers where some should be."""
    cells = trimmed(cells)
    fits = len(cells) == len(given) and any(is_value(c) for c, name in zip(cells, given, strict=True) if _known(name))
    return (
        fits
        or any(map(is_value, cells[:1]))
        or 2 * sum(map(is_value, cells)) >= len(cells) + (len(cells) <= len(given))
    )


def _counts_columns(cells: list[str], given: Sequence[str]) -> bool:
    """Whether a line is the header 0,1,2 that pandas gives to columns without names."""
    numbers = cells if cells[0] else cells[1:]
    could_be_a_draw = cells[0] and "eps" not in map(_known, given) and cells in (["0"], ["0", "1"])
    return numbers == [*map(str, range(len(numbers)))] and not could_be_a_draw


def _shape_as_given(mark: str, header: str, record: str, given: Sequence[str]) -> RowShape:
    """The shape under the given names. ``header`` is the line before the first row, which may be a title."""
    above, row = _cells(uncommented(header), mark), split(record, mark)
    size = len(trimmed(row))
    if len(trimmed(above)) == len(given) + 1 and not above[0].strip() and not _are_among(given, above):
        given = ["", *given]  # row names need no name
    if len(trimmed(above)) == len(given) or _are_among(given, above):
        return _shape(mark, above, chosen(above, given), header, record)
    if not size <= len(given) <= len(row):
        raise ValueError(f"--columns names {len(given)} columns, but the first row has {size}; call any other one skip")
    numbered = [f"column {at}" for at in range(1, len(given) + 1)]
    return RowShape(mark, numbered, chosen(numbered, given), len(given), row)


def _shape(mark: str, headings: list[str], places: dict[str, int], header: str, record: str) -> RowShape:
    """The shape of the rows, from the text of the header and that of the first row."""
    row = split(record, mark)
    # pandas leaves the heading of its index empty, which between spaces is one space.
    if mark == " " and re.match(r" [^\s#%]", header) and re.match(r"\d+ ", record):
        if len(indexed := filled(record, " ", len(headings) + 1)) == len(headings) + 1:
            row, headings, places = indexed, ["", *headings], {name: at + 1 for name, at in places.items()}
    return RowShape.of(mark, headings, places, row, places.keys() - OPTIONAL)
