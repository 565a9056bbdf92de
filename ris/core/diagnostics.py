"""Signs, within one run, that its interval should not be believed."""

import math
from collections.abc import Iterable, Iterator
from enum import Enum, auto

import numpy as np

from ris.core.advice import Advice
from ris.core.moments import Moments
from ris.core.protocols import Floats

# A warning on an estimate: text for people, with a kind for code.


class Cause(Enum):
    """The kinds of warning that other code acts on."""

    NO_HIT = auto()
    STEP_CAP = auto()
    HEAVY_TAIL = auto()
    BUDGET = auto()


class Caveat(str):
    """A warning's text, which also knows its cause."""

    cause: Cause | None

    def __new__(cls, text: str, cause: Cause | None = None) -> "Caveat":
        """The default of ``cause`` is for pickle, which sets it afterwards."""
        caveat = super().__new__(cls, text)
        caveat.cause = cause
        return caveat


def has(warnings: Iterable[str], cause: Cause) -> bool:
    """Whether one of the warnings has this cause."""
    return any(isinstance(warning, Caveat) and warning.cause is cause for warning in warnings)


def without(warnings: Iterable[str], cause: Cause) -> tuple[str, ...]:
    """The warnings that have another cause."""
    return tuple(warning for warning in warnings if not has([warning], cause))


ENOUGH = 30  # A normal approximation is not trusted below this effective sample size.
ROUNDING = 1e-9  # A relative spread below this is taken for floating-point noise.
SHORTEST_TAIL = 5  # No Pareto law is fitted to fewer values.
PRIOR_SHAPE = 0.5  # The fitted Pareto shape is shrunk towards this.
PRIOR_WEIGHT = 10  # That prior counts for so many values.
INFINITE_VARIANCE = 0.5  # A Pareto law of a larger shape has no variance.
DOMINANT_SHARE = 0.1  # No draw should carry more of the estimate than this.
DOMINANT_MULTIPLE = 5  # In a short run, a draw may carry this multiple of an equal share.
ROUGH_VARIANCE = 3  # The error is rough if the variance has a smaller effective sample size.
LONG_RUN = 1000  # In a run of fewer draws, that is no surprise.


def pareto_k(values: Floats, tail: int) -> float | None:
    """The shape of a generalised Pareto law fitted to the ``tail`` largest values, or None if it has no meaning.

    The fit is that of Zhang and Stephens (2009), shrunk towards 1/2 as in Vehtari et al. (2024). A short, constant
    or heavily tied tail is not assessable: an ideal scheme has constant weights.
    """
    if not SHORTEST_TAIL <= tail < len(values):
        return None
    ordered = np.sort(values)[-tail - 1 :]
    excess = ordered[1:] - ordered[0]
    quartile = excess[int(tail / 4 + 0.5) - 1]
    if ordered[0] <= 0 or quartile <= ROUNDING * ordered[0]:
        return None
    excess = excess / quartile
    size = 30 + math.isqrt(tail)
    grid = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / 3
    grid = grid[grid != 0]
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    profile = tail * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-np.average(grid, weights=np.exp(profile - profile.max())) * excess).mean()
    return float((tail * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (tail + PRIOR_WEIGHT))


def tail_shape(moments: Moments) -> float | None:
    """A run's Pareto k-hat, from the largest fifth of its hits or its 3√n largest draws, whichever are fewer."""
    tail = min(math.ceil(min(moments.hits / 5, 3 * math.sqrt(moments.n))), len(moments.top) - 1)
    return pareto_k(moments.top, tail)


def largest_share(moments: Moments) -> float:
    """The largest draw over the sum of all draws."""
    return 1 / abs(moments.n * moments.mean) if moments.mean else 0.0


def warnings(moments: Moments, shape: float | None) -> list[str]:
    """Plain-word warnings. Needs the centred orders 2 and 4."""
    n, hits = moments.n, moments.hits
    if moments.capped:
        cut = f"{moments.capped:,} of {n:,} paths did not end within the step cap, so the run was stopped"
        return [Caveat(f"{cut} and its value is no estimate. {Advice.END_SOONER}", Cause.STEP_CAP)]
    if not hits:
        bound = "No upper bound follows under importance sampling."
        if not moments.weighted:
            bound = "The upper bound holds for crude sampling only."
        return [Caveat(f"No hit in {n:,} draws: the event was never seen. {bound}", Cause.NO_HIT)]
    found = []
    if hits < min(ENOUGH, n):
        found.append(f"Only {hits} of {n:,} draws hit the event: too few for a reliable error estimate.")
    if moments.binary:
        return found
    if not moments.signed:
        found += _uneven_weights(moments)
    variance_size = moments.effective_size_of(2, centred=True)
    # k-hat alone is high on some sound schemes, so few draws must carry the variance too.
    if shape is not None and shape > INFINITE_VARIANCE and variance_size < ENOUGH:
        heavy = f"The draws have a heavy tail (Pareto k-hat {shape:.2f}): the variance may be infinite."
        found.append(Caveat(heavy, Cause.HEAVY_TAIL))
    if not found and n >= LONG_RUN and variance_size < ROUGH_VARIANCE and moments.relative_variance > ROUNDING**2:
        found.append(Caveat("One or two draws carry the variance, so the error estimate is rough.", Cause.HEAVY_TAIL))
    return found


def _uneven_weights(moments: Moments) -> Iterator[str]:
    """Warnings that a few draws carry the mean. They have a meaning only where no draw is negative."""
    n = moments.n
    if (size := moments.effective_size) < min(ENOUGH, n / 2):
        yield f"The effective sample size is {size:.1f} of {n:,} draws: the interval is likely too narrow."
    if (share := largest_share(moments)) > max(DOMINANT_SHARE, DOMINANT_MULTIPLE / n):
        yield f"The largest draw carries {share:.0%} of the estimate."
