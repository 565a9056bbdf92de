"""The generator's methods that pick among outcomes, or that give vectors. NumPy has checked their arguments.

Each takes ``normals``, a function from a shape to standard normals of that shape.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints
from ris.steering import arrays, variates
from ris.steering.layout import Shape

Normals = Callable[[Shape], Floats]

WORD = 2**32  # One normal picks evenly among so many integers. A wider range takes a second for its low digits.
MOST_CATEGORIES = 64  # In `choice`, up to so many categories get a coordinate each.
MOST_KEYS = 256  # A subset is picked by a key for each item, if there are no more than so many items.
SPARSE = 16  # It is also picked so from no more than so many times its own size.
ROUNDING = 4 * np.finfo(float).eps  # For each category, probabilities may miss a sum of 1 by this through rounding.


def integers(normals: Normals, shape: Shape, first: Any, end: Any, endpoint: bool = False) -> Any:
    """As unsigned integers, which wrap round as the signed ones do."""
    first = _wrapped(first)
    most = _wrapped(end) - first - np.uint64(not endpoint)
    if arrays.everywhere(most < WORD):
        return first + (arrays.uniform(normals(shape)) * (most + 1.0)).astype(np.uint64)
    word, z = np.uint64(WORD), normals((*shape, 2))
    start = np.minimum((arrays.uniform(z[..., 0]) * (most + 1.0) / WORD).astype(np.uint64), most // word) * word
    return first + start + (arrays.uniform(z[..., 1]) * np.minimum(most - start + 1.0, WORD)).astype(np.uint64)


def _wrapped(whole: Any) -> Any:
    if np.ndim(whole) or isinstance(whole, np.ndarray):
        whole = np.asarray(whole)
        exact = whole if whole.dtype.kind in "iub" else np.frompyfunc(int, 1, 1)(whole) % 2**64
        return np.asarray(exact).astype(np.uint64)
    return np.uint64(int(whole) % 2**64)


def subset(normals: Normals, items: int, size: int, is_shuffled: bool) -> Ints:
    """So many of the items. Unless they are shuffled, they come in the order of Floyd's method, as NumPy's do."""
    if is_shuffled and items <= max(MOST_KEYS, SPARSE * size):
        return normals((items,)).argsort()[::-1][:size]
    chosen: dict[int, None] = {}
    offers = integers(normals, (size,), 0, np.arange(items - size, items), endpoint=True)
    for last, item in enumerate(offers.tolist(), items - size):
        chosen[last if item in chosen else item] = None
    picked = np.array([*chosen], np.int64)
    return picked[normals((size,)).argsort()] if is_shuffled else picked


def weighted(normals: Normals, shape: Shape, weights: Floats, replace: bool) -> Ints:
    """Categories. Each of a few has a coordinate of its own, so that a rare one in the middle lies in a tail."""
    if not replace:
        keys = variates.gumbel(arrays, normals(weights.shape), np.log(weights))
        return np.argsort(-keys)[: math.prod(shape)].reshape(shape)
    rarest_first = np.argsort(weights, kind="stable")
    rising = weights[rarest_first]
    if len(weights) <= MOST_CATEGORIES:
        # Each category in turn is taken, with its share of what is left, if its coordinate is high enough.
        z = normals((*shape, len(weights)))[..., rarest_first]
        return rarest_first[(z >= -special.ndtri(rising / rising[::-1].cumsum()[::-1])).argmax(axis=-1)]
    return rarest_first[np.searchsorted(rising.cumsum()[:-1], arrays.uniform(normals(shape)) * weights.sum())]


def multinomial(normals: Normals, shape: Shape, n: Any, pvals: Any) -> Ints:
    """The last category has what the others leave, as in NumPy, unless that differs from its own only by rounding."""
    weights, z = np.array(pvals, float), normals(shape)
    rest = np.maximum(1 - weights[..., :-1].sum(axis=-1), 0)
    weights[..., -1] = np.where(np.abs(rest - weights[..., -1]) < ROUNDING * shape[-1], weights[..., -1], rest)
    counts, left = np.empty(shape, np.int64), np.asarray(n, np.int64)
    from_here = weights[..., ::-1].cumsum(axis=-1)[..., ::-1]
    for at in range(shape[-1] - 1):
        own, later = weights[..., at], from_here[..., at + 1]
        share = np.minimum(own, later) / np.maximum(own + later, np.finfo(float).tiny)  # the larger would round to 1
        fewer = variates.binomial(arrays, np.where(own > later, -z[..., at], z[..., at]), left.astype(float), share)
        counts[..., at] = np.where(own > later, left - fewer, fewer)
        left = left - counts[..., at]
    counts[..., -1] = left
    return counts


def multivariate_hypergeometric(normals: Normals, shape: Shape, colors: Any, nsample: Any) -> Ints:
    """Each colour in turn, against the later ones."""
    z, counts, left, later = normals(shape), np.empty(shape, np.int64), nsample, int(np.sum(colors, dtype=np.int64))
    for at, own in enumerate(np.asarray(colors).tolist()):
        later -= own
        counts[..., at] = arrays.hypergeometric(z[..., at], own, later, left)
        left = left - counts[..., at]
    return counts


def dirichlet(normals: Normals, shape: Shape, alpha: Any) -> Floats:
    """Gamma variates over their sum. Those of a small shape underflow, and follow the first term of their series."""
    z, alpha = normals(shape), np.asarray(alpha, float)
    if not alpha.any():
        return np.zeros(shape)
    x = arrays.gamma(z, alpha[0] if (alpha == alpha[0]).all() else alpha)
    series = (special.log_ndtr(z) + special.gammaln(alpha + 1)) / alpha
    return special.softmax(np.where(x < np.finfo(float).eps, series, np.log(x)), axis=-1)
