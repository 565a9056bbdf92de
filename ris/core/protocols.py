"""What the packages know of each other: samplers, their draws, schemes and learners.

A *sampler* is any ``(n, rng) -> array | Draws``. It may carry the attributes below. `equip` attaches them to a
function. `Hooks` reads them with their defaults, apart from ``log_truth``, which only `ris.certify` asks for.

``log_truth``       ln γ
``log_moment(k)``   ln E[Y^k]; ``inf`` when infinite, ``None`` when unknown for that k
``bias``            a sentence that names why E[Y] differs from γ
``block_size``      how many draws to ask for at once
``min_draws``       the fewest draws from which its variance can be estimated
``releases_gil``    true if threads speed it up and it keeps no state between calls

A *scheme* is any ``point -> sampler``. One that knows its orders in ε is also a `Provable`. A *learner* is ``(point,
rng) -> sampler``, marked by `learner`.

A *model* has no hooks. Its base class tells `ris.estimating` which package chooses its scheme.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[Any]  # of any integer type
Mask: TypeAlias = NDArray[np.bool_]
Rng: TypeAlias = np.random.Generator
Sampler: TypeAlias = Callable[[int, Rng], Any]
Scheme: TypeAlias = Callable[[Any], Sampler]


class ChainModel:
    """`ris.markov.defaults` chooses the scheme and the solver for it."""


class WalkModel:
    """`ris.walks.defaults` chooses the scheme and the solver for it."""


class StaticModel:
    """`ris.static.defaults` chooses the scheme for it."""


class PrismModel:
    """`ris.prism.defaults` chooses the scheme and the solver for it."""


def equip(sampler: Sampler, **attributes: Any) -> Sampler:
    """Attach optional attributes to a function that samples."""
    vars(sampler).update(attributes)
    return sampler


@dataclass(frozen=True)
class Hooks:
    """A sampler's optional attributes, with their defaults. Each is read only when asked for, as some are costly."""

    sampler: object

    @property
    def bias(self) -> str | None:
        """Why E[Y] differs from γ, or None for a sampler that declares no bias."""
        return getattr(self.sampler, "bias", None)

    @property
    def min_draws(self) -> int:
        """The fewest draws from which the variance can be estimated."""
        return int(getattr(self.sampler, "min_draws", 0))

    @property
    def releases_gil(self) -> bool:
        """Whether the sampler may run in threads."""
        return bool(getattr(self.sampler, "releases_gil", False))

    def block_size(self, default: int) -> int:
        """How many draws to ask for at once."""
        return int(getattr(self.sampler, "block_size", default))

    def log_moment(self, k: float) -> float | None:
        """ln E[Y^k] by the sampler's formula, or None if it has none for this k."""
        formula = getattr(self.sampler, "log_moment", None)
        return None if formula is None else formula(k)


@dataclass(frozen=True)
class Term:
    """A quantity that behaves like exp(log_constant)·ε^order as ε → 0. An infinite one has the order -inf.

    ``culprit`` names the path or cycle that makes a moment larger than γ^k.
    """

    order: float
    log_constant: float
    culprit: str | None = None


@runtime_checkable
class Provable(Protocol):
    """A scheme that knows its orders in ε. Either method returns None where it has no proof."""

    def truth_term(self) -> Term | None:
        """The leading term of γ."""

    def moment_term(self, k: float) -> Term | None:
        """The leading term of E[Y^k]."""


class NoHitError(ValueError):
    """A learner's pilot never saw the event, so there is nothing to learn from.

    Raise it from your own `ris.learner`. `ris.certify` then counts that run as one that failed to learn, and goes on.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> @ris.learner
        ... def learn(level, rng):
        ...     if not (rng.normal(size=100) > level).any():
        ...         raise ris.NoHitError("the pilot saw no hit")
        ...     return lambda n, rng: rng.normal(size=n) > level
        >>> learn(50, np.random.default_rng(1))
        Traceback (most recent call last):
        ris.core.protocols.NoHitError: the pilot saw no hit
    """


@dataclass(frozen=True)
class Learner:
    """A scheme that is learned at random. The type tells `ris.certify` to learn it many times at each point."""

    learn: Callable[[Any, Rng], Sampler]

    def __call__(self, point: Any, rng: Rng) -> Sampler:
        """Learn once, and return the sampler."""
        return self.learn(point, rng)


def learner(learn: Callable[[Any, Rng], Sampler]) -> Learner:
    """Mark a function as a scheme that is learned at random, for `ris.certify`.

    The claims "weak-P-BRE", "expected-BRE" and "strong-P-BRE" are about such schemes. To judge them, `ris.certify`
    learns afresh many times at each point of the sweep.

    Args:
        learn: A function ``(point, rng) -> sampler`` that takes all its randomness from ``rng``. It may raise
            `ris.NoHitError` when its pilot sees nothing.

    Returns:
        A scheme for `ris.certify`, which can still be called like ``learn``.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> @ris.learner
        ... def learn(level, rng):  # P[Z > level], shifted to the mean of a pilot's hits
        ...     pilot = rng.normal(level, 1, 1000)
        ...     shift = pilot[pilot > level].mean()
        ...     def sampler(n, rng):
        ...         z = rng.normal(shift, 1, n)
        ...         return (z > level) * np.exp(shift * shift / 2 - shift * z)
        ...     return sampler
        >>> sampler = learn(4, np.random.default_rng(1))
        >>> 3e-5 < ris.estimate(sampler, n=100_000, seed=1).value < 3.3e-5
        True

    References:
        Ridder and Tuffin (2012), Definitions 1 and 2.
    """
    return Learner(learn)


# What a sampler returns, and the checks that every block passes.


class SamplerError(ValueError):
    """A scheme or sampler raised, or returned something that is not n replications.

    The message says where it happened, and ``__cause__`` holds the original exception.

    Example:
        >>> import ris
        >>> try:
        ...     ris.estimate(lambda n, rng: [float("nan")] * n, n=10)
        ... except ris.SamplerError as error:
        ...     print(error)
        the sampler failed in block 0: ValueError: Y is NaN at draw 0
    """


@dataclass(frozen=True, eq=False, init=False)
class Draws:
    """Independent replications in log space. A sampler returns these where Y itself could underflow.

    Args:
        log_y: ln Y for each draw, and -inf for a miss.
        log_l: The log likelihood ratio of every path, hit or miss. The claim "unit-likelihood" needs it.
        work: The cost of each draw, or one number for all. The claims "work-BRE" and "work-LE" need it.
        capped: How many paths were cut short. Any such path stops the run and voids a certificate.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> def sampler(n, rng):  # P[Z > 50], which is about 1e-545
        ...     z = rng.normal(50, 1, n)
        ...     log_l = 50 * 50 / 2 - 50 * z
        ...     return ris.Draws(np.where(z > 50, log_l, -np.inf), log_l)
        >>> round(ris.estimate(sampler, n=100_000, seed=1).log_value)
        -1255
    """

    log_y: Floats
    log_l: Floats | None
    work: Floats | None
    _: KW_ONLY
    capped: int

    def __init__(
        self, log_y: ArrayLike, log_l: ArrayLike | None = None, work: ArrayLike | None = None, *, capped: int = 0
    ) -> None:
        values = _real("log_y", log_y)
        vars(self).update(log_y=values, capped=int(capped))
        for name, given in (("log_l", log_l), ("work", work)):
            vars(self)[name] = None if given is None else _column(name, given, values.shape)

    def __len__(self) -> int:
        return len(self.log_y)


def checked(result: Any, n: int) -> Draws | Floats:
    """Return a sampler's output as `Draws` or as an array of Y, or say what is wrong with it."""
    if not isinstance(result, Draws):
        values = _real("Y", result)
        _check("Y", values, n, lowest=-np.finfo(float).max)
        return values
    _check("log_y", result.log_y, n, lowest=-np.inf)
    if result.log_l is not None:
        _check("log_l", result.log_l, n, lowest=-np.inf)
    if result.work is not None:
        _check("work", result.work, n, lowest=0.0)
    return result


def _column(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """One value for each draw. A single number stands for all of them."""
    column = _real(name, given)
    if column.shape not in ((), shape):
        raise ValueError(f"{name} has shape {column.shape}, but log_y has shape {shape}")
    return np.broadcast_to(column, shape)


def _real(name: str, values: Any) -> Floats:
    """Convert to floats, refusing what would convert silently and wrongly."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; give a miss as Y = 0")
    array = np.asarray(values)
    if values is None or array.dtype.kind not in "biufO":
        raise ValueError(f"{name} must be an array of real numbers, not {'None' if values is None else array.dtype}")
    return array.astype(np.float64, copy=False)


def _check(name: str, values: Floats, n: int, lowest: float) -> None:
    """Require n values, each at least ``lowest`` and below infinity."""
    if values.shape != (n,):
        raise ValueError(f"{name} has the wrong length: shape {values.shape} where ({n},) was asked for")
    if not values.max() < np.inf or (lowest > -np.inf and values.min() < lowest):
        index = int(np.argmin((values < np.inf) & (values >= lowest)))
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:+}"
        raise ValueError(f"{name} is {value} at draw {index}")
