"""Theorems that speak of all models, on the models of `ris.strategies`.

Each statistical assertion has a proved false-alarm rate of FALSE_ALARM an example, so 1e-7 at most for a test.
"""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ris
from ris.markov import balanced_failure_biasing, check_lyapunov, crude, zero_variance
from ris.strategies import chains, eps_chains, sum_tails, sweeps, systems
from ris.walks import fixed_twist
from validation.models import queue, queue_truth, relative_moment, walk

source = pytest.mark.ris_source
FALSE_ALARM = 1e-9
fresh = settings(max_examples=20)
few = settings(fresh, max_examples=6)
orders = st.sampled_from([2, 3, 4])
queues = st.tuples(st.integers(2, 40), st.floats(0.01, 0.45))


def matrix_and_values(chain):
    """By a power of the matrix, which subtracts nothing. The last two states are the target and the one to avoid."""
    p = crude(chain).matrix.toarray()
    absorbing = p.copy()
    absorbing[-2, -2] = 1
    return p, np.linalg.matrix_power(absorbing, 4096)[:, -2]


def numbers(data, count, low, high):
    return np.array(data.draw(st.lists(st.floats(low, high), min_size=count, max_size=count)))


@source("LT 2008, eqs. (7)-(10)")
@fresh
@given(chains(), orders)
def test_the_zero_variance_law_of_any_chain_has_no_variance(ris_seed, chain, k):
    sampler, log_gamma = zero_variance(chain), math.log(matrix_and_values(chain)[1][0])
    assert sampler.log_moment(k) == pytest.approx(k * log_gamma, abs=1e-9)
    assert sampler(200, np.random.default_rng(ris_seed)).log_y == pytest.approx(log_gamma, abs=1e-9)


@source("LT 2008, §3")
@fresh
@given(chains(), st.data())
def test_any_law_with_the_right_support_is_unbiased(chain, data):
    p, values = matrix_and_values(chain)
    q = np.zeros_like(p)
    q[p > 0] = numbers(data, int(np.count_nonzero(p)), 0.05, 1)
    q[:-2] /= q[:-2].sum(axis=1, keepdims=True)
    assert chain.under(q).log_moment(1) == pytest.approx(math.log(values[0]), abs=1e-9)


@source("LBTG 2010, Prop. 3.1")
@fresh
@given(chains(), orders, st.data())
def test_any_lyapunov_bound_is_above_the_exact_moment(chain, k, data):
    """v is up to 5% off, and h meets the inequality with up to 5% to spare at each state."""
    p, values = matrix_and_values(chain)
    size = len(p) - 2
    v = values * np.append(numbers(data, size, 0.95, 1.05), [1, 1])
    w, spare = p[:size] @ v, numbers(data, size, 1.001, 1.05)
    step = (spare * (w / v[:size]) ** k / w)[:, None] * p[:size] * v
    assume(np.abs(np.linalg.eigvals(step[:, :size])).max() < 0.9)
    h = np.append(np.linalg.solve(np.eye(size) - step[:, :size], step[:, size]), [1, 0])
    found = check_lyapunov(chain, v, h, k)
    assert found.holds
    assert found.log_bound == pytest.approx(k * math.log(v[0]) + math.log(h[0]), abs=1e-9)
    assert k * math.log(values[0]) - 1e-9 < zero_variance(chain, v).log_moment(k) < found.log_bound
    h[0] /= 1.1
    assert not check_lyapunov(chain, v, h, k).holds


def has_bounded_error(certify, scheme, sweep):
    certify(scheme, sweep, ["unbiased", "BRE"], n=500, alpha=1e-7, audit=False)
    assert relative_moment(scheme(1e-40), 2) == pytest.approx(relative_moment(scheme(1e-20), 2), rel=1e-6)


@source("LBTG 2010, Cor. 5.3")
@few
@given(eps_chains(), sweeps(max_points=4))
def test_balanced_biasing_of_any_chain_has_bounded_error(certify, chain, sweep):
    level = [state if isinstance(state, int) else -1 for state in chain.states]  # so that every rare step is a failure
    has_bounded_error(certify, balanced_failure_biasing(chain, level=level), sweep)


@source("LBTG 2010, Cor. 5.3")
@few
@given(systems(), sweeps(max_points=4))
def test_balanced_biasing_of_any_system_has_bounded_error(certify, system, sweep):
    has_bounded_error(certify, balanced_failure_biasing(system.chain()), sweep)


def is_inside_the_support(model):
    return model.threshold < model.steps * model.increment.support()[1]


@source("LBTG 2010, Prop. 4.1")
@fresh
@given(sum_tails(max_steps=10, max_deviations=5).filter(is_inside_the_support), orders)
def test_the_twist_of_any_sum_is_efficient_but_not_bounded(model, k):
    """At a fixed level for the mean, m_k grows like n^((k - 1)/2), while ln(1/γ) grows like n."""
    short, long = (
        fixed_twist(ris.SumTail(model.increment, times * model.steps, round(times * model.threshold)))
        for times in (1000, 100_000)
    )
    growth = math.log(relative_moment(long, k) / relative_moment(short, k))
    assert growth / math.log(100) == pytest.approx((k - 1) / 2, rel=0.01)
    assert long.log_truth / short.log_truth == pytest.approx(100, rel=0.05)


def law_of_the_sum(model):
    """With its cumulant function, and the top of the range in which to look for a twist."""
    n, mean, variance = model.steps, model.increment.mean(), model.increment.var()
    match model.increment.dist.name:
        case "norm":
            return stats.norm(n * mean, math.sqrt(n * variance)), lambda t: n * t * (mean + variance * t / 2), 20
        case "poisson":
            return stats.poisson(n * mean), lambda t: n * mean * math.expm1(t), 20
        case "bernoulli":
            return stats.binom(n, mean), lambda t: n * math.log1p(mean * math.expm1(t)), 20
    shape, scale = n * mean**2 / variance, variance / mean
    return stats.gamma(shape, scale=scale), lambda t: -shape * math.log1p(-scale * t), 1 / scale


@source("LBTG 2010, §4.2")
@fresh
@given(sum_tails().filter(is_inside_the_support))
def test_the_draws_of_any_twisted_sum_are_unbiased(ris_seed, model):
    """No draw exceeds Chernoff's bound on γ, so Bernstein's inequality gives the margin."""
    (law, cumulant, top), n = law_of_the_sum(model), 50_000
    gamma = law.sf(model.threshold - 1e-9)
    chernoff = optimize.minimize_scalar(lambda t: cumulant(t) - t * model.threshold, bounds=(0, top)).fun
    most = math.exp(chernoff) / gamma
    y = np.exp(fixed_twist(model)(n, np.random.default_rng(ris_seed)).log_y) / gamma
    assert y.max() < most * (1 + 1e-6)
    room = most * math.log(2 / FALSE_ALARM) / n
    assert abs(y.mean() - 1) < math.sqrt(2 * room) + 2 * room / 3


@source("GRT 2009, Ex. 3; RT 2012, Prop. 4")
@fresh
@given(queues, orders)
def test_the_swap_of_any_queue_has_bounded_moments(ris_seed, shape, k):
    """Every path that overflows has the same weight, so the hits are binomial and m_k is a power of their share."""
    (size, up), n = shape, 5000
    sampler, ratio = queue(size, up).under(walk(size, 1 - up)), up / (1 - up)
    share = (1 - ratio) / (1 - ratio**size)  # above 1 - ratio, whatever the buffer
    assert relative_moment(sampler, k) == pytest.approx(share ** (1 - k))
    y = np.exp(sampler(n, np.random.default_rng(ris_seed)).log_y) / queue_truth(size, up)
    assert y[y > 0] == pytest.approx(1 / share)
    low, high = stats.binom(n, share).interval(1 - FALSE_ALARM)
    assert low <= np.count_nonzero(y) <= high
