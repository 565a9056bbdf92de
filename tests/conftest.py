import gc
import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from ris.cli import main

# Dask's upkeep, which takes CPU time even while a cluster stands idle.
NO_UPKEEP = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}

# Hypothesis's defaults. Its explanations would trace every line of every shrink; a real run in test_plugin.py has them.
settings.register_profile("a user's", settings.get_profile("default"), phases=set(Phase) - {Phase.explain})


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not walk through it again and again."""
    gc.freeze()


@pytest.fixture
def _loaded():
    modules = {}
    yield modules
    sys.modules.update(modules)


@pytest.fixture
def pytester(_loaded, pytester):
    """pytester forgets the modules that a test has imported, and numba cannot be imported twice."""
    yield pytester
    _loaded.update(sys.modules)


@pytest.fixture
def run_pytest(monkeypatch):
    """Runs pytest on the current folder in this process, which saves the seconds that a new one spends on imports."""

    def run(*arguments):
        settings.load_profile("a user's")
        try:
            with monkeypatch.context() as patch, redirect_stdout(io.StringIO()) as out:
                patch.setattr(sys, "path", [*sys.path])
                status = pytest.main(["-p", "no:rerunfailures", "-p", "no:unraisableexception", *arguments])
        finally:
            settings.load_profile("ris")
            for file in Path().glob("test_*.py"):
                sys.modules.pop(file.stem, None)
        return pytest.RunResult(status, out.getvalue().splitlines(), [], 0)

    return run


@pytest.fixture
def ris_command(capsys):
    """Runs the command, and returns its status with its JSON, or with its one line of error."""

    def run(*arguments):
        status = main([*map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert (bool(out), err.count("\n")) in ((True, 0), (False, 1))
        return status, json.loads(out, parse_constant=pytest.fail) if out else err

    return run


def _connected():
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(NO_UPKEEP),
        distributed.LocalCluster(**options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def client():
    yield from _connected()


@pytest.fixture
def own_client():
    """For a module's only test with a cluster, so that it closes with that test."""
    yield from _connected()
