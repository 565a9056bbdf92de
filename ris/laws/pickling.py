"""Pickles of SciPy's distribution objects that come back as they were."""

import io
from typing import Any

import cloudpickle
from scipy import stats


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if type(value) is stats.Normal:
            return _blank_normal, (), vars(value)
        return super().reducer_override(value)


def _blank_normal() -> Any:
    return object.__new__(stats.Normal)


def dumps(law: Any) -> bytes:
    """Plain pickle fails on the many that are local classes, and turns any ``stats.Normal`` into a standard one."""
    _Pickler(file := io.BytesIO()).dump(law)
    return file.getvalue()
