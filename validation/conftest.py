"""Every generated example of the validation follows --ris-seed, so each run tries new ones and can be replayed."""

import pytest
from hypothesis import settings

settings.register_profile("validation", settings.get_profile("ris"), derandomize=False)
settings.load_profile("validation")


@pytest.fixture(scope="session", autouse=True)
def _seeded_examples(certify):
    """The plugin seeds the examples of every test that has this fixture."""
