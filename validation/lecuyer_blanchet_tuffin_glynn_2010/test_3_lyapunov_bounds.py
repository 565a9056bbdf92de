"""§3 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): bounds on moments from Lyapunov functions."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ris
from ris.markov import check_lyapunov, zero_variance
from ris.strategies import chains
from validation.models import fresh, matrix_and_values, numbers, orders, queue, queue_truth, steered_by, walk
from validation.papers import LBTG


@LBTG(
    "Prop. 3.1, Thm. 3.2",
    "A function that satisfies the Lyapunov inequality at every state gives an upper bound on a moment of the "
    "estimator. This is tested on an M/M/1 queue.",
)
@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_lyapunov_function_bounds_the_swap(k):
    """v(y) = r^(y - B) is harmonic, and p·v is the swap. So h = 1 serves, and v/γ → 3 makes the bound BRM-k."""
    for size in (10, 100, 3000):
        log_v = (np.arange(size + 1) - size) * math.log(1.5)
        result = check_lyapunov(queue(size, 0.4), log_v, np.zeros(size + 1), k, log=True)
        sampler = queue(size, 0.4).under(walk(size, 0.6))
        assert result.holds
        assert sampler.log_moment(k) <= result.log_bound <= k * (sampler.log_truth + math.log(3)) + 1e-8


@LBTG("Prop. 3.1, Thm. 3.2")
def test_the_true_values_give_a_bound_of_one_and_a_bad_state_is_named():
    v = np.array([queue_truth(10, 0.4) / queue_truth(y, 0.4) if y else 0 for y in range(11)])
    assert check_lyapunov(queue(10, 0.4), v, np.ones(11)).log_bound == pytest.approx(2 * math.log(v[1]))
    v[6] /= 2
    result = check_lyapunov(queue(10, 0.4), v, np.ones(11))
    assert (result.holds, result.worst_state, result.log_bound) == (False, 6, math.inf)
    assert result.ratio == pytest.approx(4)


@LBTG(
    "Prop. 3.1",
    "On generated chains steered by values that are up to 5% off, a function that satisfies the Lyapunov inequality "
    "gives a bound above the exact moment, for orders 2 to 4.",
)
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


def ladder(n, excess):
    """State j is j steps from the target, each of probability 1/2, and n + j is its dead end.

    v is exact but for the dead ends, whose values make w/v = 1 + excess(j, n) at state j.
    """
    j = np.arange(1, n + 1)
    matrix = np.zeros((2 * n + 1, 2 * n + 1))
    matrix[j, j - 1] = matrix[j, n + j] = 0.5
    v = np.concatenate([[1], 0.5**j, 2 * 0.5**j * excess(j, n)])
    return ris.Chain(matrix, n, 0, n + j), steered_by(matrix, v), v, np.cumprod(1 + excess(j, n))


@LBTG(
    "Thm. 3.2",
    "A scheme is logarithmically efficient, has a bounded relative moment, or has a vanishing relative centred "
    "moment, according to how its Lyapunov bound compares with γ^k. Each case is tested for k = 2 and 4, on a chain "
    "where a constant Lyapunov function fails and one that varies with the state gives the exact moment.",
)
@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize(
    ("excess", "product", "holds", "fails"),
    [
        (lambda j, n: 1 / j, lambda n: n + 1, "LE", "BRM"),
        (lambda j, n: 1 / (j * (j + 2)), lambda n: 2 * (n + 1) / (n + 2), "BRM", "VRCM"),
        (lambda j, n: 1 / (n * n + j - 1), lambda n: 1 + 1 / n, "VRCM", None),
    ],
    ids=["i", "ii", "iii"],
)
def test_a_lyapunov_function_that_varies_gives_each_property(certify, k, excess, product, holds, fails):
    """h is a power of the product of w/v over the steps that are left. The products telescope, and the bound is met."""
    samplers = {}
    for n in (10, 20, 40, 80, 160, 320):
        chain, q, v, products = ladder(n, excess)
        h = 5 * np.concatenate([[1], products ** (k - 1), np.zeros(n)])  # κ_2 = 5
        found, samplers[n] = check_lyapunov(chain, v, h, k), chain.under(q)
        assert found.log_bound + k * n * math.log(2) == pytest.approx((k - 1) * math.log(product(n)), abs=1e-9)
        assert samplers[n].log_moment(k) == pytest.approx(found.log_bound, abs=1e-9)
        assert not check_lyapunov(chain, v, np.ones(len(v)), k).holds
    refutes = [f"{fails}-{k}"] if fails else []
    certify(samplers.get, samplers, [f"{holds}-{k}"], refutes=refutes, n=500, alpha=1e-7, audit=False)
