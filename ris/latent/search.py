"""Searches the space of z for the draws that carry a sampler's moments beyond what its sample has seen.

1. *Start* from many shifts of z, each with ordinary noise on top, so that a discrete path stays a typical one.
2. *Climb* from the best by random moves. A shift μ scores k·ln|Y| - |μ|²/2, the log of its part of E|Y|^k.
3. *Fit* a normal law around each summit, by cross-entropy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ris.core.blocks import BLOCK_SIZE
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.latent import shifts
from ris.latent.gaussians import Gaussian, Mixture, carriers
from ris.latent.layout import Site
from ris.latent.program import Program
from ris.latent.steering import make_room, new_seeds

EFFORT = 150_000  # steps, for a search that makes its draws one at a time
FEWEST_TRIES, MOST_TRIES = 400, 6000
BLOCK_NUMBERS = 1 << 20  # in all the tries of a search in blocks
OVERDRAFT = 6  # times the planned steps, after which a search stops: paths far out can be long
START_SHARE, CLIMB_SHARE, FIT_SHARE = 0.35, 0.4, 0.25  # of the tries
ROUNDS, FITS = 24, 5
EDGE = 33.0  # a shift this long is at the edge of what floats can show
FARTHEST_SHIFT = 300.0  # of one coordinate: further out, a sampler's own rounding could pass for a fault
NEGLIGIBLE = 18.0  # a summit whose score is this far below the sample's moment, or the best summit, is left
UNREACHED = -1e9  # added to the score of a draw that the sample has seen the like of


@dataclass(frozen=True)
class Goal:
    """What to look for: draws with ln|Y| above ``log_seen`` that carry E(|Y| - centre)^k, for each order k.

    ``log_moments`` holds, for each order, ln of what the sample makes of that moment.
    """

    log_seen: float
    log_centre: float
    log_moments: dict[float, float]

    def gain(self, log_y: Floats) -> Floats:
        """ln(|Y| - centre) of the draws that are looked for, and -inf of the others."""
        return np.where(log_y > self.log_seen, log_y + np.log1p(-np.exp(self.log_centre - log_y)), -np.inf)


@dataclass(frozen=True, eq=False)
class Region:
    """A law around draws that carry the moment of this order, with a rough ln of their part in it."""

    order: float
    law: Gaussian
    log_mass: float


@dataclass(frozen=True, eq=False)
class Tries:
    """Draws at z = shift + noise, a row for each."""

    shift: Floats
    noise: Floats
    seeds: Ints
    log_y: Floats
    counts: Ints
    cost: Floats  # |shift|²/2, on the coordinates that were read
    at_edge: Mask

    def __getitem__(self, rows: Ints) -> "Tries":
        return Tries(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: "Tries") -> "Tries":
        return Tries(*(np.concatenate([getattr(t, column.name) for t in (self, other)]) for column in fields(self)))


@dataclass(frozen=True, eq=False)
class Weighted:
    """Draws from a law on z, a row for each, with the log of the standard normal density over that law's."""

    z: Floats
    used: Mask
    seeds: Ints
    log_y: Floats
    negative: Mask
    log_ratio: Floats


@dataclass(eq=False)
class Search:
    """The search at one point of a sweep. `explore` can be called again, with other hints."""

    program: Program
    goal: Goal
    rng: Rng
    regions: list[Region] = field(default_factory=list)
    # For each order, the most that a draw at the edge carried. Where that is not small, the moment may be infinite.
    at_edge: dict[float, float] = field(default_factory=dict)
    diverging: set[float] = field(default_factory=set)  # the orders whose score rises ever faster, out to the edge
    largest: float = -math.inf  # ln|Y|
    tried: int = 0

    @property
    def tries(self) -> int:
        """How many draws one exploration may make. A sampler that asks for small blocks has costly draws."""
        program = self.program
        if program.in_blocks:
            affordable = BLOCK_NUMBERS / program.layout.dimension
        else:
            affordable = EFFORT / (program.usual_steps + 30)
        cheapness = min(8 * int(getattr(program.sampler, "block_size", BLOCK_SIZE)) / BLOCK_SIZE, 1)
        return int(np.clip(affordable * (cheapness if program.in_blocks else 1), FEWEST_TRIES, MOST_TRIES))

    def explore(self, hints: Sequence[dict[Site, Floats]], afresh: bool = True) -> None:
        """Add the regions found from the hints, which are shifts that served elsewhere, and from fresh starts."""
        program, tries = self.program, self.tries
        self.allow(tries * START_SHARE)
        begun = self._started(hints, int(tries * START_SHARE) if afresh else 0)
        rows, orders, stay_out = self._chosen(begun)
        if afresh and make_room(program, begun.counts[rows]):
            self.allow(tries * START_SHARE)
            begun = self._started(hints, int(self.tries * START_SHARE))
            rows, orders, stay_out = self._chosen(begun)
        if not len(rows):
            return
        self.allow(tries * CLIMB_SHARE)
        summits = self._climbed(begun[rows], orders, stay_out, int(tries * CLIMB_SHARE))
        worthy = self._worthy(summits, orders)
        self.allow(tries * FIT_SHARE)
        for row in worthy:
            if self._diverges(summits[np.array([row])], orders[row]):
                self.diverging.add(orders[row])
            self.regions += self._fitted(summits[np.array([row])], orders[row], int(tries * FIT_SHARE / len(worthy)))

    def allow(self, tries: float) -> None:
        """Let the program take the steps that so many tries should need, with a margin."""
        program = self.program
        steps = EFFORT * tries / self.tries if program.in_blocks else tries * (program.usual_steps + 30)
        program.allowance = program.meter.steps + OVERDRAFT * steps

    def sample(self, law: Mixture, n: int) -> Weighted:
        """n draws from a law, or fewer if the program's allowance ends."""
        z, seeds = law.draw(n, self.rng), new_seeds(n, self.rng)
        outcomes = self.program(z, seeds)
        used = self.program.layout.used(outcomes.counts)
        log_ratio, ran = law.log_ratio(z, used), used.any(axis=1) | ~np.isnan(outcomes.log_y)
        surprise = np.where(used, z * z - 1, 0.0).sum(axis=1) / 2
        self._note(outcomes.log_y, log_ratio, self._is_at_edge(z, used, surprise))
        return Weighted(*(column[ran] for column in (z, used, seeds, outcomes.log_y, outcomes.negative, log_ratio)))

    def _try(self, shift: Floats, noise: Floats, seeds: Ints) -> Tries:
        layout = self.program.layout
        shift = np.minimum(np.clip(shift, -FARTHEST_SHIFT, FARTHEST_SHIFT), layout.ceiling - noise)
        outcomes = self.program(shift + noise, seeds)
        used = layout.used(outcomes.counts)
        cost = np.where(used, shift * shift, 0.0).sum(axis=1) / 2
        at_edge = self._is_at_edge(shift + noise, used, cost)
        self._note(outcomes.log_y, -cost - np.where(used, shift * noise, 0.0).sum(axis=1), at_edge)
        return Tries(shift, noise, seeds, outcomes.log_y, outcomes.counts, cost, at_edge)

    def _is_at_edge(self, z: Floats, used: Mask, cost: Floats) -> Mask:
        return (cost > EDGE**2 / 2) | (used & (z > self.program.layout.ceiling - 0.01)).any(axis=1)

    def _note(self, log_y: Floats, log_ratio: Floats, at_edge: Mask) -> None:
        self.tried += len(log_y)
        self.largest = float(np.fmax.reduce(log_y, initial=self.largest))
        gain = self.goal.gain(log_y)
        for k in self.goal.log_moments:
            self.at_edge[k] = float((k * gain + log_ratio)[at_edge].max(initial=self.at_edge.get(k, -math.inf)))

    def _scores(self, tries: Tries, orders: Floats | float) -> Floats:
        """A draw that is not yet beyond the sample ranks below all that are, by its Y."""
        gain = self.goal.gain(tries.log_y)
        scores = np.where(gain > -np.inf, orders * gain - tries.cost, UNREACHED + orders * tries.log_y - tries.cost / 4)
        return np.where(np.isnan(scores), -np.inf, scores)

    def _started(self, hints: Sequence[dict[Site, Floats]], n: int) -> Tries:
        layout, rng = self.program.layout, self.rng
        rows = [shifts.carried(layout, hint) for hint in hints] * (3 if self.program.in_blocks else 1)
        if n:
            plain = self.program(rng.standard_normal((4, layout.dimension)), new_seeds(4, rng))
            rows.append(shifts.starts(layout, plain.counts.max(axis=0), n, rng))
        shift = np.vstack(rows)
        return self._try(shift, rng.standard_normal(shift.shape), new_seeds(len(shift), rng))

    def _chosen(self, begun: Tries) -> tuple[Ints, Floats, Mask]:
        """The starts to climb from, each with its order, and whether it has to stay at the edge.

        For each order: the best, the best that is unlike it, and the best at the edge. Also the largest Y, since a
        region that is entered far from its summit starts with a poor score.
        """
        chosen: list[tuple[int, float, bool]] = []
        direction = begun.shift * self.program.layout.used(begun.counts) / np.sqrt(2 * begun.cost + 1e-9)[:, None]
        for k in self.goal.log_moments:
            scores = self._scores(begun, k)
            unlike = (direction * direction[scores.argmax()]).sum(axis=1) < 1 / 2
            options = [(scores, False), (np.where(unlike & (scores > UNREACHED / 2), scores, -np.inf), False)]
            if k > 1:
                options.append((np.where(begun.at_edge & (scores > UNREACHED / 2), scores, -np.inf), True))
            if k in (min(self.goal.log_moments), max(self.goal.log_moments)):
                options.append((np.where(scores > UNREACHED / 2, begun.log_y - 1e-9 * begun.cost, -np.inf), False))
            chosen += [(int(ranks.argmax()), k, stay_out) for ranks, stay_out in options if ranks.max() > -np.inf]
        table = np.array([*dict.fromkeys(chosen)], float).reshape(-1, 3)
        return table[:, 0].astype(int), table[:, 1], table[:, 2] > 0

    def _climbed(self, climbers: Tries, orders: Floats, stay_out: Mask, tries: int) -> Tries:
        """In each round, each climber tries some moves and takes the best, if that is better."""
        count = len(orders)
        brood = max(tries // ROUNDS // count, 1)
        parent = np.tile(np.arange(count), brood)
        for _ in range(max(tries // (brood * count), 1)):
            parents = climbers[parent]
            shift = shifts.moved(self.program.layout, parents.shift, parents.counts, self.rng)
            family = climbers + self._try(shift, parents.noise, parents.seeds)
            scores = self._scores(family, np.tile(orders, brood + 1))
            scores[np.tile(stay_out, brood + 1) & ~family.at_edge] = -np.inf
            climbers = family[scores.reshape(-1, count).argmax(axis=0) * count + np.arange(count)]
        return climbers

    def _worthy(self, summits: Tries, orders: Floats) -> list[int]:
        """The summits that could matter, and that no better one of their order lies close to."""
        scores, used = self._scores(summits, orders), self.program.layout.used(summits.counts)
        shift, kept = summits.shift * used, list[int]()
        for row in np.argsort(-scores, kind="stable").tolist():
            k = orders[row]
            bar = max(self.goal.log_moments[k], scores[orders == k].max(), UNREACHED / 2) - NEGLIGIBLE
            near = (other for other in kept if orders[other] == k and ((shift[other] - shift[row]) ** 2).sum() < 4)
            if scores[row] > bar and next(near, None) is None:
                kept.append(row)
        return kept

    def _diverges(self, summit: Tries, k: float) -> bool:
        """Along the ray to a summit at the edge, does the score rise ever faster, and not fall beyond it?"""
        if not summit.at_edge[0] or k <= 1:
            return False
        ray = summit[np.zeros(5, int)]
        ray = self._try(ray.shift * np.array([[0.4], [0.6], [0.8], [1.0], [1.2]]), ray.noise, ray.seeds)
        scores = self._scores(ray, k)
        rises = np.diff(scores[:-1])
        goes_on = np.isnan(ray.log_y[-1]) or scores[-1] >= scores[-2] or ray.log_y[-1] == ray.log_y[-2]
        return bool(scores[0] > UNREACHED / 2 and rises[0] > 0 and (np.diff(rises) > 0).all() and goes_on)

    def _fitted(self, summit: Tries, k: float, tries: int) -> list[Region]:
        layout, n = self.program.layout, max(tries // FITS, 12)
        law = Gaussian(summit.shift[0], np.ones(layout.dimension))
        best = Region(k, law, -math.inf)
        for _ in range(FITS):
            drawn = self.sample(Mixture.of([law], [1.0], [(1.0, 1.0)]), n)
            log_weights = k * self.goal.gain(drawn.log_y) + drawn.log_ratio
            hit = np.flatnonzero(log_weights > -np.inf)
            log_mass = float(np.logaddexp.reduce(log_weights, initial=-np.inf)) - math.log(n)
            if carriers(log_weights) > n / 2:
                return [Region(k, law, log_mass)]
            if len(hit) > 1:
                law = law.refitted(layout, drawn.z[hit], drawn.used[hit], log_weights[hit])
            else:
                law = _closer(law, summit.shift[0] + summit.noise[0])
            best = Region(k, law, max(log_mass, best.log_mass))
        return [best if best.log_mass > -math.inf else replace(best, log_mass=float(self._scores(summit, k)[0]))]


def _closer(law: Gaussian, z: Floats) -> Gaussian:
    """A law that draws next to nothing from its region closes in on a z that is known to lie there."""
    few = len(z) <= 8
    moves = np.ones(len(z), bool) if few else law.mean != 0
    spread = np.where(moves, law.spread * 0.3 ** min(1, 4 / max(moves.sum(), 1)), law.spread)
    return Gaussian(np.where(moves, z + (law.mean - z) * spread / law.spread, law.mean), spread)
