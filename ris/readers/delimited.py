"""Streams a text table. pandas parses each chunk; one that it stumbles on is read again by line, to name the fault."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from ris.readers import columns, headers
from ris.readers.columns import Chunk
from ris.readers.files import TABLE_BYTES, quoted
from ris.readers.layout import CHECKED_NAMES, SUMMARY, trimmed
from ris.readers.numerals import MISSING, WORDS, Decimals, lowered
from ris.readers.records import Records, filled, is_empty, split

CHUNK = 1 << 22  # characters parsed at once
# An exponent of -300 or less, which pandas might silently read as 0.
UNDERFLOW = re.compile(r"-(?<=[eEdD]-)0*(?:[3-9]\d\d|[1-9]\d{3})")
FORTRAN = re.compile(r"[dD](?<=[\d.].)(?=[-+\d])")  # its letter for an exponent
EXACT_PANDAS = (3, 1)  # the first release whose quick parser reads every digit
LEADING_ZEROS = "0.0000"  # earlier ones count these among the 17 digits that they read


class Table:
    """A text table, read as far as its first row. ``given`` are the user's names for its columns."""

    def __init__(self, stream: IO[str], given: Sequence[str] | None) -> None:
        self._records = Records(stream)
        self._layout, self.usage = headers.impose(self._records, given) if given else headers.find(self._records)
        self._decimals = Decimals(self._layout.mark)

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

        mark, places, decimal = self._layout.mark, self._layout.places, self._decimals.mark
        # pandas would misread a decimal mark not yet seen, a comment, a tiny number or an open quotation.
        strangers = {None: ".,", ".": ",", ",": "."}[None if self._decimals.doubt else decimal].replace(mark, "")
        if any(sign in text for sign in (*strangers, "#", "\0")) or UNDERFLOW.search(text) or text.count('"') % 2:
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
        return chunk if all(columns.valid(name, values).all() for name, values in chunk.items()) else None

    def _is_regular(self, frame: Any, text: str) -> bool:
        """Whether each line has become one whole row, with nothing beside it, and none is labelled as a total."""
        mark, width = self._layout.mark, self._layout.width
        if frame.shape[1] < width or frame.iloc[:, width:].notna().any(axis=None):
            return False
        if frame[width - 1].isna().any():
            if frame.size != (len(text.split()) if mark == " " else text.count(mark) + len(frame)):
                return False  # a row is short
        if '"' in text and len(frame) != sum(not is_empty(line) for line in text.split("\n")):
            return False  # quotation marks have joined lines
        words = ((place, frame[place].dropna().unique()) for place in frame.select_dtypes(exclude=["number", "bool"]))
        return not any(
            self._layout.is_label(place, str(cell))
            for place, cells in words
            if SUMMARY.search("\n".join(map(str, cells)))
            for cell in cells
        )

    def _by_line(self, records: Iterator[str]) -> Chunk:
        """Parse records one by one, and name the first that is wrong."""
        rows = []
        for record in records:
            try:
                if row := self._row(record):
                    rows.append(row)
            except ValueError as error:
                raise ValueError(f"line {self._records.number}: {error}") from None
        table = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(self._layout.places))
        return dict(zip(self._layout.places, table.T, strict=True))

    def _row(self, record: str) -> list[float] | None:
        """The values of the known columns in one record, or None if it holds no draw."""
        layout = self._layout
        if record.strip() == '""' and layout.width == 1:
            raise ValueError("the cell is empty")  # this is how pandas writes a NaN in a single column
        if is_empty(record):
            return None
        row = filled(record, layout.mark, layout.width)
        try:
            cells = layout.cells(row)
            return None if cells is None else [self._number(name, cell) for name, cell in cells.items()]
        except ValueError:
            if self._is_the_header(record):  # files joined end to end repeat it
                return None
            raise

    def _is_the_header(self, record: str) -> bool:
        again = headers.headings_in(record)
        cells = trimmed(again[1] if again else split(record, self._layout.mark))
        shift = self._layout.width - len(cells)  # 1 if the row names have no heading
        return shift in (0, 1) and all(
            place >= shift and columns.bare(cells[place - shift]) == columns.bare(self.usage.used[name])
            for name, place in self._layout.places.items()
        )

    def _number(self, name: str, cell: str) -> float:
        """The value in one cell of the named column. It is NaN where an optional one is left out."""
        if plain := self._decimals.read(name, cell):
            value = float(plain)
            if abs(value) < columns.TOO_SMALL and plain.partition("e")[0].strip("+-0."):
                if name in ("eps", "truth"):
                    raise ValueError(f"{name} is {quoted(cell)}, too small for a float; give its logarithm")
                value = value or math.copysign(math.ulp(0), value)  # a hit stays one
        elif (text := lowered(cell)) in WORDS:
            value = WORDS[text]
        elif text in MISSING and name in columns.OPTIONAL:
            value = math.nan
        else:
            raise ValueError(
                f"{name} is {quoted(cell.strip())}, not a number" if text else f"the cell of {name} is empty"
            )
        if not columns.valid(name, value):
            raise ValueError(columns.complaint(name, value))
        return value
