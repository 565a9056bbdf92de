"""Has the scheme got worse since a stored certificate? Its relative variance is compared point by point."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ris.certification.findings import Finding, curve
from ris.certification.points import Point, listed, quantile
from ris.certification.record import EXACT, HOLDS, SAMPLED, Figure, PlotSeries, Record, Row, finite
from ris.certification.series import SOLVER_NOISE, Series, Value, mean_work, variance_of
from ris.core.advice import Advice
from ris.core.logs import exp, log, show

WORSE = 1.5  # A relative variance may grow by this factor.
LOG_ROUNDING = math.log(SOLVER_NOISE)  # A smaller relative variance is the same as none.
OLD_DOUBT = 2.0  # A file that did not store a variance's error is taken to have so many times today's, at its own size.


class _Change(NamedTuple):
    """The logarithms of a point's figure now and in the baseline, and of bounds on their ratio."""

    point: Point
    now: Value
    then: Value
    low: float
    high: float
    counts_work: bool


def stored(value: Value) -> Figure | None:
    """A value as a certificate keeps it. An infinite one is no baseline, and is left out."""
    if not value.y < math.inf:
        return None
    return Figure(max(value.y, LOG_ROUNDING), finite(value.error) or 0.0, finite(value.effective_size))


def against(baseline: Record, points: Sequence[Point], alpha: float) -> Finding:
    """It fails only if some point is worse beyond chance. One that the baseline lacks is noted."""
    counts = Counter(row.label for row in baseline.points) + Counter(point.label for point in points)
    rows = {row.label: row for row in baseline.points if counts[row.label] == len(("then", "now"))}
    found = [_change(point, rows[point.label], alpha / len(points)) for point in points if point.label in rows]
    changes = [change for change in found if change]
    new = [point for point in points if all(point is not change.point for change in changes)]
    remark = f"the baseline has nothing to compare at point {listed(new)}" if new else ""
    if not changes:
        return Finding(HOLDS, remark, is_urgent=True)
    bar = math.log(WORSE)
    worst = max(changes, key=lambda change: (change.low > bar, change.now.y - change.then.y))
    factor, name = worst.now.y - worst.then.y, "relative variance" + " times the work" * worst.counts_work
    result = Finding(
        HOLDS,
        f"the {name} is {show(factor, 3)} times the baseline's at point {worst.point.label}",
        evidence=EXACT if all(change.low == change.high for change in changes) else SAMPLED,
        measure="factor",
        figure=exp(factor),
        bounds=(exp(worst.low), exp(worst.high)),
        threshold=WORSE,
        curves=_curves(changes, name),
    )
    if worst.low > bar:
        return result.refuted(Advice.NEW_BASELINE, reason=f"{result.reason}, and surely {show(worst.low, 3)} times")
    unseen = show(max(change.now.y - change.then.y - change.low for change in changes) + bar, 2)
    reason = ". ".join(
        filter(None, [f"{result.reason}, the worst. A factor of {unseen} would have been seen", remark.capitalize()])
    )
    # More draws help only where the baseline's own error leaves room for a refutation.
    wants = [c.point.position for c in changes if c.now.y - c.then.y > bar and c.now.error > c.then.error / 2]
    return result.but(reason=reason, wants=wants, is_urgent=bool(new))


def _change(point: Point, row: Row, alpha: float) -> _Change | None:
    now, z = variance_of(point), quantile(alpha)
    if not point.moments.hits and math.isnan(now.y):  # so few draws hit that m_2 is at least about this
        now = Value(log(point.moments.n / -math.log(alpha) - 1))
    if (then := _variance_in(row, now)) is None or math.isnan(now.y):
        return None
    now = replace(now, y=max(now.y, LOG_ROUNDING))
    # Draws that were too rare for the baseline's sample may have carried this much of its variance.
    slack = math.log1p(exp(log(-math.log(alpha) / then.n) - then.y))
    if counts_work := bool(row.work and point.moments.work and point.moments.work.mean):
        assert row.work
        now, then = now.times(mean_work(point.moments)), then.times(_value(row.work, row.n))
    reach = z * math.hypot(now.spread(z), then.spread(z))
    return _Change(point, now, then, now.y - then.y - reach - slack, now.y - then.y + reach, counts_work)


def _variance_in(row: Row, now: Value) -> Value | None:
    if row.variance:
        return _value(row.variance, row.n)
    if row.relative_error is None:
        return None
    # An older file has only the error of the mean. Its variance is taken to rest on the same share of the draws.
    share = now.effective_size / now.n if now.n < math.inf else row.effective_size**2 / row.n**2
    size = max(share * row.n / OLD_DOUBT**2, 1)
    return Value(max(log(row.n * row.relative_error**2), LOG_ROUNDING), size**-0.5, size, row.n)


def _value(figure: Figure, n: int) -> Value:
    return Value(figure.log_value, figure.error, *((figure.carriers, n) if figure.carriers is not None else ()))


def _curves(changes: list[_Change], name: str) -> tuple[PlotSeries, ...]:
    shown = {change.point: change for change in changes if change.point.rarity > 0}
    x, name = [point.rarity for point in shown], name.replace(" times the ", " × ")
    now = Series(name, x, [c.now for c in shown.values()], [p.position for p in shown], [p.label for p in shown])
    return curve(now, SAMPLED), curve(replace(now, values=[change.then for change in shown.values()]), "baseline")
