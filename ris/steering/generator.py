"""A NumPy generator whose variates are functions of standard normals that we supply.

Given independent standard normals, each method has the law of NumPy's own. Each call is first made on a generator that
is used for nothing else. So NumPy itself checks the arguments, and decides the shape and type of the result.
"""

# The methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102, PLR0917

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ris.core.protocols import Floats
from ris.steering import arrays, picks
from ris.steering.inversion import inverting
from ris.steering.layout import UNIFORM_METHODS, Shape, Site, Supply
from ris.steering.meter import is_metered, paused
from ris.steering.variates import VARIATES

NUMPY = np.random.default_rng(0)  # Its numbers are never used.
NOTHING = np.dtype([])  # An array of this type takes no memory.
MOST_CALLS = 64  # So many calls of each method are remembered, once they have been checked.
SHORT_SEED = 2.0**32  # A lenient generator takes an integer of just this range for a seed.
LONG_SEED = 2.0**63  # It does the same with any integer of at least this range.
LENIENT = 2**32  # It is added to the seed of a replay on such a generator.


class Steered(np.random.Generator):
    """A generator that takes its variates from ``supply``.

    Code that asks for its bit generator gets one of ``seed``, and is not steered. If it is *lenient*, neither is
    compiled code, nor are integers that may be seeds. That lets the rest of a sampler be steered where those cannot.
    """

    # mypy: disable-error-code="override"

    def __init__(self, supply: Supply, seed: Any, is_lenient: bool = False) -> None:
        super().__init__(bits := np.random.PCG64(seed))
        self.supply, self.is_lenient, self._bits, self._unused = supply, is_lenient, bits, bits.state
        self._is_exposed = False

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        self._is_exposed = True
        return self._bits

    @property
    def has_been_bypassed(self) -> bool:
        return self._is_exposed or self._bits.state != self._unused

    @cached_property
    def _numba_type_(self) -> Any:
        """numba asks for this when the generator is passed to compiled code."""
        from ris.steering.compiled import type_of  # it loads numba

        return type_of(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a copy of rng cannot be steered: keep the variates that are needed twice, or use rng.spawn")

    def spawn(self, n_children: int) -> list[Any]:
        """No variate is served twice, so this generator is as independent of itself as a child would be."""
        return [self for _ in NUMPY.spawn(min(n_children, 0)) or range(n_children)]

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        like = NUMPY.integers(low, high, size, dtype, endpoint)
        if not np.size(like):
            return like
        first, end = (
            np.asarray(each) if np.ndim(each) else each for each in ((0, low) if high is None else (low, high))
        )
        if self.is_lenient:
            span = np.asarray(end, float) - np.asarray(first, float) + endpoint
            if ((span >= LONG_SEED) | (span == SHORT_SEED)).any():
                return super().integers(low, high, size, dtype, endpoint)
        with np.errstate(over="ignore"):
            picked = picks.integers(partial(self.supply, "integers"), np.shape(like), first, end, endpoint)
        return _as(like, picked.astype(np.result_type(like)))

    def bytes(self, length: Any) -> bytes:
        return self.integers(256, size=len(NUMPY.bytes(length)), dtype=np.uint8).tobytes()

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        like, items = NUMPY.choice(a, size, replace, p, axis, shuffle), np.asarray(a)
        count, shape = items.shape[axis] if items.ndim else int(items), () if size is None else _shape(size)
        if not math.prod(shape):
            return like
        normals = partial(self.supply, "choice")
        with np.errstate(divide="ignore", over="ignore"):
            if p is not None:
                chosen = picks.weighted(normals, shape, np.asarray(p, float), replace)
            elif replace:
                chosen = picks.integers(partial(self.supply, "integers"), shape, 0, count).astype(np.int64)
            else:
                chosen = picks.subset(normals, count, math.prod(shape), shuffle).reshape(shape)
        if not items.ndim:
            return _as(like, chosen)
        return items.take(int(chosen), axis) if size is None else _as(like, items.take(np.atleast_1d(chosen), axis))

    def permutation(self, x: Any, axis: int = 0) -> Any:
        """Here and below each item has a key, so that a small move of z changes few places, whatever the items are."""
        if type(x) is not np.ndarray or axis or not x.ndim:
            like = NUMPY.permutation(x, axis)
            x, axis = (np.asarray(x), axis) if np.ndim(x) else (np.arange(len(like)), 0)
        return x.take(self.supply("permutation", (x.shape[axis],)).argsort(), axis)

    def permuted(self, x: Any, *, axis: int | None = None, out: Any = None) -> Any:
        items = np.array(x)
        like = NUMPY.permuted(x, axis=axis, out=out)
        order = self.supply("permuted", (items.size,) if axis is None else items.shape).argsort(axis)
        like[...] = np.take_along_axis(items, order, axis).reshape(like.shape)
        return like

    def shuffle(self, x: Any, axis: int = 0) -> None:
        is_array = isinstance(x, np.ndarray)
        items: Any = x.copy() if is_array or type(x) is list else [x[at] for at in range(len(x))]
        NUMPY.shuffle(x, axis)
        order = self.supply("shuffle", (x.shape[axis] if is_array else len(x),)).argsort()
        if is_array:
            x[...] = items.take(order, axis)
        elif type(x) is list:
            x[:] = map(items.__getitem__, order.tolist())
        elif len(items) > 1:
            for at, source in enumerate(order.tolist()):
                x[at] = items[source]

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        return self._vectors("multinomial", NUMPY.multinomial(n, pvals, size), n, pvals)

    def multivariate_hypergeometric(
        self, colors: Any, nsample: Any, size: Any = None, method: Any = "marginals"
    ) -> Any:
        like = NUMPY.multivariate_hypergeometric(colors, nsample, size, method)
        return self._vectors("multivariate_hypergeometric", like, colors, nsample)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        return self._vectors("dirichlet", NUMPY.dirichlet(alpha, size), alpha)

    def _vectors(self, method: str, like: Any, *parameters: Any) -> Any:
        with np.errstate(all="ignore"):
            return getattr(picks, method)(partial(self.supply, method), like.shape, *parameters) if like.size else like


def _shape(size: Any) -> Shape:
    return np.empty(size, NOTHING).shape


def _fits(part: Shape, whole: Shape) -> bool:
    """Whether the one broadcasts to the other."""
    return len(part) <= len(whole) and all(a in (1, b) for a, b in zip(part[::-1], whole[::-1], strict=False))


def _as(like: Any, x: Any) -> Any:
    """x with the type and shape of NumPy's own result."""
    return np.asarray(x, order="C").reshape(like.shape) if isinstance(like, np.ndarray) else type(like)(x)


class _Request(NamedTuple):
    """A call that NumPy has let pass."""

    parameters: list[Any]
    shape: Shape
    like: Any  # NumPy's result, or an array of its shape and type
    dtype: Any  # None, unless the call has options beyond the size


def _method(name: str) -> Callable[..., Any]:
    """The generator's method ``(*parameters, size, *options)`` for one of `VARIATES`."""
    (law, normals, defaults), own = VARIATES[name], getattr(NUMPY, name)
    count, keywords = len(defaults), {*defaults, "size"}

    @lru_cache(MOST_CALLS, typed=True)
    def checked(*given: Any, **named: Any) -> _Request:
        values = defaults | dict(zip((*defaults, "size"), given, strict=False)) | named
        size, is_plain = values.pop("size", None), len(values) == count and len(given) <= count + 1
        like = None
        if size is not None and is_plain and len(given) + len(named) <= count + 1:
            # NumPy need not draw the whole array in order to check the parameters.
            one = own(*given[:count], **{key: value for key, value in named.items() if key != "size" or given[count:]})
            if _fits(np.shape(one), shape := _shape(size)):
                like = np.broadcast_to(np.zeros((), np.result_type(one)), shape)
        like = own(*given, **named) if like is None else like
        dtype = None if is_plain else named.get("dtype", given[count + 1] if given[count + 1 :] else float)
        return _Request([np.asarray(values[key], float)[()] for key in defaults], np.shape(like), like, dtype)

    def method(self: Steered, *given: Any, **named: Any) -> Any:
        if not is_metered():
            return drawn(self, given, named)
        with paused():  # the meter would take longer over our calls than they do
            return drawn(self, given, named)

    def drawn(self: Steered, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
        is_key = len(given) <= count + 1 and named.keys() <= keywords
        try:
            parameters, shape, like, dtype = (checked if is_key else checked.__wrapped__)(*given, **named)
        except TypeError:  # an array is no key
            parameters, shape, like, dtype = checked.__wrapped__(*given, **named)
        invert = inverting(_asker()) if name in UNIFORM_METHODS else None
        z = [self.supply("rvs" if invert else name, shape)]
        while len(z) < normals:
            z.append(self.supply(name, shape))
        with np.errstate(all="ignore"):
            x = law(arrays, *z, *parameters)
        if invert:
            invert(z[0])
        return _as(like, x) if dtype is None else _with_options(like, x, name, dtype)

    return method


def _with_options(like: Any, x: Floats, name: str, dtype: Any) -> Any:
    """The variates in the precision that was asked for, and in the user's own array if NumPy has written there."""
    x = np.asarray(x).astype(dtype)
    if name == "random":
        x = x.clip(np.finfo(dtype).tiny, 1 - np.finfo(dtype).epsneg)
    if not isinstance(like, np.ndarray):
        return float(x)
    like[...] = x
    return like


def _asker() -> Any:
    """The frame that has called the generator."""
    frame: Any = inspect.currentframe()
    while frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame


for _name in VARIATES:
    setattr(Steered, _name, _method(_name))


def replaying(z: Sequence[float], seed: int) -> Steered:
    """A generator that uses the given standard normals in order, and fresh ones after them."""
    left, fresh = np.array(z, float), np.random.default_rng([seed % LENIENT, 1])

    def supply(method: str | Site, shape: Shape) -> Floats:
        nonlocal left
        count = math.prod(shape)
        taken, left = left[:count], left[count:]
        return np.concatenate([taken, fresh.standard_normal(count - len(taken))]).reshape(shape)

    return Steered(supply, seed % LENIENT, is_lenient=seed // LENIENT == 1)
