"""A tail probability whose level is known only through a noisy black box."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ris.core.checks import between
from ris.core.protocols import Floats, Rng
from ris.walks.models.sums import SumTail


@dataclass(frozen=True)
class NoisyTail:
    """The probability that μ(S) ≥ level, where S is a sum of increments and μ can be seen only with noise.

    `ris.estimate` finds the root of μ(x) = level, samples the tail beyond it, and gives an interval that includes
    both errors.

    Args:
        black_box: ``black_box(x, rng)`` returns μ(x) plus noise for an array x. μ must increase.
        increment: A frozen scipy.stats distribution, or a `ris.walks.Twistable`.
        steps: How many increments are summed.
        level: What μ(S) must reach.
        bracket: An interval that encloses the root.
        budget: If given, `ris.estimate` spends this much in place of meeting an error. A path costs ``steps``.
        call_cost: What one value of the black box costs.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> def black_box(x, rng):
        ...     return 2 * x + rng.normal(size=len(x))
        >>> model = ris.walks.NoisyTail(black_box, stats.norm(), steps=25, level=50, bracket=(20, 30))
        >>> 2e-7 < ris.estimate(model, rel_error=0.05, seed=1).value < 4e-7
        True

    References:
        Lam (2012), §3.
    """

    black_box: Callable[[Floats, Rng], Any]
    increment: Any
    steps: int
    level: float
    bracket: tuple[float, float]
    _: KW_ONLY
    budget: float | None = None
    call_cost: float = 1.0

    def __post_init__(self) -> None:
        low = between("the bracket's lower end", self.bracket[0])
        between("the bracket's upper end", self.bracket[1], low)
        between("call_cost", self.call_cost, 0)
        tail_beyond(self, between("level", self.level))  # checks the increment and the steps

    @classmethod
    def shifted_mean(
        cls,
        observe: Callable[[int, Rng], Any],
        increment: Any,
        steps: int,
        threshold: float,
        bounds: tuple[float, float],
        **options: Any,
    ) -> "NoisyTail":
        """Describe P[Σ(X_i + μ) ≥ threshold], where the number μ can be seen only with noise.

        Args:
            observe: ``observe(n, rng)`` returns n noisy values of μ.
            increment: The law of each X_i.
            steps: How many increments are summed.
            threshold: What the sum must reach.
            bounds: An interval that encloses μ.
            **options: ``budget`` and ``call_cost``.

        Returns:
            The model, whose root is threshold - steps·μ.

        Example:
            >>> from scipy import stats
            >>> from ris.walks import NoisyTail
            >>> NoisyTail.shifted_mean(lambda n, rng: rng.normal(0.2, 1, n), stats.norm(), 10, 30, (0, 1)).bracket
            (20, 30)

        References:
            Lam (2012), §4.
        """

        def black_box(x: Floats, rng: Rng) -> Floats:
            return x + steps * observe(len(x), rng)

        bracket = threshold - steps * bounds[1], threshold - steps * bounds[0]
        return cls(black_box, increment, steps, threshold, bracket, **options)


def tail_beyond(model: NoisyTail, root: float) -> SumTail:
    """The model as it would be if the root were known."""
    return SumTail(model.increment, model.steps, root)


def misses(model: NoisyTail, x: Floats, rng: Rng) -> Floats:
    """Noisy values of μ(x) - level."""
    seen = np.asarray(model.black_box(x, rng), float)
    if seen.shape != x.shape or not np.isfinite(seen).all():
        raise ValueError(f"the black box must return a finite number for each of its {len(x)} arguments")
    return seen - model.level
