"""§4.5 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): ruin under Lomax claims.

The values of γ are from the inverted Pollaczek-Khinchine transform, and the moments from their integral equations.
"""

import math

import numpy as np
import pytest
from scipy import special

import ris
from ris.core.protocols import equip
from ris.markov import check_lyapunov, zero_variance
from ris.walks import blanchet_glynn
from ris.walks.big_jump import JumpTables
from validation.models import GAMMA, relative_moment, ruin, steered_by
from validation.papers import LBTG


@LBTG(
    "Prop. 4.7",
    "For ruin with heavy-tailed claims, there is a finite shift a*_k with which the Blanchet–Glynn sampler meets "
    "the paper's inequality for the moment of order k. The shifts are computed for Lomax claims and k = 2, 3 and 4.",
    misprint="The denominator of equation (25) needs P[D > a + b − x], and the right side of equation (26) should "
    "be (v/w)^k.",
)
def test_the_approximation_and_the_shifts():
    tables = JumpTables.of(ruin(100))
    u = np.log1p(np.array([0, 1]) / tables.unit)
    assert np.exp(tables.log_v(u)) == pytest.approx([0.424368124082, 0.20145176958], rel=1e-6)
    assert np.exp(tables.log_v(u) + np.interp(u, tables.u, tables.log_ratio)) == pytest.approx(
        [0.4441687, 0.2211775], rel=1e-5
    )
    shifts = [tables.least_shift(k, delta) for delta in (0.5, 0.9) for k in (2, 3, 4)]
    assert shifts == pytest.approx([33.87, 58.00, 81.96, 10.40, 25.38, 39.00], abs=0.006)
    assert blanchet_glynn(ruin(100)).shift == pytest.approx(10.40, abs=0.006)  # the default: k = 2 and δ = 0.9


@LBTG(
    "Thm. 4.8",
    "For Lomax claims, `blanchet_glynn` with the shift 11 is unbiased and has bounded relative error. That is judged "
    "on the moments that its integral equations give, and its draws are held against those.",
)
def test_the_big_jump_sampler_has_bounded_error(certify, rng, deeply):
    """Draws alone would take a minute, since the variance lies in paths that are both long and rare."""
    moments = {10: 7.0493, 30: 7.5010, 100: 4.3122, 1000: 1 + 0.643**2}

    def scheme(b):
        log_moments = {1: math.log(GAMMA[b]), 2: math.log(moments[b] * GAMMA[b] ** 2)}
        return equip(blanchet_glynn(ruin(b), shift=11), log_moment=log_moments.get)

    certify(scheme, moments, ["unbiased", "BRE"], truth=GAMMA.get, n=deeply(2000, 50_000))
    for b in deeply([10], [10, 30, 100]):
        y = np.exp(scheme(b)(deeply(100_000, 400_000), rng).log_y) / GAMMA[b]
        assert abs(y.mean() - 1) < 5.5 * math.sqrt((moments[b] - 1) / len(y))
        assert np.mean(y**2) == pytest.approx(moments[b], rel=0.25)


@LBTG(
    "Thm. 4.8",
    "For Lomax claims, k = 2 and δ = 0.9, the theorem's bound on m_2 rises towards a finite limit as the reserve "
    "grows to 10,000. The sampled m_2 of `blanchet_glynn` is below that bound at reserves of 30 and 100. The bound "
    "is more than 600 times the exact m_2 there. Larger reserves and higher orders are not sampled.",
)
def test_the_big_jump_sampler_keeps_to_the_theorems_bound(ris_seed):
    """The shift 11 meets (25) for k = 2 and δ = 0.9. The bound over γ² tends to 1/((1 - δ)κ²), since v/γ tends to 1.

    It is above 5,000, and the exact m_4 is below 4,000. So Chebyshev's inequality puts a false alarm below 1e-7.
    """
    tables, shift, rng = JumpTables.of(ruin(100)), 11, np.random.default_rng(ris_seed)
    assert tables.least_shift(2, 0.9) < shift

    def v(distance):
        return float(np.exp(tables.log_v(np.log1p(np.array([shift + distance]) / tables.unit)))[0])

    limit = 1 / (0.1 * v(0) ** 2)
    bounds = {b: limit * (v(b) / gamma) ** 2 for b, gamma in GAMMA.items()}
    assert [*bounds.values()] == sorted(bounds.values())
    assert bounds[10_000] == pytest.approx(limit, rel=0.01)
    for b in (30, 100):
        y = np.exp(blanchet_glynn(ruin(b), shift=shift)(4000, rng).log_y) / GAMMA[b]
        assert np.mean(y**2) < 5000 < bounds[b]


def exceeds(t):
    """P[D > t] for a step D on the integers from -1 up. Its tail has the index 2.5."""
    return np.where(t < -1, 1, (np.maximum(t, -1) + 2.5) ** -2.5)


def lattice_matrix(top):
    """State z + 1 is the distance z from ruin, up to ``top``. State 0 is ruin, and the last one ends a path."""
    z = np.arange(top + 1)[:, None]
    steps = z - np.arange(top + 2)
    matrix = np.zeros((top + 3, top + 3))
    matrix[1:-1] = np.hstack([exceeds(z), exceeds(steps - 1) - exceeds(steps)])
    return matrix


@LBTG(
    "Thm. 4.8",
    "For a heavy-tailed walk on the integers, stopped at a distance of 300 from ruin, the Blanchet–Glynn law with "
    "the shift a*_k has an exact moment below the theorem's bound, for k = 2, 3 and 4. With a shift that is one "
    "smaller, the Lyapunov inequality of the proof fails. The limit as the reserve grows is not asserted.",
)
@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_big_jump_bound_holds_on_a_lattice(k):
    """On the integers the moments are exact. v is the integrated tail over the drift, and h is that of the proof."""
    delta, top, drift = 0.5, 300, 1 - special.zeta(2.5, 1.5)
    p, z = lattice_matrix(top), np.arange(top + 1)
    v = np.append(1, np.minimum(special.zeta(2.5, np.arange(top + 2) + 2.5) / drift, 1))
    h = np.append(1 - delta, np.ones(top + 2))
    w = p[1:-1] @ v
    shift = 1 + z[(w**k - v[1:-1] ** k) / (exceeds(z) * w ** (k - 1)) > delta].max()
    for b in (5, 50):
        chain, start = ris.Chain(p, shift + b + 1, range(shift + 1), top + 2), v[shift + b + 1]
        found = check_lyapunov(chain, v, h, k)
        assert found.log_bound == pytest.approx(math.log((start / v[shift]) ** k / (1 - delta)))
        assert chain.under(steered_by(p, v)).log_moment(k) < found.log_bound
    assert not check_lyapunov(ris.Chain(p, shift + b, range(shift), top + 2), v, h, k).holds


@LBTG(
    "§4.5",
    "With no shift, the Blanchet–Glynn sampler has a small variance, but a few of its paths are very long. With a "
    "large reserve, a short run misses the paths that carry the variance, so `ris` gives it no interval.",
)
def test_no_shift_has_the_least_variance_and_paths_of_three_times_the_reserve(ris_seed):
    draws = blanchet_glynn(ruin(10), shift=0)(200_000, np.random.default_rng(ris_seed))
    y = np.exp(draws.log_y) / GAMMA[10]
    assert abs(y.mean() - 1) < 5.5 * 0.530 / math.sqrt(len(y))
    assert np.minimum(y, 10).std() < 0.53  # the fourth moment is infinite, so only a lower part can be measured
    assert 15 < np.minimum(draws.work, 3000).mean() < 21.14 + 0.8
    assert draws.work.max() > 5000  # the length has the tail index 1.5


@LBTG("§4.5")
def test_few_paths_give_no_interval(ris_seed):
    """At this reserve 100 paths rarely include one of those that carry the variance."""
    result = ris.estimate(blanchet_glynn(ruin(3000), shift=11), n=100, seed=ris_seed)
    assert result.interval() == (0, math.inf)
    assert "No interval" in result.warnings[-1]


@LBTG(
    "Ex. 4.9",
    "For a heavy-tailed walk on the integers with a reserve b of 16 to 100, steering by values that are exact until "
    "the walk has risen by √b, and 1 beyond, gives an infinite variance.",
)
@pytest.mark.parametrize("b", [16, 36, 100])
def test_the_pointwise_approximation_is_not_efficient_on_a_lattice(b):
    """v is γ until the walk has risen by √b, and 1 beyond. E[Y²] sums the powers of p²/q, which do not die away."""
    p = lattice_matrix(2 * b)
    gamma = np.concatenate([[1], np.linalg.solve(np.eye(2 * b + 1) - p[1:-1, 1:-1], p[1:-1, 0]), [0]])
    chain = ris.Chain(p, b + 1, 0, 2 * b + 2)
    assert relative_moment(zero_variance(chain, gamma), 2) == pytest.approx(1)
    v = np.where(np.arange(len(p)) < b + 1 - math.isqrt(b), 1, gamma)
    assert np.abs(np.linalg.eigvals((p @ v)[1:-1, None] * p[1:-1, 1:-1] / v[1:-1])).max() > 1
    assert zero_variance(chain, v).log_moment(2) == math.inf


@LBTG(
    "Ex. 4.9",
    "With a cutoff c, the paths of one step alone add b^((α − 1)k − α)·P[D > c]^(k − 1) to the order of m_k.",
    misprint="The order in Example 4.9 leaves out P[τ = 1]. With that factor, the condition is "
    "β < ((α − 1)(k − 1) − 1)/(α(k − 1)), though the scheme fails at larger β too.",
)
@pytest.mark.parametrize("k", [2, 3])
def test_the_order_of_the_paths_of_one_step(k):
    def log_part(b, c=2):
        p = lattice_matrix(2 * b)
        chain = ris.Chain(p, b + 1, 0, 2 * b + 2)
        gamma = np.concatenate([[1], np.linalg.solve(np.eye(2 * b + 1) - p[1:-1, 1:-1], p[1:-1, 0]), [0]])
        q = zero_variance(chain, np.where(np.arange(len(p)) < b + 1 - c, 1, gamma)).matrix[[b + 1], [0]][0]
        return k * (math.log(p[b + 1, 0]) - ris.exact(chain).log_value) - (k - 1) * math.log(q * exceeds(np.array(c)))

    assert (log_part(300) - log_part(100)) / math.log(3) == pytest.approx(1.5 * k - 2.5, abs=0.1 * k)
