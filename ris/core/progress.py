"""What a long run shows while it works, and what it leaves when it is interrupted."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

CUT_SHORT = "Interrupted: this is what was known so far."
LIBRARY_DELAY = 0.5  # A call from Python waits so many seconds to show its bar, lest quick calls flicker.

from_command = threading.Event()  # set when the process is the `ris` command
_showing = threading.Lock()  # a run inside another has no bar of its own


def is_watched() -> bool:
    """Whether a remark on the error stream is welcome: on a terminal, and from the command."""
    return from_command.is_set() or _is_terminal()


def _is_terminal() -> bool:
    """Whether someone is watching the error stream. Some programs have none, or one of their own making."""
    return bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress(what: str, delay: float = 0) -> Iterator[Callable[[int, int | None], None]]:
    """A bar on a terminal, and nothing elsewhere."""
    if not _is_terminal() or not _showing.acquire(blocking=False):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(what, total=None)
    delay = 0 if from_command.is_set() else delay
    timer = threading.Timer(delay, bar.start)
    try:
        timer.start()
        if not delay:
            timer.join()
        yield lambda done, total: bar.update(task, completed=done, total=total)
    finally:
        _showing.release()
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def keeping(found: Callable[[], object]) -> Iterator[None]:
    """Let Ctrl-C or the loss of a worker through, with what has been found in its traceback and its ``so_far``."""
    try:
        yield
    except (KeyboardInterrupt, ConnectionError) as interrupt:
        vars(interrupt)["so_far"] = so_far = found()
        if so_far is not None:
            interrupt.add_note(str(so_far))
        raise
