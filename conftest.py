"""Settings shared by tests/, validation/ and calibration/."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import tests  # noqa: F401  Test files import each other, and pytest 7 would put an empty module in this one's place.

# xdist already runs a process a core. Workers inherit these before they load NumPy.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "ris", max_examples=50, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("ris")


def strict_approx(expected, rel=None, abs=None, nan_ok=False, plain=pytest.approx):
    """pytest's absolute tolerance of 1e-12 would accept 0 for 1e-18, so it shrinks with the least expected value."""
    import numpy as np  # only now, after the threads have been limited

    if abs is None:
        sizes = np.abs(np.asarray([*expected.values()] if isinstance(expected, dict) else expected, float))
        rel = 1e-6 if rel is None else rel
        abs = min(1e-12, rel * float(sizes[sizes > 0].min(initial=1e300)))
    return plain(expected, rel=rel, abs=abs, nan_ok=nan_ok)


pytest.approx = strict_approx


@pytest.fixture(scope="session")
def reference_data():
    if not os.environ.get("RIS_REFERENCE_DATA"):
        pytest.skip("RIS_REFERENCE_DATA is unset, and the third-party files are not in the repository")
    return Path(os.environ["RIS_REFERENCE_DATA"])
