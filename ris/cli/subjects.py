"""From the command's options to a model and a scheme."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import ris
from ris import markov
from ris.cli.arguments import SCHEMES
from ris.core.checks import unknown
from ris.core.progress import progress
from ris.core.streams import Purpose, stream
from ris.markov.models import NO_SCHEME, Solvable
from ris.markov.repairable.system import Measure, System
from ris.prism.expressions import Text
from ris.prism.properties import parse_properties
from ris.prism.syntax import Syntax
from ris.readers.explicit import Explicit
from ris.readers.files import naming, read_model_text
from ris.readers.models import load
from ris.readers.query import Query, builder_of

SHORT = {scheme.short: name for name, scheme in SCHEMES.items() if scheme.short}
SPLITTING = "splitting"
CHAIN_OPTIONS = ("property", "target", "avoid", "start", "leave_start", "labels", "set")


class ModelFile:
    """The model that the options describe. The file is read once, however many values its parameters take."""

    def __init__(self, options: Namespace, model: Any = None, declared: Syntax | None = None) -> None:
        """``model`` is the file, if it has been read already, and ``declared`` what a file of properties adds."""
        self._options = options
        self._model = _read(options) if model is None else model
        self.is_source = isinstance(self._model, Syntax)
        self.notes: list[str] = []
        measure, mission = vars(options).get("measure"), vars(options).get("mission")
        if isinstance(self._model, System):
            refuse(options, (*CHAIN_OPTIONS, "sweep"), "a system")
            if measure == "unreliability" and mission is None:
                raise ValueError("unreliability needs --mission TIME")
            if mission is not None and measure not in (None, "unreliability"):
                raise ValueError("--mission goes with --measure unreliability")
        elif measure not in (None, "gamma") or mission is not None:
            raise ValueError("a chain has the one measure gamma; the others are for a system")
        else:
            query = Query(options.target, options.avoid, options.start, options.leave_start, options.property, declared)
            with naming(options.file):
                self._builder = builder_of(self._model, query)
            self.notes = self._builder.notes
            if isinstance(self._model, Explicit) and self._model.columns:
                self.notes.insert(0, self._model.columns)

    def model(self, **swept: str) -> Any:
        """The model, with these values for the swept parameters and those of --set for the rest."""
        options = self._options
        if isinstance(self._model, System):
            if options.mission is not None:
                return self._model.unreliability(options.mission)
            return Measure(self._model, options.measure or "gamma")
        parameters = dict(assignment("--set", part) for given in options.set for part in given.split(","))
        if both := parameters.keys() & swept.keys():
            raise ValueError(f"{both.pop()} is in both --set and --sweep")
        with naming(options.file):
            return self._builder.chain(parameters | swept)


def _read(options: Namespace) -> Explicit | System | Syntax:
    """The model's file."""
    with progress("Reading"):
        return load(options.file, options.labels)


def subjects_in(options: Namespace) -> dict[str, Callable[[], ModelFile]]:
    """For the text of each property of --properties, what makes its subject."""
    refuse(options, ("property", "target", "avoid"), "--properties")
    with naming(options.properties):
        text = read_model_text(options.properties)
    declared, texts = parse_properties(Text(str(options.properties), text))
    if isinstance(model := _read(options), System):
        refuse(options, ("properties",), "a system")
    return {
        text: partial(ModelFile, Namespace(**vars(options) | {"property": text}), model, declared) for text in texts
    }


def assignment(flag: str, text: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ValueError(f"{flag} takes NAME=VALUE, not {text!r}")
    return name, value


def refuse(options: Namespace, names: tuple[str, ...], what: str) -> None:
    """Raise if any of the named options was given, since it does not apply to ``what``."""
    for name in names:
        if (given := vars(options).get(name)) is not None and given is not False and given != []:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {what}")


def scheme_name(options: Namespace) -> str | None:
    """The full name of the scheme that the options ask for, from any spelling that the command accepts."""
    if (text := options.scheme) is None:
        return SPLITTING if options.importance else None
    name = text.lower().replace("_", "-")
    if SHORT.get(name, name) not in SCHEMES:
        raise unknown("scheme", text, [*SCHEMES, *SHORT])
    if name != SPLITTING:
        refuse(options, ("importance",), "any scheme but splitting")
    return SHORT.get(name, name)


def scheme_for_sweep(models: Iterable[Any]) -> str:
    """One scheme for every point of a model in the PRISM language, since a verdict is about one."""
    return "zero-variance" if all(isinstance(each, ris.Chain | markov.TimedChain) for each in models) else SPLITTING


def sampler(model: Any, name: str, seed: int, importance: list[str] | None) -> Any:
    """The named scheme's sampler for a model."""
    if isinstance(model, Solvable):
        raise ValueError(NO_SCHEME)
    if name == SPLITTING:
        if not hasattr(model, "question"):
            raise ValueError("splitting is for models in the PRISM language")
        return ris.splitting(model, importance, seed=seed + 1)
    if isinstance(model, markov.TimedChain) and name != "zero-variance":
        raise ValueError(f"{name} takes no bound on time; choose zero-variance, or splitting for the PRISM language")
    family, function = SCHEMES[name].family, name.replace("-", "_")
    if family == "general":
        return getattr(markov, function)(model)
    if isinstance(model, System | Measure):
        general = ", ".join(other for other, scheme in SCHEMES.items() if scheme.family == "general")
        raise ValueError(f"{name} needs a list of states; for a system choose from {general}")
    if family == "learned":
        return getattr(markov, function)(model, stream(seed, Purpose.LEARNING, 1))
    return markov.zero_variance(model, name, seed=seed + 1)
