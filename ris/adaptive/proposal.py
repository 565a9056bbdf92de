"""The mixture that importance sampling draws z from, and its usual part: a normal law for each region.

A run decides from the variates that it has read whether to read another. So its weight needs the densities only on the
coordinates that it read, and the others add no noise. The laws are refitted by cross-entropy, but only as far as the
draws warrant, since each fitted coordinate adds noise to every weight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ris.adaptive.target import Points, Rows
from ris.core.logs import LOG_SAFE, effective_size, log_sum
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

# A narrow law gives huge weights just outside itself, so each has a looser copy (Hesterberg, 1995).
COPY_SHARES = np.array([0.75, 0.25])  # The law and its copy have these shares of its draws.
COPY_POWERS = np.array([1.0, 0.0])  # They raise its spreads below 1 to these powers.
NARROWEST = 1e-4  # Below this spread the densities would lose their digits.
WIDEST = 6.0  # A few stray draws must not blow a law up beyond this spread.
FASTEST_NARROWING = 0.3  # One fit multiplies a spread by at least this, since the draws may show only part of a region.
SQUEEZE_SAFETY = 2.0  # The variance across a boundary is this multiple of that seen, because its tail is exponential.
SQUEEZE_DOUBT = 10.0  # So many draws' worth of the old variance is added to it.
TINY = 1e-300  # It keeps 0/0 out of a quotient.

CONTROLS = 3  # A draw takes so many uniform variates: one chooses its law, and the law may use the others.
DEFENSIVE_SHARE = 0.3  # This share of the draws is spread more evenly over the laws, so that light regions are seen.
SHARE_DOUBT = 5.0  # The old shares count as so many effective draws in a refit.
SHARING_STEPS = 8  # The shares take so many steps of expectation-maximisation, which are cheap.
FEWEST_EFFECTIVE = 1.5  # A law is fitted to at least so many effective draws, times the root of its draws.
FLATTENING = 0.7  # Weights that fewer draws carry are raised to this power, as often as it takes.


class MixturePart:
    """Some laws of one family. This base class is the standard normal law alone, which leaves its noise as it is."""

    def __len__(self) -> int:
        return 1

    def __getitem__(self, laws: Ints | Mask) -> Self:
        return self

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """A draw from each of these laws, which may be made from a row of standard normals and a row of uniforms."""
        return noise

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """A row for each law: ln of its density over the standard normal one, on the coordinates that were read."""
        return np.zeros((1, len(z)))

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> "MixturePart":
        """The laws, fitted to draws. Each has a row of weights, which adds up to its effective number of draws."""
        return self


@dataclass(frozen=True, eq=False)
class Normals(Rows, MixturePart):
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
        """A row for each law, whose copies are added up."""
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
        """One step of cross-entropy: first the means, then the spreads, and then the squeezes."""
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


@dataclass(frozen=True, eq=False)
class Proposal:
    """``shares`` has an entry for each law of each component."""

    layout: Layout
    components: Sequence[Any]
    shares: Floats

    @classmethod
    def even(cls, layout: Layout, *components: MixturePart) -> "Proposal":
        """Each component gets the same share, and divides it equally."""
        shares = np.concatenate([np.full(len(each), 1 / len(each)) for each in components])
        return cls(layout, components, shares / len(components))

    @classmethod
    def mixed(cls, layout: Layout, parts: "Sequence[Proposal]") -> "Proposal":
        """Each mixture gets the same share, on a layout that may have grown since it was made."""
        components = [each for part in parts for each in part.on(layout).components]
        return cls(layout, components, np.concatenate([part.shares for part in parts]) / len(parts))

    def __str__(self) -> str:
        count = sum(len(each) for each in self.components if isinstance(each, Normals))
        parts = [f"{count} normal {'law' if count == 1 else 'laws'}"] * (count > 0)
        return "a fitted mixture of " + " and ".join(parts + ["histograms"] * (count < len(self.shares)))

    @property
    def centres(self) -> Floats:
        """The means of its normal laws."""
        means = [each.means for each in self.components if isinstance(each, Normals)]
        return np.vstack([np.empty((0, self.layout.dimension)), *means])

    def on(self, layout: Layout) -> "Proposal":
        """The same mixture on a layout that may have grown since."""
        return self if layout is self.layout else Proposal(layout, [c.on(layout) for c in self.components], self.shares)

    def draw(self, n: int, rng: Rng) -> Floats:
        """n independent rows of z."""
        return self.drawn(rng.standard_normal((n, self.layout.dimension)), rng.random((n, CONTROLS)), rng)

    def drawn(self, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """Turn rows of standard normals, which are overwritten, and rows of uniforms into draws."""
        laws = np.searchsorted(self.shares.cumsum()[:-1], controls[:, 0])
        if len(self.components) == 1:
            return self.components[0].drawn(laws, noise, controls[:, 1:], rng)
        for component, part in zip(self.components, self._parts, strict=True):
            if len(rows := np.flatnonzero((part.start <= laws) & (laws < part.stop))):
                noise[rows] = component.drawn(laws[rows] - part.start, noise[rows], controls[rows, 1:], rng)
        return noise

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """A row for each law: ln of its share of the density, over the standard normal density."""
        return np.vstack([each.log_densities(z, read) for each in self.components]) + np.log(self.shares)[:, None]

    def log_ratio(self, z: Floats, read: Mask | None) -> Floats:
        """ln of each row's weight, the standard normal density over the mixture's."""
        return -log_sum(self.log_densities(z, read))

    def weigh(self, points: Points) -> Floats:
        """ln of the weight that each point would have as a draw."""
        return self.on(points.layout).log_ratio(points.z, points.read)

    def refitted(self, z: Floats, read: Mask | None, log_weights: Floats, least_mass: float = 0.0) -> "Proposal":
        """One step of cross-entropy (Rubinstein, 1997). Each law is fitted to the part of the draws that it explains.

        A last step has a ``least_mass``, and drops the laws that have less of the weights. Until then each law keeps
        enough draws to show what it is worth.
        """
        densities = self.log_densities(z, read)
        log_own = np.maximum(densities - log_sum(densities), -LOG_SAFE)
        weights, masses = _flattened(log_own, log_weights), self.masses(np.exp(log_own), log_weights)
        kept = masses >= least_mass
        components = [
            component[kept[part]].refitted(z, read, weights[part][kept[part]])
            for component, part in zip(self.components, self._parts, strict=True)
            if kept[part].any()
        ]
        doubt = SHARE_DOUBT / effective_size(log_weights)
        shares = defensive((masses + doubt * self.shares)[kept], 1 / 4 if least_mass else 0)
        return Proposal(self.layout, components, shares)

    def masses(self, own: Floats, log_weights: Floats) -> Floats:
        """The shares that best explain weighted draws, given the part of each draw's density that each law now has."""
        weights, factors = np.exp(log_weights - log_weights.max()), np.ones(len(own))
        for _ in range(SHARING_STEPS):
            masses = factors * (own @ (weights / (factors @ own + TINY)))
            factors = masses / self.shares
        return masses / masses.sum()

    @property
    def _parts(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self.components)]).tolist())]


def defensive(masses: Floats, power: float = 1 / 2) -> Floats:
    """Shares of the draws for laws that carry these masses. Some go by a power of the masses below 1."""
    return (1 - DEFENSIVE_SHARE) * masses / masses.sum() + DEFENSIVE_SHARE * masses**power / (masses**power).sum()


def _flattened(log_own: Floats, log_weights: Floats) -> Floats:
    """Each law's weights, flattened until enough draws carry them, and scaled to that effective number."""
    draws = np.exp(log_own).sum(axis=1)
    wanted, weights = np.minimum(FEWEST_EFFECTIVE * np.sqrt(draws), draws / 2), np.empty(log_own.shape)
    laws, scaled = np.arange(len(log_own)), log_weights - log_weights.max()
    while len(laws):
        rows = log_own[laws] + scaled
        rows = np.exp(np.maximum(rows - rows.max(axis=1, keepdims=True), -LOG_SAFE / 2))
        totals = rows.sum(axis=1)
        effective = np.minimum(totals**2 / (rows**2).sum(axis=1), draws[laws])
        weights[laws] = rows * (effective / totals)[:, None]
        laws, scaled = laws[effective < wanted[laws]], FLATTENING * scaled
    return weights
