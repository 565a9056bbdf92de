"""Tells model files apart by their content, and finds the files that go with them. A system's TOML is read here."""

import re
import tomllib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from ris.core.checks import unknown
from ris.markov.repairable.components import Component
from ris.markov.repairable.system import System
from ris.prism.expressions import Text
from ris.prism.syntax import Syntax, parse_model
from ris.readers import exports
from ris.readers.explicit import Explicit, Rewards
from ris.readers.files import COMPRESSED, located, naming, open_text, read_model_text, unpacked
from ris.readers.grids import parse_csv

HEAD = 100_000  # A file's format is told from so many characters.
MOST_COMPONENTS = 100_000  # A type may have so many components, which bounds the memory that a short file can ask for.
SOURCE_SUFFIXES = (".prism", ".pm", ".sm", ".nm")
SUFFIXES = (".drn", ".tra", ".pexp", ".mtx", ".toml", ".jani", *SOURCE_SUFFIXES)  # that only models have
SIGNS = re.compile(r"(?im)^[ \t]*(@type|%%matrixmarket|\[\[component\]\]|[cd]tmc\s*$)|\A\W*from\W+to\W")
MODULE = re.compile(r"^[ \t]*module[ \t]+\w+[ \t]*(?:$|//|\w+ *:)|(?:;|\])\s*endmodule\b", re.M)  # under any suffix
STORM = re.compile(r"(?i)(dtmc|ctmc|mdp|ma|pomdp|smg)\b(?!\W*[^\W\d])")  # the word that opens Storm's explicit files
REQUIRED = ("count", "need", "failure_rate", "repair_rate")
OPTIONAL = ("name", "grouped", "propagation")


def load(path: Path, labels: Path | None = None) -> Explicit | System | Syntax:
    """Read a system, a model's source, or a chain with its labels. By default those are looked for beside the file."""
    with naming(path):
        text = read_model_text(path)
        suffix = unpacked(path).suffix.lower()
        if suffix == ".toml" or "[[component]]" in text[:HEAD].lower():
            return parse_system(text)
        model = None if _is_source(text, suffix) else _parse(text, suffix)
    if model is None:
        if labels:
            raise ValueError(f"{path} is in the PRISM language, which holds its own labels")
        return parse_model(Text(str(path), text))
    if suffix != ".drn":  # a DRN file holds its own labels and rewards
        labels = labels or _beside(path, ".lab")
        model.read_rewards = cache(partial(_rewards, path, text if exports.HAS_REWARDS.search(text) else "", model))
    if labels:
        with naming(labels):
            exports.add_labels(read_model_text(labels), model)
    return model


def is_model(path: Path) -> bool:
    """Whether a file's name or its first lines show it to be a model."""
    if not path.is_file():  # a pipe cannot be read twice
        return False
    with suppress(ValueError), naming(path), open_text(path) as stream:
        return unpacked(path).suffix.lower() in SUFFIXES or SIGNS.search(stream.read(HEAD)) is not None
    return False


def _is_source(text: str, suffix: str) -> bool:
    """Whether a text is in the PRISM language. A DRN file may bear any name, and quote a model in its comments."""
    is_explicit = suffix == ".drn" or re.search(r"(?im)^[ \t]*(@type|%%matrixmarket)", text[:HEAD])
    return not is_explicit and (suffix in SOURCE_SUFFIXES or MODULE.search(text[:HEAD]) is not None)


def _rewards(path: Path, text: str, model: Explicit) -> list[tuple[str, Rewards]]:
    """Those in the model's own text, and in the files beside it."""
    beside: list[tuple[str, str, Rewards]] = []
    for suffix in exports.REWARD_FILES:
        if file := _beside(path, suffix):
            with naming(file):
                beside += exports.parse_rewards(read_model_text(file), suffix, model)
    # Files of one section each are one structure, even if only one of them gives its name.
    if len(beside) == len({title for _, title, _ in beside}):
        known = max((name for name, _, _ in beside), default="")
        beside = [(name or known, title, rewards) for name, title, rewards in beside]
    return exports.paired([*exports.parse_rewards(text, "", model), *beside])


def _beside(path: Path, suffix: str) -> Path | None:
    """The file with the model's name and this suffix, compressed or not, if there is one."""
    names = (
        f"{unpacked(path).with_suffix(end)}{packed}" for end in (suffix, suffix.upper()) for packed in ("", *COMPRESSED)
    )
    return next((file for file in map(Path, names) if file.is_file()), None)


def _parse(text: str, suffix: str) -> Explicit:
    """Hand the text to the parser of its format, or say why there is none."""
    lines = [line.strip() for line in text.lstrip()[:HEAD].splitlines() if line.strip()]
    if not lines:
        raise ValueError("the file is empty")
    first = next((line for line in lines if not line.startswith(("#", "//"))), "")
    if lines[0].lower().startswith("%%matrixmarket"):
        return exports.parse_matrix_market(text)
    if first.startswith("@") or suffix == ".drn":
        return exports.parse_drn(text)
    if suffix == ".jani":
        raise ValueError("this is a JANI model; give it in the PRISM language, or export its states with Storm")
    if suffix in (".lab", ".sta"):
        raise ValueError("give the .tra file; its labels are found beside it")
    if "= sparse(" in first:
        raise ValueError("this is PRISM's MATLAB export; export the plain form instead")
    if STORM.match(first):
        return exports.parse_storm(text)
    # PRISM opens with two counts. The lines "0 1" and "1 0" are more likely the first row of a matrix.
    counts = re.fullmatch(r"\d+\s+\d+", first) and first.split() not in (["0", "1"], ["1", "0"])
    if suffix in (".tra", ".pexp") or ((exports.HEADING.match(lines[0]) or counts) and suffix not in (".csv", ".tsv")):
        return exports.parse_prism(text)
    return parse_csv(text)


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
    with located(f"component {name!r}"):
        for key in table:
            if key not in (*REQUIRED, *OPTIONAL):
                hint = "; crew goes above the first [[component]]" if key == "crew" else ""
                raise ValueError(f"{unknown('key', key, (*REQUIRED, *OPTIONAL))}{hint}")
        if missing := [key for key in REQUIRED if key not in table]:
            raise ValueError(f"{' and '.join(missing)} must be given")
    component = Component(name, **{key: value for key, value in table.items() if key != "name"})
    if component.count > MOST_COMPONENTS:
        raise ValueError(f"component {name!r}: the count is above the limit of {MOST_COMPONENTS:,}")
    return component
