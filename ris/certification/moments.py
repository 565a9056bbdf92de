"""The claims about moments: which series each is about, and which rule judges it.

The series comes from the draws, from the draws as the audit has completed them, or from the sampler's formulas. A
scheme that knows its orders in ε needs no series, and gets a proof.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ris.audit.unseen import MATERIAL, Joined
from ris.certification.claims import BOUNDED, CENTRED, LEAST_RESOLVED, RAW, STANDARDISED, VANISHING, Claim, MomentForm
from ris.certification.findings import Finding, curve, guard, undecided
from ris.certification.growth import bounded, subexponential, vanishing
from ris.certification.points import NEGLIGIBLE, Gap, Point, listed, quantile, rarer_points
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
from ris.certification.trends import along, rarer_half, visible
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import LOG_SAFE, show
from ris.core.protocols import Provable, Term

FALL = 0.2  # A relative variance may vanish if its logarithm falls by this much over the rarer half.
TINY = math.log(1e-3)  # A relative variance below this may have vanished already.
JUST_ABOVE = 1e-4  # In a proof, this step stands for "some order above".

Moment = Callable[[Point, float, MomentForm], Value]


class Sampled:
    """The moments of the draws alone."""

    def __init__(self, alpha: float) -> None:
        self.z = quantile(alpha)

    def moment(self, point: Point, k: float, form: MomentForm) -> Value:
        """The moment of this order and form."""
        if form is STANDARDISED:
            return UNSEEN if variance_is_unseen(point, self.z) else standardised_moment(point.moments, k)
        return (relative_moment if form is RAW else centred_moment)(point.moments, k)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Is it known that the tail of Y^k dies away? Draws alone never show that."""
        return False


@guard
def variance_is_unseen(point: Point, z: float) -> bool:
    """A mean that is many standard errors off, though within tolerance, shows that unseen draws carry the variance."""
    if not (point.anchor and point.moments.hits):
        return False
    gap = Gap.between(point.moments, point.anchor)
    return abs(gap.size) > gap.reach(z) + NEGLIGIBLE


class Completed(Sampled):
    """The moments of the draws, with the audit's figures where those are better."""

    def __init__(self, points: Sequence[Point], alpha: float) -> None:
        super().__init__(alpha)
        self.replaced: dict[Point, Joined] = {}  # for the highest order that has been asked for
        self.lost: set[Point] = set()  # these count as unseen
        self.alpha = alpha / len(points)  # of each lower bound

    def moment(self, point: Point, k: float, form: MomentForm) -> Value:
        """The moment of this order and form."""
        joined = point.joined(k, centred=form is not RAW)
        better = self._replacing(point, joined)
        if form is STANDARDISED:
            return better.times(self.moment(point, 2, CENTRED), -k / 2) if better else super().moment(point, k, form)
        return better or replace(super().moment(point, k, form), searched=joined is not None and joined.is_measured)

    def tail_ends(self, point: Point, k: float) -> bool:
        """Did the search get as far as the sample's largest draw, and did the weight of what it met there die away?"""
        if not (joined := point.joined(k)):
            return False
        got_there = joined.tally.search.largest >= point.moments.shift - NEGLIGIBLE
        return got_there and not joined.is_open_ended and joined.effective_size >= ENOUGH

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
        if joined.effective_size >= ENOUGH:
            return Value(y, joined.error, joined.effective_size, point.moments.n, joined.is_measured)
        # Few draws carry it, so that only its distance from the lower bound says how far it can be believed.
        return Value(
            y, max((joined.total - joined.lower_bound(self.alpha)) / self.z, joined.error), ENOUGH, point.moments.n
        )


def on_draws(claim: Claim, points: Sequence[Point], figures: Sampled) -> Finding:
    """Judge the claim's series, and then what the largest draws say of it."""
    if claim.kind.times_work and not _report_work(points):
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
    if (
        found.holds
        and (weaker := _implied(claim, points, figures.z))
        and not (raw := on_draws(weaker, points, figures)).holds
    ):
        return raw.showing(found) if raw.fails else found.doubted(raw.reason, raw.advice, raw.wants)
    heavy = [point for point in open_tails if point.moments.hits and tail_may_be_heavy(point.moments, k)]
    if not heavy or found.fails:
        return found
    more = {*found.wants, *(point.position for point in heavy)}
    reason = f"the largest draws at point {listed(heavy)} do not show that E[Y^{k:g}] is finite"
    return found.doubted(reason, Advice.SHOW_TAIL, more) if found.holds else found.but(wants=more)


def _implied(claim: Claim, points: Sequence[Point], z: float) -> Claim | None:
    """A claim about a centred moment holds only with this one about the raw moment, whose rule has more guards.

    Work times m_2 is work times the relative variance, plus the work. So work-BRE implies LE if the work does not
    fall, and work-LE if it does.
    """
    if claim.kind.form is not CENTRED:
        return None
    if not claim.kind.times_work:
        return Claim("BRM", max(claim.order, LEAST_RESOLVED))
    work = rarer_half(Series.of("work", points, lambda point: mean_work(point.moments)))
    return Claim("work-LE" if work.changes(z)[0, -1] < 0 else "LE", claim.order)


def sampled_series(claim: Claim, points: Sequence[Point], figures: Sampled) -> Series:
    """The claim's series, from the draws."""
    return _series(claim, points, figures.moment, claim.kind.form.value)


def on_formulas(claim: Claim, points: Sequence[Point], figures: Sampled) -> Finding | None:
    """Judge the claim's series from the sampler's ``log_moment``. None where that cannot decide this kind of claim."""
    k, form = claim.order, claim.kind.form
    if not _has_formulas(claim, points):
        return None
    sampled = curve(sampled_series(claim, points, figures), SAMPLED)
    if infinite := [point for point in points if point.exact(k) == math.inf]:
        if points[-1] in infinite:
            reason = f"E[Y^{k:g}] is infinite at point {listed(infinite)}: the scheme undersamples a tail or a cycle"
            return Finding(FAILS, reason, evidence=EXACT, curves=(sampled,), advice=Advice.HEAVIER_TAIL)
        points = points[points.index(infinite[-1]) + 1 :]
    is_central = form is STANDARDISED and variance_vanishes(points)
    if is_central and (k != int(k) or not _know(points, range(2, int(k)))):
        return None
    moment = partial(_from_formulas, exact_central if is_central else exact_excess)
    series = _series(claim, points, moment, "(m_{k:g} - 1)" if form is CENTRED else form.value)
    found = _trend(claim, series, figures.z).but(curves=(curve(series, EXACT), sampled))
    can_only_refute = is_central and k % 2 == 1  # an odd centred moment may cancel where the absolute one does not
    if not found.fails and (can_only_refute or (form is STANDARDISED and series.untrusted)):
        return None
    return found if claim.kind.times_work else found.but(evidence=EXACT, wants=())  # work is always sampled


def _has_formulas(claim: Claim, points: Sequence[Point]) -> bool:
    """m_1 - 1 is 0 whatever the scheme, so it says nothing of the centred moment of order 1."""
    kind = claim.kind
    if (kind.form is CENTRED and claim.order == 1) or (kind.times_work and not _report_work(points)):
        return False
    return _know(points, {1, claim.order, *([2] if kind.form is STANDARDISED else [])})


def _know(points: Sequence[Point], orders: set[float] | range) -> bool:
    return all(point.exact(order) is not None for order in orders for point in points)


def _report_work(points: Sequence[Point]) -> bool:
    return all(point.moments.work for point in points)


def _from_formulas(centred: Callable[[Point, float], Value], point: Point, k: float, form: MomentForm) -> Value:
    """A moment in any form, where ``centred`` stands in for the absolute centred one."""
    if form is RAW:
        return exact_moment(point, k)
    top = centred(point, k)
    if form is CENTRED:
        return top
    variance = exact_excess(point, 2)
    return top.times(variance, -k / 2) if math.isfinite(top.y + variance.y) else UNSEEN


@guard
def variance_vanishes(points: Sequence[Point]) -> bool:
    """m_k - 1 is of the order of the centred moment only while the variance does not vanish."""
    variances = [exact_excess(point, 2).y for point in points[len(points) // 2 - 1 :]]
    return not variances[-1] > max(max(variances) - FALL, TINY)


def _series(claim: Claim, points: Sequence[Point], moment: Moment, name: str) -> Series:
    k, form = claim.order, claim.kind.form
    if claim.kind.times_work:
        name = "σ²/γ²" if (form, k) == (CENTRED, 2) else name.format(k=k)
        return Series.of(f"work·{name}", points, lambda p: moment(p, k, form).times(mean_work(p.moments)))
    return Series.of(name.format(k=k), points, lambda p: moment(p, k, form))


def _trend(claim: Claim, series: Series, z: float) -> Finding:
    k = claim.order / 2 if claim.kind.form is STANDARDISED else claim.order
    if claim.kind.trend is VANISHING:
        return vanishing(series, z, k)
    if -math.inf in series.y:  # work times a variance of zero
        return vanishing(series, z, 0.0)
    if k == 1:
        if series.blind:
            return undecided("too few draws hit", Advice.MILDER_POINTS, series.blind)
        return Finding(HOLDS, "it is 1 by definition")
    strong = along(series, z, partial(bounded, order=k))
    if claim.kind.trend is BOUNDED or (strong.holds and not strong.wants):
        return strong
    weak = along(series, z, partial(subexponential, order=claim.order)).showing(strong)
    return strong if strong.holds and not weak.is_decided else weak


# Proofs, from a scheme's orders in ε.


def prove(scheme: Provable, claim: Claim) -> Finding | None:
    """Moments are powers of ε here, so LE and BRM are the same property. None where there is no proof."""
    truth = scheme.truth_term()
    if truth is None or not ROUNDING < truth.order < math.inf:
        return None

    def relative(k: float) -> Term | None:
        term = scheme.moment_term(k)
        return term and Term(term.order - k * truth.order, term.log_constant - k * truth.log_constant, term.culprit)

    kind = claim.kind
    k = kind.just_above + JUST_ABOVE if kind.just_above else claim.order
    if kind.times_work or k <= 1 or (moment := relative(k)) is None:
        return None
    name = f"m_{k:g}"
    if kind.form is STANDARDISED and moment.order > -math.inf:
        variance = relative(2)
        if variance is None or (variance.order > -ROUNDING and variance.log_constant < ROUNDING):
            return None  # the variance vanishes, and leading terms do not say how fast
        order = moment.order - k / 2 * variance.order
        reason = f"the standardised moment of order {k:g} is of order ε^{_tidy(order):g}"
    elif moment.order == -math.inf:
        order, reason = moment.order, f"E[Y^{k:g}] is infinite for small ε"
    else:
        order, reason = moment.order, f"γ ~ {_shown(truth)} and {name} ~ {_shown(moment)}"
    holds = order > -ROUNDING and (kind.trend is not VANISHING or moment.log_constant < ROUNDING)
    if not holds and moment.culprit:
        reason += f". The cause is {moment.culprit}"
    found = Finding(HOLDS if holds else FAILS, reason, evidence=PROVED, advice=Advice.REWEIGH_PATH)
    if kind.trend is VANISHING and order > -ROUNDING:
        return found.but(measure=f"limit of {name}", figure=math.exp(min(moment.log_constant, LOG_SAFE)), threshold=1.0)
    return found.but(measure="order in ε", figure=_tidy(order), threshold=0.0)


def _tidy(order: float) -> float:
    return round(order, 9) + 0.0


def _shown(term: Term) -> str:
    return show(term.log_constant, 6) + (f"·ε^{_tidy(term.order):g}" if abs(term.order) > ROUNDING else "")
