"""Lam (2012), with μ(x) = 1.5x + 0.4 sin x, the level 1.5n, and standard normal increments and noise."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import ris
from ris.walks import NoisyTail, fixed_twist, mixed_twist, two_stage
from ris.walks.noisy import allocate, roots
from validation.models import relative_moment
from validation.papers import LAM

# n: ln γ, a path's relative variance V, and the first stage's constant C
TABLE = {
    25: (-15.093959, 5.684, 0.386),
    100: (-53.341587, 11.76, 0.374),
    400: (-204.172771, 24.19, 0.570),
    1600: (-804.854710, 49.20, 0.592),
}


def mu(x):
    return 1.5 * x + 0.4 * np.sin(x)


def model(n, noise=1, **options):
    return NoisyTail(
        lambda x, rng: mu(x) + noise * rng.standard_normal(len(x)),
        stats.norm(),
        n,
        1.5 * n,
        (1.5 * n / 1.9, 1.5 * n / 1.1),
        **options,
    )


def root(n):
    return optimize.brentq(lambda x: mu(x) - 1.5 * n, 0, 2 * n)


def log_tail(x, n):
    return special.log_ndtr(-x / math.sqrt(n))


@LAM(
    "Def. 1",
    "With 10n iterations and 4√n paths, the two-stage method has bounded relative error and no bias to speak of, at a "
    "cost that is subexponential in n.",
)
def test_the_two_stage_method_is_asymptotically_optimal(certify):
    def scheme(n):
        return two_stage(model(n), 10 * n, 4 * math.isqrt(n))

    options = {"log_truth": lambda n: log_tail(root(n), n), "n": 4096, "audit": False}
    certify(scheme, [9, 16, 25, 36, 64, 100], ["BRE", "work-LE"], **options)


@LAM(
    "Thm. 1",
    "With t iterations and m paths of n steps, the two-stage method has a relative mean squared error close to V/m "
    "+ C/t, where V grows like √n and C stays below 1. The cost of a given error is therefore polynomial in n.",
    misprint="The interval to which the root is clipped presumes that μ(0) = 0, which Assumption 1 does not say.",
)
@pytest.mark.parametrize("n", [25, 100, 400])
def test_the_error_of_the_two_stages(rng, n):
    """V/m + C/t, without the factor n that the theorem's bound has on the second term."""
    (log_gamma, v, c), t, m = TABLE[n], 1000, 200
    assert log_tail(root(n), n) == pytest.approx(log_gamma, abs=1e-6)
    error = np.mean(np.expm1(two_stage(model(n), t, m)(6000, rng).log_y - log_gamma) ** 2)
    assert error == pytest.approx(v / m + c / t, rel=0.15)
    assert error < 1.25 * math.sqrt(n) / m + n / t
    assert 3000 * np.mean(np.expm1(log_tail(roots(model(n), 3000, 5000, rng), n) - log_gamma) ** 2) == pytest.approx(
        c, rel=0.15
    )


MEAN_FUNCTIONS = [  # their slopes lie in [1.1, 1.9], and the first two put the root at the ends of the bracket
    lambda x: 1.1 * x,
    lambda x: 1.9 * x,
    lambda x: 1.5 * x - 0.4 * np.sin(x),
    lambda x: 1.5 * x + 0.4 * (np.hypot(x - 50, 1) - math.hypot(50, 1)),
]


@LAM(
    "Thm. 1",
    "For n = 25 to 400 steps, with t = n^(3/2) iterations and m = 4n paths, the relative mean squared error of the "
    "two-stage method is below 3(√n/m + n/t) for four functions μ with slopes from 1.1 to 1.9. Two are linear with "
    "the extreme slopes, one oscillates and one bends. The supremum over all such μ is not asserted.",
)
@pytest.mark.parametrize("n", [25, 100, 400])
def test_one_bound_on_the_error_serves_several_mean_functions(rng, n):
    """The error lies between V/m and V/m + 2/t, since C = h²/(2μ' - 1) is below 2 throughout the class.

    The errors are nearly normal. By Chernoff's bound for χ², the mean of 600 squares is off by a factor of 1.5 with
    a probability below 1e-9, and there are 12 such means.
    """
    t, m = round(n**1.5), 4 * n
    for f in MEAN_FUNCTIONS:
        xi = optimize.brentq(lambda x, f=f: f(x) - 1.5 * n, 0, 2 * n)
        v = math.expm1(xi**2 / n + log_tail(2 * xi, n) - 2 * log_tail(xi, n))
        noisy = replace(model(n), black_box=lambda x, rng, f=f: f(x) + rng.standard_normal(len(x)))
        error = np.mean(np.expm1(two_stage(noisy, t, m)(600, rng).log_y - log_tail(xi, n)) ** 2)
        assert v / m / 1.5 < error < 1.5 * (v / m + 2 / t) < 3 * (math.sqrt(n) / m + n / t)


@LAM(
    "Thm. 1",
    "The same bound holds for generated μ in that class, and the clipped root bounds a draw after one iteration.",
)
@settings(max_examples=8)
@given(st.floats(1.1, 1.9), st.floats(-1, 1), st.floats(0.1, 3), st.integers(16, 100))
def test_the_bound_holds_for_any_mean_function(ris_seed, slope, depth, pace, n):
    def f(x):
        return slope * x + depth * min(slope - 1.1, 1.9 - slope) * np.sin(pace * x) / pace

    noisy = replace(model(n), black_box=lambda x, rng: f(x) + rng.standard_normal(len(x)))
    rng, t, m = np.random.default_rng(ris_seed), round(n**1.5), 4 * n
    log_gamma = log_tail(optimize.brentq(lambda x: f(x) - 1.5 * n, 0, 2 * n), n)
    assert np.mean(np.expm1(two_stage(noisy, t, m)(600, rng).log_y - log_gamma) ** 2) < 3 * (math.sqrt(n) / m + n / t)
    hasty = two_stage(noisy, 1, m, gain=0.1)(50, rng).log_y  # it ends far below the bracket
    assert hasty.max() < -(noisy.bracket[0] ** 2) / (2 * n)  # Chernoff's bound at its lower end


@LAM(
    "§3",
    "The interval that `ris.estimate` gives for the two-stage method covers γ even when most of the error comes "
    "from the first stage.",
)
def test_the_interval_includes_the_first_stage(ris_seed):
    """The noise is so large that the root's error is most of the whole. Fewer than 83 of 100 has probability 2e-6."""
    ends = [
        ris.estimate(model(25, noise=8, budget=1e6, call_cost=50), seed=ris_seed + i).log_interval() for i in range(100)
    ]
    assert sum(low < TABLE[25][0] < high for low, high in ends) >= 82
    assert np.median(np.diff(ends)) < 0.4


@LAM(
    "§3.2, §3.3",
    "With the best split of a budget H between the two stages, the relative mean squared error is of order "
    "n^(3/2)/H. At equal cost, the two-stage method gains on a mixture of twists as n grows.",
    misprint="The bound in Theorem 1 is loose, because the first stage adds a term of order 1/t, not n/t. For a "
    "budget H, the best t is therefore of order H/n^(3/4), and not H/n^(1/4) as in §3.2.",
)
@pytest.mark.parametrize(
    ("n", "printed_t", "best_t", "loss", "mixture", "ratio"),
    [
        (25, 77254.25, 12380, 1.315, 9.07, 0.97),
        (100, 240253.1, 17530, 1.272, 29.58, 1.84),
        (400, 730976, 30470, 1.205, 115.3, 3.86),
        (1600, 2184433, 43760, 1.152, 459.8, 8.05),
    ],
)
def test_the_allocation_and_the_comparison_with_the_mixture(n, printed_t, best_t, loss, mixture, ratio):
    (_, v, c), budget = TABLE[n], 1e4 * n
    printed, best = allocate(budget, math.sqrt(n), n, 1, n), allocate(budget, v, c, 1, n)
    errors = [c / t + v / m for t, m in (printed, best)]
    assert (printed[0], best[0], errors[0] / errors[1]) == pytest.approx((printed_t, best_t, loss), rel=2e-3)
    assert errors[1] == pytest.approx(1.25 * n**1.5 / budget, rel=0.05)
    assert (mixture - 1) * n / budget / errors[0] == pytest.approx(ratio, rel=0.01)


@LAM("§3.2, §3.3", "The measured errors of the two methods, at one budget, have the ratios that those formulas give.")
@pytest.mark.parametrize(("n", "ratio"), [(25, 0.97), (400, 3.86)])
def test_the_measured_gain_over_the_mixture(rng, n, ratio):
    """The two mean squares have errors of 4% and 2%."""
    budget, log_gamma = 200 * n, TABLE[n][0]
    t, m = map(round, allocate(budget, math.sqrt(n), n, 1, n))
    own = np.mean(np.expm1(two_stage(model(n), t, m)(1500, rng).log_y - log_gamma) ** 2)
    mixed = np.mean(np.expm1(mixed_twist(model(n), mu)(400_000, rng).log_y - log_gamma) ** 2) * n / budget
    assert mixed / own == pytest.approx(ratio, rel=0.3)


@LAM(
    "Eq. (7)",
    "For a sum of n steps, a mixture of √n twists has an m_2 that grows only in proportion to n. With two twists, "
    "m_2 grows exponentially.",
    misprint="Equation (7) is only an upper bound.",
)
def test_the_mixture_is_efficient_with_enough_twists(certify, rng):
    options = {"log_truth": lambda n: TABLE[n][0], "n": 400_000}
    for share in (1, 4):
        result = certify(
            lambda n, share=share: mixed_twist(model(n), mu, share * math.isqrt(n)),
            [25, 100, 400],
            refutes=["BRE"],
            **options,
        )
        assert [math.exp(row.log_m2) for row in result.points] == pytest.approx([9.07, 29.58, 115.3], rel=0.11)

    def log_m2_of_two_twists(n):
        thetas, x = (
            np.array([0.75, 0.25]) * 1.5 / 1.9 + np.array([0.25, 0.75]) * 1.5 / 1.1,
            root(n) + np.arange(0.005, 30, 0.01),
        )
        ratio = math.log(2) - special.logsumexp(np.outer(x, thetas) - n * thetas**2 / 2, axis=1)
        return (
            special.logsumexp(stats.norm(0, math.sqrt(n)).logpdf(x) + ratio) + math.log(0.01) - 2 * log_tail(root(n), n)
        )

    y = np.exp(mixed_twist(model(400), mu, 2)(400_000, rng).log_y - TABLE[400][0])
    assert abs(np.mean(y**2) - math.exp(log_m2_of_two_twists(400))) < 6 * stats.sem(y**2)
    assert (log_m2_of_two_twists(25_600) - log_m2_of_two_twists(6400)) / 19_200 == pytest.approx(0.067**2 / 2, rel=0.05)


@LAM(
    "§3.3",
    "A mixture of twists overestimates γ if it decides each hit from one noisy evaluation of μ.",
    misprint="The mixture of twists needs μ without noise, and is otherwise biased upward.",
)
@pytest.mark.parametrize(("n", "factor"), [(25, 1.170), (100, 1.192), (400, 1.433)])
def test_noise_biases_the_mixture(ris_seed, rng, n, factor):
    result = ris.estimate(
        mixed_twist(model(n), lambda x: mu(x) + rng.standard_normal(len(x))), n=400_000, seed=ris_seed
    )
    assert result.log_value - TABLE[n][0] == pytest.approx(math.log(factor), abs=6 * result.relative_error)
    assert result.log_interval()[0] > TABLE[n][0]


@LAM(
    "§4",
    "The two-stage method also estimates the tail of a sum whose steps have a mean that is known only through noisy "
    "samples.",
)
def test_an_uncertain_mean(ris_seed):
    uncertain = NoisyTail.shifted_mean(lambda n, rng: rng.normal(0.2, 0.1, n), stats.norm(), 100, 120, (0, 0.5))
    result = ris.estimate(uncertain, rel_error=0.03, seed=ris_seed)
    assert result.relative_error <= 0.03
    assert result.log_value == pytest.approx(log_tail(100, 100), abs=6 * result.relative_error)


@LAM(
    "Thm. 2",
    "The probability that stochastic approximation misses the root by a fixed distance falls exponentially with the "
    "number of iterations.",
)
@pytest.mark.parametrize("n", [25, 50])
def test_the_first_stage_has_exponential_tails(rng, n):
    """The chance of a miss by 0.1 falls by a like factor with each further 50 iterations. μ' is alike at both roots."""
    misses = [np.mean(np.abs(roots(model(n), t, 40_000, rng) - root(n)) > 0.1) for t in (50, 100, 150, 200)]
    factors = np.divide(misses[1:], misses[:-1])
    assert (factors < 0.6).all()
    assert factors.max() < 1.4 * factors.min()


@LAM(
    "Thms. 3, 4",
    "If the threshold for a sum of n steps is off by a small x, the probability changes by a relative amount of "
    "order x, and the m_2 of the twist stays of order √n.",
)
@pytest.mark.parametrize("n", TABLE)
def test_a_level_slightly_off_does_little_harm(n):
    for x in (-0.1, -0.01, 0.01, 0.1):
        sampler = fixed_twist(ris.SumTail(stats.norm(), n, root(n) + x))
        assert abs(math.expm1(sampler.log_truth - TABLE[n][0])) < 1.2 * abs(x)
        assert sampler.log_moment(2) - 2 * TABLE[n][0] < math.log(1.7 * math.sqrt(n))
    assert relative_moment(fixed_twist(ris.SumTail(stats.norm(), n, root(n))), 2) - 1 == pytest.approx(
        TABLE[n][1], rel=1e-3
    )


@LAM(
    "Thms. 3, 4",
    "If it is off by any x up to n/10, both change by a factor that is at most exponential in x: (8) and (10).",
)
@given(st.integers(25, 1600), st.floats(1.5 / 1.9, 1.5 / 1.1), st.floats(-0.1, 0.1))
def test_a_level_far_off_does_harm_that_is_at_most_exponential(n, level, share):
    sampler, x = fixed_twist(ris.SumTail(stats.norm(), n, (level + share) * n)), abs(share) * n
    assert abs(sampler.log_truth - log_tail(level * n, n)) <= 1.6 * x + 1e-9
    assert sampler.log_moment(2) - 2 * log_tail(level * n, n) < math.log(2 * math.sqrt(n)) + 3.2 * x
