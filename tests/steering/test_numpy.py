"""Every method of the steered generator against NumPy's own: shapes, types, exceptions and laws."""

import copy
import gc
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from ris.steering.checks import steer
from ris.steering.feed import Feed
from ris.steering.generator import replaying
from ris.steering.layout import Layout
from ris.steering.meter import Meter
from ris.steering.runner import Scalars
from ris.steering.variates import VARIATES

ALARM = 1e-11  # for each of fewer than 10,000 comparisons of laws
REPEATS, SINGLE_REPEATS = 3000, 300
METHODS = sorted(name for name in dir(np.random.Generator) if not name.startswith("_") and name != "bit_generator")


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


def mostly(usual, *odd):
    return st.integers(0, 5).flatmap(lambda pick: usual if pick else st.sampled_from(odd))


ODD = 0, 0.0, -1, 1, math.nan
SCALE = mostly(decades(-100, 100), *ODD)
PLACE = mostly(st.floats(-1e3, 1e3), *ODD)
SHAPE = mostly(decades(-1, 3) | decades(-1.5, 10), *ODD)
CHANCE = mostly(st.floats(0.01, 0.99) | decades(-14, -1) | decades(-12, -1).map(lambda p: 1 - p), *ODD, 2)
WHOLE = mostly(st.integers(1, 30) | decades(0, 8).map(int), 0, -1, 2.5)
PARAMETERS = {
    "beta": (SHAPE, SHAPE),
    "binomial": (WHOLE | decades(0, 13).map(int), CHANCE),
    "chisquare": (SHAPE,),
    "exponential": (SCALE,),
    "f": (SHAPE, SHAPE),
    "gamma": (SHAPE, SCALE),
    "geometric": (CHANCE | decades(-21, -17),),
    "gumbel": (PLACE, SCALE),
    "hypergeometric": (WHOLE, WHOLE, WHOLE),
    "laplace": (PLACE, SCALE),
    "logistic": (PLACE, SCALE),
    "lognormal": (PLACE, SHAPE),
    "logseries": (CHANCE,),
    "negative_binomial": (SHAPE, CHANCE),
    "noncentral_chisquare": (SHAPE, SHAPE),
    "noncentral_f": (SHAPE, SHAPE, SHAPE),
    "normal": (PLACE, SCALE),
    "pareto": (SHAPE,),
    "poisson": (SHAPE | st.just(1e19),),
    "power": (SHAPE,),
    "random": (),
    "rayleigh": (SCALE,),
    "standard_cauchy": (),
    "standard_exponential": (),
    "standard_gamma": (SHAPE,),
    "standard_normal": (),
    "standard_t": (SHAPE,),
    "triangular": (st.floats(-9, 0), st.floats(-1, 1) | st.just(0), st.floats(0, 9)),
    "uniform": (PLACE, PLACE | st.just(math.inf)),
    "vonmises": (PLACE, SHAPE),
    "wald": (mostly(decades(-3, 3), *ODD), mostly(decades(-3, 3), *ODD)),
    "weibull": (SHAPE,),
    "zipf": (mostly(decades(-1.3, 3).map(lambda a: 1 + a), *ODD),),
}
SIZES = st.sampled_from([None, None, (), 0, 1, 3, (3,), (2, 3), [2, 1], np.int64(3), -1, 2.0])
AXES = st.sampled_from([0, 0, 0, 1, -1, 2])
ITEMS = st.sampled_from(
    [
        5,
        1,
        0,
        -1,
        1000,
        2.5,
        [3, 5, 8],
        [],
        ["a", "b", "c"],
        np.arange(6.0).reshape(3, 2),
        pd.Series([3, 5, 8], [7, 8, 9]),
    ]
)


def contained(numbers):
    """Single numbers, or some of them in one of the containers that people use."""
    three = st.lists(numbers, min_size=3, max_size=3)
    kinds = [list, np.array, lambda x: pd.Series(x, index=[5, 6, 7]), lambda x: np.array(x[:2])[:, None]]
    return numbers | numbers.map(np.array) | st.builds(lambda x, kind: kind(x), three, st.sampled_from(kinds))


def weights(size):
    raw = st.lists(st.sampled_from([0, 1e-9, 0.01, 1, 1, 3]), min_size=size, max_size=size).filter(any)
    kinds = [list, np.array, lambda p: pd.Series(p, index=range(1, size + 1)), lambda p: p / 2, lambda p: -p]
    return st.builds(lambda p, kind: kind(np.divide(p, sum(p))), raw, st.sampled_from(kinds))


@st.composite
def variate_calls(draw, name):
    values = [draw(each | contained(each)) for each in PARAMETERS[name]]
    named = dict(zip([*VARIATES[name].parameters, "size"], [*values, draw(SIZES)], strict=True))
    if named["size"] is None and draw(st.booleans()):
        del named["size"]
    positional = [named.pop(key) for key in [*named][: draw(st.integers(0, len(named)))]]
    if name.startswith(("random", "standard")) and draw(st.booleans()):
        options = [{"dtype": np.float32}, {"dtype": int}, {"out": np.zeros(3)}, {"method": "inv"}]
        named |= draw(st.sampled_from(options))
    return positional, named


def call(*positional, **named):
    return st.tuples(st.tuples(*positional), st.fixed_dictionaries({}, optional=named))


ENDS = st.sampled_from([0, 1, 2, 7, -5, 255, 256, 2**32, 2**32 + 1, 3 * 2**40, 2**60, 2**63, -(2**63), 2**64, 6.0])
TYPES = st.sampled_from([np.int64, np.uint64, np.uint8, np.int32, bool, int, float])
CALLS = {name: variate_calls(name) for name in PARAMETERS} | {
    "bytes": call(st.integers(-1, 9)),
    "choice": call(ITEMS, size=SIZES, replace=st.booleans(), p=weights(3), axis=AXES, shuffle=st.booleans())
    | call(st.just(100), size=SIZES, replace=st.booleans(), p=weights(100)),
    "dirichlet": call(st.lists(SHAPE | decades(-4, -2), max_size=3), size=SIZES),
    "integers": call(contained(ENDS), high=contained(ENDS), size=SIZES, dtype=TYPES, endpoint=st.booleans()),
    "multinomial": call(contained(WHOLE), weights(3) | st.lists(weights(2), min_size=3, max_size=3), size=SIZES),
    "multivariate_hypergeometric": call(st.lists(st.integers(-1, 40), max_size=3), st.integers(-1, 50), size=SIZES),
    "multivariate_normal": call(st.just([0, 1]), st.sampled_from([np.eye(2), [[1, 1], [1, 1]], [1, 2]]), size=SIZES),
    "permutation": call(ITEMS, axis=AXES),
    "permuted": call(ITEMS, axis=AXES | st.none(), out=st.just(np.zeros((3, 2)))),
    "shuffle": call(ITEMS.filter(lambda items: not isinstance(items, pd.Series)), axis=AXES),
    "spawn": call(st.integers(-1, 3)),
}


def outcome(rng, name, arguments):
    """What the call gives or raises. It works on copies, and is seen to write where it should."""
    positional, named = copy.deepcopy(arguments) if name == "shuffle" or "out" in arguments[1] else arguments
    try:
        result = getattr(rng, name)(*positional, **named)
    except Exception as error:
        return error
    assert named.get("out", result) is result
    if name == "spawn":
        return [child.random() for child in result]
    return positional[0] if name == "shuffle" else result


def numbers(results):
    """A row for each result: some of its entries, and for integers their last bits and a mix of two entries."""
    table = np.array([[*each] if isinstance(each, bytes) else np.ravel(each) for each in results])[:, :6]
    table = table.view(np.uint32) if table.dtype.kind == "U" else table
    extras = [table % 2, table[:, :1] * 0.37 - table[:, -1:]] if table.dtype.kind in "iu" else []
    return np.nan_to_num(np.hstack([table, *extras]).astype(float), nan=-1.2345e300)


def same_law(one, other):
    """By the Dvoretzky–Kiefer–Wolfowitz inequality. Two routes to a value may round it differently."""
    most = 2 * math.sqrt(math.log(4 / ALARM) / (2 * len(one))) / math.sqrt(2)
    for a, b in ((one, other), (other, one)):
        with np.errstate(over="ignore"):
            raised = np.sort(a) + 1e-14 * np.abs(np.sort(a)) + 1e-300
        if (np.arange(1, len(a) + 1) - np.searchsorted(np.sort(b), raised, "right")).max() > most * len(a):
            return False
    return True


def fed(seed):
    """The generator as a search has it, with its short cuts."""
    return Scalars(Feed(Layout({}), Meter(), math.inf, np.empty((1, 1, 0)), [seed]), seed, is_lenient=False)


def test_every_method_is_known():
    assert sorted(CALLS) == METHODS


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(data=st.data(), seed=st.integers(0, 2**31))
def test_a_method_is_numpys(name, data, seed):
    arguments, own = data.draw(CALLS[name]), np.random.default_rng([seed, 7])
    steered = data.draw(st.sampled_from([fed, lambda seed: replaying([], seed)]))(seed)
    expected, result = outcome(own, name, arguments), outcome(steered, name, arguments)
    assert type(result) is type(expected)
    assert not steered.has_been_bypassed
    if isinstance(expected, Exception):
        assert str(result).endswith(str(expected))
        return
    assert (np.shape(result), np.asarray(result).dtype) == (np.shape(expected), np.asarray(expected).dtype)
    if not np.size(expected) or (name == "bytes" and not expected):
        return
    if name in PARAMETERS and not isinstance(expected, int | float) and "out" not in arguments[1]:
        count, size = len(PARAMETERS[name]), (REPEATS, *np.shape(expected))
        many = arguments[0][:count], arguments[1] | {"size": size}
        samples = [outcome(rng, name, many) for rng in (own, steered)]
    else:
        samples = [[outcome(rng, name, arguments) for _ in range(SINGLE_REPEATS)] for rng in (own, steered)]
    for one, other in zip(*(numbers(sample).T for sample in samples), strict=True):
        assert same_law(one, other)


def test_the_comparison_tells_laws_apart(ris_seed):
    rng = np.random.default_rng(ris_seed)
    assert not same_law(rng.gamma(2, size=REPEATS), rng.gamma(3, size=REPEATS))


USUAL = {
    "standard_normal": lambda rng, n: rng.standard_normal(n, dtype=np.float32),
    "integers": lambda rng, n: rng.integers(-2, 4, n, endpoint=True),
    "wide integers": lambda rng, n: rng.integers(2**60, size=n) % 6,
    "uneven wide integers": lambda rng, n: rng.integers(3 * 2**31, size=n),
    "choice": lambda rng, n: rng.choice([5, 7, 9, 11], n, p=[0.3, 0.05, 0, 0.65]),
    "choice of many": lambda rng, n: rng.choice(100, n, p=np.arange(100) / 4950),
    "multinomial": lambda rng, n: rng.multinomial(9, [0.2, 0.5, 0.1], n) @ [1, 10, 100],
    "dirichlet": lambda rng, n: rng.dirichlet([1, 2, 3], n) @ [1, 5, 2],
    "sparse dirichlet": lambda rng, n: rng.dirichlet([1e-3, 2e-3], n)[:, 0].round(9),
    "colours": lambda rng, n: rng.multivariate_hypergeometric([5, 9, 20], 12, n) @ [1, 10, 100],
    "permuted": lambda rng, n: rng.permuted(np.tile([0, 1, 2, 3], (n, 1)), axis=1) @ [1, 10, 100, 1000],
    "huge zipf": lambda rng, n: rng.zipf(1.05, n),
    "mixed noncentral": lambda rng, n: rng.noncentral_chisquare(0.4, 2, n),
}
EXAMPLES = {"triangular": (1, 2, 6), "hypergeometric": (30, 50, 20), "binomial": (10, 0.7), "zipf": (1.8,)}
EXAMPLES |= {"geometric": (0.3,), "logseries": (0.9,), "negative_binomial": (2.5, 0.3), "uniform": (-1, 3)}


def example(name):
    return EXAMPLES.get(name, (2.5, 1.5, 0.7)[: len(PARAMETERS[name])])


@pytest.mark.parametrize("name", sorted({*PARAMETERS, *USUAL}))
def test_a_usual_call_has_numpys_law_closely(ris_seed, name):
    draw = USUAL.get(name) or (lambda rng, n: getattr(rng, name)(*example(name), size=n))
    own, steered = (draw(rng, 60_000) for rng in (np.random.default_rng(ris_seed), replaying([], ris_seed + 1)))
    assert stats.ks_2samp(own, steered, method="asymp").pvalue > ALARM


def test_a_garbage_collection_does_not_change_the_count_of_steps(ris_seed):
    """Hypothesis has such a callback, and its lines would count as the simulator's."""

    def simulate(rng):
        rows = [[rng.normal()] for _ in range(3)]
        return sum(row[0] for row in rows)

    def callback(phase, info):
        for _ in range(200):
            pass

    def steps():
        return steer(lambda n, rng: [simulate(rng) for _ in range(n)], np.random.default_rng(ris_seed)).usual_steps

    usual, thresholds = steps(), gc.get_threshold()
    gc.callbacks.append(callback)
    gc.set_threshold(1)
    try:
        assert steps() == usual
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(callback)
