"""Does a moment grow less than exponentially in x? The slope of its logarithm on k·x, its *rate*, should be nil."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ris.certification.evidence.series import Series
from ris.certification.guards import guard
from ris.certification.record.verdicts import HOLDS, INCONCLUSIVE
from ris.certification.rules.findings import Finding
from ris.certification.rules.fits import FEWEST_POINTS, SHAPE_Z, Fit, clearly_below, ends, fit, rarer_half
from ris.certification.rules.shapes import has_hump, oscillates, rise_and_drop, was_as_high_before
from ris.core.advice import Advice
from ris.core.protocols import Floats

MARGIN = 0.005  # that of a Gaussian twist which is 10% off; a long sweep resolves less
LONG_SWEEP = 5  # with more points, the mildest quarter is left out of the fits
OWN_SHARE = 0.7  # of the last slope, that must be left beside ln x for the rare end to be exponential
HALVED = 0.5
BAD_MISS = 1.0  # in ln m_k, for each order above the first: a curve that is so far from a point does not describe it
SLOW_CURVES: list[Callable[[Floats], Floats]] = [  # ln x comes first
    *(partial(lambda shift, x: np.log(x + shift), shift) for shift in (0, 1, 2, 5, 10, 20)),
    np.sqrt,
]


@dataclass(frozen=True)
class Rates:
    """The rate, fitted in several ways. Polynomial growth has a rate too, unless a slow curve is fitted beside it."""

    plain: Fit  # over the rarer half
    beside: list[Fit]  # each slow curve that fits about as well as the best
    first: Fit  # at the mild end
    last: Fit  # at the rare end
    last_beside: Fit  # ln x, through the last three points


def subexponential(series: Series, z: float, order: float) -> Finding:
    """It holds if the rate is below the margin alone or beside a slow curve. It fails if it is above in every fit."""
    span = series.x[-1] - series.x[0]
    holds_below, fails_above = min(MARGIN, 1 / span), min(MARGIN, 2 / span)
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
            return found.doubted(rise_and_drop(series), Advice.FILL_IN)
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
    has_halved = any(clearly_below(rates.last, before, HALVED, SHAPE_Z) for before in (rates.first, rates.plain))
    return (has_halved and not rates.last_beside.low > margin) or not rates.last.high > margin
