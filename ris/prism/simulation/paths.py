"""Runs the interpreter's paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats, Ints, Rng
from ris.core.streams import unsteered
from ris.core.threads import interruptibly
from ris.prism.compiler.question import Question
from ris.prism.interpreter import machine as ops
from ris.prism.interpreter import walker
from ris.prism.language.properties import Window

LONGEST_PATH = 1e7  # steps, after which a path counts as endless


class Route(NamedTuple):
    """A distance from the target, with the fields of `walker.Guide`. By default it is a plain register."""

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
            self._timing = walker.CYCLIC if question.is_cycle else walker.UNTIMED
        else:
            self._timing = walker.IN_TIME if question.has_rates else walker.IN_STEPS
        self.program = question.program(with_loops=self._timing == walker.IN_STEPS, watched=watched)
        self.at_start = self.program.registers(question.start)
        self.start = np.append(question.start, np.zeros(-walker.CLOCK))[None]  # as a record
        positive = np.where(self.at_start > 0, self.at_start, np.inf)
        self.seen = np.column_stack([np.zeros_like(positive), self.at_start, positive])  # over all the calls of `climb`
        self.steps = 0.0  # in those calls

    def guide(self, routes: Sequence[Route]) -> walker.Guide:
        """The routes as the interpreter takes them."""
        rows, width = np.max([route.coefficients.shape for route in routes], axis=0)
        variables, table = np.zeros((len(routes), width - 2), np.uint32), np.zeros((len(routes), rows, width))
        for at, route in enumerate(routes):
            variables[at, : len(route.variables)] = route.variables
            table[at, : len(route.coefficients), : len(route.variables) + 2] = route.coefficients
        registers = np.array([route.register for route in routes], np.uint32)
        due = np.array([route.due for route in routes], float)
        return walker.Guide(registers, due, variables, table, self._timing, *map(float, self.question.window))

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
        outcome, kept, paths, spent = interruptibly(walker.climb, *arguments, unsteered(rng))
        self.program.check(outcome, registers)
        self.steps += spent
        records = records[:kept]
        records[records[:, walker.OUTCOME] == ops.HIT, walker.LEAST] = -math.inf
        return Batch(records, paths, spent, outcome == ops.TIRED)
