"""Searches the space of z for the draws that carry a sampler's moments beyond what its sample has seen.

1. *Start* from many shifts of z, each with ordinary noise on top, so that a discrete path stays a typical one.
2. *Climb* from the best by random moves. A shift μ scores k·ln|Y| - |μ|²/2, the log of its part of E|Y|^k.
3. *Fit* a normal law around each summit, by cross-entropy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ris.adaptive.proposal import Normals, Proposal
from ris.adaptive.target import Rows
from ris.audit import shifts
from ris.audit.cells import with_cells
from ris.audit.shifts import Goal
from ris.core.blocks import BLOCK_SIZE
from ris.core.logs import effective_size, log_total
from ris.core.protocols import Floats, Hooks, Ints, Mask, Rng
from ris.steering.checks import SPARE_ROOM, new_seeds
from ris.steering.layout import Site
from ris.steering.runner import Program

EFFORT = 150_000  # A search that makes its draws one at a time plans for so many steps.
OWN_STEPS = 30  # Its own work on one draw counts as so many of them.
BLOCK_NUMBERS = 1 << 20  # The tries of a search in blocks have about so many coordinates in all.
FEWEST_BLOCKS = 100  # It may take the steps of so many blocks, however long the paths.
CHEAP_STEPS = EFFORT // 200  # A block that takes fewer steps is cheap.
FULL_BLOCK = BLOCK_SIZE // 8  # A sampler that asks for smaller blocks gets fewer tries, in proportion.
FEWEST_TRIES = 400  # With fewer tries, not even the regular starts would be made.
MOST_TRIES = 6000  # More would slow every certificate of a cheap sampler.
OVERDRAFT = 3  # A stage stops after so many times its planned steps, since paths far out can be long.
SEAM_SHARE = 0.4  # This share of the tries looks for the cells of each site.
START_SHARE = 0.35  # This share goes to the starts.
CLIMB_SHARE = 0.4  # This share goes to the climbs of each pass.
FIT_SHARE = 0.25  # This share goes to the fits of each pass.

HINT_COPIES = 3  # Where draws are cheap, each hint is tried with so many different noises.
PLAIN_DRAWS = 4  # So many draws show how long an ordinary path is.
MOST_PASSES = 3  # Another pass of climbing and fitting follows each that finds a notable region, up to so many.
ROUNDS = 24  # A climb takes so many rounds, or half of them where blocks are costly.
FITS = 5  # A fit takes so many steps of cross-entropy at most.
FEWEST_TO_FIT = 12  # Each step makes so many draws at least.
NARROWING = 0.3  # A law that hits nothing shrinks by this factor.
NARROWED_AT_ONCE = 4  # If it shrinks in more coordinates than these, they share that loss of volume.
FEW_COORDINATES = 8  # A law of no more coordinates can shrink in all of them at little cost.

NOTABLE = 3.5  # A region is notable if its log mass is within this of the sample's moment and of the heaviest region's.
NEGLIGIBLE = 18.0  # A summit whose score is this far below the sample's moment, or the best summit, is left.
ALIKE = 0.82  # Two shifts with a greater cosine lead to the same region.
CLOSE = 2.0  # Two summits as near as this are one.
UNREACHED = -1e9  # This is added to the score of a draw that the sample has seen the like of, so that it ranks last.
UNREACHED_COST = 1 / 4  # The cost has only this weight in the score of such a draw, which should still move outward.
TIE_BREAK = 1e-9  # The cost has this weight where draws are ranked by Y.

EDGE = 33.0  # A shift this long is at the edge of what floats can show.
AT_CEILING = 0.01  # A coordinate as near as this to its ceiling is at the edge too.
FARTHEST_SHIFT = 300.0  # If one coordinate lay further out, a sampler's own rounding could pass for a fault.
RAY = np.array([[0.4], [0.6], [0.8], [1.0], [1.2]])  # Divergence is looked for at these multiples of a summit.


@dataclass(frozen=True, eq=False)
class FoundRegion:
    """A law around draws that carry the moment of this order, with a rough ln of their part in it."""

    order: float
    law: Normals
    log_mass: float
    summit: Floats  # the shift that the fit began from
    score: float  # of that shift


@dataclass(frozen=True, eq=False)
class Tries(Rows):
    """Draws at z = shift + spread·noise, a row for each."""

    shift: Floats
    spread: Floats
    noise: Floats
    seeds: Ints
    log_y: Floats
    counts: Ints
    cost: Floats  # |shift|²/2, on the coordinates that were read
    at_edge: Mask


@dataclass(frozen=True, eq=False)
class LawDraws(Rows):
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
    regions: list[FoundRegion] = field(default_factory=list)
    # For each order, the most that a draw at the edge carried. Where that is not small, the moment may be infinite.
    at_edge: dict[float, float] = field(default_factory=dict)
    diverging: set[float] = field(default_factory=set)  # the orders whose score rises ever faster, out to the edge
    largest: float = -math.inf  # ln|Y|
    keeps_layout: bool = False  # for a program whose Y depends on where each coordinate lies

    @property
    def tries(self) -> int:
        """How many draws one exploration may make. A sampler that asks for small blocks has costly draws."""
        program = self.program
        if program.in_blocks:
            cheapness = min(Hooks(program.sampler).block_size(BLOCK_SIZE) / FULL_BLOCK, 1)
            affordable = BLOCK_NUMBERS / program.layout.dimension * cheapness
        else:
            affordable = EFFORT / (program.usual_steps + OWN_STEPS)
        return int(np.clip(affordable, FEWEST_TRIES, MOST_TRIES))

    @property
    def is_cheap(self) -> bool:
        """Do its draws come in blocks, each of which takes few steps?"""
        return self.program.in_blocks and self.program.usual_steps < CHEAP_STEPS

    def explore(self, hints: Sequence[dict[Site, Floats]], afresh: bool = True) -> None:
        """Add the regions found from the hints, which are shifts that served elsewhere, and from fresh starts."""
        program = self.program
        if may_lay_out := afresh and not self.keeps_layout:
            self.allow(self.tries * SEAM_SHARE)
            program.layout = with_cells(program, int(self.tries * SEAM_SHARE), self.rng)
        begun = self._started(hints, afresh)
        if may_lay_out and program.make_room(begun.counts[self._chosen(begun)[0]], SPARE_ROOM):
            begun = self._started(hints, afresh)
        for _ in range(MOST_PASSES if afresh else 1):
            known = len(self.notable)
            self._ascend(begun)
            if len(self.notable) == known or self.is_spent:
                break
        if afresh and program.usual_steps < CHEAP_STEPS and not (self.has_found_much or self.is_spent):
            self._from_general_directions()

    def _from_general_directions(self) -> None:
        self.allow(self.tries)
        if (found := shifts.general(self.program, self.goal, self.rng)) is not None:
            shift = np.tile(found, (FEWEST_TO_FIT, 1))
            noise = self.rng.standard_normal(shift.shape)
            self._ascend(self._try(shift, np.ones(shift.shape), noise, new_seeds(len(shift), self.rng)))

    @property
    def notable(self) -> list[FoundRegion]:
        """The regions that carry a part of their moment that is not small beside the sample's or the heaviest's."""
        return [region for region in self.regions if region.log_mass > self._bar(region.order) - NOTABLE]

    @property
    def is_spent(self) -> bool:
        """Has it taken so many steps, in endless loops perhaps, that it should not go on to further passes?"""
        return self.program.meter.steps > 2 * OVERDRAFT * self._planned_steps

    @property
    def _planned_steps(self) -> int:
        steps = self.program.usual_steps
        return max(EFFORT, FEWEST_BLOCKS * steps) if self.program.in_blocks else self.tries * (steps + OWN_STEPS)

    @property
    def has_found_much(self) -> bool:
        """Does some region carry far more than the sample's whole moment?"""
        return any(region.log_mass > self.goal.log_moments[region.order] + NOTABLE for region in self.regions)

    def start_again(self, hints: Sequence[dict[Site, Floats]]) -> None:
        """Forget the regions, whose layout may change, and explore afresh from the notable ones and the hints."""
        known = [self.program.layout.by_site(region.law.means[0]) for region in self.notable[:2]]
        self.regions = []
        self.explore([*hints, *known])

    def _bar(self, k: float) -> float:
        return max(self.goal.log_moments[k], UNREACHED / 2, *(r.log_mass for r in self.regions if r.order == k))

    def _ascend(self, begun: Tries) -> None:
        """Climb from the best starts that no known region accounts for, and fit a law to each new summit."""
        rows, orders, stay_out = self._chosen(begun)
        if not len(rows):
            return
        self.allow(self.tries * CLIMB_SHARE)
        summits = self._climbed(begun[rows], orders, stay_out, int(self.tries * CLIMB_SHARE))
        worthy = self._worthy(summits, orders)
        self.allow(self.tries * FIT_SHARE)
        for row in worthy:
            summit, k = summits[np.array([row])], float(orders[row])
            if self._is_known(summit, k)[0]:
                continue
            if self._diverges(summit, k):
                self.diverging.add(k)
            region = self._region(summit, k, int(self.tries * FIT_SHARE / len(worthy)))
            self.regions += [region, *self._siblings(summit, region)]

    def _is_known(self, tries: Tries, k: float) -> Mask:
        """Which of these lie close to a region's centre, and are no better than it?"""
        used, scores = self.program.layout.used(tries.counts), self._scores(tries, k)
        known = np.zeros(len(scores), bool)
        for region in (region for region in self.regions if region.order == k):
            is_close = ((tries.shift - region.summit) ** 2 * used).sum(axis=1) < CLOSE**2
            known |= is_close & (scores < region.score + NOTABLE)
        return known

    def _siblings(self, summit: Tries, region: FoundRegion) -> list[FoundRegion]:
        """Where variates are exchangeable, a region has copies: the same big jump in each term of a sum, say."""
        if region.log_mass < self._bar(region.order) - NOTABLE:
            return []
        orders = shifts.rearrangements(self.program.layout, summit.shift[0], summit.counts[0], self.rng)
        if not len(orders):
            return []
        shift, spread, noise = (column[0][orders] for column in (summit.shift, summit.spread, summit.noise))
        moved = self._try(shift, spread, noise, summit.seeds.repeat(len(orders)))
        scores = self._scores(moved, region.order)
        alike = (scores > region.score - NOTABLE) & ~self._is_known(moved, region.order)
        return [
            FoundRegion(
                region.order,
                replace(region.law, means=region.law.means[:, order], spreads=region.law.spreads[:, order]),
                region.log_mass + score - region.score,
                shift,
                score,
            )
            for order, shift, score in zip(orders[alike], moved.shift[alike], scores[alike].tolist(), strict=True)
        ]

    def allow(self, tries: float) -> None:
        """Let the program take the steps that so many tries should need, with a margin."""
        self.program.allowance = self.program.meter.steps + OVERDRAFT * self._planned_steps * tries / self.tries

    def sample(self, law: Proposal, n: int) -> LawDraws:
        """n draws from a law, or fewer if the program's allowance ends."""
        layout, z, seeds = self.program.layout, law.draw(n, self.rng), new_seeds(n, self.rng)
        outcomes = self.program(z, seeds)
        used = layout.used(outcomes.counts)
        log_ratio, ran = law.log_ratio(z, used), used.any(axis=1) | ~np.isnan(outcomes.scores)
        surprise = np.where(used, z * z - 1, 0.0).sum(axis=1) / 2
        at_edge = self._is_at_edge(z, used, surprise)
        self._note(outcomes.scores, at_edge, log_ratio[at_edge])
        return LawDraws(z, used, seeds, outcomes.scores, outcomes.negative, log_ratio)[ran]

    def _try(self, shift: Floats, spread: Floats, noise: Floats, seeds: Ints) -> Tries:
        layout = self.program.layout
        shift = np.minimum(np.clip(shift, -FARTHEST_SHIFT, FARTHEST_SHIFT), layout.ceiling - spread * noise)
        outcomes = self.program(z := shift + spread * noise, seeds)
        used = layout.used(outcomes.counts)
        cost = layout.cost(shift, spread, used)
        at_edge = self._is_at_edge(z, used, cost)
        log_ratio = layout.log_ratio(z[at_edge], used[at_edge], shift[at_edge], spread[at_edge])
        self._note(outcomes.scores, at_edge, log_ratio)
        return Tries(shift, spread, noise, seeds, outcomes.scores, outcomes.counts, cost, at_edge)

    def _is_at_edge(self, z: Floats, used: Mask, cost: Floats) -> Mask:
        return (cost > EDGE**2 / 2) | (used & (z > self.program.layout.ceiling - AT_CEILING)).any(axis=1)

    def _note(self, log_y: Floats, at_edge: Mask, log_ratio: Floats) -> None:
        """Keep the largest draw, and the heaviest at the edge. ``log_ratio`` is that of the draws at the edge."""
        self.largest = float(np.fmax.reduce(log_y, initial=self.largest))
        gain = self.goal.gain(log_y[at_edge])
        for k in self.goal.log_moments:
            self.at_edge[k] = float((k * gain + log_ratio).max(initial=self.at_edge.get(k, -math.inf)))

    def _scores(self, tries: Tries, orders: Floats | float) -> Floats:
        """A draw that is not yet beyond the sample ranks below all that are, by its Y."""
        gain = self.goal.gain(tries.log_y)
        short = UNREACHED + orders * tries.log_y - UNREACHED_COST * tries.cost
        scores = np.where(gain > -np.inf, orders * gain - tries.cost, short)
        return np.where(np.isnan(scores), -np.inf, scores)

    def _started(self, hints: Sequence[dict[Site, Floats]], afresh: bool) -> Tries:
        layout, rng, n = self.program.layout, self.rng, int(self.tries * START_SHARE)
        self.allow(n)
        rows = [shifts.carried(layout, hint) for hint in hints] * (HINT_COPIES if self.program.in_blocks else 1)
        if afresh:
            plain = self.program(rng.standard_normal((PLAIN_DRAWS, layout.dimension)), new_seeds(PLAIN_DRAWS, rng))
            rows.append(shifts.starts(layout, plain.counts.max(axis=0), n, rng))
        centres, spreads = shifts.narrowed(layout)
        shift = np.vstack([centres, *rows])
        spread = np.vstack([spreads, np.ones((len(shift) - len(spreads), layout.dimension))])
        return self._try(shift, spread, rng.standard_normal(shift.shape), new_seeds(len(shift), rng))

    def _chosen(self, begun: Tries) -> tuple[Ints, Floats, Mask]:
        """The starts to climb from, each with its order, and whether it has to stay at the edge.

        For each order: the best, the best that is unlike it, and the best at the edge. Also the largest Y, since a
        region that is entered far from its summit starts with a poor score. Starts towards known regions are left.
        """
        chosen: list[tuple[int, float, bool]] = []
        shift = begun.shift * self.program.layout.used(begun.counts)
        for k in self.goal.log_moments:
            scores = self._scores(begun, k)
            for region in self.regions:
                if region.order == k:
                    scores[_is_towards(shift, region.summit) & (scores < region.score + NOTABLE)] = -np.inf
            beyond = scores > UNREACHED / 2
            is_unlike = beyond & ~_is_towards(shift, shift[scores.argmax()])
            options = [(scores, False), (np.where(is_unlike, scores, -np.inf), False)]
            if k > 1 and not self.regions:
                options.append((np.where(beyond & begun.at_edge, scores, -np.inf), True))
            if k in (min(self.goal.log_moments), max(self.goal.log_moments)):
                options.append((np.where(beyond, begun.log_y - TIE_BREAK * begun.cost, -np.inf), False))
            chosen += [(int(ranks.argmax()), k, stay_out) for ranks, stay_out in options if ranks.max() > -np.inf]
        table = np.array([*dict.fromkeys(chosen)], float).reshape(-1, 3)
        return table[:, 0].astype(int), table[:, 1], table[:, 2] > 0

    def _climbed(self, climbers: Tries, orders: Floats, stay_out: Mask, tries: int) -> Tries:
        """In each round, each climber tries some moves and takes the best, if that is better."""
        count = len(orders)
        rounds = ROUNDS if self.is_cheap or not self.program.in_blocks else ROUNDS // 2
        moves = max(tries // rounds // count, 1)
        parent = np.tile(np.arange(count), moves)
        for _ in range(max(tries // (moves * count), 1)):
            parents = climbers[parent]
            shift = shifts.moved(self.program.layout, parents.shift, parents.counts, self.rng)
            family = Tries.joined([climbers, self._try(shift, parents.spread, parents.noise, parents.seeds)])
            scores = self._scores(family, np.tile(orders, moves + 1))
            scores[np.tile(stay_out, moves + 1) & ~family.at_edge] = -np.inf
            climbers = family[scores.reshape(-1, count).argmax(axis=0) * count + np.arange(count)]
        return climbers

    def _worthy(self, summits: Tries, orders: Floats) -> list[int]:
        """Each order's best summit, unless it is negligible, and the others that could be notable. Best first."""
        scores, worthy = self._scores(summits, orders), list[int]()
        for row in np.argsort(-scores, kind="stable").tolist():
            best = scores[orders == orders[row]].max()
            is_first = all(orders[other] != orders[row] for other in worthy)
            if scores[row] > max(self._bar(orders[row]), best) - (NEGLIGIBLE if is_first or self.is_cheap else NOTABLE):
                worthy.append(row)
        return worthy

    def _diverges(self, summit: Tries, k: float) -> bool:
        """Along the ray to a summit at the edge, does the score rise ever faster, and not fall beyond it?"""
        if not summit.at_edge[0] or k <= 1:
            return False
        ray = summit[np.zeros(len(RAY), int)]
        ray = self._try(ray.shift * RAY, ray.spread, ray.noise, ray.seeds)
        scores = self._scores(ray, k)
        rises = np.diff(scores[:-1])
        goes_on = np.isnan(ray.log_y[-1]) or scores[-1] >= scores[-2] or ray.log_y[-1] == ray.log_y[-2]
        return bool(scores[0] > UNREACHED / 2 and rises[0] > 0 and (np.diff(rises) > 0).all() and goes_on)

    def _region(self, summit: Tries, k: float, tries: int) -> FoundRegion:
        """Fit a law at a summit. One that lucky noise carried over a step is lost by that fit, and gets another."""
        region, held = self._fitted(summit, k, tries)
        centred = self._recentred(summit)
        promised = self._scores(centred, k)[0]
        if promised < max(held + 2 * NOTABLE, self._bar(k) - NOTABLE):
            return region
        other, held_by_other = self._fitted(centred, k, tries)
        return other if held_by_other > held else region

    def _recentred(self, summit: Tries) -> Tries:
        """The same z, with the part of its noise that lies along the shift counted as shift."""
        used = self.program.layout.used(summit.counts)
        along = summit.shift * used
        noise_along = along * (summit.spread * summit.noise * along).sum() / ((along * along).sum() or 1.0)
        shift = summit.shift + noise_along
        cost = self.program.layout.cost(shift, summit.spread, used)
        return replace(summit, shift=shift, noise=summit.noise - noise_along / summit.spread, cost=cost)

    def _fitted(self, summit: Tries, k: float, tries: int) -> tuple[FoundRegion, float]:
        """A region, and ln of the mass that its law still draws. An early hit may have found more than that."""
        layout, n = self.program.layout, max(tries // FITS, FEWEST_TO_FIT)
        law = Normals.at(layout, summit.shift, summit.spread)
        log_mass = latest = -math.inf
        for _ in range(FITS):
            drawn = self.sample(proposal := Proposal.even(layout, law), n)
            log_weights = k * self.goal.gain(drawn.log_y) + drawn.log_ratio
            hit = np.flatnonzero(log_weights > -np.inf)
            if len(hit):
                latest = log_total(log_weights) - math.log(n)
                log_mass = latest if log_mass == -math.inf else float(np.logaddexp(log_mass, latest)) - math.log(2)
            if effective_size(log_weights) > n / 2:
                break
            if len(hit) > 1:
                (law,) = proposal.refitted(drawn.z[hit], drawn.used[hit], log_weights[hit]).components
            else:
                law = _closer(law, summit.shift[0] + summit.spread[0] * summit.noise[0])
        score = float(self._scores(summit, k)[0])
        if log_mass == -math.inf:  # the score may be owed to lucky noise, so it must not pass for a find
            log_mass = latest = min(score, self._bar(k)) - NOTABLE
        return FoundRegion(k, law, log_mass, summit.shift[0] * layout.used(summit.counts[0]), score), latest


def _is_towards(rows: Floats, other: Floats) -> Mask:
    """Which shifts lie within about 35 degrees of another?"""
    return (rows * other).sum(axis=1) >= ALIKE * np.sqrt((rows**2).sum(axis=1) * (other**2).sum())


def _closer(law: Normals, z: Floats) -> Normals:
    """A law that draws next to nothing from its region closes in on a z that is known to lie there.

    Its mean closes in faster than its spread shrinks, or z would stay as many standard deviations away.
    """
    few = len(z) <= FEW_COORDINATES
    moves = np.ones(len(z), bool) if few else law.means[0] != 0
    factor = np.where(moves, NARROWING ** min(1, NARROWED_AT_ONCE / max(moves.sum(), 1)), 1.0)
    return Normals.at(law.layout, z + (law.means - z) * factor**2, law.spreads * factor)
