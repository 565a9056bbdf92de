"""Black-box schemes whose properties are known in closed form, to measure the harness by.

Most are γ = ε times a law of mean 1, whose moments are given beside it, with x = -ln ε.
"""

import math
from itertools import cycle

import numpy as np
from scipy import special, stats

import ris
from calibration.catalogue.case import Case

DECADES = [10.0**-power for power in range(1, 9)]
DEEP = [10.0**-power for power in (2, 3, 5, 8, 12, 18, 27, 40)]
LEVELS = [2, 3, 4, 5, 6, 8, 10, 12]


def scaled(law, true, false="", sweep=DECADES):
    return Case(lambda e: lambda n, rng: e * law(-math.log(e), n, rng), sweep, math.log, true, false)


def two_point(m2):
    """m_k = m_2^(k-1)."""
    return lambda x, n, rng: (rng.random(n) * m2(x) < 1) * m2(x)


def spike(weight, chance):
    """An exponential, and by a small chance a jump that carries part of the mean: m_2 ≈ 2 + weight²/chance."""

    def law(x, n, rng):
        y = rng.exponential(1 - weight(x), n)
        np.add.at(y, rng.integers(0, n, rng.poisson(n * chance(x))), weight(x) / chance(x))
        return y

    return law


def lognormal(m2):
    """m_k = m_2^(k(k-1)/2)."""
    return lambda x, n, rng: np.exp(math.sqrt(math.log(m2(x))) * rng.standard_normal(n)) / math.sqrt(m2(x))


def jitter(spread):
    """Uniform about 1: every centred moment is a power of the spread."""
    return lambda x, n, rng: rng.uniform(1 - spread(x), 1 + spread(x), n)


def pareto(index):
    return lambda x, n, rng: np.exp(rng.exponential(1 / index, n)) * (index - 1) / index


def times(factor, law):
    return lambda x, n, rng: factor(x) * law(x, n, rng)


def exponential(x, n, rng):
    return rng.exponential(size=n)


def normal_tail(share, true, false, sweep=LEVELS, sides=1):
    """P[Z > level] from N(share·level, 1): ln m_2 ≈ ln level + (1 - share)²·level²."""

    def scheme(level):
        def sample(n, rng):
            z = rng.normal(share * level, 1, n)
            return ris.Draws(np.where(z > level, share * level * (share * level / 2 - z), -np.inf))

        return sample

    return Case(scheme, sweep, lambda level: special.log_ndtr(-level) + math.log(sides), true, false)


def normal_overshoot(level):
    """An exponential overshoot of rate `level`: Y/γ tends to 1."""

    def sample(n, rng):
        return ris.Draws(
            -0.5 * (level**2 + rng.exponential(1 / level, n) ** 2) - math.log(level * math.sqrt(2 * math.pi))
        )

    return sample


def exponential_tail(mean, true, false):
    """P[Exp(1) > b] from an exponential law of the given mean."""

    def scheme(b):
        def sample(n, rng):
            x = rng.exponential(mean(b), n)
            return ris.Draws(np.where(x > b, math.log(mean(b)) - x * (1 - 1 / mean(b)), -np.inf))

        return sample

    return Case(scheme, [3, 5, 8, 12, 18, 27, 40, 60], lambda b: -b, true, false)


def binomial_tail(steps):
    """P[Bin(n, 1/4) ≥ n/2] twisted to 1/2: a lattice, with m_2 of order √n."""

    def sample(n, rng):
        heads = rng.binomial(steps, 0.5, n)
        return ris.Draws(np.where(2 * heads >= steps, steps * math.log(1.5) - heads * math.log(3), -np.inf))

    return sample


def reused(period):
    """Starts again from the same few seeds."""

    def scheme(e):
        seeds = cycle(range(period))
        return lambda n, rng: e * np.random.default_rng(next(seeds)).exponential(size=n)

    return scheme


BOUNDED = "unbiased LE BRE BRM-3 AGEM"
SOUND = {
    "constant": scaled(lambda x, n, rng: np.ones(n), "unbiased LE BRE VRE VRCM-4"),
    "bounded-exponential": scaled(exponential, f"{BOUNDED} BNA AGEV variance-BRM-2", "VRE"),
    "bounded-two-point": scaled(two_point(lambda x: 5), f"{BOUNDED} BNA", "VRE"),
    "bounded-lognormal": scaled(lognormal(lambda x: 1.5), BOUNDED, "VRE"),
    "bounded-pareto": scaled(pareto(4.5), "unbiased LE BRE BRM-1.5", "VRE"),
    "bounded-signed": scaled(lambda x, n, rng: rng.normal(1, 1.5, n), "unbiased LE BRE BNA", "VRE"),
    "bounded-falling": scaled(two_point(lambda x: 3 + 40 * math.exp(-x)), BOUNDED, "VRE"),
    "bounded-small-plateau": scaled(jitter(lambda x: 0.01 + math.exp(-x)), BOUNDED, "VRE"),
    "bounded-rare-jump": scaled(spike(lambda x: 0.1, lambda x: 1e-3), BOUNDED, "VRE"),
    "large-constant-200": scaled(two_point(lambda x: 200), BOUNDED, "VRE"),
    "large-constant-1000": scaled(two_point(lambda x: 1000), "unbiased LE BRE", "VRE", DEEP),
    "slow-rising": scaled(two_point(lambda x: 6 - 5 / math.sqrt(x)), BOUNDED, "VRE", DEEP),
    "slow-saturating": scaled(two_point(lambda x: 1 + 9 * x / (x + 3)), BOUNDED, "VRE", DEEP),
    "slow-falling": scaled(lognormal(lambda x: 2 + 3 / x), "unbiased LE BRE", "VRE", DEEP),
    "lattice-geometric": scaled(lambda x, n, rng: 2.125 * 0.25 ** (rng.geometric(0.4, n) - 1), BOUNDED, "VRE"),
    "lattice-three-point": scaled(lambda x, n, rng: rng.choice([0.5, 0.5, 1, 2], n), BOUNDED, "VRE"),
    "lattice-poisson": scaled(lambda x, n, rng: rng.poisson(0.5, n) * 2.0, f"{BOUNDED} BNA", "VRE"),
    "lattice-oscillating": scaled(two_point(lambda x: 3 + 0.3 * (-1) ** round(x / math.log(10))), "unbiased LE BRE"),
    "vanishing-fast": scaled(jitter(lambda x: math.exp(-x / 2)), "unbiased LE BRE VRE VRCM-3 BNA"),
    "vanishing-slow": scaled(jitter(lambda x: 1 / math.sqrt(x)), "unbiased LE BRE VRE VRCM-3", sweep=DEEP),
    "vanishing-lognormal": scaled(lognormal(lambda x: 1 + 1 / x), "unbiased LE BRE VRE", sweep=DEEP),
    "vanishing-rare-miss": scaled(two_point(lambda x: 1 + math.exp(-x / 2)), "unbiased LE BRE VRE", "BNA"),
    "vanishing-overshoot": Case(normal_overshoot, LEVELS, lambda b: special.log_ndtr(-b), "unbiased LE BRE VRE"),
    "efficient-normal": normal_tail(1, "unbiased LE LE-3", "BRE BRM-3 VRE BNA"),
    "efficient-normal-deep": normal_tail(1, "unbiased LE", "BRE VRE", [3, 5, 8, 12, 18, 27, 40, 60]),
    "efficient-exponential": exponential_tail(lambda b: b, "unbiased LE LE-3", "BRE VRE"),
    "efficient-binomial": Case(
        binomial_tail,
        [10, 20, 40, 80, 160, 320, 640, 1280],
        lambda n: stats.binom.logsf(n // 2 - 1, n, 0.25),
        "unbiased LE",
        "BRE VRE",
    ),
}

ALL = "unbiased LE BRE VRE"
UNSOUND = {
    "ratio-3%-high": scaled(times(lambda x: 1.03, exponential), "", ALL),
    "ratio-3%-low": scaled(times(lambda x: 0.97, two_point(lambda x: 20)), "", ALL),
    "ratio-1%-high": scaled(times(lambda x: 1.01, exponential), "", ALL),
    "ratio-doubled": scaled(times(lambda x: 2, jitter(lambda x: 1 / x)), "", ALL),
    "ratio-drifting": scaled(times(lambda x: 1 + x * x / 5000, exponential), "", ALL),
    "ratio-last-point": scaled(times(lambda x: 1 + 0.05 * (x > 18), exponential), "", ALL),
    "region-missed": normal_tail(1, "", ALL, sides=2),
    "region-missed-small": normal_tail(1, "", ALL, sides=1.05),
    "infinite-variance-1.5": scaled(pareto(1.5), "unbiased", "LE BRE VRE BNA"),
    "infinite-variance-1.8": scaled(pareto(1.8), "unbiased", "LE BRE VRE"),
    "infinite-variance-lattice": scaled(
        lambda x, n, rng: 0.4 * 1.6 ** (rng.geometric(0.5, n) - 1), "unbiased", "LE BRE VRE"
    ),
    "infinite-third-moment": scaled(pareto(2.5), "unbiased BRM-1.2", "BRM-3 LE-3 BNA"),
    "hidden-path": scaled(spike(lambda x: 0.5, lambda x: math.exp(-x)), "unbiased", "LE BRE VRE AGEM"),
    "hidden-path-unseen": scaled(spike(lambda x: 0.2, lambda x: math.exp(-x - 25)), "unbiased", "LE BRE VRE"),
    "hidden-path-in-variance": scaled(
        spike(lambda x: math.exp(-x / 8), lambda x: math.exp(-0.75 * x)), "unbiased", "LE BRE VRE"
    ),
    "power-growth-0.1": scaled(two_point(lambda x: 2 * math.exp(0.1 * x)), "unbiased", "LE BRE VRE"),
    "power-growth-0.05": scaled(two_point(lambda x: 2 * math.exp(0.05 * x)), "unbiased", "LE BRE VRE"),
    "power-growth-0.03": scaled(two_point(lambda x: 2 * math.exp(0.03 * x)), "unbiased", "LE BRE VRE", DEEP),
    "power-growth-lognormal": scaled(lognormal(lambda x: math.exp(0.06 * x)), "unbiased", "LE BRE VRE"),
    "logarithmic-growth": scaled(two_point(lambda x: x), "unbiased LE", "BRE VRE BNA"),
    "logarithmic-growth-shifted": scaled(two_point(lambda x: 3 + x), "unbiased LE", "BRE VRE", DEEP),
    "logarithmic-growth-root": scaled(lognormal(math.sqrt), "unbiased", "BRE VRE"),
    "logarithmic-growth-square": scaled(two_point(lambda x: x * x), "unbiased LE", "BRE VRE"),
    "twist-20%-weak": normal_tail(0.8, "unbiased", "LE BRE VRE"),
    "twist-20%-strong": normal_tail(1.2, "unbiased", "LE BRE VRE"),
    "twist-half": normal_tail(0.5, "unbiased", "LE BRE VRE", [2, 2.5, 3, 3.5, 4, 5, 6, 8]),
    "twist-doubled": normal_tail(2, "unbiased", "LE BRE VRE"),
    "twist-fixed": exponential_tail(lambda b: 4, "unbiased", "LE BRE VRE"),
    "crude": normal_tail(0, "unbiased", "LE BRE VRE", [1, 1.5, 2, 2.5, 3, 4, 5, 6]),
    "no-hits": normal_tail(0, "unbiased", "LE BRE VRE", [8, 9, 10, 11, 12, 13, 14, 15]),
    # Draws that repeat void every claim.
    "stream-reused": Case(reused(1), DECADES, math.log, "", ALL),
    "stream-cycling": Case(reused(3), DECADES, math.log, "", ALL),
    "stream-doubled": scaled(lambda x, n, rng: np.repeat(rng.exponential(size=n), 2)[:n], "", ALL),
}
CASES = SOUND | UNSOUND
