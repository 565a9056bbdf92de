"""Verdicts from a scheme's orders in ε."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ris.audit.unseen import MATERIAL, Joined
from ris.certification.claims import EFFICIENT, MOMENTS, STANDARDISED, WORK, Claim
from ris.certification.findings import Finding, curve, guard, undecided
from ris.certification.growth import bounded, subexponential, vanishing
from ris.certification.points import Gap, Point, listed, quantile, rarer_points
from ris.certification.record import EXACT, FAILS, HOLDS, PROVED, SAMPLED
from ris.certification.series import (
    UNSEEN,
    Series,
    Value,
    centred_moment,
    exact_central,
    exact_excess,
    exact_moment,
    mean_work,
    relative_moment,
    standardised_moment,
)
from ris.certification.tails import infinite_moment, tail_may_be_heavy
from ris.certification.trends import along, narrow, visible
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import show
from ris.core.protocols import Provable, Term

# The moments that a claim is judged on: those of the draws, or those that the audit has completed.

SAME = 1e-6  # a relative difference that rounding can explain


class Sampled:
    """The moments of the draws alone."""

    def __init__(self, alpha: float) -> None:
        self.z = quantile(alpha)

    def raw(self, point: Point, k: float) -> Value:
        """m_k."""
        return relative_moment(point.moments, k)

    def centred(self, point: Point, k: float) -> Value:
        """E|Y/γ - 1|^k."""
        return centred_moment(point.moments, k)

    def standardised(self, point: Point, k: float) -> Value:
        """E|Y - γ|^k/σ^k."""
        return UNSEEN if variance_is_unseen(point, self.z) else standardised_moment(point.moments, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Is it known that the tail of Y^k dies away? Draws alone never show that."""
        return False


@guard
def variance_is_unseen(point: Point, z: float) -> bool:
    """A mean that is many standard errors off, though within tolerance, shows that unseen draws carry the variance."""
    if not (point.anchor and point.moments.hits):
        return False
    gap = Gap.between(point.moments, point.anchor)
    return abs(gap.size) > gap.reach(z) + SAME


class Completed(Sampled):
    """The moments of the draws, with the audit's figures where those are better."""

    def __init__(self, points: Sequence[Point], alpha: float) -> None:
        super().__init__(alpha)
        self.replaced: dict[Point, Joined] = {}  # for the highest order that has been asked for
        self.lost: set[Point] = set()  # these count as unseen
        self._alpha = alpha / len(points)

    def raw(self, point: Point, k: float) -> Value:
        """m_k."""
        return self._replacing(point, point.joined(k)) or _marked(super().raw(point, k), point.joined(k))

    def centred(self, point: Point, k: float) -> Value:
        """E|Y/γ - 1|^k."""
        joined = point.joined(k, centred=True)
        return self._replacing(point, joined) or _marked(super().centred(point, k), joined)

    def standardised(self, point: Point, k: float) -> Value:
        """E|Y - γ|^k/σ^k."""
        top = self._replacing(point, point.joined(k, centred=True))
        return top.times(self.centred(point, 2), -k / 2) if top else super().standardised(point, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Did the search get as far as the sample's largest draw, and did the weight of what it met there die away?"""
        if not (joined := point.joined(k)):
            return False
        got_there = joined.tally.search.largest >= point.moments.shift - SAME
        return got_there and not joined.is_open_ended and joined.carriers >= ENOUGH

    def estimate(self, point: Point) -> float:
        """ln of a replaced moment, relative to γ."""
        return self.replaced[point].total + self.replaced[point].k * point.rarity

    def floor(self, point: Point) -> float:
        """ln of the lower bound on a replaced moment, relative to γ."""
        return self.replaced[point].floor(self._alpha) + self.replaced[point].k * point.rarity

    def _replacing(self, point: Point, joined: Joined | None) -> Value | None:
        """The audit's figure, where the sample's is shown to be too low or too few draws carry it."""
        if point in self.lost:
            return UNSEEN
        if joined is None:
            return None
        is_thin = point.moments.effective_size_of(joined.k, joined.centred) < ENOUGH
        if not (joined.exceeds_sample(MATERIAL) or (is_thin and joined.is_measured)):
            return None
        if point not in self.replaced or self.replaced[point].k < joined.k:
            self.replaced[point] = joined
        y = joined.total + joined.k * point.rarity
        if joined.carriers >= ENOUGH:
            return Value(y, joined.error, joined.carriers, point.moments.n, joined.is_measured)
        # Few draws carry it, so that only its distance from the floor says how far it can be believed.
        return Value(y, max((joined.total - joined.floor(self._alpha)) / self.z, joined.error), ENOUGH, point.moments.n)


def _marked(value: Value, joined: Joined | None) -> Value:
    return replace(value, searched=joined is not None and joined.is_measured)


# The claims about moments: which series each is about, and which rule judges that series.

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


SAME_ORDER = 1e-9
JUST_ABOVE = 1e-4  # stands for "some order above", in AGEM and AGEV


def prove(scheme: Provable, claim: Claim) -> Finding | None:
    """Moments are powers of ε here, so LE and BRM are the same property. None where there is no proof."""
    truth = scheme.truth_term()
    if truth is None or not SAME_ORDER < truth.order < math.inf:
        return None

    def relative(k: float) -> Term | None:
        term = scheme.moment_term(k)
        return term and Term(term.order - k * truth.order, term.log_constant - k * truth.log_constant, term.culprit)

    k = {"AGEM": 1 + JUST_ABOVE, "AGEV": 2 + JUST_ABOVE}.get(claim.family, claim.order)
    if claim.family not in (*MOMENTS, *STANDARDISED, "AGEM") or k == 1 or (moment := relative(k)) is None:
        return None
    name = f"m_{k:g}"
    if claim.family in STANDARDISED and moment.order > -math.inf:
        variance = relative(2)
        if variance is None or (variance.order > -SAME_ORDER and variance.log_constant < SAME_ORDER):
            return None  # the variance vanishes, and leading terms do not say how fast
        order = moment.order - k / 2 * variance.order
        reason = f"the standardised moment of order {k:g} is of order ε^{_tidy(order):g}"
    elif moment.order == -math.inf:
        order, reason = moment.order, f"E[Y^{k:g}] is infinite for small ε"
    else:
        order, reason = moment.order, f"γ ~ {_shown(truth)} and {name} ~ {_shown(moment)}"
    holds = order > -SAME_ORDER and (claim.family != "VRCM" or moment.log_constant < SAME_ORDER)
    if not holds and moment.culprit:
        reason += f". The cause is {moment.culprit}"
    found = Finding(HOLDS if holds else FAILS, reason, evidence=PROVED, advice=Advice.REWEIGH_PATH)
    if claim.family == "VRCM" and order > -SAME_ORDER:
        return found.but(measure=f"limit of {name}", figure=math.exp(min(moment.log_constant, 700)), threshold=1.0)
    return found.but(measure="order in ε", figure=_tidy(order), threshold=0.0)


def _tidy(order: float) -> float:
    return round(order, 9) + 0.0


def _shown(term: Term) -> str:
    return show(term.log_constant, 6) + (f"·ε^{_tidy(term.order):g}" if abs(term.order) > SAME_ORDER else "")
