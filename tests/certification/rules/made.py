"""Series and points that are made by hand, so that no test of a rule draws a random number."""

import math
from dataclasses import replace
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np

from ris.certification.claims import parse, wanted
from ris.certification.points import Point
from ris.certification.series import Series, Value
from ris.core.moments import summarise

X = [2.0, 4.0, 8.0, 16.0, 32.0, 64.0]
LN2 = math.log(2)
Z = 5
WANTED = wanted(map(parse, ["BRM-1", "BRE", "BRM-3", "BNA", "AGEM", "AGEV", "BNA-4"]))


def beyond(z):
    """The chance that a normal exceeds z."""
    return NormalDist().cdf(-z)


def series(y, x=X, error=0.0, carriers=math.inf, n=math.inf):
    """Exact by default. Each of error and carriers is one number, or one for each point."""
    y = [*map(y, x)] if callable(y) else y
    errors, carriers = (np.broadcast_to(given, len(x)).tolist() for given in (error, carriers))
    values = [Value(*row, n) for row in zip(y, errors, carriers, strict=True)]
    return Series("m_2", [*x], values, [*range(len(x))], [f"p{at}" for at in range(len(x))])


def sampled(y, x=X, error=0.0, carriers=1e12, n=1e12):
    return series(y, x, error, carriers, n)


def bent(first, last, before=None, error=0.0, make=series):
    """The slope on ln x is ``first`` from 16 to 32 and ``last`` from 32 to 64, the two ends of the rarer half.

    Each has the standard error ``error``. The slope over the half is their mean, with half that error.
    """
    before = first if before is None else before
    return make(LN2 * np.cumsum([0, before, before, before, first, last]), error=error * LN2 / math.sqrt(2))


def grid(n):
    """The midpoints of n equal cells of (0, 1), in an order that has no trend."""
    return (np.arange(n) * 7919 % n + 0.5) / n


def point(draws, x=2.0, position=0, truth=True, log_moment=None, **changes):
    """A point whose draws are these multiples of γ = exp(-x). ``log_moment`` gives ln m_k."""
    moments = replace(summarise(np.asarray(draws, float) * math.exp(-x), WANTED), **changes)
    sampler = log_moment and SimpleNamespace(log_moment=lambda k: None if (y := log_moment(k)) is None else y - k * x)
    return Point(position, f"p{position}", -x if truth else None, SimpleNamespace(moments=moments), sampler)


def hits(m2, n=10_000, mean=1.0):
    """Draws that are 0 or one value, so that m_k = m2^(k - 1) but for the rounding of their count."""
    count = round(n / m2)
    return np.where(np.arange(n) < count, mean * n / count, 0.0)


def sweep(draws, log_moment=None, x=X, **options):
    """``draws(x)`` at each point; ``log_moment(x, k)`` gives ln m_k."""
    return [
        point(draws(at), at, place, log_moment=log_moment and (lambda k, at=at: log_moment(at, k)), **options)
        for place, at in enumerate(x)
    ]
