"""Compilation of kernels. Only modules that are imported on first use may import this one."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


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
    """A helper of the kernels in the same file; numba's cache does not see edits in other files.

    It may not allocate: counting references to its arguments would cost more than its work, and is switched off.
    """
    return numba.njit(
        nogil=True, error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)
