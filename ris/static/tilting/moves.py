"""Points to try that owe nothing to the score: rearrangements of known points, and blind probes."""

import numpy as np

from ris.core.protocols import Floats, Ints, Rng

ROLLED, SWAPPED = 0.55, 0.35  # the shares of the rearrangements; the others change every sign
SHAKES = (0.02, 0.3)  # the least and the greatest step
PUSH = 3  # the fall in the log density of a coordinate that is pushed out
ALONE = 0.6  # the share of the probes that send out one coordinate
PAIRED = 0.5  # of those, the share that send out another, as a rare branch and the variate drawn in it need
EARLY = 3  # the place of that other in its track is a uniform to this power
EVERY_TRACK = 0.3  # the share of the others that move all tracks, and not one
WHOLE = 0.3  # and the share that move a track from end to end


def completed(u: Floats, rng: Rng) -> Floats:
    """The points with fresh standard normals for the coordinates that were not read."""
    full, unread = u.copy(), np.isnan(u)
    full[unread] = rng.standard_normal(np.count_nonzero(unread))
    return full


def rearranged(u: Floats, tracks: list[Ints], rng: Rng) -> Floats:
    """Proposals that keep the normal law, and may carry a run to a region like its own.

    They make everything happen earlier or later, move the farthest variate along its track, or change every sign.
    """
    u, kinds = completed(u, rng), rng.random(len(u))
    proposed = np.where((kinds < ROLLED + SWAPPED)[:, None], u, -u)
    rolled, swapped = np.flatnonzero(kinds < ROLLED), np.flatnonzero((kinds >= ROLLED) & (kinds < ROLLED + SWAPPED))
    delays = np.ceil(max(map(len, tracks)) * rng.random(len(rolled)) ** 2 / 2).astype(np.intp)
    delays *= rng.choice([-1, 1], len(rolled))
    farthest = np.abs(u[swapped]).argmax(axis=1)
    for track in tracks:
        sources = track[(np.arange(len(track)) - delays[:, None]) % len(track)]
        proposed[rolled[:, None], track] = u[rolled[:, None], sources]
        is_here = np.isin(farthest, track)
        rows, one, other = swapped[is_here], farthest[is_here], rng.choice(track, np.count_nonzero(is_here))
        proposed[rows, one], proposed[rows, other] = u[rows, other], u[rows, one]
    return proposed


def shaken(u: Floats, rng: Rng) -> Floats:
    """Crank-Nicolson proposals. They fill the gap between an edge that was learned and the true one."""
    steps = np.exp(rng.uniform(np.log(SHAKES[0]), np.log(SHAKES[1]), (len(u), 1)))
    return np.asarray(np.sqrt(1 - steps**2) * completed(u, rng) + steps * rng.standard_normal(u.shape))


def pushed(u: Floats, rng: Rng) -> Floats:
    """The points with their farthest variate deeper in its tail."""
    farthest = np.arange(len(u)), np.abs(np.nan_to_num(u)).argmax(axis=1)
    deeper = completed(u, rng)
    deeper[farthest] = np.sign(u[farthest]) * np.sqrt(u[farthest] ** 2 + 2 * PUSH)
    return deeper


def probes(n: int, tracks: list[Ints], distances: Floats, rng: Rng) -> Floats:
    """Ordinary points that are moved by one of the distances: in one or two coordinates, or along a stretch of time.

    Early coordinates are tried more often, since a run of varying length may not read the late ones.
    """
    shifts = np.zeros((n, sum(map(len, tracks))))
    chances = np.sqrt([len(track) for track in tracks])
    chosen = rng.choice(len(tracks), n, p=chances / chances.sum())
    is_alone = rng.random(n) < ALONE
    is_everywhere, is_whole = (~is_alone & (rng.random(n) < share) for share in (EVERY_TRACK, WHOLE))
    place, extent = rng.random(n) ** rng.choice([1, 2], n), np.where(is_whole, 1, rng.random(n) ** 2 * ~is_alone)
    for number, track in enumerate(tracks):
        lengths = np.maximum(np.round(extent * len(track)), 1)
        firsts = np.floor(place * (len(track) - lengths + 1))
        steps = np.arange(len(track)) - firsts[:, None]
        sizes = rng.choice([-1, 1], n) * np.where(chosen == number, 1, is_everywhere * rng.random(n))
        shifts[:, track] = ((steps >= 0) & (steps < lengths[:, None])) * (sizes / np.sqrt(lengths))[:, None]
    paired = np.flatnonzero(is_alone & (rng.random(n) < PAIRED))
    others = [tracks[number] for number in rng.integers(len(tracks), size=len(paired))]
    places = [track[int(len(track) * rng.random() ** EARLY)] for track in others]
    shifts[paired, np.array(places, np.intp)] += rng.standard_normal(len(paired))
    shifts *= (rng.choice(distances, n) / np.linalg.norm(shifts, axis=1))[:, None]
    return shifts + rng.standard_normal(shifts.shape)
