"""Users' text, made safe to show."""

import sys
import textwrap
from typing import Any

import numpy as np

LONGEST_LABEL = 60  # A point's label has at most so many characters, so that a table fits a terminal.
WIDTH = 100  # Text is wrapped at this width.


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def for_terminal(text: str) -> str:
    """The same, spelling out also what the standard output cannot encode, as γ where Windows redirects it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def shortened(text: str, most: int) -> str:
    """At most so many characters, ending in dots if some were cut."""
    return text if len(text) <= most else text[: most - len("...")] + "..."


def label(point: Any) -> str:
    """A short, one-line name for a sweep point."""
    text = f"{point:.10g}" if isinstance(point, float | np.floating) else str(point)
    return printable(shortened(text, LONGEST_LABEL)).replace("\n", " ")


def wrapped(text: str) -> str:
    """A paragraph for a terminal, with its later lines indented."""
    return textwrap.fill(printable(text), WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def table(rows: list[list[str]]) -> str:
    """Left-aligned columns of plain text."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
