"""The classical samplers of `ris.static`: subset simulation, a tuned family of laws, and randomised point sets.

None is used by `ris.estimate` unless it is given one. They are there to be compared and certified.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.stats import qmc

from ris.core.blocks import draws_per_block
from ris.core.checks import between, unknown, whole
from ris.core.pool import Pool
from ris.core.protocols import Draws, Floats, Ints, NoHitError, Rng, Sampler, equip
from ris.core.streams import Purpose, stream
from ris.static.limit_state import LimitState, Margins
from ris.steering.runner import NUMBERS_AT_ONCE

# Subset simulation.

PILOT_CHAINS = 500  # They fix the levels and the moves.
BLOCK_NUMBERS = 1 << 16  # The runs that are advanced together have about so many coordinates in all.
FEWEST_RUNS = 16  # With fewer runs side by side, the calls of g would cost more than its rows.
MOST_RUNS = 64  # With more, a short estimate would have no blocks to share out.


def subset_simulation(model: LimitState, *, particles: int = 64, moves: int = 4, seed: int = 0) -> Sampler:
    """Sample a limit state by subset simulation, with a whole run as one replication.

    The error is therefore honest however the particles are correlated. A pilot fixes the levels and the moves
    beforehand, which makes each run unbiased.

    Args:
        model: The limit state. Its budget does not apply.
        particles: The size of a run.
        moves: The Markov steps that each particle takes at each level.
        seed: The pilot's seed.

    Returns:
        A sampler whose ``Draws.work`` counts the calls of g.

    Raises:
        NoHitError: If the pilot finds no failure.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.static.subset_simulation(ris.LimitState(lambda x: 3 - x[:, 0], [stats.norm()]))
        >>> 1e-3 < ris.estimate(sampler, n=200, seed=1).value < 1.7e-3
        True

    References:
        Au and Beck (2001).
    """
    from ris.adaptive.ladder import pilot  # it loads numba
    from ris.adaptive.sampling import Plan

    particles = whole("particles", particles, 2)
    moves = whole("moves", moves)
    target, rng = Margins(model, Pool()), stream(seed, Purpose.LEARNING)
    with np.errstate(all="ignore"):
        ladder = pilot(target, target.ordinary(PILOT_CHAINS, rng), -math.inf, PILOT_CHAINS, rng)
    if not ladder.is_complete:
        raise NoHitError(f"no failure was found: the pilot stalled at g = {-ladder.top.scores.max():.6g}")
    ladder = replace(ladder, rungs=tuple(rung._replace(steps=moves) for rung in ladder.rungs))
    plan = Plan(target, ladder.top.log_mass, math.nan, ladder=ladder, chains=particles, draws=0)

    def sample(n: int, rng: Rng) -> Draws:
        return Draws(plan.climbs(n, rng), work=plan.calls)

    block = draws_per_block(BLOCK_NUMBERS / particles / model.dimension, FEWEST_RUNS, MOST_RUNS)
    return equip(sample, block_size=block, calls=plan.calls, pilot_calls=target.calls)


# A parametric law, tuned by cross-entropy or by minimising the variance.

OBJECTIVES = ("cross-entropy", "variance")
MOST_LEVELS = 200  # After so many pilots, the tuning has stalled.
FIRST_SIMPLEX = 0.3  # Nelder and Mead's search starts with edges of this length, in units of the parameter's size.
TOLERANCES = {"xatol": 1e-5, "fatol": 1e-7}  # It ends at these, which lie far below a pilot's noise.
FEW_PARAMETERS = 2  # With more, it adapts its moves to the dimension.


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
    if objective == "variance":
        return lambda log_q: special.logsumexp(log_l + log_p - log_q)
    weights = special.softmax(log_l)
    return lambda log_q: -weights @ log_q


def _fitted(family: Callable[[Any], Any], theta: Floats, x: Floats, loss: Callable[[Floats], Any]) -> Floats:
    """The parameter with the least loss at the draws x, sought from θ."""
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


# Dependent points in the unit cube. A draw is the mean over one randomisation of them.

Integrand = Callable[[Floats], ArrayLike]

POINTS_PER_BLOCK = 16384  # The draws of a block have about so many points in all.
FEWEST_DRAWS = 32  # A block has so many draws, however large the set, so that even one block shows their spread.
BITS = 52  # A net's coordinates have so many binary digits, and still fit a float with half a last one added.
JUDGED_COORDINATES = 16  # Later coordinates weigh too little in a lattice's criterion to be worth computing.
SEARCH_POINTS = 1 << 22  # The Korobov lattices that are tried have about so many points in all.
FEWEST_TRIED = 16  # So many are tried however large they are, since one in a few is poor.
MOST_TRIED = 400  # More would hardly find a better one.


def antithetic(f: Integrand, dimension: int) -> Sampler:
    """Average a function over antithetic pairs of points.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.

    Returns:
        A sampler of the integral of f. One draw is the mean of f at U and at 1 - U.

    Example:
        >>> import ris
        >>> sampler = ris.static.antithetic(lambda u: u.prod(axis=1), dimension=2)
        >>> round(ris.estimate(sampler, n=50_000, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """

    def pairs(n: int, rng: Rng) -> Floats:
        u = rng.random((n, dimension))
        return np.stack([u, 1 - u], axis=1)

    return _averaging(f, 2, whole("dimension", dimension), pairs)


def shifted_lattice(f: Integrand, dimension: int, points: int, generator: ArrayLike | None = None) -> Sampler:
    """Average a function over a rank-1 lattice with a random shift modulo 1.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.
        points: The size of the lattice.
        generator: Its generating vector of d whole numbers. The default is a Korobov lattice chosen by its P_2.

    Returns:
        A sampler of the integral of f. One draw is the mean over one shift.

    Example:
        >>> import ris
        >>> sampler = ris.static.shifted_lattice(lambda u: u.prod(axis=1), dimension=2, points=101)
        >>> round(ris.estimate(sampler, n=200, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """
    dimension = whole("dimension", dimension)
    points = whole("points", points, 2)
    vector = _korobov(dimension, points) if generator is None else np.asarray(generator)
    if vector.shape != (dimension,) or vector.dtype.kind not in "iu":
        raise ValueError(f"generator must be {dimension} whole numbers")
    lattice = _lattice(vector, points)
    return _averaging(f, points, dimension, lambda n, rng: (lattice + rng.random((n, 1, dimension))) % 1)


def digital_net(f: Integrand, dimension: int, points: int, *, scramble: bool = True) -> Sampler:
    """Average a function over Sobol' points with a random digital shift.

    Args:
        f: Maps an (m, d) array of points in the unit cube to m values.
        dimension: d.
        points: The size of the net, a power of 2.
        scramble: Whether a linear scramble comes before the shift.

    Returns:
        A sampler of the integral of f. One draw is the mean over one randomisation.

    Example:
        >>> import ris
        >>> sampler = ris.static.digital_net(lambda u: u.prod(axis=1), dimension=2, points=128)
        >>> round(ris.estimate(sampler, n=50, seed=1).value, 2)
        0.25

    References:
        L'Ecuyer and Tuffin (2008), §6.
    """
    dimension = whole("dimension", dimension)
    points = whole("points", points, 2)
    if points & (points - 1):
        raise ValueError(f"points must be a power of 2, or the net loses its balance; {points} is not")

    def digits(rng: Rng | None) -> Any:
        net = qmc.Sobol(dimension, scramble=rng is not None, rng=rng).random(points)
        return (net * 2**BITS).astype(np.int64)

    plain = digits(None)

    def nets(n: int, rng: Rng) -> Floats:
        base = np.stack([digits(rng) for _ in range(n)]) if scramble else plain
        shifts = rng.integers(2**BITS, size=(n, 1, dimension))
        return ((base ^ shifts) + 0.5) / 2**BITS

    return _averaging(f, points, dimension, nets)


def _averaging(f: Integrand, points: int, dimension: int, randomised: Callable[[int, Rng], Floats]) -> Sampler:
    """The sampler of f's mean over a point set. ``randomised(n, rng)`` has the shape (n, points, dimension)."""
    at_once = max(NUMBERS_AT_ONCE // (points * dimension), 1)

    def means(n: int, rng: Rng) -> Floats:
        values = np.asarray(f(randomised(n, rng).reshape(-1, dimension)))
        if values.shape != (n * points,):
            raise ValueError(f"f must return one value for each of its {n * points} rows, not shape {values.shape}")
        return values.reshape(n, points).mean(axis=1)

    def sample(n: int, rng: Rng) -> Floats:
        return np.concatenate([means(min(at_once, n - done), rng) for done in range(0, n, at_once)])

    return equip(sample, block_size=draws_per_block(POINTS_PER_BLOCK / points, FEWEST_DRAWS))


def _lattice(vector: Ints, points: int) -> Floats:
    return np.outer(np.arange(points), vector % points) % points / points


def _korobov(dimension: int, points: int) -> Any:
    """The best generating vector (1, a, a², ...) among a fixed random choice of multipliers a."""

    def vector(a: int) -> Any:
        return np.array([pow(a, j, points) for j in range(dimension)])

    def criterion(a: int) -> float:
        x = _lattice(vector(a)[:JUDGED_COORDINATES], points)
        bernoulli = x * x - x + 1 / 6  # the second Bernoulli polynomial
        return float(np.prod(1 + 2 * bernoulli / (1 + np.arange(x.shape[1])), axis=1).mean())

    count = min(max(SEARCH_POINTS // points, FEWEST_TRIED), MOST_TRIED)
    tried = np.unique(np.random.default_rng(0).integers(1, points // 2 + 1, count))
    coprime = [int(a) for a in tried if math.gcd(a, points) == 1]
    return vector(min([1, *coprime], key=criterion))
