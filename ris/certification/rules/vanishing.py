"""Does a centred moment tend to 0?

Unlike growth, decay goes on out of the sample's sight, so the points beyond that need only stay low.
"""

import math

from ris.certification.evidence.series import Series
from ris.certification.guards import guard
from ris.certification.record.verdicts import HOLDS
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.fits import SHAPE_Z, Slopes, clearly_below
from ris.certification.rules.shapes import is_too_narrow, narrow, sloped, visible
from ris.core.advice import Advice

MARGIN = -0.4  # of the slope on ln x, for the orders from 2 up
NEARLY_FLAT, GENTLE, STEEP = 0.25, 0.5, 2  # slopes, as multiples of the margin
STEEPENING, FLATTENING = 1.3, 1.25  # the ratios of two slopes at which they differ
SMALL = math.log(0.01)  # a sampled moment that is below this may go on to be zero
LIFT = 1.0  # in the logarithm: more than noise


def vanishing(series: Series, z: float, order: float) -> Finding:
    """It holds if the slope on ln x is below the margin, and fails if that stays above, unless a guard objects."""
    margin = MARGIN * min(1, order / 2)
    if math.inf not in series.x and is_too_narrow(series):
        return narrow(series)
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
    if line.high > margin or last.high > GENTLE * margin:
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
    return clearly_below(slopes.last, slopes.first, STEEPENING, SHAPE_Z) and slopes.last.high < NEARLY_FLAT * margin


@guard
def rebounds(slopes: Slopes, margin: float) -> bool:
    """A sampled moment that decays on the whole, but rises steeply at its end, lost its rare draws just before."""
    return slopes.half.can_lose_sight and slopes.line.high < margin and slopes.last.low > -STEEP * margin


@guard
def is_flattening_out(slopes: Slopes, margin: float) -> bool:
    """A moment that falls towards a small plateau decays ever more slowly."""
    return slopes.last.slope > STEEP * margin and clearly_below(slopes.first, slopes.last, FLATTENING, SHAPE_Z)


@guard
def is_lifted_again(series: Series, seen: Series) -> bool:
    """A few huge draws at the rarer points are too few to fit, but enough to belie the decay."""
    later = [y for y, x in zip(series.y, series.x, strict=True) if x > seen.x[-1]]
    return any(not y < seen.y[-1] + LIFT for y in later)
