"""Small systems as chains."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.protocols import Mask
from ris.markov.chains import ChainData
from ris.markov.models import Chain, CostChain, EpsChain, chain_of, eps_chain_of
from ris.markov.repairable.components import Move, State, SystemData

MOST_STATES = 200_000  # Listing more states would take too long.


class TooLarge(ValueError):
    """A system has too many states to list."""

    def __str__(self) -> str:
        return f"the system has more than {self.args[0]:,} states, too many to list; use ris.estimate"


def explore(
    start: State, moves: Callable[[State], Iterable[Move]], stop: Callable[[State], bool], most: int = MOST_STATES
) -> tuple[list[State], Any]:
    """The states that ``start``, which comes first, leads to, and the matrix of rates."""
    states = [start]
    number = {start: 0}
    table = []
    for i, state in enumerate(states):
        for following, rate, _ in () if stop(state) else moves(state):
            if following not in number:
                number[following] = len(states)
                states.append(following)
            table.append((i, number[following], rate))
        if len(states) > most:
            raise TooLarge(most)
    src, dst, rates = np.array(table).reshape(-1, 3).T
    return states, sparse.csr_array((rates, (src.astype(int), dst.astype(int))), shape=(len(states),) * 2)


def listed(system: SystemData, beyond_failure: bool = False, most: int = MOST_STATES) -> tuple[list[State], Any, Mask]:
    """The states, the rates, and which states are down."""
    if not system.down and math.prod(c.count - c.need + 1 for c in system.components if c.failure_rate) > most:
        raise TooLarge(most)
    states, rates = explore(system.all_working, system.moves, lambda x: not beyond_failure and system.is_down(x), most)
    return states, rates, np.array([*map(system.is_down, states)])


def as_chain(system: SystemData, most: int = MOST_STATES) -> Chain:
    """γ as a chain whose levels count the failed components."""
    states, rates, down = listed(system, most=most)
    chain = Chain(rates, 0, down, 0, rates=True, leave_start=True).data
    graph = replace(chain.graph, names=states, level=np.sum(states, axis=1, dtype=float))
    return chain_of(replace(chain, graph=graph))


def as_lifetime(system: SystemData) -> ChainData | None:
    """The mean time to failure as a chain with costs, or None if the system may stay up for ever."""
    _, rates, down = listed(system)
    if not (Chain(rates, 0, down, rates=True).data.live | down).all():
        return None
    return CostChain(rates, 0, down, np.ones(len(down)), rates=True).data


def as_eps_chain(system: SystemData) -> EpsChain:
    """γ as a family in ε. Two orders cannot share an entry, so one goes by way of a state (next state, order)."""
    states, _, down = listed(system)
    rows: dict[Any, dict[Any, Any]] = {state: {} for state in states}
    level: dict[Any, float] = {state: sum(state) for state in states}
    for state in compress(states, ~down):
        row = rows[state]
        for following, a, b in system.moves(state):
            entry: Any = following
            if following in row and row[following][1] != b:
                entry = following, b
                rows[entry] = {following: 1}
                level[entry] = sum(following) - 0.5
            earlier, _ = row.get(entry, (0, b))
            row[entry] = earlier + a, b
    chain = EpsChain(rows, states[0], [*compress(states, down)], states[0], rates=True, leave_start=True).data
    graph = replace(chain.graph, level=np.array([*level.values()], float))
    return eps_chain_of(replace(chain, graph=graph))
