"""Is a series bounded, subexponential or vanishing? docs/verdicts.md gives the rules in words."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ris.certification.certificate import FAILS, HOLDS, INCONCLUSIVE
from ris.certification.findings import Finding, undecided
from ris.certification.fits import Fit, clearly_below, ends, fit, rarer_half, too_narrow
from ris.certification.series import Series
from ris.core.diagnostics import ENOUGH
from ris.core.protocols import Floats

BOUNDED_SLOPE = 0.2  # for each order above the first
CALM = 0.4  # of the margin: a steeper slope must be seen to die away
LEVELLING_RATE = 0.3  # a slope that falls faster than this power of x may be levelling off
EXPONENTIAL_SLOPE = 0.005
VANISHING_SLOPE = -0.4
SHAPE_Z = 3.0  # for signs of curvature, which only ever withhold a verdict or confirm one shown at the full z
SLOW_GROWTH: list[Callable[[Floats], Floats]] = [
    *(partial(lambda shift, x: np.log(x + shift), shift) for shift in (0, 1, 2, 5, 10, 20)),
    np.sqrt,
]
Test = Callable[[Series, float], Finding]


def along(series: Series, z: float, test: Test) -> Finding:
    """Apply a test to the part of the series that can be believed. That part can refute; to hold takes all of it."""
    seen = series.visible(z)
    if math.inf not in series.x and too_narrow(series):
        return narrow(series)
    if len(seen) == len(series):
        return test(series, z)
    blind = [series.positions[place] for place in series.untrusted]
    if not seen.values or too_narrow(seen):
        found = undecided("")
    elif (found := test(seen, z)).fails and (blind or _goes_blind(seen, series.x[len(seen)])):
        reason = f"{found.reason}. From point {series.labels[len(seen)]} on, the sample no longer sees the moment"
        return found.but(reason=reason, wants=blind[:1])
    if not blind:
        return found.doubted(_rise_and_drop(series), found.wants)
    place = series.untrusted[0]
    reason = (
        f"at point {series.labels[place]} only {series.values[place].carriers:.3g} draws carry {series.name}, and "
        f"{ENOUGH} are needed. Draw more, or add milder points"
    )
    return found.doubted(reason, {*blind[:2], *found.wants})


def narrow(series: Series) -> Finding:
    span = f": -ln γ runs from {series.x[0]:.4g} to {series.x[-1]:.4g} over {len(series)} points" if series.x else ""
    return undecided(f"the sweep is too narrow{span}. It takes three points or more, and a -ln γ that grows by half")


def bounded(series: Series, z: float, order: float) -> Finding:
    margin = BOUNDED_SLOPE * (order - 1)
    change = series.changes(z)
    if _oscillates(change):
        line = fit(series, z, np.log, scatter=True)
        outcome = HOLDS if line.high < margin else FAILS if line.low > margin else INCONCLUSIVE
        return _sloped(outcome, series, line, margin, "over the whole sweep, along which it oscillates")
    half = rarer_half(series)
    line, (first, last) = fit(half, z, np.log), (fit(part, z, np.log) for part in ends(half))
    found, more = _sloped(INCONCLUSIVE, series, line, margin, "over the rarer half"), half.positions
    if line.low > margin:
        if not _ends_highest(series):
            return found.doubted(f"{found.reason}, but it was as high at a mild point. Extend the sweep")
        if last.high < margin or _falls(first, last):
            return found.doubted(f"{found.reason}, but it is falling. Extend the sweep to see whether it levels off")
        kept = _kept(first, last)
        steady = last.slope > kept * first.slope and clearly_below(first, last, kept**-2, SHAPE_Z)
        earlier = series.take(range((len(series) - len(half)) // 2, len(series) - len(half) + 1))
        if not steady and len(earlier) > 1 and _falls(fit(earlier, z, np.log), line):
            return found.doubted(f"{found.reason}, but it was steeper before. Extend the sweep, or draw more", more)
        reason = f"{found.reason}: the scheme undersamples outcomes that matter, more so as the event gets rarer"
        return found.but(outcome=FAILS, reason=reason, wants=() if steady else more)
    if line.high > margin:
        return found.doubted(f"{found.reason}. More draws or a wider sweep would settle it", more)
    if series.can_lose_sight and _has_hump(series, change, order):
        return found.doubted(_rise_and_drop(series))
    # The moment itself must level off: its gain for each unit of ln x has to shrink.
    levelling = clearly_below(last, first, 0.8 * math.exp(first.level - last.level), SHAPE_Z) and last.slope < margin
    steepening = clearly_below(first, last, 0.85, z) and last.low > margin / 10
    if steepening or (max(line.low, last.low) > CALM * margin and not levelling):
        reason = f"{found.reason}, but it is {last.slope:.3g} at the rare end and not dying away. Extend the sweep"
        return found.doubted(reason, more)
    calm = levelling or (line.high < CALM * margin and last.slope + SHAPE_Z * last.error < margin)
    creeping = not levelling and last.slope > max(margin / 10, SHAPE_Z * last.error)
    return found.but(outcome=HOLDS, wants=() if calm and not creeping else more)


def subexponential(series: Series, z: float, order: float) -> Finding:
    """Polynomial growth in x must not pass for exponential, so slow curves are fitted beside the term in x."""
    span, half = series.x[-1] - series.x[0], rarer_half(series)
    clear, guilty = min(EXPONENTIAL_SLOPE, 1 / span), min(EXPONENTIAL_SLOPE, 2 / span)

    def rate(x: Floats) -> Floats:
        return order * x

    wobbles = _oscillates(series.changes(z))
    plain = fit(series if wobbles else half, z, rate, scatter=wobbles)
    body = series.take(range(len(series) // 4 if len(series) > 5 else 0, len(series)))
    curves = [fit(body, z, rate, slow, scatter=wobbles) for slow in SLOW_GROWTH]
    fitting = [curve for curve in curves if curve.misfit <= min(c.misfit for c in curves) + z * z]
    line = min(plain, fitting[0], key=lambda candidate: candidate.high)
    found = Finding(
        INCONCLUSIVE,
        f"the exponential rate of {series.name} in x = -ln γ, over {order:g}, is {line}, against {clear:.3g}",
        measure="rate",
        figure=line.slope,
        bounds=(line.low, line.high),
        threshold=clear,
    )
    last, end = fit(ends(half)[1], z, rate), fit(half.take(range(len(half) - 3, len(half))), z, rate, np.log)
    if line.high < clear:
        if series.can_lose_sight and _has_hump(series, series.changes(z), order):
            return found.doubted(_rise_and_drop(series))
        if not wobbles and last.low > clear and end.low > clear and end.slope > 0.7 * last.slope:
            return found.doubted(f"{found.reason}, but it grows at the rare end. Extend the sweep")
        return found.but(outcome=HOLDS)
    if min(plain.low, fitting[0].low, last.high, *(c.slope - 2 * c.error for c in fitting)) > guilty and _ends_highest(
        series
    ):
        if not clearly_below(last, fit(ends(body)[0], z, rate), 0.5, SHAPE_Z) or end.low > guilty:
            reason = f"{found.reason}: the scheme's law is exponentially far from the paths that matter"
            return found.but(outcome=FAILS, reason=reason)
    return found.doubted(f"{found.reason}. More draws or a wider sweep would settle it", body.positions)


def vanishing(series: Series, z: float, order: float) -> Finding:
    """Unlike growth, decay goes on out of the sample's sight: later points need only stay low."""
    margin = VANISHING_SLOPE * min(1, order / 2)
    if math.inf not in series.x and too_narrow(series):
        return narrow(series)
    ys = [value.y for value in series.values]
    zero = next((place for place in range(len(ys)) if all(y == -math.inf for y in ys[place:])), len(ys))
    seen = series.visible(z)
    seen = seen.take([place for place in range(len(seen)) if ys[place] > -math.inf])
    if too_narrow(seen):
        seen = series.take([place for place, v in enumerate(series.values) if v.trusted and v.y > -math.inf])
    blind = [series.positions[place] for place in series.untrusted]
    exact = series.values[0].n == math.inf
    if zero < len(ys) and (exact or too_narrow(seen)):
        if exact or zero == 0 or (not blind and max(ys[:zero]) < math.log(0.01)):
            reason = f"the variance is zero, to within rounding, from point {series.labels[zero]} on"
            return Finding(HOLDS, reason, frozenset(series.positions[zero : zero + (zero > 0)]))
    if too_narrow(seen):
        return undecided(f"too few draws carry {series.name}. Draw more, or add milder points", blind[:3])
    half = rarer_half(seen)
    line, (first, last) = fit(half, z, np.log), (fit(part, z, np.log) for part in ends(half))
    found = _sloped(INCONCLUSIVE, series, line, margin, "over the rarer half of the points that show it")
    later = [value for value, x in zip(series.values, series.x, strict=True) if x > seen.x[-1]]
    if last.high > margin and (line.low > margin or last.low > margin / 4):
        if clearly_below(last, first, 1.3, SHAPE_Z) and last.high < margin / 4:
            return found.doubted(f"{found.reason}, but it is steepening. Extend the sweep")
        reason = f"{found.reason}, and {last.slope:.3g} at its end: the relative error does not vanish"
        return found.but(outcome=FAILS, reason=reason, wants=blind[:1])
    if line.high > margin or last.high > margin / 2:
        return found.doubted(f"{found.reason}. More draws or a wider sweep would settle it", half.positions)
    if last.slope > 2 * margin and clearly_below(first, last, 1.25, SHAPE_Z):
        return found.doubted(f"{found.reason}, but it is flattening out. Extend the sweep")
    if any(not value.y < seen.values[-1].y + 1 for value in later):
        return found.doubted(f"{found.reason}, but rare draws lift it again further on. Draw more", blind)
    return found.but(outcome=HOLDS, wants=[series.positions[-1], *blind[:1]])


def _sloped(outcome: str, series: Series, line: Fit, margin: float, where: str) -> Finding:
    reason = f"the slope of ln {series.name} on ln x (x = -ln γ), {where}, is {line}, against {margin:.3g}"
    return Finding(
        outcome,
        reason,
        measure="slope",
        figure=line.slope,
        bounds=(line.low, line.high),
        threshold=margin,
        fitted=line.line,
    )


def _kept(before: Fit, after: Fit) -> float:
    """The share of a slope that is left further on, unless the moment is levelling off."""
    return float((after.middle / before.middle) ** -LEVELLING_RATE)


def _falls(before: Fit, after: Fit) -> bool:
    return clearly_below(after, before, _kept(before, after), SHAPE_Z)


def _oscillates(change: np.ndarray) -> bool:
    """Does it turn twice or more, as moments do on a lattice?"""
    steps = np.diag(change, 1)
    return bool(np.count_nonzero(np.diff(steps[steps != 0])) >= 2)


def _ends_highest(series: Series) -> bool:
    y = [value.y for value in series.values]
    return y[-1] > max(y[len(y) // 4 : (len(y) + 1) // 2])


def _has_hump(series: Series, change: np.ndarray, order: float) -> bool:
    """A rise, and then a drop by a quarter or more for each order above the first."""
    y = [value.y for value in series.values]
    peak = int(np.argmax(y))
    deep = y[peak] - min(y[peak:]) > 0.29 * (order - 1)
    return bool(deep and (change[:peak, peak] > 0).any() and (change[peak, peak:] < 0).any())


def _rise_and_drop(series: Series) -> str:
    return f"{series.name} rises and then drops, as when a rare path is no longer drawn. Add points around the peak"


def _goes_blind(seen: Series, x: float) -> bool:
    """Had the share of draws that carry the moment kept falling, would too few be left at x?"""
    before, last = (math.log(value.carriers / value.n) for value in seen.values[-2:])
    further = (x - seen.x[-1]) / max(seen.x[-1] - seen.x[-2], 1e-9)
    return last + (last - before) * further < math.log(ENOUGH / seen.values[-1].n)
