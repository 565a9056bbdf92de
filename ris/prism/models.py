"""From a model's text and a property to a model for `ris.exact` and `ris.estimate`."""

from functools import cached_property
from typing import Any

from ris.markov.models.chain import Chain
from ris.markov.models.timed import TimedChain
from ris.prism import chains
from ris.prism.compiler.question import Question
from ris.prism.listing import Listed, listed

TOO_LARGE = "the model is too large to list"


class Unlisted:
    """A model whose states go beyond the cap. `ris.estimate` and `ris.splitting` take it."""

    def __init__(self, question: Question, states: Listed) -> None:
        self.question, self.found = question, states.matrix.shape[1]
        self._beginning = chains.beginning(states)

    @cached_property
    def bracket(self) -> chains.Bracket:
        """The closest bounds that the first states give. An expected reward has none."""
        bracket = chains.NOTHING_KNOWN
        for bracket in () if self.question.is_reward else chains.brackets(self.question, self._beginning):
            if bracket.is_closed:
                break
        return bracket

    @property
    def refusal(self) -> str:
        """Why what needs a list of states cannot be done."""
        return f"{self.question.name}: {TOO_LARGE} (the listing stopped at {self.found:,} states)"

    @property
    def data(self) -> Any:
        """The schemes of `ris.markov` ask for this."""
        raise ValueError(f"{self.refusal}, which this scheme needs; use splitting")

    def __repr__(self) -> str:
        return f"<model of at least {self.found:,} states, too large to list>"


def model_of(question: Question, notes: list[str]) -> Chain | TimedChain | Unlisted:
    """List the states if they are few enough. The chain keeps its ``question``, so that it can be split too."""
    states = listed(question)
    if not states.is_whole:
        return Unlisted(question, states)
    chain = chains.as_chain(question, states, notes)
    vars(chain)["question"] = question
    return chain
