"""The columns that a table of draws may have, and the checks on their values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ris.core.protocols import Floats
from ris.readers.files import quoted
from ris.readers.numerals import lowered

Chunk = dict[str, Floats]  # some rows of a table, by column
# Headings in lower case and without punctuation, and the columns that they mean.
SPELLINGS = {"epsilon": "eps", "ε": "eps", "lny": "log_y", "lnl": "log_l", "lntruth": "log_truth"} | {
    name.replace("_", ""): name for name in ("eps", "y", "log_y", "truth", "log_truth", "log_l", "work")
}
# A column's values must lie strictly above its entry here. Work may be 0, and log_y and log_l may be -inf.
LEAST = {"eps": -np.inf, "y": -np.inf, "truth": 0.0, "log_truth": -np.inf, "work": -5e-324}
OPTIONAL = {"truth", "log_truth", "log_l", "work"}  # their cells may be left out, and are then NaN
TOO_SMALL = 1e-315  # below this a float has lost most of its digits


def bare(heading: str) -> str:
    """A heading in lower case and without punctuation."""
    return re.sub(r"[\W_]+", "", lowered(heading))


def known(heading: str) -> str | None:
    """The column that a heading means, or None for one that is ignored."""
    return SPELLINGS.get(bare(heading))


def are_among(given: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether the user's names only pick from columns that the file already names."""
    return {*map(known, given)} <= {*map(known, headings)} - {None}


def _renamed(headings: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    if are_among(given, headings):
        return [heading if known(heading) in map(known, given) else "" for heading in headings]
    if any(heading.strip() for heading in headings[len(given) :]) or len(given) > len(headings):
        raise ValueError(f"--columns names {len(given)} columns, but the file has {len(headings)}")
    for own, name in zip(map(known, headings), map(known, given), strict=False):
        if own and name and own != name and name in map(known, headings):
            raise ValueError(f"--columns puts {name} where the header has {own}; give the names in the file's order")
    return given


def chosen(headings: Sequence[str], given: Sequence[str] | None = None) -> dict[str, int]:
    """Where each known column stands. Names that the user has given pick from the headings, or else replace them."""
    places: dict[str, int] = {}
    for place, name in enumerate(map(known, _renamed(headings, given) if given else headings)):
        if name in places:
            raise ValueError(f"two columns are named {name}")
        if name:
            places[name] = place
    for name in ("y", "truth"):
        if {name, f"log_{name}"} <= places.keys():
            raise ValueError(f"there are columns for both {name} and log_{name}; keep one")
    if not {"y", "log_y"} & places.keys():
        raise ValueError(
            f"there is no column y or log_y among {quoted(','.join(given or headings))}; name one with --columns"
        )
    return places


def valid(name: str, values: Any) -> Any:
    """Whether a column may hold a value, or each of an array of values."""
    is_left_out = (values != values) & (name in OPTIONAL)
    return is_left_out | (values < np.inf) & (name not in LEAST or values > LEAST[name])


def complaint(name: str, value: float) -> str:
    """What to say of a value that is not valid."""
    hint = "; give log_truth where it underflows" if name == "truth" and value == 0 else ""
    return f"{name} is {'NaN' if np.isnan(value) else value}, which it cannot be{hint}"
