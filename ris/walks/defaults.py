"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from typing import Any

from ris.core.job import Job
from ris.core.results import Estimate
from ris.walks.laws.tails import TABLE_ERROR
from ris.walks.models import ruin, sums
from ris.walks.models.halfspaces import HalfSpaces
from ris.walks.models.noisy import NoisyTail
from ris.walks.schemes.ladder import asmussen_kroese, cross_checked
from ris.walks.schemes.lundberg import siegmund
from ris.walks.schemes.root_search import search_then_twist
from ris.walks.schemes.subsolutions import subsolution
from ris.walks.schemes.twists import fixed_twist, retwist, retwisting_is_quicker

ROUNDING_ERROR = 1e-12  # relative; it keeps an interval from being empty where a scheme has no variance


def estimate(subject: Any, job: Job) -> Estimate | None:
    """Run the job with the subject's default scheme. Returns None if it is no model of this package."""
    if isinstance(subject, sums.SumTail):
        return _sum_tail(subject, job)
    if isinstance(subject, ruin.Ruin):
        return _ruin(subject, job)
    if isinstance(subject, HalfSpaces):
        return job.run(subsolution(subject), "a mixture of twists, one for each half-space")
    if isinstance(subject, NoisyTail):
        return search_then_twist(subject, job)
    return None


def log_exact(subject: Any) -> float | None:
    """ln γ without sampling, which only a `SumTail` can have."""
    return sums.log_probability(subject) if isinstance(subject, sums.SumTail) else None


def _sum_tail(model: sums.SumTail, job: Job) -> Estimate:
    if known := sums.settled(model):
        return job.certain(*known)
    theta = sums.central_twist(model)
    if not theta:
        return job.run(fixed_twist(model), "crude, as the threshold is not above the mean")
    if retwisting_is_quicker(model, job.rel_error):
        return job.run(retwist(model), "re-twisting at each step, with the last step conditioned", ROUNDING_ERROR)
    return job.run(fixed_twist(model), f"the fixed exponential twist θ = {theta:.6g}")


def _ruin(model: ruin.Ruin, job: Job) -> Estimate:
    if known := ruin.settled(model):
        return job.certain(*known)
    if theta := model.step.lundberg_root:
        return job.run(siegmund(model), f"Siegmund's twist θ = {theta:.6g}", ROUNDING_ERROR)
    if model.step.is_classical:
        return cross_checked(model, job.run(asmussen_kroese(model), "Asmussen-Kroese", TABLE_ERROR))

    from ris.walks.schemes.big_jump import unshifted  # it loads numba

    sampler, unseen_error = unshifted(model, job.n, job.rel_error)
    return job.run(sampler, "Blanchet-Glynn", TABLE_ERROR + unseen_error)
