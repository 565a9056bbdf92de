"""Models that are too large to list. A comparison allows six standard errors, so each errs about once in 1e7 runs."""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import mpmath
import pytest

import ris
from ris.cli.arguments import SCHEMES
from ris.prism import listing, paths, pilot
from ris.prism import models as brackets
from validation import prism_models as models
from validation.prism_models import read

pytestmark = pytest.mark.usefixtures("short_lists")

# A counter that makes any model infinite. The queue overflows with probability 1/(2^K - 1).
QUEUE = "ctmc module m  q : int init 1;  n : int;  [] q>0 -> 1 : (q'=q+1)&(n'=n+1) + 2 : (q'=q-1); {} endmodule {}"


@pytest.fixture
def no_brackets(monkeypatch):
    monkeypatch.setattr(brackets, "EDGES", (4,))


def check(result, truth):
    assert result.relative_error < 0.11
    assert math.log(result.value / truth) == pytest.approx(0, abs=6 * result.relative_error)


def test_an_infinite_model_is_bracketed():
    model, truth = read(models.ARRIVALS, "P=? [ F<=2 n=40 | n<0 ]"), models.poisson_tail(2, 40)
    assert isinstance(model, ris.markov.TimedChain)  # paths end at the target, so it is finite after all
    model = read(models.ARRIVALS + " module o = m [n=k] endmodule", "P=? [ F<=2 n=40 ]")
    assert ris.exact(model).value == pytest.approx(truth, rel=1e-9)
    low, high = ris.estimate(model).interval()
    assert low <= truth <= high < low * 1.01
    assert ris.estimate(read(models.urn(40), "P=? [ F<=1 busy=3 ]", p=0.1)).interval() == (0, 0)


def test_a_number_may_outgrow_the_interpreter():
    doubling = "dtmc module m  x : int init 1;  [] x>0 -> 0.25 : (x'=2*x) + 0.75 : (x'=0);  endmodule"
    assert ris.exact(read(doubling, "P=? [ F x=0 ]")).value == pytest.approx(1)
    powers = "ctmc module m  x : int;  [] x>=0 -> 1 : (x'=x+1) + 2^x : (x'=-1);  endmodule"
    assert ris.exact(read(powers, "P=? [ F x<0 ]")).value == pytest.approx(1)


def test_the_infinite_reference_model(reference_data, monkeypatch):
    monkeypatch.setattr(listing, "MOST_STATES", 1 << 16)
    row = json.loads((reference_data / "prism/index.json").read_text("utf-8"))[-1]
    result = ris.estimate(ris.read_model(reference_data / "prism" / row["file"], property=row["property"]))
    assert result.interval()[0] <= row["value"] <= result.interval()[1]
    assert result.value == pytest.approx(row["value"], rel=row["rel_tolerance"])


def test_an_urn_of_1e18_states(ris_seed):
    model = read(models.urn(60), models.URN_QUESTION, K=18, p=0.02)
    check(ris.estimate(model, rel_error=0.1, seed=ris_seed, workers=2), models.urn_value(60, 18, 0.02))
    with pytest.raises(ValueError, match=r"too large to list.*use ris estimate"):
        ris.exact(model)
    with pytest.raises(ValueError, match=r"too large to list.*use splitting"):
        ris.markov.balanced_failure_biasing(model)


@pytest.mark.usefixtures("no_brackets")
@pytest.mark.parametrize(
    ("commands", "others", "question", "truth"),
    [
        # A bare flag, set by a module that knows nothing of the queue.
        (
            "[s] q=20 -> 1e9 : (q'=0);",
            "module f  lost : bool;  [s] true -> (lost'=true); endmodule",
            "F lost",
            2.0**-20,
        ),
        # The nearer way is the less likely: 6 steps of 1 in 1000 against 24 of 1 in 2.
        ("", "module b  y : [0..6];  [] q>0 & y<6 -> 1e-3 : (y'=y+1); endmodule", "F y=6 | q=25", 2.0**-25),
        # The queue fills for sure once y is 3, which the distance cannot see. P[y reaches 3] is about 6e-9.
        (
            "[] q>0 & y=3 -> 1e4 : (q'=q+1);",
            "module b  y : [0..3];  [] q>0 & y<3 -> 1e-3 : (y'=y+1); endmodule",
            "F q=60",
            None,
        ),
    ],
    ids=["flag", "routes", "detour"],
)
def test_the_distance_finds_the_way(ris_seed, commands, others, question, truth):
    if truth is None:  # three events of rate s within a busy period, whose transform is f

        def f(s):
            return (3 + s - mpmath.sqrt((3 + s) ** 2 - 8)) / 2

        with mpmath.workdps(40):
            truth = float(1 - sum((-1e-3) ** k * mpmath.diff(f, 1e-3, k) / math.factorial(k) for k in range(3)))
    check(
        ris.estimate(read(QUEUE.format(commands, others), f"P=? [ {question} ]"), rel_error=0.1, seed=ris_seed), truth
    )


@pytest.mark.usefixtures("no_brackets")
def test_a_race_against_time(ris_seed):
    sampler = ris.splitting(read(models.ARRIVALS, "P=? [ F<=5 n=30 ]"), seed=ris_seed)
    check(ris.estimate(sampler, rel_error=0.1, seed=ris_seed), models.poisson_tail(5, 30))


@pytest.mark.usefixtures("no_brackets")
def test_a_count_at_the_end_of_a_cascade(ris_seed, monkeypatch):
    monkeypatch.setattr(pilot, "PILOT_STEPS", 1e7)
    result = ris.estimate(read(models.cascade(4, 40), "P=? [ F<=3 made>=33 ]"), rel_error=0.1, seed=ris_seed)
    check(result, models.binomial_tail(40, models.poisson_tail(3, 4), 33))


def test_a_forecast_of_rates_that_are_not_linear(ris_seed, monkeypatch):
    """The first forecast is fitted where plain paths went, and alone it gives a small share of the value."""
    monkeypatch.setattr(listing, "MOST_STATES", 1 << 20)
    monkeypatch.setattr(pilot, "PILOT_STEPS", 1e7)
    epidemic = """ctmc module m  s : [0..60] init 60;  e : [0..62];  i : [0..62] init 2;  r : [0..62];
        [] s>0 & i>0 -> 0.012*s*i : (s'=s-1) & (e'=e+1);
        [] e>0 -> 0.7*e : (e'=e-1) & (i'=i+1);
        [] i>0 -> 0.6*i : (i'=i-1) & (r'=r+1);  endmodule"""
    sampler = ris.splitting(read(epidemic, "P=? [ F<=5 r>=40 ]"), seed=ris_seed)
    result = ris.estimate(sampler, rel_error=0.2, seed=ris_seed)
    assert result.log_value == pytest.approx(sampler.log_truth, abs=6 * 0.2)


OPEN_QUEUE = "ctmc module m  q : int;  [] true -> 1 : (q'=q+1);  [] q>0 -> 2 : (q'=q-1);  {} endmodule {}"
LAZY_QUEUE = "dtmc module m  q : int;  [] true -> 0.1 : (q'=q+1) + 0.2 : (q'=max(q-1, 0)) + 0.7 : true;  endmodule"
TIME_OUT = float(mpmath.quad(lambda time: 1e9 * models.voters_value(20, 4, time), [0, 2, 20])) / 1e9


@pytest.mark.parametrize(
    ("text", "question", "truth"),
    [
        (models.voters(20, 4), 'S=? [ "out" ]', models.voters_value(20, 4)),
        (models.voters(20, 4), '1-S=? [ !"out" ]', models.voters_value(20, 4)),
        (OPEN_QUEUE.format("", "rewards true : max(q-20, 0); endrewards"), "R=? [ S ]", 2.0**-20),
        (LAZY_QUEUE, "S=? [ q>20 ]", 2.0**-21),
        (models.voters(20, 3), 'P=? [ F[1,1] "out" ]', models.voters_value(20, 3, 1)),
        (models.voters(20, 3), "R=? [ I=5 ]", models.voters_value(20, 3, 5)),
        (models.voters(20, 4), "R=? [ C<=20 ]", TIME_OUT),
        # It must have 3 arrivals at some time between 9 and 12, and never have had more.
        (models.ARRIVALS, "P=? [ n<=3 U[9,12] n=3 | n<0 ]", None),
        (models.COIN, "P=? [ F[4500,4500] heads>=520 ]", float(mpmath.betainc(520, 3981, 0, 0.1, regularized=True))),
    ],
    ids=["S", "1-S", "R[S]", "S in steps", "F[t,t]", "I", "C", "U[a,b]", "F[t,t] in steps"],
)
def test_the_long_run_and_windows_of_time(ris_seed, text, question, truth):
    if truth is None:
        text += " module o = m [n=k] endmodule"
        truth = sum(
            math.exp(-9) * 9**k / math.factorial(k) * (k == 3 or models.poisson_tail(3, 3 - k)) for k in range(4)
        )
    result = ris.estimate(read(text, question), rel_error=0.1, seed=ris_seed)
    assert result.method == "sampled"
    check(result, truth)


def test_a_long_run_near_one_and_with_an_importance_function(ris_seed):
    model = read(OPEN_QUEUE.format("", ""), "S=? [ q<20 ]")
    result = ris.estimate(ris.splitting(model, "q"), rel_error=0.05, seed=ris_seed)
    assert (1 - result.value, "1 - " in str(result)) == (pytest.approx(2.0**-20, rel=0.3), True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (models.ARRIVALS.replace("n : int;", "n : int; q : int;"), "come back to no state"),
        (OPEN_QUEUE.format("n : int; [] q=1 -> (n'=n+1);", ""), "come back to no state"),
        (OPEN_QUEUE.format("dead : bool; [] q=3 -> 1e-15 : (dead'=true);", "").replace("[] ", "[] !dead & "), "never"),
    ],
    ids=["transient", "a counter", "a rare trap"],
)
def test_a_long_run_without_cycles_is_no_estimate(ris_seed, text, message):
    result = ris.estimate(read(text, "S=? [ q>20 ]"), seed=ris_seed)
    assert (result.interval(), message in result.warnings[0]) == ((0, 1), True)


def test_what_cannot_be_sampled_is_said(ris_seed, monkeypatch):
    monkeypatch.setattr(pilot, "PILOT_STEPS", 1e6)
    monkeypatch.setattr(pilot, "LEAST_STEPS", 1e6)
    monkeypatch.setattr(pilot, "DETOUR_STEPS", 1e5)

    def warnings(commands, others, question):
        model = read(QUEUE.format(commands, others), f"P=? [ {question} ]")
        return " ".join(ris.estimate(model, rel_error=0.2, seed=ris_seed).warnings)

    shortcut = "[] q>0 & q<60 -> 1e-13 : (q'=60);", "", "F q=60"
    assert "below the lower bound" in warnings(*shortcut)
    monkeypatch.setattr(brackets, "EDGES", (1,))
    assert "too rare to be drawn" in warnings(*shortcut)
    assert "too rare to be drawn" in warnings(
        "[s] q=9 -> 1e-4 : (q'=60);", "module rates [s] true -> 1e-4 : true; endmodule", "F q=60"
    )
    assert "too rare to be drawn" in warnings("[] q>0 -> (q=59 ? 1 : 1e-13) : (q'=60);", "", "F q=60")
    shock = "", "module b  y : bool;  [] q>0 -> 1e-13 : (y'=true); endmodule"
    assert "On one way to the target the pilot got no nearer" in warnings(*shock, "F y | q=60")
    assert "found no way to the target" in warnings(*shock, "F y")
    monkeypatch.setattr(paths, "LONGEST_PATH", 1e4)
    monkeypatch.setattr(pilot, "LONGEST_PATH", 1e4)
    assert "did not end" in warnings("[] q=0 -> (q'=1);", "", "F q=60")


def test_a_run_that_takes_far_more_steps_than_foreseen_is_stopped(ris_seed, monkeypatch):
    sampler = ris.splitting(read(models.QUEUE, "P=? [ F q=9 ]"), seed=ris_seed)
    monkeypatch.setattr("ris.prism.splitting.OVERRUN", 1e-3)
    result = ris.estimate(sampler, seed=ris_seed)
    assert result.interval() == (0, math.inf)
    assert "copies multiplied" in result.warnings[0]


def test_an_expected_reward(ris_seed):
    model = read(QUEUE.format("", "rewards true : q; endrewards"), "R=? [ F q=0 ]")
    check(ris.estimate(model, rel_error=0.02, seed=ris_seed), 2)  # the area under a busy period is μ/(μ - λ)²
    with pytest.warns(UserWarning, match="infinite"):
        assert ris.exact(read(QUEUE.format("[] q=1 -> 1e-9 : (q'=-1);", ""), "T=? [ F q=0 ]")).value == math.inf
    far_trap = "ctmc module m  x : int;  [] x<9000 -> (x'=x+1);  endmodule"
    with pytest.raises(ValueError, match="can go no further"):
        ris.estimate(read(far_trap, "T=? [ F x<0 ]"), seed=ris_seed)
    with pytest.raises(ValueError, match="a reward until a target"):
        ris.splitting(model)


def test_a_fault_beyond_the_list_is_explained(ris_seed):
    model = read(QUEUE.format("r : [0..1]; [] q=150 -> (r'=2);", ""), "P=? [ F q=200 ]")
    with pytest.raises(ValueError, match=r"takes r to 2, .* in the state \(q=150,"):
        ris.splitting(model, seed=ris_seed)


def test_bad_importance_functions():
    model = read(models.QUEUE, "P=? [ F q=5 ]")
    for importance, message in {"z": "unknown name", "q>1": "expected a number", "3": "no variable"}.items():
        with pytest.raises(ValueError, match=f"the importance function: line 1, column .*{message}"):
            ris.splitting(model, importance)
    with pytest.raises(ris.NoHitError, match="cannot be reached"):
        ris.splitting(read(models.QUEUE, "P=? [ q<3 U q=5 ]"))
    with pytest.raises(TypeError, match="an expression in text"):
        ris.splitting(model, len)
    with pytest.raises(TypeError, match="in the PRISM language"):
        ris.splitting(ris.Chain([[1]], 0, 0))


def test_workers_and_executors_change_no_bit(ris_seed):
    sampler = ris.splitting(read(models.QUEUE, "P=? [ F q=9 ]"), "q", seed=ris_seed)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        places = {}, {"workers": 2}, {"executor": executor}
        results = [ris.estimate(sampler, n=3 * sampler.block_size, seed=ris_seed, **place) for place in places]
    assert results[0] == results[1] == results[2]


def test_every_scheme_says_why_it_cannot_run(tmp_path, ris_command):
    (path := tmp_path / "q.sm").write_text(QUEUE.format("", ""))
    for question, message in {"F q=9": "use splitting", "n<3 U<=1 q=9": "no bound on time"}.items():
        for scheme in SCHEMES.keys() - {"splitting", *["zero-variance"] * ("<=" in question)}:
            status, error = ris_command("estimate", path, "--property", f"P=? [ {question} ]", "--scheme", scheme)
            assert (status, message in error) == (2, True), error


def test_the_commands(tmp_path, ris_command, ris_seed):
    (path := tmp_path / "urn.pm").write_text(models.urn(40))
    ask = path, "--property", models.URN_QUESTION, "--set", "p=0.005"
    status, error = ris_command("exact", *ask, "K=12")
    assert (status, "too large to list" in error, "ris estimate" in error) == (2, True, True)
    sweep = "certify", *ask, "--sweep", "K=2,5", "--claim", "unbiased", "--seed", ris_seed
    assert "use splitting" in ris_command(*sweep, "--scheme", "bfb")[1]
    status, certificate = ris_command(*sweep)
    assert (certificate["name"], certificate["points"][0]["anchor"]) == ("urn.pm under splitting", "truth")
    assert certificate["verdicts"]["unbiased"]["outcome"] != "fails"
    (path := tmp_path / "q.sm").write_text(QUEUE.format("[] q=0 -> 1e-99 : (q'=-1);", ""))
    status, result = ris_command("estimate", path, "--property", "P=? [ F<=1e9 q=-2 ]")
    assert (status, result["value"], result["warnings"][0][:11]) == (3, 0, "No estimate")
