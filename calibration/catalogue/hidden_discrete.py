"""Hidden faults that lie in a discrete choice or a count, each with a sound twin."""

import math

import numpy as np
from scipy import stats

import ris
from calibration.catalogue.case import Case
from calibration.catalogue.hidden_arrays import BOUNDED, EXPLODING, POLYNOMIAL, draws_on


def laplace_sides(b, left, chance, rng):
    """A Laplace variable is above b or below -1.5b, given the draws sent `left` and the chance that each was.

    The overshoot has mean 2, so m_k ≈ 2^k/(k + 1)·(1 + e^(-kb/2)/chance^(k-1)).
    """
    overshoot = rng.exponential(2, len(left))
    return np.where(left, math.exp(-1.5 * b) / chance, math.exp(-b) / (1 - chance)) * np.exp(-overshoot / 2)


def log_laplace_sides(b):
    return np.logaddexp(-b, -1.5 * b) - math.log(2)


def fading_mixture(decay, claims):
    """The far side has the weight e^(-decay·b): m_2 grows as e^(b/4) at 1.25, and m_3 is bounded at 0.6."""

    def scheme(b):
        chance = math.exp(-decay * b)
        return lambda n, rng: laplace_sides(b, rng.random(n) < chance, chance, rng)

    return Case(scheme, [14, 18, 22, 27, 33, 40, 48], log_laplace_sides, *claims)


def lottery(decay, claims):
    """The far side has one ticket in e^(decay·b), and m_2 tends to 4/3.

    At 0.9, m_3 alone grows, as e^(0.3b). At 0.75 it tends to 4, of which half is unseen.
    """

    def scheme(b):
        tickets = math.ceil(math.exp(decay * b))
        return lambda n, rng: laplace_sides(b, rng.integers(tickets, size=n) == 0, 1 / tickets, rng)

    return Case(scheme, [15, 19, 23, 28, 34, 41, 48], log_laplace_sides, *claims)


def middle_category(size, claims):
    """Three disjoint causes, of chances ε, size(ε)·ε and 2ε. The middle one is picked with the chance q = 1e-7·√ε.

    m_2 ≈ (10 + size²/q)/9. That is of order 1/√ε if the size is fixed, and tends to 10/9 if the size is q.
    """

    def causes(e):
        return e * np.array([1, size(e), 2])

    def scheme(e):
        middle = 1e-7 * math.sqrt(e)
        chances = np.array([0.5, middle, 0.5 - middle])
        weights = causes(e) / chances
        return lambda n, rng: weights[rng.choice(3, n, p=chances)]

    return Case(scheme, [1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12], lambda e: math.log(causes(e).sum()), *claims)


def binomial_batches(two_sided, claims):
    """Of m fair coins, at least 75% are heads or, if `two_sided`, at most 15%. Five batches are drawn flat.

    Each coin is twisted to 3/4. The upper side gives m_2 of order √m, and the lower side adds about e^(0.52m).
    """

    def few(m):
        return 3 * m // 20 if two_sided else -1

    def scheme(m):
        def sample(n, rng):
            heads = rng.binomial(m // 5, 0.75, 5 * n).reshape(n, 5).sum(axis=1)
            return draws_on((4 * heads >= 3 * m) | (heads <= few(m)), m * math.log(2) - heads * math.log(3))

        return sample

    def log_truth(m):
        return math.log(stats.binom.sf(math.ceil(0.75 * m) - 1, m, 0.5) + stats.binom.cdf(few(m), m, 0.5))

    return Case(scheme, [60, 80, 120, 160, 220, 300, 400], log_truth, *claims)


def retries(success, claims):
    """A message needs over b attempts. Each succeeds with the chance 0.5, or 0.1 on a bad link, of chance 4^-b.

    The attempts after the b-th are drawn as if each had the chance `success`. m_2 is infinite if 1 - success is below
    0.9², through the bad link. At 0.1 the weights are bounded, and m_2 tends to 45/13.
    """

    def log_either_link(b, log_good, log_bad):
        return np.logaddexp(math.log1p(-(4.0**-b)) + log_good, -b * math.log(4) + log_bad)

    def log_geometric(attempts, chance):
        return math.log(chance) + (attempts - 1) * math.log1p(-chance)

    def scheme(b):
        def sample(n, rng):
            extra = rng.geometric(success, n)
            log_mass = log_either_link(b, log_geometric(b + extra, 0.5), log_geometric(b + extra, 0.1))
            return ris.Draws(log_mass - log_geometric(extra, success))

        return sample

    def log_truth(b):
        return log_either_link(b, b * math.log(0.5), b * math.log(0.9))

    return Case(scheme, [20, 26, 33, 42, 52, 65, 80], log_truth, *claims)


PAIRS = {
    "fading-mixture": (fading_mixture(1.25, EXPLODING), fading_mixture(0.6, BOUNDED)),
    "third-moment": (lottery(0.9, ("unbiased LE BRE", "VRE BRM-3")), lottery(0.75, BOUNDED)),
    "middle-category": (
        middle_category(lambda e: 1e-4, EXPLODING),
        middle_category(lambda e: 1e-7 * math.sqrt(e), BOUNDED),
    ),
    "binomial-batches": (binomial_batches(True, EXPLODING), binomial_batches(False, POLYNOMIAL)),
    "geometric-retries": (retries(0.4, EXPLODING), retries(0.1, BOUNDED)),
}
