"""Pickles that come back as they were."""

import io
import sys
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if type(value) is getattr(sys.modules.get("scipy.stats"), "Normal", None):
            return _blank, (type(value),), vars(value)
        return super().reducer_override(value)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def dumps(value: Any) -> bytes:
    """Plain pickle fails on local functions and classes, and turns any ``scipy.stats.Normal`` into a standard one."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
