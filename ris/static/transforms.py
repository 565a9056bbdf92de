"""Maps standard normal coordinates u to independent inputs, accurately in both tails."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from ris.core.checks import check_frozen
from ris.core.protocols import Floats

FARTHEST = 37.5  # standard deviations: beyond it a tail probability underflows
FAR_TAILS = [1e-18, 1e-25]  # a quantile function that goes through 1 - q cannot tell these apart

# Integrating a density, on a grid that widens towards an infinite end and narrows towards a finite one.
GRID_REACH, GRID_SPACING = 80, 0.002  # in the logarithm of the distance
GAUSS_NODES = 4  # in each cell
LOG_SMALLEST = -740  # the table ends where a tail underflows
LEAST_FALL = 1e-12  # of the log tail across a cell, since interpolation needs distinct points

Map = Callable[[Floats], Floats]


def to_inputs(inputs: Sequence[Any]) -> Map:
    """The map from rows of u to rows of inputs. Columns with the same law are mapped together."""
    columns: dict[str, list[int]] = defaultdict(list)
    for at, law in enumerate(inputs):
        known = hasattr(law, "dist") and type(law.dist) is type(getattr(stats, law.dist.name, None))
        key = repr((law.dist.name, law.args, law.kwds)) if known else str(id(law))
        columns[key].append(at)
    maps = [(places, _one_law(inputs[places[0]], places[0])) for places in columns.values()]
    if len(maps) == 1:
        return maps[0][1]

    def transform(u: Floats) -> Floats:
        x = np.empty(u.shape, order="F")
        for places, one in maps:
            x[:, places] = one(u[:, places])
        return x

    return transform


def _one_law(law: Any, at: int) -> Map:
    check_frozen(f"input {at}", law, ("ppf", "isf"))
    low = law.support()[0]
    family = type(getattr(law, "dist", law))
    if family is type(stats.norm):
        mean, spread = float(law.mean()), float(law.std())
        return lambda u: mean + spread * u
    if family is type(stats.expon):
        scale = float(law.std())
        return lambda u: low - scale * special.log_ndtr(-u)
    is_continuous = issubclass(family, stats.rv_continuous)
    if is_continuous and not _has_quantiles(law, family):
        return _from_density(law)

    def quantiles(u: Floats) -> Floats:
        tail = special.ndtr(-np.minimum(np.abs(u), FARTHEST))
        upper = u > 0
        x = np.empty(u.shape)
        x[upper] = law.isf(tail[upper])
        x[~upper] = law.ppf(tail[~upper])
        return x if is_continuous else np.maximum(x, low)

    return quantiles


def _has_quantiles(law: Any, family: type) -> bool:
    """SciPy's fallbacks search for each root, or compute isf(q) as ppf(1 - q), which stops at 8 deviations."""
    hook = "_ppf"  # the method that SciPy documents for subclasses to override
    if inspect.getattr_static(family, hook) is inspect.getattr_static(stats.rv_continuous, hook):
        return False
    with np.errstate(all="ignore"):
        tails = law.ppf(FAR_TAILS), law.isf(FAR_TAILS)
    for end, x in zip(law.support(), tails, strict=True):
        is_resolved = np.isfinite(x).all() and x[0] != x[1]
        if not np.isfinite(end) and not is_resolved:
            return False
    return True


def _from_density(law: Any) -> Map:
    """Integrate the density inward from each end, in logs, and interpolate x against u."""
    from scipy.interpolate import PchipInterpolator

    median = float(law.median())
    unit = float(np.ptp(law.ppf([0.25, 0.75])))
    (low_u, low_x), (high_u, high_x) = (_one_side(law, median, unit, float(end)) for end in law.support())
    u = np.concatenate([low_u[:0:-1], high_u])  # both sides start at the median, which is kept once
    x = np.concatenate([low_x[:0:-1], high_x])
    curve = PchipInterpolator(u, x)
    return lambda at: curve(np.clip(at, u[0], u[-1]))


def _one_side(law: Any, median: float, unit: float, end: float) -> tuple[Floats, Floats]:
    """Matching values of u and x, from the median out to one end of the support."""
    sign = np.sign(end - median)
    s = np.arange(0, GRID_REACH, GRID_SPACING)
    x = median + sign * unit * np.expm1(s) if np.isinf(end) else end + (median - end) * np.exp(-s)
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_NODES)
    half = np.diff(x)[:, None] / 2
    with np.errstate(all="ignore"):
        terms = law.logpdf(x[:-1, None] + half * (1 + nodes)) + np.log(np.abs(half) * weights)
        cells = special.logsumexp(np.nan_to_num(terms, nan=-np.inf, posinf=-np.inf), axis=1)
        beyond = np.logaddexp.accumulate(cells[::-1])[::-1]
    kept = (beyond > LOG_SMALLEST) & np.append(True, np.diff(beyond) < -LEAST_FALL)
    return -sign * special.ndtri_exp(beyond[kept] - beyond[0] + np.log(0.5)), x[:-1][kept]
