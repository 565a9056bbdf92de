"""A NumPy generator whose variates are functions of standard normals that we supply.

Given independent standard normals, each method has the law of NumPy's own. A method that is not listed here draws as
usual, from the bit generator. That hides its variates from a search, but leaves every estimate right.
"""

# The methods have NumPy's names, parameters and meanings, and its documentation.
# ruff: noqa: D102, PLR0917

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints
from ris.steering import quantiles
from ris.steering.quantiles import by_side

Shape = tuple[int, ...]
Supply = Callable[[str, Shape], Floats]  # from a method's name and a shape, to standard normals of that shape

NUMBERS, INTEGERS = (float, int), (int, np.integer)  # built once, since every call tests for them
SHORT_SEED, LONG_SEED = 2.0**32, 2.0**63  # integers of such ranges are seeds, which no search can steer
MOST_CATEGORIES = 64  # that get a coordinate each in `choice`
UNIFORM_METHODS = ("random", "uniform")  # their variates stop growing at `quantiles.LAST_UNIFORM`
DISCRETE_METHODS = ("binomial", "choice", "geometric", "integers", "poisson", "rvs")  # or perhaps so, for SciPy's
COUNTING_METHODS = ("binomial", "multinomial", "poisson")


def _steered(law: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``law(z, *parameters)`` into the generator's method ``(*parameters, size=None)`` of the same name."""
    count, name = law.__code__.co_argcount - 1, law.__name__

    def method(self: "Steered", *parameters: Any, size: Any = None, **named: Any) -> Any:
        if len(parameters) > count:
            parameters, size = parameters[:count], parameters[count]
        given = [value if isinstance(value, NUMBERS) else np.asarray(value) for value in parameters]
        if named:
            named = {key: np.asarray(value) for key, value in named.items()}
        return _plain(law(self.supply(name, _shape(size, *given, *named.values())), *given, **named))

    return method


def _shape(size: Any, *parameters: Any) -> Shape:
    if size is None:
        shapes = [np.shape(parameter) for parameter in parameters if not isinstance(parameter, NUMBERS)]
        return np.broadcast_shapes(*shapes) if shapes else ()
    return (int(size),) if isinstance(size, INTEGERS) or not np.iterable(size) else tuple(map(int, size))


def _plain(x: Any) -> Any:
    """NumPy returns a single variate as a Python number."""
    return x if x.ndim else x.item()


def _delivered(x: Any, dtype: Any, out: Any) -> Any:
    if out is None:
        return _plain(x.astype(dtype))
    out[...] = x
    return out


class Steered(np.random.Generator):
    """A generator that takes its variates from ``supply``, and all else from ``seed``."""

    # mypy: disable-error-code="override, misc, arg-type, operator"

    def __init__(self, supply: Supply, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self.supply, self._unused = supply, self.bit_generator.state

    @property
    def has_been_bypassed(self) -> bool:
        bits: Any = self.bit_generator
        return bits.state != self._unused or bits.seed_seq.n_children_spawned > 0

    def spawn(self, n_children: int) -> list[Any]:
        return [np.random.Generator(bits) for bits in self.bit_generator.spawn(n_children)]

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return _delivered(self.supply("standard_normal", _shape(size, 0 if out is None else out)), dtype, out)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        shape = _shape(size, 0 if out is None else out)
        if inverting := _scipy_inversion():
            return self._inverted_by(*inverting, shape)
        return _delivered(quantiles.uniform(self.supply("random", shape), dtype), dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        shape = _shape(size, low, high)
        if inverting := _scipy_inversion():
            return self._inverted_by(*inverting, shape)
        return _plain(low + np.subtract(high, low) * quantiles.uniform(self.supply("uniform", shape)))

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Any = None
    ) -> Any:
        z = self.supply("standard_exponential", _shape(size, 0 if out is None else out))
        return _delivered(quantiles.exponential(z), dtype, out)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        z = self.supply("standard_gamma", _shape(size, shape, 0 if out is None else out))
        return _delivered(quantiles.gamma(z, shape), dtype, out)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, last = (0, low) if high is None else (low, high)
        span = np.asarray(last, float) - np.asarray(first, float) + endpoint
        if not np.all((span > 0) & (span < LONG_SEED) & (span != SHORT_SEED)):
            return super().integers(low, high, size, dtype, endpoint)
        u = quantiles.uniform(self.supply("integers", _shape(size, span)))
        return np.asarray(first + (u * span).astype(np.int64)).astype(dtype)[()]

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        """With ``p``, each category has a coordinate of its own, so that a rare one in the middle lies in a tail."""
        if p is None:
            return super().choice(a, size, replace, None, axis, shuffle)  # which calls `integers`
        shape, weights = _shape(size), np.asarray(p, float)
        if not abs(weights.sum() - 1) < math.sqrt(np.finfo(np.float32).eps) or weights.min() < 0:
            raise ValueError("the probabilities are not a law")
        rarest_first = np.argsort(weights, kind="stable")
        if not replace:
            with np.errstate(divide="ignore"):
                keys = np.log(weights) + quantiles.gumbel(self.supply("choice", weights.shape))
            chosen = np.argsort(-keys)[: math.prod(shape)].reshape(shape)
        elif len(weights) <= MOST_CATEGORIES:
            # Each category in turn is taken, with its share of what is left, if its coordinate is high enough.
            shares = weights[rarest_first] / weights[rarest_first][::-1].cumsum()[::-1]
            z = self.supply("choice", (*shape, len(weights)))[..., rarest_first]
            chosen = rarest_first[(z >= -special.ndtri(shares)).argmax(axis=-1)]
        else:
            u = quantiles.uniform(self.supply("choice", shape))
            chosen = rarest_first[
                np.searchsorted(weights[rarest_first].cumsum(), u * weights.sum()).clip(max=len(p) - 1)
            ]
        return _plain(chosen) if np.ndim(a) == 0 else np.take(a, chosen, axis)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Ints:
        weights = np.asarray(pvals, float)
        z = self.supply("multinomial", (*_shape(size, n, weights[..., 0]), weights.shape[-1]))
        counts, left = np.empty(z.shape, np.int64), n
        later = np.flip(np.flip(weights, -1).cumsum(-1), -1) + np.maximum(1 - weights.sum(-1, keepdims=True), 0).round(
            9
        )
        for i in range(z.shape[-1] - 1):
            share = weights[..., i] / np.maximum(later[..., i], np.finfo(float).tiny)
            counts[..., i] = quantiles.binomial(z[..., i], np.asarray(left), share)
            left = left - counts[..., i]
        counts[..., -1] = left
        return counts

    def dirichlet(self, alpha: Any, size: Any = None) -> Floats:
        x = quantiles.gamma(self.supply("dirichlet", (*_shape(size), len(alpha))), np.asarray(alpha, float))
        return x / x.sum(axis=-1, keepdims=True)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        mean = quantiles.gamma(self.supply("negative_binomial", _shape(size, n, p)), n) * np.subtract(1, p) / p
        return _plain(quantiles.poisson(self.supply("negative_binomial", mean.shape), mean))

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        """One of the two roots of a χ² variate (Michael, Schucany and Haas, 1976)."""
        half = np.divide(mean, scale) * self.supply("wald", _shape(size, mean, scale)) ** 2 / 2
        ratio = 1 + half + np.sqrt(half * (half + 2))
        larger = special.ndtr(-self.supply("wald", np.shape(half))) * (1 + ratio) < 1
        return _plain(np.where(larger, ratio, 1 / ratio) * mean)

    def _inverted_by(self, law: Any, lower: str, upper: str, shape: Shape) -> Any:
        """Uniforms for a SciPy law that is about to invert them.

        No float tells 1 - 1e-30 from 1. So, far out, the law's next inversion alone is sent to its upper tail.
        """
        z = self.supply("rvs", shape)
        if np.any(z > quantiles.LAST_UNIFORM / 2):

            def invert(u: Floats, *parameters: Any, **named: Any) -> Floats:
                delattr(law, lower)
                plain = getattr(law, lower)(u, *parameters, **named)
                far = getattr(law, upper)(quantiles.tail(z), *parameters, **named)
                return np.where((z > 0) & np.isfinite(far), far, plain)

            setattr(law, lower, invert)
        return _plain(quantiles.uniform(z))

    @_steered
    def normal(z: Floats, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        return loc + scale * z

    @_steered
    def lognormal(z: Floats, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
        return np.exp(mean + sigma * z)

    @_steered
    def exponential(z: Floats, scale: Any = 1.0) -> Any:
        return scale * quantiles.exponential(z)

    @_steered
    def gamma(z: Floats, shape: Any, scale: Any = 1.0) -> Any:
        return scale * quantiles.gamma(z, shape)

    @_steered
    def chisquare(z: Floats, df: Any) -> Any:
        return 2 * quantiles.gamma(z, df / 2)

    @_steered
    def beta(z: Floats, a: Any, b: Any) -> Any:
        return by_side(z, special.betaincinv, special.betainccinv, a, b)

    @_steered
    def f(z: Floats, dfnum: Any, dfden: Any) -> Any:
        near = np.where(z > 0, dfden, dfnum) / 2
        share = special.betaincinv(near, (dfnum + dfden) / 2 - near, quantiles.tail(z))
        return dfden / dfnum * np.where(z > 0, (1 - share) / share, share / (1 - share))

    @_steered
    def standard_t(z: Floats, df: Any) -> Any:
        share = special.betaincinv(df / 2, 0.5, 2 * quantiles.tail(z))
        return np.sign(z) * np.sqrt(df * (1 - share) / share)

    @_steered
    def standard_cauchy(z: Floats) -> Any:
        return np.sign(z) / np.tan(np.pi * quantiles.tail(z))

    @_steered
    def laplace(z: Floats, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        return loc + scale * np.sign(z) * (quantiles.exponential(np.abs(z)) - math.log(2))

    @_steered
    def logistic(z: Floats, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        return loc + scale * (special.log_ndtr(z) - special.log_ndtr(-z))

    @_steered
    def gumbel(z: Floats, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        return loc + scale * quantiles.gumbel(z)

    @_steered
    def pareto(z: Floats, a: Any) -> Any:
        return np.expm1(quantiles.exponential(z) / a)

    @_steered
    def weibull(z: Floats, a: Any) -> Any:
        return quantiles.exponential(z) ** (1 / a)

    @_steered
    def rayleigh(z: Floats, scale: Any = 1.0) -> Any:
        return scale * np.sqrt(2 * quantiles.exponential(z))

    @_steered
    def power(z: Floats, a: Any) -> Any:
        return np.exp(special.log_ndtr(z) / a)

    @_steered
    def triangular(z: Floats, left: Any, mode: Any, right: Any) -> Any:
        below, above = (right - left) * special.ndtr(z), (right - left) * special.ndtr(-z)
        rising = below < mode - left
        return np.where(rising, left + np.sqrt(below * (mode - left)), right - np.sqrt(above * (right - mode)))

    @_steered
    def geometric(z: Floats, p: Any) -> Any:
        with np.errstate(divide="ignore"):
            trials = np.ceil(quantiles.exponential(z) / -np.log1p(-p))
        return np.clip(trials, 1, quantiles.LARGEST_COUNT).astype(np.int64)

    @_steered
    def poisson(z: Floats, lam: Any = 1.0) -> Any:
        return quantiles.poisson(z, lam)

    @_steered
    def binomial(z: Floats, n: Any, p: Any) -> Any:
        return quantiles.binomial(z, n, p)

    @_steered
    def zipf(z: Floats, a: Any) -> Any:
        return quantiles.zipf(z, a)


# SciPy's two routines that sample by inversion, each with the law's inverses of its lower and its upper tail.
_INVERSIONS = {
    "rv_generic._rvs": ("_ppf", "_isf"),
    "UnivariateDistribution._sample_inverse_transform": ("_icdf_dispatch", "_iccdf_dispatch"),
}


def _scipy_inversion() -> tuple[Any, str, str] | None:
    """The continuous SciPy law that called the generator in order to invert the result, and its two inverses."""
    caller: Any = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
    if caller.f_code.co_name in UNIFORM_METHODS:  # a subclass has passed the call on
        caller = caller.f_back
    if (inverses := _INVERSIONS.get(caller.f_code.co_qualname)) is None:
        return None
    law = caller.f_locals["self"]
    return (law, *inverses) if hasattr(law, "pdf") and all(hasattr(law, name) for name in inverses) else None


def replaying(z: Sequence[float], seed: int) -> Steered:
    """A generator that uses the given standard normals in order, and fresh ones after them."""
    left, fresh = np.array(z, float), np.random.default_rng([seed, 1])

    def supply(method: str, shape: Shape) -> Floats:
        nonlocal left
        count = math.prod(shape)
        taken, left = left[:count], left[count:]
        return np.concatenate([taken, fresh.standard_normal(count - len(taken))]).reshape(shape)

    return Steered(supply, seed)
