"""The rewards of PRISM's explicit files: sections of a .pexp file, or .srew and .trew files beside the transitions."""

import re
from collections import Counter
from collections.abc import Iterable

from ris.readers.explicit import Explicit, Rewards
from ris.readers.files import Lines, quoted
from ris.readers.numerals import count
from ris.readers.records import words_of

SECTION = re.compile(
    r'(?im)^(?:[ \t]*#[ \t]*Reward structure[ \t]*(?:"(.*)")?.*\n)?[ \t]*#[ \t]*(State|Transition) rewards\b.*$'
)
OTHER_SECTION = re.compile(r"(?im)^[ \t]*#[ \t]*(Transitions|States|Labels)\b")
KINDS = {".srew": "state", ".trew": "transition"}
HEADER_COUNTS = 2  # A section begins with the number of states and that of its lines.


def add_rewards(text: str, suffix: str, model: Explicit, found: dict[tuple[str, int], Rewards]) -> None:
    """Add each section to its structure. Those that share a name, or have none, are paired in their order."""
    seen: Counter[tuple[str, str]] = Counter()
    for name, kind, lines in _sections(text, suffix):
        rewards = found.setdefault((name, seen[name, kind]), Rewards())
        seen[name, kind] += 1
        with lines:
            _read(lines, kind, model, rewards)


def _sections(text: str, suffix: str) -> Iterable[tuple[str, str, Lines]]:
    marks = [*SECTION.finditer(text)]
    if not marks and suffix in KINDS:
        yield "", KINDS[suffix], Lines(text)
    for mark, end in zip(marks, [*(mark.start() for mark in marks), len(text)][1:], strict=True):
        body = OTHER_SECTION.split(text[mark.end() : end])[0]
        yield mark[1] or "", mark[2].lower(), Lines(body, text.count("\n", 0, mark.end()) + 1)


def _read(lines: Lines, kind: str, model: Explicit, rewards: Rewards) -> None:
    content = lines.content("#")
    if len(header := words_of(next(content, ""))) != HEADER_COUNTS:
        raise ValueError("expected the numbers of states and of rewards")
    if count(header[0]) != model.states:
        raise ValueError(f"these rewards are for {count(header[0]):,} states, which is not the model's number")
    listed = 0
    for line in content:
        match kind, words_of(line):
            case "state", [state, value]:
                rewards.in_a_state[model.state(state)] = value
            case "transition", [src, dst, value]:
                rewards.on_an_edge[model.state(src), model.state(dst)] = value
            case _:
                raise ValueError(f"expected a {kind} and its reward, not {quoted(line)}")
        listed += 1
    if listed != count(header[1]):
        raise ValueError(f"the file declares {count(header[1]):,} rewards but lists {listed:,}")
