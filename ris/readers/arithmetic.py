"""Numbers and rational functions of parameters, as model files write them. Nothing is ever executed."""

import math
import re
from collections.abc import Mapping
from decimal import Context, Decimal, DecimalException, localcontext

from ris.readers.files import quoted

DEEPEST = 100
GREATEST_POWER = 100_000
CONTEXT = Context(prec=120, Emax=10**9, Emin=-(10**9))  # 1 - p keeps its digits, and 1e-5000 does not underflow
TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,8})?)|([^\W\d]\w*)|(\S))")
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "^": 4}


def evaluate(text: str, parameters: Mapping[str, Decimal]) -> Decimal:
    """By operator precedence, with two stacks."""
    values: list[Decimal] = []
    pending: list[str] = []
    wants_value = True

    def reduce(binding: int) -> None:
        while pending and BINDING.get(pending[-1], 0) >= binding:
            operator, right = pending.pop(), values.pop()
            values.append(-right if operator == "negate" else _apply(operator, values.pop(), right))

    try:
        with localcontext(CONTEXT):
            for token in TOKEN.finditer(text.strip()):
                number, name, sign = token.groups()
                if wants_value and (number or name in parameters):
                    values.append(+Decimal(number) if number else parameters[name])
                    wants_value = False
                elif wants_value and sign in ("(", "-", "+"):
                    pending += {"(": ["("], "-": ["negate"], "+": []}[sign]
                elif not wants_value and sign in BINDING:
                    reduce(BINDING[sign] + (sign == "^"))
                    pending.append(sign)
                    wants_value = True
                elif not wants_value and sign == ")" and "(" in pending:
                    reduce(1)
                    pending.pop()
                else:
                    what = "a parameter" if name and wants_value else "expected there"
                    raise ValueError(f"{quoted(text)} is not a number: {quoted(token[0].strip())} is not {what}")
                if len(pending) > 3 * DEEPEST or pending.count("(") > DEEPEST:
                    raise ValueError(f"the expression is nested more than {DEEPEST} deep")
            if wants_value or "(" in pending:
                raise ValueError(f"{quoted(text)} is incomplete")
            reduce(1)
    except DecimalException:
        raise ValueError(f"{quoted(text)} divides by zero or overflows") from None
    return values[0]


def _apply(operator: str, left: Decimal, right: Decimal) -> Decimal:
    if operator == "^":
        if right != right.to_integral_value() or abs(right) > GREATEST_POWER:
            raise ValueError(f"a power must be a whole number up to {GREATEST_POWER:,}")
        return left**right if right else Decimal(1)
    return {"+": CONTEXT.add, "-": CONTEXT.subtract, "*": CONTEXT.multiply, "/": CONTEXT.divide}[operator](left, right)


def log_of(text: str, parameters: Mapping[str, Decimal]) -> float:
    """The logarithm of a probability or a rate."""
    try:
        if 1e-300 < (plain := float(text)) < 1e300 and "_" not in text:
            return math.log(plain)
    except ValueError:
        pass
    if text.startswith("["):
        raise ValueError("this is an interval model, not an ordinary chain")
    if (value := evaluate(text, parameters)) < 0:
        raise ValueError(f"{quoted(text)} is negative" + f" ({value:.6g})" * bool(parameters))
    if not value:
        return -math.inf
    power = value.adjusted() * (abs(value.adjusted()) > 300)
    return math.log(value.scaleb(-power, CONTEXT)) + power * math.log(10)
