"""SciPy's two kinds of distribution object, and constants, read into one form."""

import hashlib
import inspect
import math
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from ris.core.checks import between, check_frozen
from ris.core.pickling import dumps
from ris.core.protocols import Floats, Rng
from ris.laws.tails import LOG_NORMAL, Map, Untrusted

SECONDS = 4.0  # A law's density may take so much CPU time while its tables are built.
FIRST_CHUNK = 8  # The density is first called on so many points, since its cost is still unknown.
CHUNK_GROWTH = 4  # A later call has at most so many times the points of all before it.
CHUNK_SECONDS = 0.2  # One call is meant to take so long.
LONGEST_NAME = 100  # A law's name is cut to so many characters in messages.
COMPONENT_MARKS = special.ndtr(np.arange(-8.0, 1))  # A mixture's components are pointed out at these tails.

NEW = ("logpdf", "icdf", "iccdf", "sample", "support")  # the methods that mark one of the new distribution objects


@dataclass(frozen=True)
class RawLaw:
    """A law as SciPy gives it, unchecked. It is loc + scale·X; the support, density and quantiles are those of X."""

    name: str
    shape_key: Hashable  # equal where X is
    discrete: bool
    support: tuple[float, float]
    log_density: Map
    quantiles: Map
    mean: Callable[[], float]
    var: Callable[[], float]
    sample: Callable[[Any, Rng], Floats] | None = None  # absent where SciPy would only invert the cdf
    loc: float = 0.0
    scale: float = 1.0
    family: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    atoms: tuple[Floats, Floats] | None = None  # the values and their log masses
    has_density: bool = True  # and not merely SciPy's differences of the cdf
    own_tails: tuple[Map, ...] = ()  # logcdf and logsf, where a user wrote them
    own_quantiles: tuple[Map, ...] = ()  # ppf and isf, of a law that is given by nothing else
    landmarks: Callable[[], Floats] = lambda: np.empty(0)  # points near which the density may have narrow features

    @contextmanager
    def metered_density(self) -> Iterator[Map]:
        """The log density. Within the block, it refuses once it is clear that a table would take too long."""
        spent, points, is_open = 0.0, 0, True

        def log_density(x: Floats) -> Floats:
            nonlocal spent, points
            if not is_open:
                return self.log_density(x)
            values, done = np.empty(len(x)), 0
            while done < len(x):
                if spent > SECONDS:
                    raise Untrusted("SciPy's density for it is too slow to check its tails against")
                affordable = int(points * CHUNK_SECONDS / spent) if spent else points
                part = x[done : done + max(FIRST_CHUNK, min(CHUNK_GROWTH * points, affordable))]
                start = time.thread_time()
                values[done : done + len(part)] = self.log_density(part)
                spent, points, done = spent + time.thread_time() - start, points + len(part), done + len(part)
            return values

        yield log_density
        is_open = False


def read(role: str, law: Any) -> RawLaw:
    """Any law that the library takes. ``role`` names it in errors."""
    if isinstance(law, Real) or (isinstance(law, np.ndarray) and not law.ndim):
        value = between(role, law.item() if isinstance(law, np.ndarray) else law)
        return _finite(f"the constant {value:g}", np.array([value]), np.ones(1))
    if not inspect.isclass(law) and all(hasattr(law, method) for method in NEW):
        return _new(role, law)
    family = getattr(law, "dist", law)
    if family is law or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        check_frozen(role, law, ("ppf", "isf"))
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return _frozen(role, family, getattr(law, "args", ()), getattr(law, "kwds", {}))
    return _imitation(role, law)


def _finite(name: str, values: Floats, masses: Floats) -> RawLaw:
    values, masses = values[masses > 0].astype(float), masses[masses > 0] / masses.sum()
    log_masses, mean = np.log(masses), float(values @ masses)

    def log_density(x: Floats) -> Floats:
        at = np.minimum(np.searchsorted(values, x), len(values) - 1)
        return np.where(values[at] == x, log_masses[at], -np.inf)

    return RawLaw(
        name,
        (values.tobytes(), masses.tobytes()),
        True,
        (float(values[0]), float(values[-1])),
        log_density,
        lambda q: values[np.searchsorted(np.cumsum(masses)[:-1], q)],
        lambda: mean,
        lambda: float((values - mean) ** 2 @ masses),
        atoms=(values, log_masses),
    )


def _frozen(role: str, family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> RawLaw:
    discrete = isinstance(family, stats.rv_discrete)
    names = (family.shapes or "").replace(",", " ").split()
    place = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
    given = place | dict(zip([*names, *place], args, strict=False)) | keywords
    shapes = [_plain(given[name]) for name in names]
    _ends(role, family.support(*shapes, **{name: _plain(given[name]) for name in place}))
    loc, scale = between(f"the loc of {role}", float(given["loc"])), float(given.get("scale", 1.0))
    if hasattr(family, "xk"):
        return _finite(f"a law on {len(family.xk)} values", family.xk + loc, family.pk)
    known = type(family) is type(shipped := getattr(stats, str(family.name), None)) and (
        (family.a, family.b) == (shipped.a, shipped.b)  # type: ignore[union-attr]
    )
    label = family.name if known or family.name not in ("Distribution", None) else type(family).__name__
    words = [*map(_word, shapes), *(f"{k}={_word(given[k])}" for k in place if given[k] != place[k])]
    has_density = _overrides(family, "_pmf", "_logpmf") if discrete else _overrides(family, "_pdf", "_logpdf")
    has_tails = _overrides(family, "_cdf")

    def bound(method: Any) -> Map:
        return _quiet(lambda x: method(x, *shapes))

    log_density = bound(family.logpmf if discrete else family.logpdf)
    if discrete and known:
        log_density = _log_mass(bound(family.pmf), log_density)
    return RawLaw(
        f"{label}({', '.join(words)})"[:LONGEST_NAME],
        (family.name if known else _fingerprint(family), *(np.asarray(v, float).tobytes() for v in shapes)),
        discrete,
        _ends(role, family.support(*shapes)),
        log_density,
        bound(family.ppf),
        lambda: float(family.mean(*shapes)),
        lambda: float(family.var(*shapes)),
        (lambda size, rng: family.rvs(*shapes, size=size, random_state=rng)) if _overrides(family, "_rvs") else None,
        loc,
        scale,
        family.name if known else None,
        dict(zip(names, shapes, strict=True)) | {k: float(given[k]) for k in place} if known else {},
        has_density=has_density,
        own_tails=(bound(family.logcdf), bound(family.logsf)) if has_tails and not (known and has_density) else (),
        own_quantiles=() if has_tails or has_density else (bound(family.ppf), bound(family.isf)),
        landmarks=lambda: np.asarray(vars(family).get("_hbins", ()), float),  # a histogram has no public edges
    )


def _new(role: str, law: Any) -> RawLaw:
    ends = _ends(role, law.support())
    if isinstance(law, stats.Normal):
        return _frozen(role, stats.norm, (float(law.mu), float(law.sigma)), {})
    if isinstance(law, stats.Uniform):
        return _frozen(role, stats.uniform, (float(law.a), float(law.b - law.a)), {})
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)  # SciPy does not export it
    return RawLaw(
        " ".join(str(law).split())[:LONGEST_NAME],
        _fingerprint(law),
        discrete,
        ends,
        _log_mass(_quiet(law.pmf), _quiet(law.logpmf)) if discrete else _quiet(law.logpdf),
        _quiet(law.icdf),
        lambda: float(law.mean()),
        lambda: float(law.variance()),
        landmarks=lambda: np.concatenate([np.empty(0), *map(_marks, getattr(law, "components", ()))]),
    )


def _imitation(role: str, law: Any) -> RawLaw:
    """An object of the user's own that has some of a frozen law's methods."""
    discrete = hasattr(law, "pmf")
    density = _quiet(lambda x: np.log((law.pmf if discrete else law.pdf)(x)))
    has_density, has_tails = discrete or hasattr(law, "pdf"), hasattr(law, "cdf") and hasattr(law, "sf")
    tails = _quiet(lambda x: np.log(law.cdf(x))), _quiet(lambda x: np.log(law.sf(x)))
    return RawLaw(
        type(law).__name__,
        _fingerprint(law),
        discrete,
        _ends(role, law.support()),
        density,
        _quiet(law.ppf),
        lambda: float(law.mean()),
        lambda: float(law.var()),
        has_density=has_density,
        own_tails=tails if has_tails else (),
        own_quantiles=() if has_tails or has_density else (_quiet(law.ppf), _quiet(law.isf)),
    )


def _marks(component: Any) -> Floats:
    quantiles = _quiet(component.icdf)(COMPONENT_MARKS), _quiet(component.iccdf)(COMPONENT_MARKS)
    return np.concatenate([*quantiles, component.support()])


def _log_mass(pmf: Map, logpmf: Map) -> Map:
    """The log of the mass where that is a float. Differences of log gammas lose their digits in a large binomial."""

    def log_mass(k: Floats) -> Floats:
        values = np.log(pmf(k))
        if (small := ~(values > LOG_NORMAL)).any():
            logs = logpmf(k[small])
            values[small] = np.where(logs < LOG_NORMAL + 1, logs, values[small])
        return values

    return log_mass


def _quiet(function: Callable[[Floats], Any]) -> Map:
    """The function without its warnings, and with NaN where it overflows with an error."""

    def quiet(x: Floats) -> Floats:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                return np.array(function(x), float) if len(x) else np.empty(0)
            except ArithmeticError:
                halves = np.array_split(x, 2)
                return np.full(1, math.nan) if len(x) == 1 else np.concatenate([*map(quiet, halves)])

    return quiet


def _overrides(family: Any, *hooks: str) -> bool:
    """Whether a family has one of the methods that SciPy documents for subclasses to override."""
    base = stats.rv_discrete if isinstance(family, stats.rv_discrete) else stats.rv_continuous
    return any(inspect.getattr_static(type(family), hook) is not inspect.getattr_static(base, hook) for hook in hooks)


def _fingerprint(law: Any) -> Any:
    """Equal only for objects with the same class and state."""
    try:
        return type(law), hashlib.sha256(dumps(law)).digest()
    except Exception:  # whatever a user's object raises when it cannot be pickled
        return object()


def _ends(role: str, support: Any) -> tuple[float, float]:
    if np.ndim(support) != 1 or np.isnan(support).any():
        raise ValueError(f"{role} has invalid parameters, or more than one value for one of them")
    return float(support[0]), float(support[1])


def _plain(value: Any) -> Any:
    """A parameter as NumPy can compute with it: an integer beyond 64 bits would become an object."""
    if np.ndim(value):
        return np.asarray(value)
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    return value if isinstance(value, int) and abs(value) <= np.iinfo(np.int64).max else float(value)


def _word(value: Any) -> str:
    return "[…]" if np.ndim(value) else f"{float(value):g}"
