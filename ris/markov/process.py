"""A Markov process given by its step function, for state spaces that cannot be listed."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ris.core.checks import whole
from ris.core.protocols import ChainModel, Draws, Rng

Step = Callable[[Any, Rng], Any]
Test = Callable[[Any], Any]


@dataclass(frozen=True)
class Process(ChainModel):
    """P[reach ``target`` before ``avoid``, within ``horizon`` steps if given]. It is its own sampler.

    Args:
        start: A state, which is a number or a vector, or a function ``(n, rng) -> states``.
        step: ``step(states, rng)`` moves all running paths, one to a row.
        target: Maps the states to one boolean for each path.
        avoid: Says in the same way which paths end without a hit.
        horizon: The most steps within which a hit counts.
        max_steps: Without a horizon, a path that runs beyond this is reported, and voids the result.

    Example:
        >>> import ris
        >>> from ris.markov import Process
        >>> heads = Process(0, lambda x, rng: x + rng.integers(2, size=len(x)), lambda x: x == 2, horizon=2)
        >>> abs(ris.estimate(heads, n=10_000, seed=1).value - 0.25) < 0.03
        True
    """

    start: Any
    step: Step
    target: Test
    avoid: Test | None = None
    _: KW_ONLY
    horizon: int | None = None
    max_steps: int = 100_000
    _weighted: bool = False

    def __post_init__(self) -> None:
        whole("max_steps", self.max_steps)
        whole("horizon", self.horizon or 0, 0)

    @property
    def weighted(self) -> bool:
        """Whether this process came from `under`."""
        return self._weighted

    def under(self, step: Step) -> "Process":
        """Sample with another step function.

        Args:
            step: ``step(states, rng)`` returns the new states, and ln(p/q) for each move.

        Returns:
            A process of the same value, whose paths are weighted by their likelihood ratios.

        Example:
            >>> import math, ris
            >>> from ris.markov import Process
            >>> heads = Process(0, lambda x, rng: x + rng.integers(2, size=len(x)), lambda x: x == 10, horizon=10)
            >>> forced = heads.under(lambda x, rng: (x + 1, math.log(0.5)))
            >>> round(1 / ris.estimate(forced, n=100).value)
            1024
        """
        return replace(self, step=step, _weighted=True)

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Draw n paths with the generator ``rng``. ``Draws.work`` counts their steps."""
        states = self.start(n, rng) if callable(self.start) else np.repeat(np.asarray(self.start)[None], n, axis=0)
        states = _rows("start", states, n)
        running = np.arange(n)
        log_y, log_l, work = np.full(n, -np.inf), np.zeros(n), np.zeros(n)
        for time in range(int(self.max_steps if self.horizon is None else self.horizon) + 1):
            if time:
                moved = self.step(states, rng)
                if self._weighted != isinstance(moved, tuple):
                    raise ValueError(
                        "a step returns the new states, and one given to under() the pair (states, ln(p/q))"
                    )
                if self._weighted:
                    log_l[running] += moved[1]
                states = _rows("step", moved[0] if self._weighted else moved, len(running))
            hit = _flags("target", self.target, states)
            ended = hit | _flags("avoid", self.avoid, states) if self.avoid else hit
            if ended.any():
                log_y[running[hit]] = log_l[running[hit]]
                work[running[ended]] = time
                states, running = states[~ended], running[~ended]
            if not len(running):
                break
        work[running] = time
        return Draws(log_y, log_l, work, capped=len(running) if self.horizon is None else 0)


def _rows(name: str, states: Any, n: int) -> Any:
    array = np.asarray(states)
    if array.shape[:1] != (n,):
        raise ValueError(f"{name} must return a row for each of the {n} paths, not shape {array.shape}")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ValueError(f"{name} returned a state that is NaN")
    return array


def _flags(name: str, test: Test, states: Any) -> Any:
    flags = np.asarray(test(states))
    if flags.shape != states.shape[:1] or flags.dtype != bool:
        raise ValueError(f"{name} must return one boolean for each path, not {flags.dtype} of shape {flags.shape}")
    return flags
