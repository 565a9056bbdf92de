"""Runs a learner many times at a point, and records the error of each scheme that it learns."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris.certification.evidence.points import called
from ris.core.blocks import SamplerSource
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp
from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Hooks, Learner, NoHitError, Rng, Sampler, SamplerError
from ris.core.streams import Purpose, stream

DRAWS = 8192  # that measure a learned scheme which has no formula
MISSED_ERRORS, MISSED_SHARE = 8, 0.05  # a mean further than both from the truth shows that the error is not real
LOG_MEAN, ERROR, IS_EXACT = range(3)  # the columns of a run's row


def learned(learner: Learner, point: Any, rng: Rng) -> Sampler | None:
    """The learned sampler, or None if the pilot saw no hit."""
    try:
        return learner(point, rng)
    except NoHitError:
        return None


def relearning(learner: Learner, point: Any) -> Sampler:
    """The whole procedure as one sampler: learn, then draw. A pilot with no hit gives draws with none."""

    def sample(n: int, rng: Rng) -> Any:
        sampler = learned(learner, point, rng)
        return sampler(n, rng) if sampler else np.zeros(n)

    return sample


@dataclass(frozen=True, eq=False)
class RunSource:
    """A block is one learning run. Its row holds ln E[Y], a draw's relative error, and whether both are exact."""

    learner: Learner
    point: Any
    label: str
    log_truth: float | None
    seed: int
    position: int
    block_size: int = 1
    releases_gil: bool = False

    def block(self, number: int, size: int) -> Moments:
        """Learn once."""
        rng = stream(self.seed, Purpose.LEARNING, self.position, number)
        sampler = called("the learner", self.label, learned, self.learner, self.point, rng)
        row = self._row(sampler, number) if sampler else (-math.inf, math.inf, False)
        return replace(summarise(np.ones(1), Wanted()), rows=np.array([row], float))

    def _row(self, sampler: Sampler, number: int) -> tuple[float, float, bool]:
        if not callable(sampler):
            raise SamplerError(f"the learner returned a {type(sampler).__name__} at point {self.label}, not a sampler")
        formula = Hooks(sampler).log_moment
        mean, square = formula(1), formula(2)
        if mean is not None and square is not None:
            error = math.sqrt(max(exp(square - 2 * mean) - 1, 0)) if mean > -math.inf else math.inf
            return mean, error, True
        where = f"at point {self.label} "
        drawn = SamplerSource(sampler, Wanted(), self.seed, Purpose.PILOT, self.position, where).block(number, DRAWS)
        gap = 0.0 if self.log_truth is None else abs(exp(drawn.log_mean - self.log_truth) - 1)
        blind = (
            drawn.capped or drawn.effective_size < ENOUGH or gap > MISSED_ERRORS * drawn.relative_error + MISSED_SHARE
        )
        return drawn.log_mean, math.inf if blind else math.sqrt(drawn.relative_variance), False
