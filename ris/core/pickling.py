"""Pickles that come back as they were."""

import io
import sys
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if type(value) is getattr(sys.modules.get("scipy.stats"), "Normal", None):
            return _blank, (type(value),), vars(value)
        if getattr(getattr(value, "dist", None), "name", None) == "poisson_binom":
            return _poisson_binom, (value.args, value.kwds)
        return super().reducer_override(value)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _poisson_binom(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    from scipy import stats

    return stats.poisson_binom(*args, **keywords)


def dumps(value: Any) -> bytes:
    """Plain pickle fails on local functions and classes, and spoils SciPy's ``Normal`` and ``poisson_binom``."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
