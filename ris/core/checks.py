"""Checks of arguments, with errors that name the argument."""

import math
import tempfile
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

MOST_CHOICES = 20  # An error lists at most so many names, since a model may have thousands of labels.


def whole(name: str, value: Any, least: int = 1) -> int:
    """Accept an integer, or a float such as 1e6 that is one."""
    number: Any = value
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def between(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Accept a number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = [f"{side} {end:g}" for side, end in (("above", low), ("below", high)) if math.isfinite(end)]
        expected = f"a finite number {' and '.join(bounds)}".rstrip()
        raise ValueError(f"{name} must be {expected}, not {value!r}")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    """Accept 0, or a finite number above it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def check_frozen(role: str, law: Any, needs: tuple[str, ...] = ("rvs", "sf")) -> None:
    """Accept one scipy.stats law with valid parameters, which has the methods in ``needs``."""
    shapes_missing = getattr(law, "numargs", 0)
    if shapes_missing or not all(hasattr(law, method) for method in (*needs, "support")):
        raise TypeError(f"{role} must be a frozen scipy.stats distribution, such as stats.gamma(2), not {law!r}")
    if np.ndim(ends := law.support()) != 1 or np.isnan(ends).any():
        raise ValueError(f"{role} has invalid parameters, or more than one value for one of them")


def unknown(kind: str, name: Any, known: Iterable[str], likeness: float = 0.5) -> ValueError:
    """An error for a misspelt name, with the nearest ones among those that have this ``likeness``, from 0 to 1."""
    spelling = {word.lower(): word for word in known}
    near = [spelling[word] for word in get_close_matches(str(name).lower(), spelling, n=3, cutoff=likeness)]
    message = f"unknown {kind} {name!r}"
    if near:
        message += f"; did you mean {' or '.join(near)}?"
    elif spelling:
        message += f"; choose from {', '.join([*spelling.values()][:MOST_CHOICES])}"
    return ValueError(message)


def writable(folder: Path) -> None:
    """Make a folder and try to write in it, so that a bad one shows before the work and not after."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write in {folder}: {error.strerror}") from None
