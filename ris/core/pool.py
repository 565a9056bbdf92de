"""Runs blocks in this process, in local workers, or on any `concurrent.futures.Executor`."""

import logging
import math
import os
import pickle
import sys
import threading
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from ris.core.blocks import Run, Source, Tree, run_blocks
from ris.core.checks import between, whole
from ris.core.threads import Threads, interruptibly, one_blas_thread

# Sends a sampler to other processes once, and not with every task.

SMALL = 1 << 14  # A source of so few bytes travels with every task, which is cheaper than a miss.
KEPT_BYTES = 1 << 30  # A worker forgets its least recently used sources beyond this size.
KEPT_SOURCES = 64  # It also keeps no more than so many.
COPIES_AFTER_A_MISS = 2  # One copy is for the task that is sent again, and one for another worker.
ORPHAN_SECONDS = 0.5  # A worker looks this often whether its parent is still there.

_kept: OrderedDict[str, tuple[Source, int]] = OrderedDict()
_lock = threading.Lock()
_IMPORTABLE = {"ris", "__main__", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Task:
    """A function of one argument, which travels as a source does."""

    function: Callable[[Any], Any]
    releases_gil = False


class Parcel:
    """A pickled source. Workers keep it under its key, and ask for it again if they have lost it."""

    def __init__(self, source: Source | Task) -> None:
        self.key = uuid.uuid4().hex
        self._bytes = _pickled(source)
        self._copies_due: int | None = None

    def contents(self, workers: int, resend: bool) -> bytes | None:
        """The bytes for the first task of each worker, and for the tasks that follow a miss."""
        if self._copies_due is None:
            self._copies_due = workers
        if resend:
            self._copies_due += COPIES_AFTER_A_MISS
        if self._copies_due == 0 and len(self._bytes) > SMALL:
            return None
        self._copies_due = max(self._copies_due - 1, 0)
        return self._bytes


def work_here(source: Source, first: int, n: int) -> tuple[Tree, float]:
    """Run blocks in this process. Returns them with the seconds that they took."""
    start = time.perf_counter()
    return run_blocks(source, first, n), time.perf_counter() - start


def work_there(key: str, contents: bytes | None, first: int, n: int) -> tuple[Tree, float] | None:
    """Runs on a worker. Returns None if the worker does not have the source."""
    with _lock:
        if key not in _kept:
            if contents is None:
                return None
            _kept[key] = pickle.loads(contents), len(contents)
        _kept.move_to_end(key)
        source = _kept[key][0]
        while len(_kept) > KEPT_SOURCES or (len(_kept) > 1 and sum(size for _, size in _kept.values()) > KEPT_BYTES):
            _kept.popitem(last=False)
    with one_blas_thread():
        return work_here(source, first, n)


def call_there(contents: bytes | None, item: Any) -> Any:
    """Runs a pickled task on a worker."""
    assert contents is not None
    with one_blas_thread():
        return pickle.loads(contents).function(item)


def end_with(parent: int) -> None:
    """Runs on a local worker as it starts. A parent that is killed cannot tell its workers to stop."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(ORPHAN_SECONDS)
        os._exit(1)

    if os.getppid() == parent:  # or a launcher stands between them
        threading.Thread(target=watch, daemon=True).start()


def _pickled(source: Source | Task) -> bytes:
    """Workers cannot import a user's test files and scripts, so code from these travels by value if it can."""
    import cloudpickle

    from ris.core.pickling import dumps

    with _lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [m for name, m in list(sys.modules.items()) if name not in registered and _is_users(name, m)]
        try:
            for module in own:
                cloudpickle.register_pickle_by_value(module)
            return dumps(source)
        except Exception:
            pass  # something in those modules cannot be pickled, so try by reference
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return dumps(source)
    except Exception as error:
        raise TypeError(f"the sampler cannot be sent to another process: {error}") from error


def _is_users(name: str, module: object) -> bool:
    """Whether a module is the user's own source file, and not an installed package."""
    if not isinstance(module, ModuleType) or name.partition(".")[0] in _IMPORTABLE:
        return False
    path = vars(module).get("__file__")
    if not isinstance(path, str) or not path.endswith(".py") or vars(module).get("__name__") != name:
        return False
    return not {"site-packages", "dist-packages"} & set(Path(path).parts)


# Connects to a Dask scheduler.

PATIENCE = 10  # The scheduler gets so many seconds to answer.
WORKER_PATIENCE = 60  # Its first worker, which may have to be started, gets so many.


@contextmanager
def connected(address: str | None) -> Iterator[Executor | None]:
    """An executor on the scheduler at this address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: install ris with its extra, ris[dask]") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs a traceback for each error that we report
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_PATIENCE)
        except TimeoutError:
            raise ConnectionError(f"the Dask scheduler at {address} has no workers") from None
        yield client.get_executor(pure=False)


TASK_SECONDS = 0.25  # A task is long against an executor's overhead, and short against a user's patience.
MAX_IN_FLIGHT = 2048  # Where the number of workers is unknown, at most so many tasks are outstanding.
SHORTEST_BLOCK = 1e-6  # A block takes at least so many seconds, though a coarse clock may time it at 0.
IDLE_SECONDS = 300  # Local workers take a second to start, so they wait this long for the next run.
FEW_WORKERS = 16  # With more at work, tasks lengthen, so that a scheduler sees no more of them a second.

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
