"""Counts a sampler's steps, and stops one that takes too many.

Extreme random numbers can make a sound sampler loop for ever, and the loop need not call the generator. A clock would
stop it at a different place on each run. So we count the lines of the user's code that run, as a debugger would.
"""

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from ris.steering.layout import Site

LIBRARIES = {"numpy", "scipy", "numba", "llvmlite", "pandas", *sys.stdlib_module_names}
CALL_STEPS = 10  # what a call into a library counts for, beside a line's 1

# Both are looked up at every call of the generator.
_is_users: dict[str, bool] = {}  # by file
_sites: dict[tuple[str, str, int, int], Site] = {}


class Overrun(BaseException):
    """The sampler took more steps than it was allowed. Its own ``except Exception`` does not catch this."""


def caller(method: str, is_single: bool = False) -> Site:
    """The nearest place in the user's code that led to this call."""
    frame: Any = inspect.currentframe()
    while frame.f_back and (_is_users.get(frame.f_code.co_filename) is False or not _judged(frame)):
        frame = frame.f_back
    instruction = ~frame.f_lasti if is_single else frame.f_lasti
    key = method, frame.f_code.co_filename, frame.f_code.co_firstlineno, instruction
    if key not in _sites:
        _sites[key] = Site(method, frame.f_code.co_filename, frame.f_lineno, instruction)
    return _sites[key]


def _judged(frame: FrameType) -> bool:
    """Is this the sampler's own code, and not a library's?"""
    file = frame.f_code.co_filename
    if (verdict := _is_users.get(file)) is None:
        module = str(frame.f_globals.get("__name__"))
        verdict = module.partition(".")[0] not in LIBRARIES and not module.startswith(
            (f"{__package__}.", "namedtuple_")
        )
        if not file.startswith("<"):  # code from many places shares a name like <string>
            _is_users[file] = verdict
    return verdict


def is_metered() -> bool:
    """Whether this thread is running under a meter."""
    return isinstance(getattr(sys.gettrace(), "__self__", None), Meter)


class Meter:
    """A running total of steps. A step takes roughly a microsecond."""

    def __init__(self) -> None:
        self.steps = 0
        self._limit = sys.maxsize

    def run(self, allowed: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function, and raise `Overrun` in it once it has taken more than the steps allowed."""
        if is_metered():  # as when a repaired sampler is audited: the outer meter goes on counting
            return function(*arguments)
        self._limit, before = self.steps + allowed, sys.gettrace()
        sys.settrace(self._on_call)
        try:
            return function(*arguments)
        finally:
            sys.settrace(before)
            self._limit = sys.maxsize

    def add(self, steps: int) -> None:
        """Count some steps."""
        self.steps += steps
        if self.steps > self._limit:
            self.steps = self._limit
            raise Overrun

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if _is_users.get(frame.f_code.co_filename, True) and _judged(frame):
            return self._on_line
        if frame.f_back and _is_users.get(frame.f_back.f_code.co_filename, True) and _judged(frame.f_back):
            self.steps += CALL_STEPS
        return None

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        self.steps += 1
        if self.steps > self._limit:
            raise Overrun
        return self._on_line
