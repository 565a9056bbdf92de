"""What the audit does to a finding on the mean: it tells a biased scheme from one whose mass was not drawn."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ris.audit.unseen import MATERIAL, WELL_CARRIED, Joined, described
from ris.certification.evidence.gaps import TOLERANCE, Gap
from ris.certification.evidence.points import Anchor, Point, listed
from ris.certification.evidence.series import quantile
from ris.certification.guards import guard
from ris.certification.record.verdicts import FAILS, WITNESSED
from ris.certification.rules.findings import Finding, undecided
from ris.certification.rules.mean import agreement
from ris.certification.rules.remarks import with_remark
from ris.certification.rules.tails import tail_may_be_heavy
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp, show

FOUND_SHARE = 0.02  # of the missing mean, or of the estimate: once so much is found, the rest may be out there too
NOISE = 3  # standard errors: a smaller shortfall needs no explanation


class Mean(NamedTuple):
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
    means = [Mean(point, point.anchor, joined) for point in points if point.anchor and (joined := point.joined(1))]
    if excess := _excess(means, alpha):
        return excess
    if not sampled.auditable:
        return sampled
    explained = [mean for mean in means if shortfall_is_explained(mean)]
    if sampled.fails and not explained and shortfall_may_be_unseen(means, alpha):
        heavy = [mean.point for mean in means if tail_may_be_heavy(mean.point.moments, 2)]
        reason = (
            f"the draws fall short of their anchor, but only at point {listed(heavy)}, where their tail is so heavy "
            "that the rest of the mean may lie in draws too rare to see"
        )
        return undecided(reason, Advice.HEAVIER_TAIL).but(lacking=True)
    if sampled.fails and not explained:
        return with_remark(sampled, points, "did not find the missing mass")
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


def shortfall_may_be_unseen(means: list[Mean], alpha: float) -> bool:
    """A sample with a heavy tail falls short as a rule, so only the other points can show a bias."""
    light = [mean.point for mean in means if not tail_may_be_heavy(mean.point.moments, 2)]
    return len(light) < len(means) and not agreement(light, alpha).fails


@guard
def shortfall_is_explained(mean: Mean) -> bool:
    """An unbiased scheme falls short when part of its mean lies in draws too rare to see."""
    moments, joined = mean.point.moments, mean.joined
    shortfall = exp(mean.anchor.log_value - joined.sampled) - 1
    is_short = shortfall > NOISE * moments.relative_error or moments.effective_size < ENOUGH
    share = FOUND_SHARE * min(max(shortfall, TOLERANCE), 1)
    return is_short and joined.exceeds_sample(share) and 1 in joined.tally.examples


def _inefficient(mean: Mean, completed: Finding) -> str:
    if completed.fails:
        bias = "and not shown to be biased: more of its mean may lie where neither the sample nor the audit has been"
    else:
        bias = "not biased" if completed.holds else "not biased, as far as can be told"
    seen, whole = (show(value - mean.anchor.log_value, 3) for value in (mean.joined.sampled, mean.joined.total))
    return (
        f"the scheme is inefficient, {bias}. At point {mean.point.label} its draws give {seen} times the "
        f"{mean.anchor.kind}, and {whole} times with the mass that the audit found where {mean.whereabouts}"
    )


def _excess(means: list[Mean], alpha: float) -> Finding | None:
    """Mass that the audit finds can also show that the mean is too high."""
    for mean in reversed(means):
        point, anchor, joined = mean
        if mean.is_signed or 1 not in joined.tally.examples or not joined.exceeds_sample(MATERIAL):
            continue
        doubt = quantile(alpha / len(means)) * math.hypot(anchor.error, min(point.moments.relative_error, 1))
        if (over := joined.floor(alpha / len(means)) - anchor.log_value) > MATERIAL + doubt:
            reason = (
                f"the scheme is biased: at point {point.label} its mean is at least {show(over, 3)} times the "
                f"{anchor.kind}. The audit found the excess where {mean.whereabouts}"
            )
            return Finding(
                FAILS, reason, evidence=WITNESSED, witness=joined.tally.examples[1].witness, advice=Advice.TOO_HIGH
            )
    return None
