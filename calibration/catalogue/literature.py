"""Black-box schemes from the wider rare-event literature, sound and unsound.

The claims come from theory and from m_2 = E[Y²]/γ², and never from the harness. A function named `*_moment` gives
ln E[Y^k] for k = 1 or 2 without sampling. The samplers know nothing of it.
"""

import itertools
import math
from functools import cache, partial

import numpy as np
from scipy import interpolate, optimize, sparse, special, stats
from scipy.sparse.linalg import spsolve
from scipy.special import log_ndtr, logsumexp, ndtr

import ris
from calibration.catalogue.case import Case


def gauss_rule(low, high, panels):
    """Nodes and weights of a composite eight-point Gauss-Legendre rule."""
    x, w = np.polynomial.legendre.leggauss(8)
    width = (high - low) / panels
    return (low + width * (np.arange(panels)[:, None] + (x + 1) / 2)).ravel(), np.tile(w * width / 2, panels)


# Sums of heavy-tailed terms

LEVY = stats.levy()
PARETO = stats.lomax(1.5)
LOGNORMAL = stats.lognorm(1.0)
WEIBULL = {shape: stats.weibull_min(shape) for shape in (0.3, 0.5, 0.7)}


@cache
def sum_tail(law, terms, b):
    """ln P[X_1 + ... + X_terms > b], by repeated convolution on a logarithmic grid."""
    grid = math.log(b) - 80 * np.linspace(1, 0, 500) ** 2
    x = np.exp(grid)[:, None]
    s, w = gauss_rule(0, 1, 50)
    y = x / 2 * np.exp(-80 * s**3)  # the smaller of the last term and what it leaves to the others
    dy = y * 240 * s**2 * w
    small, large = law.pdf(y) * dy, law.pdf(x - y) * dy
    tail = single = law.sf(x[:, 0])
    for _ in range(terms - 1):
        spline = interpolate.CubicSpline(grid, np.log(tail))
        far, near = (np.exp(spline(np.maximum(np.log(v), grid[0]))) for v in (x - y, y))
        tail = single + (small * far + large * near).sum(axis=1)
    return math.log(tail[-1])


def asmussen_kroese(law, terms, b):
    """Asmussen and Kroese (2006): integrate out the last term, taken to be the largest."""

    def sampler(n, rng):
        x = law.rvs(size=(n, terms - 1), random_state=rng)
        return terms * law.sf(np.maximum(x.max(axis=1), b - x.sum(axis=1)))

    return sampler


def asmussen_binswanger(law, terms, b):
    """Asmussen and Binswanger (1997): condition on all the order statistics but the largest."""

    def sampler(n, rng):
        x = np.sort(law.rvs(size=(n, terms), random_state=rng), axis=1)[:, :-1]
        return law.sf(np.maximum(x[:, -1], b - x.sum(axis=1))) / law.sf(x[:, -1])

    return sampler


def hazard_twist(b):
    """Juneja and Shahabuddin (2002): three Weibull terms of shape 1/2, with their hazard scaled down."""
    theta = 1 - 3 / math.sqrt(b)

    def sampler(n, rng):
        hazard = rng.exponential(1 / (1 - theta), (n, 3))
        return ((hazard**2).sum(axis=1) > b) * np.exp(-theta * hazard.sum(axis=1)) / (1 - theta) ** 3

    return sampler


def dynamic_mixture(b, terms=4, alpha=1.5, a=0.7):
    """Dupuis, Leder and Wang (2007): each Pareto term may be forced to cover a share `a` of the gap."""
    c = a ** (-alpha / 2)

    def sampler(n, rng):
        total, weight = np.zeros(n), np.ones(n)
        for left in range(terms - 1, 0, -1):
            below = np.flatnonzero(total <= b)
            p = ((left - 1) * c + 1) / (left * c + 1)
            cut = a * (b - total[below])
            start = np.where(rng.random(below.size) < p, 0, cut)
            x = start + (1 + start) * rng.pareto(alpha, below.size)
            weight[below] /= p + (1 - p) * (x > cut) * (1 + cut) ** alpha
            total[below] += x
        return weight * (1 + np.maximum(b - total, 0)) ** -alpha

    return sampler


# Walks and queues


def siegmund(b, arrival=0.5, service=1.0):
    """Siegmund (1976): the tail of the M/M/1 waiting time, from the walk twisted by its Lundberg root."""

    def sampler(n, rng):
        s, alive = np.zeros(n), np.arange(n)
        while alive.size:
            s[alive] += rng.exponential(1 / arrival, alive.size) - rng.exponential(1 / service, alive.size)
            alive = alive[s[alive] <= b]
        return np.exp(-(service - arrival) * s)

    return sampler


def mm1_swapped(level, p=0.3):
    """Parekh and Walrand (1989): overflow in an M/M/1 busy period with the rates swapped, one path at a time."""

    def path(rng):
        queue, weight = 1, 1.0
        while 0 < queue < level:
            if rng.random() < 1 - p:
                queue, weight = queue + 1, weight * p / (1 - p)
            else:
                queue, weight = queue - 1, weight * (1 - p) / p
        return weight if queue else 0.0

    def sampler(n, rng):
        return np.array([path(rng) for _ in range(n)])

    sampler.block_size = 256
    return sampler


def mm1_tilted(level, p=0.3, tilted=0.6, start_weight=1.0):
    """The same overflow with any probability of an arrival."""

    def sampler(n, rng):
        queue, weight, alive = np.ones(n, int), np.full(n, start_weight), np.arange(n)
        while alive.size:
            up = rng.random(alive.size) < tilted
            queue[alive] += np.where(up, 1, -1)
            weight[alive] *= np.where(up, p / tilted, (1 - p) / (1 - tilted))
            alive = alive[(queue[alive] > 0) & (queue[alive] < level)]
        return weight * (queue == level)

    return sampler


def mm1_moment(level, k=1, p=0.3, tilted=0.7):
    """The gambler's ruin recurrence, solved by its two roots."""
    up, down = p**k / tilted ** (k - 1), (1 - p) ** k / (1 - tilted) ** (k - 1)
    low, high = np.sort(np.roots([up, -1, down]))
    return math.log(high - low) - level * math.log(high) - math.log1p(-((low / high) ** level))


def tandem(rates, level):
    """Parekh and Walrand (1989): total overflow of two queues, the arrival rate swapped with the second server's."""
    swapped = rates[::-1]
    log_ratio = np.log(np.divide(rates, swapped))

    def sampler(n, rng):
        log_y = np.full(n, -np.inf)
        index, first, second, log_l = np.arange(n), np.ones(n, int), np.zeros(n, int), np.zeros(n)
        while index.size:
            busy1, busy2 = first > 0, second > 0
            old = rates[0] + rates[1] * busy1 + rates[2] * busy2
            new = swapped[0] + swapped[1] * busy1 + swapped[2] * busy2
            u = rng.random(index.size) * new
            event = (u >= swapped[0]).astype(int) + (u >= swapped[0] + swapped[1] * busy1)
            log_l += log_ratio[event] + np.log(new / old)
            first += np.array([1, -1, 0])[event]
            second += np.array([0, 1, -1])[event]
            full = first + second == level
            log_y[index[full]] = log_l[full]
            keep = ~full & (first + second > 0)
            index, first, second, log_l = index[keep], first[keep], second[keep], log_l[keep]
        return ris.Draws(log_y)

    return sampler


def tandem_moment(rates, level, k=1):
    """A sparse solve, rescaled by the decay rate. A solution that is not positive means an infinite moment."""
    states = [(i, j) for i in range(level) for j in range(level - i) if i + j]
    index = {state: row for row, state in enumerate(states)}
    decay = (rates[0] / rates[2]) ** k
    matrix, exits = sparse.eye(len(states), format="lil"), np.zeros(len(states))
    for (i, j), row in index.items():
        enabled = np.array([True, i > 0, j > 0])
        p, q = enabled * rates, enabled * rates[::-1]
        for event in np.flatnonzero(enabled):
            target = [(i + 1, j), (i - 1, j + 1), (i, j - 1)][event]
            weight = (p[event] / p.sum()) ** k / (q[event] / q.sum()) ** (k - 1) * decay ** (i + j - sum(target))
            if sum(target) == level:
                exits[row] += weight
            elif sum(target):
                matrix[row, index[target]] -= weight
    value = spsolve(matrix.tocsc(), exits)
    return math.log(value[index[1, 0]]) + (level - 1) * math.log(decay) if value.min() > 0 else math.inf


# Static and repairable systems

BRIDGE_CUTS = [(0, 1), (3, 4), (0, 2, 4), (1, 2, 3)]


def all_states(size):
    return np.array(list(itertools.product([False, True], repeat=size)))


def bridge_cut(down):
    return np.any([down[:, cut].all(axis=1) for cut in BRIDGE_CUTS], axis=0)


def three_down(down):
    return down.sum(axis=1) >= 3


def inflated(failed, size, p, q):
    """Components that fail with probability q are sampled down with probability p."""

    def sampler(n, rng):
        down = rng.random((n, size)) < p
        count = down.sum(axis=1)
        return failed(down) * (q / p) ** count * ((1 - q) / (1 - p)) ** (size - count)

    return sampler


def inflated_moment(failed, size, p, q, k=1):
    states = all_states(size)
    count = states[failed(states)].sum(axis=1)
    return logsumexp(
        count * math.log(q**k / p ** (k - 1)) + (size - count) * math.log((1 - q) ** k / (1 - p) ** (k - 1))
    )


def bridge_permutation(q):
    """Elperin, Gertsbakh and Lomonosov (1991): condition on the order in which the links fail."""
    at_least = stats.binom.sf(np.arange(5), 5, q)

    def sampler(n, rng):
        rank = rng.permuted(np.tile(np.arange(5), (n, 1)), axis=1)
        return at_least[np.min([rank[:, cut].max(axis=1) for cut in BRIDGE_CUTS], axis=0)]

    return sampler


def bridge_mincut(q):
    """L'Ecuyer, Rubino, Saggadi and Tuffin (2011): draw the links in turn, guided by the likeliest cut left."""

    @cache
    def guess(down):
        open_cuts = [cut for cut in BRIDGE_CUTS if all(down[i] for i in cut if i < len(down))]
        return max((q ** sum(i >= len(down) for i in cut) for cut in open_cuts), default=0.0)

    def draw(rng):
        down, weight = (), 1.0
        for u in rng.random(5).tolist():
            fail, work = q * guess((*down, True)), (1 - q) * guess((*down, False))
            down = (*down, u < fail / (fail + work))
            weight *= (fail + work) / guess(down)
        return weight

    def sampler(n, rng):
        return np.array([draw(rng) for _ in range(n)])

    sampler.block_size = 256
    return sampler


def repairable_steps(balanced, eps):
    """True and biased probabilities of (A fails, B fails, A repaired, B repaired) in each working state.

    Three units of type A fail at rate ε and two of type B at rate ε^1.5. The system needs one of each.
    """
    true, biased = np.zeros((2, 3, 2, 4))
    for a, b in np.ndindex(3, 2):
        fail, repair = np.array([(3 - a) * eps, (2 - b) * eps**1.5]), np.array([a, b])
        true[a, b] = np.r_[fail, repair] / (fail.sum() + a + b)
        share = np.full(2, 0.5) if balanced else fail / fail.sum()
        biased[a, b] = np.r_[share, repair / (a + b)] / 2 if a + b else np.r_[share, 0, 0]
    return true, biased


REPAIRABLE_MOVES = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])


def failure_biasing(balanced, eps):
    """Simple or balanced failure biasing (Shahabuddin 1994): failure of the system within a cycle."""
    true, biased = repairable_steps(balanced, eps)
    edges = biased.cumsum(axis=2)[:, :, :3]

    def sampler(n, rng):
        state, y, alive = np.zeros((n, 2), int), np.ones(n), np.ones(n, bool)
        while alive.any():
            a, b = state[alive].T
            move = (rng.random((a.size, 1)) >= edges[a, b]).sum(axis=1)
            y[alive] *= true[a, b, move] / biased[a, b, move]
            state[alive] += REPAIRABLE_MOVES[move]
            alive = state.any(axis=1) & (state[:, 0] < 3) & (state[:, 1] < 2)
        return y * state.any(axis=1)

    return sampler


def repairable_moment(balanced, eps, k=1):
    true, biased = repairable_steps(balanced, eps)
    matrix, exits = np.eye(6), np.zeros(6)
    for a, b, move in np.argwhere(true):
        weight = true[a, b, move] ** k / biased[a, b, move] ** (k - 1)
        i, j = REPAIRABLE_MOVES[move] + (a, b)
        if i == 3 or j == 2:
            exits[2 * a + b] += weight
        elif i + j:
            matrix[2 * a + b, 2 * i + j] -= weight
    return math.log(np.linalg.solve(matrix, exits)[0])


# Unions

CLAUSES = np.array([np.isin(np.arange(10), [i, (i + 1) % 10, (i + 3) % 10]) for i in range(10)])


def satisfied(x):
    return (x @ CLAUSES.T.astype(float) == 3).sum(axis=1)


def karp_luby(q):
    """Karp and Luby (1983): force one of ten clauses, and divide by the number that are satisfied."""

    def sampler(n, rng):
        return 10 * q**3 / satisfied((rng.random((n, 10)) < q) | CLAUSES[rng.integers(10, size=n)])

    return sampler


def karp_luby_moment(q, k=1):
    x = all_states(10)
    x = x[satisfied(x) > 0]
    ones = x.sum(axis=1)
    return math.log(np.sum(q**ones * (1 - q) ** (10 - ones) * (10 * q**3 / satisfied(x)) ** (k - 1)))


def gaussian_maximum(b, size=10, rho=0.5):
    """Adler, Blanchet and Liu (2012): the maximum of equicorrelated normals, with one of them forced above b."""

    def sampler(n, rng):
        x = math.sqrt(rho) * rng.normal(size=(n, 1)) + math.sqrt(1 - rho) * rng.normal(size=(n, size))
        peak = stats.norm.isf(ndtr(-b) * (1 - rng.random(n)))
        others = x[:, 1:] + rho * (peak - x[:, 0])[:, None]  # by symmetry the forced one can be the first
        return size * ndtr(-b) / (1 + (others > b).sum(axis=1))

    return sampler


def gaussian_maximum_moment(b, k=1, size=10, rho=0.5):
    z, w = gauss_rule(-10, b + 12, 150)
    count = np.arange(1, size + 1)[:, None]
    p = np.maximum(ndtr((math.sqrt(rho) * z - b) / math.sqrt(1 - rho)), 1e-300)
    mass = special.comb(size, count) * p**count * (1 - p) ** (size - count) * stats.norm.pdf(z) * w
    return math.log(np.sum(mass * (size * ndtr(-b) / count) ** (k - 1)))


def polygon(b, sides):
    """Owen, Maximov and Chertkov (2019): a normal pair outside a regular polygon of inradius b."""
    step = 2 * math.pi / sides

    def sampler(n, rng):
        x, y = -special.ndtri(ndtr(-b) * (1 - rng.random(n))), rng.normal(size=n)
        angle, half = np.arctan2(y, x), np.arccos(np.minimum(b / np.hypot(x, y), 1))
        crossed = np.floor((angle + half) / step) - np.ceil((angle - half) / step) + 1
        return sides * ndtr(-b) / np.maximum(crossed, 1)

    return sampler


def polygon_moment(b, sides, k=1):
    """In polar coordinates: a ray crosses the sides one after another."""
    angle, w = gauss_rule(0, math.pi / sides, 40)
    cosine = np.maximum(np.cos(angle[:, None] - 2 * math.pi * np.arange(sides) / sides), 1e-9)
    beyond = np.exp(-(b**2) / 2 * (np.sort(cosine, axis=1)[:, ::-1] ** -2 - 1))
    mass = -np.diff(beyond, append=0, axis=1) * w[:, None] * sides / math.pi
    return (
        math.log(np.sum(mass / np.arange(1, sides + 1) ** (k - 1)))
        - b**2 / 2
        + (k - 1) * (math.log(sides) + log_ndtr(-b))
    )


# Finance

OBLIGORS, LOSS, LOADING = 100, 20, 0.3


def credit_twist(p, z):
    """Given the factor: the twisted probability of default, and the log ratios of a default and of a survival."""
    u = (LOADING * z + special.ndtri(p)) / math.sqrt(1 - LOADING**2)
    v = np.maximum(u, special.ndtri(LOSS / OBLIGORS))
    return ndtr(v), log_ndtr(u) - log_ndtr(v), log_ndtr(-u) - log_ndtr(-v)


def credit_shift(p):
    """The mode of the factor's density times the Chernoff bound on the loss."""

    def cost(z):
        _, default, survival = credit_twist(p, z)
        return z * z / 2 - LOSS * default - (OBLIGORS - LOSS) * survival

    return optimize.minimize_scalar(cost, bounds=(0, -special.ndtri(p) / LOADING), method="bounded").x


def credit(shifted, p):
    """Glasserman and Li (2005): 20 or more defaults among 100 obligors in a one-factor Gaussian copula."""
    mu = credit_shift(p) if shifted else 0.0

    def sampler(n, rng):
        z = rng.normal(mu, 1, n)
        twisted, default, survival = credit_twist(p, z)
        loss = rng.binomial(OBLIGORS, twisted)
        log_l = loss * default + (OBLIGORS - loss) * survival - mu * z + mu * mu / 2
        return ris.Draws(np.where(loss >= LOSS, log_l, -np.inf))

    return sampler


def credit_moment(shifted, p, k=1):
    mu = credit_shift(p) if shifted else 0.0
    z, w = gauss_rule(-8, 8 - special.ndtri(p) / LOADING, 400)
    twisted, default, survival = credit_twist(p, z)
    loss = np.arange(LOSS, OBLIGORS + 1)[:, None]
    log_l = loss * default + (OBLIGORS - loss) * survival - mu * z + mu * mu / 2
    return logsumexp(k * log_l + stats.binom.logpmf(loss, OBLIGORS, twisted) + stats.norm.logpdf(z, mu) + np.log(w))


def barrier_touch(b, steps=12):
    """A one-touch option: Brownian motion with drift b, and a bridge test for a crossing between the dates."""

    def sampler(n, rng):
        w, touched = np.zeros(n), np.zeros(n, bool)
        for _ in range(steps):
            new = w + rng.normal(b / steps, steps**-0.5, n)
            touched |= rng.random(n) < np.exp(-2 * steps * np.maximum(b - w, 0) * np.maximum(b - new, 0))
            w = new
        return touched * np.exp(b * b / 2 - b * w)

    return sampler


def knock_in(steps):
    """Boyle, Broadie and Glasserman (1997): a down-and-in digital on a lattice, drifted down and then up.

    The barrier is at -steps/5 and the strike at steps/5.
    """
    level = steps // 5

    def sampler(n, rng):
        s, along, knocked = np.zeros(n, int), np.zeros(n, int), np.zeros(n, bool)
        for _ in range(steps):
            with_drift = rng.random(n) < 0.8
            s += 2 * (with_drift == knocked) - 1
            along += with_drift
            knocked |= s <= -level
        return (knocked & (s >= level)) * (0.5 / 0.8) ** along * (0.5 / 0.2) ** (steps - along)

    return sampler


def knock_in_moment(steps, k=1):
    """By reflection, the option pays when four fifths of the steps go with the drift."""
    along = np.arange(4 * steps // 5, steps + 1)
    log_l = along * math.log(0.5 / 0.8) + (steps - along) * math.log(0.5 / 0.2)
    return logsumexp(stats.binom.logpmf(along, steps, 0.5) + (k - 1) * log_l)


def lognormal_left(level):
    """Gulisashvili and Tankov (2016): three lognormal terms with a small sum, each centred on a third of it."""
    mu = math.log(level / 3)

    def sampler(n, rng):
        z = stats.norm.rvs(mu, size=(n, 3), random_state=rng)
        return (np.exp(z).sum(axis=1) <= level) * np.exp(1.5 * mu * mu - mu * z.sum(axis=1))

    return sampler


def lognormal_left_moment(level, k=1):
    """Quadrature over two terms. The second moment is the same tail at a lower level."""
    mu = math.log(level / 3)
    t, w = gauss_rule(-14, 14, 70)
    taken, kept = special.log_expit(t), special.log_expit(-t)  # a term takes this share of what is left
    top, dz = math.log(level) + (k - 1) * mu, np.log(w) + kept
    rest = top + kept[:, None]
    inner = logsumexp(stats.norm.logpdf(rest + taken) + log_ndtr(rest + kept) + dz, axis=1)
    return logsumexp(stats.norm.logpdf(top + taken) + inner + dz) + (k - 1) * 3 * mu * mu


# Normal tails


def variance_scaling(b, sigma, jacobians=3):
    """A half-space at distance b in three dimensions, with every deviation scaled by sigma."""

    def sampler(n, rng):
        z = rng.normal(0, sigma, (n, 3))
        weight = sigma**jacobians * np.exp(-(z * z).sum(axis=1) * (1 - sigma**-2) / 2)
        return (z.sum(axis=1) > b * math.sqrt(3)) * weight

    return sampler


def defensive(b, share=0.1, assumed=0.1):
    """Hesterberg (1995): P[Z > b], with a share of the draws left unshifted."""

    def sampler(n, rng):
        z = rng.normal(size=n) + b * (rng.random(n) >= share)
        density = assumed * stats.norm.pdf(z) + (1 - assumed) * stats.norm.pdf(z, b)
        return (z > b) * stats.norm.pdf(z) / density

    return sampler


def one_shift_two_sides(b):
    """After Glasserman and Wang (1997): P[Z > b or Z < -1.2b], shifted towards the nearer side only."""

    def sampler(n, rng):
        z = rng.normal(b, 1, n)
        return ((z > b) | (z < -1.2 * b)) * np.exp(b * b / 2 - b * z)

    return sampler


def exponential_proposal(b):
    """Robert (1995): P[Z > b] from an exponential law of rate b that starts at b."""

    def sampler(n, rng):
        proposal = stats.expon(b, 1 / b)
        z = proposal.rvs(n, random_state=rng)
        return ris.Draws(stats.norm.logpdf(z) - proposal.logpdf(z))

    return sampler


# Exponential twists


def gamma_twist(terms):
    """The mean of unit exponentials exceeds 2, with each twisted to have mean 2."""

    def sampler(n, rng):
        s = stats.gamma.rvs(terms, scale=2, size=n, random_state=rng)
        return ris.Draws(np.where(s > 2 * terms, terms * math.log(2) - s / 2, -np.inf))

    return sampler


def poisson_twist(level, mean=3):
    """A Poisson count reaches a level, drawn with that level as its mean."""

    def sampler(n, rng):
        count = rng.poisson(level, n)
        return (count >= level) * np.exp(level - mean + count * math.log(mean / level))

    return sampler


def compound_poisson(b, rate=4):
    """Esscher's twist of a Poisson sum of unit exponential claims, one draw at a time."""
    scale = math.sqrt(b / rate)

    def draw(rng):
        total = rng.gamma(rng.poisson(rate * scale), scale)
        return math.exp(rate * (scale - 1) - (1 - 1 / scale) * total) if total > b else 0.0

    def sampler(n, rng):
        return np.array([draw(rng) for _ in range(n)])

    sampler.block_size = 256
    return sampler


def compound_poisson_moment(b, k=1, rate=4):
    scale = math.sqrt(b / rate)
    count, decay = np.arange(1, 400), 1 + (k - 1) * (1 - 1 / scale)
    terms = stats.poisson.logpmf(count, rate) - count * math.log(decay) + stats.gamma.logsf(b * decay, count)
    return logsumexp(terms) + (k - 1) * rate * (scale - 1)


# Each is the pair (true, false).
VANISHING = "unbiased LE BRE VRE", ""
BOUNDED = "unbiased LE BRE", "VRE"
LOG_EFFICIENT = "unbiased LE", "BRE VRE"
INEFFICIENT = "unbiased", "LE BRE VRE"
BIASED = "", "unbiased"


def heavy(scheme, law, terms, sweep, claims):
    return Case(partial(scheme, law, terms), sweep, partial(sum_tail, law, terms), *claims)


def static(failed, size, p, sweep):
    return Case(partial(inflated, failed, size, p), sweep, partial(inflated_moment, failed, size, p), *BOUNDED)


bridge_truth = partial(inflated_moment, bridge_cut, 5, 0.5)
DECADES = [1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8]
SMALL = [0.1, 0.03, 0.01, 0.003, 1e-3, 3e-4, 1e-4]
LEVELS = [5, 8, 12, 16, 22, 30, 40]
SIGMAS = [3, 4, 5, 6, 8, 10, 12, 15]
UNEQUAL, EQUAL = (0.1, 0.7, 0.2), (0.1, 0.45, 0.45)

CASES = {
    # m_2 is about 1 + 1.31/√b, by expansion in the one large term.
    "ak-levy": Case(
        partial(asmussen_kroese, LEVY, 5),
        [1e3, 1e6, 1e9, 1e12, 1e15, 1e18],
        lambda b: math.log(math.erf(5 / math.sqrt(2 * b))),
        *VANISHING,
    ),
    # The error vanishes for regularly varying tails (Hartinger and Kortschak 2009).
    # m_2 = 1.12, 1.0606, 1.0161, 1.0037, 1.0007, 1.0000, 1.0000
    "ak-pareto": heavy(asmussen_kroese, PARETO, 3, [10, 30, 100, 300, 1e3, 1e4, 1e5], VANISHING),
    # m_2 = 1.5, 1.37, 1.14, 1.0311, 1.0060, 1.0013, 1.0003
    "ak-lognormal": heavy(asmussen_kroese, LOGNORMAL, 3, [20, 40, 80, 160, 320, 640, 1280], VANISHING),
    # m_2 = 1.0510, 1.0385, 1.0185, 1.0042, 1.0006, 1.0001, 1.0000
    "ak-weibull-0.3": heavy(asmussen_kroese, WEIBULL[0.3], 3, [300, 1e3, 3e3, 1e4, 3e4, 1e5, 1e6], VANISHING),
    # The shape is below log2(3/2) = 0.585, so m_2 rises and then falls to 1.
    # m_2 = 1.31, 1.6, 1.44, 1.0881, 1.0085, 1.0012, 1.0004
    "ak-weibull-0.5": heavy(asmussen_kroese, WEIBULL[0.5], 3, [30, 100, 300, 1e3, 3e3, 1e4, 3e4], VANISHING),
    # ln m_2 grows like (2 - 3/2^0.7) b^0.7, through two terms near b/2.
    # m_2 = 2.13, 4.12, 10.2, 43.8, 252, 1.97e3, 1.59e4
    "ak-weibull-0.7": heavy(asmussen_kroese, WEIBULL[0.7], 3, [15, 25, 40, 70, 120, 200, 300], INEFFICIENT),
    # m_2 grows like ln b, through draws whose two largest terms are both large.
    # m_2 = 8.15, 11.3, 13.7, 16, 18.3, 20.6, 22.9
    "ab-pareto": heavy(asmussen_binswanger, PARETO, 3, DECADES, LOG_EFFICIENT),
    # m_2 grows like a power of b, and -ln γ like (ln b)²/2.
    # m_2 = 18, 69, 219, 610, 1.61e3, 4.19e3, 1.08e4
    "ab-lognormal": heavy(asmussen_binswanger, LOGNORMAL, 3, [20, 40, 80, 160, 320, 640, 1280], LOG_EFFICIENT),
    # ln m_2 grows like (2 - √2) √b.
    # m_2 = 9.88, 27.1, 173, 2.21e3, 7.33e4, 9.73e6
    "ab-weibull-0.5": heavy(asmussen_binswanger, WEIBULL[0.5], 3, [30, 50, 100, 200, 400, 800], INEFFICIENT),
    # m_2 grows like b^1.5.
    # m_2 = 13.6, 33, 92, 364, 1.02e3, 5.23e3, 3.15e4
    "hazard-twist": Case(
        hazard_twist, [50, 100, 200, 500, 1e3, 3e3, 1e4], partial(sum_tail, WEIBULL[0.5], 3), *LOG_EFFICIENT
    ),
    # m_2 tends to (3 a^-0.75 + 1)²/16 = 1.513. Sampled, it is 1.44 at the first point and 1.51 from the third.
    "dynamic-mixture": Case(dynamic_mixture, DECADES, partial(sum_tail, PARETO, 4), *BOUNDED),
    # m_2 = 1.33, 1.33, 1.33, 1.33, 1.33, 1.33, 1.33
    "siegmund": Case(siegmund, [5, 10, 15, 20, 30, 45, 60], lambda b: math.log(0.5) - b / 2, *BOUNDED),
    # m_2 = 1.72, 1.75, 1.75, 1.75, 1.75, 1.75, 1.75
    "mm1-swapped": Case(mm1_swapped, [5, 7, 10, 13, 16, 20, 25], mm1_moment, *BOUNDED),
    # m_2 gains a factor 1.078 with each level.
    # m_2 = 2.74, 4.1, 5.98, 8.71, 18.5, 57.3, 177
    "mm1-undertwisted": Case(mm1_tilted, [5, 10, 15, 20, 30, 45, 60], mm1_moment, *INEFFICIENT),
    # m_2 is still 1.78 at levels 80 and 160.
    # m_2 = 1.72, 1.78, 1.78, 1.78, 1.78, 1.78, 1.78
    "tandem-bottleneck": Case(partial(tandem, UNEQUAL), LEVELS, partial(tandem_moment, UNEQUAL), *BOUNDED),
    # Equal servers defeat the swap (Glasserman and Kou 1995; de Boer 2006).
    # m_2 = 3.3, 35.1, inf, inf, inf, inf, inf
    "tandem-equal": Case(partial(tandem, EQUAL), LEVELS, partial(tandem_moment, EQUAL), *INEFFICIENT, budget=2**20),
    # The limit is 14.5.
    # m_2 = 4.32, 7.14, 9.92, 11.5, 12.4, 13.4, 13.9
    "bridge": static(bridge_cut, 5, 0.4, [0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005]),
    # The limit is 4096/220 = 18.6.
    # m_2 = 11.3, 14.7, 17, 17.8, 18.4, 18.5, 18.6
    "three-of-twelve": static(three_down, 12, 0.5, [0.1, 0.05, 0.02, 0.01, 0.003, 1e-3, 1e-4]),
    # The limit is 5.
    # m_2 = 1.54, 2.96, 4.21, 4.71, 4.91, 4.97, 5
    "bridge-permutation": Case(bridge_permutation, [0.3, 0.1, 0.03, 0.01, 0.003, 1e-3, 1e-4], bridge_truth, *BOUNDED),
    # m_2 = 1.0581, 1.0253, 1.0094, 1.0029, 1.0010, 1.0003, 1.0001
    "bridge-mincut": Case(bridge_mincut, SMALL, bridge_truth, *VANISHING),
    # m_2 grows like 1/ε, and γ falls like ε².
    # m_2 = 13.2, 47.7, 149, 497, 1.48e3, 4.87e3, 1.45e4
    "simple-biasing": Case(
        partial(failure_biasing, False), SMALL, partial(repairable_moment, False), *INEFFICIENT, budget=2**21
    ),
    # The limit is 12.8.
    # m_2 = 7.25, 10.4, 11.9, 12.5, 12.7, 12.8, 12.8
    "balanced-biasing": Case(partial(failure_biasing, True), SMALL, partial(repairable_moment, True), *BOUNDED),
    # m_2 = 1.0619, 1.0153, 1.0038, 1.0006, 1.0002, 1.0000, 1.0000
    "karp-luby": Case(karp_luby, [0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 1e-3], karp_luby_moment, *VANISHING),
    # m_2 = 1.12, 1.0321, 1.0063, 1.0009, 1.0001, 1.0000, 1.0000
    "gaussian-maximum": Case(gaussian_maximum, [3, 4, 5, 6, 7, 8, 10], gaussian_maximum_moment, *VANISHING),
    # The sides multiply with b, so they go on overlapping. m_2 is 1.40 at b = 100.
    # m_2 = 1.33, 1.35, 1.37, 1.38, 1.39, 1.39, 1.39, 1.39
    "polygon-refined": Case(lambda b: polygon(b, 10 * b), SIGMAS, lambda b: polygon_moment(b, 10 * b), *BOUNDED),
    # The factor is left to chance, so m_2 is nearly as large as 1/γ.
    # m_2 = 101, 761, 4.36e3, 1.08e5, 3.37e6, 4.11e8, 1.81e10
    "credit-no-shift": Case(
        partial(credit, False),
        [0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001],
        partial(credit_moment, False),
        *INEFFICIENT,
    ),
    # BRE is true, but left out: m_2 is 12.5 at p = 1e-10 and levels off near 13.5, far beyond the sweep.
    # m_2 = 3.25, 4.16, 4.8, 5.84, 6.7, 8.22, 9.43
    "credit-shift": Case(
        partial(credit, True),
        [0.05, 0.02, 0.01, 0.003, 1e-3, 1e-4, 1e-5],
        partial(credit_moment, True),
        "unbiased LE",
        "VRE",
    ),
    # m_2 grows like b².
    # m_2 = 9.56, 15.4, 22.8, 31.8, 54.4, 83.3, 118, 183
    "barrier-touch": Case(barrier_touch, SIGMAS, lambda b: math.log(2) + log_ndtr(-b), *LOG_EFFICIENT),
    # m_2 grows like the root of the number of steps.
    # m_2 = 2.97, 3.54, 4.24, 5.03, 5.86, 6.72, 7.73
    "knock-in": Case(knock_in, [20, 30, 45, 65, 90, 120, 160], knock_in_moment, *LOG_EFFICIENT),
    # m_2 grows like the square of ln level.
    # m_2 = 5.36, 8.4, 14, 19.5, 31.5, 45.2, 82.4
    "lognormal-left": Case(lognormal_left, [1, 0.5, 0.2, 0.1, 0.03, 0.01, 1e-3], lognormal_left_moment, *LOG_EFFICIENT),
    # m_2 grows like b⁴.
    # m_2 = 71.2, 182, 403, 792, 2.37e3, 5.65e3, 1.16e4, 2.79e4
    "scaling-tuned": Case(lambda b: variance_scaling(b, b / math.sqrt(3)), SIGMAS, stats.norm.logsf, *LOG_EFFICIENT),
    # ln m_2 grows like b²/8.
    # m_2 = 27.2, 68.5, 209, 785, 3.67e3, 2.15e4, 1.6e5
    "scaling-fixed": Case(partial(variance_scaling, sigma=2), [2, 3, 4, 5, 6, 7, 8], stats.norm.logsf, *INEFFICIENT),
    # m_2 grows like b.
    # m_2 = 4.87, 6.12, 7.42, 8.74, 11.4, 14.2, 16.9, 21
    "defensive": Case(defensive, SIGMAS, stats.norm.logsf, *LOG_EFFICIENT),
    # The far side is all but never drawn. Its share of γ is 26% at the first point, and vanishes.
    # m_2 = 1.96e4, 2.8e6, 9.76e8, 1.79e15, 1.38e23, 5.09e32, 8.83e56
    "one-shift-two-sides": Case(
        one_shift_two_sides, [2, 2.5, 3, 4, 5, 6, 8], lambda b: math.log(ndtr(-b) + ndtr(-1.2 * b)), *INEFFICIENT
    ),
    # m_2 = 1.0240, 1.0104, 1.0051, 1.0028, 1.0010, 1.0004, 1.0002, 1.0001
    "exponential-proposal": Case(exponential_proposal, SIGMAS, stats.norm.logsf, *VANISHING),
    # m_2 grows like the root of the number of terms.
    # m_2 = 5.07, 6.44, 9.42, 12.9, 18, 28.2, 39.8
    "gamma-twist": Case(
        gamma_twist, [10, 20, 50, 100, 200, 500, 1000], lambda n: stats.gamma.logsf(2 * n, n), *LOG_EFFICIENT
    ),
    # m_2 grows like the root of the level.
    # m_2 = 4.7, 6.73, 8.47, 11.3, 14.8, 19.3, 23.6
    "poisson-twist": Case(
        poisson_twist, [10, 15, 20, 30, 45, 70, 100], lambda level: stats.poisson.logsf(level - 1, 3), *LOG_EFFICIENT
    ),
    # m_2 grows like b^0.75.
    # m_2 = 5.85, 9.46, 14.6, 20.9, 32.5, 45.8, 69.6
    "compound-poisson": Case(
        compound_poisson, [15, 25, 40, 60, 100, 150, 250], compound_poisson_moment, *LOG_EFFICIENT
    ),
    # The ratio leaves out the unshifted draws, so the mean is 0.9 γ.
    "wrong-mixture": Case(partial(defensive, assumed=0.0), SIGMAS, stats.norm.logsf, *BIASED),
    # The ratio has one factor sigma too few, so the mean is γ √3 / b.
    "wrong-jacobian": Case(lambda b: variance_scaling(b, b / math.sqrt(3), 2), SIGMAS, stats.norm.logsf, *BIASED),
    # The arrival that opens the busy period is weighted as if it were sampled, so the mean is 3/7 γ.
    "wrong-first-step": Case(partial(mm1_tilted, tilted=0.7, start_weight=3 / 7), LEVELS, mm1_moment, *BIASED),
}
