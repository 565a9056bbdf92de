"""Gathers the certificates and failures of all workers in the controlling process, and writes them out."""

import ast
import linecache
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pluggy
import pytest

if TYPE_CHECKING:
    from ris.certificate import Certificate
    from ris.report.gate import Contents


MOST_LINES = 8  # A failure shows so many lines of the user's code, the innermost ones.
MOST_CHARACTERS = 1500  # A longer message is cut.
RIS = Path(__file__).parents[1]  # The library's own frames are left out.
STANDARD = Path(sysconfig.get_path("stdlib"))
# So are those of pytest and pluggy.
RUNNERS = (Path(pluggy.__file__).parent, Path(pytest.__file__).parents[1] / "_pytest")
SHIPPED = "<dynamic-code>"  # in place of its file, in code that a recent cloudpickle has sent to a worker
FRAME = re.compile(r'^[ |]*File "(.+)", line (\d+), in (.+)$', re.MULTILINE)


class Collector:
    """It has no properties, because pytest before 8.3.3 evaluates those of a plugin while it looks for fixtures."""

    def __init__(self, config: pytest.Config, seed: int) -> None:
        self.config, self.seed = config, seed
        self.tests: dict[str, dict[str, Any]] = {}  # what the set-up report said, by node id, as are the next three
        self.by_test: dict[str, str] = {}
        self.lines: dict[str, list[list[tuple[str, bool]]]] = {}  # of the closing table, for each certificate
        self.failures: dict[str, list[str]] = {}
        self.certificates: list[Certificate] = []
        self.page: Path | None = None
        self.contents: list[Contents] = []  # a suite that has its own summary sets this before the session ends
        self.folder = (folder := config.getoption("ris_report")) and config.invocation_params.dir / folder
        try:
            if self.folder:
                from ris.core.checks import writable

                writable(self.folder)
        except OSError as error:
            raise pytest.UsageError(f"--ris-report: {error}") from None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """Keep a test's certificates and its failure. Of a test that is rerun, only the last attempt counts."""
        if report.when == "setup" and getattr(report, "rerun", False):
            for kept in (self.by_test, self.lines, self.failures):
                kept.pop(report.nodeid, None)
        if test := getattr(report, "ris_test", None):
            self.tests[report.nodeid] = test
        if text := getattr(report, "ris_certificates", None):
            self.by_test[report.nodeid] = text
            self.lines[report.nodeid] = getattr(report, "ris_lines", [])
        self.pytest_collectreport(report)

    def pytest_collectreport(self, report: pytest.CollectReport | pytest.TestReport) -> None:
        """Keep what went wrong. xdist reports a crashed worker's test in this way too, with no traceback."""
        if not report.failed:
            return
        why = getattr(report, "ris_failure", None)
        if not why:
            place = self.tests.get(report.nodeid, {}).get("place", "")
            why = f"{place}\n{str(report.longrepr)[-MOST_CHARACTERS:]}".strip()
        self.failures.setdefault(report.nodeid, []).append(why)

    def pytest_sessionfinish(self) -> None:
        """Write the report, and GitHub's summary. A run that makes no use of ris gets neither."""
        is_gated = self.by_test or any(self.tests.get(node, {}).get("gated") for node in self.failures)
        if self.config.option.collectonly or not (self.folder or is_gated):
            return
        from ris.certificate import Certificate
        from ris.certification.record import loads
        from ris.report.gate import step_summary

        self.certificates = [found for _, text in sorted(self.by_test.items()) for found in loads(text, Certificate)]
        failures = dict(map(self._failure, sorted(self.failures)))
        if (self.certificates or failures) and (summary := os.environ.get("GITHUB_STEP_SUMMARY")):
            with suppress(OSError), open(self.config.invocation_params.dir / summary, "a", encoding="utf-8") as file:
                file.write(step_summary(self.certificates, failures))
        if self.folder:
            from ris.report.page import write_report

            self.page = write_report(self.folder, self.certificates, failures, self.contents)

    def _failure(self, node: str) -> tuple[str, str]:
        """The test's name as its certificates have it, and all that went wrong in it."""
        test = self.tests.get(node, {})
        why = "\n\n".join(dict.fromkeys(self.failures[node]))
        if (replay := test.get("replay")) and replay not in why:
            why += f"\nReplay: {replay}"
        return test.get("name", node), why

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        """Print the table of verdicts."""
        if not (self.certificates or self.page or self.contents):
            return
        from ris.report.gate import CLOSING_HEADINGS, passes

        profile = self.config.getoption("ris_profile")
        terminalreporter.section(f"ris: --ris-seed {self.seed} --ris-profile {profile}")
        is_brief = self.contents and self.config.getoption("verbose") <= 0
        blocks = zip(
            self.certificates, (lines for node in sorted(self.lines) for lines in self.lines[node]), strict=False
        )
        shown = [line for certificate, lines in blocks if not (is_brief and passes(certificate)) for line in lines]
        for line, as_expected in [(CLOSING_HEADINGS, True), *shown] if shown or not is_brief else ():
            terminalreporter.line(line, red=not as_expected)
        if self.page:
            terminalreporter.line(f"report: {self.page}")


# A failure in short: the lines of the user's own code that led to it, and its message.


def described(error: BaseException, test_file: Path, folder: Path) -> str | None:
    """Files under ``folder`` are named from there. None if no line of the user's led to the error."""
    errors = list(_causes(error))
    frames = dict.fromkeys(frame for cause in errors for frame in _users_frames(cause, test_file))
    if not frames:
        return None
    lines = []
    for file, number, function in list(frames)[-MOST_LINES:]:
        name = file.relative_to(folder) if file.is_relative_to(folder) else file
        lines += [f"{name}:{number}: in {function}", f"    {linecache.getline(str(file), number).strip()}"]
    single = next((cause for cause in errors if not isinstance(cause, BaseExceptionGroup)), error)
    return "\n".join([*lines, "".join(traceback.format_exception_only(single)).strip()[:MOST_CHARACTERS]])


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and then what it was raised from. A group is followed into its first member."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__


def _users_frames(error: BaseException, test_file: Path) -> Iterator[tuple[Path, int, str]]:
    """Outermost first. An installed package's frame counts if ris called it, as it would call a sampler."""
    for stack in _stacks(error):
        for (caller, *_), (file, number, function) in pairwise([("", "", ""), *stack]):
            path = Path(file)
            is_called = _is_installed(path) and Path(caller).is_relative_to(RIS) and not path.is_relative_to(RIS)
            if file == SHIPPED:
                yield _home(function, int(number), test_file), int(number), function
            elif path == test_file or _is_users(path) or is_called:
                yield path, int(number), function


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & {*path.parts})


def _is_users(path: Path) -> bool:
    """Cython's paths are relative, as are names like <string>."""
    return (
        path.is_absolute() and not _is_installed(path) and not any(map(path.is_relative_to, (STANDARD, RIS, *RUNNERS)))
    )


def _home(function: str, line: int, test_file: Path) -> Path:
    """The one file of the user's that has this function at this line. If there are several, it stays unnamed."""
    loaded = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
    homes = set()
    for file in {test_file, *filter(_is_users, (Path(name) for name in loaded if isinstance(name, str)))}:
        with suppress(OSError, SyntaxError, ValueError):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.Lambda) and getattr(node, "name", "<lambda>") == function:
                    if node.lineno <= line <= (node.end_lineno or line):
                        homes.add(file)
    return homes.pop() if len(homes) == 1 else Path(SHIPPED)


def _stacks(error: BaseException) -> list[list[tuple[str, str, str]]]:
    """An error in a worker process comes with a cause that holds its tracebacks as text, the innermost first."""
    if error.__traceback__:
        frames = traceback.walk_tb(error.__traceback__)
        return [[(frame.f_code.co_filename, str(number or 0), frame.f_code.co_name) for frame, number in frames]]
    text = "".join(traceback.format_exception_only(error))
    return [FRAME.findall(part) for part in reversed(text.split("Traceback (most recent call last):"))]
