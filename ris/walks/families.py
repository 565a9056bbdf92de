"""Laws whose twists are known in closed form. Their sums are drawn in one go."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from ris.core.logs import logs
from ris.core.protocols import Floats, Rng
from ris.walks.laws import SLACK, StepDraw, SumDraw, is_discrete, name_of

MOST_ATOMS = 64


@dataclass(frozen=True)
class Family:
    """X = loc + scale·U. The functions are those of U, and take arrays of θ."""

    psi: Callable[[Any], Any]
    theta: Callable[[Any], Any]  # for a given mean
    draw: Callable[[Any, int, int, Rng], Any]  # θ, steps, n
    log_tail: Callable[[float, int, float], float] | None = None  # θ, steps, threshold
    loc: float = 0.0
    scale: float = 1.0
    cost: tuple[float, float] = (40.0, 0.0)

    def cumulant(self, theta: Any) -> Any:
        return theta * self.loc + self.psi(theta * self.scale)

    def twisted(self, theta: Any) -> SumDraw:
        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            total = self.draw(theta * self.scale, steps, n, rng)
            return steps * self.loc + self.scale * total, steps * self.psi(
                theta * self.scale
            ) - theta * self.scale * total

        return draw

    def theta_for(self, mean: Any) -> Any:
        return self.theta((mean - self.loc) / self.scale) / self.scale

    def stepper(self, theta: float) -> StepDraw:
        return lambda mean, rng: self.twisted(self.theta_for(mean))(1, len(mean), rng)

    def log_moment(self, theta: float, steps: int, threshold: float, k: float) -> float | None:
        """ln E[Y^k] under a fixed twist: a tail probability under the twist -(k - 1)θ."""
        if self.log_tail is None:
            return None
        own, back = theta * self.scale, (1 - k) * theta * self.scale
        if (psi := float(self.psi(back))) == math.inf:
            return None
        tail = self.log_tail(back, steps, (threshold - steps * self.loc) / self.scale)
        return steps * ((k - 1) * float(self.psi(own)) + psi) + tail


def closed_form(law: Any) -> Family | None:
    name, low = name_of(law), float(law.support()[0])
    if name == "norm":
        return replace(NORMAL, loc=float(law.mean()), scale=float(law.std()))
    if name in ("expon", "gamma", "erlang", "chi2"):
        scale = float(law.var() / (law.mean() - low))
        return replace(_gamma(float(law.mean() - low) / scale), loc=low, scale=scale)
    if name == "poisson" and law.var() > 0:
        return replace(_poisson(float(law.var())), loc=low)
    if name in ("bernoulli", "binom") and law.var() > 0:
        p = law.kwds["p"] if "p" in law.kwds else law.args[name == "binom"]
        return replace(_binomial(round(law.support()[1] - low), float(p)), loc=low)
    values, log_p = atoms(law, MOST_ATOMS)
    return finite(values, log_p) if len(values) else None


def atoms(law: Any, most: int) -> tuple[Floats, Floats]:
    """The values and log probabilities of a discrete law, or none if they are too many."""
    low, high = law.support()
    if hasattr(given := getattr(law, "dist", law), "xk") and len(given.xk) <= most:
        values, log_p = given.xk - given.xk.min() + float(low), logs(given.pk)
    elif is_discrete(law) and high - low < most and not hasattr(given, "xk"):
        values = low + np.arange(round(high - low) + 1.0)
        log_p = law.logpmf(values)
    else:
        return np.empty(0), np.empty(0)
    return values[log_p > -np.inf], log_p[log_p > -np.inf]


NORMAL = Family(
    lambda t: t * t / 2,
    lambda mean: mean,
    lambda t, steps, n, rng: steps * t + math.sqrt(steps) * rng.standard_normal(n),
    lambda t, steps, level: float(special.log_ndtr((steps * t - level) / math.sqrt(steps))),
)


def _gamma(shape: float) -> Family:
    def log_tail(t: float, steps: int, level: float) -> float:
        a, x = steps * shape, max(level, 0) * (1 - t)
        if (tail := special.gammaincc(a, x)) > 1e-250:
            return math.log(tail)
        rate = 1 - (a - 1) / x
        rest = integrate.quad(lambda u: math.exp((a - 1) * math.log1p(u / rate / x) - u / rate), 0, np.inf)[0] / rate
        return (a - 1) * math.log(x) - x - math.lgamma(a) + math.log(rest)

    return Family(
        lambda t: -shape * logs(np.maximum(1 - t, 0)),
        lambda mean: 1 - shape / mean,
        lambda t, steps, n, rng: rng.standard_gamma(steps * shape, n) / (1 - t),
        log_tail,
    )


def _poisson(rate: float) -> Family:
    return Family(
        lambda t: rate * np.expm1(t),
        lambda mean: np.log(mean / rate),
        lambda t, steps, n, rng: rng.poisson(steps * rate * np.exp(t), n),
        lambda t, steps, level: _lattice_tail(stats.poisson(steps * rate * math.exp(t)), level),
    )


def _binomial(trials: int, p: float) -> Family:
    odds = special.logit(p)
    return Family(
        lambda t: trials * np.logaddexp(math.log1p(-p), math.log(p) + t),
        lambda mean: special.logit(mean / trials) - odds,
        lambda t, steps, n, rng: rng.binomial(steps * trials, special.expit(odds + t), n),
        lambda t, steps, level: _lattice_tail(stats.binom(steps * trials, special.expit(odds + t)), level),
    )


def _lattice_tail(law: Any, level: float) -> float:
    """SciPy's logsf underflows, so a far tail is summed term by term."""
    first = math.ceil(level - SLACK * abs(level))
    if (tail := law.sf(first - 1)) > 1e-250:
        return math.log(tail)
    return float(special.logsumexp(law.logpmf(first + np.arange(100 + 2 * int(law.std())))))


def finite(values: Floats, log_p: Floats) -> Family:
    def weights(t: Any) -> Floats:
        return log_p + np.multiply.outer(t, values)

    def draw(t: Any, steps: int, n: int, rng: Rng) -> Floats:
        return (rng.multinomial(steps, special.softmax(weights(t), axis=-1), n) * values).sum(axis=1)

    gap = np.diff(np.sort(values)).min(initial=np.inf) if len(values) > 1 else 1.0
    grid = np.append(0, np.geomspace(1e-6 / (np.ptp(values) or 1), (30 + np.ptp(log_p)) / gap, 4000))
    means = special.softmax(weights(grid), axis=1) @ values
    cost = 30.0 * len(values), 0.0
    return Family(
        lambda t: special.logsumexp(weights(t), axis=-1), lambda m: np.interp(m, means, grid), draw, cost=cost
    )
