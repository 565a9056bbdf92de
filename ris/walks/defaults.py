"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`.

A walk reaches a rare level either by many small steps, which a twist follows, or by a few large ones, which
conditioning on the largest follows. The twists are quicker, so they are offered first wherever they aim at the right
paths. The largest term suits any law, and is offered last. `Job.run_best` takes the first that proves sound.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ris.core.blocks import SMALLEST_BLOCK
from ris.core.job import DEFAULT_BUDGET, DEFAULT_ERROR, Candidate, Job
from ris.core.protocols import Sampler
from ris.core.results import Estimate, warned
from ris.walks import models
from ris.walks.families import ClosedTwists
from ris.walks.heights import TABLE_ERROR, Heights, cross_checked, ladder_heights
from ris.walks.largest import MOST_STEPS, asmussen_kroese, twisted_ladder
from ris.walks.models import HalfSpaces, NoisyTail
from ris.walks.noisy import search_then_twist
from ris.walks.numerical import Numerical
from ris.walks.steps import Twistable
from ris.walks.twists import fixed_twist, retwist, retwisting_is_quicker, siegmund, subsolution

LOOSER = math.log(10)  # A twist whose log bound is so much above that of the largest term aims at the wrong paths.
SHORT_SUM = 100  # Beyond so many terms, no scheme that draws each of them can rival a twist that need not.

# Relative errors that all the draws share.
ROUNDING_ERROR = 1e-12  # This keeps an interval from being empty where a scheme has no variance.
SUM_ROUNDING = 1e-15  # A sum is rounded by this much, which the twist multiplies.
MASS_ROUNDING = 1e-14  # A density is rounded by this much, which the number of steps multiplies.
HEIGHTS_SHARE = 0.3  # The table of ladder heights should take at most this share of the error that is asked for.
ROUGHEST_HEIGHTS = 0.3  # A table that leaves a greater error is not used.
UNSEEN_PATHS = 20  # A Blanchet-Glynn run of a set length may miss paths that weigh as much as so many usual ones.

# The work of a run with default arguments, counted in terms that are drawn one by one.
DEFAULT_TERMS = 2e8  # After so many, it gives up with a warning.
DRAW_TERMS = 50  # Weighing a path to ruin costs as much as so many.
BIG_JUMP_TERMS = 10  # A Blanchet-Glynn path costs about so many for each drift in the reserve.


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Run the job with the subject's default scheme. Returns None if it is no model of this package."""
    if isinstance(subject, models.SumTail):
        return _sum_tail(subject, job)
    if isinstance(subject, models.Ruin):
        return _ruin(subject, job)
    if isinstance(subject, HalfSpaces):
        return job.run(subsolution(subject), "a mixture of twists, one for each half-space")
    if isinstance(subject, NoisyTail):
        return search_then_twist(subject, job)
    return None


def log_exact(subject: Any) -> float | None:
    """ln γ without sampling, which only a `SumTail` can have."""
    return models.log_probability(subject) if isinstance(subject, models.SumTail) else None


def _sum_tail(model: models.SumTail, job: Job) -> Estimate:
    if known := models.settled(model):
        return job.certain(*known)
    law, increment = model.step.law, model.step.increment
    if isinstance(law, Twistable) or isinstance(increment, Twistable):
        return job.run_best([_fixed_twist(model)])
    theta = model.step.twist_for(model.threshold / model.steps)
    # A closed form gives a sum in one go, and so does counting how often each value of a twisted discrete law comes.
    is_in_one_go = not isinstance(law, Numerical) or (increment.discrete and bool(theta))
    if not is_in_one_go:
        if model.steps > MOST_STEPS:
            raise ValueError(f"{model.steps:.3g} terms are too many to draw one by one, and their sum has no known law")
        job = _limited(job, model.steps)
    return job.run_best(_sum_schemes(model, law, theta, job.rel_error, is_in_one_go and model.steps > SHORT_SUM))


def _sum_schemes(
    model: models.SumTail, law: ClosedTwists | Numerical, theta: float | None, error: float | None, is_unrivalled: bool
) -> Iterator[Candidate]:
    """A log-concave law's terms share the distance evenly. Another's twist may miss a few large ones."""
    largest = cache(lambda: asmussen_kroese(model))
    if theta is None or (not law.is_log_concave and _misses_large_terms(model, theta, largest)):
        yield _conditioned(largest(), "terms")
        return
    is_counted = is_unrivalled and isinstance(law, Numerical)
    if theta and law.is_log_concave and not is_counted and retwisting_is_quicker(model, error):
        name = "re-twisting at each step, with the last step conditioned"
        yield Candidate(retwist(model), name, ROUNDING_ERROR + _rounding(model))
    yield _fixed_twist(model)
    if not is_unrivalled:
        with suppress(ValueError):  # The scheme does not apply, and another has been tried.
            yield _conditioned(largest(), "terms")


def _misses_large_terms(model: models.SumTail, theta: float, largest: Callable[[], Sampler]) -> bool:
    """Whether the twist's Chernoff bound is far above the bound that comes from the largest term."""
    log_bound = model.steps * model.step.law.cumulant(theta) - theta * model.threshold if theta else 0
    try:
        return not log_bound < vars(largest())["log_bound"] + LOOSER
    except ValueError:  # There are too many terms to compare, or their far tail is not known.
        return False


def _limited(job: Job, terms: float) -> Job:
    """Give a run for the default error a budget that suits draws of so many terms."""
    budget = int(np.clip(DEFAULT_TERMS / terms, SMALLEST_BLOCK, DEFAULT_BUDGET))
    return replace(job, n=budget) if job.is_default_error else job


def _fixed_twist(model: models.SumTail) -> Candidate:
    if theta := models.central_twist(model):
        return Candidate(fixed_twist(model), f"the fixed exponential twist θ = {theta:.6g}", _rounding(model))
    return Candidate(fixed_twist(model), "crude, as the threshold is not above the mean")


def _rounding(model: models.SumTail) -> float:
    """The relative error that rounding a sum leaves in its weight. It counts near an end, or with very many steps."""
    of_masses = MASS_ROUNDING * model.steps if isinstance(model.step.law, Numerical) else 0
    return SUM_ROUNDING * abs(model.threshold) * models.central_twist(model) + of_masses


def _conditioned(sampler: Sampler, terms: str, shared_error: float = 0.0) -> Candidate:
    """Under a heavy tail its draws are all but equal, and a run may not see those with a second large term."""
    name = f"Asmussen-Kroese, with the other {terms} twisted below the largest"
    return Candidate(sampler, name, shared_error, has_rare_detours=True)


def _ruin(model: models.Ruin, job: Job) -> Estimate:
    if known := models.settled_ruin(model):
        return job.certain(*known)
    if model.step.lundberg_root:
        return job.run_best(_light_ruin(model, job))
    try:
        heights, ladder = _ladder(model, job)
    except ValueError:  # The other scheme names the cause, if it cannot go on either.
        return _big_jump(model, job)
    job = _limited(job, DRAW_TERMS + 2 / (1 - heights.load))
    return cross_checked(model, job.run_best([ladder]), heights)


def _light_ruin(model: models.Ruin, job: Job) -> Iterator[Candidate]:
    yield Candidate(siegmund(model), f"Siegmund's twist θ = {model.step.lundberg_root:.6g}", ROUNDING_ERROR)
    with suppress(ValueError):  # The ladder heights cannot be tabulated.
        yield _ladder(model, job)[1]


def _ladder(model: models.Ruin, job: Job) -> tuple[Heights, Candidate]:
    heights, error = ladder_heights(model, HEIGHTS_SHARE * (job.rel_error or DEFAULT_ERROR))
    if not error < ROUGHEST_HEIGHTS:
        raise ValueError("the lattice is too coarse for these premiums")
    return heights, _conditioned(twisted_ladder(heights, model.reserve), "ladder heights", error)


def _big_jump(model: models.Ruin, job: Job) -> Estimate:
    """No shift gives the least variance, but much of it lies in paths that a run may not see."""
    from ris.walks.big_jump import blanchet_glynn  # it loads numba

    job = _limited(job, BIG_JUMP_TERMS * (DRAW_TERMS + model.reserve / -model.step.drift))
    error = TABLE_ERROR + (UNSEEN_PATHS / job.n if job.n and not job.rel_error else 0)
    result = job.run(blanchet_glynn(model, shift=0), "Blanchet-Glynn", error, has_rare_detours=True)
    return warned(result, "The scheme can miss ruin by several large claims together, so the value may be too low.")
