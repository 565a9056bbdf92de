"""The chance that a walk in several dimensions ends in a union of half-spaces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.protocols import Floats
from ris.laws import as_law
from ris.walks.laws.families import NORMAL, Family, closed_form
from ris.walks.laws.steps import VectorStep


@dataclass(frozen=True)
class StandardForm:
    """The event in coordinates that are independent. ``normals`` has a row for each of the ``levels``."""

    step: VectorStep
    steps: int
    normals: Floats
    levels: Floats


class HalfSpaces:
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


def _coordinates(increment: Any, dimension: int) -> list[Family]:
    if hasattr(increment, "cov"):
        return [NORMAL] * len(increment.cov)
    if isinstance(increment, list | tuple):
        return [_family(law) for law in increment]
    return [_family(increment) for _ in range(dimension)]


def _family(given: Any) -> Family:
    law = as_law("each coordinate", given)
    family = closed_form(law)
    if family is None:
        raise ValueError(f"{law.name} has no twist in closed form; write the event as a ris.LimitState instead")
    return family
