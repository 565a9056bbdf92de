"""The probability that a plain simulator's score reaches a threshold."""

from collections.abc import Callable
from typing import Any

from ris.core.checks import between, whole
from ris.core.protocols import StaticModel

LEAST_BUDGET = 2000  # runs; about half of these go on checking that the simulator can be steered


class Simulation(StaticModel):
    """The probability that a run of ``simulate`` scores at least ``threshold``.

    `ris.estimate` calls the simulator with a generator whose variates it chooses, climbs to the threshold by splitting,
    and weighs fresh runs accordingly. It reports the number of runs in ``Estimate.calls``, and raises a
    ValueError that gives the reason if the simulator cannot be steered.

    Args:
        simulate: A function ``(n, rng)`` that returns a score for each of n independent runs, and takes all its random
            numbers from ``rng``. The score should grow as a run comes nearer to the event. It may also return
            ``(scores, details)``, where the details have a row for each run and are for `ris.tail`.
        threshold: What the score must reach. A tie counts.
        budget: The most runs to make, checks and search included. It is at least 2,000.
        vectorized: If False, ``simulate(rng)`` makes one run and returns its score.

    Example:
        >>> import ris
        >>> def total(n, rng):
        ...     return rng.exponential(size=(n, 20)).sum(axis=1)
        >>> 4e-10 < ris.estimate(ris.Simulation(total, 60), rel_error=0.05, seed=1).value < 9e-10
        True

    References:
        Dau and Chopin (2022) for splitting, and Rubinstein (1997) for the cross-entropy method.
    """

    def __init__(
        self, simulate: Callable[..., Any], threshold: float, *, budget: int | None = None, vectorized: bool = True
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function (n, rng) -> scores, not a {type(simulate).__name__}")
        self.simulate, self.vectorized = simulate, bool(vectorized)
        self.threshold = between("threshold", threshold)
        self.budget = None if budget is None else whole("budget", budget, LEAST_BUDGET)
