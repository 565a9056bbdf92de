"""Runs a sampler on rows of z for an estimate, where, unlike in a search, no draw may be skipped."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Floats, Ints, Mask
from ris.latent.layout import Layout, Site
from ris.latent.meter import Meter, Overrun
from ris.latent.program import FEWEST_ROWS, Outcomes, Program, quiet


@dataclass(frozen=True, eq=False)
class Ran:
    """What some rows of z gave. A draw that failed has a ``log_y`` of NaN."""

    log_y: Floats  # ln|Y|
    negative: Mask
    used: Mask  # the coordinates that the draw is weighted on
    work: Floats
    errors: list[BaseException | None]
    is_lost: bool  # the sampler took random numbers, but none at a known site


class _Watch(Meter):
    """Keeps what the latest call returned or raised. Under an audit, the audit's own meter counts the steps."""

    def __init__(self) -> None:
        super().__init__()
        tracer = getattr(sys.gettrace(), "__self__", None)
        self.audit = tracer if isinstance(tracer, Meter) else None
        self.result: Any = None
        self.error: BaseException | None = None

    def run(self, allowed: int, function: Callable[..., Any], *arguments: Any) -> Any:
        self.result = self.error = None
        try:
            self.result = function(*arguments) if self.audit else super().run(allowed, function, *arguments)
        except BaseException as error:
            self.error = error
            raise
        return self.result

    def add(self, steps: int) -> None:
        Meter.add(self.audit or self, steps)

    def report(self, outcomes: Outcomes | None) -> tuple[Floats, list[BaseException | None]]:
        """The work and the error of each row of the latest call."""
        if self.audit and isinstance(self.error, Overrun):
            raise self.error
        rows, result = len(outcomes.log_y) if outcomes else 0, self.result
        if not isinstance(result, Draws):
            return np.zeros(rows), [self.error] * rows
        work = np.zeros(rows) if result.work is None else np.resize(result.work, rows)
        return work, [Overrun() if result.capped else None] * rows


def run(program: Program, z: Floats, seeds: Ints, until_failure: bool = False) -> Ran:
    """Run every row, or with ``until_failure`` perhaps only those up to the first that fails.

    A block cannot show what each of its rows read. So where blocks are used, every draw is weighted on all of z.
    """
    for _ in range(len(program.layout.rooms) + 1):
        ran, strangers = _attempt(program, z, seeds, until_failure)
        if not _recognises(program, strangers):
            break
    return ran


def _recognises(program: Program, strangers: list[Site]) -> bool:
    """Code that is sent to another process loses its file's name. Rename the sites that turn up so. True if any did."""
    files = {site.file for site in program.layout.rooms}
    moved = {site._replace(file=""): site for site in strangers if site.file.startswith("<") or site.file not in files}
    rooms = {moved.get(site._replace(file=""), site): room for site, room in program.layout.rooms.items()}
    if rooms.keys() == program.layout.rooms.keys() or len(rooms) < len(program.layout.rooms):
        return False
    program.layout = Layout(rooms)
    return True


def _attempt(program: Program, z: Floats, seeds: Ints, until_failure: bool) -> tuple[Ran, list[Site]]:
    """The draws, and the sites that they called and the layout lacks."""
    watch = _Watch()
    program = replace(program, meter=watch, unplaced={})
    parts: list[Outcomes] = []
    reports: list[tuple[Floats, list[BaseException | None]]] = []
    with quiet():
        if program.in_blocks and len(z) >= FEWEST_ROWS:
            block = program.block(z, int(seeds[0]))
            report = watch.report(block)
            parts, reports = ([block], [report]) if block else ([], [])
        for row, seed in () if parts else zip(z, seeds.tolist(), strict=True):
            parts.append(program.single(row, seed)[0])
            reports.append(watch.report(parts[-1]))
            if until_failure and np.isnan(parts[-1].log_y[0]):
                break
    outcomes = Outcomes.joined(parts)
    used = program.layout.used(outcomes.counts) | program.in_blocks
    work = np.concatenate([work for work, _ in reports])
    errors = [*chain.from_iterable(errors for _, errors in reports)]
    is_lost = bool(program.unplaced) and not (program.bypassed or outcomes.counts.any())
    return Ran(outcomes.log_y, outcomes.negative, used, work, errors, is_lost), [*program.unplaced]


def log_excess(log_y: Floats, log_cap: float) -> Floats:
    """ln(|Y| - cap) of the draws above the cap, and -inf of the others, and of those that failed."""
    with np.errstate(all="ignore"):
        return np.where(log_y > log_cap, log_y + np.log(-np.expm1(log_cap - log_y)), -np.inf)
