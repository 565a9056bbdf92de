import json
import sys

import pytest

from ris.cli import main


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
def ris_command(capsys):
    """Runs the command, and returns its status with its JSON, or with its one line of error."""

    def run(*arguments):
        status = main([*map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert (bool(out), err.count("\n")) in ((True, 0), (False, 1))
        return status, json.loads(out, parse_constant=pytest.fail) if out else err

    return run


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as local, distributed.Client(local, set_as_default=False) as connected:
        yield connected
