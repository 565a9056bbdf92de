"""Models in the PRISM language whose values are known from a reduction, at any size."""

import itertools
import math
import tempfile
from fractions import Fraction
from pathlib import Path

import mpmath

import ris

QUEUE = "ctmc module m  q : int init 1;  [] q>0 -> 1 : (q'=q+1) + 2 : (q'=q-1);  endmodule"
ARRIVALS = "ctmc module m  n : int;  [] true -> (n'=n+1);  endmodule"
COIN = "dtmc module m  heads : int;  [] true -> 0.1 : (heads'=heads+1) + 0.9 : true;  endmodule"


def read(text, question, **constants):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(text, "utf-8")
        return ris.read_model(path, property=question, parameters=constants)


def overflow(ups, downs):
    """P[a birth-death chain goes from 1 to len(ups) + 1 before 0], from its weights in the states 1, 2, ..."""
    total = product = Fraction(1)
    for up, down in zip(ups, downs, strict=True):
        product *= Fraction(down) / Fraction(up)
        total += product
    return float(1 / total)


def urn(cells):
    """Cells that fill with probability p and empty with 0.6, one at a step. One is busy at the start."""
    lines = [
        "dtmc const int K; const double p; const int one = 1; const int zero = 0;",
        "module c0  x0 : [0..1] init one;",
        "  [] x0=0 -> p : (x0'=1) + 1-p : true;  [] x0=1 -> 0.6 : (x0'=0) + 0.4 : true;",
        "endmodule",
        *(f"module c{i} = c0 [x0=x{i}, one=zero] endmodule" for i in range(1, cells)),
        f"formula busy = {'+'.join(f'x{i}' for i in range(cells))};",
    ]
    return "\n".join(lines)


def urn_value(cells, level, p):
    """Of URN_QUESTION, with K at the level."""
    return overflow([(cells - busy) * p for busy in range(1, level)], [0.6 * busy for busy in range(1, level)])


URN_QUESTION = "P=? [ busy>0 U busy>=K ]"


def database(groups, lost):
    """Groups of (units, failure rate). A unit has two failure modes, and a group is down with ``lost`` units."""
    lines, tests = ["ctmc"], []
    for group, (units, rate) in enumerate(groups):
        names = [f"u{group}_{unit}" for unit in range(units)]
        for u in names:
            failing = f"[] {u}=0 -> {rate!r} : ({u}'=1) + {rate!r} : ({u}'=2);"
            lines.append(f"module m{u}  {u} : [0..2];  {failing}  [] {u}>0 -> 1/{u} : ({u}'=0);  endmodule")
        tests.append("+".join(f"min({u},1)" for u in names) + f">={lost}")
    return "\n".join([*lines, f'label "down" = {" | ".join(tests)};'])


def database_value(groups, lost, horizon):
    """The groups are independent, and each is lumped to its numbers of units in the two modes."""
    states = [(a, b) for a in range(lost) for b in range(lost - a)]
    log_survival = 0
    with mpmath.workdps(50):
        for units, rate in groups:
            generator = mpmath.zeros(len(states))
            for row, (a, b) in enumerate(states):
                failing = (units - a - b) * mpmath.mpf(rate)
                for state, weight in {
                    (a + 1, b): failing,
                    (a, b + 1): failing,
                    (a - 1, b): a,
                    (a, b - 1): b / 2,
                }.items():
                    generator[row, row] -= weight
                    if state in states:
                        generator[row, states.index(state)] += weight
            log_survival += mpmath.log(sum(mpmath.expm(generator * horizon)[0, :]))
        return float(-mpmath.expm1(log_survival))


def voters(channels, lost):
    """Channels that are upset at the rate 1e-3 and restored at the rate 2. Time is earned while so many are lost."""
    lines = [
        "ctmc module c0  b0 : [0..1];  [] b0=0 -> 1e-3 : (b0'=1);  [] b0=1 -> 2 : (b0'=0);  endmodule",
        *(f"module c{i} = c0 [b0=b{i}] endmodule" for i in range(1, channels)),
        f"formula bad = {'+'.join(f'b{i}' for i in range(channels))};",
        f'label "out" = bad>={lost};  rewards bad>={lost} : 1; endrewards',
    ]
    return "\n".join(lines)


def voters_value(channels, lost, time=math.inf):
    """The chance of "out" at a time."""
    return binomial_tail(channels, -1e-3 / 2.001 * math.expm1(-2.001 * time), lost)


def cascade(stages, molecules):
    """Each molecule passes the stages at the rate 1, and is then counted as made."""
    names = [*(f"x{i}" for i in range(stages)), "made"]
    lines = ["ctmc module m", *(f"{name} : int init {molecules * (name == 'x0')};" for name in names)]
    lines += [f"[] {a}>0 -> {a} : ({a}'={a}-1) & ({b}'={b}+1);" for a, b in itertools.pairwise(names)]
    return "\n".join([*lines, "endmodule"])


def poisson_tail(mean, count):
    return float(mpmath.gammainc(count, 0, mean, regularized=True))


def binomial_tail(trials, p, count):
    return sum(math.comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(count, trials + 1))
