"""Mergeable summaries of draws, in memory that does not grow with their number.

Sums are kept for Z = Y·exp(-shift), where the shift is the largest ln|Y| seen, so nothing under- or overflows.
The variance merges about running means (Chan, Golub and LeVeque, 1979), so a tiny one is not lost to cancellation.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ris.core.logs import LOG_SAFE, log
from ris.core.protocols import Draws, Floats

TAIL = 1025  # So many of the largest draws are kept, which is a threshold and 1024 above it.
THINNING = 32  # A second tail is kept of one draw in so many, to see how the tail changes with n.
SIEVE = 16  # One draw in so many sets a bar for the tail, since partitioning many equal draws is slow.
HEAD = 1 << 16  # So many draws at the start of a run are searched for repeats.
MOST_PRODUCTS = 16  # Whole powers up to this are quicker by multiplication than through a logarithm.


@dataclass(frozen=True)
class Wanted:
    """Which sums to keep, beyond the mean, the variance and the tail."""

    orders: tuple[float, ...] = ()  # Σ|Y|^k
    centred: tuple[float, ...] = ()  # Σ|Y - the block's mean|^k
    audit: bool = False  # the thinned tail, the head and the moments of the work
    likelihood: bool = False  # the moments of the likelihood ratio
    batch: int = 0  # a row of (ln|mean|, sign, standard error over |mean|) for each batch of this size


@dataclass(frozen=True, eq=False)
class Moments:
    """All that is kept of some draws. The sums are of Z = Y·exp(-shift)."""

    n: int
    hits: int  # draws that are not 0
    shift: float  # the largest ln|Y|
    mean: float  # of Z
    squares: float  # Σ(Z - mean)²
    powers: dict[float, float]  # Σ|Z|^k, by k
    centred: dict[float, float]  # Σ|Z - its block's mean|^k, by k
    top: Floats  # the largest |Z|, in no order
    binary: bool  # every Y is 0 or 1
    signed: bool  # some Y is negative
    weighted: bool = False  # some likelihood ratio differs from 1
    capped: int = 0  # paths that were cut short
    work: "Moments | None" = None
    likelihood: "Moments | None" = None
    thin_top: Floats = field(default_factory=lambda: np.empty(0))  # as top, among every THINNING-th draw
    head: Floats = field(default_factory=lambda: np.empty(0))  # the first draws, as the sampler gave them
    rows: Floats = field(default_factory=lambda: np.empty((0, 3)))  # one for each batch: see Wanted.batch

    @property
    def log_mean(self) -> float:
        """ln|mean of Y|."""
        return self.shift + log(abs(self.mean))

    @property
    def relative_variance(self) -> float:
        """The variance of one draw over the squared mean; inf where it cannot be estimated."""
        return self.squares / (self.n - 1) / self.mean**2 if self.mean**2 and self.n > 1 else math.inf

    @property
    def relative_error(self) -> float:
        """The standard error of the mean, over the mean."""
        return math.sqrt(self.relative_variance / self.n)

    @property
    def effective_size(self) -> float:
        """(ΣY)²/ΣY²."""
        return (self.n * self.mean) ** 2 / (self.squares + self.n * self.mean**2) if self.hits else 0.0

    def log_moment(self, k: float) -> float:
        """ln of the mean of |Y|^k. Needs the order k."""
        return k * self.shift + log(self.powers[k] / self.n)

    def effective_size_of(self, k: float, centred: bool = False) -> float:
        """How many draws carry the moment of order k. Needs the orders k and 2k."""
        sums = self.centred if centred else self.powers
        return sums[k] ** 2 / sums[2 * k] if sums[2 * k] else 0.0

    def merge(self, other: "Moments") -> "Moments":
        """The moments of these draws followed by the other's."""
        shift = max(self.shift, other.shift)
        # a and b bring the two sides to the common shift.
        a, b = (math.exp(part.shift - shift) if part.hits else 0.0 for part in (self, other))
        n = self.n + other.n
        gap = b * other.mean - a * self.mean
        return Moments(
            n=n,
            hits=self.hits + other.hits,
            shift=shift,
            mean=a * self.mean + gap * other.n / n,
            squares=a * a * self.squares + b * b * other.squares + gap * gap * self.n * other.n / n,
            powers={k: a**k * total + b**k * other.powers[k] for k, total in self.powers.items()},
            centred={k: a**k * total + b**k * other.centred[k] for k, total in self.centred.items()},
            top=_largest(np.concatenate([a * self.top, b * other.top])),
            binary=self.binary and other.binary,
            signed=self.signed or other.signed,
            weighted=self.weighted or other.weighted,
            capped=self.capped + other.capped,
            work=self.work and other.work and self.work.merge(other.work),
            likelihood=self.likelihood and other.likelihood and self.likelihood.merge(other.likelihood),
            thin_top=_largest(np.concatenate([a * self.thin_top, b * other.thin_top])),
            head=np.concatenate([self.head, other.head])[:HEAD] if len(other.head) else self.head,
            rows=np.concatenate([self.rows, other.rows]),
        )


def summarise(draws: Draws | Floats, wanted: Wanted, start: int = 0, tail: bool = True) -> Moments:
    """Summarise one block, whose first draw is number ``start`` of its run. BLAS is avoided: threads reorder sums."""
    z, shift, hits = _scaled(draws)
    signed = not isinstance(draws, Draws) and bool(z.min() < 0)
    size = np.abs(z) if signed else z
    mean = float(z.sum()) / len(z)
    deviation = z - mean
    square = deviation * deviation
    extras: dict[str, object] = {}
    if isinstance(draws, Draws):
        extras.update(capped=draws.capped, weighted=draws.log_l is not None and _any_nonzero(draws.log_l))
        if wanted.audit and draws.work is not None:
            extras["work"] = summarise(draws.work, Wanted(), tail=False)
        if wanted.likelihood and draws.log_l is not None:
            extras["likelihood"] = summarise(Draws(draws.log_l), Wanted(centred=(2, 3)), tail=False)
    if wanted.audit:
        extras["thin_top"] = _largest(size[::THINNING])
        if start < HEAD:
            extras["head"] = (draws.log_y if isinstance(draws, Draws) else draws)[: HEAD - start].copy()
    if wanted.batch:
        extras["rows"] = _batches(z, shift, wanted.batch)
    return Moments(
        n=len(z),
        hits=hits,
        shift=shift,
        mean=mean,
        squares=float(square.sum()),
        powers=_power_sums(size * size, wanted.orders) if wanted.orders else {},
        centred=_power_sums(square, wanted.centred),
        top=_largest(size) if tail else np.empty(0),
        binary=not hits or (shift == 0 and int(np.count_nonzero(z == 1)) == hits),
        signed=signed,
        **extras,  # type: ignore[arg-type]
    )


def _scaled(draws: Draws | Floats) -> tuple[Floats, float, int]:
    """Z, the shift, and the number of hits."""
    if isinstance(draws, Draws):
        shift = float(draws.log_y.max())
        if shift == -math.inf:
            return np.zeros(len(draws)), shift, 0
        # exp is many times slower on arguments that underflow, and such draws add nothing to any sum.
        z = draws.log_y - shift
        counts = z > -LOG_SAFE
        np.exp(np.maximum(z, -LOG_SAFE, out=z), out=z)
        z *= counts
        return z, shift, int(np.count_nonzero(draws.log_y > -np.inf))
    scale = max(float(draws.max()), -float(draws.min()))
    return draws / (scale or 1.0), log(scale), int(np.count_nonzero(draws != 0))


def _any_nonzero(values: Floats) -> bool:
    """The first value usually settles it, which saves a pass."""
    return bool(values[0] != 0 or (values != 0).any())


def _power_sums(square: Floats, orders: tuple[float, ...]) -> dict[float, float]:
    """Σ|z|^k from z². Whole orders are products; the rest share one logarithm."""
    powers: dict[float, Floats] = {2: square}
    log_square = None

    def power(k: float) -> Floats:
        if k not in powers:
            powers[k] = np.sqrt(square) if k == 1 else power(k - 2) * square
        return powers[k]

    sums = {}
    for k in orders:
        if k == int(k) and 1 <= k <= MOST_PRODUCTS:
            sums[k] = float(power(k).sum())
        else:
            if log_square is None:
                log_square = np.log(square[square > 0])
            sums[k] = float(np.exp(np.maximum(log_square * (k / 2), -LOG_SAFE)).sum())
    return sums


def _largest(values: Floats) -> Floats:
    """The TAIL largest values, copied so that the block can be freed."""
    if len(values) > SIEVE * TAIL:
        bar = np.sort(values[::SIEVE])[-2 * TAIL // SIEVE]
        values = above if len(above := values[values > bar]) >= TAIL else values
    return values.copy() if len(values) <= TAIL else np.partition(values, -TAIL)[-TAIL:].copy()


def _batches(z: Floats, shift: float, size: int) -> Floats:
    """The rows that `Wanted.batch` describes. An incomplete last batch is left out."""
    batches = z[: len(z) // size * size].reshape(-1, size)
    mean = batches.mean(axis=1)
    error = batches.std(axis=1, ddof=1) / math.sqrt(size)
    with np.errstate(divide="ignore"):
        return np.column_stack([shift + np.log(np.abs(mean)), np.sign(mean), error / np.where(mean, np.abs(mean), 1)])
