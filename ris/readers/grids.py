"""A chain as delimited text: a square matrix, with or without names, or else a list of transitions."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, takewhile

from ris.readers.edges import ROLES, EdgeList, edge_columns
from ris.readers.explicit import Explicit, state_name
from ris.readers.files import is_comment, quoted
from ris.readers.layout import TOTAL, trimmed
from ris.readers.numerals import Decimals, is_value, spelled
from ris.readers.records import Records, delimiter, is_empty, split, uncommented

ARITHMETIC = re.compile(r"[-+(]*\.?\d[-+*/^().\deE]*")  # such as 1/3
FEWEST_NUMBERED = 3  # cells, for 0, 1, 2, ... to be a header or an index; the row 0,1 is more likely data
ROUGHLY = 1e-3  # how near to 1 a row must sum to look like probabilities
NEEDS_A_HEADER = "a list of transitions needs the header from,to,value"

Rows = list[tuple[int, list[str]]]  # the cells of each, with its line


def parse_csv(text: str) -> Explicit:
    """Tell the two forms apart by the header, and parse the one found."""
    records = Records(io.StringIO(text), len(text) + 1)
    with _at(records):
        edges = _edge_list(records)
    if edges:
        return edges.finished()
    records = Records(io.StringIO(text), len(text) + 1)
    with _at(records):
        mark, rows = _rows(records)
    return _matrix(mark, rows)


@contextmanager
def _at(line: Records | int) -> Iterator[None]:
    """Put the line's number before a complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {line if isinstance(line, int) else line.number}: {error}") from None


def _is_entry(cell: str) -> bool:
    return is_value(cell) or ARITHMETIC.fullmatch(cell) is not None


def _edge_list(records: Records) -> EdgeList | None:
    """Read a list of transitions, if its header comes before the first row of numbers."""
    header = None
    for record in records:
        is_aside = is_comment(record.lstrip()) or record.lstrip().startswith("%")
        mark = delimiter(uncommented(record))
        cells = [cell.strip() for cell in split(uncommented(record), mark)]
        entries = sum(map(_is_entry, cells))
        is_a_row = header and mark == header[0] and any(map(_is_entry, cells[header[2]["value"] :][:1]))
        if not is_a_row and (places := edge_columns(cells, in_a_comment=is_aside)):
            header = mark, cells, places
        elif is_aside or is_empty(record):
            continue
        elif entries > 1 and (not header or cells[0] in filter(None, header[1])):
            break  # a row of a matrix, which may have a state named "source"
        elif header and (entries or mark == header[0]):
            if edge_columns(header[1], in_a_comment=True) or entries:
                mark = header[0] if header[0] in record else mark
                edges = EdgeList(mark, header[1], header[2], record)
                edges.read(chain([record], records))
                return edges
            header = None
    return None


def _rows(records: Records) -> tuple[str, Rows]:
    """The delimiter, and the rows that have any cell, less a blank margin on their left."""
    mark, rows = "", []
    for record in records:
        if not (is_empty(record) or record.lstrip().startswith("%")):
            own = mark if mark and mark in record else delimiter(record)
            cells = trimmed([cell.strip() for cell in split(record, own)])
            mark = mark or (own if sum(map(_is_entry, cells)) > 1 else "")
            rows.append((records.number, cells))
    numeric = [cells for _, cells in rows if any(map(_is_entry, cells))]
    margin = min((len([*takewhile(lambda cell: not cell, cells)]) for cells in numeric), default=0)
    return mark, [(line, cells[margin:]) for line, cells in rows if cells[margin:]]


def _headed(rows: Rows) -> tuple[list[str], Rows]:
    """The header, which may be empty, and the rows of the matrix."""
    top = len([*takewhile(lambda row: not row[1][0] or not any(map(_is_entry, row[1][:2])), rows)])
    header, rows = rows[top - 1][1] if top else [], rows[top:]
    while len(rows) > 1 and not any(rows[-1][1][: len(rows) - 1]):  # a note that runs on below the matrix
        rows.pop()
    if len(rows) > 1:  # the columns may be numbered, under a corner that may have a name
        first, below = rows[0][1], [cells[0] for _, cells in rows[1:]]
        is_numbered = (
            len(first) == len(below) and _counts(first) and max(len(first), len(rows[1][1])) >= FEWEST_NUMBERED
        )
        if is_numbered or (not _is_entry(first[0]) and first[1:] == below):
            return first, rows[1:]
    return header, rows


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return cells[0] in ("0", "1") and cells == [str(int(cells[0]) + at) for at in range(len(cells))]


def _matrix(mark: str, rows: Rows) -> Explicit:
    header, rows = _headed(rows)
    if not rows:
        raise ValueError("expected a model or a square matrix, but found no rows of numbers")
    size, firsts = len(rows), [cells[0] for _, cells in rows]
    for line, cells in rows:
        if TOTAL.fullmatch(cells[0]) and " " not in cells[0].lower().removeprefix("grand "):
            raise ValueError(
                f"line {line}: the row is labelled {quoted(cells[0])}, so it seems to sum up others; delete it"
            )
    width = 1 + len([*takewhile(_is_entry, rows[0][1][1:])])
    has_corner = header[:1] == [""] or len(header) == size or header[1 : size + 1] == firsts
    is_indexed = width == size + 1 and (has_corner or (size >= FEWEST_NUMBERED and _counts(firsts)))
    skip = int(is_indexed or not _is_entry(firsts[0]))
    model, decimals = Explicit(states=size), Decimals(mark)
    for src, (line, cells) in enumerate(rows):
        with _at(line):
            _check_square(cells[skip:], src, size)
            for dst, cell in enumerate(cells[skip : skip + size]):
                if cell != "0" and (value := decimals.read("an entry", cell) or cell) != "0.0":
                    model.add_entry(src, dst, value)
    decimals.finish()
    if not skip and size == len(ROLES) and _could_be_edges(model, [cells for _, cells in rows]):
        raise ValueError(
            f"these three rows could be a matrix or a list of transitions: {NEEDS_A_HEADER}, and a matrix of rates "
            "needs zeros on its diagonal"
        )
    lasts = [cells[-1] for _, cells in rows]  # the names may stand on the right
    row_names = firsts if skip else lasts if set(lasts) <= set(header) and not any(map(_is_entry, lasts)) else []
    has_corner = len(header) > size and (skip == 1 or not header[0])
    _name_states(model, header[has_corner:][:size], row_names)
    return model


def _check_square(cells: list[str], row: int, size: int) -> None:
    """A row has an entry for each row of the matrix. Notes may follow."""
    width = len([*takewhile(_is_entry, cells)])
    if width == size or (width < size <= len(cells) and any(map(_is_entry, cells[width:size]))):
        return  # a bad entry gets its own message
    hint = f"; {NEEDS_A_HEADER}" if len(cells) == len(ROLES) else ""
    if row:
        raise ValueError(f"the matrix is not square: row {row + 1} has {width} of {size} entries{hint}")
    raise ValueError(
        f"the matrix is not square: it has {width} columns, and {'more' if width < size else 'fewer'} rows{hint}"
    )


def _could_be_edges(model: Explicit, rows: list[list[str]]) -> bool:
    """Whether rows are two whole numbers and a value each, and make neither probabilities nor ordinary rates."""
    numbers = [[float(spelled(cell) or "nan") for cell in row[: len(ROLES)]] for row in rows]
    are_triples = all(src.is_integer() and dst.is_integer() and value > 0 for src, dst, value in numbers)
    return are_triples and model.kind is None and not all(math.isclose(sum(row), 1, abs_tol=ROUGHLY) for row in numbers)


def _name_states(model: Explicit, columns: list[str], rows: list[str]) -> None:
    """Let the names of the rows, or else of the columns, stand for the states."""
    if rows and columns != rows and sorted(columns) == sorted(rows):
        raise ValueError("the rows and the columns name the states in different orders")
    if rows and rows == columns and all(name.isdecimal() for name in rows):
        if rows != [*map(str, range(len(rows)))]:
            model.states = None
            model.renumber(rows)
        return
    names = next(
        (names for names in (rows, columns) if len(set(names)) == model.states and not any(map(spelled, names))), []
    )
    model.name([*map(state_name, names)])
    if "1" in (*rows[:1], *columns[:1]):
        model.notes.append("The file numbers its rows or columns from 1, but a matrix's states count from 0.")
