import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ris.core.moments import Wanted
from ris.readers import delimited
from ris.readers.tables import read_table

RNG = np.random.default_rng(0)
EPS = np.tile([1e-2, 1e-5], 300)
LOG_Y = np.where(RNG.random(600) < 0.3, -np.inf, np.log(EPS * RNG.random(600)))
CLEAN = "eps,log_y\n" + "".join(f"{e!r},{y!r}\n" for e, y in zip(EPS.tolist(), LOG_Y.tolist(), strict=True))


def numbered(text, mark, corner):
    head, *rows = text.replace("inf", "Inf").splitlines()
    head = corner + ",".join(f'"{name}"' for name in head.split(","))
    return "\n".join([head, *(f'"{i}",{row}' for i, row in enumerate(rows, 1))]).replace(",", mark)


def fortran(text):
    rows = (
        f"  {e:.8E}   {y:.17E}".replace("E", "D").replace("INF", "Infinity") for e, y in zip(EPS, LOG_Y, strict=True)
    )
    return "\n".join(["   EPS     LOG_Y", *rows])


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Résultats – y, eps à 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": re.sub(r"[^,\n]+", lambda m: f'"{m[0].replace(".", ",")}"', CLEAN).encode(),
    "header": CLEAN.replace("eps,log_y", " EPS , Log Y ").encode(),
    "title": ("Run 3, 2026-01-01\nsep=,\n\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n1e-05", "\n\n,\n1e-05").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "write.csv": numbered(CLEAN, ",", '"",').encode(),
    "write.table": numbered(CLEAN, " ", "").encode(),
    "fortran": fortran(CLEAN).encode(),
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "extra column": CLEAN.replace("\n", ',"a, b"\n').encode(),
    "joined files": CLEAN.replace("\n0.01,", "\neps,log_y\n0.01,", 250).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK", 3000)


def summary(path):
    return {eps: (m.n, m.log_mean) for eps, sample in read_table(path, Wanted()).items() if (m := sample.finished())}


def check(path):
    found = summary(path)
    assert sorted(found) == [1e-5, 1e-2]
    for eps, figures in found.items():
        assert figures == pytest.approx((300, np.log(np.exp(LOG_Y[eps == EPS]).mean())), rel=1e-13)


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(SAVED[name])
    check(tmp_path / "t.csv")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(tmp_path / "t.npz", EPS=EPS, y=np.exp(LOG_Y), work=3, comment=np.array(["x"], object))
    check(tmp_path / "t.npz")
    save(tmp_path / "t.npz", y=np.array([1, None]))
    with pytest.raises(ValueError, match="real numbers, not object"):
        summary(tmp_path / "t.npz")


@pytest.mark.parametrize("line", [3, 501])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.01,NaN", "'NaN', not a number"),
        ("0.01,NA", "'NA', not a number"),
        ("0.01,", "the cell of log_y is empty"),
        ("0.01", "1 cells"),
        ("0.01,-3,5", "decimal mark"),
        ("0.01,inf", "log_y is inf"),
        ('0.01,"-3,5"', "both points and commas"),
        ("1e-400,-3", "too small"),
        ("0.01,********", "not a number"),
        ("#DIV/0!,-3", "not a number"),
        ("#N/A,-3", "not a number"),
        ("#####,-3", "not a number"),
    ],
)
def test_a_bad_row_is_named(tmp_path, line, row, cause):
    lines = CLEAN.splitlines()
    lines[line - 1] = row
    (tmp_path / "t.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"line {line}: .*{re.escape(cause)}"):
        summary(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("eps,y\n", "no rows"),
        ("a,b\n1,2", "no header"),
        ("y,log_y\n1,0", "both y and log_y"),
        ("y,Y\n1,0", "two columns"),
        ("eps,y\n1,0,5\n1,0,7", "not a row name"),
        ("eps,y,truth\n1,1,0.5\n1,0,0.6", "truth differs"),
    ],
)
def test_an_ambiguous_file_is_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        summary(tmp_path / "t.csv")


@given(
    st.lists(st.floats(-1e100, 1e100).filter(lambda y: not 0 < abs(y) < 1e-100), min_size=1), st.sampled_from(",;\t |")
)
def test_round_trips(tmp_path, values, mark):
    (tmp_path / "t.txt").write_text(f"eps{mark}y\n" + "".join(f"1{mark}{y!r}\n" for y in values * 40))
    moments = read_table(tmp_path / "t.txt", Wanted())[1].finished()
    assert moments.n == 40 * len(values)
    assert moments.mean * np.exp(moments.shift) == pytest.approx(np.mean(values), abs=1e-12 * np.abs(values).max())


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(SAVED)), st.floats(0, 1), st.sampled_from([b'"', b"\0", b",", b"\xff", b"x", b"\n", b" "])
)
def test_damage_never_drops_a_row_silently(tmp_path, name, where, junk):
    at = int(where * len(SAVED[name]))
    (path := tmp_path / "t.csv").write_bytes(SAVED[name][:at] + junk + SAVED[name][at:])
    try:
        rows = sum(n for n, _ in summary(path).values())
    except ValueError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
    else:
        assert rows == 600


def test_no_row_is_lost_at_the_head_of_a_single_column(tmp_path):
    (path := tmp_path / "t.txt").write_text("log_y\n-----\n" + "-Inf\n" * 1500 + "-3.5\n")
    moments = read_table(path, Wanted())[None].finished()
    assert (moments.n, moments.hits) == (1501, 1)
    path.write_text("log_y\nNaN\n-3.5\n")
    with pytest.raises(ValueError, match="line 2: log_y is 'NaN'"):
        read_table(path, Wanted())
