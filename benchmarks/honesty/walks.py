"""Sums and ruin problems whose answers are known without `ris`. Each strategy yields ``(model, log_truth)``."""

import math

import mpmath
import numpy as np
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import ris

CELLS = 4000  # of the grid on which continuous laws are convolved
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
STEPS = st.sampled_from([2, 3, 5, 10, 20, 50])


def between(low, high):
    """Numbers spread evenly in their logarithm."""
    return st.integers(0, 1000).map(lambda at: low * (high / low) ** (at / 1000))


def convolved(beyond, steps):
    """ln P[S > N] for a sum of terms on 0, 1, ..., from P[X > k] up to k = N. The sums have no negative term."""
    mass, tail = -np.diff(beyond, prepend=1), beyond
    for _ in range(steps - 1):
        tail = beyond + np.convolve(mass, tail)[: len(beyond)]
    return math.log(tail[-1])


def on_grid(sf, level):
    """P[K > k] for the lattice law with the same mean in each cell. The level lies half a cell beyond the last k."""
    width = level / (CELLS + 0.5)
    beyond = sf(width * (np.arange(CELLS + 1)[:, None] + (1 + NODES) / 2)) @ WEIGHTS / 2
    beyond[0] = integrate.quad(sf, 0, width)[0] / width
    return beyond


def pollaczek_khinchine(ladder_sf, load, reserve):
    """ln γ by the renewal equation, for ladder heights with this tail."""
    beyond = on_grid(ladder_sf, reserve)
    mass, ruin = -np.diff(beyond, prepend=1), np.zeros(CELLS + 1)
    for at in range(CELLS + 1):
        ruin[at] = load * (beyond[at] + mass[at:0:-1] @ ruin[:at]) / (1 - load * mass[0])
    return math.log(ruin[-1])


def gamma_tail(shape, x):
    return float(mpmath.log(mpmath.gammainc(shape, x, regularized=True)))


@st.composite
def closed_families(draw):
    steps, z, size = draw(STEPS), draw(between(1, 15)), draw(between(0.2, 5))
    law, total = draw(
        st.sampled_from(
            [
                (stats.Normal(mu=-1, sigma=size), stats.norm(-steps, size * math.sqrt(steps))),
                (stats.gamma(size), stats.gamma(steps * size)),
                (stats.weibull_min(1, scale=size), stats.gamma(steps, scale=size)),
                (stats.invgauss(size), stats.invgauss(size / steps, scale=steps**2)),
                (stats.poisson(size), stats.poisson(steps * size)),
                (stats.nbinom(size, 0.3), stats.nbinom(steps * size, 0.3)),
                (stats.geom(0.2), stats.nbinom(steps, 0.2, loc=steps)),
            ]
        )
    )
    threshold = math.floor(total.mean() + z * total.std()) + 0.5
    return ris.SumTail(law, steps, threshold), float(total.logsf(threshold))


@st.composite
def huge_counts(draw):
    steps, mean = round(draw(between(1e13, 1e25))), draw(between(0.5, 100))
    threshold = math.ceil(mean + draw(between(2, 12)) * math.sqrt(mean))
    law = draw(st.sampled_from([stats.bernoulli, stats.poisson]))(mean / steps)
    return ris.SumTail(law, steps, threshold), float(stats.poisson(mean).logsf(threshold - 1))


@st.composite
def near_an_end(draw):
    """1 - X has the distribution function x^shape, so the sum's corner is a Dirichlet integral."""
    steps, gap, shape = draw(STEPS), draw(between(1e-5, 1)), draw(st.sampled_from([1, 1, 0.7, 2, 3.5]))
    law = stats.uniform() if shape == 1 else stats.beta(1, shape)
    log_truth = steps * (math.lgamma(shape + 1) + shape * math.log(gap)) - math.lgamma(steps * shape + 1)
    return ris.SumTail(law, steps, steps - gap), log_truth


@st.composite
def stable_laws(draw):
    steps, far = draw(STEPS), draw(between(3, 1e15))
    if draw(st.booleans()):
        return ris.SumTail(stats.cauchy(-2), steps, steps * (far - 2)), math.log(math.atan(1 / far) / math.pi)
    return ris.SumTail(stats.levy(), steps, steps**2 * far), math.log(math.erf(1 / math.sqrt(2 * far)))


@st.composite
def lattices(draw):
    """Light and heavy laws on 1, 2, ..., and a die with one far and rare face."""
    steps, size, rare = draw(STEPS), draw(between(1, 3)), draw(between(1e-12, 1e-3))
    k = np.arange(1, 3001)
    faces = stats.rv_discrete(values=([1, 2, 3, 400], [0.6, 0.3, 0.1 - rare, rare]))
    law, beyond, reach = draw(
        st.sampled_from(
            [
                (stats.logser(0.3 * size), stats.logser(0.3 * size).pmf(k)[::-1].cumsum()[::-1], 10),
                (stats.zipf(1 + size), special.zeta(1 + size, k) / special.zeta(1 + size), 50),
                (stats.yulesimon(size), size * special.beta(k, size), 50),
                (faces, np.select([k == 1, k == 2, k == 3, k <= 400], [1, 0.4, 0.1, rare]), 4),
            ]
        )
    )
    threshold = math.ceil(steps * draw(between(2, reach)))
    return ris.SumTail(law, steps, threshold - draw(st.sampled_from([0, 0.4]))), convolved(
        np.append(1, beyond[1:threshold]), steps
    )


@st.composite
def heavy_laws(draw):
    steps, size = draw(st.sampled_from([2, 3, 5, 10, 20])), draw(between(0.35, 0.95))
    law = draw(
        st.sampled_from(
            [
                stats.lognorm(1.5 * size),
                stats.weibull_min(size),
                stats.lomax(5 * size),
                stats.fisk(5 * size),
                stats.invgamma(6 * size),
                stats.truncpareto(4 * size, 1e4, loc=-1),
            ]
        )
    )
    threshold = steps * law.mean() * draw(between(2, 25))
    return ris.SumTail(law, steps, threshold), convolved(on_grid(law.sf, threshold), steps)


@st.composite
def two_sided_pairs(draw):
    """Two terms. Either both exceed half the threshold, or the lesser does not."""
    size = draw(between(1, 4))
    law = draw(st.sampled_from([stats.t(2 * size), stats.laplace(), stats.logistic(), stats.dweibull(size / 4.5)]))
    threshold = draw(between(8, 200))
    edges = np.concatenate([-np.geomspace(1e9, 1e-30, 1500), np.geomspace(1e-30, threshold / 2, 3000)])
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + NODES)
    with np.errstate(all="ignore"):
        truth = 2 * np.sum(law.pdf(x) * law.sf(threshold - x) * half * WEIGHTS) + law.sf(threshold / 2) ** 2
    return ris.SumTail(law, 2, threshold), math.log(truth)


def sums():
    """Sums of light and heavy, continuous and discrete, bounded and two-sided laws."""
    kinds = closed_families, huge_counts, near_an_end, stable_laws, lattices, heavy_laws, two_sided_pairs
    return st.one_of([kind() for kind in kinds])


@st.composite
def exponential_claims(draw):
    """The overshoot is exponential whatever the premium, so γ = (1 - θ)·exp(-θ·reserve)."""
    mean, reserve = 1 / draw(between(0.2, 0.8)), draw(between(1, 60))
    premium, transform = draw(
        st.sampled_from(
            [
                (mean, lambda t: math.exp(-t * mean)),
                (stats.gamma(3, scale=mean / 3), lambda t: (1 + t * mean / 3) ** -3),
                (stats.uniform(0, 2 * mean), lambda t: -math.expm1(-2 * t * mean) / (2 * t * mean)),
                (stats.poisson(mean), lambda t: math.exp(mean * math.expm1(-t))),
            ]
        )
    )
    theta = optimize.brentq(lambda t: transform(t) - (1 - t), 1e-3, 1)
    return ris.Ruin(stats.expon(), premium, reserve), math.log1p(-theta) - theta * reserve


@st.composite
def gamblers(draw):
    up, reserve = draw(between(0.05, 0.4)), draw(st.integers(0, 40))
    claim = stats.rv_discrete(values=([0, 2], [1 - up, up]))
    return ris.Ruin(claim, 1, reserve), (reserve + 1) * math.log(up / (1 - up))


def lognormal_ladder(sigma):
    def sf(x):
        z = np.log(x) / sigma
        return special.ndtr(sigma - z) - x * math.exp(-(sigma**2) / 2) * special.ndtr(-z)

    return sf


@st.composite
def exponential_premiums(draw):
    """A premium that is written as a gamma law is not recognised, and gets the scheme for any premium."""
    size, load = draw(between(0.35, 0.9)), draw(between(0.2, 0.85))
    claim, ladder_sf = draw(
        st.sampled_from(
            [
                (stats.lognorm(1.6 * size), lognormal_ladder(1.6 * size)),
                (stats.weibull_min(size), lambda x: special.gammaincc(1 / size, x**size)),
                (stats.lomax(6 * size), lambda x: (1 + x) ** (1 - 6 * size)),
                (stats.gamma(size), lambda x: special.gammaincc(size + 1, x) - x / size * special.gammaincc(size, x)),
            ]
        )
    )
    is_disguised = draw(st.integers(0, 4)) == 4
    scale, reserve = claim.mean() / load, claim.mean() * draw(between(3, 40 if is_disguised else 150))
    premium = stats.gamma(1, scale=scale) if is_disguised else stats.expon(scale=scale)
    return ris.Ruin(claim, premium, reserve), pollaczek_khinchine(ladder_sf, load, reserve)


def ruins():
    """Ruin under light and subexponential claims."""
    return st.one_of(exponential_claims(), gamblers(), exponential_premiums(), exponential_premiums().map(tuple))
