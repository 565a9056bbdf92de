"""Writes a report's two files."""

import os
import platform
import secrets
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

from ris import __version__
from ris.certification.record.store import dumps
from ris.certification.record.verdicts import Record
from ris.report.contents import Contents
from ris.report.page import page

PACKAGES = ("numpy", "scipy", "numba", "statsmodels")


def write_report(
    folder: Path, certificates: Sequence[Record], failures: Mapping[str, str], contents: Sequence[Contents] = ()
) -> Path:
    """``failures`` says what went wrong in each failed test. The data goes first, in case drawing fails."""
    versions = {"ris": __version__, **{p: metadata.version(p) for p in PACKAGES}, "python": platform.python_version()}
    folder.mkdir(parents=True, exist_ok=True)
    _replace(folder / "certificates.json", dumps(certificates, versions=versions, failed_tests=dict(failures)))
    _replace(folder / "index.html", page(certificates, failures, versions, contents))
    return folder / "index.html"


def _replace(path: Path, text: str) -> None:
    """A reader sees the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
