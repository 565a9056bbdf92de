"""Prints the table of docs/simulators.md: python -m benchmarks.simulators [SEEDS [NAME ...]].

Each simulator is written as someone with no thought of importance sampling would write it. Its answer comes from a
closed form, a quadrature or a recursion that shares nothing with `ris`.
"""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, signal, special, stats
from threadpoolctl import threadpool_limits

import ris

REL_ERROR = 0.05


class Case(NamedTuple):
    simulate: Callable
    threshold: float
    truth: Callable[[float], float]  # from the threshold
    style: str


CASES: dict[str, Case] = {}


def case(threshold, style, truth):
    def register(simulate):
        CASES[simulate.__name__] = Case(simulate, threshold, truth, style)
        return simulate

    return register


def over_normal(chance):
    """The mean of chance(Z), for a standard normal Z."""
    z = np.linspace(-16, 16, 3201)
    return integrate.trapezoid(stats.norm.pdf(z) * chance(z), z)


def waiting_tail(wait, customers, arrival):
    """In an M/M/1 queue of service rate 1, the wait is a gamma variate of the number of customers found there."""
    found = np.zeros(customers + 1)
    found[0], stay = 1, 1 / (1 + arrival)
    for _ in range(customers):
        present = np.roll(found, 1)
        found = signal.lfilter([1 - stay], [1, -stay], present[::-1])[::-1]
        found[0] = present @ stay ** np.arange(customers + 1)
    return found[1:] @ special.gammaincc(np.arange(1, customers + 1), wait)


@case(45, "loop over time", lambda wait: waiting_tail(wait, 100, 0.5))
def lindley(n, rng):
    wait = np.zeros(n)
    for _ in range(100):
        wait = np.maximum(wait + rng.exponential(1, n) - rng.exponential(2, n), 0)
    return wait


@case(32, "one run at a time", lambda wait: waiting_tail(wait, 30, 0.7))
def lindley_by_scalars(n, rng):
    waits = []
    for _ in range(n):
        wait = 0.0
        for _ in range(30):
            wait = max(wait + rng.exponential(1.0) - rng.exponential(1 / 0.7), 0.0)
        waits.append(wait)
    return waits


def crossing_chance(barrier, drift, steps=250):
    """Carries the density of the walks that have not crossed, by Simpson's rule."""
    width = 0.1
    x = barrier - width * np.arange(2 * int((barrier + 100) / width / 2) + 1)
    rule = width / 3 * np.r_[1, np.resize([4, 2], len(x) - 2), 1]
    kernel = stats.norm.pdf(-width * np.arange(-100, 101), drift)
    density, chance = stats.norm.pdf(x, drift), stats.norm.sf(barrier, drift)
    for _ in range(steps - 1):
        chance += (rule * density) @ special.ndtr(x + drift - barrier)
        density = np.convolve(rule * density, kernel, "same")
    return chance


@case(140, "whole arrays", lambda barrier: crossing_chance(barrier, 0))
def barrier(n, rng):
    return rng.standard_normal((n, 250)).cumsum(axis=1).max(axis=1)


@case(30, "whole arrays", lambda barrier: crossing_chance(barrier, -0.4))
def barrier_against_a_drift(n, rng):
    return rng.normal(-0.4, 1, (250, n)).cumsum(axis=0).max(axis=0)


def claims_tail(total, mean_count, shape, scale):
    counts = np.arange(1, 600)
    return stats.poisson.pmf(counts, mean_count) @ special.gammaincc(shape * counts, total / scale)


@case(110, "varying number, `bincount`", lambda total: claims_tail(total, 20, 1, 1))
def claims(n, rng):
    counts = rng.poisson(20, n)
    return np.bincount(np.repeat(np.arange(n), counts), rng.exponential(1, counts.sum()), n)


@case(250, "varying number, one run at a time", lambda total: claims_tail(total, 10, 2, 3))
def gamma_claims(n, rng):
    return np.array([rng.gamma(2, 3, rng.poisson(10)).sum() for _ in range(n)])


def levy_tail(total):
    """A sum of k Lévy variates is k² times one."""
    counts = np.arange(1, 100)
    return stats.poisson.pmf(counts, 8) @ special.erf(counts / math.sqrt(2 * total))


@case(1e20, "varying number, heavy tail", levy_tail)
def levy_claims(n, rng):
    return [(0.5 / special.erfinv(rng.random(rng.poisson(8))) ** 2).sum() for _ in range(n)]


def loss_tail(loss, chances, exposures):
    """Convolves independent defaults. ``chances`` has a row for each obligor, and any further axes."""
    law = np.zeros((exposures.sum() + 1, *chances.shape[1:]))
    law[0] = 1
    for chance, exposure in zip(chances, exposures, strict=True):
        law = law * (1 - chance) + np.roll(law, exposure, axis=0) * chance
    return law[loss:].sum(axis=0)


EXPOSURES = 1 + np.arange(100) % 4
DEFAULT_POINTS = stats.norm.isf(np.linspace(0.002, 0.02, 100))


def credit_tail(loss):
    return over_normal(
        lambda z: loss_tail(loss, special.ndtr((0.4 * z - DEFAULT_POINTS[:, None]) / 0.84**0.5), EXPOSURES)
    )


@case(180, "ties", credit_tail)
def credit(n, rng):
    assets = 0.4 * rng.standard_normal((n, 1)) + 0.84**0.5 * rng.standard_normal((n, 100))
    return (assets > DEFAULT_POINTS) @ EXPOSURES


FAILURE_CHANCES = np.geomspace(1e-3, 0.05, 30)


@case(12, "ties, uniforms", lambda count: loss_tail(count, FAILURE_CHANCES, np.ones(30, int)))
def failed_parts(n, rng):
    return (rng.random((n, 30)) < FAILURE_CHANCES).sum(axis=1)


def longest_tail(length):
    """Three routes of three, two and two exponential tasks run side by side, and one more task follows."""

    def slowest(t):
        tails = special.gammaincc([3, 2, 2], t / np.array([1, 1.1, 1.05]))
        return -np.expm1(np.log1p(-tails).sum())

    inside = integrate.quad(lambda t: slowest(t) * math.exp(t - length), 0, length, epsabs=0)[0]
    return inside + math.exp(-length)


@case(45, "several regions", longest_tail)
def longest_path(n, rng):
    t = rng.exponential([1, 1, 1, 1.1, 1.1, 1.05, 1.05, 1], (n, 8))
    return np.maximum.reduce([t[:, :3].sum(axis=1), t[:, 3] + t[:, 4], t[:, 5] + t[:, 6]]) + t[:, 7]


@case(177, "whole arrays", lambda total: stats.gamma.sf(total, 50))
def exponential_sum(n, rng):
    return rng.exponential(size=(n, 50)).sum(axis=1)


@case(130, "whole arrays", lambda total: stats.chi2.sf(total, 20))
def squared_distance(n, rng):
    return (rng.normal(size=(n, 20)) ** 2).sum(axis=1)


@case(11.4, "two regions", lambda size: 2 * stats.norm.sf(size))
def two_sided_mean(n, rng):
    return np.abs(rng.normal(size=(n, 100)).mean(axis=1)) * 10


COVARIANCE = 0.5 + 0.5 * np.eye(10)


@case(7, "multivariate normal", lambda top: over_normal(lambda z: -np.expm1(10 * special.log_ndtr(top * 2**0.5 - z))))
def largest_of_correlated(n, rng):
    return rng.multivariate_normal(np.zeros(10), COVARIANCE, n).max(axis=1)


@case(80, "`scipy.stats`, multivariate normal", lambda total: stats.norm.sf(total / COVARIANCE.sum() ** 0.5))
def portfolio(n, rng):
    return stats.multivariate_normal(cov=COVARIANCE).rvs(n, random_state=rng).sum(axis=1)


@case(400, "`scipy.stats`", lambda top: -math.expm1(12 * math.log1p(-stats.weibull_min.sf(top, 0.7))))
def worst_month(n, rng):
    return stats.weibull_min.rvs(0.7, size=(n, 12), random_state=rng).max(axis=1)


@case(1e13, "`scipy.stats`, heavy tail", lambda total: stats.cauchy.sf(total / 40))
def cauchy_sum(n, rng):
    return stats.cauchy.rvs(size=(n, 40), random_state=rng).sum(axis=1)


def dice_tail(total):
    law = np.ones(1)
    for _ in range(40):
        law = np.convolve(law, np.r_[0, np.full(6, 1 / 6)])
    return law[total:].sum()


@case(215, "discrete, ties", dice_tail)
def dice(n, rng):
    return rng.integers(1, 7, (n, 40)).sum(axis=1)


@case(90, "discrete, ties", lambda lead: stats.binom.sf((lead + 200) / 2 - 1, 200, 0.45))
def coin_walk(n, rng):
    return rng.choice([-1, 1], (n, 200), p=[0.55, 0.45]).sum(axis=1)


@case(95, "discrete, ties", lambda count: stats.poisson.sf(count - 1, 21))
def weekly_calls(n, rng):
    return rng.poisson(3, (n, 7)).sum(axis=1)


@case(25, "`while` loop, ties", lambda level: (7 / 3 - 1) / ((7 / 3) ** level - 1))
def busy_period(n, rng):
    peaks = np.empty(n)
    for run in range(n):
        queue = peak = 1
        while 0 < queue < 25:
            queue += 1 if rng.random() < 0.3 else -1
            peak = max(peak, queue)
        peaks[run] = peak
    return peaks


@case(15, "flat near ordinary runs", lambda excess: stats.gamma.sf(excess + 45, 15))
def reinsurance(n, rng):
    return np.maximum(rng.exponential(size=(n, 15)).sum(axis=1) - 45, 0)


def crude_seconds(simulate, n=2000):
    """Of one ordinary run."""
    start = time.process_time()
    simulate(n, np.random.default_rng(0))
    return (time.process_time() - start) / n


def row(name, seeds):
    simulate, threshold, truth, style = CASES[name]
    chance, results, seconds = float(truth(threshold)), [], []
    for seed in seeds:
        start = time.process_time()
        results.append(ris.estimate(ris.Simulation(simulate, threshold), rel_error=REL_ERROR, seed=seed))
        seconds.append(time.process_time() - start)
    covered = sum(low <= chance <= high < 1 for low, high in (result.interval() for result in results))
    worst = max(abs(result.value / chance - 1) for result in results)
    crude = crude_seconds(simulate) * (1 - chance) / chance
    gains = [crude / result.relative_error**2 / spent for result, spent in zip(results, seconds, strict=True)]
    return [
        f"`{name}`",
        style,
        f"{chance:.1e}",
        f"{covered}/{len(results)}",
        f"{worst:.0%}",
        str(sum(bool(result.warnings) for result in results)),
        f"{statistics.median(result.calls for result in results):,.0f}",
        f"{statistics.median(seconds):.1f}",
        f"{statistics.median(gains):.0e}",
    ]


if __name__ == "__main__":
    count, names = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or list(CASES)
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown simulator {unknown.pop()}; choose from {', '.join(CASES)}.")
    print(
        "| Simulator | Written with | γ | Covered | Worst error | Warned | Runs | CPU s | Gain |\n" + "|---" * 9 + "|"
    )
    with threadpool_limits(1):
        for name in names:
            print("|", " | ".join(row(name, range(count))), "|", flush=True)
