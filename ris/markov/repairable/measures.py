"""The measures of a system, solved or estimated."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ris.core.job import LENGTH_SHARE, Candidate, Job
from ris.core.logs import logs
from ris.core.results import Estimate, per_cycle
from ris.markov.models import Chain, TimedChain
from ris.markov.repairable import kernel
from ris.markov.repairable.components import SystemData, term
from ris.markov.repairable.cycles import Cycles
from ris.markov.repairable.listing import as_chain, as_lifetime, listed
from ris.markov.repairable.system import STEERED, Measure
from ris.markov.solvers.horizons import log_hit_by
from ris.markov.solvers.measures import LongRun
from ris.markov.solvers.sums import log_value


def log_measure(measure: Measure) -> float:
    """ln of the measure's value."""
    system = measure.system.data
    if measure.name == "mttf":
        lifetime = as_lifetime(system)
        return log_value(lifetime) if lifetime else math.inf
    _, rates, down = listed(system, beyond_failure=measure.name == "unavailability")
    if measure.name == "unreliability":
        timed = TimedChain(rates, 0, down, measure.mission)
        return log_hit_by(timed.jumps, timed.horizon)
    if not down.any():
        return -math.inf
    if measure.name == "gamma":
        return log_value(as_chain(system).data)
    return LongRun(Chain(rates, 0, (), rates=True).data, has_rates=True).log_average(logs(down))


# The measures of a system, from its regenerative cycles.
#
# MTTF is the mean time until a cycle ends or fails, over γ. Unavailability is a cycle's mean downtime over its mean
# length. In each ratio the rare part is importance-sampled and the other part crude, from independent draws, so their
# relative errors add in squares.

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


def under(measure: Measure, law: str, rho: float) -> Cycles | Measure:
    """A sampler where the measure is a mean. A ratio stays a model, with its scheme fixed."""
    measure = replace(measure, law=law, rho=rho)
    return measure if measure.name in PLAIN_PART else _rare_part(measure)


def settled(measure: Measure) -> tuple[float, str] | None:
    """ln of the value and the reason for it, where no sampling is needed."""
    system = measure.system.data
    fallible = system.fallible
    if not system.is_down(tuple(c.count if i in fallible else 0 for i, c in enumerate(system.components))):
        return math.inf if measure.name == "mttf" else -math.inf, "the system cannot go down"
    return None if measure.mission else (-math.inf, "the mission takes no time")


def candidate(measure: Measure, law: str) -> Candidate:
    """The measure's rare part, under the named law."""
    rare = _rare_part(replace(measure, law=law))
    return Candidate(rare, "zero-variance approximation from the system's cuts" if law == STEERED else law)


def estimate(measure: Measure, job: Job, candidates: Iterable[Candidate], at_least: int = 1) -> Estimate:
    """Run the job with the best of the candidates for the measure's rare part."""
    if measure.name not in PLAIN_PART:
        return job.run_best(candidates, at_least=at_least)
    _check_cycles(measure.system.data)
    plain = job.side(LENGTH_SHARE).run(Cycles(measure, PLAIN_PART[measure.name], kernel.CRUDE))
    sharing = (replace(each, shared_error=plain.relative_error) for each in candidates)
    return job.run_best(sharing, lambda part: per_cycle(part, plain, inverted=measure.name == "mttf"), at_least)


def _check_cycles(system: SystemData) -> None:
    """A lasting failure begins a cycle that is far longer than the others. Crude cycles would miss its share."""
    lasting = system.lasting
    if lasting and not (len(lasting) == len(system.fallible) and all(term(c.failure_rate)[0] for c in lasting)):
        raise ValueError(
            f"component {lasting[0].name!r} has repair_rate 0, so the mttf cannot be sampled by cycles. It takes the "
            "default scheme, and a system small enough to list; the unreliability has no such limit"
        )


def _rare_part(measure: Measure) -> Cycles:
    return Cycles(measure, RARE_PART[measure.name], LAWS[measure.law])
