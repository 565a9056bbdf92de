"""The explicit formats that programs export: PRISM's and Storm's .tra and .lab, PRISM's rewards, DRN, Matrix Market.

Each lists a chain line by line. Where a format declares how much follows, a file that was cut short is refused.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ris.readers.explicit import Explicit, Rewards, chain_kind
from ris.readers.files import Lines, quoted
from ris.readers.numerals import count
from ris.readers.records import words_of

COMMENT = r"^[ \t]*#[ \t]*"
TITLES = "Transitions|States|Labels|State rewards|Transition rewards"  # of PRISM's sections
HEADING = re.compile(rf"{COMMENT}({TITLES}|Reward structure)\b(.*)", re.M)
STRUCTURE = re.compile(rf'{COMMENT}Reward structure[ \t]*"(.*)"', re.I)  # its name, above a section of rewards
TYPED = re.compile(rf"{COMMENT}transitions \(\w+\)", re.M | re.I)  # no mere comment, whatever its letter case
HAS_REWARDS = re.compile(rf"{COMMENT}(State|Transition) rewards\b", re.M | re.I)
REWARD_FILES = {".srew": "state rewards", ".trew": "transition rewards"}
DRN_KEYS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
# The groups are the state's number, its exit rate, its rewards and its labels.
DRN_STATE = re.compile(r"state\s+(\S+)\s*(?:!(\S+))?\s*(?:\[([^\]]*)\])?(.*)", re.I)


def _check_count(what: str, declared: int, listed: int) -> None:
    if listed != declared:
        raise ValueError(f"the file declares {declared:,} {what} but lists {listed:,}")


# PRISM writes a file for each part of a model, or one .pexp file with a section for each.


class _Section(NamedTuple):
    above: str  # the last line before its heading that is not blank
    title: str  # in lower case
    remark: str  # the rest of its heading
    lines: Lines


def _sections(text: str, heading: str, *, any_case: bool) -> Iterator[_Section]:
    marks = [*re.finditer(heading, text, re.M | re.I if any_case else re.M)]
    starts, line = [0, *(mark.start() for mark in marks), len(text)], 1
    for mark, before, start, end in zip(marks, starts, starts[1:], starts[2:], strict=False):
        line += text.count("\n", before, start)
        above = text[before:start].rstrip().rpartition("\n")[2]
        yield _Section(above, mark[1].lower(), mark[2], Lines(text[start:end], line))


def _counts(words: list[str], what: str) -> tuple[int, int]:
    """The line that opens a section gives the number of states, and that of the lines to come."""
    match words:
        case [states, lines]:
            return count(states), count(lines)
    raise ValueError(f"expected the numbers of states and of {what}")


def parse_prism(text: str) -> Explicit:
    """A .tra file, or the transitions and labels of a .pexp file."""
    model = Explicit()
    sections = {
        section.title: section for section in _sections(text, HEADING.pattern, any_case=bool(TYPED.search(text)))
    }
    if sections and "transitions" not in sections:
        raise ValueError(f"this file holds the {next(iter(sections))}; give the one with the transitions")
    if sections and (kind := re.search(r"\((\w+)\)", sections["transitions"].remark)):
        model.kind = chain_kind(kind[1])
    _prism_transitions(sections["transitions"].lines if sections else Lines(text), model)
    if "labels" in sections:
        _join(model, _prism_labels(sections["labels"].lines, model))
    return model


def _prism_transitions(lines: Lines, model: Explicit) -> None:
    with lines:
        content = lines.content("#")
        header = words_of(next(content, ""))
        if len(header) in (3, 4) and all(word.isdigit() for word in header):
            raise ValueError("three or four counts mean an MDP or a POMDP, not a DTMC or a CTMC")
        states, declared = _counts(header, "transitions")
        model.declare(states)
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
    if len(model.src) + len(model.labels.get("init", ())) != declared:  # the count may include the initial states
        _check_count("transitions", declared, len(model.src))


def parse_rewards(text: str, suffix: str, model: Explicit) -> Iterator[tuple[str, str, Rewards]]:
    """The structure's name, the title and the values of each section of rewards. A file of its own needs no heading."""
    if not HAS_REWARDS.search(text):
        if suffix in REWARD_FILES:
            yield "", REWARD_FILES[suffix], _prism_rewards(Lines(text), REWARD_FILES[suffix], model)
        return
    for above, title, _, lines in _sections(text, rf"{COMMENT}({TITLES})\b(.*)", any_case=True):
        if title in REWARD_FILES.values():
            yield named[1] if (named := STRUCTURE.match(above)) else "", title, _prism_rewards(lines, title, model)


def _prism_rewards(lines: Lines, title: str, model: Explicit) -> Rewards:
    rewards, listed = Rewards(), 0
    with lines:
        content = lines.content("#")
        states, declared = _counts(words_of(next(content, "")), "rewards")
        if states != model.states:
            raise ValueError(f"these rewards are for {states:,} states, which is not the model's number")
        for line in content:
            match title, words_of(line):
                case "state rewards", [state, value]:
                    rewards.in_a_state[model.state(state)] = value
                case "transition rewards", [src, dst, value]:
                    rewards.on_an_edge[model.state(src), model.state(dst)] = value
                case _:
                    raise ValueError(f"expected a {title.split()[0]} and its reward, not {quoted(line)}")
            listed += 1
        _check_count("rewards", declared, listed)
    return rewards


def paired(sections: list[tuple[str, str, Rewards]]) -> list[tuple[str, Rewards]]:
    """The structures that sections of rewards make. Those that share a name, or have none, are paired in order."""
    found: dict[tuple[str, int], Rewards] = {}
    seen: Counter[tuple[str, str]] = Counter()
    for name, title, part in sections:
        rewards = found.setdefault((name, seen[name, title]), Rewards())
        rewards.in_a_state |= part.in_a_state
        rewards.on_an_edge |= part.on_an_edge
        seen[name, title] += 1
    return [(name, rewards) for (name, _), rewards in found.items()]


# Storm's .tra and .lab files share their suffixes with PRISM's, and nothing else.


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


def add_labels(text: str, model: Explicit) -> None:
    """Add the labels of a .lab file, in Storm's form or in PRISM's, to the model."""
    is_storms = text.lstrip().upper().startswith("#DECLARATION")
    _join(model, (_storm_labels if is_storms else _prism_labels)(Lines(text), model))


def _storm_labels(lines: Lines, model: Explicit) -> dict[str, list[int]]:
    with lines:
        names: dict[str, str] = {}
        for line in lines:
            names |= {name: name for name in line.split() if name.upper() not in ("#DECLARATION", "#END")}
            if "#END" in line.upper().split():
                return _labelled(lines, names, model)
        raise ValueError("#END is missing")


def _prism_labels(lines: Lines, model: Explicit) -> dict[str, list[int]]:
    with lines:
        first = next(lines.content("#"), "")
        if not (names := dict(re.findall(r'(?<![0-9])([0-9]+)="([^"]*)"', first))):
            raise ValueError(f'expected declarations such as 0="init", not {quoted(first)}')
        return _labelled(lines, names, model)


def _labelled(lines: Lines, names: dict[str, str], model: Explicit) -> dict[str, list[int]]:
    """The states of each label. ``names`` gives the label for each key that a line may put after its state."""
    states: dict[str, list[int]] = {key: [] for key in names}
    for line in lines.content("#"):
        state, *keys = words_of(re.sub(r"^([0-9]+)\s*:", r"\1 ", line)) or [line]
        for key in keys:
            if key not in names:
                raise ValueError(f"the label {quoted(key)} is not declared")
            states[key].append(model.state(state))
    return {name: states[key] for key, name in names.items()}


def _join(model: Explicit, labels: dict[str, list[int]]) -> None:
    """Give the model these labels, unless they contradict its initial states."""
    if model.labels.get("init") and set(labels.get("init", model.labels["init"])) != set(model.labels["init"]):
        raise ValueError("the labels and the transitions name different initial states")
    model.labels.update(labels)


# DRN is Storm's direct encoding, which holds a whole model in one file.


def parse_drn(text: str) -> Explicit:
    """A DTMC or a CTMC from a .drn file, with its labels, rewards and parameters."""
    with Lines(text) as lines:
        model, placeholders = _drn_header(lines)
        state = -1  # the one being read
        actions = 0  # of that state
        listed = 0  # the transitions before that state
        for line in lines.content("//"):
            if line[0].isdigit() and state >= 0:
                dst, colon, value = line.partition(":")
                if not colon:
                    raise ValueError(f"expected 'state : value', not {quoted(line)}")
                model.add(state, model.state(dst.strip()), _resolved(value.strip(), placeholders))
            elif line.lower().startswith("action") and state >= 0:
                if (actions := actions + 1) > 1:
                    raise ValueError(f"state {state} has several actions: this is an MDP, not a DTMC or a CTMC")
                for rewards, value in _drn_rewards(model, line.partition("[")[2].partition("]")[0], placeholders):
                    rewards.for_a_step[state] = value
            elif match := DRN_STATE.fullmatch(line):
                state += 1
                actions = 0
                listed = len(model.src)
                _drn_state(model, state, match, placeholders)
            else:
                raise ValueError(f"expected a state, an action or a transition, not {quoted(line)}")
    if state + 1 != model.states or (listed == len(model.src) and not actions):
        raise ValueError(f"the file is cut short: it declares {model.states:,} states, and ends in state {state}")
    return model


def _drn_state(model: Explicit, state: int, line: re.Match[str], placeholders: dict[str, str]) -> None:
    """Record the exit rate, the rewards and the labels in the line that opens a state."""
    number, exit_rate, rewards, labels = line.groups()
    if model.state(number) != state:
        raise ValueError(f"expected state {state}, not {number}")
    if exit_rate:
        model.exit_rates[state] = _resolved(exit_rate, placeholders)
    for structure, value in _drn_rewards(model, rewards or "", placeholders):
        structure.in_a_state[state] = value
    for spaced, plain in re.findall(r'"([^"]*)"|(\S+)', labels):
        model.labels[spaced or plain].append(state)


def _drn_rewards(model: Explicit, text: str, placeholders: dict[str, str]) -> Iterator[tuple[Rewards, str]]:
    """Each value in a line's brackets that is not 0, with its structure."""
    for number, value in enumerate(map(str.strip, text.split(",")) if text.strip() else ()):
        if number == len(model.rewards):
            model.rewards.append(("", Rewards()))
        if value != "0":
            yield model.rewards[number][1], placeholders.get(value, value)


def _resolved(value: str, placeholders: dict[str, str]) -> str:
    """The expression that a placeholder such as $0 stands for, or else the value itself."""
    if value.startswith("$") and value not in placeholders:
        raise ValueError(f"the placeholder {quoted(value)} is not defined")
    return placeholders.get(value, value)


def _drn_header(lines: Lines) -> tuple[Explicit, dict[str, str]]:
    """What stands between two keys belongs to the first, so an empty list of names needs no line."""
    found: dict[str, list[str]] = {}
    model = Explicit()
    key = None
    for line in lines.content("//"):
        if line.lower() == "@model":
            break
        if line.startswith("@"):
            key, _, line = (part.strip() for part in line[1:].partition(":"))
            if (key := key.lower()) not in DRN_KEYS:
                raise ValueError(f"unknown header {quoted('@' + key)}")
        if key is None:
            raise ValueError(f"expected a header such as @type, not {quoted(line)}")
        found.setdefault(key, []).extend([line] if line else [])
        if line and key == "type":
            model.kind = chain_kind(line)
        elif line and key == "nr_states":
            model.declare(count(line))
        elif key == "value_type" and "interval" in line.lower():
            raise ValueError("this is an interval model, not an ordinary chain")
    else:
        raise ValueError("@model is missing")
    if not (model.kind and model.states):
        raise ValueError(f"{'@nr_states' if model.kind else '@type'} is missing")
    model.parameters = " ".join(found.get("parameters", [])).split()
    model.rewards = [(name, Rewards()) for name in " ".join(found.get("reward_models", [])).split()]
    pairs = (line.partition(":") for line in found.get("placeholders", []))
    return model, {name.strip(): value.strip() for name, _, value in pairs}


# Matrix Market does not say whether a matrix holds probabilities or rates.


def parse_matrix_market(text: str) -> Explicit:
    """A square matrix in either of Matrix Market's layouts: listed entries, or a full array by columns."""
    model = Explicit()
    with Lines(text) as lines:
        is_listed, mirrored = _banner(next(line for line in lines if line))
        rows = (words_of(line) for line in lines.content("%"))
        sizes = next(rows, [])
        if len(sizes) != (3 if is_listed else 2) or sizes[0] != sizes[1]:
            raise ValueError(f"expected the size of a square matrix, not {quoted(' '.join(sizes))}")
        model.declare(size := count(sizes[0]))
        in_an_array = size * (size + 1) // 2 if mirrored else size * size
        declared = count(sizes[2]) if is_listed else in_an_array
        places = ((i, j) for j in range(size) for i in range(j if mirrored else 0, size))
        listed = 0
        for listed, row in enumerate(rows, 1):
            if len(row) != (3 if is_listed else 1) or listed > declared:
                raise ValueError(f"{quoted(' '.join(row))} is not one of the {declared:,} entries declared")
            i, j = (count(row[0]) - 1, count(row[1]) - 1) if is_listed else next(places)
            if not (0 <= i < size and 0 <= j < size):
                raise ValueError(f"rows and columns are numbered from 1 to {size}")
            for src, dst in {(i, j), (j, i)} if mirrored else [(i, j)]:
                if row[-1] not in ("0", "0.0"):
                    model.add_entry(src, dst, row[-1])
    _check_count("entries", declared, listed)
    return model


def _banner(line: str) -> tuple[bool, bool]:
    """Whether the entries are listed with their places, and whether the matrix is symmetric."""
    words = line.lower().replace(",", " ").replace(";", " ").split()
    layout, kind, symmetry = (*words[2:], "", "", "")[:3]
    if (
        layout not in ("coordinate", "array")
        or kind not in ("real", "double", "integer")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(f"a chain needs a real matrix, general or symmetric, not {quoted(' '.join(words[1:]))}")
    return layout == "coordinate", symmetry == "symmetric"
