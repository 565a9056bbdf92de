"""The loops that draw paths: whole, from one level to the next, or with their copies."""

import math
from typing import NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Rng
from ris.prism.interpreter.machine import (
    ENTRY,
    FIRST_WEIGHT,
    GOES_ON,
    HIT,
    MISS,
    MOVES,
    NEXT,
    NEXT_WEIGHT,
    OUT_OF_RANGE,
    PASSED,
    REWARD,
    SECOND,
    SECOND_WEIGHT,
    STAYS,
    STUCK,
    TIRED,
    WRITES_FROM,
    WRITES_TO,
    Machine,
    fits,
    load,
    outcome_here,
    recompute,
    store,
)

UNTIMED, IN_STEPS, IN_TIME = range(3)  # what a path's clock counts
CLOCK, LEAST, STEPS, EARNED, OUTCOME = range(-5, 0)  # the columns of a path's record, after its variables
LEVEL, COPIES = LEAST, STEPS  # the same columns, for a path that waits to be copied


class Guide(NamedTuple):
    """What a path watches. On each route, its distance is a register plus a slope times its clock."""

    routes: Ints
    slopes: Floats
    timing: int
    horizon: float


@inline
def _move(machine: Machine, registers: Floats, changed: Ints, values: Floats, rng: Rng) -> int:
    """Draw one path through the choices, and make its writes."""
    choices, node = machine.choices, machine.outputs[ENTRY]
    left = rng.random() * registers[machine.outputs[MOVES]]
    count = 0
    while node:
        if choices[node, SECOND]:
            first = registers[choices[node, FIRST_WEIGHT]]
            side = (left >= first) & (registers[choices[node, SECOND_WEIGHT]] > 0)  # rounding may leave too much
            left -= side * first
            node = choices[node, np.uint32(side)]
            continue
        for write in range(choices[node, WRITES_FROM], choices[node, WRITES_TO]):
            variable, value = machine.writes[write, 0], registers[machine.writes[write, 1]]
            if not fits(machine, variable, value):
                return OUT_OF_RANGE + write
            changed[count], values[count] = variable, value
            count += value != registers[variable]
        if choices[node, NEXT]:
            left = rng.random() * registers[choices[node, NEXT_WEIGHT]]
        node = choices[node, NEXT]
    for k in range(count):
        store(machine, registers, changed[k], values[k], True)
    recompute(machine, registers, changed, count, True)
    return GOES_ON


@inline
def _excess(guide: Guide, registers: Floats, clock: float, gates: Floats) -> float:
    """The least distance of any route from its gate. A path has passed the gates where this is not above 0."""
    least = math.inf
    for route in range(len(gates)):
        least = min(least, registers[guide.routes[route]] + guide.slopes[route] * clock - gates[route])
    return least


@inline
def _walk(  # noqa: PLR0917 (part of a kernel, which takes its arrays one by one)
    machine: Machine, registers: Floats, changed: Ints, guide: Guide, gates: Floats, path: Floats, most: float, rng: Rng
) -> int:
    """Go on until the path ends, passes the gates or has made ``most`` steps. ``path`` is its record.

    A step is a change of state. The self-loops before it only use up the clock. ``path[LEAST]`` is the least distance
    on the first route.
    """
    outputs = machine.outputs
    while True:
        outcome = outcome_here(machine, registers)
        if outcome != GOES_ON:
            return outcome
        path[LEAST] = min(path[LEAST], registers[guide.routes[0]] + guide.slopes[0] * path[CLOCK])
        if _excess(guide, registers, path[CLOCK], gates) <= 0:
            return PASSED
        moves = registers[outputs[MOVES]]
        if not moves:
            return STUCK
        if path[STEPS] >= most:
            return TIRED
        if guide.timing == IN_TIME:
            path[CLOCK] += rng.standard_exponential() / moves
        elif guide.timing == IN_STEPS:
            stays = registers[outputs[STAYS]]
            path[CLOCK] += 1 + (np.floor(rng.standard_exponential() / math.log1p(moves / stays)) if stays else 0.0)
        path[STEPS] += 1
        if path[CLOCK] > guide.horizon:
            return MISS
        path[EARNED] += registers[outputs[REWARD]] / moves
        outcome = _move(machine, registers, changed, path, rng)
        if outcome != GOES_ON:
            return outcome


@kernel
def climb(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    machine: Machine,
    registers: Floats,
    guide: Guide,
    gates: Floats,
    starts: Floats,
    records: Floats,
    keep_all: bool,
    limits: Floats,
    rng: Rng,
) -> tuple[int, int, int, float]:
    """Run paths from starts drawn at random, until ``records`` is full of those that hit or pass, or of all.

    ``limits`` has the steps at which a path is given up, those after which none is begun, and those at which a path
    counts as endless. Returns the outcome, which is then TIRED, and how many records, paths and steps there were.
    """
    changed = np.empty(len(machine.ranges) + 1, np.uint32)
    kept = paths = 0
    steps = 0.0
    while kept < len(records) and steps < limits[1]:
        start, path = starts[int(rng.random() * len(starts))], records[kept]
        load(machine, registers, changed, start)
        path[CLOCK], path[LEAST], path[STEPS], path[EARNED] = start[CLOCK], math.inf, 0, 0
        path[OUTCOME] = outcome = _walk(machine, registers, changed, guide, gates, path, limits[0], rng)
        if outcome > TIRED or path[STEPS] >= limits[2]:
            return max(outcome, TIRED), kept, paths, steps
        paths += 1
        steps += max(path[STEPS], 1)
        if keep_all or outcome in (HIT, PASSED):
            for variable in range(len(machine.ranges)):
                path[variable] = registers[variable]
            kept += 1
    return GOES_ON, kept, paths, steps


@kernel
def split(  # noqa: C901, PLR0917 (a kernel: one loop over arrays that it takes one by one)
    machine: Machine,
    registers: Floats,
    guide: Guide,
    gates: Floats,
    log_weights: Floats,
    patience: Floats,
    limits: Floats,
    log_y: Floats,
    work: Floats,
    rng: Rng,
) -> tuple[int, int]:
    """Fill ``log_y`` with draws. Each is one path from the present state, with all its copies, depth first.

    A path on level k has the weight exp(``log_weights[k]``), and rises when it passes ``gates[k]``. On a change of
    level it becomes so many copies that its weight is kept on average. After ``patience[k]`` steps, and again whenever
    they have doubled, it may sink. ``limits`` has the most steps of one path, the most of all paths, and how much
    heavier a path must become to stop sinking, in ln. Returns the outcome, and how many draws were finished.
    """
    size = len(machine.ranges)
    changed, path = np.empty(size + 1, np.uint32), np.zeros(size - CLOCK)
    waiting = np.zeros((len(gates) + 1, size - CLOCK))
    for variable in range(size):
        waiting[0, variable] = registers[variable]
    left = limits[1]
    for draw in range(len(log_y)):
        top, waiting[0, COPIES] = 0, 1
        while top or waiting[0, COPIES]:
            if not waiting[top, COPIES]:
                top -= 1
                continue
            waiting[top, COPIES] -= 1
            load(machine, registers, changed, waiting[top])
            level, path[CLOCK], path[STEPS] = int(waiting[top, LEVEL]), waiting[top, CLOCK], 0
            most = patience[level]
            while True:
                outcome = _walk(machine, registers, changed, guide, gates[level], path, min(most, limits[0]), rng)
                if outcome != TIRED or most >= limits[0]:
                    break
                old, most = level, 2 * most
                while level and log_weights[level] < log_weights[old] + limits[2]:
                    if _excess(guide, registers, path[CLOCK], gates[level - 1]) <= 0:
                        break
                    level -= 1
                if rng.random() >= math.exp(log_weights[old] - log_weights[level]):
                    outcome = MISS
                    break
            work[draw] += max(path[STEPS], 1)
            left -= max(path[STEPS], 1)
            if outcome >= TIRED or left < 0:
                return max(outcome, TIRED), draw
            if outcome == HIT:
                log_y[draw] = np.logaddexp(log_y[draw], log_weights[level])
            elif outcome == PASSED:
                old = level
                while _excess(guide, registers, path[CLOCK], gates[level]) <= 0:
                    level += 1
                top += 1
                if top == len(waiting):
                    waiting = np.concatenate((waiting, waiting))
                for variable in range(size):
                    waiting[top, variable] = registers[variable]
                waiting[top, CLOCK], waiting[top, LEVEL] = path[CLOCK], level
                waiting[top, COPIES] = np.floor(math.exp(log_weights[old] - log_weights[level]) + rng.random())
    return GOES_ON, len(log_y)
