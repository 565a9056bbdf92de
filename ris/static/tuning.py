"""Tunes a parametric sampling law to an event, by cross-entropy or by minimising the variance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, unknown, whole
from ris.core.protocols import Draws, Floats, NoHitError, Rng, Sampler, equip

OBJECTIVES = ("cross-entropy", "variance")
MOST_LEVELS = 200  # pilots, after which the tuning has stalled

# Nelder and Mead's search, in units of the parameter's present size.
FIRST_SIMPLEX = 0.3  # the length of its edges
TOLERANCES = {"xatol": 1e-5, "fatol": 1e-7}  # far below a pilot's noise
FEW_PARAMETERS = 2  # with more, the search adapts its moves to the dimension


def tune(
    family: Callable[[Any], Any],
    nominal: ArrayLike,
    score: Callable[[Floats], ArrayLike],
    level: float,
    rng: Rng,
    *,
    objective: str = "cross-entropy",
    n: int = 10_000,
    elite: float | None = 0.1,
    dimension: int | None = None,
) -> Sampler:
    """Tune a family of sampling laws to the event score(X) ≥ level, and sample from the member that is found.

    Each pilot moves the parameter towards the best of its draws, until the level is reached.

    Args:
        family: Maps a parameter to a frozen scipy.stats law. No member may lack part of the event.
        nominal: The parameter of X's own law: a number or an array.
        score: Maps an array of draws to a number for each.
        level: What the score must reach.
        rng: The stream of the pilots.
        objective: "cross-entropy" or "variance".
        n: The draws in each pilot.
        elite: The share of a pilot's draws that count as its best. With None there is one pilot, which must hit.
        dimension: If given, X has this many independent coordinates.

    Returns:
        A sampler, with the tuned parameter in its ``parameter``.

    Raises:
        NoHitError: If the pilots do not reach the level.

    Example:
        >>> import numpy as np
        >>> from scipy import stats
        >>> from ris.static import tune
        >>> sampler = tune(stats.norm, 0.0, lambda x: x, 4, np.random.default_rng(1), n=1000)
        >>> round(sampler.parameter)  # the mean has moved to the level
        4

    References:
        L'Ecuyer and Tuffin (2008), §5; Ridder and Tuffin (2012).
    """
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    n = whole("n", n)
    share = None if elite is None else between("elite", elite, 0, 1)
    theta = np.asarray(nominal, float)
    model = family(theta[()])

    def draw(law: Any, size: int, rng: Rng) -> tuple[Floats, Floats, Floats]:
        x = law.rvs(size=size if dimension is None else (size, dimension), random_state=rng)
        scores = np.asarray(score(x), float)
        if scores.shape != (size,) or np.isnan(scores).any():
            raise ValueError(f"score must return a number for each of the {size} rows, and no NaN")
        return x, scores, _log_density(model, x) - _log_density(law, x)

    for _ in range(MOST_LEVELS):
        x, scores, log_l = draw(family(theta[()]), n, rng)
        reached = level if share is None else min(level, float(np.quantile(scores, 1 - share)))
        best = (scores >= reached) & (log_l > -np.inf)
        if not best.any():
            raise NoHitError(f"none of the {n:,} pilot draws hit; raise n, or go by levels with elite=0.1")
        loss = _loss(objective, log_l[best], _log_density(model, x[best]))
        theta = _fitted(family, theta, x[best], loss)
        if reached == level:
            break
    else:
        raise NoHitError(f"the pilots stalled at the level {reached:.6g}, short of {level:.6g}")
    law = family(theta[()])

    def sample(size: int, rng: Rng) -> Draws:
        _, scores, log_l = draw(law, size, rng)
        return Draws(np.where(scores >= level, log_l, -np.inf), log_l)

    return equip(sample, parameter=theta[()])


def _log_density(law: Any, x: Floats) -> Floats:
    by_coordinate = law.logpdf(x) if hasattr(law, "logpdf") else law.logpmf(x)
    return by_coordinate.reshape(len(x), -1).sum(axis=1)


def _loss(objective: str, log_l: Floats, log_p: Floats) -> Callable[[Floats], Any]:
    """What to minimise, as a function of a candidate's log density at a pilot's best draws."""
    from scipy import special

    if objective == "variance":
        return lambda log_q: special.logsumexp(log_l + log_p - log_q)
    weights = special.softmax(log_l)
    return lambda log_q: -weights @ log_q


def _fitted(family: Callable[[Any], Any], theta: Floats, x: Floats, loss: Callable[[Floats], Any]) -> Floats:
    """The parameter with the least loss at the draws x, sought from θ."""
    from scipy import optimize

    unit = np.where(theta, np.abs(theta), 1.0)

    def moved(move: Floats) -> Floats:
        return theta + unit * move.reshape(theta.shape)

    def loss_after(move: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                value = loss(_log_density(family(moved(move)[()]), x))
        except (ValueError, ZeroDivisionError):  # outside the family
            return np.inf
        return float(value) if np.isfinite(value) else np.inf

    simplex = np.vstack([np.zeros(theta.size), FIRST_SIMPLEX * np.eye(theta.size)])
    options = {"initial_simplex": simplex, "adaptive": theta.size > FEW_PARAMETERS, **TOLERANCES}
    return moved(optimize.minimize(loss_after, simplex[0], method="Nelder-Mead", options=options).x)
