"""Twelve sound and twelve mistaken schemes on which no rule was developed.

Every claim follows from mathematics. A scheme counts as unbiased when its expectation is exact, even if part of that
expectation comes from draws too rare to appear in any feasible sample.
"""

import numpy as np
from scipy import special, stats

import ris
from calibration.catalogue.case import Case

LOAD = 0.1  # arrival rate of a queue, or of claims, with unit-mean exponential sizes and unit drain rate
LEVELS = (3.1, 4.5, 6.0, 7.5, 9.0, 10.5)  # standard deviations
BACKLOGS = (5, 15, 26, 38, 50, 62)
LEVY_LEVELS = (1e7, 1e16, 1e25, 1e34, 1e43, 1e52)


def _draws(hit, log_weight):
    return ris.Draws(np.where(hit, log_weight, -np.inf))


def _log_q(x):
    return special.log_ndtr(-x)


def _log_either(log_a, log_b):
    return np.logaddexp(log_a, log_b + np.log1p(-np.exp(log_a)))


def _levy_tail(x):
    return special.erf(1 / np.sqrt(2 * x))


def _log_ruin(b):
    return np.log(LOAD) - (1 - LOAD) * b


def _passage(b, n, rng):
    """Return the first position above b of the walk with arrival and service rates exchanged."""
    s = np.zeros(n)
    live = np.arange(n)
    while live.size:
        s[live] += rng.exponential(1 / LOAD, live.size) - rng.exponential(1, live.size)
        live = live[s[live] <= b]
    return s


# Sound schemes


def queue_wait(b):
    """Siegmund's algorithm for the M/M/1 wait.

    The overshoot has the same exponential law at every level, so the relative variance is a positive constant.
    """

    def sampler(n, rng):
        return ris.Draws(-(1 - LOAD) * _passage(b, n, rng))

    return sampler


def levy_flight(b):
    """The Asmussen-Kroese estimator for a sum of four Levy jumps.

    Its ratio to the truth is bounded and tends to one in probability, so the relative variance vanishes.
    """

    def sampler(n, rng):
        x = rng.standard_normal((n, 3)) ** -2.0
        return 4 * _levy_tail(np.maximum(x.max(axis=1), b - x.sum(axis=1)))

    return sampler


def fading_outage(g):
    """Four combined Rayleigh branches are scaled so that their mean total power is the outage threshold.

    The draw over g**4 is bounded and has a non-degenerate limit, so the relative variance has a positive limit.
    """

    def sampler(n, rng):
        s = rng.exponential(g / 4, (n, 4)).sum(axis=1)
        return _draws(s < g, 4 * np.log(g / 4) + s * (4 / g - 1))

    return sampler


def redundant_pumps(eps):
    """Three failures among seven pumps, with each failure probability raised to 0.4.

    Every minimal cut keeps a fixed chance and so does a miss, so the relative variance has a positive limit.
    """

    def sampler(n, rng):
        k = rng.binomial(7, 0.4, n)
        return _draws(k >= 3, k * np.log(eps / 0.4) + (7 - k) * np.log((1 - eps) / 0.6))

    return sampler


def genome_scan(b):
    """One of a million independent markers is forced over the threshold, and the union bound is divided by the count.

    A second exceedance becomes ever rarer, so the relative variance vanishes.
    """

    def sampler(n, rng):
        p = special.ndtr(-b)
        return 1e6 * p / (1 + rng.binomial(10**6 - 1, p, n))

    return sampler


def mutation_burden(k):
    """A Poisson count of mean 3 is twisted to mean k.

    The weight is at most the Chernoff bound, and the relative variance grows like the square root of k.
    """

    def sampler(n, rng):
        x = rng.poisson(k, n)
        return _draws(x >= k, k - 3 + x * np.log(3 / k))

    return sampler


def activation_energy(e):
    """The Maxwell energy above a barrier is drawn as the barrier plus a unit exponential.

    The weight is proportional to sqrt(1 + excess / e), so the relative variance vanishes.
    """

    def sampler(n, rng):
        return ris.Draws(0.5 * np.log(e + rng.exponential(1, n)) - e - special.gammaln(1.5))

    return sampler


def radar_false_alarm(t):
    """The noise power of eight integrated pulses is scaled so that their mean sum is the threshold.

    The relative variance grows linearly in t while the probability falls exponentially.
    """

    def sampler(n, rng):
        s = rng.gamma(8, t / 8, n)
        return _draws(s > t, 8 * np.log(t / 8) - s * (1 - 8 / t))

    return sampler


def student_loss(b):
    """A Student loss with four degrees of freedom is conditioned on its normal factor.

    The draw times b**4 tends in mean square to a multiple of max(Z, 0)**4, whose relative variance is positive.
    """

    def sampler(n, rng):
        return special.gammainc(2, 2 * (np.maximum(rng.standard_normal(n), 0) / b) ** 2)

    return sampler


def barrier_touch(b):
    """A Brownian end point is shifted to the barrier and weighted by the bridge's crossing probability.

    The draw is exp(-b**2 / 2 - b |Z|), whose relative variance grows linearly in b.
    """

    def sampler(n, rng):
        x = b + rng.standard_normal(n)
        return ris.Draws(b * b / 2 - b * x - 2 * b * np.maximum(b - x, 0))

    return sampler


def tolerance_band(b):
    """Both sides of a tolerance band get a shift, with unequal shares and the full mixture density.

    Both dominating points are covered, so the relative variance grows only linearly in b.
    """

    def sampler(n, rng):
        x = np.where(rng.random(n) < 0.85, b, -b) + rng.standard_normal(n)
        return _draws(abs(x) > b, b * b / 2 - np.logaddexp(np.log(0.85) + b * x, np.log(0.15) - b * x))

    return sampler


def largest_claim(b):
    """Three Pareto claims of index 2 have their hazard rates twisted, for the event that one exceeds b.

    The relative variance grows like the cube of ln b while the probability falls like a power of b.
    """
    level = 2 * np.log(b)

    def sampler(n, rng):
        h = rng.exponential(level / 3, (n, 3))
        return _draws(h.max(axis=1) > level, 3 * np.log(level / 3) - h.sum(axis=1) * (1 - 3 / level))

    return sampler


# Mistaken schemes with the right expectation


def second_failure_mode(b):
    """Only the first of two independent failure modes, at b and 1.15 b, is shifted.

    The second is negligible in the mean but adds about exp(0.34 b**2) to the second moment.
    """

    def sampler(n, rng):
        x = b + rng.standard_normal(n)
        return _draws((x > b) | (rng.standard_normal(n) > 1.15 * b), b * b / 2 - b * x)

    return sampler


def timid_bit_error(b):
    """The channel noise is shifted only 60% of the way to the decision boundary.

    The second moment decays at 0.92 of the efficient rate.
    """
    m = 0.6 * b

    def sampler(n, rng):
        x = m + rng.standard_normal(n)
        return _draws(x > b, m * m / 2 - m * x)

    return sampler


def overtwisted_claims(m):
    """The sum of m unit exponential claims is twisted to mean 5 m for the level 3 m.

    The second moment decays at the rate 4.4 - ln 15 = 1.692, against the efficient 1.803.
    """

    def sampler(n, rng):
        s = rng.gamma(m, 5, n)
        return _draws(s > 3 * m, m * np.log(5) - 0.8 * s)

    return sampler


def light_flood_excess(b):
    """The excess of a Pareto flood of index 5 is drawn from an exponential law with the same mean.

    The proposal is too light, so the second moment is infinite at every level.
    """

    def sampler(n, rng):
        e = rng.exponential(1, n)
        return ris.Draws(np.log(1.25) - 5 * np.log(b) - 6 * np.log1p(e / 4) + e)

    return sampler


def narrow_design_point(b):
    """The proposal at the design point has a standard deviation of 0.6 in both coordinates.

    Its variance is below one half, so the second moment is infinite at every level.
    """

    def sampler(n, rng):
        z = rng.standard_normal((n, 2))
        x = 0.6 * z + [b, 0]
        return _draws(x[:, 0] > b, 2 * np.log(0.6) + (z * z - x * x).sum(axis=1) / 2)

    return sampler


def last_jump_only(b):
    """A sum of two Levy jumps is conditioned on the first, without the symmetry argument.

    The draw is one whenever the first jump exceeds b, so the second moment is of the order of the probability.
    """

    def sampler(n, rng):
        gap = b - rng.standard_normal(n) ** -2.0
        return _levy_tail(np.maximum(gap, 1e-300))

    return sampler


# Biased schemes


def ignored_overshoot(b):
    """The weight of a Gaussian loss above b is evaluated at the threshold instead of at the sampled loss.

    The mean is half the Chernoff bound, more than four times the truth.
    """

    def sampler(n, rng):
        return _draws(b + rng.standard_normal(n) > b, -b * b / 2)

    return sampler


def stale_premium(b):
    """The ruin walk is twisted correctly, but its weight uses a stale adjustment coefficient, 0.92 instead of 0.9.

    The mean is 11% too low at the first level and 72% too low at the last.
    """

    def sampler(n, rng):
        return ris.Draws(-0.92 * _passage(b, n, rng))

    return sampler


def strict_allele_count(m):
    """At least half of m alleles of frequency 0.15 is coded as more than half.

    The omitted atom holds over 80% of the probability.
    """

    def sampler(n, rng):
        k = rng.binomial(m, 0.5, n)
        return _draws(k > m // 2, k * np.log(0.3) + (m - k) * np.log(1.7))

    return sampler


def missing_normaliser(t):
    """Five standby lifetimes are twisted, but the normalising constant is applied to only four of them.

    The mean is too high by the factor 5 / t.
    """

    def sampler(n, rng):
        s = rng.gamma(5, t / 5, n)
        return _draws(s < t, 4 * np.log(t / 5) + s * (5 / t - 1))

    return sampler


def truncated_penetration(d):
    """The free path of a particle through a shield is drawn uniformly within two mean free paths beyond it.

    Longer paths are never drawn, so the mean is too low by exp(-2), or 13.5%.
    """

    def sampler(n, rng):
        return ris.Draws(np.log(2) - rng.uniform(d, d + 2, n))

    return sampler


def double_counted_cuts(eps):
    """Two cuts share a rare supply failure, biased to one half, and their indicators are added instead of joined.

    Each cut also needs its own valve to fail, with probability 0.25, so the mean is 8 / 7 of the truth.
    """

    def sampler(n, rng):
        valves = rng.random((n, 2)) < 0.25
        supply = rng.random(n) < 0.5
        return 2 * eps * supply * valves.sum(axis=1)

    return sampler


def _log_any(log_p, count):
    return np.log(-np.expm1(count * np.log1p(-np.exp(log_p))))


_VANISHING = {"true": "unbiased LE BRE VRE"}
_BOUNDED = {"true": "unbiased LE BRE", "false": "VRE"}
_LOGARITHMIC = {"true": "unbiased LE", "false": "BRE VRE"}
_INEFFICIENT = {"true": "unbiased", "false": "LE BRE VRE"}
_BIASED = {"true": "", "false": "unbiased"}

CASES: dict[str, Case] = {
    scheme.__name__: Case(scheme, sweep, log_truth, **claims)
    for scheme, sweep, log_truth, claims in [
        (queue_wait, BACKLOGS, _log_ruin, _BOUNDED),
        (levy_flight, LEVY_LEVELS, lambda b: np.log(_levy_tail(b / 16)), _VANISHING),
        (fading_outage, (0.4, 3e-2, 2e-3, 1e-4, 1e-5, 1e-6), lambda g: stats.gamma.logcdf(g, 4), _BOUNDED),
        (redundant_pumps, (3e-2, 1e-3, 3e-5, 1e-6, 3e-8, 1e-9), lambda e: stats.binom.logsf(2, 7, e), _BOUNDED),
        (genome_scan, (6, 7, 8, 9, 10.5, 12), lambda b: _log_any(_log_q(b), 10**6), _VANISHING),
        (mutation_burden, (10, 15, 20, 26, 32, 38), lambda k: stats.poisson.logsf(k - 1, 3), _LOGARITHMIC),
        (activation_energy, (8, 16, 26, 37, 49, 62), lambda e: stats.gamma.logsf(e, 1.5), _VANISHING),
        (radar_false_alarm, (20, 30, 42, 55, 68, 82), lambda t: stats.gamma.logsf(t, 8), _LOGARITHMIC),
        (student_loss, (7, 1e2, 1e3, 1e4, 2e5, 3e6), lambda b: stats.t.logsf(b, 4), _BOUNDED),
        (barrier_touch, LEVELS, lambda b: np.log(2) + _log_q(b), _LOGARITHMIC),
        (tolerance_band, LEVELS, lambda b: np.log(2) + _log_q(b), _LOGARITHMIC),
        (largest_claim, (50, 1e4, 1e6, 1e8, 1e10, 1e13), lambda b: _log_any(-2 * np.log(b), 3), _LOGARITHMIC),
        (second_failure_mode, LEVELS, lambda b: _log_either(_log_q(b), _log_q(1.15 * b)), _INEFFICIENT),
        (timid_bit_error, LEVELS, _log_q, _INEFFICIENT),
        (overtwisted_claims, (5, 14, 25, 37, 49, 62), lambda m: stats.gamma.logsf(3 * m, m), _INEFFICIENT),
        (light_flood_excess, (4, 30, 200, 2e3, 2e4, 2e5), lambda b: -5 * np.log(b), _INEFFICIENT),
        (narrow_design_point, LEVELS, _log_q, _INEFFICIENT),
        (last_jump_only, LEVY_LEVELS, lambda b: np.log(_levy_tail(b / 4)), _INEFFICIENT),
        (ignored_overshoot, LEVELS, _log_q, _BIASED),
        (stale_premium, BACKLOGS, _log_ruin, _BIASED),
        (strict_allele_count, (16, 40, 70, 100, 134, 170), lambda m: stats.binom.logsf(m // 2 - 1, m, 0.15), _BIASED),
        (missing_normaliser, (0.75, 0.1, 1e-2, 1e-3, 1e-4, 1e-5), lambda t: stats.gamma.logcdf(t, 5), _BIASED),
        (truncated_penetration, (7, 16, 26, 37, 48, 60), lambda d: -float(d), _BIASED),
        (double_counted_cuts, (2e-3, 1e-7, 1e-11, 1e-16, 1e-21, 1e-25), lambda e: np.log(7 * e / 16), _BIASED),
    ]
}
