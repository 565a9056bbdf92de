"""The harness's own calibration. Its costliest tests are left to the full profile."""

import pytest


@pytest.fixture(autouse=True)
def _left_to_the_full_profile(request, ris_profile):
    if request.node.get_closest_marker("full_only") and ris_profile != "full":
        pytest.skip("it is costly, and left to the full profile")
