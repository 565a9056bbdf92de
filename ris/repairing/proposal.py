"""The law on z from which a repair draws: the standard normal one, normal laws around regions, and spikes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Mask, Rng
from ris.latent.gaussians import Gaussian
from ris.latent.layout import Layout
from ris.repairing.spikes import Spike

PLAIN_SHARE = 0.4  # of the draws, that keep the sampler's own law; no weight can exceed its inverse
EQUAL_SHARE = 0.3  # of the others, that the parts share equally whatever they seem to carry
EM_STEPS = 4
CONTROLS = 3  # standard normals that choose a draw's part, and a spike's place and length


@dataclass(frozen=True, eq=False)
class Proposal:
    """Its parts are the standard normal law, then ``normals``, then ``spikes``."""

    layout: Layout
    normals: Sequence[Gaussian]
    spikes: Sequence[Spike]
    shares: Floats

    @classmethod
    def even(
        cls, layout: Layout, normals: Sequence[Gaussian], spikes: Sequence[Spike], plain: float = PLAIN_SHARE
    ) -> "Proposal":
        """The parts after the first have equal shares."""
        count = len(normals) + len(spikes)
        return cls(layout, normals, spikes, np.append(plain, np.full(count, (1 - plain) / count)))

    def drawn(self, noise: Floats, controls: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Turn standard normals into rows of z: as they were aimed, and after ``rng`` has blurred them in their cells.

        Both tails of the first control choose the sampler's own law, so that an audit of the repair is led there.
        """
        part = np.searchsorted(self.shares.cumsum()[:-1], 2 * special.ndtr(-np.abs(controls[:, 0])))
        means, spreads = self._table
        is_normal = (part > 0) & (part < len(means))
        aimed = means[part * is_normal] + spreads[part * is_normal] * noise
        for number, spike in enumerate(self.spikes, len(means)):
            if (rows := part == number).any():
                aimed[rows] = spike.placed(noise[rows], *special.ndtr(controls[rows, 1:]).T)
        return aimed, np.where(is_normal[:, None], self.layout.blurred(aimed, rng), aimed)

    def log_parts(self, z: Floats, used: Mask) -> Floats:
        """A column for each part: ln of its share of the density, over the standard normal density."""
        smooth, (means, spreads) = used & ~self._has_cells, self._table
        read = np.where(smooth, z, 0.0)
        # BLAS is avoided: threads reorder its sums.
        normals = np.einsum("ij,kj->ik", np.hstack([read * read, read, smooth]), self._coefficients)
        for site, part in self.layout.slices.items():
            if (cells := self.layout.rooms[site].cells).edges:
                for number in range(1, len(means)):
                    ratios = cells.log_ratio(z[:, part], means[number, part], spreads[number, part])
                    normals[:, number] -= np.where(used[:, part], ratios, 0.0).sum(axis=1)
        spikes = [spike.log_density(z, used) for spike in self.spikes]
        return np.column_stack([normals, *spikes]) + np.log(self.shares)

    def log_ratio(self, z: Floats, used: Mask) -> Floats:
        """ln of the standard normal density over this one, on the coordinates that each row has read."""
        return -log_sum(self.log_parts(z, used), axis=1)

    def reweighed(self, z: Floats, used: Mask, log_weights: Floats) -> "Proposal":
        """Give each part the share of the weights that it accounts for, by expectation-maximisation."""
        if not len(z):
            return self
        densities, weights = self.log_parts(z, used) - np.log(self.shares), special.softmax(log_weights)
        shares = self.shares
        for _ in range(EM_STEPS):
            found = (special.softmax(densities + np.log(shares), axis=1) * weights[:, None]).sum(axis=0)[1:]
            found += np.finfo(float).eps
            others = (1 - EQUAL_SHARE) * found / found.sum() + EQUAL_SHARE / len(found)
            shares = np.append(shares[0], (1 - shares[0]) * others)
        return replace(self, shares=shares)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        plain = np.zeros(self.layout.dimension)
        means = np.array([plain, *(law.mean for law in self.normals)])
        return means, np.array([plain + 1, *(law.spread for law in self.normals)])

    @cached_property
    def _coefficients(self) -> Floats:
        """Of z², z and 1, in each normal part's log density over the standard one."""
        means, spreads = self._table
        precisions = spreads**-2.0
        return np.hstack([(1 - precisions) / 2, means * precisions, -(means**2) * precisions / 2 - np.log(spreads)])

    @cached_property
    def _has_cells(self) -> Mask:
        return np.array([bool(room.cells.edges) for room in self.layout.rooms.values()])[self.layout.owner]
