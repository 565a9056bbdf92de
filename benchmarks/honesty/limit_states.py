"""Limit states whose probability has a closed form, each with its logarithm."""

import math

import numpy as np
from hypothesis import strategies as st
from scipy import special, stats

import ris
from benchmarks.problems import any_of, kth_largest

# Laws whose `isf` and `sf` have closed forms that hold far out.
LAWS = (stats.norm(3, 2), stats.lognorm(1), stats.expon(), stats.weibull_min(0.5), stats.pareto(2.5), stats.gumbel_r())
DIGITS = st.floats(3, 30)  # of rarity
SEEDS = st.integers(0, 2**32 - 1)


@st.composite
def planes(draw):
    """Up to three half-spaces at right angles, turned at random, on scales of their own."""
    dimension = draw(st.integers(1, 40))
    count = draw(st.integers(1, min(dimension, 3)))
    rng = np.random.default_rng(draw(SEEDS))
    normals = np.linalg.qr(rng.normal(size=(dimension, count)))[0]
    distances = stats.norm.isf(10 ** -draw(DIGITS)) + rng.uniform(0, 0.3, count)
    scales = 10 ** rng.uniform(-1, 1, count)
    model = ris.LimitState(lambda x: (scales * (distances - x @ normals)).min(axis=1), [stats.norm()] * dimension)
    return model, math.log(any_of(1, stats.norm.sf(distances)))


@st.composite
def weakest_links(draw):
    """At least one, two or three of many inputs pass their own limits."""
    dimension = draw(st.integers(3, 40))
    count = draw(st.integers(1, 3))
    law = draw(st.sampled_from(LAWS))
    rng = np.random.default_rng(draw(SEEDS))
    chances = 10 ** -(2 + draw(DIGITS) / count + rng.uniform(0, draw(st.floats(0, 2)), dimension))
    limits = law.isf(chances)
    model = ris.LimitState(lambda x: 1 - kth_largest(count)(x / limits), [law] * dimension)
    return model, math.log(any_of(count, chances))


@st.composite
def sums(draw):
    """Sums of gamma or Poisson inputs in either tail, and of Cauchy inputs."""
    dimension = draw(st.integers(1, 20))
    tail = 10 ** -draw(DIGITS)
    kind = draw(st.sampled_from(["gamma above", "gamma below", "poisson", "cauchy"]))
    shape = draw(st.floats(0.5, 4))
    if kind == "gamma below":
        level = special.gammaincinv(shape * dimension, tail)
        return ris.LimitState(lambda x: x.sum(axis=1) - level, [stats.gamma(shape)] * dimension), math.log(tail)
    if kind == "gamma above":
        law, level = stats.gamma(shape), special.gammainccinv(shape * dimension, tail)
    elif kind == "cauchy":
        law, level = stats.cauchy(), dimension / math.tan(math.pi * tail)
    else:
        tails = stats.poisson(shape * dimension).sf(np.arange(1000))
        count = int(np.argmax(tails < tail))
        law, level, tail = stats.poisson(shape), count + 0.5, tails[count]
    return ris.LimitState(lambda x: level - x.sum(axis=1), [law] * dimension), math.log(tail)


@st.composite
def spheres(draw):
    """The outside of a sphere in some of the inputs."""
    used = draw(st.integers(1, 8))
    tail = 10 ** -draw(st.floats(3, 15))
    level = stats.chi2(used).isf(tail)
    inputs = [stats.norm()] * (used + draw(st.integers(0, 10)))
    return ris.LimitState(lambda x: level - (x[:, :used] ** 2).sum(axis=1), inputs), math.log(tail)


def limit_states():
    return st.one_of(planes(), weakest_links(), sums(), spheres())
