"""Tunes a parametric sampling law to an event, by cross-entropy or by minimising the variance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, unknown, whole
from ris.core.draws import Draws
from ris.core.protocols import Floats, NoHitError, Rng, Sampler, equip

OBJECTIVES = ("cross-entropy", "variance")
MOST_LEVELS = 200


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
    """A sampler of P[score(X) ≥ level], X having the frozen scipy.stats law ``family(nominal)``.

    With ``dimension``, X has that many independent coordinates. Each pilot of ``n`` draws moves the parameter
    towards the best share ``elite`` of them, until the level is reached; with ``elite=None`` there is one pilot,
    which must hit. The result is in the sampler's ``parameter``. No member of the family may lack part of the event.
    """
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    n, share = whole("n", n), None if elite is None else between("elite", elite, 0, 1)
    theta, model = np.asarray(nominal, float), family(np.asarray(nominal, float)[()])

    def draw(law: Any, size: int, rng: Rng) -> tuple[Floats, Floats, Floats]:
        x = law.rvs(size=size if dimension is None else (size, dimension), random_state=rng)
        scores = np.asarray(score(x), float)
        if scores.shape != (size,) or np.isnan(scores).any():
            raise ValueError(f"score must return a number for each of the {size} rows, and no NaN")
        return x, scores, _log_density(model, x) - _log_density(law, x)

    for _ in range(MOST_LEVELS):
        x, scores, log_l = draw(family(theta[()]), n, rng)
        reached = level if share is None else min(level, float(np.quantile(scores, 1 - share)))
        if not (best := (scores >= reached) & (log_l > -np.inf)).any():
            raise NoHitError(f"none of the {n:,} pilot draws hit; raise n, or go by levels with elite=0.1")
        theta = _fitted(family, theta, x[best], log_l[best], _log_density(model, x[best]), objective)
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
    return (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(x).reshape(len(x), -1).sum(axis=1)


def _fitted(family: Any, theta: Floats, x: Floats, log_l: Floats, log_p: Floats, objective: str) -> Floats:
    from scipy import optimize, special

    weights, unit = special.softmax(log_l), np.where(theta, np.abs(theta), 1.0)

    def loss(moved: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                log_q = _log_density(family((theta + unit * moved.reshape(theta.shape))[()]), x)
                value = -weights @ log_q if objective == "cross-entropy" else special.logsumexp(log_l + log_p - log_q)
        except (ValueError, ZeroDivisionError):  # outside the family
            return np.inf
        return float(value) if np.isfinite(value) else np.inf

    simplex = np.vstack([np.zeros(theta.size), 0.3 * np.eye(theta.size)])
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-7, "adaptive": theta.size > 2}
    return theta + unit * optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x.reshape(
        theta.shape
    )
