"""Maps standard normal coordinates u to independent inputs, accurately in both tails."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from ris.core.checks import check_frozen
from ris.core.protocols import Floats

FARTHEST = 37.5  # standard deviations: beyond it a tail probability underflows
Map = Callable[[Floats], Floats]


def to_inputs(inputs: Sequence[Any]) -> Map:
    """Columns with the same law are mapped together."""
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
    ends, family = law.support(), type(getattr(law, "dist", law))
    if family is type(stats.norm):
        mean, spread = float(law.mean()), float(law.std())
        return lambda u: mean + spread * u
    if family is type(stats.expon):
        scale = float(law.std())
        return lambda u: ends[0] - scale * special.log_ndtr(-u)
    if issubclass(family, stats.rv_continuous) and not _has_quantiles(law, family):
        return _from_density(law)

    def quantiles(u: Floats) -> Floats:
        x, upper, tail = np.empty(u.shape), u > 0, special.ndtr(-np.minimum(np.abs(u), FARTHEST))
        x[upper], x[~upper] = law.isf(tail[upper]), law.ppf(tail[~upper])
        return x if issubclass(family, stats.rv_continuous) else np.maximum(x, ends[0])

    return quantiles


def _has_quantiles(law: Any, family: Any) -> bool:
    """SciPy's fallbacks search for each root, or compute isf(q) as ppf(1 - q), which stops at 8 deviations."""
    if family._ppf is stats.rv_continuous._ppf:
        return False
    with np.errstate(all="ignore"):
        tails = [quantile([1e-18, 1e-25]) for quantile in (law.ppf, law.isf)]
    return all(
        np.isfinite(end) or (np.isfinite(x).all() and x[0] != x[1]) for end, x in zip(law.support(), tails, strict=True)
    )


def _from_density(law: Any) -> Map:
    """Integrate the density inward from each end, in logs, and interpolate x against u."""
    from scipy.interpolate import PchipInterpolator

    middle, unit = float(law.median()), float(np.ptp(law.ppf([0.25, 0.75])))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    sides = []
    for end in map(float, law.support()):
        sign, s = np.sign(end - middle), np.arange(0, 80, 0.002)
        x = middle + sign * unit * np.expm1(s) if np.isinf(end) else end + (middle - end) * np.exp(-s)
        half = np.diff(x)[:, None] / 2
        with np.errstate(all="ignore"):
            parts = np.nan_to_num(
                law.logpdf(x[:-1, None] + half * (1 + nodes)) + np.log(np.abs(half) * weights),
                nan=-np.inf,
                posinf=-np.inf,
            )
            beyond = np.logaddexp.accumulate(special.logsumexp(parts, axis=1)[::-1])[::-1]
        kept = (beyond > -740) & np.append(True, np.diff(beyond) < -1e-12)
        sides.append((-sign * special.ndtri_exp(beyond[kept] - beyond[0] + np.log(0.5)), x[:-1][kept]))
    u, x = (np.concatenate([low[:0:-1], high]) for low, high in zip(*sides, strict=True))
    curve = PchipInterpolator(u, x)
    return lambda at: curve(np.clip(at, u[0], u[-1]))
