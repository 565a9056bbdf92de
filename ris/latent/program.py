"""Runs a sampler on standard normals of our choosing."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Floats, Ints, Mask, Rng, Sampler
from ris.latent.generator import MOST_CATEGORIES, Shape, Steered
from ris.latent.layout import Layout, Site
from ris.latent.meter import Meter, Overrun, caller

VARIATES_A_STEP = 32
FEWEST_ROWS = 11  # in a block; fewer draws are made one at a time
NUMBERS_AT_ONCE = 1 << 20
FIRST_LIMIT = 5_000_000  # steps, for a draw of a sampler whose usual cost is not yet known


class NotRows(BaseException):
    """A call's variates cannot be shared out among the draws of a block."""


class Feed:
    """Serves one call of a sampler from rows of z, and records what it took."""

    def __init__(self, program: "Program", z: Floats, seed: int) -> None:
        self.counts: dict[Site, int] = {}  # of each row
        self.periods: dict[Site, int] = {}
        self.served: list[Floats] = []
        self.seed, self._program, self._z = seed, program, program.layout.unfolded(z)

    def __call__(self, method: str, shape: Shape) -> Floats:
        """Standard normals of the given shape, for the site that asks."""
        site, rows = self.site(method), len(self._z)
        each, left_over = divmod(math.prod(shape), rows)
        if each > VARIATES_A_STEP:
            self._program.meter.add(each // VARIATES_A_STEP)
        if left_over:
            raise NotRows
        if (start := self.counts.get(site)) is None:
            start, self.periods[site] = 0, _period(shape, rows)
        self.counts[site] = start + each
        z = self._z[:, self._program.layout.slices.get(site, _NOWHERE)][:, start : start + each]
        if z.shape[1] < each:
            z = np.concatenate([z, self._fresh.standard_normal((rows, each - z.shape[1]))], axis=1)
        z = z.reshape(shape) if rows == 1 or not each else _arranged(z, shape, self._program.rows_last)
        self.served.append(z)
        return z

    def site(self, method: str) -> Site:
        """The one that asks, as the layout knows it."""
        return caller(method)

    @cached_property
    def _fresh(self) -> Rng:
        return np.random.default_rng([self.seed, 1])


_NOWHERE = slice(0, 0)


def _period(shape: Shape, rows: int) -> int:
    last = next((length for length in reversed(shape) if length not in (0, 1, rows)), 1)
    return last if last <= MOST_CATEGORIES else 1


def _arranged(z: Floats, shape: Shape, rows_last: bool) -> Floats:
    """Put the rows on the one axis whose length is a multiple of their number, which is prime."""
    axes = [axis for axis, length in enumerate(shape) if length % len(z) == 0]
    if len(axes) != 1:
        raise NotRows
    before, within = math.prod(shape[: axes[0]]), shape[axes[0]] // len(z)
    order = (1, 2, 0, 3) if rows_last else (1, 0, 2, 3)
    return z.reshape(len(z), before, within, -1).transpose(order).reshape(shape)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What some rows of z gave. A draw that raised, was not finite or did not end has a ``log_y`` of NaN."""

    log_y: Floats  # ln|Y|
    negative: Mask
    counts: Ints  # a column for each site of the layout

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        """The rows of all the parts."""
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


@dataclass(eq=False)
class Program:
    """A sampler as a function of z. `ris.latent.steering.steer` makes one, and finds the settings below."""

    sampler: Sampler
    layout: Layout = field(default_factory=lambda: Layout({}))
    least_n: int = 1  # some samplers cannot make a single draw
    in_blocks: bool = False  # can many rows of z go through one call?
    rows_last: bool = False  # in a flat array of variates, does the draw's number run fastest?
    usual_steps: int = 0  # of one draw
    limit: int = FIRST_LIMIT  # steps, for one call
    allowance: float = math.inf  # once the meter has passed it, no more rows are run
    bypassed: bool = False  # do some random numbers come straight from the bit generator?
    meter: Meter = field(default_factory=Meter)
    unplaced: dict[Site, tuple[int, int]] = field(default_factory=dict)  # sites that the layout lacks: count, period

    def __call__(self, z: Floats, seeds: Ints) -> Outcomes:
        """Run each row of z. Its seed serves the random numbers that are not steered."""
        size = max(NUMBERS_AT_ONCE // max(z.shape[1], 1), FEWEST_ROWS)
        return Outcomes.joined([self._rows(z[at : at + size], seeds[at:]) for at in range(0, len(z), size)])

    def single(self, z: Floats, seed: int) -> tuple[Outcomes, Feed]:
        """Run one z by itself."""
        return self._fed(z[None] if self.least_n == 1 else np.tile(z, (self.least_n, 1)), seed, 1)

    def block(self, z: Floats, seed: int) -> Outcomes | None:
        """Run all rows in one call, or return None if that call breaks."""
        rows = next(n for n in count(max(len(z), FEWEST_ROWS)) if self._is_distinct(n))
        outcomes, _ = self._fed(np.resize(z, (rows, z.shape[1])), seed, len(z))
        return None if np.isnan(outcomes.log_y).all() else outcomes

    def call(self, n: int, rng: Rng, patience: int = 1) -> tuple[Floats, Mask]:
        """The ln|Y| of n draws, and which are negative. A call that breaks gives NaN."""
        try:
            return _logarithms(self.meter.run(patience * self.limit, self.sampler, n, rng), n)
        except (Exception, SystemExit, Overrun, NotRows):
            return np.full(n, np.nan), np.zeros(n, bool)

    def _rows(self, z: Floats, seeds: Ints) -> Outcomes:
        if self.in_blocks and len(z) >= FEWEST_ROWS and (outcomes := self.block(z, int(seeds[0]))):
            return outcomes
        skipped = Outcomes(np.full(1, np.nan), np.zeros(1, bool), np.zeros((1, len(self.layout.rooms)), np.int64))
        return Outcomes.joined(
            [
                self.single(row, int(seed))[0] if self.meter.steps < self.allowance else skipped
                for row, seed in zip(z, seeds, strict=False)
            ]
        )

    def _fed(self, z: Floats, seed: int, kept: int) -> tuple[Outcomes, Feed]:
        feed = Feed(self, z, seed)
        log_y, negative = self.call(len(z), Steered(feed, seed))
        for site in (site for site in feed.counts if site not in self.layout.rooms):
            most = max(feed.counts[site], self.unplaced.get(site, (0, 1))[0])
            self.unplaced[site] = most, feed.periods[site]
        counts = np.array([[feed.counts.get(site, 0) for site in self.layout.rooms]], np.int64)
        return Outcomes(log_y[:kept], negative[:kept], counts.repeat(kept, axis=0)), feed

    def _is_distinct(self, n: int) -> bool:
        """A prime that divides no site's length cannot be taken for another axis."""
        return all(n % factor for factor in range(2, math.isqrt(n) + 1)) and bool((self.layout.lengths % n).all())


def _logarithms(result: Any, n: int) -> tuple[Floats, Mask]:
    if isinstance(result, Draws):
        log_y, negative = np.reshape(result.log_y, n), np.zeros(n, bool)
        if result.capped:
            raise Overrun
    else:
        y = np.asarray(result, float).reshape(n)
        log_y, negative = np.log(np.abs(y)), y < 0
    return np.where(log_y < np.inf, log_y, np.nan), negative


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the warnings that a sampler gives when it is driven to extremes."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
