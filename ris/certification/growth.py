"""The three rules on a series of moments: does it stay bounded, grow less than exponentially, or tend to 0?

Each holds the confidence bounds of a slope against a margin, over the rarer half of the sweep. A finite sweep can
mislead a slope in known ways, and for each of those a guard withholds the verdict.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ris.certification.findings import Finding, guard, undecided
from ris.certification.points import DOUBT_Z
from ris.certification.record import HOLDS, INCONCLUSIVE
from ris.certification.series import Series
from ris.certification.trends import (
    FEWEST_POINTS,
    Slope,
    Slopes,
    clearly_below,
    ends,
    fit,
    has_hump,
    is_too_narrow,
    oscillates,
    rarer_half,
    rise_and_drop,
    sloped,
    too_narrow,
    visible,
    was_as_high_before,
)
from ris.core.advice import Advice
from ris.core.protocols import Floats

# Does a moment stay bounded? The slope of its logarithm on ln x is held against a margin.

MARGIN = 0.2  # This slope is allowed for each order above the first. A fixed twist, which is not bounded, has 0.5.
CALM = 0.4  # A slope above this share of the margin must be seen to die away.
FLAT = 0.1  # A slope below this share of the margin is none.
LEVELLING_RATE = 0.3  # A slope that falls faster than this power of x may be levelling off.
DYING_AWAY = 0.8  # A moment's gain for each unit of ln x is dying away if no more than this share of it is left.
STEEPENING = 0.85  # A slope is steepening if the earlier one is below this share of the later one.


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
        return rise_and_drop(found, series)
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


def _kept(before: Slope, after: Slope) -> float:
    """The share of a slope that is left further on, unless the moment is levelling off."""
    return float((after.middle / before.middle) ** -LEVELLING_RATE)


def _falls(before: Slope, after: Slope) -> bool:
    return clearly_below(after, before, _kept(before, after), DOUBT_Z)


def _dies_away(slopes: Slopes, margin: float) -> bool:
    """Does the moment itself, and not only its logarithm, gain ever less for each unit of ln x?"""
    first, last = slopes.first, slopes.last
    return clearly_below(last, first, DYING_AWAY * math.exp(first.level - last.level), DOUBT_Z) and last.slope < margin


def _is_plainly_steady(slopes: Slopes) -> bool:
    """Is the slope so clearly not falling that more draws would change nothing?"""
    kept = _kept(slopes.first, slopes.last)
    return slopes.last.slope > kept * slopes.first.slope and clearly_below(slopes.first, slopes.last, kept**-2, DOUBT_Z)


def _is_plainly_calm(slopes: Slopes, margin: float) -> bool:
    """Is the slope so clearly small, or dying away, that more draws would change nothing?"""
    last = slopes.last
    is_small = slopes.line.high < CALM * margin and last.slope + DOUBT_Z * last.error < margin
    is_creeping = last.slope > max(FLAT * margin, DOUBT_Z * last.error)
    return _dies_away(slopes, margin) or (is_small and not is_creeping)


# Does a moment grow less than exponentially in x? The slope of its logarithm on k·x, its *rate*, should be nil.

RATE_MARGIN = 0.005  # A Gaussian twist that is 10% off has this rate. A long sweep resolves a smaller one.
LONG_SWEEP = 5  # With more points than this, the mildest quarter is left out of the fits.
OWN_SHARE = 0.7  # The rare end is exponential if this share of its rate is left beside ln x.
HALVED = 0.5  # A rate or a decay has faded once it is down to this share.
BAD_MISS = 1.0  # A curve does not describe a point that it misses by this much in ln m_k, for each order above 1.
SLOW_CURVES: list[Callable[[Floats], Floats]] = [  # ln x comes first
    *(partial(lambda shift, x: np.log(x + shift), shift) for shift in (0, 1, 2, 5, 10, 20)),
    np.sqrt,
]


@dataclass(frozen=True)
class Rates:
    """The rate, fitted in several ways. Polynomial growth has a rate too, unless a slow curve is fitted beside it."""

    plain: Slope  # over the rarer half
    beside: list[Slope]  # each slow curve that fits about as well as the best
    first: Slope  # at the mild end
    last: Slope  # at the rare end
    last_beside: Slope  # ln x, through the last three points


def subexponential(series: Series, z: float, order: float) -> Finding:
    """It holds if the rate is below the margin alone or beside a slow curve. It fails if it is above in every fit."""
    span = series.x[-1] - series.x[0]
    holds_below, fails_above = min(RATE_MARGIN, 1 / span), min(RATE_MARGIN, 2 / span)
    wobbles = oscillates(series, z)
    body = series.take(range(len(series) // 4 if len(series) > LONG_SWEEP else 0, len(series)))
    rates = _rates(series, body, z, order, wobbles)
    line = min(rates.plain, rates.beside[0], key=lambda candidate: candidate.high)
    found = Finding(
        INCONCLUSIVE,
        f"the exponential rate of {series.name} in x = -ln γ, over {order:g}, is {line}, against {holds_below:.3g}",
        measure="rate",
        figure=line.slope,
        bounds=(line.low, line.high),
        threshold=holds_below,
    )
    if line.high < holds_below:
        if has_hump(series, z, order):
            return rise_and_drop(found, series)
        if not wobbles and takes_off(rates, holds_below):
            return found.objecting("it grows at the rare end", Advice.EXTEND)
        if not wobbles and curve_does_not_fit(rates, holds_below, order):
            return found.objecting("that curve misses the points, and they still rise at the end", Advice.EXTEND)
        return found.but(outcome=HOLDS)
    if min(rates.plain.low, rates.beside[0].low) > fails_above and not (
        a_slow_curve_explains_it(rates, fails_above) or rate_is_fading(rates, fails_above) or was_as_high_before(series)
    ):
        reason = f"{found.reason}: the scheme's law is exponentially far from the paths that matter"
        return found.refuted(Advice.RETUNE, reason=reason)
    return found.unsettled(body.positions)


def _rates(series: Series, body: Series, z: float, order: float, wobbles: bool) -> Rates:
    def rate(x: Floats) -> Floats:
        return order * x

    half = rarer_half(series)
    curves = [fit(body, z, rate, slow, scatter=wobbles) for slow in SLOW_CURVES]
    least_misfit = min(curve.misfit for curve in curves)
    return Rates(
        plain=fit(series if wobbles else half, z, rate, scatter=wobbles),
        beside=[curve for curve in curves if curve.misfit <= least_misfit + z * z],
        first=fit(ends(body)[0], z, rate),
        last=fit(ends(half)[1], z, rate),
        last_beside=fit(half.take(range(len(half) - FEWEST_POINTS, len(half))), z, rate, np.log),
    )


@guard
def takes_off(rates: Rates, margin: float) -> bool:
    """Exponential growth that overtakes the rest only at the last points is averaged away by the longer fits."""
    last, beside = rates.last, rates.last_beside
    return last.low > margin and beside.low > margin and beside.slope > OWN_SHARE * last.slope


@guard
def curve_does_not_fit(rates: Rates, margin: float, order: float) -> bool:
    """A jump at the mild end bends the curve in ln x so much that it hides a steady rate further on."""
    rests_on_curve = rates.plain.high >= margin
    return rests_on_curve and rates.last.low > margin and rates.beside[0].worst_miss > BAD_MISS * (order - 1)


@guard
def a_slow_curve_explains_it(rates: Rates, margin: float) -> bool:
    """A power of x + c, or exp(√x), has a rate beside ln x, but none beside its own curve."""
    return not min(curve.slope - 2 * curve.error for curve in rates.beside) > margin


@guard
def rate_is_fading(rates: Rates, margin: float) -> bool:
    """A moment that climbs steeply and then bends has a rate over the sweep, but little or none at its end."""
    has_halved = any(clearly_below(rates.last, before, HALVED, DOUBT_Z) for before in (rates.first, rates.plain))
    return (has_halved and not rates.last_beside.low > margin) or not rates.last.high > margin


# Does a centred moment tend to 0? Decay goes on out of the sample's sight, so the points beyond need only stay low.

DECAY_MARGIN = -0.4  # The slope on ln x must be below this, for the orders from 2 up.
NEARLY_FLAT = 0.25  # A decay that is slower than this share of the margin is hardly one.
STEEP = 2  # A slope of this many times the margin leaves no doubt of its direction.
SETTING_IN = 1.3  # A decay is setting in if its slope grows by this factor.
FLATTENING = 1.25  # A decay is flattening out if its slope shrinks by this factor.
SMALL = math.log(0.01)  # A sampled moment that is below this may go on to be zero.
LIFT = 1.0  # A rise of this much in the logarithm is more than noise.


def vanishing(series: Series, z: float, order: float) -> Finding:
    """It holds if the slope on ln x is below the margin, and fails if that stays above, unless a guard objects."""
    margin = DECAY_MARGIN * min(1, order / 2)
    if refusal := too_narrow(series):
        return refusal
    seen, blind = _measurable(series, z), series.blind
    if zero := _reaches_zero(series, seen):
        return zero
    if is_too_narrow(seen):
        return undecided(f"too few draws carry {series.name}", Advice.MILDER_POINTS, blind[:3])
    slopes = Slopes.of(seen, z)
    line, last = slopes.line, slopes.last
    found = sloped(series, line, margin, "over the rarer half of the points that show it")
    if last.high > margin and (line.low > margin or last.low > NEARLY_FLAT * margin):
        if decay_is_setting_in(slopes, margin):
            return found.objecting("it is steepening", Advice.EXTEND)
        if rebounds(slopes, margin):
            return found.objecting("it jumps back up at its end", Advice.DRAW_MORE, slopes.half.positions)
        reason = f"{found.reason}, and {last.slope:.3g} at its end: the relative error does not vanish"
        return found.refuted(Advice.CLAIM_BOUNDED, reason=reason, wants=blind[:1])
    if line.high > margin or last.high > HALVED * margin:
        return found.unsettled(slopes.half.positions)
    if is_flattening_out(slopes, margin):
        return found.objecting("it is flattening out", Advice.EXTEND)
    if is_lifted_again(series, seen):
        return found.objecting("rare draws lift it again further on", Advice.DRAW_MORE, blind)
    return found.but(outcome=HOLDS, wants=[series.positions[-1], *blind[:1]])


def _measurable(series: Series, z: float) -> Series:
    """The visible points at which it is not zero or, if those are too few, all such points that are trusted."""
    seen = visible(series, z)
    seen = seen.take([place for place, y in enumerate(seen.y) if y > -math.inf])
    if not is_too_narrow(seen):
        return seen
    return series.take([place for place, value in enumerate(series.values) if value.trusted and value.y > -math.inf])


def _reaches_zero(series: Series, seen: Series) -> Finding | None:
    """A variance that is zero from some point on, where no slope can be fitted before that."""
    y = series.y
    first = next((place for place in range(len(y)) if all(later == -math.inf for later in y[place:])), None)
    if first is None:
        return None
    if series.is_exact or (is_too_narrow(seen) and not zero_may_be_blindness(series, first)):
        reason = f"the variance is zero, to within rounding, from point {series.labels[first]} on"
        return Finding(HOLDS, reason, frozenset([series.positions[first]] if first else []))
    return None


@guard
def zero_may_be_blindness(series: Series, first_zero: int) -> bool:
    """A sampled variance that is large and then zero has more likely lost its rare draws than vanished."""
    return first_zero > 0 and (bool(series.blind) or not max(series.y[:first_zero]) < SMALL)


@guard
def decay_is_setting_in(slopes: Slopes, margin: float) -> bool:
    """A moment like 1/(1 + x/c) decays slowly at first, but ever faster."""
    return clearly_below(slopes.last, slopes.first, SETTING_IN, DOUBT_Z) and slopes.last.high < NEARLY_FLAT * margin


@guard
def rebounds(slopes: Slopes, margin: float) -> bool:
    """A sampled moment that decays on the whole, but rises steeply at its end, lost its rare draws just before."""
    return slopes.half.can_lose_sight and slopes.line.high < margin and slopes.last.low > -STEEP * margin


@guard
def is_flattening_out(slopes: Slopes, margin: float) -> bool:
    """A moment that falls towards a small plateau decays ever more slowly."""
    return slopes.last.slope > STEEP * margin and clearly_below(slopes.first, slopes.last, FLATTENING, DOUBT_Z)


@guard
def is_lifted_again(series: Series, seen: Series) -> bool:
    """A few huge draws at the rarer points are too few to fit, but enough to belie the decay."""
    later = [y for y, x in zip(series.y, series.x, strict=True) if x > seen.x[-1]]
    return any(not y < seen.y[-1] + LIFT for y in later)
