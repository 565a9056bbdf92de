"""Repairable systems as TOML."""

import tomllib
from typing import Any

from ris.core.checks import unknown
from ris.markov.repairable.components import Component
from ris.markov.repairable.system import System

REQUIRED = ("count", "need", "failure_rate", "repair_rate")
OPTIONAL = ("name", "grouped", "propagation")
MOST_COMPONENTS = 100_000  # of one type


def parse_system(text: str) -> System:
    """A system from a TOML document, with one [[component]] table for each type."""
    try:
        document = _lowered(tomllib.loads(text.replace("\xa0", " ")))
    except RecursionError:
        raise ValueError("the file is nested too deeply") from None
    for key in document.keys() - {"component", "crew"}:
        raise unknown("key", key, ("component", "crew"))
    tables = document.get("component", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ValueError("begin each component with the line [[component]]")
    return System(
        [_component(_lowered(table), place) for place, table in enumerate(tables, 1)], crew=document.get("crew")
    )


def _lowered(table: dict[str, Any]) -> dict[str, Any]:
    """A table with its keys in lower case."""
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise ValueError(f"{key.lower()} is written in two letter cases; keep to one")
        lowered[key.lower()] = value
    return lowered


def _component(table: dict[str, Any], place: int) -> Component:
    """One type of component, from the table at the given place in the file."""
    name = str(table.get("name", f"number {place}"))
    for key in table:
        if key not in (*REQUIRED, *OPTIONAL):
            hint = "; crew goes above the first [[component]]" if key == "crew" else ""
            raise ValueError(f"component {name!r}: {unknown('key', key, (*REQUIRED, *OPTIONAL))}{hint}")
    if missing := [key for key in REQUIRED if key not in table]:
        raise ValueError(f"component {name!r}: {' and '.join(missing)} must be given")
    component = Component(name, **{key: value for key, value in table.items() if key != "name"})
    if component.count > MOST_COMPONENTS:
        raise ValueError(f"component {name!r}: the count is above the limit of {MOST_COMPONENTS:,}")
    return component
