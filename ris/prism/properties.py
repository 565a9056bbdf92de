"""The grammar of properties, and of files of them. What cannot be answered is refused by name."""

import math
from typing import NamedTuple

from ris.prism.expressions import BINDING, END, NAME, NUMBER, STRING, Expression, Text, Token, Tokens, expression
from ris.prism.syntax import DECLARATIONS, Syntax

REACH, NEXT, LONG_RUN, CUMULATIVE, INSTANT = "F", "X", "S", "C", "I"  # These are the kinds of question.

SUPPORTED = "ris takes P=? with F, U, G or X, S=?, and R=? with F, S, C<=t or I=t"
OPERATORS = {
    "filter": "a filter",
    "multi": "a multi-objective query",
    **dict.fromkeys(("A", "E"), "a quantifier over paths"),
}
AFTER_AN_EXPRESSION = {
    "W": "W (weak until)",
    "R": "R (release)",
    "U": "a second temporal operator",
    "[": "a nested operator",
    "{": "a filter",
}
DEPTHS = {**dict.fromkeys("([{", 1), **dict.fromkeys(")]}", -1)}  # Each bracket changes the depth by so much.
JOINING = (*BINDING, ":", "?", "[")  # A property goes on across a line break beside one of these.


class Property(NamedTuple):
    """What is asked: ``operator`` is P or S for a chance, R for a reward and T for the time until the target."""

    operator: Token
    target: Expression
    allowed: Expression | None = None  # the left side of U
    bound: Expression | None = None
    is_strict: bool = False  # the bound is < and not <=, or the earliest time is > and not >=
    rewards: Token | None = None  # the name or the number of a reward structure
    earliest: Expression | None = None
    kind: str = REACH
    is_negated: bool = False  # the answer is one minus the chance, as for G

    @property
    def is_reward(self) -> bool:
        """Whether the answer is an expected sum, and not a probability."""
        return self.operator.text[0] in "RT"

    def is_a_hit(self, window: "Window") -> bool:
        """Whether paths end when they first meet the target."""
        return self.kind == REACH and not window.first


class Window(NamedTuple):
    """The first and the last step or time that a property speaks of."""

    first: float = 0
    last: float = math.inf


def parse_properties(source: Text) -> tuple[Syntax, list[str]]:
    """The constants, formulas and labels of a file, and the text of each property. One ends at ; or with its line."""
    tokens, declared, texts = Tokens(source), Syntax(source), []
    while (first := tokens.peek()).kind != END:
        if first.text in ("const", "rate", "prob", "formula", "label"):
            DECLARATIONS[first.text](tokens, declared)
        elif not tokens.accept(";"):
            last = _end_of_property(tokens)
            texts.append(source.text[first.offset : last.offset + len(last.text)])
    if not texts:
        raise ValueError(f"{source.name}: it holds no property")
    return declared, texts


def _end_of_property(tokens: Tokens) -> Token:
    """Read up to a property's last word. A bracket that is left open ends with the line before the next ``=?``."""
    depth = 0
    while True:
        last, following = tokens.take(), tokens.peek()
        depth += DEPTHS.get(last.text, 0)
        is_new_line = "\n" in last.source.text[last.offset : following.offset]
        is_whole = depth <= 0 and last.text not in JOINING and following.text not in JOINING
        if following.kind == END or following.text == ";":
            return last
        if is_new_line and (is_whole or (depth > 0 and _begins_a_property(tokens))):
            return last


def _begins_a_property(tokens: Tokens) -> bool:
    after = tokens.peek(1).text, tokens.peek(2).text
    return after == ("=", "?") or after[0] == "{" or (tokens.peek().kind == STRING and after[0] == ":")


def parse_property(text: str) -> Property:
    """Read one property, which may have a name and a semicolon, as in a file of properties."""
    if not isinstance(text, str):
        raise TypeError(f"property must be text such as 'P=? [ F x=5 ]', not a {type(text).__name__}")
    tokens = Tokens(Text("the property", text))
    if tokens.peek().kind == STRING and tokens.peek(1).text == ":":
        tokens.take()
        tokens.take()
    is_complement = bool(tokens.accept("1", "1.0") and tokens.expect("-"))
    operator, rewards = _operator(tokens)
    asked = Property(operator, Expression(operator._replace(kind=NAME, text="false")), rewards=rewards)
    tokens.expect("[")
    if operator.text in ("S", "LRA"):
        asked = asked._replace(kind=LONG_RUN, target=expression(tokens))
    else:
        asked = _reward(tokens, asked) if operator.text.startswith("R") else _path(tokens, asked)
    _refuse(tokens.peek(), AFTER_AN_EXPRESSION)
    tokens.expect("]")
    _refuse(tokens.peek(), dict.fromkeys(BINDING, "arithmetic on a property's value"))
    tokens.accept(";")
    tokens.expect("")
    if asked.is_reward and (is_complement or asked.is_negated or asked.kind == NEXT):
        raise _unsupported(operator, "a reward with G, X or 1-")
    if asked.is_reward and asked.kind == REACH and (asked.allowed or asked.bound or asked.earliest):
        raise _unsupported(operator, "a reward with U or with a bound")
    return asked._replace(is_negated=asked.is_negated != is_complement)


def _unsupported(token: Token, what: str) -> ValueError:
    return token.error(f"{what} is not supported; {SUPPORTED}")


def _refuse(token: Token, names: dict[str, str]) -> None:
    if token.text in names:
        raise _unsupported(token, names[token.text])


def _operator(tokens: Tokens) -> tuple[Token, Token | None]:
    """All that comes before the bracket. On a chain, the least and the greatest value are the same."""
    _refuse(tokens.peek(), OPERATORS)
    if not (operator := tokens.accept("S", "LRA", *(letter + end for letter in "PRT" for end in ("", "min", "max")))):
        raise tokens.peek().error(f"expected P=?, S=? or R=?, but found {tokens.peek()}; {SUPPORTED}")
    rewards = None
    if operator.text.startswith("R") and tokens.accept("{"):
        rewards = tokens.take() if tokens.peek().kind == NUMBER else tokens.of_kind(STRING)
        tokens.expect("}")
    tokens.accept("min", "max")
    _refuse(tokens.peek(), dict.fromkeys(("<", "<=", ">", ">="), "a threshold in place of =?"))
    tokens.expect("=")
    tokens.expect("?")
    return operator, rewards


def _reward(tokens: Tokens, asked: Property) -> Property:
    """What stands in the brackets of R=?."""
    if tokens.accept("S", "LRA"):
        return asked._replace(kind=LONG_RUN)
    if not (letter := tokens.accept(CUMULATIVE, INSTANT)):
        return _path(tokens, asked)
    if tokens.peek().text == "]":
        raise _unsupported(letter, "a reward with no time")
    tokens.expect("<=" if letter.text == CUMULATIVE else "=")
    return asked._replace(kind=letter.text, bound=expression(tokens))


def _path(tokens: Tokens, asked: Property) -> Property:
    """A formula on paths. G φ is read as the complement of F !φ."""
    if _is_bracketed(tokens):
        with tokens.nested():
            tokens.take()
            asked = _path(tokens, asked)
        _refuse(tokens.peek(), AFTER_AN_EXPRESSION)
        tokens.expect(")")
        return asked
    if not (letter := tokens.accept("F", "G", "X")):
        asked = asked._replace(allowed=expression(tokens))
        if not (letter := tokens.accept("U")):
            _refuse(tokens.peek(), AFTER_AN_EXPRESSION)
            raise tokens.missing("F before this expression, or U after it")
    asked = asked._replace(kind=NEXT) if letter.text == NEXT else _bounded(tokens, asked)
    if tokens.peek(1).text not in (*BINDING, "]", ")"):  # or it is a variable's name
        _refuse(tokens.peek(), dict.fromkeys("FGX", "a second temporal operator"))
    target = expression(tokens)
    if letter.text == "G":
        return asked._replace(target=Expression(target.token._replace(text="!"), (target,)), is_negated=True)
    return asked._replace(target=target)


def _is_bracketed(tokens: Tokens) -> bool:
    """Whether round brackets enclose all that is left of the formula."""
    depth = ahead = int(tokens.peek().text == "(")
    while depth and (token := tokens.peek(ahead)).kind != END:
        depth, ahead = depth + DEPTHS.get(token.text, 0), ahead + 1
    return bool(ahead) and tokens.peek(ahead).text in ("]", ")")


def _bounded(tokens: Tokens, asked: Property) -> Property:
    """With ``<=t``, ``<t``, ``>=t``, ``>t``, ``=t`` or ``[a,b]``, if there is one."""
    _refuse(tokens.peek(), dict.fromkeys("^{", "a bound on a reward"))
    if tokens.accept("["):
        earliest = expression(tokens)
        tokens.expect(",")
        asked = asked._replace(earliest=earliest, bound=expression(tokens))
        tokens.expect("]")
    elif sign := tokens.accept("<=", "<", ">=", ">", "="):
        time = expression(tokens, BINDING["+"])
        earliest_or_none, bound = (None if wrong in sign.text else time for wrong in "<>")
        asked = asked._replace(earliest=earliest_or_none, bound=bound, is_strict="=" not in sign.text)
    return asked
