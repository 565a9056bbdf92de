"""Finds where a text table of draws begins, and what its columns are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ris.readers import columns
from ris.readers.files import quoted
from ris.readers.layout import Layout, Usage, trimmed
from ris.readers.numerals import is_value
from ris.readers.records import MARKS, Records, delimiter, filled, is_empty, split, uncommented

MOST_PREAMBLE = 1000  # lines above the header
ADVICE = "Name the columns in their order, as in --columns eps,y,truth"


@dataclass
class Header:
    """A table's headings as the file has them, and where the columns that are used stand among them."""

    mark: str
    headings: list[str]
    places: dict[str, int]
    text: str  # the line that holds it

    def layout(self, record: str) -> tuple[Layout, Usage]:
        """The shape of the rows, given the first."""
        headings, places = self.headings, self.places
        row = split(record, self.mark)
        # pandas leaves the heading of its index empty, which between spaces is one space.
        if self.mark == " " and re.match(r" [^\s#%]", self.text) and re.match(r"\d+ ", record):
            if len(indexed := filled(record, " ", len(headings) + 1)) == len(headings) + 1:
                row, headings, places = indexed, ["", *headings], {name: at + 1 for name, at in places.items()}
        layout = Layout.of(self.mark, headings, places, row, places.keys() - columns.OPTIONAL)
        usage = Usage.of(headings if layout.names is None else ["", *headings], layout.places)
        return layout, usage


def headings_in(record: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells, if the record names y or log_y."""
    record = re.sub(r"(?i)\b(log|ln) +(y|l|truth)\b", r"\1_\2", uncommented(record))
    readings = [(mark, cells) for mark in MARKS if (mark in record or mark == " ") and (cells := _tried(record, mark))]
    mark, cells = max(readings, key=lambda reading: sum(map(bool, map(columns.known, reading[1]))), default=(" ", []))
    return (mark, cells) if {"y", "log_y"} & set(map(columns.known, cells)) else None


def _tried(record: str, mark: str) -> list[str]:
    """The cells, or none if the record cannot be split at this mark."""
    try:
        return split(record, mark)
    except ValueError:
        return []


def find(records: Records) -> tuple[Layout, Usage]:
    """Read up to the first row. The header is the last line before it that names y, since a title may do so too."""
    header, above, at = None, "", 0
    first = ""  # the first line that is not blank, for the error
    for record in records:
        first = first or record.strip()
        if records.number > MOST_PREAMBLE:
            break
        if (headings := headings_in(record)) and not (header and _has_a_draw(record, *header)):
            header, above, at = headings, record, records.number
        elif header and not is_empty(record):
            mark, cells = header
            row = _tried(record, mark) or [record]
            if mark != " " or re.match(r'\s*"?[-+.]?\d', record) or is_value(row[-1]):  # or prose would pass for a row
                records.put_back(record)
                try:
                    return Header(mark, cells, columns.chosen(cells), above).layout(record)
                except ValueError as error:
                    raise ValueError(f"line {at}: {error}") from None
    if header:
        raise ValueError("there are no rows under the header")
    if not first:
        raise ValueError("the file is empty")
    raise ValueError(f"no header names a column y or log_y; the file begins {quoted(first)}. {ADVICE}")


def _has_a_draw(record: str, mark: str, headings: list[str]) -> bool:
    """Whether a record has a number under y, so that it is a row even if a note in it mentions y."""
    pairs = zip(headings, _tried(record, mark), strict=False)
    return not is_empty(record) and any(columns.known(h) in ("y", "log_y") and is_value(cell) for h, cell in pairs)


def impose(records: Records, given: Sequence[str]) -> tuple[Layout, Usage]:
    """Read up to the first row of a table whose columns the user has named. It need have no header."""
    above = ""
    for record in records:
        if records.number > MOST_PREAMBLE:
            break
        if is_empty(record) or record.lstrip().startswith("%"):
            above = record if headings_in(record) else above
            continue
        marks = [delimiter(record), *(mark for mark in MARKS if mark in record or mark == " ")]
        mark = next((mark for mark in marks if _is_row(_tried(record, mark), given)), None)
        if mark is None or (not above and _counts_columns(split(record, mark), given)):
            above = record
            continue
        records.put_back(record)
        return _renamed(mark, above, record, given)
    raise ValueError("there are no rows of numbers")


def _is_row(cells: list[str], given: Sequence[str]) -> bool:
    """Whether cells are data rather than a title or a header: mostly numbers, or numbers where some should be."""
    cells = trimmed(cells)
    fits = len(cells) == len(given) and any(
        is_value(c) for c, name in zip(cells, given, strict=True) if columns.known(name)
    )
    return (
        fits
        or any(map(is_value, cells[:1]))
        or 2 * sum(map(is_value, cells)) >= len(cells) + (len(cells) <= len(given))
    )


def _counts_columns(cells: list[str], given: Sequence[str]) -> bool:
    """Whether a line is the header 0,1,2 that pandas gives to columns without names."""
    numbers = cells if cells[0] else cells[1:]
    could_be_a_draw = cells[0] and "eps" not in map(columns.known, given) and cells in (["0"], ["0", "1"])
    return numbers == [*map(str, range(len(numbers)))] and not could_be_a_draw


def _renamed(mark: str, header: str, record: str, given: Sequence[str]) -> tuple[Layout, Usage]:
    """The layout under the given names. ``header`` is the line before the first row, which may be a title."""
    above, row = _tried(uncommented(header), mark), split(record, mark)
    size = len(trimmed(row))
    if len(trimmed(above)) == len(given) + 1 and not above[0].strip() and not columns.are_among(given, above):
        given = ["", *given]  # row names need no name
    if len(trimmed(above)) == len(given) or columns.are_among(given, above):
        return Header(mark, above, columns.chosen(above, given), header).layout(record)
    if not size <= len(given) <= len(row):
        raise ValueError(f"--columns names {len(given)} columns, but the first row has {size}; call any other one skip")
    blank = [""] * len(given)
    places = columns.chosen(blank, given)
    numbered = [f"column {at}" for at in range(1, len(given) + 1)]
    layout = Layout(mark, places, len(given), len(given), row, None)
    return layout, Usage.of(numbered, places)
