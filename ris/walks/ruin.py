"""The chance that a walk of claims less premiums ever exceeds a reserve."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, stats

from ris.core.checks import between, check_frozen
from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.protocols import Rng, Sampler, equip
from ris.core.results import Estimate
from ris.walks.laws import SLACK, lowest_point, name_of
from ris.walks.numerical import twistable

STEP_CAP = 2_000_000
TABLE_ERROR = 2e-5


class Ruin:
    """P[the walk of claim - premium ever exceeds reserve]. Each is a frozen scipy.stats distribution, or a number."""

    def __init__(self, claim: Any, premium: Any, reserve: float) -> None:
        self.claim, self.premium = _as_law("claim", claim), _as_law("premium", premium)
        self.reserve, self._drift = between("reserve", reserve), float(self.claim.mean() - self.premium.mean())
        if math.isnan(self._drift):
            raise ValueError("the walk has no drift: the mean of the claim less the premium is not defined")

    def _settled(self) -> tuple[float, str] | None:
        if self.reserve < 0:
            return 0.0, "the walk starts above the reserve"
        if self.claim.support()[1] <= self.premium.support()[0]:
            return -math.inf, "no claim can exceed a premium"
        if self._drift >= -1e-14 * min(abs(float(self.claim.mean())), 1e300):
            return 0.0, "the walk has no negative drift, so ruin is certain"
        return None

    @cached_property
    def _laws(self) -> tuple[Any, Any]:
        return twistable("claim", self.claim), twistable("premium", self.premium)

    @cached_property
    def _theta(self) -> float | None:
        """Lundberg's root of E[exp(θ(claim - premium))] = 1; None if there is none."""
        claim, premium = self._laws

        def psi(theta: float) -> float:
            with np.errstate(all="ignore"):
                return float(claim.cumulant(theta) + premium.cumulant(-theta))

        unit = 1 / float(sum(np.ptp(law.ppf([0.01, 0.99])) for law in (self.claim, self.premium)) - self._drift)
        if psi(1e-5 * unit) == math.inf or not (low := lowest_point(psi, unit)):
            return None
        high = 2 * low
        for _ in range(100):
            if 0 < (value := psi(high)) < math.inf:
                return float(optimize.brentq(psi, low, high, xtol=1e-14 * low))
            low, high = (high, 1.5 * high) if value <= 0 else (low, (low + high) / 2)
        return None

    @property
    def _is_classical(self) -> bool:
        return name_of(self.premium) == "expon" and self.premium.support()[0] == 0 <= self.claim.support()[0]

    def _estimate(self, job: Job) -> Estimate:
        from ris.walks.big_jump import blanchet_glynn
        from ris.walks.ladder import asmussen_kroese, cross_checked

        if settled := self._settled():
            return job.certain(*settled)
        if self._theta:
            return job.run(siegmund(self), f"Siegmund's twist θ = {self._theta:.6g}", 1e-12)
        if self._is_classical:
            return cross_checked(self, job.run(asmussen_kroese(self), "Asmussen-Kroese", TABLE_ERROR))
        # No shift gives the least variance, but much of it from paths that a run may not see: allow for 20 of them.
        sampler = blanchet_glynn(self, shift=0)
        draws = job.n if job.n and not job.rel_error else max(vars(sampler)["min_draws"], 100 / (job.rel_error or 1))
        equip(sampler, min_draws=max(vars(sampler)["min_draws"], math.ceil(draws) * (job.n is None)))
        return job.run(sampler, "Blanchet-Glynn", TABLE_ERROR + 20 / draws)


def _as_law(role: str, law: Any) -> Any:
    if isinstance(law, Real):
        return stats.rv_discrete(values=([between(role, law)], [1]))()
    check_frozen(role, law)
    return law


def unsettled(model: Ruin) -> None:
    if settled := model._settled():
        raise ValueError(f"there is nothing to sample: {settled[1]}")


def siegmund(model: Ruin) -> Sampler:
    """Twist by Lundberg's root, under which ruin is certain. It is BRM-k for light tails."""
    unsettled(model)
    if not (theta := model._theta):
        raise ValueError(f"{name_of(model.claim)} claims are too heavy for a twist; use blanchet_glynn")
    claim, premium = model._laws[0].twisted(theta), model._laws[1].twisted(-theta)
    level = model.reserve + SLACK * (model.reserve + abs(model._drift))

    def sample(n: int, rng: Rng) -> Draws:
        log_y, work = np.full(n, -np.inf), np.zeros(n)
        running, height, log_l, done = np.arange(n), np.zeros(n), np.zeros(n), 0
        while len(running) and done < STEP_CAP:
            rows, size = min(max((1 << 15) // len(running), 1), 8 + done), len(running)
            (up, up_ratio), (down, down_ratio) = claim(1, rows * size, rng), premium(1, rows * size, rng)
            heights = height + (up - down).reshape(rows, size).cumsum(axis=0)
            weights = log_l + (up_ratio + down_ratio).reshape(rows, size).cumsum(axis=0)
            ruined = heights.max(axis=0) > level
            when = (heights[:, ruined] > level).argmax(axis=0)
            log_y[running[ruined]], work[running[ruined]] = weights[when, ruined], done + when + 1
            running, height, log_l, done = running[~ruined], heights[-1, ~ruined], weights[-1, ~ruined], done + rows
        return Draws(log_y, log_y, work, capped=len(running))

    return equip(sample, block_size=2048)
