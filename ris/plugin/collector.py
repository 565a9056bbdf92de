"""Gathers the certificates and failures of all workers in the controlling process, and writes them out."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from ris.plugin.crashes import MOST_CHARACTERS

if TYPE_CHECKING:
    from ris.certificate import Certificate
    from ris.report.contents import Contents


class Collector:
    """It has no properties, because pytest before 8.3.3 evaluates those of a plugin while it looks for fixtures."""

    def __init__(self, config: pytest.Config, seed: int) -> None:
        self.config, self.seed = config, seed
        self.tests: dict[str, dict[str, Any]] = {}  # what the set-up report said, by node id, as are the next two
        self.by_test: dict[str, str] = {}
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
            self.by_test.pop(report.nodeid, None)
            self.failures.pop(report.nodeid, None)
        if test := getattr(report, "ris_test", None):
            self.tests[report.nodeid] = test
        if text := getattr(report, "ris_certificates", None):
            self.by_test[report.nodeid] = text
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
        from ris.certification.record.store import loads
        from ris.report.gate import step_summary

        self.certificates = [found for _, text in sorted(self.by_test.items()) for found in loads(text, Certificate)]
        failures = dict(map(self._failure, sorted(self.failures)))
        if (self.certificates or failures) and (summary := os.environ.get("GITHUB_STEP_SUMMARY")):
            with suppress(OSError), open(self.config.invocation_params.dir / summary, "a", encoding="utf-8") as file:
                file.write(step_summary(self.certificates, failures))
        if self.folder:
            from ris.report.folder import write_report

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
        from ris.report.gate import closing_table, passes

        profile = self.config.getoption("ris_profile")
        terminalreporter.section(f"ris: --ris-seed {self.seed} --ris-profile {profile}")
        is_brief = self.contents and self.config.getoption("verbose") <= 0
        shown = [certificate for certificate in self.certificates if not (is_brief and passes(certificate))]
        for line, as_expected in closing_table(shown) if shown or not is_brief else ():
            terminalreporter.line(line, red=not as_expected)
        if self.page:
            terminalreporter.line(f"report: {self.page}")
