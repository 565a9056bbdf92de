"""What the audit does to a verdict, on a scheme whose hidden mass is known: it lies where one normal is near 14."""

import math
import re

import numpy as np
import pytest

import ris

X = [4.0, 8.0, 16.0, 32.0]


def certify(claim, seed, hidden, body=1.0):
    """Y/γ is ``body`` with 1% of noise, plus ``hidden(x, z)``, which no sample shows."""

    def scheme(x):
        def sample(n, rng):
            z = rng.standard_normal(n)
            return math.exp(-x) * (body * np.exp(z / 100 - 5e-5) + hidden(x, z))

        return sample

    return ris.certify(scheme, X, claim, log_truth=lambda x: -x, n=20_000, seed=seed)[claim]


def adding(m2):
    return lambda x, z: math.sqrt(m2(x)) * np.exp(7 * z - 49)


def adding_mean(share):
    return lambda x, z: share * np.exp(14 * z - 98)


def figure(pattern, verdict):
    return float(re.search(pattern.replace("#", r"([\d.e+-]*\d)"), verdict.reason)[1])


def test_mass_that_grows_is_witnessed_at_the_rarest_point(ris_seed):
    verdict = certify("BRE", ris_seed, adding(lambda x: x * x))
    assert (verdict.outcome, verdict.evidence, verdict.witness.position) == ("fails", "witnessed", 3)
    assert verdict.witness.log_y == pytest.approx(math.log(32) + 7 * verdict.witness.z[0] - 49 - 32)
    assert verdict.figure == pytest.approx(2, abs=0.5)
    floor = figure("m_2 is at least #", verdict)
    assert 1025 / 3 < floor < 1025 * 1.1
    assert figure("the sample shows #", verdict) == 1
    assert figure("Y is # times γ", verdict) == pytest.approx(math.exp(verdict.witness.log_y + 32), rel=0.05)
    assert "alone" not in verdict.reason
    bound = verdict.curves[-1]
    assert (bound.name, bound.x) == ("bound m_2", tuple(X))
    assert math.exp(bound.y[-1]) == pytest.approx(floor, rel=0.01)


def test_mass_that_stays_bounded_is_counted(ris_seed):
    verdict = certify("BRE", ris_seed, adding(lambda x: 0.5))
    assert (verdict.outcome, verdict.witness) == ("holds", None)
    assert verdict.reason.endswith("found unseen mass at point 4, 8, 16, 32, and it is counted.")


def test_no_mass(ris_seed):
    verdict = certify("BRE", ris_seed, adding_mean(0))
    assert (verdict.outcome, verdict.evidence) == ("holds", "sampled")
    assert verdict.reason.endswith("The audit found no unseen mass that matters.")


def test_mass_at_the_last_point_alone_shows_no_growth(ris_seed):
    verdict = certify("BRE", ris_seed, adding(lambda x: 100 * (x == 32)))
    assert verdict.outcome == "inconclusive"
    assert "does not show whether that part grows" in verdict.reason


def test_a_shortfall_that_is_found_is_no_bias(ris_seed):
    verdict = certify("unbiased", ris_seed, adding_mean(0.1), body=0.9)
    assert verdict.outcome == "holds"
    assert verdict.reason.startswith("The scheme is inefficient, not biased. ")
    assert figure("its draws give #", verdict) == pytest.approx(0.9, abs=0.002)
    assert figure("and # times with", verdict) == pytest.approx(1, abs=0.03)


def test_a_shortfall_that_is_found_in_part_is_left_open(ris_seed):
    verdict = certify("unbiased", ris_seed, adding_mean(0.1), body=0.5)
    assert verdict.outcome == "inconclusive"
    assert "not shown to be biased" in verdict.reason


def test_a_shortfall_that_is_not_found_is_a_bias(ris_seed):
    verdict = certify("unbiased", ris_seed, adding_mean(0), body=0.9)
    assert (verdict.outcome, verdict.evidence) == ("fails", "sampled")
    assert "did not find the missing mass" in verdict.reason


def test_an_excess_is_witnessed(ris_seed):
    verdict = certify("BRE", ris_seed, adding_mean(1))
    assert (verdict.outcome, verdict.evidence, verdict.witness.position) == ("fails", "witnessed", 3)
    assert 1.3 < figure("its mean is at least #", verdict) < 2.1


def test_growth_by_more_than_a_factor_e_refutes(ris_seed):
    verdict = certify("BRE", ris_seed, adding(lambda x: 10 * x**0.8))
    assert (verdict.outcome, verdict.evidence) == ("fails", "witnessed")


def test_mass_as_large_as_the_samples_moment_is_large(ris_seed):
    assert "whether that part grows" in certify("BRE", ris_seed, adding(lambda x: 1.6 * (x == 32))).reason


@pytest.mark.parametrize(("body", "outcome"), [(0.9, "holds"), (0.5, "inconclusive")])
def test_a_moment_holds_only_once_the_whole_mean_is_found(ris_seed, body, outcome):
    """A tenth of the mean is hidden, by the density of N(8, 0.3²) over that of z. So m_2 is constant."""
    verdict = certify("BRE", ris_seed, lambda x, z: np.exp(z * z / 2 - (z - 8) ** 2 / 0.18) / 3, body)
    assert (verdict.outcome, "inefficient" in verdict.reason) == (outcome, outcome != "holds")
