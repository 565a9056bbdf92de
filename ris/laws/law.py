"""A law with the same methods whatever it was made from."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ris.core.pickling import dumps
from ris.core.protocols import Floats, Rng
from ris.laws.closed import by_quantiles, closed_form
from ris.laws.continuous import Continuous, Halves
from ris.laws.discrete import Atoms, IntegerSides, Lattice
from ris.laws.sources import RawLaw, read
from ris.laws.tails import LARGEST, LostTail, Tails, Untrusted

MOST_TABLES = 256  # So many tables are remembered, each for one shape at any location and scale.

_tables: dict[Hashable, Halves | IntegerSides | str] = {}  # a string is the reason for a refusal


class Law:
    """A law on the real line. Its methods take arrays, and raise ValueError where a tail cannot be had.

    Attributes:
        name: For messages.
        family: SciPy's name for the family, or None.
        parameters: Its shapes, ``loc`` and, unless it is discrete, ``scale``, if the family is known.
        key: Hashable, and equal only for equal laws.
        discrete: Whether it lies on its ``atoms`` or, if those are None, on a lattice of step 1.
        support: The least and greatest values.
    """

    def __init__(self, role: str, given: Any) -> None:
        self._role, self._given = role, given
        source = self._source = read(role, given)
        self.name, self.family, self.parameters = source.name, source.family, source.parameters
        self.key: Hashable = (source.shape_key, source.loc, source.scale)
        self.discrete = source.discrete
        low, high = (source.loc + source.scale * end for end in source.support)
        self.support = (low, high)
        self.atoms = source.atoms[0] if source.atoms else None

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._role, dumps(self._given))

    @cached_property
    def mean(self) -> float:
        """As SciPy gives it: inf or NaN if there is none."""
        return self._source.loc + self._source.scale * self._source.mean()

    @cached_property
    def var(self) -> float:
        """As SciPy gives it: inf or NaN if there is none."""
        return self._source.scale**2 * self._source.var()

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var) if self.var >= 0 else math.nan

    @cached_property
    def median(self) -> float:
        """The least x with P[X ≤ x] ≥ 1/2."""
        return float(self.from_normal(0.0))

    @cached_property
    def spread(self) -> float:
        """The distance from the first decile to the last, which is a scale even where there is no variance."""
        return float(np.diff(self.ppf([0.1, 0.9]))[0])

    def masses(self, most: int) -> tuple[Floats, Floats]:
        """The possible values and their log probabilities; none if the law is continuous, or has more than ``most``."""
        low, high = self.support
        if self.atoms is not None and len(self.atoms) <= most:
            values = np.asarray(self.atoms, float)
        elif self.atoms is None and self.discrete and high - low < most:
            values = low + np.arange(round(high - low) + 1.0)
        else:
            return np.empty(0), np.empty(0)
        log_p = self.log_density(values)
        return values[log_p > -np.inf], log_p[log_p > -np.inf]

    def log_density(self, x: ArrayLike) -> Floats:
        """ln of the density, or of the mass if the law is discrete."""
        source = self._source

        def at(x: Floats) -> Floats:
            if self.discrete and self.atoms is None:
                k = np.round(x - source.loc)
                return np.where(k + source.loc == x, source.log_density(k), -np.inf)
            return source.log_density((x - source.loc) / source.scale) - math.log(source.scale)

        return self._apply(at, x)

    def logsf(self, x: ArrayLike) -> Floats:
        """ln P[X > x]."""
        return self._apply(lambda at: self._tails.logsf(at), x)

    def log_at_least(self, x: ArrayLike) -> Floats:
        """ln P[X ≥ x]."""
        return self.logsf(np.nextafter(np.asarray(x, float), -np.inf) if self.discrete else x)

    def logcdf(self, x: ArrayLike) -> Floats:
        """ln P[X ≤ x]."""
        return self._apply(lambda at: self._tails.logcdf(at), x)

    def sf(self, x: ArrayLike) -> Floats:
        """P[X > x]."""
        return np.exp(self.logsf(x))

    def ppf(self, q: ArrayLike) -> Floats:
        """The least x in the support with P[X ≤ x] ≥ q."""
        return self._quantile(special.ndtri(q))

    def isf(self, q: ArrayLike) -> Floats:
        """The least x in the support with P[X > x] ≤ q."""
        return self._quantile(-special.ndtri(q))

    def at_hazard(self, hazard: ArrayLike) -> Floats:
        """The monotone map that takes a standard exponential variable to this law. Its values are finite."""
        return np.clip(self.from_normal(-special.ndtri_exp(-np.maximum(hazard, 1 / LARGEST))), -LARGEST, LARGEST)

    def from_normal(self, u: ArrayLike) -> Floats:
        """The monotone map that takes a standard normal variable to this law."""
        return self._apply(lambda at: self._tails.from_normal(at), u)

    def draw(self, size: int | tuple[int, ...], rng: Rng) -> Floats:
        """Independent values."""
        source = self._source
        if source.sample is None:
            return self.from_normal(rng.standard_normal(size))
        return source.loc + source.scale * np.asarray(source.sample(size, rng), float)

    def _quantile(self, u: Floats) -> Floats:
        x = self.from_normal(np.where(np.isinf(u), 0.0, u))
        return np.where(np.isinf(u), np.where(u > 0, self.support[1], self.support[0]), x)[()]

    def _apply(self, function: Callable[[Floats], Floats], points: ArrayLike) -> Floats:
        """A function of flat arrays, at points of any shape. NaN gives NaN."""
        points = np.asarray(points, float)
        order: Any = "F" if points.flags.f_contiguous else "C"  # so that neither layout is copied
        flat = points.ravel(order)
        try:
            with np.errstate(all="ignore"):
                if (missing := np.isnan(flat)).any():
                    values = flat.copy()
                    values[~missing] = function(flat[~missing])
                else:
                    values = function(flat)
        except Untrusted as reason:
            raise LostTail(f"{self._role}, {self.name}, cannot be used here: {reason}") from None
        return values.reshape(points.shape, order=order)[()]

    @cached_property
    def _tails(self) -> Tails:
        source = self._source
        if source.atoms:
            return Atoms(*source.atoms)
        if closed := closed_form(self.family, self.parameters):
            return closed
        if source.own_quantiles:
            ppf, isf = source.own_quantiles
            return by_quantiles(ppf, isf, source.support, source.loc, source.scale)
        table = _table(source)
        return (
            Lattice(table, source.loc)
            if isinstance(table, IntegerSides)
            else Continuous(table, source.loc, source.scale)
        )


def as_law(role: str, law: Any) -> Law:
    """Adapt a scipy.stats distribution of either kind, or a constant. ``role`` names the argument in errors."""
    return law if isinstance(law, Law) else Law(role, law)


def _restore(role: str, given: bytes) -> Law:
    return Law(role, cloudpickle.loads(given))


def _table(source: RawLaw) -> Halves | IntegerSides:
    table = _tables.pop(source.shape_key, None)
    if table is None:
        try:
            table = IntegerSides(source) if source.discrete else Halves(source)
        except Untrusted as reason:
            table = str(reason)
    _tables[source.shape_key] = table  # the last used is the last forgotten
    for key in list(_tables)[:-MOST_TABLES]:
        _tables.pop(key, None)
    if isinstance(table, str):
        raise Untrusted(table)
    return table
