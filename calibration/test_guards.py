"""For each guard of the rules, a scheme that gets a wrong verdict without it.

Most are γ = ε times a law of mean 1, with x = -ln ε. So that a verdict does not depend on the seed, such a law gives
its exact moments, or is drawn at evenly spaced quantiles.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special

import ris
from calibration.catalogue.plain import DECADES, DEEP, jitter, two_point
from calibration.switches import switched_off
from ris.certification.findings import GUARDS

SHORT = np.exp(-np.linspace(2.4, 10, 8)).tolist()


@dataclass(frozen=True)
class Trap:
    claim: str
    right: str
    scheme: object
    sweep: list
    log_truth: object = math.log
    n: int = 100_000
    audit: bool = False

    def outcome(self, seed):
        options = {"log_truth": self.log_truth, "n": self.n, "audit": self.audit, "seed": seed}
        return ris.certify(self.scheme, self.sweep, self.claim, **options)[self.claim].outcome


def with_formula(law, log_m):
    def scheme(e):
        def sample(n, rng):
            return e * law(-math.log(e), n, rng)

        sample.log_moment = lambda k: k * math.log(e) + log_m(-math.log(e), k)
        return sample

    return scheme


def exact(claim, right, m2, sweep=DECADES):
    return Trap(claim, right, with_formula(two_point(m2), lambda x, k: (k - 1) * math.log(m2(x))), sweep)


def evenly(claim, right, quantile, sweep=DECADES, **options):
    def scheme(e):
        def sample(n, rng):
            return e * quantile(-math.log(e), rng.permutation(np.arange(n) + 0.5) / n)

        sample.block_size = 1 << 20
        return sample

    return Trap(claim, right, scheme, sweep, **options)


def hits(m2):
    return lambda x, u: (u * m2(x) < 1) * m2(x)


def with_jump(base, chance, excess):
    """A jump of the given chance, which adds about `excess` to m_2."""

    def quantile(x, u):
        weight = math.sqrt(excess(x) * chance(x))
        return (1 - weight) * base(x, u) + (u > 1 - chance(x)) * weight / chance(x)

    return quantile


def uniform(spread):
    return lambda x, u: 1 + spread(x) * (1 - 2 * u)


def hidden(claim, right, part):
    """A uniform law, and a part of negligible mean that is a function of x and a standard normal."""

    def scheme(e):
        return lambda n, rng: e * (rng.uniform(0, 2, n) + part(-math.log(e), rng.standard_normal(n)))

    return Trap(claim, right, scheme, DECADES, n=20_000, audit=True)


def band(x, z):
    """It adds 10 to m_2 at every point. At the last it is a whole tail, and before that too narrow to be found."""
    top = 7 + 1e-9 if x < 18 else math.inf
    return ((z > 7) & (z < top)) * math.sqrt(10 / (special.ndtr(-7) - special.ndtr(-top)))


def growing_but_hidden(is_hidden):
    """It adds e^(x/2 + 8) to m_2. It is a whole tail, but for the points at which it is too narrow to be found."""

    def part(x, z):
        top = 9 + 1e-9 if is_hidden(x) else math.inf
        return ((z > 9) & (z < top)) * math.sqrt(math.exp(x / 2 + 8) / (special.ndtr(-9) - special.ndtr(-top)))

    return part


def flat_tail(x, z):
    """Beyond a chance of e^-25, each factor e of rarity adds 1e-6 to m_2."""
    rarity = -special.log_ndtr(-z)
    return (rarity > 25) * 1e-3 * np.exp(rarity / 2)


def two_sided(claim, right, left, sweep):
    def scheme(b):
        def sample(n, rng):
            z = rng.normal(b, 1, n)
            return ((z > b) | (z < -left * b)) * np.exp(b * b / 2 - b * z)

        return sample

    def log_truth(b):
        return np.logaddexp(special.log_ndtr(-b), special.log_ndtr(-left * b))

    return Trap(claim, right, scheme, sweep, log_truth, audit=True)


def log_uniform_moment(x, k):
    spread = math.exp(-x / 8)
    return math.log(((1 + spread) ** (k + 1) - (1 - spread) ** (k + 1)) / (2 * spread * (k + 1)))


TRAPS = {
    "oscillates": exact("BRE", "fails", lambda x: math.sqrt(x) * (2 + math.cos(x / 2))),
    "was_as_high_before": exact("BRE", "holds", lambda x: 2 + 300 / x**2 + 6 * special.expit((x - 19) / 2)),
    "is_falling": exact("BRE", "holds", lambda x: math.exp(3 * x / (x + 20)), DEEP),
    "is_steepening": exact("BRE", "fails", lambda x: 200 + x),
    "keeps_rising": exact("BRE", "fails", lambda x: 2 * x**0.15),
    "takes_off": exact("LE", "fails", lambda x: 2 + math.exp((x - 90) / 10), DEEP),
    "curve_does_not_fit": exact("LE", "fails", lambda x: 2 + (x > 10) * x**2 * math.exp(x / 20 + 10), DECADES[3:]),
    "a_slow_curve_explains_it": exact("LE", "holds", lambda x: math.exp(math.sqrt(x) / 2)),
    "rate_is_fading": exact("LE", "holds", lambda x: 2 + 30 * special.expit(x - 14)),
    "decay_is_setting_in": exact("VRE", "holds", lambda x: 1 + math.exp(-x / 50)),
    "is_flattening_out": exact("VRE", "fails", lambda x: 1.01 + 1 / x, DEEP),
    "variance_vanishes": Trap(
        "BNA", "holds", with_formula(jitter(lambda x: math.exp(-x / 8)), log_uniform_moment), DECADES
    ),
    "was_steeper_before": evenly(
        "BRE", "holds", hits(lambda x: 100 * (1 - math.exp(-x / 3)) ** 6 + 1), SHORT, n=800_000
    ),
    "drop_may_be_real": evenly("BRE", "holds", hits(lambda x: x * x if x < 10 else 2)),
    "collapses": evenly(
        "BRE",
        "fails",
        with_jump(hits(lambda x: 2), lambda x: math.exp(-x if x < 8 else -3 * x), lambda x: x * x / 100),
        n=400_000,
    ),
    "has_hump": evenly(
        "BRE", "fails", with_jump(hits(lambda x: 4), lambda x: 0.06 if x < 8 else math.exp(-3 * x), lambda x: x * x / 4)
    ),
    "zero_may_be_blindness": evenly(
        "VRE", "fails", with_jump(uniform(lambda x: 0), lambda x: 0.1 if x < 5 else math.exp(-5 * x), lambda x: 0.1)
    ),
    "is_lifted_again": evenly(
        "VRE", "fails", with_jump(uniform(lambda x: math.exp(-x / 2)), lambda x: 2e-5, lambda x: 1e-5 * (x > 15))
    ),
    "variance_is_unseen": evenly(
        "BNA",
        "fails",
        with_jump(uniform(lambda x: 1e-3), lambda x: math.exp(-x - 25), lambda x: 2e-7 * math.exp(x + 25)),
        n=1_000_000,
    ),
    "rebounds": evenly(
        "VRE",
        "holds",
        with_jump(
            uniform(lambda x: math.exp(-x / 2)), lambda x: 1e-9 if 15 < x < 17 else 0.01, lambda x: math.exp(-x / 2)
        ),
    ),
    "tail_may_be_heavy": evenly("BRE", "fails", lambda x, u: 1 + 1e-4 * (u ** (-1 / 1.5) - 3)),
    "tail_lightens": evenly("BRE", "holds", lambda x, u: np.exp(2 * special.ndtri(u) - 2)),
    "shortfall_is_explained": two_sided("unbiased", "holds", 1, [4, 6, 8]),
    "search_may_be_uneven": hidden("BRE", "holds", band),
    "is_lost_at_its_height": hidden("BRE", "fails", growing_but_hidden(lambda x: x > 5)),
    "never_dies_away": hidden("BRE", "fails", flat_tail),
}


@pytest.mark.parametrize("guard", GUARDS)
def test_a_scheme_goes_wrong_without_the_guard(ris_seed, guard):
    trap = TRAPS[guard]
    assert trap.outcome(ris_seed) in (trap.right, "inconclusive")
    with switched_off(guard):
        assert trap.outcome(ris_seed) not in (trap.right, "inconclusive")


def test_a_point_that_the_search_misses_does_not_hide_the_growth(ris_seed):
    assert hidden("LE", "fails", growing_but_hidden(lambda x: 13 < x < 15)).outcome(ris_seed) == "fails"


def test_a_region_that_passes_out_of_reach_has_not_gone_away(ris_seed):
    assert two_sided("LE", "fails", 1.2, [5, 8, 11, 22, 24, 26]).outcome(ris_seed) == "fails"


def test_a_hidden_step_beyond_a_mild_slope_is_found(ris_seed):
    """It adds 100 to m_2 at the last point. The slope draws a fit away from the step."""

    def scheme(e):
        def sample(n, rng):
            z = rng.standard_normal(n)
            return e * np.where((z > 7) & (e < 2e-8), 8.8e6, 1 + np.tanh(z) / 100)

        return sample

    assert Trap("BRE", "fails", scheme, DECADES, n=20_000, audit=True).outcome(ris_seed) != "holds"
