"""§§4.3 and 4.4 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): twists that follow the walk."""

import math

import numpy as np
import pytest
from scipy import sparse, special, stats

import ris
from ris.core.logs import log_sum
from ris.core.protocols import equip
from ris.walks import HalfSpaces, fixed_twist, retwist, subsolution
from validation.models import relative_moment
from validation.papers import LBTG


def log_tail(n, level=1):
    return special.log_ndtr(-level * math.sqrt(n))


def has_moments(sampler, log_truth, expected, seed, n=100_000):
    """Of the orders 1, 2, ..., within 6 standard errors and the reference's last digit."""
    y = np.exp(sampler(n, np.random.default_rng(seed)).log_y - log_truth)
    for k, moment in enumerate([1, *expected], 1):
        assert abs(np.mean(y**k) - moment) < 6 * stats.sem(y**k) + 1e-3 * moment


@LBTG(
    "Prop. 4.5",
    "Choosing the twist afresh at each step of a sum, from the distance that is left, gives bounded relative "
    "moments. This is tested up to order 4, for a twist of the mean with up to 400 steps, and for the proposition's "
    "law as corrected below with up to 150. That law is `retwist(model, two_piece=True)`.",
    misprint="The law in Proposition 4.5, as printed, has an infinite fourth moment from n = 35. Its draws alone "
    "leave `BRM-4` inconclusive. The statement holds if the rate in equation (20) is zero once the level "
    "has been passed.",
)
@pytest.mark.parametrize(
    ("law", "level", "log_truth", "at_10", "at_100"),
    [
        (stats.norm(), 1, log_tail, [1.642, 3.629], [1.901, 5.530]),
        (stats.expon(), 2, lambda n: stats.gamma(n).logsf(2 * n), [1.900, 5.342], [2.128, 6.985]),
    ],
    ids=["normal", "exponential"],
)
def test_retwisting_the_mean_has_bounded_moments(certify, ris_seed, audit, law, level, log_truth, at_10, at_100):
    def scheme(n):
        return retwist(ris.SumTail(law, n, level * n))

    has_moments(scheme(10), log_truth(10), at_10, ris_seed)
    has_moments(scheme(100), log_truth(100), at_100, ris_seed)
    claims = ["unbiased", "BRM-2", "BRM-3", "BRM-4"]
    certify(scheme, [10, 25, 60, 150, 400], claims, log_truth=log_truth, n=200_000, audit=audit)


@LBTG("Prop. 4.5")
def test_the_two_piece_law_has_bounded_moments(certify, ris_seed, audit):
    """The moments are from quadrature of their recursion. The steps have the mean -1 and the deviation 2."""

    def scheme(n):
        return retwist(ris.SumTail(stats.norm(-1, 2), n, n), two_piece=True)

    has_moments(scheme(10), log_tail(10), [1.591, 3.856, 12.27], ris_seed)
    has_moments(scheme(100), log_tail(100), [1.797, 5.345, 21.47], ris_seed)
    claims = ["unbiased", "BRM-2", "BRM-3", "BRM-4"]
    certify(scheme, [10, 20, 50, 150], claims, log_truth=log_tail, n=100_000, audit=audit)


def two_piece_on_a_grid(n):
    """The walk as a chain over the steps and the distance that are left, sampled from the two-piece law."""
    spacing = n / (2 * n + 0.5)  # n is on the grid, and 0, where the law jumps, is midway between two points
    d, moves = spacing * (np.arange(-16, 2 * n + 30) + 0.5), np.arange(-14, 19)
    size = len(d)
    there = np.clip(np.arange(size)[:, None] - moves, 0, size - 1)
    left = np.arange(1, n)[:, None, None]  # after the step
    log_p = np.broadcast_to(-((moves * spacing) ** 2) / 2, (n - 1, size, len(moves)))
    log_v = -(np.maximum(d[there], 0) ** 2) / (2 * left) * (d[:, None] > 0)
    states, target = np.arange(n * size + 2), n * size
    src = np.concatenate([np.repeat(states[:size], 2), np.repeat(states[size:target], len(moves))])
    dst = np.append(np.tile([target, target + 1], size), (left - 1) * size + there)

    def matrix(last, log_weights):
        entries = np.append(last, special.softmax(log_weights, axis=2))
        return sparse.csr_array((entries, (src, dst)), shape=(len(states),) * 2)

    start = (n - 1) * size + int(np.abs(d - n).argmin())
    chain = ris.Chain(matrix(special.ndtr(np.column_stack([-d, d])), log_p), start, target, target + 1)
    return chain.under(matrix(np.tile([1.0, 0.0], size), log_p + log_v))


@LBTG(
    "Prop. 4.5",
    "For a sum of normal steps, the proposition's law as corrected below has m_4 = 12.3 at 10 steps and 21.5 at "
    "100, computed on a grid.",
)
@pytest.mark.parametrize(("n", "moments"), [(10, [1.591, 3.856, 12.27]), (100, [1.797, 5.345, 21.47])])
def test_the_two_piece_law_keeps_a_small_fourth_moment(n, moments):
    sampler = two_piece_on_a_grid(n)
    assert sampler.log_truth == pytest.approx(log_tail(n), abs=1e-4)
    assert [relative_moment(sampler, k) for k in (2, 3, 4)] == pytest.approx(moments, rel=0.01)


STEPS = [10, 20, 40, 80, 160]


def gaussian_steps(step):
    """``step(d, m, rng)`` gives an increment and its ln q, for m steps and a distance d > 0 left."""

    def scheme(steps):
        def sample(n, rng):
            d, log_y = np.full(n, float(steps)), np.zeros(n)
            for m in range(steps, 1, -1):
                x, log_q = step(d, m, rng)
                d, log_y = d - x, log_y - x * x / 2 - log_q
            return ris.Draws(log_y + special.log_ndtr(-d))

        return sample

    return scheme


def normal_step(mean, variance):
    def step(d, m, rng):
        z, spread = rng.standard_normal(len(d)), np.where(d > 0, math.sqrt(variance(m)), 1)
        return np.maximum(d, 0) * mean(m) + spread * z, -z * z / 2 - np.log(spread)

    return step


PRINTED = (lambda m: 1 / (m - 1), lambda m: 1 + 1 / (m - 1))


def first_infinite(k, mean, variance, most=20_000):
    """For large d, ln E[Y^k] is -c·d²/2. A step's Gaussian integral maps c to the next, until it diverges."""
    c = k
    for m in range(2, most):
        square, linear = k - (k - 1) / variance(m) + c, c - (k - 1) * mean(m) / variance(m)
        if square <= 0:
            return m
        c -= (k - 1) * mean(m) ** 2 / variance(m) + linear**2 / square
    return None


@LBTG(
    "Prop. 4.5",
    "Two state-dependent normal laws for the steps of a sum do not have bounded relative moments. The law printed "
    "in the proposition has an infinite fourth moment, and the Gaussian bridge has an infinite variance.",
)
def test_the_printed_law_has_an_infinite_fourth_moment(ris_seed, record_property):
    assert [first_infinite(k, *PRINTED) for k in (2, 3, 3.5, 4, 5, 6)] == [None, None, 167, 35, 17, 13]
    scheme = gaussian_steps(normal_step(*PRINTED))
    has_moments(scheme(10), log_tail(10), [3.130], ris_seed)
    verdict = ris.certify(scheme, STEPS, "BRM-4", log_truth=log_tail, seed=ris_seed, n=50_000)["BRM-4"]
    record_property("black-box verdict", verdict.outcome)
    assert verdict.outcome != "holds"


BRIDGE = (lambda m: 1 / m, lambda m: 1 - 1 / m)


@LBTG("Prop. 4.5")
def test_the_bridge_has_an_infinite_variance_that_samples_hide(ris_seed):
    """At n = 3, by quadrature over the distance d after one step. The second step then contributes about 1/d."""

    def second_moment(cutoff):
        log_d = np.linspace(-25, 2.5, 3000)
        d, last = np.exp(log_d)[:, None], np.linspace(-8, 8, 801)
        first = np.exp(-((3 - d) ** 2) + 0.75 * (2 - d) ** 2) * math.sqrt(2 / 3)
        near = np.trapezoid(np.exp(d * (last - 0.75 * d)) * special.ndtr(-last) ** 2, last)[:, None]
        far = np.exp(-0.75 * d * d) * (np.exp(-8 * d) - np.exp(-cutoff * d)) / d
        return (
            np.trapezoid((d * first * (near + far))[:, 0], log_d)
            * math.sqrt(0.5)
            / (2 * math.pi)
            / math.exp(2 * log_tail(3))
        )

    assert [second_moment(10.0**j) for j in range(1, 6)] == pytest.approx(
        [1.9179, 2.2609, 2.5671, 2.87, 3.1726], rel=2e-3
    )
    scheme = gaussian_steps(normal_step(*BRIDGE))
    hidden = ris.certify(scheme, STEPS, "BRE", log_truth=log_tail, seed=ris_seed, n=50_000)
    assert hidden["BRE"].outcome != "holds"


def log_union(n, dimension=1):
    p, q = log_tail(n), log_tail(n, 1.05)
    return p + math.log1p(math.exp(q - p) - math.exp(q) * (dimension == 2))


@LBTG(
    "§4.4",
    "When a sum can reach the rare set on either of two sides, a single twist misses one side and is not "
    "logarithmically efficient.",
    misprint="In §4.4 the twist is a function of S_j/n, not of S_j.",
)
def test_one_twist_misses_the_other_side(certify, ris_seed):
    def scheme(n):
        def sample(size, rng):
            total = rng.normal(n, math.sqrt(n), size)
            return ris.Draws(np.where((total >= n) | (total <= -1.05 * n), n / 2 - total, -np.inf))

        return sample

    far_side = [n + log_tail(n, 0.05) - 2 * log_union(n) for n in (20, 40, 160)]  # its part of ln m_2
    assert far_side == pytest.approx([43.4, 84.4, 325.6], abs=0.06)
    results = [ris.estimate(scheme(20), n=10_000, seed=ris_seed + i) for i in range(100)]
    assert np.mean([result.value for result in results]) / math.exp(log_union(20)) == pytest.approx(0.745, abs=0.015)
    assert all(result.log_interval()[1] < log_union(20) for result in results)
    result = certify(scheme, [20, 40, 80, 160], ["unbiased"], refutes=["LE"], log_truth=log_union)
    assert result["LE"].evidence == "witnessed"
    assert fixed_twist(ris.SumTail(stats.norm(), 20, 20)).log_truth - log_union(20) == pytest.approx(
        math.log(0.745), abs=0.005
    )


def two_sided(n, dimension=1):
    return HalfSpaces(stats.norm(), n, [[1], [-1]] if dimension == 1 else np.eye(2), [n, 1.05 * n])


@LBTG(
    "Thm. 4.6",
    "For a walk into a union of half-spaces, a mixture of twists built from a mollified subsolution is "
    "logarithmically efficient of orders 2 and 4. A single twist along the subsolution's gradient needs a mollifier "
    "that shrinks, and does so slowly.",
)
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_mollified_mixture_is_efficient(certify, ris_seed, dimension):
    assert log_union(20) == pytest.approx(-12.166793, abs=1e-6)
    for delta in (None, 1 / 20):  # in one go, and step by step
        has_moments(
            subsolution(two_sided(20, dimension), delta), log_union(20, dimension), [6.125, 48.75, 434.8], ris_seed
        )
    sweep, claims = [10, 20, 40, 80, 160, 320, 640], ["unbiased", "LE-2", "LE-4"]
    certify(lambda n: subsolution(two_sided(n, dimension)), sweep, claims, log_truth=lambda n: log_union(n, dimension))


def gradient_log_moment(n, delta, k):
    """ln m_k of the single gradient twist in one dimension, by backward recursion on a grid of the sum."""
    grid, thetas = np.arange(-(2 * k - 1) * n, (2 * k - 1) * n, 0.25) + 0.125, np.array([1, -1.05])
    log_m, moves = np.where((grid >= n) | (grid <= -1.05 * n), 0.0, -np.inf), np.arange(-48, 49)
    for j in range(n - 1, -1, -1):
        theta = special.softmax(-(thetas**2 * (1 + j / n) / 2 - np.outer(grid / n, thetas)) / delta, axis=1) @ thetas
        onward = np.lib.stride_tricks.sliding_window_view(np.pad(log_m, 48, "edge"), 97)
        weights = stats.norm.logpdf(moves / 4) + (k - 1) * theta[:, None] * (theta[:, None] / 2 - moves / 4)
        log_m = log_sum(onward + weights, axis=1) - math.log(4)
    return np.interp(0, grid, log_m) - k * log_union(n)


@LBTG("Thm. 4.6")
def test_the_gradient_twist_needs_its_mollifier_to_shrink_slowly(ris_seed):
    assert [gradient_log_moment(n, 1 / n, 4) for n in (20, 40)] == pytest.approx([47.4, 74.8], rel=0.02)
    assert [gradient_log_moment(n, n**-0.5, 4) for n in (20, 40)] == pytest.approx([10.9, 12.9], rel=0.02)
    small, middle, large = (gradient_log_moment(n, 0.5, 2) for n in (20, 40, 80))
    assert large - middle > 1.5 * (middle - small) > 1
    sampler = subsolution(two_sided(20), 20**-0.5, gradient=True)
    has_moments(sampler, log_union(20), [math.exp(gradient_log_moment(20, 20**-0.5, 2))], ris_seed)


@LBTG("Thm. 4.6", "The single twist along the gradient, with a mollifier of 1/√n, is logarithmically efficient.")
def test_the_gradient_twist_is_efficient(certify):
    """Its second moment comes from the recursion, and its draws are held against that."""

    def scheme(n):
        log_moments = {1: log_union(n), 2: gradient_log_moment(n, n**-0.5, 2) + 2 * log_union(n)}
        return equip(subsolution(two_sided(n), n**-0.5, gradient=True), log_moment=log_moments.get)

    certify(scheme, [10, 16, 25, 40, 64, 100], ["unbiased", "LE"], log_truth=log_union, n=20_000)
