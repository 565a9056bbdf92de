"""Chains, timed chains and systems whose answers are known. Each strategy yields ``(model, log_truth)``.

The answers come from closed forms and from mpmath, and share no code with `ris`.
"""

import itertools
import math

import mpmath as mp
import numpy as np
from hypothesis import strategies as st

import ris
from ris.markov import Component, CostChain, System, TimedChain

DIGITS = 120  # enough for an answer of 1e-80 from a stiff matrix


def powers(low, high):
    """Numbers from 10^low to 10^high, in steps of a quarter of a decade."""
    return st.integers(round(4 * low), round(4 * high)).map(lambda quarters: 10 ** (quarters / 4))


def precise(function):
    return mp.workdps(DIGITS)(function)


def known(model, truth):
    return model, float(mp.log(truth))


def line(ups, downs):
    """State i goes up at ups[i], and state i + 1 goes down at downs[i]."""
    return np.diag(np.array(ups, float), 1) + np.diag(np.array(downs, float), -1)


def generator(rates):
    matrix = mp.matrix(rates.tolist())
    return matrix - mp.diag([mp.fsum(matrix[i, :]) for i in range(len(rates))])


@precise
def earned(rates, states, gains):
    """What is gained, at the given rate in each state, from the first of ``states`` until they are left."""
    whole = generator(rates)
    inner = mp.matrix([[-whole[i, j] for j in states] for i in states])
    return mp.lu_solve(inner, mp.matrix([gains[i] for i in states]))[0]


@precise
def hit_by(rates, horizon):
    """The chance of being in the last state, which is never left, at the horizon."""
    return mp.expm(generator(rates) * horizon)[0, len(rates) - 1]


def erlang(stages, mean):
    return mp.gammainc(stages, 0, mean, regularized=True)


def at_least(failed, count, p):
    return mp.fsum(mp.binomial(count, k) * p**k * (1 - p) ** (count - k) for k in range(failed, count + 1))


@st.composite
def webs(draw, rate, most=7):
    """Rates among states that each lead to the next and to a few others. The last two are a trap and the target."""
    inner = draw(st.integers(1, most))
    rates = np.zeros((inner + 2, inner + 2))
    for state in range(inner):
        for other in {state + 1 + (state + 1 == inner), *draw(st.sets(st.integers(0, inner + 1), max_size=3))}:
            rates[state, other] = draw(rate) if other != state else 0
    return rates


@st.composite
def ruins(draw):
    """A walk on a line, whose odds may change along the way."""
    pieces = draw(st.lists(st.tuples(st.integers(1, 70), powers(-0.25, 1.5)), min_size=1, max_size=3))
    odds = [odd for length, odd in pieces for _ in range(length)]
    start = draw(st.integers(1, len(odds)))
    scale = list(itertools.accumulate(odds, lambda product, odd: product * odd, initial=mp.mpf(1)))
    chain = ris.Chain(line([0] + [1] * len(odds), [*odds, 0]), start, len(odds) + 1, 0, rates=True)
    return known(chain, mp.fsum(scale[:start]) / mp.fsum(scale))


@st.composite
def stiff_chains(draw):
    rates = draw(webs(powers(-9, 0)))
    inner = len(rates) - 2
    rates[:inner, inner] += draw(powers(-1, 0))
    return known(ris.Chain(rates, 0, inner + 1, inner, rates=True), earned(rates, range(inner), rates[:, -1]))


@st.composite
def cost_chains(draw):
    rates = draw(webs(powers(-1, 1)))
    inner = len(rates) - 2
    costs = [draw(powers(-3, 3)) for _ in rates]
    return known(CostChain(rates, 0, [inner, inner + 1], costs, rates=True), earned(rates, range(inner), costs))


def chains():
    return st.one_of(ruins(), stiff_chains(), cost_chains())


@st.composite
def stages(draw):
    """Stages of one rate, or of the rates n, n - 1, ..., 1 times it, which is the longest of n lifetimes."""
    count, rate, mean = draw(st.integers(1, 60)), draw(powers(-6, 6)), draw(powers(-2, 0.25))
    if draw(st.booleans()):
        rates, horizon, truth = [rate] * count, mean * count / rate, erlang(count, mean * count)
    else:
        rates, horizon, truth = rate * np.arange(count, 0, -1), mean / rate, (-mp.expm1(-mean)) ** count
    return known(TimedChain(line(rates, [0] * count), 0, count, horizon), truth)


@st.composite
def rival_routes(draw):
    """A line of stages, and a leap from its start to its end that is about as likely to be made in time."""
    count = draw(st.integers(2, 40))
    horizon = count * draw(powers(-1.5, -0.5))
    leap = float(erlang(count, horizon)) / min(horizon, 1) * draw(powers(-2, 2))
    rates = line([1] * count, [0] * count)
    rates[0, count] = leap
    with mp.workdps(DIGITS):
        first = 1 + mp.mpf(leap)
        rest = mp.quad(lambda t: mp.exp(-first * t) * erlang(count - 1, horizon - t), [0, horizon], maxdegree=3)
        return known(TimedChain(rates, 0, count, horizon), rest - leap / first * mp.expm1(-first * horizon))


@st.composite
def timed_webs(draw):
    """Unequal and stiff rates, backward moves and a trap."""
    rates, horizon = draw(webs(powers(-5, 3), most=6)), draw(powers(-5, 1))
    return known(TimedChain(rates, 0, len(rates) - 1, horizon), hit_by(rates, horizon))


def timed_chains():
    return st.one_of(stages(), rival_routes(), timed_webs())


@st.composite
def components(draw, name, most, repair):
    count = draw(st.integers(2, most))
    need = draw(st.integers(1, max(count - 2, 1)))
    return Component(name, count, draw(powers(-6, -1.5)), draw(repair), need=need, grouped=draw(st.booleans()))


def types(least, most, most_count, repair):
    return st.integers(least, most).flatmap(
        lambda size: st.tuples(*(components(f"c{i}", most_count, repair) for i in range(size)))
    )


def listed(parts, crew=None):
    """The rates among the states that are up, from all working on, and one last state for all that are down."""
    states = list(itertools.product(*(range(c.count - c.need + 1) for c in parts)))
    number = {state: i for i, state in enumerate(states)}
    rates = np.zeros((len(states) + 1,) * 2)
    for x in states:
        free = crew or math.inf
        for i, c in enumerate(parts):
            busy = min(x[i], free, 1 if c.grouped else free) if c.repair_rate else 0
            free -= busy
            repaired = 0 if c.grouped else x[i] - 1
            for new, rate in (x[i] + 1, (c.count - x[i]) * c.failure_rate), (repaired, busy * c.repair_rate):
                rates[number[x], number.get((*x[:i], new, *x[i + 1 :]), -1)] += rate
    return rates


REPAIRS = powers(-0.5, 1)
ANY_REPAIRS = st.one_of(st.just(0), powers(-2, 2))


@st.composite
def small_systems(draw):
    """γ, the mean time to failure or the unreliability, perhaps with one repairer for all."""
    measure = draw(st.sampled_from(["gamma", "mttf", "unreliability"]))
    parts = draw(types(1, 2, 3, ANY_REPAIRS if measure == "unreliability" else REPAIRS))
    crew = draw(st.sampled_from([None, 1]))
    system, rates = System(parts, crew=crew), listed(parts, crew)
    up = len(rates) - 1
    if measure == "mttf":
        return known(system.mttf(), earned(rates, range(up), [1] * up))
    if measure == "unreliability":
        mission = draw(powers(-4, 2))
        return known(system.unreliability(mission), hit_by(rates, mission))
    cycle = np.pad(rates, (0, 1))
    cycle[:, -1], cycle[:, 0] = cycle[:, 0].copy(), 0
    return known(system, earned(cycle, range(up), cycle[:, up]))


@st.composite
def unavailabilities(draw):
    """Independent components, so that each type's number failed is binomial."""
    parts = [
        Component(c.name, c.count, c.failure_rate, c.repair_rate, need=c.need) for c in draw(types(1, 8, 5, REPAIRS))
    ]
    shares = [mp.mpf(c.failure_rate) / (c.failure_rate + c.repair_rate) for c in parts]
    downs = [at_least(c.count - c.need + 1, c.count, share) for c, share in zip(parts, shares, strict=True)]
    return known(System(parts).unavailability(), any_of(downs))


@st.composite
def large_missions(draw):
    """Independent types, mostly too many to list."""
    parts, mission = draw(types(8, 14, 5, ANY_REPAIRS)), draw(powers(-6, 1.5))
    return known(System(parts).unreliability(mission), any_of(hit_by(listed([c]), mission) for c in parts))


def any_of(chances):
    return -mp.expm1(mp.fsum(mp.log1p(-chance) for chance in chances))


def systems():
    return st.one_of(small_systems(), unavailabilities(), large_missions())
