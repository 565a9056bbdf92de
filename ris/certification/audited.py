"""What the audit does to a finding on a moment.

The claim is judged again, by its own rule, on the series that the audit has completed. A refutation then comes with a
witness: a draw that the sample missed. Figures that are too rough for a slope can still refute by their lower bounds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ris.audit.unseen import Joined, described
from ris.certification.claims import CENTRED, RAW, STANDARDISED, SUBEXPONENTIAL, VANISHING, Claim
from ris.certification.findings import Finding, guard, with_remark
from ris.certification.moments import Completed, Sampled, on_draws, sampled_series
from ris.certification.points import Point, listed, rarer_points
from ris.certification.record import FAILS, WITNESSED, PlotSeries, finite
from ris.certification.series import Series, centred_moment, mean_work, relative_moment
from ris.certification.tails import TAIL_INDEX
from ris.certification.trends import rise_and_drop, visible
from ris.core.advice import Advice
from ris.core.logs import LOG_SAFE, show

LEAST_GROWTH = 1.0  # Less growth in ln m_k could come from finding one of two like regions at the milder point.
ROUGH_RISE = 7.0  # This rise in ln m_k is more than an uneven search could make of a constant.
STEEPEST_POWER = 6  # A rough rise may be polynomial up to this power of x, for each order above the first.
AS_MUCH_AGAIN = 1.0  # Unseen mass is large if it is this share of the sample's moment.


@dataclass(frozen=True)
class _Find:
    """A point at which the audit's figure has replaced the sample's. The figures are logarithms, relative to γ."""

    point: Point
    joined: Joined
    estimate: float
    lower_bound: float

    @classmethod
    def at(cls, point: Point, figures: Completed) -> "_Find":
        joined = figures.replaced[point]
        unit = joined.k * point.rarity
        return cls(point, joined, joined.total + unit, joined.lower_bound(figures.alpha) + unit)

    def has_witness(self, k: float) -> bool:
        """Is there a draw to show for the moment of this order?"""
        return k in self.joined.tally.examples


def audited_moment(claim: Claim, points: Sequence[Point], sampled: Finding, alpha: float) -> Finding:
    """Unseen mass refutes a claim if it grows, and withholds it if it is large and cannot be shown to stay bounded."""
    if not sampled.auditable:
        return sampled
    if not any(point.tally for point in points):
        return with_remark(sampled, points, "")
    figures = Completed(points, alpha)
    points, found = _judged_again(claim, points, figures)
    finds = [_Find.at(point, figures) for point in points if point in figures.replaced]
    found = _asking_the_audit(found, finds)
    if finds:
        found = found.but(curves=(*sampled.curves, _lower_bounds(claim, finds, figures)), fitted=())
    refuted = _refutation(claim, points, found, finds)
    series = sampled_series(claim, points, figures)
    # A refutation may come from the milder points alone: on the completed series, or else on the sample's own.
    if found.fails:
        seen = len(series) if figures.lost else len(visible(series, figures.z))
    elif sampled.fails and not refuted and sampled.measure != TAIL_INDEX and series.can_lose_sight:
        seen = len(visible(sampled_series(claim, points, Sampled(alpha)), figures.z))
    else:
        return refuted or _short_of_refutation(claim, points, found, finds)
    result = refuted or _unwitnessed(claim, points, sampled, found, finds)
    if seen == len(series):
        return result
    if _is_followed_down(series, seen, finds):
        result = rise_and_drop(found, series)
    unmeasured = {at for at, value in zip(series.positions, series.values, strict=True) if not value.searched}
    return result.but(wants_tally=unmeasured)


def _judged_again(claim: Claim, points: Sequence[Point], figures: Completed) -> tuple[Sequence[Point], Finding]:
    """The points at which the search can be believed, and the finding on their completed series."""
    found = on_draws(claim, points, figures)
    places = [place for place, point in enumerate(points) if point in figures.replaced]
    if not places:
        return points, found
    last = places[-1]
    if last + 1 < len(points) and _passes_out_of_reach(figures.replaced[points[last]], points[last:], claim.order):
        figures.lost.update(points[last + 1 :])
    kept = [point for place, point in enumerate(points) if not _was_missed(place, points, figures)]
    if figures.lost or len(kept) < len(points):
        found = on_draws(claim, kept, figures)
    return kept, found


def _is_followed_down(series: Series, seen: int, finds: list[_Find]) -> bool:
    """Does the audit still find the rare draws beyond the points that were seen, and do they carry less there?"""
    found_at = {find.point.position for find in finds}
    later = [y for y, at in zip(series.y[seen:], series.positions[seen:], strict=True) if at in found_at]
    return bool(later) and max(later) < max(series.y[:seen], default=-math.inf)


def _unwitnessed(
    claim: Claim, points: Sequence[Point], sampled: Finding, found: Finding, finds: list[_Find]
) -> Finding:
    """One of the two findings fails, on the draws alone or on the completed series, but there is no draw to show."""
    if found.fails and not finds:
        return with_remark(found, points, "did not find its end") if found.auditable else found
    if sampled.fails:
        return sampled.showing(found).but(wants_tally=found.wants_tally)
    return _short_of_refutation(claim, points, found, finds)


def _asking_the_audit(found: Finding, finds: list[_Find]) -> Finding:
    """Where the audit's draws carry most of a moment, more of the sampler's own would not help."""
    beyond_draws = {find.point.position for find in finds if find.joined.tail > find.joined.body}
    return found.but(
        wants=found.wants - beyond_draws, wants_tally=found.wants & {find.point.position for find in finds}
    )


def _shown(finds: list[_Find], k: float) -> list[_Find]:
    return [find for find in finds if find.has_witness(k) and find.joined.k == k]


def _refutation(claim: Claim, points: Sequence[Point], found: Finding, finds: list[_Find]) -> Finding | None:
    k = claim.order
    if not (shown := _shown(finds, k)):
        return None
    rare = rarer_points(points)
    if 2 * sum(find.point in rare and k in find.joined.tally.search.diverging for find in shown) > len(rare):
        reason = f"E[Y^{k:g}] may be infinite: the further the audit pushes, the more of it the draws carry"
        return _witnessed(claim, Finding(FAILS, reason, curves=found.curves), shown[-1])
    if found.fails and found.measure != TAIL_INDEX and not search_may_be_uneven(claim, finds):
        return _witnessed(claim, found, shown[-1])
    if rise := _rough_rise(claim, points, finds):
        low, high = rise
        start = f"about {show(low.estimate, 2)} at point {low.point.label}"
        reason = f"it has grown from {start}, which is more than the claim allows"
        return _witnessed(claim, Finding(FAILS, reason, curves=found.curves), high)
    return None


def _short_of_refutation(claim: Claim, points: Sequence[Point], found: Finding, finds: list[_Find]) -> Finding:
    k, shown = claim.order, _shown(finds, claim.order)
    is_rough = not all(find.joined.is_measured for find in finds)
    if shown and (is_rough or not found.holds):
        worst = max(shown, key=lambda find: find.lower_bound - find.joined.sampled - k * find.point.rarity)
        if worst.joined.exceeds_sample(AS_MUCH_AGAIN):
            reason = f"{_bound(claim, worst)}. The sweep does not show whether that part grows"
            return found.doubted(reason, Advice.EXTEND_OR_MEND, found.wants).but(
                wants_tally=[find.point.position for find in finds]
            )
    if found.fails or (found.holds and is_rough):
        return found.objecting("that rests on draws of the audit that are too few", Advice.SETTLE)
    if found.holds and is_lost_at_its_height(points, finds):
        return found.doubted(
            f"{_bound(claim, finds[-1]) if finds[-1] in shown else 'unseen mass grows'}. It was not found after point "
            f"{finds[-1].point.label}, where it was greatest",
            Advice.FILL_IN,
        )
    if found.holds and (endless := [point for point in points[1:] if never_dies_away(point, k)]):
        return found.doubted(
            f"E[Y^{k:g}] may be infinite: at point {listed(endless)}, draws at the very edge of the audit's search "
            "still carry much of it",
            Advice.SHOW_TAIL,
        )
    if finds:
        return with_remark(
            found, points, f"found unseen mass at point {listed([find.point for find in finds])}, and it is counted"
        )
    return with_remark(found, points, "found no unseen mass that matters")


def _passes_out_of_reach(last_find: Joined, points: Sequence[Point], k: float) -> bool:
    """A region that moves out beyond what floats can show has not gone away. ``points`` begin at the last find."""
    if not (example := last_find.tally.examples.get(k)):
        return False
    further = points[1].rarity / points[0].rarity
    is_beyond = example.reach * math.sqrt(further) > 1 or abs(example.witness.log_y) * further > LOG_SAFE
    return is_beyond and last_find.exceeds_sample(AS_MUCH_AGAIN)


def _was_missed(place: int, points: Sequence[Point], figures: Completed) -> bool:
    """A point with no find, between two with large ones, tells of the search's luck and not of the moment."""

    def has_large(side: Sequence[Point]) -> bool:
        return any(figures.replaced[p].exceeds_sample(AS_MUCH_AGAIN) for p in side if p in figures.replaced)

    return points[place] not in figures.replaced and has_large(points[:place]) and has_large(points[place + 1 :])


@guard
def is_lost_at_its_height(points: Sequence[Point], finds: list[_Find]) -> bool:
    """Huge unseen mass that was still growing when it was last found has more likely been missed than gone away."""
    if len(finds) <= 1 or finds[-1].point is points[-1]:
        return False
    *_, before, last = finds
    return last.lower_bound > before.estimate and last.joined.exceeds_sample(math.exp(ROUGH_RISE))


@guard
def search_may_be_uneven(claim: Claim, finds: list[_Find]) -> bool:
    """Bounded mass that was found only at the rarest points, or more fully there, looks like growth."""
    *earlier, last = finds
    if not earlier or claim.kind.trend is VANISHING:
        return not earlier
    return not last.lower_bound > min(find.estimate for find in earlier) + LEAST_GROWTH


@guard
def never_dies_away(point: Point, k: float) -> bool:
    """A moment that diverges slowly is small as far as any search can go, but draws at the edge still carry it."""
    joined = point.joined(k)
    return joined is not None and joined.is_open_ended


def _rough_rise(claim: Claim, points: Sequence[Point], finds: list[_Find]) -> tuple[_Find, _Find] | None:
    """Figures too rough for a slope still refute, if a lower bound in the rarer half is far above the milder half."""
    rare = rarer_points(points)
    milder = [find for find in finds if find.point not in rare]
    rarer = [find for find in finds if find.point in rare and find.has_witness(claim.order)]
    if not milder or not rarer or finds[-1].point is not points[-1] or claim.kind.form is STANDARDISED:
        return None
    low, high = max(milder, key=lambda find: find.estimate), max(rarer, key=lambda find: find.lower_bound)
    power = STEEPEST_POWER * (claim.order - 1) if claim.kind.trend is SUBEXPONENTIAL else 0
    needed = low.estimate + ROUGH_RISE + power * math.log(high.point.rarity / low.point.rarity)
    if claim.kind.times_work:  # A moment may rise as fast as the work falls.
        needed += max(mean_work(low.point.moments).y - mean_work(high.point.moments).y, 0)
    return (low, high) if high.lower_bound >= needed and finds[-1].lower_bound >= low.estimate else None


def _witnessed(claim: Claim, found: Finding, find: _Find) -> Finding:
    witness = find.joined.tally.examples[claim.order].witness
    reason = f"{_bound(claim, find)}. With such draws counted, {found.reason}"
    if witness.n > 1:
        reason += f". The sampler cannot make one draw alone, so replay it with n = {witness.n}"
    return found.refuted(
        Advice.REPLAY_WITNESS, reason=reason, evidence=WITNESSED, witness=witness, wants=(), wants_tally=()
    )


def _bound(claim: Claim, find: _Find) -> str:
    k, point = claim.order, find.point
    form, moment = (RAW, relative_moment) if claim.kind.form is RAW else (CENTRED, centred_moment)
    name, seen = form.value.format(k=k), moment(point.moments, k).y
    sample = "" if math.isnan(seen) else f", where the sample shows {show(seen, 3)}"
    return (
        f"at point {point.label}, {name} is at least {show(find.lower_bound, 3)}{sample}. The audit found the "
        f"draws that carry it where {described(find.joined.tally, k, -point.rarity, 'γ')}"
    )


def _lower_bounds(claim: Claim, finds: list[_Find], figures: Completed) -> PlotSeries:
    """The lower bounds, on the scale of the claim's own series."""
    series = sampled_series(claim, [find.point for find in finds], figures)
    slack = {find.point.position: find.estimate - find.lower_bound for find in finds}
    y = (finite(y - slack[position]) for y, position in zip(series.y, series.positions, strict=True))
    return PlotSeries(f"bound {series.name}", tuple(series.x), tuple(y))
