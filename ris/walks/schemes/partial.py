"""The two samplers of a `NoisyTail` that Lam (2012) compares."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ris.core.checks import whole
from ris.core.draws import Draws
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.walks.laws.families import Family
from ris.walks.laws.steps import SumStep, Twists, searched_twist
from ris.walks.laws.twisting import Twistable
from ris.walks.models.noisy import NoisyTail, misses

TWO_STAGE_BLOCK = 512  # replications; each is a whole run
TOP_ROOM = 8  # a mean that is out of reach stays below the top of the support by 1/(this·steps) of the room there is


def two_stage(model: NoisyTail, iterations: int, paths: int, gain: float = 1.0) -> Sampler:
    """Lam's procedure as one replication: Robbins-Monro steps towards the root, then the mean of twisted paths.

    Args:
        model: The sum and its black box.
        iterations: The number of Robbins-Monro steps, which start from 0.
        paths: How many twisted paths are averaged.
        gain: Step j has the size gain/j. It must exceed 1/(2μ').

    Returns:
        A sampler, which is biased by the order of 1/iterations. ``Draws.work`` is the cost of the calls and paths.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.walks.NoisyTail(lambda x, rng: rng.normal(x), stats.norm(), 25, level=25, bracket=(20, 30))
        >>> sampler = ris.walks.two_stage(model, iterations=200, paths=100)
        >>> 2.5e-7 < ris.estimate(sampler, n=200, seed=1).value < 3.3e-7
        True

    References:
        Lam (2012), §3.
    """
    iterations = whole("iterations", iterations)
    paths = whole("paths", paths)
    step = SumStep(model.increment)
    law = step.law
    steps = model.steps
    twist_for = _twists(model, step)

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.empty(n)
        for at, root in enumerate(roots(model, iterations, n, rng, gain)):
            total, log_l = law.twisted(twist_for(root / steps))(steps, paths, rng)
            log_y[at] = np.logaddexp.reduce(log_l[total >= root], initial=-np.inf) - math.log(paths)
        return Draws(log_y, work=iterations * model.call_cost + paths * steps)

    return equip(sample, block_size=TWO_STAGE_BLOCK)


def roots(model: NoisyTail, iterations: int, n: int, rng: Rng, gain: float = 1.0) -> Floats:
    """The ends of n plain Robbins-Monro chains from 0, clipped to the bracket."""
    x = np.zeros(n)
    for turn in range(1, iterations + 1):
        x -= gain * misses(model, x, rng) / turn
    return np.clip(x, *model.bracket)


def mixed_twist(model: NoisyTail, mean_function: Callable[[Floats], Any], count: int | None = None) -> Sampler:
    """Sample from a mixture of twists across the bracket, without looking for the root. The scheme is LE.

    Args:
        model: The sum, its level and its bracket. The black box is not called.
        mean_function: μ without noise, for an array of sums. One noisy call a path would bias the result upward.
        count: The number of twists; by default √steps.

    Returns:
        A sampler.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.walks.NoisyTail(lambda x, rng: rng.normal(x), stats.norm(), 25, level=25, bracket=(20, 30))
        >>> sampler = ris.walks.mixed_twist(model, lambda x: x)
        >>> 2.5e-7 < ris.estimate(sampler, n=20_000, seed=1).value < 3.3e-7
        True

    References:
        Glasserman and Juneja (2008); Lam (2012), §3.3.
    """
    step = SumStep(model.increment)
    law = step.law
    steps = model.steps
    count = math.ceil(math.sqrt(steps)) if count is None else whole("count", count)
    edges = np.linspace(*model.bracket, count + 1) / steps
    thetas = np.array([*map(_twists(model, step), (edges[1:] + edges[:-1]) / 2)])
    draws = [law.twisted(theta) for theta in thetas]
    psi = np.array([law.cumulant(theta) for theta in thetas])

    def sample(n: int, rng: Rng) -> Draws:
        chosen = rng.integers(count, size=n)
        total, log_l = np.empty(n), np.empty(n)
        for at in np.unique(chosen):
            own = chosen == at
            total[own], log_l[own] = draws[at](steps, int(np.count_nonzero(own)), rng)
        # Taking the twist out leaves nothing, or the slight weight of a numerical histogram.
        log_l += thetas[chosen] * total - steps * psi[chosen]
        log_l += math.log(count) - special.logsumexp(np.outer(total, thetas) - steps * psi, axis=1)
        hit = np.asarray(mean_function(total)) >= model.level
        return Draws(np.where(hit, log_l, -np.inf), log_l, steps)

    return sample


def _twists(model: NoisyTail, step: SumStep) -> Callable[[float], float]:
    """The twist for each mean. None has a mean outside the support, but any twist leaves the draws unbiased."""
    law, increment = step.law, step.increment
    if isinstance(increment, Twistable):
        return lambda mean: searched_twist(law, mean)
    own, top = increment.mean, increment.support[1]
    room = top - own if math.isfinite(own) else 1.0

    def twist_for(mean: float) -> float:
        if mean >= top:
            mean = top - room / (TOP_ROOM * model.steps)
        return 0.0 if math.isfinite(own) and mean <= own else _twist(law, mean)

    return twist_for


def _twist(law: Twists, mean: float) -> float:
    if isinstance(law, Family):
        return max(float(law.theta_for(mean)), 0.0)
    return searched_twist(law, mean)
