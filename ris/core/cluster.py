"""Connects to a Dask scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

PATIENCE = 10  # seconds to wait for the scheduler
WORKER_PATIENCE = 60  # seconds to wait for its first worker, which may have to be started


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
