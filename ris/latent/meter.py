"""Counts a sampler's steps, and stops one that takes too many.

Extreme random numbers can make a sound sampler loop for ever, and the loop need not call the generator. A clock would
stop it at a different place on each run. So we count the lines of the user's code that run, as a debugger would.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

LIBRARIES = {"numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names}
CALL_STEPS = 10  # what a call into a library counts for, beside a line's 1

_verdicts: dict[str, bool] = {}


class Overrun(BaseException):
    """The sampler took more steps than it was allowed. Its own ``except Exception`` does not catch this."""


def is_users(frame: FrameType) -> bool:
    """Is this the sampler's own code, and not a library's?"""
    file = frame.f_code.co_filename
    if file not in _verdicts:
        module = str(frame.f_globals.get("__name__"))
        _verdicts[file] = module.partition(".")[0] not in LIBRARIES and not module.startswith(f"{__package__}.")
    return _verdicts[file]


class Meter:
    """A running total of steps. A step takes roughly a microsecond."""

    def __init__(self) -> None:
        self.steps = 0
        self._limit = 0

    def run(self, allowed: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function, and raise `Overrun` in it once it has taken more than the steps allowed."""
        self._limit, before = self.steps + allowed, sys.gettrace()
        sys.settrace(self._on_call)
        try:
            return function(*arguments)
        finally:
            sys.settrace(before)

    def add(self, steps: int) -> None:
        """Count some steps."""
        self.steps += steps
        if self.steps > self._limit:
            self.steps = self._limit
            raise Overrun

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if _verdicts.get(frame.f_code.co_filename, True) and is_users(frame):
            return self._on_line
        if frame.f_back is not None and frame.f_back.f_trace == self._on_line:
            self.steps += CALL_STEPS
        return None

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        self.add(1)
        return self._on_line
