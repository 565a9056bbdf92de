"""The claims about moments, on exact evidence where the sampler has formulas and on its draws otherwise."""

import math
from collections.abc import Callable
from functools import partial

from ris.certification import series as of
from ris.certification import tails, trends
from ris.certification.anchors import Gap
from ris.certification.certificate import EXACT, FAILS, HOLDS, SAMPLED
from ris.certification.claims import STANDARDISED, WORK, Claim
from ris.certification.findings import Finding, undecided
from ris.certification.series import UNSEEN, Series, Value
from ris.certification.sweep import Point, listed

EFFICIENT = ("LE", "variance-LE", "work-LE")


class Sampled:
    """The moments of the draws alone."""

    def raw(self, point: Point, k: float) -> Value:
        return of.relative_moment(point.moments, k)

    def centred(self, point: Point, k: float) -> Value:
        return of.centred_moment(point.moments, k)

    def standardised(self, point: Point, k: float, z: float) -> Value:
        # A mean many standard errors off, though within tolerance, shows that unseen draws carry the variance.
        if point.anchor and point.moments.hits:
            gap = Gap.between(point.moments, point.anchor)
            if abs(gap.size) > gap.reach(z) + 1e-6:
                return UNSEEN
        return of.standardised_moment(point.moments, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Draws alone never show that."""
        return False


def on_draws(claim: Claim, points: list[Point], z: float, figures: Sampled) -> Finding:
    k, family = claim.order, claim.family
    if family in WORK and not all(point.moments.work for point in points):
        return undecided("the sampler reports no work: return ris.Draws with work")
    series = sampled_series(claim, points, z, figures)
    found = _trend(claim, series, z)
    found = found.but(
        curves=(series.curve(SAMPLED),), auditable=k > 1 and (not found.fails or len(series.visible(z)) < len(series))
    )
    if found.fails and not found.wants:
        return found
    rare = points[len(points) // 2 :]
    open_tails = [point for point in rare if k > 1 and not figures.tail_ends(point, k)]
    if open_tails and (infinite := tails.infinite_moment(points, k, z)):
        return infinite.showing(found).but(auditable=found.auditable)
    if found.holds and family in ("VRCM", "work-BRE") and k > 1:
        raw = on_draws(Claim("BRM", max(k, 1.1)) if family == "VRCM" else Claim("LE", k), points, z, figures)
        if not raw.holds:
            return raw.showing(found) if raw.fails else found.doubted(raw.reason, raw.wants)
    if heavy := [point for point in open_tails if point.moments.hits and not tails.is_light(point.moments, k)]:
        reason = f"the largest draws at point {listed(heavy)} do not show that E[Y^{k:g}] is finite. Draw more"
        more = {*found.wants, *(point.position for point in heavy)}
        return found.doubted(reason, more) if found.holds else found.but(wants=more if not found.fails else found.wants)
    return found


def sampled_series(claim: Claim, points: list[Point], z: float, figures: Sampled) -> Series:
    return _series(claim, points, figures.raw, figures.centred, lambda p: figures.standardised(p, claim.order, z))


def on_formulas(claim: Claim, points: list[Point], z: float) -> Finding | None:
    """None where the formulas cannot decide this kind of claim."""
    k, family = claim.order, claim.family
    needed = {1, k, *([2] if family in STANDARDISED else [])}
    if any(point.exact(order) is None for order in needed for point in points) or claim == Claim("VRCM", 1):
        return None
    if family in WORK and not all(point.moments.work for point in points):
        return None
    curves = (sampled_series(claim, points, z, Sampled()).curve(SAMPLED),)
    if infinite := [point for point in points if point.exact(k) == math.inf]:
        if points[-1] in infinite:
            reason = f"E[Y^{k:g}] is infinite at point {listed(infinite)}: the scheme undersamples a tail or a cycle"
            return Finding(FAILS, reason, evidence=EXACT, curves=curves)
        points = points[points.index(infinite[-1]) + 1 :]

    def standardised(point: Point) -> Value:
        top, variance = numerator(point), of.exact_excess(point, 2)
        return top.times(variance, -k / 2) if math.isfinite(top.y + variance.y) else UNSEEN

    numerator: Callable[[Point], Value] = partial(of.exact_excess, k=k)
    one_sided = False
    if family in STANDARDISED and _variance_falls(points):
        # m_k - 1 is of the order of the centred moment only while the variance does not vanish.
        if k != int(k) or any(point.exact(order) is None for order in range(2, int(k)) for point in points):
            return None
        numerator, one_sided = partial(of.exact_central, order=int(k)), k % 2 == 1
    series = _series(claim, points, of.exact_moment, of.exact_excess, standardised)
    found = _trend(claim, series, z).but(evidence=SAMPLED if family in WORK else EXACT)
    if not found.fails and (one_sided or (family in STANDARDISED and series.untrusted)):
        return None
    return found.but(curves=(series.curve(EXACT), *curves), wants=found.wants if family in WORK else ())


def _variance_falls(points: list[Point]) -> bool:
    variances = [of.exact_excess(point, 2).y for point in points[len(points) // 2 - 1 :]]
    return not variances[-1] > max(max(variances) - 0.2, math.log(1e-3))


def _series(
    claim: Claim,
    points: list[Point],
    raw: Callable[[Point, float], Value],
    centred: Callable[[Point, float], Value],
    standardised: Callable[[Point], Value],
) -> Series:
    k = claim.order
    if claim.family in STANDARDISED:
        return Series.of(f"E|Y - γ|^{k:g}/σ^{k:g}", points, standardised)
    if claim.family == "VRCM":
        return Series.of(
            f"E|Y/γ - 1|^{k:g}" if centred is not of.exact_excess else f"(m_{k:g} - 1)", points, lambda p: centred(p, k)
        )
    if claim.family == "work-BRE":
        return Series.of("work·σ²/γ²", points, lambda p: centred(p, 2).times(of.mean_work(p.moments)))
    if claim.family == "work-LE":
        return Series.of("work·m_2", points, lambda p: raw(p, 2).times(of.mean_work(p.moments)))
    return Series.of(f"m_{k:g}", points, lambda p: raw(p, k))


def _trend(claim: Claim, series: Series, z: float) -> Finding:
    k = claim.order / 2 if claim.family in STANDARDISED else claim.order
    if claim.family == "VRCM":
        return trends.vanishing(series, z, k) if series.x else trends.narrow(series)
    if any(value.y == -math.inf for value in series.values):  # work times a variance of zero
        return trends.vanishing(series, z, 0.0)
    if k == 1:
        blind = [series.positions[place] for place in series.untrusted]
        return undecided("too few draws hit. Draw more", blind) if blind else Finding(HOLDS, "it is 1 by definition")
    bounded = trends.along(series, z, partial(trends.bounded, order=k))
    if claim.family not in EFFICIENT or (bounded.holds and not bounded.wants):
        return bounded
    found = trends.along(series, z, partial(trends.subexponential, order=claim.order)).showing(bounded)
    return bounded if bounded.holds and not (found.holds or found.fails) else found
