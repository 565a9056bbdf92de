"""The repaired sampler.

A draw is the sum of two parts, since Y = min(Y, cap) + (Y - cap)⁺, and likewise below 0. The first comes from an
ordinary call of the sampler, at its full speed. The second, the *excess*, comes from a steered call under the proposal,
weighted by the density ratio. Steering is slow, so it is done for a random share of the draws, and divided by that.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ris.adaptive.proposal import CONTROLS, Proposal
from ris.audit.running import log_excess, run
from ris.audit.search import FARTHEST_SHIFT
from ris.core.protocols import Draws, Floats, Ints, Rng
from ris.steering.generator import Steered
from ris.steering.meter import Overrun
from ris.steering.runner import MOST_STEPS, NUMBERS_AT_ONCE, Program, lock

ODD = 2e-3  # the chance that ordinary noise passes for odd, by each of two tests
LARGEST_CALL = 8 * NUMBERS_AT_ONCE  # standard normals; a call that needs more is made in parts
LAST_LIMIT = 4 * MOST_STEPS  # steps, for a draw that cannot be done without
DROPPED = (
    "The repaired sampler makes some draws, far out, at which the original raises, is not finite or does not end. They "
    "count as zero, so any part of the mean that lies there is left out"
)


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
        # So far out, the sampler's own rounding is larger than what it computes.
        counts = ((log_weights > -np.inf) | failed) & ~(used & (np.abs(z) > FARTHEST_SHIFT)).any(axis=1)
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
