"""Storm's direct encoding."""

import re
from collections.abc import Iterator

from ris.readers.explicit import Explicit, Rewards, chain_kind
from ris.readers.files import Lines, quoted

KEYS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
# The groups are the state's number, its exit rate, its rewards and its labels.
STATE = re.compile(r"state\s+(\S+)\s*(?:!(\S+))?\s*(?:\[([^\]]*)\])?(.*)", re.I)


def parse_drn(text: str) -> Explicit:
    """A DTMC or a CTMC from a .drn file, with its labels, rewards and parameters."""
    with Lines(text) as lines:
        model, placeholders = _header(lines)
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
                for rewards, value in _rewards(model, line.partition("[")[2].partition("]")[0], placeholders):
                    rewards.for_a_step[state] = value
            elif match := STATE.fullmatch(line):
                state += 1
                actions = 0
                listed = len(model.src)
                _add_state(model, state, match, placeholders)
            else:
                raise ValueError(f"expected a state, an action or a transition, not {quoted(line)}")
    if state + 1 != model.states or (listed == len(model.src) and not actions):
        raise ValueError(f"the file is cut short: it declares {model.states:,} states, and ends in state {state}")
    return model


def _add_state(model: Explicit, state: int, line: re.Match[str], placeholders: dict[str, str]) -> None:
    """Record the exit rate and the labels in the line that opens a state."""
    number, exit_rate, rewards, labels = line.groups()
    if model.state(number) != state:
        raise ValueError(f"expected state {state}, not {number}")
    if exit_rate:
        model.exit_rates[state] = _resolved(exit_rate, placeholders)
    for structure, value in _rewards(model, rewards or "", placeholders):
        structure.in_a_state[state] = value
    for spaced, plain in re.findall(r'"([^"]*)"|(\S+)', labels):
        model.labels[spaced or plain].append(state)


def _rewards(model: Explicit, text: str, placeholders: dict[str, str]) -> Iterator[tuple[Rewards, str]]:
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


def _header(lines: Lines) -> tuple[Explicit, dict[str, str]]:
    """What stands between two keys belongs to the first, so an empty list of names needs no line."""
    found: dict[str, list[str]] = {}
    model = Explicit()
    key = None
    for line in lines.content("//"):
        if line.lower() == "@model":
            break
        if line.startswith("@"):
            key, _, line = (part.strip() for part in line[1:].partition(":"))
            if (key := key.lower()) not in KEYS:
                raise ValueError(f"unknown header {quoted('@' + key)}")
        if key is None:
            raise ValueError(f"expected a header such as @type, not {quoted(line)}")
        found.setdefault(key, []).extend([line] if line else [])
        if line and key == "type":
            model.kind = chain_kind(line)
        elif line and key == "nr_states":
            model.declare(line)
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
