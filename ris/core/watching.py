"""Carries out a request under the user's eyes: with a progress bar, Ctrl-C and a limit on its time."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from ris.core.alarms import until
from ris.core.job import Job
from ris.core.pool import Pool
from ris.core.progress import CUT_SHORT, LIBRARY_DELAY, keeping, progress
from ris.core.results import warned

T = TypeVar("T")

OVERTIME = 1.0  # Seconds past the deadline in which a run may end by itself, before it is stopped wherever it is.


class OutOfTime(BaseException):
    """A sampler's own ``except Exception`` does not catch this."""


def in_time(pool: Pool, work: Callable[[], T], *, begins_late: bool = True) -> T:
    """The work's result. Raises `OutOfTime` if it overruns the pool's deadline, or may not begin after that."""
    if pool.deadline == math.inf:
        return work()
    if pool.seconds_left <= 0 and not begins_late:
        raise OutOfTime
    return until(lambda: pool.deadline + OVERTIME, OutOfTime, work)


def watched(job: Job, work: Callable[[Job], Any]) -> Any:
    """The work's result, which has ``warnings``. Ctrl-C raises, with the result until then as its ``so_far``."""
    so_far: Callable[[], Any] | None = None
    with keeping(lambda: so_far and warned(so_far(), CUT_SHORT)), progress("Sampling", LIBRARY_DELAY) as show:

        def watch(done: int, total: int | None, result: Callable[[], Any] | None) -> None:
            nonlocal so_far
            so_far = result
            show(done, total)

        job = replace(job, watch=watch)
        try:
            return in_time(job.pool, lambda: work(job))
        except OutOfTime:
            if so_far is None:
                return job.nothing("The time ended before there was a draw to go by, so there is no interval.")
            return warned(so_far(), "The time ended: this is what was known so far.")
