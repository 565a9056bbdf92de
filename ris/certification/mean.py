"""Does the mean agree with the truth, or with a reference that can be believed?

The gap is tested at each anchored point, and pooled over them. A mean that is too high is a bias. One that is too low
may also come from an unbiased scheme whose mass was not drawn, and the audit tells those two apart.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ris.audit.unseen import MATERIAL, WELL_CARRIED, Joined, described
from ris.certification.findings import Finding, guard, undecided, with_remark
from ris.certification.points import DOUBT_Z, LEAST_ERROR, TOLERANCE, Anchor, Gap, Point, listed, quantile, skew, widen
from ris.certification.record import FAILS, HOLDS, WITNESSED
from ris.certification.series import Series, relative_moment
from ris.certification.tails import tail_may_be_heavy
from ris.certification.trends import visible
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, show

EXCLUDED = 0.025  # To hold, a claim must rule out a bias of this size that is common to the sweep.
MOST_EXCLUDED = 0.09  # References with errors of their own raise that up to this, however large those errors are.
EXCLUDED_AT_A_POINT = 0.25  # Sampling error must be within this at each anchored point.
POOL_STRAYS = 3.5  # A mean does not hold if its pooled gap is so many standard errors.
POINT_STRAYS = 0.7  # A mean does not hold if one gap is within so many standard errors of a refutation.
POOL_UNSURE = 2.5  # A pooled gap of so many standard errors holds, but more draws are taken.
PRECISE = 0.003  # Points with a smaller error count alike in the pool.
FOUND_SHARE = 0.02  # Once the audit has found this share of the missing mean, the rest may be out there too.


def anchored(points: Sequence[Point], z: float) -> list[Point]:
    """The points, mildest first, each with its reference as an anchor if that can be believed.

    A reference is believed from the mild end on, as far as its own second moment shows, unless a truth belies it.
    """
    runs = [(point, point.reference.moments) for point in points if point.reference and point.reference.n]
    # Where the scheme itself has no hit, the reference says how rare the point is.
    runs.sort(key=lambda run: min(run[0].rarity, math.inf if run[0].moments.hits else -run[1].log_mean))
    places = [*range(len(runs))]
    values = [relative_moment(moments, 2) for _, moments in runs]
    seen = visible(Series("m_2", [*map(float, places)], values, places, [""] * len(runs)), z)
    believed = {}
    for point, moments in runs[: len(seen)]:
        is_belied = point.anchor is not None and Gap.between(moments, point.anchor).misses(z)
        if is_belied or moments.capped or moments.mean <= 0 or tail_may_be_heavy(moments, 2):
            break
        anchor = Anchor("reference", moments.log_mean, moments.relative_error, skew(moments))
        believed[point] = replace(point, trusted_reference=anchor)
    return sorted((believed.get(point, point) for point in points), key=lambda point: (point.rarity, point.position))


def agreement(points: Sequence[Point], alpha: float, completed: Mapping[Point, Gap] | None = None) -> Finding:
    """It fails if the gap at one point, or pooled over all, is beyond chance. It holds if a small bias is excluded.

    ``completed`` has the gaps that stand in for the samples' own, where the audit has found more of the mean.
    """
    completed = completed or {}
    gaps = {p: completed.get(p) or Gap.between(p.moments, p.anchor) for p in points if p.anchor}
    if not gaps:
        mildest = [point.position for point in points if point.reference][:3]
        return undecided("there is no anchor to hold the mean against", Advice.GIVE_ANCHOR, mildest)
    z = quantile(alpha / (2 * len(gaps) + 2))

    def is_missed(point: Point) -> bool:
        # With few hits only Markov's inequality can speak, and only of an estimate that is too high.
        has_hits = point.moments.hits >= ENOUGH or point in completed
        return gaps[point].misses(z) if has_hits else gaps[point].size > len(points) / alpha

    if missed := [*filter(is_missed, gaps)]:
        point = max(missed, key=lambda p: (gaps[p].size > 0, abs(gaps[p].size) - gaps[p].reach(z)))
        assert point.anchor
        is_final = gaps[point].size > 0 and not point.reference
        found = _miss(gaps[point], z, f"the {point.anchor.kind} at point {point.label}")
        return found if is_final else found.but(wants=[point.position])
    blind = [point for point, gap in gaps.items() if gap.effective_size < ENOUGH]
    seen = {point: gap for point, gap in gaps.items() if point not in blind}
    if seen and (pool := _pooled([*seen.values()])).misses(z):
        found = _miss(pool, z, "its anchor over the sweep")
        return found.but(wants=[point.position for point in seen]) if pool.size < 0 else found
    if blind:
        cause = "too few effective draws" if blind[0].moments.hits else "no hit"
        reason = f"{cause} at point {listed(blind)}"
        return undecided(reason, Advice.MILDER_POINTS, [blind[0].position]).but(auditable=True)
    errors = {point: gap.error if point in completed else point.moments.relative_error for point, gap in seen.items()}
    where = "" if len(seen) == len(points) else f", at the anchored points {listed([*seen])} only"
    return _excluding(seen, errors, z, where)


def _excluding(gaps: dict[Point, Gap], errors: dict[Point, float], z: float, where: str) -> Finding:
    """The finding on gaps that are all within chance."""
    pool = _pooled([*gaps.values()])
    common = abs(pool.size) + pool.reach(z)
    bounds = {point: abs(gap.size) + gap.reach(z) for point, gap in gaps.items()}
    everywhere = [point.position for point in gaps if point.can_sharpen]
    # No number of the scheme's own draws makes up for the error of a reference that was estimated once.
    of_references = _pooled([Gap(0.0, point.fixed_error or LEAST_ERROR, 0.0, 1) for point in gaps]).reach(z)
    excluded = min(EXCLUDED + 1.5 * of_references, MOST_EXCLUDED) if any(p.fixed_error for p in gaps) else EXCLUDED
    found = Finding(
        HOLDS,
        f"a common bias beyond {_percent(common)} is excluded, and one beyond {_percent(max(bounds.values()))} at any "
        f"one point{where}",
        measure="bias",
        figure=pool.size,
        bounds=(pool.size - pool.reach(z), pool.size + pool.reach(z)),
        threshold=excluded,
    )
    if pool.misses(POOL_STRAYS) or any(gap.misses(z - POINT_STRAYS) for gap in gaps.values()):
        reason = "the mean strays from its anchor, short of refutation"
        return found.doubted(reason, Advice.DRAW_MORE, everywhere).but(auditable=True)
    if common > excluded or any(widen(z, gap.skew) * errors[p] > EXCLUDED_AT_A_POINT for p, gap in gaps.items()):
        advice = Advice.DRAW_MORE if everywhere else Advice.GIVE_ANCHOR
        return found.doubted(f"only {found.reason}", advice, everywhere).but(auditable=True)
    if any(abs(gap.size) > gap.reach(z) + TOLERANCE for gap in (pool, *gaps.values())):
        return found.but(wants=everywhere, is_provisional=True)  # Only the tolerance of a short run has spared it.
    if _strays(pool, POOL_UNSURE):
        return found.but(wants=everywhere)
    loose = [point for point, gap in gaps.items() if bounds[point] > excluded or _strays(gap, DOUBT_Z)]
    return found.but(wants=[point.position for point in loose if point.can_sharpen])


def _strays(gap: Gap, z: float) -> bool:
    return abs(gap.size) > z * gap.error + TOLERANCE


def _pooled(gaps: list[Gap]) -> Gap:
    errors = sorted(gap.error for gap in gaps)
    floor = min(errors[len(errors) // 2], max(errors[0], PRECISE))
    weights = [(floor / max(gap.error, floor)) ** 2 for gap in gaps]
    parts = [(weight / sum(weights), gap) for weight, gap in zip(weights, gaps, strict=True)]
    error = math.hypot(*(share * gap.error for share, gap in parts))
    skew = sum((share * gap.error / error) ** 3 * gap.skew for share, gap in parts)
    return Gap(sum(share * gap.size for share, gap in parts), error, skew, min(gap.n for gap in gaps))


def _miss(gap: Gap, z: float, what: str) -> Finding:
    allowed = gap.reach(z) + gap.tolerance
    room = f"±{_percent(allowed)}" if allowed < 1 else f"±{_percent(allowed / abs(1 + gap.size))} of the estimate"
    return Finding(
        FAILS,
        f"the estimate is {gap.ratio()} times {what}, where sampling error and tolerance allow "
        f"{room}. The scheme is biased, or its mass lies where the sample has not been",
        measure="bias",
        figure=gap.size,
        bounds=(gap.size - gap.reach(z), gap.size + gap.reach(z)),
        threshold=math.copysign(allowed, gap.size),
        auditable=gap.size < 0,
        advice=for_bias(gap.size),
    )


def for_bias(gap: float) -> Advice:
    """A mean that is too low may have missed a region. One that is too high has not."""
    return Advice.TOO_LOW if gap < 0 else Advice.TOO_HIGH


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


# What the audit does to a finding on the mean.


class _AuditedMean(NamedTuple):
    """The mean at a point that has both an anchor and an audit."""

    point: Point
    anchor: Anchor
    joined: Joined

    @property
    def is_signed(self) -> bool:
        """Is some draw negative? The audit weighs |Y|, so it then says nothing of the mean's size."""
        return self.point.moments.signed or bool(self.joined.tally.negative.any())

    @property
    def is_poorly_sampled(self) -> bool:
        """Could the audit's draws be more precise than the sample's?"""
        return self.point.moments.effective_size < WELL_CARRIED

    @property
    def is_improved(self) -> bool:
        """Is the completed mean better than the sample's?"""
        joined = self.joined
        is_sharper = self.is_poorly_sampled and joined.is_measured and joined.error < self.point.moments.relative_error
        return joined.exceeds_sample(TOLERANCE) or is_sharper

    @property
    def whereabouts(self) -> str:
        """Where the audit found most of it."""
        return described(self.joined.tally, 1, self.anchor.log_value, "γ")


def audited_mean(points: Sequence[Point], sampled: Finding, alpha: float) -> Finding:
    """A sample that falls short of its anchor shows no bias if the audit has found where the rest lies."""
    means = [
        _AuditedMean(point, point.anchor, joined) for point in points if point.anchor and (joined := point.joined(1))
    ]
    if excess := _excess(means, alpha):
        return excess
    if not sampled.auditable:
        return sampled
    explained = [mean for mean in means if shortfall_is_explained(mean)]
    if sampled.fails and not explained:
        return _unexplained(points, means, sampled, alpha)
    improved = [mean for mean in means if mean.is_improved]
    completed = agreement(points, alpha, {mean.point: Gap.completed(mean.joined, mean.anchor) for mean in improved})
    holds = completed.holds and not any(mean.is_signed for mean in improved)
    wants_tally = {mean.point.position for mean in means if mean in improved or mean.is_poorly_sampled}
    if completed.holds:
        wants_tally &= completed.wants
    if not explained:
        counted = f"with the audit's draws at point {listed([mean.point for mean in improved])}, {completed.reason}"
        return (completed.but(reason=counted) if improved and holds else sampled).but(wants_tally=wants_tally)
    reason = _inefficient(max(explained, key=lambda mean: mean.joined.total - mean.joined.sampled), completed)
    found = (
        completed.but(reason=f"{reason}. With that mass, {completed.reason}")
        if holds
        else undecided(reason, Advice.COVER_REGION)
    )
    beyond_draws = {mean.point.position for mean in improved if mean.joined.tail > mean.joined.body}
    return found.but(wants=completed.wants - beyond_draws, wants_tally=wants_tally, lacking=True)


def _unexplained(points: Sequence[Point], means: list[_AuditedMean], sampled: Finding, alpha: float) -> Finding:
    """A sample with a heavy tail falls short as a rule, so only the other points can show a bias."""
    heavy = [mean.point for mean in means if tail_may_be_heavy(mean.point.moments, 2)]
    if not heavy or agreement([mean.point for mean in means if mean.point not in heavy], alpha).fails:
        return with_remark(sampled, points, "did not find the missing mass")
    reason = (
        f"the draws fall short of their anchor, but only at point {listed(heavy)}, where their tail is so heavy "
        "that the rest of the mean may lie in draws too rare to see"
    )
    return undecided(reason, Advice.HEAVIER_TAIL).but(lacking=True)


@guard
def shortfall_is_explained(mean: _AuditedMean) -> bool:
    """An unbiased scheme falls short when part of its mean lies in draws too rare to see."""
    moments, joined = mean.point.moments, mean.joined
    shortfall = exp(mean.anchor.log_value - joined.sampled) - 1
    is_short = shortfall > DOUBT_Z * moments.relative_error or moments.effective_size < ENOUGH
    share = FOUND_SHARE * min(max(shortfall, TOLERANCE), 1)
    return is_short and joined.exceeds_sample(share) and 1 in joined.tally.examples


def _inefficient(mean: _AuditedMean, completed: Finding) -> str:
    if completed.fails:
        bias = "and not shown to be biased: more of its mean may lie where neither the sample nor the audit has been"
    else:
        bias = "not biased" if completed.holds else "not biased, as far as can be told"
    seen, whole = (show(value - mean.anchor.log_value, 3) for value in (mean.joined.sampled, mean.joined.total))
    return (
        f"the scheme is inefficient, {bias}. At point {mean.point.label} its draws give {seen} times the "
        f"{mean.anchor.kind}, and {whole} times with the mass that the audit found where {mean.whereabouts}"
    )


def _excess(means: list[_AuditedMean], alpha: float) -> Finding | None:
    """Mass that the audit finds can also show that the mean is too high."""
    for mean in reversed(means):
        point, anchor, joined = mean
        if mean.is_signed or 1 not in joined.tally.examples or not joined.exceeds_sample(MATERIAL):
            continue
        doubt = quantile(alpha / len(means)) * math.hypot(anchor.error, min(point.moments.relative_error, 1))
        if (over := joined.lower_bound(alpha / len(means)) - anchor.log_value) > MATERIAL + doubt:
            reason = (
                f"the scheme is biased: at point {point.label} its mean is at least {show(over, 3)} times the "
                f"{anchor.kind}. The audit found the excess where {mean.whereabouts}"
            )
            return Finding(
                FAILS, reason, evidence=WITNESSED, witness=joined.tally.examples[1].witness, advice=Advice.TOO_HIGH
            )
    return None
