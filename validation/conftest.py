"""Generated examples follow --ris-seed, so each run tries new ones and can be replayed."""

import re

import numpy as np
import pytest
from hypothesis import settings

from validation.verdicts import Verdicts

settings.register_profile("validation", settings.get_profile("ris"), derandomize=False)
settings.load_profile("validation")

SPELLED_OUT = {"Thm": "Theorem", "Prop": "Proposition", "Ex": "Example", "Def": "Definition", "Cor": "Corollary"}


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        config.pluginmanager.register(Verdicts())


def pytest_itemcollected(item):
    """So that -k Ridder, -k LBTG, -k Thm.4.8 and -k "Theorem and 4.8" select."""
    for mark in item.iter_markers("ris_source"):
        item.extra_keyword_matches.update(word.replace("'", "") for word in mark.args)
        for kind, numbers in re.findall(r"([A-Z][a-z]+?)s?\.? ([\d., ]*\d)", mark.args[0]):
            kinds = kind, SPELLED_OUT.get(kind, kind)
            item.extra_keyword_matches.update(
                f"{k}{j}{n}" for k in kinds for j in ("", ".") for n in numbers.split(", ")
            )


@pytest.fixture(scope="session", autouse=True)
def _seeded_examples(certify):
    """The plugin seeds the examples of every test that has this fixture."""


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


@pytest.fixture
def deeply(ris_profile):
    """Picks a setting for the quick profile or for the full one."""
    return lambda quick, full: full if ris_profile == "full" else quick


@pytest.fixture
def audit(deeply):
    """Searching long paths takes most of a test's time, so some tests leave the audit to the full profile."""
    return deeply(False, True)
