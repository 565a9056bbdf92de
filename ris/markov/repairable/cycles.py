"""The samplers of a system."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ris.core.blocks import draws_per_block
from ris.core.job import Candidate
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.markov import paced
from ris.markov.chains import ChainData
from ris.markov.models import TimedChain
from ris.markov.paced import LEAST_HAZARD, probed
from ris.markov.repairable import cuts, kernel
from ris.markov.repairable.components import State, SystemData
from ris.markov.repairable.system import Measure

RULE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)  # from the address of the failed counts to "is it down?"
REMEMBERED_STATES = 1 << 16  # One call keeps so many answers of the user's rule.
UNLIMITED_CREW = 1 << 40  # No system can keep so many busy.
BLOCK_STEPS = 2e6  # The cycles of one block take about so many steps together.


class Cycles:
    """Draws one of the kernel's quantities under one of its laws. ``Draws.work`` counts steps."""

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
        work = self(paced.PROBE_PATHS, np.random.default_rng(0)).work
        assert work is not None
        return draws_per_block(BLOCK_STEPS / (1 + work.mean()))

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


# Samplers of a system's unreliability that are steered by the time left, without listing the states.
#
# Each cut's small chain gives the hazard of completing that cut in time. Their sum is the system's own hazard where the
# types are independent, and approximates it otherwise.

MEMBERS_IN_A_STEP = 20  # Looking up so many members of cuts takes as long as a step of a chain.
DETOURS = 0.3  # Where types interact, a path takes so many failures at random, on average.


def candidates(system: SystemData, mission: float) -> Iterator[Candidate]:
    """Steer by the cuts. A user's rule may have more cuts than were kept, so it also gets the count of failures."""
    if not (found := cuts.likeliest_cuts(system)):
        return
    if sampler := _by_cuts(system, found, mission):
        yield Candidate(sampler, "steered by the time left and the system's cuts")
    if system.down and (sampler := _by_count(system, sum(found[0]), mission)):
        yield Candidate(sampler, "steered by the time left and the number of failures")


def _by_cuts(system: SystemData, found: list[State], mission: float) -> Sampler | None:
    layout = cuts.layout(system, found)
    depth = max(map(sum, found))
    if (times := paced.grid(mission, depth, len(layout.table))) is None:
        return None
    table = np.zeros((len(times), len(layout.table)))
    for cut, offset in zip(found, layout.offset, strict=True):
        places, rates, complete = cuts.cut_chain(system, cut)
        if (hazards := paced.hazards(_jumps(rates, complete, mission), times)) is None:
            return None
        table[:, offset + places] = hazards
    return _sampler(system, layout, table, times, depth)


def _by_count(system: SystemData, depth: int, mission: float) -> Sampler | None:
    """One chain stands for all cuts: ``depth`` failures among components that all have the average rates."""
    types, total = len(system.components), int(system.counts.sum())
    failing = np.bincount([way.kind for way in system.failures], [way.a for way in system.failures], types)
    failing = failing * system.counts
    repair = np.average([a for a, _ in system.repairs], weights=failing)
    failed = np.arange(depth)
    births = failing.sum() * (1 - failed / total)
    deaths = repair * np.minimum(failed + 1, system.crew or total)
    chain = _jumps(sparse.diags_array([births, deaths], offsets=[1, -1]), depth, mission)
    times = paced.grid(mission, depth, total + 1)
    if times is None or (hazards := paced.hazards(chain, times)) is None:
        return None
    layout = cuts.no_guide(system)._replace(
        offset=np.zeros(1, np.int64),
        table=np.zeros(total + 1),
        indptr=np.arange(types + 1),
        cut=np.zeros(types, np.int64),
        stride=np.ones(types, np.int64),
        limit=system.counts.astype(np.int64),
    )
    return _sampler(system, layout, hazards.take(np.minimum(np.arange(total + 1), depth), axis=1), times, depth)


def _jumps(rates: object, target: object, mission: float) -> ChainData:
    return TimedChain(rates, 0, target, mission).jumps


def _sampler(system: SystemData, layout: kernel.CutTables, table: Floats, times: Floats, depth: int) -> Sampler | None:
    if table[-1, layout.offset].sum() < LEAST_HAZARD:
        return None
    steps = depth + 2 * times[-1] * math.fsum(a for _, a, _ in system.moves(system.all_working))
    guide = layout._replace(defence=float(DETOURS / steps) if system.interacts else 0.0)
    parts, log_times = parts_of(system), np.log(times)

    def sample(n: int, rng: Rng, cap: int) -> Draws:
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        with compiled_rule(system) as rule:
            done = kernel.missions(
                parts, rule, bool(system.down), guide, table, log_times, cap, unsteered(rng), log_y, work
            )
        return Draws(log_y, work=work, capped=n - done)

    sampler = probed(sample, 1 + len(guide.cut) / MEMBERS_IN_A_STEP)
    return sampler and equip(sampler, releases_gil=not system.down)
