"""The sampler of Blanchet and Glynn (2008), for ruin under heavy-tailed claims.

With D = claim - premium and y the distance left, v(y) = ∫_y P[D > t] dt/|E D| approximates the ruin probability.
Steps are drawn in proportion to v(y - D), by rejection, and each multiplies Y by w(y)/v(y - D), w(y) = E v(y - D).
Any v would do. What has to be accurate is w - v, so `JumpTables` integrates it as a difference. A compiled kernel then
walks the paths.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.blocks import draws_per_block
from ris.core.checks import between, not_negative
from ris.core.jit import inline, kernel
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.laws import Law
from ris.walks.heights import excess_table, gauss_nodes
from ris.walks.models import Ruin, check_unsettled

PATHS_PER_STEP = 15  # A path of probability 1/steps carries the variance, and a run should see so many of them.
STEPS_PER_BLOCK = 1e6  # A block is meant to take so many steps.
STEP_CAP = 2_000_000_000  # The paths of one call take at most so many. Those that are left are reported as capped.

# Means over the premium.
LOGIT = 36.0  # Beyond this logit, a probability is lost in rounding beside 1.
LOGIT_SPACING = 0.25  # The nodes for a continuous premium are this far apart in the logit.
MOST_PREMIUM_ATOMS = 4096  # A discrete premium has a node for each value, up to so many.

# The tables of v and w, against u = ln(1 + y/unit).
FIRST_KNOT = (
    0.1  # The spline of v has no knot between 0 and this u, so it is smooth even if the claim's density is not.
)
OVERREACH = 24  # It goes this far in u beyond the reserve.
END_ROOM = 0.5  # The table of w ends this much sooner, to leave room for a premium.
DEPTH = 60  # It also ends where ln v is this far below its value at the reserve.
HALVINGS = 60  # The panels for a claim are halved so often towards each end of its range.
SMALL_MOVE = 1e-4  # Across a smaller share of the distance, a difference in ln v would be all rounding.
TRUSTED_BELOW = 16  # Beyond this u, or 1e7 units, rounding hides a difference w - v that is known to vanish.

# The kernel's arrays. It takes its constants from this file alone, since numba's cache does not see edits in others.
FINE = 1e-3  # They are linear between points this far apart, in u or in the logit.
LAST_LOGIT = 700  # Higher quantiles have a tail that underflows.
BANDS = 48  # Claims are proposed from so many bands, within each of which v(y - claim) stays below one level.
POINTS_PER_ROW = 10  # So many points in u share a row of bands.
MARGIN = 0.02  # A band's level is raised by this in ln v, for the spline's overshoot.
LOG_V, LOG_RATIO = range(2)  # the columns of ``by_distance``
CHANCE, BEYOND, MASS, ENVELOPE = range(4)  # the columns of ``bands``


def blanchet_glynn(model: Ruin, k: float = 2, delta: float = 0.9, shift: float | None = None) -> Sampler:
    """Sample ruin by steps that favour one big claim. The scheme is BRM-k if the distance is shifted by a*_k.

    a*_k is the least a with (w^k - v^k)/(P[D > y]·w^(k-1)) ≤ δ for all y ≥ a. Here D is claim - premium, v(y) is the
    integrated tail of D over its drift, and w(y) = E v(y - D).

    Args:
        model: A walk with regularly varying, lognormal or Weibull claims, and premiums that are not negative.
        k: The moment to bound, above 1.
        delta: δ, between 0 and 1.
        shift: A shift to use in place of a*_k.

    Returns:
        A sampler, with the shift that was used in its ``shift``. The variance comes from paths of probability about
        1/reserve, so `ris.estimate` gives no interval from fewer paths than its ``min_draws``.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.blanchet_glynn(ris.Ruin(stats.lomax(2.5), 2, reserve=100), shift=0)
        >>> sampler.shift, 1100 < sampler.min_draws < 1150
        (0.0, True)

    References:
        Blanchet and Glynn (2008); L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.5.
    """
    check_unsettled(model)
    if shift is None:
        k, delta = between("k", k, 1), between("delta", delta, 0, 1)
    else:
        shift = not_negative("shift", shift)
    tables = JumpTables.of(model)
    if shift is None:
        shift = tables.least_shift(k, delta)
    arrays = _kernel_arrays(tables, model)

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.full(n, -np.inf)
        work = np.zeros(n)
        ended = _walk_paths(*arrays, tables.unit, shift, model.reserve, unsteered(rng), log_y, work)
        return Draws(log_y, work=work, capped=n - ended)

    steps = (shift + model.reserve) / -model.step.drift  # the order of a path's length
    block = draws_per_block(STEPS_PER_BLOCK / (1 + steps))
    return equip(sample, shift=shift, min_draws=math.ceil(PATHS_PER_STEP * steps), block_size=block, releases_gil=True)


@dataclass(frozen=True)
class JumpTables:
    """Functions of u = ln(1 + y/unit), y being the distance left. The arrays hold them at the points ``u``."""

    unit: float
    u: Floats
    log_v: Any  # a spline
    log_ratio: Floats  # ln(w/v)
    log_jump: Floats  # ln P[D > y]

    @classmethod
    def of(cls, model: Ruin) -> "JumpTables":
        """Tabulate from a distance of 0 to far beyond the model's reserve."""
        premiums, shares = _premium_nodes(model.step.premium)
        v = _Approximation(model, premiums, shares)
        is_reached = v.log_at(v.distances) > v.log_at(np.array(model.reserve)) - DEPTH
        u = v.u[is_reached & (v.u < v.u[-1] - END_ROOM)]
        excess = v.step_gains(u, model.step.claim, premiums) @ shares
        y = v.unit * np.expm1(u)[:, None]
        with np.errstate(all="ignore"):
            log_jump = special.logsumexp(model.step.claim.logsf(y + premiums), b=shares, axis=1)
            return cls(v.unit, u, v.spline, np.log1p(excess), log_jump)

    def least_shift(self, k: float, delta: float) -> float:
        """a*_k: the last distance at which (w^k - v^k)/(P[D > y]·w^(k-1)) comes down to δ."""
        gap = -np.expm1(-k * self.log_ratio) * np.exp(self.log_v(self.u) + self.log_ratio - self.log_jump) - delta
        trusted = self.u < TRUSTED_BELOW
        over = np.flatnonzero((gap > 0) & trusted)
        if not len(over):
            return 0.0
        last = over[-1]
        if last + 1 == np.count_nonzero(trusted):
            raise ValueError("no shift a*_k exists for these claims: their tail is not heavy enough. Pass shift")
        crossing = [last + 1, last]
        return self.unit * math.expm1(np.interp(0, gap[crossing], self.u[crossing]))


class _Approximation:
    """v, as a spline of ln v against u, and the relative gains in v that a step brings."""

    def __init__(self, model: Ruin, premiums: Floats, shares: Floats) -> None:
        tail = excess_table(model.step.claim, model.reserve + model.step.claim.mean)
        self.unit = tail.unit
        self.u = tail.u[tail.u < math.log1p(model.reserve / self.unit) + OVERREACH]
        self.distances = self.unit * np.expm1(self.u)
        log_integral = special.logsumexp(tail(self.distances[:, None] + premiums), b=shares, axis=1)
        log_v = np.minimum(log_integral - math.log(-model.step.drift), 0)
        knots = np.append(0, np.flatnonzero(self.u >= FIRST_KNOT))
        self.spline = CubicSpline(self.u[knots], log_v[knots])

    def log_at(self, y: Floats) -> Floats:
        return self.spline(self._u_at(y))

    def step_gains(self, u: Floats, claim: Law, premiums: Floats) -> Floats:
        """E[v(y + premium - claim)]/v(y) - 1, with a row for each point and a column for each premium."""
        # The factor 1 + z/unit, which is exp(u), flattens the gain for the spline.
        scaled_gain = CubicSpline(self.u, self._claim_gains(claim) * (1 + self.distances / self.unit))
        y = self.unit * np.expm1(u)[:, None]
        after = self._u_at(y + premiums)
        by_slope = self.spline((after + u[:, None]) / 2, 1) * np.log1p(premiums / (self.unit + y))
        by_difference = self.spline(after) - self.spline(u)[:, None]
        fall = np.where(premiums < SMALL_MOVE * y, by_slope, by_difference)
        return np.expm1(fall) + np.exp(fall - after) * scaled_gain(after)

    def _claim_gains(self, claim: Law) -> Floats:
        """E[v(z - claim)]/v(z) - 1 at each distance z, on panels that shrink towards both ends of the claim's range."""
        edges = np.append(0, 0.5 ** np.arange(HALVINGS, 0, -1.0))
        nodes, weights = (column.ravel() for column in gauss_nodes(edges))
        z = self.distances[:, None]
        here = self.log_at(self.distances)
        low = float(claim.support[0])
        width = np.maximum(z - low, 0)
        with np.errstate(all="ignore"):
            gain = np.exp(claim.logsf(self.distances) - here) * -np.expm1(here)  # claims beyond z, where v is 1
            for taken, left in ((nodes, 1 - nodes), (1 - nodes, nodes)):
                x = low + width * taken
                by_slope = -self.spline(np.log1p((z - x / 2) / self.unit), 1) * x / (self.unit + z - x / 2)
                by_difference = self.log_at(width * left) - here[:, None]
                rise = np.where(x < SMALL_MOVE * z, by_slope, by_difference)
                integrand = np.where(width > 0, np.exp(claim.log_density(x)) * np.expm1(rise), 0)
                gain += np.nansum(integrand * width * weights, axis=1)
        return gain

    def _u_at(self, y: Floats) -> Floats:
        return np.minimum(np.log1p(y / self.unit), self.u[-1])


def at_logit(law: Law, logit: Floats) -> Floats:
    """Quantiles at logits of the distribution function, accurately in both tails."""
    return law.at_hazard(-special.log_expit(-logit))


def _premium_nodes(premium: Law) -> tuple[Floats, Floats]:
    """Values and weights for taking means over the premium."""
    if premium.support[0] < 0:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are not negative")
    values, log_p = premium.masses(MOST_PREMIUM_ATOMS)
    if len(values):
        return values, np.exp(log_p)
    if premium.discrete:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are continuous, or take few values")
    logit = np.arange(-LOGIT, LOGIT, LOGIT_SPACING)
    return at_logit(premium, logit), LOGIT_SPACING * special.expit(logit) * special.expit(-logit)


def _kernel_arrays(tables: JumpTables, model: Ruin) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The first five arguments of `_walk_paths`."""
    fine = np.arange(0, tables.u[-1], FINE)
    log_v = tables.log_v(fine)
    by_distance = np.column_stack([log_v, CubicSpline(tables.u, tables.log_ratio)(fine)])
    bands = _bands(model.step.claim, tables.unit, fine, log_v)
    log_farthest = min(float(model.step.claim.logsf(tables.unit * math.expm1(fine[-1]))), 0)
    claims = at_logit(model.step.claim, np.arange(-LOGIT, min(LOGIT - log_farthest, LAST_LOGIT), FINE))
    values, log_p = model.step.premium.masses(MOST_PREMIUM_ATOMS)
    premiums = values if len(values) else at_logit(model.step.premium, np.arange(-LOGIT, LOGIT, FINE))
    return by_distance, bands, claims, premiums, np.exp(log_p).cumsum()


def _bands(claim: Law, unit: float, fine: Floats, log_v: Floats) -> Floats:
    """At each distance, divide the claims where they raise ln v by equal amounts on its way to 0."""
    u = fine[::POINTS_PER_ROW]
    zeros, ones = np.zeros(len(u)), np.ones(len(u))
    levels = np.minimum(log_v[::POINTS_PER_ROW], 0)[:, None] * np.linspace(1, 0, BANDS)[1:]
    ascending = np.maximum.accumulate(log_v[::-1])
    distance_left = unit * np.expm1(np.interp(levels, ascending, fine[::-1]))
    edges = np.maximum(unit * np.expm1(u)[:, None] - distance_left, 0)
    beyond = np.column_stack([ones, claim.sf(edges), zeros])
    mass = -np.diff(beyond)
    envelope = np.column_stack([levels, zeros]) + MARGIN
    weight = mass * np.exp(envelope - envelope[:, :1])
    return np.stack([weight / weight.sum(axis=1, keepdims=True), beyond[:, 1:], mass, envelope], axis=2)


@inline
def _quantile(table: Floats, beyond: float) -> float:
    """The value that is exceeded with this probability."""
    logit = np.log((1 - beyond) / beyond)
    place = min(max((logit + LOGIT) / FINE, 0.0), len(table) - 1.0)
    at = min(int(place), len(table) - 2)
    return table[at] + (place - at) * (table[at + 1] - table[at])


@inline
def _read(table: Floats, place: float, column: int) -> float:
    row = int(place)
    return table[row, column] + (place - row) * (table[row + 1, column] - table[row, column])


@kernel
def _walk_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    by_distance: Floats,
    bands: Floats,
    claims: Floats,
    premiums: Floats,
    cumulative: Floats,
    unit: float,
    shift: float,
    reserve: float,
    rng: Rng,
    log_y: Floats,
    work: Floats,
) -> int:
    """Walk each path until it is ruined.

    Args:
        by_distance: ln v and ln(w/v), with a row for each multiple of FINE in u = ln(1 + y/unit).
        bands: For each POINTS_PER_ROW of those rows and each band of claims: the chance of proposing it, the
            claim's probability beyond it and within it, and a bound on ln v after a claim in it.
        claims: The claim's quantiles, at logits that start from -LOGIT and are FINE apart.
        premiums: The premium's values if it is discrete, and else its quantiles in the same way.
        cumulative: The distribution function at those values; empty for a continuous premium.
        unit: The scale of u.
        shift: The distance below which a path is ruined.
        reserve: How far above the shift a path starts.
        rng: The stream.
        log_y: Receives each path's ln Y.
        work: Receives each path's number of steps.

    Returns:
        How many paths ended within the tables and the cap.
    """
    end = len(by_distance) - 1
    steps = 0
    for path in range(len(log_y)):
        steps_before = steps
        log_l = 0.0
        y = shift + reserve
        place = math.log1p(y / unit) / FINE
        log_v = _read(by_distance, min(place, end - 1), LOG_V)
        while y >= shift:
            if place >= end or steps > STEP_CAP:
                return path
            steps += 1
            log_l = log_l + log_v + _read(by_distance, place, LOG_RATIO)
            row = bands[int(place) // POINTS_PER_ROW]
            while True:  # propose steps until one is accepted
                u = rng.random()
                band = 0
                while u >= row[band, CHANCE] and band < BANDS - 1:
                    u -= row[band, CHANCE]
                    band += 1
                after = y - _quantile(claims, row[band, BEYOND] + row[band, MASS] * (1 - rng.random()))
                if len(cumulative):
                    after += premiums[min(int(np.searchsorted(cumulative, rng.random())), len(premiums) - 1)]
                else:
                    after += _quantile(premiums, 1 - rng.random())
                place = math.log1p(max(after, 0.0) / unit) / FINE
                log_v = _read(by_distance, min(place, end - 1), LOG_V) if after >= 0 else 0.0
                if rng.standard_exponential() >= row[band, ENVELOPE] - log_v:
                    break
            y = after
            log_l -= log_v
        log_y[path] = log_l
        work[path] = steps - steps_before
    return len(log_y)
