import base64
import json
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

import ris
from ris.report.page import write_report
from tests.test_plugin import GATES

STORED = Path(__file__).with_name("certificates-1.json")
MARKUP = "<script>x</script> $\\frac$ [red]|*a*\x1b[2J"
TROUBLE = f"""
import os

def test_crashes():
    os._exit(1)

def test_raises(certify):
    raise RuntimeError("<i>out of cheese</i>")

@pytest.mark.ris_source({MARKUP!r})
@pytest.mark.parametrize("name", ["<b>|"])
def test_named(certify, name):
    certify(scheme, SWEEP, ["BRE"], truth=lambda e: e)
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def plots(self):
        images = (base64.b64decode(link.partition(",")[2]) for link in self.links if link.startswith("data:"))
        return ["".join(ElementTree.fromstring(image).itertext()) for image in images]


def uniform(e):
    """m_2 = 4/3."""

    def sampler(n, rng):
        return 2 * e * rng.random(n)

    sampler.log_moment = lambda k: k * math.log(2 * e) - math.log(k + 1)
    return sampler


@pytest.fixture(scope="module")
def certificate():
    return ris.certify(uniform, [1e-2, 1e-4, 1e-8, 1e-16], ["unbiased", "BRE", "VRE", "coverage"], truth=float, seed=1)


def test_a_failing_run_under_xdist_reaches_every_output(pytester, monkeypatch):
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(summary := pytester.path / "summary.md"))
    pytester.makepyfile(test_gates=GATES + TROUBLE)
    result = pytester.runpytest_subprocess("-n", "2", "--ris-report", "out/report", "--junitxml", "junit.xml")
    result.assert_outcomes(passed=4, failed=5)
    assert len(ris.read_certificates("out/report")) == 7

    page = Page(Path("out/report/index.html").read_text("utf-8"))
    assert not page.tags & {"script", "i", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    for words in ("test_crashes", "<i>out of cheese</i>", "test_named[<b>|]", "<script>x</script>", "3 did not pass"):
        assert words in page.text
    assert page.text.index("test_undecided") < page.text.index("test_accepted")
    assert re.search(r"pytest test_gates.py::test_biased --ris-seed \d+", page.text)

    junit = {case.get("name"): case for case in ElementTree.parse("junit.xml").iter("testcase")}
    assert [p.attrib for p in junit["test_biased"].iter("property")] == [
        {"name": "ris BRE", "value": "fails (sampled)"}
    ]

    rows = [line for line in summary.read_text("utf-8").splitlines() if line.startswith("| ")][1:]
    assert ["failed" in row for row in rows] == [True] * 3 + [False] * 4
    assert all(row.count("|") == 4 and "<" not in row for row in rows)


def test_the_plots_show_both_kinds_of_evidence_and_the_fit(certificate, tmp_path):
    figure = certificate.plot()
    assert isinstance(figure, Figure)
    axes = {panel.get_title(): panel for panel in figure.axes}
    assert {"m_2", "Coverage function", "Estimate over anchor, with 95% intervals"} <= axes.keys()
    lines = {line.get_label().split()[0]: line.get_ydata() for line in axes["m_2"].lines}
    for name in ("exact", "sampled,", "slope"):
        assert lines[name] == pytest.approx(math.log(4 / 3), abs=0.02)
    assert len(Page(certificate.report(tmp_path).read_text("utf-8")).plots) == len(axes)


def test_labels_stay_text(tmp_path):
    rarity = {"<b>$x^$": 1e-2, "$\\bad$": 1e-4, "a\x1b[2J": 1e-8}
    found = ris.certify(lambda name: uniform(rarity[name]), rarity, ["BRE"], truth=rarity.get, n=1000)
    page = Page(replace(found, name=MARKUP, replay=MARKUP).report(tmp_path).read_text("utf-8"))
    assert any("<b>$x^$" in plot and "$\\bad$" in plot for plot in page.plots)
    assert "script" not in page.tags
    assert "b" not in Page(found._repr_html_()).tags
    assert "<b>$x^$" in Page(found._repr_html_()).text
    assert "\x1b" not in page.text + repr(found)
    found.plot().savefig(tmp_path / "plot.png")


def test_the_json_is_strict_and_loads_back_equal(certificate, tmp_path):
    empty = ris.certify(lambda e: lambda n, rng: rng.random(n) < e, [1e-20, 1e-40, 1e-80], ["LE", "VRE"], n=100)
    write_report(tmp_path, [certificate, empty], {})
    document = json.loads((tmp_path / "certificates.json").read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 3
    assert {"ris", "numpy", "python"} <= document["versions"].keys()
    assert ris.read_certificates(tmp_path) == [certificate, empty]


def test_a_file_stored_in_format_1_opens_whole(tmp_path):
    stored = ris.read_certificates(STORED)
    outcomes = {(verdict.outcome, verdict.evidence) for found in stored for verdict in found.values()}
    assert outcomes >= {("holds", "proved"), ("holds", "exact"), ("fails", "sampled"), ("inconclusive", "sampled")}
    write_report(tmp_path, stored, {})
    before, after = (json.loads(path.read_text()) for path in (STORED, tmp_path / "certificates.json"))
    for certificate in after["certificates"]:
        assert not any(v.pop("witness") or v.pop("unaudited") for v in certificate["verdicts"].values())
        assert not any(row.pop("variance") or row.pop("work") for row in certificate["points"])
    assert after["certificates"] == before["certificates"]


def test_a_file_stored_in_format_2_opens_whole(tmp_path):
    (stored,) = ris.read_certificates(STORED.with_name("certificates-2.json"))
    witness = stored["LE"].witness
    x = witness.rng().normal(1, 1, (1, int(witness.point)))  # as the two-sided sum draws its steps
    assert int(witness.point) / 2 - x.sum() == pytest.approx(witness.log_y)
    page = Page(stored.report(tmp_path).read_text("utf-8"))
    assert ris.read_certificates(tmp_path) == [stored]
    assert "witnessed" in page.text
    assert any("at least (audit)" in plot for plot in page.plots)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version":1', '"format_version":4', "upgrade ris"),
        ('"format_version":1', '"v":1', "no format_version"),
        ('"outcome":"holds"', '"outcome":"maybe"', "not an outcome"),
        ('"points":', '"pts":', "lacks points"),
        ('"hits":', '"hits":"many","x":', "hits is 'many'"),
        ('"alpha":', '"alpha":NaN,"x":', "NaN"),
        ("{", "", "Extra data"),
    ],
)
def test_a_damaged_file_names_its_fault(tmp_path, old, new, cause):
    (tmp_path / "certificates.json").write_text(STORED.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"certificates.json: .*{cause}"):
        ris.read_certificates(tmp_path)


def test_a_write_that_fails_leaves_the_old_report(certificate, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    certificate.report(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        replace(certificate, name="another").report(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
