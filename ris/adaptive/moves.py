"""Markov moves that keep the standard normal law, so that one is accepted if the run stays above its level.

No one kind of move suits every event. A smooth sum wants all its terms nudged; a count wants a few drawn afresh; a path
wants a new ending; a ratio wants a new mean or scale; and like regions are joined by swaps, rotations and a change of
sign. So each kind is tried, and gets a share of the moves by what it achieves.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ris.core.jit import inline, kernel
from ris.core.protocols import Floats, Ints, Rng
from ris.steering.layout import Layout

ALL, SCATTERED, STRETCH, ENDING, SWAP, ROTATION, ROLL, NEGATION, MEAN, LENGTH = range(10)  # what a move touches
TUNED, ANY, FRESH = range(3)  # its step: the tuned one, any from that up to a fresh draw, or a fresh draw

# A row for each kind: what it touches, its step, and the powers of the dimension between which their number lies.
KINDS = np.array(
    [
        (ALL, TUNED, 1, 1),
        (ALL, ANY, 1, 1),
        (SCATTERED, FRESH, 0, 0),
        (SCATTERED, FRESH, 0, 0.5),
        (SCATTERED, FRESH, 0.5, 1),
        (SCATTERED, ANY, 0, 1),
        (STRETCH, FRESH, 0, 0.5),
        (STRETCH, FRESH, 0.5, 1),
        (STRETCH, ANY, 0, 1),
        (ENDING, FRESH, 1, 1),
        (SWAP, FRESH, 1, 1),
        (ROTATION, FRESH, 0.5, 1),
        (ROLL, FRESH, 1, 1),
        (NEGATION, FRESH, 1, 1),
        (MEAN, ANY, 1, 1),
        (LENGTH, ANY, 1, 1),
    ]
)
ACHIEVEMENTS = TRIED, ACCEPTED, CROSSED, JUMPED = range(4)  # These are the rows of a record of moves.

ACCEPTANCE = 0.35  # The tuned step aims at this share of accepted moves, near the optimum of a random walk.
STEP_SPREAD = 1.0  # The logarithm of the tuned step varies by this much, or runs that need another would freeze.
SMALLEST_STEP = 1e-15  # A smaller one would be lost to rounding.
EXPLORING = 0.2  # This share of the moves is spread over all kinds, since a rung may need what the last did not.
TUNING = 0.1  # This share always goes to the tuned step, so that its acceptance is known.
JUMP_WORTH = 0.3  # Distance moved counts this much beside crossings of the next level, which are what lowers variance.
AHEAD = 32  # So many coordinates beyond those that a run has read are drawn anew. Later ones would seldom be reached.
COVERED = 0.9  # Moves are aimed at as many of a site's variates as this share of the runs take at most.


@dataclass(frozen=True, eq=False)
class Moves:
    """A mix of moves. None depends on the point that it is applied to, except symmetrically."""

    layout: Layout
    reach: Ints  # how many of each site's coordinates are aimed at
    shares: Floats
    step: float = 1.0  # of Crank and Nicolson: z becomes z·√(1 - step²) + step·noise

    @classmethod
    def tuned(cls, layout: Layout, counts: Ints, record: Floats, step: float, exploring: float = EXPLORING) -> "Moves":
        """For runs that take these numbers of variates, given a record of what each kind has achieved."""
        reach = np.clip(np.sort(counts, axis=0)[int(COVERED * len(counts))], 1, layout.lengths)
        rates = record[[CROSSED, JUMPED]] / np.maximum(record[TRIED], 1)
        crossings, jumps = rates / (rates.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
        worth = (crossings + JUMP_WORTH * jumps) ** 2 + np.finfo(float).eps
        shares = (1 - exploring - TUNING) * worth / worth.sum() + exploring / len(KINDS)
        shares[0] += TUNING
        return cls(layout, reach, shares, step)

    def on(self, layout: Layout) -> "Moves":
        """The same moves on a layout that may have grown since."""
        return replace(self, layout=layout, reach=np.append(self.reach, layout.lengths[len(self.reach) :]))

    def proposed(self, z: Floats, counts: Ints, rng: Rng, step: float) -> tuple[Floats, Ints, Floats]:
        """A move from each row, its kind, and its squared length. The next unread coordinates are drawn anew."""
        moved, kinds, jumps = z.copy(), np.empty(len(z), np.int64), np.zeros(len(z))
        _propose(moved, counts, *self._tables, step, rng, kinds, jumps)
        return moved, kinds, jumps

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Floats]:
        layout = self.layout
        aimed = np.flatnonzero(layout.used(self.reach))
        sites = np.column_stack([layout.starts, layout.lengths, self.reach, layout.periods])
        return sites, np.column_stack([aimed, layout.owner[aimed]]), self.shares.cumsum()


def blank_record() -> Floats:
    """A record with a row for each achievement and a column for each kind of move."""
    return np.zeros((len(ACHIEVEMENTS), len(KINDS)))


def adapted_step(step: float, tried: float, accepted: float) -> float:
    """The tuned step, after so many of its latest moves were accepted."""
    return min(max(step * math.exp(2 * (accepted - ACCEPTANCE * tried) / (tried + 1)), SMALLEST_STEP), 1.0)


@inline
def _nudge(z: Floats, at: int, step: float, noise: float) -> float:
    change = (math.sqrt(1 - step * step) - 1) * z[at] + step * noise
    z[at] += change
    return change * change


@inline
def _nudge_together(z: Floats, aimed: Ints, only: int, step: float, noise: float, others: float) -> float:  # noqa: PLR0917
    """Nudge the mean of a site, or of all if ``only`` is negative; or else their length, and keep their direction.

    For the length, ``others`` is the squared length of the rest of the noise.
    """
    count, total, squares = 0, 0.0, 0.0
    for at in range(len(aimed)):
        if only < 0 or aimed[at, 1] == only:
            count, total, squares = count + 1, total + z[aimed[at, 0]], squares + z[aimed[at, 0]] ** 2
    is_mean, kept = not others or count == 1, math.sqrt(1 - step * step)
    shift = (kept - 1) * total / count + step * noise / math.sqrt(count) if is_mean else 0.0
    along = kept * math.sqrt(squares) + step * noise
    factor = 1.0 if is_mean else math.sqrt((along**2 + step**2 * others) / squares)
    for at in range(len(aimed)):
        if only < 0 or aimed[at, 1] == only:
            z[aimed[at, 0]] = factor * z[aimed[at, 0]] + shift
    return count * shift**2 + squares * (factor - 1) ** 2


@inline
def _reverse(z: Floats, first: int, last: int) -> None:
    for offset in range((last - first) // 2):
        z[first + offset], z[last - 1 - offset] = z[last - 1 - offset], z[first + offset]


@inline
def _swap(z: Floats, aimed: Ints, one: float, other: float, takes_largest: bool) -> None:
    """The largest entry stays the largest, so the way back is as likely as the way there."""
    first, second = aimed[int(one * len(aimed)), 0], aimed[int(other * len(aimed)), 0]
    for at in range(len(aimed) if takes_largest else 0):
        if abs(z[aimed[at, 0]]) > abs(z[first]):
            first = aimed[at, 0]
    z[first], z[second] = z[second], z[first]


@inline
def _rotate(z: Floats, first: int, last: int, turn: int) -> None:
    if last > first:
        middle = first + turn % (last - first)
        _reverse(z, first, middle)
        _reverse(z, middle, last)
        _reverse(z, first, last)


@kernel
def _propose(  # noqa: C901, PLR0917
    moved: Floats,
    counts: Ints,
    sites: Ints,
    aimed: Ints,
    shares: Floats,
    tuned: float,
    rng: Rng,
    kinds: Ints,
    jumps: Floats,
) -> None:
    for row in range(len(moved)):
        z, pick, kind, jump = moved[row], rng.random(), 0, 0.0
        while kind < len(shares) - 1 and shares[kind] < pick:
            kind += 1
        touched, stepping = KINDS[kind, 0], KINDS[kind, 1]
        step = 1.0 if stepping == FRESH else tuned ** rng.random()
        if stepping == TUNED:
            step = min(tuned * math.exp(STEP_SPREAD * rng.standard_normal()), 1.0)
        power = KINDS[kind, 2] + (KINDS[kind, 3] - KINDS[kind, 2]) * rng.random()
        for site in range(len(sites)):
            for at in range(counts[row, site], min(counts[row, site] + AHEAD, sites[site, 1])):
                z[sites[site, 0] + at] = rng.standard_normal()
        if touched == SCATTERED:
            for _ in range(int(len(aimed) ** power)):
                jump += _nudge(z, aimed[int(rng.random() * len(aimed)), 0], step, rng.standard_normal())
        elif touched == SWAP:
            _swap(z, aimed, rng.random(), rng.random(), rng.random() < 1 / 2)
        elif touched in (MEAN, LENGTH):
            only = aimed[int(rng.random() * len(aimed)), 1] if rng.random() < 1 / 2 else -1
            count = len(aimed) if only < 0 else sites[only, 2]
            others = rng.chisquare(max(count - 1, 1)) if touched == LENGTH else 0.0
            jump = _nudge_together(z, aimed, only, step, rng.standard_normal(), others)
        elif touched == NEGATION:
            for at in range(len(z)):
                z[at] = -z[at]
        else:  # at the same point of time in one site or in all, since sites often play their parts side by side
            place, turn = rng.random(), rng.random() - 1 / 2
            only = aimed[int(rng.random() * len(aimed)), 1] if touched != ALL and rng.random() < 1 / 2 else -1
            for site in range(len(sites)) if only < 0 else range(only, only + 1):
                start, steps = sites[site, 0], max(sites[site, 2] // sites[site, 3], 1)
                period = min(sites[site, 3], sites[site, 2])
                length = steps if touched in (ALL, ENDING, ROLL) else int(steps**power)
                first = start + period * int(place * (steps if touched == ENDING else steps - length + 1))
                if touched in (ROTATION, ROLL):
                    places = period * int(math.copysign(length ** abs(2 * turn), turn))
                    _rotate(z, first, first + period * length, places)
                    continue
                end = start + min(counts[row, site], sites[site, 1])
                for at in range(first, min(first + period * length, end) if touched == STRETCH else end):
                    jump += _nudge(z, at, step, rng.standard_normal())
        kinds[row], jumps[row] = kind, jump
