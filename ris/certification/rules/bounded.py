"""Does a moment stay bounded? The slope of its logarithm on ln x is held against a margin."""

import math

import numpy as np

from ris.certification.evidence.series import Series
from ris.certification.guards import guard
from ris.certification.record.verdicts import HOLDS
from ris.certification.rules.findings import Finding
from ris.certification.rules.fits import SHAPE_Z, Fit, Slopes, clearly_below, fit
from ris.certification.rules.shapes import has_hump, oscillates, rise_and_drop, sloped, was_as_high_before
from ris.core.advice import Advice

MARGIN = 0.2  # for each order above the first; a fixed twist, which is not bounded, has 0.5
CALM = 0.4  # of the margin: a steeper slope must be seen to die away
FLAT = 0.1  # of the margin: a slope below this is none
LEVELLING_RATE = 0.3  # a slope that falls faster than this power of x may be levelling off
DYING_AWAY = 0.8  # the most that is left of the moment's gain for each unit of ln x, if it is dying away
STEEPENING = 0.85  # the earlier slope over the later one, below which the slope is steepening


def bounded(series: Series, z: float, order: float) -> Finding:
    """It fails if the slope over the rarer half is above the margin, and holds if below, unless a guard objects."""
    margin = MARGIN * (order - 1)
    if oscillates(series, z):
        return _over_the_whole_sweep(series, z, margin)
    slopes = Slopes.of(series, z)
    found = sloped(series, slopes.line, margin, "over the rarer half")
    if slopes.line.low > margin:
        return _above_margin(found, series, slopes, margin)
    if slopes.line.high > margin:
        return found.unsettled(slopes.half.positions)
    if has_hump(series, z, order):
        return found.doubted(rise_and_drop(series), Advice.FILL_IN)
    if is_steepening(slopes, margin) or keeps_rising(slopes, margin):
        objection = f"it is {slopes.last.slope:.3g} at the rare end and not dying away"
        return found.objecting(objection, Advice.EXTEND, slopes.half.positions)
    return found.but(outcome=HOLDS, wants=() if _is_plainly_calm(slopes, margin) else slopes.half.positions)


def _over_the_whole_sweep(series: Series, z: float, margin: float) -> Finding:
    line = fit(series, z, np.log, scatter=True)
    found = sloped(series, line, margin, "over the whole sweep, along which it oscillates")
    if line.high < margin:
        return found.but(outcome=HOLDS)
    return found.refuted(Advice.STEER) if line.low > margin else found.unsettled(())


def _above_margin(found: Finding, series: Series, slopes: Slopes, margin: float) -> Finding:
    if was_as_high_before(series):
        return found.objecting("it was as high at a mild point", Advice.EXTEND)
    if is_falling(slopes, margin):
        return found.objecting("it is falling, and may level off", Advice.EXTEND)
    more = () if _is_plainly_steady(slopes) else slopes.half.positions
    if more and was_steeper_before(series, slopes):
        return found.objecting("it was steeper before", Advice.SETTLE, more)
    reason = f"{found.reason}: the scheme undersamples outcomes that matter, more so as the event gets rarer"
    return found.refuted(Advice.STEER, reason=reason, wants=more)


@guard
def is_falling(slopes: Slopes, margin: float) -> bool:
    """A moment that is about to level off still has a steep slope, but one that falls within the rarer half."""
    return slopes.last.high < margin or _falls(slopes.first, slopes.last)


@guard
def was_steeper_before(series: Series, slopes: Slopes) -> bool:
    """Where the rarer half is too short to show that fall, the quarter before it can."""
    before = len(series) - len(slopes.half)
    earlier = series.take(range(before // 2, before + 1))
    return len(earlier) > 1 and _falls(fit(earlier, slopes.line.z, np.log), slopes.line)


@guard
def is_steepening(slopes: Slopes, margin: float) -> bool:
    """Growth that is only just overtaking a constant has a small slope, but one that increases."""
    return clearly_below(slopes.first, slopes.last, STEEPENING, slopes.line.z) and slopes.last.low > FLAT * margin


@guard
def keeps_rising(slopes: Slopes, margin: float) -> bool:
    """A small power of x, or ln x, is below the margin and yet unbounded."""
    return max(slopes.line.low, slopes.last.low) > CALM * margin and not _dies_away(slopes, margin)


def _kept(before: Fit, after: Fit) -> float:
    """The share of a slope that is left further on, unless the moment is levelling off."""
    return float((after.middle / before.middle) ** -LEVELLING_RATE)


def _falls(before: Fit, after: Fit) -> bool:
    return clearly_below(after, before, _kept(before, after), SHAPE_Z)


def _dies_away(slopes: Slopes, margin: float) -> bool:
    """Does the moment itself, and not only its logarithm, gain ever less for each unit of ln x?"""
    first, last = slopes.first, slopes.last
    return clearly_below(last, first, DYING_AWAY * math.exp(first.level - last.level), SHAPE_Z) and last.slope < margin


def _is_plainly_steady(slopes: Slopes) -> bool:
    """Is the slope so clearly not falling that more draws would change nothing?"""
    kept = _kept(slopes.first, slopes.last)
    return slopes.last.slope > kept * slopes.first.slope and clearly_below(slopes.first, slopes.last, kept**-2, SHAPE_Z)


def _is_plainly_calm(slopes: Slopes, margin: float) -> bool:
    """Is the slope so clearly small, or dying away, that more draws would change nothing?"""
    last = slopes.last
    is_small = slopes.line.high < CALM * margin and last.slope + SHAPE_Z * last.error < margin
    is_creeping = last.slope > max(FLAT * margin, SHAPE_Z * last.error)
    return _dies_away(slopes, margin) or (is_small and not is_creeping)
