"""`python -m tools.reference` writes docs/reference.md from the public names' signatures and docstrings.

Annotations are left out, since their spelling depends on the versions of Python and NumPy and names internal modules.
"""

import inspect
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ris

PAGE = Path(__file__).parents[1] / "docs/reference.md"
PACKAGES = (ris, ris.markov, ris.walks, ris.static, ris.strategies)
INTRODUCTION = """\
# Reference

<!-- `python -m tools.reference` writes this page from the docstrings. -->

This page lists every public name with its signature and summary. Python's `help()` gives the rest: the meaning of each
argument, what is returned and raised, and an example that runs. An attribute that neither the manual nor a docstring
mentions is internal.
"""

# The methods and properties that are promised. A class's other ones serve the library itself.
MEMBERS = {
    "Certificate": "anchored plot report",
    "Chain": "under",
    "CostChain": "under",
    "EpsChain": "at states truth_term under",
    "Estimate": "value interval log_interval",
    "Exact": "value",
    "Process": "under",
    "System": "at chain mttf unavailability unreliability",
}


def annotated(owner: Any, name: str = "return") -> list[type]:
    """The classes that an annotation names. That finds a class which is not exported, wherever it lives."""
    annotation = inspect.get_annotations(owner)[name]
    return [*typing.get_args(annotation)] or [annotation]


def results() -> Iterator[tuple[str, type, str]]:
    """The results whose classes are not exported: where each comes from, its class, and its promised members."""
    (tail,) = annotated(ris.tail)
    yield "ris.tail(...)", tail, "sf isf mean details cases sensitivities plot relative_error"
    yield "tail.mean(...)", annotated(tail.mean)[0], "relative_error interval"
    yield "tail.sf(...)", annotated(tail.sf)[0], "log_interval"
    yield "tail.isf(...)", annotated(tail.isf)[0], "interval"
    yield "tail.cases(...)", annotated(tail.cases)[0], ""
    yield "verdict.witness", annotated(ris.Verdict, "witness")[0], "rng"


def summary(thing: Any) -> str:
    """The first paragraph of a docstring, on one line."""
    return " ".join(inspect.cleandoc(thing.__doc__).partition("\n\n")[0].split()).replace("``", "`")


def signature(function: Any) -> str:
    """The public parameters, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self" and each.name[0] != "_"]
    return str(inspect.Signature(bare))


def attributes(kind: Any) -> list[str]:
    """The names under a docstring's heading "Attributes"."""
    section = inspect.cleandoc(kind.__doc__).partition("\nAttributes:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+):", section, re.MULTILINE)


def entry(heading: str, thing: Any, members: str) -> Iterator[str]:
    """An item of the list, with an item below it for each member."""
    yield f"- `{heading}`: {summary(thing)}"
    if names := attributes(thing):
        yield "  - Attributes: " + ", ".join(f"`{name}`" for name in names) + "."
    for name in members.split():
        member = inspect.getattr_static(thing, name)
        yield f"  - `.{name}{signature(member) if inspect.isfunction(member) else ''}`: {summary(member)}"


def is_called(thing: Any) -> bool:
    """Does a user call it with arguments of its own? Results and exceptions are only received."""
    return not attributes(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception))


def page() -> str:
    """The whole page."""
    lines = [INTRODUCTION]
    for package in PACKAGES:
        lines += [f"## `{package.__name__}`", ""]
        for name in sorted(package.__all__):
            if not inspect.ismodule(thing := getattr(package, name)):
                lines += entry(name + (signature(thing) if is_called(thing) else ""), thing, MEMBERS.get(name, ""))
        lines.append("")
    lines += ["## Other results", ""]
    for result in results():
        lines += entry(*result)
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
