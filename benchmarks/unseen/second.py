"""The second set of twenty rare events with exact probabilities, written without sight of the engine.

Each function returns a model and the probability of its event. `level` is the number that makes the event rare.
"""

import itertools
import math

import mpmath as mp
import numpy as np
from scipy import integrate, special, stats

import ris


def _integral(f, low, high, pieces=12):
    """Integrate f piece by piece, to a relative tolerance, so that tiny values keep their digits."""
    edges = np.linspace(low, high, pieces + 1)
    return sum(integrate.quad(f, a, b, epsabs=1e-40, epsrel=1e-9)[0] for a, b in itertools.pairwise(edges))


def _phi(z):
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def process_yield():
    """The product of five beta stage yields is tiny; exact by the hypoexponential law of its logarithm."""
    level = 2e-4
    shapes = [3.0, 4.0, 5.5, 7.0, 9.0]
    probability = math.fsum(level**a * math.prod(b / (b - a) for b in shapes if b != a) for a in shapes)
    return ris.LimitState(lambda x: x.prod(axis=1) - level, [stats.beta(a, 1) for a in shapes]), probability


def shaft_yield():
    """The von Mises stress from bending and torsion exceeds the yield stress; exact by quadrature round the ellipse."""
    level = 355.0

    def tails(shear):
        limit = math.sqrt(max(level**2 - 3 * shear**2, 0))
        return special.ndtr((90 - limit) / 35) + special.ndtr((-90 - limit) / 35)

    edge = level / math.sqrt(3)
    inside = _integral(
        lambda t: _phi((edge * math.sin(t) - 10) / 26) * tails(edge * math.sin(t)) * math.cos(t),
        -math.pi / 2,
        math.pi / 2,
    )
    probability = inside * edge / 26 + special.ndtr((10 - edge) / 26) + special.ndtr((-10 - edge) / 26)
    inputs = [stats.norm(90, 35), stats.norm(10, 26)]
    return ris.LimitState(lambda x: level - np.sqrt(x[:, 0] ** 2 + 3 * x[:, 1] ** 2), inputs), probability


def disk_array():
    """All three mirrors die in one of six unequal disk groups; exact as a product of Weibull probabilities."""
    level = 0.01
    scales = 8.0 + np.arange(6)
    inputs = [stats.weibull_min(1.3, scale=s) for s in scales for _ in range(3)]
    lost = (-np.expm1(-((level / scales) ** 1.3))) ** 3
    model = ris.LimitState(lambda x: x.reshape(-1, 6, 3).max(axis=2).min(axis=1) - level, inputs)
    return model, -np.expm1(np.log1p(-lost).sum())


def river_dyke():
    """A river with a heavy-tailed flow and uncertain friction tops its dyke; exact by quadrature over the friction."""
    level = 22.0
    section = 300 * math.sqrt(0.001)

    def integrand(friction):
        flow = friction * section * level ** (5 / 3)
        tail = (1 + 0.1 * (flow - 500) / 400) ** -10
        return (1 - abs(friction - 30) / 15) / 15 * tail

    inputs = [stats.genpareto(0.1, loc=500, scale=400), stats.triang(0.5, loc=15, scale=30)]
    model = ris.LimitState(lambda x: level - (x[:, 0] / (x[:, 1] * section)) ** 0.6, inputs)
    return model, _integral(integrand, 15, 45)


def tide_and_surge():
    """A surge on a two-wave tide at a random hour of a week tops a sea wall; exact by quadrature over the hour."""
    level = 6.0

    def tide(hour):
        return 1.6 * np.cos(2 * np.pi * hour / 12.42) + 0.5 * np.cos(2 * np.pi * (hour - 3) / 23.93)

    inputs = [stats.uniform(0, 168), stats.weibull_min(1.4, scale=0.45)]
    probability = _integral(lambda t: math.exp(-(((level - tide(t)) / 0.45) ** 1.4)), 0, 168, 56) / 168
    return ris.LimitState(lambda x: level - tide(x[:, 0]) - x[:, 1], inputs), probability


def false_match():
    """A random 48-dimensional embedding is nearly parallel or opposite to a template; exact by the beta law."""
    level = 0.85
    template = np.cos(np.arange(48))
    template /= np.linalg.norm(template)
    model = ris.LimitState(lambda x: level - np.abs(x @ template) / np.linalg.norm(x, axis=1), [stats.norm()] * 48)
    return model, special.betainc(47 / 2, 1 / 2, 1 - level**2)


def unstable_controller():
    """A third-order loop with lognormal coefficients is unstable (yes or no); exact by the Routh-Hurwitz test."""
    level = 2.6

    def g(x):
        return np.where(x[:, 1] * x[:, 2] > x[:, 0] * x[:, 3], 1.0, -1.0)

    spreads, medians = [0.1, 0.15, 0.15, 0.2], [1.0, 3.0, 4.0, level]
    inputs = [stats.lognorm(s, scale=m) for s, m in zip(spreads, medians, strict=True)]
    return ris.LimitState(g, inputs), special.ndtr(math.log(level / 12) / math.hypot(*spreads))


def rate_spike():
    """A Cox-Ingersoll-Ross rate ends two years of monthly steps very high; exact by the noncentral chi-square law."""
    level = 0.35
    speed, mean, volatility, start = 0.6, 0.04, 0.12, 0.03
    freedom = 4 * speed * mean / volatility**2

    def scale(t):
        return volatility**2 * -math.expm1(-speed * t) / (4 * speed)

    def simulate(n, rng):
        rate = np.full(n, start)
        for _ in range(24):
            mixing = rng.poisson(rate * math.exp(-speed / 12) / (2 * scale(1 / 12)))
            rate = scale(1 / 12) * rng.chisquare(freedom + 2 * mixing)
        return rate

    k = np.arange(200)
    weights = stats.poisson.pmf(k, start * math.exp(-2 * speed) / (2 * scale(2)))
    return ris.Simulation(simulate, level), weights @ stats.chi2.sf(level / scale(2), freedom + 2 * k)


def cascading_outage():
    """Two tripped lines cascade to at least 120 in 25 generations; exact by a recursion on active and total counts."""
    level = 120
    offspring = 0.55

    def simulate(n, rng):
        active, total = np.full(n, 2), np.full(n, 2)
        for _ in range(25):
            active = rng.poisson(offspring * active)
            total = total + active
        return total

    k = np.arange(level)
    step = stats.poisson.pmf(k[:, None], offspring * k)
    leaves = stats.poisson.sf(level - 1 - k, offspring * k[:, None])
    mass, probability = np.zeros((level, level)), 0.0
    mass[2, 2] = 1
    for _ in range(25):
        probability += (mass * leaves).sum()
        born, mass = step @ mass, np.zeros((level, level))
        for active in k:
            mass[active, active:] = born[active, : level - active]
    return ris.Simulation(simulate, level), probability


def mann_whitney():
    """The Mann-Whitney count of two null samples of 25 is at least 590; exact by the Gaussian binomial coefficient."""
    level = 590
    size = 25

    def simulate(n, rng):
        treated, control = rng.lognormal(size=(n, size)), rng.lognormal(size=(n, size))
        return (treated[:, :, None] > control[:, None, :]).sum(axis=(1, 2))

    ways = [1] + [0] * size**2
    for i in range(1, size + 1):
        for u in range(size**2, size + i - 1, -1):
            ways[u] -= ways[u - size - i]
        for u in range(i, size**2 + 1):
            ways[u] += ways[u - i]
    return ris.Simulation(simulate, level), sum(ways[level:]) / math.comb(2 * size, size)


def goodness_of_fit():
    """The one-sided Kolmogorov-Smirnov distance of 40 uniforms is large; exact by the Birnbaum-Tingey sum."""
    level = 0.61
    size = 40

    def simulate(n, rng):
        return (np.arange(1, size + 1) / size - np.sort(rng.random((n, size)), axis=1)).max(axis=1)

    terms = [
        math.comb(size, j) * (1 - level - j / size) ** (size - j) * (level + j / size) ** (j - 1)
        for j in range(int(size * (1 - level)) + 1)
    ]
    return ris.Simulation(simulate, level), level * math.fsum(terms)


def ill_conditioned_channel():
    """A real Gaussian 4 by 2 channel has a huge condition number; exact by the law of the sphericity statistic."""
    level = 2000.0

    def simulate(n, rng):
        values = np.linalg.svd(rng.standard_normal((n, 4, 2)), compute_uv=False)
        return values[:, 0] / values[:, 1]

    return ris.Simulation(simulate, level), (2 * level / (1 + level**2)) ** 3


def library_screen():
    """Seeing all 30 clones of a library takes at least 900 picks; exact by inclusion and exclusion."""
    level = 900
    clones = 30

    def simulate(n, rng):
        return rng.geometric(np.arange(clones, 0, -1) / clones, size=(n, clones)).sum(axis=1)

    missed = sum((-1) ** (j - 1) * math.comb(clones, j) * (clones - j) ** (level - 1) for j in range(1, clones))
    return ris.Simulation(simulate, level), missed / clones ** (level - 1)


def variance_gamma_loss():
    """A month of variance-gamma returns loses most of a position; exact by quadrature over the business time."""
    level = 0.55
    drift, volatility = -0.001, 0.012

    def simulate(n, rng):
        clock = rng.gamma(0.25, 4.0, size=(n, 20))
        returns = drift * clock + volatility * np.sqrt(clock) * rng.standard_normal((n, 20))
        return 1 - np.exp(returns.sum(axis=1))

    def integrand(t):
        density = t**4 * math.exp(-t / 4) / (24 * 4**5)
        return density * special.ndtr((math.log1p(-level) - drift * t) / (volatility * math.sqrt(t)))

    return ris.Simulation(simulate, level), _integral(integrand, 0, 720, 24)


def retry_storm():
    """Retries feed a server's backlog until it reaches 60 within 50 slots; exact by an absorbing Markov chain."""
    level = 60

    def load(backlog):
        return 4 + 0.35 * backlog + 0.006 * np.minimum(backlog, 80) ** 2

    def simulate(n, rng):
        backlog, peak = np.zeros(n), np.zeros(n)
        for _ in range(50):
            backlog = rng.poisson(load(backlog))
            peak = np.maximum(peak, backlog)
        return peak

    k = np.arange(level)
    step, leaves = stats.poisson.pmf(k, load(k)[:, None]), stats.poisson.sf(level - 1, load(k))
    reached = np.zeros(level)
    for _ in range(50):
        reached = leaves + step @ reached
    return ris.Simulation(simulate, level), reached[0]


def packet_loss():
    """A burst of 24 coded packets with a shared beta loss rate cannot be decoded (yes or no); exact beta-binomial."""
    level = 15

    def simulate(n, rng):
        rate = rng.beta(1.5, 60, size=n)
        return ((rng.random((n, 24)) < rate[:, None]).sum(axis=1) >= level).astype(float)

    return ris.Simulation(simulate, 1.0), stats.betabinom.pmf(np.arange(level, 25), 24, 1.5, 60).sum()


def clock_skew():
    """The range of 16 Laplace clock offsets is very wide; exact by quadrature over the smallest offset."""
    level = 32.0

    def simulate(n, rng):
        offsets = rng.laplace(size=(n, 16))
        return offsets.max(axis=1) - offsets.min(axis=1)

    def tail(x):
        return math.exp(-x) / 2 if x > 0 else 1 - math.exp(x) / 2

    def integrand(x):
        share = tail(x + level) / tail(x)
        return 8 * math.exp(-abs(x)) * tail(x) ** 15 * -math.expm1(15 * math.log1p(-share))

    edges = [-level - 30, -level, 0, 10]
    return ris.Simulation(simulate, level), sum(_integral(integrand, a, b) for a, b in itertools.pairwise(edges))


def record_floods():
    """At least 24 of 100 Gumbel annual floods set a record; exact because year k does so with chance 1/k."""
    level = 24

    def simulate(n, rng):
        floods = rng.gumbel(300, 80, size=(n, 100))
        return (floods >= np.maximum.accumulate(floods, axis=1)).sum(axis=1)

    counts = np.ones(1)
    for year in range(1, 101):
        counts = np.convolve(counts, [1 - 1 / year, 1 / year])
    return ris.Simulation(simulate, level), counts[level:].sum()


def simultaneous_calls():
    """Two of forty random calls in an hour come within a nanosecond; exact by the law of the least spacing."""
    level = 1e-9

    def simulate(n, rng):
        return -np.diff(np.sort(rng.uniform(0, 3600, size=(n, 40)), axis=1), axis=1).min(axis=1)

    return ris.Simulation(simulate, -level), -math.expm1(40 * math.log1p(-39 * level / 3600))


def hedged_deadline():
    """Both copies of one of 25 heavy-tailed requests miss a deadline; exact from the Lomax and Weibull tails."""
    level = 900.0

    def simulate(n, rng):
        first = 10 * rng.pareto(2.5, size=(n, 25))
        backup = 20 + 8 * rng.weibull(0.5, size=(n, 25))
        return np.minimum(first, backup).max(axis=1)

    with mp.workdps(50):
        late = (1 + mp.mpf(level) / 10) ** -2.5 * mp.exp(-mp.sqrt((level - 20) / 8))
        probability = float(1 - (1 - late) ** 25)
    return ris.Simulation(simulate, level), probability


EVENTS = {
    f.__name__: f
    for f in (
        process_yield,
        shaft_yield,
        disk_array,
        river_dyke,
        tide_and_surge,
        false_match,
        unstable_controller,
        rate_spike,
        cascading_outage,
        mann_whitney,
        goodness_of_fit,
        ill_conditioned_channel,
        library_screen,
        variance_gamma_loss,
        retry_storm,
        packet_loss,
        clock_skew,
        record_floods,
        simultaneous_calls,
        hedged_deadline,
    )
}
