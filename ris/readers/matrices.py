"""A bare matrix, as Matrix Market or CSV. Neither says whether it holds probabilities or rates."""

import csv
import math
import re
from collections.abc import Iterator

from ris.readers.arithmetic import log_of
from ris.readers.explicit import CTMC, Explicit, count
from ris.readers.files import Lines, quoted

# The headings of a list of transitions: those for the source, for the destination and for the value.
EDGE_COLUMNS = (
    ("from", "source", "src", "i", "row"),
    ("to", "target", "destination", "dest", "dst", "j", "col", "column"),
    ("value", "probability", "prob", "p", "rate", "weight"),
)
FEWEST_NUMBERED = 3  # columns, for 0,1,2,... to be a header; the row 0,1 is more likely part of a matrix


def parse_matrix_market(text: str) -> Explicit:
    """A square matrix in either of Matrix Market's layouts: listed entries, or a full array by columns."""
    model = Explicit()
    with Lines(text) as lines:
        is_listed, mirrored = _banner(next(line for line in lines if line))
        rows = (line.split() for line in lines.content("%"))
        sizes = next(rows, [])
        if len(sizes) != (3 if is_listed else 2) or sizes[0] != sizes[1]:
            raise ValueError(f"expected the size of a square matrix, not {quoted(' '.join(sizes))}")
        model.declare(sizes[0])
        size = int(sizes[0])
        in_an_array = size * (size + 1) // 2 if mirrored else size * size
        declared = count(sizes[2]) if is_listed else in_an_array
        places = ((i, j) for j in range(size) for i in range(j if mirrored else 0, size))
        listed = 0
        for listed, row in enumerate(rows, 1):
            if len(row) != (3 if is_listed else 1) or listed > declared:
                raise ValueError(f"{quoted(' '.join(row))} is not one of the {declared:,} entries declared")
            i, j = (count(row[0]) - 1, count(row[1]) - 1) if is_listed else next(places)
            if not (0 <= i < size and 0 <= j < size):
                raise ValueError(f"rows and columns are numbered from 1 to {size}")
            for src, dst in {(i, j), (j, i)} if mirrored else [(i, j)]:
                _add(model, src, dst, row[-1])
    if listed != declared:
        raise ValueError(f"the file declares {declared:,} entries but lists {listed:,}")
    return model


def _banner(line: str) -> tuple[bool, bool]:
    """Whether the entries are listed with their places, and whether the matrix is symmetric."""
    words = line.lower().split()
    layout, kind, symmetry = (*words[2:], "", "", "")[:3]
    if (
        layout not in ("coordinate", "array")
        or kind not in ("real", "double", "integer")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(f"a chain needs a real matrix, general or symmetric, not {quoted(' '.join(words[1:]))}")
    return layout == "coordinate", symmetry == "symmetric"


def parse_csv(text: str) -> Explicit:
    """A square matrix, with or without names for its rows and columns; or rows of from, to, value under that header."""
    model = Explicit()
    width = 0
    skip = 0  # 1 if each row starts with its name
    names: list[str] = []  # the header's cells
    row_names: list[str] = []  # the first cell of each row so far
    with Lines(text) as lines:
        rows = _rows(lines)
        for row in rows:
            if not row_names and _is_heading(row):
                if places := _edge_columns(row):
                    return _edge_list(rows, places, len(row), model)
                names = row
                width = len(row) if row[0] else len(row) - 1
                continue
            if not row_names:
                skip = int(not _is_number(row[0]) or len(row) == width + 1)
                width = len(row) - skip
            if len(row) - skip != width:
                raise ValueError(
                    f"the matrix is not square: row {len(row_names) + 1} has {len(row) - skip} of {width} entries"
                )
            if len(row_names) >= width:
                raise ValueError(f"the matrix is not square: it has {width} columns, and more rows")
            for column, cell in enumerate(row[skip:]):
                _add(model, len(row_names), column, cell)
            row_names.append(row[0])
    if not width or len(row_names) != width:
        raise ValueError(f"expected a model or a square matrix, but found {len(row_names)} rows of {width} numbers")
    if skip and names[-width:] != row_names and sorted(names[-width:]) == sorted(row_names):
        raise ValueError("the rows and the columns name the states in different orders")
    model.states = width
    return model


def _edge_columns(heading: list[str]) -> list[int] | None:
    """Where from, to and the value stand, if this is the header of a list of transitions."""
    names = [name.lower() for name in heading]
    places = [next((names.index(name) for name in role if name in names), None) for role in EDGE_COLUMNS]
    known = [place for place in places if place is not None]
    if len(known) == len(EDGE_COLUMNS) and not {"i", "j", "k"} <= set(names):
        return known
    # Of exactly three columns only the source need be named. The header i,j,k names the states of a matrix.
    if len(names) != len(EDGE_COLUMNS) or places[0] is None or names == ["i", "j", "k"]:
        return None
    rest = (place for place in range(len(names)) if place not in known)
    return [next(rest) if place is None else place for place in places]


def _edge_list(rows: Iterator[list[str]], places: list[int], width: int, model: Explicit) -> Explicit:
    """Add rows of from, to and a value, which stand at the given places."""
    for row in rows:
        if not max(places) < len(row) <= width:
            raise ValueError(f"expected from, to and a value, not {len(row)} cells")
        src, dst = (model.state(row[place].removesuffix(".0")) for place in places[:2])
        _add(model, src, dst, row[places[2]])
    return model


def _rows(lines: Lines) -> Iterator[list[str]]:
    """The cells of each line that has any, with decimal commas turned into points."""
    for line in lines.content("#"):
        mark = next((mark for mark in ";\t," if mark in line), " ")
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]
        except csv.Error as error:
            raise ValueError(str(error)) from None
        cells = cells if mark == "," else [cell.replace(",", ".") for cell in cells]
        if any(cells):
            yield cells[:-1] if not cells[-1] else cells


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?(/\d+)?|[-+]?(?i:nan|inf|na)", cell))


def _is_heading(row: list[str]) -> bool:
    """Names, or the column numbers that pandas writes."""
    numbered = row == [*map(str, range(len(row)))] and len(row) >= FEWEST_NUMBERED
    return numbered or not row[0] or not any(map(_is_number, row))


def _add(model: Explicit, src: int, dst: int, cell: str) -> None:
    """Add one entry of a matrix, unless it is 0 or a generator's diagonal."""
    if not cell:
        raise ValueError(f"the entry from state {src} to state {dst} is empty")
    cell = cell.replace("D", "e").replace("d", "e") if _is_number(cell) else cell
    if src == dst and cell.startswith("-") and log_of(cell[1:], {}) > -math.inf:
        model.kind = CTMC  # only a generator has a negative diagonal
    elif cell not in ("0", "0.0"):
        model.add(src, dst, cell)
