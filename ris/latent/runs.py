"""Runs a simulator on rows of z, for its scores.

A `Program` serves a search, where a wrong draw costs only power. These runs make an estimate, and there are many more
of them. So scores keep their sign and all their digits, and only runs that go far out are traced.
"""

import hashlib
import math
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ris.core.protocols import Floats, Ints, Rng
from ris.latent.generator import Shape, Steered
from ris.latent.layout import Layout, Room, Site
from ris.latent.meter import Meter, Overrun, caller, portable
from ris.latent.program import FEWEST_ROWS, Feed, NotRows, Program, quiet
from ris.latent.scalars import RowFeed, Scalars
from ris.latent.steering import SAME

FAR = 6  # standard deviations: a run with a coordinate beyond this is traced, in case it loops without drawing
MOST_VARIATES = 2_000_000  # that a run may take from one site,
HASTY_TIMES, HASTY_LEAST = 10, 1000  # or in haste so many times the dimension, and so many more
STEPS_A_VARIATE = 30  # that a traced run may take, beside the program's limit

FAILURES = (Exception, SystemExit, Overrun, NotRows)

_lock = threading.RLock()  # the meter, the warning filters and SciPy's patched laws are shared among threads


class Ran(NamedTuple):
    """What rows of z gave. A run that raised or did not end has the score NaN."""

    scores: Floats
    counts: Ints  # of the variates taken; a column for each site of the layout, as it is after the runs


class _PortableFeed(Feed):
    def site(self, method: str) -> Site:
        return portable(caller(method))


class _Unmetered(Meter):
    def add(self, steps: int) -> None:
        """Variates are counted instead."""


@dataclass(eq=False)
class Runs:
    """A steered simulator. A site that comes to light joins the layout, with no room."""

    program: Program
    is_learning: bool = True  # while so, blocks are padded and spot-checked, and a bad one ends their use
    failure: BaseException | None = field(default=None, repr=False)  # of the latest run that failed

    def __post_init__(self) -> None:
        self.program.layout = Layout({portable(site): room for site, room in self.program.layout.rooms.items()})

    def __call__(self, z: Floats, hasty: bool = False) -> Ran:
        """Run each row. In haste, a run that is far longer than usual is given up."""
        most = self._usual if hasty else MOST_VARIATES
        parts: list[Ran] = []
        with _lock, quiet():
            while len(z):
                size = (
                    self._first_block(count(max(len(z), FEWEST_ROWS))) if self.is_learning else self.block_size(len(z))
                )
                ran = self._block(z[:size], size, hasty) if size else None
                parts.append(ran or self._singles(z[: size or len(z)], most))
                z = z[len(parts[-1].scores) :]
        counts = np.zeros((sum(len(part.scores) for part in parts), len(self.program.layout.rooms)), np.int64)
        at = 0
        for part in parts:
            counts[at : at + len(part.counts), : part.counts.shape[1]] = part.counts
            at += len(part.counts)
        return Ran(np.concatenate([np.empty(0), *(part.scores for part in parts)]), counts)

    def block_size(self, most: int) -> int:
        """The most rows, up to this, that go through one call; or 0."""
        return self._first_block(range(most, FEWEST_ROWS - 1, -1))

    def _first_block(self, sizes: Iterable[int]) -> int:
        """A block's size is a prime that no other axis can be taken for."""
        if not self.program.in_blocks:
            return 0
        lengths = self.program.layout.lengths
        primes = (n for n in sizes if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
        return next((n for n in primes if (lengths[lengths > 0] % n).all()), 0)

    @property
    def _usual(self) -> int:
        """More variates than an ordinary run takes."""
        return HASTY_TIMES * self.program.layout.dimension + HASTY_LEAST

    def _block(self, z: Floats, size: int, hasty: bool) -> Ran | None:
        is_checked = self.is_learning and not hasty
        try:
            ran = self._together(z, size, self._usual)
        except FAILURES as error:
            if is_checked and isinstance(error, NotRows):
                self.program.in_blocks = False
            return None
        if is_checked:
            row = int(np.nan_to_num(ran.scores, nan=-np.inf).argmax())
            alone = self._singles(z[[row]], self._usual)
            is_fixed = (alone.counts <= self.program.layout.lengths).all()  # or else it drew numbers afresh
            if is_fixed and not np.isclose(alone.scores[0], ran.scores[row], rtol=SAME, atol=0, equal_nan=True):
                self.program.in_blocks = False
                return None
        return ran

    def _together(self, z: Floats, size: int, most: int) -> Ran:
        """One call for ``size`` runs, which repeat the rows if there are fewer."""
        program, seed, taken = self.program, _seed(z), 0
        feed = _PortableFeed(
            replace(program, meter=_Unmetered()), z if size == len(z) else z[np.arange(size) % len(z)], seed
        )

        def supply(method: str, shape: Shape) -> Floats:
            nonlocal taken
            if (taken := taken + math.prod(shape)) > most * size:
                raise Overrun
            feed.served.clear()
            return feed(method, shape)

        rng = Steered(supply, seed)
        scores = self._call(size, rng, most, is_far=max(z.max(), -z.min()) > FAR)
        self._note(list(feed.counts), rng, seed)
        counts = np.array([[feed.counts.get(site, 0) for site in program.layout.rooms]], np.int64)
        return Ran(scores[: len(z)], counts.repeat(len(z), axis=0))

    def _call(self, n: int, rng: Rng, most: int, is_far: bool) -> Floats:
        program = self.program
        if is_far:
            return program.meter.run(program.limit + STEPS_A_VARIATE * most, program.sampler, n, rng)
        return program.sampler(n, rng)

    def _singles(self, z: Floats, most: int) -> Ran:
        if self.program.least_n > 1:
            return self._copies(z[:1], most)
        program, seed = self.program, _seed(z)
        feed = RowFeed(program.layout, seed, most)
        rng = Scalars(feed, seed)
        scores, taken = np.full(len(z), np.nan), []
        for at, is_far in enumerate((np.abs(z).max(axis=1) > FAR).tolist()):
            feed.start(z[at])
            try:
                scores[at] = self._call(1, rng, most, is_far)[0]
            except FAILURES as error:
                self.failure = error
            taken.append(feed.taken)
        self._note(list(feed.numbers), rng, seed)
        return Ran(scores, np.array([row + [0] * (len(feed.numbers) - len(row)) for row in taken], np.int64))

    def _copies(self, z: Floats, most: int) -> Ran:
        """One row, for a simulator that cannot make a single run."""
        try:
            return self._together(z, self.program.least_n, most)
        except FAILURES as error:
            self.failure = error
            return Ran(np.full(1, np.nan), self.program.layout.lengths[None])

    def _note(self, sites: list[Site], rng: Rng, seed: int) -> None:
        """Record new sites, and any use of the generator that was not steered."""
        program = self.program
        if new := {site: Room(0) for site in sites if site not in program.layout.rooms}:
            program.layout = Layout(program.layout.rooms | new)
        bits: Any = rng.bit_generator
        program.bypassed |= bits.state != np.random.PCG64(seed).state or bits.seed_seq.n_children_spawned > 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"failure": None}


def _seed(z: Floats) -> int:
    """For the numbers that are not steered. It depends on the rows alone, so any worker makes the same runs."""
    return int.from_bytes(hashlib.blake2b(z[0].tobytes() + z[-1].tobytes(), digest_size=8).digest())
