"""The explicit files of PRISM and of Storm, which share their suffixes and nothing else."""

import re

from ris.readers.explicit import Explicit, chain_kind
from ris.readers.files import Lines, quoted
from ris.readers.numerals import count
from ris.readers.records import words_of

SECTION = re.compile(
    r"^[ \t]*#[ \t]*(Transitions|States|Labels|Reward structure|State rewards|Transition rewards)\b.*", re.M
)
TYPED = re.compile(r"^[ \t]*#[ \t]*transitions \(\w+\)", re.M | re.I)  # no mere comment, whatever its letter case
CHAIN_COUNTS = 2  # in a chain's first line: its states and its transitions


def parse_prism(text: str) -> Explicit:
    """A .tra file, or a .pexp file with its sections."""
    model = Explicit()
    marks = [*re.finditer(SECTION.pattern, text, re.M | re.I if TYPED.search(text) else re.M)]
    ends = [mark.start() for mark in marks] + [len(text)]
    sections = {mark[1].capitalize(): (mark, end) for mark, end in zip(marks, ends[1:], strict=True)}

    def section(name: str) -> Lines:
        mark, end = sections[name]
        return Lines(text[mark.start() : end], text.count("\n", 0, mark.start()) + 1)

    if "Transitions" in sections and (kind := re.search(r"\((\w+)\)", sections["Transitions"][0][0])):
        model.kind = chain_kind(kind[1])
    elif marks and "Transitions" not in sections:
        raise ValueError(f"this file holds the {marks[0][1].lower()}; give the one with the transitions")
    _prism_transitions(section("Transitions") if marks else Lines(text), model)
    if "Labels" in sections:
        _prism_labels(section("Labels"), model)
    return model


def _prism_transitions(lines: Lines, model: Explicit) -> None:
    with lines:
        content = lines.content("#")
        header = words_of(next(content, ""))
        if len(header) in (3, 4) and all(word.isdigit() for word in header):
            raise ValueError("three or four counts mean an MDP or a POMDP, not a DTMC or a CTMC")
        if len(header) != CHAIN_COUNTS:
            raise ValueError("expected the numbers of states and of transitions")
        model.declare(header[0])
        declared = count(header[1])
        for line in content:
            first, *rest = words_of(line) or [line]
            if first == "-" and rest:  # an initial state
                model.labels["init"].append(model.state(rest[0]))
            elif not rest or ":" in rest[0]:  # a whole row, as value:destination pairs
                for entry in rest:
                    value, dst, *_ = (entry + ":").split(":")
                    model.add(model.state(first), model.state(dst), value)
                model.state(first)
            elif len(rest) in (2, 3) or (len(rest) > 1 and rest[1].startswith("[")):  # one transition
                model.add(model.state(first), model.state(rest[0]), rest[1])
            else:
                raise ValueError(f"expected a source, a destination and a value, not {quoted(line)}")
    if len(model.src) not in (declared, declared - len(model.labels.get("init", ()))):
        raise ValueError(f"the file declares {declared:,} transitions but lists {len(model.src):,}")


def parse_storm(text: str) -> Explicit:
    """Storm's .tra file: the kind of chain, and then triples of source, destination and value."""
    with Lines(text) as lines:
        words = (word for line in lines.content("#") for word in words_of(line))
        model = Explicit(chain_kind(next(words)))
        for src in words:
            dst, value = next(words, None), next(words, None)
            if dst is None or value is None:
                raise ValueError("the last transition is incomplete")
            model.add(model.state(src), model.state(dst), value)
    if not model.src:
        raise ValueError("the file lists no transition")
    return model


def parse_labels(text: str, model: Explicit) -> None:
    """Add the labels of a .lab file, in Storm's form or in PRISM's, to the model."""
    if not text.lstrip().upper().startswith("#DECLARATION"):
        return _prism_labels(Lines(text), model)
    with Lines(text) as lines:
        declared: dict[str, list[int]] = {}
        for line in lines:
            declared |= {name: [] for name in line.split() if name.upper() not in ("#DECLARATION", "#END")}
            if "#END" in line.upper().split():
                break
        else:
            raise ValueError("#END is missing")
        _read_states(lines, declared, model)
    return _join(model, declared)


def _prism_labels(lines: Lines, model: Explicit) -> None:
    with lines:
        first = next(lines.content("#"), "")
        names = dict(re.findall(r'(?<![0-9])([0-9]+)="([^"]*)"', first))
        if not names:
            raise ValueError(f'expected declarations such as 0="init", not {quoted(first)}')
        declared: dict[str, list[int]] = {number: [] for number in names}
        _read_states(lines, declared, model)
    _join(model, {names[number]: states for number, states in declared.items()})


def _read_states(lines: Lines, declared: dict[str, list[int]], model: Explicit) -> None:
    """Add each line's state to the declared labels that the line names."""
    for line in lines.content("#"):
        state, *keys = words_of(re.sub(r"^([0-9]+)\s*:", r"\1 ", line)) or [line]
        for key in keys:
            if key not in declared:
                raise ValueError(f"the label {quoted(key)} is not declared")
            declared[key].append(model.state(state))


def _join(model: Explicit, labels: dict[str, list[int]]) -> None:
    """Give the model these labels, unless they contradict its initial states."""
    if model.labels.get("init") and set(labels.get("init", model.labels["init"])) != set(model.labels["init"]):
        raise ValueError("the labels and the transitions name different initial states")
    model.labels.update(labels)
