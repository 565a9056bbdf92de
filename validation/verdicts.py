"""Gives each statement a verdict from the outcomes of its tests, for the terminal and the report."""

from collections import Counter, defaultdict

import pytest

from ris.report.gate import Contents, Entry
from validation.papers import statements

VERDICTS = HELD, FAILED, CORRECTED, NOT_RUN = "held", "failed", "corrected", "not run"
WIDTH = 120  # of the terminal's table, at most


class Verdicts:
    def __init__(self):
        self.outcomes = defaultdict(set)  # by the name of the test's function

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.outcomes[report.nodeid.rpartition(".py::")[2].partition("[")[0]].add(report.outcome)

    def verdict(self, statement):
        """A statement holds only if all of its tests have run."""
        seen = [self.outcomes.get(test, set()) - {"rerun"} for test in statement.tests]
        if any("failed" in outcomes for outcomes in seen):
            return FAILED
        if any(outcomes != {"passed"} for outcomes in seen):
            return NOT_RUN
        return CORRECTED if statement.misprints else HELD

    def tables(self):
        for paper, each in statements().items():
            entries = []
            for statement in each:
                words = [*(words for words, _ in statement.parts), *(f"Correction: {m}" for m in statement.misprints)]
                entries.append(Entry(statement.source, self.verdict(statement), words, statement.tests))
            yield Contents(paper.authors, totals(entries), entries)

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session):
        if self.was_used():
            session.config.pluginmanager.get_plugin("ris-collector").contents = [*self.tables()]

    def was_used(self):
        return any(test in self.outcomes for each in statements().values() for one in each for test in one.tests)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter):
        yield
        if not self.was_used():
            return
        terminalreporter.section("the papers' statements")
        for title, sums, entries in (tables := [*self.tables()]):
            is_sound = all(entry.verdict != FAILED for entry in entries)
            terminalreporter.line(f"{title}: {sums}", bold=True, red=not is_sound)
            if any(entry.verdict != NOT_RUN for entry in entries):
                for line in grid([f"{entry.source} {entry.verdict}" for entry in entries]):
                    terminalreporter.line(line)
        terminalreporter.line(f"In all: {totals([entry for table in tables for entry in table.entries])}", bold=True)


def totals(entries):
    counts = Counter(entry.verdict for entry in entries)
    return ", ".join(f"{counts[v]} {'corrected for a misprint' if v == CORRECTED else v}" for v in VERDICTS)


def grid(cells):
    """Down the columns, in as few rows as fit."""
    for rows in range(1, len(cells) + 1):
        columns = [cells[first : first + rows] for first in range(0, len(cells), rows)]
        widths = [max(map(len, column)) + 3 for column in columns]
        if sum(widths) <= WIDTH:
            break
    padded = [[cell.ljust(width) for cell in column] for column, width in zip(columns, widths, strict=True)]
    return ["  " + "".join(column[row] for column in padded if row < len(column)).rstrip() for row in range(rows)]
