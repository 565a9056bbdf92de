"""`estimate` and `exact`: from a sampler or a model to a number."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from ris.core.conduct import with_conduct
from ris.core.job import Job, watched
from ris.core.pool import Pool
from ris.core.protocols import ChainModel, PrismModel, StaticModel, WalkModel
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
    seconds: float | None = None,
) -> Estimate:
    """Estimate the mean of a sampler, or the value that a model describes.

    The result is the same to the bit for any ``workers`` and ``executor``, unless ``seconds`` is given.

    Args:
        sampler_or_model: A function ``(n, rng)`` that returns n independent draws, as an array or as `ris.Draws`; or
            a model such as `ris.Chain`, for which a scheme is chosen and named in ``Estimate.scheme``.
        n: The number of draws. Beside ``rel_error`` it is the budget, which is otherwise 1e8 draws.
        rel_error: The standard error to reach, over the value. It is 0.01 if ``n`` is not given either; a limit state
            or a simulation on which that would take long may then stop at 0.1.
        seed: A whole number that fixes the result. By default a new one is chosen, and kept in ``Estimate.seed``.
        workers: The number of local cores to use.
        executor: Any `concurrent.futures.Executor` to draw on, such as a Dask client's.
        audit: Whether to search the sampler's random numbers for regions that carry the mean or the variance and were
            not drawn. What is found becomes a warning, and the value does not change.
        seconds: About how long the call may take. If that ends it, a warning says so, and whether there is an interval.

    Returns:
        The estimate, with its interval and its warnings.

    Raises:
        SamplerError: If the sampler raises, or returns anything but n valid draws.
        KeyboardInterrupt: On Ctrl-C. Its ``so_far`` is the estimate from the draws made until then, or None.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> def sampler(n, rng):  # P[Z > 5], drawn around 5
        ...     z = rng.normal(5, 1, n)
        ...     return (z > 5) * np.exp(12.5 - 5 * z)
        >>> result = ris.estimate(sampler, rel_error=0.01, seed=1)
        >>> print(f"{result.value:.0e}", result.relative_error <= 0.01)
        3e-07 True
    """
    job = Job.checked(n, rel_error, seed, Pool(workers, executor), seconds)
    if audit:
        from ris.audit.review import review  # it loads SciPy

        job = replace(job, review=review)
    return watched(job, partial(answer, sampler_or_model))


def exact(model: Any) -> Exact:
    """Compute a model's value without sampling.

    Args:
        model: A model that has a solver, such as a `ris.Chain`, or a repairable system small enough to list its states.

    Returns:
        The value, held as a logarithm so that it cannot underflow.

    Raises:
        TypeError: If there is no solver for this kind of model.
        ValueError: If the model is too large to solve.

    Example:
        >>> import ris
        >>> chain = ris.Chain([[0, 0, 0], [0.75, 0, 0.25], [0, 0, 0]], start=1, target=2, avoid=0)
        >>> round(ris.exact(chain).value, 9)
        0.25
    """
    defaults = _defaults_for(model)
    log_value = defaults.log_exact(model) if defaults else None
    if log_value is None:
        raise TypeError(f"ris.exact has no solver for a {type(model).__name__}; use ris.estimate")
    complement = getattr(defaults, "log_complement", lambda *_: None)
    return Exact(float(log_value), _log_complement=complement(model, log_value))


def answer(subject: Any, job: Job) -> Estimate:
    """Carry out a request, with the default scheme if the subject is a model."""
    defaults = _defaults_for(subject)
    if defaults and (result := defaults.estimate(subject, job)) is not None:
        return result
    if not callable(subject):
        raise TypeError(f"expected a model or a sampler (n, rng) -> draws, not a {type(subject).__name__}")
    return with_conduct(job.run(subject), subject, job.seed)


class Defaults(Protocol):
    """What each package of models offers in its module ``defaults``. None means that it does not know the subject."""

    def estimate(self, subject: Any, job: Job) -> Estimate | None:
        """Choose a scheme for the subject, and run the job with it."""

    def log_exact(self, subject: Any) -> float | None:
        """The logarithm of the subject's value, computed without sampling."""


def _defaults_for(subject: Any) -> Defaults | None:
    """Only the subject's own package is imported, since each takes a good part of a second to load."""
    defaults: Defaults | None = None
    match subject:
        case ChainModel():
            from ris.markov import defaults as markov

            defaults = markov
        case WalkModel():
            from ris.walks import defaults as walks

            defaults = walks
        case StaticModel():
            from ris.static import defaults as static

            defaults = static
        case PrismModel():
            from ris.prism import defaults as prism

            defaults = prism
    return defaults
