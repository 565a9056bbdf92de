"""Limit states with a known probability: Rozsas and Slobbe's (2019) challenge problems, and harder shapes."""

import numpy as np
from scipy import integrate, special, stats

Z, Q, ROOT2 = stats.norm(), stats.norm.sf, np.sqrt(2)


def over_z(function):
    return integrate.quad(lambda z: function(z) * Z.pdf(z), -12, 12, points=[-4, -2, 0, 2, 4], epsabs=0, limit=300)[0]


def lognormal(mean, deviation):
    s = np.sqrt(np.log1p((deviation / mean) ** 2))
    return stats.lognorm(s, scale=mean * np.exp(-s * s / 2))


# name: g, inputs, probability. Those of the first ten are the recommended values of the reference data.
PROBLEMS = {
    "RP8": (
        lambda x: x @ [1, 2, 2, 1, -5, -5],
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        0.000789794,
    ),
    "RP22": (lambda x: 2.5 - x.sum(axis=1) / ROOT2 + 0.1 * (x[:, 0] - x[:, 1]) ** 2, [Z] * 2, 0.004207305511),
    "RP25": (
        lambda x: np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, 32 - 16 * x[:, 0] + x[:, 1]),
        [Z] * 2,
        4.148566294e-05,
    ),
    "RP33": (lambda x: np.minimum(3 * np.sqrt(3) - x.sum(axis=1), 3 - x[:, 2]), [Z] * 3, 0.002575597791),
    "RP53": (
        lambda x: 2 + np.sin(2.5 * x[:, 0]) - (x[:, 0] ** 2 + 4) * (x[:, 1] - 1) / 20,
        [stats.norm(1.5), stats.norm(2.5)],
        0.03132048569,
    ),
    "RP54": (lambda x: x.sum(axis=1) - 8.951, [stats.expon()] * 20, 0.0009906030725),
    "RP63": (lambda x: 0.1 * (x[:, 1:] ** 2).sum(axis=1) - x[:, 0] - 4.5, [Z] * 100, 0.0003769436118),
    "RP75": (lambda x: 3 - x[:, 0] * x[:, 1], [Z] * 2, 0.009819298722),
    "RP107": (lambda x: 5 * np.sqrt(10) - x.sum(axis=1), [Z] * 10, 2.866515719e-07),
    "four-branch": (
        lambda x: np.minimum(
            3 + 0.1 * (x[:, 0] - x[:, 1]) ** 2 - np.abs(x.sum(axis=1)) / ROOT2, 7 / ROOT2 - np.abs(x[:, 0] - x[:, 1])
        ),
        [Z] * 2,
        0.002222795066,
    ),
    "four corners": (
        lambda x: 12.5 - np.abs(x[:, 0] * x[:, 1]),
        [Z] * 2,
        over_z(lambda z: 2 * Q(12.5 / max(abs(z), 1e-9))),
    ),
    "a cliff beside a slope": (
        lambda x: np.minimum(5 - x[:, 0], np.where(x[:, 1] > 4.8, -1, 9)),
        [Z] * 2,
        Q(5) + Q(4.8),
    ),
    "a step": (lambda x: np.where(x.sum(axis=1) > 4.5 * np.sqrt(5), -1, 1), [Z] * 5, Q(4.5)),
    "two sides in 100 dimensions": (
        lambda x: np.minimum(4.5 - x.sum(axis=1) / 10, 40 * (4.6 + x.sum(axis=1) / 10)),
        [Z] * 100,
        Q(4.5) + Q(4.6),
    ),
    "any of 20": (lambda x: 4.5 - x.max(axis=1), [Z] * 20, -np.expm1(20 * special.log_ndtr(4.5))),
    "all of 8": (lambda x: 1 - x.min(axis=1), [Z] * 8, Q(1) ** 8),
    "outside a sphere": (lambda x: 45 - (x * x).sum(axis=1), [Z] * 10, stats.chi2(10).sf(45)),
    "a small disc": (lambda x: np.hypot(x[:, 0] - 3, x[:, 1]) - 0.1, [Z] * 2, stats.ncx2(2, 9).cdf(0.01)),
    "an even chance": (lambda x: x[:, 0] - x[:, 1], [stats.gumbel_r()] * 2, 0.5),
    "50 exponentials": (lambda x: 150 - x.sum(axis=1), [stats.expon()] * 50, stats.gamma(50).sf(150)),
}


def kth_largest(k):
    return lambda x: np.partition(x, -k, axis=1)[:, -k]


def any_of(count, chances):
    """The probability that at least ``count`` independent events happen."""
    law = np.ones(1)
    for chance in chances:
        law = np.convolve(law, [1 - chance, chance])
    return law[count:].sum()


LIMITS = np.linspace(4.5, 6, 100)

# Failure through any one of many inputs, or any few.
MANY_REGIONS = {
    "the largest of 30": (lambda x: 5 - x.max(axis=1), [Z] * 30, any_of(1, [Q(5)] * 30)),
    "100 lognormals": (lambda x: 800 - x.sum(axis=1), [stats.lognorm(1)] * 100, 5.529e-9),
    "any of 100, either way, unequal": (lambda x: (LIMITS - abs(x)).min(axis=1), [Z] * 100, any_of(1, 2 * Q(LIMITS))),
    "any 2 of 100": (lambda x: 4.5 - kth_largest(2)(x), [Z] * 100, any_of(2, [Q(4.5)] * 100)),
    "any 3 of 40, counted": (lambda x: 2.5 - (x > 3.5).sum(axis=1), [Z] * 40, any_of(3, [Q(3.5)] * 40)),
    "any 2 of 12, unequal": (lambda x: -kth_largest(2)(x - LIMITS[::9]), [Z] * 12, any_of(2, Q(LIMITS[::9]))),
    "any of 30 sums of 3": (
        lambda x: 5.5 - x.reshape(-1, 30, 3).sum(axis=2).max(axis=1) / np.sqrt(3),
        [Z] * 90,
        any_of(1, [Q(5.5)] * 30),
    ),
    "both of any of 25 pairs": (
        lambda x: 3.7 - x.reshape(-1, 25, 2).min(axis=2).max(axis=1),
        [Z] * 50,
        any_of(1, [Q(3.7) ** 2] * 25),
    ),
    "a sum, or any of 50 others": (
        lambda x: np.minimum(5 - x[:, :10].sum(axis=1) / np.sqrt(10), np.where(x[:, 10:].max(axis=1) > 5.7, -1, 9)),
        [Z] * 60,
        any_of(1, [Q(5)] + [Q(5.7)] * 50),
    ),
}
PROBLEMS |= MANY_REGIONS
