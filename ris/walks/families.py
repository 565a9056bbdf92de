"""The laws whose exponential twists are known in closed form. Their sums are drawn in one go, however long.

The twist θ multiplies a density by exp(θx - ψ(θ)), where ψ(θ) = ln E[exp(θX)] is the cumulant function. It keeps a
normal, gamma, Poisson, binomial or finite law within its family.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ris.core.logs import LOG_SAFE
from ris.core.protocols import Floats, Rng
from ris.laws import Law
from ris.laws.closed import log_count_tail, log_gamma_tail

# (steps, n, rng) -> n sums of that many twisted increments, and their ln(p/q)
SumDraw = Callable[[int, int, Rng], tuple[Floats, Floats]]
# (the mean wanted on each path, rng) -> one increment for each, and its ln(p/q)
StepDraw = Callable[[Floats, Rng], tuple[Floats, Floats]]

SLACK = 1e-11  # A threshold is lowered by this share, so that no sum of lattice values misses it by rounding.
MOST_SLACK = 1e-3  # It is lowered by at most this share of the gap between two values.
CONCAVE_SLACK = 1e-6  # A concave log density may sag by this share through rounding.

# Parameters that are too large for NumPy's own draws.
NORMAL_VARIANCE = 1e12  # Beyond this variance the skewness is under 2e-6, and a normal law stands in.
MOST_TRIALS = 1e18  # NumPy counts trials in 64 bits. With more and a lesser variance, a Poisson law stands in.
POISSON_CHANCE = 1e-12  # Below this chance, the tail of so many trials is a Poisson tail.
MANY_STEPS = 1e9  # In a longer sum, NumPy's multinomial loses the rarest values in rounding.

# Finite laws.
FEW_ATOMS = 64  # Up to so many values, a sum is drawn as one multinomial.
ATOM_COST = 30.0  # Such a draw takes so many nanoseconds for each value.
TABLE_TWISTS = 4000  # The twist for a mean is interpolated among so many.
WEAKEST_TWIST = 1e-6  # The weakest of them is this over the range of the values.
DOMINANCE = 30  # Under the strongest, the top value outweighs any other by e to this power.


@dataclass(frozen=True)
class ClosedTwists:
    """The twists of X = loc + scale·U. The functions are those of U, and take arrays of θ."""

    psi: Callable[[Any], Any]
    theta: Callable[[Any], Any]  # for a given mean
    draw: Callable[[Any, int, int, Rng], Any]  # θ, steps, n
    log_tail: Callable[[float, int, float], float | None] | None = None  # θ, steps, threshold
    loc: float = 0.0
    scale: float = 1.0
    cost: tuple[float, float] = (40.0, 0.0)  # nanoseconds for a sum, and for each increment in it
    is_log_concave: bool = True

    def cumulant(self, theta: Any) -> Any:
        """ψ(θ) of X, or inf."""
        return theta * self.loc + self.psi(theta * self.scale)

    def twisted(self, theta: Any) -> SumDraw:
        """A sampler of sums under one twist, or under a twist for each path."""

        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            own = theta * self.scale
            total = self.draw(own, steps, n, rng)
            return steps * self.loc + self.scale * total, steps * self.psi(own) - own * total

        return draw

    def theta_for(self, mean: Any) -> Any:
        """The twist under which X has this mean."""
        return self.theta((mean - self.loc) / self.scale) / self.scale

    def stepper(self, theta: float) -> StepDraw:
        """A sampler of steps with any means. Unlike a numerical law, it has no use for the typical twist θ."""
        return lambda mean, rng: self.twisted(self.theta_for(mean))(1, len(mean), rng)

    def log_moment(self, theta: float, steps: int, threshold: float, k: float) -> float | None:
        """ln E[Y^k] under a fixed twist: a tail probability under the twist -(k - 1)θ."""
        if self.log_tail is None:
            return None
        own = theta * self.scale
        back = (1 - k) * theta * self.scale
        psi_back = float(self.psi(back))
        if psi_back == math.inf:
            return None
        tail = self.log_tail(back, steps, (threshold - steps * self.loc) / self.scale)
        return None if tail is None else steps * ((k - 1) * float(self.psi(own)) + psi_back) + tail


def closed_form(law: Law) -> ClosedTwists | None:
    """The family of a law, if it is one of those here."""
    low, high = law.support
    if law.family == "norm":
        return replace(NORMAL, loc=law.mean, scale=law.std)
    if law.family in ("expon", "gamma", "erlang", "chi2"):
        scale = law.var / (law.mean - low)
        return replace(_gamma((law.mean - low) / scale), loc=low, scale=scale)
    if law.family == "poisson" and law.parameters["mu"] > 0:
        return replace(_poisson(float(law.parameters["mu"])), loc=low)
    if law.family in ("bernoulli", "binom") and high > low and 0 < law.parameters["p"] < 1:
        return replace(_binomial(round(high - low), float(law.parameters["p"])), loc=low)
    values, log_p = law.masses(FEW_ATOMS)
    return _finite(values, log_p) if len(values) else None


def is_concave(x: Floats, y: Floats) -> bool:
    """Whether no point lies below the chord of its neighbours, from the first finite y to the last."""
    finite = np.flatnonzero(np.isfinite(y))
    if not len(finite) or np.ptp(finite) >= len(finite):
        return False
    x, y = x[finite], y[finite]
    chord = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return bool(np.all(y[1:-1] >= chord - CONCAVE_SLACK * (1 + np.abs(chord))))


NORMAL = ClosedTwists(
    psi=lambda t: t * t / 2,
    theta=lambda mean: mean,
    draw=lambda t, steps, n, rng: steps * t + math.sqrt(steps) * rng.standard_normal(n),
    log_tail=lambda t, steps, level: float(special.log_ndtr((steps * t - level) / math.sqrt(steps))),
)


def _gamma(shape: float) -> ClosedTwists:
    return ClosedTwists(
        psi=lambda t: -shape * special.log1p(-np.minimum(t, 1)),
        theta=lambda mean: 1 - shape / mean,
        draw=lambda t, steps, n, rng: _draw_gamma(steps * shape, n, rng) / (1 - t),
        log_tail=lambda t, steps, level: log_gamma_tail(steps * shape, max(level, 0) * (1 - t)),
        is_log_concave=shape >= 1,
    )


def _poisson(rate: float) -> ClosedTwists:
    return ClosedTwists(
        psi=lambda t: rate * np.expm1(t),
        theta=lambda mean: np.log(mean / rate),
        draw=lambda t, steps, n, rng: _draw_poisson(steps * rate * np.exp(t), n, rng),
        log_tail=lambda t, steps, level: _lattice_tail(stats.poisson(steps * rate * math.exp(t)), level),
    )


def _binomial(trials: int, p: float) -> ClosedTwists:
    odds = special.logit(p)

    def log_tail(t: float, steps: int, level: float) -> float | None:
        count, chance = float(steps * trials), special.expit(odds + t)
        if count <= MOST_TRIALS:
            return _lattice_tail(stats.binom(count, chance), level)
        return _lattice_tail(stats.poisson(count * chance), level) if chance < POISSON_CHANCE else None

    def draw(t: Any, steps: int, n: int, rng: Rng) -> Floats:
        count = float(steps * trials)
        rarer = _draw_binomial(count, special.expit(-np.abs(odds + t)), n, rng)
        return np.where(odds + t > 0, count - rarer, rarer)

    def psi(t: Any) -> Any:
        return trials * _refined(np.logaddexp(math.log1p(-p), math.log(p) + t), t, np.ones(1), np.array([p]))

    return ClosedTwists(psi, lambda mean: special.logit(mean / trials) - odds, draw, log_tail)


def _refined(psi: Any, t: Any, values: Floats, p: Floats) -> Any:
    """ψ of a finite law, with all its digits where it is small: its rounding is multiplied by the number of steps."""
    exponents = np.multiply.outer(t, values)
    is_small = (np.abs(psi) < 1) & (exponents.max(axis=-1) < LOG_SAFE)
    with np.errstate(all="ignore"):
        return np.where(is_small, np.log1p(np.expm1(exponents) @ p), psi)[()]


def _lattice_tail(law: Any, level: float) -> float | None:
    """ln P[X ≥ level] for a Poisson or binomial sum, unless it is too wide."""
    first = float(math.ceil(level - min(SLACK * abs(level), MOST_SLACK)))
    return None if law.var() > NORMAL_VARIANCE else log_count_tail(law, first)


def _finite(values: Floats, log_p: Floats) -> ClosedTwists:
    def log_weights(t: Any) -> Floats:
        return log_p + np.multiply.outer(t, values)

    def draw(t: Any, steps: int, n: int, rng: Rng) -> Floats:
        p = special.softmax(log_weights(t), axis=-1)
        if steps > MANY_STEPS and p.ndim == 1:
            return sum_of_atoms(steps, p, values[:, None], n, rng)[:, 0]
        return (rng.multinomial(steps, p, n) * values).sum(axis=1)

    least_gap = np.diff(np.sort(values)).min() if len(values) > 1 else 1.0
    weakest = WEAKEST_TWIST / (np.ptp(values) or 1)
    strongest = (DOMINANCE + np.ptp(log_p)) / least_gap
    twists = np.append(0, np.geomspace(weakest, strongest, TABLE_TWISTS))
    means = special.softmax(log_weights(twists), axis=1) @ values
    return ClosedTwists(
        psi=lambda t: _refined(special.logsumexp(log_weights(t), axis=-1), t, values, special.softmax(log_p)),
        theta=lambda mean: np.interp(mean, means, twists),
        draw=draw,
        cost=(ATOM_COST * len(values), 0.0),
        is_log_concave=is_concave(values, log_p),
    )


def _draw_poisson(mean: Any, n: int, rng: Rng) -> Floats:
    """n Poisson draws, with one mean or a mean for each."""
    return _or_normal(lambda is_huge: rng.poisson(np.where(is_huge, 0, mean), n), mean, mean, rng)


def _draw_gamma(shape: float, n: int, rng: Rng) -> Floats:
    """n standard gamma draws."""
    return _or_normal(lambda _: rng.standard_gamma(shape, n), shape, shape, rng)


def _draw_binomial(trials: Any, p: Any, n: int, rng: Rng) -> Floats:
    """n binomial draws. With more than MOST_TRIALS trials, p must not be near 1."""
    mean = trials * p

    def own(is_huge: Any) -> Any:
        if np.max(trials) > MOST_TRIALS:
            return rng.poisson(np.where(is_huge, 0, mean), n)
        return rng.binomial(np.asarray(trials, np.int64), p, n)

    return _or_normal(own, mean, mean * (1 - p), rng)


def sum_of_atoms(steps: int, p: Floats, columns: Floats, n: int, rng: Rng) -> Floats:
    """n sums of ``steps`` rows of ``columns``, each drawn with its probability. The rarest rows are counted first."""
    order = np.argsort(p)
    order = order[p[order] > 0]
    chances = p[order] / p[order][::-1].cumsum()[::-1]
    left, total = np.full(n, float(steps)), np.zeros((n, columns.shape[1]))
    for row, chance in zip(order[:-1], chances, strict=False):
        taken = _draw_binomial(left, chance, n, rng)
        left -= taken
        total += np.outer(taken, columns[row])
    return total + np.outer(left, columns[order[-1]])


def _or_normal(own: Callable[[Any], Any], mean: Any, variance: Any, rng: Rng) -> Floats:
    is_huge = variance > NORMAL_VARIANCE
    draws = np.asarray(own(is_huge), float)
    if not np.any(is_huge):
        return draws
    return np.where(is_huge, np.round(rng.normal(mean, np.sqrt(variance), len(draws))), draws)
