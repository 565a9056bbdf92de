"""Numbers as R, NumPy, Fortran, MATLAB and spreadsheets spell them, and the rational functions of model files.

Nothing is ever executed. An expression is worked out in decimals as it is read, with the precedence of mathematics:
-2^2 is -4, and 2^3^2 is 512. The PRISM language reads both otherwise, and has a parser of its own.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import (
    Context,
    Decimal,
    DecimalException,
    DivisionByZero,
    InvalidOperation,
    Overflow,
    Underflow,
    localcontext,
)

from ris.readers.files import quoted

# Fortran writes D or Q for E, and drops the letter in 1.0-100.
NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d{1,8})|([-+]\d{3}))?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # its mark could be a decimal one, or one between thousands
WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity")
}
MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none", "missing")
MOST_DIGITS = 30  # No count has so many digits, and converting a very long number is slow.
DEEPEST = 100  # An expression may have so many brackets open.
GREATEST_POWER = 100_000  # This bounds the time that one expression can take.
FLOAT_DECADES = 300  # A number further from 1 than so many powers of ten is not trusted to a float.
# 1 - p keeps its digits, and 1e-5000 does not underflow. What does underflow is an error, and never 0.
CONTEXT = Context(prec=120, Emax=10**9, Emin=-(10**9), traps=[DivisionByZero, InvalidOperation, Overflow, Underflow])
TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,8})?)|([^\W\d]\w*)|(\S))")
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "^": 4}  # the higher, the tighter
OPERATIONS = {"+": CONTEXT.add, "-": CONTEXT.subtract, "*": CONTEXT.multiply, "/": CONTEXT.divide}

Parameters = Mapping[str, Decimal]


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
    if text.isascii() and text.isdigit() and len(text) < MOST_DIGITS:
        return int(text)
    if (plain := spelled(text)) and not ("," in text and GROUPED.fullmatch(text)):
        number = Decimal(plain)
        if 0 <= number < 10**MOST_DIGITS and number == number.to_integral_value():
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


def log_of(text: str, parameters: Parameters) -> float:
    """The logarithm of a probability, a rate or a reward: a number in any spelling, or an expression."""
    try:
        if abs(math.log10(plain := float(text))) < FLOAT_DECADES and "_" not in text:
            return math.log(plain)
    except ValueError:  # it is not a plain number above 0
        pass
    if text.startswith("["):
        raise ValueError("this is an interval model, not an ordinary chain")
    if "," in text and GROUPED.fullmatch(text):
        raise ValueError(f"the comma in {quoted(text)} could be a decimal mark or one between thousands")
    try:
        if (value := evaluate(text, parameters)) < 0:
            raise ValueError(f"{quoted(text)} is negative" + (f" ({value:.6g})" if parameters else ""))
    except ValueError:
        if (number := spelled(text) or text) == text:
            raise
        return log_of(number, parameters)
    if not value:
        return -math.inf
    power = value.adjusted() if abs(value.adjusted()) > FLOAT_DECADES else 0
    return math.log(value.scaleb(-power, CONTEXT)) + power * math.log(10)


def evaluate(text: str, parameters: Parameters) -> Decimal:
    """The value of an expression in numbers, parameters, brackets and + - * / ^."""
    try:
        with localcontext(CONTEXT):
            return _by_precedence(text, parameters)
    except DecimalException:
        raise ValueError(f"{quoted(text)} divides by zero or overflows or underflows") from None


def _by_precedence(text: str, parameters: Parameters) -> Decimal:
    """One pass with two stacks: the values so far, and the operators and brackets that are pending."""
    values: list[Decimal] = []
    pending: list[str] = []
    wants_value, depth = True, 0
    for token in TOKEN.finditer(text.strip()):
        number, name, sign = token.groups()
        if wants_value and (number or name in parameters):
            values.append(+Decimal(number) if number else parameters[name])
            wants_value = False
        elif wants_value and sign in ("(", "-", "+"):
            pending += {"(": ["("], "-": ["negate"], "+": []}[sign]
        elif not wants_value and sign in BINDING:
            groups_to_the_right = sign == "^"
            _reduce(values, pending, BINDING[sign] + 1 if groups_to_the_right else BINDING[sign])
            pending.append(sign)
            wants_value = True
        elif not wants_value and sign == ")" and depth:
            _reduce(values, pending)
            pending.pop()
        else:
            what = "a parameter" if name and wants_value else "expected there"
            cause = f": {quoted(token[0].strip())} is not {what}" if parameters or values else ""
            raise ValueError(f"{quoted(text)} is not a number{cause}")
        if (depth := depth + (sign == "(") - (sign == ")")) > DEEPEST:
            raise ValueError(f"the expression is nested more than {DEEPEST} deep")
    if wants_value or depth:
        raise ValueError(f"{quoted(text)} is not a number: it is incomplete")
    _reduce(values, pending)
    return values[0]


def _reduce(values: list[Decimal], pending: list[str], binding: int = 1) -> None:
    """Apply the pending operators that bind at least so tightly, back to the last open bracket."""
    while pending and BINDING.get(pending[-1], 0) >= binding:
        operator = pending.pop()
        right = values.pop()
        values.append(-right if operator == "negate" else _apply(operator, values.pop(), right))


def _apply(operator: str, left: Decimal, right: Decimal) -> Decimal:
    if operator == "^":
        if right != right.to_integral_value() or abs(right) > GREATEST_POWER:
            raise ValueError(f"a power must be a whole number up to {GREATEST_POWER:,}")
        return left**right if right else Decimal(1)
    return OPERATIONS[operator](left, right)
