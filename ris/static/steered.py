"""A simulation as an event in standard normal coordinates."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ris.core.advice import Advice
from ris.core.conduct import observe
from ris.core.draws import SamplerError
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.latent.layout import Layout, Room, Site
from ris.latent.meter import Overrun
from ris.latent.program import Program, quiet
from ris.latent.runs import Runs
from ris.latent.steering import Unsteerable, steer
from ris.static.simulation import Simulation

ORDINARY = 128  # runs, that are made to check the scores and to see their size
WATCHED = 8  # runs, that show whether a site's variates come in tuples
COMMON = 0.05  # an event that this share of them meets needs no steering
LARGEST = 1e300  # stands for an infinite score
TUPLE_METHODS = ("choice", "dirichlet", "multinomial")  # they take a coordinate for each category
SHORT = 4  # sites with fewer coordinates share a track with the others of their method
SATURATED = 7.5  # standard deviations, from which 1 - u has fewer than three digits
SPARE_CALLS = 60  # cover the padding and the check of a block

# Rooms.
LONGEST_ROOM = 10_000  # later variates of a site are not steered
FITTING = 0.98  # the share of the best runs that a site's room must hold
SPARE = 1.5  # a room that is too small becomes so many times what they need

# The cost of a run, in steps of about a microsecond. It is counted and not timed, so that a seed fixes the result.
CALL_COST = 100  # of a run that is made alone
COORDINATE_COST = 0.08  # of drawing and weighing one coordinate


class Reading(NamedTuple):
    """What some runs gave."""

    margins: Floats  # negative where the event happens, and NaN where the run failed
    u: Floats  # with NaN for each coordinate that the run did not read
    counts: Ints  # of the variates that it took from each site


@dataclass(eq=False)
class _Scorer:
    """Calls the simulator, counts its runs, and checks that it gives a real number for each."""

    simulate: Any
    runs: int = 0
    block_size: int = 2 * ORDINARY  # of the ordinary runs that steered ones are compared with

    def __call__(self, n: int, rng: Rng) -> Floats:
        self.runs += n
        given = self.simulate(n, rng)
        scores = np.asarray(given)
        if scores.dtype.kind not in "biufO" or given is None or np.ma.is_masked(given):
            raise TypeError(f"it must return real numbers, not {'None' if given is None else scores.dtype}")
        if scores.size != n or n not in (1, *scores.shape):
            raise ValueError(f"it must return one score for each of the {n} runs, not the shape {scores.shape}")
        return np.minimum(np.maximum(scores.astype(float).reshape(n), -LARGEST), LARGEST)


class SteeredEvent:
    """The event that the score reaches the threshold. Its coordinates grow in number when `make_room` is called."""

    def __init__(self, model: Simulation, rng: Rng) -> None:
        self._scorer, self.threshold = _Scorer(model.simulate), model.threshold
        scores = _ordinary_scores(self._scorer, ORDINARY, rng)
        sizes = np.abs(scores[(scores != 0) & (np.abs(scores) < LARGEST)])
        self._unit = float(np.median(sizes)) if len(sizes) else 1.0
        self.is_common = bool(np.mean(scores >= self.threshold) > COMMON)
        self.lowest, self.highest = math.inf, -math.inf  # of the scores seen that fall short of the threshold
        self.roomless: dict[Site, int] = {}  # the sites of rare branches, each with the most variates taken
        self.best_is_saturated = False  # the run of the highest
        self.runs = Runs(_steered(self._scorer, rng))
        self.budget = model.budget

    @property
    def calls(self) -> int:
        """The runs made so far in this process."""
        return self._scorer.runs

    @property
    def layout(self) -> Layout:
        """The coordinates of each call of the generator."""
        return self.runs.program.layout

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.layout.dimension

    @property
    def cost(self) -> float:
        """Roughly the microseconds that a run takes."""
        program = self.runs.program
        return COORDINATE_COST * self.dimension + (1 if program.in_blocks else CALL_COST + program.usual_steps)

    @property
    def tracks(self) -> list[Ints]:
        """The coordinates, in sequences that play one part, such as a queue's service times."""
        tracks: list[Ints] = []
        short: dict[str, list[Ints]] = defaultdict(list)
        for (site, room), part in zip(self.layout.rooms.items(), self.layout.slices.values(), strict=True):
            for first in range(min(room.period, room.length)):
                track = np.arange(part.start + first, part.stop, room.period)
                (short[site.method] if len(track) < SHORT else tracks).append(track)
        return tracks + [np.concatenate(parts) for parts in short.values()]

    def most_calls(self, rows: int) -> int:
        """The runs that it may take to score so many rows, if a block has to be given up."""
        return rows * (self.runs.program.least_n + self.runs.program.in_blocks) + SPARE_CALLS

    def crude(self, n: int, rng: Rng) -> Mask:
        """Which of n ordinary runs reach the threshold."""
        return _ordinary_scores(self._scorer, n, rng) >= self.threshold

    def read(self, u: Floats, hasty: bool = False) -> Reading:
        """Make a run of each row. In haste, one that is far longer than usual counts as undefined."""
        scores, counts = self.runs(u, hasty)
        for site, most in zip(self.layout.rooms, counts.max(axis=0, initial=0).tolist(), strict=False):
            if most and not self.layout.rooms[site].length:
                self.roomless[site] = max(most, self.roomless.get(site, 0))
        short = scores[scores < self.threshold]
        if (counts < self.layout.lengths[: counts.shape[1]]).any():
            u = np.where(self.layout.used(counts), u, np.nan)
        if short.max(initial=-np.inf) > self.highest > -np.inf:
            self.best_is_saturated = bool(self.saturated(u[scores == short.max()]).all())
        self.lowest, self.highest = short.min(initial=self.lowest), short.max(initial=self.highest)
        return Reading(self._margins(scores), u, counts)

    def saturated(self, u: Floats) -> Mask:
        """Which runs have a uniform variate so near 1 that its distance from 1 is mostly rounding."""
        return np.asarray((u[:, np.isfinite(self.layout.ceiling)] > SATURATED).any(axis=1))

    def margins_or_nan(self, u: Floats) -> Floats:
        """How far each run falls short of the threshold, and NaN where it fails."""
        return self.read(u).margins

    def margins(self, u: Floats) -> Floats:
        """How far each run falls short of the threshold. If one fails, the error says how."""
        self.runs.failure = None
        margins = self.margins_or_nan(u)
        if np.isnan(margins).any():
            raise self.failure()
        return margins

    def failure(self) -> SamplerError:
        """The error for runs that have no score, and are too likely to ignore."""
        cause = self.runs.failure
        what = "gave the score NaN" if cause is None else f"raised {type(cause).__name__}: {cause}"
        if isinstance(cause, Overrun):
            what = "did not end"
        error = SamplerError(f"on runs that are about as likely as the event, or more so, simulate {what}")
        error.__cause__ = cause
        return error

    def outran(self, counts: Ints) -> Mask:
        """Which runs took variates that have no coordinate."""
        return np.asarray((counts > self.layout.lengths[: counts.shape[1]]).any(axis=1))

    def make_room(self, u: Floats, counts: Ints) -> Floats:
        """Lengthen the rooms that these runs outran, and give one to each new site. In u, new coordinates are NaN."""
        before = self.layout
        needs = np.quantile(counts, FITTING, axis=0, method="higher").tolist()
        rooms = dict(before.rooms)
        for site, need in (dict(zip(before.rooms, needs, strict=False)) | self.roomless).items():
            if need > rooms[site].length:
                rooms[site] = rooms[site]._replace(length=min(int(SPARE * need), LONGEST_ROOM))
        self.roomless.clear()
        if rooms == before.rooms:
            return u
        self.runs.program.layout = Layout(rooms)
        wider = np.full((len(u), self.dimension), np.nan)
        wider[:, self.layout.used(before.lengths)] = u
        return wider

    def _margins(self, scores: Floats) -> Floats:
        """A plain difference from a threshold like 1e30 would make all ordinary scores alike."""
        with np.errstate(over="ignore"):
            ends = np.arcsinh(np.clip(np.append(scores, self.threshold) / self._unit, -LARGEST, LARGEST))
        gaps = np.maximum(np.abs(ends[-1] - ends[:-1]), 1 / LARGEST)
        return np.where(scores >= self.threshold, -gaps, gaps)


def _ordinary_scores(scorer: _Scorer, n: int, rng: Rng) -> Floats:
    try:
        scores = scorer(n, rng)
    except Exception as error:
        raise SamplerError(f"simulate({n}, rng) failed: {type(error).__name__}: {error}") from error
    if np.isnan(scores).any():
        raise SamplerError(f"simulate gave the score NaN on {np.isnan(scores).sum()} of {n} ordinary runs")
    return scores


def _steered(scorer: _Scorer, rng: Rng) -> Program:
    with quiet():
        try:
            if observe(scorer, int(rng.integers(2**32)), ORDINARY, varies=False).stray:
                raise Unsteerable("it takes random numbers that are not from rng, or keeps a state between calls")
            program = steer(scorer, rng)
        except Unsteerable as reason:
            advice = f"{Advice.USE_RNG} Make each run independent of the others."
            raise SamplerError(f"The simulator cannot be steered: {reason}. {advice}") from None
        program.layout = _with_true_periods(program, rng)
    return program


def _with_true_periods(program: Program, rng: Rng) -> Layout:
    """The last axis of a call counts as a tuple if it has one length in all runs, and is the shorter axis."""
    feeds = [program.single(z, 0)[1] for z in rng.standard_normal((WATCHED, program.layout.dimension))]
    rooms = {}
    for site, room in program.layout.rooms.items():
        seen = [feed.periods[site] for feed in feeds if site in feed.periods]
        is_steady = set(seen) == {room.period} and len(seen) == WATCHED and room.period**2 <= room.length
        is_tuple = site.method in TUPLE_METHODS or is_steady
        rooms[site] = Room(min(room.length, LONGEST_ROOM), room.period if is_tuple else 1)
    return Layout(rooms)
