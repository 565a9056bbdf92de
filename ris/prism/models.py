"""From a model's text and a property to a model for `ris.exact` and `ris.estimate`."""

from typing import Any

from ris.markov.models.chain import Chain
from ris.markov.models.timed import TimedChain
from ris.prism import chains
from ris.prism.brackets import Brackets
from ris.prism.compiler.question import Question
from ris.prism.listing import Listed, listed

TOO_LARGE = "the model is too large to list"


class Unlisted:
    """A model whose states go beyond the cap. `ris.estimate` and `ris.splitting` take it."""

    def __init__(self, question: Question, states: Listed) -> None:
        self.question, self.found = question, states.matrix.shape[1]
        self.bracket = Brackets(question, states).within

    @property
    def refusal(self) -> str:
        """Why what needs a list of states cannot be done."""
        return f"{self.question.name}: {TOO_LARGE} (the listing stopped at {self.found:,} states)"

    @property
    def data(self) -> Any:
        """The schemes of `ris.markov` ask a chain for its arrays, by one of these two names."""
        raise ValueError(f"{self.refusal}, and this scheme needs the list; use splitting")

    unbounded = data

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
