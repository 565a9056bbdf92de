"""A list of transitions under a header such as from, to, value. Its states have numbers or names."""

import re
from collections.abc import Iterable

from ris.readers.explicit import Explicit, state_name
from ris.readers.files import SPREADSHEET_ERROR, quoted
from ris.readers.layout import TOTAL, Layout, Usage, trimmed
from ris.readers.numerals import Decimals, count, spelled
from ris.readers.records import is_empty, split

ROLES = {  # the headings of each column, without punctuation and the word "state"
    "from": ("from", "source", "src", "i", "row", "origin"),
    "to": ("to", "target", "destination", "dest", "dst", "j", "col", "column"),
    "value": ("value", "probability", "prob", "p", "rate", "weight"),
}
NO_STATE = ("", "na", "nan", "n/a", "<na>")
MOST_LISTED = 5  # states in a note


def edge_columns(headings: list[str], *, in_a_comment: bool = False) -> dict[str, int] | None:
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


class EdgeList:
    """Gathers the rows under a header."""

    def __init__(self, mark: str, headings: list[str], places: dict[str, int], first: str) -> None:
        self._layout = Layout.of(mark, headings, places, split(first, mark), ["value"])
        self._headings = [heading.strip() for heading in trimmed(headings)]
        self._decimals = Decimals(mark)
        self._model = Explicit()
        self._model.columns = str(
            Usage.of(headings if self._layout.names is None else ["", *headings], self._layout.places)
        )
        self._states: dict[str, int] = {}  # by name, in the order of appearance
        self._seen: dict[str, int] = {}  # the same by cell, which may spell a name in several ways

    def read(self, records: Iterable[str]) -> None:
        """Add a transition for each row."""
        layout = self._layout
        for record in records:
            if is_empty(record):
                continue
            row = [cell.strip() for cell in split(record, layout.mark)]
            if max(layout.places.values()) < len(row) < layout.width:
                row += [""] * (layout.width - len(row))
            if trimmed(row) != self._headings and (cells := layout.cells(row)):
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
            if other != name and not {self._states[name], self._states[other]} <= sources:
                raise ValueError(
                    f"are {quoted(other)} and {quoted(name)} one state? Spell them alike, or give each a row from it"
                )
        model.name(names)
        model.is_numbered = False
        if ends := [quoted(name) for name, state in self._states.items() if state not in sources]:
            listed = ", ".join(ends[:MOST_LISTED]) + (", ..." if len(ends) > MOST_LISTED else "")
            model.columns += f" Paths end in {listed}, which no row leaves."
        return model
