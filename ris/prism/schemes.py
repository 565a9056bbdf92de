"""The public scheme for models in the PRISM language."""

import math
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from typing import Any

from ris.core.protocols import NoHitError, Sampler, equip
from ris.core.streams import Purpose, choose_seed, stream
from ris.markov import defaults
from ris.markov.models.solvable import NO_SCHEME, Solvable
from ris.prism.brackets import CLOSED
from ris.prism.language.properties import LONG_RUN
from ris.prism.models import Unlisted
from ris.prism.simulation.splitting import sampler_of


def splitting(model: Any, importance: str | Iterable[str] | None = None, *, seed: int = 0) -> Sampler:
    r"""Sample a model in the PRISM language by multilevel splitting, which needs no list of its states.

    A pilot sets the levels, and how often a path is copied at each. One draw is then one path with all its copies, so
    the draws are independent and unbiased for any importance function.

    Args:
        model: What `ris.read_model` gives for a file in the PRISM language and a probability or a timed reward.
        importance: An expression in that language that grows towards the target, or one for each way to it. By
            default they are read off the target.
        seed: The pilot's seed.

    Returns:
        A sampler whose ``Draws.work`` counts steps. It has a ``log_truth`` where the model can be solved. The
        long run is a ratio, for which it is a model for `ris.estimate`.

    Raises:
        NoHitError: If the pilot finds no way to the target, or its paths do not end.

    Example:
        >>> import pathlib, ris
        >>> _ = pathlib.Path("queue.sm").write_text(
        ...     "ctmc module m  q : int init 1;  [] q>0 -> 1 : (q'=q+1) + 2 : (q'=q-1);  endmodule"
        ... )
        >>> model = ris.read_model("queue.sm", property="P=? [ q>0 U q=30 ]")
        >>> result = ris.estimate(ris.splitting(model, importance="q"), rel_error=0.05, seed=1)
        >>> 0.7 < result.value * 2**30 < 1.3
        True
    """
    if isinstance(model, Solvable):
        raise ValueError(NO_SCHEME)
    if isinstance(model, Unlisted) and model.question.asked.is_negated:
        raise ValueError("splitting samples a rare hit, and this property is the complement of one; ask for the hit")
    if not hasattr(model, "question"):
        raise TypeError(f"splitting takes a model in the PRISM language, not {type(model).__name__}; see read_model")
    several = isinstance(importance, Iterable) and not isinstance(importance, str)
    texts: list[Any] = [] if importance is None else [*importance] if several else [importance]
    if model.question.asked.kind == LONG_RUN:
        ratio = copy(model)
        ratio.importance = texts
        return ratio
    if (log_truth := _log_truth(model)) == -math.inf:
        raise NoHitError("the target cannot be reached, so there is nothing to split")
    sampler = sampler_of(model.question, texts, stream(choose_seed(seed), Purpose.LEARNING))
    return equip(sampler, log_truth=log_truth)


def _log_truth(model: Any) -> float | None:
    if isinstance(model, Unlisted):
        return bracket.low if (bracket := model.bracket(CLOSED)).is_within(CLOSED) else None
    with suppress(ValueError):  # it is too hard for the solver
        return defaults.log_exact(model)
    return None
