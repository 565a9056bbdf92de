"""The estimators of Asmussen and Kroese, for a sum and for ruin.

A walk's maximum is a geometric sum of ladder heights.
"""

import math

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from ris.core.logs import show
from ris.core.protocols import Draws, Floats, Rng, Sampler
from ris.core.results import Estimate, warned
from ris.walks.families import Twistable, atoms
from ris.walks.heights import TABLE_ERROR, Heights, TailTable, classical_heights, lattice_heights
from ris.walks.largest import TermCount, Terms, largest_term
from ris.walks.models import Ruin, SumTail, check_unsettled, hit_level, settled

MOST_STEPS = 1e7  # each is drawn, so a longer sum would not end
MOST_EDGES = 2048  # a law of up to so many values has a cell for each
HUGE = 1e300  # stands in for a term that overflows
LEAST_HAZARD = 1e-300  # keeps a term above an infinite end of its law
EVEN_ONE_IN = 5  # a share (1 - load)/this of the heights is drawn evenly in hazard, which is few on any path
EVEN_OVERREACH = 2  # those go this far in hazard beyond the reserve

LATTICES = (256, 2), (512, 3), (1024, 4), (2048, 5)  # cells and stretch; each one's error is judged by the one before

# The deterministic bracket, against which an estimate is checked.
CELLS = 4096  # of its grid, up to the reserve
CHECK_LEVEL = 0.9999  # of the interval that must meet the bracket
CHECK_SLACK = 1e-4  # in ln γ, for the error of the tables
SMALLEST = 1e-320  # stands in for a bound that underflows


def asmussen_kroese(model: Ruin | SumTail) -> Sampler:
    """Draw all terms but the largest, and take that one's tail exactly.

    For a sum of any law, the other terms are twisted below the largest, so that the draws stay bounded where the
    event takes several large terms, as with Weibull laws.

    For ruin the terms are ladder heights, and the scheme is BRE. Their number is drawn size-biased, which takes its
    variance out, and a few are drawn evenly in hazard up to the reserve. With lognormal or Weibull claims its
    interval can be too narrow, so `ris.estimate` twists the heights as it does the terms of a sum.

    Args:
        model: A sum, or a walk with continuous, heavy-tailed claims that are not negative, and exponential premiums.

    Returns:
        A sampler whose ``Draws.work`` counts terms.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.asmussen_kroese(ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3), 1000))
        >>> 3e-5 < ris.estimate(sampler, n=10_000, seed=1).value < 3.4e-5
        True

    References:
        Asmussen and Kroese (2006).
    """
    if isinstance(model, SumTail):
        return _for_sum(model)
    check_unsettled(model)
    if not model.step.is_classical:
        raise ValueError("the Asmussen-Kroese estimator needs exponential premiums from 0, and claims not below 0")
    tail, load = classical_heights(model.step.claim, model.step.premium, model.reserve)
    heights = _terms(tail)
    span = float(tail.log_values[0] - tail(model.reserve)) + EVEN_OVERREACH
    share = (1 - load) / EVEN_ONE_IN

    def draw_heights(size: int, rng: Rng) -> tuple[Floats, Floats]:
        """Ladder heights, and their ln(q/p). Under p their hazard is a standard exponential."""
        hazard = np.where(rng.random(size) < share, rng.uniform(0, span, size), rng.standard_exponential(size))
        log_even = np.where(hazard < span, hazard + math.log(share / span), -np.inf)
        return heights.at_hazard(hazard), np.logaddexp(math.log1p(-share), log_even)

    def sample(n: int, rng: Rng) -> Draws:
        counts = rng.negative_binomial(2, 1 - load, n)
        total, largest, log_l = np.zeros(n), np.zeros(n), np.zeros(n)
        paths = np.arange(n)
        for done in range(counts.max()):
            paths = paths[counts[paths] > done]
            drawn, log_bias = draw_heights(len(paths), rng)
            log_l[paths] -= log_bias
            total[paths] += drawn
            largest[paths] = np.maximum(largest[paths], drawn)
        log_y = log_l + tail(np.maximum(largest, model.reserve - total)) - tail.log_values[0]
        return Draws(log_y + math.log(load / (1 - load)), log_l, counts + 1)

    return sample


def ladder_heights(model: Ruin, wanted: float) -> tuple[Heights, float]:
    """The law of the ladder heights, and the relative error that it leaves in γ, if possible within ``wanted``."""
    walk = model.step.claim, model.step.premium, model.reserve
    if model.step.is_classical:
        return classical_heights(*walk), TABLE_ERROR
    log_ruin = math.inf
    for cells, stretch in LATTICES:
        heights = lattice_heights(*walk, cells, stretch)
        before, log_ruin = log_ruin, _log_ruin(heights, model.reserve, 0.5)
        if abs(log_ruin - before) < wanted:
            break
    return heights, TABLE_ERROR + abs(log_ruin - before)


def twisted_ladder(heights: Heights, reserve: float) -> Sampler:
    """Condition on the largest ladder height, and twist the others and their number."""
    return largest_term(_terms(heights.tail), TermCount.geometric(heights.load), reserve)


def _terms(tail: TailTable) -> Terms:
    hazards = tail.log_values[0] - tail.log_values
    distinct = np.append(True, np.diff(hazards) > 0)
    u_at = PchipInterpolator(hazards[distinct], tail.u[distinct])
    return Terms(
        lambda hazard: tail.unit * np.expm1(u_at(np.minimum(hazard, hazards[-1]))),
        lambda x: tail(np.maximum(x, 0)) - tail.log_values[0],
        np.empty(0),
    )


def _for_sum(model: SumTail) -> Sampler:
    law = model.step.increment
    if isinstance(law, Twistable):
        raise ValueError("the Asmussen-Kroese estimator needs the increment's tail, so it takes no Twistable")
    if known := settled(model):
        return lambda n, rng: Draws(np.full(n, known[0]))
    if model.steps > MOST_STEPS:
        raise ValueError(f"{model.steps:.3g} terms of {law.name} are too many to draw one by one")

    def at_hazard(hazard: Floats) -> Floats:
        return np.clip(law.from_normal(-special.ndtri_exp(-np.maximum(hazard, LEAST_HAZARD))), -HUGE, HUGE)

    terms = Terms(at_hazard, law.log_at_least, atoms(law, MOST_EDGES)[0])
    return largest_term(terms, TermCount.fixed(model.steps), hit_level(model))


def cross_checked(model: Ruin, estimate: Estimate, heights: Heights | None = None) -> Estimate:
    """Warn if an estimate is outside the bounds that come from rounding every ladder height down and up to a grid."""
    heights = heights or ladder_heights(model, estimate.relative_error)[0]
    low, high = (_log_ruin(heights, model.reserve, rounding) for rounding in (1, 0))
    least, most = estimate.log_interval(CHECK_LEVEL)
    if (most < low - CHECK_SLACK and low > math.log(SMALLEST)) or least > high + CHECK_SLACK:
        warning = f"Do not trust the interval: the probability lies between {show(low)} and {show(high)}."
        return warned(estimate, warning)
    return estimate


def _log_ruin(heights: Heights, reserve: float, rounding: float) -> float:
    """ln γ on a grid. A height is rounded up once it is the share ``rounding`` of the way through its cell."""
    tail, load = heights
    beyond = np.exp(tail(reserve / CELLS * (np.arange(CELLS + 1) + rounding)) - tail.log_values[0])
    mass = -np.diff(beyond, prepend=1)
    ruin = np.zeros(CELLS + 1)  # from each reserve on the grid, by the renewal equation
    for at in range(CELLS + 1):
        ruin[at] = load * (beyond[at] + mass[at:0:-1] @ ruin[:at]) / (1 - load * mass[0])
    return math.log(max(ruin[-1], SMALLEST))
