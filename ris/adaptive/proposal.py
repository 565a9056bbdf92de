"""The mixture that importance sampling draws z from.

A run decides from the variates that it has read whether to read another. So its weight needs the densities only on the
coordinates that it read, and the others add no noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np

from ris.adaptive.normals import TINY, Normals
from ris.adaptive.target import Points
from ris.core.logs import LOG_SAFE, effective_size, log_sum
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

CONTROLS = 3  # A draw takes so many uniform variates: one chooses its law, and the law may use the others.
DEFENSIVE_SHARE = 0.3  # This share of the draws is spread more evenly over the laws, so that light regions are seen.
SHARE_DOUBT = 5.0  # The old shares count as so many effective draws in a refit.
SHARING_STEPS = 8  # The shares take so many steps of expectation-maximisation, which are cheap.
CARRIERS = 1.5  # A law is fitted to at least so many effective draws, times the root of its draws.
FLATTENING = 0.7  # Weights that fewer draws carry are raised to this power, as often as it takes.


class Component(Protocol):
    """Some laws of one family."""

    def __len__(self) -> int: ...

    def __getitem__(self, laws: Ints | Mask) -> Self: ...

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """A draw from each of these laws, which may be made from a row of standard normals and a row of uniforms."""

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """A row for each law: ln of its density over the standard normal one, on the coordinates that were read."""

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> Self:
        """The laws, fitted to draws. Each has a row of weights, which adds up to its effective number of draws."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """``shares`` has an entry for each law of each component."""

    layout: Layout
    components: Sequence[Any]
    shares: Floats

    @classmethod
    def even(cls, layout: Layout, *components: Component) -> "Proposal":
        """Each component gets the same share, and divides it equally."""
        shares = np.concatenate([np.full(len(each), 1 / len(each)) for each in components])
        return cls(layout, components, shares / len(components))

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

    def joined(self, other: "Proposal") -> "Proposal":
        """Half of the draws from each."""
        components = [*self.on(other.layout).components, *other.components]
        return Proposal(other.layout, components, np.concatenate([self.shares, other.shares]) / 2)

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
        return Proposal(
            self.layout, components, defensive((masses + doubt * self.shares)[kept], 1 / 4 if least_mass else 0)
        )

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
    wanted, weights = np.minimum(CARRIERS * np.sqrt(draws), draws / 2), np.empty(log_own.shape)
    laws, scaled = np.arange(len(log_own)), log_weights - log_weights.max()
    while len(laws):
        rows = log_own[laws] + scaled
        rows = np.exp(np.maximum(rows - rows.max(axis=1, keepdims=True), -LOG_SAFE / 2))
        totals = rows.sum(axis=1)
        effective = np.minimum(totals**2 / (rows**2).sum(axis=1), draws[laws])
        weights[laws] = rows * (effective / totals)[:, None]
        laws, scaled = laws[effective < wanted[laws]], FLATTENING * scaled
    return weights
