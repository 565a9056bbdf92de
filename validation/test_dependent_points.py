"""Example 5 and §6 of L'Ecuyer and Tuffin (2008)."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from ris.markov import CostChain, crude, zero_variance
from ris.static import antithetic, digital_net, shifted_lattice
from validation.models import relative_moment

source = pytest.mark.ris_source


@pytest.fixture
def rng(ris_seed):
    return np.random.default_rng(ris_seed)


@source("LT 2008, §6")
def test_antithetic_pairs(rng):
    assert antithetic(lambda u: 3 * u[:, 0] - u[:, 1] + 2, 2)(1000, rng) == pytest.approx(3)
    e = math.e
    single, covariance = (e * e - 1) / 2 - (e - 1) ** 2, e - (e - 1) ** 2
    assert antithetic(lambda u: np.exp(u[:, 0]), 1)(200_000, rng).var() == pytest.approx(
        (single + covariance) / 2, rel=0.015
    )
    assert covariance < 0


@source("LT 2008, eq. (17)")
def test_a_lattices_variance_is_the_spectrum_on_its_dual(rng):
    def waves(*terms):
        return shifted_lattice(lambda u: 1 + sum(a * np.cos(2 * np.pi * u @ h) for a, h in terms), 2, 13, [1, 5])

    off, on = [(4, [1, 0]), (5, [2, 1])], [(2, [3, 2]), (1, [-5, 1])]  # h·(1, 5) is a multiple of 13 on the dual
    assert waves(*off)(1000, rng) == pytest.approx(1)
    assert waves(*off, *on)(100_000, rng).var() == pytest.approx((4 + 1) / 2, rel=0.02)


@source("LT 2008, §6")
@pytest.mark.parametrize(
    "points",
    [shifted_lattice, digital_net, lambda *given: digital_net(*given, scramble=False)],
    ids=["lattice", "scrambled", "shifted"],
)
def test_the_variance_falls_faster_than_one_over_n(rng, points):
    few, many = (points(lambda u: np.exp(u).prod(axis=1), 3, size)(400, rng) for size in (64, 4096))
    assert math.log(many.var() / few.var()) / math.log(64) < -1.3
    assert abs(few.mean() - (math.e - 1) ** 3) < 6 * stats.sem(few)


SPOT, STRIKE, RATE, VOLATILITY, DATES = 40, 40, 0.06, 0.2, 4
DRIFT, VARIANCE, DISCOUNT = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY**2 / DATES, math.exp(-RATE / DATES)
CENTRES, WIDTH = math.log(SPOT) + np.linspace(-0.9, 0.5, 36), 0.05**2  # each basis function is a bump in ln(price)


def payoff(x):
    return np.maximum(STRIKE - np.exp(x), 0)


def by_tree(between=500):
    steps = DATES * between
    move, growth = VOLATILITY / math.sqrt(steps), math.exp(RATE / steps)
    up, value = (growth - math.exp(-move)) / (2 * math.sinh(move)), np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step % between == 0:
            value = np.maximum(value, payoff(math.log(SPOT) + move * np.arange(-step, step + 1, 2)))
        value = (up * value[1:] + (1 - up) * value[:-1]) / growth
    return value[0]


def bumps(x, variance=WIDTH):
    return np.exp(-((x[:, None] - CENTRES) ** 2) / (2 * variance)) * math.sqrt(WIDTH / variance)


@source("LT 2008, Ex. 5")
def test_a_bermudan_put_steered_by_its_regressed_value():
    """A state is a date and a log price on a grid. One regression gives both the rule to exercise and the steering."""
    x = math.log(SPOT) + np.linspace(-0.9, 0.5, 141)
    holding = [np.zeros(len(x))]
    for _ in range(DATES):
        weights = optimize.nnls(bumps(x), np.maximum(payoff(x), holding[0]) + 0.02)[0]
        holding.insert(0, DISCOUNT * bumps(x + DRIFT, WIDTH + VARIANCE) @ weights)
    date, price = np.repeat(np.arange(DATES + 1), len(x)), np.tile(x, DATES + 1)
    stops = (date == DATES) | ((date > 0) & (payoff(price) > np.concatenate(holding)))
    step = special.softmax(-((x - x[:, None] - DRIFT) ** 2) / (2 * VARIANCE), axis=1)
    p = np.kron(np.eye(DATES + 1, k=1), step) * ~stops[:, None]
    start = int(np.abs(x - math.log(SPOT)).argmin())
    option = CostChain(p, start, stops, (p > 0) * stops * DISCOUNT**date * payoff(price))
    plain, steered = crude(option), zero_variance(option, ~stops * DISCOUNT**date * np.concatenate(holding))
    assert math.exp(steered.log_moment(1)) == pytest.approx(by_tree(), abs=0.005)  # the rule is nearly the best
    assert 0 < 5 * (relative_moment(steered, 2) - 1) < relative_moment(plain, 2) - 1
