"""Compilation of kernels. Only modules that are imported on first use may import this one."""

import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import is_jitted

from ris.core import progress

F = TypeVar("F", bound=Callable[..., Any])

COMPILING = "ris: compiling inner loops. That takes some seconds, and only the first time that each is used."


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says, once, why the wait is long. numba sends no event for a kernel that it finds in its cache."""

    is_due = True

    def on_start(self, event: Any) -> None:
        if self.is_due and event.data["dispatcher"].py_func.__module__.startswith("ris.") and progress.is_watched():
            self.is_due = False
            print(COMPILING, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: F) -> F:
    """Compile without the GIL and without fastmath, cached on disk where some folder is writable.

    Call each kernel with one set of argument types. Processes that fill a cache at the same time then write the
    same entry, and cannot pair one's index with another's code.
    """
    try:
        return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, cache=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)


def inline(function: F) -> F:
    """A helper of kernels. numba's cache does not see an edit to one that is in another file than its kernel.

    It may not allocate: counting references to its arguments would cost more than its work, and is switched off.
    """
    return numba.njit(
        nogil=True, error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)


def interpreted(compiled: F) -> F:
    """The same kernel, with its helpers, as plain Python. On a small input it ends before the compiler would."""
    source = compiled.py_func  # type: ignore[attr-defined]
    names = dict(source.__globals__)
    for name, value in source.__globals__.items():
        if is_jitted(value) and value.py_func.__module__ != source.__module__:
            names[name] = interpreted(value)
        elif is_jitted(value):
            names[name] = FunctionType(value.py_func.__code__, names, name, value.py_func.__defaults__)
    twin: F = names[source.__name__]
    return twin
