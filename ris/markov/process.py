"""A Markov process given by its step function, for state spaces that cannot be listed."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ris.core.checks import whole
from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.protocols import Rng
from ris.core.results import Estimate

Step = Callable[[Any, Rng], Any]
Test = Callable[[Any], Any]


@dataclass(frozen=True)
class Process:
    """P[reach ``target`` before ``avoid``, within ``horizon`` steps if given]. It is its own sampler.

    ``start`` is a state (a number or a vector) or a function ``(n, rng) -> states``. ``step(states, rng)`` moves
    all running paths, one to a row, and ``target`` and ``avoid`` map states to booleans. A path that runs beyond
    ``max_steps`` is reported, and voids the result.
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

    def under(self, step: Step) -> "Process":
        """Sample with another step function, which returns the new states and each move's ln(p/q)."""
        return replace(self, step=step, _weighted=True)

    def __call__(self, n: int, rng: Rng) -> Draws:
        states = self.start(n, rng) if callable(self.start) else np.repeat(np.asarray(self.start)[None], n, axis=0)
        states, running = _rows("start", states, n), np.arange(n)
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
                log_y[running[hit]], work[running[ended]] = log_l[running[hit]], time
                states, running = states[~ended], running[~ended]
            if not len(running):
                break
        work[running] = time
        return Draws(log_y, log_l, work, capped=len(running) * (self.horizon is None))

    def _estimate(self, job: Job) -> Estimate:
        return job.run(
            self, "the step given to under()" if self._weighted else "crude, as a step function cannot be tilted"
        )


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
