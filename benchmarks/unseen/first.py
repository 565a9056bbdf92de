"""The first set of twenty rare events with exact probabilities, written without sight of the engine.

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


def brittle_member():
    """A Gumbel load exceeds a Weibull strength; exact by quadrature over the load."""
    level = 650.0

    def integrand(z):
        return math.exp(-z - math.exp(-z)) * -math.expm1(-(((100 + 12 * z) / level) ** 12))

    inputs = [stats.weibull_min(12, scale=level), stats.gumbel_r(100, 12)]
    return ris.LimitState(lambda x: x[:, 0] - x[:, 1], inputs), _integral(integrand, -5, 120)


def fibre_bundle():
    """Eight Weibull fibres that share a load equally all break; exact by Daniels' recursion."""
    level = 1.2
    fibres = 8

    def g(x):
        return (np.sort(x, axis=1) * np.arange(fibres, 0, -1)).max(axis=1) - level

    with mp.workdps(80):
        holds = [mp.exp(-((mp.mpf(level) / (fibres - j)) ** 4)) for j in range(fibres)]
        broken = [mp.mpf(1)]
        for m in range(1, fibres + 1):
            broken.append(1 - sum(math.comb(m, j) * broken[j] * holds[j] ** (m - j) for j in range(m)))
    return ris.LimitState(g, [stats.weibull_min(4)] * fibres), float(broken[-1])


def four_branches():
    """A series system fails in one of two curved and two flat modes; exact by quadrature in rotated axes."""
    level = 6.0
    side = level + 0.2

    def g(x):
        u, v = (x[:, 0] + x[:, 1]) / math.sqrt(2), (x[:, 0] - x[:, 1]) / math.sqrt(2)
        return np.minimum(level + 0.2 * v**2 - np.abs(u), side - np.abs(v))

    curved = _integral(lambda v: 2 * _phi(v) * special.ndtr(-level - 0.2 * v * v), -side, side)
    return ris.LimitState(g, [stats.norm()] * 2), curved + 2 * special.ndtr(-side)


def resonance():
    """A machine mount amplifies its forcing 25 times or more; exact by the F law and quadrature over the damping."""
    level = 0.62

    def g(x):
        ratio = level**2 * x[:, 0] / x[:, 1]
        return 25 - 1 / np.sqrt((1 - ratio) ** 2 + 4 * x[:, 2] ** 2 * ratio)

    def band(damping):
        centre = 1 - 2 * damping**2
        half = math.sqrt(centre**2 - 1 + 1 / 625)
        return special.fdtrc(120, 200, (centre - half) / level**2) - special.fdtrc(120, 200, (centre + half) / level**2)

    inputs = [stats.gamma(60, scale=1 / 60), stats.gamma(100, scale=1 / 100), stats.uniform(0.002, 0.013)]
    return ris.LimitState(g, inputs), _integral(band, 0.002, 0.015) / 0.013


def bridge_network():
    """A five-link bridge network is cut before the mission ends (yes or no); exact by listing its 32 states."""
    level = 0.4
    lives = np.array([800.0, 1200.0, 300.0, 1500.0, 600.0])

    def connected(up):
        a, b, c, d, e = up.T
        return (a & d) | (b & e) | (a & c & e) | (b & c & d)

    states = np.array(list(itertools.product([False, True], repeat=5)))
    weights = np.where(states, np.exp(-level / lives), -np.expm1(-level / lives)).prod(axis=1)
    model = ris.LimitState(lambda x: np.where(connected(x > level), 1.0, -1.0), [stats.expon(scale=s) for s in lives])
    return model, weights[~connected(states)].sum()


def satellite_conjunction():
    """Two satellites pass within 15 metres of each other; exact by quadrature over the disc."""
    level = 330.0
    radius = 15.0

    def chord(angle):
        across, half = radius * math.sin(angle), radius * math.cos(angle)
        along = special.ndtr((half - 400) / 500) - special.ndtr((-half - 400) / 500)
        return _phi((across - level) / 60) / 60 * along * half

    model = ris.LimitState(lambda x: np.hypot(x[:, 0], x[:, 1]) - radius, [stats.norm(level, 60), stats.norm(400, 500)])
    return model, _integral(chord, -math.pi / 2, math.pi / 2)


def pump_station():
    """Four of twelve unequal pumps wear out before the overhaul; exact by the Poisson-binomial recursion."""
    level = 1.5
    laws = [stats.lognorm(0.5 + 0.03 * i, scale=10 + i) for i in range(12)]
    counts = np.ones(1)
    for law in laws:
        counts = np.convolve(counts, [law.sf(level), law.cdf(level)])
    return ris.LimitState(lambda x: np.sort(x, axis=1)[:, 3] - level, laws), counts[4:].sum()


def annual_claims():
    """A year's Poisson number of gamma claims exceeds the reserve; exact as a Poisson mixture of gamma tails."""
    level = 420.0

    def simulate(n, rng):
        count = rng.poisson(12, size=n)
        claims = rng.gamma(0.8, 7.0, size=(n, 120))
        return (claims * (np.arange(120) < count[:, None])).sum(axis=1)

    k = np.arange(1, 200)
    probability = stats.poisson.pmf(k, 12) @ special.gammaincc(0.8 * np.minimum(k, 120), level / 7)
    return ris.Simulation(simulate, level), probability


def credit_portfolio():
    """At least 150 of 400 loans default in a one-factor model; exact by quadrature over the factor."""
    level = 150

    def rate(factor):
        return special.ndtr((special.ndtri(0.005) - math.sqrt(0.12) * factor) / math.sqrt(0.88))

    def simulate(n, rng):
        return rng.binomial(400, rate(rng.standard_normal(n)))

    probability = _integral(lambda z: _phi(z) * special.bdtrc(level - 1, 400, rate(z)), -14, 6)
    return ris.Simulation(simulate, level), probability


def third_largest_claim():
    """The third largest of 50 Pareto claims pierces a high layer; exact as a binomial tail."""
    level = 20000.0

    def simulate(n, rng):
        return np.sort(1 + rng.pareto(1.4, size=(n, 50)), axis=1)[:, -3]

    return ris.Simulation(simulate, level), stats.binom.sf(2, 50, level**-1.4)


def allele_drift():
    """A harmful allele drifts from 5 to 85 copies in 100 in 30 generations; exact by the Wright-Fisher chain."""
    level = 85

    def selected(copies):
        return 0.85 * copies / (0.85 * copies + 100 - copies)

    def simulate(n, rng):
        copies = np.full(n, 5)
        for _ in range(30):
            copies = rng.binomial(100, selected(copies))
        return copies

    k = np.arange(101)
    step = stats.binom.pmf(k, 100, selected(k)[:, None])
    return ris.Simulation(simulate, level), np.linalg.matrix_power(step, 30)[5, level:].sum()


def two_sample_t():
    """The two-sided pooled t statistic of two groups of ten is huge under the null; exact by Student's law."""
    level = 15.0

    def simulate(n, rng):
        a, b = rng.normal(5, 2, size=(n, 10)), rng.normal(5, 2, size=(n, 10))
        return np.abs(a.mean(axis=1) - b.mean(axis=1)) / np.sqrt((a.var(axis=1, ddof=1) + b.var(axis=1, ddof=1)) / 10)

    return ris.Simulation(simulate, level), 2 * stats.t.sf(level, 18)


def hash_bucket():
    """One of 32 buckets gets at least 16 of 64 keys; exact by a generating function in integers."""
    level = 16
    keys, buckets = 64, 32

    def simulate(n, rng):
        slots = rng.integers(0, buckets, size=(n, keys)) + buckets * np.arange(n)[:, None]
        return np.bincount(slots.ravel(), minlength=n * buckets).reshape(n, buckets).max(axis=1)

    ways = [1] + [0] * keys
    for _ in range(buckets):
        ways = [sum(math.comb(m, j) * ways[m - j] for j in range(min(m + 1, level))) for m in range(keys + 1)]
    return ris.Simulation(simulate, level), (buckets**keys - ways[keys]) / buckets**keys


def barrier_touch():
    """A share touches a high barrier in a year of weekly steps with bridge maxima; exact by reflection."""
    level = 520.0
    drift, volatility, dt = 0.03, 0.2, 1 / 52

    def simulate(n, rng):
        log_price, peak = np.zeros(n), np.zeros(n)
        for _ in range(52):
            move = rng.normal(drift * dt, volatility * math.sqrt(dt), size=n)
            reach = np.sqrt(move**2 + 2 * volatility**2 * dt * rng.standard_exponential(n))
            peak = np.maximum(peak, log_price + (move + reach) / 2)
            log_price = log_price + move
        return 100 * np.exp(peak)

    b = math.log(level / 100)
    reflected = math.exp(2 * drift * b / volatility**2) * special.ndtr((-b - drift) / volatility)
    return ris.Simulation(simulate, level), special.ndtr((drift - b) / volatility) + reflected


def psk_symbol_error():
    """An 8-PSK receiver picks the wrong symbol in Gaussian noise (yes or no); exact by Craig's integral."""
    level = 90.0

    def simulate(n, rng):
        sent = rng.integers(0, 8, size=n)
        noise = rng.normal(0, math.sqrt(0.5 / level), size=(n, 2))
        received = np.exp(1j * np.pi * sent / 4) + noise[:, 0] + 1j * noise[:, 1]
        return (np.round(np.angle(received) * 4 / np.pi) % 8 != sent).astype(float)

    gap = level * math.sin(math.pi / 8) ** 2
    probability = _integral(lambda t: math.exp(-gap / math.sin(t) ** 2), 0, 7 * math.pi / 8) / math.pi
    return ris.Simulation(simulate, 1.0), probability


def interference_outage():
    """Six interferers swamp a four-antenna receiver under Rayleigh fading; exact by the beta prime law."""
    level = 30000.0

    def simulate(n, rng):
        signal = (rng.normal(0, math.sqrt(0.5), size=(n, 4, 2)) ** 2).sum(axis=(1, 2))
        return 10 * np.log10(rng.exponential(size=(n, 6)).sum(axis=1) / signal)

    return ris.Simulation(simulate, 10 * math.log10(level)), special.betainc(4, 6, 1 / (1 + level))


def ward_outbreak():
    """One case infects at least 45 of 60 people in a mild Reed-Frost epidemic; exact by the final-size equations."""
    level = 45
    people, escape = 60, 0.992

    def simulate(n, rng):
        susceptible, cases = np.full(n, people), np.ones(n, dtype=int)
        for _ in range(people):
            cases = rng.binomial(susceptible, 1 - escape**cases)
            susceptible = susceptible - cases
        return people - susceptible

    with mp.workdps(120):
        q, sizes = mp.mpf(escape), []
        for k in range(people + 1):
            spared = q ** (people - k)
            smaller = sum(math.comb(people - j, k - j) * sizes[j] * spared ** (k - j) for j in range(k))
            sizes.append(math.comb(people, k) * spared ** (k + 1) - smaller)
        probability = float(sum(sizes[level:]))
    return ris.Simulation(simulate, level), probability


def hidden_period():
    """One frequency holds most of the periodogram of 65 white-noise values; exact by Fisher's formula for g."""
    level = 0.75

    def simulate(n, rng):
        power = np.abs(np.fft.rfft(rng.standard_normal((n, 65)), axis=1)[:, 1:]) ** 2
        return power.max(axis=1) / power.sum(axis=1)

    terms = [(-1) ** (j - 1) * math.comb(32, j) * (1 - j * level) ** 31 for j in range(1, int(1 / level) + 1)]
    return ris.Simulation(simulate, level), math.fsum(terms)


def burst_errors():
    """A Gilbert-Elliott channel corrupts at least 40 of 100 bits; exact by a recursion on state and count."""
    level = 40
    enter, stay, good_error, bad_error = 0.01, 0.75, 0.002, 0.35

    def simulate(n, rng):
        bad, errors = np.zeros(n, dtype=bool), np.zeros(n)
        for _ in range(100):
            bad = rng.random(n) < np.where(bad, stay, enter)
            errors += rng.random(n) < np.where(bad, bad_error, good_error)
        return errors

    good, bad = np.ones(1), np.zeros(1)
    for _ in range(100):
        good, bad = (1 - enter) * good + (1 - stay) * bad, enter * good + stay * bad
        good, bad = np.convolve(good, [1 - good_error, good_error]), np.convolve(bad, [1 - bad_error, bad_error])
    return ris.Simulation(simulate, level), (good + bad)[level:].sum()


def cauchy_combination():
    """A weighted Cauchy combination of 20 null p-values is huge; exact because the sum is standard Cauchy."""
    level = 2e7
    weights = 1 / np.arange(1, 21)
    weights /= weights.sum()

    def simulate(n, rng):
        return np.tan(np.pi * (0.5 - rng.random((n, 20)))) @ weights

    return ris.Simulation(simulate, level), math.atan(1 / level) / math.pi


EVENTS = {
    f.__name__: f
    for f in (
        brittle_member,
        fibre_bundle,
        four_branches,
        resonance,
        bridge_network,
        satellite_conjunction,
        pump_station,
        annual_claims,
        credit_portfolio,
        third_largest_claim,
        allele_drift,
        two_sample_t,
        hash_bucket,
        barrier_touch,
        psk_symbol_error,
        interference_outage,
        ward_outbreak,
        hidden_period,
        burst_errors,
        cauchy_combination,
    )
}
