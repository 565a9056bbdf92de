"""The papers, and their statements as the tests declare them. `python -m validation.papers` writes docs/statements.md.

A test is marked ``@LBTG("Thm. 4.8", "The statement in words.", misprint="...")``. A further test of the same words
gives only the source. The marks are read from the files, so that a run also knows the statements that it leaves out.
"""

import ast
import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/statements.md"
GENERATED = "<!-- `python -m validation.papers` writes what follows from the tests. -->\n"


@dataclass(frozen=True)
class Paper:
    short: str  # as the reports cite it
    authors: str
    about: str

    def __call__(self, source, words=None, *, misprint=None):
        return pytest.mark.ris_source(f"{self.short}, {source}" if self.short else source, self.authors)


GRT = Paper(
    "GRT 2009",
    "Glynn, Rubino and Tuffin (2009)",
    "*Robustness properties and confidence interval reliability issues.* Its Example 1 is a small repairable system "
    "with two types of component.",
)
LBTG = Paper(
    "LBTG 2010",
    "L'Ecuyer, Blanchet, Tuffin and Glynn (2010)",
    "*Asymptotic robustness of estimators in rare-event simulation.* The inequalities between moments are tested on "
    "generated discrete laws.",
)
LT = Paper("LT 2008", "L'Ecuyer and Tuffin (2008)", "*Approximate zero-variance simulation.*")
RT = Paper(
    "RT 2012",
    "Ridder and Tuffin (2012)",
    "*Probabilistic bounded relative error property for learning rare event simulation techniques.* A learned scheme "
    "is random, so its relative error can be bounded in probability, in mean, or surely.",
)
LAM = Paper(
    "Lam 2012",
    "Lam (2012)",
    "*Efficient importance sampling under partial information.* The event is that a function μ of a sum of n steps "
    "exceeds a level, where μ can be observed only with noise. The two-stage method first finds the sum at which μ "
    "reaches the level, by t iterations of stochastic approximation. It then draws m twisted paths. The tests use "
    "normal steps and, unless a row says otherwise, μ(x) = 1.5x + 0.4 sin x. Theorem 5 is a result of Woodroffe "
    "(1972) that a proof quotes, so it has no test.",
)
OTHERS = Paper("", "Other results", "These come from other papers, or concern the library's own schemes.")
PAPERS = {"GRT": GRT, "LBTG": LBTG, "LT": LT, "RT": RT, "LAM": LAM, "OTHERS": OTHERS}


@dataclass
class Statement:
    source: str
    parts: list = field(default_factory=list)  # each is its words, with the names of its tests
    misprints: list = field(default_factory=list)

    @property
    def tests(self):
        return [test for _, tests in self.parts for test in tests]


@cache
def statements():
    """For each paper, its statements in the order of their tests. A paper's own files come first."""
    marks = [mark for file in sorted(FOLDER.rglob("test_*.py")) for mark in _marks(file)]
    found = {paper: {} for paper in PAPERS.values()}
    for paper, test, source, words, misprint, _ in sorted(marks, key=lambda mark: mark[-1]):
        statement = found[paper].setdefault(source, Statement(source))
        if words:
            statement.parts.append((words, []))
        statement.parts[-1][1].append(test)
        statement.misprints += [misprint] if misprint else []
    found[LBTG] = dict(sorted(found[LBTG].items(), key=lambda item: re.findall(r"\d", item[0])[0]))  # by section
    return {paper: [*each.values()] for paper, each in found.items()}


def _marks(file):
    """A test that serves two papers lies among those of the one that it names first."""
    for node in ast.parse(file.read_text("utf-8")).body:
        calls = [call for call in getattr(node, "decorator_list", ()) if isinstance(call, ast.Call)]
        for place, call in enumerate(call for call in calls if ast.unparse(call.func) in PAPERS):
            source, words, *_ = *map(ast.literal_eval, call.args), None
            misprint = next((ast.literal_eval(keyword.value) for keyword in call.keywords), None)
            yield PAPERS[call.func.id], node.name, source, words, misprint, place


def page():
    """The manual's page, with its introduction as it stands."""
    lines = [PAGE.read_text("utf-8").partition(GENERATED)[0] + GENERATED]
    for paper, each in statements().items():
        cited = f" The reports cite it as {paper.short}." if paper.short else ""
        lines += [f"## {paper.authors}", "", paper.about + cited, "", "| Source | Statement | Tests |", "|---|---|---|"]
        for statement in each:
            for place, (words, tests) in enumerate(statement.parts):
                lines.append(
                    f"| {'' if place else statement.source} | {words} | {', '.join(f'`{test}`' for test in tests)} |"
                )
        if misprints := [f"- {misprint}" for statement in each for misprint in statement.misprints]:
            lines += ["", "The paper needs these corrections:", "", *misprints]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
