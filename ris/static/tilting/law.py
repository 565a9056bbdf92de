"""The law that a simulator's coordinates are drawn from.

Every part of it has independent coordinates. So its density on those that a run has read is known, and the others stay
out of the weight. That is exact, because a run decides from the variates it has read whether to read another.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Ints, Rng
from ris.static.tilting.factors import Factor, best_factor
from ris.static.tilting.groups import grouped
from ris.static.tilting.profiles import Sample, Track, split
from ris.static.tilting.windows import Windows

EQUAL = 0.3  # of a mixture's draws, that its groups share equally whatever they seem to weigh
FLOOR = 0.3  # and the same for the mixtures of a law
FIRST_SHARES = (2, 3, 1, 2)  # of the mixtures that are fitted to a set of points
INWARDS = 0.7  # a cautious mixture sees each point's farthest coordinate at between this share of its size and all
SHARING_TURNS = 10  # of expectation-maximisation, for the mixtures' shares


@dataclass(frozen=True)
class Products:
    """A mixture, with a product law for each group of points."""

    tracks: list[Track]
    factors: list[Factor]
    shares: Floats

    @classmethod
    def fitted(cls, u: Floats, tracks: list[Track], labels: Ints, masses: Floats, pooled: bool = False) -> "Products":
        """To points in groups of these masses."""
        members = (labels == np.arange(len(masses))[:, None]).astype(float)
        factors = [best_factor(Sample(*split(u[:, track.places]), members), track, pooled) for track in tracks]
        return cls(tracks, factors, (1 - EQUAL) * masses / masses.sum() + EQUAL / len(masses))

    def fill(self, u: Floats, rng: Rng) -> None:
        """Draw a point into each row."""
        for group, rows in enumerate(np.split(u, rng.multinomial(len(u), self.shares).cumsum()[:-1])):
            for track, factor in zip(self.tracks, self.factors, strict=True):
                rows[:, track.columns] = factor.draw(group, len(rows), rng)

    def log_gain(self, z: Floats, read: Floats) -> Floats:
        """ln of its density over the standard normal one."""
        places = [track.columns for track in self.tracks]
        gains = sum(factor.log_gains(z[:, at], read[:, at]) for at, factor in zip(places, self.factors, strict=True))
        return log_sum(gains + np.log(self.shares)[:, None])


@dataclass(frozen=True)
class Law:
    """Mixtures, with the share of the draws that each gets."""

    mixtures: tuple[Products | Windows, ...]
    shares: Floats

    @classmethod
    def fitted(cls, u: Floats, log_weights: Floats, tracks: list[Track], rng: Rng) -> "Law":
        """Views of the points: in groups; as one; with all the coordinates of a track alike; and by windows.

        The third keeps every coordinate in play, and reaches a little nearer than any point that was seen. So does the
        first, if there is only one group.
        """
        labels, as_one, whole = grouped(u, [track.places for track in tracks]), np.zeros(len(u), np.intp), np.ones(1)
        nearer = u.copy()
        nearer[np.arange(len(u)), np.abs(np.nan_to_num(u)).argmax(axis=1)] *= rng.uniform(INWARDS, 1, len(u))
        masses = np.bincount(labels, special.softmax(log_weights)) + np.bincount(labels) / len(u)
        mixtures = (
            Products.fitted(u if labels.any() else nearer, tracks, labels, masses),
            Products.fitted(u, tracks, as_one, whole),
            Products.fitted(nearer, tracks, as_one, whole, pooled=True),
        )
        windows = Windows.fitted(u, tracks, rng)
        shares = np.array(FIRST_SHARES[: len(mixtures) + bool(windows)])
        return cls((*mixtures, windows) if windows else mixtures, shares / shares.sum())

    def __str__(self) -> str:
        return f"a mixture of {sum(len(mixture.shares) for mixture in self.mixtures)} product laws, by cross-entropy"

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return sum(len(track.places) for track in self.mixtures[0].tracks)

    def joined(self, other: "Law", share: float = 0.5) -> "Law":
        """With a share of the draws from the other."""
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Law(self.mixtures + other.mixtures, shares)

    def draw(self, n: int, rng: Rng) -> Floats:
        """n points, in the order of their mixtures."""
        u = np.empty((n, self.dimension))
        for mixture, rows in zip(
            self.mixtures, np.split(u, rng.multinomial(n, self.shares).cumsum()[:-1]), strict=True
        ):
            mixture.fill(rows, rng)
        return u

    def log_ratio(self, u: Floats) -> Floats:
        """ln of the standard normal density over the law's, on the coordinates that are not NaN."""
        return -log_sum(self._log_gains(u) + np.log(self.shares)[:, None])

    def better_shares(self, u: Floats, log_weights: Floats) -> Floats:
        """The shares that best explain weighted points, to which the mixtures were not fitted."""
        gains, weights, shares = special.softmax(self._log_gains(u), axis=0), special.softmax(log_weights), self.shares
        for _ in range(SHARING_TURNS):
            shares = shares * (gains @ (weights / (shares @ gains + np.finfo(float).tiny)))
        return (1 - FLOOR) * shares / shares.sum() + FLOOR / len(shares)

    def _log_gains(self, u: Floats) -> Floats:
        z, read = split(u)
        return np.array([mixture.log_gain(z, read) for mixture in self.mixtures])
