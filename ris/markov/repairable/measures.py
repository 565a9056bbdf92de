"""What reliability engineers ask of a system, from its regenerative cycles.

MTTF is the mean time until a cycle ends or fails, over γ. Unavailability is a cycle's mean downtime over its mean
length. In each ratio the rare part is importance-sampled and the other part crude, from independent draws, so
their relative errors add in squares.
"""

import ctypes
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.protocols import Rng
from ris.core.results import Estimate, warned, widened
from ris.markov.costs import CostChain
from ris.markov.repairable import kernel, listing
from ris.markov.repairable.cuts import Guide, guide
from ris.markov.repairable.system import System, term
from ris.markov.timed import TimedChain

LAWS = {
    "crude": kernel.CRUDE,
    "simple-failure-biasing": kernel.SIMPLE,
    "balanced-failure-biasing": kernel.BALANCED,
    "balanced-likelihood-ratios": kernel.RATIOS,
    "zero-variance": kernel.STEERED,
}
RARE_PART = {
    "gamma": kernel.FAILURE,
    "mttf": kernel.FAILURE,
    "unavailability": kernel.DOWNTIME,
    "unreliability": kernel.MISSION,
}
PLAIN_PART = {"mttf": kernel.TIME_TO_STOP, "unavailability": kernel.CYCLE}
RULE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
FEWEST_DRAWS = 20_000  # the steered law's variance lies in detours that few paths take


@dataclass(frozen=True, eq=False)
class Measure:
    system: System
    name: str
    mission: float
    law: str = "zero-variance"
    rho: float = 0.8

    def _scheme(self, name: str, rho: float = 0.8) -> Any:
        """A sampler where the measure is a mean. A ratio stays a model, with its scheme fixed."""
        return (
            replace(self, law=name, rho=rho)
            if self.name in PLAIN_PART
            else Cycles(self, RARE_PART[self.name], LAWS[name], rho)
        )

    def _estimate(self, job: Job) -> Estimate:
        system = self.system
        can_fail = {k for i, j, _, _ in system._failures for k in (i, j)}
        if not system._is_down(tuple(c.count * (i in can_fail) for i, c in enumerate(system.components))):
            return job.certain(math.inf if self.name == "mttf" else -math.inf, "the system cannot go down")
        name = "zero-variance approximation from the system's cuts" if self.law == "zero-variance" else self.law
        rare = Cycles(self, RARE_PART[self.name], LAWS[self.law], self.rho)
        if job.rel_error and job.n is None:
            rare.min_draws = min(FEWEST_DRAWS, 8 * rare.block_size)
        if self.name not in PLAIN_PART:
            return job.run(rare, name)
        plain = job.side(0.5).run(Cycles(self, PLAIN_PART[self.name], kernel.CRUDE, self.rho))

        def ratio(part: Estimate) -> Estimate:
            part = warned(part, *(f"In the cycle's length: {warning}" for warning in plain.warnings))
            if plain.relative_error == math.inf or not part.hits:
                return replace(
                    part,
                    relative_error=math.inf,
                    _log_bounds=(-math.inf, math.inf),
                    log_value=math.inf if self.name == "mttf" else part.log_value,
                )
            return widened(part, 0, plain.log_value - 2 * part.log_value if self.name == "mttf" else -plain.log_value)

        return job.run(rare, name, min(plain.relative_error, 1e9) or 1e-15, ratio)

    def _exact(self) -> float:
        _, rates, down = listing.listed(self.system, self.name == "unavailability")
        if self.name == "unreliability":
            return TimedChain(rates, 0, down, self.mission)._exact()
        if not down.any():
            return math.inf if self.name == "mttf" else -math.inf
        if self.name == "gamma":
            return self.system.chain()._exact()
        if self.name == "mttf":
            return CostChain(rates, 0, down, np.ones(len(down)), rates=True)._exact()
        downtime, length = (
            CostChain(rates, 0, 0, cost, rates=True, leave_start=True)._exact() for cost in (down, np.ones(len(down)))
        )
        return downtime - length


class Cycles:
    """The sampler behind every measure and scheme of a system."""

    min_draws = 0

    def __init__(self, measure: Measure, quantity: int, law: int, rho: float) -> None:
        system = self._system = measure.system
        self.releases_gil, self._settings = not system.down, (law, float(rho), quantity, float(measure.mission))
        types = [(c.count, c.count - c.need, c.grouped) for c in system.components]
        rates = [*(a for _, _, a, _ in system._failures), *(term(c.repair_rate)[0] for c in system.components)]
        if not system._failures:
            raise ValueError("no component can fail, so there is no cycle to sample")
        ways = np.array([way[:2] for way in system._failures], np.int64)
        self._model = np.array(types, np.int64), ways, np.array(rates, float), system.crew or 1 << 40
        if law == kernel.STEERED:
            self._guide = guide(system, quantity == kernel.DOWNTIME, measure.mission)
        else:
            none, fresh = np.zeros(0, np.int64), np.zeros((len(types), system._counts.max() + 2))
            self._guide = Guide(
                none, np.zeros(0), np.zeros(len(types) + 1, np.int64), none, none, none, fresh, 0.0, 0.0
            )

    @cached_property
    def block_size(self) -> int:
        """Smaller where cycles are long, as a probe with a stream of its own shows."""
        work = self(16, np.random.default_rng(0)).work
        assert work is not None
        return int(np.clip(2 ** int(math.log2(2e6 / (1 + work.mean()))), 64, 8192))

    def __call__(self, n: int, rng: Rng) -> Draws:
        errors: list[BaseException] = []
        state, is_down = ctypes.c_int64 * len(self._system.components), lru_cache(1 << 16)(self._system._is_down)

        def rule(address: int) -> bool:
            try:
                return bool(errors) or is_down(tuple(state.from_address(address)))
            except BaseException as error:  # it cannot pass through compiled code
                errors.append(error)
                return True

        g, log_y, log_l, work = self._guide, np.full(n, -np.inf), np.zeros(n), np.zeros(n)
        tables = g.offset, g.table, g.indptr, g.cut, g.stride, g.limit, g.fresh
        has_rule = bool(self._system.down)
        done = kernel.cycles(
            *self._model, RULE(rule), has_rule, tables, g.base, g.defence, *self._settings, rng, log_y, log_l, work
        )
        if errors:
            raise errors[0]
        return Draws(log_y, log_l, work, capped=n - done)
