"""The models that more than one paper uses, and ways to look at them."""

import math

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import ris
from ris.core.protocols import equip
from ris.markov import (
    CostChain,
    EpsChain,
    crude,
)

DECADES = [10.0**-power for power in range(1, 9)]
FALSE_ALARM = 1e-9  # of a count or a mean on one generated example


def black_box(scheme):
    """The same draws, without the formulas."""

    def hidden(point):
        sampler = scheme(point)
        return lambda n, rng: sampler(n, rng)

    return hidden


EVIDENCE = pytest.mark.parametrize("view", [lambda scheme: scheme, black_box], ids=["exact", "black-box"])


def relative_moment(sampler, k):
    return math.exp(sampler.log_moment(k) - k * sampler.log_truth)


def steered_by(matrix, v):
    """The law q ∝ p·v. Unlike `zero_variance`, it keeps the given v at the states where a path stops."""
    q = matrix * v
    return q / np.maximum(q.sum(axis=1, keepdims=True), 1e-300)


def two_types(rows):
    """A matrix over (0,0), (0,1), (1,0), (1,1) and system failure, from each row's entries; None takes the rest."""
    matrix = np.zeros((5, 5))
    for state, row in enumerate(rows):
        rest = (1 - sum(p or 0 for p in row.values())) / max(list(row.values()).count(None), 1)
        for following, p in row.items():
            matrix[state, following] = rest if p is None else p
    return matrix


def cycle(matrix):
    """Failure before the return to (0,0)."""
    return ris.Chain(matrix, start=0, target=4, avoid=0, leave_start=True)


def example_1(e):
    """Glynn, Rubino and Tuffin (2009), Example 1."""
    return cycle(
        two_types([{1: None, 2: e}, {4: e**2, 3: e, 0: None}, {4: e**2, 3: e**2, 0: None}, {4: e, 1: None, 2: None}])
    )


def example_1_truth(e):
    """By hand: h(1,1) = ε + (1 - ε)(h(0,1) + h(1,0))/2."""
    both = (e + (1 - e) * e**2) / (1 - (1 - e) * (e + e**2) / 2)
    return (1 - e) * (e**2 + e * both) + e * (e**2 + e**2 * both)


def example_2_22(e, power=12):
    """L'Ecuyer, Blanchet, Tuffin and Glynn (2010), Table I: the chain and its scheme."""
    p = [{1: e**12, 2: None}, {0: None, 3: e**4, 4: e**2}, {0: None, 3: e**8, 4: e**6}, {1: None, 2: None, 4: 2 * e**4}]
    q = [{1: e**power, 2: None}, {3: e**2, 4: None}, {3: e**2, 4: None}, {1: 0.25, 2: 0.25, 4: 0.5}]
    return cycle(two_types(p)), two_types(q)


def two_types_in_epsilon(*rows):
    states = [(0, 0), (0, 1), (1, 0), (1, 1)]
    return EpsChain(dict(zip(states, rows, strict=True)), (0, 0), "B", (0, 0), leave_start=True)


EXAMPLE_1 = two_types_in_epsilon(
    {(0, 1): "rest", (1, 0): (1, 1)},
    {"B": (1, 2), (1, 1): (1, 1), (0, 0): "rest"},
    {"B": (1, 2), (1, 1): (1, 2), (0, 0): "rest"},
    {"B": (1, 1), (0, 1): "rest", (1, 0): "rest"},
)
TABLE_I = two_types_in_epsilon(
    {(0, 1): (1, 12), (1, 0): "rest"},
    {"B": (1, 2), (1, 1): (1, 4), (0, 0): "rest"},
    {"B": (1, 6), (1, 1): (1, 8), (0, 0): "rest"},
    {"B": (2, 4), (0, 1): "rest", (1, 0): "rest"},
)


def walk(size, up):
    """A birth-death matrix on 0..size."""
    inner = np.ones(size - 1)
    return sparse.diags_array([np.append(inner * (1 - up), 0), np.append(0, inner * up)], offsets=[-1, 1]).tocsr()


def queue(size, up):
    return ris.Chain(walk(size, up), start=1, target=size, avoid=0)


def queue_truth(size, up):
    ratio = (1 - up) / up
    return (ratio - 1) / (ratio**size - 1)


def tandem_matrix(size, arrival, first, second):
    """State (a, b) has the number t(t + 1)/2 + b, with t = a + b; the last state is overflow."""
    total = np.repeat(np.arange(size), np.arange(size) + 1)
    state = np.arange(len(total))
    b = state - total * (total + 1) // 2
    moves = [
        (total >= 0, np.minimum(state + total + 1, len(total)), arrival),
        (total > b, state + 1, first),
        (b > 0, state - total - 1, second),
    ]
    out = sum(can * rate for can, _, rate in moves)
    entries = [(rate / out[can], state[can], to[can]) for can, to, rate in moves]
    p, src, dst = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((p, (src, dst)), shape=(len(total) + 1,) * 2)


def tandem(size, *rates):
    matrix = tandem_matrix(size, *rates)
    return ris.Chain(matrix, start=1, target=matrix.shape[0] - 1, avoid=0)


def occupation(p, q):
    """The share of steps 1..K that a two-state chain from 0 spends in state 1, sampled from q, as a scheme in K."""
    p, q = np.array(p), np.array(q)
    log_ratio = np.log(p / q)

    def scheme(steps):
        def sample(n, rng):
            state, visits, log_l = np.zeros(n, int), np.zeros(n), np.zeros(n)
            for _ in range(steps):
                following = (rng.random(n) < q[:, 1].take(state)).astype(int)
                log_l += log_ratio.take(2 * state + following)
                state, visits = following, visits + following
            return visits / steps * np.exp(log_l)

        return sample

    def moment(steps, k):
        """E[Y^k], from a chain over the step, the state and the visits so far. Its last step has the cost."""
        step, state, visits = (axis.ravel() for axis in np.indices((steps + 1, 2, steps + 1)))
        src = np.repeat(np.flatnonzero((step < steps) & (visits <= step)), 2)
        following = np.resize([0, 1], len(src))
        dst = np.ravel_multi_index((step[src] + 1, following, visits[src] + following), (steps + 1, 2, steps + 1))

        def matrix(entries):
            return sparse.csr_array((entries, (src, dst)), shape=(len(step),) * 2)

        costs = matrix((step[dst] == steps) * visits[dst] / steps)
        chain = CostChain(matrix(p[state[src], following]), 0, (step == steps) | (visits > step), costs)
        return math.exp(chain.under(matrix(q[state[src], following])).log_moment(k))

    return scheme, moment


fresh = settings(max_examples=20)


orders = st.sampled_from([2, 3, 4])


def matrix_and_values(chain):
    """By a power of the matrix, which subtracts nothing. The last two states are the target and the one to avoid."""
    p = crude(chain).matrix.toarray()
    absorbing = p.copy()
    absorbing[-2, -2] = 1
    return p, np.linalg.matrix_power(absorbing, 4096)[:, -2]


def numbers(data, count, low, high):
    return np.array(data.draw(st.lists(st.floats(low, high), min_size=count, max_size=count)))


GAMMA = {
    10: 3.7356847e-2,
    30: 6.9108596e-3,
    100: 1.0448044e-3,
    300: 1.9533835e-4,
    1000: 3.1765128e-5,
    10_000: 1.00045e-6,
}


def ruin(b):
    return ris.Ruin(stats.lomax(2.5), stats.expon(scale=4 / 3), b)


def exponential(rate):
    return stats.expon(scale=1 / rate)


def truth(e):
    return -math.expm1(-e)


EPSILONS = [0.1, 0.03, 0.01, 0.003, 0.001]


def relative_term(scheme, k):
    moment, truth = scheme.moment_term(k), scheme.truth_term()
    return moment.order - k * truth.order, math.exp(moment.log_constant - k * truth.log_constant)


def at_rate(e, rate):
    def sample(n, rng):
        x = rng.exponential(1 / rate, n)
        return (x < e) * np.exp(np.minimum(x, e) * (rate - 1)) / rate

    return equip(
        sample, log_moment=lambda k: math.log(e * special.exprel((k * (rate - 1) - rate) * e) / rate ** (k - 1))
    )
