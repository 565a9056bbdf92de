"""`certify`: gather evidence, judge it, and write the certificate."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from ris.certificate import Certificate, read_certificates
from ris.certification.baseline import stored
from ris.certification.checks import is_sorted, repeats
from ris.certification.claims import BASELINE, RAW, Claim, Topic, parse_all
from ris.certification.findings import Finding, not_audited, reconcile, sentence, undecided
from ris.certification.gathering import BUDGET, REQUIRED, CertificationPlan, Evidence, SchemeUnderTest, Truth
from ris.certification.judge import Judgement, judge, underflow
from ris.certification.points import ALPHA, Point, listed
from ris.certification.record import INEFFICIENT, LIMIT, SAMPLED, Record, Row, Verdict, finite
from ris.certification.series import mean_work, variance_of
from ris.core.advice import Advice
from ris.core.diagnostics import ENOUGH, Caveat
from ris.core.job import OutOfTime, in_time
from ris.core.moments import Moments
from ris.core.pool import Pool
from ris.core.progress import CUT_SHORT, LIBRARY_DELAY, keeping, progress
from ris.core.protocols import Learner, Provable, Scheme
from ris.core.streams import choose_seed
from ris.estimating import answer

OUT_OF_TIME = "The time ended before all the evidence was in."
REPEATS_SHARE = 10  # Repeated draws are sought at alpha over this, and again whenever there are more draws.


def certify(
    scheme: Scheme | Learner,
    sweep: Iterable[Any],
    claims: str | Iterable[str] = (),
    *,
    truth: Truth | None = None,
    log_truth: Truth | None = None,
    reference: Callable[[Any], Any] | None = None,
    n: int | None = None,
    alpha: float = ALPHA,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    budget: int = BUDGET,
    audit: bool | str = True,
    refutes: str | Iterable[str] = (),
    baseline: Record | Sequence[Record] | str | os.PathLike[str] | None = None,
    seconds: float | None = None,
) -> Certificate:
    """Judge claims about a scheme as its event gets rarer.

    Args:
        scheme: A function from a sweep point to a sampler ``(n, rng) -> draws``, or a `ris.learner`.
        sweep: The points, in any order. Six to eight, from mild to very rare, serve best.
        claims: What should hold, such as "unbiased", "LE", "BRE" or "BRM-3".
        truth: A function from a point to γ, or to None where that is unknown.
        log_truth: The same for ln γ, which cannot underflow.
        reference: What to hold the mean against where there is no truth: a function from a point to a second sampler
            of the same γ, or to any model that `ris.estimate` takes, such as a `ris.Simulation` of the plain model.
        n: The draws at each point. By default they double until the claims are decided.
        alpha: The nominal rate at which sampling error gives a wrong verdict on each claim.
        seed: The same seed gives the same certificate, for any ``workers`` and ``executor``.
        workers: How many local cores to draw on.
        executor: A `concurrent.futures.Executor` to draw on, such as a Dask client's.
        budget: The most draws at a point, where ``n`` is not given.
        audit: Whether to search the sampler's random numbers for draws that its sample has missed. With
            "required", a claim that holds on draws which could not be audited is inconclusive.
        refutes: Claims that are expected to fail. They are judged like the others.
        baseline: An earlier certificate of the same scheme, or a file with one. The verdict "baseline" then fails if
            the relative variance at some point is over 1.5 times what it was.
        seconds: About how long the call may take. A claim that is still open by then, or not yet audited, is
            inconclusive.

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
    plan = CertificationPlan(
        claims=claimed | refuted,
        refutes=tuple(refuted),
        seed=choose_seed(seed),
        pool=Pool(workers, executor).within(seconds),
        n=n,
        budget=budget,
        alpha=alpha,
        audit=audit,
        baseline=None if baseline is None else _the_certificate(baseline),
        estimate=answer,
    )
    candidate = SchemeUnderTest(scheme, list(sweep), truth, log_truth, reference)
    latest: deque[Certificate] = deque(maxlen=1)
    with keeping(lambda: _cut_short(latest[0]) if latest else None), progress("Certifying", LIBRARY_DELAY) as show:
        plan.pool.watch = lambda run, done, total: show(done, total)
        latest.extend(stages(candidate, plan))
    return latest[0]


def _the_certificate(given: Any) -> Record:
    found = read_certificates(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(found, Record):
        return found
    if not isinstance(found, Sequence) or not all(isinstance(each, Record) for each in found):
        raise TypeError(f"baseline must be a certificate, or a file of certificates, not a {type(given).__name__}")
    if len(found) != 1:
        raise ValueError(f"the baseline has {len(found)} certificates; choose one from ris.read_certificates")
    return found[0]


def _cut_short(certificate: Certificate) -> Certificate:
    """The certificate of an early stage, with a note that says so."""
    return replace(certificate, notes=(CUT_SHORT, *certificate.notes))


def stages(candidate: SchemeUnderTest, plan: CertificationPlan) -> Iterator[Certificate]:
    """The certificate after each stage of draws. Stage s is judged at alpha/((s + 1)(s + 2)), which sums to alpha."""
    settings = {key: getattr(plan, key) for key in ("alpha", "n", "budget", "audit")} | {"refutes": [*plan.refutes]}
    named = plan.claims | ({"baseline": BASELINE} if plan.baseline is not None else {})
    try:
        evidence = in_time(plan.pool, partial(Evidence, candidate, plan))
    except OutOfTime:
        blank = dict.fromkeys(named.values(), undecided("the time ended in the first stage", Advice.MORE_TIME))
        yield Certificate(_verdicts(blank, named), (), plan.seed, settings, (OUT_OF_TIME, LIMIT))
        return
    points, claims = evidence.points, dict.fromkeys(plan.claims.values())
    provable = candidate.scheme if isinstance(candidate.scheme, Provable) else None
    fault, tested = None, set[tuple[int, int]]()
    for stage in count():
        alpha = plan.alpha / ((stage + 1) * (stage + 2))
        longer = [point for point in points if (point.position, len(point.moments.head)) not in tested]
        tested.update((point.position, len(point.moments.head)) for point in longer)
        if not (fault or isinstance(candidate.scheme, Learner)):
            fault = repeats(longer, alpha / REPEATS_SHARE)
        judgement = judge(points, claims, alpha, provable=provable, fault=fault, baseline=plan.baseline)
        shown = judgement
        if plan.audit == REQUIRED:
            shown = _without_unaudited(shown, "an audit was required", Advice.LET_AUDIT)
        yield (certificate := _written(shown, named, plan.seed, settings))
        try:
            if not in_time(plan.pool, partial(evidence.extend, judgement.wishes), begins_late=False):
                return
        except OutOfTime:
            if evidence.awaits_audit:
                shown = _without_unaudited(shown, "the time ended", Advice.MORE_TIME)
            notes = (OUT_OF_TIME, *certificate.notes)
            yield replace(certificate, verdicts=_verdicts(shown.findings, named), notes=notes)
            return


def _without_unaudited(judgement: Judgement, objection: str, advice: Advice) -> Judgement:
    """The judgement, with each claim inconclusive that holds but lacks an audit."""
    findings = {
        claim: found.objecting(objection, advice) if found.holds and found.unaudited else found
        for claim, found in judgement.findings.items()
    }
    return replace(judgement, findings=findings)


def certify_recorded(
    draws: Mapping[str, tuple[Moments, float | None]], claims: Mapping[str, Claim], alpha: float = ALPHA
) -> Certificate:
    """Judge draws that were made elsewhere. ``draws`` holds the moments and ln γ under each point's label."""
    for claim in claims.values():
        if claim.topic is Topic.LEARNER:
            raise ValueError(f"{claim} is a claim about a learner, which a table of draws cannot show")
    points = [
        Point.recorded(position, name, log_truth, moments)
        for position, (name, (moments, log_truth)) in enumerate(draws.items())
    ]
    ordered = [point for point in points if is_sorted(point.moments)]
    fault = repeats([point for point in points if point not in ordered], alpha / REPEATS_SHARE)
    judgement = judge(points, dict.fromkeys(claims.values()), alpha, fault=fault)
    own = judgement.own
    if ordered:  # Centred sums and batches are made from consecutive rows.
        unusable = undecided(f"the rows are sorted at point {listed(ordered)}", Advice.KEEP_ORDER)
        own = own | {claim: unusable for claim in own if claim.kind.form is not RAW or claim.topic is Topic.COVERAGE}
    return _written(Judgement(own, reconcile(own), judgement.points), claims, None, {"alpha": alpha})


def _verdicts(findings: Mapping[Claim, Finding], claims: Mapping[str, Claim]) -> dict[str, Verdict]:
    return {text: findings[claim].verdict(str(claim)) for text, claim in claims.items()}


def _written(judgement: Judgement, claims: Mapping[str, Claim], seed: int | None, settings: Any) -> Certificate:
    rows, notes = tuple(map(_row, judgement.points)), (*_notes(judgement), LIMIT)
    return Certificate(_verdicts(judgement.findings, claims), rows, seed, settings, notes)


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
        variance=stored(variance_of(point)),
        work=stored(mean_work(moments)),
    )


def _notes(judgement: Judgement) -> Iterator[str]:
    """What a reader should know besides. A `Caveat` is shown even when the test passes."""
    points = judgement.points
    yield from dict.fromkeys(Caveat(point.conduct.stray) for point in points if point.conduct.stray)
    for doubt in dict.fromkeys(doubt for point in points for doubt in point.doubts):
        these = [point for point in points if doubt in point.doubts]
        yield Caveat(f"The reference is not used at point {listed(these)}, since it warned: {doubt}")
    anchored = [point for point in points if point.anchor]
    if not anchored:
        yield "No point is anchored: a scheme that misses part of the event would look the same."
    elif len(anchored) < len(points):
        yield f"Only the points {listed(anchored)} are anchored; a bias at the others would go unseen."
    if (lost := underflow(points)) and all(found.advice != Advice.USE_LOGS for found in judgement.findings.values()):
        yield Caveat(f"{sentence(lost)} {Advice.USE_LOGS}")
    if empty := [point for point in points if not (point.moments.hits or point.loses_weights)]:
        yield f"No hit at point {listed(empty)}."
    elif few := [point for point in points if point.moments.hits < ENOUGH and not point.loses_weights]:
        yield f"Few hits at point {listed(few)}."
    own = judgement.own
    if any(claim.order > 1 and f.holds and f.evidence == SAMPLED and f.auditable for claim, f in own.items()):
        yield from (Caveat(sentence(gap)) for gap in not_audited(points))
    if judgement.falls_short:
        yield Caveat(INEFFICIENT)
