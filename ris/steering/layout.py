"""Which entry of z becomes which variate.

Variates are numbered within their *site*, the place in the user's code that calls the generator. So the fifth claim of
a path keeps its coordinate however many other numbers were drawn before it, and one shift can move all the claims.

Some sites only choose among a few outcomes, as in ``rng.random() < p``. Knowing the *cells* of z that give each outcome
helps in two ways, and a wrong guess costs power but never validity.

- A shifted normal law wastes part of its density ratio on where z lies within its cell. Over hundreds of steps that
  would hide a fault. So z is drawn again within its cell, and only the cell's probability enters the ratio.
- A rare outcome between two common ones is a *sliver* that no shift can aim at. It is moved into the lower tail.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.singles import FARTHEST, LAST_UNIFORM

UNIFORM_METHODS = ("random", "uniform")  # Their variates stop growing at `LAST_UNIFORM`.
STRETCHES = 3  # Each division of a site's coordinates cuts the stretches of the last into so many.
INNER = 6.0  # Cells are looked for within so many standard deviations, and z is left as it is beyond them.
SLIVER = 1e-3  # A sliver has at most this probability.
TAIL_KEPT = 1e-3  # So many times a sliver's probability stays below it in the lower tail.


@dataclass(frozen=True)
class Cells:
    """``edges`` divide the uniform scale into cells. ``slivers`` are intervals of it, narrowest first."""

    edges: tuple[float, ...] = ()
    slivers: tuple[tuple[float, float], ...] = ()

    def unfolded(self, z: Floats) -> Floats:
        """What the sampler is given. It is an exchange of intervals, so a standard normal z stays one."""
        if not self.slivers:
            return z
        ours, theirs = self._exchange
        u = special.ndtr(z)
        piece = np.searchsorted(ours, u, "right") - 1
        return np.where(ours[piece] == theirs[piece], z, special.ndtri(theirs[piece] + (u - ours[piece])))

    def blurred(self, z: Floats, rng: Rng) -> Floats:
        """z drawn again from the standard normal law within its cell."""
        if not self.edges:
            return z
        cell, inside = self._around(z)
        bounds = special.ndtr(self._bounds)
        return np.where(inside, special.ndtri(rng.uniform(bounds[cell], bounds[cell + 1])), z)

    def log_ratio(self, z: Floats, mean: Floats, spread: Floats) -> Floats:
        """ln of the standard normal density over that of a normal z that is then blurred."""
        plain = (((z - mean) / spread) ** 2 - z * z) / 2 + np.log(spread)
        if not self.edges:
            return plain
        cell, inside = self._around(z)
        low, high = self._bounds[:-1], self._bounds[1:]
        if mean.ndim == 1:  # one law for all rows: a small table of its cells' ratios will do
            theirs = _log_chance((low[:, None] - mean) / spread, (high[:, None] - mean) / spread)
            theirs = np.take_along_axis(theirs, cell, axis=0)
        else:
            theirs = _log_chance((low[cell] - mean) / spread, (high[cell] - mean) / spread)
        return np.where(inside, _log_chance(low, high)[cell] - theirs, plain)

    def moments(self, z: Floats, mean: Floats, spread: Floats) -> Floats:
        """The expected value and square of what a normal law drew, given that it was blurred into z."""
        cell, inside = self._around(z)
        low, high = (self._bounds[:-1, None] - mean) / spread, (self._bounds[1:, None] - mean) / spread
        ends = np.stack([low, high])
        heights = np.exp(-(ends**2) / 2 - _log_chance(low, high)) / np.sqrt(2 * np.pi)
        first, second = heights[0] - heights[1], 1 + low * heights[0] - high * heights[1]
        tables = mean + spread * first, mean**2 + 2 * mean * spread * first + spread**2 * second
        return np.where(inside, [np.take_along_axis(table, cell, axis=0) for table in tables], [z, z * z])

    @property
    def middles(self) -> list[tuple[float, float]]:
        """The centre and half the width of each cell that has others on both sides."""
        return [((low + high) / 2, (high - low) / 2) for low, high in pairwise(self._bounds[1:-1].tolist())]

    def cost(self, shift: Floats) -> Floats:
        """Minus the mean of `log_ratio` under a shift."""
        if not self.edges:
            return shift * shift / 2
        return shift * shift / 2 - np.interp(shift, *self._saving)

    @cached_property
    def _bounds(self) -> Floats:
        moved = 2 * sum(high - low for low, high in self.slivers)
        lowest = max(-INNER, float(special.ndtri(moved)))
        return np.unique(np.clip([lowest, *special.ndtri(self.edges), INNER], lowest, INNER))

    def _around(self, z: Floats) -> tuple[Ints, Mask]:
        bounds = self._bounds
        return np.searchsorted(bounds[1:-1], z), (z > bounds[0]) & (z < bounds[-1])

    @cached_property
    def _saving(self) -> tuple[Floats, Floats]:
        shifts, noise = np.linspace(-2 * INNER, 2 * INNER, 97), special.ndtri(np.linspace(0, 1, 402)[1:-1])
        return shifts, shifts**2 / 2 + self.log_ratio(shifts[:, None] + noise, shifts[:, None], np.ones(1)).mean(axis=1)

    @cached_property
    def _exchange(self) -> tuple[Floats, Floats]:
        """Where each piece starts on our scale, and on the sampler's."""
        pieces, kept = [], 0.0
        for low, high in self.slivers:
            below = max((high - low) * TAIL_KEPT, kept)
            pieces += [(kept, below), (low, high)]
            kept = below
        for low, high in sorted(self.slivers):
            pieces.append((kept, low))
            kept = high
        theirs, ends = np.array(pieces).T
        return np.append(np.cumsum([0, *(ends - theirs)[:-1]]), kept), np.append(theirs, kept)


def _log_chance(low: Floats, high: Floats) -> Floats:
    """ln P[low < Z < high], from the nearer tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top = special.log_ndtr(high)
    return top + np.log1p(-np.exp(special.log_ndtr(low) - top))


@dataclass(frozen=True)
class Site:
    """One call of the generator in the user's code.

    The file is only for messages, since its name does not survive the journey of the code to another process. Two calls
    that differ in nothing else share their coordinates, which does no harm.
    """

    method: str
    file: str = field(compare=False)
    line: int
    instruction: int  # tells apart two calls on one line; odd and negative for a single variate, even if compiled


Shape = tuple[int, ...]
Supply = Callable[[str | Site, Shape], Floats]  # from a method's name or its site, and a shape, to standard normals


class Room(NamedTuple):
    """A site's coordinates. With ``period`` above 1 they come in tuples of that size, as the steps of a 2-D walk do."""

    length: int
    period: int = 1
    cells: Cells = Cells()


@dataclass(frozen=True, eq=False)
class Layout:
    """The sites' coordinates, end to end. A variate that has no coordinate is drawn afresh, and is not steered."""

    rooms: dict[Site, Room]

    @cached_property
    def slices(self) -> dict[Site, slice]:
        """Each site's part of z."""
        pairs = zip(self.rooms.items(), self.starts.tolist(), strict=True)
        return {site: slice(start, start + room.length) for (site, room), start in pairs}

    @cached_property
    def starts(self) -> Ints:
        """Each site's first coordinate."""
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def lengths(self) -> Ints:
        """How many coordinates each site has."""
        return np.array([room.length for room in self.rooms.values()], np.int64)

    @cached_property
    def periods(self) -> Ints:
        """Each site's period."""
        return np.array([room.period for room in self.rooms.values()], np.int64)

    @cached_property
    def owner(self) -> Ints:
        """For each coordinate, the number of its site."""
        return np.repeat(np.arange(len(self.rooms)), self.lengths)

    @cached_property
    def index(self) -> Ints:
        """For each coordinate, its place within its site."""
        return np.arange(self.dimension) - self.starts[self.owner]

    @cached_property
    def ceiling(self) -> Floats:
        """For each coordinate, the value above which its variate no longer changes."""
        return np.array([LAST_UNIFORM if site.method in UNIFORM_METHODS else np.inf for site in self.rooms])[self.owner]

    @cached_property
    def dimension(self) -> int:
        """The length of z."""
        return int(self.lengths.sum())

    def used(self, counts: Ints) -> Mask:
        """The coordinates that draws have read, given how many variates each took from each site."""
        return self.index < counts[..., self.owner]

    def widened(self, rows: Floats, before: "Layout", fill: Floats | float) -> Floats:
        """Rows for an earlier layout, with ``fill`` at the coordinates that have been added since."""
        wider = np.empty((len(rows), self.dimension))
        wider[:] = fill
        wider[:, self.used(np.pad(before.lengths, (0, len(self.rooms) - len(before.rooms))))] = rows
        return wider

    @cached_property
    def groupings(self) -> list[Ints]:
        """A group's number for each coordinate, in ever finer divisions into coordinates that may play one part.

        They are whole sites, each place in a site's period, stretches of those, and single coordinates.
        """
        first, periods = self.starts[self.owner], self.periods[self.owner]
        step, place = np.divmod(self.index, periods)
        steps = -(-self.lengths[self.owner] // periods)
        labels, pieces = [first, first + place], STRETCHES
        while pieces * STRETCHES <= steps.max():
            labels.append(first + np.minimum(step * pieces // steps, step) * periods + place)
            pieces *= STRETCHES
        numbered = (np.unique(label, return_inverse=True)[1] for label in (*labels, np.arange(self.dimension)))
        return [*{groups.max(): groups for groups in numbered}.values()]

    def unfolded(self, z: Floats) -> Floats:
        """Rows of z as the sampler is given them."""
        return self._by_cells(Cells.unfolded, z) if self.has_cells else z

    def blurred(self, z: Floats, rng: Rng) -> Floats:
        """Rows of z, drawn again within their cells."""
        return self._by_cells(lambda cells, part: cells.blurred(part, rng), z) if self.has_cells else z

    def log_ratio(self, z: Floats, used: Mask, mean: Floats, spread: Floats) -> Floats:
        """For each row, ln of the standard normal density over that of a normal law whose draws are blurred."""
        return np.where(used, self._by_cells(Cells.log_ratio, z, mean, spread), 0.0).sum(axis=1)

    def cost(self, shift: Floats, spread: Floats, used: Mask) -> Floats:
        """For each row, about minus the mean log ratio under that law. For a plain shift it is |shift|²/2."""
        narrowing = (spread * spread - 1) / 2 - np.log(spread)
        return np.where(used, self._by_cells(Cells.cost, shift) + narrowing, 0.0).sum(axis=1)

    @cached_property
    def has_cells(self) -> bool:
        """Whether some site's variates are known only to choose among outcomes."""
        return any(room.cells != Cells() for room in self.rooms.values())

    @cached_property
    def cells(self) -> list[tuple[Cells, slice]]:
        """The cells and the coordinates of each site that is divided into some."""
        return [(room.cells, self.slices[site]) for site, room in self.rooms.items() if room.cells.edges]

    @cached_property
    def in_cells(self) -> Mask:
        """The coordinates of those sites."""
        return np.array([bool(room.cells.edges) for room in self.rooms.values()])[self.owner]

    def _by_cells(self, function: Callable[..., Floats], *arrays: Floats) -> Floats:
        if not self.has_cells:
            return function(Cells(), *arrays)
        parts = [
            function(self.rooms[site].cells, *(array[..., part] for array in arrays))
            for site, part in self.slices.items()
        ]
        return np.concatenate(parts, axis=-1)

    def reach(self, z: Floats) -> float:
        """The farthest coordinate of z, over the farthest at which its variate can be told from the next."""
        return float(np.maximum(z / np.minimum(self.ceiling, FARTHEST), -z / FARTHEST).max())

    def by_site(self, vector: Floats) -> dict[Site, Floats]:
        """A vector in a form that outlives this layout."""
        return {site: vector[part] for site, part in self.slices.items()}
