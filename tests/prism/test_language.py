"""What the language means, and what is said of a text that breaks its rules."""

import json
import math
import random
import re

import pytest

import ris
from ris.prism import listing
from ris.prism.expressions import WORDS
from validation.prism_models import read


def value(text, question, **constants):
    return ris.exact(read(text, question, **constants)).value


def module(body, head="dtmc"):
    return f"{head}\nmodule m\n  x : [0..2];\n  {body}\nendmodule\n"


STEP = module("[] x=0 -> 0.25 : (x'=1) + 0.75 : (x'=2);")

# With x = 3. Each is checked twice: folded as a constant, and computed by the interpreter.
EXPRESSIONS = {
    "1 + 2*x - 4/2 - 1": 4,
    "22/7*7 - x": 19,
    "12/x/2": 2,
    "-x^2": 9,
    "2^-1 * 2*x": 3,
    "-(x^2)": -9,
    "x - -x": 6,
    "floor(-x/2) + 10*ceil(-x/2)": -12,
    "round(-x/2)*10 + round(x - 0.5)": -7,
    "mod(1-x, 5)": 3,
    "func(floor, log(x*x, 2))": 3,
    "pow(2, x) + pow(x+1, 0.5)": 10,
    "min(7, x, 5) + 10*max(1, x, 2) + min(x)": 36,
    "x=1 ? 10 : x=3 ? 30 : 50": 30,
    "x>2 ? x>3 ? 1 : 2 : 3": 2,
    "!x=4 & x<=3 | false ? 1 : 0": 1,
    "true | x=0 & false ? 1 : 0": 1,
    "x=0 => x=1 => x=2 ? 1 : 0": 1,
    "x=3 <=> x>5 ? 1 : 0": 0,
    "x<4 = x>2 ? 1 : 0": 1,
    "x!=3 & mod(1, x-3)=0 ? 1 : x=3 ? 2 : 1/(x-3)": 2,
    "1e1 + .5*x + 1.5E+0 + 2.": 15,
}


@pytest.mark.parametrize("declared", ["const x = 3; module m", "module m  x : [0..3] init 3;"])
def test_expressions(declared):
    for expression, expected in EXPRESSIONS.items():
        text = f"dtmc {declared}  y : [-99..99] init 99;  [] y=99 -> (y'={expression});  endmodule"
        assert value(text, f"P=? [ F y={expected} ]") == 1, expression


TWO = "module a x:[0..2]; {} endmodule  module b y:[0..2]; {} endmodule"
MEANINGS = {
    "each choice of synchronised commands counts once": (
        "dtmc " + TWO.format("[s] x=0 -> (x'=1); [s] x=0 -> (x'=1); [] x=0 -> (x'=2);", "[s] true -> true;" * 2),
        "P=? [ F x=1 ]",
        4 / 5,
    ),
    "one party may stay while another moves": (
        "dtmc " + TWO.format("[s] y=0 -> 0.5:(x'=1) + 0.5:true;", "[s] x=0 -> 0.25:(y'=1) + 0.75:(y'=y);"),
        "P=? [ F<=2 x=0 & y=1 ]",
        0.125 * (1 + 0.375),
    ),
    "rates multiply over three modules": (
        "ctmc "
        + TWO.format("[s] x=0 -> 2:(x'=1); [] x=0 -> 10:(x'=2);", "[s] true -> 3:true;")
        + " module c = b [y=z] endmodule",
        "P=? [ F x=1 ]",
        18 / 28,
    ),
    "a blocked action's faults do not count": (
        "ctmc " + TWO.format("[s] true -> 1/x:(x'=9); [] x=0 -> (x'=1);", "[s] y=1 -> true;"),
        "P=? [ F x=1 ]",
        1,
    ),
    "a formula is expanded before renaming": (
        "dtmc formula low = x<N; const N=1; const M=2; module b = a [x=y, N=M] endmodule "
        "module a x:[0..2]; [] low -> (x'=x+1); endmodule",
        'P=? [ F "deadlock" & x=1 & y=2 ]',
        1,
    ),
    "a renaming swaps at once, and a copy can be copied": (
        "ctmc const u=1; const v=3; module a x:[0..2]; [] x=0 -> u:(x'=1) + v:(x'=2); endmodule "
        "module b = a [x=y, u=v, v=u] endmodule module c = b [y=z] endmodule",
        "P=? [ F y=1 & z=1 & x=1 ]",
        9 / 64,
    ),
    "globals are shared": (
        "dtmc global g : [0..2]; " + TWO.format("[] g=0 -> (g'=1);", "[] g<2 -> (g'=2);"),
        "P=? [ F g=1 ]",
        0.5,
    ),
    "constants are exact, and in any order": (
        module("[] x=0 -> p : (x'=1) + q : (x'=1) + 1-p-q : (x'=2);", "dtmc const double q = 1-p; prob p = 0.7;"),
        "P=? [ F x=2 ]",
        0,
    ),
    "powers keep their digits": (
        module("[] x=0 -> q : (x'=floor(8^(1/3))) + 1-q : (x'=1);", "dtmc const double q = 1 - (1-1e-17)^1024;"),
        "P=? [ F x=2 ]",
        1.024e-14,
    ),
    "a fault beyond the last step does not count": (module("[] true -> (x'=x+1);"), "P=? [ F<=2 x=2 | x=9 ]", 1),
    "a path that has no steps left is not followed": (module("[] true -> (x'=x+1);"), "P=? [ F<=2 x=9 ]", 0),
    "S and I may be variables": (module("S : [0..1]; I : [0..1]; [] I=0 -> (S'=1);"), "P=? [ I=0 U S=1 ]", 1),
    "an update of probability 0 may leave the range": (module("[] x=0 -> 0:(x'=5) + 1:(x'=1);"), "P=? [F x=1]", 1),
    "init ... endinit may fix one state": (
        module("b : bool; [] b -> (x'=x-1)&(b'=false);") + "init b & x>1 endinit",
        'P=? [ "init" U x=1 ]',
        1,
    ),
    "a strict bound on steps": (module("[] x=0 -> 0.5:(x'=1) + 0.5:true;"), "P=? [ F<3 x=1 ]", 0.75),
    "a bound of no steps": (STEP, "P=? [ F<0 x=0 ]", 0),
    "a bound on time": (
        module("[] x=0 -> 2:(x'=1) + 9:true;", "ctmc"),
        '"a": Pmax=? [ F[0,1/2] x=1 ];',
        1 - 1 / math.e,
    ),
    "a DTMC earns in states and on actions": (
        module("[a] x=0 -> 0.5:(x'=1) + 0.5:true; [] x=0 -> true;")
        + 'rewards true:7; endrewards rewards "r" x=0:1; x<2:2; [a] true:10; [] x=0:100; endrewards',
        'R{"r"}=? [ F x=1 ]',
        4 * (3 + 5 + 50),
    ),
    "a CTMC earns with time, and on self-loops": (
        module("[] x=0 -> 4:(x'=1); [a] x=0 -> 2:true;", "ctmc") + "rewards true:1; [a] true:10; endrewards",
        "R{1}=? [ F x=1 ]",
        0.25 + 5,
    ),
    "the time to the target": (module("[] x<2 -> 4:(x'=x+1);", "ctmc"), "T=? [ F x=2 ]", 0.5),
    "a reward from within the target": (STEP + "rewards true:1; endrewards", "R=? [ F x=0 ]", 0),
    "long runs need no nesting": (
        module(f"[] {'+'.join(['x'] * 3000)}=0 -> (x'={''.join(f'x={i} ? 2 : ' for i in range(1, 2000))} 1);"),
        "P=? [ F x=1 ]",
        1,
    ),
    "wide states take several words": (
        "dtmc module m " + "".join(f"v{i} : int init -{i};" for i in range(5)) + "[] v4<0 -> (v4'=v4+1)&(v2'=v2*9);"
        " /* a comment */ endmodule",
        "P=? [ F v2=-2*9^4 & v3=-3 ]",
        1,
    ),
}


@pytest.mark.parametrize("rule", MEANINGS)
def test_meanings(rule):
    text, question, expected = MEANINGS[rule]
    assert value(text, question) == pytest.approx(expected, rel=1e-12)


def test_a_reward_is_infinite_where_the_target_may_be_missed():
    with pytest.warns(UserWarning, match="may never be reached"):
        assert value(STEP + "rewards false:1; endrewards", "R=? [ F x=1 ]") == math.inf


def test_a_reward_needs_an_action_that_exists():
    with pytest.raises(ValueError, match="unknown action 'og'; did you mean go"):
        value(module("[go] x=0 -> (x'=1);") + "rewards [og] true:1; endrewards", "R=? [ F x=1 ]")


def test_the_reference_rules(reference_data):
    for rule in json.loads((reference_data / "prism/semantics.json").read_text("utf-8")):
        if rule["value"] == "error" or "endsystem" in rule["model"]:
            with pytest.raises(ValueError, match="line 1, column"):
                value(rule["model"], rule["property"])
        elif rule["value"] != "inf":
            assert value(rule["model"], rule["property"]) == pytest.approx(rule["value"], rel=1e-12), rule["rule"]


FAULTS = [
    (module("[] x=0 -> (x'=1)"), "line 5, column 1: expected ';', but found 'endmodule'. The line is: endmodule"),
    (module("[] xx=0 -> true;", "dtmc const xxx=1;"), "line 4, column 6: unknown name 'xx'; did you mean xxx?"),
    (module("[] true -> (x'=x+1);"), "line 4, column 15: the update takes x to 3, which is outside its range 0..2"),
    (module("b : bool; [] true -> (x'=x-1);"), "in the state (x=0, b=false). The line is: b : bool; [] true ->"),
    (module("[] true -> (x'=(x+1)/2);"), "to 0.5, which is not a whole number"),
    (module("[] x=0 -> 0.5:(x'=1) + 0.3:true;"), "column 3: the probabilities of this command sum to 0.8"),
    (module("[] x=0 -> x/2:true;"), "sum to 0, not 1, in the state (x=0)"),
    (module("[] x=0 -> -0.5:(x'=2) + 1.5:true;"), "column 13: this probability, rate or reward is -0.5"),
    (module("[] x=0 -> 1/x:(x'=2);", "ctmc"), "this probability, rate or reward is inf"),
    (module("[] mod(3,x)=0 -> (x'=2);"), "column 6: this operation on 3 and 0 gives no number"),
    (module("[] x=0 -> 1e-200*1e-200:(x'=2);", "ctmc"), "beyond the range of floats"),
    ("ctmc " + TWO.format("[s] x=0 -> 1e-200:(x'=1);", "[s] true -> 1e-200:true;"), "beyond the range of floats"),
    (module("[] x=0 -> pow(0.1, 3000):(x'=2);", "ctmc"), "beyond the range of floats"),
    (module("[] x -> true;"), "expected a condition (true or false) here, but found a number"),
    (module("[] x=0 -> (x'=true);"), "expected a number here"),
    (module("[] x=0 -> (x'=1)&(x'=2);"), "writes x twice"),
    (module("[] x=2^1^1 -> true;"), "put brackets"),
    (module("[] x=floor(1,2) -> true;"), "'floor' takes 1 argument, not 2"),
    (module("[] x=0 -> [0.4,0.6]:true;"), "an interval model"),
    (module("[] x=0 # -> true;"), "'#' is stray"),
    (module("/* [] x=0 -> true;"), "is never closed"),
    (module("y : [0..N];", "dtmc const N; const M;"), "give N, M a value, as in --set N="),
    (module("y : [0..N];", "dtmc const N = 3/2;"), "must be a whole number"),
    (module("y : [0..x];"), "must be a constant"),
    (module("y : [3..2];"), "is empty"),
    (module("y : [0..2] init 3;"), "y starts outside its range"),
    (module("x : bool;"), "'x' is defined twice"),
    (module("t : clock;"), "(PTA)"),
    (module("[] f -> true;", "dtmc formula f = g; formula g = !f;"), "f is defined in terms of itself"),
    (STEP + "module n = m [a=b] endmodule", "must rename the variable 'x'"),
    (STEP + "module n = k [x=y] endmodule", "unknown module 'k'"),
    (STEP + "formula f = x=0; module n = m [x=y, f=g] endmodule", "formulas are expanded before renaming"),
    (STEP + "init true endinit", "several initial states"),
    (STEP + "init x=7 endinit", "no initial state"),
    (STEP + "system m endsystem", "system ... endsystem is not supported"),
    ("dtmc " + TWO.format("[] true -> (y'=1);", ""), "'a' may not write y, which belongs to 'b'"),
    ("dtmc global g:bool; " + TWO.format("[s] true -> (g'=true);", "[s] true -> true;"), "the global variable g"),
    (module("", "mdp"), "the model is an MDP"),
    (module("", ""), "names no type, so it is an MDP"),
    ("", "no module"),
    (module("[] " + "(" * 5000 + "x=0" + ")" * 5000 + " -> true;"), "nested more than 200 levels"),
    (module("[] " + "!" * 5000 + "true -> true;"), "nested more than 200 levels"),
    (module("[] f0 -> true;") + "".join(f"formula f{i} = !f{i + 1};" for i in range(999)), "with its formulas"),
    (module("[] x<1e999999999 -> true;"), "too long, or beyond the range"),
    (module("y : [0..pow(9,pow(9,9))];"), "not a finite number"),
    (STEP + " " * (1 << 22), "more than 4,194,304 characters"),
    (module("[] __import__('os') -> true;"), "expected '->'"),
    (module('[] "\x1b[2J" -> true;'), "\\x1b"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message[:40] for _, message in FAULTS])
def test_faults(text, message):
    with pytest.raises(ValueError, match=r"model\.prism: .*" + re.escape(message)) as caught:
        value(text, "P=? [ F false ]")
    assert str(caught.value).count("model.prism") == 1
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("question", "message"),
    {
        'filter(max, P=? [ F x=1 ], "init")': "a filter is not supported",
        'P=? [ F x=1 {"init"} ]': "a filter is not supported",
        "P>0.5 [ F x=1 ]": "a threshold",
        "P=? [ x=0 W x=1 ]": "W (weak until)",
        "P=? [ F G x=1 ]": "a second temporal operator",
        "P=? [ F x=1 U x=2 ]": "a second temporal operator",
        "P=? [ F P>0.5 [ F x=1 ] ]": "a nested operator",
        "P=? [ F[2,1] x=1 ]": "the interval ends before it begins",
        "R=? [ C ]": "a reward with no time",
        "P=? [ F x=1 ] / P=? [ F x=0 ]": "arithmetic on a property's value",
        "R=? [ F<=5 x=1 ]": "a reward with U or with a bound",
        "R=? [ F x=1 ]": "no rewards",
        "P=? [ F<=1.5 x=1 ]": "the property: line 1, column 10: this must be a whole number",
        "P=? [ F<=-1 x=1 ]": "the bound is negative",
        'P=? [ F "dedlock" ]': "did you mean deadlock?",
        "P=? [ x=1 ]": "expected F before this expression, or U after it",
        "P=? [ F x=1 ] x": "expected the end",
        "": "expected P=?, S=? or R=?",
    }.items(),
)
def test_properties_that_are_refused(question, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        value(STEP, question)


def test_values_for_constants():
    text = module("[] x=0 & on -> p : (x'=1) + 1-p : true;", "dtmc const double p = 0.5; const bool on; const N;")
    assert value(text, "P=? [ F<=T x=1 ]", p="1/3", on=True, T=2.0, N=1e3) == pytest.approx(5 / 9)
    for wrong, message in ({"P": 1}, "did you mean p?"), ({"x": 1}, "unknown constant 'x'"), ({"N": 0.5}, "whole"):
        with pytest.raises(ValueError, match=re.escape(message)):
            value(text, "P=? [ F x=1 ]", on=True, **wrong)


def test_copies_that_would_be_too_large_are_not_compiled(monkeypatch):
    rate = "+".join(f"{k + 2}*x0" for k in range(550))
    copies = "".join(f"module m{i} = m0 [x0=x{i}] endmodule " for i in range(1, 1000))
    monkeypatch.setattr("ris.prism.choices.Choices._together", None)
    with pytest.raises(ValueError, match="expands to more than 1,000,000 operations"):
        value(f"ctmc module m0 x0 : [0..1]; [] x0=0 -> {rate} : (x0'=1); endmodule {copies}", "P=? [ F x0=1 ]")


def test_a_model_cannot_expand_without_limit(monkeypatch):
    doubling = "formula f0 = x;" + "".join(f"formula f{i + 1} = f{i} - f{i};" for i in range(60))
    assert value(module("[] f60=0 -> (x'=1);") + doubling, "P=? [ F x=1 ]") == 1
    monkeypatch.setattr("ris.prism.circuit.MOST_REGISTERS", 50)
    with pytest.raises(ValueError, match="expands to more than 50 operations"):
        value(module("[] f60=0 -> (x'=1);") + doubling, "P=? [ F x=1 ]")


@pytest.mark.filterwarnings("ignore:The target may never")
def test_damaged_text_gives_a_value_or_says_where(ris_seed, monkeypatch):
    """Words of the models above are dropped, repeated, swapped and replaced."""
    monkeypatch.setattr(listing, "MOST_STATES", listing.FIRST_ROOM)
    rng = random.Random(ris_seed)
    cases = [[[w[0] for w in WORDS.finditer(part)] for part in case[:2]] for case in MEANINGS.values()]
    cases = [case for case in cases if len(case[0]) < 300]
    spare = [word for case in cases for part in case for word in part] + ["1e308", "é", "\n", '"', "int", "^", "log"]
    outcomes = set()
    for _ in range(800):
        text, question = (part.copy() for part in rng.choice(cases))
        for _ in range(rng.choice([1, 1, 2, 5])):
            words = rng.choice([text, text, question])
            at = rng.randrange(len(words) + 1)
            words[at : at + rng.choice([0, 1, 1, 3])] = rng.choices(spare, k=rng.choice([0, 1, 1, 2]))
        try:
            outcomes.add(type(read("".join(text), "".join(question))).__name__)
        except ValueError as error:
            message = str(error)
            assert re.search(r"line \d+, column \d+: |beyond the range of floats", message), (text, question, message)
            outcomes.add("refused")
    assert {"Chain", "refused"} <= outcomes


@pytest.mark.parametrize("d", ["0.7", "0.1", "1/3", "7e-30"])
@pytest.mark.parametrize(
    "target", ["x*d >= 3*d", "x*d - 3*d >= 0", "d*x = 3*d", "min(x*d, 9*d) > 3*d - d", "floor(x*d/(3*d)) = 1"]
)
def test_constants_and_states_share_one_arithmetic(d, target):
    text = (
        "dtmc const double d; module m x : [0..9] init 1; [] x>0 & x<9 -> 0.01 : (x'=x+1) + 0.99 : (x'=x-1); endmodule"
    )
    assert value(text, f"P=? [ F {target} ]", d=d) == pytest.approx(98 / (99**3 - 1))
