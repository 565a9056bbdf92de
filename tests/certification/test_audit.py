import inspect
import math
import sys

import numpy as np
import pytest
from scipy import special, stats

import ris
from calibration.catalogue import CASES

STEPS = [25, 35, 50, 70, 100, 140]
N = 20_000


def log_truth(m):
    return np.logaddexp(special.log_ndtr(-math.sqrt(m)), special.log_ndtr(-1.3 * math.sqrt(m)))


def log_m2(m):
    """E[Y²] is e^m times the chance of the event under steps of mean -1."""
    return (
        m + np.logaddexp(special.log_ndtr(-2 * math.sqrt(m)), special.log_ndtr(-0.3 * math.sqrt(m))) - 2 * log_truth(m)
    )


def two_sided(total):
    """Glasserman and Wang's counterexample. ``total(m, n, rng)`` gives n sums of m standard normals."""

    def scheme(m):
        def sample(n, rng):
            s = m + total(m, n, rng)
            return ((s > m) | (s < -1.3 * m)) * np.exp(m / 2 - s)

        return sample

    return scheme


def in_rows(m, n, rng):
    return rng.standard_normal((n, m)).sum(axis=1)


def shrinking(m, n, rng):
    total, left = np.zeros(n), rng.integers(1, 4, n)
    parts = left.copy()
    while len(running := np.flatnonzero(left)):
        total[running] += rng.normal(0, np.sqrt(m / parts[running]))
        left[running] -= 1
    return total


STYLES = {
    "rows": in_rows,
    "columns": lambda m, n, rng: rng.standard_normal((m, n)).sum(axis=0),
    "flat": lambda m, n, rng: rng.standard_normal(m * n).reshape(m, n).sum(axis=0),
    "shrinking": shrinking,
    "one-at-a-time": lambda m, n, rng: np.array([rng.normal(0, math.sqrt(m)) for _ in range(n)]),
    "scipy": lambda m, n, rng: stats.norm.rvs(size=n, random_state=rng) * math.sqrt(m),
}


def certified(scheme, seed, claims="LE", **options):
    return ris.certify(scheme, STEPS, claims, log_truth=log_truth, seed=seed, n=N, **options)


@pytest.mark.parametrize("style", STYLES)
def test_the_counterexample_is_witnessed_however_it_is_written(ris_seed, style):
    scheme = two_sided(STYLES[style])
    verdict = certified(scheme, ris_seed)["LE"]
    assert (verdict.outcome, verdict.evidence) == ("fails", "witnessed")
    for _ in range(2):
        assert (
            math.log(scheme(STEPS[verdict.witness.position])(1, verdict.witness.rng())[0])
            == verdict.witness.log_y
            > 1.8 * 140
        )
    bound = next(curve for curve in verdict.curves if curve.name == "bound m_2")
    assert all(0.85 * log_m2(m) < y < log_m2(m) + 0.05 for m, y in zip(STEPS, bound.y, strict=True))


def test_the_reason_says_where_the_draw_lies(ris_seed, tmp_path):
    certificate = certified(two_sided(in_rows), ris_seed, refutes="BRE")
    line = inspect.getsourcelines(in_rows)[1] + 1
    for words in (f"rng.standard_normal at line {line} of test_audit.py is pushed down", "times γ", "probability of"):
        assert words in certificate["LE"].reason
    assert certificate.settings["refutes"] == ["BRE"]
    certificate.report(tmp_path)
    assert ris.read_certificates(tmp_path) == [certificate]


@pytest.mark.parametrize(
    ("claims", "refutes", "as_asked"), [("BRE", "VRE", True), ("VRE", (), False), ((), "BRE", False)]
)
def test_a_certificate_is_true_if_all_is_as_asked(ris_seed, claims, refutes, as_asked):
    scheme = bounded(lambda n, rng: rng.random(n))
    certificate = ris.certify(scheme, [1e-2, 1e-4, 1e-8], claims, refutes=refutes, seed=ris_seed, audit=False)
    assert bool(certificate) == as_asked


def test_a_sampler_that_cannot_make_one_draw_is_replayed_with_a_few(ris_seed):
    law = stats.multivariate_normal(np.zeros(2))
    scheme = two_sided(lambda m, n, rng: law.rvs(n, random_state=rng).sum(axis=1) * math.sqrt(m / 2))
    witness = certified(scheme, ris_seed)["LE"].witness
    assert np.log(scheme(140)(witness.n, witness.rng())) == pytest.approx(witness.log_y)


def test_workers_change_nothing():
    alone, shared = (
        ris.certify(two_sided(in_rows), STEPS[:3], "LE", log_truth=log_truth, seed=5, n=N, workers=workers)
        for workers in (None, 2)
    )
    assert alone == shared
    assert alone["LE"].witness


def bounded(uniforms):
    return lambda e: lambda n, rng: 2 * e * uniforms(n, rng)


def from_the_bits(n, rng):
    return np.random.Generator(rng.bit_generator).random(n)


def antithetic(n, rng):
    u = rng.random((n + 1) // 2)
    return np.column_stack([u, 1 - u]).ravel()[:n]


def normalised(n, rng):
    u = rng.random(n)
    return u / u.mean() / 2


@pytest.mark.parametrize(
    ("uniforms", "why"),
    [
        (from_the_bits, "bit_generator"),
        (lambda n, rng: np.random.default_rng(rng.integers(2**32)).random(n), "generator of its own"),
        (lambda n, rng: np.random.default_rng(int(rng.random() * 1e9)).random(n), "generator of its own"),
        (antithetic, "not independent"),
        (normalised, "not independent"),
        (lambda n, rng: rng.permutation(np.arange(n) + rng.random()) / n, "not independent"),
    ],
)
def test_a_sampler_that_cannot_be_steered_says_so(ris_seed, uniforms, why):
    on, off = (
        ris.certify(bounded(uniforms), [1e-2, 1e-4, 1e-8, 1e-16], "BRE", truth=float, seed=ris_seed, audit=audit)
        for audit in (True, False)
    )
    assert on["BRE"].outcome == off["BRE"].outcome == "holds"
    assert "not audited" in on["BRE"].reason
    assert why in on["BRE"].reason
    assert "The audit" not in on["BRE"].reason
    assert "not audited: audit=False" in off["BRE"].reason


def endless(z, rng):
    while z.max() > 9:
        pass


def drawing_for_ever(z, rng):
    while z.max() > 9:
        try:
            rng.random()
        except Exception:
            continue


def raising(z, rng):
    if z.min() < -9:
        raise KeyError("too far")


@pytest.mark.parametrize("trouble", [endless, drawing_for_ever, raising])
def test_trouble_far_out_accuses_nobody(ris_seed, trouble):
    def uniforms(n, rng):
        trouble(z := rng.standard_normal(n), rng)
        return special.ndtr(z)

    before = sys.gettrace()
    verdict = ris.certify(bounded(uniforms), [1e-2, 1e-4, 1e-8], "BRE", truth=float, seed=ris_seed)["BRE"]
    assert (verdict.outcome, verdict.witness) == ("holds", None)
    assert "The audit found no" in verdict.reason
    assert sys.gettrace() is before


def one_sided(factor, left):
    """P[Z > b or Z < -left·b], sampled about b and multiplied by a factor."""

    def scheme(b):
        def sample(n, rng):
            z = rng.normal(b, 1, n)
            return factor * ((z > b) | (z < -left * b)) * np.exp(b * b / 2 - b * z)

        return sample

    return scheme


def test_missing_mass_that_is_found_is_no_bias(ris_seed):
    options = {"truth": lambda b: 2 * stats.norm.sf(b), "seed": ris_seed, "n": 100_000}
    found = ris.certify(one_sided(1, 1), [4, 6, 8, 11], ["unbiased", "LE"], **options)
    assert found["unbiased"].outcome != "fails"
    assert "inefficient, not biased" in found["unbiased"].reason
    assert (found["LE"].outcome, found["LE"].evidence) == ("fails", "witnessed")
    lost = ris.certify(one_sided(1, math.inf), [4, 6, 8, 11], "unbiased", **options)["unbiased"]
    assert lost.outcome == "fails"
    assert "did not find the missing mass" in lost.reason
    assert ris.certify(one_sided(0.9, 1), [4, 6, 8, 11], "unbiased", **options)["unbiased"].outcome != "holds"


def test_unseen_mass_that_the_truth_lacks_is_a_bias(ris_seed):
    found = ris.certify(one_sided(1, 1), [4, 6, 8, 11], ["unbiased", "LE"], truth=stats.norm.sf, seed=ris_seed)
    assert (found["unbiased"].outcome, found["unbiased"].evidence) == ("fails", "witnessed")


def test_sampling_noise_is_not_taken_for_missing_mass(ris_seed):
    sweep = [3, 4, 6, 8, 11, 15, 20, 26]
    found = ris.certify(one_sided(1, math.inf), sweep, ["unbiased", "LE"], truth=stats.norm.sf, seed=ris_seed, n=N)
    assert "inefficient" not in str(found)


@pytest.mark.parametrize(("edges", "down"), [([0.3], 0), ([0.35, 0.65], 1)], ids=["lowest-cell", "middle-cell"])
def test_a_discrete_walk_of_hundreds_of_steps(ris_seed, edges, down):
    """A fair walk ends above 0.4m or below -0.5m, and steps down with the chance 0.3: ln m_2 ≈ 0.25m."""

    def scheme(m):
        def sample(n, rng):
            downs = (np.searchsorted(edges, rng.random((n, m))) == down).sum(axis=1)
            log_l = downs * math.log(0.5 / 0.3) + (m - downs) * math.log(0.5 / 0.7)
            return ris.Draws(np.where((downs <= 0.3 * m) | (downs >= 0.75 * m), log_l, -np.inf))

        return sample

    def truth(m):
        return stats.binom.cdf(0.3 * m, m, 0.5) + stats.binom.sf(0.75 * m - 1, m, 0.5)

    verdict = ris.certify(scheme, [60, 100, 160, 240, 320], "LE", truth=truth, seed=ris_seed, n=5000)["LE"]
    assert (verdict.outcome, verdict.evidence) == ("fails", "witnessed")


@pytest.mark.parametrize(("left", "warning"), [(1, "part of the mean"), (1.5, "the variance"), (math.inf, None)])
def test_an_estimate_warns_of_what_it_never_drew(ris_seed, left, warning):
    plain, audited = (ris.estimate(one_sided(1, left)(6), seed=ris_seed, audit=audit) for audit in (False, True))
    assert (plain.log_value, plain.warnings) == (audited.log_value, ())
    assert [warning in text and "pushed down" in text for text in audited.warnings] == [True] * bool(warning)


def test_an_estimate_says_when_it_was_not_audited(ris_seed):
    assert "not audited" in ris.estimate(from_the_bits, n=5000, seed=ris_seed, audit=True).warnings[0]


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("bridge", {"BRE": ("holds", "inconclusive")}),
        ("weibull-sum-fault", {"LE": ("fails",)}),
        ("ak-levy", {"BRE": ("holds",)}),
        ("credit-no-shift", {"unbiased": ("holds", "inconclusive"), "LE": ("fails",)}),
    ],
)
def test_schemes_that_the_draws_alone_misjudge(ris_seed, name, allowed):
    case = CASES[name]
    found = ris.certify(case.scheme, case.sweep, [*allowed], log_truth=case.log_truth, seed=ris_seed, budget=2**21)
    assert all(found[claim].outcome in outcomes for claim, outcomes in allowed.items()), found
