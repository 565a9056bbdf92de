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
    """``failures`` says what went wrong in each failed test. Both files are drafted before either is replaced."""
    versions = {"ris": __version__, **{p: metadata.version(p) for p in PACKAGES}, "python": platform.python_version()}
    folder.mkdir(parents=True, exist_ok=True)
    texts = {
        "certificates.json": dumps(certificates, versions=versions, failed_tests=dict(failures)),
        "index.html": page(certificates, failures, versions, contents),
    }
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}" for name in texts}
    try:
        for name, draft in drafts.items():
            with draft.open("w", encoding="utf-8") as file:
                file.write(texts[name])
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return folder / "index.html"
