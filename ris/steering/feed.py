"""Hands rows of z to the calls of the generator, and counts what each call takes."""

import math
from collections.abc import Iterator
from operator import length_hint
from types import CodeType, FrameType

import numpy as np

from ris.core.protocols import Floats, Rng
from ris.steering.generator import MOST_CATEGORIES, Shape
from ris.steering.layout import Layout, Site
from ris.steering.meter import Meter, Overrun, caller

VARIATES_A_STEP = 32  # In an array, so many variates take about as long as a line of Python.
REFILL = 64  # A site that has used up its coordinates gets fresh single variates so many at a time.


class NotRows(BaseException):
    """A call's variates cannot be shared out among the runs of a block."""


class Feed:
    """Serves one call of the user's code after another. Sites that the layout lacks are numbered after its own.

    A loop that takes single variates would spend most of its time here. So each place that does so gets a queue of
    plain floats, which the generator finds by the address of the calling instruction.
    """

    def __init__(self, layout: Layout, meter: Meter, most: float, rows_last: bool = False) -> None:
        self.numbers = {site: number for number, site in enumerate(layout.rooms)}
        self.periods: dict[Site, int] = {}
        self.served: list[Floats] | None = None  # if a list, it gets all the standard normals in order
        self.queues: dict[int, Iterator[float]] = {}
        self._parts = [*layout.slices.values()]
        self._queued: dict[int, tuple[int, CodeType]] = {}  # holding the code keeps its address from being reused
        self._meter, self._most, self._rows_last = meter, most, rows_last

    def start(self, z: Floats, seed: int) -> None:
        """Begin a call, which makes a run for each row. The seed serves the variates that have no coordinate."""
        self._z, self._seed, self._taken = z, seed, [0] * len(self._parts)
        self._fresh: dict[int, Rng] = {}
        if self._queued:
            row = z[0].tolist()
            for address, (number, _) in self._queued.items():
                self._taken[number] = len(values := row[self._parts[number]])
                self.queues[address] = iter(values)

    def counts(self) -> list[int]:
        """End the call, and give the variates that each run took from each site."""
        for address, (number, _) in self._queued.items():
            self._taken[number] -= length_hint(self.queues[address])
        return self._taken

    def __call__(self, method: str, shape: Shape) -> Floats:
        """Standard normals of the given shape, for the site that asks."""
        site, rows = caller(method, not shape), len(self._z)
        each, left_over = divmod(math.prod(shape), rows)
        if left_over:
            raise NotRows
        if each > VARIATES_A_STEP:
            self._meter.add(each // VARIATES_A_STEP)
        if site not in self.periods:
            self.periods[site] = _period(shape, rows)
        z = self._take(self._number(site), each)
        z = z.reshape(shape) if rows == 1 or not each else _arranged(z, shape, self._rows_last)
        if self.served is not None:
            self.served.append(z)
        return z

    def single(self, method: str, frame: FrameType) -> float | None:
        """One standard normal for a frame whose queue is empty; or None if it has to come by the ordinary way."""
        site, address = caller(method, True), id(frame.f_code) + frame.f_lasti
        is_direct = (site.file, site.instruction) == (frame.f_code.co_filename, ~frame.f_lasti)
        if not is_direct or self.served is not None or len(self._z) > 1:
            return None
        if address not in self._queued:
            if site in self.periods:  # some other call has this site
                return None
            self.periods[site], self._queued[address] = 1, (self._number(site), frame.f_code)
        self.queues[address] = iter(self._take(self._queued[address][0], REFILL)[0].tolist())
        return next(self.queues[address])

    def _number(self, site: Site) -> int:
        if (number := self.numbers.get(site)) is None:
            number = self.numbers[site] = len(self._parts)
            self._parts.append(slice(0, 0))
            self._taken.append(0)
        return number

    def _take(self, number: int, count: int) -> Floats:
        part, first = self._parts[number], self._taken[number]
        if first + count > self._most:
            raise Overrun
        self._taken[number] = first + max(count, 0)
        z = self._z[:, part.start + first : min(part.start + first + count, part.stop)]
        if z.shape[1] >= count:
            return z
        if number not in self._fresh:
            self._fresh[number] = np.random.default_rng([self._seed, 1, number])
        return np.concatenate([z, self._fresh[number].standard_normal((len(z), count - z.shape[1]))], axis=1)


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
