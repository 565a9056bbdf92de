"""Delimited text as people save it, for tables of draws and for chains alike.

`Records` joins the lines that a quoted cell spreads over, `split` parts a record into cells, and `RowShape` picks the
table's own cells from among row names and notes. A row is never dropped silently: what is in doubt is refused.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import IO

from ris.readers.files import LineCounter, is_comment, quoted
from ris.readers.numerals import is_value

MARKS = ";\t,| "  # the delimiters, in order of preference
LONGEST_LINE = 1 << 17  # A line has fewer characters, so that a file with no line ends is not read whole.
TALLEST_CELL = 100  # A quotation mark that stays open for so many lines is taken for a stray one.
CHECKED_NAMES = 200  # The first cells of so many rows must differ, to count as row names.
QUOTATION = re.compile(r'(?<![^;\t,| ])"(?:[^"]|"")*+("?)')  # the group is the closing mark
TOTALS = r"(?:grand |sub-?)?tota(?:ls?|le|al|ux)|gesamt\w*|summe|somme|suma|итого|合计|合計"
STATISTICS = r"sum|all|mean|average|avg|median|std|sd|stdev|var|variance|min|max|count|mittelwert|moyenne"
TOTAL = re.compile(rf"(?im)^\W*(?:[\w.+-]+ )?(?:{TOTALS})(?: [\w.+-]+)?\W*$")
SUMMARY = re.compile(rf"{TOTAL.pattern}|^\W*(?:{STATISTICS})(?: of \w+| y)?\W*$")


class Records(LineCounter):
    """A stream's records: its lines, but for those that a quoted cell joins."""

    def __init__(self, stream: IO[str], longest: int = LONGEST_LINE) -> None:
        self.waiting: deque[str] = deque()  # lines that were put back
        self._stream = stream
        self._longest = longest

    def __iter__(self) -> "Records":
        return self

    def __next__(self) -> str:
        if not (line := self._line()):
            raise StopIteration
        if '"' not in line or is_comment(line.lstrip()):
            return line
        lines = [line]
        while "" in QUOTATION.findall("".join(lines)):  # a quotation is open
            if len(lines) == TALLEST_CELL or not (more := self._line()):
                self.put_back("".join(lines[1:]))
                return line
            lines.append(more)
        return "".join(lines)

    def piece(self, size: int) -> str:
        """Whole lines of about so many characters. Nothing may be waiting."""
        text = self._stream.read(size)
        number = self.number
        if text and not text.endswith("\n"):
            text += self._line().removesuffix("\n") + "\n"
        self.number = number + text.count("\n")
        return text

    def put_back(self, text: str) -> None:
        """Have these whole lines read again."""
        lines = io.StringIO(text).readlines()
        self.waiting.extendleft(reversed(lines))
        self.number -= len(lines)

    def _line(self) -> str:
        line = self.waiting.popleft() if self.waiting else self._stream.readline(self._longest)
        self.number += bool(line)
        if len(line) >= self._longest:
            raise ValueError(f"a line is longer than {self._longest:,} characters")
        return line


def split(record: str, mark: str) -> list[str]:
    """The cells of a record, respecting quotation marks."""
    record = record.rstrip("\n\x1a") if mark != " " else record.replace("\t", " ").rstrip("\x1a").strip()
    if '"' not in record:
        return record.split() if mark == " " else record.split(mark)
    try:
        cells = next(csv.reader([record], delimiter=mark, skipinitialspace=True))
    except csv.Error:
        raise ValueError("a quotation mark is out of place, or a quoted cell is too long") from None
    if "\n" in record:
        lines = (line.replace('"', "").split(mark) for line in record.split("\n"))
        if sum(len(line) >= len(cells) and any(map(is_value, line)) for line in lines) > 1:
            raise ValueError("a quoted cell ends here that holds whole rows; is a quotation mark out of place?")
    return cells


def filled(record: str, mark: str, width: int) -> list[str]:
    """As `split`. Between single spaces, as pandas writes them, a missing value is an empty cell."""
    cells = split(record, mark)
    if mark == " " and len(cells) < width and '"' not in record and not record[0].isspace():
        if len(singly := record.rstrip("\n").split(" ")) == width:
            return singly
    return cells


def delimiter(record: str) -> str:
    """The likeliest delimiter of one record."""
    bare = QUOTATION.sub("x", record).strip()
    words = bare.split()
    if len(words) > 1 and "\t" not in bare and ";" not in bare and "|" not in bare:
        if all(is_value(word) and word.strip(",") == word for word in words if "," in word):
            return " "  # any commas are decimal ones
    marks = (mark for mark in MARKS.strip(" ") if mark in bare)
    return max(marks, key=lambda mark: sum(map(is_value, bare.split(mark))), default=" ")


def words_of(line: str) -> list[str]:
    """The cells of a line in a format that parts them by spaces, though a spreadsheet may have used another mark."""
    words = line.rstrip(MARKS).split()
    if len(words) > 1 and words[0].isdigit() and words[1][0] not in MARKS:
        return words
    return [cell.strip() for cell in split(line.strip(MARKS), delimiter(line))]


def is_empty(record: str) -> bool:
    """Whether a record holds no data: it is blank, a comment, a rule of dashes or a code fence."""
    bare = record.strip(MARKS + '"\n\x1a\xa0')
    is_rule = bare.startswith(("---", "===")) and not bare.strip(MARKS + "-=")
    return not bare or is_rule or is_comment(record.lstrip()) or bare.startswith("```")


def uncommented(record: str) -> str:
    """A header without the comment mark that NumPy, Fortran or MATLAB users put before it."""
    return re.sub(r"^\s*[#%]+ *", "", record).replace("\xa0", " ")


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


@dataclass
class RowShape:
    """The shape of a table's rows, as its header and its first row show it."""

    mark: str  # the delimiter
    headings: list[str]  # with a blank one over any row names, and with any notes beside the header
    places: dict[str, int]  # where each column that is used stands in a row
    width: int  # the cells that each row must have
    first: list[str]  # the first row
    names: set[str] | None = None  # the row names so far, where it is in doubt that they are such

    @classmethod
    def of(
        cls, mark: str, headings: list[str], places: dict[str, int], row: list[str], numeric: Collection[str]
    ) -> "RowShape":
        """``places`` are among the headings, and ``numeric`` are those of them that must hold a number."""
        later = range(max(places.values()) + 1, len(headings))
        width = next((at for at in later if not headings[at].strip()), len(headings))
        # R and pandas write a name before each row, and may put no heading above it.
        is_named = (
            len(row) > len(headings)
            and len(trimmed(row)) == width + 1
            and re.fullmatch(r"\d+|[^\W\d].*", row[0].strip()) is not None
            and all(is_value(row[places[name] + 1]) for name in numeric)
        )
        if is_named:
            return cls(mark, ["", *headings], {name: at + 1 for name, at in places.items()}, width + 1, row, set())
        return cls(mark, headings, places, width, row)

    @property
    def usage(self) -> Usage:
        """What is made of the columns."""
        return Usage.of(self.headings, self.places)

    def cells(self, row: list[str]) -> dict[str, str] | None:
        """The cells that are used, or None if the row holds only a note beside the table."""
        if not any(cell.strip() for cell in row[: self.width]):
            return None
        self._check_label(row)
        if len(row) < self.width or (len(row) > len(self.headings) and not self._are_notes(row[self.width :])):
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
