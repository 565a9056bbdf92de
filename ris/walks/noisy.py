"""The two samplers of a `NoisyTail` that Lam (2012) compares, and its default estimate.

That finds the root, and then samples the tail beyond it (§3.2). With t calls of the black box and m paths, the
relative mean square error is variance/m + spread/t, and the work is divided so as to make that least.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ris.core.checks import between, whole
from ris.core.job import Job
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.core.results import Estimate
from ris.walks.models import NoisyTail, SumTail, central_twist, misses, settled, tail_beyond
from ris.walks.steps import SumStep, Twistable
from ris.walks.twists import fixed_twist

TWO_STAGE_BLOCK = 512  # A block has so many replications of `two_stage`, each of which is a whole run.

# The search for the root.
CHAINS = 64  # So many independent chains search, and their spread gives the root's error.
FEWEST_ITERATIONS = 100  # Each chain takes at least so many steps.
MOST_CALLS = 10**8  # The black box is called at most so often, whatever error is asked for.
END_CALLS = 4 * CHAINS  # So many calls at each end of the bracket check it, and measure the slope.
END_DEVIATIONS = 0.25  # An end's mean may be this share of the noise on the wrong side, which is four standard errors.
STEP_DECAY = 0.75  # Steps shrink as this power of their number, which averaging needs between 1/2 and 1.
BURN_IN = 20  # So many first steps are left out of the averages.
STUDENT_WIDENING = 1 + 1.3 / CHAINS  # The root's error is widened by this, as Student's quantile would widen it.

# The division of the work.
PILOT = 4000  # So many paths measure the variance, and the sensitivity to the root.
LEAST_VARIANCE = 1e-3  # This is added to the pilot's relative variance, so that some paths are always allotted.
LEAST_SPREAD = 1e-30  # The spread is at least this, so that a black box with no noise is allotted some calls.
ROOT_SHARES = 0.1, 0.6  # The root takes a share between these of the squared error that is asked for.
WINDOW_CORRECTION = 1.04  # A normal density's peak is so many times its mean within half a deviation.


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
    if isinstance(law := step.increment, Twistable):
        return step.twist_towards
    top = law.support[1]
    highest = step.highest_mean(law.mean if math.isfinite(law.mean) else top - 1, model.steps)
    return lambda mean: step.twist_towards(mean if mean < top else highest)


def search_then_twist(model: NoisyTail, job: Job) -> Estimate:
    """Divide the work between the root and the tail, and give an estimate whose error includes both."""
    rng = job.rng()
    search = _Search(model, rng)
    variance, hazard = _sensitivity(tail_beyond(model, search.root), rng)
    spread = max((hazard * search.error) ** 2 * search.calls, LEAST_SPREAD)
    calls, paths = allocate(1.0, variance, spread, model.call_cost, model.steps)
    if model.budget:
        left = _budget_after_pilot(model, search.calls)
        search.extend(calls * left)
        affordable = int((left - search.calls * model.call_cost) / model.steps)
        job = replace(job, n=max(affordable, 2), rel_error=None)
    elif job.rel_error:
        best_share = spread / calls / (spread / calls + variance / paths)
        share = float(np.clip(best_share, *ROOT_SHARES))
        search.extend(spread / (share * job.rel_error**2))
    else:
        search.extend(calls / paths * (job.n or 0))
    name = f"Robbins-Monro ({search.calls:,} calls, root {search.root:.8g}), then the fixed twist"
    return job.run(fixed_twist(tail_beyond(model, search.root)), name, hazard * search.error * STUDENT_WIDENING)


def allocate(budget: float, variance: float, spread: float, call_cost: float, path_cost: float) -> tuple[float, float]:
    """The calls t and paths m that minimise variance/m + spread/t within the budget."""
    calls = math.sqrt(spread / call_cost)
    paths = math.sqrt(variance / path_cost)
    scale = budget / (calls * call_cost + paths * path_cost)
    return scale * calls, scale * paths


def _budget_after_pilot(model: NoisyTail, calls: int) -> float:
    """What the pilot's paths leave, which must pay for the calls so far twice over."""
    spent = PILOT * model.steps
    left = between("budget", model.budget, 0) - spent
    needed = 2 * calls * model.call_cost
    if left < needed:
        raise ValueError(f"the budget must be at least {spent + needed:,.0f}, for the pilots")
    return left


class _Search:
    """Independent averaged Robbins-Monro chains (Polyak and Juditsky, 1992), whose spread gives the root's error."""

    def __init__(self, model: NoisyTail, rng: Rng) -> None:
        self._model = model
        self._rng = rng
        self._slope = _slope_across_bracket(model, rng)
        self._x = np.linspace(*model.bracket, CHAINS)
        self._sum = np.zeros(CHAINS)  # of each chain's weighted positions
        self._weight = 0.0
        self._turns = 0
        self.extend(FEWEST_ITERATIONS * CHAINS)

    @property
    def calls(self) -> int:
        return self._turns * CHAINS + 2 * END_CALLS

    @property
    def root(self) -> float:
        return float(self._sum.mean() / self._weight)

    @property
    def error(self) -> float:
        return float(self._sum.std(ddof=1) / self._weight / math.sqrt(CHAINS))

    def extend(self, calls: float) -> None:
        """Go on until the black box has been called this often in all."""
        low, high = self._model.bracket
        room = (high - low) / 2  # clipping at the bracket itself would bias a root that lies near its end
        while self.calls < min(calls, MOST_CALLS):
            self._turns += 1
            step = misses(self._model, self._x, self._rng) / self._slope / self._turns**STEP_DECAY
            self._x = np.clip(self._x - step, low - room, high + room)
            weight = max(self._turns - BURN_IN, 0) ** 0.5
            self._sum += weight * self._x
            self._weight += weight


def _slope_across_bracket(model: NoisyTail, rng: Rng) -> float:
    low, high = (misses(model, np.full(END_CALLS, float(end)), rng) for end in model.bracket)
    starts_above = low.mean() > END_DEVIATIONS * low.std()
    ends_below = high.mean() < -END_DEVIATIONS * high.std()
    if starts_above or ends_below or high.mean() <= low.mean():
        raise ValueError(
            f"the bracket must enclose the root of an increasing function, but the black box gives about "
            f"{low.mean() + model.level:.6g} and {high.mean() + model.level:.6g} at its ends"
        )
    return (high.mean() - low.mean()) / (model.bracket[1] - model.bracket[0])


def _sensitivity(tail: SumTail, rng: Rng) -> tuple[float, float]:
    """A path's relative variance, and the fall of ln γ for each unit that the root moves."""
    theta = 0.0 if settled(tail) else central_twist(tail)
    total, log_l = tail.step.law.twisted(theta)(tail.steps, PILOT, rng)
    hit = total >= tail.threshold
    if not (log_l[hit] > -np.inf).any():
        return 1.0, 0.0
    y = np.exp(np.where(hit, log_l - log_l[hit].max(), -np.inf))
    variance = float(y.var() / y.mean() ** 2) + LEAST_VARIANCE
    deviation = total.std()
    if theta:  # the twisted sum is about normal around the root, which gives Mills's ratio
        mills = math.sqrt(math.pi / 2) * special.erfcx(theta * deviation / math.sqrt(2)) * deviation
        return variance, float(1 / mills)
    near = np.abs(total - tail.threshold) < deviation / 2
    density = near.mean() / deviation * WINDOW_CORRECTION
    return variance, float(density / y.mean())
