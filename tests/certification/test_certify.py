import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import ris
from ris.certification import record
from ris.certification.claims import Claim, parse
from ris.certification.findings import Finding, reconcile
from ris.core.protocols import equip

LEVELS = [2, 3, 4, 5, 6, 8]


def log_truth(level):
    return special.log_ndtr(-level)


def shifted(factor=1.0, share=1.0):
    def scheme(level):
        def sample(n, rng):
            z = rng.normal(share * level, 1, n)
            return (z > level) * factor * np.exp(share * level * (share * level / 2 - z))

        return sample

    return scheme


def outcomes(certificate):
    return [verdict.outcome for verdict in certificate.values()]


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_weights_three_percent_off(ris_seed, factor):
    result = ris.certify(shifted(factor), [4], ["unbiased", "LE"], log_truth=log_truth, seed=ris_seed)
    assert outcomes(result) == ["fails", "fails"]
    assert "biased, or its mass" in result["unbiased"].reason
    assert not result


def test_unbiased_says_what_it_excludes(ris_seed):
    verdict = ris.certify(shifted(), [4], "unbiased", log_truth=log_truth, seed=ris_seed)["UNBIASED"]
    assert verdict.outcome == "holds"
    assert "% is excluded" in verdict.reason
    assert -0.025 < verdict.bounds[0] < verdict.bounds[1] < 0.025


def test_no_hit_is_inconclusive():
    result = ris.certify(
        lambda e: lambda n, rng: np.zeros(n), LEVELS, ["unbiased", "BRE", "VRE"], log_truth=log_truth, n=999
    )
    assert outcomes(result) == ["inconclusive"] * 3
    assert "No hit" in str(result)


def test_constant_weights_have_every_property():
    claims = ["unbiased", "VRE", "BRM-4", "LE-3", "coverage", "AGEM"]
    assert ris.certify(lambda e: lambda n, rng: np.full(n, e), [1e-2, 1e-5, 1e-9], claims, truth=lambda e: e)


def test_a_narrow_sweep_says_so(ris_seed):
    verdict = ris.certify(shifted(), [4, 4.1, 4.2, 4.3], "BRE", log_truth=log_truth, seed=ris_seed)["BRM-2"]
    assert verdict.outcome == "inconclusive"
    assert "too narrow" in verdict.reason


def test_the_order_of_the_sweep_does_not_matter(ris_seed):
    result = ris.certify(shifted(), [8, 2, 6, 3, 5, 4], ["LE", "BRE"], log_truth=log_truth, seed=ris_seed)
    assert outcomes(result) == ["holds", "fails"]
    assert [row.label for row in result.points] == [*map(str, LEVELS)]


def test_a_misspelt_claim_is_refused_before_sampling():
    with pytest.raises(ValueError, match="did you mean BRM-3"):
        ris.certify(lambda e: 1 / 0, LEVELS, ["unbiased", "BMR-3"])
    with pytest.raises(ValueError, match="at least 1"):
        ris.certify(lambda e: 1 / 0, LEVELS, "LE-0.5")


def test_spellings():
    assert parse("bre") == parse("Brm-2.0") == Claim("BRM", 2)


def test_a_formula_does_not_excuse_its_simulator(ris_seed):
    def scheme(level):
        def log_moment(k):
            return level**2 * k * (k - 1) / 2 + special.log_ndtr(-k * level)

        return equip(shifted(0.95)(level), log_moment=log_moment, log_truth=log_truth(level))

    result = ris.certify(scheme, LEVELS, ["unbiased", "LE"], seed=ris_seed)
    assert outcomes(result) == ["fails", "fails"]
    assert "formula" in result["LE"].reason


def test_without_an_anchor_the_certificate_says_so(ris_seed):
    result = ris.certify(shifted(), LEVELS, ["unbiased", "LE"], seed=ris_seed)
    assert outcomes(result) == ["inconclusive", "holds"]
    assert not result.anchored
    assert "No point is anchored" in str(result)


def test_a_truth_at_the_mild_points_only(ris_seed):
    options = {"log_truth": lambda level: log_truth(level) if level < 4 else None, "seed": ris_seed}
    result = ris.certify(shifted(), LEVELS, ["unbiased", "LE"], **options)
    assert result
    assert [row.anchor for row in result.points] == ["truth"] * 2 + [None] * 4
    assert outcomes(ris.certify(shifted(1.05), LEVELS, "LE", **options)) == ["fails"]


def test_a_crude_reference_counts_only_where_it_has_hits(ris_seed):
    options = {"reference": shifted(share=0), "seed": ris_seed}
    result = ris.certify(shifted(), [2, 3, 7, 8], "unbiased", **options)
    assert result
    assert [row.anchor for row in result.points] == ["reference"] * 2 + [None] * 2
    # A mean that is too low gets the whole budget. This one shows the gap at 15 standard errors.
    assert outcomes(ris.certify(shifted(0.9), [2, 3, 7, 8], "unbiased", budget=2**20, **options)) == ["fails"]


def test_a_bad_reference_does_not_condemn_a_good_scheme(ris_seed):
    result = ris.certify(shifted(), [2, 3, 4, 8, 12], "unbiased", reference=shifted(share=1.7), seed=ris_seed)
    assert result["unbiased"].outcome != "fails"
    assert result.points[-1].anchor is None


def test_work_that_tends_to_zero_pays_for_a_crude_scheme(ris_seed):
    """m_2 is 1/ε and the work is ε, so their product is 1."""

    def scheme(e):
        def sample(n, rng):
            return ris.Draws(np.where(rng.random(n) < e, 0.0, -np.inf), work=e)

        return equip(sample, log_moment=lambda k: math.log(e))

    sweep, claims = np.exp(-np.linspace(2.5, 6, 6)), ["work-BRE", "work-LE", "LE"]
    result = ris.certify(scheme, sweep, claims, truth=float, n=200_000, audit=False, seed=ris_seed)
    assert outcomes(result) == ["holds", "holds", "fails"]


def test_workers_change_no_figure():
    serial, parallel = (ris.certify(shifted(), LEVELS, "LE", log_truth=log_truth, seed=3, workers=w) for w in (1, 2))
    assert serial == parallel == record.loads(record.dumps([serial]), ris.Certificate)[0]


NAMES = ["VRE", "VRCM-3", "BRE", "BRM-3", "LE", "LE-3", "AGEM", "BNA", "AGEV", "variance-BRM-2", "variance-LE-2"]
findings = st.builds(
    Finding,
    st.sampled_from(["holds", "fails", "inconclusive"]),
    st.just("reason"),
    st.just(frozenset()),
    st.sampled_from(["sampled", "exact", "proved"]),
)


@given(st.dictionaries(st.sampled_from(NAMES).map(parse), findings))
def test_no_certificate_contradicts_the_hierarchy(raw):
    result = reconcile(raw)
    for strong, weak in ((a, b) for a in result for b in result if a.implies(b)):
        assert not result[strong].holds or result[weak].holds
        assert not result[weak].fails or result[strong].fails


def test_ranking_by_efficiency(ris_seed):
    samplers = {
        "weak": shifted(share=0.6)(4),
        "best": shifted()(4),
        "wrong": shifted(0.5)(4),
        "off": shifted(share=0.8)(4),
    }
    ranking = ris.compare(samplers, cost="draws", level=1 - 1e-7, n=400_000, seed=ris_seed)
    assert [entry.name for entry in ranking] == ["best", "off", "weak", "wrong"]
    variance = math.exp(16 + special.log_ndtr(-8) - 2 * log_truth(4)) - 1
    assert ranking[0].interval[0] < 1 / variance < ranking[0].interval[1] < 1.1 / variance
    assert "times another scheme's" in ranking[-1].doubt
