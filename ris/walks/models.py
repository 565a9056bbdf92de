"""The events about random walks. A model checks its arguments and knows facts about itself, but does not sample."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, whole
from ris.core.protocols import Floats, Rng, WalkModel
from ris.laws import as_law
from ris.walks.families import MOST_SLACK, NORMAL, SLACK, ClosedTwists, closed_form
from ris.walks.numerical import MOST_ATOMS
from ris.walks.steps import RuinStep, SumStep, Twistable, VectorStep

DRIFT_ROUNDING = 1e-14  # A mean claim within this share of the mean premium leaves the walk no drift.


class SumTail(WalkModel):
    """The probability that a sum of independent increments reaches a threshold.

    `ris.estimate` uses `ris.walks.fixed_twist` or `ris.walks.retwist` where a twist suits the law, and
    `ris.walks.asmussen_kroese` where none does, as for a heavy tail.
    `ris.exact` knows normal, gamma, Poisson and binomial increments.

    Args:
        increment: A scipy.stats distribution, a number, or a `ris.walks.Twistable`.
        steps: How many increments are summed.
        threshold: The event is that the sum is at least this.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.SumTail(stats.norm(), steps=25, threshold=25)
        >>> print(f"{ris.exact(model).value:.2e}")
        2.87e-07
        >>> 2.5e-7 < ris.estimate(model, seed=1).value < 3.3e-7
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §§4.2 and 4.3.
    """

    def __init__(self, increment: Any, steps: int, threshold: float) -> None:
        self.increment = increment
        self.steps = whole("steps", steps)
        self.threshold = between("threshold", threshold)
        self.step = SumStep(increment)  # for the schemes


def hit_level(model: SumTail) -> float:
    """What a computed sum must reach: the threshold, less some slack if the increments may lie on a lattice."""
    law = model.step.increment
    if isinstance(law, Twistable):
        return model.threshold - SLACK * abs(model.threshold)
    if not law.discrete:
        return model.threshold
    if law.atoms is None:
        gap, lowest, is_whole = 1.0, law.support[0], law.median.is_integer()
    else:
        gap, lowest, is_whole = float(np.diff(law.atoms).min(initial=np.inf)), law.atoms[0], not any(law.atoms % 1)
    cancelled = gap if lowest < 0 and not is_whole and gap < np.inf else 0  # fractions of both signs round near 0 too
    return model.threshold - min(SLACK * (abs(model.threshold) + cancelled), MOST_SLACK * gap)


def central_twist(model: SumTail) -> float:
    """The twist that makes the threshold the sum's mean, or 0 if it is not above the mean."""
    mean = model.threshold / model.steps
    theta = model.step.twist_for(mean)
    if theta is None:
        raise ValueError(
            f"no exponential twist of the increment has the mean {mean:.6g}: its right tail is too heavy. "
            "For a SumTail, use ris.estimate or ris.walks.asmussen_kroese"
        )
    return theta


def settled(model: SumTail) -> tuple[float, str] | None:
    """ln γ and the reason for it, where the threshold lies at or beyond an end of the support."""
    law = model.step.increment
    if isinstance(law, Twistable):
        return None
    level = hit_level(model)
    values, log_p = law.masses(MOST_ATOMS)
    has_atoms = len(values) > 0
    low, high = (float(values[0]), float(values[-1])) if has_atoms else law.support
    if level <= model.steps * low:
        return 0.0, "the sum cannot fall below the threshold"
    if level > model.steps * high or (level == model.steps * high and not law.discrete):
        return -math.inf, "the sum cannot reach the threshold"
    if has_atoms and model.steps * high - level < high - values[-2]:
        return model.steps * float(log_p[-1]), "every increment must take its greatest value"
    return None


def log_probability(model: SumTail) -> float:
    """ln γ, where it is settled or the sum's law has a closed form."""
    if known := settled(model):
        return known[0]
    law = model.step.law
    value = law.log_moment(0, model.steps, model.threshold, 1) if isinstance(law, ClosedTwists) else None
    if value is None:
        raise ValueError(
            "ris.exact knows normal, gamma, Poisson and binomial increments only, the last two while the sum's "
            "variance is at most 1e12; use ris.estimate"
        )
    return value


class Ruin(WalkModel):
    """The probability that a walk whose steps are claim - premium ever exceeds a reserve.

    `ris.estimate` uses `ris.walks.siegmund` for light-tailed claims. For heavy-tailed ones it conditions on
    the largest ladder height, or uses `ris.walks.blanchet_glynn` if the heights cannot be tabulated.

    Args:
        claim: A scipy.stats distribution, or a number.
        premium: What is earned between two claims, given in the same way.
        reserve: The level that the walk, which starts at 0, must exceed.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.Ruin(claim=stats.expon(), premium=stats.expon(scale=2), reserve=40)
        >>> 0.9e-9 < ris.estimate(model, n=4000, seed=1).value < 1.2e-9  # exp(-20)/2
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.5.
    """

    def __init__(self, claim: Any, premium: Any, reserve: float) -> None:
        self.claim = claim
        self.premium = premium
        self.reserve = between("reserve", reserve)
        self.step = RuinStep(self.claim, self.premium)  # for the schemes
        if math.isnan(self.step.drift):
            raise ValueError("the walk has no drift: the mean of the claim less the premium is not defined")


def settled_ruin(model: Ruin) -> tuple[float, str] | None:
    """ln γ and the reason for it, where ruin is certain or impossible."""
    if model.reserve < 0:
        return 0.0, "the walk starts above the reserve"
    if model.step.claim.support[1] <= model.step.premium.support[0]:
        return -math.inf, "no claim can exceed a premium"
    if model.step.drift >= 0 or math.isclose(model.step.claim.mean, model.step.premium.mean, rel_tol=DRIFT_ROUNDING):
        return 0.0, "the walk has no negative drift, so ruin is certain"
    return None


def check_unsettled(model: Ruin) -> None:
    """Refuse a model in which there is nothing to sample."""
    if known := settled_ruin(model):
        raise ValueError(f"there is nothing to sample: {known[1]}")


@dataclass(frozen=True)
class StandardForm:
    """The event in coordinates that are independent. ``normals`` has a row for each of the ``levels``."""

    step: VectorStep
    steps: int
    normals: Floats
    levels: Floats


class HalfSpaces(WalkModel):
    """The probability that normals[i]·S ≥ thresholds[i] for some i, where S is a sum of independent vectors.

    `ris.estimate` uses `ris.walks.subsolution`.

    Args:
        increment: A frozen multivariate normal, a list of independent coordinates, or one law for all of them.
            Each must have a twist in closed form.
        steps: How many increments are summed.
        normals: A row for each half-space. A flat list is one row if there is one threshold, and else one column.
        thresholds: A number for each half-space.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> either_side = ris.walks.HalfSpaces(stats.norm(), 25, normals=[[1], [-1]], thresholds=[25, 25])
        >>> 5e-7 < ris.estimate(either_side, n=10_000, seed=1).value < 6.5e-7
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.4.
    """

    def __init__(self, increment: Any, steps: int, normals: ArrayLike, thresholds: ArrayLike) -> None:
        steps = whole("steps", steps)
        levels = np.atleast_1d(np.asarray(thresholds, float))
        rows = _as_rows(normals, levels)
        dimension = rows.shape[1]
        coordinates = _coordinates(increment, dimension)
        if len(coordinates) != dimension:
            raise ValueError(f"the increment has {len(coordinates)} coordinates, but the normals have {dimension}")
        if hasattr(increment, "cov"):  # move to the axes on which the increment is standard normal
            variances, axes = np.linalg.eigh(increment.cov)
            levels = levels - steps * rows @ increment.mean
            rows = rows @ axes * np.sqrt(np.maximum(variances, 0))
        self.form = StandardForm(VectorStep(coordinates), steps, rows, levels)  # for the schemes


def _as_rows(normals: ArrayLike, levels: Floats) -> Floats:
    rows = np.asarray(normals, float)
    if rows.ndim == 1:
        rows = rows[None] if len(levels) == 1 else rows[:, None]
    if rows.shape[:-1] != levels.shape or not np.isfinite([*rows.flat, *levels]).all():
        raise ValueError("normals must have one finite row for each threshold")
    return rows


def _coordinates(increment: Any, dimension: int) -> list[ClosedTwists]:
    if hasattr(increment, "cov"):
        return [NORMAL] * len(increment.cov)
    if isinstance(increment, list | tuple):
        return [_family(law) for law in increment]
    return [_family(increment) for _ in range(dimension)]


def _family(given: Any) -> ClosedTwists:
    law = as_law("each coordinate", given)
    family = closed_form(law)
    if family is None:
        raise ValueError(f"{law.name} has no twist in closed form; write the event as a ris.LimitState instead")
    return family


@dataclass(frozen=True)
class NoisyTail(WalkModel):
    """The probability that μ(S) ≥ level, where S is a sum of increments and μ can be seen only with noise.

    `ris.estimate` finds the root of μ(x) = level, samples the tail beyond it, and gives an interval that includes
    both errors.

    Args:
        black_box: ``black_box(x, rng)`` returns μ(x) plus noise for an array x. μ must increase.
        increment: A frozen scipy.stats distribution, or a `ris.walks.Twistable`.
        steps: How many increments are summed.
        level: What μ(S) must reach.
        bracket: An interval that encloses the root.
        budget: If given, `ris.estimate` spends this much in place of meeting an error. A path costs ``steps``.
        call_cost: What one value of the black box costs.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> def black_box(x, rng):
        ...     return 2 * x + rng.normal(size=len(x))
        >>> model = ris.walks.NoisyTail(black_box, stats.norm(), steps=25, level=50, bracket=(20, 30))
        >>> 2e-7 < ris.estimate(model, rel_error=0.05, seed=1).value < 4e-7
        True

    References:
        Lam (2012), §3.
    """

    black_box: Callable[[Floats, Rng], Any]
    increment: Any
    steps: int
    level: float
    bracket: tuple[float, float]
    _: KW_ONLY
    budget: float | None = None
    call_cost: float = 1.0

    def __post_init__(self) -> None:
        low = between("the bracket's lower end", self.bracket[0])
        between("the bracket's upper end", self.bracket[1], low)
        between("call_cost", self.call_cost, 0)
        tail_beyond(self, between("level", self.level))  # checks the increment and the steps

    @classmethod
    def shifted_mean(
        cls,
        observe: Callable[[int, Rng], Any],
        increment: Any,
        steps: int,
        threshold: float,
        bounds: tuple[float, float],
        **options: Any,
    ) -> "NoisyTail":
        """Describe P[Σ(X_i + μ) ≥ threshold], where the number μ can be seen only with noise.

        Args:
            observe: ``observe(n, rng)`` returns n noisy values of μ.
            increment: The law of each X_i.
            steps: How many increments are summed.
            threshold: What the sum must reach.
            bounds: An interval that encloses μ.
            **options: ``budget`` and ``call_cost``.

        Returns:
            The model, whose root is threshold - steps·μ.

        Example:
            >>> from scipy import stats
            >>> from ris.walks import NoisyTail
            >>> NoisyTail.shifted_mean(lambda n, rng: rng.normal(0.2, 1, n), stats.norm(), 10, 30, (0, 1)).bracket
            (20, 30)

        References:
            Lam (2012), §4.
        """

        def black_box(x: Floats, rng: Rng) -> Floats:
            return x + steps * observe(len(x), rng)

        bracket = threshold - steps * bounds[1], threshold - steps * bounds[0]
        return cls(black_box, increment, steps, threshold, bracket, **options)


def tail_beyond(model: NoisyTail, root: float) -> SumTail:
    """The model as it would be if the root were known."""
    return SumTail(model.increment, model.steps, root)


def misses(model: NoisyTail, x: Floats, rng: Rng) -> Floats:
    """Noisy values of μ(x) - level."""
    seen = np.asarray(model.black_box(x, rng), float)
    if seen.shape != x.shape or not np.isfinite(seen).all():
        raise ValueError(f"the black box must return a finite number for each of its {len(x)} arguments")
    return seen - model.level
