"""The sampler behind every measure and scheme of a system."""

import ctypes
import math
from functools import cached_property, lru_cache

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng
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
        self._parts = _parts(system)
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
        errors: list[BaseException] = []
        state = ctypes.c_int64 * len(self._system.components)
        is_down = lru_cache(REMEMBERED_STATES)(self._system.is_down)

        def rule(address: int) -> bool:
            try:
                return bool(errors) or is_down(tuple(state.from_address(address)))
            except BaseException as error:  # it cannot pass through compiled code
                errors.append(error)
                return True

        log_y, log_l, work = np.full(n, -np.inf), np.zeros(n), np.zeros(n)
        has_rule = bool(self._system.down)
        done = kernel.cycles(self._parts, RULE(rule), has_rule, self._guide, *self._settings, rng, log_y, log_l, work)
        if errors:
            raise errors[0]
        return Draws(log_y, log_l, work, capped=n - done)


def _parts(system: SystemData) -> kernel.Parts:
    if not system.failures:
        raise ValueError("no component can fail, so there is no cycle to sample")
    return kernel.Parts(
        types=np.array([(c.count, c.count - c.need, c.grouped) for c in system.components], np.int64),
        ways=np.array([(way.kind, way.along) for way in system.failures], np.int64),
        base=np.array([way.a for way in system.failures] + [a for a, _ in system.repairs], float),
        crew=system.crew or UNLIMITED_CREW,
    )
