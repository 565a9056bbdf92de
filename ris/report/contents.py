"""A table of contents for a run's report: the statements that its tests assert. A suite gives it to the collector."""

from typing import NamedTuple


class Entry(NamedTuple):
    """One statement. ``tests`` are the names of test functions."""

    source: str
    verdict: str
    words: list[str]
    tests: list[str]


class Contents(NamedTuple):
    """The statements of one paper."""

    title: str
    totals: str
    entries: list[Entry]
