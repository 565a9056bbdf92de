"""The plugin's entry point. It loads in every pytest run of our users, so it must be harmless on any pytest."""

import pytest

OLDEST_PYTEST = 7  # The plugin needs the stash, which came with this release.

if int(pytest.__version__.partition(".")[0]) >= OLDEST_PYTEST:
    pytest_plugins = ["ris.plugin.hooks"]
else:

    @pytest.fixture(scope="session")
    def certify() -> None:
        """Fail only the tests that ask for one of our fixtures, and say why."""
        pytest.fail(f"ris needs pytest {OLDEST_PYTEST} or later, and this is {pytest.__version__}", pytrace=False)

    @pytest.fixture
    def ris_seed(certify: None) -> None:
        """Fail as `certify` does."""

    @pytest.fixture
    def ris_profile(certify: None) -> None:
        """Fail as `certify` does."""
