"""Exact sums over paths, and the values of a chain that follow from them.

Elimination is right however ill-conditioned the chain, but fills in on wide graphs. Iteration needs no memory, but
may need astronomically many sweeps. Each gets a budget in turn, and the budgets grow.
"""

import math
from contextlib import suppress

import numpy as np

from ris.core.jit import interpreted
from ris.core.logs import group_log_sum, logs
from ris.core.protocols import Floats, Ints, Mask
from ris.core.threads import interruptibly
from ris.markov.chains import ChainData, Graph, lightest
from ris.markov.solvers import elimination
from ris.markov.solvers.elimination import GAINED, LOST, B
from ris.markov.solvers.iteration import Iteration, without_loops

ROUNDS = 6  # Each method gets so many turns.
SHORT_SOLVE = 2  # A shortcut, or the choice of a scheme, may take so many.
FEW_EDGES = 100_000  # In the first turn, elimination is tried on a graph of fewer edges.
THIN = 2.1  # It is tried too with so few edges to a state, since the graph is then close to a line.
FIRST_SWEEPS = 2000  # Iteration first gets so many sweeps, and three times more with each turn.
MOST_ENTRIES = 1 << 26  # Elimination may hold so many entries, which is about 2.5 GB.
INTERPRETED_EDGES = 3000  # Plain Python eliminates so many edges sooner than the kernel would compile.
INTERPRETED_UPDATES = 10_000  # It gives up after so many updates.

_edges_seen = [0]  # in all the systems that this process has tried to eliminate


class TooHard(ValueError):
    """Neither method finished within its budget."""


def path_sum(
    graph: Graph,
    log_p: Floats,
    log_reward: Floats,
    log_factor: Floats | None = None,
    *,
    rounds: int = ROUNDS,
    everywhere: bool = False,
    live: Mask | None = None,
) -> Floats:
    """ln x for x_i = Σ_j p_ij f_ij (reward_ij + x_j), where the rows of p sum to 1 or are empty.

    States that the start does not lead to get -inf, unless ``everywhere``. If a sum diverges, the others get inf.
    ``live`` saves the search for those others, where they are known.
    """
    log_f = None if log_factor is None else np.where(log_p > -np.inf, log_factor, -np.inf)
    log_a = log_p if log_f is None else log_p + log_f
    possible = log_a > -np.inf
    log_b = group_log_sum(graph.src, log_a + log_reward, graph.size)
    if live is None:
        live = graph.leading_to(log_b > -np.inf, possible) & (everywhere or graph.reached(possible))
    result = np.full(graph.size, -np.inf)
    if not live.any():
        return result
    inner = live[graph.src] & live[graph.dst] & possible
    # 1 - Σ_j A_ij is Σ_j p_ij (1 - f_ij), with f = 0 on the edges that leave. Its two signs are kept apart.
    log_f = np.where(inner, 0.0 if log_f is None else log_f, -np.inf)
    sides = [log_b[live]]
    for edges in map(np.flatnonzero, (log_f < 0, log_f > 0)):
        change = log_p[edges] + np.maximum(log_f[edges], 0) + logs(-np.expm1(-np.abs(log_f[edges])))
        sides.append(group_log_sum(graph.src[edges], change, graph.size)[live])
    place = np.cumsum(live) - 1
    system = place[graph.src[inner]], place[graph.dst[inner]], log_a[inner], np.column_stack(sides)
    result[live] = solve(*system, start=int(place[graph.start]), rounds=rounds)
    return result


def solve(
    src: Ints, dst: Ints, log_a: Floats, sides: Floats, *, start: int | None = None, rounds: int = ROUNDS
) -> Floats:
    """ln x. Every state must lead to a positive b; ``sides`` is as in `eliminate`."""
    size, edges = len(sides), len(src)
    log_x = np.full(size, np.inf)
    iteration = None
    for turn in range(rounds):
        if turn or edges < FEW_EDGES or edges < THIN * size:
            outcome = _eliminated((src, dst, log_a, sides), *_allowance(size, edges, turn), log_x)
            if outcome != elimination.TOO_COSTLY:
                return log_x
        if iteration is None or turn == 1:
            if (system := without_loops(src, dst, log_a, sides)) is None:
                return log_x
            iteration = Iteration(*system, by_steps=turn == 0)
        if (found := iteration.run(FIRST_SWEEPS * 3**turn)) is not None:
            return found
        if turn == 0 and start is not None and (found := _by_cycles(src, dst, log_a, sides, start)) is not None:
            return found
    raise TooHard(f"the chain ({size:,} states) is both too wide to eliminate and too slow to iterate; estimate it")


def _eliminated(system: tuple[Ints, Ints, Floats, Floats], room: int, budget: int, log_x: Floats) -> int:
    """The outcome of elimination. A process's first few small systems are not worth compiling it for."""
    _edges_seen[0] += len(system[0])
    if _edges_seen[0] <= INTERPRETED_EDGES:
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):  # where compiled code gives inf
            outcome = interpreted(elimination.eliminate)(*system, room, min(budget, INTERPRETED_UPDATES), log_x)
            if outcome != elimination.TOO_COSTLY:
                return outcome
    return interruptibly(elimination.eliminate, *system, room, budget, log_x)


def _allowance(size: int, edges: int, turn: int) -> tuple[int, int]:
    """How many entries and updates elimination may use. Each turn has four times the fill, and eight times the work."""
    updates = (8 * edges + 1_000_000) * 8**turn
    fill = min(updates // 2 ** (turn + 1), size * size)
    return max(min(edges + fill, MOST_ENTRIES), edges) + 16, updates


def _by_cycles(src: Ints, dst: Ints, log_a: Floats, sides: Floats, start: int) -> Floats | None:
    """Solve a chain that keeps returning to its start from one cycle: what it earns, over the chance of no return."""
    size = len(sides)
    back = dst == start
    if not back.any() or (sides[:, GAINED] > -np.inf).any():
        return None
    returning = group_log_sum(src[back], log_a[back], size)
    exits = np.logaddexp(sides[:, LOST], returning)
    # One more state, which all exits lead to, makes the cycle a chain in its own right.
    all_src = np.concatenate([src[~back], np.arange(size)])
    all_dst = np.concatenate([dst[~back], np.full(size, size)])
    order = np.argsort(all_src, kind="stable")
    cycle = Graph(all_src[order], all_dst[order], start, np.zeros(size + 1, bool))
    log_p = np.concatenate([log_a[~back], exits])[order]
    parts = []
    for gain in (sides[:, B], sides[:, LOST], returning):
        reward = np.concatenate([np.full((~back).sum(), -np.inf), gain - np.where(exits > -np.inf, exits, 0)])
        try:
            parts.append(path_sum(cycle, log_p, reward[order], rounds=1)[:size])
        except TooHard:
            return None
    earned, leaving, returns = parts
    return np.logaddexp(earned, returns + earned[start] - leaving[start])


# What a chain earns from each state: exactly, or along its best paths.

NEAR_BEST = math.log(1000)  # A step that loses less than this against the best path is on a dominant path.


def log_value(chain: ChainData) -> float:
    """ln of the value from the start."""
    if settled := chain.settled():
        return settled[0]
    found = float(log_values(chain)[chain.graph.start])
    return found if chain.has_costs else min(found, 0.0)


def log_values(chain: ChainData) -> Floats:
    """ln of what is still to be earned from each state; -inf where the start does not lead."""
    if "values" not in chain.solved:
        chain.solved["values"] = path_sum(chain.graph, chain.log_p, chain.log_reward, live=chain.live & chain.reached)
    return chain.solved["values"]


def excursion_values(chain: ChainData, horizon: float) -> Floats:
    """ln P[a hit before a return to the start], were each sojourn allowed the whole horizon."""
    if (key := ("excursion", horizon)) not in chain.solved:
        graph = chain.graph
        in_time = logs(-np.expm1(-chain.exit_rate * horizon))[graph.src]
        log_v = path_sum(graph, chain.log_p, chain.log_reward, np.where(graph.dst == graph.start, -np.inf, in_time))
        log_v[graph.start] = -np.inf
        chain.solved[key] = log_v
    return chain.solved[key]


def best_path(chain: ChainData) -> Floats:
    """ln of the most that one path earns from each state."""
    graph = chain.graph
    last = np.full(graph.size, -np.inf)
    np.maximum.at(last, graph.src, chain.log_p + chain.log_reward)
    if (top := last.max()) == -np.inf:
        return last
    return top - lightest(graph.src, graph.dst, np.maximum(-chain.log_p, 0), top - last)[0]


def disjoint_paths(chain: ChainData) -> Floats:
    """ln of the sum over the best paths that differ in their first step."""
    return group_log_sum(chain.graph.src, _best_through(chain, best_path(chain)), chain.graph.size)


def dominant_paths(chain: ChainData) -> Floats:
    """ln of the sum over all paths whose steps earn, raise the best path's value, or lose little of it."""
    graph, best = chain.graph, best_path(chain)
    raises = best[graph.dst] > best[graph.src]
    loses_little = _best_through(chain, best) > best[graph.src] - NEAR_BEST
    log_factor = np.where(raises | loses_little | (chain.log_reward > -np.inf), 0.0, -np.inf)
    return np.maximum(path_sum(graph, chain.log_p, chain.log_reward, log_factor, everywhere=True), best)


def _best_through(chain: ChainData, best: Floats) -> Floats:
    """ln of what the best path that begins with each edge earns."""
    return chain.log_p + np.logaddexp(chain.log_reward, best[chain.graph.dst])
