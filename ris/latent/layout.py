"""Which entry of z becomes which variate.

Variates are numbered within their *site*, the place in the user's code that calls the generator. So the fifth claim of
a path keeps its coordinate however many other numbers were drawn before it, and one shift can move all the claims.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.latent.cells import Cells
from ris.latent.generator import UNIFORM_METHODS
from ris.latent.quantiles import FARTHEST, LAST_UNIFORM


class Site(NamedTuple):
    """One call of the generator in the user's code. ``instruction`` tells apart two calls on one line."""

    method: str
    file: str
    line: int
    instruction: int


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
        ends = self.lengths.cumsum().tolist()
        return {site: slice(end - room.length, end) for (site, room), end in zip(self.rooms.items(), ends, strict=True)}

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
        return np.arange(self.dimension) - (self.lengths.cumsum() - self.lengths)[self.owner]

    @cached_property
    def ceiling(self) -> Floats:
        """For each coordinate, the value above which its variate no longer changes."""
        return np.array([LAST_UNIFORM if site.method in UNIFORM_METHODS else np.inf for site in self.rooms])[self.owner]

    @property
    def dimension(self) -> int:
        """The length of z."""
        return int(self.lengths.sum())

    def used(self, counts: Ints) -> Mask:
        """The coordinates that draws have read, given how many variates each took from each site."""
        return self.index < counts[..., self.owner]

    def unfolded(self, z: Floats) -> Floats:
        """Rows of z as the sampler is given them."""
        return self._by_cells(Cells.unfolded, z) if self._has_cells else z

    def blurred(self, z: Floats, rng: Rng) -> Floats:
        """Rows of z, drawn again within their cells."""
        return self._by_cells(lambda cells, part: cells.blurred(part, rng), z)

    def log_ratio(self, z: Floats, used: Mask, mean: Floats, spread: Floats) -> Floats:
        """For each row, ln of the standard normal density over that of a normal law whose draws are blurred."""
        return np.where(used, self._by_cells(Cells.log_ratio, z, mean, spread), 0.0).sum(axis=1)

    def cost(self, shift: Floats, spread: Floats, used: Mask) -> Floats:
        """For each row, about minus the mean log ratio under that law. For a plain shift it is |shift|²/2."""
        narrowing = (spread * spread - 1) / 2 - np.log(spread)
        return np.where(used, self._by_cells(Cells.cost, shift) + narrowing, 0.0).sum(axis=1)

    @cached_property
    def _has_cells(self) -> bool:
        return any(room.cells != Cells() for room in self.rooms.values())

    def _by_cells(self, function: Callable[..., Floats], *arrays: Floats) -> Floats:
        if not self._has_cells:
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
