"""The sampler behind every measure and scheme of a system."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng
from ris.core.streams import unsteered
from ris.markov.repairable import cuts, kernel
from ris.markov.repairable.components import SystemData
from ris.markov.repairable.system import Measure

RULE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)  # from the address of the failed counts to "is it down?"
REMEMBERED_STATES = 1 << 16  # answers of the user's rule that one call keeps
UNLIMITED_CREW = 1 << 40
PROBE_CYCLES = 16  # enough to tell long cycles from short ones
BLOCK_STEPS = 2e6  # about how many steps the cycles of one block take together
BLOCK_SIZES = 64, 8192  # the least and the greatest


class Cycles:
    """Draws one of the kernel's quantities under one of its laws. ``Draws.work`` counts steps."""

    min_draws = 0

    def __init__(self, measure: Measure, quantity: int, law: int) -> None:
        system = self._system = measure.system.data
        self.releases_gil = not system.down
        self._parts = parts_of(system)
        self._settings = law, float(measure.rho), quantity, float(measure.mission)
        if law == kernel.STEERED:
            self._guide = cuts.guide(system, quantity == kernel.DOWNTIME, measure.mission)
        else:
            self._guide = cuts.no_guide(system)

    @cached_property
    def block_size(self) -> int:
        """Smaller where cycles are long, as a probe with a stream of its own shows."""
        work = self(PROBE_CYCLES, np.random.default_rng(0)).work
        assert work is not None
        return int(np.clip(2 ** int(math.log2(BLOCK_STEPS / (1 + work.mean()))), *BLOCK_SIZES))

    def __call__(self, n: int, rng: Rng) -> Draws:
        """Draw n cycles."""
        log_y, log_l, work = np.full(n, -np.inf), np.zeros(n), np.zeros(n)
        has_rule = bool(self._system.down)
        with compiled_rule(self._system) as rule:
            done = kernel.cycles(
                self._parts, rule, has_rule, self._guide, *self._settings, unsteered(rng), log_y, log_l, work
            )
        return Draws(log_y, log_l, work, capped=n - done)


@contextmanager
def compiled_rule(system: SystemData) -> Iterator[Any]:
    """The system's rule as a C function. What the rule raises is raised on leaving the block."""
    errors: list[BaseException] = []
    state = ctypes.c_int64 * len(system.components)
    is_down = lru_cache(REMEMBERED_STATES)(system.is_down)

    def rule(address: int) -> bool:
        try:
            return bool(errors) or is_down(tuple(state.from_address(address)))
        except BaseException as error:  # it cannot pass through compiled code
            errors.append(error)
            return True

    yield RULE(rule)
    if errors:
        raise errors[0]


def parts_of(system: SystemData) -> kernel.Parts:
    """The system as the kernels' arrays."""
    if not system.failures:
        raise ValueError("no component can fail, so there is no cycle to sample")
    return kernel.Parts(
        types=np.array([(c.count, c.count - c.need, c.grouped) for c in system.components], np.int64),
        ways=np.array([(way.kind, way.along) for way in system.failures], np.int64),
        base=np.array([way.a for way in system.failures] + [a for a, _ in system.repairs], float),
        crew=system.crew or UNLIMITED_CREW,
    )
