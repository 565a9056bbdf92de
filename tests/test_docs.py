"""Runs the manual, a page at a time in an empty folder.

A block with a title is a file. Other Python blocks are executed. In a console block, each command must end with the
status that its comment names, or else with 0, and must print the words shown; figures may differ.

A process spends seconds on its imports. So one is started only for the workflow's pytest, for the manual's first use of
each command of `ris`, and for a line that needs a shell. The other lines run in this process.
"""

import ast
import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from ris.cli import main
from validation import papers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.M | re.S)
RIS_LINES = [line for page in PAGES for line in re.findall(r"^\$ (ris .*)", page.read_text("utf-8"), re.M)]
FIRST_USES = {line.split()[1]: line for line in reversed(RIS_LINES)}.values()
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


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
    assert not {*re.findall("[A-Za-z]{3,}", shown)} - {*re.findall("[A-Za-z]{3,}", printed)}, printed


@each_page
def test_the_examples(page, tmp_path, monkeypatch, request, run):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("GITHUB_STEP_SUMMARY", raising=False)
    monkeypatch.setenv("PYTEST_XDIST_AUTO_NUM_WORKERS", "1")  # for the workflow's -n auto
    if "$SCHEDULER" in text:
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
            exec(compile(body, page.name, "exec"), names)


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


def test_every_test_of_the_certification_run_has_a_statement():
    nodes = (node for file in ROOT.glob("validation/**/test_*.py") for node in ast.parse(file.read_text("utf-8")).body)
    tests = [node.name for node in nodes if isinstance(node, ast.FunctionDef) and node.name.startswith("test_")]
    assert sorted(tests) == sorted(
        {test for each in papers.statements().values() for one in each for test in one.tests}
    )
