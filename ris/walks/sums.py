"""The tail of a sum of light-tailed increments (L'Ecuyer, Blanchet, Tuffin and Glynn, 2010, §§4.2 and 4.3)."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ris.core.checks import between, whole
from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.logs import logs
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.core.results import Estimate
from ris.walks.families import Family, atoms
from ris.walks.laws import SLACK, Twistable, is_discrete, lowest_point, name_of
from ris.walks.numerical import MOST_ATOMS, twistable

RETWIST_VARIANCE = 1.3
RETWIST_BLOCK = 2048


class SumTail:
    """P[S_steps ≥ threshold]. ``increment`` is a frozen scipy.stats distribution, or a `ris.walks.Twistable`."""

    def __init__(self, increment: Any, steps: int, threshold: float) -> None:
        self.increment, self.steps, self.threshold = increment, whole("steps", steps), between("threshold", threshold)
        self._law = twistable("increment", increment)
        self._given = isinstance(increment, Twistable)
        self._level = self.threshold - SLACK * abs(self.threshold) * (self._given or is_discrete(increment))

    def _settled(self) -> tuple[float, str] | None:
        """The answer where the threshold lies at or beyond an end of the support."""
        if self._given:
            return None
        values, log_p = atoms(self.increment, MOST_ATOMS)
        low, high = (values[0], values[-1]) if len(values) else map(float, self.increment.support())
        if self._level <= self.steps * low:
            return 0.0, "the sum cannot fall below the threshold"
        if self._level > self.steps * high or (self._level == self.steps * high and not len(values)):
            return -math.inf, "the sum cannot reach the threshold"
        if len(values) and self._level > (self.steps - 1) * high + values[-2]:
            return self.steps * float(log_p[-1]), "every increment must take its greatest value"
        return None

    @cached_property
    def _theta(self) -> float:
        """The twist that makes the threshold the mean, or 0 if it is below the mean."""
        target = self.threshold / self.steps
        if not self._given and target <= self.increment.mean():
            return 0.0
        if isinstance(self._law, Family):
            return float(self._law.theta_for(target))
        unit = 1.0 if self._given else 1 / (float(np.diff(self.increment.ppf([0.1, 0.9]))[0]) or 1.0)
        theta = lowest_point(lambda t: self._law.cumulant(t) - t * target, unit)
        if not self._given and not math.isfinite(self._law.cumulant(max(theta * 1.01, 1e-5 * unit))):
            raise ValueError(
                f"no exponential twist of {name_of(self.increment)} has the mean {target:.6g}: its right tail is too "
                "heavy, or its density underflows there. Write the sum as a ris.LimitState instead"
            )
        return theta

    def _exact(self) -> float:
        if settled := self._settled():
            return settled[0]
        value = self._law.log_moment(0, self.steps, self.threshold, 1) if isinstance(self._law, Family) else None
        if value is None:
            raise ValueError("ris.exact knows normal, gamma, Poisson and binomial increments only; use ris.estimate")
        return value

    def _estimate(self, job: Job) -> Estimate:
        if settled := self._settled():
            return job.certain(*settled)
        if not self._theta:
            return job.run(fixed_twist(self), "crude, as the threshold is not above the mean")
        if not self._given:
            # The fixed twist's relative variance is about θσ√(2πn)/2, σ being the twisted law's.
            theta, (whole_sum, each) = self._theta, self._law.cost
            second = sum(w * self._law.cumulant(theta * t) for w, t in ((1, 1.005), (-2, 1), (1, 0.995))) / 0.005**2
            fixed = 1 + math.sqrt(math.pi / 2 * self.steps * abs(second)) if math.isfinite(second) else 100
            draws = job.rel_error**-2 if job.rel_error else 1e6
            fixed_time = max(fixed * draws, 16384) * (whole_sum + each * self.steps)
            if max(RETWIST_VARIANCE * draws, 2 * RETWIST_BLOCK) * self.steps * (whole_sum + 1.5 * each) < fixed_time:
                return job.run(retwist(self), "re-twisting at each step, with the last step conditioned", 1e-12)
        return job.run(fixed_twist(self), f"the fixed exponential twist θ = {self._theta:.6g}")


def fixed_twist(model: SumTail, theta: float | None = None) -> Sampler:
    """Twist every increment alike; by default so that the sum's mean is the threshold. It is LE-k but not BRM-k."""
    law, steps = model._law, model.steps
    if theta is None and (settled := model._settled()):
        return lambda n, rng: Draws(np.full(n, settled[0]))
    theta = model._theta if theta is None else between("theta", theta)
    if theta and not math.isfinite(law.cumulant(theta)):
        raise ValueError(f"the increment has no exponential moment at θ = {theta:g}")
    draw = law.twisted(theta)

    def sample(n: int, rng: Rng) -> Draws:
        total, log_l = draw(steps, n, rng)
        return Draws(np.where(total >= model._level, log_l, -np.inf), log_l, steps)

    if isinstance(law, Family) and law.log_tail:
        equip(sample, log_truth=model._exact(), log_moment=lambda k: law.log_moment(theta, steps, model.threshold, k))
    return sample


def retwist(model: SumTail) -> Sampler:
    """Twist each step towards the distance that is left, and take the last step's tail exactly. It is BRM-k."""
    law, increment = model._law, model.increment
    if isinstance(law, Twistable):
        raise ValueError("re-twisting needs the increment's tail function, so it takes a scipy.stats distribution")
    if model._settled() or not model._theta:
        return fixed_twist(model)
    step, mean, high = law.stepper(model._theta), float(increment.mean()), float(increment.support()[1])
    floor = mean if math.isfinite(mean) else -math.inf

    def sample(n: int, rng: Rng) -> Draws:
        distance, log_l = np.full(n, model._level), np.zeros(n)
        for left in range(model.steps, 1, -1):
            ceiling = (
                high - (high - max(floor, model._level / model.steps - 1)) / (8 * model.steps)
                if high < math.inf
                else high
            )
            x, ratio = step(np.clip(distance / left, floor, ceiling), rng)
            distance, log_l = distance - x, log_l + ratio
        return Draws(log_l + _log_reaches(model, distance), log_l, model.steps)

    return equip(sample, block_size=RETWIST_BLOCK)


def _log_reaches(model: SumTail, distance: Floats) -> Floats:
    """ln P[X ≥ distance]."""
    law, increment = model._law, model.increment
    distance = distance - 1e-9 * is_discrete(increment) * (1 + np.abs(distance))
    with np.errstate(divide="ignore"):
        tail = increment.logsf(distance) if not is_discrete(increment) else logs(increment.sf(distance))
    if isinstance(law, Family) and law.log_tail:
        for path in np.flatnonzero((tail < -600) & (distance <= increment.support()[1])):
            tail[path] = law.log_moment(0, 1, distance[path], 1)
    return tail
