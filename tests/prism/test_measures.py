"""Long-run and transient properties, against closed forms and against matrices in mpmath."""

import json
import math
import re

import mpmath
import numpy as np
import pytest

import ris
from ris.cli import main
from ris.markov.solvers import stepping

VOTERS = """ctmc const double upset;
module one  a : [0..1];  [] a=0 -> upset : (a'=1);  [mend] false -> true;  [] a=1 -> 2 : (a'=0);  endmodule
module two = one [a=b] endmodule  module three = one [a=c] endmodule
label "out" = a+b+c >= 2;
rewards "outage" a+b+c >= 2 : 1; endrewards
"""


@pytest.fixture(params=["squared", "stepped"])
def solver(request, monkeypatch):
    if request.param == "stepped":
        monkeypatch.setattr(stepping, "DENSE", 0)


def read(tmp_path, text, question, name="m.prism", **parameters):
    (tmp_path / name).write_text(text)
    return ris.read_model(tmp_path / name, property=question, parameters=parameters)


def close(value):
    return pytest.approx(float(value), rel=1e-8, abs=0)


@pytest.mark.parametrize("upset", [0.3, 1e-4, 1e-150])
def test_two_of_three_channels(tmp_path, solver, upset):
    def out(t):
        p = mpmath.mpf(upset) / (upset + 2) * -mpmath.expm1(-(upset + 2) * t)
        return 3 * p * p - 2 * p**3

    for question, expected in {
        'S=? [ "out" ]': out(mpmath.inf),
        'R{"outage"}=? [ S ]': out(mpmath.inf),
        'P=? [ F[1,1] "out" ]': out(1),
        'P=? [ F=1e7 "out" ]': out(1e7),
        "R=? [ I=0.01 ]": out(0.01),
        "R=? [ C<=100 ]": mpmath.quad(lambda t: out(t) / out(1), [0, 1, 10, 100]) * out(1),
        '1-S=? [ !"out" ]': out(mpmath.inf),
    }.items():
        assert ris.exact(read(tmp_path, VOTERS, question, upset=upset)).value == close(expected), question


def test_a_value_near_one_has_its_complement(tmp_path):
    model = read(tmp_path, VOTERS, 'S=? [ !"out" ]', upset=2e-20)
    assert str(ris.exact(model)).startswith("1 = 1 - 3e-40 (exact")
    result = ris.estimate(model)
    assert result.method == "solved"
    assert str(result).startswith("1 = 1 - 3e-40 (solved)")
    with pytest.raises(ValueError, match="only solved"):
        ris.splitting(model)


def test_a_tiny_survival_is_not_found_by_subtraction(tmp_path, solver):
    found = ris.exact(read(tmp_path, VOTERS, "P=? [ G<=300 a+b+c=0 ]", upset=1))
    assert found.log_value == close(-900)


def random_chain(rng, has_rates):
    """Some states that paths pass through, a closed class of period 2, another closed class, and a dead end."""
    weights = np.zeros((10, 10))
    weights[:4] = rng.random((4, 10)) * 10.0 ** rng.integers(-9, 2, (4, 10))
    weights[4, 5], weights[5, 4] = rng.random(2) + 0.1
    weights[6:9, 6:9] = rng.random((3, 3)) * 10.0 ** rng.integers(-9, 2, (3, 3))
    if not has_rates:
        weights[:9] /= weights[:9].sum(axis=1, keepdims=True)
    return weights


def as_files(weights, has_rates, target, allowed, earned, paid):
    """The same model in the PRISM language and as DRN."""
    kind = "ctmc" if has_rates else "dtmc"
    source, drn = [f"{kind} module m x : [0..9];"], [f"@type: {kind}\n@reward_models\nr\n@nr_states\n10\n@model"]
    for i, row in enumerate(weights.tolist()):
        if any(row):
            source.append(f"[go] x={i} -> " + " + ".join(f"{w!r} : (x'={j})" for j, w in enumerate(row) if w) + ";")
        drn.append(f"state {i} [{earned[i]}] " + "init " * (not i) + "t " * (i in target) + "a" * (i in allowed))
        drn += [f"action 0 [{paid if any(row) else 0}]", *(f"{j} : {w!r}" for j, w in enumerate(row) if w)]
    source.append("endmodule")
    for name, states in ("t", target), ("a", allowed):
        source.append(f'label "{name}" = ' + " | ".join(f"x={i}" for i in states) + ";")
    source += ['rewards "r"', *(f"x={i} : {each};" for i, each in enumerate(earned)), f"[go] true : {paid}; endrewards"]
    return {"m.prism": "\n".join(source), "m.drn": "\n".join(drn)}


@pytest.mark.parametrize("has_rates", [False, True])
def test_every_question_on_a_stiff_chain_with_several_classes(tmp_path, solver, ris_seed, has_rates):
    rng = np.random.default_rng(ris_seed)
    weights, earned, paid = random_chain(rng, has_rates), rng.integers(1, 5, 10).tolist(), 0.5
    target, allowed = [2, 5, 7], [0, 1, 2, 4, 6, 7, 9]
    others = [i for i in range(10) if i not in allowed]

    def generator(stopped=()):
        matrix = mpmath.matrix([[0.0] * 10 if i in stopped else row for i, row in enumerate(weights.tolist())])
        return matrix - mpmath.diag([mpmath.fsum(matrix[i, :]) for i in range(10)])

    def after(time, stopped=()):
        return mpmath.expm(generator(stopped) * time) if has_rates else (generator(stopped) + mpmath.eye(10)) ** time

    def limit(stopped=()):
        return (mpmath.eye(10) - generator(stopped) * 1e45) ** -1

    def column(states):
        return mpmath.matrix([int(i in states) for i in range(10)])

    with mpmath.workdps(100):
        hit, at_rest = column(target), mpmath.matrix(earned)
        rate = at_rest + paid * mpmath.matrix(weights.sum(axis=1).tolist())
        kept = after(2 if has_rates else 1, others) * mpmath.diag(column(allowed)) * after(0 if has_rates else 1)
        growth = mpmath.zeros(11)
        growth[:10, :10], growth[:10, 10] = generator(), rate
        total = mpmath.expm(growth * 7) if has_rates else (growth + mpmath.eye(11)) ** 7
        expected = {
            'S=? [ "t" ]': limit() * hit,
            "R=? [ S ]": limit() * rate,
            "R=? [ I=3 ]": after(3) * at_rest,
            "R=? [ C<=7 ]": total[:, 10],
            'P=? [ X "t" ]': [weights[0, target].sum() / weights[0].sum()],
            'P=? [ F[2,5] "t" ]': after(2) * after(3, target) * hit,
            'P=? [ ("a" U[2,5] "t") ]': kept * after(3, target + others) * hit,
            '1-P=? [ "a" U[2,5] "t" ]': column(range(10)) - kept * after(3, target + others) * hit,
            'P=? [ "a" U>=2 "t" ]': kept * limit(target + others) * hit,
            'P=? [ G "a" ]': limit(others) * column(allowed),
            'P=? [ G<=4 "a" ]': after(4, others) * column(allowed),
            'P=? [ G[1,4] "a" ]': after(1) * after(3, others) * column(allowed),
        }
    for name, text in as_files(weights, has_rates, target, allowed, earned, paid).items():
        for question, values in expected.items():
            found = ris.exact(read(tmp_path, text, question, name)).value
            assert found == pytest.approx(float(values[0]), rel=1e-8, abs=1e-25), (name, question)


def test_a_reward_until_a_label_of_an_explicit_file(tmp_path):
    text = "@type: ctmc\n@reward_models\nr\n@nr_states\n2\n@model\nstate 0 [3] init\naction 0 [5]\n1 : 2\n"
    text += "state 1 [0] end\naction 0 [0]\n1 : 1"
    assert ris.exact(read(tmp_path, text, 'R=? [ F "end" ]', "m.drn")).value == close(6.5)
    assert ris.exact(read(tmp_path, text, 'T=? [ F "end" ]', "m.drn")).value == close(0.5)


QUEUE = "ctmc module m q : int init 1; [] true -> 1 : (q'=q+1); [] q>0 -> 2 : (q'=q-1); endmodule"


def test_a_model_that_cannot_be_listed(tmp_path, short_lists):
    with pytest.raises(ValueError, match=r"too large to list.*use ris estimate"):
        ris.exact(read(tmp_path, QUEUE, "S=? [ q>30 ]"))
    result = ris.estimate(read(tmp_path, QUEUE, "P=? [ G<=2 q>0 ]"), rel_error=1e-6)
    hit = mpmath.quad(lambda t: mpmath.sqrt(2) * mpmath.exp(-3 * t) * mpmath.besseli(1, math.sqrt(8) * t) / t, [0, 2])
    assert (result.method, result.value) == ("bracketed", close(1 - hit))
    assert result.interval()[0] <= 1 - hit <= result.interval()[1]


PROPERTIES = """// Questions about the voters.
const double T;  const int most = 2;
label "all" = a+b+c > most;

"steady": S=? [ "all" ];  // the long run
filter(max, P=? [ F "all" ])
"at a time":
  P=? [ F[T,T]
        "all" ]
P=? [ F "all"
R=? [ S ]
"""


def test_a_file_of_properties(tmp_path, capsys):
    (tmp_path / "m.sm").write_text(VOTERS)
    (tmp_path / "m.csl").write_text(PROPERTIES)
    ask = [str(tmp_path / "m.sm"), "--properties", str(tmp_path / "m.csl"), "--set", "upset=2", "T=0.25"]
    for command in ("exact", "estimate"):
        assert main([command, *ask, "--json"]) == 2
        rows = json.loads(capsys.readouterr().out)["properties"]
        expected = [close(1 / 8), None, close((1 - math.exp(-1)) ** 3 / 8), None, close(1 / 2)]
        assert [row.get("value") for row in rows] == expected
        assert "a filter is not supported" in rows[1]["error"]
    assert main(["exact", *ask]) == 2
    assert re.match(r'"steady": S=\? \[ "all" \]\n  0.125 \(exact', capsys.readouterr().out)


def test_a_chain_that_never_moves(tmp_path):
    text = "ctmc module m x : bool; endmodule rewards true : 3; endrewards"
    for question, expected in {
        "S=? [ !x ]": 1,
        "R=? [ S ]": 3,
        "R=? [ C<=2 ]": 6,
        "P=? [ X x ]": 0,
        "R=? [ I=2 ]": 3,
    }.items():
        assert ris.exact(read(tmp_path, text, question)).value == close(expected), question


def test_a_value_that_underflows_in_a_file_is_an_error(tmp_path):
    text = "@type: ctmc\n@parameters\np\n@nr_states\n2\n@model\nstate 0 init\naction 0\n1 : (p^99999)^99999\n"
    with pytest.raises(ValueError, match="underflows"):
        read(tmp_path, text + "state 1 end\naction 0\n1 : 1", 'P=? [ F "end" ]', "m.drn", p=0.3)


def test_rewards_in_prisms_explicit_files(tmp_path):
    steps = "# Transitions (CTMC)\n2 2\n0 1 2\n1 0 6\n"
    states = '# Reward structure "r"\n# State rewards\n2 1\n0 3\n'
    edges = '# Reward structure "r"\n# Transition rewards\n2 1\n1 0 5\n'
    question, truth = 'R{"r"}=? [ S ]', 0.75 * 3 + 0.25 * 6 * 5
    labels = '# Labels\n0="init"\n0: 0\n'
    assert ris.exact(read(tmp_path, steps + states + edges + labels, question, "m.pexp")).value == close(truth)
    for name, text in {"m.srew": states, "m.trew": edges, "m.lab": labels}.items():
        (tmp_path / name).write_text(text)
    assert ris.exact(read(tmp_path, steps, question, "m.tra")).value == close(truth)
    (tmp_path / "m.srew").write_text("2 2\n0 3\n")
    with pytest.raises(ValueError, match=r"m\.srew.*declares 2 rewards but lists 1"):
        read(tmp_path, steps, question, "m.tra")
    assert ris.exact(read(tmp_path, steps, 'S=? [ "init" ]', "m.tra")).value == close(0.75)


def test_the_die_of_prisms_own_export(reference_data):
    model = ris.read_model(reference_data / "formats/prism/dice.pexp", property='R=? [ F "end" ]')
    assert ris.exact(model).value == close(11 / 3)


def test_a_hit_near_one_has_its_complement():
    matrix = [[0.5, 0.5, 1e-30], [0, 0, 0], [0, 0, 0]]
    assert "1 - 2e-30" in str(ris.exact(ris.Chain(matrix, 0, 1)))
    assert "1 - 9.094947e-13" in str(ris.estimate(ris.Chain(matrix, 0, 1, horizon=40)))
    assert f"1 - {math.exp(-100):.10g}" in str(ris.exact(ris.markov.TimedChain([[0, 1], [0, 0]], 0, 1, 100)))


def test_an_infinite_constant_and_a_faintly_negative_rate(tmp_path):
    text = "ctmc const int k = floor(min(1/0, 3)); module m x : [0..k]; [] x<k -> {} : (x'=x+1); endmodule"
    assert ris.exact(read(tmp_path, text.format(1), "T=? [ F x=k ]")).value == close(3)
    for rate in ("-1e-14", "-1e-14*(1)*pow(2, x)"):
        with pytest.raises(ValueError, match="-1e-14, but must be finite and not negative"):
            read(tmp_path, text.format(rate), "T=? [ F x=k ]")
