"""The probability that a plain simulator's score reaches a threshold.

The engine sees the simulator as a score of standard normals, which a steered generator turns into its variates. So it
is first checked that the simulator can be steered, and afterwards that the event needs nothing beyond steering's reach.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ris.adaptive.target import COORDINATE_COST, ROW_COST, Points, Target, bounded
from ris.core.advice import Advice
from ris.core.checks import between, whole
from ris.core.conduct import observe
from ris.core.protocols import Floats, Ints, Rng, SamplerError, StaticModel
from ris.steering.checks import LEAST_ROOM, SAME, Unsteerable, described, new_seeds, steer, stray
from ris.steering.layout import Layout
from ris.steering.meter import Overrun
from ris.steering.runner import FEWEST_ROWS, LONGEST_ROOM, MOST_VARIATES, NUMBERS, Program, quiet

LEAST_BUDGET = 2000  # About half of so many runs go on checking that the simulator can be steered.
ORDINARY_RUNS = 128  # So many are made first, to check the scores.
HASTY_LENGTH = 10  # In haste, a run is given up once it has taken so many times the variates that have a coordinate.
STEPS_A_VARIATE = 30  # A metered run may take so many steps for each variate, beside the usual limit.
STEP_COST = 0.15  # A step of a run that is made alone takes about so many microseconds.
CALL_COST = 6.0  # Starting such a run takes about so many.

SATURATED = 7.3  # From this z on, a uniform variate is within about 1e-13 of 1.
NOTICED = 0.01  # No more than this share of the value may need such variates.
OUTRUNNING = 0.2  # No more than this share may come from runs that take more variates than are steered.
REPLAYED = 100  # So many runs of the event are made again, with other values of the numbers that are not steered.
REPEATING = 0.25  # If a smaller share of those are still in the event, it depends on those numbers.

STRAY = f"it takes random numbers that are not from rng, or keeps a state between calls. {Advice.USE_RNG.rstrip('.')}"
UNIFORMS = (
    "The best runs have uniform variates within 1e-13 of 1, where floats run out. If the score depends on 1 - u, write "
    "u in its place, or use the generator's own method for the law."
)
TOO_LONG = (
    f"The runs take more variates than can be steered, which is {LONGEST_ROOM:,} from each call of rng in the code. "
    "The value is too low if the event needs rare values of the later ones."
)
SCRAMBLED = (
    "The simulator is chaotic, or uses the last digits of its random numbers, so those can only be drawn afresh. The "
    "value is too low if the event needs one very rare value of that kind."
)
UNSTEERED = (
    "Some of the simulator's random numbers cannot be steered, such as those of a generator that it seeds itself. "
    "The value is too low if the event needs rare values of them."
)


class Simulation(StaticModel):
    """The probability that a run of ``simulate`` scores at least ``threshold``.

    `ris.estimate` calls the simulator with a generator whose variates it chooses, climbs to the threshold by splitting,
    and weighs fresh runs accordingly. It reports the number of runs in ``Estimate.calls``, and raises a
    ValueError that gives the reason if the simulator cannot be steered.

    Args:
        simulate: A function ``(n, rng)`` that returns a score for each of n independent runs, and takes all its random
            numbers from ``rng``. The score should grow as a run comes nearer to the event. It may also return
            ``(scores, details)``, where the details have a row for each run and are for `ris.tail`.
        threshold: What the score must reach. A tie counts.
        budget: The most runs to make, checks and search included. It is at least 2,000.
        vectorized: If False, ``simulate(rng)`` makes one run and returns its score.

    Example:
        >>> import ris
        >>> def total(n, rng):
        ...     return rng.exponential(size=(n, 20)).sum(axis=1)
        >>> 4e-10 < ris.estimate(ris.Simulation(total, 60), rel_error=0.05, seed=1).value < 9e-10
        True

    References:
        Dau and Chopin (2022) for splitting, and Rubinstein (1997) for the cross-entropy method.
    """

    def __init__(
        self, simulate: Callable[..., Any], threshold: float, *, budget: int | None = None, vectorized: bool = True
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function (n, rng) -> scores, not a {type(simulate).__name__}")
        self.simulate, self.vectorized = simulate, bool(vectorized)
        self.threshold = between("threshold", threshold)
        self.budget = None if budget is None else whole("budget", budget, LEAST_BUDGET)


@dataclass(eq=False)
class _Counted:
    """The simulator, which counts its runs."""

    simulate: Callable[..., Any]
    vectorized: bool
    runs: int = 0

    def __call__(self, n: int, rng: Rng) -> Any:
        self.runs += n
        if self.vectorized:
            return self.simulate(n, rng)
        runs = [self.simulate(rng)] if n == 1 else [self.simulate(rng) for _ in range(n)]
        return tuple(map(list, zip(*runs, strict=True))) if type(runs[0]) is tuple and len(runs[0]) > 1 else runs

    def drive(self, rng: Rng, scores: Floats) -> bool:
        from ris.steering.compiled import drive  # it loads numba

        self.runs += len(scores)
        return drive(self.simulate, self.vectorized, rng, scores)


class Scores(Target):
    """A simulation. Its coordinates grow in number as longer runs and new branches come to light."""

    tolerated = 0.01

    def __init__(self, model: Simulation, rng: Rng) -> None:
        self.threshold, self._simulate = model.threshold, _Counted(model.simulate, model.vectorized)
        program, self.ordinary_scores = _steered(self._simulate, rng)
        limit = program.limit + STEPS_A_VARIATE * HASTY_LENGTH * program.layout.dimension
        self.program = replace(program, sampler=self._simulate, read=_read, width=1, limit=limit, is_metered=False)
        if hasattr(model.simulate, "nopython_signatures") and program.least_n == 1:
            self.program.drive = self._simulate.drive

    @property
    def calls(self) -> int:  # type: ignore[override]
        """The runs made so far in this process."""
        return self._simulate.runs

    @property
    def layout(self) -> Layout:
        """The coordinates of each call of the generator."""
        return self.program.layout

    @property
    def cost(self) -> float:
        """From the steps that an ordinary run took."""
        alone = CALL_COST + STEP_COST * self.program.usual_steps
        return COORDINATE_COST * self.layout.dimension + (ROW_COST if self.program.in_blocks else alone)

    def run(self, z: Floats, rng: Rng, hasty: bool) -> tuple[Floats, Floats, Ints]:
        """Make a run of each row."""
        most = HASTY_LENGTH * (self.layout.dimension + LEAST_ROOM) if hasty else MOST_VARIATES
        scores, details, counts, errors = self.program(z, new_seeds(len(z), rng), most)
        scores = bounded(scores)
        if hasty:
            scores[[row for row, error in errors.items() if isinstance(error, Overrun)]] = -np.inf
        return scores, np.ascontiguousarray(details), counts

    def refusal(self, z: Floats) -> Exception:
        """What the simulator does on that run."""
        cause = self._error_at(z)
        what = "gave the score NaN" if cause is None else f"raised {described(cause)}"
        if isinstance(cause, Overrun):
            what = "did not end"
        error = SamplerError(f"on runs that are about as likely as the event, or more so, simulate {what}")
        error.__cause__ = cause if isinstance(cause, Exception) else None
        return error

    def adapted(self, points: Points, rng: Rng, *, are_typical: bool = True) -> Points:
        """Also see that the best run scores the same alone as in a block, which a rare branch may not.

        A climb that has led mostly to undefined runs is refused at once: they are at least as likely as the event.
        """
        program, best = self.program, points.best
        if points.shares @ (points.scores == np.inf) > 1 / 2:
            if are_typical or isinstance(self._error_at(best.z[0]), Overrun):
                raise self.refusal(best.z[0])
        if program.in_blocks and not program.unplaced and best.scores[0] < np.inf:
            scores, _, counts = self(best.z, rng)
            is_fixed = (counts <= self.layout.lengths).all() and not program.unplaced  # or else it drew numbers afresh
            program.in_blocks = not is_fixed or math.isclose(scores[0], best.scores[0], rel_tol=SAME, abs_tol=1e-12)
        program.make_room(points.counts if are_typical else points.counts[:0])
        return points.on(self.layout, rng)

    def doubts(self, runs: Points, rng: Rng) -> dict[str, bool]:
        """Warnings about what steering cannot reach on runs like these, each with whether it leaves no interval."""
        layout, doubts = runs.layout, {}
        is_saturated = (runs.z > SATURATED) & (layout.ceiling < np.inf) & layout.used(runs.counts)
        if runs.shares @ is_saturated.any(axis=1) > NOTICED:
            doubts[UNIFORMS] = True
        if runs.shares @ (runs.counts > np.maximum(layout.lengths, LONGEST_ROOM)).any(axis=1) > OUTRUNNING:
            doubts[TOO_LONG] = True
        if self.program.scrambles:
            doubts[SCRAMBLED] = False
        if self.program.bypassed:
            again = self(runs.resampled(REPLAYED, rng).on(self.layout, rng).z, rng)[0]
            doubts[UNSTEERED] = bool(np.mean(again >= self.threshold) < REPEATING)
        return doubts

    def keep_details(self, rng: Rng) -> tuple[int, ...] | None:
        """Let later runs carry the simulator's details. Returns the shape of a run's, or None if there are none."""
        try:
            given = self._simulate(FEWEST_ROWS, rng)
            shape = _details(given[1], FEWEST_ROWS).shape[1:] if _has_details(given) else None
        except Exception as error:
            raise SamplerError(f"simulate failed: {described(error)}") from error
        if shape is not None:
            self.program.width, self.program.drive = 1 + math.prod(shape), None
        return shape

    def block_size(self, most: int) -> int:
        """A prime, if runs are made in blocks."""
        return self.program.block_size(most)

    def _error_at(self, z: Floats) -> BaseException | None:
        return self.program(z[None], np.zeros(1, int)).errors.get(0)


def _read(given: Any, table: Floats) -> None:
    """Check that the simulator has given a real number for each run, and write them into the table.

    Its details follow, if the table has room for them.
    """
    n = len(table)
    if _has_details(given):
        given, details = given
        if table.shape[1] > 1:
            table[:, 1:] = _details(details, n).reshape(n, -1)
    if n == 1 and ((type(given) is list and len(given) == 1) or (type(given) is np.ndarray and given.shape == (1,))):
        if type(score := given[0]) in NUMBERS:  # the checks below would take longer than a compiled run
            table[0, 0] = score
            return
    if np.ma.is_masked(given):
        raise TypeError("it must return a number for every run, but some scores are masked")
    scores = np.asarray(given)
    if scores.dtype.kind not in "biufO" or given is None:
        raise TypeError(f"it must return real numbers, not {'None' if given is None else scores.dtype}")
    if scores.size != n or n not in (1, *scores.shape):
        raise ValueError(f"it must return one score for each of the {n} runs, not the shape {scores.shape}")
    table[:, 0] = scores.reshape(n)


def _has_details(given: Any) -> bool:
    """Whether this is a pair of scores and details, and not the scores of two runs."""
    return type(given) is tuple and len(given) == len(("scores", "details")) and not np.isscalar(given[0])


def _details(given: Any, n: int) -> Floats:
    details = np.asarray(given, float)
    if details.shape[:1] != (n,):
        raise ValueError(f"its details must have a row for each of the {n} runs, not the shape {details.shape}")
    return details


def _scores(simulate: Callable[[int, Rng], Any], n: int, rng: Rng) -> Floats:
    _read(simulate(n, rng), table := np.empty((n, 1)))
    return np.clip(table[:, 0], -np.finfo(float).max, np.finfo(float).max)


def _ordinary_scores(simulate: _Counted, n: int, rng: Rng) -> Floats:
    try:
        scores = _scores(simulate, n, rng)
    except Exception as error:
        call = f"simulate({n}, rng)" if simulate.vectorized else "simulate(rng)"
        raise SamplerError(f"{call} failed: {described(error)}{_other_form(simulate)}") from error
    if np.isnan(scores).any():
        raise SamplerError(f"simulate gave the score NaN on {np.isnan(scores).sum()} of {n} ordinary runs")
    return scores


def _other_form(counted: _Counted) -> str:
    """Advice for a simulator that cannot take the arguments that it is given."""
    try:
        inspect.signature(counted.simulate).bind(*range(1 + counted.vectorized))
    except TypeError:
        return ". Write simulate(n, rng) for n runs, or simulate(rng) for one run with vectorized=False"
    except ValueError:  # it has no signature
        pass
    return ""


def _steered(simulate: _Counted, rng: Rng) -> tuple[Program, Floats]:
    """The program, and some ordinary scores. Steered runs come first, since an endless one of those can be ended."""
    sampler: Any = partial(_scores, simulate)
    sampler.block_size = 2 * ORDINARY_RUNS  # of the ordinary runs that steered ones are compared with
    program: Program | Unsteerable
    with quiet():
        try:
            program = steer(sampler, rng, may_scramble=True)
        except Unsteerable as reason:
            program = reason
        if not (isinstance(program, Unsteerable) and isinstance(program.__cause__, Overrun)):
            scores = _ordinary_scores(simulate, ORDINARY_RUNS, rng)
            if observe(sampler, int(rng.integers(2**32)), ORDINARY_RUNS, varies=False).stray:
                program = Unsteerable(stray(sampler, ORDINARY_RUNS) or STRAY)
    if isinstance(program, Program):
        return program, scores
    cause = program.__cause__ if isinstance(program.__cause__, Exception) else None
    raise SamplerError(f"The simulator cannot be steered: {program}.") from cause
