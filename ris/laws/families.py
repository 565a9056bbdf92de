"""Far quantiles of a SciPy family whose parameters may differ from one variate to the next.

SciPy's own inverse is used only where the density confirms it, since it may be ``ppf(1 - q)`` in disguise. Elsewhere
the quantile comes from the law's tables.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ris.core.protocols import Floats
from ris.laws.law import MOST_TABLES, Law, as_law
from ris.laws.tails import LOG_NORMAL, LOG_ROUNDED, LostTail

STEP = 1e-4  # The inverse is differenced over so many standard deviations on each side.
SLOPE_ERROR = 1e-4  # Its slope must agree with the density to within this share.
MOST_MEMBERS = 32  # No more tables are built for one call, since each takes some tens of milliseconds.
ROUNDED = -float(special.ndtri_exp(LOG_ROUNDED))  # Up to this depth, a uniform variate keeps four digits of its tail.

_members: dict[Hashable, Law] = {}


class Family(NamedTuple):
    """Each function takes the parameters last."""

    name: str
    member: Callable[..., Any]  # gives the law of those parameters, as `as_law` takes it
    own: tuple[Callable[..., Floats], ...] = ()  # SciPy's ppf, isf and logpdf, where they are worth trying


def quantiles(family: Family, z: Floats, parameters: list[Any]) -> Floats:
    """The variates at the depths z. NaN marks one that cannot be had here, but for which a uniform variate will do."""
    x = _confirmed(family, z, parameters) if family.own else np.full(len(z), np.nan)
    todo = np.flatnonzero(np.isnan(x))
    rows = np.column_stack([np.zeros(len(todo)), *(np.broadcast_to(each, z.shape)[todo] for each in parameters)])
    if any(map(np.ndim, parameters)):
        members, which = np.unique(rows, axis=0, return_inverse=True)
    else:
        members, which = rows[:1], np.zeros(len(todo), int)
    if len(members) > MOST_MEMBERS:
        if np.abs(z[todo]).max() > ROUNDED:
            raise LostTail(f"{family.name} has no far tail of its own, and too many parameters to tabulate one")
        return x
    for number, member in enumerate(members[:, 1:].tolist()):
        law = _remembered(as_law("a law of the simulator", family.member(*member)))
        places = todo[which.ravel() == number]
        try:
            x[places] = law.from_normal(z[places])
        except LostTail:
            if len(needed := places[np.abs(z[places]) > ROUNDED]):
                x[needed] = law.from_normal(z[needed])
    return x


def _confirmed(family: Family, z: Floats, parameters: list[Any]) -> Floats:
    ppf, isf, logpdf = family.own
    x = np.full(len(z), np.nan)
    for side, inverse in ((z <= 0, ppf), (z > 0, isf)):
        if side.any():
            given = [each[side] if np.ndim(each) else each for each in parameters]
            depths = np.minimum(np.abs(z[side]), -special.ndtri_exp(LOG_NORMAL))
            try:
                before, at, after = inverse(special.ndtr(np.array([[-STEP], [0], [STEP]]) - depths), *given)
                log_slope = logpdf(at, *given) + np.log(np.abs(after - before) / (2 * STEP))
            except Exception:  # far out, SciPy's root finders fail in many ways
                continue
            x[side] = np.where(np.abs(log_slope + (depths**2 + np.log(2 * np.pi)) / 2) < SLOPE_ERROR, at, np.nan)
    return x


def _remembered(law: Law) -> Law:
    """An equal law that has been used before, and so has its look-up table ready."""
    if len(_members) > MOST_TABLES:
        _members.clear()
    return _members.setdefault(law.key, law)
