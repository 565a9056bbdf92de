"""What the audit's findings do to a verdict from the draws."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ris.certification import anchors, moments
from ris.certification.anchors import Gap
from ris.certification.certificate import FAILS, WITNESSED, Curve
from ris.certification.claims import STANDARDISED, Claim
from ris.certification.findings import Finding, finite, quantile, undecided
from ris.certification.series import UNSEEN, Value, centred_moment, relative_moment
from ris.certification.sweep import Point, listed
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, show
from ris.latent.unseen import WELL_CARRIED, Joined, described

MATERIAL = 0.05  # the share of a moment that the sample must lack for the audit's figure to replace its own
FOUND_SHARE = 0.02  # of the missing mean, or of the estimate: once so much is found, the rest may be out there too
LEAST_GROWTH = 1.0  # in ln m_k: less could come from finding one of two like regions at the milder point
ROUGH_RISE = 7.0  # in ln m_k: more than an uneven search could make of a constant
STEEPEST_POWER = 6  # of x, for each order above the first: a rough rise that is no faster could be polynomial
LARGEST_LOG = 700.0  # of a float


def mean(points: list[Point], sampled: Finding, alpha: float) -> Finding:
    """A sample that falls short of its anchor shows no bias if the audit has found where the rest lies."""
    joined = {point: Joined(point.moments, point.tally, 1) for point in points if point.tally and point.anchor}
    if excess := _excess(joined, alpha):
        return excess
    if not sampled.auditable:
        return sampled
    found = [point for point, both in joined.items() if _explains_shortfall(point, both)]
    if sampled.fails and not found:
        return _with_remark(sampled, points, "did not find the missing mass")
    poor = {point for point in joined if point.moments.effective_size < WELL_CARRIED}
    gaps = {
        point: _gap(point, both)
        for point, both in joined.items()
        if both.exceeds_sample(anchors.TOLERANCE)
        or (point in poor and both.is_measured and both.error < point.moments.relative_error)
    }
    completed = anchors.agreement(points, alpha, gaps)
    is_signed = any(point.moments.signed or joined[point].tally.negative.any() for point in gaps)
    growing = frozenset(
        point.position for point in {*gaps, *poor} if not completed.holds or point.position in completed.wants
    )
    wants = completed.wants - {point.position for point in gaps if joined[point].tail > joined[point].body}
    if not found:
        counted = completed.but(reason=f"with the audit's draws at point {listed([*gaps])}, {completed.reason}")
        return (counted if gaps and completed.holds and not is_signed else sampled).but(wants_tally=growing)
    point = max(found, key=lambda point: joined[point].total - joined[point].sampled)
    assert point.anchor is not None
    ratio, whole = (show(value - point.anchor.log_value, 3) for value in (joined[point].sampled, joined[point].total))
    reason = (
        f"the scheme is inefficient, {_bias_words(completed)}. At point "
        f"{point.label} its draws give {ratio} times the {point.anchor.kind}, and {whole} times with the mass that "
        f"the audit found where {described(joined[point].tally, 1, point.anchor.log_value, 'γ')}"
    )
    if completed.holds and not is_signed:
        return completed.but(
            reason=f"{reason}. With that mass, {completed.reason}", wants=wants, wants_tally=growing, lacking=True
        )
    return undecided(reason, wants).but(wants_tally=growing, lacking=True)


def _bias_words(completed: Finding) -> str:
    if completed.fails:
        return "and more of its mean may lie where neither the sample nor the audit has been"
    return "not biased" if completed.holds else "not biased, as far as can be told"


def _excess(joined: dict[Point, Joined], alpha: float) -> Finding | None:
    """Mass that the audit finds can also show that the mean is too high, if no draw is negative."""
    for point, both in reversed(joined.items()):
        anchor, moments = point.anchor, point.moments
        if anchor is None or moments.signed or both.tally.negative.any() or 1 not in both.tally.examples:
            continue
        doubt = quantile(alpha / len(joined)) * math.hypot(anchor.error, min(moments.relative_error, 1))
        if (
            both.exceeds_sample(MATERIAL)
            and (over := both.floor(alpha / len(joined)) - anchor.log_value) > MATERIAL + doubt
        ):
            reason = (
                f"the scheme is biased: at point {point.label} its mean is at least {show(over, 3)} times the "
                f"{anchor.kind}. The audit found the excess where {described(both.tally, 1, anchor.log_value, 'γ')}"
            )
            return Finding(FAILS, reason, evidence=WITNESSED, witness=both.tally.examples[1].witness)
    return None


def _explains_shortfall(point: Point, joined: Joined) -> bool:
    assert point.anchor is not None
    shortfall = exp(point.anchor.log_value - joined.sampled) - 1
    share = FOUND_SHARE * min(max(shortfall, anchors.TOLERANCE), 1)
    is_short = shortfall > 3 * point.moments.relative_error or point.moments.effective_size < ENOUGH
    return is_short and joined.exceeds_sample(share) and 1 in joined.tally.examples


def _gap(point: Point, joined: Joined) -> Gap:
    assert point.anchor is not None
    ratio = min(exp(joined.total - point.anchor.log_value), 1e100)
    error = math.hypot(ratio * joined.error, max(ratio, 1) * point.anchor.error)
    return Gap(ratio - 1, error, 1.5 / math.sqrt(joined.carriers), point.moments.n, joined.carriers)


def _replaces(joined: Joined, share: float = MATERIAL) -> bool:
    """The audit's figure counts where the sample's is shown to be too low, or where too few draws carry that."""
    sample = joined.moments
    few = (
        sample.effective_size
        if joined.k == 1 and not joined.centred
        else sample.effective_size_of(joined.k, joined.centred)
    ) < ENOUGH
    return joined.exceeds_sample(share) or (few and joined.is_measured)


class Completed(moments.Sampled):
    """The moments of the draws, with the audit's figures where those are better."""

    def __init__(self, points: Sequence[Point], alpha: float) -> None:
        self.alpha, self.z = alpha / len(points), quantile(alpha)
        self.replaced: dict[Point, Joined] = {}  # for the highest order that has been asked for
        self._lost: set[Point] = set()

    def raw(self, point: Point, k: float) -> Value:
        return self._value(point, k, centred=False) or self._marked(relative_moment(point.moments, k), point, k, False)

    def centred(self, point: Point, k: float) -> Value:
        return self._value(point, k, centred=True) or self._marked(centred_moment(point.moments, k), point, k, True)

    def standardised(self, point: Point, k: float, z: float) -> Value:
        top = self._value(point, k, centred=True)
        return top.times(self.centred(point, 2), -k / 2) if top else super().standardised(point, k, z)

    def tail_ends(self, point: Point, k: float) -> bool:
        """The search got beyond the sample's largest draw, and the weight of what it met there died away."""
        if point.tally is None:
            return False
        joined = Joined(point.moments, point.tally, k)
        return (
            point.tally.search.largest >= point.moments.shift - 1e-6
            and not joined.is_open_ended
            and joined.carriers >= ENOUGH
        )

    def lose(self, points: Sequence[Point]) -> None:
        """Count these points as unseen."""
        self._lost.update(points)

    def _marked(self, value: Value, point: Point, k: float, centred: bool) -> Value:
        return replace(
            value, searched=point.tally is not None and Joined(point.moments, point.tally, k, centred).is_measured
        )

    def _value(self, point: Point, k: float, centred: bool) -> Value | None:
        if point in self._lost:
            return UNSEEN
        if point.tally is None or not _replaces(joined := Joined(point.moments, point.tally, k, centred)):
            return None
        if point not in self.replaced or self.replaced[point].k < k:
            self.replaced[point] = joined
        y = joined.total - k * -point.rarity
        if joined.carriers >= ENOUGH:
            return Value(y, joined.error, joined.carriers, point.moments.n, joined.is_measured)
        # Few draws carry it, so that only its distance from the floor says how far it can be believed.
        return Value(y, max((joined.total - joined.floor(self.alpha)) / self.z, joined.error), ENOUGH, point.moments.n)


def moment(claim: Claim, points: list[Point], sampled: Finding, alpha: float) -> Finding:
    """Judge the claim again, by its own rule, on the moments as the audit completes them."""
    if not sampled.auditable:
        return sampled
    if not any(point.tally for point in points):
        return _with_remark(sampled, points, "")
    k, figures = claim.order, Completed(points, alpha)
    found = moments.on_draws(claim, points, figures.z, figures)
    if lost := _out_of_reach(points, figures.replaced, k):
        figures.lose(lost)
        found = moments.on_draws(claim, points, figures.z, figures)
    replaced = {point: figures.replaced[point] for point in points if point in figures.replaced}
    floors = {point: joined.floor(figures.alpha) + joined.k * point.rarity for point, joined in replaced.items()}
    beyond_draws = {point.position for point, joined in replaced.items() if joined.tail > joined.body}
    found = found.but(
        wants=found.wants - beyond_draws, wants_tally=frozenset(p.position for p in replaced) & found.wants
    )
    if replaced:
        found = found.but(curves=(*sampled.curves, _curve(claim, sampled, floors, figures)), fitted=())
    shown = [point for point in floors if point.tally and k in point.tally.examples and replaced[point].k == k]
    rare = points[len(points) // 2 :]
    if shown and _diverges(rare, shown, k):
        reason = f"E[Y^{k:g}] is infinite: the further the audit pushes, the more of it the draws carry"
        return _witnessed(Finding(FAILS, reason, curves=found.curves), shown[-1], k, floors[shown[-1]], claim)
    if found.fails and not replaced:
        return _with_remark(found, points, "did not find its end") if found.auditable else found
    if found.fails and shown and _grows(claim, replaced, floors):
        return _witnessed(found, shown[-1], k, floors[shown[-1]], claim)
    if shown and (rise := _overwhelming_rise(claim, points, replaced, floors)):
        return _witnessed(Finding(FAILS, rise[1], curves=found.curves), rise[0], k, floors[rise[0]], claim)
    if sampled.fails and (found.fails or moments.sampled_series(claim, points, figures.z, figures).can_lose_sight):
        return sampled.showing(found)
    loose = [point for point, joined in replaced.items() if not joined.is_measured]
    if shown and (loose or not found.holds):
        worst = max(shown, key=lambda point: floors[point] - replaced[point].sampled - k * point.rarity)
        if replaced[worst].exceeds_sample(1):
            reason = (
                f"{_bound(worst, k, floors[worst], claim)}. The sweep does not show whether that part grows. Extend it"
            )
            return found.doubted(reason, found.wants).but(wants_tally=frozenset(p.position for p in replaced))
    if found.fails or (found.holds and loose):
        return found.doubted(f"{found.reason}, but that rests on draws of the audit that are too few")
    if found.holds and (
        open_ended := [p for p in points[1:] if p.tally and Joined(p.moments, p.tally, k).is_open_ended]
    ):
        return found.doubted(
            f"E[Y^{k:g}] may be infinite: at point {listed(open_ended)}, draws at the very edge of the audit's search "
            "still carry much of it. Give the sampling law a heavier tail, or the sampler a log_moment"
        )
    remark = (
        f"found unseen mass at point {listed([*replaced])}, and it is counted"
        if replaced
        else "found no unseen mass that matters"
    )
    return _with_remark(found, points, remark)


def _out_of_reach(points: list[Point], replaced: dict[Point, Joined], k: float) -> list[Point]:
    """The points beyond the last find, if by then its draw would lie further out than floats can show."""
    last = max((place for place, point in enumerate(points) if point in replaced), default=len(points))
    if last + 1 >= len(points) or not (example := replaced[points[last]].tally.examples.get(k)):
        return []
    further = points[last + 1].rarity / points[last].rarity
    beyond = example.reach * math.sqrt(further) > 1 or abs(example.witness.log_y) * further > LARGEST_LOG
    return points[last + 1 :] if beyond and replaced[points[last]].exceeds_sample(1) else []


def _diverges(rare: list[Point], shown: list[Point], k: float) -> bool:
    count = sum(point in shown and point.tally is not None and k in point.tally.search.diverging for point in rare)
    return 2 * count > len(rare)


def _grows(claim: Claim, replaced: dict[Point, Joined], floors: dict[Point, float]) -> bool:
    """Growth has to show among the audit's own figures. A step from the sample's up to them would prove nothing."""
    *earlier, last = replaced
    if not earlier or claim.family == "VRCM":
        return bool(earlier)
    return floors[last] > min(replaced[p].total + replaced[p].k * p.rarity for p in earlier) + LEAST_GROWTH


def _overwhelming_rise(
    claim: Claim, points: list[Point], replaced: dict[Point, Joined], floors: dict[Point, float]
) -> tuple[Point, str] | None:
    """Figures too rough for a slope can still refute, if a floor in the rarer half towers over all the milder half."""
    half = len(points) // 2
    mild = [point for point in points[:half] if point in replaced]
    rare = [point for point in points[half:] if point in replaced and claim.order in replaced[point].tally.examples]
    if not mild or not rare or points[-1] not in replaced or claim.family in STANDARDISED:
        return None
    low, high = max(mild, key=lambda p: replaced[p].total + claim.order * p.rarity), max(rare, key=floors.__getitem__)
    start = replaced[low].total + claim.order * low.rarity
    power = STEEPEST_POWER * (claim.order - 1) * (claim.family in moments.EFFICIENT)
    needed = start + ROUGH_RISE + power * math.log(high.rarity / low.rarity)
    if floors[high] < needed or floors[points[-1]] < start:
        return None
    return high, f"it has grown from about {show(start, 2)} at point {low.label}, which is more than the claim allows"


def _witnessed(found: Finding, point: Point, k: float, floor: float, claim: Claim) -> Finding:
    assert point.tally is not None
    witness = point.tally.examples[k].witness
    replay = "" if witness.n == 1 else f". The sampler cannot make one draw alone, so replay it with n = {witness.n}"
    reason = f"{_bound(point, k, floor, claim)}. With such draws counted, {found.reason}{replay}"
    return found.but(reason=reason, evidence=WITNESSED, witness=witness, wants=(), wants_tally=frozenset())


def _bound(point: Point, k: float, floor: float, claim: Claim) -> str:
    assert point.tally is not None
    is_centred = claim.family in (*STANDARDISED, "VRCM", "work-BRE")
    name = f"E|Y/γ - 1|^{k:g}" if is_centred else f"m_{k:g}"
    seen = (centred_moment if is_centred else relative_moment)(point.moments, k).y
    sample = "" if math.isnan(seen) else f", where the sample shows {show(seen, 3)}"
    return (
        f"at point {point.label}, {name} is at least {show(floor, 3)}{sample}. The audit found the draws that carry "
        f"it where {described(point.tally, k, -point.rarity, 'γ')}"
    )


def _curve(claim: Claim, sampled: Finding, floors: dict[Point, float], figures: Completed) -> Curve:
    """The floors, on the scale of the claim's own series."""
    series = moments.sampled_series(claim, [*floors], figures.z, figures)
    slack = {
        p.position: figures.replaced[p].total + figures.replaced[p].k * p.rarity - floor for p, floor in floors.items()
    }
    y = [finite(value.y - slack[position]) for value, position in zip(series.values, series.positions, strict=True)]
    return Curve(f"bound {series.name}", tuple(series.x), tuple(y))


def _with_remark(found: Finding, points: list[Point], result: str) -> Finding:
    """Say what the audit did, and never imply a search that did not happen."""
    searched, remarks = [point for point in points if point.tally], []
    if searched:
        where = "" if len(searched) == len(points) else f" of point {listed(searched)}"
        remarks.append(f"The audit{where} {result}")
    return replace(found, reason=". ".join([found.reason, *remarks, *not_audited(points)]))


def not_audited(points: list[Point]) -> list[str]:
    """A sentence for each reason why points were not searched, or searched only in part."""
    sentences = []
    for why in dict.fromkeys(point.unaudited for point in points if point.unaudited):
        these = [point for point in points if point.unaudited == why]
        where = "" if len(these) == len(points) else f" at point {listed(these)}"
        sentences.append(f"The scheme was not audited{where}: {why}")
    if any(point.tally and point.tally.search.program.bypassed for point in points):
        sentences.append("Some of the sampler's random numbers could not be steered, and those were not audited")
    return sentences
