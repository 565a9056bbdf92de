"""Draws the paths of a model whose states are not listed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Rng
from ris.core.streams import unsteered
from ris.core.threads import interruptibly
from ris.prism import machine as ops
from ris.prism.machine import (
    ENTRY,
    FIRST_WEIGHT,
    GOES_ON,
    HIT,
    MISS,
    MOVES,
    ONWARD,
    ONWARD_WEIGHT,
    OUT_OF_RANGE,
    PASSED,
    REWARD,
    SECOND,
    SECOND_WEIGHT,
    STAYS,
    STUCK,
    TARGET,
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
from ris.prism.properties import Window
from ris.prism.question import Question

# The loops that draw paths: whole, from one level to the next, or with their copies.

UNTIMED, CYCLIC, IN_STEPS, IN_TIME = range(4)  # The clock of the first two counts changes of state.
CLOCK, LEAST, STEPS, EARNED, OUTCOME = range(-5, 0)  # the columns of a path's record, after its variables
LEVEL, COPIES = LEAST, STEPS  # the same columns, for a path that waits to be copied


class Guide(NamedTuple):
    """What a path watches: its distance on each route, and its clock against the window from ``first`` to ``last``.

    A route's distance is one of the ``registers``. Before the time when it is ``due``, it is a forecast of that: a sum
    of a constant, the register and some variables, whose coefficients depend on the time that is left.
    """

    registers: Ints
    due: Floats
    variables: Ints  # by route
    coefficients: Floats  # by route, and by the fourth root of the share of the time that is left
    timing: int
    first: float
    last: float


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
        if choices[node, ONWARD]:
            left = rng.random() * registers[choices[node, ONWARD_WEIGHT]]
        node = choices[node, ONWARD]
    for k in range(count):
        store(machine, registers, changed[k], values[k], True)
    recompute(machine, registers, changed, count, True)
    return GOES_ON


@inline
def _distance(guide: Guide, route: int, registers: Floats, clock: float) -> float:
    plain, table = registers[guide.registers[route]], guide.coefficients
    if clock >= guide.due[route]:
        return plain
    place = math.sqrt(math.sqrt(1 - clock / guide.due[route])) * (table.shape[1] - 1)
    row = min(int(place), table.shape[1] - 2)
    later = table[route, row, 0] + table[route, row, 1] * plain
    earlier = table[route, row + 1, 0] + table[route, row + 1, 1] * plain
    for k in range(guide.variables.shape[1]):
        later += table[route, row, k + 2] * registers[guide.variables[route, k]]
        earlier += table[route, row + 1, k + 2] * registers[guide.variables[route, k]]
    return later + (place - row) * (earlier - later)


@inline
def _has_passed(guide: Guide, registers: Floats, path: Floats, gates: Floats) -> bool:
    """Whether any route is within its gate. ``path[LEAST]`` keeps the least distance on the first route."""
    for route in range(len(gates)):
        distance = _distance(guide, route, registers, path[CLOCK])
        if not route:
            path[LEAST] = min(path[LEAST], distance)
        if distance <= gates[route]:
            return True
    return False


@inline
def _stay(machine: Machine, registers: Floats, guide: Guide, path: Floats, rng: Rng) -> None:
    """Spend a visit to the present state, with all its self-loops, and earn its reward."""
    outputs, arrived = machine.outputs, path[CLOCK]
    moves, stays, reward = registers[outputs[MOVES]], registers[outputs[STAYS]], registers[outputs[REWARD]]
    if guide.timing < IN_STEPS:
        path[CLOCK] += 1
        path[EARNED] += reward / moves
        return
    if not moves:
        path[CLOCK] = math.inf
    elif guide.timing == IN_TIME:
        path[CLOCK] += rng.standard_exponential() / moves
    else:
        path[CLOCK] += 1 + (np.floor(rng.standard_exponential() / math.log1p(moves / stays)) if stays else 0.0)
    if reward and path[CLOCK] > guide.first:
        path[EARNED] += reward if guide.first == guide.last else reward * (min(path[CLOCK], guide.last) - arrived)


@inline
def _walk(  # noqa: PLR0917 (part of a kernel, which takes its arrays one by one)
    machine: Machine, registers: Floats, changed: Ints, guide: Guide, gates: Floats, path: Floats, most: float, rng: Rng
) -> int:
    """Go on until the path ends, passes the gates or has made ``most`` steps. A step is a change of state."""
    outputs = machine.outputs
    while True:
        outcome = outcome_here(
            machine, registers, path[CLOCK] >= guide.first, guide.timing != CYCLIC or path[CLOCK] > 0
        )
        if outcome != GOES_ON:
            return outcome
        if _has_passed(guide, registers, path, gates):
            return PASSED
        if guide.timing < IN_STEPS and not registers[outputs[MOVES]]:
            return STUCK
        if path[STEPS] >= most:
            return TIRED
        _stay(machine, registers, guide, path, rng)
        path[STEPS] += 1
        if registers[outputs[TARGET]] and path[CLOCK] > guide.first:
            return HIT
        if path[CLOCK] > guide.last or path[CLOCK] == math.inf:
            return MISS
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
    """Fill ``log_y`` with draws. Each is what one path from the present state earns, with all its copies.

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
                path[EARNED] = 0
                outcome = _walk(machine, registers, changed, guide, gates[level], path, min(most, limits[0]), rng)
                if outcome == HIT:
                    path[EARNED] += 1
                if path[EARNED]:
                    log_y[draw] = np.logaddexp(log_y[draw], log_weights[level] + math.log(path[EARNED]))
                if outcome != TIRED or most >= limits[0]:
                    break
                old, most = level, 2 * most
                while level and log_weights[level] < log_weights[old] + limits[2]:
                    if _has_passed(guide, registers, path, gates[level - 1]):
                        break
                    level -= 1
                if rng.random() >= math.exp(log_weights[old] - log_weights[level]):
                    outcome = MISS
                    break
            work[draw] += max(path[STEPS], 1)
            left -= max(path[STEPS], 1)
            if outcome == STUCK and guide.timing == CYCLIC:
                return STUCK, draw
            if outcome >= TIRED or left < 0:
                return max(outcome, TIRED), draw
            if outcome == PASSED:
                old = level
                while _has_passed(guide, registers, path, gates[level]):
                    level += 1
                top += 1
                if top == len(waiting):
                    waiting = np.concatenate((waiting, waiting))
                for variable in range(size):
                    waiting[top, variable] = registers[variable]
                waiting[top, CLOCK], waiting[top, LEVEL] = path[CLOCK], level
                waiting[top, COPIES] = np.floor(math.exp(log_weights[old] - log_weights[level]) + rng.random())
    return GOES_ON, len(log_y)


# Runs the interpreter's paths.

LONGEST_PATH = 1e7  # A path of so many steps counts as endless.


class Route(NamedTuple):
    """A distance from the target, with the fields of `Guide`. By default it is a plain register."""

    register: int
    due: float = 0.0
    variables: Ints = np.empty(0, np.uint32)
    coefficients: Floats = np.empty((0, 2))


class Effort(NamedTuple):
    """Paths are run until so many are kept, or so many steps are spent. One is given up at the ``longest``."""

    records: int
    steps: float = math.inf
    longest: float = math.inf


class Batch(NamedTuple):
    """The records of some paths, and how many paths and steps it took to get them."""

    records: Floats
    paths: int
    steps: float
    is_endless: bool


class Paths:
    """The paths of a model, which can watch the given registers."""

    def __init__(self, question: Question, watched: Sequence[int] = ()) -> None:
        self.question = question
        if question.window == Window():
            self._timing = CYCLIC if question.is_cycle else UNTIMED
        else:
            self._timing = IN_TIME if question.has_rates else IN_STEPS
        self.program = question.program(with_loops=self._timing == IN_STEPS, watched=watched)
        self.at_start = self.program.registers(question.start)
        self.start = np.append(question.start, np.zeros(-CLOCK))[None]  # as a record
        positive = np.where(self.at_start > 0, self.at_start, np.inf)
        self.seen = np.column_stack([np.zeros_like(positive), self.at_start, positive])  # over all the calls of `climb`
        self.steps = 0.0  # in those calls

    def guide(self, routes: Sequence[Route]) -> Guide:
        """The routes as the interpreter takes them."""
        rows, width = np.max([route.coefficients.shape for route in routes], axis=0)
        variables, table = np.zeros((len(routes), width - 2), np.uint32), np.zeros((len(routes), rows, width))
        for at, route in enumerate(routes):
            variables[at, : len(route.variables)] = route.variables
            table[at, : len(route.coefficients), : len(route.variables) + 2] = route.coefficients
        registers = np.array([route.register for route in routes], np.uint32)
        due = np.array([route.due for route in routes], float)
        return Guide(registers, due, variables, table, self._timing, *map(float, self.question.window))

    def distance_at_start(self, route: Route) -> float:
        """The route's distance before the first step."""
        plain = self.at_start[route.register]
        return float(route.coefficients[-1] @ [1, plain, *self.at_start[route.variables]] if route.due else plain)

    def climb(self, route: Route, starts: Floats, gate: float | None, effort: Effort, rng: Rng) -> Batch:
        """Run paths, and keep those that hit or pass the gate. With no gate, keep all."""
        registers, records = self.at_start.copy(), np.empty((effort.records, starts.shape[1]))
        gates = np.array([-math.inf if gate is None else gate])
        limits = np.array([min(effort.longest, LONGEST_PATH), effort.steps, LONGEST_PATH])
        machine = self.program.machine._replace(seen=self.seen)
        arguments = machine, registers, self.guide([route]), gates, starts, records, gate is None, limits
        outcome, kept, paths, spent = interruptibly(climb, *arguments, unsteered(rng))
        self.program.check(outcome, registers)
        self.steps += spent
        records = records[:kept]
        records[records[:, OUTCOME] == ops.HIT, LEAST] = -math.inf
        return Batch(records, paths, spent, outcome == ops.TIRED)
