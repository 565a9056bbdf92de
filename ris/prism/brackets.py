"""Bounds on a probability from the first states: a path that leaves them counts once as a miss and once as a hit."""

import math
from typing import NamedTuple

import numpy as np

from ris.core.progress import LIBRARY_DELAY, progress
from ris.markov import defaults
from ris.prism import chains
from ris.prism.compiler.question import Question
from ris.prism.listing import Listed

EDGES = tuple(1 << bits for bits in range(7, 24, 2))  # of the beginnings that are solved, in turn
CLOSED = 1e-10  # bounds this close, in relative terms, are as good as a solver's value
QUICK_UPDATES = 3e8  # a solve may take so many multiplications, which is about a second,
HOPEFUL_UPDATES = 1e10  # or so many once the target has been found,
SELDOM = math.log(0.01)  # and paths leave the states as seldom as this
USUAL_SWEEPS = 300  # stands in for the steps of a property with no bound


class Bracket(NamedTuple):
    """ln of a lower bound, and of the chance of leaving the states that gave it."""

    low: float = -math.inf
    leaving: float = 0.0
    states: int = 0

    @property
    def high(self) -> float:
        """ln of the upper bound."""
        return min(float(np.logaddexp(self.low, self.leaving)), 0.0)

    def is_within(self, error: float) -> bool:
        """Whether the bounds are this close, in relative terms."""
        return self.high <= self.low + math.log1p(error)


class Brackets:
    """Ever closer bounds, each solved when it is first needed."""

    def __init__(self, question: Question, states: Listed) -> None:
        self._question = question
        sizes = {int(np.searchsorted(states.matrix.indptr, edges, side="right")) - 1 for edges in EDGES}
        self._sizes = [] if question.is_reward else sorted(sizes - {0})
        self._matrix, self._target = states.matrix[: max(sizes)], states.target[: max(sizes)]
        self._solved = [Bracket()]

    def within(self, error: float) -> Bracket:
        """The first bounds that are so close, or else the closest that are worth their time."""
        with progress("Bracketing", LIBRARY_DELAY):
            for at, size in enumerate(self._sizes, 1):
                if at == len(self._solved):
                    self._solved.append(self._next(size))
                if self._solved[at].is_within(error):
                    return self._solved[at]
        return self._solved[-1]

    def _next(self, size: int) -> Bracket:
        """The bounds from so many states, or the last ones again where that would take too long."""
        question, part, last = self._question, self._matrix[:size], self._solved[-1]
        sweeps = USUAL_SWEEPS if question.horizon is None else question.horizon
        if question.horizon and question.has_rates:
            sweeps *= part.sum(axis=1).max()
        is_hopeful = last.low > -math.inf and last.leaving < SELDOM
        if last.states and part.nnz * sweeps > (HOPEFUL_UPDATES if is_hopeful else QUICK_UPDATES):
            return last
        matrix = chains.lumped(part, size)
        logs = []
        for target in (np.append(self._target[:size], False), np.arange(size + 1) == size):
            try:
                logs.append(defaults.log_exact(chains.bounded(question, chains.data_of(matrix, target))) or 0.0)
            except ValueError:  # the solver has given up
                return last
        return Bracket(logs[0], logs[1], size)
