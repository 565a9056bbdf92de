"""What a search looks for, and the shifts of z that it tries: where to start, and how to move on.

A rare event in a simulation seldom needs an arbitrary direction. It needs every step pushed a little, or one variate
pushed far, or one stretch of the path, or one coordinate of each step. These are the *patterns* below. They find long
paths that the engine's wide probes never meet, and `general` is there for the regions to which no pattern leads.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from ris.adaptive.target import Points, averaged
from ris.core.logs import effective_size
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.checks import new_seeds
from ris.steering.layout import Layout, Site
from ris.steering.runner import Program

SURPRISE = 1.0  # A draw whose ln|Y| is this far above what the sample has seen lies in a region of its own.

# Starts shift a group of coordinates by so many standard deviations, the likeliest to be needed first.
COMMON_SHIFTS = (2.5, 6, 1.5, 15, 36, 1, 4, 0.5, 9, 24, 2, 3, 0.25)
SPIKES = (36, 8, 16, 5)  # They shift one coordinate alone by so many.
SPREADS = (2, 4, 8, 16)  # Those in no pattern are normal, with these spreads.
NARROWINGS = (0.3, 0.5, 0.7, 1.0)  # Those within a middle cell have these shares of half its width as their spread.
CARRIED_SCALES = (1, 1.15, 0.85, 1.4, 0.7, 2, 0.5)  # A shift from another point is tried at these multiples.
FEW_ENTRIES = 8  # A shift with more large entries is not rearranged.
MOST_SIBLINGS = 12  # A shift is rearranged in up to twice so many ways, which take up to three times so many tries.
MOVES = {
    "scale": 0.2,
    "scale a part": 0.2,
    "drop a part": 0.2,
    "add": 0.28,
    "drop the small": 0.06,
    "clip the large": 0.06,
}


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
        return np.where(log_y > self.log_seen, log_excess(log_y, self.log_centre), -np.inf)


def log_excess(log_y: Floats, log_cap: float) -> Floats:
    """ln(|Y| - cap) of the draws above the cap, and -inf of the others, and of those that failed."""
    with np.errstate(all="ignore"):
        return np.where(log_y > log_cap, log_y + np.log(-np.expm1(log_cap - log_y)), -np.inf)


def starts(layout: Layout, lengths: Ints, n: int, rng: Rng) -> Floats:
    """n shifts: the regular ones as far as they fit in two thirds of that, and random patterns.

    ``lengths`` says how many variates an ordinary draw takes from each site.
    """
    share = n // 3
    common = [*islice(_common_shifts(layout), share)]
    spikes = [*islice(_spikes(layout, lengths, rng), 2 * share - len(common))]
    left = n - len(common) - len(spikes)
    wide = rng.choice(SPREADS, (left // 3, 1)) * rng.standard_normal((left // 3, layout.dimension))
    return np.vstack([*common, *spikes, wide, _random_starts(layout, lengths, left - len(wide), rng)])


def narrowed(layout: Layout) -> tuple[Floats, Floats]:
    """Shifts and spreads that favour a site's middle outcomes, which no shift alone can."""
    rows = [
        (np.where(layout.owner == site, centre, 0.0), np.where(layout.owner == site, min(share * half, 1), 1.0))
        for site, room in enumerate(layout.rooms.values())
        for (centre, half), share in product(room.cells.middles, NARROWINGS)
    ]
    table: Floats = np.array(rows).reshape((-1, 2, layout.dimension))
    return table[:, 0], table[:, 1]


def carried(layout: Layout, shift: dict[Site, Floats]) -> Floats:
    """A shift found at another point of the sweep, stretched and scaled in the ways that a region moves along it."""
    forms = np.zeros((3, layout.dimension))
    for site, part in layout.slices.items():
        if site in shift:
            old, length = shift[site], part.stop - part.start
            period, kept = layout.rooms[site].period, min(len(old), length)
            if len(old) % period or length % period or period == length:
                period = 1
            steps = np.arange(length) // period * len(old) // length
            forms[0, part] = old[steps * period + np.arange(length) % period]
            forms[1, part][:kept] = old[:kept]
            forms[2, part][length - kept :] = old[len(old) - kept :]
    return np.vstack([scale * np.unique(forms, axis=0) for scale in CARRIED_SCALES])


def rearrangements(layout: Layout, shift: Floats, lengths: Ints, rng: Rng) -> Ints:
    """Permutations that put a shift's few large entries at other variates of the same method, each in a new way."""
    used = layout.used(lengths)
    size = np.abs(shift) * used
    large = size > size.max() / 3
    methods = np.unique([site.method for site in layout.rooms], return_inverse=True)[1][layout.owner]
    groups = [np.flatnonzero(used & (methods == method)) for method in np.unique(methods[large])]
    found = {(np.sign(shift * large) + 0.0).tobytes(): np.arange(len(shift))}
    for turn in range(1, 3 * MOST_SIBLINGS if large.sum() <= FEW_ENTRIES else 0):
        order = np.arange(len(shift))
        for group in groups:
            order[group] = np.roll(group, turn) if turn < min(len(group), 2 * MOST_SIBLINGS) else rng.permutation(group)
        found.setdefault((np.sign(shift * large)[order] + 0.0).tobytes(), order)
    return np.array([*found.values()])[1 : 2 * MOST_SIBLINGS]


def moved(layout: Layout, shifts: Floats, lengths: Ints, rng: Rng) -> Floats:
    """A random neighbour of each shift. ``lengths`` has a row for each, with the variates that its draw took."""
    n, size = len(shifts), np.abs(shifts) * layout.used(lengths)
    kind = rng.choice(len(MOVES), n, p=[*MOVES.values()])
    is_kind = {name: kind == number for number, name in enumerate(MOVES)}
    # A pattern that is scaled should touch the shift; one that is added may lie anywhere.
    weights = size + 1e-9
    weights[is_kind["add"]] = _evenly(layout, lengths[is_kind["add"]])
    pattern = _patterns(layout, lengths, _pick(weights, rng), rng)
    factor = np.exp(_log_uniform(0.01, 0.7, n, rng) * rng.standard_normal((n, 1)))
    step = _log_uniform(0.05, 12, n, rng) * rng.standard_normal((n, 1)) / pattern.sum(axis=1, keepdims=True) ** 0.25
    level = size.max(axis=1, keepdims=True) * rng.random((n, 1))
    options: dict[str, Callable[[Mask], Floats]] = {
        "scale": lambda at: shifts[at] * factor[at],
        "scale a part": lambda at: shifts[at] * np.where(pattern[at], factor[at], 1.0),
        "drop a part": lambda at: np.where(pattern[at], 0.0, shifts[at]),
        "add": lambda at: shifts[at] + step[at] * pattern[at],
        "drop the small": lambda at: np.where(size[at] < level[at], 0.0, shifts[at]),
        "clip the large": lambda at: np.clip(shifts[at], -level[at], level[at]),
    }
    neighbours = np.empty(shifts.shape)
    for name, rows in is_kind.items():
        neighbours[rows] = options[name](rows)
    return neighbours


def _common_shifts(layout: Layout) -> Iterator[Floats]:
    """All coordinates together, each site alone, and each place in a site's period alone."""
    groups = [np.ones(layout.dimension, bool)]
    for site, room in enumerate(layout.rooms.values()):
        if len(layout.rooms) > 1:
            groups.append(layout.owner == site)
        if 1 < room.period < room.length:
            groups += [(layout.owner == site) & (layout.index % room.period == place) for place in range(room.period)]
    for size, group, sign in product(COMMON_SHIFTS, groups, (-1, 1)):
        yield sign * size * group


def _spikes(layout: Layout, lengths: Ints, rng: Rng) -> Iterator[Floats]:
    """One coordinate alone; the first and the last of each site before the others."""
    from_end = np.minimum(layout.index, lengths[layout.owner] - 1 - layout.index)
    places = rng.permutation(np.flatnonzero(from_end >= 0))
    ends, inner = places[from_end[places] == 0], places[from_end[places] > 0]
    for size, place in (*product(SPIKES, ends), *product(SPIKES, inner)):
        for sign in (-1, 1):
            yield sign * size * (np.arange(layout.dimension) == place)


def _random_starts(layout: Layout, lengths: Ints, n: int, rng: Rng) -> Floats:
    """Sums of one to three patterns. Half of them may reach beyond an ordinary path's end."""
    reach = np.where(rng.random((n, 1)) < 1 / 2, lengths, layout.lengths).clip(min=1)
    total = np.zeros((n, layout.dimension))
    for chance in (1, 2 / 3, 1 / 3):
        pattern = _patterns(layout, reach, _pick(_evenly(layout, reach), rng), rng)
        size = rng.choice([-1, 1], (n, 1)) * _log_uniform(3, 40, n, rng) / pattern.sum(axis=1, keepdims=True) ** 0.4
        total += size * pattern * (rng.random((n, 1)) < chance)
    return total


def _evenly(layout: Layout, lengths: Ints) -> Floats:
    """Weights under which each site is as likely as any other."""
    return layout.used(lengths) / np.maximum(lengths, 1)[:, layout.owner] + 1e-9


def _pick(weights: Floats, rng: Rng) -> Ints:
    total = weights.cumsum(axis=1)
    return (total < total[:, -1:] * rng.random((len(total), 1))).sum(axis=1)


def _patterns(layout: Layout, lengths: Ints, anchors: Ints, rng: Rng) -> Mask:
    """For each anchor, a stretch of its site that holds it, and in half the cases only its place in each period.

    A stretch is the anchor alone, the start, the end or the whole of the site, or a window of any length.
    """
    n, site, place = len(anchors), layout.owner[anchors], layout.index[anchors][:, None]
    length = np.maximum(lengths[np.arange(n), site], 1)[:, None]
    before, after = (np.floor(length ** rng.random((n, 1))) - 1 for _ in range(2))
    forms = [(0, 0), (np.inf, 0), (0, np.inf), (np.inf, np.inf), (before, after)]
    form = rng.choice(len(forms), (n, 1), p=[0.3, 0.15, 0.15, 0.15, 0.25])
    before, after = (np.choose(form, side) for side in zip(*forms, strict=True))
    period = np.where(rng.random(n) < 1 / 2, layout.periods[site], 1)[:, None]
    offset = layout.index - place
    inside = (layout.owner == site[:, None]) & (offset >= -before) & (offset <= after)
    return inside & (offset % period == 0) if layout.periods.max() > 1 else inside


def _log_uniform(low: float, high: float, n: int, rng: Rng) -> Floats:
    return low * (high / low) ** rng.random((n, 1))


# Regions in a general direction.

GENERAL_DIMENSIONS = range(6, 301)  # In fewer, patterns find any direction. In more, the steps would be noise.
PROBES = 256  # So many wide probes are made.
PROBE_SPREADS = (3.0, 6.0, 12.0, 24.0)  # They have these spreads.
AVERAGED = 48  # The best so many of those that land are averaged.
MOST_STEPS = 40  # No more steps of cross-entropy follow.
DRAWS_A_COORDINATE = 4  # Each step takes so many draws for each coordinate, beyond the number of probes.
ELITE = 0.15  # A step goes to the mean of this share of its draws, until as many carry the weights themselves.
PATIENCE = 3  # The steps have stalled if so many gain nothing.
HOPELESS = 15.0  # They are then given up if the draws weigh this far below the sample's moment.


def general(program: Program, goal: Goal, rng: Rng) -> Floats | None:
    """The shift to a region that carries the moment whose order is nearest to 2, if wide probes meet one.

    They do so with a chance that does not depend on the dimension, but lie far out along its boundary. They are
    carried in by averaging, and then by steps of cross-entropy.
    """
    k, dimension = min(goal.log_moments, key=lambda k: abs(k - 2)), program.layout.dimension
    if dimension not in GENERAL_DIMENSIONS:
        return None

    def run(z: Floats) -> Points:
        """The score is ln|Y|, and the weight is the moment's density."""
        log_y, details, counts, _ = program(z, new_seeds(len(z), rng))
        return Points(k * goal.gain(log_y) - (z * z).sum(axis=1) / 2, program.layout, z, log_y, details, counts)

    probes = run(rng.choice(PROBE_SPREADS, (PROBES, 1)) * rng.standard_normal((PROBES, dimension)))
    if not len(landed := probes[probes.scores > goal.log_seen + SURPRISE]):
        return None
    points = averaged(landed[np.argsort(-landed.log_weights)[:AVERAGED]], run, lambda each: each.log_weights, rng)
    centre, n, records = points.z[points.log_weights.argmax()], PROBES + DRAWS_A_COORDINATE * dimension, []
    for _ in range(MOST_STEPS):
        noise = rng.standard_normal((n, dimension))
        log_weights = run(centre + noise).log_weights + (noise * noise).sum(axis=1) / 2
        best = np.argsort(-log_weights)[: min(int(ELITE * n), np.count_nonzero(log_weights > -np.inf))]
        if not len(best):
            return None
        records.append(float(np.median(log_weights[best])))
        has_stalled = len(records) > PATIENCE and records[-1] < records[-1 - PATIENCE] + 1
        if has_stalled and records[-1] < goal.log_moments[k] - HOPELESS:
            return None
        if has_stalled or effective_size(log_weights) > ELITE * n / 4:
            break
        centre = centre + noise[best].mean(axis=0)
    return centre
