"""Finds the user's line for a refusal: the one that raised, or one that takes random numbers from elsewhere."""

import dis
import inspect
import linecache
import os
import random
import re
import sys
from collections.abc import Callable, Iterator
from traceback import walk_tb
from types import CodeType, FrameType
from typing import Any

import numpy as np

from ris.core.protocols import Rng
from ris.core.text import printable
from ris.steering.meter import Meter, Overrun, is_users

MOST_STEPS = 1_000_000  # The sampler is watched for so long.
STYLE = re.compile(r"\x1b\[\d+m")  # numba marks up its messages for a terminal.
MAKERS = (np.random.default_rng, np.random.Generator, np.random.RandomState, random.Random, random.SystemRandom)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

# The calls of Python's `random`, and of NumPy's global functions, whose names or arguments differ in a generator.
FROM_PYTHON = {
    "betavariate": "rng.beta(alpha, beta)",
    "choices": "rng.choice(population, k, p=probabilities)",
    "expovariate": "rng.exponential(1 / rate)",
    "gammavariate": "rng.gamma(alpha, beta)",
    "gauss": "rng.normal(mu, sigma)",
    "lognormvariate": "rng.lognormal(mu, sigma)",
    "normalvariate": "rng.normal(mu, sigma)",
    "paretovariate": "1 + rng.pareto(alpha)",
    "randint": "rng.integers(a, b + 1)",
    "randrange": "rng.integers(start, stop)",
    "sample": "rng.choice(population, k, replace=False)",
    "triangular": "rng.triangular(low, mode, high)",
    "vonmisesvariate": "rng.vonmises(mu, kappa)",
    "weibullvariate": "alpha * rng.weibull(beta)",
}
FROM_NUMPY = {
    "rand": "rng.random(shape)",
    "randint": "rng.integers(...)",
    "randn": "rng.standard_normal(shape)",
    "random_sample": "rng.random(...)",
}


def described(error: BaseException) -> str:
    """The error, and the last line of the user's that it passed through."""
    frames = [(frame, line) for frame, line in walk_tb(error.__traceback__) if _is_the_users(frame)]
    where = f", at {_place(frames[-1][0].f_code, frames[-1][1])}" if frames else ""
    return printable(f"{type(error).__name__}: {_gist(error)}{where}")


def stray(sampler: Callable[[int, Rng], Any], n: int) -> str | None:
    """A clause about the first line that uses another source than rng, with the change to make."""
    rng = np.random.default_rng(0)
    scopes = _scopes(lambda: sampler(n, rng))
    ours = {id(rng)} | {id(value) for scope in scopes.values() for value in scope.values() if _descends(value, rng)}
    for code, scope in scopes.items():
        for line, text, owner, value in _names(code, scope):
            if id(owner) not in ours and (change := _change(code, text, owner, value)):
                return printable(f"at {_place(code, line)}, {change}")
    return None


def _gist(error: BaseException) -> str:
    """numba's messages run to many lines, of which the first names only the stage that failed."""
    lines = [line.strip() for line in STYLE.sub("", str(error)).splitlines() if not line.startswith("Failed in ")]
    return " ".join([*filter(None, lines)][: 1 if type(error).__module__.startswith("numba") else None])


def _is_the_users(frame: FrameType) -> bool:
    return is_users(frame) and not str(frame.f_globals.get("__name__")).startswith("ris.")


def _place(code: CodeType, line: int) -> str:
    source = linecache.getline(code.co_filename, line).strip()
    return f"line {line} of {os.path.basename(code.co_filename)}" + (f" (`{source}`)" if source else "")


def _descends(value: Any, rng: Rng) -> bool:
    """Whether it is a generator that was spawned from rng."""
    seeds = (getattr(each.bit_generator.seed_seq, "entropy", None) for each in (value, rng))
    return isinstance(value, np.random.Generator) and len(set(map(str, seeds))) == 1 and bool(_spawn_key(value))


def _spawn_key(rng: Rng) -> tuple[int, ...]:
    return getattr(rng.bit_generator.seed_seq, "spawn_key", ())


def _scopes(run: Callable[[], Any]) -> dict[CodeType, dict[str, Any]]:
    """The user's functions that a run calls, and the compiled ones that those name, each with its variables."""
    scopes: dict[CodeType, dict[str, Any]] = {}

    def note(frame: FrameType, event: str, argument: Any) -> None:
        if event == "return" and frame.f_code not in scopes and is_users(frame):
            scopes[frame.f_code] = frame.f_globals | dict(frame.f_locals)

    before = sys.getprofile()
    sys.setprofile(note)
    try:
        Meter().run(MOST_STEPS, run)
    except (Exception, Overrun):  # what has been seen by then may do
        pass
    finally:
        sys.setprofile(before)
    todo = [*scopes]
    for code in todo:
        for *_, value in _names(code, scopes[code]):
            source = inspect.getattr_static(value, "py_func", None)
            if inspect.isfunction(source) and source.__code__ not in scopes:
                scopes[source.__code__] = source.__globals__ | dict(inspect.getclosurevars(source).nonlocals)
                todo.append(source.__code__)
    return {code: scope for code, scope in scopes.items() if not str(scope.get("__name__")).startswith("ris.")}


def _names(code: CodeType, scope: dict[str, Any]) -> Iterator[tuple[int, str, Any, Any]]:
    """Each dotted name in the code: its line, its text, what its last part belongs to, and its value."""
    text, value = "", None
    for step in dis.get_instructions(code):
        name, owner = step.argval[-1] if isinstance(step.argval, tuple) and step.argval else step.argval, None
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and value is not None:
            text, owner, value = f"{text}.{name}", value, inspect.getattr_static(value, name, None)
        elif step.opname.startswith(("LOAD_GLOBAL", "LOAD_FAST", "LOAD_DEREF", "LOAD_NAME")):
            text, value = name, scope.get(name)
        else:
            value = None
        if value is not None:
            yield (step.positions and step.positions.lineno) or code.co_firstlineno, text, owner, value


def _change(code: CodeType, text: str, owner: Any, value: Any) -> str | None:
    if any(value is maker for maker in MAKERS):
        return f"{text} makes a generator of its own. Use rng in its place, or rng.spawn(1)[0]"
    name, is_bound = text.rpartition(".")[2], inspect.isroutine(value) and hasattr(value, "__self__")
    source, name = (value.__self__, value.__name__) if is_bound else (owner, name)
    if name == "rvs" and "random_state" not in str(code.co_consts):
        return f"{text} draws from NumPy's global generator. Give it random_state=rng"
    if not isinstance(source, GENERATORS) or name in ("seed", "spawn", "bit_generator"):
        return None
    if isinstance(source, random.Random):
        return f"{text} draws from Python's random. Write {FROM_PYTHON.get(name, f'rng.{name}(...)')} in its place"
    which = "NumPy's global generator" if source is np.random.random.__self__ else "a generator of its own"  # type: ignore[attr-defined]
    return f"{text} draws from {which}. Write {FROM_NUMPY.get(name, f'rng.{name}(...)')} in its place"
