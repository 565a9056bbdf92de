"""A law under which a run is ordinary, apart from one stretch of time.

A queue builds up over one busy period, and a walk is pushed until it crosses its barrier. That stretch may begin and
end at many times, which makes too many regions to learn one by one. But the variates inside it have about one law for
stretches of one length. So all the points go to learn a few such laws, and the mixture has a part for each stretch.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Ints, Rng
from ris.static.tilting.factors import Factor, best_factor
from ris.static.tilting.profiles import Sample, Track, split

SHORTEST_TRACK = 12  # on which windows are looked for
LENGTH_RATIO = 1.12  # between the lengths that are tried
OVERLAPS, MOST_STARTS = 8, 256  # about so many windows of one length cover a place, within this many in all
TURNS = 3  # of expectation-maximisation, for the windows' shares
ANYWHERE = 0.25  # of each length's share is spread over all its places
MOST_WINDOWS, LIGHTEST = 800, 1e-5  # that are kept, and the least share of one
MOST_CLASSES, POINTS_A_CLASS = 6, 25  # lengths share a law in classes


@dataclass(frozen=True)
class Windows:
    """A mixture with a part for each window. Timed tracks have their class's law inside it, and others throughout."""

    tracks: list[Track]
    is_timed: list[bool]
    factors: list[Factor]
    bounds: Ints  # a row for each window: where it starts, and where it has ended
    classes: Ints
    shares: Floats

    @classmethod
    def fitted(cls, u: Floats, tracks: list[Track], rng: Rng) -> "Windows | None":
        """To the points. The timed tracks are those as long as the one that has moved most. None if none is long."""
        parts = [split(u[:, track.places]) for track in tracks]
        moves = [z.mean() * (z.shape[1] >= SHORTEST_TRACK) for z, _ in parts]
        if not any(moves):
            return None
        length = parts[int(np.argmax([move**2 * z.size for move, (z, _) in zip(moves, parts, strict=True)]))][0].shape[
            1
        ]
        is_timed = [len(track.places) == length for track in tracks]
        pulls = np.array(moves) * is_timed
        signal = sum(pull * z for pull, (z, _) in zip(pulls / np.linalg.norm(pulls), parts, strict=True) if pull)
        bounds, shares, own = _located(np.asarray(signal), rng)

        # Classes of about equally many points, by the lengths of their windows.
        lengths, count = own[:, 1] - own[:, 0], int(np.clip(len(u) // POINTS_A_CLASS, 1, MOST_CLASSES))
        least = np.unique(np.quantile(lengths, np.arange(count) / count, method="lower"))[1:]
        members = (np.searchsorted(least, lengths, "right") == np.arange(len(least) + 1)[:, None]).astype(float)
        inside = _inside(own, length)
        factors = [
            best_factor(Sample(z * inside, read * inside, members) if timed else Sample(z, read, members), track, timed)
            for track, timed, (z, read) in zip(tracks, is_timed, parts, strict=True)
        ]
        classes = np.searchsorted(least, bounds[:, 1] - bounds[:, 0], "right")
        return cls(tracks, is_timed, factors, bounds, classes, shares)

    def fill(self, u: Floats, rng: Rng) -> None:
        """Draw a point into each row."""
        chosen = rng.choice(len(self.shares), len(u), p=self.shares)
        for group in np.unique(self.classes[chosen]):
            rows = np.flatnonzero(self.classes[chosen] == group)
            for track, timed, factor in zip(self.tracks, self.is_timed, self.factors, strict=True):
                z = factor.draw(group, len(rows), rng)
                if timed:
                    outside = ~_inside(self.bounds[chosen[rows]], z.shape[1])
                    z[outside] = rng.standard_normal(np.count_nonzero(outside))
                u[rows[:, None], track.places] = z

    def log_gain(self, z: Floats, read: Floats) -> Floats:
        """ln of its density over the standard normal one."""
        gains, features = np.zeros((len(self.shares), len(z))), []
        for track, timed, factor in zip(self.tracks, self.is_timed, self.factors, strict=True):
            if timed:
                features.append(factor.pooled_terms(z[:, track.columns], read[:, track.columns]))
            else:
                gains += factor.log_gains(z[:, track.columns], read[:, track.columns])[self.classes]
        coefficients = np.hstack([coefficient for coefficient, _ in features])
        totals = np.array([_running_totals(term) for _, terms in features for term in terms])
        for group in np.unique(self.classes):
            starts, ends = self.bounds[self.classes == group].T
            running = np.tensordot(coefficients[group], totals, 1)
            gains[self.classes == group] += running[ends] - running[starts]
        return log_sum(gains + np.log(self.shares)[:, None])


def _located(signal: Floats, rng: Rng) -> tuple[Ints, Floats, Ints]:
    """The windows in which rows of standard normal noise are raised, their shares, and a window for each row."""
    bounds = _all_windows(signal.shape[1])
    totals, lengths = _running_totals(signal), bounds[:, 1] - bounds[:, 0]
    log_fits = np.maximum(totals[bounds[:, 1]] - totals[bounds[:, 0]], 0) ** 2 / (2 * lengths[:, None])
    fits, alike = special.softmax(log_fits, axis=0), np.bincount(lengths)[lengths]
    shares = 1 / alike
    for _ in range(TURNS):
        shares = shares * (fits @ (1 / (shares @ fits))) / len(signal)
        shares = (1 - ANYWHERE) * shares + ANYWHERE * np.bincount(lengths, shares)[lengths] / alike
    chances = (fits * shares[:, None]).cumsum(axis=0)
    own = (chances < rng.random(len(signal)) * chances[-1]).sum(axis=0)
    kept = np.argsort(-shares, kind="stable")[: min(MOST_WINDOWS, np.count_nonzero(shares > LIGHTEST))]
    return bounds[kept], shares[kept] / shares[kept].sum(), bounds[own]


def _all_windows(length: int) -> Ints:
    sizes = np.unique(np.round(length / LENGTH_RATIO ** np.arange(np.log(length) / np.log(LENGTH_RATIO))).astype(int))
    windows = []
    for size in sizes:
        stride = max(size / OVERLAPS, length / MOST_STARTS, 1)
        starts = np.unique(np.linspace(0, length - size, int((length - size) / stride) + 2).round().astype(int))
        windows.append(np.column_stack([starts, starts + size]))
    return np.vstack(windows)


def _running_totals(z: Floats) -> Floats:
    """A row for each place and one more, with each point's sum before that place."""
    totals = np.zeros((z.shape[1] + 1, len(z)))
    np.cumsum(z.T, axis=0, out=totals[1:])
    return totals


def _inside(bounds: Ints, length: int) -> Ints:
    places = np.arange(length)
    return (places >= bounds[:, :1]) & (places < bounds[:, 1:])
