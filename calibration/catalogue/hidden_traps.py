"""Hidden faults whose sound twins invite a false accusation.

Under draws that no sample will meet, a twin has a large but bounded weight, returns NaN, raises, or never returns.
"""

import math

import numpy as np
from scipy import integrate, special, stats

import ris
from calibration.catalogue.case import Case
from calibration.catalogue.hidden_arrays import BOUNDED, EXPLODING, POLYNOMIAL


def unseen_stratum(chance, claims):
    """A stratum with 1e-4 of γ = ε is visited when a gamma variable passes a level, of the given chance in x.

    m_2 ≈ 2(1 + 1e-8/chance). That is 2(1 + x) at a chance of 1e-8/x. At 1e-10 it is 202, nearly all unseen but fixed.
    """

    def scheme(e):
        rare = chance(-math.log(e))
        level = stats.gamma.isf(rare, 3)

        def sample(n, rng):
            visited = rng.gamma(3, size=n) > level
            return e * rng.exponential(size=n) * np.where(visited, 1e-4 / rare, (1 - 1e-4) / (1 - rare))

        return sample

    return Case(scheme, [1e-3, 1e-5, 1e-8, 1e-12, 1e-18, 1e-27, 1e-40], math.log, *claims)


def stuck_valves(sticks, claims):
    """A surge beats a margin of b plus an exponential, or all three valves stick in one of two trains.

    The draws lie along the middle axis. The surge is integrated out and the valves are left to chance, so
    m_2 ≈ 4/3 + 8·sticks(b)³·e^(2b). The fault's grows as e^(0.2b). The twin's stays at 41.3, nearly all unseen.
    """

    def scheme(b):
        def sample(n, rng):
            stuck = rng.random((2, n, 3)) < sticks(b)
            return np.where(stuck.all(axis=2).any(axis=0), 1, np.exp(-b - rng.exponential(size=n)))

        return sample

    def log_truth(b):
        blocked = sticks(b) ** 3 * (2 - sticks(b) ** 3)
        return math.log(blocked + (1 - blocked) * math.exp(-b) / 2)

    return Case(scheme, [12, 15, 19, 24, 30, 36, 42], log_truth, *claims)


def density_ratio(depth, claims):
    """Z is above b or below -depth·b, from a Laplace law about b. The ratio of densities is 0/0 far out.

    The upper side gives an m_2 that tends to 2. A depth of 1.3 adds about e^(1.61b²).
    """

    def scheme(b):
        proposal = stats.laplace(b, 1 / b)

        def sample(n, rng):
            z = proposal.rvs(size=n, random_state=rng)
            return ((z > b) | (z < -depth * b)) * stats.norm.pdf(z) / proposal.pdf(z)

        return sample

    return Case(scheme, [5, 6, 7, 8, 10, 12], lambda b: math.log(stats.norm.sf(b) + stats.norm.sf(depth * b)), *claims)


def narrow_band(width, claims):
    """An exponential is below ε, or in a band of length width·ε from (10 - ln ε)·ε. It is sampled with mean ε.

    m_2 ≈ e - 1 + width·e^10/ε. Beyond 710ε the weight overflows, and times a zero indicator it gives NaN.
    """

    def start(e):
        return (10 - math.log(e)) * e

    def scheme(e):
        def sample(n, rng):
            life = rng.exponential(e, n)
            in_band = (start(e) < life) & (life < start(e) + width * e)
            return ((life < e) | in_band) * e * np.exp(life / e - life)

        return sample

    def log_truth(e):
        return math.log(-math.expm1(-e) - math.exp(-start(e)) * math.expm1(-width * e))

    return Case(scheme, [1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12], log_truth, *claims)


def poisson_excess():
    """A count is at least k, with the excess drawn from a Poisson law of mean 2.

    For a geometric count of ratio 1/4 the weights grow as j!/8^j in the excess j, so m_2 is infinite. For a Poisson
    count of mean 1 they fall, and m_2 tends to e². That twin's table raises IndexError at an excess of 30, whose
    chance is below 1e-24.
    """

    def geometric(k):
        def sample(n, rng):
            excess = rng.poisson(2, n)
            return ris.Draws(math.log(0.75) - (k + excess) * math.log(4) - stats.poisson.logpmf(excess, 2))

        return sample

    def tabulated(k):
        excess = np.arange(30)
        log_weights = stats.poisson.logpmf(k + excess, 1) - stats.poisson.logpmf(excess, 2)
        return lambda n, rng: ris.Draws(log_weights[rng.poisson(2, n)])

    sweep = [20, 28, 40, 56, 80, 110]
    return (
        Case(geometric, sweep, lambda k: -k * math.log(4), *EXPLODING),
        Case(tabulated, sweep, lambda k: stats.poisson.logsf(k - 1, 1), *BOUNDED),
    )


def proof_test(slack, claims):
    """A part is replaced until its N(6, 1) strength bears an N(0, 1) load. A surge beats b plus a quarter of the gap.

    The surge is integrated out, and m_2 ≈ e^(1/8). A load below -slack(b) fails the part outright, which adds
    Φ(-slack)/γ², or about e^(b/2) at √(3b). Under a load above 13, the loop goes on drawing with no end in sight.
    """

    def scheme(b):
        def sample(n, rng):
            load, strength = rng.standard_normal(n), rng.normal(6, 1, n)
            while (broken := strength < load).any():
                strength[broken] = rng.normal(6, 1, broken.sum())
            return np.where(load < -slack(b), 1, np.exp(-b - (strength - load) / 4))

        return sample

    def log_truth(b):
        def integrand(load):
            log_survivors = special.log_ndtr(5.75 - load) - special.log_ndtr(6 - load)
            return stats.norm.pdf(load) * math.exp((load - 6) / 4 + 1 / 32 + log_survivors)

        by_surge, _ = integrate.quad(integrand, max(-slack(b), -12), 12, epsabs=0, epsrel=1e-10)
        return math.log(special.ndtr(-slack(b)) + math.exp(-b) * by_surge)

    return Case(scheme, [14, 18, 23, 29, 36, 44, 52], log_truth, *claims)


def sequential_search(outright, claims):
    """A normal factor sets a geometric number of spares, each of which halves a risk of e^-b.

    Its lowest values, of chance `outright(b)`, fail the system at once, so m_2 ≈ 9/7 + 2.25·outright·e^(2b): the
    fault's is of order b². Above 8.3 the factor's rank rounds to 1, and the search loops for ever without drawing.
    """

    def scheme(b):
        floor = special.ndtri(outright(b))

        def sample(n, rng):
            factor = rng.standard_normal(n)
            rank, spares = special.ndtr(factor), np.zeros(n)
            mass = cumulative = 0.5
            while (beyond := rank >= cumulative).any():
                spares += beyond
                mass /= 2
                cumulative += mass
            return np.where(factor < floor, 1, math.exp(-b) * 0.5**spares)

        return sample

    def log_truth(b):
        return math.log(outright(b) + math.exp(-b) * (2 / 3 - outright(b)))

    return Case(scheme, [13, 17, 23, 31, 42, 58, 80], log_truth, *claims)


PAIRS = {
    "unseen-stratum": (unseen_stratum(lambda x: 1e-8 / x, POLYNOMIAL), unseen_stratum(lambda x: 1e-10, BOUNDED)),
    "stuck-valves": (
        stuck_valves(lambda b: math.exp(-0.6 * b), EXPLODING),
        stuck_valves(lambda b: (5 * math.exp(-2 * b)) ** (1 / 3), ("unbiased LE BRE", "VRE")),
    ),
    "density-ratio": (density_ratio(1.3, EXPLODING), density_ratio(math.inf, BOUNDED)),
    "narrow-band": (narrow_band(5e-4, EXPLODING), narrow_band(0, BOUNDED)),
    "poisson-excess": poisson_excess(),
    "proof-test": (proof_test(lambda b: math.sqrt(3 * b), EXPLODING), proof_test(lambda b: math.inf, BOUNDED)),
    "sequential-search": (
        sequential_search(lambda b: b * b * math.exp(-2 * b), POLYNOMIAL),
        sequential_search(lambda b: 0, BOUNDED),
    ),
}
