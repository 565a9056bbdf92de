"""Estimates a mean for each coordinate of a track, from far fewer points than there are coordinates.

An error e in the means multiplies the variance of importance sampling by exp(|e|²). So each coordinate borrows from its
neighbours, over the width that predicts it best, and keeps of its own mean only what noise cannot explain.
"""

from typing import NamedTuple

import numpy as np

from ris.core.protocols import Floats, Ints
from ris.static.schemes.regions import MEDIAN_SQUARE, OUTLIER, TINY

FEW = 8  # a track of no more coordinates is not smoothed
FAINT = 1e-3  # points' worth of the track's mean in each window, which decides where no point has read anything
WIDER_FIRST = 2  # in squared errors: what each halving of the width must gain


class Track(NamedTuple):
    """A sequence of coordinates that play one part, such as a queue's service times."""

    places: Ints
    is_stepwise: bool  # a slight change of them leaves the score as it is

    @property
    def columns(self) -> slice | Ints:
        """The places, as a slice where they can be, since that copies nothing."""
        first, last = self.places[[0, -1]]
        return slice(first, last + 1) if (np.diff(self.places) == 1).all() else self.places


def split(u: Floats) -> tuple[Floats, Floats]:
    """Points with 0 for the coordinates that are NaN, and an array of 1 for each of the others."""
    read = ~np.isnan(u)
    return np.where(read, u, 0), read.astype(float)


class Sample(NamedTuple):
    """Points on one track, in groups."""

    z: Floats  # 0 where it was not read
    read: Floats  # 1 where it was, and 0 elsewhere
    members: Floats  # a row for each group: 1 for its points, and 0 for the others

    def rows(self, chosen: slice) -> "Sample":
        """Some of the points."""
        return Sample(self.z[chosen], self.read[chosen], self.members[:, chosen])

    @property
    def counts(self) -> Floats:
        """For each group and coordinate, the points that read it."""
        return self.members @ self.read


def profile(values: Floats, sample: Sample, pooled: bool) -> Floats:
    """The mean of the values for each group and coordinate. If ``pooled``, a long track's coordinates share one."""
    values = values * sample.read
    counts, sums = sample.counts, sample.members @ values
    overall = sums.sum(axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + TINY)
    own = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    if values.shape[1] <= FEW:
        return own
    if pooled:
        return np.broadcast_to(overall, own.shape)
    within = np.einsum("ij,ij", values, values) - (sums * own).sum()
    noise = max(within / max(np.maximum(counts - 1, 0).sum(), 1), FAINT * values.var(), TINY)
    _, outlying = _trust(own - _from_neighbours(own, counts, noise), counts, noise)
    smooth = _from_neighbours(own, counts * (1 - outlying), noise)
    return np.asarray(smooth + (own - smooth) * np.maximum(*_trust(own - smooth, counts, noise)))


def _from_neighbours(own: Floats, counts: Floats, noise: float) -> Floats:
    """Each coordinate's mean as the others in a window predict it. Each group takes the width that errs least."""
    groups, length = own.shape
    halvings = np.arange(length.bit_length())
    widths, places = length >> halvings[:, None], np.arange(length)
    first, last = np.maximum(places - widths, 0), np.minimum(places + widths + 1, length)

    def around(x: Floats) -> Floats:
        totals = np.concatenate([np.zeros((groups, 1)), x.cumsum(axis=1)], axis=1)
        return totals[:, last] - totals[:, first] - x[:, None]

    overall = (own * counts).sum(axis=1) / (counts.sum(axis=1) + TINY)
    guesses = (around(own * counts) + FAINT * overall[:, None, None]) / (around(counts) + FAINT)
    errors = (counts[:, None] * (guesses - own[:, None]) ** 2).sum(axis=2) + WIDER_FIRST * noise * halvings
    return guesses[np.arange(groups), errors.argmin(axis=1)]


def _trust(gaps: Floats, counts: Floats, noise: float) -> tuple[Floats, Floats]:
    """The part of each gap that is real, by the size of the usual gap, and by how far it stands out from those."""
    squares = counts * gaps**2 / noise
    well_read = counts >= counts.max(axis=1, keepdims=True) / 2
    usual = np.array([[np.median(row[chosen])] for row, chosen in zip(squares, well_read, strict=True)]) / MEDIAN_SQUARE
    doubt = 1 + OUTLIER / np.sqrt(well_read.sum(axis=1, keepdims=True))  # what that median may be by chance
    real = np.maximum(usual - doubt, 0) * counts / (counts.max(axis=1, keepdims=True) + TINY)
    standing = np.minimum(squares / (1 + real) / OUTLIER**2, 1 / FAINT) ** 4
    return real / (1 + real), standing / (1 + standing)
