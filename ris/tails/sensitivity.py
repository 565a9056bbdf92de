"""The derivative of ln γ in a parameter of an input's law, as the mean of a statistic over the failures.

The statistic is the derivative of the inputs' log density (Rubinstein, 1986). Where the parameter moves an end of the
support at which the density is positive, the failures at that end add a term, which is estimated by a kernel.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from ris.core.protocols import Floats
from ris.laws import Law, as_law
from ris.static.limit_state import LimitState

STEP = 1e-5  # A parameter is differenced over this share of its size.
CLEARANCE = 0.01  # No end of the support may then move by more than this share of its distance from the failure.
PROBES = np.array([1e-6, 1e-4])  # The mass within t of an end goes as t^m. Its m is measured at these two masses.
FLAT = 0.05  # If m is within this of 1, the density at the end is positive and finite.
SMOOTH = 2.0  # If m is above this, the density vanishes so fast that the statistic has a variance.
UNTOUCHED = 0.01  # An end does not matter if no failure lies within this mass of it.
KERNEL = np.array([30, -36, 9])  # On [0, 1], it gives a density at 0 with no bias where that is a quadratic.
KERNEL_SHARE = 0.3  # It spans at most this share of the failures.
KERNEL_CASES = 400  # Beyond so many effective failures it narrows, as the fifth root of their number.
SINGULAR = 1e-8  # A correlation matrix with an eigenvalue below this has no inverse to speak of.

NO_DERIVATIVE = "The law has no derivative in this parameter."
AT_AN_END = "The parameter moves an end of the support, where the failures cannot tell its effect."
TIED = "The copula leaves this input no density of its own, given the others."


class _NoDerivative(Exception):
    """The message says why."""


def statistics(model: LimitState, u: Floats, shares: Floats) -> Iterator[Iterator[tuple[str, Floats | str]]]:
    """For each input and each of its parameters: the statistic at each row of u, or why there is none."""
    x, y = model.at(u), model.scores(u)
    root = model.scores(np.eye(model.dimension))
    values, vectors = np.linalg.eigh(root @ root) if y is not u else (np.ones(len(root)), root)
    is_singular = (vectors[:, values < SINGULAR] ** 2).sum(axis=1) > SINGULAR
    pulls = y - y @ (vectors / np.maximum(values, SINGULAR)) @ vectors.T if y is not u else np.zeros(y.shape)
    pulls[:, is_singular] = np.nan
    laws = {id(given): as_law("an input", given) for given in {id(each): each for each in model.inputs}.values()}
    for at, given in enumerate(model.inputs):
        yield _of_input(laws[id(given)], x[:, at], pulls[:, at], shares)


def _of_input(law: Law, x: Floats, pull: Floats, shares: Floats) -> Iterator[tuple[str, Floats | str]]:
    """``pull`` is the derivative of the copula's log density in the input's normal score."""
    for name in law.parameters:
        try:
            yield name, _statistic(law, name, x, pull, shares)
        except _NoDerivative as reason:
            yield name, str(reason)


def _statistic(law: Law, name: str, x: Floats, pull: Floats, shares: Floats) -> Floats:
    family, value, is_coupled = getattr(stats, str(law.family)), law.parameters[name], not np.abs(pull).max() < SINGULAR
    if np.ndim(value) or (law.discrete and name == "loc"):
        raise _NoDerivative(NO_DERIVATIVE)
    step = STEP * (law.parameters["scale"] if name == "loc" else abs(value) or 1)

    def moved(by: Any) -> dict[str, Any]:
        return law.parameters | {name: value + by}

    ends = np.array([family.support(**moved(by)) for by in (-step, step)], float)
    speeds = np.where(ends[0] == ends[1], 0, (ends[1] - ends[0]) / (2 * step))
    if not np.isfinite(speeds).all() or (law.discrete and speeds.any()):
        raise _NoDerivative(NO_DERIVATIVE)
    if is_coupled and (law.discrete or np.isnan(pull).any()):
        raise _NoDerivative(TIED)
    steps, statistic = np.full(len(x), step), np.zeros(len(x))
    for side in np.flatnonzero(speeds).tolist():
        distances = np.abs(x - law.support[side])
        steps = np.minimum(steps, CLEARANCE * distances / abs(speeds[side]))
        statistic += (2 * side - 1) * speeds[side] * _at_the_end(law, side, distances, shares, is_coupled)
    density = family.logpmf if law.discrete else family.logpdf
    statistic += _slope(density(x, **moved(-steps)), density(x, **moved(steps)), steps)
    if is_coupled:
        before, after = (_normal_scores(as_law("an input", family(**moved(by))), x) for by in (-step, step))
        statistic += pull * _slope(before, after, step)
    return statistic


def _slope(before: Floats, after: Floats, step: Floats | float) -> Floats:
    """A central difference, and 0 where a step has left the support."""
    return np.nan_to_num((after - before) / (2 * step), posinf=0, neginf=0)


def _at_the_end(law: Law, side: int, distances: Floats, shares: Floats, is_coupled: bool) -> Floats:
    """A statistic whose mean is the density of the failures at the lower end, or at the upper."""

    def within(mass: Any) -> Floats:
        return np.abs((law.isf if side else law.ppf)(mass) - law.support[side])

    power = float(np.diff(np.log(PROBES))[0] / np.diff(np.log(within(PROBES)))[0])
    if power > SMOOTH + FLAT or distances.min() > within(UNTOUCHED):
        return np.zeros(len(distances))
    if is_coupled or not abs(power - 1) < FLAT:
        raise _NoDerivative(AT_AN_END)
    share = KERNEL_SHARE * min(KERNEL_CASES * float(shares @ shares), 1) ** (1 / 5)
    width = min(np.quantile(distances, share, weights=shares, method="inverted_cdf"), float(within(share)))
    if not width > math.ulp(law.support[side]) / STEP:
        raise _NoDerivative(AT_AN_END)
    return np.where(distances < width, np.polyval(KERNEL, distances / width), 0) / width


def _normal_scores(law: Law, x: Floats) -> Floats:
    below, above = law.logcdf(x), law.logsf(x)
    return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
