"""Numbers as R, NumPy, Fortran, MATLAB and spreadsheets spell them."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal

from ris.readers.files import quoted

# Fortran writes D or Q for E, and drops the letter in 1.0-100.
NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d{1,8})|([-+]\d{3}))?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # its mark could be a decimal one, or one between thousands
WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity")
}
MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none", "missing")
TOO_MANY_DIGITS = 30  # for any count; converting a very long number is slow


def lowered(cell: str) -> str:
    """A cell without its padding, capitals, wide digits and typeset minus."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    return text.strip().lower()


def spelled(cell: str) -> str | None:
    """The number in a cell as Python spells it, or None if it holds none. A comma counts as a decimal mark."""
    match = NUMBER.fullmatch(lowered(cell).replace(",", "."))
    if not match or (match[3] and "." not in match[1]):
        return None
    return f"{match[1]}e{exponent}" if (exponent := match[2] or match[3]) else match[1]


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, or a word that stands for one or for the lack of one."""
    text = lowered(cell)
    return bool(text) and (text in WORDS or text in MISSING or spelled(text) is not None)


def count(text: str) -> int:
    """A whole number in any spelling, such as 3, 3.0 or 1e+05."""
    if text.isascii() and text.isdigit() and len(text) < TOO_MANY_DIGITS:
        return int(text)
    if (plain := spelled(text)) and not ("," in text and GROUPED.fullmatch(text)):
        number = Decimal(plain)
        if 0 <= number < 10**TOO_MANY_DIGITS and number == number.to_integral_value():
            return int(number)
    raise ValueError(f"expected a whole number, not {quoted(text)}")


@dataclass
class Decimals:
    """The decimal mark of one file, which its numbers must agree on."""

    delimiter: str
    mark: str | None = None  # once a number has shown it
    doubt: str | None = None  # a number such as 1,234, until another shows that its mark is a decimal one

    def read(self, name: str, cell: str) -> str | None:
        """As `spelled`, for a cell of the named column."""
        plain = spelled(cell)
        marks = [mark for mark in ".," if mark in cell]
        if plain is None and len(marks) > 1 and cell.strip()[0].isdigit():
            raise ValueError(f"{name} is {quoted(cell)}, not a number; save the file without marks between thousands")
        if plain is None or not marks:
            return plain
        if self.mark not in (None, marks[0]):
            raise ValueError(f"{name} is {quoted(cell)}, but the file has both points and commas in numbers")
        if self.mark is None or self.doubt:
            usual = "," if self.delimiter == ";" else "."
            self.doubt = cell if marks[0] != usual and GROUPED.fullmatch(cell.strip()) else None
        self.mark = marks[0]
        return plain

    def finish(self) -> None:
        """Raise if the whole file has not settled what its mark means."""
        if self.doubt:
            raise ValueError(
                f"the mark in {quoted(self.doubt)} could be a decimal one or one between thousands; "
                "save the numbers in exponent form"
            )
