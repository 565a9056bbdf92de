"""What the rules on growth share: how much of a series can be believed, and the shapes that mislead a slope."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ris.certification.evidence.series import Series
from ris.certification.guards import guard
from ris.certification.record.verdicts import INCONCLUSIVE
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.fits import FEWEST_POINTS, Fit
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH

LEAST_RANGE = 1.5  # the greatest x over the least
DISTINCT = 1.001  # two x with a smaller ratio are one point
SHARE_JUMP = 5  # in a collapse, the share of the draws that carry the moment grows by this factor
HUMP = 0.29  # the drop in ln m_k, for each order above the first, that is too deep for a sound scheme: a quarter
FEWEST_TURNS = 2  # of a series that oscillates

Rule = Callable[[Series, float], Finding]


def along(series: Series, z: float, rule: Rule) -> Finding:
    """Apply a rule to the part of the series that can be believed. That part can refute; to hold takes all of it."""
    seen = visible(series, z)
    if math.inf not in series.x and is_too_narrow(series):
        return narrow(series)
    if len(seen) == len(series):
        return rule(series, z)
    blind = series.blind
    found = undecided("") if not seen.values or is_too_narrow(seen) else rule(seen, z)
    if found.fails and (blind or not drop_may_be_real(seen, series.x[len(seen)])):
        reason = f"{found.reason}. From point {series.labels[len(seen)]} on, the sample no longer sees the moment"
        return found.but(reason=reason, wants=blind[:1])
    if not blind:
        return found.doubted(rise_and_drop(series), Advice.FILL_IN, found.wants)
    place = series.untrusted[0]
    reason = (
        f"at point {series.labels[place]} only {series.values[place].carriers:.3g} draws carry {series.name}, and "
        f"{ENOUGH} are needed"
    )
    return found.doubted(reason, Advice.MILDER_POINTS, {*blind[:2], *found.wants})


def visible(series: Series, z: float) -> Series:
    """The trusted points from the mild end on, up to any collapse."""
    run = series.take(range(min(series.untrusted, default=len(series))))
    if series.can_lose_sight:
        for place in range(2, len(run)):
            if collapses(run, place, z):
                return run.take(range(place))
    return run


@guard
def collapses(series: Series, place: int, z: float) -> bool:
    """A moment that rose, and now drops and rests on far more of the draws, has lost the paths that carried it."""
    change = series.changes(z)
    share = [value.carriers / value.n for value in series.values]
    return any(
        (change[:peak, peak] > 0).any() and change[peak, place] < 0 and share[place] > SHARE_JUMP * share[peak]
        for peak in range(1, place)
    )


@guard
def drop_may_be_real(seen: Series, x: float) -> bool:
    """Had the draws that carried the moment thinned out at the same rate, enough would have been left to see at x."""
    before, last = (math.log(value.carriers / value.n) for value in seen.values[-2:])
    further = (x - seen.x[-1]) / max(seen.x[-1] - seen.x[-2], 1e-9)
    return not last + (last - before) * further < math.log(ENOUGH / seen.values[-1].n)


def is_too_narrow(series: Series) -> bool:
    """Are there too few points for a fit, or is the rarest hardly rarer than the mildest?"""
    distinct = 1 + sum(b > DISTINCT * a for a, b in pairwise(series.x))
    return distinct < FEWEST_POINTS or series.x[-1] < LEAST_RANGE * series.x[0]


@guard
def oscillates(series: Series, z: float) -> bool:
    """A moment that turns twice or more, as on a lattice, has local slopes that mean nothing."""
    steps = np.diag(series.changes(z), 1)
    return bool(np.count_nonzero(np.diff(steps[steps != 0])) >= FEWEST_TURNS)


@guard
def was_as_high_before(series: Series) -> bool:
    """A rise that only regains the level of a milder point is no growth."""
    y = series.y
    return not y[-1] > max(y[len(y) // 4 : (len(y) + 1) // 2])


@guard
def has_hump(series: Series, z: float, order: float) -> bool:
    """A sampled moment that rises and then drops deeply looks just as if a path had become too rare to draw."""
    y, change = series.y, series.changes(z)
    peak = int(np.argmax(y))
    is_deep = y[peak] - min(y[peak:]) > HUMP * (order - 1)
    return bool(
        series.can_lose_sight and is_deep and (change[:peak, peak] > 0).any() and (change[peak, peak:] < 0).any()
    )


def narrow(series: Series) -> Finding:
    """The finding on a sweep that is too narrow."""
    span = f": -ln γ runs from {series.x[0]:.4g} to {series.x[-1]:.4g} over {len(series)} points" if series.x else ""
    return undecided(f"the sweep is too narrow{span}", Advice.WIDEN)


def rise_and_drop(series: Series) -> str:
    """The reason that goes with a hump or a collapse."""
    return f"{series.name} rises and then drops, as when a rare path is no longer drawn"


def sloped(series: Series, line: Fit, margin: float, where: str) -> Finding:
    """A slope on ln x beside its margin, with no outcome yet."""
    return Finding(
        INCONCLUSIVE,
        f"the slope of ln {series.name} on ln x (x = -ln γ), {where}, is {line}, against {margin:.3g}",
        measure="slope",
        figure=line.slope,
        bounds=(line.low, line.high),
        threshold=margin,
        fitted=line.line,
    )
