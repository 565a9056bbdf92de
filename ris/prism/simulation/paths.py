"""Runs the interpreter's paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats, Rng
from ris.core.streams import unsteered
from ris.core.threads import interruptibly
from ris.prism.compiler.question import Question
from ris.prism.interpreter import machine as ops
from ris.prism.interpreter import walker

LONGEST_PATH = 1e7  # steps, after which a path counts as endless


class Route(NamedTuple):
    """A distance from the target: a register, plus a slope times the clock."""

    register: int
    slope: float = 0.0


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
        clock = walker.IN_TIME if question.has_rates else walker.IN_STEPS
        self._timing = walker.UNTIMED if question.horizon is None else clock
        self.horizon = math.inf if question.horizon is None else float(question.horizon)
        self.program = question.program(with_loops=self._timing == walker.IN_STEPS, watched=watched)
        self.at_start = self.program.registers(question.start)
        self.start = np.append(question.start, np.zeros(-walker.CLOCK))[None]  # as a record
        positive = np.where(self.at_start > 0, self.at_start, np.inf)
        self.seen = np.column_stack([np.zeros_like(positive), self.at_start, positive])  # over all the calls of `climb`
        self.steps = 0.0  # in those calls

    def guide(self, routes: Sequence[Route]) -> walker.Guide:
        """The routes as the interpreter takes them."""
        registers, slopes = zip(*routes, strict=True)
        return walker.Guide(np.array(registers, np.uint32), np.array(slopes, float), self._timing, self.horizon)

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
