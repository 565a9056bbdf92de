"""Settings shared by tests/ and validation/."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# xdist already runs a process a core. Workers inherit these before they load NumPy.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "ris", max_examples=50, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("ris")


@pytest.fixture(scope="session")
def reference_data():
    if not os.environ.get("RIS_REFERENCE_DATA"):
        pytest.skip("RIS_REFERENCE_DATA is unset, and the third-party files are not in the repository")
    return Path(os.environ["RIS_REFERENCE_DATA"])
