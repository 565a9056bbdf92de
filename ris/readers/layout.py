"""Which cells of a row belong to the table, and which are its name or notes beside it."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from ris.readers.files import quoted
from ris.readers.numerals import is_value

CHECKED_NAMES = 200  # rows whose first cells must differ, for those to count as row names
TOTALS = r"(?:grand |sub-?)?tota(?:ls?|le|al|ux)|gesamt\w*|summe|somme|suma|итого|合计|合計"
STATISTICS = r"sum|all|mean|average|avg|median|std|sd|stdev|var|variance|min|max|count|mittelwert|moyenne"
TOTAL = re.compile(rf"(?im)^\W*(?:[\w.+-]+ )?(?:{TOTALS})(?: [\w.+-]+)?\W*$")
SUMMARY = re.compile(rf"{TOTAL.pattern}|^\W*(?:{STATISTICS})(?: of \w+| y)?\W*$")


@dataclass
class Layout:
    """The shape of a table's rows, as its header and its first row show it."""

    mark: str  # the delimiter
    places: dict[str, int]  # where each column that is used stands in a row
    width: int  # the cells that each row must have
    room: int  # the cells that the header spans, with any notes beside it
    first: list[str]  # the first row
    names: set[str] | None  # the row names so far, where it is in doubt that they are such

    @classmethod
    def of(
        cls, mark: str, headings: list[str], places: dict[str, int], row: list[str], numeric: Collection[str]
    ) -> "Layout":
        """``places`` are among the headings, and ``numeric`` are those of them that must hold a number."""
        last = max(places.values())
        width = next((at for at in range(last, len(headings)) if not headings[at].strip() and at > last), len(headings))
        # R and pandas write a name before each row, and may put no heading above it.
        is_named = (
            len(row) > len(headings)
            and len(trimmed(row)) == width + 1
            and re.fullmatch(r"\d+|[^\W\d].*", row[0].strip()) is not None
            and all(is_value(row[places[name] + 1]) for name in numeric)
        )
        skip = int(is_named)
        shifted = {name: place + skip for name, place in places.items()}
        return cls(mark, shifted, width + skip, len(headings) + skip, row, set() if is_named else None)

    def cells(self, row: list[str]) -> dict[str, str] | None:
        """The cells that are used, or None if the row holds only a note beside the table."""
        if not any(cell.strip() for cell in row[: self.width]):
            return None
        self._check_label(row)
        if len(row) < self.width or (len(row) > self.room and not self._are_notes(row[self.width :])):
            split_numbers = self.mark == "," and len(row) > self.width
            hint = "; is a comma both the delimiter and the decimal mark?" if split_numbers else ""
            raise ValueError(f"there are {len(row)} cells where the table has {self.width}{hint}")
        if self.names is not None and len(self.names) < CHECKED_NAMES:
            if row[0] in self.names:
                raise ValueError("the rows have one more cell than the header, and it is not a row name")
            self.names.add(row[0])
        return {name: row[place] for name, place in self.places.items()}

    def is_label(self, place: int, cell: str) -> bool:
        """Whether a cell marks its row as a summary of others. Outside an index, "max" may be a mere note."""
        above = "".join(self.first[place : place + 1]).strip()
        is_index = re.search(r"\d", above) or (not above and place == 0)
        return bool((SUMMARY if is_index and place < self.width else TOTAL).search(cell)) and not SUMMARY.search(above)

    def _check_label(self, row: list[str]) -> None:
        ends_in_a_word = len(row) > self.width and len(trimmed(row)) == self.width + 1
        for place, cell in enumerate(row[: self.width + ends_in_a_word]):
            if not cell[-1:].isdigit() and place not in self.places.values() and self.is_label(place, cell):
                raise ValueError(f"the row is labelled {quoted(cell)}, so it seems to sum up others; delete it")

    def _are_notes(self, extra: list[str]) -> bool:
        """Whether cells past the table are notes, rather than its own cells, pushed along by a stray delimiter."""
        beside = extra[0].strip()
        ends_in_a_number = self.width - 1 in self.places.values()
        return (
            not beside
            or beside.startswith("# ")
            or (ends_in_a_number and not is_value(beside) and not beside[0].isdigit())
        )


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the blank ones at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


@dataclass
class Usage:
    """What was made of a file's columns."""

    used: dict[str, str]  # the heading of each column that was used
    ignored: list[str]

    @classmethod
    def of(cls, headings: list[str], places: dict[str, int]) -> "Usage":
        """Those at the places were used. A column without a heading is named by its number."""
        names = [" ".join(heading.split()) or f"column {at}" for at, heading in enumerate(headings, 1)]
        ignored = [name for at, name in enumerate(names[: len(trimmed(headings))]) if at not in places.values()]
        return cls({name: names[at] for name, at in places.items()}, ignored)

    def __str__(self) -> str:
        used = (
            name if heading.lower() == name else f"{quoted(heading)} as {name}" for name, heading in self.used.items()
        )
        return f"Columns used: {', '.join(used)}. Ignored: {', '.join(map(quoted, self.ignored)) or 'none'}."
