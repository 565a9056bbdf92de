"""The columns that a table of draws may have, and the checks on their values."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ris.core.protocols import Floats

Chunk = dict[str, Floats]  # some rows of a table, by column
# Headings in lower case and without punctuation, and the columns that they mean.
SPELLINGS = {"epsilon": "eps", "ε": "eps", "lny": "log_y", "lnl": "log_l", "lntruth": "log_truth"} | {
    name.replace("_", ""): name for name in ("eps", "y", "log_y", "truth", "log_truth", "log_l", "work")
}
# A column's values must lie strictly above its entry here. Work may be 0, and log_y and log_l may be -inf.
LEAST = {"eps": -np.inf, "y": -np.inf, "truth": 0.0, "log_truth": -np.inf, "work": -5e-324}


def known(heading: str) -> str | None:
    """The column that a heading means, or None for one that is ignored."""
    return SPELLINGS.get(re.sub(r"[\W_]+", "", heading.lower()))


def chosen(headings: Iterable[str]) -> dict[str, int]:
    """Where each known column stands."""
    places: dict[str, int] = {}
    for place, name in enumerate(map(known, headings)):
        if name in places:
            raise ValueError(f"two columns are named {name}")
        if name:
            places[name] = place
    for name in ("y", "truth"):
        if {name, f"log_{name}"} <= places.keys():
            raise ValueError(f"there are columns for both {name} and log_{name}; keep one")
    if not {"y", "log_y"} & places.keys():
        raise ValueError("there is no column y or log_y")
    return places


def valid(name: str, values: Any) -> Any:
    """Whether a column may hold a value, or each of an array of values."""
    return (values < np.inf) & (name not in LEAST or values > LEAST[name])


def complaint(name: str, value: float) -> str:
    """What to say of a value that is not valid."""
    hint = "; give log_truth where it underflows" if name == "truth" and value == 0 else ""
    return f"{name} is {'NaN' if np.isnan(value) else value}, which it cannot be{hint}"
