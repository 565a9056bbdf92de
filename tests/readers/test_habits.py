"""One small file for each rule by which the readers tell what a file means."""

import gzip
import io
import tarfile
import zipfile

import pytest

MATRIX = "0 0.25 0.75\n0 1 0\n0 0 1\n"
TRA = "3 2\n0 1 0.25\n0 2 0.75\n"
DRN = "@type: DTMC\n@nr_states\n3\n@model\nstate 0\n1 : 0.25\n2 : 0.75\nstate 1\nstate 2\naction 0\n"
SOURCE = "dtmc\nmodule m\nx : [0..2];\n[] x=0 -> 0.25 : (x'=1) + 0.75 : (x'=2);\nendmodule\n"
LATE = "run,y,note\n" + "a,2,b\n" * 300  # what follows these rows goes to pandas first


def from_a_mac(kind):
    """An archive with the resource fork that macOS puts beside a file."""
    packed = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("__MACOSX/._m.tra", "fork")
            archive.writestr("m.tra", TRA)
    else:
        with tarfile.open(fileobj=packed, mode="w") as archive:
            for name, data in ("._m.tra", b"fork"), ("m.tra", TRA.encode()):
                member = tarfile.TarInfo(name)
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


# The command's arguments, what the file holds, and the value or the cause of the refusal.
CHAINS = {
    "compressed twice": ("m.tra.gz --target 1", gzip.compress(gzip.compress(TRA.encode())), 0.25),
    "a zip from a Mac": ("m.tra.zip --target 1", from_a_mac("zip"), 0.25),
    "a tar from a Mac": ("m.tra.tar --target 1", from_a_mac("tar"), 0.25),
    "utf-32": ("m.tra --target 1", TRA.encode("utf-32"), 0.25),
    "the end mark of DOS": ("m.drn --target 1", DRN + "\x1a", 0.25),
    "a workbook": ("m.xls --target 1", b"\xd0\xcf\x11\xe0\0\0", "a workbook; save it as CSV"),
    "PRISM's counts under any name": ("m.txt --target 1", TRA, 0.25),
    "a swap is no counts": ("m.txt --target 1", "0 1\n1 0", 1),
    "rates in a .tsv are no counts": ("m.tsv --target 1", "0\t3\n2\t0", 1),
    "a model under any name": ("m.txt --target x=1", SOURCE, 0.25),
    "DRN under its source's name": ("m.pm --target 1", DRN, 0.25),
    "PRISM's MATLAB export": ("m.tra --target 1", "P = sparse(3,3);\nP(1,2)=1;", "MATLAB export"),
    "a comment is no section": ("m.tra --target 1", "# states count from 0\n" + TRA, 0.25),
    "an initial state": ("m.tra --target 2", "3 2\n- 1 -\n1 0 0.75\n1 2 0.25", 0.25),
    "a rate in thousands": ("m.tra --target 1", "3 2\n0 1 1,500\n0 2 1", "between thousands"),
    "a state in thousands": ("m.tra --target 1", "3 1\n0 1,000 1", "a whole number"),
    "Fortran's long exponents": ("m.txt --target 1", "0 2.5-100 7.5-100\n0 1 0\n0 0 1", 0.25),
    "fractions": ("m.csv --target 1", "0,1/4,3/4\n0,1,0\n0,0,1", 0.25),
    "decimal commas between spaces": ("m.txt --target 1", MATRIX.replace(".", ","), 0.25),
    "a quotation mark in a comment": ("m.csv --target b", '# the "new one\nfrom,to,p\na,b,0.25\na,"c",0.75', 0.25),
    "a rule": ("m.txt --target 1", "from|to|p\n---|---|---\n0|1|0.25\n0|2|0.75", 0.25),
    "a comment with from and to": ("m.txt --target 1", "# from row to column with rate\n" + MATRIX, 0.25),
    "a comment with from": ("m.txt --target 1", "# from the paper\n" + MATRIX, 0.25),
    "a title with from": ("m.txt --target down", "From the paper\nup down safe\n" + MATRIX, 0.25),
    "a note that one row lacks": ("m.csv --target 1", "from,to,p,note\n0,1,0.25\n0,2,0.75,new", 0.25),
    "lists joined": ("m.csv --target 1", "from,to,p\n0,1,0.25\nfrom,to,p\n0,2,0.75", 0.25),
    "a comma in a note": ("m.txt --target 1", "0 0.25 0.75\n0 1 0 down, for ever\n0 0 1", 0.25),
    "a note that runs on": ("m.csv --target 1", "0,0.25,0.75,,a\n0,1,0,,long\n0,0,1,,note\n,,,,indeed", 0.25),
    "a code fence": ("m.csv --target 1", "```\nfrom,to,p\n0,1,0.25\n0,2,0.75\n```", 0.25),
    "a semicolon in a note": ("m.csv --target 1", "0,0.25,0.75,,a;b\n0,1,0\n0,0,1", 0.25),
    "a total in a list": ("m.csv --target b", "from,to,p\na,b,1\nTotal,b,1", "not 'Total'"),
    "a banner from a spreadsheet": ("m.mtx --target 1", "%%MatrixMarket,matrix,array,real,general\n2,2\n0\n0\n1\n1", 1),
    "a pasted system": ("s.toml", "[[component]]\ncount\xa0= 2\nneed = 1\nfailure_rate = 1\nrepair_rate = 3", 0.25),
    "R's numbered rows": ("m.txt --target b", '"a" "b" "c"\n"7" 0 0.25 0.75\n"9" 0 1 0\n"4" 0 0 1', 0.25),
}
TABLES = {
    "unbreakable spaces": ("t.txt", '"eps"\xa0"y"\n1\xa01\n1\xa03', 2),
    "a far note is no row name": ("t.csv", "y,k\n1,7,,new\n3,7", 2),
    "a near note is no row name": ("t.csv", "eps,y\n1,1,new\n1,3", 2),
    "a fraction is no row name": ("t.csv", "eps,y\n0.1,0,5\n0.2,0,7", "the decimal mark"),
    "every row is a total": ("t.csv", "kind,y\ntotal,1\ntotal,3", 2),
    "a mean in the margin": ("t.csv", ",y\n,1\n,3\nMean,2", "labelled 'Mean'"),
    "a total named on its right": ("t.csv", "eps,y\n1,1\n1,3\n1,4,Total", "labelled 'Total'"),
    "a comment after a row": ("t.csv", "y,who\n1,Ann\n3,Bo,# new", 2),
    "cells pushed along": ("t.csv", "y,day\n1,Mon\n2,5,Tue", "3 cells"),
    "a percentage split": ("t.csv", "eps,y\n1,2\n1,3,5%", "3 cells"),
    "quotations that stay open": ("t.csv", LATE.replace("a,2,b\n", 'a,2,"b\n', 1) + 'a,2,"b\n', 2),
    "a late inch": ("t.csv", LATE + 'a,1,5" pipe\na,3,b\n', 2),
    "a late comment": ("t.csv", LATE + "#a,9,b\n", 2),
    "a late short row": ("t.csv", LATE + "a,2,b\na,9\n", "line 303: there are 2 cells"),
    "late rows in quotation marks": ("t.csv", LATE + 'a,2,"\na,9,b\na,9,"\n', "holds whole rows"),
    "prose under the header": ("t.txt", "eps y\nmade by Ann\n1 1\n1 3", 2),
    "MATLAB's comment": ("t.txt --columns eps,y", "% 7 8 9\n1 1\n1 3", 2),
    "a first draw of 0": ("t.txt --columns y", "0\n4", 2),
    "a bad first row": ("t.csv --columns eps,y", "1,too,wide\n1,1\n1,3", "the first row has 3"),
    "both marks in a number": ("t.csv", "eps;y\n1;1.234,5", "without marks between thousands"),
    "mostly words": ("t.csv --columns skip,skip,y", "a,b,1\na,b,3", 2),
    "too few names": ("t.csv --columns eps,y", "a,1,1\na,1,3", "the first row has 3"),
    "eps with rounding": ("t.csv", "eps,y\n0.3,1\n0.30000000000000004,3", 2),
}
CASES = {name: ("exact", *case) for name, case in CHAINS.items()}
CASES |= {name: ("diagnose", *case) for name, case in TABLES.items()}


@pytest.mark.parametrize("case", CASES)
def test_a_file_is_read_as_it_was_meant(tmp_path, ris_command, case):
    command, arguments, content, expected = CASES[case]
    name, *options = arguments.split()
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    status, result = ris_command(command, tmp_path / name, *options)
    if isinstance(expected, str):
        assert status == 2
        assert expected in result
    else:
        assert status == 0, result
        assert result["value"] == pytest.approx(expected)
