"""Calls a user's g, which may raise, be undefined, or be written for one row."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ris.core.protocols import Floats

Function = Callable[[Floats], ArrayLike]

ONE_ROW = (
    "g seems to be written for one row of inputs, but it is called with an (n, d) array and must return a real number "
    "for each of the n rows. Write it with columns such as x[:, 0], and np.where in place of `if`; or pass "
    "vectorized=False"
)


def strictly(g: Function, x: Floats) -> Floats:
    """g at each row. Where it raises or is NaN, the error gives the input."""
    try:
        answer = _call(g, x)
    except Exception as error:
        if _takes_one_row(g, x):
            raise ValueError(f"{ONE_ROW}. It raised {type(error).__name__}: {error}") from error
        if len(x) == 1:
            raise ValueError(f"g raised {type(error).__name__} at x = {_shown(x[0])}: {error}") from error
        return np.concatenate([strictly(g, half) for half in np.array_split(x, 2)])
    values = _checked(answer, g, x)
    if np.isnan(values).any():
        raise ValueError(f"g is NaN at x = {_shown(x[np.isnan(values)][0])}")
    return values


def leniently(g: Function, u: Floats) -> Floats:
    """g at each row, and NaN where it raises. Those rows are found by halving. g may not change its argument."""
    try:
        with np.errstate(all="ignore"):
            answer = np.asarray(g(u))
    except Exception:
        if len(u) == 1:
            return np.full(1, np.nan)
        return np.concatenate([leniently(g, half) for half in np.array_split(u, 2)])
    return _checked(answer, g, u)


def row_by_row(g: Function, x: Floats, *, strict: bool) -> Floats:
    """A function of one row, at each row. Where it raises or is NaN, the result is an error or else NaN."""
    values = np.full(len(x), np.nan)
    for at, row in enumerate(x):
        try:
            answer = _call(g, row)
        except Exception as error:
            if strict:
                raise ValueError(f"g raised {type(error).__name__} at x = {_shown(row)}: {error}") from error
            continue
        if answer.size != 1 or answer.dtype.kind not in "iufc":
            if strict:
                raise ValueError(f"with vectorized=False, g must return one real number, not {answer!r:.60}")
            continue
        values[at] = _checked(answer, g, row[None])[0]
        if strict and np.isnan(values[at]):
            raise ValueError(f"g is NaN at x = {_shown(row)}")
    return values


def _call(g: Function, x: Floats) -> np.ndarray:
    """g gets a copy, since it may change its argument and the rows may be needed again."""
    with np.errstate(all="ignore"):
        return np.asarray(g(x.copy(order="K")))


def _checked(answer: np.ndarray, g: Function, x: Floats) -> Floats:
    if answer.dtype.kind == "c":  # as from Python's own power of a negative number
        answer = np.where(answer.imag == 0, answer.real, np.nan)
    has_rows = answer.shape in ((len(x),), (len(x), 1)) or answer.size == len(x) == 1
    if has_rows and answer.dtype.kind in "iuf":
        return answer.ravel().astype(float, copy=False)
    if not has_rows and _takes_one_row(g, x):
        raise ValueError(f"{ONE_ROW}. It returned the shape {answer.shape} for {len(x)} rows")
    raise ValueError(f"g must return a real number for each of the {len(x)} rows, not {answer.dtype} {answer.shape}")


def _takes_one_row(g: Function, x: Floats) -> bool:
    """Whether g makes a number of a row alone, and not of an array that holds that row several times."""
    return _shape(g, x[0]) == () and _shape(g, x[[0] * (x.shape[1] + 1)]) != (x.shape[1] + 1,)


def _shape(g: Function, x: Floats) -> tuple[int, ...] | None:
    try:
        return _call(g, x).shape
    except Exception:
        return None


def _shown(row: Floats) -> str:
    return np.array2string(row, precision=6, threshold=200, separator=", ", max_line_width=10_000)
