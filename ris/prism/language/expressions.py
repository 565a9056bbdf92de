"""The grammar of expressions. A run of operators that bind alike is one flat node, so only brackets nest."""

from collections.abc import Iterator
from typing import NamedTuple

from ris.prism.language.tokens import NAME, NUMBER, STRING, Source, Token, Tokens

# From the loosest to the tightest. The choice `c ? a : b` is looser than all, and a leading minus is tighter.
LEVELS = (["=>"], ["<=>"], ["|"], ["&"], ["=", "!="], ["<", "<=", ">", ">="], ["+", "-"], ["*", "/"], ["^"])
BINDING = {sign: level for level, signs in enumerate(LEVELS, 1) for sign in signs}
TIGHTEST = len(LEVELS) + 1
ANY_NUMBER = 0  # of arguments, from one up
FUNCTIONS = {"min": ANY_NUMBER, "max": ANY_NUMBER, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}


class Expression(NamedTuple):
    """A number, a name or a label; or a function, a prefix or "?" with its operands; or a run with its ``joints``.

    The operands of "?" are conditions and values in turn, and at last the value where no condition holds.
    """

    token: Token
    operands: tuple["Expression", ...] = ()
    joints: tuple[Token, ...] = ()


def parse_expression(source: Source) -> Expression:
    """A text that is one expression."""
    tokens = Tokens(source)
    whole = expression(tokens)
    tokens.expect("")
    return whole


def names_in(expression: Expression) -> Iterator[str]:
    """The names that an expression mentions."""
    pending = [expression]
    while pending:
        token, operands, _ = pending.pop()
        pending += operands
        if token.kind == NAME and not operands:
            yield token.text


def expression(tokens: Tokens, loosest: int = 0) -> Expression:
    """The next expression, as far as its operators bind at least so tightly."""
    with tokens.nested():
        found = _operand(tokens)
        while (level := BINDING.get(tokens.peek().text, -1)) >= loosest:
            operands, joints = [found], []
            while BINDING.get(tokens.peek().text) == level:
                joints.append(tokens.take())
                operands.append(expression(tokens, level + 1))
            if joints[0].text == "^" and joints[1:]:
                raise joints[1].error("tools read a^b^c in different ways, so put brackets")
            found = Expression(joints[0], tuple(operands), tuple(joints))
        if loosest or (mark := tokens.peek()).text != "?":
            return found
        operands = [found]
        while tokens.accept("?"):
            operands.append(expression(tokens))
            tokens.expect(":")
            operands.append(expression(tokens, BINDING["=>"]))
        return Expression(mark, tuple(operands))


def _operand(tokens: Tokens) -> Expression:
    if prefix := tokens.accept("-", "!"):
        return Expression(prefix, (expression(tokens, TIGHTEST if prefix.text == "-" else BINDING["="]),))
    if tokens.accept("("):
        inner = expression(tokens)
        tokens.expect(")")
        return inner
    if tokens.peek().kind not in (NUMBER, NAME, STRING):
        raise tokens.missing("an expression")
    token = tokens.take()
    return _call(token, tokens) if token.text in (*FUNCTIONS, "func") and tokens.accept("(") else Expression(token)


def _call(function: Token, tokens: Tokens) -> Expression:
    """The rest of ``f(a, b)``, or of its old spelling ``func(f, a, b)``."""
    if function.text == "func":
        if (function := tokens.take()).text not in FUNCTIONS:
            raise function.error(f"{function} is no function; they are {', '.join(FUNCTIONS)}")
        tokens.expect(",")
    arguments = [expression(tokens)]
    while tokens.accept(","):
        arguments.append(expression(tokens))
    tokens.expect(")")
    if (wanted := FUNCTIONS[function.text]) not in (ANY_NUMBER, len(arguments)):
        raise function.error(f"{function} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")
    return Expression(function, tuple(arguments))
