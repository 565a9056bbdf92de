"""Small systems as chains."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.protocols import Mask
from ris.markov.chain import Chain
from ris.markov.epsilon import EpsChain
from ris.markov.repairable.system import State, System

MOST_STATES = 200_000


def explore(
    start: State, moves: Callable[[State], Iterable[tuple[State, float, float]]], stop: Callable[[State], bool]
) -> tuple[list[State], Any]:
    """The states that ``start``, which comes first, leads to, and the matrix of rates."""
    states, number, table = [start], {start: 0}, []
    for i, state in enumerate(states):
        for following, rate, _ in () if stop(state) else moves(state):
            if following not in number:
                number[following] = len(states)
                states.append(following)
            table.append((i, number[following], rate))
        if len(states) > MOST_STATES:
            raise too_large()
    src, dst, rates = np.array(table).reshape(-1, 3).T
    return states, sparse.csr_array((rates, (src.astype(int), dst.astype(int))), shape=(len(states),) * 2)


def too_large() -> ValueError:
    return ValueError(f"the system has more than {MOST_STATES:,} states, too many to list; use ris.estimate")


def listed(system: System, beyond_failure: bool = False) -> tuple[list[State], Any, Mask]:
    """The states, the rates, and which states are down."""
    if not system.down and math.prod(c.count - c.need + 1 for c in system.components if c.failure_rate) > MOST_STATES:
        raise too_large()
    states, rates = explore(
        (0,) * len(system.components), system._moves, lambda x: not beyond_failure and system._is_down(x)
    )
    return states, rates, np.array([*map(system._is_down, states)])


def as_chain(system: System) -> Chain | EpsChain:
    states, rates, down = listed(system)
    if not system._in_epsilon:
        chain = Chain(rates, 0, down, 0, rates=True, leave_start=True)
        return Chain._of(
            replace(chain._graph, names=states, level=np.sum(states, axis=1, dtype=float)), chain._log_weights
        )
    rows: dict[Any, dict[Any, Any]] = {state: {} for state in states}
    for state in (state for state, is_down in zip(states, down, strict=True) if not is_down):
        for following, a, b in system._moves(state):
            earlier, order = rows[state].get(following, (0, b))
            if order != b:  # two orders cannot share an entry, so one goes by way of a state of its own
                rows[following, b] = {following: 1}
                earlier = rows[state].get((following, b), (0, b))[0]
            rows[state][following if order == b else (following, b)] = earlier + a, b
    target = [state for state, is_down in zip(states, down, strict=True) if is_down]
    entries = EpsChain(rows, states[0], target, states[0], rates=True, leave_start=True)._entries
    level = np.array([sum(name[0]) - 0.5 if isinstance(name[0], tuple) else sum(name) for name in rows], float)
    return EpsChain._of(replace(entries, graph=replace(entries.graph, level=level)))
