"""Finds out whether a sampler can be steered, and how. A search is only as good as these checks.

`steer` watches some ordinary draws to lay out z. It then checks that a draw moves smoothly with z, that the draws of a
block are independent, and that steered draws have the ordinary law. A refusal names the user's line where it can: the
one that raised, or one that takes its random numbers from elsewhere.
"""

import dis
import inspect
import linecache
import math
import os
import random
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from traceback import walk_tb
from types import CodeType, FrameType
from typing import Any

import numpy as np
from scipy.special import rel_entr

from ris.core.blocks import BLOCK_SIZE
from ris.core.protocols import Floats, Hooks, Ints, Mask, Rng, Sampler
from ris.core.text import printable
from ris.steering.generator import Steered
from ris.steering.layout import Layout, Room, Shape, Site
from ris.steering.meter import Meter, Overrun, caller, is_users
from ris.steering.runner import NUMBERS_AT_ONCE, Program

# Watching the sampler.
FEW = 18  # So many draws are watched, and each check that compares draws one by one takes so many.
FEWEST_DRAWS = (1, 7)  # It is asked for so many in turn, since SciPy's multivariate laws drop a single draw's axis.
MOST_PROBED = 100_000  # A draw that takes more variates is refused.
SPARE_ROOM = 4  # Where paths vary in length, a site gets so many times the most that it was seen to take.
LEAST_ROOM = 128  # Such a site gets at least so many coordinates.
PATIENCE = 20  # A later draw may take so many times the most steps that were seen.
LEAST_LIMIT = 5000  # It may take so many steps more.
STRAY_STEPS = 1_000_000  # The search for another source of random numbers watches so many steps.

# The check that a draw moves smoothly with z.
SAME = 1e-5  # A block and a single draw may differ by this in ln Y, since they may round in single precision.
NUDGE = 1e-5  # This move of z changes a smooth Y by next to nothing, but changes any seed that is made from z.
FAR_MOVE = 0.1  # A draw has jumped if the nudge moves it by this share of the draws' standard deviation.
LEAST_MOVE = 100 * SAME  # A smaller move in ln Y is no jump, since a smooth sampler can make that much of a nudge.
MOST_MOVED = 3  # So many draws may jump.
SEED_LENGTH = 8  # A seed is made from no more than so many variates of one site.

# The checks that a block's draws are independent.
LEVEL_TRIALS = 3  # Each is repeated so often.
FAR_OUT = 3  # Blocks are also compared with single draws at so many times an ordinary z.
LEAST_TIES = 3  # So many ties at the top of a block may be a sign of clipping.
COUNTING_METHODS = ("binomial", "multinomial", "poisson")

# The comparison of the laws of ordinary and steered draws.
MANY = 1021  # It takes so many ordinary draws.
MOST_STEERED = MANY // 4  # It takes at most so many steered ones.
CHECK_STEPS = 20_000  # It spends so many steps on those, if they are made one at a time.
FALSE_ALARM = 1e-8  # It refuses a sound sampler with at most this probability.

SCRAMBLED = "it is chaotic, or uses the last digits of its random numbers"
OWN_GENERATOR = "it seeds a generator of its own, or keeps a state between calls"
UNUSED = "it takes no random numbers from rng"
BITS = "it takes its random numbers in compiled code that is not steered, or from rng.bit_generator"
DEPENDENT = "its draws are not independent within a block"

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


class Unsteerable(Exception):
    """The message says why, as a clause about the sampler. The cause is the sampler's own exception, if it had one."""


def steer(sampler: Sampler, rng: Rng, *, may_scramble: bool = False) -> Program:
    """Return the sampler as a function of z whose draws have been checked against its ordinary ones.

    If seeds or compiled code stand in the way, a lenient generator may still steer the rest.
    """
    try:
        return _checked(_probed(sampler, rng, is_lenient=False), rng, may_scramble)
    except Unsteerable as refusal:
        is_own = str(refusal) in (OWN_GENERATOR, SCRAMBLED, UNUSED)
        if is_own or isinstance(refusal.__cause__, Exception):
            with suppress(Unsteerable):
                return _checked(_probed(sampler, rng, is_lenient=True), rng, may_scramble)
        if is_own and (line := stray(sampler, FEW)):
            raise Unsteerable(line) from None
        raise


def _checked(program: Program, rng: Rng, may_scramble: bool) -> Program:
    layout = program.layout
    z, seeds = rng.standard_normal((FEW, layout.dimension)), new_seeds(FEW, rng)
    singles = program(z, seeds).scores
    if _is_scrambled(singles, program(z + NUDGE, seeds).scores):
        if _is_scrambled(singles, program(z + NUDGE * (layout.lengths <= SEED_LENGTH)[layout.owner], seeds).scores):
            raise Unsteerable(OWN_GENERATOR)
        if not may_scramble:
            raise Unsteerable(SCRAMBLED)
        program.scrambles = True
    _check_rows(program, rng)
    _choose_blocks(program, z, seeds, singles)
    if _depends_on_its_block(program, rng):
        raise Unsteerable(f"{DEPENDENT}: a draw depends on the others of its block, as clipped weights do")
    if _laws_differ(program, rng):
        raise Unsteerable(f"{DEPENDENT}: made one at a time, they have another law")
    return program


def new_seeds(n: int, rng: Rng) -> Ints:
    """A seed for each row of z."""
    return rng.integers(2**32, size=n)


def _probed(sampler: Sampler, rng: Rng, is_lenient: bool) -> Program:
    """Watch some ordinary draws, to learn where they call the generator and what they cost."""
    errors = []
    for least_n in FEWEST_DRAWS:
        program, watched, steps = Program(sampler, least_n=least_n, is_lenient=is_lenient), [], []
        for seed in new_seeds(FEW, rng).tolist():
            before, program.unplaced = program.meter.steps, {}
            if np.isnan((run := program.single(np.empty(0), seed, MOST_PROBED)[0]).scores[0]):
                errors.append(run.errors.get(0))
                break
            watched.append(program.unplaced)
            steps.append(program.meter.steps - before)
        else:
            break
    else:
        raise Unsteerable(_failure(errors[0])) from errors[0]
    program.layout, program.unplaced = _layout(watched), {}
    if not program.layout.rooms:
        raise Unsteerable(BITS if program.bypassed else UNUSED)
    if max(sum(room.length for room in rooms.values()) for rooms in watched) > MOST_PROBED:
        raise Unsteerable(f"one draw takes more than {MOST_PROBED:,} random numbers")
    program.usual_steps = int(np.mean(steps[1:]))  # the first draw may fill the sampler's caches
    program.limit = PATIENCE * max(steps[1:]) + LEAST_LIMIT
    return program


def _failure(error: BaseException | None) -> str:
    if isinstance(error, Overrun):
        return f"a draw did not end, or takes more than {MOST_PROBED:,} random numbers"
    if isinstance(error, TypeError) and "steered rng" in str(error).partition("No matching definition")[2]:
        return "a compiled function that takes rng has a fixed signature. Leave that out, and numba will find it"
    return f"when it is asked for one draw, it {f'raises {described(error)}' if error else 'gives no finite number'}"


def _layout(watched: list[dict[Site, Room]]) -> Layout:
    """A site that takes the same in every draw needs no spare room, and only such a site is seen to take tuples."""
    rooms = {}
    for site in {site: None for each in watched for site in each}:
        seen = {each[site] for each in watched if site in each}
        longest = max(room.length for room in seen)
        period = seen.copy().pop().period if len({room.period for room in seen}) == 1 else 1
        rooms[site] = Room(longest if len(seen) == 1 else max(SPARE_ROOM * longest, LEAST_ROOM), period)
    return Layout(rooms)


def _agree(a: Floats, b: Floats, tolerance: float = SAME) -> Mask:
    return np.isclose(a, b, rtol=0, atol=tolerance, equal_nan=True)


def _is_scrambled(before: Floats, after: Floats) -> bool:
    """Does a tiny change of z move many draws as far as a fresh start would?"""
    finite = before[np.isfinite(before)]
    tolerance = max(FAR_MOVE * float(finite.std()) if len(finite) else 0.0, LEAST_MOVE)
    return bool(np.count_nonzero(~_agree(before, after, tolerance)) > MOST_MOVED)


def _check_rows(program: Program, rng: Rng) -> None:
    """Give every variate of a site the same z. Independent draws are then all alike, and each takes its own numbers.

    That holds however the sampler loops. It fails for strata, antithetic pairs, fixed shares of a mixture and a factor
    that the block has in common. A sampler that draws how many rows get each treatment is let through.
    """
    rows = 2 * FEW
    for _ in range(LEVEL_TRIALS):
        levels: dict[Site, float] = defaultdict(rng.standard_normal)
        alone = _at_levels(program, program.least_n, levels)[0][0]
        if np.isnan(alone):  # constant numbers can make a path endless
            continue
        together, counts = _at_levels(program, rows, levels)
        shared = [site for site, taken in counts.items() if 0 < taken < rows]
        if np.isnan(together).any() or any(site.method in COUNTING_METHODS for site in shared):
            continue
        if shared:
            levels.update({site: levels[site] + 1 for site in shared})
        is_shared = bool(shared) and not _agree(_at_levels(program, rows, levels)[0], together).all()
        if is_shared or not (program.bypassed or _agree(together, alone).all()):
            raise Unsteerable(OWN_GENERATOR if any(site.method == "integers" for site in shared) else DEPENDENT)


def _at_levels(program: Program, n: int, levels: dict[Site, float]) -> tuple[Floats, Counter[Site]]:
    """The ln|Y| of n draws whose sites each keep to one z, and the variates that they took from each site."""
    counts: Counter[Site] = Counter()

    def supply(method: str | Site, shape: Shape) -> Floats:
        program.meter.add(math.prod(shape) // LEAST_LIMIT)
        counts[site := caller(method)] += math.prod(shape)
        return np.full(shape, levels[site])

    return program.call(n, Steered(supply, 0, program.is_lenient), patience=n), counts


def _choose_blocks(program: Program, z: Floats, seeds: Ints, singles: Floats) -> None:
    """Use blocks if each row of one gives what it gives alone, also far out, where rare branches are taken."""
    if program.bypassed or program.block(z, 0) is None:
        return
    wide = FAR_OUT * z[: FEW // 2]
    wide_singles = program(wide, seeds[: len(wide)])
    fits = (wide_singles.counts <= program.layout.lengths).all(axis=1) & ~np.isnan(wide_singles.scores)
    rows, expected = np.vstack([z, wide[fits]]), np.concatenate([singles, wide_singles.scores[fits]])
    for program.rows_last in (False, True):
        outcomes = program.block(rows, int(seeds[0]))
        if outcomes is not None and _agree(outcomes.scores, expected).all():
            program.in_blocks = len(np.unique(expected)) > 1 or not _has_flat_calls(program)
            return


def _has_flat_calls(program: Program) -> bool:
    """Draws that are all alike cannot show the order of a flat array."""
    _, feed = program.single(np.zeros(program.layout.dimension), 0)
    return any(z.ndim == 1 and z.size > 1 for z in feed.served or ())


def _depends_on_its_block(program: Program, rng: Rng) -> bool:
    """Do the largest draws of a block change when they are made alone, or tie at a value that is the block's own?"""
    n = min(MANY, Hooks(program.sampler).block_size(BLOCK_SIZE))
    if not program.bypassed and n == MANY and program.layout.dimension * MANY <= NUMBERS_AT_ONCE:
        z, was_in_blocks = rng.standard_normal((MANY, program.layout.dimension)), program.in_blocks
        together, program.in_blocks = program.block(z, 0), was_in_blocks
        if together is not None and len(hits := np.flatnonzero(together.scores > -np.inf)) >= FEW:
            ordered = hits[together.scores[hits].argsort()]
            rows = ordered[np.append(np.linspace(0, len(hits) * 0.9, FEW // 3).astype(int), [-2, -1])]
            alone = program(z[rows], np.zeros(len(rows), int))
            is_same = _agree(alone.scores, together.scores[rows]) | (alone.counts != together.counts[rows]).any(axis=1)
            return bool(is_same[:-2].all() and not is_same.all())
    blocks = [program.call(n, rng, patience=n)]
    if np.count_nonzero(blocks[0] == blocks[0].max()) not in range(LEAST_TIES, n // FEW):
        return False
    blocks += [program.call(n, rng, patience=n) for _ in range(LEVEL_TRIALS)]
    counts = np.array([[np.count_nonzero(_agree(block, other.max(), 0)) for block in blocks] for other in blocks])
    return bool((np.diag(counts) >= LEAST_TIES).all() and counts.sum() == counts.trace())


def _laws_differ(program: Program, rng: Rng) -> bool:
    """Do steered draws exceed some level more often than an ordinary block does, or less, by Chernoff's bound?"""
    n = min(MANY, Hooks(program.sampler).block_size(BLOCK_SIZE))
    ordinary = program.call(n, rng, patience=n)
    affordable = MOST_STEERED if program.in_blocks else CHECK_STEPS / (1 + program.usual_steps)
    size = int(np.clip(affordable, FEW, MOST_STEERED))
    steered = program(rng.standard_normal((size, program.layout.dimension)), new_seeds(size, rng)).scores
    samples = [np.sort(np.where(np.isnan(log_y), -np.inf, log_y)) for log_y in (ordinary, steered)]
    surprise = 0.0
    for one, other in (samples, samples[::-1]):
        own, theirs = np.arange(1, len(one) + 1) / len(one), np.searchsorted(other, one + SAME, "right") / len(other)
        both = (len(one) * own + len(other) * theirs) / (len(one) + len(other))
        parts = [
            len(part) * (rel_entr(p, both) + rel_entr(1 - p, 1 - both)) for part, p in ((one, own), (other, theirs))
        ]
        surprise = max(surprise, float(np.where(own > theirs, sum(parts), 0.0).max()))
    return surprise > math.log((n + size) / FALSE_ALARM)


# The user's line, for a refusal.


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
        Meter().run(STRAY_STEPS, run)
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
