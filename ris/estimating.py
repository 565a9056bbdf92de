"""`estimate` and `exact`: from a sampler or a model to a number."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from ris.core.job import Job
from ris.core.pool import Pool
from ris.core.results import Estimate, Exact


def estimate(
    sampler_or_model: Any,
    *,
    n: int | None = None,
    rel_error: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    audit: bool = False,
) -> Estimate:
    """Estimate the mean of a sampler, or the probability that a model describes.

    Give ``n`` for a fixed number of draws, or ``rel_error`` for a standard error over the value (1% if neither is
    given). With both, ``n`` is the budget; it is 1e8 draws otherwise. For a model, ris chooses the scheme and names
    it in ``Estimate.scheme``. The result is the same to the bit for any ``workers`` and ``executor``. With ``audit``,
    a search of the sampler's random numbers warns of regions that carry the mean or the variance and were not drawn.
    """
    job = Job.checked(n, rel_error, seed, Pool(workers, executor))
    if audit:
        from ris.latent.review import review  # it loads SciPy

        job = replace(job, review=review)
    return job.estimate(sampler_or_model)


def exact(model: Any) -> Exact:
    """Compute a model's value without sampling."""
    if not hasattr(model, "_exact"):
        raise TypeError(f"ris.exact has no solver for a {type(model).__name__}; use ris.estimate")
    return Exact(float(model._exact()))
