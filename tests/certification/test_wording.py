"""A verdict that is not "holds" names its real cause, once, and says what to try."""

import math
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.certification.claims import parse
from ris.core.advice import Advice
from ris.core.protocols import equip
from ris.report.gate import closing_lines, complaint
from tests.certification.test_certify import log_truth, outcomes, shifted

QUICK = {"n": 20_000, "audit": False}
SWEEP = [3, 4, 6, 8]


def truth(level):
    return special.ndtr(-level)


def flat(text):
    return " ".join(str(text).split())


def test_a_shared_cause_and_its_step_are_said_once(ris_seed, tmp_path):
    claims = ["unbiased", "LE", "BRE", "BRM-3", "coverage"]

    def halved(level):  # its mean is its only fault, so no claim can fail for a cause of its own
        return lambda n, rng: rng.uniform(0, truth(level), n)

    found = ris.certify(halved, SWEEP, claims, truth=truth, seed=ris_seed, **QUICK)
    assert outcomes(found) == ["fails"] * 5
    assert all(verdict.reason.endswith(f"\nNext: {Advice.TOO_LOW}") for verdict in found.values())
    for shown in map(flat, (found, complaint(found), found._repr_html_(), found.report(tmp_path).read_text("utf-8"))):
        assert shown.count("times the truth") == shown.count(Advice.TOO_LOW) == 1
        assert shown.index("times the truth") < shown.index(Advice.TOO_LOW)
        assert "because the mean is off" in shown
        assert "too small" not in shown


def test_a_refutation_that_was_asked_for_has_no_step(ris_seed):
    found = ris.certify(shifted(2), [3], refutes="unbiased", truth=truth, seed=ris_seed, **QUICK)
    assert found
    assert "Next" not in str(found)
    assert "Next" in str(replace(found, settings={}))


def test_coverage_blames_a_bias_below_the_tolerance_of_the_mean(ris_seed):
    def scheme(e):
        return lambda n, rng: e * rng.normal(1.0005, 1e-3, n)

    found = ris.certify(scheme, [0.01], "coverage", truth=float, seed=ris_seed, **QUICK)["coverage"]
    assert found.outcome == "fails"
    assert re.search(r"centred on 1\.000[45]\d* times", found.reason)


def test_coverage_still_blames_small_batches(ris_seed):
    found = ris.certify(shifted(share=0), [3.3], "coverage", truth=truth, seed=ris_seed, **QUICK)["coverage"]
    assert (found.outcome, "batch is too small" in found.reason) == ("fails", True)


def test_a_sweep_with_no_hit_has_one_cause(ris_seed):
    found = ris.certify(shifted(share=0), [8, 12, 16], ["unbiased", "LE", "VRE"], truth=truth, seed=ris_seed, **QUICK)
    assert "unbiased, LE, VRE: No hit at point 8, 12, 16. Next: Add milder points" in flat(found)


def logged_too_late(level):
    return lambda n, rng: ris.Draws(np.log(shifted()(level)(n, rng)))


def by_math(level):
    return lambda n, rng: [math.exp(level * (level / 2 - z)) * (z > level) for z in rng.normal(level, 1, n).tolist()]


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("scheme", "anchor"), [(shifted(), log_truth), (shifted(), None), (by_math, log_truth), (logged_too_late, None)]
)
def test_underflow_is_named_in_a_certificate(ris_seed, scheme, anchor):
    found = ris.certify(scheme, [5, 10, 20, 40, 50], ["unbiased", "LE"], log_truth=anchor, seed=ris_seed, **QUICK)
    assert outcomes(found) == ["inconclusive"] * 2
    assert "underflow at point 40, 50" in found["LE"].reason
    assert flat(found).count("ris.Draws") == 1
    assert "draw more" not in str(found).lower()


def test_underflow_does_not_hide_a_bias_at_the_mild_points(ris_seed):
    found = ris.certify(shifted(2), [3, 50], "unbiased", log_truth=log_truth, seed=ris_seed, **QUICK)
    assert "times the truth at point 3" in found["unbiased"].reason
    assert any("ris.Draws" in note for note in found.notes)


@pytest.mark.parametrize(
    ("level", "share", "is_named"), [(50, 1, True), (38.2, 1, True), (30, 1, False), (9, 0, False)]
)
def test_underflow_is_named_in_an_estimate(ris_seed, level, share, is_named):
    result = ris.estimate(shifted(share=share)(level), n=10_000, seed=ris_seed)
    assert ("ris.Draws" in str(result)) == is_named


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log_truth": truth}, "γ itself, not its logarithm"),
        ({"log_truth": lambda level: -log_truth(level)}, "wrong sign"),
        ({"log_truth": lambda level: math.log10(truth(level))}, "base 10"),
        ({"truth": lambda level: -log_truth(level)}, "truth looks like -ln γ"),
    ],
)
def test_a_misread_truth_is_named(ris_seed, options, words):
    found = ris.certify(shifted(), SWEEP, ["unbiased", "LE"], seed=ris_seed, **options, **QUICK)
    assert outcomes(found) == ["fails"] * 2
    assert flat(found).count(words) == 1
    assert "is biased" not in str(found)


def test_a_logarithm_as_the_truth_is_refused():
    with pytest.raises(ValueError, match="If it is a logarithm, give ln γ as log_truth"):
        ris.certify(shifted(), SWEEP, "LE", truth=log_truth)


@pytest.mark.parametrize("factor", [1e-44, 1e200])
@pytest.mark.parametrize("formula", [None, "right", "wrong"])
def test_an_extreme_ratio_is_printed(factor, formula):
    def scheme(e):
        log_y = math.log(e * (factor if formula == "right" else 1))
        return equip(lambda n, rng: np.full(n, e * factor), log_moment=lambda k: formula and k * log_y)

    assert f"is {factor:g} times" in ris.certify(scheme, [1e-3], "unbiased", truth=float, **QUICK)["unbiased"].reason


KEPT = np.random.default_rng()
STRAY = {
    "numpy": lambda n, rng: np.random.random(n),  # noqa: NPY002
    "scipy": lambda n, rng: stats.uniform.rvs(size=n),
    "random": lambda n, rng: np.array([random.random() for _ in range(n)]),
    "unseeded": lambda n, rng: np.random.default_rng().random(n),
    "fixed": lambda n, rng: np.random.default_rng(1).random(n),
    "kept": lambda n, rng: KEPT.random(n),
    "in part": lambda n, rng: (rng.random(n) + np.random.random(n)) % 1,  # noqa: NPY002
}
SOUND = {
    "plain": lambda n, rng: rng.random(n),
    "scipy": lambda n, rng: stats.uniform.rvs(size=n, random_state=rng),
    "spawned": lambda n, rng: rng.spawn(1)[0].random(n),
    "jumped": lambda n, rng: np.random.Generator(rng.bit_generator.jumped()).random(n),
    "seeded": lambda n, rng: np.random.default_rng(rng.integers(2**32)).random(n),
    "constant": lambda n, rng: np.full(n, 0.5),
}


@pytest.mark.parametrize("finish", [np.exp, lambda u: u < 2e-3], ids=["weights", "crude"])
@pytest.mark.parametrize("uniforms", [*STRAY.values(), *SOUND.values()], ids=[*STRAY, *SOUND])
def test_a_sampler_that_ignores_rng_is_noticed(ris_seed, uniforms, finish):
    def sampler(n, rng):
        return finish(uniforms(n, rng))

    is_stray = uniforms in STRAY.values()
    assert (Advice.USE_RNG in str(ris.estimate(sampler, n=20_000, seed=ris_seed))) == is_stray
    found = ris.certify(lambda point: sampler, [1], "unbiased", seed=ris_seed, **QUICK)
    assert any(Advice.USE_RNG in line for line, _ in closing_lines(found)) == is_stray


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("bounded", "BRE"),
        ("Bounded_Relative_Error", "BRE"),
        ("log-efficient", "LE"),
        ("vanishing", "VRE"),
        ("BRE-3", "BRM-3"),
        ("BRM3", "BRM-3"),
        ("BRM", "BRM-2"),
        ("le_2.5", "LE-2.5"),
        ("unbaised", "unbiased"),
        ("work_bre", "work-BRE"),
        ("coverge", "coverage"),
    ],
)
def test_a_near_miss_suggests_what_was_meant(text, meant):
    with pytest.raises(ValueError, match=f"did you mean {meant}[ ?]"):
        parse(text)


def test_the_manual_lists_every_next_step():
    manual = (Path(__file__).parents[2] / "docs/failures.md").read_text("utf-8").replace("`", "")
    assert [advice.name for advice in Advice if f"| {advice} |" not in manual] == []
