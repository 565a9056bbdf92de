"""Threads that Ctrl-C or an alarm can stop waiting for."""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from traceback import walk_stack
from typing import Any, TypeVar

# Stops Python code that has run for too long, as Ctrl-C would, in whichever thread it runs.
#
# Signals reach only the main thread, and tracing every line is ten times too slow. So one watchman thread looks at the
# alarms a few times a second, and has the interpreter raise an exception in the thread whose alarm is due.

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


_blas_lock = threading.Lock()
_blas_users: list[None] = []  # an entry for each block of code that is running on one thread
_blas_limit = ExitStack()


class Threads(Executor):
    """Nothing waits for its threads, not even the end of the process. Compiled code cannot be stopped, only left."""

    def __init__(self, workers: int) -> None:
        self._slots = threading.Semaphore(workers)

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Start the call as soon as fewer than ``workers`` are running."""
        future: Future[T] = Future()

        def work() -> None:
            with self._slots:
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(fn(*args, **kwargs))
                    except BaseException as error:
                        future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return future


def interruptibly(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that releases the GIL in such a way that Ctrl-C or an alarm ends the wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    future = Threads(1).submit(function, *arguments)
    while not wait([future], TICK).done:  # an alarm cannot ring in a thread that is waiting
        pass
    return future.result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The last digits of a matrix product depend on the number of threads, so every block is drawn on one."""
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                _blas_limit.close()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Listing the loaded libraries takes milliseconds, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
