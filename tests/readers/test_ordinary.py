"""Files as R, pandas, NumPy, Fortran, MATLAB and spreadsheets write them, read through the command."""

from pathlib import Path

import numpy as np
import pytest

from ris.cli import main
from ris.core.moments import Wanted
from ris.readers import delimited
from ris.readers.tables import read_table

ORDINARY = Path(__file__).parent / "ordinary"
SUM = 0.0229141345340759 + 0.0363283115997911 + 0.00806727724149823  # of y, in each table there


@pytest.fixture
def run(tmp_path, ris_command, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK", 700)

    def on_text(command, text, options="", name="f.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return ris_command(command, tmp_path / name, *options.split())

    return on_text


@pytest.mark.parametrize(
    ("command", "value"),
    [
        ("exact edges-from-1.csv --target 4", 1e-4),
        ("exact edges-hash-header.csv --target 1 --avoid 2", 0.01),
        ("exact edges-savetxt.csv --target 3 --avoid 0 --start 1", 1e-4 / 0.9901),
        ("diagnose pandas-space.txt", SUM / 5),
        ("diagnose fortran-hash-header.dat", SUM / 5),
        ("diagnose r-log-l-na.csv", SUM / 5),
        ("diagnose matlab-writematrix.csv --columns eps,y,truth", SUM / 6),
    ],
)
def test_what_other_programs_wrote(ris_command, command, value):
    verb, name, *options = command.split()
    assert ris_command(verb, ORDINARY / name, *options)[1]["value"] == pytest.approx(value, rel=1e-12)


def table(head, row, special=None, rows=400):
    """Draws that are 0.25 and 0.75 in turn. The special form is that of rows 0 and 300."""
    forms = (special if special and i in (0, 300) else row for i in range(rows))
    return head + "".join(form.format(i=i, j=i % 7, y=0.25 + i % 2 / 2) + "\n" for i, form in enumerate(forms))


TABLES = {
    "index from 0": (table("eps\ty\n", "{i}\t0.1\t{y}"), ""),
    "index that restarts": (table(" eps y\n", "{j} 0.1 {y}"), ""),
    "gaps between spaces": (table(" eps y truth\n", "{i} 0.1 {y} 0.5", "{i} 0.1 {y} "), ""),
    "right-aligned": (table(" eps    y\n", "0.01 {y}"), ""),
    "matlab comment": (table("% eps y\n", "0.1 {y}"), ""),
    "line breaks": (table('"run\nname",eps,y\n', '"a, b\nc ""d""",0.1,{y}'), ""),
    "a line break at the end": (table("eps,y,note\n", "0.1,{y},", '0.1,{y},"see\n\nday 5, y"'), ""),
    "an inch": (table("eps,y,note\n", "0.1,{y},", '0.1,{y},a 5" pipe'), ""),
    "notes in a padded sheet": (table("eps,y,,,\n", "0.1,{y},,,", "0.1,{y},,Total,12") + ",,,mean y,0.5\n", ""),
    "notes with no heading": (table("eps,y\n", "0.1,{y}", "0.1,{y},check y"), ""),
    "a note in the header": (table("eps,y,,by Ann\n", "0.1,{y}"), ""),
    "a note that says max": (table("eps,y,note\n", "0.1,{y},", "0.1,{y},max"), ""),
    "gaps": (table("eps,y,truth,log_l,work\n", "0.1,{y},NA,,nan", "0.1,{y},0.5,-1,3"), ""),
    "no header": (table("Run three\n", "{i};0.1;{y}"), "--columns skip,eps,y"),
    "other headings": (table('"","p","est"\n', '"{i}",0.1,{y}'), "--columns eps,y"),
    "other headings over row names": (table('"p" "est"\n', '"{i}" 0.1 {y}'), "--columns eps,y"),
    "numbered headings": (table("0,1\n", "0.1,{y}"), "--columns eps,y"),
    "picked by name": (table("y,log_y,eps\n", "{y},7,0.1"), "--columns eps,y"),
    "joined under other headings": (table("p,est\n", "0.1,{y}", rows=200) * 2, "--columns eps,y"),
}


@pytest.mark.parametrize("name", TABLES)
def test_an_ordinary_table(run, name):
    status, result = run("diagnose", *TABLES[name])
    assert status == 0, result
    assert (result["n"], result["value"]) == (400, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (table("run,y\n", "{i},{y}") + "Total,200\n", "", "line 402: the row is labelled 'Total'"),
        (table("run,y\n", "r{i},{y}") + "Mean,0.5\n", "", "labelled 'Mean'"),
        (table("y,who\n", "{y},Ann") + "200,Grand Total\n", "", "labelled 'Grand Total'"),
        (table("y\n", "{y}") + "200\n", "", "sum of those above"),
        (table("", "0.1,{y}"), "", "--columns eps,y,truth"),
        (table("", "0.1,{y},1"), "--columns eps,y", "names 2 columns"),
        (table("", "0.1,{y}", "0.1,oops"), "--columns eps,y", "line 1: y is 'oops'"),
        (table("y,eps,x\n", "{y},0.1,1"), "--columns eps,y,truth", "the file's order"),
        ('y,note\n1,"\n2,x\n3,"\n', "", "holds whole rows"),
        ('eps,y\n1,"1,234"\n1,"2,500"\n', "", "between thousands"),
        ('y\n1\n""\n2\n', "", "line 3: the cell is empty"),
        ("y\n0\n1e-400\n3e-320\n", "", "give log_y"),
    ],
    ids=lambda value: value[-24:],
)
def test_an_ambiguous_table(run, text, options, cause):
    status, error = run("diagnose", text, options)
    assert status == 2
    assert cause in error


def test_tiny_draws_and_long_decimals(run):
    result = run("diagnose", "y\n1.2e-319\n1e-400\n1\n3\n")[1]
    assert (result["hits"], result["value"]) == (4, pytest.approx(1))
    long = run("diagnose", "y\n" + "0.000000000000000000012\n" * 1000)[1]
    assert long["value"] == pytest.approx(1.2e-20, rel=1e-13, abs=0)


def test_a_column_with_gaps_supports_no_claim(tmp_path):
    (path := tmp_path / "t.csv").write_text("eps,y,log_l,work\n1,0,NA,2\n1,1,0,2\n2,0,0,\n2,1,0,2\n")
    first, second = (sample.finished() for sample in read_table(path, Wanted(audit=True, likelihood=True)).values())
    assert (first.likelihood, second.work) == (None, None)
    assert (first.work.n, second.likelihood.n) == (2, 2)


def test_the_columns_are_named(run):
    assert run("diagnose", "ϵ,Y,exact\n1,2,3\n1,3,3")[1]["notes"] == ["Columns used: 'ϵ' as eps, y. Ignored: 'exact'."]
    named, pooled = run("diagnose", "p,y\n1,2\n2,3")[1]["notes"]
    assert "Ignored: 'p'" in named
    assert "all rows are one run" in pooled
    assert "Ignored: 'p'" in run("certify", "p,y\n1,2\n2,3", "--claim BRE")[1]


def sweep(seed, heading, share=1.0, known=1.0):
    """Uniform draws whose mean is that share of the truth, which is given from ``known`` up."""
    rng = np.random.default_rng(seed)
    rows = ((e, y) for e in (1e-2, 1e-4, 1e-8, 1e-16) for y in share * e * rng.uniform(0.9, 1.1, 2000))
    return f"eps,y,{heading}\n" + "".join(f"{e},{y},{e if e >= known else 'NA'}\n" for e, y in rows)


def test_an_unanchored_table_does_not_look_like_a_pass(run, tmp_path, capsys, monkeypatch, ris_seed):
    monkeypatch.setattr(delimited, "CHUNK", 1 << 20)
    text = sweep(ris_seed, "exact", share=0.5, known=0)
    status, result = run("certify", text, "--claim BRE")
    assert (status, result["anchored"]) == (0, False)
    assert next(iter(result.values())).startswith("Bias was not checked")
    assert main(["certify", str(tmp_path / "f.csv"), "--claim", "BRE", "--report", str(tmp_path)]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "index.html").read_text("utf-8")
    assert printed.startswith("Bias was not checked")
    assert "Ignored: 'exact'" in printed
    assert page.index("Bias was not checked") < page.index("1 certificate") < page.index("Ignored: &#x27;exact")
    assert "Every verdict is as claimed" not in page
    status, result = run("certify", text, "--claim BRE --require-anchor")
    assert (status, result["verdicts"]["BRE"]["outcome"]) == (3, "inconclusive")
    assert run("certify", text, "--claim BRE --require-anchor --columns eps,y,truth")[0] == 1


def test_a_truth_at_the_mild_points_is_an_anchor(run, monkeypatch, ris_seed):
    monkeypatch.setattr(delimited, "CHUNK", 1 << 20)
    status, result = run("certify", sweep(ris_seed, "truth", known=1e-4), "--claim BRE --require-anchor")
    assert (status, [point["anchor"] for point in result["points"]]) == (0, ["truth", "truth", None, None])


@pytest.mark.parametrize(
    ("name", "text", "target"),
    [
        ("f.csv", '"from" "to" "value"\n"1" 1 1e+05 0.25\n"2" 1 3 0.75', "100000"),
        ("f.csv", " from to p\n0 0 1 0.25\n1 0 2 0.75", "1"),
        ("f.csv", "% From State\tTo State\tRate\n1.0D0\t2.0D0\t1.0D0\n1\t3\t3", "2"),
        ("f.csv", "from|to|p\nall up|down|0,25\nall up|safe|0,75", "Down"),
        ("f.csv", "from,to,p\nsource,target,0.25\nsource,sink,0.75", "target"),
        ("f.csv", "from,to,p\nup,2,0.25\nup,0,0.75", "2 --start up"),
        ("f.csv", 'from,to,p,,\n0,1,0.25,,"checked\nby Ann"\n0,2,0.75,,\n,,,,more', "1"),
        ("f.csv", ",up,down,safe\nup,0,0.25,0.75,,a note\ndown,0,1,0\nsafe,0,0,1", "down"),
        ("f.csv", ",source,target,sink\nsource,0,0.25,0.75\ntarget,0,1,0\nsink,0,0,1", "target"),
        ("f.csv", "up,down,safe\n0,0.25,0.75\n0,1,0\n0,0,1", "down"),
        ("f.csv", '"1" "2" "3"\n"1" 0 0.25 0.75\n"2" 0 1 0\n"3" 0 0 1', "2"),
        ("f.csv", "state,0,1,2\n0,0,0.25,0.75\n1,0,1,0\n2,0,0,1", "1"),
        ("f.csv", ",0,1,2\n0,0,0.25,0.75\n1,0,1,0\n2,0,0,1", "1"),
        ("f.csv", "0,1,2\n0,0.25,0.75\n0,1,0\n0,0,1", "1"),
        ("f.csv", ",,,\n,0,0.25,0.75\n,0,1,0\n,0,0,1", "1"),
        ("f.csv", "0,1,3\n0,1,0\n0,0,1", "1"),
        ("f.txt", "  0.0D0 2.5D-1 7.5D-1\n  0.0D0 1.0D0 0.0D0\n  0.0D0 0.0D0 1.0D0", "1"),
        ("f.tra", "3;2\n0;1;0,25\n0;2;0,75", "1"),
        ("f.tra", "# TRANSITIONS (DTMC)\n3, 2\n0.0, 1.0, 2.5D-1\n0, 2, 0.75", "1"),
        ("f.tra", "3 2,\n0 1 1/4,\n0 2 0.75,", "1"),
        ("f.tra", "DTMC\n1 2 0.25\n1 3 0.75", "2"),
        (
            "f.drn",
            "@TYPE: dtmc\n@NR_STATES\n3\n@MODEL\n"
            "STATE 0\nACTION 0\nSTATE 1 INIT\n0 : 0.75\n2 : 0,25\nSTATE 2 END\nACTION 0",
            "end",
        ),
    ],
)
def test_an_ordinary_chain(run, name, text, target):
    status, result = run("exact", text, f"--target {target}", name)
    assert status == 0, result
    assert result["value"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("0,1,0.01\n0,2,0.99\n1,2,1", "--target 1", "a matrix or a list"),
        ("0,1,0.01\n0,2,0.99\n1,2,1\n2,2,1", "--target 1", "needs the header from,to,value"),
        ("from,to,p\n1,2,0.5\n1,3,0.5", "--target 2 --start 0", "the states are 1 to 3"),
        ("from,to,p\n1,2,0.5\n1,0,0.5", "--target 2", "give the start with --start"),
        ("from,to,p\n0,1.5,1", "--target 1", "a whole number"),
        ("from,to,p\nup,down,1", "--target 1", "unknown state '1'"),
        ("from,to,p\nup,Worn,1\nworn,down,1", "--target down", "one state?"),
        ("from,to,p\nup,down,NA\nup,safe,1", "--target safe", "line 2: 'NA' is not a number"),
        ("from;to;rate\n0;1;1.500\n0;2;0,5", "--target 1", "both points and commas"),
        (",0,0,0\n1,0,1,0\n0,1,0,1\n0,0,0,1", "--target 1", "the first entry is empty"),
        (",V1,V2\n1,0,1\n2,1,0\n3,0,0", "--target 1", "not square"),
        ("V1,V2,V3,\n0.0,0.5,0.5,1\n0.5,0,0.5,2\n0.1,0,0.9,3", "--target 1", "not square"),
        ("b,a,state\n1,0,a\n1,0,b", "--target 1", "different orders"),
        (",a,b,Total\na,0,1,1\nb,0,1,1\nTotal,0,2,2", "--target b", "labelled 'Total'"),
    ],
)
def test_an_ambiguous_chain(run, text, options, cause):
    status, error = run("exact", text, options)
    assert status == 2
    assert cause in error


def test_states_that_are_named_alike_get_a_note(run):
    result = run("exact", "from,to,p\nUP,down,1\nup,safe,1", "--target down")[1]
    assert any("'UP' and 'up' were read as two states" in note for note in result["notes"])


def test_a_system_in_capitals(run):
    text = "[[Component]]\nName = 'a'\nCOUNT = 2\nNeed = 1\nFailure_Rate = 0.01\nRepair_Rate = 2\n"
    assert run("exact", text, name="s.txt")[1]["value"] == pytest.approx(0.01 / 2.01)


@pytest.mark.parametrize(("name", "text"), [("m.drn", "@type: DTMC\n"), ("m.csv", "from,to,value\n0,1,1")])
def test_certifying_a_model_says_what_to_give(run, name, text):
    status, error = run("certify", text, "--claim BRE", name)
    assert status == 2
    assert "is a model" in error
    assert "--sweep p=" in error
