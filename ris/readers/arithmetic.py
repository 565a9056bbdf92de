"""Numbers and rational functions of parameters, as model files write them. Nothing is ever executed."""

import math
import re
from collections.abc import Mapping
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

DEEPEST = 100  # open brackets
MOST_PENDING = 3 * DEEPEST  # operators that wait for an operand, as in a long row of minus signs
GREATEST_POWER = 100_000  # bounds the time that one expression can take
FLOAT_DECADES = 300  # a number further from 1 than this many powers of ten is not trusted to a float
SMALLEST_FLOAT, LARGEST_FLOAT = 1e-300, 1e300
# 1 - p keeps its digits, and 1e-5000 does not underflow. What does underflow is an error, and never 0.
CONTEXT = Context(prec=120, Emax=10**9, Emin=-(10**9), traps=[DivisionByZero, InvalidOperation, Overflow, Underflow])
TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,8})?)|([^\W\d]\w*)|(\S))")
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "^": 4}  # the higher, the tighter


def evaluate(text: str, parameters: Mapping[str, Decimal]) -> Decimal:
    """The value of an expression in numbers, parameters, brackets and + - * / ^."""
    try:
        with localcontext(CONTEXT):
            return _by_precedence(text, parameters)
    except DecimalException:
        raise ValueError(f"{quoted(text)} divides by zero or overflows or underflows") from None


def _by_precedence(text: str, parameters: Mapping[str, Decimal]) -> Decimal:
    """One pass with two stacks: the values so far, and the operators and brackets that are pending."""
    values: list[Decimal] = []
    pending: list[str] = []
    wants_value = True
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
        elif not wants_value and sign == ")" and "(" in pending:
            _reduce(values, pending)
            pending.pop()
        else:
            what = "a parameter" if name and wants_value else "expected there"
            raise ValueError(f"{quoted(text)} is not a number: {quoted(token[0].strip())} is not {what}")
        if len(pending) > MOST_PENDING or pending.count("(") > DEEPEST:
            raise ValueError(f"the expression is nested more than {DEEPEST} deep")
    if wants_value or "(" in pending:
        raise ValueError(f"{quoted(text)} is incomplete")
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
    return {"+": CONTEXT.add, "-": CONTEXT.subtract, "*": CONTEXT.multiply, "/": CONTEXT.divide}[operator](left, right)


def log_of(text: str, parameters: Mapping[str, Decimal]) -> float:
    """The logarithm of a probability or a rate."""
    try:
        if SMALLEST_FLOAT < (plain := float(text)) < LARGEST_FLOAT and "_" not in text:
            return math.log(plain)
    except ValueError:
        pass
    if text.startswith("["):
        raise ValueError("this is an interval model, not an ordinary chain")
    if (value := evaluate(text, parameters)) < 0:
        shown = f" ({value:.6g})" if parameters else ""
        raise ValueError(f"{quoted(text)} is negative{shown}")
    if not value:
        return -math.inf
    power = value.adjusted() if abs(value.adjusted()) > FLOAT_DECADES else 0
    return math.log(value.scaleb(-power, CONTEXT)) + power * math.log(10)
