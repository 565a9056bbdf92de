"""A plain model as the anchor, a baseline, a table of schemes, and verdicts that give no false comfort or reason."""

import json
import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ris
from ris.certification.record import dumps
from ris.report.gate import closing_lines, complaint

SWEEP = [3, 4, 6, 8, 11]


def shifted(by=0.0, factor=1.0, work=None):
    """P[Z > b], sampled about b + by."""

    def scheme(b):
        def sampler(n, rng):
            z = rng.normal(b + by, 1, n)
            return ris.Draws(np.where(z > b, (b + by) * ((b + by) / 2 - z) + math.log(factor), -np.inf), work=work)

        return sampler

    return scheme


def plain(b):
    return ris.Simulation(lambda n, rng: rng.normal(size=n), b)


@pytest.mark.parametrize(("factor", "outcome"), [(1, "holds"), (0.9, "fails"), (1.1, "fails")])
def test_a_plain_simulator_is_an_anchor(ris_seed, factor, outcome):
    found = ris.certify(shifted(factor=factor), SWEEP, "unbiased", reference=plain, seed=ris_seed)
    assert found["unbiased"].outcome == outcome
    assert {row.anchor for row in found.points} == {"reference"}
    assert outcome == "fails" or "bias beyond" in found["unbiased"].reason


def test_a_reference_that_warns_anchors_nothing(ris_seed):
    def flat(b):
        return ris.Simulation(lambda n, rng: 0 * rng.normal(size=n), b)

    found = ris.certify(shifted(), SWEEP[:2], "unbiased", reference=flat, seed=ris_seed)
    assert (found["unbiased"].outcome, found.anchored) == ("inconclusive", False)
    assert any("reference is not used" in note and "no direction" in note for note in found.notes)


def certified(scheme, seed, sweep=SWEEP, **options):
    return ris.certify(scheme, sweep, "unbiased", truth=stats.norm.sf, seed=seed, **options)


def in_format(certificate, version, folder):
    """The file that an earlier release would have written."""
    document = json.loads(dumps([certificate])) | {"format_version": version}
    (stored,) = document["certificates"]
    for row in stored["points"] if version < 3 else ():
        del row["variance"], row["work"]
    (folder / "certificates.json").write_text(json.dumps(document))
    return folder


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_baseline_stops_a_scheme_that_has_got_worse(ris_seed, tmp_path, version):
    before = in_format(certified(shifted(), ris_seed), version, tmp_path)
    assert certified(shifted(), ris_seed + 1, baseline=before)
    worse = certified(shifted(-2.5), ris_seed + 1, baseline=before)
    assert not worse
    assert worse["baseline"].bounds[0] > 1.5
    assert "times the baseline's at point" in complaint(worse)
    assert "baseline" in [line.get_label() for axes in worse.plot().axes for line in axes.lines]
    assert ris.read_certificates(worse.report(tmp_path).parent) == [worse]


def test_a_baseline_counts_work_where_both_runs_have_it(ris_seed):
    before = certified(shifted(work=2), ris_seed)
    outcomes = [certified(shifted(work=w), ris_seed + 1, baseline=before)["baseline"].outcome for w in (2.6, 4, None)]
    assert outcomes == ["holds", "fails", "holds"]


def test_a_new_point_is_noted(ris_seed):
    found = certified(shifted(), ris_seed, baseline=certified(shifted(), ris_seed + 1, SWEEP[:-1]))
    assert found
    assert "nothing to compare at point 11" in found["baseline"].reason


def test_a_bad_baseline():
    with pytest.raises(TypeError, match="baseline must be"):
        certified(shifted(), 1, baseline=3)
    with pytest.raises(ValueError, match="choose one"):
        certified(shifted(), 1, baseline=[])


GATE = """
import os
from unittest import mock

import pytest
from hypothesis import given, settings, strategies as st

def scheme(e):
    return lambda n, rng: e * rng.gamma(shape := float(os.environ["SHAPE"]), 1 / shape, n)

@pytest.mark.parametrize("name", os.environ["NAMES"])
def test_gate(certify, name):
    certify(scheme, [1e-2, 1e-4], "unbiased", truth=float)

@mock.patch.dict(os.environ)
@settings(max_examples=2, deadline=1e-3)
@given(st.integers())
def test_under_another_decorator(certify, number):
    certify(scheme, [1e-2], "unbiased", truth=float)
"""


def test_the_baseline_in_pytest(pytester, run_pytest, monkeypatch):
    pytester.makepyfile(test_gate=GATE)

    def run(shape, names, *options):
        monkeypatch.setenv("SHAPE", shape)
        monkeypatch.setenv("NAMES", names)
        return run_pytest("test_gate.py", *options)

    run("4", "a", "--ris-report", "old").assert_outcomes(passed=2)
    result = run("1", "ab", "--ris-baseline", "old/certificates.json")
    result.assert_outcomes(passed=2, failed=1)
    result.stdout.fnmatch_lines(["*relative variance is * times the baseline's at point*", "*This test is new*"])
    assert run("1", "a", "--ris-baseline", "missing.json").ret == pytest.ExitCode.USAGE_ERROR


def test_a_table_of_schemes(ris_seed):
    schemes = {"centred": shifted(work=4), "short": shifted(-1, work=1)}
    table = ris.compare(schemes, sweep=[3, 40], log_truth=stats.norm.logsf, level=1 - 1e-8, seed=ris_seed)
    frame = table.to_frame()
    assert frame[["point", "scheme"]].to_numpy().tolist() == [[b, name] for b in (3, 40) for name in schemes]
    assert pd.DataFrame(list(table)).equals(frame)
    for line, by, work in zip(table, [0, -1] * 2, [4, 1] * 2, strict=True):
        b = line.point
        variance = math.expm1((b + by) ** 2 + stats.norm.logsf(2 * b + by) - 2 * stats.norm.logsf(b))
        assert line.log_low < stats.norm.logsf(b) < line.log_high
        assert line.relative_error_low < math.sqrt(variance / 100_000) < line.relative_error_high
        assert line.work_error_low < math.sqrt(variance * work) < line.work_error_high
    assert "e-350" in str(table)
    assert len(table.plot().axes) == 3


@pytest.mark.parametrize("dimension", [24, 60])
def test_the_audit_finds_a_region_in_a_general_direction(ris_seed, dimension):
    near, far = np.linalg.qr(np.random.default_rng(ris_seed).normal(size=(dimension, 2)))[0].T

    def scheme(b):
        def sampler(n, rng):
            x = rng.normal(size=(n, dimension)) + b * near
            return ris.Draws(np.where((x @ near > b) | (x @ far > 1.2 * b), b * b / 2 - b * (x @ near), -np.inf))

        return sampler

    found = ris.certify(scheme, [6, 7, 8, 10, 12, 14], "LE", truth=stats.norm.sf, seed=ris_seed)["LE"]
    assert (found.outcome, found.evidence) == ("fails", "witnessed"), found


def test_a_verdict_without_an_audit_is_marked(ris_seed, tmp_path):
    def scheme(b):
        return lambda n, rng: shifted()(b)(n, np.random.default_rng(rng.integers(2**63)))

    usual, strict = (
        ris.certify(scheme, SWEEP, "LE", truth=stats.norm.sf, seed=ris_seed, audit=audit)
        for audit in (True, "required")
    )
    assert (usual["LE"].outcome, usual["LE"].unaudited, strict["LE"].outcome) == ("holds", True, "inconclusive")
    assert any("holds" in line and "not audited" in line for line, _ in closing_lines(usual))
    assert "holds, sampled, not audited" in Path(usual.report(tmp_path)).read_text("utf-8")
    assert ris.certify(shifted(), SWEEP, "LE", truth=stats.norm.sf, seed=ris_seed, audit="required")
    with pytest.raises(ValueError, match="audit must be"):
        ris.certify(shifted(), SWEEP, "LE", audit="always")


def test_runs_that_fall_short_fail_the_gate(ris_seed):
    def scheme(b):
        def sampler(n, rng):
            z = rng.normal(b, 1, n)
            return (abs(z) > b) * np.exp(b * b / 2 - b * z)

        return sampler

    found = ris.certify(scheme, [4, 5, 6], "unbiased", truth=lambda b: 2 * stats.norm.sf(b), seed=ris_seed)
    assert found["unbiased"].outcome != "fails"
    assert not found
    assert "fall short of the truth" in complaint(found)
    assert not replace(found, settings=found.settings | {"refutes": ["LE"]}).misleads


@pytest.mark.parametrize("method", ["linear", "higher"])
def test_clipped_weights_get_no_witnessed_bound(ris_seed, method):
    def scheme(b):
        def sampler(n, rng):
            y = np.exp(shifted(-1)(b)(n, rng).log_y)
            return np.minimum(y, np.quantile(y, 0.995, method=method))

        return sampler

    found = ris.certify(scheme, [3, 4, 6], ["unbiased", "LE"], truth=stats.norm.sf, seed=ris_seed)
    assert all(verdict.evidence == "sampled" for verdict in found.values())
    assert (
        "depends on the others of its block"
        in ris.estimate(scheme(4), n=20_000, seed=ris_seed, audit=True).warnings[-1]
    )


def test_self_normalised_weights_get_a_readable_reason(ris_seed):
    def scheme(b):
        def sampler(n, rng):
            weights = np.exp(-b * (z := rng.normal(b, 1, n)))
            return (z > b) * weights / weights.mean()

        return sampler

    assert "e+" not in certified(scheme, ris_seed)["unbiased"].reason.partition("allow")[2]


@pytest.mark.parametrize("factor", [13, 1 / 13])
def test_a_gross_bias_in_a_loop_takes_few_draws(ris_seed, factor):
    def scheme(b):
        def draw(rng):
            z = rng.normal(b, 1)
            return factor * (z > b) * math.exp(b * b / 2 - b * z)

        return lambda n, rng: [draw(rng) for _ in range(n)]

    found = certified(scheme, ris_seed)
    assert found["unbiased"].outcome == "fails"
    assert max(row.n for row in found.points) <= 1 << 16


@pytest.mark.parametrize("pause", [0.02, 1])
def test_seconds_leave_no_claim_granted_in_haste(ris_seed, pause):
    def scheme(b):
        def sampler(n, rng):
            time.sleep(pause)
            return shifted()(b)(n, rng)

        return sampler

    found = ris.certify(scheme, SWEEP, "LE", truth=stats.norm.sf, seed=ris_seed, seconds=2)
    assert found["LE"].outcome == "inconclusive"
    assert "time ended" in found.notes[0]
    assert "inconclusive" in str(found)
