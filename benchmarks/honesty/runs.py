"""The kinds of model, and one estimate held against its known answer."""

import math
from dataclasses import dataclass

import ris
from benchmarks.honesty import limit_states, markov, walks

KINDS = {
    "limit states": limit_states.limit_states(),
    "chains": markov.chains(),
    "timed chains": markov.timed_chains(),
    "systems": markov.systems(),
    "sums": walks.sums(),
    "ruin": walks.ruins(),
}
REL_ERROR = 0.05
ROUNDING = 1e-7  # the relative error of a known answer; some schemes have less than that


@dataclass(frozen=True)
class Outcome:
    estimate: ris.Estimate
    covers: bool
    errors: float  # standard errors between the estimate and the truth

    @property
    def warned(self) -> bool:
        return bool(self.estimate.warnings)


def outcome(model, log_truth: float, seed: int | None = None) -> Outcome:
    result = ris.estimate(model, rel_error=REL_ERROR, seed=seed)
    low, high = result.log_interval()
    miss = 0 if result.log_value == log_truth else abs(math.expm1(min(log_truth - result.log_value, 700)))
    return Outcome(result, low - ROUNDING <= log_truth <= high + ROUNDING, miss / max(result.relative_error, ROUNDING))
