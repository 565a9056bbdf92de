"""The measures of a system, from its regenerative cycles.

MTTF is the mean time until a cycle ends or fails, over γ. Unavailability is a cycle's mean downtime over its mean
length. In each ratio the rare part is importance-sampled and the other part crude, from independent draws, so
their relative errors add in squares.
"""

import math
from dataclasses import replace

from ris.core.job import Job
from ris.core.results import Estimate, warned, widened, without_interval
from ris.markov.repairable import kernel
from ris.markov.repairable.cycles import Cycles
from ris.markov.repairable.system import STEERED, Measure

LAWS = {
    "crude": kernel.CRUDE,
    "simple-failure-biasing": kernel.SIMPLE,
    "balanced-failure-biasing": kernel.BALANCED,
    "balanced-likelihood-ratios": kernel.RATIOS,
    STEERED: kernel.STEERED,
}
RARE_PART = {
    "gamma": kernel.FAILURE,
    "mttf": kernel.FAILURE,
    "unavailability": kernel.DOWNTIME,
    "unreliability": kernel.MISSION,
}
PLAIN_PART = {"mttf": kernel.TIME_TO_STOP, "unavailability": kernel.CYCLE}

FEWEST_DRAWS = 20_000  # the steered law's variance lies in detours that few paths take,
FEWEST_BLOCKS = 8  # but where cycles are long, so many blocks have to do
PLAIN_SHARE = 0.5  # of the error asked, for the plain part of a ratio
LEAST_ERROR = 1e-15  # stands in for a plain part's error of 0, which a job would take to mean no such part
MOST_ERROR = 1e9  # and for an infinite one


def under(measure: Measure, law: str, rho: float) -> Cycles | Measure:
    """A sampler where the measure is a mean. A ratio stays a model, with its scheme fixed."""
    measure = replace(measure, law=law, rho=rho)
    return measure if measure.name in PLAIN_PART else _rare_part(measure)


def estimate(measure: Measure, job: Job, scheme: str) -> Estimate:
    """Run the job under the measure's law, which the result calls ``scheme``."""
    system = measure.system.data
    fallible = system.fallible
    if not system.is_down(tuple(c.count if i in fallible else 0 for i, c in enumerate(system.components))):
        return job.certain(math.inf if measure.name == "mttf" else -math.inf, "the system cannot go down")
    rare = _rare_part(measure)
    if job.rel_error and job.n is None:
        rare.min_draws = min(FEWEST_DRAWS, FEWEST_BLOCKS * rare.block_size)
    if measure.name not in PLAIN_PART:
        return job.run(rare, scheme)
    plain = job.side(PLAIN_SHARE).run(Cycles(measure, PLAIN_PART[measure.name], kernel.CRUDE))
    shared_error = min(plain.relative_error, MOST_ERROR) or LEAST_ERROR
    return job.run(rare, scheme, shared_error, lambda part: _ratio(measure.name, part, plain))


def _rare_part(measure: Measure) -> Cycles:
    return Cycles(measure, RARE_PART[measure.name], LAWS[measure.law])


def _ratio(name: str, rare: Estimate, plain: Estimate) -> Estimate:
    """MTTF is plain/rare, and unavailability rare/plain. The error of ``rare`` already includes that of ``plain``."""
    rare = warned(rare, *(f"In the cycle's length: {warning}" for warning in plain.warnings))
    if plain.relative_error == math.inf or not rare.hits:
        return without_interval(replace(rare, log_value=math.inf) if name == "mttf" else rare)
    return widened(rare, 0, plain.log_value - 2 * rare.log_value if name == "mttf" else -plain.log_value)
