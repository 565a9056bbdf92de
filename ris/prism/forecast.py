"""Forecasts a distance at a later time, so that splitting rewards what will bring the target near by then.

The count at the end of a cascade says little early on, when the molecules upstream decide. The forecast of a distance d
is -ln V/θ, where V(x, s) = E[exp(-θ·d) after a time s | x] (Dean and Dupuis, 2009, on such subsolutions). ln V is taken
to be linear in d and in the variables, with coefficients w(s). Then the backward equation says that ln V grows at
Σ rate·(exp(w·jump) - 1), which is fitted by least squares on a pilot's states. That is exact for reactions of first
order. V at the start bounds the chance of d ≤ 0, and θ is chosen to make that bound least.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ris.core.protocols import Floats, Ints, Rng
from ris.prism.listing import successors
from ris.prism.paths import Paths, Route

FITTED_STATES = 512  # The fit takes so many of the pilot's states.
MOST_SUCCESSORS = 1 << 16  # It takes fewer if they lead to more states than this.
MOST_VARIABLES = 64  # Each adds to the cost of every step, so only those that vary most are used.
KNOTS = 256  # The coefficients are kept at so many times.
TWISTS = 1.2 ** np.arange(45)  # These are tried in turn for θ times the distance at the start.
LEAST_GAIN = 0.01  # The search ends when ln of the bound falls by less.
MOST_EVALUATIONS = 5000  # An equation that takes more has run away, as it does when θ is too large.
TOLERANCE = 1e-4  # The coefficients only steer, so they need no more accuracy.


class _Fit(NamedTuple):
    """The features of a state are 1, its distance and some variables."""

    variables: Ints
    start: Floats  # the features of the start
    jumps: Floats  # the different changes that a transition makes to the features
    weights: sparse.csr_array  # of each jump in each state
    projection: Floats  # from a number for each state to the coefficients that fit best
    has_rates: bool


def forecast(paths: Paths, register: int, records: Floats, due: float, rng: Rng) -> Route | None:
    """The route that forecasts the register at the time ``due``, or None if no θ gives one."""
    if (fit := _fitted(paths, register, records, rng)) is None:
        return None
    least, route = math.inf, None
    for twist in TWISTS / max(fit.start[1], 1):
        if (table := _coefficients(fit, twist, due)) is None or not table[-1] @ fit.start < least - LEAST_GAIN:
            break
        least, route = table[-1] @ fit.start, Route(register, due, fit.variables, -table / twist)
    return route


def _fitted(paths: Paths, register: int, records: Floats, rng: Rng) -> _Fit | None:
    question = paths.question
    if question.window.first:
        question = replace(question, target=question.scope.circuit.zero)
    pool = rng.permutation(np.unique(records[:, : len(question.start)], axis=0))[:FITTED_STATES]
    matrix, states = successors(question, pool, MOST_SUCCESSORS)
    if not len(moving := np.flatnonzero(np.diff(matrix.indptr))):
        return None
    spread = pool.std(axis=0)
    variables = np.argsort(-spread)[: min(np.count_nonzero(spread), MOST_VARIABLES)].astype(np.uint32)
    states = np.vstack([states, question.start])
    distances = [paths.program.registers(state)[register] for state in states]
    features = np.column_stack([np.ones(len(states)), distances, states[:, variables]])
    if not np.isfinite(features).all():
        return None
    edges = matrix[moving].tocoo()
    jumps, kind = np.unique(features[edges.col] - features[moving[edges.row]], axis=0, return_inverse=True)
    totals = 1 if question.has_rates else edges.sum(axis=1)[edges.row]
    weights = sparse.csr_array((edges.data / totals, (edges.row, kind.ravel())))
    mean = features[moving].mean(axis=0)
    projection = np.linalg.pinv(features[moving] - mean, rcond=TOLERANCE**2)
    projection[0] = 1 / len(moving) - mean[1:] @ projection[1:]
    return _Fit(variables, features[-1], jumps, weights, projection, question.has_rates)


def _coefficients(fit: _Fit, twist: float, due: float) -> Floats | None:
    """Those of ln V at each knot, or None if they run away."""
    from scipy.integrate import solve_ivp

    evaluations = itertools.count()

    def growth(_: float, coefficients: Floats) -> Floats:
        if next(evaluations) > MOST_EVALUATIONS:
            raise FloatingPointError
        change = fit.weights @ np.expm1(fit.jumps @ coefficients)
        return fit.projection @ (change if fit.has_rates else np.log1p(change))

    last = -twist * np.eye(len(fit.start))[1]
    knots = due * np.linspace(0, 1, KNOTS) ** 4
    try:
        with np.errstate(all="raise", under="ignore"):
            solved = solve_ivp(growth, (0, due), last, "BDF", knots, rtol=TOLERANCE, atol=TOLERANCE * twist)
    except FloatingPointError:
        return None
    return np.ascontiguousarray(solved.y.T) if solved.success else None
