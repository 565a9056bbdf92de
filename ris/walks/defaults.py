"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ris.core.job import DEFAULT_BUDGET, DEFAULT_ERROR, Candidate, Job
from ris.core.logs import exp
from ris.core.protocols import Sampler, equip
from ris.core.results import Estimate, warned
from ris.walks import models
from ris.walks.families import Twistable
from ris.walks.heights import TABLE_ERROR, Heights
from ris.walks.ladder import MOST_STEPS, asmussen_kroese, cross_checked, ladder_heights, twisted_ladder
from ris.walks.models import HalfSpaces, NoisyTail
from ris.walks.noisy import search_then_twist
from ris.walks.numerical import Numerical
from ris.walks.twists import fixed_twist, retwist, retwisting_is_quicker, siegmund, subsolution

LARGEST_TERM = "Asmussen-Kroese, with the other terms twisted below the largest"
ROUNDING_ERROR = 1e-12  # relative; it keeps an interval from being empty where a scheme has no variance
SUM_ROUNDING = 1e-15  # relative, of a sum. The twist multiplies it
MASS_ROUNDING = 1e-14  # relative, of a density. The number of steps multiplies it
LOOSER = math.log(10)  # a twist whose bound is so much above that of the largest term aims at the wrong paths
DEFAULT_TERMS = 2e8  # drawn one by one, after which a run for the default error gives up with a warning
SHORT_SUM = 100  # terms, beyond which a sound twist that need not draw each has no rival
FEWEST_DRAWS = 64  # that such a run may take

# A run of bounded draws may not see paths that are as rare as one draw, and its error allows for them.
UNSEEN_DRAWS = 2  # so many draws at the bound
MOST_FORCED_TERMS = 3e7  # that are drawn only to make that allowance small,
DRAW_TERMS = 50  # where weighing a draw costs as much as this many
SHARED_PART = 0.3  # of the error asked, that such an allowance or a table should take at most
BIG_JUMP_TERMS = 10  # a Blanchet-Glynn path costs about so many terms for each drift in the reserve
ROUGHEST_HEIGHTS = 0.3  # ladder heights that leave a greater relative error are not used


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
    law = model.step.law
    if isinstance(law, Twistable):
        return job.run_best([_fixed_twist(model)])
    if _is_term_by_term(model):
        if model.steps > MOST_STEPS:
            raise ValueError(f"{model.steps:.3g} terms are too many to draw one by one, and their sum has no known law")
        job = _limited(job, model.steps)
    return job.run_best(_twists_first(model, job) if law.is_log_concave else _by_bounds(model, job))


def _limited(job: Job, terms: float) -> Job:
    """Give a run for the default error a budget that suits draws of so many terms."""
    if job.n is None and job.rel_error == DEFAULT_ERROR:
        return replace(job, n=int(np.clip(DEFAULT_TERMS / terms, FEWEST_DRAWS, DEFAULT_BUDGET)))
    return job


def _is_term_by_term(model: models.SumTail) -> bool:
    """Otherwise a sum is drawn in one go, or from how often each value of a twisted discrete law comes."""
    law = model.step.increment
    is_discrete = not isinstance(law, Twistable) and law.discrete
    return isinstance(model.step.law, Numerical) and not (is_discrete and _twist(model))


def _needs_no_rival(model: models.SumTail) -> bool:
    return model.steps > SHORT_SUM and not _is_term_by_term(model)


def _twist(model: models.SumTail) -> float | None:
    return model.step.twist_for(model.threshold / model.steps)


def _twists_first(model: models.SumTail, job: Job) -> Iterator[Candidate]:
    """The schemes for a log-concave law, whose terms share the distance evenly."""
    theta = _twist(model)
    is_counted = isinstance(model.step.law, Numerical) and _needs_no_rival(model)
    if theta and not is_counted and retwisting_is_quicker(model, job.rel_error):
        name = "re-twisting at each step, with the last step conditioned"
        yield Candidate(retwist(model), name, ROUNDING_ERROR + _rounding(model))
    if theta is None:
        yield _bounded(asmussen_kroese(model), LARGEST_TERM, job)
        return
    yield _fixed_twist(model)
    if not _needs_no_rival(model):
        with suppress(ValueError):  # the scheme does not apply, and one has been tried
            yield _bounded(asmussen_kroese(model), LARGEST_TERM, job)


def _by_bounds(model: models.SumTail, job: Job) -> Iterator[Candidate]:
    """The schemes for any other law. A twist may exist and yet miss a few large terms, which its bound betrays."""
    theta = _twist(model)
    try:
        largest = asmussen_kroese(model)
    except ValueError:  # there are too many terms, or their far tail is not known
        if theta is None:
            raise
        yield _fixed_twist(model)
        return
    if theta is not None:
        log_bound = model.steps * model.step.law.cumulant(theta) - theta * model.threshold if theta else 0
        if log_bound < vars(largest)["log_bound"] + LOOSER:
            yield _fixed_twist(model)
            if _needs_no_rival(model):
                return
    yield _bounded(largest, LARGEST_TERM, job)


def _fixed_twist(model: models.SumTail) -> Candidate:
    if theta := models.central_twist(model):
        return Candidate(fixed_twist(model), f"the fixed exponential twist θ = {theta:.6g}", _rounding(model))
    return Candidate(fixed_twist(model), "crude, as the threshold is not above the mean")


def _rounding(model: models.SumTail) -> float:
    """The relative error that rounding a sum leaves in its weight. It counts near an end, or with very many steps."""
    of_masses = MASS_ROUNDING * model.steps if isinstance(model.step.law, Numerical) else 0
    return SUM_ROUNDING * abs(model.threshold) * models.central_twist(model) + of_masses


def _bounded(sampler: Sampler, name: str, job: Job, shared_error: float = 0.0) -> Candidate:
    """Allow for the paths that a run may not see, from how far the sampler's bound is above a pilot's mean."""
    draws = vars(sampler)["block_size"]
    pilot = sampler(draws, job.rng())
    log_mean = float(special.logsumexp(pilot.log_y)) - math.log(draws)
    unseen = UNSEEN_DRAWS * exp(vars(sampler)["log_bound"] - log_mean)
    if job.rel_error is None:
        draws = job.n
    else:
        affordable = min(
            max(MOST_FORCED_TERMS / (DRAW_TERMS + pilot.work.mean()), draws), (job.n or DEFAULT_BUDGET) / 2
        )
        draws = math.ceil(min(max(draws, unseen / SHARED_PART / job.rel_error), affordable))
        equip(sampler, min_draws=draws)
    return Candidate(sampler, name, shared_error + min(unseen / draws, 1))


def _ruin(model: models.Ruin, job: Job) -> Estimate:
    if known := models.settled_ruin(model):
        return job.certain(*known)
    if model.step.lundberg_root:
        return job.run_best(_light_ruin(model, job))
    try:
        heights, error = _heights(model, job)
    except ValueError:  # the other scheme names the cause, if it cannot go on either
        return _big_jump(model, job)
    job = _limited(job, DRAW_TERMS + 2 / (1 - heights.load))
    return cross_checked(model, job.run_best([_ladder(model, job, heights, error)]), heights)


def _light_ruin(model: models.Ruin, job: Job) -> Iterator[Candidate]:
    yield Candidate(siegmund(model), f"Siegmund's twist θ = {model.step.lundberg_root:.6g}", ROUNDING_ERROR)
    if model.step.claim.support[1] == math.inf:
        with suppress(ValueError):  # the ladder heights cannot be tabulated
            yield _ladder(model, job, *_heights(model, job))


def _heights(model: models.Ruin, job: Job) -> tuple[Heights, float]:
    heights, error = ladder_heights(model, SHARED_PART * (job.rel_error or DEFAULT_ERROR))
    if not error < ROUGHEST_HEIGHTS:
        raise ValueError("the lattice is too coarse for these premiums")
    return heights, error


def _ladder(model: models.Ruin, job: Job, heights: Heights, error: float) -> Candidate:
    name = "Asmussen-Kroese, with the other ladder heights twisted below the largest"
    return _bounded(twisted_ladder(heights, model.reserve), name, job, error)


def _big_jump(model: models.Ruin, job: Job) -> Estimate:
    from ris.walks.big_jump import unshifted  # it loads numba

    job = _limited(job, BIG_JUMP_TERMS * (DRAW_TERMS + model.reserve / -model.step.drift))
    sampler, unseen_error = unshifted(model, job.n, job.rel_error)
    result = job.run(sampler, "Blanchet-Glynn", TABLE_ERROR + unseen_error)
    return warned(result, "The scheme can miss ruin by several large claims together, so the value may be too low.")
