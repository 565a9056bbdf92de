"""Runs a user's sampler or simulator on standard normals of our choosing.

A `Program` makes its runs by the quickest route that gives the same results: many rows of z in one call, all the calls
in one compiled loop, or one call for each row. A run that raises or does not end gets the score NaN. The user's code is
given a `Scalars`, which has short cuts for single variates, since NumPy's arrays would cost ten times what those do.
"""

import math
import threading
import time
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import count
from sys import _getframe
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ris.core.protocols import Draws, Floats, Ints, Mask, Rng, Sampler
from ris.core.threads import until
from ris.steering import arrays, singles
from ris.steering.feed import Feed, NotRows
from ris.steering.generator import NUMPY, Steered
from ris.steering.inversion import restore
from ris.steering.layout import Layout, Room, Site
from ris.steering.meter import Meter, Overrun, is_metered
from ris.steering.picks import WORD
from ris.steering.singles import exponential, uniform
from ris.steering.variates import ARRAYS_ONLY, VARIATES

FEWEST_ROWS = 11  # Fewer runs are made one at a time, since a short axis could be taken for theirs.
NUMBERS_AT_ONCE = 1 << 20  # This many coordinates in one call bound the memory.
MOST_VARIATES = 2_000_000  # A run that takes more from one site counts as endless.
MOST_STEPS = 5_000_000  # So does one that takes more steps, while nothing is known of its usual number.
STALL_SECONDS = 1.0  # A call that is not metered is suspected of being endless after this time.
FITTING = 0.98  # A site's room must hold this share of the runs that matter.
SPARE_ROOM = 1.5  # A room that is too small becomes so many times what they need.
LONGEST_ROOM = 10_000  # No room grows beyond this, so later variates of a site are not steered.

# The short cuts for single variates.
NUMBERS = frozenset({float, int, np.float64, np.int64})
INTEGERS = frozenset({int, np.int64})
MOST_PARAMETERS = 256  # So many sets of one method's parameters are remembered.
OFTEN = 200  # A counting law that has been used so often is worth a table.

lock = threading.RLock()  # A program's state, the warning filters and SciPy's patched laws are shared among threads.


class _Stalled(BaseException):
    """A call has taken suspiciously long."""


class Runs(NamedTuple):
    """What rows of z gave. A run that raised, was not finite or did not end has the score NaN."""

    scores: Floats
    details: Floats  # a row for each run
    counts: Ints  # of the variates that each took from each site of the layout
    errors: dict[int, BaseException]  # by row

    @property
    def negative(self) -> Mask:
        """Of a sampler: which draws are negative."""
        return self.details[:, 0] > 0

    @property
    def work(self) -> Floats:
        """Of a sampler: the cost that it reports for each draw."""
        return self.details[:, 1]


def logarithms(result: Any, table: Floats) -> None:
    """Read a sampler's draws. The score is ln|Y|, and the details are `Runs.negative` and `Runs.work`."""
    if isinstance(result, Draws):
        if result.capped:
            raise Overrun
        log_y, table[:, 1] = np.reshape(result.log_y, len(table)), 0
        table[:, 2] = 0 if result.work is None else result.work
    else:
        y = np.asarray(result, float).reshape(len(table))
        log_y, table[:, 1], table[:, 2] = np.log(np.abs(y)), y < 0, 0
    table[:, 0] = np.where(log_y < np.inf, log_y, np.nan)


@dataclass(eq=False)
class Program:
    """User code as a function of z. `ris.steering.checks.steer` makes one, and finds the settings below."""

    sampler: Sampler
    read: Callable[[Any, Floats], None] = logarithms  # writes a call's scores, and then its details, into a table
    drive: Callable[[Rng, Floats], bool] | None = None  # makes all the calls of a feed at once, or says that it cannot
    width: int = 3  # of that table
    layout: Layout = field(default_factory=lambda: Layout({}))
    least_n: int = 1  # some samplers cannot make a single draw
    in_blocks: bool = False  # can many rows of z go through one call?
    rows_last: bool = False  # in a flat array of variates, does the run's number vary fastest?
    usual_steps: int = 0  # of one run
    limit: int = MOST_STEPS  # steps, for one call
    is_metered: bool = True  # if not, calls run at full speed until one turns out to be endless
    allowance: float = math.inf  # once the meter has passed it, no more rows are run
    stops_at_failure: bool = False  # if so, neither are those after one that fails
    is_lenient: bool = False  # see `Steered`
    scrambles: bool = False  # does the least move of z change a run as much as a fresh start would?
    bypassed: bool = False  # do some random numbers come straight from the bit generator?
    meter: Meter = field(default_factory=Meter)
    unplaced: dict[Site, Room] = field(default_factory=dict)  # sites that the layout lacks, and the most they took
    _due: float = math.inf
    _patience: float = STALL_SECONDS
    _benefit_of_doubt: int = 0  # further steps for each call, until a suspicion of endless runs is confirmed

    def __call__(self, z: Floats, seeds: Ints, most: float = MOST_VARIATES) -> Runs:
        """Run each row of z. Its seed serves the random numbers that are not steered."""
        size = max(NUMBERS_AT_ONCE // max(z.shape[1], 1), FEWEST_ROWS)
        size = self.block_size(size) if size < len(z) else size
        with lock, quiet():
            starts = range(0, len(z) or 1, size)
            return _joined([self._rows(z[at : at + size], seeds[at : at + size], most) for at in starts])

    def single(self, z: Floats, seed: int, most: float = MOST_VARIATES) -> tuple[Runs, Feed]:
        """Run one z by itself, and keep what it was served."""
        feed = self._feed(z[None], [seed], most)
        feed.served = []
        return self._singles(feed), feed

    def block(self, z: Floats, seed: int, most: float = MOST_VARIATES) -> Runs | None:
        """Run all rows in one call, or return None if that call breaks."""
        rows = self._distinct(count(max(len(z), FEWEST_ROWS)))
        padded = self.layout.unfolded(z if rows == len(z) else z[np.arange(rows) % len(z)])
        feed = Feed(self.layout, self.meter, min(most, LONGEST_ROOM + self.layout.dimension), padded[None], [seed])
        feed.rows_last, table = self.rows_last, np.empty((rows, self.width))
        error = self._attempt(rng := Scalars(feed, seed, self.is_lenient), table, self.limit, is_metered())
        self.bypassed |= rng.has_been_bypassed
        if isinstance(error, NotRows):
            self.in_blocks = False
        if error is not None:
            return None
        taken = self._placed(feed).repeat(len(z), axis=0)
        return Runs(table[: len(z), 0].copy(), table[: len(z), 1:], taken, {})

    def call(self, n: int, rng: Rng, patience: int = 1) -> Floats:
        """The scores of n runs on any generator. A call that breaks gives NaN."""
        table = np.empty((n, self.width))
        self._attempt(rng, table, patience * self.limit, is_metered())
        return table[:, 0]

    def block_size(self, most: int) -> int:
        """The most rows, up to this, that go through one call with no padding."""
        return self._distinct(range(most, FEWEST_ROWS - 1, -1)) or most if self.in_blocks else most

    def make_room(self, counts: Ints, spare: float = SPARE_ROOM) -> bool:
        """Give coordinates to sites that have come to light, and to those that these runs outran. True if any did."""
        new = {site: room._replace(length=min(room.length, LONGEST_ROOM)) for site, room in self.unplaced.items()}
        needs = np.sort(counts, axis=0)[int(FITTING * len(counts))] if len(counts) else self.layout.lengths
        rooms = self.layout.rooms | new
        for (site, room), need in zip(self.layout.rooms.items(), needs.tolist(), strict=True):
            if room.length < min(need, LONGEST_ROOM):
                rooms[site] = room._replace(length=min(int(spare * need), LONGEST_ROOM))
        self.unplaced.clear()
        if is_new := rooms != self.layout.rooms:
            self.layout = Layout(rooms)
        return is_new

    def _rows(self, z: Floats, seeds: Ints, most: float) -> Runs:
        if self.in_blocks and len(z) >= FEWEST_ROWS:
            if runs := self._watched(partial(self.block, z, int(seeds[0]), most)):
                return runs
        if self.drive and len(z) >= FEWEST_ROWS and not self.bypassed:
            feed, table = self._feed(z, seeds.tolist(), most), np.empty((len(z), 1))
            if self.drive(Scalars(feed, 0, False), table[:, 0]):
                return Runs(table[:, 0], table[:, 1:], self._placed(feed), {})
        return self._watched(lambda: self._singles(self._feed(z, seeds.tolist(), most)))

    def _watched(self, run: Callable[[], Any]) -> Any:
        """Metering is ten times slower than running, so a clock says when it is needed. The meter alone decides."""
        if self.is_metered:
            return run()
        try:
            self._due = math.inf
            return until(lambda: self._due, _Stalled, run)
        except _Stalled:
            self.is_metered, self._benefit_of_doubt = True, MOST_STEPS
        runs = run()
        if self._benefit_of_doubt:  # it was only slow
            self.is_metered, self._benefit_of_doubt, self._patience = False, 0, 2 * self._patience
        return runs

    def _feed(self, z: Floats, seeds: list[int], most: float) -> Feed:
        """For a call on each row."""
        rows = self.layout.unfolded(z)[:, None]
        return Feed(
            self.layout, self.meter, most, rows.repeat(self.least_n, axis=1) if self.least_n > 1 else rows, seeds
        )

    def _singles(self, feed: Feed) -> Runs:
        table, errors = np.full((len(feed.z), self.least_n, self.width), np.nan), {}
        rng, is_nested = Scalars(feed, 0, self.is_lenient), is_metered()
        for row, own in enumerate(table):
            if self.meter.steps >= self.allowance or (self.stops_at_failure and row and np.isnan(table[row - 1, 0, 0])):
                break
            feed.start(row)
            if self.bypassed:
                rng = Scalars(feed, feed.seeds[row], self.is_lenient)
            if (error := self._attempt(rng, own, self.limit, is_nested)) is not None:
                errors[row] = error
        self.bypassed |= rng.has_been_bypassed
        return Runs(table[:, 0, 0].copy(), table[:, 0, 1:], self._placed(feed), errors)

    def _attempt(self, rng: Rng, table: Floats, limit: int, is_nested: bool) -> BaseException | None:
        """Make a run for each row of the table. Returns what went wrong, if anything did.

        Whether it is under another meter is asked beforehand, since Python drops a trace function that raises.
        """
        try:
            if self.is_metered:
                self.read(self.meter.run(limit + self._benefit_of_doubt, self.sampler, len(table), rng), table)
            else:
                self._due = time.monotonic() + self._patience
                self.read(self.sampler(len(table), rng), table)
        except BaseException as error:
            restore(error)
            if not isinstance(error, Exception | SystemExit | Overrun | NotRows):
                raise
            if isinstance(error, Overrun):
                self._benefit_of_doubt = 0
                if is_nested:  # the outer meter must stop its own call too
                    raise
            table[:] = np.nan
            return error
        return None

    def _placed(self, feed: Feed) -> Ints:
        """The counts of the layout's sites. Other sites are noted."""
        known, table = len(self.layout.rooms), feed.counts()
        for site, column in zip([*feed.numbers][known:], table.T[known:], strict=True):
            if most := int(column.max()):
                self.unplaced[site] = Room(
                    max(most, self.unplaced.get(site, Room(0)).length), feed.periods.get(site, 1)
                )
        return np.ascontiguousarray(table[:, :known])

    def _distinct(self, sizes: Iterable[int]) -> int:
        """The first of these that no other axis can be taken for, being a prime that divides no site's length; or 0."""
        primes = (n for n in sizes if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
        return next((n for n in primes if (self.layout.lengths % n).all()), 0)


def _joined(parts: list[Runs]) -> Runs:
    if len(parts) == 1:
        return parts[0]
    firsts = np.cumsum([0, *(len(part.scores) for part in parts)]).tolist()
    errors = {
        first + row: error for first, part in zip(firsts, parts, strict=False) for row, error in part.errors.items()
    }
    scores, details, counts = (np.concatenate(column) for column in [*zip(*parts, strict=True)][:-1])
    return Runs(scores, details, counts, errors)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the warnings that a sampler gives when it is driven to extremes."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


# The generator's methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102


class Scalars(Steered):
    """The steered generator, which takes single variates from a feed's queues.

    The commonest methods check their own arguments, and leave any that are in doubt to the usual route.
    """

    # mypy: disable-error-code="override"

    def __init__(self, feed: Feed, seed: int, is_lenient: bool) -> None:
        super().__init__(feed, seed, is_lenient)
        self._feed, self._queues = feed, feed.queues

    def _one(self, method: str) -> float | None:
        frame = _getframe(2)
        try:
            return next(self._queues[id(frame.f_code) + frame.f_lasti])
        except (KeyError, StopIteration):
            return self._feed.single(method, frame)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("standard_normal")) is not None:
            return z
        return super().standard_normal(size, *_options(dtype, out))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in NUMBERS and type(scale) in NUMBERS and scale > 0:
            if (z := self._one("normal")) is not None:
                return float(loc + scale * z)
        return super().normal(loc, scale, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in NUMBERS and scale > 0 and (z := self._one("exponential")) is not None:
            return float(scale) * exponential(z)
        return super().exponential(scale, size)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is out is None and dtype is np.float64 and (z := self._one("random")) is not None:
            return uniform(z)
        return super().random(size, *_options(dtype, out))

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, end = (0, low) if high is None else (low, high)
        if size is None and dtype is np.int64 and type(first) in INTEGERS and type(end) in INTEGERS and not endpoint:
            if -WORD // 2 < first < end < WORD // 2 and (z := self._one("integers")) is not None:
                return np.int64(first + int(uniform(z) * (end - first)))
        return super().integers(low, high, size, dtype, endpoint)


def _options(dtype: Any, out: Any) -> tuple[Any, ...]:
    """None where they are the defaults, since a call without any is checked more quickly."""
    return () if dtype is np.float64 and out is None else (dtype, out)


def _method(name: str) -> Callable[..., Any]:
    (law, normals, defaults), own, usual = VARIATES[name], getattr(NUMPY, name), getattr(Steered, name)

    @lru_cache(MOST_PARAMETERS, typed=True)
    def prepared(*given: Any) -> Callable[..., Any] | None:
        """The variate as a function of its normals, once NumPy has let the parameters pass."""
        if not NUMBERS.issuperset(map(type, given)) or len(given) > len(defaults) or not math.isfinite(sum(given)):
            return None
        kind, parameters, uses = type(own(*given)), [*map(float, given)], count()

        def variate(*z: float) -> Any:
            try:  # A table gives the same counts as a search does, so no result depends on when it is made.
                return kind(law(TABLES if normals == 1 and next(uses) > OFTEN else singles, *z, *parameters))
            except (ArithmeticError, ValueError):  # where NumPy's arithmetic gives an infinity
                with np.errstate(all="ignore"):
                    return kind(law(arrays, *map(np.float64, (*z, *parameters))))

        return variate

    def method(self: Scalars, *given: Any, **named: Any) -> Any:
        try:
            variate = None if named else prepared(*given)
        except TypeError:  # an array is no key
            variate = None
        if variate is None or (first := self._one(name)) is None:
            return usual(self, *given, **named)
        z = [first]
        while len(z) < normals:
            z.append(self._one(name))  # type: ignore[arg-type]
        return variate(*z)

    return method


def _looked_up(q: Any, z: float, *law: Any) -> int:
    if (table := arrays.count_table(*law)) is None:
        return singles.count(singles, z, *law)
    return table[0] + bisect_left(table[1].data, z if z < singles.FARTHEST else singles.FARTHEST)


TABLES = SimpleNamespace(**vars(singles) | {"count": _looked_up})

for _name in VARIATES.keys() - vars(Scalars).keys() - ARRAYS_ONLY:
    setattr(Scalars, _name, _method(_name))
