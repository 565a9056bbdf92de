"""Stops Python code that has run for too long, as Ctrl-C would, in whichever thread it runs.

Signals reach only the main thread, and tracing every line is ten times too slow. So one watchman thread looks at the
alarms a few times a second, and has the interpreter raise an exception in the thread whose alarm is due.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from traceback import walk_stack
from typing import TypeVar

T = TypeVar("T")

TICK = 0.1  # Seconds between the watchman's rounds.
SNOOZE = 1.0  # Seconds after which an alarm rings again, since some code swallows every exception.
FRAGILE = ("importlib", "numba", "llvmlite")  # An import or a compilation that is cut short can break later ones.


@dataclass(eq=False)
class _Alarm:
    thread: int
    exception: type[BaseException]
    due: Callable[[], float]
    rang: float = -float("inf")


_alarms: set[_Alarm] = set()
_lock = threading.Lock()
_watchmen: set[int] = set()  # the processes that have one; a fork does not inherit its parent's


def until(due: Callable[[], float], exception: type[BaseException], function: Callable[[], T]) -> T:
    """Call the function, and raise the exception in it once `time.monotonic` has passed ``due()``."""
    alarm = _Alarm(threading.get_ident(), exception, due)
    if os.getpid() not in _watchmen:
        _watchmen.add(os.getpid())
        threading.Thread(target=_watch, name="ris alarms", daemon=True).start()
    try:
        _alarms.add(alarm)
        return function()
    finally:
        _alarms.discard(alarm)
        with _lock:  # an alarm that is ringing just now must do so here, and not in the caller's later code
            pass


def _watch() -> None:
    while True:
        time.sleep(TICK)
        with _lock:
            for alarm in _alarms.copy():
                now = time.monotonic()
                if now > max(alarm.due(), alarm.rang + SNOOZE) and _can_be_stopped(alarm.thread):
                    alarm.rang = now
                    thread, exception = ctypes.c_ulong(alarm.thread), ctypes.py_object(alarm.exception)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, exception)


def _can_be_stopped(thread: int) -> bool:
    """Not in fragile code, nor here, where the alarm is being taken down."""
    frame = sys._current_frames().get(thread)  # noqa: SLF001
    if frame is None or frame.f_globals is globals():
        return False
    return not any(str(each.f_globals.get("__name__")).startswith(FRAGILE) for each, _ in walk_stack(frame))
