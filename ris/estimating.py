"""`estimate` and `exact`: from a sampler or a model to a number."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Protocol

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
    return answer(sampler_or_model, job)


def exact(model: Any) -> Exact:
    """Compute a model's value without sampling."""
    defaults = _defaults_for(model)
    log_value = defaults.log_exact(model) if defaults else None
    if log_value is None:
        raise TypeError(f"ris.exact has no solver for a {type(model).__name__}; use ris.estimate")
    return Exact(float(log_value))


def answer(subject: Any, job: Job) -> Estimate:
    """Carry out a request, with the default scheme if the subject is a model."""
    defaults = _defaults_for(subject)
    if defaults and (result := defaults.estimate(subject, job)) is not None:
        return result
    if not callable(subject):
        raise TypeError(f"expected a model or a sampler (n, rng) -> draws, not a {type(subject).__name__}")
    return job.run(subject)


class Defaults(Protocol):
    """What the module ``defaults`` of each package of models offers. Both return None for a subject they do not know."""

    def estimate(self, subject: Any, job: Job) -> Estimate | None:
        """Choose a scheme for the subject, and run the job with it."""

    def log_exact(self, subject: Any) -> float | None:
        """The logarithm of the subject's value, computed without sampling."""


def _defaults_for(subject: Any) -> Defaults | None:
    """Only the subject's own package is imported, since each takes a good part of a second to load."""
    packages = {".".join(kind.__module__.split(".")[:2]) for kind in type(subject).__mro__}
    if "ris.markov" in packages:
        from ris.markov import defaults as markov

        return markov
    if "ris.walks" in packages:
        from ris.walks import defaults as walks

        return walks
    if "ris.static" in packages:
        from ris.static import defaults as static

        return static
    return None
