"""Tells model files apart by their content."""

import re
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from ris.markov.repairable.system import System
from ris.prism.expressions import Text
from ris.prism.syntax import Syntax, parse_model
from ris.readers import prism, rewards, tra
from ris.readers.drn import parse_drn
from ris.readers.explicit import Explicit, Rewards
from ris.readers.files import COMPRESSED, bare, naming, open_text, read_model_text
from ris.readers.grids import parse_csv
from ris.readers.matrices import parse_matrix_market
from ris.readers.systems import parse_system

STORM = re.compile(r"(?i)(dtmc|ctmc|mdp|ma|pomdp|smg)\b(?!\W*[^\W\d])")  # the word that opens Storm's explicit files
SUFFIXES = (".drn", ".tra", ".pexp", ".mtx", ".toml", ".jani", *prism.SUFFIXES)  # that only models have
SIGNS = re.compile(r"(?im)^\s*(@type|%%matrixmarket|\[\[component\]\]|[cd]tmc\s*$)|\A\W*from\W+to\W")
SYSTEM_HEAD = 10_000  # characters searched for a system's first component
HEAD = 100_000  # characters from which any other format is told


def load(path: Path, labels: Path | None = None) -> Explicit | System | Syntax:
    """Read a system, a model's source, or a chain with its labels. By default those are looked for beside the file."""
    with naming(path):
        text = read_model_text(path)
        suffix = bare(path).suffix.lower()
        if suffix == ".toml" or "[[component]]" in text[:SYSTEM_HEAD].lower():
            return parse_system(text)
        model = None if _is_source(text, suffix) else _parse(text, suffix)
    if model is None:
        if labels:
            raise ValueError(f"{path} is in the PRISM language, which holds its own labels")
        return parse_model(Text(str(path), text))
    if labels is None and suffix != ".drn":  # a DRN file holds its own
        labels = _beside(path, ".lab")
    if suffix != ".drn":
        model.read_rewards = cache(partial(_rewards, path, text if rewards.SECTION.search(text) else "", model))
    if labels:
        with naming(labels):
            tra.parse_labels(read_model_text(labels), model)
    return model


def is_model(path: Path) -> bool:
    """Whether a file's name or its first lines show it to be a model."""
    if not path.is_file():  # a pipe cannot be read twice
        return False
    with suppress(ValueError), naming(path), open_text(path) as stream:
        return bare(path).suffix.lower() in SUFFIXES or SIGNS.search(stream.read(SYSTEM_HEAD)) is not None
    return False


def _is_source(text: str, suffix: str) -> bool:
    """Whether a text is in the PRISM language. A DRN file may bear any name, and quote a model in its comments."""
    is_explicit = suffix == ".drn" or re.search(r"(?im)^[ \t]*(@type|%%matrixmarket)", text[:HEAD])
    return not is_explicit and (suffix in prism.SUFFIXES or prism.MODULE.search(text[:HEAD]) is not None)


def _rewards(path: Path, text: str, model: Explicit) -> list[tuple[str, Rewards]]:
    """Those in the model's own text, and in the files beside it."""
    found: dict[tuple[str, int], Rewards] = {}
    rewards.add_rewards(text, "", model, found)
    for suffix in rewards.KINDS:
        if file := _beside(path, suffix):
            with naming(file):
                rewards.add_rewards(read_model_text(file), suffix, model, found)
    return [(name, structure) for (name, _), structure in found.items()]


def _beside(path: Path, suffix: str) -> Path | None:
    """The file with the model's name and this suffix, compressed or not, if there is one."""
    names = (
        f"{bare(path).with_suffix(end)}{packed}" for end in (suffix, suffix.upper()) for packed in ("", *COMPRESSED)
    )
    return next((file for file in map(Path, names) if file.is_file()), None)


def _parse(text: str, suffix: str) -> Explicit:
    """Hand the text to the parser of its format, or say why there is none."""
    lines = [line.strip() for line in text.lstrip()[:HEAD].splitlines() if line.strip()]
    if not lines:
        raise ValueError("the file is empty")
    first = next((line for line in lines if not line.startswith(("#", "//"))), "")
    if lines[0].lower().startswith("%%matrixmarket"):
        return parse_matrix_market(text)
    if first.startswith("@") or suffix == ".drn":
        return parse_drn(text)
    if suffix == ".jani":
        raise ValueError("this is a JANI model; give it in the PRISM language, or export its states with Storm")
    if suffix in (".lab", ".sta"):
        raise ValueError("give the .tra file; its labels are found beside it")
    if "= sparse(" in first:
        raise ValueError("this is PRISM's MATLAB export; export the plain form instead")
    if STORM.match(first):
        return tra.parse_storm(text)
    # PRISM opens with two counts. The lines "0 1" and "1 0" are more likely the first row of a matrix.
    counts = re.fullmatch(r"\d+\s+\d+", first) and first.split() not in (["0", "1"], ["1", "0"])
    if suffix in (".tra", ".pexp") or ((tra.SECTION.match(lines[0]) or counts) and suffix not in (".csv", ".tsv")):
        return tra.parse_prism(text)
    return parse_csv(text)
