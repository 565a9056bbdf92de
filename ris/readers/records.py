"""Splits delimited text into records, which a quoted cell may spread over several lines, and those into cells."""

import csv
import io
import re
from collections import deque
from typing import IO

from ris.readers.files import is_comment
from ris.readers.numerals import is_value

MARKS = ";\t,| "  # the delimiters, in order of preference
LONGEST_LINE = 1 << 17  # characters, so that a file with no line ends is not read whole
TALLEST_CELL = 100  # lines; a quotation mark that stays open for longer is taken as a stray one
QUOTATION = re.compile(r'(?<![^;\t,| ])"(?:[^"]|"")*+("?)')  # the group is the closing mark


class Records:
    """A stream's records. ``number`` is that of the last line read."""

    def __init__(self, stream: IO[str], longest: int = LONGEST_LINE) -> None:
        self.number = 0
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
        while (is_open := _is_open("".join(lines))) and len(lines) < TALLEST_CELL and (more := self._line()):
            lines.append(more)
        if is_open:
            self.put_back("".join(lines[1:]))
            return line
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
        if len(line) >= self._longest:
            raise ValueError(f"a line is longer than {self._longest:,} characters")
        self.number += bool(line)
        return line


def _is_open(text: str) -> bool:
    return "" in QUOTATION.findall(text)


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
    words = line.split()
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
