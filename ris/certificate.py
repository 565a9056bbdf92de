"""The certificate that users hold: the record of a certification, which can also draw and write itself."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ris.certification.record import Record, loads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Certificate(Record):
    """The result of `ris.certify`: a mapping from each claim, under any spelling of it, to its `Verdict`.

    It is true only if every claim holds and everything in ``refutes`` fails, so that ``assert ris.certify(...)`` cannot
    pass by accident. The pytest fixture checks that itself, and its certificates are true only if every verdict holds.

    Attributes:
        verdicts: The verdicts, under the spellings that the claims were given in.
        points: The figures at each point of the sweep, mildest first.
        seed: The seed that repeats the run. It is None for a table of draws.
        settings: ``alpha``, ``n``, ``budget`` and the other options of the run.
        notes: What a reader should know besides, such as which points were anchored.
        name: The test or file that it is about.
        source: The statement that the test asserts.
        replay: A command that repeats the run.

    Example:
        >>> import ris
        >>> def scheme(e):
        ...     return lambda n, rng: 2 * e * rng.random(n)
        >>> certificate = ris.certify(scheme, [1e-2, 1e-4, 1e-8], "BRE", audit=False)
        >>> bool(certificate), certificate["BRM-2"].outcome, len(certificate.points)
        (True, 'holds', 3)
    """

    # Matplotlib takes half a second to load, so the report is imported when it is asked for.
    def plot(self) -> "Figure":
        """Draw the moments against rarity, the coverage functions, and the estimates over their anchors.

        Returns:
            A Matplotlib figure with a panel for each.
        """
        from ris.report.plots import figure

        return figure(self)

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write index.html and certificates.json.

        Args:
            folder: Where to write them. It is made if need be.

        Returns:
            The path of the page.
        """
        from ris.report.page import write_report

        return write_report(Path(folder), [self], {})

    def _repr_html_(self) -> str:
        from ris.report.page import for_notebook

        return for_notebook(self)


def read_certificates(path: str | os.PathLike[str]) -> list[Certificate]:
    """Read the certificates of a report, written by this or any earlier release.

    Args:
        path: The file certificates.json, or its folder.

    Returns:
        The certificates, in the order of the report.

    Raises:
        ValueError: If the file is damaged, or is from a later release. The message says where.

    Example:
        >>> import ris
        >>> certificate = ris.certify(lambda e: lambda n, rng: [e] * n, [1e-2, 1e-4, 1e-8], "BRE", n=100)
        >>> page = certificate.report("report")
        >>> ris.read_certificates("report") == [certificate]
        True
    """
    file = Path(path, "certificates.json") if Path(path).is_dir() else Path(path)
    try:
        return loads(file.read_bytes(), Certificate)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file}: {error}") from None
