"""The sampler of Blanchet and Glynn (2008), for ruin under heavy-tailed claims.

With D = claim - premium and y the distance left, v(y) = ∫_y P[D > t] dt/|E D| approximates the ruin probability.
Steps are drawn in proportion to v(y - D), by rejection, and each multiplies Y by w(y)/v(y - D), w(y) = E v(y - D).
Any v would do; what has to be accurate is w - v, which is therefore integrated as a difference.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.checks import between
from ris.core.draws import Draws
from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.walks.families import atoms
from ris.walks.ruin import Ruin, unsettled
from ris.walks.tails import SPACING, IntegratedTail, panels

FINE = 1e-3  # the kernel's tables are linear between points this far apart
LOGIT = 36.0
BANDS = 48
MARGIN = 0.02  # of the envelope, for the spline's overshoot
STEP_CAP = 2_000_000_000
PATHS_PER_STEP = 15


def blanchet_glynn(model: Ruin, k: float = 2, delta: float = 0.9, shift: float | None = None) -> Sampler:
    """BRM-k, if the distance is shifted by a*_k. The shift that was used is in the sampler's ``shift``.

    a*_k is the least a with (w^k - v^k)/(P[D > y]·w^(k-1)) ≤ δ for all y ≥ a. The variance comes from paths of
    probability about 1/reserve, so `ris.estimate` gives no interval from fewer than ``min_draws`` paths.
    """
    unsettled(model)
    tables = Tables.of(model)
    a = (
        tables.least_shift(between("k", k, 1), between("delta", delta, 0, 1))
        if shift is None
        else between("shift", shift, -1e-300)
    )
    arrays, steps = tables.for_kernel(model), (a + model.reserve) / -model._drift

    def sample(n: int, rng: Rng) -> Draws:
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        return Draws(log_y, work=work, capped=n - _paths(*arrays, tables.unit, a, model.reserve, rng, log_y, work))

    block = int(np.clip(1e6 / (1 + steps), 64, 8192))
    return equip(sample, shift=a, min_draws=math.ceil(PATHS_PER_STEP * steps), block_size=block, releases_gil=True)


@dataclass(frozen=True)
class Tables:
    """Functions of u = ln(1 + y/unit)."""

    unit: float
    u: Floats
    log_v: Any
    log_ratio: Floats  # ln(w/v)
    log_jump: Floats  # ln P[D > y]

    @classmethod
    def of(cls, model: Ruin) -> "Tables":
        claim, (premiums, shares) = model.claim, _premium_nodes(model.premium)
        tail = IntegratedTail(claim, model.reserve + float(claim.mean()))
        unit, wide = tail.unit, tail.u[tail.u < math.log1p(model.reserve / tail.unit) + 24]
        z = unit * np.expm1(wide)
        own = special.logsumexp(tail(z[:, None] + premiums), b=shares, axis=1) - math.log(-model._drift)
        smooth = np.append(0, np.flatnonzero(wide >= 10 * SPACING))
        spline = CubicSpline(wide[smooth], np.minimum(own[smooth], 0))

        def log_v(y: Floats) -> Floats:
            return spline(np.minimum(np.log1p(y / unit), wide[-1]))

        # E[v(z - claim)]/v(z) - 1, on panels that shrink towards both ends of the claim's range.
        graded = np.append(0, 0.5 ** np.arange(60, 0, -1.0))
        nodes, weights = (column.ravel() for column in panels(graded))
        low, here = float(claim.support()[0]), log_v(z)
        width = np.maximum(z - low, 0)[:, None]
        with np.errstate(all="ignore"):
            gain = np.exp(claim.logsf(z) - here) * -np.expm1(here)
            for x, rest in ((low + width * nodes, width * (1 - nodes)), (low + width * (1 - nodes), width * nodes)):
                change = log_v(rest) - here[:, None]
                small = x < 1e-4 * z[:, None]  # the difference of two splines would be all rounding
                change = np.where(
                    small, -spline(np.log1p((z[:, None] - x / 2) / unit), 1) * x / (unit + z[:, None] - x / 2), change
                )
                gain += np.nansum(
                    np.where(width > 0, np.exp(claim.logpdf(x)) * np.expm1(change), 0) * width * weights, axis=1
                )
        gain_at = CubicSpline(wide, gain * (1 + z / unit))

        u = wide[(here > log_v(np.array(model.reserve)) - 60) & (wide < wide[-1] - 0.5)]
        y = unit * np.expm1(u)[:, None]
        after = np.minimum(np.log1p((y + premiums) / unit), wide[-1])
        fall = np.where(
            premiums < 1e-4 * y,
            spline((after + u[:, None]) / 2, 1) * np.log1p(premiums / (unit + y)),
            spline(after) - spline(u)[:, None],
        )
        excess = (np.expm1(fall) + np.exp(fall - after) * gain_at(after)) @ shares
        with np.errstate(all="ignore"):
            return cls(
                unit, u, spline, np.log1p(excess), special.logsumexp(claim.logsf(y + premiums), b=shares, axis=1)
            )

    def least_shift(self, k: float, delta: float) -> float:
        """Beyond a distance of 1e7 units, rounding hides a difference that is known to vanish."""
        gap = -np.expm1(-k * self.log_ratio) * np.exp(self.log_v(self.u) + self.log_ratio - self.log_jump) - delta
        over = np.flatnonzero((gap > 0) & (self.u < 16))
        if not len(over):
            return 0.0
        if (last := over[-1]) + 1 == np.count_nonzero(self.u < 16):
            raise ValueError("no shift a*_k exists for these claims: their tail is not heavy enough. Pass shift")
        return self.unit * math.expm1(np.interp(0, gap[[last + 1, last]], self.u[[last + 1, last]]))

    def for_kernel(self, model: Ruin) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        fine = np.arange(0, self.u[-1], FINE)
        by_distance = np.column_stack([self.log_v(fine), CubicSpline(self.u, self.log_ratio)(fine)])
        # A coarser row of bands for each ten points. In a band of claims, v(y - claim) stays below one level.
        u = fine[::10]
        levels = np.minimum(self.log_v(u), 0)[:, None] * np.linspace(1, 0, BANDS)[1:]
        falling = np.maximum.accumulate(by_distance[::-1, 0])
        left = self.unit * np.expm1(np.interp(levels, falling, fine[::-1]))
        edges = np.maximum(self.unit * np.expm1(u)[:, None] - left, 0)
        beyond = np.column_stack([np.ones(len(u)), model.claim.sf(edges), np.zeros(len(u))])
        envelope = np.column_stack([levels, np.zeros(len(u))]) + MARGIN
        mass = -np.diff(beyond) * np.exp(envelope - envelope[:, :1])
        bands = np.stack([mass / mass.sum(axis=1, keepdims=True), beyond[:, 1:], -np.diff(beyond), envelope], axis=2)
        deepest = LOGIT - min(float(model.claim.logsf(self.unit * math.expm1(fine[-1]))), 0)
        values, log_p = atoms(model.premium, 1 << 16)
        premium = values if len(values) else _quantiles(model.premium, LOGIT)
        return by_distance, bands, _quantiles(model.claim, min(deepest, 700)), premium, np.exp(log_p).cumsum()


def _premium_nodes(premium: Any) -> tuple[Floats, Floats]:
    if premium.support()[0] < 0:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are not negative")
    values, log_p = atoms(premium, 4096)
    if len(values):
        return values, np.exp(log_p)
    if hasattr(premium.dist, "logpmf"):
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are continuous, or take few values")
    logit = np.arange(-LOGIT, LOGIT, 0.25)
    return _at_logit(premium, logit), 0.25 * special.expit(logit) * special.expit(-logit)


def _at_logit(law: Any, logit: Floats) -> Floats:
    return np.concatenate([law.ppf(special.expit(logit[logit < 0])), law.isf(special.expit(-logit[logit >= 0]))])


def _quantiles(law: Any, top: float) -> Floats:
    """Against the logit of the distribution function."""
    coarse = np.arange(-LOGIT, top + 0.1, 0.02)
    return CubicSpline(coarse, np.minimum(_at_logit(law, coarse), 1e300))(np.arange(-LOGIT, top, FINE))


@inline
def _quantile(table: Floats, beyond: float) -> float:
    place = min(max((np.log((1 - beyond) / beyond) + LOGIT) / FINE, 0.0), len(table) - 1.001)
    return table[int(place)] + (place - int(place)) * (table[int(place) + 1] - table[int(place)])


@inline
def _read(table: Floats, place: float, column: int) -> float:
    row = int(place)
    return table[row, column] + (place - row) * (table[row + 1, column] - table[row, column])


@kernel
def _paths(
    by_distance: Floats, bands: Floats, claims: Floats, premiums: Floats, cumulative: Floats,
    unit: float, shift: float, reserve: float, rng: Rng, log_y: Floats, work: Floats,
) -> int:  # fmt: skip
    """Returns how many paths ended within the tables and the cap."""
    end, steps = len(by_distance) - 1, 0
    for path in range(len(log_y)):
        y, weight, begun = shift + reserve, 0.0, steps
        place = math.log1p(y / unit) / FINE
        log_v = _read(by_distance, min(place, end - 1), 0)
        while y >= shift:
            if place >= end or steps > STEP_CAP:
                return path
            weight, row, steps = weight + log_v + _read(by_distance, place, 1), bands[int(place) // 10], steps + 1
            while True:
                u, band = rng.random(), 0
                while u >= row[band, 0] and band < BANDS - 1:
                    u, band = u - row[band, 0], band + 1
                after = y - _quantile(claims, row[band, 1] + row[band, 2] * (1 - rng.random()))
                if len(cumulative):
                    after += premiums[min(int(np.searchsorted(cumulative, rng.random())), len(premiums) - 1)]
                else:
                    after += _quantile(premiums, 1 - rng.random())
                place = math.log1p(max(after, 0.0) / unit) / FINE
                log_v = _read(by_distance, min(place, end - 1), 0) if after >= 0 else 0.0
                if rng.standard_exponential() >= row[band, 3] - log_v:
                    break
            y, weight = after, weight - log_v
        log_y[path], work[path] = weight, steps - begun
    return len(log_y)
