"""What the profiles leave out. Generated examples follow --ris-seed, so each run tries new ones and can be replayed."""

import pytest
from hypothesis import settings

settings.register_profile("validation", settings.get_profile("ris"), derandomize=False)
settings.load_profile("validation")


@pytest.fixture(scope="session", autouse=True)
def _seeded_examples(certify):
    """The plugin seeds the examples of every test that has this fixture."""


@pytest.fixture
def audit(ris_profile):
    """Searching long paths takes most of a test's time, so some tests leave the audit to the full profile."""
    return ris_profile == "full"


@pytest.fixture(autouse=True)
def _left_to_the_full_profile(request, ris_profile):
    if request.node.get_closest_marker("full_only") and ris_profile != "full":
        pytest.skip("it is costly, and left to the full profile")
