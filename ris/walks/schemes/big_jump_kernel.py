"""The compiled paths of the Blanchet-Glynn sampler, and the arrays that they read.

The kernel takes its constants from this file alone, since numba's cache does not see edits in others.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Rng
from ris.laws import Law
from ris.walks.laws.families import atoms
from ris.walks.models.ruin import Ruin
from ris.walks.schemes.big_jump_tables import LOGIT, MOST_PREMIUM_ATOMS, Tables, at_logit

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


def kernel_arrays(tables: Tables, model: Ruin) -> tuple[Floats, Floats, Floats, Floats, Floats]:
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
