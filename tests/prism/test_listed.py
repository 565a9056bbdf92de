"""Models whose states can be listed, and properties on explicit files."""

import gzip
import itertools
import json
import math
import random

import numpy as np
import pytest
from scipy.linalg import expm

import ris
from ris.prism import circuit
from ris.prism.machine import HIT
from ris.prism.paths import OUTCOME, Effort, Paths, Route
from validation import prism_models as models
from validation.prism_models import read

RELAY = """dtmc
const double p;
module relay
  failed : [0..3];
  [] failed<2 -> p : (failed'=failed+1) + 1-p : (failed'=3);
endmodule
label "down" = failed=2;
"""


@pytest.fixture
def relay(tmp_path):
    (path := tmp_path / "relay.pm").write_text(RELAY)
    return path


def test_the_reference_models(reference_data):
    rows = json.loads((reference_data / "prism/index.json").read_text("utf-8"))
    for row in (row for row in rows if row["listable"] and row["property"][0] in "PR"):
        model = ris.read_model(
            reference_data / "prism" / row["file"], property=row["property"], parameters=row["constants"]
        )
        assert ris.exact(model).value == pytest.approx(row["value"], rel=row["rel_tolerance"]), row["file"]


@pytest.mark.parametrize("rows", [circuit.MOST_ROWS, 40], ids=["by-variable", "crowded"])
def test_a_list_that_outgrows_its_first_room(monkeypatch, rows):
    monkeypatch.setattr(circuit, "MOST_ROWS", rows)
    model = read(models.urn(13), models.URN_QUESTION, K=13, p=0.1)
    assert repr(model).startswith("<Chain of 8,192 states")
    assert ris.exact(model).value == pytest.approx(models.urn_value(13, 13, 0.1), rel=1e-9)


def random_model(rng):
    """Three modules of one variable, as commands (action, guard, [(weight, new value)]) and as text."""
    modules, text = [], "ctmc"
    for name in "xyz":
        commands = []
        for _ in range(rng.randint(1, 4)):
            guard = rng.choice("xyz"), rng.randrange(4)
            updates = [(rng.randrange(4), rng.choice([name, *"xyz012"])) for _ in range(rng.randint(1, 3))]
            commands.append((rng.choice(["", "a", "a", "b"]), guard, updates))
        modules.append(commands)
        text += f" module m{name} {name} : [0..2];"
        for action, (read_name, barred), updates in commands:
            outcomes = " + ".join(f"{weight} : ({name}'={new})" for weight, new in updates)
            text += f" [{action}] {read_name}!={barred} -> {outcomes};"
        text += " endmodule"
    return modules, text


def rates_by_hand(modules):
    states = [*itertools.product(range(3), repeat=3)]
    rates = np.zeros((27, 27))
    for row, state in enumerate(states):
        at = dict(zip("xyz012", (*state, 0, 1, 2), strict=True))

        def outcomes(module, action, at=at):
            enabled = (updates for a, (name, barred), updates in modules[module] if a == action and at[name] != barred)
            return [(module, weight, at[new]) for updates in enabled for weight, new in updates]

        transitions = [[outcome] for module in range(3) for outcome in outcomes(module, "")]
        for action in "ab":
            parties = [module for module in range(3) if any(command[0] == action for command in modules[module])]
            transitions += itertools.product(*(outcomes(module, action) for module in parties)) if parties else []
        for parts in transitions:
            following = dict(enumerate(state)) | {module: new for module, _, new in parts}
            rates[row, states.index(tuple(following.values()))] += math.prod(weight for _, weight, _ in parts)
    return rates, np.array([sum(state) >= 3 for state in states])


def test_random_models_are_listed_and_simulated_as_their_rules_say(ris_seed):
    """Each of the 30 simulations errs with a chance below 1e-8, by Hoeffding's bound."""
    rng = random.Random(ris_seed)
    for _ in range(30):
        modules, text = random_model(rng)
        rates, target = rates_by_hand(modules)
        rates[target] = 0
        truth = expm((rates - np.diag(rates.sum(axis=1))) * 0.2)[0] @ target
        model = read(text, "P=? [ F<=0.2 x+y+z>=3 ]")
        assert ris.exact(model).value == pytest.approx(truth, abs=1e-10), text
        paths = Paths(model.question)
        batch = paths.climb(Route(0), paths.start, None, Effort(25_000), np.random.default_rng(rng.getrandbits(64)))
        assert (batch.records[:, OUTCOME] == HIT).mean() == pytest.approx(truth, abs=0.02), text


def test_a_listed_model_is_a_chain_like_any_other(relay, ris_seed):
    chain = ris.read_model(relay, "down", parameters={"p": 1e-100})
    assert ris.exact(chain).log_value == pytest.approx(-200 * math.log(10))
    result = ris.estimate(ris.markov.balanced_failure_biasing(chain), n=10_000, seed=ris_seed)
    assert result.value == pytest.approx(1e-200, rel=6 * result.relative_error)


def test_target_avoid_and_start_are_conditions(relay):
    def value(*arguments, **options):
        return ris.exact(ris.read_model(relay, *arguments, parameters={"p": 0.1}, **options)).value

    assert value("failed=3", "failed=1") == pytest.approx(0.9)
    assert value("down", "!init") == 0
    assert value('"down"', start="failed=1") == pytest.approx(0.1)
    for options, message in [
        ({}, """--property 'P=\\? \\[ F "down" \\]'"""),
        ({"target": 2}, "a label or a condition"),
        ({"target": "down", "property": "P=? [ F true ]"}, "give no target"),
        ({"target": "down", "leave_start": True}, "for explicit files"),
        ({"target": "down", "labels": relay}, "its own labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            value(**options)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.PRISM", RELAY.replace("\n", "\r\n").encode("utf-8-sig")),
        ("m.sm", ("// Jérôme\r" + RELAY.replace("\n", "\r")).encode("cp1252")),
        ("m.txt", RELAY.replace(" ", "\N{NO-BREAK SPACE}").encode("utf-16")),
        ("m", RELAY.replace("\n", " ").encode()),
        ("m.pm.gz", gzip.compress(RELAY.encode())),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_files_as_people_save_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert ris.exact(ris.read_model(tmp_path / name, "down", parameters={"p": 0.1})).value == pytest.approx(0.01)


def test_the_commands(relay, ris_command, ris_seed):
    ask = relay, "--property", 'P=? [ F<=2 "down" ]'
    assert ris_command("exact", *ask, "--set", "p=1e-3")[1]["value"] == pytest.approx(1e-6)
    status, result = ris_command("estimate", *ask, "--set", "p=0.1", "--importance", "failed<3 ? failed : 0")
    assert (status, result["scheme"]) == (0, "splitting")
    assert result["value"] == pytest.approx(0.01, rel=6 * result["relative_error"])
    sweep = "certify", *ask, "--sweep", "p=1e-2,1e-4,1e-6,1e-9", "--seed", ris_seed, "--claim"
    assert ris_command(*sweep, "BRE", "--scheme", "bfb")[0] == 0
    assert ris_command(*sweep, "LE", "--scheme", "crude")[0] == 1
    assert ris_command(*sweep, "BRE")[1]["name"] == "relay.pm under zero-variance"
    status, error = ris_command("exact", *ask)
    assert (status, "relay.pm: line 2, column 14: give p a value" in error) == (2, True)
    assert "any scheme but splitting" in ris_command("estimate", *ask, "--scheme", "bfb", "--importance", "failed")[1]


EXPLICIT = """@type: {}
@parameters
p
@nr_states
3
@model
state 0 init
action 0
0 : 0.5
1 : p
2 : 0.5-p
state 1 a
action 0
2 : 1
state 2 b
action 0
2 : 1
"""


@pytest.mark.parametrize(
    ("kind", "question", "expected"),
    [
        ("DTMC", 'P=? [ F<=2 "a" ]', 0.3),
        ("DTMC", 'P=? [ F<T "a" ]', 0.3),
        ("DTMC", 'P=? [ !"a" U<=2 "b" ]', 0.45),
        ("DTMC", 'P=? [ true U<=2 "b" & ("a" => false) ]', 0.65),
        ("DTMC", 'P=? [ "init" U "b" | "b" ]', 0.6),
        ("CTMC", 'P=? [ F<=T "a" ]', 0.4 * (1 - math.exp(-1.5))),
    ],
)
def test_properties_of_an_explicit_file(tmp_path, kind, question, expected):
    (path := tmp_path / "m.drn").write_text(EXPLICIT.format(kind))
    parameters = {"p": 0.2} | ({"T": 3} if "T" in question else {})
    assert ris.exact(ris.read_model(path, property=question, parameters=parameters)).value == pytest.approx(expected)


def test_what_an_explicit_file_cannot_answer(tmp_path, ris_command):
    (path := tmp_path / "m.drn").write_text(EXPLICIT.format("DTMC"))
    for question, message in {
        "P=? [ F x=1 ]": "no variables",
        'R=? [ F "a" ]': "rewards",
        'P=? [ F "c" ]': "'c'",
    }.items():
        assert message in ris_command("exact", path, "--set", "p=0.2", "--property", question)[1]
    assert (
        "PRISM language" in ris_command("estimate", path, "--set", "p=0.2", "--target", "a", "--scheme", "splitting")[1]
    )
