"""Counts a sampler's steps, and stops one that takes too many.

Extreme random numbers can make a sound sampler loop for ever, and the loop need not call the generator. A clock would
stop it at a different place on each run. So we count the lines of the user's code that run, as a debugger would.
"""

import gc
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from ris.steering.layout import Site

LIBRARIES = {"numpy", "scipy", "numba", "llvmlite", "pandas", *sys.stdlib_module_names}
OURS = (f"{__package__}.", "ris.laws.", "namedtuple_")  # The modules that begin so count as libraries too.
REFILL = "Tape.refill"  # Compiled code calls this method, which counts its own steps.
CALL_STEPS = 10  # A call into a library counts as so many steps, and a line as one.

# Both are looked up at every call of the generator.
_verdicts: dict[str, bool] = {}  # by file
_sites: dict[tuple[str, str, int, int], Site] = {}


class Overrun(BaseException):
    """The sampler took more steps than it was allowed. Its own ``except Exception`` does not catch this."""


def caller(method: str | Site, is_single: bool = False) -> Site:
    """The nearest place in the user's code that led to this call. Compiled code gives its own."""
    if isinstance(method, Site):
        return method
    frame: Any = sys._getframe(2)  # noqa: SLF001
    while not (_verdicts.get((code := frame.f_code).co_filename, True) and is_users(frame)) and frame.f_back:
        frame = frame.f_back
    instruction = ~frame.f_lasti if is_single else frame.f_lasti
    if (site := _sites.get(key := (method, code.co_filename, code.co_firstlineno, instruction))) is None:
        site = _sites[key] = Site(method, code.co_filename, frame.f_lineno, instruction)
    return site


def is_users(frame: FrameType) -> bool:
    """Is this the sampler's own code, and not a library's?"""
    file = frame.f_code.co_filename
    if (verdict := _verdicts.get(file)) is None:
        module = str(frame.f_globals.get("__name__"))
        verdict = module.partition(".")[0] not in LIBRARIES and not module.startswith(OURS)
        if not file.startswith("<"):  # code from many places shares a name like <string>
            _verdicts[file] = verdict
    return verdict


def is_metered() -> bool:
    """Whether this thread is running under a meter."""
    return isinstance(getattr(sys.gettrace(), "__self__", None), Meter)


def count_step() -> None:
    """Add a step to this thread's meter, if it has one."""
    if is_metered():
        sys.gettrace().__self__.add(1)  # type: ignore[union-attr]


class paused:
    """Stops this thread's meter, for work that is not the sampler's. It is a class, since that is quickest."""

    def __enter__(self) -> None:
        self._trace = trace if isinstance(getattr(trace := sys.gettrace(), "__self__", None), Meter) else None
        if self._trace:
            sys.settrace(None)

    def __exit__(self, *error: object) -> None:
        if self._trace:
            sys.settrace(self._trace)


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
        collects = gc.isenabled()
        gc.disable()  # A collection comes at any time, and runs finalisers and callbacks whose lines would count.
        sys.settrace(self._on_call)
        try:
            return function(*arguments)
        finally:
            sys.settrace(before)
            self._limit = sys.maxsize
            if collects:
                gc.enable()

    def add(self, steps: int) -> None:
        """Count some steps."""
        self.steps += steps
        if self.steps > self._limit:
            self.steps = self._limit
            raise Overrun

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if _verdicts.get(frame.f_code.co_filename, True) and is_users(frame):
            return self._on_line
        if frame.f_back and _verdicts.get(frame.f_back.f_code.co_filename, True) and is_users(frame.f_back):
            self.steps += CALL_STEPS * (frame.f_code.co_qualname != REFILL)
        return None

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        self.steps += 1
        if self.steps > self._limit:
            raise Overrun
        return self._on_line
