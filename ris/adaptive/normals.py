"""Normal laws on z, one for each region, which are refitted only as far as the draws warrant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

# A narrow law gives huge weights just outside itself, so each has looser copies (Hesterberg, 1995). These are their
# shares of its draws, and the powers to which they raise its spreads below 1.
COPY_SHARES, COPY_POWERS = np.array([0.75, 0.25]), np.array([1.0, 0.0])
NARROWEST = 1e-4  # Below this spread the densities would lose their digits.
WIDEST = 6.0  # A few stray draws must not blow a law up beyond this spread.
FASTEST_NARROWING = 0.3  # One fit multiplies a spread by at least this, since the draws may show only part of a region.
SQUEEZE_SAFETY = 2.0  # The variance across a boundary is this multiple of that seen, because its tail is exponential.
SQUEEZE_DOUBT = 10.0  # So many draws' worth of the old variance is added to it.
TINY = 1e-300  # It keeps 0/0 out of a quotient.


@dataclass(frozen=True, eq=False)
class Normals:
    """Each law has independent coordinates, and is then squeezed along the direction across its region's boundary.

    Arrays have a row for each law. Where the layout knows that variates only choose among cells, they are drawn again
    within those, and no law is squeezed.
    """

    layout: Layout
    means: Floats
    spreads: Floats
    squeezes: Floats

    @classmethod
    def at(cls, layout: Layout, means: Floats, spreads: Floats | float = 1.0, squeeze: float = 1.0) -> "Normals":
        """Laws with these means."""
        return cls(layout, means, np.broadcast_to(spreads, means.shape), np.full(len(means), squeeze))

    @staticmethod
    def joined(parts: "Sequence[Normals]") -> "Normals":
        """The laws of all the parts."""
        columns = zip(*((part.means, part.spreads, part.squeezes) for part in parts), strict=True)
        return Normals(parts[0].layout, *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, laws: Ints | Mask | slice) -> "Normals":
        return Normals(self.layout, self.means[laws], self.spreads[laws], self.squeezes[laws])

    def __iter__(self) -> "Iterator[Normals]":
        return (self[law : law + 1] for law in range(len(self)))

    def on(self, layout: Layout) -> "Normals":
        """The same laws on a layout that has grown since."""
        means, spreads = layout.widened(self.means, self.layout, 0), layout.widened(self.spreads, self.layout, 1)
        return Normals(layout, means, spreads, self.squeezes)

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """Turn rows of standard normal noise, which are overwritten, into draws from these laws."""
        copies = self._copies
        rows = laws + len(self) * np.searchsorted(COPY_SHARES.cumsum()[:-1], controls[:, 0])
        if (copies.squeezes < 1).any():
            axes = copies.axes[rows]
            axes *= (np.einsum("ij,ij->i", noise, axes) * (copies.squeezes[rows] - 1))[:, None]
            noise += axes
        noise *= copies.spreads[rows]
        noise += copies.means[rows]
        return self.layout.blurred(noise, rng)

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """A row for each law: ln of its density over the standard normal one, on the coordinates that were read."""
        copies, layout = self._copies, self.layout
        smooth = read if not layout.has_cells else ~layout.in_cells & (np.ones(z.shape, bool) if read is None else read)
        x = z if smooth is None else z * smooth
        quadratic, linear, constant = copies.coefficients
        constants, offsets, lengths = np.split(_summed(constant, smooth), 3)
        gains, along = np.split(linear @ x.T, 2)
        gains += constants
        gains += quadratic @ (x * x).T
        change = (copies.squeezes**2 - 1)[:, None]
        variances = 1 + change * lengths
        gains += change / (2 * variances) * (along - offsets) ** 2 - np.log(variances) / 2
        for cells, part in layout.cells:
            for row, mean, spread in zip(gains, copies.means[:, part], copies.spreads[:, part], strict=True):
                row -= cells.log_ratio(z[:, part], mean, spread).sum(axis=1, where=read is None or read[:, part])
        return log_sum(gains.reshape(len(COPY_SHARES), len(self), len(z)) + np.log(COPY_SHARES)[:, None, None])

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> "Normals":
        """One step of cross-entropy. Each law has a row of weights, which adds up to its effective number of draws."""
        x, effective = z if read is None else z * read, weights.sum(axis=1) + TINY
        counts = np.broadcast_to(effective[:, None], self.means.shape) if read is None else weights @ read
        sums, squares = weights @ x, weights @ (x * x)
        for cells, part in self.layout.cells:
            for law, row in enumerate(weights):
                moments = cells.moments(z[:, part], self.means[law, part], self.spreads[law, part])
                sums[law, part], squares[law, part] = row @ (moments if read is None else moments * read[:, part])
        gaps = (sums - counts * self.means) / self.spreads
        moves = _change(self.layout, gaps, counts, 1, -self.means / self.spreads)
        moved = replace(self, means=self.means + moves * self.spreads)

        # Across the boundary a slight error of the mean matters, and the narrowness there is left to the squeeze.
        axes = moved.axes * (not self.layout.has_cells)
        rest = (axes * (gaps - counts * moves)).sum(axis=1) / ((axes**2 * counts).sum(axis=1) + 1)
        moved = replace(moved, means=moved.means + rest[:, None] * axes * self.spreads)
        narrowness = np.maximum(1 - moved.variances_across(x, read, weights), 0)[:, None] * axes**2
        residuals = (squares - 2 * moved.means * sums + counts * moved.means**2) / self.spreads**2
        excess = _change(self.layout, residuals + counts * (narrowness - 1), counts, 2, self.spreads**-2.0 - 1)
        factors = np.sqrt(np.maximum(1 + excess, FASTEST_NARROWING**2))
        moved = replace(moved, spreads=np.clip(self.spreads * factors, NARROWEST, WIDEST))
        across = SQUEEZE_SAFETY * moved.variances_across(x, read, weights)
        squeezes = np.sqrt(across + self.squeezes**2 * SQUEEZE_DOUBT / effective)
        return replace(moved, squeezes=np.clip(squeezes, 1 if self.layout.has_cells else NARROWEST, 1))

    @cached_property
    def axes(self) -> Floats:
        """The direction of each mean as a normal to the boundary, in units of the spreads."""
        axes = self.means * self.spreads
        return axes / (np.linalg.norm(axes, axis=1, keepdims=True) + TINY)

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Those of z², z and 1 in a log density, the last two with those that give the place along each axis."""
        precisions, slopes = self.spreads**-2.0, self.axes / self.spreads
        constants = -(self.means**2) * precisions / 2 - np.log(self.spreads)
        linear = np.vstack([self.means * precisions, slopes])
        return (1 - precisions) / 2, linear, np.vstack([constants, slopes * self.means, self.axes**2])

    @cached_property
    def _copies(self) -> "Normals":
        spreads = np.vstack([np.maximum(self.spreads**power, self.spreads) for power in COPY_POWERS])
        squeezes = np.concatenate([self.squeezes**power for power in COPY_POWERS])
        return Normals(self.layout, np.tile(self.means, (len(COPY_POWERS), 1)), spreads, squeezes)

    def variances_across(self, x: Floats, read: Mask | None, weights: Floats) -> Floats:
        """Those of weighted draws along each law's axis, in units of its spreads."""
        slopes = self.axes / self.spreads
        along = slopes @ x.T - _summed(slopes * self.means, read)
        return ((weights * along**2).sum(axis=1) + TINY) / ((weights * _summed(self.axes**2, read)).sum(axis=1) + TINY)


def _summed(rows: Floats, read: Mask | None) -> Floats:
    """The sum of each row over the coordinates that each draw has read."""
    return rows.sum(axis=1, keepdims=True) if read is None else rows @ read.T


def _change(layout: Layout, sums: Floats, counts: Floats, variance: float, to_standard: Floats) -> Floats:
    """For each law, an estimate of ``sums / counts``, from draws of this variance.

    It is shrunk towards no change, or else towards the standard normal law, which sheds the errors of earlier fits.
    The latter is tried by groups and by single coordinates. Akaike's criterion chooses among the three.
    """
    ways = (
        (np.zeros(sums.shape), layout.groupings),
        (to_standard, layout.groupings),
        (to_standard, layout.groupings[-1:]),
    )
    changes, sizes = np.zeros((len(ways), *sums.shape)), np.zeros((len(ways), len(sums)))
    sizes[1:] = 1  # a law that has no draws stays as it is
    for change, size, (origin, groupings) in zip(changes, sizes, ways, strict=True):
        change += origin
        for groups in groupings:
            means, kept = _shrunk(groups, sums - change * counts, counts, variance)
            change += (means * kept)[:, groups]
            size += kept.sum(axis=1)
    misfits = ((sums - changes * counts) ** 2 / (counts + TINY)).sum(axis=2) / variance
    return changes[(misfits + 2 * sizes).argmin(axis=0), np.arange(len(sums))]


def _shrunk(groups: Ints, sums: Floats, counts: Floats, variance: float) -> tuple[Floats, Floats]:
    """The mean of each group of coordinates, and the share of it that noise cannot explain.

    An error e in a mean multiplies the variance of importance sampling by exp(|e|²), so fitting many coordinates in
    full would do more harm than good. A group keeps what stands out among so many (Donoho and Johnstone, 1994), or a
    share of everything if together they exceed their noise (James and Stein, 1961).
    """
    if (size := groups.max() + 1) < len(groups):
        cells = (groups + size * np.arange(len(sums))[:, None]).ravel()
        sums, counts = (np.bincount(cells, x.ravel()).astype(float).reshape(-1, size) for x in (sums, counts))
    means = sums / (counts + TINY)
    scores, number = sums * means / variance + TINY, np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    outstanding = 1 + 2 * math.log(size)
    together = (number + 2 * np.sqrt(2 * number)) / np.minimum(scores, outstanding).sum(axis=1, keepdims=True)
    return means, 1 - np.minimum(np.minimum(outstanding / scores, 1) ** 2, together)
