"""Threads that Ctrl-C need not wait for, and the threads of BLAS."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from ris.core.alarms import TICK

T = TypeVar("T")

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
