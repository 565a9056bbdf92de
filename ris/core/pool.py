"""Runs blocks in this process, in local workers, or on any `concurrent.futures.Executor`."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ris.core.blocks import Run, Source, Tree
from ris.core.checks import between, whole
from ris.core.shipping import Parcel, Task, call_there, end_with, work_here, work_there
from ris.core.threads import Threads, interruptibly, one_blas_thread

TASK_SECONDS = 0.25  # long against an executor's overhead, short against a user's patience
MAX_IN_FLIGHT = 2048  # tasks submitted and not yet collected, where the number of workers is unknown
SHORTEST_BLOCK = 1e-6  # seconds; a coarse clock may time a block at 0
IDLE_SECONDS = 300  # local workers take a second to start, so they wait this long for the next run
FEW_WORKERS = 16  # with more at work, tasks lengthen in proportion, so that a scheduler sees no more of them a second

LOST = "the cluster closed, or the connection to it was lost, before the run ended. The same seed repeats the run"
KILLED = "a worker died before the run ended, perhaps for want of memory. The same seed repeats the run"

Order = tuple[Run, int]  # a run, and the draws to add to it
Outcome = tuple[Run, int, tuple[Tree, float]]  # a task's run and draws, with its blocks and the seconds they took


@dataclass
class Pool:
    """Where blocks are run: on ``executor`` if one is given, or else on ``workers`` local cores."""

    workers: int | None = None
    executor: Executor | None = None
    watch: Callable[[Run, int, int], None] | None = None  # called with a run, the draws done and the draws asked
    task_seconds: float = TASK_SECONDS
    deadline: float = math.inf  # by `time.monotonic`; after it a run gets no more blocks, unless it has none
    _parcels: dict[Source | Task, Parcel] = field(default_factory=dict)
    _seconds: dict[Source, float] = field(default_factory=dict)  # a block's time, as last seen
    _stretch: float = 1.0  # the factor by which tasks are lengthened: see FEW_WORKERS

    def __post_init__(self) -> None:
        if self.workers is not None:
            self.workers = whole("workers", self.workers)
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(self.executor).__name__}")

    @property
    def seconds_left(self) -> float:
        """Until the deadline."""
        return self.deadline - time.monotonic()

    def within(self, seconds: float | None) -> "Pool":
        """The same, with a deadline so many seconds from now, if a user has given those."""
        return self if seconds is None else replace(self, deadline=time.monotonic() + between("seconds", seconds, 0))

    def extend(self, orders: Sequence[Order]) -> None:
        """Add the given number of draws to each run."""
        if not orders:
            return
        total = sum(n for _, n in orders)
        done = 0
        busy = 0.0  # seconds, summed over the workers
        start = time.perf_counter()
        with one_blas_thread(), self._executor([run.source for run, _ in orders]) as executor:
            results = self._spread(executor, orders) if executor else self._serial(orders)
            for run, n, (tree, seconds) in results:
                if run.tree.capped:
                    continue
                for part in tree.parts:
                    run.tree.push(*part)
                self._seconds[run.source] = seconds / sum(count for count, _ in tree.parts)
                done += n
                busy += seconds
                self._stretch = max(1.0, busy / (time.perf_counter() - start) / FEW_WORKERS)
                if self.watch:
                    self.watch(run, done, total)
        for run, _ in orders:
            run.close()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The function of each item, computed where blocks would be."""
        task = Task(function)
        with one_blas_thread(), self._executor([task]) as executor:
            if executor is None:
                return [function(item) for item in items]
            if not isinstance(executor, ThreadPoolExecutor | Threads):
                function = partial(call_there, self._parcel(task).contents(1, resend=True))
            futures: list[Future[Any]] = []
            with _attending(lambda: futures):
                futures += (executor.submit(function, item) for item in items)
                return [future.result() for future in futures]

    def _tasks(self, orders: Sequence[Order], shares: int) -> Iterator[tuple[Run, int, int]]:
        """Cut the orders into (run, first block, draws): whole subtrees, sized by the time that blocks have taken."""
        left = sum(n for _, n in orders)
        for run, n in orders:
            size = run.source.block_size
            blocks = -(-n // size)
            at = 0
            while at < blocks and not run.tree.capped and (self.seconds_left > 0 or not (at or run.n)):
                block_seconds = max(self._seconds.get(run.source, TASK_SECONDS), SHORTEST_BLOCK)
                in_time = min(self._stretch * self.task_seconds, self.seconds_left) / block_seconds
                fair_share = left / size / shares
                largest_subtree = at & -at or blocks  # that starts at this block
                most = max(1, int(min(in_time, blocks - at, fair_share, largest_subtree)))
                count = 1 << (most.bit_length() - 1)  # rounded down to a power of two
                draws = min(count * size, n - at * size)
                yield run, run.blocks + at, draws
                at += count
                left -= draws

    def _serial(self, orders: Sequence[Order]) -> Iterator[Outcome]:
        """Run the tasks one by one in this process."""
        for run, first, n in self._tasks(orders, 1):
            work = partial(work_here, run.source, first, n)
            yield run, n, interruptibly(work) if run.source.releases_gil else work()

    def _spread(self, executor: Executor, orders: Sequence[Order]) -> Iterator[Outcome]:
        """Yield results in order. Where the number of workers is unknown, the tasks in flight grow as results come."""
        width = self.workers or os.cpu_count() or 1
        window = 2 * width
        widest = 3 * width if self.workers else MAX_IN_FLIGHT
        tasks = self._tasks(orders, 2 * width)
        flying: deque[tuple[Run, int, int, Future[Any]]] = deque()

        def submit(run: Run, first: int, n: int, resend: bool = False) -> Future[Any]:
            if isinstance(executor, ThreadPoolExecutor | Threads):
                return executor.submit(work_here, run.source, first, n)
            parcel = self._parcel(run.source)
            return executor.submit(work_there, parcel.key, parcel.contents(width, resend), first, n)

        with _attending(lambda: [future for *_, future in flying]):
            while True:
                while len(flying) < window and (task := next(tasks, None)):
                    flying.append((*task, submit(*task)))
                if not flying:
                    return
                run, first, n, future = flying.popleft()
                result = future.result()
                if result is None:  # the worker did not have the sampler
                    result = submit(run, first, n, resend=True).result()
                yield run, n, result
                window = min(window + 1, widest)

    def _parcel(self, source: Source | Task) -> Parcel:
        """The source, pickled once for all its tasks."""
        if source not in self._parcels:
            self._parcels[source] = Parcel(source)
        return self._parcels[source]

    @contextmanager
    def _executor(self, sources: Sequence[Source | Task]) -> Iterator[Executor | None]:
        """The user's executor; or threads, where they serve or nothing else can; or local processes; or None."""
        if self.executor is not None or (self.workers or 1) == 1:
            yield self.executor
        elif all(source.releases_gil for source in sources) or not self._can_ship(sources):
            yield Threads(self.workers or 1)
        else:
            from loky import get_reusable_executor

            one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            processes = get_reusable_executor(
                self.workers, timeout=IDLE_SECONDS, env=one_thread, initializer=end_with, initargs=(os.getpid(),)
            )
            try:
                yield processes
            except KeyboardInterrupt:
                processes.shutdown(wait=False, kill_workers=True)
                raise

    def _can_ship(self, sources: Sequence[Source | Task]) -> bool:
        """Whether every source can be pickled."""
        try:
            for source in sources:
                self._parcel(source)
        except TypeError:
            return False
        return True


@contextmanager
def _attending(flying: Callable[[], list[Future[Any]]]) -> Iterator[None]:
    """Give one error for an executor that has gone, and cancel what is still in flight at the end."""
    try:
        yield
    except Exception as error:
        if isinstance(error, BrokenExecutor):
            raise ConnectionError(KILLED) from error
        if _is_lost(error):
            raise ConnectionError(f"{LOST} ({type(error).__name__})") from error
        raise
    finally:
        for future in flying():
            with suppress(Exception):  # a cluster that has closed cannot cancel either
                future.cancel()


def _is_lost(error: Exception) -> bool:
    """Whether an executor has gone away. Dask has several errors for that; a sampler's own arrive as SamplerError."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return isinstance(error, CancelledError | ConnectionError) or bool(names & {"ClosedClientError", "CommClosedError"})
