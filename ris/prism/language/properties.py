"""The grammar of properties. Those that ask for anything but a chance or a reward until a hit are refused by name."""

from typing import NamedTuple

from ris.prism.language.expressions import BINDING, Expression, expression
from ris.prism.language.tokens import NUMBER, STRING, Source, Token, Tokens

SUPPORTED = "ris takes P=? [ F φ ] and P=? [ φ U ψ ], with or without a bound such as F<=10, and R=? [ F φ ]"
OPERATORS = {
    **dict.fromkeys(("S", "LRA"), "S=? (a long-run average)"),
    "filter": "a filter",
    "multi": "a multi-objective query",
    **dict.fromkeys(("A", "E"), "a quantifier over paths"),
}
PATHS = {"G": "G (always)", "X": "X (next)"}
REWARDS = {
    "C": "C (a cumulative reward)",
    "I": "I (an instantaneous reward)",
    **dict.fromkeys(("S", "LRA"), "S (a long-run reward)"),
}
AFTER_AN_EXPRESSION = {
    "W": "W (weak until)",
    "R": "R (release)",
    "U": "a second temporal operator",
    "[": "a nested operator",
    "{": "a filter",
}


class Property(NamedTuple):
    """What is asked: ``operator`` is P for a chance, R for a reward and T for the time until the target."""

    operator: Token
    target: Expression
    allowed: Expression | None = None  # the left side of U
    bound: Expression | None = None
    is_strict: bool = False  # the bound is < and not <=
    rewards: Token | None = None  # the name or the number of a reward structure

    @property
    def is_reward(self) -> bool:
        """Whether the answer is an expected sum, and not a probability."""
        return not self.operator.text.startswith("P")


def parse_property(text: str) -> Property:
    """Read one property, which may have a name and a semicolon, as in a file of properties."""
    if not isinstance(text, str):
        raise TypeError(f"property must be text such as 'P=? [ F x=5 ]', not a {type(text).__name__}")
    tokens = Tokens(Source("the property", text))
    if tokens.peek().kind == STRING and tokens.peek(1).text == ":":
        tokens.take()
        tokens.take()
    operator, rewards = _operator(tokens)
    tokens.expect("[")
    _refuse(tokens.peek(), PATHS if operator.text.startswith("P") else REWARDS)
    allowed = None if tokens.accept("F") else expression(tokens)
    if allowed and not tokens.accept("U"):
        _refuse(tokens.peek(), AFTER_AN_EXPRESSION)
        raise tokens.missing("F before this expression, or U after it")
    bound, is_strict = _bound(tokens)
    if tokens.peek(1).text not in BINDING:  # or it is a variable's name
        _refuse(tokens.peek(), dict.fromkeys("FGX", "a second temporal operator"))
    found = Property(operator, expression(tokens), allowed, bound, is_strict, rewards)
    _refuse(tokens.peek(), AFTER_AN_EXPRESSION)
    tokens.expect("]")
    tokens.accept(";")
    tokens.expect("")
    if found.is_reward and (allowed or bound):
        raise _unsupported(operator, "a reward with U or with a bound")
    return found


def _unsupported(token: Token, what: str) -> ValueError:
    return token.error(f"{what} is not supported; {SUPPORTED}")


def _refuse(token: Token, names: dict[str, str]) -> None:
    if token.text in names:
        raise _unsupported(token, names[token.text])


def _operator(tokens: Tokens) -> tuple[Token, Token | None]:
    """All that comes before the bracket. On a chain, the least and the greatest value are the same."""
    _refuse(tokens.peek(), OPERATORS)
    if not (operator := tokens.accept(*(letter + end for letter in "PRT" for end in ("", "min", "max")))):
        raise tokens.peek().error(f"expected P=? or R=?, but found {tokens.peek()}; {SUPPORTED}")
    rewards = None
    if operator.text.startswith("R") and tokens.accept("{"):
        rewards = tokens.take() if tokens.peek().kind == NUMBER else tokens.of_kind(STRING)
        tokens.expect("}")
    tokens.accept("min", "max")
    _refuse(tokens.peek(), dict.fromkeys(("<", "<=", ">", ">="), "a threshold in place of =?"))
    tokens.expect("=")
    tokens.expect("?")
    return operator, rewards


def _bound(tokens: Tokens) -> tuple[Expression | None, bool]:
    """``<=t``, ``<t`` or ``[0,t]``, if there is one, and whether it is strict."""
    if sign := tokens.accept("<=", "<"):
        return expression(tokens, BINDING["+"]), sign.text == "<"
    if (first := tokens.peek()).text not in ("[", ">=", ">", "=", "^", "{"):
        return None, False
    if tokens.accept("[") and tokens.accept("0", "0.0") and tokens.accept(","):
        bound = expression(tokens)
        tokens.expect("]")
        return bound, False
    raise _unsupported(first, "a bound on a reward" if first.text in "^{" else "a lower bound on the time")
