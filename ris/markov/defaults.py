"""The scheme that `ris.estimate` chooses for each model of this package, and the solver of `ris.exact`."""

from typing import Any

from ris.core.job import Job
from ris.core.results import Estimate


def estimate(subject: Any, job: Job) -> Estimate | None:
    return subject._estimate(job) if hasattr(subject, "_estimate") else None


def log_exact(subject: Any) -> float | None:
    return subject._exact() if hasattr(subject, "_exact") else None
