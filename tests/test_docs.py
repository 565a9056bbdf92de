"""Runs the manual, a page at a time in an empty folder.

A block with a title is a file. Other Python blocks are executed, and a comment beside a `print` shows how its output
begins. In a console block, each command must end with the status that its comment names, or else with 0, and must print
each line shown. Three dots stand for any text.

Words must be as shown, and figures right to the digits shown. A sampled figure comes with its error or its interval,
and may also be off by five standard errors, its own and the run's together. If errors are normal, a figure that lies
within two of its own errors of the truth raises a false alarm in under 5e-6 of runs, on any seed. A sampled figure
that is printed with no error must be left out, or cut to digits that no seed changes.

A process spends seconds on its imports. So one is started only for the workflow's pytest, for the manual's first use of
each command of `ris`, and for a line that needs a shell. The other lines run in this process.
"""

import ast
import math
import os
import re
import shlex
import subprocess
import sys
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import pytest

import ris
from ris.cli import main
from tools import reference
from validation import papers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.M | re.S)
RIS_LINES = [line for page in PAGES for line in re.findall(r"^\$ (ris .*)", page.read_text("utf-8"), re.M)]
FIRST_USES = {line.split()[1]: line for line in reversed(RIS_LINES)}.values()
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\d|\.\d|e[-+]?\d)"
FIGURE = rf"{NUMBER}(?: ± {NUMBER}%)?(?:, 95% interval \[{NUMBER}, {NUMBER}\])?"
DEVIATIONS = 5
ERROR_FACTOR = 10  # An error varies from run to run, so only its order is compared.


def read(figure):
    """A figure's value, its relative error or else 0, and whether its interval fits those."""
    value, *rest = map(Decimal, re.findall(NUMBER, figure.replace("95% interval", "")))
    errors = [rest.pop(0) / 100] if "±" in figure else []
    errors += [(rest[1] - rest[0]) / (4 * abs(value))] if rest else []
    fits = not rest or (rest[0] <= value <= rest[1] and max(errors) <= Decimal("1.25") * min(errors))
    return value, float(errors[0]) if errors else 0, fits


def agree(shown, printed):
    (value, error, fits), (found, found_error, _) = read(shown), read(printed)
    half_digit = Decimal(5).scaleb(value.as_tuple().exponent - 1)
    if not fits or (error and not error / ERROR_FACTOR <= found_error <= error * ERROR_FACTOR):
        return False
    factor = Decimal(math.exp(DEVIATIONS * math.hypot(error, found_error)))
    low, high = sorted([found / factor, found * factor])
    return low - half_digit <= value <= high + half_digit


def is_printed(line, printed):
    """Is the line in the output, however that is wrapped, with figures that agree?"""
    line = " ".join(line.split())
    words = (".*?".join(map(re.escape, re.split(r" ?\.\.\. ?", text))) for text in re.split(FIGURE, line))
    matches = re.finditer(f"({FIGURE})".join(words), " ".join(printed.split()))
    return any(all(map(agree, re.findall(FIGURE, line), match.groups())) for match in matches)


def execute(body, page, names, capsys):
    for statement in ast.parse(body).body:
        capsys.readouterr()
        exec(compile(ast.Module([statement], []), page, "exec"), names)
        code, _, shown = body.splitlines()[statement.end_lineno - 1].partition("  # ")
        if code.startswith("print("):
            printed = capsys.readouterr().out
            assert is_printed(f"> {shown}", f"> {printed}"), f"{code} shows {shown}, but prints {printed}"


def in_a_shell(line):
    done = subprocess.run(line, shell=True, capture_output=True, encoding="utf-8")
    return done.returncode, done.stdout + done.stderr


@pytest.fixture
def run(run_pytest, capsys):
    """Gives a line's status, and all that it printed."""

    def run(line):
        program, *arguments = shlex.split(line, comments=True)
        if program not in ("ris", "pytest") or line in FIRST_USES or re.search(r"[][$`|&;<>(){}*?~]", line):
            return in_a_shell(line)
        if program == "pytest":
            result = run_pytest(*arguments)
            return result.ret, result.stdout.str()
        capsys.readouterr()
        try:
            status = main(arguments)
        except SystemExit as stop:  # as after --help
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


def check(run, line, shown=""):
    (status, printed), named = run(line), re.search(r"# exits with (\d)", line)
    assert status == (int(named[1]) if named else 0), printed
    assert not [each for each in shown.splitlines() if not is_printed(each, printed)], printed


@each_page
def test_the_examples(page, tmp_path, monkeypatch, request, run, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("GITHUB_STEP_SUMMARY", raising=False)
    monkeypatch.setenv("PYTEST_XDIST_AUTO_NUM_WORKERS", "1")  # for the workflow's -n auto
    if "SCHEDULER" in text:
        monkeypatch.setenv("SCHEDULER", request.getfixturevalue("own_client").scheduler.address)
    for language, title, body in BLOCK.findall(text):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(body, "utf-8")
        if language == "yaml":
            check(in_a_shell, re.search(r"run: >?\s*(pytest .*)", body)[1])
        elif language == "console":
            for step in re.split(r"^\$ ", body, flags=re.M)[1:]:
                check(run, *step.split("\n", 1))
        elif language == "sh":  # these install the project or run its suites, so they are only looked up
            assert all(f"\n{goal}:" in (ROOT / "Makefile").read_text() for goal in re.findall(r"make (\w+)", body))
            assert all(find_spec(module) for module in re.findall(r"python -m ([\w.]+)", body))
        elif not title and language != "text":
            assert language == "python"
            execute(body, page.name, names, capsys)


@pytest.mark.parametrize(
    ("right", "wrong", "printed"),
    [
        ("0.00097752 (exact", "0.00097753 (exact", "0.0009775171065 (exact; ln = -6.930494766)"),
        ("ln = -6.93", "ln = 6.93", "0.0009775171065 (exact; ln = -6.930494766)"),
        ("1e-400", "1e-401", "1e-400 (exact; ln = -921.0340372)"),
        ("1.17e-589 ± 0.7%", "1.22e-589 ± 0.7%", "1.135e-589 ± 0.74%, 95% interval [1.119e-589, 1.152e-589]"),
        ("8.7e-19 ± 14%", "8.7e-18 ± 14%", "1.3e-18 ± 15%, 95% interval [9.2e-19, 1.68e-18]"),
        ("1.00 ± 2%", "1.00 ± 20%", "1 ± 1%, 95% interval [0.98, 1.02]"),
        ("1 ± 1%, 95% interval [0.98, 1.02]", "1 ± 1%, 95% interval [0.9, 1.1]", "1 ± 1%, 95% interval [0.98, 1.02]"),
        ("35.1, 95% interval [35, 35.2]", "36.1, 95% interval [36, 36.2]", "35.01, 95% interval [34.94, 35.12]"),
        ("is 0.5 times ... point 4", "is 0.6 times ... point 4", "It is 0.4999 times the\ntruth at point 4."),
        ("BRE  holds", "LE  holds", "LE  fails\nBRE holds"),
    ],
)
def test_a_wrong_figure_is_noticed(right, wrong, printed):
    assert is_printed(right, printed)
    assert not is_printed(wrong, printed)


def test_a_wrong_example_fails(run, capsys):
    with pytest.raises(AssertionError, match=r"shows 0\.34, but prints 0\.333"):
        execute("print(2 / 3)  # 0.67\nprint(1 / 3)  # 0.34\n", "page", {}, capsys)
    with pytest.raises(AssertionError, match="usage"):
        check(run, "ris --help", "exit status: 9 done")


@each_page
def test_the_links(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if heading:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")


def test_the_statements_page_is_what_the_tests_say():
    assert papers.PAGE.read_text("utf-8") == papers.page(), "run python -m validation.papers"


def test_the_readme_counts_the_statements():
    misprinted = [bool(one.misprints) for each in papers.statements().values() for one in each]
    counts = f"{misprinted.count(False)} held, 0 failed, {misprinted.count(True)} corrected"
    assert f"In all: {counts}" in PAGES[0].read_text("utf-8")


def test_the_reference_is_what_the_docstrings_say():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run python -m tools.reference"


def test_the_reference_names_nothing_internal():
    """An address or a class of NumPy's in a default would also differ between machines."""
    page = reference.page()
    assert set(re.findall(r"\bris\.(\w+)", page)) <= set(ris.__all__)
    assert not re.search(r"\b0x|\bnp\.|\bnumpy\.|\b_\w+=", page)


def test_every_test_of_the_certification_run_has_a_statement():
    nodes = (node for file in ROOT.glob("validation/**/test_*.py") for node in ast.parse(file.read_text("utf-8")).body)
    tests = [node.name for node in nodes if isinstance(node, ast.FunctionDef) and node.name.startswith("test_")]
    assert sorted(tests) == sorted(
        {test for each in papers.statements().values() for one in each for test in one.tests}
    )
