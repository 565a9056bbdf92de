"""Divides a simulator's best runs into groups that each lie about one point.

The ways to an event often form a continuum: a walk may cross its barrier at any time. It shows as a few directions in
which the runs vary more than noise does, and the runs are cut along those until no group is elongated.
"""

import math

import numpy as np

from ris.core.protocols import Floats, Ints

SELDOM = 0.06  # coordinates that fewer of the points read are left out
MANY = 32  # coordinates of a track, beyond which their usual spread is taken for noise
FINE = 64  # coordinates of a track, beyond which it is summed in stretches,
STRETCHES = 16  # about so many
ABOVE_NOISE = 1.1  # a direction counts if its variance is this many times the largest that noise would give
ELONGATED = 1.5  # the variance from which a group is cut
FEWEST_TO_CUT = 40  # points; in a smaller group the variance must be greater in proportion, and then by
SMALL_DOUBT = 1.5  # this factor
MOST_GROUPS = 48
TURNS = 3  # of k-means, that tidy a cut and then all the groups


def grouped(u: Floats, tracks: list[Ints]) -> Ints:
    """A group's number for each point. Coordinates that were not read are NaN."""
    x = _directions(np.hstack([_coarse(u[:, track]) for track in tracks]))
    labels, count = np.zeros(len(u), np.intp), 1
    todo = [0] if x.shape[1] else []
    while todo and count < MOST_GROUPS:
        label = todo.pop(0)
        rows = np.flatnonzero(labels == label)
        offsets = x[rows] - x[rows].mean(axis=0)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(rows))
        if variances[-1] > ELONGATED * (1 if len(rows) >= FEWEST_TO_CUT else SMALL_DOUBT * FEWEST_TO_CUT / len(rows)):
            sides = _tidied(offsets, (offsets @ axes[:, -1] > 0).astype(np.intp))
            labels[rows[sides == 1]] = count
            todo += [label, count] if sides.any() else []
            count += 1
    return _tidied(x, labels)


def _coarse(z: Floats) -> Floats:
    """The offsets from the mean, in units in which the track's noise is at most 1."""
    read = ~np.isnan(z)
    offsets = np.where(read, z - np.nansum(z, axis=0) / np.maximum(read.sum(axis=0), 1), 0)
    offsets = offsets[:, read.mean(axis=0) > SELDOM]
    length = offsets.shape[1]
    if length > MANY:
        offsets /= max(float(np.median(offsets.std(axis=0))), 1)
    if length <= FINE:
        return offsets
    width = -(-length // STRETCHES)
    return np.asarray(np.add.reduceat(offsets, np.arange(0, length, width), axis=1) / math.sqrt(width))


def _directions(x: Floats) -> Floats:
    """The points along the main axes that stand out from noise."""
    _, sizes, axes = np.linalg.svd(x, full_matrices=False)
    return np.asarray(x @ axes[sizes**2 > ABOVE_NOISE * (math.sqrt(len(x)) + math.sqrt(x.shape[1])) ** 2].T)


def _tidied(x: Floats, labels: Ints) -> Ints:
    for _ in range(TURNS):
        means = np.array([x[labels == label].mean(axis=0) for label in np.unique(labels)])
        labels = (x @ means.T - (means**2).sum(axis=1) / 2).argmax(axis=1)
    return np.unique(labels, return_inverse=True)[1]
