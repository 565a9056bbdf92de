"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`.

A model's class and its compiled code load only when they are reached, so the lightest models are asked about first.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import ris
from ris import markov
from ris.core.job import Candidate, Job
from ris.core.logs import LOG_SAFE
from ris.core.protocols import Floats, Hooks, Sampler
from ris.core.results import Estimate, solved
from ris.markov.models import LOG_NEAR_ONE, Solvable

if TYPE_CHECKING:
    from ris.markov.chains import ChainData
    from ris.markov.repairable.system import Measure

SOLVED = "solved"
NOT_STEERED = "solved, as steered paths would be too long or their tables too extreme"

SOLVER_ERROR = 1e-9  # the relative error of the solver's values, which all draws share
SHORT_SOLVE = 2  # rounds of the solver that choosing a scheme may take
LONG_PATH = 2000  # steps; a chain with costs is traced step by step, which takes seconds at this length
FEW_STATES = 5000  # a system is listed to steer it exactly if it has no more than this many
FEW_UNROLLED = 1_000_000  # states and transitions over all the steps of a horizon, up to which paths are steered
OTHER_LAWS = ("balanced-failure-biasing", "balanced-likelihood-ratios", "crude")  # for a system, in this order
GUIDES = 3  # a system's mission is steered by its cuts, by its number of failures, or by its last excursion


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Choose a scheme for the subject, and run the job with it."""
    if isinstance(subject, markov.Process):
        name = "the step given to under()" if subject.weighted else "crude, as a step function cannot be tilted"
        return job.run(subject, name)
    if isinstance(subject, Solvable):
        return solved(job.certain(subject.log_value, SOLVED), SOLVER_ERROR, subject.log_complement)
    if isinstance(subject, ris.Chain):
        found = _chain(subject.data, job) if subject.horizon is None else _bounded(subject, subject.horizon, job)
        return _with_complement(found, subject)

    from ris.markov import weighted

    if isinstance(subject, weighted.ChainSampler):
        return weighted.run(subject, job)
    if isinstance(subject, markov.TimedChain):
        return _with_complement(_timed(subject.jumps, subject.horizon, job), subject)

    from ris.markov.repairable import system

    if isinstance(subject, system.System | system.Measure):
        return _system(system.as_measure(subject), job)
    return None


def log_exact(subject: Any) -> float | None:
    """The logarithm of the subject's value, computed without sampling."""
    if isinstance(subject, Solvable):
        return subject.log_value
    if isinstance(subject, ris.Chain) and subject.horizon is None:
        from ris.markov.solvers.sums import log_value

        return log_value(subject.data)

    from ris.markov.solvers.horizons import log_hit_by, log_hit_within

    if isinstance(subject, ris.Chain):
        return log_hit_within(subject.unbounded, subject.horizon or 0)
    if isinstance(subject, markov.TimedChain):
        return log_hit_by(subject.jumps, subject.horizon)

    from ris.markov.repairable import measures, system

    if isinstance(subject, system.System | system.Measure):
        return measures.log_measure(system.as_measure(subject))
    return None


def log_complement(subject: Any, log_value: float) -> float | None:
    """ln(1 - value) of a probability near 1, which is solved for by itself. None if it is not near, or too hard."""
    if isinstance(subject, Solvable):
        return subject.log_complement
    if log_value <= LOG_NEAR_ONE or not isinstance(subject, ris.Chain | markov.TimedChain):
        return None

    from ris.markov.chains import moves
    from ris.markov.solvers.measures import Paths

    if isinstance(subject, markov.TimedChain):
        paths, last = Paths(subject.jumps, has_rates=True), subject.horizon
    else:
        paths = Paths(subject.unbounded, has_rates=False)
        last = math.inf if subject.horizon is None else moves(paths.chain, subject.horizon)
    if not paths.chain.has_costs:
        with suppress(ValueError):
            target = paths.chain.graph.target
            return paths.until(np.ones_like(target), target, 0, last, succeeds=False)
    return None


def _with_complement(result: Estimate, subject: Any) -> Estimate:
    if result.method != "solved":
        return result
    return replace(result, _log_complement=log_complement(subject, result.log_value))


def _solved(log_value: float, job: Job) -> Estimate:
    return solved(job.certain(log_value, SOLVED if job.n is None else NOT_STEERED), SOLVER_ERROR)


def _approximate(scheme: Candidate) -> Candidate:
    return replace(scheme, has_rare_detours=True)


def _chain(chain: "ChainData", job: Job) -> Estimate:
    if settled := chain.settled():
        return job.certain(*settled)
    return _costs(chain, job) if chain.has_costs else _probability(chain, job)


def _bounded(chain: "ris.Chain", horizon: int, job: Job) -> Estimate:
    """Steer by the state and the steps left, if a copy of the states for each step is small. Otherwise solve."""
    from ris.markov.chains import unrolled_size
    from ris.markov.solvers.horizons import log_hit_within

    data = chain.unbounded
    if not data.live[data.graph.start]:
        return _chain(data, job)
    if job.n is None or unrolled_size(data, horizon) > FEW_UNROLLED:
        return _solved(log_hit_within(data, horizon), job)
    if not chain.data.live[data.graph.start]:
        return job.certain(-math.inf, f"the target cannot be reached within {horizon:,} steps")
    return _chain(chain.data, job)


def _probability(chain: "ChainData", job: Job) -> Estimate:
    """Solve, unless that is slow or draws are wanted. Solve too if the first law lingers, as any good one will."""
    from ris.markov.alias import LANES
    from ris.markov.solvers import sums
    from ris.markov.solvers import sums as values

    if job.n is None:
        with suppress(sums.TooHard):
            log_v = sums.path_sum(chain.graph, chain.log_p, chain.log_reward, rounds=SHORT_SOLVE)
            return _solved(min(float(log_v[chain.graph.start]), 0.0), job)
    schemes = _chain_schemes(chain, short_solve=job.n is not None)
    first = next(schemes)
    if Hooks(first.sampler).block_size(0) <= LANES:
        with suppress(sums.TooHard):
            return _solved(values.log_value(chain), job)
    sampled = job.run_best(itertools.chain([first], schemes))
    return _solved(values.log_value(chain), job) if job.n is None and "values" in chain.solved else sampled


def _chain_schemes(chain: "ChainData", *, short_solve: bool = True) -> Iterator[Candidate]:
    """The zero-variance law where a short solve gives it. Otherwise its approximations, and then a long solve."""
    from ris.markov.chains import jump_chain
    from ris.markov.solvers import sums
    from ris.markov.solvers import sums as values
    from ris.markov.weighted import steered

    jumps = jump_chain(chain.graph, chain.log_p)

    def scheme(log_v: Any, source: str) -> Candidate:
        name = f"zero-variance approximation from {source}, without self-loops"
        return Candidate(steered(jumps, log_v), name, SOLVER_ERROR)

    if short_solve:
        with suppress(sums.TooHard):
            log_v = sums.path_sum(jumps.graph, jumps.log_p, jumps.log_reward, rounds=SHORT_SOLVE)
            yield scheme(log_v, "the solver's values")
            return
    yield _approximate(scheme(values.best_path(jumps), "the best path"))
    yield _approximate(scheme(values.disjoint_paths(jumps), "disjoint paths"))
    with suppress(sums.TooHard):
        yield scheme(values.log_values(chain), "the solver's values")


def _costs(chain: "ChainData", job: Job) -> Estimate:
    """Use the zero-variance law, with a cost on stopping if it would be slow to stop without one."""
    from ris.markov.solvers import sums as values
    from ris.markov.weighted import steered, with_stopping_cost

    if (log_value := values.log_value(chain)) == math.inf:
        raise ValueError("the expected cost is infinite: the chain can go on earning for ever")
    if job.n is None:
        return _solved(log_value, job)
    log_v = values.log_values(chain)
    if not _lingers(chain, chain.steered(log_v)):
        sampler: Sampler = steered(chain, log_v)
    elif abs(log_value) < LOG_SAFE and not _lingers(chain, chain.log_p):
        sampler = with_stopping_cost(chain, log_v, math.exp(log_value))
    else:
        return _solved(log_value, job)
    return job.run(sampler, "the zero-variance law from the solver's values", SOLVER_ERROR)


def _lingers(chain: "ChainData", log_q: Floats) -> bool:
    """Whether the paths of a law never stop, or take more than LONG_PATH steps on average."""
    from ris.markov.solvers import sums

    graph = chain.graph
    log_step = np.where(chain.live[graph.src], 0.0, -np.inf)
    with suppress(sums.TooHard):
        return bool(chain.stuck(log_q)) or sums.path_sum(graph, log_q, log_step)[graph.start] > math.log(LONG_PATH)
    return True


def _timed(jumps: "ChainData", horizon: float, job: Job) -> Estimate:
    """Solve, unless draws were asked for. Steer those by the time left, or else by the last excursion."""
    from ris.markov.excursions import LastExcursion
    from ris.markov.paced import paced
    from ris.markov.solvers.horizons import TRIAL_UPDATES, log_hit_by

    if not jumps.live[jumps.graph.start]:
        return _chain(jumps, job)
    if not horizon:
        return job.certain(-math.inf, "the horizon is 0")
    if job.n is None:
        with suppress(ValueError):
            return _solved(log_hit_by(jumps, horizon, TRIAL_UPDATES), job)
    if not (by_time := paced(jumps, horizon)) and job.n is not None:
        with suppress(ValueError):  # it is too large to solve as well
            return _solved(log_hit_by(jumps, horizon, TRIAL_UPDATES), job)

    def schemes() -> Iterator[Candidate]:
        if by_time:
            yield Candidate(by_time, "steered by the time left and the solver's values")
        yield Candidate(LastExcursion(jumps, horizon), "the last excursion, steered and forced to end in time")

    return job.run_best(_approximate(scheme) for scheme in schemes())


def _system(measure: "Measure", job: Job) -> Estimate:
    """Steer by the cuts, unless the user has chosen a law or the system has no short cycles to simulate."""
    from ris.markov.repairable import listing, measures
    from ris.markov.repairable.system import STEERED

    system = measure.system.data
    if settled := measures.settled(measure):
        return job.certain(*settled)
    if measure.law != STEERED:
        return measures.estimate(measure, job, [measures.candidate(measure, job, measure.law)])
    if measure.name == "unreliability":
        return _mission(measure, job)
    if system.lasting:
        with suppress(listing.TooLarge):
            chain = listing.as_lifetime(system) if measure.name == "mttf" else listing.as_chain(system).data
            return _chain(chain, job) if chain else job.certain(math.inf, "the system may stay up for ever")

    def schemes() -> Iterator[Candidate]:
        if not system.lasting:
            yield measures.candidate(measure, job, STEERED)
        if measure.name != "unavailability":
            with suppress(listing.TooLarge):
                yield from _chain_schemes(listing.as_chain(system, FEW_STATES).data)
        yield from (measures.candidate(measure, job, law) for law in OTHER_LAWS[:: -1 if system.lasting else 1])

    return measures.estimate(measure, job, (_approximate(scheme) for scheme in schemes()))


def _mission(measure: "Measure", job: Job) -> Estimate:
    """List a small system. Where the types of a large one interact, each guide is rough, so all are compared."""
    from ris.markov.repairable import cycles, listing, measures
    from ris.markov.repairable.system import STEERED

    system = measure.system.data
    with suppress(listing.TooLarge):
        _, rates, down = listing.listed(system, most=FEW_STATES)
        return _timed(markov.TimedChain(rates, 0, down, measure.mission).jumps, measure.mission, job)

    def schemes() -> Iterator[Candidate]:
        yield from cycles.candidates(system, measure.mission)
        yield from (measures.candidate(measure, job, law) for law in (STEERED, *OTHER_LAWS))

    return job.run_best((_approximate(each) for each in schemes()), at_least=GUIDES if system.interacts else 1)
