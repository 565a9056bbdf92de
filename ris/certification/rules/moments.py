"""The claims about moments: which series each is about, and which rule judges that series."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from ris.certification.claims import EFFICIENT, STANDARDISED, WORK, Claim
from ris.certification.evidence.figures import Sampled
from ris.certification.evidence.formulas import exact_central, exact_excess, exact_moment
from ris.certification.evidence.points import Point, listed, rarer_points
from ris.certification.evidence.sampled import mean_work
from ris.certification.evidence.series import UNSEEN, Series, Value
from ris.certification.guards import guard
from ris.certification.record.verdicts import EXACT, FAILS, HOLDS, SAMPLED
from ris.certification.rules.bounded import bounded
from ris.certification.rules.efficient import subexponential
from ris.certification.rules.findings import Finding, curve, undecided
from ris.certification.rules.shapes import along, narrow, visible
from ris.certification.rules.tails import infinite_moment, tail_may_be_heavy
from ris.certification.rules.vanishing import vanishing
from ris.core.advice import Advice

LEAST_RESOLVED = 1.1  # the lowest order above 1 that a sweep can tell from 1
FALL, TINY = 0.2, math.log(1e-3)  # in ln of the relative variance: a fall of that much, or a value below that

Moment = Callable[[Point, float], Value]


def on_draws(claim: Claim, points: Sequence[Point], figures: Sampled) -> Finding:
    """Judge the claim's series, and then what the largest draws say of it."""
    if claim.family in WORK and not _report_work(points):
        return undecided("the sampler reports no work", Advice.GIVE_WORK)
    series = sampled_series(claim, points, figures)
    found = _trend(claim, series, figures.z).but(curves=(curve(series, SAMPLED),))
    if claim.order == 1:
        return found
    found = found.but(auditable=not found.fails or len(visible(series, figures.z)) < len(series))
    return found if found.fails_for_good else _with_tails(claim, points, figures, found)


def _with_tails(claim: Claim, points: Sequence[Point], figures: Sampled, found: Finding) -> Finding:
    k = claim.order
    rare = rarer_points(points)
    open_tails = [point for point in rare if not figures.tail_ends(point, k)]
    if 2 * len(open_tails) > len(rare) and (infinite := infinite_moment(points, k, figures.z)):
        return infinite.showing(found).but(auditable=found.auditable)
    if found.holds and (weaker := _implied(claim)) and not (raw := on_draws(weaker, points, figures)).holds:
        return raw.showing(found) if raw.fails else found.doubted(raw.reason, raw.advice, raw.wants)
    heavy = [point for point in open_tails if point.moments.hits and tail_may_be_heavy(point.moments, k)]
    if not heavy or found.fails:
        return found
    more = {*found.wants, *(point.position for point in heavy)}
    reason = f"the largest draws at point {listed(heavy)} do not show that E[Y^{k:g}] is finite"
    return found.doubted(reason, Advice.SHOW_TAIL, more) if found.holds else found.but(wants=more)


def _implied(claim: Claim) -> Claim | None:
    """A claim about a centred moment holds only with this one about the plain moment, whose rule has more guards."""
    if claim.family == "VRCM":
        return Claim("BRM", max(claim.order, LEAST_RESOLVED))
    return Claim("LE", claim.order) if claim.family == "work-BRE" else None


def sampled_series(claim: Claim, points: Sequence[Point], figures: Sampled) -> Series:
    """The claim's series, from the draws."""
    return _series(claim, points, (figures.raw, figures.centred, figures.standardised), f"E|Y/γ - 1|^{claim.order:g}")


def on_formulas(claim: Claim, points: Sequence[Point], figures: Sampled) -> Finding | None:
    """Judge the claim's series from the sampler's ``log_moment``. None where that cannot decide this kind of claim."""
    k, family = claim.order, claim.family
    if not _has_formulas(claim, points):
        return None
    sampled = curve(sampled_series(claim, points, figures), SAMPLED)
    if infinite := [point for point in points if point.exact(k) == math.inf]:
        if points[-1] in infinite:
            reason = f"E[Y^{k:g}] is infinite at point {listed(infinite)}: the scheme undersamples a tail or a cycle"
            return Finding(FAILS, reason, evidence=EXACT, curves=(sampled,), advice=Advice.HEAVIER_TAIL)
        points = points[points.index(infinite[-1]) + 1 :]
    numerator: Moment = exact_excess
    can_only_refute = False
    if family in STANDARDISED and variance_vanishes(points):
        if k != int(k) or not _know(points, range(2, int(k))):
            return None
        numerator = exact_central
        can_only_refute = k % 2 == 1  # an odd centred moment may cancel where the absolute one does not
    moments = exact_moment, exact_excess, partial(_exact_standardised, numerator)
    series = _series(claim, points, moments, f"(m_{k:g} - 1)")
    found = _trend(claim, series, figures.z).but(curves=(curve(series, EXACT), sampled))
    if not found.fails and (can_only_refute or (family in STANDARDISED and series.untrusted)):
        return None
    return found if family in WORK else found.but(evidence=EXACT, wants=())  # work is always sampled


def _has_formulas(claim: Claim, points: Sequence[Point]) -> bool:
    needed = {1, claim.order, *([2] if claim.family in STANDARDISED else [])}
    return _know(points, needed) and claim != Claim("VRCM", 1) and (claim.family not in WORK or _report_work(points))


def _know(points: Sequence[Point], orders: set[float] | range) -> bool:
    return all(point.exact(order) is not None for order in orders for point in points)


def _report_work(points: Sequence[Point]) -> bool:
    return all(point.moments.work for point in points)


def _exact_standardised(numerator: Moment, point: Point, k: float) -> Value:
    top, variance = numerator(point, k), exact_excess(point, 2)
    return top.times(variance, -k / 2) if math.isfinite(top.y + variance.y) else UNSEEN


@guard
def variance_vanishes(points: Sequence[Point]) -> bool:
    """m_k - 1 is of the order of the centred moment only while the variance does not vanish."""
    variances = [exact_excess(point, 2).y for point in points[len(points) // 2 - 1 :]]
    return not variances[-1] > max(max(variances) - FALL, TINY)


def _series(claim: Claim, points: Sequence[Point], moments: tuple[Moment, Moment, Moment], centred_name: str) -> Series:
    raw, centred, standardised = moments
    k = claim.order
    if claim.family in STANDARDISED:
        return Series.of(f"E|Y - γ|^{k:g}/σ^{k:g}", points, lambda p: standardised(p, k))
    if claim.family == "VRCM":
        return Series.of(centred_name, points, lambda p: centred(p, k))
    if claim.family == "work-BRE":
        return Series.of("work·σ²/γ²", points, lambda p: centred(p, 2).times(mean_work(p.moments)))
    if claim.family == "work-LE":
        return Series.of("work·m_2", points, lambda p: raw(p, 2).times(mean_work(p.moments)))
    return Series.of(f"m_{k:g}", points, lambda p: raw(p, k))


def _trend(claim: Claim, series: Series, z: float) -> Finding:
    k = claim.order / 2 if claim.family in STANDARDISED else claim.order
    if claim.family == "VRCM":
        return vanishing(series, z, k) if series.x else narrow(series)
    if -math.inf in series.y:  # work times a variance of zero
        return vanishing(series, z, 0.0)
    if k == 1:
        if series.blind:
            return undecided("too few draws hit", Advice.MILDER_POINTS, series.blind)
        return Finding(HOLDS, "it is 1 by definition")
    strong = along(series, z, partial(bounded, order=k))
    if claim.family not in EFFICIENT or (strong.holds and not strong.wants):
        return strong
    weak = along(series, z, partial(subexponential, order=claim.order)).showing(strong)
    return strong if strong.holds and not (weak.holds or weak.fails) else weak
