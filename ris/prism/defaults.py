"""What `ris.estimate` and `ris.exact` do with a model that is too large to list: bracket it, or else split it."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ris.core.diagnostics import Cause, Caveat, has
from ris.core.job import LENGTH_SHARE, Job
from ris.core.logs import log_rest, show
from ris.core.protocols import NoHitError, Sampler, equip
from ris.core.results import Estimate, bracketed, complement, per_cycle, warned
from ris.core.streams import Purpose, choose_seed, stream
from ris.markov import defaults
from ris.markov.models import LOG_NEAR_ONE, NO_SCHEME, Solvable
from ris.prism import machine as ops
from ris.prism.models import CLOSED, Bracket, Unlisted
from ris.prism.properties import LONG_RUN, REACH
from ris.prism.question import Question
from ris.prism.splitting import Splitting, cycle_of, reward_sampler, sampler_of

# The public scheme for models in the PRISM language.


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


ONLY_BOUNDS = "No estimate: the value shown is one of two bounds, and the interval is all that is known."
OVERRUN = (
    "The run met its step cap, so its value is no estimate: a path did not end, or its copies multiplied far beyond "
    "what the pilot foresaw. Bound the property, or give an importance function with all that makes a hit likely."
)
CYCLES = "over cycles from the commonest state, which takes it that every path returns there"

BUDGET_STEPS = 2e9  # A run for which no n is given may take so many steps, which is some minutes.
FEWEST_DRAWS = 1000  # It may have so many draws however costly they are.
REWARD_PATHS = 10**6  # A reward until a target is averaged over at most so many paths.
OUTSIDE_Z = 4  # An estimate is dropped if it is so many standard errors below its bracket.
FEW_TIMES = 10  # A transition that a whole run would draw less often than this was not seen.
PILOT_MISS = math.log(30)  # An estimate this far above its pilots', in ln, shows that their levels lose sight of paths.


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Give the bracket if it is as narrow as was asked, and otherwise sample. A user's splitting gets its checks."""
    if isinstance(subject, Splitting):
        return _split(subject, job)
    if not isinstance(subject, Unlisted):
        return None
    question, asked = subject.question, subject.question.asked
    if asked.is_reward and asked.kind == REACH:
        plain = replace(job, n=job.n or REWARD_PATHS)
        return plain.run(reward_sampler(question), "crude, which takes it that every path reaches the target")
    is_negated = asked.is_negated
    try:
        if asked.kind == LONG_RUN:
            result, is_complement = _long_run(question, subject.importance, job)
            is_negated ^= is_complement
        else:
            result = _hit(subject, job) if question.is_a_hit else _split(sampler_of(question, (), job.rng()), job)
    except NoHitError as error:
        return job.nothing(f"No estimate: {subject.refusal}, and {error}.", log_most=math.inf if asked.is_reward else 0)
    return complement(result) if is_negated else result


def _long_run(question: Question, importance: Sequence[str], job: Job) -> tuple[Estimate, bool]:
    """The ratio, and whether it is for the complement. The length is split too, as rare cycles may be long."""
    circuit, rng = question.scope.circuit, job.rng()
    cycle = cycle_of(question, rng)
    if question.asked.is_reward:
        towards, reward, is_complement = question.where_it_earns(), question.reward, False
    else:
        is_complement = bool(cycle.program(with_loops=False).registers(cycle.start)[cycle.target])
        towards = reward = circuit.make(ops.NOT, cycle.target) if is_complement else cycle.target
    levels = Splitting(replace(cycle, target=towards), importance, rng)
    length = _split(levels.earning(cycle.for_a_visit(circuit.one)), job.side(LENGTH_SHARE))
    earning = levels.earning(cycle.for_a_visit(reward))
    ratio = _split(earning, job, length.relative_error, lambda earned: per_cycle(earned, length))
    return replace(ratio, scheme=f"{ratio.scheme}, {CYCLES}"), is_complement


def _hit(subject: Unlisted, job: Job) -> Estimate:
    bracket = subject.bracket(job.rel_error or CLOSED)
    if bracket.is_within(job.rel_error or CLOSED):
        return _from_bracket(bracket, job)
    try:
        result = _split(Splitting(subject.question, (), job.rng()), job)
    except NoHitError as error:
        return warned(_from_bracket(bracket, job), f"{ONLY_BOUNDS} {subject.refusal}, and {error}.")
    spread = math.log1p(OUTSIDE_Z * result.relative_error) if result.hits else 0
    if result.log_value + spread < bracket.low:
        missed = f"Splitting gave {show(result.log_value)}, below the lower bound, so it misses a way to the target"
        return warned(_from_bracket(bracket, job), f"{ONLY_BOUNDS} {missed}.")
    return result


def log_exact(subject: Any) -> float | None:
    """The value, if the bracket closes and no digits are lost in taking its complement."""
    if not isinstance(subject, Unlisted):
        return None
    bracket, is_negated = subject.bracket(CLOSED), subject.question.asked.is_negated
    if not bracket.is_within(CLOSED) or (is_negated and bracket.low > LOG_NEAR_ONE):
        raise ValueError(f"{subject.refusal}; use ris estimate")
    return log_rest(bracket.low) if is_negated else bracket.low


def _from_bracket(bracket: Bracket, job: Job) -> Estimate:
    if bracket.high == -math.inf:
        return job.certain(-math.inf, "the target cannot be reached in time")
    reason = f"bracketed by the first {bracket.states:,} states, counting paths that leave them as misses and as hits"
    return bracketed(job.certain(bracket.low, reason), bracket.low - CLOSED, min(bracket.high + CLOSED, 0))


def _split(
    sampler: Splitting, job: Job, shared_error: float = 0, finish: Callable[[Estimate], Estimate] = lambda same: same
) -> Estimate:
    """Sample, and warn of what the pilots know and the draws cannot show. The last two are as for `Job.run`."""
    budget = job.n or max(int(BUDGET_STEPS / sampler.steps), FEWEST_DRAWS)
    result = replace(job, n=budget).run(sampler, f"splitting on {sampler.levels} levels", shared_error, finish)
    if has(result.warnings, Cause.STEP_CAP):
        return replace(result, warnings=(Caveat(OVERRUN, Cause.STEP_CAP),))
    if not result.hits or result.relative_error == math.inf:
        return result
    stalled, climbed = (
        np.logaddexp.reduce([each.log_value for each in sampler.ladders if each.is_stalled == kind], initial=-np.inf)
        for kind in (True, False)
    )
    log_value = climbed if sampler.earns else result.log_value  # The pilots know only the chance of a hit.
    log_error = log_value + math.log(result.relative_error or 1)
    steps = sampler.pilot_steps + result.n * sampler.steps
    undrawn = next((chance for chance in sampler.chances if chance.value * steps < FEW_TIMES), None)
    if undrawn and math.log(undrawn.value) > log_error:
        rare = f"A transition is too rare to be drawn ({undrawn.token.place})"
        result = warned(result, f"{rare}. If it leads towards the target, the value is too low.")
    if stalled > log_error:
        lost = f"On one way to the target the pilot got no nearer. That way may add up to about {show(stalled)}"
        result = warned(result, f"{lost}, unless it is impossible. To rule it out, ask about it alone.")
    if log_value > climbed + PILOT_MISS:
        doubt = f"The pilot gave only {show(climbed)}, so the levels miss what makes a hit likely"
        result = warned(result, f"{doubt}, and the value may be too low as well. Try another importance function.")
    return result
