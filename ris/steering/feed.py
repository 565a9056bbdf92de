"""Hands rows of z to the calls of the generator, and counts what each call takes."""

import math
from collections.abc import Iterator
from operator import length_hint
from types import CodeType, FrameType

import numpy as np

from ris.core.protocols import Floats, Ints, Rng
from ris.steering.layout import Layout, Shape, Site
from ris.steering.meter import Meter, Overrun, caller
from ris.steering.picks import MOST_CATEGORIES

VARIATES_A_STEP = 32  # In an array, so many variates take about as long as a line of Python.
REFILL = 64  # A site that takes single variates gets them so many at a time.


class NotRows(BaseException):
    """A call's variates cannot be shared out among the runs of a block."""


class Feed:
    """Serves one call of the user's code after another. Sites that the layout lacks are numbered after its own.

    ``z`` has a matrix for each call, with a row for each of its runs. The call's seed serves the variates that have no
    coordinate. A loop that takes single variates would spend most of its time here. So each place that does so gets a
    queue of plain floats, which the generator finds by the address of the calling instruction. Compiled code reads z
    for itself, and leaves its counts in ``compiled``.
    """

    def __init__(self, layout: Layout, meter: Meter, most: float, z: Floats, seeds: list[int]) -> None:
        self.layout, self.z, self.call, self.rows_last = layout, z, 0, False
        self.numbers = {site: number for number, site in enumerate(layout.rooms)}
        self.periods: dict[Site, int] = {}
        self.served: list[Floats] | None = None  # if a list, it gets all the standard normals in order
        self.queues: dict[int, Iterator[float]] = {}
        self.compiled: dict[Site, Ints] = {}  # for each call
        self._parts = [*layout.slices.values()]
        self._queued: dict[int, tuple[int, CodeType]] = {}  # holding the code keeps its address from being reused
        self._known: dict[int, tuple[int, Site]] = {}  # likewise by address, which is much quicker than a hash
        self._meter, self._most, self.seeds, self._rows = meter, most, seeds, z.shape[1]
        self._taken: dict[tuple[int, int], int] = {}  # by call and site
        self._fresh: dict[int, Rng] = {}

    @property
    def is_direct(self) -> bool:
        """Whether variates may be read without a call of the feed."""
        return self.served is None and self.z.shape[1] == 1

    def start(self, call: int) -> None:
        """Begin a call."""
        if self.queues:
            self._return_queues()
        self.call, self._fresh = call, {}

    def counts(self) -> Ints:
        """For each call, the variates that each of its runs took from each site."""
        self._return_queues()
        compiled = {self._number(site): taken for site, taken in self.compiled.items() if taken.any()}
        table = np.zeros((len(self.z), len(self.numbers)), np.int64)
        if self._taken:
            table[*np.array([*self._taken]).T] = [*self._taken.values()]
        for number, taken in compiled.items():
            table[:, number] += taken
        return table

    def __call__(self, method: str | Site, shape: Shape) -> Floats:
        """Standard normals of the given shape, for the site that asks."""
        site, rows = caller(method, not shape), self._rows
        each, left_over = divmod(math.prod(shape), rows)
        if left_over:
            raise NotRows
        if each > VARIATES_A_STEP:
            self._meter.add(each // VARIATES_A_STEP)
        if (known := self._known.get(id(site))) is None:
            self.periods.setdefault(site, _period(shape, rows))
            known = self._known[id(site)] = self._number(site), site
        z = self._take(known[0], each)
        z = z.reshape(shape) if rows == 1 or not each else _arranged(z, shape, self.rows_last)
        if self.served is not None:
            self.served.append(z)
        return z

    def single(self, method: str, frame: FrameType) -> float | None:
        """One standard normal for a frame whose queue is empty; or None if it has to come by the ordinary way."""
        if (address := id(frame.f_code) + frame.f_lasti) not in self._queued:
            site = caller(method, True)
            is_callers = (site.file, site.instruction) == (frame.f_code.co_filename, ~frame.f_lasti)
            if not (is_callers and self.is_direct) or site in self.periods:  # some other call may have this site
                return None
            self.periods[site], self._queued[address] = 1, (self._number(site), frame.f_code)
        number = self._queued[address][0]
        part, first = self._parts[number], self._taken.get(key := (self.call, number), 0)
        if (start := part.start + first) < part.stop:
            values = self.z[self.call, 0, start : min(start + REFILL, part.stop)].tolist()
        else:
            values = self.beyond(number, first, REFILL)[0].tolist()
        self._taken[key] = first + len(values)
        self.queues[address] = queue = iter(values)
        return next(queue)

    def beyond(self, site: int | Site, taken: int, count: int) -> Floats:
        """So many fresh standard normals for each run, at a site that has used up its coordinates."""
        if taken + count > self._most:
            raise Overrun
        number = site if isinstance(site, int) else self._number(site)
        if number not in self._fresh:
            self._fresh[number] = np.random.default_rng([self.seeds[self.call], 1, number])
        return self._fresh[number].standard_normal((self.z.shape[1], count))

    def _return_queues(self) -> None:
        for address, queue in self.queues.items():
            self._taken[self.call, self._queued[address][0]] -= length_hint(queue)
        self.queues.clear()

    def _number(self, site: Site) -> int:
        if (number := self.numbers.get(site)) is None:
            number = self.numbers[site] = len(self._parts)
            self._parts.append(slice(0, 0))
        return number

    def _take(self, number: int, count: int) -> Floats:
        part, first = self._parts[number], self._taken.get(key := (self.call, number), 0)
        if (start := part.start + first) + count <= part.stop:
            z = self.z[self.call, :, start : start + count]
        else:
            z = self.z[self.call, :, start : part.stop]
            z = np.concatenate([z, self.beyond(number, first + z.shape[1], count - z.shape[1])], axis=1)
        self._taken[key] = first + count
        return z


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
