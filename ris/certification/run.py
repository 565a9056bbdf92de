"""`certify`: draws along a sweep, in doubling stages, until the claims are decided or the budget ends."""

import math
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from ris.certification import anchors, audit, coverage, integrity, learners
from ris.certification.certificate import Certificate
from ris.certification.claims import LEARNED, STANDARDISED, Claim, parse_all, wanted
from ris.certification.findings import Finding
from ris.certification.judge import Judge, reconcile
from ris.certification.sweep import Point, called
from ris.core.blocks import Run, SamplerSource
from ris.core.checks import between, whole
from ris.core.draws import SamplerError
from ris.core.moments import Wanted
from ris.core.pool import Pool
from ris.core.protocols import Learner, Provable, Sampler, Scheme
from ris.core.streams import Purpose, choose_seed
from ris.core.text import label

BUDGET = 1 << 23  # draws a point
FIRST_SHARE = 64  # the first stage takes this fraction of the budget
Truth = Callable[[Any], float | None]


def certify(
    scheme: Scheme | Learner,
    sweep: Iterable[Any],
    claims: str | Iterable[str] = (),
    *,
    truth: Truth | None = None,
    log_truth: Truth | None = None,
    reference: Scheme | None = None,
    n: int | None = None,
    alpha: float = 1e-5,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    budget: int = BUDGET,
    audit: bool = True,
    refutes: str | Iterable[str] = (),
) -> Certificate:
    """Judge claims such as "unbiased" and "BRM-2" about ``scheme(point) -> sampler`` as the event gets rarer.

    ``truth`` or ``log_truth`` gives γ at a point, or None where it is unknown; ``reference`` is a second scheme for
    the same γ. With ``n``, each point gets that many draws. Otherwise draws double, up to ``budget`` a point, until
    the claims are decided. ``alpha`` is the nominal rate of a wrong verdict on each claim. With ``audit``, a
    claim that rests on the draws is also held against a search of the sampler's random numbers. The claims in
    ``refutes`` are judged too, and are expected to fail.
    """
    claimed, refuted = parse_all(claims), parse_all(refutes)
    if both := [text for text, claim in refuted.items() if claim in claimed.values()]:
        raise ValueError(f"{both[0]} is in both claims and refutes")
    plan = Plan(claimed | refuted, n, budget, alpha, choose_seed(seed), Pool(workers, executor), audit, [*refuted])
    return plan.certify(scheme, sweep, truth, log_truth, reference)


@dataclass
class Plan:
    claims: dict[str, Claim]
    n: int | None
    budget: int
    alpha: float
    seed: int
    pool: Pool
    audit: bool = True
    refutes: list[str] = field(default_factory=list)
    so_far: Certificate | None = None  # after the latest stage
    _batches: dict[Point, Run] = field(default_factory=dict)
    _learning: dict[Point, Run] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.claims:
            raise ValueError("claims is empty: there is nothing to certify")
        self.n = None if self.n is None else whole("n", self.n, 4)
        self.budget, self.alpha = whole("budget", self.budget, 256), between("alpha", self.alpha, 0, 0.5)

    def certify(
        self,
        scheme: Scheme | Learner,
        sweep: Iterable[Any],
        truth: Truth | None = None,
        log_truth: Truth | None = None,
        reference: Scheme | None = None,
    ) -> Certificate:
        values, claims = list(sweep), dict.fromkeys(self.claims.values())
        _check_arguments(scheme, values, claims, truth, log_truth, reference)
        points = [self._point(scheme, value, at, truth, log_truth) for at, value in enumerate(values)]
        if reference and any(point.log_truth is None for point in points):
            for point, value in zip(points, values, strict=True):
                sampler = _sampler("the reference", reference, value)
                point.reference = self._run(sampler, wanted([]), Purpose.REFERENCE, point.position, point.label)
        self._begin(points)
        judge = Judge(
            points,
            [claim for claim in claims if claim.family not in LEARNED],
            lambda point: self._batches[point].moments.rows,
            scheme if isinstance(scheme, Provable) else None,
            None if isinstance(scheme, Learner) else integrity.repeats(points, self.alpha / 10),
        )
        due = self.audit and not isinstance(scheme, Learner)
        for stage in count():
            alpha = self.alpha / ((stage + 1) * (stage + 2))
            own = judge.look(alpha)
            findings = reconcile(own | self._judge_learning(claims, points, alpha))
            self.so_far = Certificate(
                {text: findings[claim].verdict(str(claim)) for text, claim in self.claims.items()},
                tuple(point.row() for point in points),
                self.seed,
                {"alpha": self.alpha, "n": self.n, "budget": self.budget, "audit": self.audit, "refutes": self.refutes},
                judge.notes(own),
            )
            orders = {run: n for claim, found in findings.items() for run, n in self._wants(claim, found, points)}
            wanted_at = {position for found in own.values() for position in found.wants_tally}
            tallies = [p.tally for p in points if p.position in wanted_at and p.tally and p.tally.can_grow]
            if orders or tallies:
                self.pool.extend([*orders.items()])
                for tally in tallies:
                    tally.double()
            elif due and any(found.auditable for found in own.values()):
                powers = {claim.order for claim, found in own.items() if found.auditable and claim.order}
                powers |= {2.0 for claim in own if claim.family in STANDARDISED}
                audit.audit(points, powers, self.seed)
                due = False
            else:
                break
        assert self.so_far is not None
        return self.so_far

    def _point(self, scheme: Any, value: Any, position: int, truth: Truth | None, log_truth: Truth | None) -> Point:
        name, is_learner = label(value), isinstance(scheme, Learner)
        sampler = learners.relearning(scheme, value) if is_learner else _sampler("the scheme", scheme, value)
        known = _log_truth(value, sampler, truth, log_truth)
        main = self._run(sampler, wanted(self.claims.values()), Purpose.MAIN, position, name)
        point = Point(position, name, known, main, sampler)
        point.unaudited = "the run ended before the audit" if self.audit else "audit=False was given"
        if is_learner:
            point.unaudited = "it is learned afresh for each block, so its draws are not independent within one"
            self._learning[point] = Run(learners.RunSource(scheme, value, name, known, self.seed, position))
        if known is not None and Claim("coverage") in self.claims.values():
            self._batches[point] = self._run(sampler, Wanted(batch=coverage.BATCH), Purpose.COVERAGE, position, name)
        return point

    def _run(self, sampler: Sampler, sums: Wanted, purpose: Purpose, position: int, name: str) -> Run:
        where = f"{'(the reference) ' * (purpose == Purpose.REFERENCE)}at point {name} "
        return Run(SamplerSource(sampler, sums, self.seed, purpose, position, where))

    def _begin(self, points: list[Point]) -> None:
        """The first stage comes in two halves, so that even a short run shows a stream that is reused."""
        runs = [run for point in points for run in (point.main, point.reference) if run]
        sizes = {run: self.n or self._most(run) // FIRST_SHARE for run in runs}
        self.pool.extend([(run, size // 2) for run, size in sizes.items()])
        orders = [(run, size - size // 2) for run, size in sizes.items() if not run.moments.capped]
        orders += [(run, coverage.FIRST_BATCHES * coverage.BATCH) for run in self._batches.values()]
        self.pool.extend(orders + [(run, learners.FIRST_RUNS) for run in self._learning.values()])

    def _most(self, run: Run) -> int:
        """A sampler that asks for small blocks has costly draws, and gets fewer."""
        fewest = int(getattr(getattr(run.source, "sampler", None), "min_draws", 0))
        return max(self.budget * min(run.source.block_size, 8192) // 8192, fewest * FIRST_SHARE, 256)

    def _wants(self, claim: Claim, found: Finding, points: list[Point]) -> Iterable[tuple[Run, int]]:
        for point in (point for point in points if point.position in found.wants):
            if claim.family == "coverage":
                limits = [(self._batches[point], max(self.budget // 1024, coverage.FIRST_BATCHES) * coverage.BATCH)]
            elif claim.family in LEARNED:
                limits = [(self._learning[point], learners.MOST_RUNS * max(self.budget // BUDGET, 1))]
            else:
                limits = [(run, self.n or self._most(run)) for run in (point.main, point.reference) if run]
            yield from (
                (run, min(run.n, most - run.n)) for run, most in limits if run.n < most and not run.moments.capped
            )

    def _judge_learning(self, claims: Collection[Claim], points: list[Point], alpha: float) -> dict[Claim, Finding]:
        if not self._learning:
            return {}
        runs = {point: run.moments.rows for point, run in self._learning.items()}
        if biased := learners.exact_bias(runs):
            return {claim: biased for claim in claims if claim.family != "unit-likelihood"}
        mean = anchors.agreement(points, alpha / 4)
        found = {claim: learners.judge_runs(claim, runs, alpha) for claim in claims if claim.family in LEARNED}
        return {claim: mean if mean.fails and not f.fails else f for claim, f in found.items()}


def _check_arguments(
    scheme: Any, values: list[Any], claims: Collection[Claim], truth: Any, log_truth: Any, reference: Any
) -> None:
    for name, given in (("scheme", scheme), ("truth", truth), ("log_truth", log_truth), ("reference", reference)):
        if not callable(given) and (given is not None or name == "scheme"):
            raise TypeError(f"{name} must be a function of the sweep point, not a {type(given).__name__}")
    if truth and log_truth:
        raise ValueError("give truth or log_truth, not both")
    if not values:
        raise ValueError("the sweep is empty")
    for claim in claims:
        if claim.family in LEARNED and not isinstance(scheme, Learner):
            raise ValueError(f"{claim} is a claim about a learner; mark (point, rng) -> sampler with ris.learner")


def _sampler(what: str, scheme: Scheme, value: Any) -> Sampler:
    sampler = called(what, label(value), scheme, value)
    if not callable(sampler):
        raise SamplerError(f"{what} returned a {type(sampler).__name__} at point {label(value)}, not a sampler")
    return sampler


def _log_truth(value: Any, sampler: Sampler, truth: Truth | None, log_truth: Truth | None) -> float | None:
    name, given = label(value), truth or log_truth
    known = called("the truth", name, given, value) if given else None
    if known is not None and truth:
        if not known > 0:
            raise ValueError(f"the truth is {known} at point {name}; it must be positive (log_truth cannot underflow)")
        known = math.log(known)
    if known is None:
        known = called("log_truth", name, getattr, sampler, "log_truth", None)
    if known is not None and not math.isfinite(known):
        raise ValueError(f"ln γ is {known} at point {name}; it must be finite, or None where γ is unknown")
    return None if known is None else float(known)
