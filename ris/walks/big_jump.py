"""The sampler of Blanchet and Glynn (2008), for ruin under heavy-tailed claims.

With D = claim - premium and y the distance left, v(y) = ∫_y P[D > t] dt/|E D| approximates the ruin probability.
Steps are drawn in proportion to v(y - D), by rejection, and each multiplies Y by w(y)/v(y - D), w(y) = E v(y - D).
`big_jump_tables` computes v and w, and `big_jump_kernel` walks the paths.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.checks import between
from ris.core.jit import inline, kernel
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.laws import Law
from ris.walks.families import atoms
from ris.walks.heights import EVEN_FROM, integrated_tail, panels
from ris.walks.models import Ruin, check_unsettled

# The functions v and w of the Blanchet-Glynn sampler, by quadrature.
#
# Any v would do; what has to be accurate is w - v, which is therefore integrated as a difference.

LOGIT = 36.0  # beyond this logit, a probability is lost in rounding beside 1
LOGIT_SPACING = 0.25  # of the nodes for a continuous premium
MOST_PREMIUM_ATOMS = 4096  # a discrete premium has a node for each value, up to this many

OVERREACH = 24  # v is tabulated this far in u beyond the reserve
DEPTH = 60  # w is tabulated until ln v is this far below its value at the reserve,
END_ROOM = 0.5  # and ends this far in u before v does, to leave room for a premium
HALVINGS = 60  # of the panels, towards each end of a claim's range
SMALL_MOVE = 1e-4  # of the distance; across less, the difference of two values of ln v would be all rounding
TRUSTED_BELOW = 16  # in u, or 1e7 units: further out, rounding hides a difference w - v that is known to vanish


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
        tail = integrated_tail(model.step.claim, model.reserve + model.step.claim.mean)
        self.unit = tail.unit
        self.u = tail.u[tail.u < math.log1p(model.reserve / self.unit) + OVERREACH]
        self.distances = self.unit * np.expm1(self.u)
        log_integral = special.logsumexp(tail(self.distances[:, None] + premiums), b=shares, axis=1)
        log_v = np.minimum(log_integral - math.log(-model.step.drift), 0)
        knots = np.append(0, np.flatnonzero(self.u >= EVEN_FROM))  # without the graded ones, the spline is smooth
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
        nodes, weights = (column.ravel() for column in panels(edges))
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
    """Quantiles at ascending logits of the distribution function, accurately in both tails."""
    lower = law.ppf(special.expit(logit[logit < 0]))
    upper = law.isf(special.expit(-logit[logit >= 0]))
    return np.concatenate([lower, upper])


def _premium_nodes(premium: Law) -> tuple[Floats, Floats]:
    """Values and weights for taking means over the premium."""
    if premium.support[0] < 0:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are not negative")
    values, log_p = atoms(premium, MOST_PREMIUM_ATOMS)
    if len(values):
        return values, np.exp(log_p)
    if premium.discrete:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are continuous, or take few values")
    logit = np.arange(-LOGIT, LOGIT, LOGIT_SPACING)
    return at_logit(premium, logit), LOGIT_SPACING * special.expit(logit) * special.expit(-logit)


# The compiled paths of the Blanchet-Glynn sampler, and the arrays that they read.
#
# The kernel takes its constants from this file alone, since numba's cache does not see edits in others.

FINE = 1e-3  # the kernel's tables are linear between points this far apart
STEP_CAP = 2_000_000_000  # for all the paths of one call; those that are left are reported as capped

# The columns of ``by_distance``.
LOG_V, LOG_RATIO = range(2)

# Claims are proposed by bands. Within a band, v(y - claim) stays below one level.
BANDS = 48
POINTS_PER_ROW = 10  # of the fine table, that share a row of bands
MARGIN = 0.02  # of the envelope, for the spline's overshoot
CHANCE, BEYOND, MASS, ENVELOPE = range(4)  # the columns of ``bands``

# Tables of quantiles, against the logit of the distribution function.
FIRST_LOGIT = -36.0  # lower quantiles have a probability that is lost in rounding beside 1
LAST_LOGIT = 700  # higher ones have a tail that underflows
COARSE = 0.02  # SciPy computes quantiles this far apart, and a spline fills in the rest
COARSE_OVERREACH = 0.1  # so that the spline never extrapolates
LARGEST_QUANTILE = 1e300  # stands in for one that overflows
END_GAP = 1.001  # a place stays this far below a table's length, so that there is always a next point


def kernel_arrays(tables: JumpTables, model: Ruin) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The first five arguments of `walk_paths`."""
    fine = np.arange(0, tables.u[-1], FINE)
    log_v = tables.log_v(fine)
    by_distance = np.column_stack([log_v, CubicSpline(tables.u, tables.log_ratio)(fine)])
    bands = _bands(model.step.claim, tables.unit, fine, log_v)
    log_farthest = min(float(model.step.claim.logsf(tables.unit * math.expm1(fine[-1]))), 0)
    claims = _quantiles(model.step.claim, min(LOGIT - log_farthest, LAST_LOGIT))
    values, log_p = atoms(model.step.premium, MOST_PREMIUM_ATOMS)
    premiums = values if len(values) else _quantiles(model.step.premium, LOGIT)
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


def _quantiles(law: Law, top: float) -> Floats:
    coarse = np.arange(FIRST_LOGIT, top + COARSE_OVERREACH, COARSE)
    spline = CubicSpline(coarse, np.minimum(at_logit(law, coarse), LARGEST_QUANTILE))
    return spline(np.arange(FIRST_LOGIT, top, FINE))


@inline
def _quantile(table: Floats, beyond: float) -> float:
    """The value that is exceeded with this probability."""
    logit = np.log((1 - beyond) / beyond)
    place = min(max((logit - FIRST_LOGIT) / FINE, 0.0), len(table) - END_GAP)
    at = int(place)
    return table[at] + (place - at) * (table[at + 1] - table[at])


@inline
def _read(table: Floats, place: float, column: int) -> float:
    row = int(place)
    return table[row, column] + (place - row) * (table[row + 1, column] - table[row, column])


@kernel
def walk_paths(  # noqa: PLR0917 (a kernel takes its arrays one by one)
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
        claims: The claim's quantiles, at logits that start from FIRST_LOGIT and are FINE apart.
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


JUST_BELOW_ZERO = -1e-300  # an open lower bound that admits a shift of 0
PATHS_PER_STEP = 15  # a path of probability 1/steps carries the variance, and a run should see so many of them
STEPS_PER_BLOCK = 1e6  # sets the paths in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 64, 8192
UNSEEN_PATHS = 20  # with no shift, the error allows for so many typical draws' worth of paths that were not seen
DRAWS_PER_PRECISION = 100  # times 1/rel_error draws keep that allowance to a fifth of the error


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
        shift = between("shift", shift, JUST_BELOW_ZERO)
    tables = JumpTables.of(model)
    if shift is None:
        shift = tables.least_shift(k, delta)
    arrays = kernel_arrays(tables, model)

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.full(n, -np.inf)
        work = np.zeros(n)
        ended = walk_paths(*arrays, tables.unit, shift, model.reserve, unsteered(rng), log_y, work)
        return Draws(log_y, work=work, capped=n - ended)

    steps = (shift + model.reserve) / -model.step.drift  # the order of a path's length
    block = int(np.clip(STEPS_PER_BLOCK / (1 + steps), SMALLEST_BLOCK, LARGEST_BLOCK))
    return equip(sample, shift=shift, min_draws=math.ceil(PATHS_PER_STEP * steps), block_size=block, releases_gil=True)


def unshifted(model: Ruin, n: int | None, rel_error: float | None) -> tuple[Sampler, float]:
    """The sampler with no shift, and the relative error to allow for paths that a run of this size may not see.

    No shift gives the least variance, but much of it lies in such paths.
    """
    sampler = blanchet_glynn(model, shift=0)
    if n and not rel_error:
        return sampler, UNSEEN_PATHS / n
    draws = max(vars(sampler)["min_draws"], DRAWS_PER_PRECISION / (rel_error or 1))
    if n is None:
        equip(sampler, min_draws=math.ceil(draws))
    return sampler, UNSEEN_PATHS / draws
