import pytest

from ris.prism import listing


@pytest.fixture
def short_lists(monkeypatch):
    """A cap of a few thousand states, so that small models count as too large."""
    monkeypatch.setattr(listing, "MOST_STATES", listing.FIRST_ROOM)
