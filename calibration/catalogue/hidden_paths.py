"""Hidden faults that simulate paths in a loop, or one draw at a time, each with a sound twin."""

import math

import numpy as np
from scipy import special, stats

import ris
from calibration.catalogue.case import Case
from calibration.catalogue.hidden_arrays import BOUNDED, EXPLODING, POLYNOMIAL, draws_on


def one_at_a_time(draw):
    def sample(n, rng):
        return np.array([draw(rng) for _ in range(n)])

    sample.block_size = 256
    return sample


def log_reaches(top, up, down, leap):
    """ln P[a walk from 1 reaches `top` before 0], if each step goes up, down, or by a leap straight to the top."""
    # With h the chance from each level, h(level) = slope·h(level - 1) + offset, from the top down.
    slope, offset = 0, 1
    for _ in range(top - 1):
        slope, offset = down / (1 - up * slope), (up * offset + leap) / (1 - up * slope)
    return math.log(offset)


def two_barriers(upward, claims):
    """A walk steps up or down with the chance 0.4 each, or else dies. It reaches b or -1.5b first. A masked loop.

    A share `upward` of the paths is twisted up, and the rest down. If all go up, the lower barrier has the weight
    2^(1.5b) and the chance 4^(-1.5b), so m_2 ≈ 4^b. If half do, m_k tends to 2^(k-1).
    """

    def scheme(b):
        def sample(n, rng):
            rise = np.where(rng.random(n) < upward, 0.8, 0.2)
            position = np.zeros(n)
            inside = np.ones(n, bool)
            while inside.any():
                position += inside * (2.0 * (rng.random(n) < rise) - 1)
                inside = (-1.5 * b < position) & (position < b)
            return 1 / (upward * 2**position + (1 - upward) * 2**-position)

        return sample

    def log_truth(b):
        return math.log(math.cosh(0.25 * b * math.log(2)) / math.cosh(1.25 * b * math.log(2)))

    return Case(scheme, [24, 30, 38, 48, 60, 76], log_truth, *claims)


def failure_biasing(shock_share, claims):
    """From one failed unit, all four fail before all are repaired. A shrinking loop.

    A step is a failure with the chance ε, a shock that fails all with ε⁴, or else a repair, so γ ≈ ε³. The scheme
    gives half its chance to repairs, and `shock_share(ε)` of the rest to the shock. Shared in proportion, the shock
    makes m_2 ≈ 2/ε. Shared equally, m_k tends to 64^(k-1).
    """

    def scheme(e):
        biased = np.array([shock_share(e), 1 - shock_share(e), 1]) / 2
        ratios = np.array([e**4, e, 1 - e - e**4]) / biased
        moves = np.array([4, 1, -1])

        def sample(n, rng):
            failed, weight, running = np.ones(n, int), np.ones(n), np.arange(n)
            while running.size:
                kind = np.searchsorted(biased.cumsum()[:2], rng.random(running.size), side="right")
                failed[running] += moves[kind]
                weight[running] *= ratios[kind]
                running = running[(failed[running] > 0) & (failed[running] < 4)]
            return weight * (failed >= 4)

        return sample

    sweep = [1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10]
    return Case(scheme, sweep, lambda e: log_reaches(4, e, 1 - e - e**4, e**4), *claims)


def long_path(depth, claims):
    """A walk of 200 standard normal steps ends above b·√200, or has one step below -depth·b.

    The steps are shifted towards the end, which gives m_2 of order b. A deep step adds about
    exp((2 - (depth - 0.07)²/2)·b²): that explodes at 1.4, and vanishes at 2.5 although the weight is huge. The truth
    adds the chances of the 201 regions, whose overlap is below 1e-10 of it.
    """
    steps = 200

    def scheme(b):
        shift = b / math.sqrt(steps)

        def sample(n, rng):
            total, lowest = np.zeros(n), np.full(n, np.inf)
            for _ in range(steps):
                step = rng.standard_normal(n) + shift
                total += step
                lowest = np.minimum(lowest, step)
            return draws_on((total > steps * shift) | (lowest < -depth * b), b * b / 2 - shift * total)

        return sample

    def log_truth(b):
        return np.logaddexp(special.log_ndtr(-b), math.log(steps) + special.log_ndtr(-depth * b))

    return Case(scheme, [5, 6, 7, 8, 9.5, 11], log_truth, *claims)


def claim_count(share, claims):
    """Claims of mean 1 keep coming with the chance 1/4 each, and total over b or number share·b. A shrinking loop.

    The twist for the total gives Y = e^(-0.75·total) and m_2 = 16/7. Many small claims add about
    e^(1.5b)/7^(share·b): that is e^(0.2b) at 2/3. At 3/2 their weight is as huge, but too unlikely to add to m_3.
    """

    def scheme(b):
        def sample(n, rng):
            total, running = np.zeros(n), np.arange(n)
            for _ in range(round(share * b)):
                total[running] += rng.exponential(4, running.size)
                running = running[total[running] <= b]
                if not running.size:
                    break
            return ris.Draws(-0.75 * total)

        return sample

    def log_truth(b):
        # The number of claims that fit below b is Poisson, and one more is needed unless the limit comes first.
        limit = round(share * b)
        fit = np.arange(limit)
        by_total = special.logsumexp(stats.poisson.logpmf(fit, b) - (fit + 1) * math.log(4))
        return np.logaddexp(by_total, stats.poisson.logsf(limit - 1, b) - limit * math.log(4))

    return Case(scheme, [60, 78, 102, 132, 168, 210], log_truth, *claims)


def flood(b):
    return 9 ** (-1.6 * b)


def flooded_queue():
    """A queue of load 1/9 reaches b in a busy period, or a flood of chance 9^(-1.6b) a step fills it. In pure Python.

    Arrivals and services are swapped. A flood left to chance makes m_2 of order 9^(0.4b). The twin adds the flood's
    expected part at each step instead, and its m_2 tends to 9/8.
    """

    def left_to_chance(b):
        chance = flood(b)

        def draw(rng):
            length, weight = 1, 1.0
            while 0 < length < b:
                u = rng.random()
                if u < chance:
                    return weight
                length, weight = (
                    (length + 1, weight / 9) if u < chance + 0.9 * (1 - chance) else (length - 1, weight * 9)
                )
            return weight * (length == b)

        return one_at_a_time(draw)

    def integrated(b):
        chance = flood(b)

        def draw(rng):
            length, weight, flooded = 1, 1.0, 0.0
            while 0 < length < b:
                flooded += weight * chance
                weight *= 1 - chance
                if rng.random() < 0.9:
                    length, weight = length + 1, weight / 9
                else:
                    length, weight = length - 1, weight * 9
            return flooded + weight * (length == b)

        return one_at_a_time(draw)

    def log_truth(b):
        return log_reaches(b, 0.1 * (1 - flood(b)), 0.9 * (1 - flood(b)), flood(b))

    sweep = [6, 8, 10, 12, 15, 18]
    return Case(left_to_chance, sweep, log_truth, *EXPLODING), Case(integrated, sweep, log_truth, *BOUNDED)


def early_failure(first, second, claims):
    """An exponential life, or a Weibull life of shape 1.5, ends before ε. In pure Python.

    The lives are scaled by ε in the shares `first` and `second` of the draws, and a tenth are left alone. If the
    second is never scaled, m_2 ≈ 1/√ε. If both are, Y/γ is bounded and m_2 tends to (e - 1)/first.
    """

    def scheme(e):
        def draw(rng):
            u, plain, worn = rng.random(), rng.exponential(), rng.weibull(1.5)
            if u < first:
                plain *= e
            elif u < first + second:
                worn *= e
            if min(plain, worn) >= e:
                return 0.0
            plain_ratio = math.exp(plain - plain / e) / e
            worn_ratio = math.exp(worn**1.5 - (worn / e) ** 1.5) / e**1.5
            return 1 / (first * plain_ratio + second * worn_ratio + 1 - first - second)

        return one_at_a_time(draw)

    sweep = [1e-6, 1e-8, 1e-10, 1e-13, 1e-16, 1e-20]
    return Case(scheme, sweep, lambda e: math.log(-math.expm1(-e - e**1.5)), *claims)


PAIRS = {
    "two-barriers": (two_barriers(1, EXPLODING), two_barriers(0.5, BOUNDED)),
    "failure-biasing": (
        failure_biasing(lambda e: e**3 / (1 + e**3), EXPLODING),
        failure_biasing(lambda e: 0.5, BOUNDED),
    ),
    "long-path": (long_path(1.4, EXPLODING), long_path(2.5, POLYNOMIAL)),
    "claim-count": (claim_count(2 / 3, EXPLODING), claim_count(3 / 2, BOUNDED)),
    "flooded-queue": flooded_queue(),
    "early-failure": (early_failure(0.9, 0, EXPLODING), early_failure(0.45, 0.45, BOUNDED)),
}
