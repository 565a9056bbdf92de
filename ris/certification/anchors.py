"""Does the mean agree with the truth, or with a reference that can be believed?"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ris.certification import tails
from ris.certification.certificate import FAILS, HOLDS
from ris.certification.findings import Finding, quantile, undecided, widen
from ris.certification.series import Series, relative_moment
from ris.certification.sweep import Anchor, Point, listed, skew
from ris.core.diagnostics import ENOUGH
from ris.core.logs import exp
from ris.core.moments import Moments

TOLERANCE = 0.001
EXCLUDED = 0.025  # the bias over the sweep that "holds" must rule out
EXCLUDED_AT_A_POINT = 0.25
NO_ANCHOR = "there is no anchor: give the truth at some points, or a reference that is trustworthy there"


@dataclass(frozen=True)
class Gap:
    """The estimate over its anchor, less 1."""

    size: float
    error: float
    skew: float
    n: float
    carriers: float = math.inf  # the effective number of draws

    @classmethod
    def between(cls, moments: Moments, anchor: Anchor) -> "Gap":
        ratio = math.copysign(min(exp(moments.log_mean - anchor.log_value), 1e100), moments.mean)
        own = abs(ratio) * moments.relative_error if moments.mean else math.inf
        error = math.hypot(own, max(abs(ratio), 1) * anchor.error, 1e-12)
        return cls(ratio - 1, error, max(skew(moments), anchor.skew), moments.n, moments.effective_size)

    @property
    def tolerance(self) -> float:
        """A scheme of nearly no variance misses by what its rarest draws carry, which can only shrink with n."""
        return min(max(4 / math.sqrt(self.n), TOLERANCE), 0.02) if self.size < 0 else TOLERANCE + 20 / self.n

    def reach(self, z: float) -> float:
        return widen(z, self.skew) * self.error

    def misses(self, z: float) -> bool:
        return abs(self.size) > self.reach(z) + self.tolerance


def trust_references(points: list[Point], z: float) -> None:
    """Believe a reference from the mild end on, as far as its own second moment shows, unless a truth belies it."""
    runs = [(p, p.reference.moments) for p in points if p.reference and p.reference.n]
    for point, _ in runs:
        point.trusted_reference = None
    runs.sort(key=lambda run: min(run[0].rarity, math.inf if run[0].moments.hits else -run[1].log_mean))
    values = [relative_moment(moments, 2) for _, moments in runs]
    places = [*range(len(runs))]
    seen = Series("m_2", [*map(float, places)], values, places, [""] * len(runs)).visible(z)
    for point, moments in runs[: len(seen)]:
        belied = point.anchor is not None and Gap.between(moments, point.anchor).misses(z)
        if belied or moments.capped or moments.mean <= 0 or not tails.is_light(moments, 2):
            return
        point.trusted_reference = Anchor("reference", moments.log_mean, moments.relative_error, skew(moments))


def agreement(points: list[Point], alpha: float, completed: Mapping[Point, Gap] | None = None) -> Finding:
    """``completed`` has the gaps that stand in for the samples' own, where the audit has found more of the mean."""
    completed = completed or {}
    anchored = [(p, completed.get(p) or Gap.between(p.moments, p.anchor)) for p in points if p.anchor]
    if not anchored:
        return undecided(NO_ANCHOR, [p.position for p in points if p.reference][:3])
    z = quantile(alpha / (2 * len(anchored) + 2))
    # With few hits only Markov's inequality can speak, and only of an estimate that is too high.
    missed = [
        (p, g)
        for p, g in anchored
        if (g.misses(z) if p.moments.hits >= ENOUGH or p in completed else g.size > len(points) / alpha)
    ]
    if missed:
        point, gap = max(missed, key=lambda miss: (miss[1].size > 0, abs(miss[1].size) - miss[1].reach(z)))
        assert point.anchor
        final = gap.size > 0 and point.anchor.kind == "truth"
        return _miss(gap, z, f"the {point.anchor.kind} at point {point.label}").but(
            wants=[point.position] * (not final)
        )
    blind = [p for p, gap in anchored if gap.carriers < ENOUGH]
    seen = [(p, g) for p, g in anchored if p not in blind]
    everywhere = [p.position for p, _ in seen]
    if seen and (pool := _pooled([g for _, g in seen])).misses(z):
        return _miss(pool, z, "its anchor over the sweep").but(wants=everywhere * (pool.size < 0))
    if blind:
        cause = "no hit" if not blind[0].moments.hits else "too few effective draws"
        reason = f"{cause} at point {listed(blind)}. Draw more, or use milder points"
        return undecided(reason, [blind[0].position]).but(auditable=True)
    bound = abs(pool.size) + pool.reach(z)
    bounds = {p: abs(g.size) + g.reach(z) for p, g in seen}
    where = "" if len(seen) == len(points) else f", at the anchored points {listed([*bounds])} only"
    found = Finding(
        HOLDS,
        f"a common bias beyond {_percent(bound)} is excluded, and one beyond {_percent(max(bounds.values()))} at any "
        f"one point{where}",
        measure="bias",
        figure=pool.size,
        bounds=(pool.size - pool.reach(z), pool.size + pool.reach(z)),
        threshold=EXCLUDED,
    )
    if pool.misses(3.5) or any(g.misses(z - 0.7) for _, g in seen):
        return found.doubted("the mean strays from its anchor, short of refutation. Draw more", everywhere).but(
            auditable=True
        )
    errors = {p: g.error if p in completed else p.moments.relative_error for p, g in seen}
    if bound > EXCLUDED or any(widen(z, g.skew) * errors[p] > EXCLUDED_AT_A_POINT for p, g in seen):
        return found.doubted(f"only {found.reason}. Draw more", everywhere).but(auditable=True)
    unsure = [p.position for p, g in seen if bounds[p] > EXCLUDED or _strays(g, 3)]
    return found.but(wants=everywhere if _strays(pool, 2.5) else unsure)


def _strays(gap: Gap, z: float) -> bool:
    return abs(gap.size) > z * gap.error + TOLERANCE


def _pooled(gaps: list[Gap]) -> Gap:
    errors = sorted(gap.error for gap in gaps)
    floor = min(errors[len(errors) // 2], max(errors[0], 0.003))  # precise points count alike
    weights = [(floor / max(gap.error, floor)) ** 2 for gap in gaps]
    parts = [(weight / sum(weights), gap) for weight, gap in zip(weights, gaps, strict=True)]
    error = math.hypot(*(w * gap.error for w, gap in parts))
    third = sum((w * gap.error / error) ** 3 * gap.skew for w, gap in parts)
    return Gap(sum(w * gap.size for w, gap in parts), error, third, min(gap.n for gap in gaps))


def _miss(gap: Gap, z: float, what: str) -> Finding:
    allowed = gap.reach(z) + gap.tolerance
    return Finding(
        FAILS,
        f"the estimate is {1 + gap.size:.4g} times {what}, where sampling error and tolerance allow "
        f"±{_percent(allowed)}. The scheme is biased, or its mass lies where the sample has not been",
        measure="bias",
        figure=gap.size,
        bounds=(gap.size - gap.reach(z), gap.size + gap.reach(z)),
        threshold=math.copysign(allowed, gap.size),
        auditable=gap.size < 0,
    )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def unit_likelihood(points: list[Point], alpha: float) -> Finding:
    """E[L] = 1 raises false alarms and misses real faults, so no other claim rests on it."""
    ratios = [(p, p.moments.likelihood) for p in points if p.moments.likelihood]
    if len(ratios) < len(points):
        return undecided("the sampler gives no likelihood ratios: return ris.Draws with log_l")
    z, margin = quantile(alpha / (2 * len(points))), 0.1
    gaps = {p: Gap.between(moments, Anchor("", 0.0)) for p, moments in ratios}
    point = max(gaps, key=lambda p: (gaps[p].misses(z), abs(gaps[p].size) + gaps[p].reach(z)))
    gap = gaps[point]
    reason = f"the mean likelihood ratio is {1 + gap.size:.4g} ± {gap.reach(z):.2g} at point {point.label}, the worst"
    found = Finding(HOLDS, reason, measure="E[L] - 1", figure=gap.size, threshold=margin)
    if gap.misses(z):
        reason += ". Sound schemes raise this alarm too, since paths that miss the event carry E[L]"
        return found.but(outcome=FAILS, reason=reason, wants=[point.position] * (gap.size < 0))
    if loose := [p.position for p, g in gaps.items() if abs(g.size) + g.reach(z) > margin]:
        return found.doubted(f"{reason}. Draw more", loose)
    return found
