"""A tail probability whose level is known only through a noisy black box (Lam, 2012)."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ris.core.checks import between, whole
from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.core.results import Estimate
from ris.walks.laws import lowest_point
from ris.walks.sums import SumTail, fixed_twist

CHAINS = 64
FEWEST_ITERATIONS = 100  # of each chain
MOST_CALLS = 10**8
PILOT = 4000


@dataclass(frozen=True)
class NoisyTail:
    """P[μ(S_steps) ≥ level], where μ increases and ``black_box(x, rng)`` returns μ(x) plus noise for an array x.

    ``bracket`` encloses the root of μ(x) = level. `ris.estimate` finds the root, samples the tail beyond it, and
    gives an interval that includes both errors. With ``budget`` it spends that much in place of meeting an error,
    a call costing ``call_cost`` and a path ``steps``.
    """

    black_box: Callable[[Floats, Rng], Any]
    increment: Any
    steps: int
    level: float
    bracket: tuple[float, float]
    _: KW_ONLY
    budget: float | None = None
    call_cost: float = 1.0

    def __post_init__(self) -> None:
        between("the bracket's upper end", self.bracket[1], between("the bracket's lower end", self.bracket[0]))
        between("call_cost", self.call_cost, 0)
        self._beyond(between("level", self.level))

    @classmethod
    def shifted_mean(
        cls,
        observe: Callable[[int, Rng], Any],
        increment: Any,
        steps: int,
        threshold: float,
        bounds: tuple[float, float],
        **options: Any,
    ) -> "NoisyTail":
        """P[Σ(X_i + μ) ≥ threshold], for a μ within ``bounds``; ``observe(n, rng)`` gives n noisy values of it."""
        bracket = threshold - steps * bounds[1], threshold - steps * bounds[0]
        return cls(lambda x, rng: x + steps * observe(len(x), rng), increment, steps, threshold, bracket, **options)

    def _beyond(self, root: float) -> SumTail:
        return SumTail(self.increment, self.steps, root)

    def _misses(self, x: Floats, rng: Rng) -> Floats:
        seen = np.asarray(self.black_box(x, rng), float)
        if seen.shape != x.shape or not np.isfinite(seen).all():
            raise ValueError(f"the black box must return a finite number for each of its {len(x)} arguments")
        return seen - self.level

    def _estimate(self, job: Job) -> Estimate:
        rng = job.rng()
        search = _Search(self, rng)
        variance, hazard = _sensitivity(self._beyond(search.root), rng)
        spread = max((hazard * search.error) ** 2 * search.calls, 1e-30)  # C, in a relative MSE of V/m + C/t
        calls, paths = allocate(1.0, variance, spread, self.call_cost, self.steps)
        if self.budget:
            spent = PILOT * self.steps
            if (left := between("budget", self.budget, 0) - spent) < 2 * search.calls * self.call_cost:
                raise ValueError(
                    f"the budget must be at least {spent + 2 * search.calls * self.call_cost:,.0f}, for the pilots"
                )
            search.extend(calls * left)
            job = replace(job, n=max(int((left - search.calls * self.call_cost) / self.steps), 2), rel_error=None)
        elif job.rel_error:
            share = min(max(spread / calls / (spread / calls + variance / paths), 0.1), 0.6)
            search.extend(spread / (share * job.rel_error**2))
        else:
            search.extend(calls / paths * (job.n or 0))
        error = hazard * search.error * (1 + 1.3 / CHAINS)  # as Student's quantile would widen it
        name = f"Robbins-Monro ({search.calls:,} calls, root {search.root:.8g}), then the fixed twist"
        return job.run(fixed_twist(self._beyond(search.root)), name, error)


class _Search:
    """Independent averaged Robbins-Monro chains (Polyak and Juditsky, 1992), whose spread gives the root's error."""

    def __init__(self, model: NoisyTail, rng: Rng) -> None:
        self._model, self._rng, self._x = model, rng, np.linspace(*model.bracket, CHAINS)
        low, high = (model._misses(np.full(4 * CHAINS, float(end)), rng) for end in model.bracket)
        if low.mean() > low.std() / 4 or high.mean() < -high.std() / 4 or high.mean() <= low.mean():
            raise ValueError(
                f"the bracket must enclose the root of an increasing function, but the black box gives about "
                f"{low.mean() + model.level:.6g} and {high.mean() + model.level:.6g} at its ends"
            )
        self._slope = (high.mean() - low.mean()) / (model.bracket[1] - model.bracket[0])
        self._sum, self._weight, self._turns = np.zeros(CHAINS), 0.0, 0
        self.extend(FEWEST_ITERATIONS * CHAINS)

    @property
    def calls(self) -> int:
        return (self._turns + 8) * CHAINS

    @property
    def root(self) -> float:
        return float(self._sum.mean() / self._weight)

    @property
    def error(self) -> float:
        return float(self._sum.std(ddof=1) / self._weight / math.sqrt(CHAINS))

    def extend(self, calls: float) -> None:
        low, high = self._model.bracket
        room = (high - low) / 2  # clipping at the bracket itself would bias a root that lies near its end
        while self.calls < min(calls, MOST_CALLS):
            self._turns += 1
            step = self._model._misses(self._x, self._rng) / self._slope / self._turns**0.75
            self._x, weight = np.clip(self._x - step, low - room, high + room), max(self._turns - 20, 0) ** 0.5
            self._sum, self._weight = self._sum + weight * self._x, self._weight + weight


def _sensitivity(tail: SumTail, rng: Rng) -> tuple[float, float]:
    """A path's relative variance, and the fall of ln γ for each unit that the root moves."""
    total, log_l = tail._law.twisted(0.0 if tail._settled() else tail._theta)(tail.steps, PILOT, rng)
    y = np.exp(np.where(total >= tail.threshold, log_l - log_l[total >= tail.threshold].max(initial=-1e300), -np.inf))
    if not y.any():
        return 1.0, 0.0
    # The density of the sum at the root, from the twisted sums near it, whose law is flat there.
    near = np.abs(total - tail.threshold) < (width := total.std() / 2)
    theta = 0.0 if tail._settled() else tail._theta
    twisted_density = near.mean() / (2 * width) * 1.04
    mills = math.sqrt(math.pi / 2) * special.erfcx(theta * total.std() / math.sqrt(2)) * total.std()
    return float(y.var() / y.mean() ** 2) + 1e-3, float(1 / mills if theta else twisted_density / y.mean())


def allocate(budget: float, variance: float, spread: float, call_cost: float, path_cost: float) -> tuple[float, float]:
    """The calls t and paths m that minimise variance/m + spread/t within the budget."""
    calls, paths = math.sqrt(spread / call_cost), math.sqrt(variance / path_cost)
    scale = budget / (calls * call_cost + paths * path_cost)
    return scale * calls, scale * paths


def roots(model: NoisyTail, iterations: int, n: int, rng: Rng, gain: float = 1.0) -> Floats:
    x = np.zeros(n)
    for turn in range(1, iterations + 1):
        x -= gain * model._misses(x, rng) / turn
    return np.clip(x, *model.bracket)


def two_stage(model: NoisyTail, iterations: int, paths: int, gain: float = 1.0) -> Sampler:
    """Lam's procedure as one replication: Robbins-Monro steps of gain/j from 0, then the mean of twisted paths.

    ``gain`` must exceed 1/(2μ'). Each replication is biased by the order of 1/iterations.
    """
    iterations, paths = whole("iterations", iterations), whole("paths", paths)
    law, steps = model._beyond(0)._law, model.steps

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.empty(n)
        for at, root in enumerate(roots(model, iterations, n, rng, gain)):
            total, log_l = law.twisted(_twist(law, root / steps))(steps, paths, rng)
            log_y[at] = np.logaddexp.reduce(log_l[total >= root], initial=-np.inf) - math.log(paths)
        return Draws(log_y, work=iterations * model.call_cost + paths * steps)

    return equip(sample, block_size=512)


def _twist(law: Any, mean: float) -> float:
    if hasattr(law, "theta_for"):
        return max(float(law.theta_for(mean)), 0.0)
    return lowest_point(lambda theta: law.cumulant(theta) - theta * mean, 1.0)


def mixed_twist(model: NoisyTail, mean_function: Callable[[Floats], Any], count: int | None = None) -> Sampler:
    """Glasserman and Juneja's (2008) mixture of ``count`` twists across the bracket, by default √steps of them.

    It needs μ without noise: one noisy call a path would bias it upward.
    """
    law, steps = model._beyond(0)._law, model.steps
    count = math.ceil(math.sqrt(steps)) if count is None else whole("count", count)
    edges = np.linspace(*model.bracket, count + 1) / steps
    thetas = np.array([_twist(law, mean) for mean in (edges[1:] + edges[:-1]) / 2])
    draws, psi = [law.twisted(theta) for theta in thetas], np.array([law.cumulant(theta) for theta in thetas])

    def sample(n: int, rng: Rng) -> Draws:
        chosen, total, log_l = rng.integers(count, size=n), np.empty(n), np.empty(n)
        for at in np.unique(chosen):
            total[chosen == at], log_l[chosen == at] = draws[at](steps, np.count_nonzero(chosen == at), rng)
        # Taking the twist out leaves nothing, or the slight weight of a numerical histogram.
        log_l += thetas[chosen] * total - steps * psi[chosen]
        log_l += math.log(count) - special.logsumexp(np.outer(total, thetas) - steps * psi, axis=1)
        return Draws(np.where(np.asarray(mean_function(total)) >= model.level, log_l, -np.inf), log_l, steps)

    return sample
