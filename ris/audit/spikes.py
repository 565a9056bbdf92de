"""Laws that send any one variate of a site far out.

They do two things that normal laws cannot. Their tail falls as 1/z, which tames weights that grow without end. And one
of them covers the same big jump at every step of a long path.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris.audit.running import run
from ris.audit.search import FARTHEST_SHIFT
from ris.core.logs import log_sum
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.checks import new_seeds
from ris.steering.layout import Layout
from ris.steering.runner import Program

NEAREST = 1.5  # standard deviations: the shortest jump
BINS = 96  # of a jump's length, evenly spaced in its logarithm
EVEN_SHARE = 0.5  # of the jumps, that are spread over all bins, wherever the mean seems to lie
LONG, STANDS_OUT = 8, 2.5  # a site of so many variates, and the standard deviations by which one of them jumps


class Aim(NamedTuple):
    """What a spike does, apart from the length of its jump."""

    base: Floats
    part: slice
    sign: int


@dataclass(frozen=True, eq=False)
class Spike:
    """One coordinate of ``part`` is ``sign`` times a length, which is uniform within a bin.

    The others are normal about ``base``, with the spread 1.
    """

    base: Floats
    part: slice
    sign: int
    edges: Floats
    shares: Floats  # of the bins

    @classmethod
    def out_to(cls, reach: float, base: Floats, part: slice, sign: int) -> "Spike":
        """Every bin has the same share."""
        return cls(base, part, sign, np.geomspace(NEAREST, reach, BINS + 1), np.full(BINS, 1 / BINS))

    def __len__(self) -> int:
        return 1

    def __getitem__(self, laws: Ints | Mask) -> "Spike":
        return self

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """The rows of noise with a jump in each. Two uniform variates choose its place and its length."""
        z, index = noise + self.base, np.searchsorted(self._chances.cumsum()[:-1], controls[:, 0])
        length = np.interp(controls[:, 1], np.append(0, self.shares.cumsum()), self.edges)
        z[np.arange(len(z)), self.part.start + index] = self.sign * length
        return z

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """One row: ln of the density over the standard normal one, on the coordinates that were read."""
        read = np.ones(z.shape, bool) if read is None else read
        terms = np.where(read[:, self.part], self._log_jumps(z), 0.0) + np.log(self._chances)
        return (log_sum(terms, axis=1) + (read * self.base * (z - self.base / 2)).sum(axis=1))[None]

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> "Spike":
        """More jumps go to the bins that carry the weights, if a draw's worth of those are its own."""
        if weights.sum() < 1:
            return self
        lengths = (self.sign * (z if read is None else z * read)[:, self.part]).max(axis=1)
        found = np.bincount(np.searchsorted(self.edges[1:-1], lengths), weights[0] / weights.sum(), BINS)
        return replace(self, shares=(1 - EVEN_SHARE) * found + EVEN_SHARE / BINS)

    def _log_jumps(self, z: Floats) -> Floats:
        lengths = self.sign * z[:, self.part]
        table = np.concatenate([[-np.inf], np.log(self.shares / np.diff(self.edges)), [-np.inf]])
        bins = np.searchsorted(self.edges[:-1], lengths, "right") + (lengths > self.edges[-1])
        return table[bins] + ((z - self.base)[:, self.part] ** 2 + math.log(2 * math.pi)) / 2

    @cached_property
    def _chances(self) -> Floats:
        """Half of the jumps fall anywhere, and half early, since most paths may be short."""
        early = 1 / np.arange(1.0, self.part.stop - self.part.start + 1) ** 2
        return (early / early.sum() + 1 / len(early)) / 2


def probed(program: Program, aim: Aim, n: int, rng: Rng) -> tuple[Spike, Floats, Floats] | None:
    """A spike that goes as far out as the sampler works, with ln|Y| and the log ratio of up to n of its draws."""
    farthest = min(FARTHEST_SHIFT, program.layout.ceiling[aim.part.start] if aim.sign > 0 else math.inf)
    spike, noise = Spike.out_to(farthest, *aim), rng.standard_normal((n, program.layout.dimension))
    ever_longer = np.column_stack([rng.random(n), (np.arange(n) + rng.random(n)) / n])
    z = spike.drawn(np.zeros(n, int), noise, ever_longer, rng)
    runs, used = run(program, z, new_seeds(n, rng), until_failure=True)
    if (sound := int(np.append(np.isnan(runs.scores), True).argmax())) < n:
        if (sound := sound - 1) <= 0:
            return None
        spike = Spike.out_to(float(np.interp(sound / n, np.linspace(0, 1, BINS + 1), spike.edges)), *aim)
    return spike, runs.scores[:sound], -spike.log_densities(z[:sound], used[:sound])[0]


def plain_aims(layout: Layout) -> list[Aim]:
    """A jump each way at each site, in a draw that is otherwise an ordinary one."""
    return [Aim(np.zeros(layout.dimension), part, sign) for part in layout.slices.values() for sign in (-1, 1)]


def aims_of(layout: Layout, mean: Floats) -> Iterator[Aim]:
    """Where one variate of a long site stands out from a region's centre, any other might do as well."""
    for part in (part for part in layout.slices.values() if part.stop - part.start >= LONG):
        base, middle = mean.copy(), np.median(mean[part])
        base[part] = middle
        jumps = mean[part][np.abs(mean[part] - middle) > STANDS_OUT]
        if len(jumps) == 1:
            yield Aim(base, part, int(np.sign(jumps[0])))
