"""The words of a text, each of which knows its place and can complain about it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ris.core.text import printable, shortened

LONGEST_TEXT = 1 << 22  # characters; parsing takes some seconds at this length
DEEPEST = 200  # levels of nesting, which Python's own stack has room for
SHOWN = 70  # characters of a line that an error repeats on each side of the place
LONGEST_WORD = 40  # characters of a word that an error repeats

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


class Source(NamedTuple):
    """A text, with the name that errors call it by."""

    name: str
    text: str


class Token(NamedTuple):
    """One word or sign."""

    kind: str
    text: str
    source: Source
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

    def __init__(self, source: Source) -> None:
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
