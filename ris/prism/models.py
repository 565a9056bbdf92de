"""From a model's text and a property to a model for `ris.exact` and `ris.estimate`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import PrismModel
from ris.markov import defaults
from ris.markov.models import Chain, CostChain, Solvable, TimedChain
from ris.prism import chains
from ris.prism.listing import Listed, listed
from ris.prism.question import Question

# Bounds on a probability from the first states: a path that leaves them counts once as a miss and once as a hit.

EDGES = tuple(1 << bits for bits in range(7, 24, 2))  # Beginnings of so many edges are solved in turn.
CLOSED = 1e-10  # Bounds this close, in relative terms, are as good as a solver's value.
QUICK_UPDATES = 3e8  # A solve may take so many multiplications, which is about a second.
HOPEFUL_UPDATES = 1e10  # It may take so many if the target has been found and paths seldom leave the states.
SELDOM = math.log(0.01)  # They leave seldom if ln of that chance is below this.
USUAL_SWEEPS = 300  # This stands in for the steps of a property with no bound.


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
        self._sizes = sorted(sizes - {0}) if question.is_a_hit and not question.asked.is_reward else []
        self._matrix, self._target = states.matrix[: max(sizes)], states.target[: max(sizes)]
        self._solved: dict[int, Bracket | None] = {}

    def within(self, error: float) -> Bracket:
        """The closest bounds that are quick to solve. Slower ones are tried if there is hope of reaching the error."""
        last = Bracket()
        with progress("Bracketing", LIBRARY_DELAY):
            for size in self._sizes:
                is_hopeful = last.low > -math.inf and last.leaving < SELDOM and not last.is_within(error)
                most = HOPEFUL_UPDATES if is_hopeful else QUICK_UPDATES
                if last.is_within(CLOSED) or (last.states and self._updates(size) > most):
                    break
                if size not in self._solved:
                    self._solved[size] = self._solve(size)
                last = self._solved[size] or last
        return last

    def _updates(self, size: int) -> float:
        """About how many multiplications it takes to solve so many states."""
        horizon, part = self._question.horizon, self._matrix[:size]
        if horizon is None:
            return part.nnz * USUAL_SWEEPS
        return part.nnz * horizon * (part.sum(axis=1).max() if self._question.has_rates else 1)

    def _solve(self, size: int) -> Bracket | None:
        """The bounds from so many states, or None if the solver gives up."""
        matrix, logs = chains.lumped(self._matrix, size), []
        for target in (np.append(self._target[:size], False), np.arange(size + 1) == size):
            try:
                log_value = defaults.log_exact(chains.bounded(self._question, chains.data_of(matrix, target)))
            except ValueError:
                return None
            assert log_value is not None
            logs.append(log_value)
        return Bracket(logs[0], logs[1], size)


MAY_MISS = "The target may never be reached, so the expected reward is infinite."


class Unlisted(PrismModel):
    """A model whose states go beyond the cap. `ris.estimate` and `ris.splitting` take it."""

    importance: Sequence[str] = ()  # A ratio is no sampler, so `ris.splitting` leaves the user's functions here.

    def __init__(self, question: Question, states: Listed) -> None:
        self.question, self.found = question, states.matrix.shape[1]
        self.bracket = Brackets(question, states).within

    @property
    def refusal(self) -> str:
        """Why what needs a list of states cannot be done."""
        return f"{self.question.name}: the model is too large to list (the listing stopped at {self.found:,} states)"

    @property
    def data(self) -> Any:
        """The schemes of `ris.markov` ask a chain for its arrays, by one of these two names."""
        raise ValueError(f"{self.refusal}, and this scheme needs the list; use splitting")

    unbounded = data

    def __repr__(self) -> str:
        return f"<model of at least {self.found:,} states, too large to list>"


def model_of(question: Question, notes: list[str]) -> Chain | TimedChain | Solvable | Unlisted:
    """List the states if they are few enough. The chain keeps its ``question``, so that it can be split too."""
    states = listed(question.for_listing())
    if states.is_whole and (question.asked.is_negated or not question.is_a_hit):
        return chains.as_measure(question, states)
    if not question.is_a_hit:
        return Unlisted(question, states)
    if question.asked.is_reward and chains.may_miss(states):
        notes.append(MAY_MISS)
        chain: Chain | TimedChain = CostChain([[1.0]], 0, (), [1.0])  # it earns for ever
    elif states.is_whole:
        chain = chains.as_chain(question, states)
    else:
        return Unlisted(question, states)
    vars(chain)["question"] = question
    return chain
