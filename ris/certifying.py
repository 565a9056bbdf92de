"""`certify`: gather evidence, judge it, and write the certificate."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import count
from typing import Any, cast

from ris.certificate import Certificate
from ris.certification.claims import LEARNED, STANDARDISED, Claim, parse_all
from ris.certification.evidence.gathering import ALPHA, BUDGET, Evidence, Plan, Subject, Truth
from ris.certification.evidence.points import Point, listed
from ris.certification.record.verdicts import INEFFICIENT, LIMIT, SAMPLED, Row, finite
from ris.certification.rules import integrity
from ris.certification.rules.findings import undecided
from ris.certification.rules.hierarchy import reconcile
from ris.certification.rules.judge import Judgement, judge
from ris.certification.rules.remarks import not_audited
from ris.core.blocks import Run
from ris.core.diagnostics import ENOUGH
from ris.core.moments import Moments
from ris.core.pool import Pool
from ris.core.progress import CUT_SHORT, LIBRARY_DELAY, keeping, progress
from ris.core.protocols import Learner, Provable, Scheme
from ris.core.streams import choose_seed

REPEATS_SHARE = 10  # the test for repeated draws is made once, at alpha over this
NEED_THE_ORDER = (*STANDARDISED, "VRCM", "work-BRE", "coverage")  # they work on consecutive rows of a table


def certify(
    scheme: Scheme | Learner,
    sweep: Iterable[Any],
    claims: str | Iterable[str] = (),
    *,
    truth: Truth | None = None,
    log_truth: Truth | None = None,
    reference: Scheme | None = None,
    n: int | None = None,
    alpha: float = ALPHA,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    budget: int = BUDGET,
    audit: bool = True,
    refutes: str | Iterable[str] = (),
) -> Certificate:
    """Judge claims about a scheme as its event gets rarer.

    Args:
        scheme: A function from a sweep point to a sampler ``(n, rng) -> draws``, or a `ris.learner`.
        sweep: The points, in any order. Six to eight, from mild to very rare, serve best.
        claims: What should hold, such as "unbiased", "LE", "BRE" or "BRM-3".
        truth: A function from a point to γ, or to None where that is unknown.
        log_truth: The same for ln γ, which cannot underflow.
        reference: A second scheme for the same γ, to hold the mean against where there is no truth.
        n: The draws at each point. By default they double until the claims are decided.
        alpha: The nominal rate of a wrong verdict on each claim.
        seed: The same seed gives the same certificate, for any ``workers`` and ``executor``.
        workers: How many local cores to draw on.
        executor: A `concurrent.futures.Executor` to draw on, such as a Dask client's.
        budget: The most draws at a point, where ``n`` is not given.
        audit: Whether to search the sampler's random numbers for draws that its sample has missed.
        refutes: Claims that are expected to fail. They are judged like the others.

    Returns:
        A certificate, which maps each claim to its verdict.

    Raises:
        SamplerError: If the scheme, a sampler or the truth raises, or returns something unusable.
        KeyboardInterrupt: On Ctrl-C. Its ``so_far`` is the certificate of the last stage that ended, or None.

    Example:
        >>> import ris
        >>> def scheme(e):  # draws with the mean ε and a relative variance of 1
        ...     return lambda n, rng: rng.exponential(e, n)
        >>> certificate = ris.certify(scheme, [1e-2, 1e-4, 1e-8], ["unbiased", "BRE"], refutes="VRE", truth=float)
        >>> [verdict.outcome for verdict in certificate.values()]
        ['holds', 'holds', 'fails']

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §2; Glynn, Rubino and Tuffin (2009); Ridder and Tuffin (2012).
    """
    claimed, refuted = parse_all(claims), parse_all(refutes)
    if both := [text for text, claim in refuted.items() if claim in claimed.values()]:
        raise ValueError(f"{both[0]} is in both claims and refutes")
    plan = Plan(
        claims=claimed | refuted,
        refutes=tuple(refuted),
        seed=choose_seed(seed),
        pool=Pool(workers, executor),
        n=n,
        budget=budget,
        alpha=alpha,
        audit=audit,
    )
    subject = Subject(scheme, list(sweep), truth, log_truth, reference)
    latest: deque[Certificate] = deque(maxlen=1)
    with keeping(lambda: _cut_short(latest[0]) if latest else None), progress("Certifying", LIBRARY_DELAY) as show:
        plan.pool.watch = lambda run, done, total: show(done, total)
        latest.extend(stages(subject, plan))
    return latest[0]


def _cut_short(certificate: Certificate) -> Certificate:
    """The certificate of an early stage, with a note that says so."""
    return replace(certificate, notes=(CUT_SHORT, *certificate.notes))


def stages(subject: Subject, plan: Plan) -> Iterator[Certificate]:
    """The certificate after each stage of draws. Stage s may err with alpha/((s + 1)(s + 2)), which sums to alpha."""
    evidence = Evidence(subject, plan)
    points, claims = evidence.points, dict.fromkeys(plan.claims.values())
    provable = subject.scheme if isinstance(subject.scheme, Provable) else None
    fault = None if isinstance(subject.scheme, Learner) else integrity.repeats(points, plan.alpha / REPEATS_SHARE)
    settings = {
        "alpha": plan.alpha,
        "n": plan.n,
        "budget": plan.budget,
        "audit": plan.audit,
        "refutes": [*plan.refutes],
    }
    for stage in count():
        judgement = judge(points, claims, plan.alpha / ((stage + 1) * (stage + 2)), provable=provable, fault=fault)
        yield _written(judgement, plan.claims, points, plan.seed, settings)
        if not evidence.extend(judgement.wishes):
            return


def certify_recorded(
    draws: Mapping[str, tuple[Moments, float | None]], claims: Mapping[str, Claim], alpha: float = ALPHA
) -> Certificate:
    """Judge draws that were made elsewhere. ``draws`` holds the moments and ln γ under each point's label."""
    for claim in claims.values():
        if claim.family in LEARNED:
            raise ValueError(f"{claim} is a claim about a learner, which a table of draws cannot show")
    points = []
    for position, (name, (moments, log_truth)) in enumerate(draws.items()):
        run = Run(cast(Any, None), done=moments)
        points.append(Point(position, name, log_truth, run, batches=run))
    ordered = [point for point in points if integrity.is_sorted(point.moments)]
    fault = integrity.repeats([point for point in points if point not in ordered], alpha / REPEATS_SHARE)
    own = judge(points, dict.fromkeys(claims.values()), alpha, fault=fault).own
    if ordered:
        unusable = undecided(f"the rows are sorted at point {listed(ordered)}. Give them in the order drawn")
        own |= {claim: unusable for claim in own if claim.family in NEED_THE_ORDER}
    return _written(Judgement(own, reconcile(own)), claims, points, None, {"alpha": alpha})


def _written(
    judgement: Judgement,
    claims: Mapping[str, Claim],
    points: Sequence[Point],
    seed: int | None,
    settings: dict[str, Any],
) -> Certificate:
    verdicts = {text: judgement.findings[claim].verdict(str(claim)) for text, claim in claims.items()}
    return Certificate(verdicts, tuple(map(_row, points)), seed, settings, (*_notes(judgement, points), LIMIT))


def _row(point: Point) -> Row:
    moments, anchor = point.moments, point.anchor
    return Row(
        label=point.label,
        rarity=finite(point.rarity),
        n=moments.n,
        hits=moments.hits,
        log_estimate=finite(moments.log_mean),
        relative_error=finite(moments.relative_error),
        effective_size=float(moments.effective_size),
        log_m2=finite(math.log1p(moments.relative_variance)),
        anchor=anchor.kind if anchor else None,
        log_anchor=anchor.log_value if anchor else None,
    )


def _notes(judgement: Judgement, points: Sequence[Point]) -> Iterator[str]:
    anchored = [point for point in points if point.anchor]
    if not anchored:
        yield "No point is anchored: a scheme that misses part of the event would look the same."
    elif len(anchored) < len(points):
        yield f"Only the points {listed(anchored)} are anchored; a bias at the others would go unseen."
    if empty := [point for point in points if not point.moments.hits]:
        yield f"No hit at point {listed(empty)}."
    elif few := [point for point in points if point.moments.hits < ENOUGH]:
        yield f"Few hits at point {listed(few)}."
    own = judgement.own
    if any(claim.order > 1 and f.holds and f.evidence == SAMPLED and f.auditable for claim, f in own.items()):
        yield from (f"{sentence}." for sentence in not_audited(points))
    if any(found.lacking for found in own.values()):
        yield INEFFICIENT
