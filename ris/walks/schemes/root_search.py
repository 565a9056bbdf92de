"""The estimate of a `NoisyTail`: find the root, then sample the tail beyond it (Lam, 2012, §3.2).

With t calls of the black box and m paths, the relative mean square error is variance/m + spread/t.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ris.core.checks import between
from ris.core.job import Job
from ris.core.protocols import Rng
from ris.core.results import Estimate
from ris.walks.models.noisy import NoisyTail, misses, tail_beyond
from ris.walks.models.sums import SumTail, central_twist, settled
from ris.walks.schemes.twists import fixed_twist

# The search for the root.
CHAINS = 64  # independent, so that their spread gives the root's error
FEWEST_ITERATIONS = 100  # of each chain
MOST_CALLS = 10**8  # of the black box, whatever error is asked for
END_CALLS = 4 * CHAINS  # at each end of the bracket, to check it and to measure the slope
END_DEVIATIONS = 0.25  # of the noise: an end's mean may be so far on the wrong side, which is four standard errors
STEP_DECAY = 0.75  # steps shrink as this power of the turn; averaging needs it between 1/2 and 1
BURN_IN = 20  # turns that are left out of the averages
STUDENT_WIDENING = 1 + 1.3 / CHAINS  # of the root's error, as Student's quantile would widen it

# The division of the work.
PILOT = 4000  # paths that measure the variance and the sensitivity to the root
LEAST_VARIANCE = 1e-3  # added to the pilot's, so that some paths are always allotted
LEAST_SPREAD = 1e-30  # likewise for the calls, when the black box has no noise
LEAST_SHARE, MOST_SHARE = 0.1, 0.6  # of the squared error asked for, that the root may take
WINDOW_CORRECTION = 1.04  # a normal density's peak, over its mean within half a deviation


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
        share = min(max(best_share, LEAST_SHARE), MOST_SHARE)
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
