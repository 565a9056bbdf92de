"""A chain as delimited text: a list of transitions under a header such as from, to, value, or else a square matrix.

The states of either may have numbers or names.
"""

import io
import math
import re
from collections.abc import Iterable
from itertools import chain, takewhile

from ris.readers.explicit import Explicit, state_name
from ris.readers.files import SPREADSHEET_ERROR, is_comment, located, quoted
from ris.readers.numerals import Decimals, count, is_value, spelled
from ris.readers.records import TOTAL, Records, RowShape, delimiter, is_empty, split, trimmed, uncommented

ROLES = {  # the headings of each column, without punctuation and the word "state"
    "from": ("from", "source", "src", "i", "row", "origin"),
    "to": ("to", "target", "destination", "dest", "dst", "j", "col", "column"),
    "value": ("value", "probability", "prob", "p", "rate", "weight"),
}
NO_STATE = ("", "na", "nan", "n/a", "<na>")
ARITHMETIC = re.compile(r"[-+(]*\.?\d[-+*/^().\deE]*")  # such as 1/3
MOST_LISTED = 5  # A note names at most so many states.
FEWEST_NUMBERED = 3  # It takes so many cells for 0, 1, 2, ... to be a header or an index, as 0,1 is more likely data.
ROUGHLY = 1e-3  # A row that sums to 1 within this looks like probabilities.
NEEDS_A_HEADER = "a list of transitions needs the header from,to,value"

Rows = list[tuple[int, list[str]]]  # the cells of each, with its line


def parse_csv(text: str) -> Explicit:
    """Tell the two forms apart by the header, and parse the one found."""
    with Records(io.StringIO(text), len(text) + 1) as records:
        edges = _edge_list(records)
    if edges:
        return edges.finished()
    with Records(io.StringIO(text), len(text) + 1) as records:
        mark, rows = _rows(records)
    return _matrix(mark, rows)


def _is_entry(cell: str) -> bool:
    return is_value(cell) or ARITHMETIC.fullmatch(cell) is not None


# A list of transitions.


def _edge_columns(headings: list[str], *, in_a_comment: bool = False) -> dict[str, int] | None:
    """Where from, to and the value stand, if this is the header of a list of transitions."""
    names = [re.sub(r"[\W_]+|state|transition", "", heading.lower()) for heading in headings]
    found = {role: next((names.index(n) for n in known if n in names), None) for role, known in ROLES.items()}
    places = {role: place for role, place in found.items() if place is not None}
    rest = [at for at, heading in enumerate(headings) if heading.strip() and at not in places.values()]
    if {"i", "j", "k"} <= set(names):  # the states of a matrix
        return None
    if len(places) == len(ROLES) and not (in_a_comment and len(rest) > 1):
        return places
    # Of exactly three columns only the source need be named. A comment may be prose, so it must name both ends.
    if len(places) + len(rest) != len(ROLES) or "from" not in places or (in_a_comment and "to" not in places):
        return None
    return {role: places[role] if role in places else rest.pop(0) for role in ROLES}


class _EdgeList:
    """Gathers the rows under a header."""

    def __init__(self, mark: str, headings: list[str], places: dict[str, int], first: str) -> None:
        self._shape = RowShape.of(mark, headings, places, split(first, mark), ["value"])
        self._headings = [heading.strip() for heading in trimmed(headings)]
        self._decimals = Decimals(mark)
        self._model = Explicit(columns=str(self._shape.usage))
        self._states: dict[str, int] = {}  # by name, in the order of appearance
        self._seen: dict[str, int] = {}  # the same by cell, which may spell a name in several ways

    def read(self, records: Iterable[str]) -> None:
        """Add a transition for each row."""
        shape = self._shape
        for record in records:
            if is_empty(record):
                continue
            row = [cell.strip() for cell in split(record, shape.mark)]
            if max(shape.places.values()) < len(row) < shape.width:
                row += [""] * (shape.width - len(row))
            if trimmed(row) != self._headings and (cells := shape.cells(row)):
                src, dst = self._state(cells["from"]), self._state(cells["to"])
                self._model.add_entry(src, dst, self._decimals.read("the value", cells["value"]) or cells["value"])

    def _state(self, cell: str) -> int:
        if cell not in self._seen:
            if cell.lower() in NO_STATE or SPREADSHEET_ERROR.match(cell) or (TOTAL.fullmatch(cell) and " " not in cell):
                raise ValueError(f"expected a state's number or name, not {quoted(cell)}")
            name = str(count(cell)) if spelled(cell) else state_name(cell)
            self._seen[cell] = self._states.setdefault(name, len(self._states))
        return self._seen[cell]

    def finished(self) -> Explicit:
        """The model, whose states keep their numbers if all have one."""
        self._decimals.finish()
        model, names = self._model, [*self._states]
        if not model.src:
            raise ValueError("the file lists no transition")
        if all(name.isdecimal() for name in names):
            model.renumber(names)
            return model
        sources, alike = set(model.src), dict[str, str]()
        for name in names:
            other = alike.setdefault(name.casefold().strip(".,;:*"), name)
            if other != name:
                both = f"{quoted(other)} and {quoted(name)}"
                if not {self._states[name], self._states[other]} <= sources:
                    raise ValueError(f"are {both} one state? Spell them alike, or give each a row from it")
                model.notes = model.notes or [f"{both} were read as two states, as were any others so alike."]
        model.name(names)
        model.is_numbered = False
        if ends := [quoted(name) for name, state in self._states.items() if state not in sources]:
            listed = ", ".join(ends[:MOST_LISTED]) + (", ..." if len(ends) > MOST_LISTED else "")
            model.columns += f" Paths end in {listed}, which no row leaves."
        return model


def _edge_list(records: Records) -> _EdgeList | None:
    """Read a list of transitions, if its header comes before the first row of numbers."""
    header = None
    for record in records:
        is_aside = is_comment(record.lstrip()) or record.lstrip().startswith("%")
        mark = delimiter(uncommented(record))
        cells = [cell.strip() for cell in split(uncommented(record), mark)]
        entries = sum(map(_is_entry, cells))
        is_a_row = header and mark == header[0] and any(map(_is_entry, cells[header[2]["value"] :][:1]))
        if not is_a_row and (places := _edge_columns(cells, in_a_comment=is_aside)):
            header = mark, cells, places
        elif is_aside or is_empty(record):
            continue
        elif entries > 1 and (not header or cells[0] in filter(None, header[1])):
            break  # a row of a matrix, which may have a state named "source"
        elif header and (entries or mark == header[0]):
            if _edge_columns(header[1], in_a_comment=True) or entries:
                mark = header[0] if header[0] in record else mark
                edges = _EdgeList(mark, header[1], header[2], record)
                edges.read(chain([record], records))
                return edges
            header = None
    return None


# A square matrix.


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
    skip = int(not _is_entry(firsts[0]) or _has_index(header, [cells for _, cells in rows]))
    model, decimals = Explicit(states=size), Decimals(mark)
    for src, (line, cells) in enumerate(rows):
        with located(f"line {line}"):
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


def _has_index(header: list[str], rows: list[list[str]]) -> bool:
    """Whether the numbers in the first column name the rows. To mistake that would shift every entry."""
    size, firsts, has_blank_corner = len(rows), [cells[0] for cells in rows], header[:1] == [""]
    if has_blank_corner and all(map(spelled, header[1:])) and len(set(header)) < len(header):
        raise ValueError(
            "the first entry is empty, or else columns share a number; write 0 where there is no transition"
        )
    is_wider = len([*takewhile(_is_entry, rows[0][1:])]) == size
    if is_wider and header[1 : size + 1] == firsts:
        return True
    if size >= FEWEST_NUMBERED and _counts(firsts):
        return is_wider or has_blank_corner
    if size >= FEWEST_NUMBERED and _counts([cells[-1] for cells in rows]) and not all(map(str.isdecimal, firsts)):
        return False  # the rows are numbered on the right
    return is_wider and (has_blank_corner or len(header) == size)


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
