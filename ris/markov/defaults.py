"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`.

A model's class and its compiled code load only when they are reached, so the lightest models are asked about first.
"""

import math
from typing import TYPE_CHECKING, Any

import ris
from ris import markov
from ris.core.job import Job
from ris.core.results import Estimate

if TYPE_CHECKING:
    from ris.markov.chains.data import ChainData

SOLVER_ERROR = 1e-9  # the relative error of the solver's values, which all draws share
SHORT_SOLVE = 2  # rounds of the solver that choosing a scheme may take


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Choose a scheme for the subject, and run the job with it."""
    if isinstance(subject, markov.Process):
        name = "the step given to under()" if subject.weighted else "crude, as a step function cannot be tilted"
        return job.run(subject, name)
    if isinstance(subject, ris.Chain):
        return _chain(subject.data, job)

    from ris.markov.samplers import weighted

    if isinstance(subject, weighted.ChainSampler):
        return weighted.run(subject, job)
    if isinstance(subject, markov.TimedChain):
        return _timed(subject.jumps, subject.horizon, job)

    from ris.markov.repairable import estimates, system

    if isinstance(subject, system.System | system.Measure):
        measure = system.as_measure(subject)
        if measure.law == system.STEERED:  # as it is, unless the user has given the measure to another scheme
            return estimates.estimate(measure, job, "zero-variance approximation from the system's cuts")
        return estimates.estimate(measure, job, measure.law)
    return None


def log_exact(subject: Any) -> float | None:
    """The logarithm of the subject's value, computed without sampling."""
    from ris.markov.solvers.values import log_value

    if isinstance(subject, ris.Chain):
        return log_value(subject.data)
    if isinstance(subject, markov.TimedChain):
        from ris.markov.solvers.uniformisation import log_hit_by

        return log_hit_by(subject.jumps, subject.horizon)

    from ris.markov.repairable import exact, system

    if isinstance(subject, system.System | system.Measure):
        return exact.log_measure(system.as_measure(subject))
    return None


def _chain(chain: "ChainData", job: Job) -> Estimate:
    if settled := chain.settled():
        return job.certain(*settled)
    return _costs(chain, job) if chain.has_costs else _probability(chain, job)


def _probability(chain: "ChainData", job: Job) -> Estimate:
    """Use the zero-variance law where a short solve gives it, and steer by the best path otherwise."""
    from ris.markov.chains.data import jump_chain
    from ris.markov.samplers.weighted import steered
    from ris.markov.solvers import sums, values

    jumps = jump_chain(chain.graph, chain.log_p)
    try:
        log_v = sums.path_sum(jumps.graph, jumps.log_p, jumps.log_reward, rounds=SHORT_SOLVE)
        source = "the solver's values"
    except sums.TooHard:
        log_v = values.best_path(jumps)
        source = "the best path"
    name = f"zero-variance approximation from {source}, without self-loops"
    return job.run(steered(jumps, log_v), name, SOLVER_ERROR)


def _costs(chain: "ChainData", job: Job) -> Estimate:
    """Use the zero-variance law, with a cost on stopping if it would never stop without one."""
    from ris.markov.samplers.weighted import steered, with_stopping_cost
    from ris.markov.solvers import values

    if (log_value := values.log_value(chain)) == math.inf:
        raise ValueError("the expected cost is infinite: the chain can go on earning for ever")
    log_v = values.log_values(chain)
    delta = math.exp(log_value) if chain.stuck(chain.steered(log_v)) else 0.0
    sampler = with_stopping_cost(chain, log_v, delta) if delta else steered(chain, log_v)
    return job.run(sampler, "the zero-variance law from the solver's values", SOLVER_ERROR)


def _timed(jumps: "ChainData", horizon: float, job: Job) -> Estimate:
    """Steer the last excursion, unless the answer does not depend on time."""
    from ris.markov.samplers.timed import last_excursion

    if not jumps.live[jumps.graph.start]:
        return _chain(jumps, job)
    return job.run(last_excursion(jumps, horizon), "the last excursion, steered and forced to end in time")
