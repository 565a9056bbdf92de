"""A bare matrix, as Matrix Market or CSV. Neither says whether it holds probabilities or rates."""

import csv
import re
from collections.abc import Iterator

from ris.readers.arithmetic import log_of
from ris.readers.explicit import CTMC, Explicit, count
from ris.readers.files import Lines, quoted

EDGE_COLUMNS = (
    ("from", "source", "src", "i", "row"),
    ("to", "target", "destination", "dest", "dst", "j", "col", "column"),
    ("value", "probability", "prob", "p", "rate", "weight"),
)


def parse_matrix_market(text: str) -> Explicit:
    model = Explicit()
    with Lines(text) as lines:
        banner = next(line for line in lines if line).lower().split()
        layout, kind, symmetry = (*banner[2:], "", "", "")[:3]
        if (
            layout not in ("coordinate", "array")
            or kind not in ("real", "double", "integer")
            or symmetry not in ("general", "symmetric")
        ):
            raise ValueError(f"a chain needs a real matrix, general or symmetric, not {quoted(' '.join(banner[1:]))}")
        rows = (line.split() for line in lines.content("%"))
        sizes = next(rows, [])
        if len(sizes) != 2 + (layout == "coordinate") or sizes[0] != sizes[1]:
            raise ValueError(f"expected the size of a square matrix, not {quoted(' '.join(sizes))}")
        model.declare(sizes[0])
        size, mirrored, listed = int(sizes[0]), symmetry == "symmetric", 0
        declared = count(sizes[2]) if sizes[2:] else size * (size + 1) // 2 if mirrored else size * size
        places = ((i, j) for j in range(size) for i in range(j * mirrored, size))
        for listed, row in enumerate(rows, 1):
            if len(row) != (3 if sizes[2:] else 1) or listed > declared:
                raise ValueError(f"{quoted(' '.join(row))} is not one of the {declared:,} entries declared")
            i, j = (count(row[0]) - 1, count(row[1]) - 1) if sizes[2:] else next(places)
            if not (0 <= i < size and 0 <= j < size):
                raise ValueError(f"rows and columns are numbered from 1 to {size}")
            for src, dst in {(i, j), (j, i)} if mirrored else [(i, j)]:
                _add(model, src, dst, row[-1])
    if listed != declared:
        raise ValueError(f"the file declares {declared:,} entries but lists {listed:,}")
    return model


def parse_csv(text: str) -> Explicit:
    """A square matrix, with or without names for its rows and columns; or rows of from, to, value under that header."""
    model, width, skip, names, row_names = Explicit(), 0, 0, list[str](), list[str]()
    with Lines(text) as lines:
        rows = _rows(lines)
        for row in rows:
            if not row_names and _is_heading(row):
                if places := _edge_columns(row):
                    return _edge_list(rows, places, len(row), model)
                width, names = len(row) - (not row[0]), row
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
    if len(known) == 3 and not {"i", "j", "k"} <= set(names):
        return known
    if len(names) != 3 or places[0] is None or names == ["i", "j", "k"]:
        return None
    rest = (place for place in range(3) if place not in known)
    return [next(rest) if place is None else place for place in places]


def _edge_list(rows: Iterator[list[str]], places: list[int], width: int, model: Explicit) -> Explicit:
    for row in rows:
        if not max(places) < len(row) <= width:
            raise ValueError(f"expected from, to and a value, not {len(row)} cells")
        src, dst = (model.state(row[place].removesuffix(".0")) for place in places[:2])
        _add(model, src, dst, row[places[2]])
    return model


def _rows(lines: Lines) -> Iterator[list[str]]:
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
    numbered = row == [*map(str, range(len(row)))] and len(row) > 2
    return numbered or not row[0] or not any(map(_is_number, row))


def _add(model: Explicit, src: int, dst: int, cell: str) -> None:
    if not cell:
        raise ValueError(f"the entry from state {src} to state {dst} is empty")
    cell = cell.replace("D", "e").replace("d", "e") if _is_number(cell) else cell
    if src == dst and cell.startswith("-") and log_of(cell[1:], {}) > -1e300:
        model.kind = CTMC  # only a generator has a negative diagonal
    elif cell not in ("0", "0.0"):
        model.add(src, dst, cell)
