"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`.

A chain is solved unless draws were asked for, or the solver is slow. Draws are steered by the solver's values where
those are at hand, and else by approximations of them, of which the job tries each in turn.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ris.core.job import Candidate, Job
from ris.core.logs import LOG_SAFE
from ris.core.protocols import Floats, Hooks, Sampler
from ris.core.results import Estimate, solved, with_complement
from ris.markov import weighted
from ris.markov.alias import LANES
from ris.markov.chains import ChainData, jump_chain, moves, unrolled_size
from ris.markov.excursions import LastExcursion
from ris.markov.models import LOG_NEAR_ONE, Chain, Solvable, TimedChain
from ris.markov.paced import paced
from ris.markov.process import Process
from ris.markov.repairable import cycles, listing, measures
from ris.markov.repairable.system import STEERED, Measure, System, as_measure
from ris.markov.solvers import sums
from ris.markov.solvers.horizons import TRIAL_UPDATES, log_hit_by, log_hit_within
from ris.markov.solvers.measures import Transient
from ris.markov.weighted import steered, with_stopping_cost

SOLVED = "solved"
NOT_STEERED = "solved, as steered paths would be too long or their tables too extreme"

SOLVER_ERROR = 1e-9  # The solver's values have this relative error, which all draws share.
LONG_PATH = 2000  # A chain with costs is traced step by step, which takes seconds for paths of this length.
FEW_STATES = 5000  # A system of no more states is listed, to steer it exactly.
FEW_UNROLLED = 1_000_000  # Paths with a horizon are steered up to so many states and transitions over all steps.
OTHER_LAWS = ("balanced-failure-biasing", "balanced-likelihood-ratios", "crude")  # for a system, in this order
GUIDES = 3  # A mission is steered by the cuts, by the number of failures, or by its last excursion.


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Choose a scheme for the subject, and run the job with it."""
    match subject:
        case Process():
            name = "the step given to under()" if subject.weighted else "crude, as a step function cannot be tilted"
            return job.run(subject, name)
        case weighted.ChainSampler():
            return weighted.run(subject, job)
        case System() | Measure():
            return _system(as_measure(subject), job)
        case Solvable():
            result = solved(job.certain(subject.log_value, SOLVED), SOLVER_ERROR)
        case TimedChain():
            result = _timed(subject.jumps, subject.horizon, job)
        case _:
            result = _chain(subject.data, job) if subject.horizon is None else _bounded(subject, subject.horizon, job)
    return with_complement(result, log_complement(subject, result.log_value)) if result.method == "solved" else result


def log_exact(subject: Any) -> float | None:
    """The logarithm of the subject's value, computed without sampling."""
    match subject:
        case Solvable():
            return subject.log_value
        case Chain(horizon=int(horizon)):
            return log_hit_within(subject.unbounded, horizon)
        case Chain():
            return sums.log_value(subject.data)
        case TimedChain():
            return log_hit_by(subject.jumps, subject.horizon)
        case System() | Measure():
            return measures.log_measure(as_measure(subject))
    return None


def log_complement(subject: Any, log_value: float) -> float | None:
    """ln(1 - value) of a probability near 1, which is solved for by itself. None if it is not near, or too hard."""
    match subject:
        case Solvable():
            return subject.log_complement
        case TimedChain() if log_value > LOG_NEAR_ONE:
            paths, last = Transient(subject.jumps, has_rates=True), subject.horizon
        case Chain() if log_value > LOG_NEAR_ONE and not subject.unbounded.has_costs:
            paths = Transient(subject.unbounded, has_rates=False)
            last = math.inf if subject.horizon is None else moves(paths.chain, subject.horizon)
        case _:
            return None
    with suppress(ValueError):
        target = paths.chain.graph.target
        return paths.until(np.ones_like(target), target, 0, last, succeeds=False)
    return None


def _solved(log_value: float, job: Job) -> Estimate:
    return solved(job.certain(log_value, SOLVED if job.n is None else NOT_STEERED), SOLVER_ERROR)


def _approximate(scheme: Candidate) -> Candidate:
    return replace(scheme, has_rare_detours=True)


def _chain(chain: ChainData, job: Job) -> Estimate:
    if settled := chain.settled():
        return job.certain(*settled)
    return _costs(chain, job) if chain.has_costs else _probability(chain, job)


def _bounded(chain: Chain, horizon: int, job: Job) -> Estimate:
    """Steer by the state and the steps left, if a copy of the states for each step is small. Otherwise solve."""
    data = chain.unbounded
    if not data.live[data.graph.start]:
        return _chain(data, job)
    if job.n is None or unrolled_size(data, horizon) > FEW_UNROLLED:
        return _solved(log_hit_within(data, horizon), job)
    if not chain.data.live[data.graph.start]:
        return job.certain(-math.inf, f"the target cannot be reached within {horizon:,} steps")
    return _chain(chain.data, job)


def _probability(chain: ChainData, job: Job) -> Estimate:
    """Solve, unless that is slow or draws are wanted. Solve too if the first law lingers, as any good one will."""
    if job.n is None:
        with suppress(sums.TooHard):
            log_v = sums.path_sum(chain.graph, chain.log_p, chain.log_reward, rounds=sums.SHORT_SOLVE)
            return _solved(min(float(log_v[chain.graph.start]), 0.0), job)
    schemes = _chain_schemes(chain, short_solve=job.n is not None)
    first = next(schemes)
    if Hooks(first.sampler).block_size(0) <= LANES:
        with suppress(sums.TooHard):
            return _solved(sums.log_value(chain), job)
    sampled = job.run_best(itertools.chain([first], schemes))
    return _solved(sums.log_value(chain), job) if job.n is None and "values" in chain.solved else sampled


def _chain_schemes(chain: ChainData, *, short_solve: bool = True) -> Iterator[Candidate]:
    """The zero-variance law where a short solve gives it. Otherwise that of the best path, and then a long solve."""
    jumps = jump_chain(chain.graph, chain.log_p)

    def scheme(log_v: Any, source: str) -> Candidate:
        name = f"zero-variance approximation from {source}, without self-loops"
        return Candidate(steered(jumps, log_v), name, SOLVER_ERROR)

    if short_solve:
        with suppress(sums.TooHard):
            log_v = sums.path_sum(jumps.graph, jumps.log_p, jumps.log_reward, rounds=sums.SHORT_SOLVE)
            yield scheme(log_v, "the solver's values")
            return
    yield _approximate(scheme(sums.best_path(jumps), "the best path"))
    with suppress(sums.TooHard):
        yield scheme(sums.log_values(chain), "the solver's values")


def _costs(chain: ChainData, job: Job) -> Estimate:
    """Use the zero-variance law, with a cost on stopping if it would be slow to stop without one."""
    if (log_value := sums.log_value(chain)) == math.inf:
        raise ValueError("the expected cost is infinite: the chain can go on earning for ever")
    if job.n is None:
        return _solved(log_value, job)
    log_v = sums.log_values(chain)
    if not _lingers(chain, chain.steered(log_v)):
        sampler: Sampler = steered(chain, log_v)
    elif abs(log_value) < LOG_SAFE and not _lingers(chain, chain.log_p):
        sampler = with_stopping_cost(chain, log_v, math.exp(log_value))
    else:
        return _solved(log_value, job)
    return job.run(sampler, "the zero-variance law from the solver's values", SOLVER_ERROR)


def _lingers(chain: ChainData, log_q: Floats) -> bool:
    """Whether the paths of a law never stop, or take more than LONG_PATH steps on average."""
    graph = chain.graph
    log_step = np.where(chain.live[graph.src], 0.0, -np.inf)
    with suppress(sums.TooHard):
        return bool(chain.stuck(log_q)) or sums.path_sum(graph, log_q, log_step)[graph.start] > math.log(LONG_PATH)
    return True


def _timed(jumps: ChainData, horizon: float, job: Job) -> Estimate:
    """Solve, unless draws were asked for. Steer those by the time left, or else by the last excursion."""
    if not jumps.live[jumps.graph.start]:
        return _chain(jumps, job)
    if not horizon:
        return job.certain(-math.inf, "the horizon is 0")
    by_time = cache(lambda: paced(jumps, horizon))
    if job.n is None or not by_time():
        with suppress(ValueError):  # It is too large to solve.
            return _solved(log_hit_by(jumps, horizon, TRIAL_UPDATES), job)

    def schemes() -> Iterator[Candidate]:
        if sampler := by_time():
            yield Candidate(sampler, "steered by the time left and the solver's values")
        yield Candidate(LastExcursion(jumps, horizon), "the last excursion, steered and forced to end in time")

    return job.run_best(_approximate(scheme) for scheme in schemes())


def _system(measure: Measure, job: Job) -> Estimate:
    """Steer by the cuts, unless the user has chosen a law or the system has no short cycles to simulate."""
    system = measure.system.data
    if settled := measures.settled(measure):
        return job.certain(*settled)
    if measure.law != STEERED:
        return measures.estimate(measure, job, [measures.candidate(measure, measure.law)])
    if measure.name == "unreliability":
        return _mission(measure, job)
    if system.lasting:
        with suppress(listing.TooLarge):
            chain = listing.as_lifetime(system) if measure.name == "mttf" else listing.as_chain(system).data
            return _chain(chain, job) if chain else job.certain(math.inf, "the system may stay up for ever")

    def schemes() -> Iterator[Candidate]:
        if not system.lasting:
            yield measures.candidate(measure, STEERED)
        if measure.name != "unavailability":
            with suppress(listing.TooLarge):
                yield from _chain_schemes(listing.as_chain(system, FEW_STATES).data)
        yield from (measures.candidate(measure, law) for law in OTHER_LAWS[:: -1 if system.lasting else 1])

    return measures.estimate(measure, job, (_approximate(scheme) for scheme in schemes()))


def _mission(measure: Measure, job: Job) -> Estimate:
    """List a small system. Where the types of a large one interact, each guide is rough, so all are compared."""
    system = measure.system.data
    with suppress(listing.TooLarge):
        _, rates, down = listing.listed(system, most=FEW_STATES)
        return _timed(TimedChain(rates, 0, down, measure.mission).jumps, measure.mission, job)

    def schemes() -> Iterator[Candidate]:
        yield from cycles.candidates(system, measure.mission)
        yield from (measures.candidate(measure, law) for law in (STEERED, *OTHER_LAWS))

    return job.run_best((_approximate(each) for each in schemes()), at_least=GUIDES if system.interacts else 1)
