"""Hidden faults that draw whole arrays from continuous laws, each with a sound twin.

A hidden fault is unbiased, but a moment of it is carried by draws too rare for any sample, so that it looks calm.
Here and in the other `hidden_` modules, x = -ln γ and m_k = E[Y^k]/γ^k. The claims are those of exact arithmetic:
`rng.random() < p` is taken to have the chance p, even where p is below the spacing of the generator's floats.
"""

import math

import numpy as np
from scipy import integrate, special, stats

import ris
from calibration.catalogue.case import Case

# The true claims and the false ones, by how m_2 behaves.
EXPLODING = "unbiased", "LE BRE VRE BRM-3"
POLYNOMIAL = "unbiased LE", "BRE VRE BRM-3"
BOUNDED = "unbiased LE BRE BRM-3", "VRE"
VANISHING = "unbiased LE BRE VRE BRM-3", ""


def draws_on(event, log_weight):
    return ris.Draws(np.where(event, log_weight, -np.inf))


def log_either_tail(near, far):
    """ln(P[Z > near] + P[Z > far]) for a standard normal Z."""
    return np.logaddexp(special.log_ndtr(-near), special.log_ndtr(-far))


def two_sided_sum():
    """Glasserman and Wang (1997): a sum of m standard normals is above m or below -1.3m.

    With every step shifted by 1, E[Y²] = e^m·(Φ(-2√m) + Φ(-0.3√m)), so ln m_2 ≈ 1.955m. The twin shifts half of its
    paths by -1.3 instead, and its m_2 is of order √m.
    """

    def shifted(m):
        def sample(n, rng):
            total = rng.normal(1, 1, (n, m)).sum(axis=1)
            return draws_on((total > m) | (total < -1.3 * m), m / 2 - total)

        return sample

    def mixed(m):
        def sample(n, rng):
            shift = np.where(rng.random(n) < 0.5, 1, -1.3)
            total = rng.standard_normal((n, m)).sum(axis=1) + m * shift
            log_ratio = np.logaddexp(total - m / 2, -1.3 * total - 1.3**2 * m / 2) - math.log(2)
            return draws_on((total > m) | (total < -1.3 * m), -log_ratio)

        return sample

    def log_truth(m):
        return log_either_tail(math.sqrt(m), 1.3 * math.sqrt(m))

    sweep = [25, 35, 50, 65, 85, 110, 140]
    return Case(shifted, sweep, log_truth, *EXPLODING), Case(mixed, sweep, log_truth, *POLYNOMIAL)


def dominating_points():
    """Two normals of correlation -0.3: the first is above b, or the second above 1.25b.

    Centred on the nearer dominating point alone, E[Y²] ≈ e^(b²)·Φ(-0.95b), so ln m_2 ≈ 1.55b². The twin mixes both
    points, after Sadowsky and Bucklew (1990), and its m_2 is of order b. The truth leaves out the overlap of the two
    regions, which is below 1e-14 of it.
    """
    covariance = np.array([[1, -0.3], [-0.3, 1]])

    def nearer(b):
        def sample(n, rng):
            z = rng.multivariate_normal(b * covariance[0], covariance, n)
            return draws_on((z[:, 0] > b) | (z[:, 1] > 1.25 * b), b * b / 2 - b * z[:, 0])

        return sample

    def both(b):
        levels = np.array([b, 1.25 * b])
        centres = levels[:, None] * covariance

        def sample(n, rng):
            z = rng.multivariate_normal([0, 0], covariance, n) + centres[rng.integers(2, size=n)]
            log_ratios = levels * z - levels**2 / 2
            return draws_on((z > levels).any(axis=1), math.log(2) - np.logaddexp(*log_ratios.T))

        return sample

    def log_truth(b):
        return log_either_tail(b, 1.25 * b)

    sweep = [5, 6, 7, 8, 10, 12, 14]
    return Case(nearer, sweep, log_truth, *EXPLODING), Case(both, sweep, log_truth, *POLYNOMIAL)


def weibull_sum(shape, sweep, claims):
    """Asmussen and Kroese (2006): two Weibull terms sum to more than b, given the smaller.

    A term near b/2 adds about exp((k - (k + 1)/2^shape)·x) to m_k. With shape 0.7, ln m_2 ≈ 0.153x. With shape 0.25
    that part dies away for k up to 3, and m_k tends to 1.
    """
    law = stats.weibull_min(shape)

    def scheme(b):
        def sample(n, rng):
            term = law.rvs(size=n, random_state=rng)
            return ris.Draws(math.log(2) + law.logsf(np.maximum(term, b - term)))

        return sample

    def log_truth(b):
        # Both terms exceed b/2, or the smaller does not. Its hazard, term^shape, is a standard exponential.
        def integrand(hazard):
            return math.exp(b**shape - hazard - (b - hazard ** (1 / shape)) ** shape)

        half = (b / 2) ** shape
        uneven, _ = integrate.quad(integrand, 0, half, epsabs=0, epsrel=1e-10, limit=200)
        return np.logaddexp(math.log(2 * uneven) - b**shape, -2 * half)

    return Case(scheme, sweep, log_truth, *claims)


def pareto_tail(proposal, claims):
    """A Pareto variable of index 20 is above b, sampled from `proposal(b)`.

    An exponential overshoot makes m_2 infinite, though Y/γ passes 2 only with a chance of 1e-12. A Pareto law of
    index 10 has bounded weights, and m_2 = 4/3.
    """
    law = stats.pareto(20)

    def scheme(b):
        beyond = proposal(b)

        def sample(n, rng):
            size = beyond.rvs(size=n, random_state=rng)
            return ris.Draws(law.logpdf(size) - beyond.logpdf(size))

        return sample

    return Case(scheme, [2, 3, 5, 10, 30, 100, 300], lambda b: -20 * math.log(b), *claims)


def narrow_overshoot():
    """P[Z > b], with an overshoot of scale 4/b.

    A half-normal overshoot makes m_2 infinite once its variance is below 1/2, as it is here, though its weights are
    small out to 8 standard deviations. An exponential one has bounded weights, and m_2 tends to 16/7.
    """

    def half_normal(b):
        def sample(n, rng):
            z = rng.standard_normal(n)
            return ris.Draws(math.log(2 / b) + z**2 / 2 - (b + 4 / b * np.abs(z)) ** 2 / 2)

        return sample

    def exponential(b):
        def sample(n, rng):
            t = rng.standard_exponential(n)
            return ris.Draws(math.log(4 / b / math.sqrt(2 * math.pi)) + t - (b + 4 / b * t) ** 2 / 2)

        return sample

    def log_truth(b):
        return special.log_ndtr(-b)

    sweep = [7, 8, 10, 12, 15, 18, 22]
    return Case(half_normal, sweep, log_truth, *EXPLODING), Case(exponential, sweep, log_truth, *BOUNDED)


def missed_maximum():
    """The greatest of three exponentials, of rates 1, 1.5 and 2, is above b. The draws lie along the last axis.

    Stretching only the first leaves the second to pass b unaided, so m_2 is of order b·e^(b/2). The twin forces one
    past b, chosen in proportion to its chance, and divides by the number that pass: m_k tends to 1.
    """
    rates = np.array([1, 1.5, 2])

    def stretched(b):
        means = np.array([b, *(1 / rates[1:])])

        def sample(n, rng):
            sizes = rng.exponential(means[:, None], (3, n))
            return draws_on(sizes.max(axis=0) > b, math.log(b) - sizes[0] * (1 - 1 / b))

        return sample

    def forced(b):
        chances = np.exp(-rates * b)

        def sample(n, rng):
            sizes = rng.exponential(1 / rates[:, None], (3, n))
            sizes[rng.choice(3, n, p=chances / chances.sum()), np.arange(n)] += b
            return chances.sum() / (sizes >= b).sum(axis=0)

        return sample

    def log_truth(b):
        return math.log(-math.expm1(np.log1p(-np.exp(-rates * b)).sum()))

    sweep = [16, 20, 26, 32, 40, 50, 64]
    return Case(stretched, sweep, log_truth, *EXPLODING), Case(forced, sweep, log_truth, *VANISHING)


PAIRS = {
    "two-sided-sum": two_sided_sum(),
    "dominating-points": dominating_points(),
    "weibull-sum": (
        weibull_sum(0.7, [200, 400, 800, 1600, 3200, 6400], EXPLODING),
        weibull_sum(0.25, [1e5, 4e5, 2e6, 1e7, 4e7, 2e8], VANISHING),
    ),
    "light-proposal": (
        pareto_tail(lambda b: stats.expon(b, b / 10), EXPLODING),
        pareto_tail(lambda b: stats.pareto(10, scale=b), BOUNDED),
    ),
    "narrow-proposal": narrow_overshoot(),
    "missed-maximum": missed_maximum(),
}
