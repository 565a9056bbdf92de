"""Learns a sampling law for an event: find failing points, fit a law, refine it, and look for what it lacks."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ris.core.protocols import Floats, Mask, Rng
from ris.static.event import Event
from ris.static.schemes.blend import Blend
from ris.static.schemes.design_points import design_points
from ris.static.schemes.exploration import Explorer, Spent
from ris.static.schemes.regions import covered

# The size of the search.
SEARCH_SHARE = 0.7  # of a budget
ROOMY = 150_000  # calls: a smaller budget shrinks the search,
SHRINKING = 0.75  # whose particles fall as this power of the budget
PARTICLES, PARTICLES_PER_DIMENSION = 1000, 10  # of a search that is not shrunk
FEWEST_PARTICLES = 100  # however small the budget
COMMON = 0.1  # an event this likely is sampled crudely
CRUDE_SHARE, DESIGN_SHARE, ROUND_SHARE = 0.04, 0.25, 0.1  # of a budget: the first draws, design points, and a round
WIDE_LEVELS = 5  # beside those of its descent, a wide search takes the calls of so many levels
DESIGN_ROUND = 0.4  # of the usual draws, since a law at design points starts close to its best
WELL_FITTED = 10  # a law at the design points with a smaller relative second moment needs no further search

# The chains that carry failing points in to the likely parts of their regions.
LAST_LEVEL = 2.3  # about -ln of the share of a descent's last particles that fail
PARTICLES_PER_CHAIN = 4  # each way of searching starts at most one chain for so many particles
POINT_COPIES, BEYOND_SURFACE = 10, 1.02  # so many more start at this multiple of each design point
FEWEST_TURNS, MOST_TURNS = 30, 600  # between these, turns grow with the square of the failures' distance

# The rounds of cross-entropy.
MOST_ROUNDS = 10  # before the search gives up settling
GOOD_ROUNDS = 2  # rounds with enough effective draws and no new region, after which it has settled
DRAWS_PER_PARTICLE = 4  # in a round, times the root of the number of regions
FEWEST_DRAWS = 50  # a smaller round is not worth fitting to
HEAVY_ONE_IN = 200  # a draw may mark a new region if it carries more than one part in this many of the estimate,
HEAVY_FACTOR = 20  # and weighs more than so many times the mean
ENOUGH, ENOUGH_PER_DIMENSION = 100, 3  # effective draws that make a round good,
ENOUGH_ONE_IN = 8  # as does one effective draw in this many
LOG_LARGEST = 700  # keeps the variance of crude sampling from overflowing

# Looking for what the law lacks.
MOST_CHECKS = 3  # independent searches, after which a law that still lacks mass is reported
CHECK_SHARE = 0.5  # of the first search's particles, in each
OUT_OF_REACH = 100  # a failing point is all but never drawn if it weighs so many times a typical failing point
LACKING = 0.003  # the share of γ that may be out of reach: a third of the default error
UNDEFINED = 0.001  # the share of γ on which g may be undefined

SPENT = "The budget ended before the search did."
UNCHECKED = "The budget was too small to look for other failure regions."
UNSETTLED = "The search did not settle on a sampling law, so part of the failure region may have been missed."
STILL_LACKING = "Each new search found failures that the sampling law does not reach, so the value may be too low."


@dataclass(frozen=True)
class Lesson:
    """What a search has learned."""

    log_scale: float  # a rough ln γ; -inf if no failure was found
    law: Blend | None = None  # None where crude sampling is better
    variance: float = math.inf  # roughly the relative second moment of a draw from the law
    warnings: tuple[str, ...] = ()
    failures: tuple[Floats, Floats] | None = None  # the latest failing draws, and their log weights
    design_points: Floats | None = None

    @property
    def found_failure(self) -> bool:
        """Whether there is anything to sample."""
        return self.log_scale != -math.inf


def learn(event: Event, rng: Rng) -> tuple[Lesson, Explorer]:
    """Search within the event's budget. The explorer that comes back knows the calls made and the levels reached."""
    budget = event.budget or math.inf
    effort = min(budget / ROOMY, 1.0)
    size = max(int((PARTICLES + PARTICLES_PER_DIMENSION * event.dimension) * effort**SHRINKING), FEWEST_PARTICLES)
    search = Explorer(event.margins, event.dimension, rng, SEARCH_SHARE * budget)
    first = int(min(size, CRUDE_SHARE * budget))
    u = rng.standard_normal((first + (first == event.dimension), event.dimension))  # a square hides a transposed g
    values = search(u)
    search.g = event.margins_or_nan
    if np.mean(values < 0) > COMMON:
        return Lesson(0.0, None, 1 / COMMON, failures=(u[values < 0], np.zeros(np.count_nonzero(values < 0)))), search
    points = design_points(search, u[values.argmin()], DESIGN_SHARE * budget)
    try:
        if len(points) and not _affords_wide_search(search, points, size):
            lesson = _at_design_points(search, points, ROUND_SHARE * budget / DRAWS_PER_PARTICLE)
            lesson = replace(lesson, warnings=(*lesson.warnings, UNCHECKED))
        else:
            more = rng.standard_normal((size - first, event.dimension))
            crude = (np.vstack([u, more]), np.append(values, search(more))) if len(more) else (u, values)
            lesson = _searched_widely(search, points, *crude)
    except Spent:
        return Lesson(-math.inf, warnings=(SPENT,)), search
    _refuse_undefined_mass(event, search, lesson.log_scale, size)
    crude_variance = math.exp(min(-lesson.log_scale, LOG_LARGEST))
    if lesson.variance > crude_variance:
        return Lesson(lesson.log_scale, None, crude_variance, failures=lesson.failures), search
    return replace(lesson, design_points=points), search


def _affords_wide_search(search: Explorer, points: Floats, size: int) -> bool:
    """Whether it would leave half of the search's calls for fitting a law."""
    levels = (points**2).sum(axis=1).min() / 2 / LAST_LEVEL + WIDE_LEVELS
    return bool(size * levels + 2 * WIDE_LEVELS * search.dimension < search.calls_left / 2)


def _at_design_points(search: Explorer, points: Floats, size: float) -> Lesson:
    search.log_share = -float((points**2).sum(axis=1).min()) / 2
    return _refined(search, Blend.at(points), size)


def _searched_widely(search: Explorer, points: Floats, u: Floats, values: Floats) -> Lesson:
    """Search from a crude sample. The design points stand if they account for every failure that is found."""
    size = len(u)
    starts, radius = _failing_points(search, u, values, points)
    is_known = covered(points, starts)
    others = _settled(search, starts[~is_known], radius)
    if len(points) and covered(points, others).all():
        lesson = _at_design_points(search, points, DESIGN_ROUND * size)
        return lesson if lesson.variance < WELL_FITTED else _checked(search, lesson, size)
    beyond = BEYOND_SURFACE * points.repeat(POINT_COPIES, axis=0)
    failing = np.vstack([others, _settled(search, np.vstack([starts[is_known], beyond]), radius)])
    return _checked(search, _refined(search, Blend.around(failing), size), size) if len(failing) else Lesson(-math.inf)


def _failing_points(search: Explorer, u: Floats, values: Floats, points: Floats) -> tuple[Floats, float]:
    """Failing points from every search, and about how far out the likely ones lie. They start from a crude sample."""
    size = len(u)
    found = [search.descend(u, values)]
    radius = math.sqrt(2 * (LAST_LEVEL - search.log_share)) if len(found[0]) else None
    if radius is None and len(points):
        radius = float(np.linalg.norm(points, axis=1).min())
    with suppress(Spent):
        found.append(search.scatter(size, radius))
        found.append(search.each_alone(radius))
        found.append(search.few_together(size, radius))
    starts = _starts(search, found, size)
    if radius is None and len(starts):
        # In many dimensions, most of an inflated draw's length has nothing to do with its failure.
        radius = float(np.linalg.norm(starts, axis=1).min()) * 3 / math.sqrt(search.dimension + 8)
    return starts, radius or 0


def _starts(search: Explorer, found: list[Floats], size: int) -> Floats:
    return np.concatenate([search.rng.permutation(points)[: size // PARTICLES_PER_CHAIN] for points in found])


def _settled(search: Explorer, starts: Floats, radius: float) -> Floats:
    if not len(starts):
        return starts
    affordable = search.calls_left / 2 / len(starts)  # the other half is for refining
    return search.settle(starts, int(min(FEWEST_TURNS + 2 * radius**2, MOST_TURNS, affordable)))


def _refined(search: Explorer, law: Blend, size: float) -> Lesson:
    """Refit the law to its own failing draws, and add regions for heavy ones that it does not cover."""
    log_scale = search.log_share
    variance = math.inf
    good_rounds = 0
    failures = None
    for _ in range(MOST_ROUNDS):
        wanted = DRAWS_PER_PARTICLE * size * math.sqrt(len(law.means))
        n = int(min(wanted, search.calls_left / (GOOD_ROUNDS - good_rounds)))
        if n < FEWEST_DRAWS:
            break
        u = law.draw(n, search.rng)
        failing = u[search(u) < 0]
        if not len(failing):
            continue
        log_ratio = law.log_ratio(failing)
        log_scale = float(np.logaddexp.reduce(log_ratio)) - math.log(n)
        variance = float(np.exp(2 * (log_ratio - log_scale)).sum()) / n
        failures = failing, log_ratio
        heavy = log_ratio - log_scale > math.log(max(n / HEAVY_ONE_IN, HEAVY_FACTOR))
        refitted = law.refitted(failing)
        law = refitted.with_regions_for(failing[heavy])
        enough = min(ENOUGH + ENOUGH_PER_DIMENSION * search.dimension, n / ENOUGH_ONE_IN)
        if n / variance > enough and law is refitted:
            good_rounds += 1
        if good_rounds == GOOD_ROUNDS:
            break
    return Lesson(log_scale, law, variance, () if good_rounds else (UNSETTLED,), failures)


def _checked(search: Explorer, lesson: Lesson, size: int) -> Lesson:
    """Search again from nothing, and add what the law lacks, until a search finds that it lacks next to nothing."""
    for _ in range(MOST_CHECKS):
        assert lesson.law is not None
        try:
            addition = _lacking(search, lesson, max(int(CHECK_SHARE * size), FEWEST_PARTICLES))
        except Spent:
            return replace(lesson, warnings=(*lesson.warnings, UNCHECKED))
        if addition is None:
            return lesson
        lesson = _refined(search, lesson.law.joined(addition), size)
    return replace(lesson, warnings=(*lesson.warnings, STILL_LACKING))


def _lacking(search: Explorer, lesson: Lesson, size: int) -> Blend | None:
    """A law for the failures that the lesson's law does not reach, if an independent search finds that they count."""
    law = lesson.law
    assert law is not None

    def is_out_of_reach(u: Floats) -> Mask:
        return law.log_ratio(u) > lesson.log_scale + math.log(OUT_OF_REACH * lesson.variance)

    radius = math.sqrt(-2 * min(lesson.log_scale, -1))
    u = search.rng.standard_normal((size, search.dimension))
    deep = search.descend(u, search(u))
    far = [search.scatter(size, radius), search.each_alone(radius), search.few_together(size, radius)]
    unlisted = [points[~covered(law.means, points)] for points in far]
    found = np.concatenate([deep, _settled(search, _starts(search, unlisted, size), radius)])
    strays = found[is_out_of_reach(found)]
    if not len(strays):
        return None
    addition = Blend.around(strays)
    log_mass = _log_mass(search, addition, DRAWS_PER_PARTICLE * size, lambda u: (search(u) < 0) & is_out_of_reach(u))
    return addition if log_mass > lesson.log_scale + math.log(LACKING) else None


def _refuse_undefined_mass(event: Event, search: Explorer, log_scale: float, size: int) -> None:
    """Raise, with the input, if the places where the search found g undefined have a probability that counts."""
    if not search.undefined:
        return
    found = np.concatenate(search.undefined)
    nearest = found[np.argsort(np.linalg.norm(found, axis=1))[:FEWEST_PARTICLES]]
    if log_scale == -math.inf:  # the undefined places may be the very failures
        event.margins(nearest[:1])
        return
    search.g = lambda u: np.where(np.isnan(event.margins_or_nan(u)), -1.0, 1.0)
    points = _settled(search, nearest, math.sqrt(-2 * min(log_scale, 0)))
    with suppress(Spent):
        if _log_mass(search, Blend.around(points), size, lambda u: search(u) < 0) > log_scale + math.log(UNDEFINED):
            event.margins(points[[np.linalg.norm(points, axis=1).argmin()]])


def _log_mass(search: Explorer, law: Blend, n: int, is_inside: Callable[[Floats], Mask]) -> float:
    """A rough ln of a set's probability, from n draws of a law that was fitted to it."""
    u = law.draw(n, search.rng)
    return float(np.logaddexp.reduce(law.log_ratio(u[is_inside(u)]))) - math.log(n)
