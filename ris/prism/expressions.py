"""The words of a text, and the grammar of expressions."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ris.core.text import printable, shortened

LONGEST_TEXT = 1 << 22  # Parsing so many characters takes some seconds.
DEEPEST = 200  # Python's own stack has room for so many levels of nesting.
SHOWN = 70  # An error repeats so many characters of a line on each side of the place.
LONGEST_WORD = 40  # It repeats so many characters of a word.

NUMBER, NAME, STRING, END = "number", "name", "string", "end"
WORDS = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/)
      | (?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z_][A-Za-z_0-9]*)
      | (?P<string>"[^"\n]*")
      | (?P<sign><=>|=>|->|<=|>=|!=|\.\.|/(?!\*)|[-+*^&|!?:;,=<>()\[\]{}'])
      | (?P<stray>/\*|.)""",
    re.X | re.S,
)


class Text(NamedTuple):
    """A text, with the name that errors call it by."""

    name: str
    text: str


class Token(NamedTuple):
    """One word or sign."""

    kind: str
    text: str
    source: Text
    offset: int

    @property
    def place(self) -> str:
        """The file, the line and the column."""
        name, text = self.source
        line, begin = text.count("\n", 0, self.offset) + 1, text.rfind("\n", 0, self.offset)
        return printable(f"{name}: line {line}, column {self.offset - begin}")

    def error(self, message: str) -> ValueError:
        """A complaint that gives the place, and shows the line."""
        text = self.source.text
        before, after = text[: self.offset].rpartition("\n")[2], text[self.offset :].partition("\n")[0]
        line = ("..." + before[-SHOWN:] if len(before) > SHOWN else before) + shortened(after, SHOWN)
        return ValueError(printable(f"{self.place}: {message}. The line is: {' '.join(line.split())}"))

    def __str__(self) -> str:
        return "the end" if self.kind == END else repr(shortened(self.text, LONGEST_WORD))


class Tokens:
    """A text that is read word by word."""

    def __init__(self, source: Text) -> None:
        if len(source.text) > LONGEST_TEXT:
            raise ValueError(f"{source.name}: it has more than {LONGEST_TEXT:,} characters, which is the limit")
        self._words = WORDS.finditer(source.text)
        self._end = Token(END, "", source, len(source.text.rstrip()))
        self._ahead: list[Token] = []
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        """A word that is still to be read."""
        while len(self._ahead) <= ahead:
            if (word := next(self._words, None)) is None:
                return self._end
            if word.lastgroup != "skip":
                self._ahead.append(token := Token(word.lastgroup or "", word[0], self._end.source, word.start()))
                if token.kind == "stray":
                    raise token.error(f"{token} is never closed" if token.text in ("/*", '"') else f"{token} is stray")
        return self._ahead[ahead]

    def take(self) -> Token:
        """Read the next word."""
        return self._end if self.peek().kind == END else self._ahead.pop(0)

    def accept(self, *texts: str) -> Token | None:
        """Read the next word if it is one of these."""
        return self.take() if self.peek().text in texts else None

    def expect(self, text: str) -> Token:
        """Read the next word, which must be this one."""
        if token := self.accept(text):
            return token
        raise self.missing(repr(text) if text else "the end")

    def of_kind(self, kind: str) -> Token:
        """Read the next word, which must be a NAME or a STRING."""
        if self.peek().kind != kind:
            raise self.missing("a name" if kind == NAME else "a name in double quotes")
        return self.take()

    def missing(self, wanted: str) -> ValueError:
        """The complaint that something else should come next."""
        return self.peek().error(f"expected {wanted}, but found {self.peek()}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        """One level deeper."""
        if self._depth == DEEPEST:
            raise self.peek().error(f"the expression is nested more than {DEEPEST} levels deep")
        self._depth += 1
        yield
        self._depth -= 1


# The grammar of expressions. A run of operators that bind alike is one flat node, so only brackets nest.

# From the loosest to the tightest. The choice `c ? a : b` is looser than all, and a leading minus is tighter.
LEVELS = (["=>"], ["<=>"], ["|"], ["&"], ["=", "!="], ["<", "<=", ">", ">="], ["+", "-"], ["*", "/"], ["^"])
BINDING = {sign: level for level, signs in enumerate(LEVELS, 1) for sign in signs}
TIGHTEST = len(LEVELS) + 1  # A leading minus binds so tightly.
ANY_NUMBER = 0  # This marks a function that takes one argument or more.
FUNCTIONS = {"min": ANY_NUMBER, "max": ANY_NUMBER, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}


class Expression(NamedTuple):
    """A number, a name or a label; or a function, a prefix or "?" with its operands; or a run with its ``joints``.

    The operands of "?" are conditions and values in turn, and at last the value where no condition holds.
    """

    token: Token
    operands: tuple["Expression", ...] = ()
    joints: tuple[Token, ...] = ()


def parse_expression(source: Text) -> Expression:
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
