"""Divides failing points, in standard normal coordinates, into regions."""

import math

import numpy as np

from ris.core.protocols import Floats, Mask

MOST_REGIONS = 128  # each adds to the cost of every draw's weight
COVERED = 2.0  # a point this far short of a region's mean, along its direction, is not of that region
ELONGATED = 1.7  # a group is split if its largest variance is this many times what noise would give
MANY_DIMENSIONS = 20  # beyond which a group's mean variance, if above 1, is taken as that of its noise
SPREAD_OUT = (
    8  # a group is also split if its variances add up to this much more than noise, as those of many regions do
)
TWO_MEANS_TURNS = 4  # that tidy a split, and then all the groups
SAME_REGION = 1.0  # groups whose means are this close, beside their noise, are joined again
MEDIAN_SQUARE = 0.455  # of a standard normal
OUTLIER = 3.5  # standard errors, from which an entry of a mean stands out from the rest
TINY = 1e-300  # keeps 0/0 out of a quotient


def separate(u: Floats, most: int = MOST_REGIONS) -> list[Floats]:
    """Split the points along their main axes until each group is about as round as normal noise."""
    if not len(u) or most <= 0:
        return []
    todo = [u]
    groups: list[Floats] = []
    while todo:
        group = todo.pop(0)
        has_room = len(groups) + len(todo) + 2 <= most
        side = _first_cut(group) if has_room else None
        if side is None:
            groups.append(group)
            continue
        for _ in range(TWO_MEANS_TURNS):
            one, other = group[side].mean(axis=0), group[~side].mean(axis=0)
            side = (group - (one + other) / 2) @ (one - other) > 0
        todo += [group[side], group[~side]]
    return _tidied(groups) if u.shape[1] > MANY_DIMENSIONS else groups


def _tidied(groups: list[Floats]) -> list[Floats]:
    """In many dimensions the early cuts go through regions. Each point moves to the nearest mean, and twins join."""
    u = np.concatenate(groups)
    for _ in range(TWO_MEANS_TURNS):
        groups.sort(key=len, reverse=True)
        means = np.array([denoised(group.mean(axis=0), len(group)) for group in groups])
        squares = (means**2).sum(axis=1)
        gaps = squares[:, None] + squares - 2 * means @ means.T
        is_first = ~np.tril(gaps < SAME_REGION**2, -1).any(axis=1)
        nearest = (u @ means[is_first].T - squares[is_first] / 2).argmax(axis=1)
        groups = [u[nearest == label] for label in np.unique(nearest)]
    return groups


def denoised(mean: Floats, effective: float) -> Floats:
    """A mean of so many points, with its entries moved to their median as far as noise can explain the difference."""
    if len(mean) <= MANY_DIMENSIONS:
        return mean
    middle = np.median(mean)
    gaps = mean - middle
    ordinary = 1 - 1 / max(effective * np.median(gaps**2) / MEDIAN_SQUARE, 1)  # the part of a usual gap that is real
    outlying = 1 - 1 / (1 + (effective * gaps**2 / OUTLIER**2) ** 2)
    return np.asarray(middle + gaps * np.maximum(ordinary, outlying))


def _first_cut(group: Floats) -> Mask | None:
    """One side of a group that is elongated, or the points that its mean does not cover. None if it is one region."""
    size, dimension = group.shape
    mean = group.mean(axis=0)
    offsets = group - mean
    variances, axes = np.linalg.eigh(offsets.T @ offsets / size)
    noise = max(variances.mean(), 1) if dimension > MANY_DIMENSIONS else 1
    inflation = (1 + math.sqrt(dimension / size)) ** 2  # of the largest variance in a sample of pure noise
    if variances[-1] >= ELONGATED * noise * inflation or variances.sum() > dimension + SPREAD_OUT:
        return offsets @ axes[:, -1] > 0
    strays = ~covered(mean[None], group)
    return strays if 0 < strays.sum() < size else None


def covered(means: Floats, u: Floats) -> Mask:
    """Which points belong to a region with one of these means."""
    reach = u @ directions(means).T
    return np.asarray((reach > np.linalg.norm(means, axis=1) - COVERED).any(axis=1))


def directions(vectors: Floats) -> Floats:
    """The vectors scaled to length 1. A zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), TINY)
