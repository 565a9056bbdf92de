"""From a model's text and a property to a model for `ris.exact` and `ris.estimate`."""

from collections.abc import Sequence
from typing import Any

from ris.markov.models.chain import Chain
from ris.markov.models.costs import CostChain
from ris.markov.models.solvable import Solvable
from ris.markov.models.timed import TimedChain
from ris.prism import chains
from ris.prism.brackets import Brackets
from ris.prism.compiler.question import Question
from ris.prism.listing import Listed, listed

MAY_MISS = "The target may never be reached, so the expected reward is infinite."


class Unlisted:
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
