import bz2
import gzip
import json
import lzma
import math
import tarfile
import tracemalloc
import warnings
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ris
from ris.readers.numerals import evaluate
from tests.markov.test_chain import fractions, solve, weights


def edges(p):
    return [(i, j, value) for i, row in enumerate(p) for j, value in enumerate(row) if value]


def prism(p):
    return f"# Transitions (DTMC)\n{len(p)} {len(edges(p))}\n" + "".join(f"{i} {j} {v}\n" for i, j, v in edges(p))


def prism_rows(p):
    rows = (" ".join([str(i), *(f"{float(v)}:{j}" for j, v in enumerate(row) if v)]) for i, row in enumerate(p))
    return "\n".join([f"{len(p)} {len(edges(p))}", *rows])


def storm(p):
    return "dtmc\n" + "".join(f"{i} {j} {float(v)}\n" for i, j, v in [*edges(p), (len(p) - 1, 0, 0)])


def drn(p, form="{}", parameters=""):
    head = f"// a comment\n@type: DTMC\n@parameters\n{parameters}\n@reward_models\n\n@nr_states\n{len(p)}\n@model\n"
    rows = ("".join(f"\t\t{j} : {form.format(v)}\n" for j, v in enumerate(row) if v) for row in p)
    return head + "".join(f'state {i} [0, 1] "two words"\n\taction 0\n{row}' for i, row in enumerate(rows))


def matrix_market(p):
    head = f"%%MatrixMarket matrix coordinate real general\n%\n{len(p)} {len(p)} {len(edges(p))}\n"
    return head + "".join(f"{i + 1} {j + 1} {float(v)}\n" for i, j, v in edges(p))


def csv(p):
    return "\n".join(",".join(str(float(v)) for v in row) for row in p)


def r_csv(p):
    rows = (f'"{i + 1}";' + row.replace(",", ";").replace(".", ",") for i, row in enumerate(csv(p).split()))
    return "\r\n".join(['"";' + ";".join(f'"V{j}"' for j in range(len(p))), *rows])


WRITERS = [
    ("m.tra", prism),
    ("m.tra", prism_rows),
    ("m.tra", storm),
    ("m.drn", drn),
    ("m.mtx", matrix_market),
    ("m.csv", csv),
    ("m.csv", r_csv),
]
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]
SMALL = fractions([[1, 0, 0, 0], [5, 1, 3, 1], [0, 2, 0, 6], [0, 0, 0, 1]])


def value(path, target=(3,), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ris.exact(ris.read_model(path, target, [0], start=1, **options)).value


@settings(max_examples=150)
@given(weights(), st.sampled_from(WRITERS), st.sampled_from(PACKERS), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_round_trips(tmp_path, rows, writer, pack, encoding):
    (path := tmp_path / writer[0]).write_bytes(pack(writer[1](fractions(rows)).encode(encoding)))
    assert value(path, [len(rows) - 1]) == pytest.approx(float(solve(fractions(rows))), rel=1e-10, abs=0)


@settings(max_examples=400)
@given(st.sampled_from(WRITERS), st.sampled_from(PACKERS), st.floats(0, 1), st.integers(0, 30), st.binary(max_size=3))
def test_damage_gives_a_probability_or_a_clear_error(tmp_path, writer, pack, where, cut, junk):
    """Damage can make another valid file. Where the format has the redundancy to tell, the value must be right."""
    data = pack(writer[1](SMALL).encode())
    at = int(where * len(data))
    (path := tmp_path / writer[0]).write_bytes(data[:at] + junk + data[at + cut :])
    try:
        found = value(path)
    except ValueError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
    else:
        assert found == pytest.approx(float(solve(SMALL))) if pack is not bytes else 0 <= found <= 1


@pytest.mark.parametrize("writer", [WRITERS[i] for i in (0, 3, 4)])
def test_a_file_cut_anywhere_is_right_or_refused(tmp_path, writer):
    text, path, refused = writer[1](SMALL), tmp_path / writer[0], 0
    for end in range(len(text)):
        path.write_text(text[:end])
        try:
            assert value(path) == pytest.approx(float(solve(SMALL)))
        except ValueError:
            refused += 1
    assert refused > 0.85 * len(text)


def test_parameters_and_a_tar_archive(tmp_path):
    (plain := tmp_path / "m.drn").write_text(drn(SMALL, "(-1 * (p+(-1)))/(1) * 2^2 * {}", "p "))
    with tarfile.open(tmp_path / "m.drn.gz", "w:gz") as archive:
        archive.add(plain, "m.drn")
    assert value(tmp_path / "m.drn.gz", parameters={"p": "3/4"}) == pytest.approx(float(solve(SMALL)))
    with pytest.raises(ValueError, match="give p a value"):
        value(plain)


@pytest.mark.parametrize(
    ("text", "expected"), [("-2^2", -4), ("2^-1", 0.5), ("2^3^2", 512), ("1-2-3", -4), ("8/2/2*p", 6), ("1e-2", 0.01)]
)
def test_arithmetic(text, expected):
    assert float(evaluate(text, {"p": Decimal(3)})) == expected


@pytest.mark.parametrize(
    "text", ["__import__('os')", "1/0", "9^9^9", "(" * 200 + "1" + ")" * 200, "1 2", "(1", "", "nan"]
)
def test_bad_arithmetic(text):
    with pytest.raises(ValueError, match=r"not a|zero|power|nested|incomplete"):
        evaluate(text, {})


def test_a_probability_below_the_range_of_floats(tmp_path):
    (path := tmp_path / "m.tra").write_text("dtmc\n0 1 1e-5000\n0 2 1")
    assert ris.exact(ris.read_model(path, [1], start=0)).log_value == pytest.approx(-5000 * math.log(10))


@pytest.mark.parametrize(
    "labels", ['0="init" 1="end" 2="never"\n1: 0\n3: 1\n', "#DECLARATION\ninit end never\n#END\n1 init\n3 end"]
)
def test_labels_beside_the_file_give_the_start(tmp_path, ris_command, labels):
    (path := tmp_path / "m.v1.tra.gz").write_bytes(gzip.compress(prism(SMALL).encode()))
    (tmp_path / "m.v1.lab").write_text(labels)
    assert ris_command("exact", path, "--target", "end")[1]["value"] == pytest.approx(float(solve(SMALL)))
    assert ris_command("exact", path, "--target", "never")[1] == {"value": 0, "log_value": None, "notes": []}
    assert ris_command("exact", path, "--target", "!never")[1]["value"] == 1
    assert "did you mean end" in ris_command("exact", path, "--target", "ends")[1]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.tra", "dtmc\n0 0 0.5\n0 1 0.499", "state 0 sums to 0.999,"),
        ("m.tra", "# Transitions (DTMC)\n3 3\n0 0 0.3\n0 1 0.7\n0 2 1.0", "state 0 sums to 2,"),
        ("m.tra", "mdp\n0 0 1 1", "MDP"),
        ("m.tra", "2 2 2\n0 0 1 1", "MDP"),
        ("m.tra", "2 1\n0 1 [0.4,0.6]", "interval model"),
        ("m.tra", "2 1\n0 1 -1", "line 2: '-1' is negative"),
        ("m.tra", "2 1\n0 2 1", "line 2: there is no state 2"),
        ("m.tra", "1000000000000 1\n0 1 1", "declares 1,000,000,000,000 states"),
        ("m.drn", "@type: MDP\n", "MDP"),
        ("m.drn", "@type: DTMC\n@value_type: double-interval\n", "interval model"),
        ("m.drn", drn(SMALL).replace('"two words"', "init"), "choose one with --start"),
        ("m.csv", "0,1\n1,", "line 2"),
        ("m.csv", "0,1\n1,0\n1,0", "2 columns, and more rows"),
        ("m.csv", ",b,a\na,0,1\nb,1,0", "different orders"),
        ("m.csv", "from,to,value\n0,1,0.5\n#REF!,2,0.5", "line 3"),
        ("m.jani", '{"jani-version": 1}', "JANI"),
    ],
)
def test_refusals(tmp_path, ris_command, name, text, message):
    (tmp_path / name).write_text(text)
    status, error = ris_command("exact", tmp_path / name, "--target", "1")
    assert status == 2
    assert message in error


def test_rates_are_reported_where_the_format_is_silent(tmp_path):
    (path := tmp_path / "m.tra").write_text("3 2\n0 1 0.003\n0 2 0.001")
    with pytest.warns(UserWarning, match="read as rates"):
        assert ris.exact(ris.read_model(path, [1], start=0)).value == pytest.approx(0.75)


def test_declared_states_allocate_nothing(tmp_path):
    (path := tmp_path / "m.tra").write_text("2000000000 2\n1 1999999999 0.25\n1 0 0.75")
    assert value(path, [1999999999]) == pytest.approx(0.25)
    tracemalloc.start()
    value(path, [1999999999])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e7


def test_a_compression_bomb_is_refused(tmp_path):
    (path := tmp_path / "m.drn.gz").write_bytes(gzip.compress(b"\n" * (1 << 22)) * 30)
    with pytest.raises(ValueError, match="compressed size"):
        value(path)


def listed(states):
    return ",".join(map(str, states)) if isinstance(states, list) else states


def test_the_files_that_prism_and_storm_write(reference_data, ris_command):
    folder = reference_data / "formats"
    for case in json.loads((folder / "index.json").read_text())["cases"]:
        for query in case["queries"]:
            options = [
                f"--{key}={listed(query[key])}" for key in ("start", "target", "avoid") if query[key] is not None
            ]
            options += [f"--set={name}={given}" for name, given in query.get("parameters", {}).items()]
            options += [f"--labels={folder / name}" for name in case["files"] if name.endswith(".lab")]
            found = ris_command("exact", folder / case["files"][0], *options)[1]
            assert found["value"] == pytest.approx(float(query["value"]), rel=1e-9, abs=0), case["name"]


def test_the_benchmark_chains(reference_data, ris_command):
    for case in json.loads((reference_data / "chains/index.json").read_text())["chains"]:
        for setting, expected in case.get("storm_exact_by_parameter", {None: case["reference"]}).items():
            options = [
                reference_data / "chains" / case["file"],
                *([f"--set={case['parameter']}={setting}"] if setting else []),
            ]
            for command in ["exact", "estimate"][: 1 + (Fraction(expected) < 0.01)]:
                assert ris_command(command, *options)[1]["value"] == pytest.approx(float(expected), rel=1e-9, abs=0), (
                    case["file"]
                )


@pytest.mark.parametrize(
    "text",
    [
        "from,to,value\n0,1,0.25\n0,2,0.75",
        "To,Rate,From\n1,1,0\n2,3,0",
        "sep=;\nA queue\nsource;next;p\n0.0;1.0;0,25\n0.0;2.0;0,75",
        ",from,to,prob,note\n7,0,1,0.25,checked\n8,0,2,0.75,",
        "i,j,k\n0,0.25,0.75\n0,1,0\n0,0,1",
    ],
)
@pytest.mark.filterwarnings("ignore:The file does not say")
def test_a_csv_header_says_which_column_is_which(tmp_path, text):
    (path := tmp_path / "m.csv").write_text(text)
    assert ris.exact(ris.read_model(path, 1, start=0)).value == pytest.approx(0.25)


RATES = '# Transitions (CTMC)\n3 2\n0 1 2\n1 2 4\n\n# Labels\n0="init" 1="end"\n0: 0\n2: 1\n'
IN_STATES = '# Reward structure "cost"\n# State rewards\n3 2\n0 1.5\n1 1\n'
ON_EDGES = '# Reward structure "cost"\n# Transition rewards\n3 1\n1 2 0.25\n'


@pytest.mark.parametrize(
    "files",
    [
        {"m.pexp": "\n".join([RATES, IN_STATES, ON_EDGES])},
        {"m.pexp": "\n".join([RATES, IN_STATES.replace("cost", "other"), ON_EDGES, IN_STATES]).replace("\n", "\n\n")},
        {"m.tra": RATES, "m.srew": IN_STATES, "m.trew": ON_EDGES},
        {"m.tra": RATES, "m.srew": "3 2\n0 1.5\n1 1", "m.trew": ON_EDGES},
        {"m.tra": RATES, "m.srew": IN_STATES, "m.TREW": "3;1\n1;2;0,25"},
        {"m.tra": RATES, "m.srew": IN_STATES.replace("1.5", "1.5D0,"), "m.trew": ON_EDGES},
    ],
)
def test_prisms_rewards(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    model = ris.read_model(tmp_path / next(iter(files)), property='R{"cost"}=? [ F "end" ]')
    assert ris.exact(model).value == pytest.approx(1.5 / 2 + 1 / 4 + 0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"m\.srew: expected the numbers"),
        ("4 1\n0 1", "for 4 states"),
        ("3 2\n0 1", "declares 2 rewards but lists 1"),
        ("3 1\n0 1 1", "line 2: expected a state and its reward"),
        ("3 1\n0 much", "among the rewards: 'much' is not a number"),
    ],
)
def test_bad_rewards(tmp_path, text, message):
    (tmp_path / "m.tra").write_text(RATES)
    (tmp_path / "m.srew").write_text(text)
    with pytest.raises(ValueError, match=message):
        ris.read_model(tmp_path / "m.tra", property='R=? [ F "end" ]')


def test_a_note_stays_with_its_property(tmp_path, ris_command):
    (tmp_path / "m.csv").write_text("from,to,p\ninit,end,1")
    (tmp_path / "m.props").write_text('P=? [ F<=1 "end" ]\nP=? [ F "end" ]')
    rows = ris_command("exact", tmp_path / "m.csv", "--properties", tmp_path / "m.props")[1]["properties"]
    assert [any("The bound was read" in note for note in row["notes"]) for row in rows] == [True, False]
