"""Users' text, made safe to show."""

import textwrap
from typing import Any

import numpy as np


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def label(point: Any) -> str:
    """A short, one-line name for a sweep point."""
    text = f"{point:.10g}" if isinstance(point, float | np.floating) else str(point)
    return printable(text if len(text) <= 60 else text[:57] + "...").replace("\n", " ")


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), 100, subsequent_indent="    ", break_on_hyphens=False)


def table(rows: list[list[str]]) -> str:
    """Left-aligned columns of plain text."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
