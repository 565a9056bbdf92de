"""Learns a sampling law for a simulator, by cross-entropy (Rubinstein, 1997).

Each round draws from the present law, and fits the next to the runs that scored best. Once those reach the threshold,
searches that ignore the score look for runs that the law would all but never draw.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.static.schemes.exploration import AIMED_DISTANCES, BEYOND, BLIND_DISTANCES, Explorer, Spent
from ris.static.steered import Reading, SteeredEvent
from ris.static.tilting.law import Law
from ris.static.tilting.moves import completed, probes, pushed, rearranged, shaken
from ris.static.tilting.profiles import Track

# The size of a round.
ROUND_COST = 30_000  # microseconds, within the next bounds
SMALLEST_ROUND, SMALLEST_IN_BLOCKS, LARGEST_ROUND = 1000, 2500, 8000
MOST_NUMBERS = 10_000_000  # in a round, which bounds the memory
ROUNDS_A_BUDGET, FEWEST_RUNS = 30, 150  # a budget shrinks the rounds so that it buys this many, but not below this size
SEARCH_SHARE = 0.7  # of a budget

# Climbing.
BEST = (0.1, 0.2, 0.35, 0.5)  # the share of a round's runs that pass its level: the first of these that gives
FIRM, EVEN = 50, 0.3  # so many effective runs, or this share of their number
USUAL_ROUND = 2500  # a larger round asks for more effective runs in proportion, here and at the threshold
FEWEST_AHEAD = 6  # runs that must have got off a plateau, for the others to be left behind
KEPT = 0.6  # of the runs that pass a level; the lighter ones are thinned out
KEPT_PER_EFFECTIVE = 3  # and at most so many for each effective run,
FEWEST_KEPT, MOST_KEPT = 60, 600  # within these bounds
MOST_LEVELS, MOST_ESCAPES = 100, 4
DOMINANT = 3  # a push is tried if the farthest coordinate's square is so many times the next one's
TRIED, MOST_PUSHES = 40, 4  # runs on which a push is tried, and the pushes in a round
NEARLY_ALL = 0.8  # so many of the pushed runs must outdo so many of the others, and still fall short of the threshold
NUDGED, NUDGE = 4, 1e-9  # runs, and standard deviations, that tell whether the score moves in steps
PROGRESS = 0.9995  # a level is new if its margin is below this share of the last one's
PATIENCE = 4  # rounds without a new level, after which blind searches take over
LOG_SMALLEST = -650  # a level less likely than this is beyond the coordinates' range
UNDEFINED = 0.01  # runs without a score may weigh this share of a level

# Refining at the threshold.
FEWEST_ROUNDS, MOST_ROUNDS = 2, 7
REMEMBERED = 3  # rounds, to whose runs a law is fitted
ENOUGH, TOO_FEW = 60, 15  # effective runs in a round: with which the law is good, and without which it has failed
GROWTH = 1.3  # of the rounds, while they have too few

# Looking for what the law lacks.
MOST_CHECKS = 4
RUNS_PER_CHAIN = 100  # each way of searching starts one chain for so many runs of a round
STARTS_TO_ESCAPE = 4  # and a blind search so many
CHAIN_ROUNDS = 3  # the chains cost as much as so many rounds,
ESCAPE_ROUNDS = 10  # or where they start from a blind search
OUT_OF_REACH = 100  # a run is all but never drawn if it weighs so many times a typical one
STRAY_ROUNDS = 3  # of half the size, that weigh the runs which are out of reach
WORTH_ADDING, LACKING = 0.003, 0.02  # shares of γ out of reach: that get a law, and that call for another search
SMALL_ADDITION = 0.15  # the share of the draws for a law between those

SPENT = "The budget ended before the search did."
UNCHECKED = "The budget was too small to look for other ways to the threshold."
UNSETTLED = "The search did not settle on a sampling law, so the value may be far too low."
STILL_LACKING = "Each new search found ways to the threshold that the sampling law lacks, so the value may be too low."


class Points(NamedTuple):
    """Runs, with NaN for the coordinates that they did not read. Their weights add up to a probability."""

    u: Floats
    log_weights: Floats
    counts: Ints

    def rows(self, chosen: Ints | Mask) -> "Points":
        """Some of them."""
        return Points(*(column[chosen] for column in self))

    @property
    def log_mass(self) -> float:
        """ln of the probability."""
        return float(np.logaddexp.reduce(self.log_weights, initial=-np.inf))

    @property
    def effective(self) -> float:
        """As many runs of equal weight would tell as much."""
        return 1 / float((special.softmax(self.log_weights) ** 2).sum()) if len(self.u) else 0.0


@dataclass(frozen=True)
class Climb:
    """What the search has learned."""

    law: Law
    log_scale: float  # a rough ln γ
    variance: float  # roughly the relative second moment of a draw
    points: Points  # that reach the threshold
    doubt: str | None = None


class Climber:
    """Learns a law within the event's budget."""

    def __init__(self, event: SteeredEvent, rng: Rng) -> None:
        self.event, self.rng = event, rng
        self.log_reached = 0.0  # ln of the probability of the latest level
        self._allowed = SEARCH_SHARE * ((event.budget or math.inf) - event.calls)
        self._last_call = event.calls + self._allowed

    def learn(self) -> Climb | None:
        """None if the scores stop rising short of the threshold. Raises `Spent` if the budget ends before it."""
        if (law := self._climbed()) is None or (climb := self._refined(law, None)) is None:
            return None
        added: Law | None = None
        for _ in range(MOST_CHECKS):
            try:
                addition, share = self._lacking(climb)
                if addition and share > WORTH_ADDING:
                    climb = replace(climb, law=climb.law.joined(addition, SMALL_ADDITION if share < LACKING else 1 / 2))
                if addition and share >= LACKING:
                    added = added.joined(addition) if added and added.dimension == addition.dimension else addition
                elif not self.event.roomless:  # or else a new branch of the simulator has yet to be searched
                    return climb
                climb = self._refined(climb.law, added) or climb
            except Spent:
                return replace(climb, doubt=climb.doubt or (STILL_LACKING if added else UNCHECKED))
        return replace(climb, doubt=STILL_LACKING)

    @property
    def _size(self) -> int:
        """The runs in a round."""
        smallest = SMALLEST_IN_BLOCKS if self.event.runs.program.in_blocks else SMALLEST_ROUND
        size = np.clip(ROUND_COST / self.event.cost, smallest, LARGEST_ROUND)
        return int(max(min(size, MOST_NUMBERS / self.event.dimension, self._allowed / ROUNDS_A_BUDGET), FEWEST_RUNS))

    @property
    def _demand(self) -> float:
        return max(self._size / USUAL_ROUND, 1)

    def _read(self, u: Floats, hasty: bool = False) -> Reading:
        nudged = NUDGED * (len(self.event.tracks) + 1)  # so that a fit which follows can always be finished
        if self.event.calls + self.event.most_calls(len(u) + nudged) > self._last_call:
            raise Spent
        return self.event.read(u, hasty)

    def _climbed(self) -> Law | None:
        """A first law for the threshold."""
        law, record, stuck, escapes = None, math.inf, 0, 0
        for _ in range(MOST_LEVELS):
            level, points = self._round(law, self._size, climbing=True)
            self.log_reached = points.log_mass
            if points.log_mass < LOG_SMALLEST:
                return None
            stuck, record = (0, level) if level < PROGRESS * record else (stuck + 1, record)
            if stuck < PATIENCE and (law or len(points.u) < self._size):
                kept = self._hastened(self._thinned(points, level)) if level else self._thinned(points, level)
                law = self._fitted([kept], law.better_shares(points.u, points.log_weights) if law else None)
            else:
                level = record = PROGRESS * record
                stuck, escapes = 0, escapes + 1
                if escapes > MOST_ESCAPES or (found := self._escaped(level)) is None:
                    return None
                law = self._fitted([found], None)
            if level == 0:
                return law
        return None

    def _refined(self, law: Law, added: Law | None) -> Climb | None:
        """Refit the law to its own runs that reach the threshold. What was ``added`` stays a part of it."""
        pool: list[Points] = []
        added = added if added and added.dimension == law.dimension else None
        climb, size = None, float(self._size)
        for number in range(1, MOST_ROUNDS + 1):
            try:
                _, points = self._round(law, int(size))
                if not len(points.u):
                    continue
                pool = [*pool, self._thinned(points, 0.0)][-REMEMBERED:]
            except Spent:
                if climb is None:
                    raise
                break
            shares = law.better_shares(points.u, points.log_weights) if number > 1 or not added else None
            before, law = law, self._fitted(pool, None if added else shares)
            if law.dimension != before.dimension:
                pool, added = [], None
            elif added:
                law = law.joined(added) if shares is None else replace(law.joined(added), shares=shares)
            effective = points.effective
            climb = Climb(law, points.log_mass, size / effective, points, UNSETTLED if effective < TOO_FEW else None)
            if number >= FEWEST_ROUNDS and effective >= ENOUGH * self._demand and pool:
                break
            size *= GROWTH if effective < ENOUGH else 1
        return climb

    def _round(self, law: Law | None, n: int, climbing: bool = False) -> tuple[float, Points]:
        """Draw n runs. Returns a level, which is 0 unless climbing, and the runs whose margins are below it."""
        self.event.runs.failure = None
        margins, u, counts = self._read(law.draw(n, self.rng) if law else self._ordinary(n))

        def weighed(chosen: Mask) -> Points:
            rows = u[chosen]
            return Points(rows, (law.log_ratio(rows) if law else np.zeros(len(rows))) - math.log(n), counts[chosen])

        failed = np.isnan(margins)
        levels = [_level(margins[~failed], share) for share in BEST] if climbing and not failed.all() else [0.0]
        candidates, passed = weighed(margins < levels[-1]), margins[margins < levels[-1]]
        offers = [(level, candidates.rows(passed < level)) for level in levels]
        level, points = max(offers, key=lambda offer: _firmness(offer[1], FIRM * self._demand))
        if failed.any() and weighed(failed).log_mass > points.log_mass + math.log(UNDEFINED):
            raise self.event.failure()
        return level, points

    def _ordinary(self, n: int) -> Floats:
        return self.rng.standard_normal((n, self.event.dimension))

    def _thinned(self, points: Points, level: float) -> Points:
        """The heavier points, moved where they then still pass the level. That brings back what a law has lost."""
        u, log_weights, counts = _heavier(points, self.rng)
        for propose in (shaken, lambda u, rng: rearranged(u, self.event.tracks, rng), shaken):
            margins, moved, _ = self._read(propose(u, self.rng), hasty=True)
            u = np.where((margins < level)[:, None], moved, u)
        return Points(u, log_weights, counts)

    def _hastened(self, points: Points) -> Points:
        """Where one variate makes the score, push it outwards. Levels would take many rounds over its tail."""
        *_, second, first = np.median(np.sort(np.pad(np.nan_to_num(points.u) ** 2, ((0, 0), (1, 0)))), axis=0)
        if first < DOMINANT * second:
            return points
        margins = self._read(completed(points.u[:TRIED], self.rng), hasty=True).margins
        for _ in range(MOST_PUSHES):
            deeper = self._read(pushed(points.u[:TRIED], self.rng), hasty=True).margins
            is_ahead = (deeper < np.quantile(np.nan_to_num(margins), 1 - NEARLY_ALL)).mean() > NEARLY_ALL
            if not is_ahead or (deeper < 0).mean() > 1 - NEARLY_ALL:
                break
            points = points._replace(u=np.where(np.isnan(points.u), np.nan, pushed(points.u, self.rng)))
            margins = deeper
        return points

    def _tracks(self, u: Floats) -> list[Track]:
        """The event's tracks, each with whether a nudge leaves the scores of some of these points as they are."""
        tracks = self.event.tracks
        nudged = np.tile(completed(u[:NUDGED], self.rng), (len(tracks) + 1, 1, 1))
        for rows, places in zip(nudged[1:], tracks, strict=True):
            rows[:, places] += NUDGE * self.rng.standard_normal((len(rows), len(places)))
        before, *after = self.event.read(np.concatenate(nudged), hasty=True).margins.reshape(len(nudged), -1)
        return [Track(places, bool((margins == before).all())) for places, margins in zip(tracks, after, strict=True)]

    def _fitted(self, pool: list[Points], shares: Floats | None) -> Law:
        """A law for all these points, after the rooms have grown to hold the latest."""
        u = self.event.make_room(np.concatenate([points.u for points in pool]), pool[-1].counts)
        law = Law.fitted(u, np.concatenate([points.log_weights for points in pool]), self._tracks(u), self.rng)
        return replace(law, shares=shares) if shares is not None and len(shares) == len(law.shares) else law

    def _explorer(self, level: float) -> Explorer:
        return Explorer(lambda u: self._read(u, hasty=True).margins - level, self.event.dimension, self.rng)

    def _settled(self, search: Explorer, starts: Floats, rounds: int) -> Points:
        """Carry runs in to the likely parts of their regions, by Markov chains."""
        turns = rounds * self._size // max(len(starts), self._size // RUNS_PER_CHAIN)
        u = search.settle(starts, turns) if len(starts) else starts
        _, u, counts = self._read(u, hasty=True)
        return Points(u, np.zeros(len(u)), counts)

    def _escaped(self, level: float) -> Points | None:
        """Runs that pass a level towards which the score does not lead. The nearest that blind searches find."""
        search, size = self._explorer(level), self._size
        wanted, found = STARTS_TO_ESCAPE * size // RUNS_PER_CHAIN, []
        for distance in BLIND_DISTANCES:
            u = probes(size, self.event.tracks, np.array([distance]), self.rng)
            found.append(u[search(u) < 0])
            if sum(map(len, found)) >= wanted:
                break
        else:
            found.append(search.scatter(size, None))
        if not len(starts := np.concatenate(found)):
            return None
        return self._settled(search, starts[np.arange(wanted) % len(starts)], ESCAPE_ROUNDS)

    def _lacking(self, climb: Climb) -> tuple[Law | None, float]:
        """A law for the runs that are out of reach, if any are found; and the share of γ that they carry."""
        search, size, tracks = self._explorer(0.0), self._size, self.event.tracks
        radius, chains = math.sqrt(-2 * min(climb.log_scale, -1)), max(size // RUNS_PER_CHAIN, FEWEST_AHEAD)

        def strays(points: Points) -> Points:
            bar = climb.log_scale + math.log(OUT_OF_REACH * climb.variance)
            return points.rows(climb.law.log_ratio(points.u) > bar)

        u = probes(size, tracks, (radius + BEYOND) * np.array(AIMED_DISTANCES), self.rng)
        margins, u, counts = self._read(u, hasty=True)
        probed = strays(Points(u, np.zeros(size), counts).rows(margins < 0)).u
        nearest = probed[np.argsort(np.nansum(probed**2 - 1, axis=1))[: 2 * chains]]
        scattered = self.rng.permutation(search.scatter(size // 4, radius))[:chains]
        points = strays(self._settled(search, completed(np.vstack([nearest, scattered]), self.rng), CHAIN_ROUNDS))
        law, log_mass = None, -math.inf
        for _ in range(STRAY_ROUNDS):
            if not len(points.u):
                break
            law = Law.fitted(points.u, points.log_weights, climb.law.mixtures[0].tracks, self.rng)
            points = strays(self._round(law, size // 2)[1])
            log_mass = points.log_mass
            points = _heavier(points, self.rng)
        return law, math.exp(min(log_mass - climb.log_scale, 0))


def _heavier(points: Points, rng: Rng) -> Points:
    """Points of more equal weight, by rejection, in random order."""
    kept = math.ceil(min(KEPT * len(points.u), np.clip(KEPT_PER_EFFECTIVE * points.effective, FEWEST_KEPT, MOST_KEPT)))
    keys = points.log_weights + rng.standard_exponential(len(points.u))
    order = np.argsort(-keys)
    u, log_weights, counts = points.rows(rng.permutation(order[:kept]))
    return Points(u, np.maximum(log_weights, keys[order[kept:]].max(initial=-np.inf)), counts)


def _level(margins: Floats, share: float) -> float:
    """The bound below which this share of the margins lie. Those that tie at it are left out, if enough remain."""
    cut = float(np.quantile(margins, share, method="lower"))
    if cut < 0:
        return 0.0
    return cut if np.count_nonzero(margins < cut) >= FEWEST_AHEAD else math.nextafter(cut, math.inf)


def _firmness(points: Points, firm: float) -> float:
    """1 if a law can be fitted to them, and otherwise how near they come to that."""
    return min(points.effective / min(firm, EVEN * len(points.u)), 1) if len(points.u) else 0
