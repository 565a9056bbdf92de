"""What the packages know of each other: samplers, schemes and their optional hooks.

A sampler is any ``(n, rng) -> array | Draws``. It may carry these attributes:

``log_truth``       ln γ
``log_moment(k)``   ln E[Y^k]; ``inf`` when infinite, ``None`` when unknown for that k
``bias``            a sentence that names why E[Y] differs from γ
``block_size``      how many draws to ask for at once
``min_draws``       the fewest draws from which its variance can be estimated
``releases_gil``    true if threads speed it up and it keeps no state between calls

A scheme is any ``point -> sampler``. It may also be a `Provable`. A learner is ``(point, rng) -> sampler``, marked
by `learner`.

A model has ``_estimate(job)``, ``_exact()`` or both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[Any]  # of any integer type
Mask: TypeAlias = NDArray[np.bool_]
Rng: TypeAlias = np.random.Generator
Sampler: TypeAlias = Callable[[int, Rng], Any]
Scheme: TypeAlias = Callable[[Any], Sampler]


def equip(sampler: Sampler, **attributes: Any) -> Sampler:
    """Attach optional attributes to a function that samples."""
    vars(sampler).update(attributes)
    return sampler


@dataclass(frozen=True)
class Term:
    """A quantity that behaves like exp(log_constant)·ε^order as ε → 0. An infinite one has the order -inf.

    ``culprit`` names the path or cycle that makes a moment larger than γ^k.
    """

    order: float
    log_constant: float
    culprit: str | None = None


@runtime_checkable
class Provable(Protocol):
    """A scheme that knows its orders in ε. Either method returns None where it has no proof."""

    def truth_term(self) -> Term | None: ...
    def moment_term(self, k: float) -> Term | None: ...


class NoHitError(ValueError):
    """A learner's pilot never saw the event, so there is nothing to learn from."""


@dataclass(frozen=True)
class Learner:
    learn: Callable[[Any, Rng], Sampler]

    def __call__(self, point: Any, rng: Rng) -> Sampler:
        return self.learn(point, rng)


def learner(learn: Callable[[Any, Rng], Sampler]) -> Learner:
    """Mark ``(point, rng) -> sampler`` as a scheme that is learned at random, for `ris.certify`."""
    return Learner(learn)
