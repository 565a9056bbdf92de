"""Sends a sampler to other processes once, and not with every task."""

import os
import pickle
import sys
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ris.core.blocks import Source, Tree, run_blocks
from ris.core.threads import one_blas_thread

SMALL = 1 << 14  # bytes that travel with every task, being cheaper than a missed one
KEPT_BYTES = 1 << 30  # a worker forgets its least recently used sources beyond this size,
KEPT_SOURCES = 64  # or beyond this number
COPIES_AFTER_A_MISS = 2  # one for the task that is sent again, and one for another worker that may lack it too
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
