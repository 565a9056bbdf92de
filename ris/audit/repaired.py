"""The repaired sampler.

A draw is the sum of two parts, since Y = min(Y, cap) + (Y - cap)⁺, and likewise below 0. The first comes from an
ordinary call of the sampler, at its full speed. The second, the *excess*, comes from a steered call under the proposal,
weighted by the density ratio. Steering is slow, so it is done for a random share of the draws, and divided by that.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ris.adaptive.proposal import CONTROLS, MixturePart, Proposal
from ris.audit.cells import LONG_SITE
from ris.audit.search import FARTHEST_SHIFT
from ris.audit.shifts import log_excess
from ris.core.logs import log_sum
from ris.core.protocols import Draws, Floats, Ints, Mask, Rng
from ris.steering.checks import new_seeds
from ris.steering.generator import Steered
from ris.steering.layout import Layout
from ris.steering.meter import Meter, Overrun
from ris.steering.runner import MOST_STEPS, NUMBERS_AT_ONCE, Program, Runs, lock

ODD = 2e-3  # Ordinary noise passes for odd with this chance, by each of two tests.
LARGEST_CALL = 8 * NUMBERS_AT_ONCE  # A call that needs more standard normals is made in parts.
LAST_LIMIT = 4 * MOST_STEPS  # A draw that cannot be done without may take so many steps.

NEAREST = 1.5  # A spike's shortest jump is so many standard deviations.
BINS = 96  # The length of its jump falls in one of so many bins, which are even in the logarithm.
EVEN_SHARE = 0.5  # This share of the jumps is spread over all bins, wherever the mean seems to lie.
STANDS_OUT = 2.5  # A variate has jumped if it lies so many standard deviations from the others of its site.

DROPPED = (
    "The repaired sampler makes some draws, far out, at which the original raises, is not finite or does not end. They "
    "count as zero, so any part of the mean that lies there is left out"
)


def run(program: Program, z: Floats, seeds: Ints, until_failure: bool = False) -> tuple[Runs, Mask]:
    """The runs, and the coordinates that each is weighted on. Unlike a search, it skips none, unless ``until_failure``.

    A block cannot show what each of its rows read. So where blocks are used, every draw is weighted on all of z.
    """
    own = replace(program, meter=Meter(), allowance=math.inf, unplaced={}, stops_at_failure=until_failure)
    runs = own(z, seeds)
    if own.unplaced and not (own.bypassed or runs.counts.any()):
        raise ValueError("the sampler's code, or the version of Python, is not the one that it was repaired with")
    return runs, program.layout.used(runs.counts) | program.in_blocks


def is_in_reach(z: Floats, used: Mask) -> Mask:
    """Which draws count. Further out, the sampler's own rounding is larger than what it computes."""
    return np.asarray(~(used & (np.abs(z) > FARTHEST_SHIFT)).any(axis=1))


class Aim(NamedTuple):
    """What a spike does, apart from the length of its jump."""

    base: Floats
    part: slice
    sign: int


@dataclass(frozen=True, eq=False)
class Spike(MixturePart):
    """A law that sends any one coordinate of ``part`` far out, to ``sign`` times a length that is uniform within a bin.

    The others are normal about ``base``, with the spread 1. It does two things that normal laws cannot. Its tail falls
    as 1/z, which tames weights that grow without end. And it covers the same big jump at every step of a long path.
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


def probed_spike(program: Program, aim: Aim, n: int, rng: Rng) -> tuple[Spike, Floats, Floats] | None:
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
    for part in (part for part in layout.slices.values() if part.stop - part.start >= LONG_SITE):
        base, middle = mean.copy(), np.median(mean[part])
        base[part] = middle
        jumps = mean[part][np.abs(mean[part] - middle) > STANDS_OUT]
        if len(jumps) == 1:
            yield Aim(base, part, int(np.sign(jumps[0])))


@dataclass(frozen=True, eq=False)
class Repaired:
    """A sampler ``(n, rng)``. The two bars are on the log density ratio of a steered draw that fails."""

    program: Program
    proposal: Proposal
    log_cap: float
    rate: float  # the share of ordinary noise that is steered
    log_needed: float  # above it the draw is needed, and its failure is an error
    log_doubtful: float  # above it the draw could matter, and its failure is a warning
    block_size: int
    min_draws: int = 0
    log_truth: float | None = None
    bias: str | None = None

    def __repr__(self) -> str:
        return f"ris.repair({self.program.sampler!r})"

    def __call__(self, n: int, rng: Rng) -> Draws | Floats:
        """n independent draws, in the form in which the original returns them."""
        with lock:
            ordinary = self.program.sampler(n, rng)
            size = max(LARGEST_CALL // self.program.layout.dimension, self.block_size)
            parts = [self._excess(min(size, n - done), rng) for done in range(0, max(n, 1), size)]
        log_extra, sign, work = np.concatenate(parts, axis=1)
        # A draw that is not finite stays so, to be reported as the original's would be.
        with np.errstate(all="ignore"):
            if isinstance(ordinary, Draws):
                body = np.where(ordinary.log_y < np.inf, np.minimum(ordinary.log_y, self.log_cap), ordinary.log_y)
                total = None if ordinary.work is None else ordinary.work + work
                return Draws(np.logaddexp(body, log_extra), ordinary.log_l, total, capped=ordinary.capped)
            y, cap = np.asarray(ordinary, float).reshape(n), np.exp(self.log_cap)
            return np.where(np.isfinite(y), np.clip(y, -cap, cap), y) + sign * np.exp(log_extra)

    def _excess(self, n: int, rng: Rng) -> Floats:
        """Three rows: ln of the size of each draw's weighted excess, its sign, and its work."""
        noise = self._noise(n, rng)
        controls = rng.standard_normal((n, CONTROLS))
        gate = rng.standard_normal(n)
        # The bits of a normal variate make a seed, and an audit can steer those where it cannot steer an integer.
        seeds = rng.standard_normal(n).view(np.uint64)
        chance = self._chances(noise)
        result, rows = np.zeros((3, n)), np.flatnonzero(special.ndtr(gate) <= chance)
        result[0] = -np.inf
        if len(rows):
            blurring = np.random.default_rng([int(seeds[rows[0]]), 2])
            uniforms = special.ndtr(controls[rows])
            # Both tails choose the sampler's own law, which comes first, so that an audit of the repair is led there.
            uniforms[:, 0] = 2 * special.ndtr(-np.abs(controls[rows, 0]))
            with np.errstate(all="ignore"):
                z = self.proposal.drawn(noise[rows], uniforms, blurring)
                result[:, rows] = self._weighted(z, seeds[rows])
            result[0] -= np.log(chance)
        return result

    def _noise(self, n: int, rng: Rng) -> Floats:
        """Standard normals, which an audit sees as the original's sites over again."""
        if not isinstance(rng, Steered):
            return rng.standard_normal((n, self.program.layout.dimension))
        parts = []
        for site, (length, period, _) in self.program.layout.rooms.items():
            shape = (n, length) if length % period else (n, length // period, period)
            parts.append(rng.supply(f"{site.method} of line {site.line}, drawn again", shape).reshape(n, length))
        return np.hstack(parts)

    def _chances(self, noise: Floats) -> Floats:
        """The chance that each row is steered. Odd noise always is, which keeps what a repair missed open to audit."""
        if self.rate == 1:
            return np.ones(len(noise))
        layout = self.program.layout
        sums = np.add.reduceat(noise, layout.lengths.cumsum() - layout.lengths, axis=1) / np.sqrt(layout.lengths)
        is_odd = [np.abs(x).max(axis=1) > -special.ndtri(ODD / 2 / x.shape[1]) for x in (noise, sums)]
        return np.where(is_odd[0] | is_odd[1], 1.0, self.rate)

    def _weighted(self, z: Floats, seeds: Ints, is_retry: bool = False) -> Floats:
        ran, used = run(replace(self.program, limit=LAST_LIMIT) if is_retry else self.program, z, seeds)
        log_weights, failed = log_excess(ran.scores, self.log_cap), np.isnan(ran.scores)
        counts = ((log_weights > -np.inf) | failed) & is_in_reach(z, used)
        log_ratio = np.full(len(z), -np.inf)
        if counts.any():
            log_ratio[counts] = self.proposal.log_ratio(z[counts], used[counts])
        result = np.array([log_weights + log_ratio, np.where(ran.negative, -1.0, 1.0), np.nan_to_num(ran.work)])
        for row in np.flatnonzero(failed & (log_ratio > self.log_needed)).tolist():
            if is_retry or not isinstance(ran.errors.get(row), Overrun):
                _refuse(ran.errors.get(row))
            result[:, [row]] = self._weighted(z[[row]], seeds[[row]], is_retry=True)
        if (failed & (log_ratio > self.log_doubtful) & (log_ratio <= self.log_needed)).any():
            warnings.warn(f"{DROPPED}.", stacklevel=1)
        return result


def _refuse(error: BaseException | None) -> None:
    fault = "does not end" if isinstance(error, Overrun) else f"raises {error!r}" if error else "is not finite"
    hint = "" if error else " If Y overflows there, return ris.Draws."
    raise ValueError(
        f"the original sampler {fault} at a draw that the repair needs, since part of the mean may lie there.{hint}"
    ) from (error if isinstance(error, Exception) else None)
