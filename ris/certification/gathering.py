"""Gathers the evidence on a sweep, and decides no verdict.

A first stage draws at every point. Each later stage doubles the draws where the rules wish for more: first where that
is cheap, and after the audit wherever a claim is still open. Costs are counted and never timed, so that a seed fixes a
certificate on any machine.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ris.audit.search import Search
from ris.audit.tally import Tally
from ris.audit.unseen import goal_beyond
from ris.certification.claims import Claim, Topic, wanted
from ris.certification.points import ALPHA, BATCH, Anchor, Point, called
from ris.certification.record import Record
from ris.core.blocks import BLOCK_SIZE, Run, SamplerSource, draws_per_block
from ris.core.checks import between, whole
from ris.core.conduct import observe
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.job import Job
from ris.core.logs import exp
from ris.core.moments import Moments, Wanted, summarise
from ris.core.pool import Pool
from ris.core.protocols import Floats, Hooks, Learner, NoHitError, Rng, Sampler, SamplerError, Scheme
from ris.core.results import Estimate
from ris.core.streams import Purpose, stream
from ris.core.text import label
from ris.steering.checks import Unsteerable, steer
from ris.steering.layout import Site
from ris.steering.meter import Meter, Overrun
from ris.steering.runner import MOST_STEPS, quiet

REQUIRED = "required"  # a setting of the audit
BUDGET = 1 << 23  # By default, a point gets no more draws than this.
LEAST_BUDGET = 256  # A smaller budget would leave the first stage with fewer than four draws.
FIRST_SHARE = 64  # The first stage takes one part in this many of the budget.
FIRST_WORK = 8000  # A costly sampler starts with only the draws that so many microseconds buy.
FEWEST_FIRST = 1024  # However costly the sampler, it starts with so many draws.
CHEAP_GROWTH = 8  # A decided claim is confirmed on up to so many times the draws of the first stage.
CHEAP_DOUBLINGS = 2  # To confirm a decided claim, the audit's draws are doubled up to so many times.
FIRST_BATCHES = 512  # For the claim "coverage", the first stage makes so many intervals.
DRAWS_A_BATCH = 1024  # So many draws of the budget buy one more interval.
FIRST_RUNS = 64  # The first stage runs a learner so many times at each point.
MOST_RUNS = 1024  # The default budget buys so many runs of a learner.

Truth = Callable[[Any], float | None]


@dataclass(frozen=True)
class SchemeUnderTest:
    """What is to be certified, and what it is held against."""

    scheme: Scheme | Learner
    sweep: list[Any]
    truth: Truth | None = None
    log_truth: Truth | None = None
    reference: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("scheme", "truth", "log_truth", "reference"):
            given = getattr(self, name)
            if not callable(given) and (given is not None or name == "scheme"):
                raise TypeError(f"{name} must be a function of the sweep point, not a {type(given).__name__}")
        if self.truth and self.log_truth:
            raise ValueError("give truth or log_truth, not both")
        if not self.sweep:
            raise ValueError("the sweep is empty")


@dataclass(kw_only=True)
class CertificationPlan:
    """The claims under the user's spellings, and the means that may be spent on them."""

    claims: dict[str, Claim]
    seed: int
    pool: Pool
    refutes: tuple[str, ...] = ()
    n: int | None = None
    budget: int = BUDGET
    alpha: float = ALPHA
    audit: bool | str = True
    baseline: Record | None = None
    estimate: Callable[[Any, Job], Estimate] | None = None  # of a reference that is a model

    def __post_init__(self) -> None:
        if not self.claims:
            raise ValueError("claims is empty: there is nothing to certify")
        self.n = None if self.n is None else whole("n", self.n, 4)
        self.budget = whole("budget", self.budget, LEAST_BUDGET)
        self.alpha = between("alpha", self.alpha, 0, 0.5)
        if isinstance(self.audit, str) and self.audit != REQUIRED:
            raise ValueError(f'audit must be True, False or "{REQUIRED}", not {self.audit!r}')


@dataclass(frozen=True)
class Wish:
    """Where more draws, or more of the audit's, are wished for. Points are named by their positions in the sweep."""

    draws: Mapping[Claim, Collection[int]]
    tallies: Collection[int]


@dataclass(frozen=True)
class Wishes:
    """What could still change a verdict."""

    needed: Wish  # by the claims that are undecided
    confirming: Wish  # by those that are decided
    audit: Collection[float] | None  # the orders to search for; None if no verdict is open to an audit
    mildest_first: Sequence[int]  # the order in which to search the points


class Evidence:
    """The points of a sweep in the order given, after the first stage of draws."""

    def __init__(self, candidate: SchemeUnderTest, plan: CertificationPlan) -> None:
        is_learner = isinstance(candidate.scheme, Learner)
        for claim in plan.claims.values():
            if claim.topic is Topic.LEARNER and not is_learner:
                raise ValueError(f"{claim} is a claim about a learner; mark (point, rng) -> sampler with ris.learner")
        self._plan, self._audit_is_due = plan, bool(plan.audit) and not is_learner
        self.points = [self._point(candidate, position) for position in range(len(candidate.sweep))]
        if candidate.reference and any(point.log_truth is None for point in self.points):
            for point, value in zip(self.points, candidate.sweep, strict=True):
                self._refer(point, called("the reference", point.label, candidate.reference, value))
        runs = [run for point in self.points for run in (point.main, point.reference) if run]
        self._first = {run: plan.n or self._first_draws(run, is_learner) for run in runs}
        self._begin()
        for point in self.points:
            if point.sampler and not (moments := point.moments).capped:
                varies = bool(moments.hits) and moments.relative_error > ROUNDING
                point.conduct = observe(point.sampler, plan.seed, moments.n, varies)

    @property
    def awaits_audit(self) -> bool:
        """Is the audit still to come?"""
        return self._audit_is_due

    def extend(self, wishes: Wishes) -> bool:
        """Take the next step: the cheap doublings, then the audit, and then those that only an open claim is worth.

        False if nothing is left to do.
        """
        if self._doubled([wishes.needed, wishes.confirming], cheaply=True):
            return True
        if self._audit_is_due and wishes.audit is not None:
            _audit([self.points[position] for position in wishes.mildest_first], wishes.audit, self._plan.seed)
            self._audit_is_due = False
            return True
        if self._doubled([wishes.needed], cheaply=False):
            return True
        # Where no audit has looked beyond the sample, a costly draw is no excuse for a small one.
        runs = [point.main for point in self.points if not point.tally and wishes.audit is not None]
        orders = [
            (run, lack) for run in runs if (lack := self._usual_draws(run) - run.n) > 0 and not run.moments.capped
        ]
        self._plan.pool.extend(orders)
        return bool(orders)

    def _doubled(self, wishes: list[Wish], *, cheaply: bool) -> bool:
        orders = {
            run: n
            for wish in wishes
            for claim, positions in wish.draws.items()
            for run, n in self._doublings(claim, positions)
            if not cheaply or run.n < CHEAP_GROWTH * self._first.get(run, math.inf)
        }
        tallies = [
            point.tally
            for point in self.points
            if any(point.position in wish.tallies for wish in wishes) and point.tally and point.tally.can_grow
            if not cheaply or point.tally.doublings < CHEAP_DOUBLINGS
        ]
        self._plan.pool.extend([*orders.items()])
        for tally in tallies:
            tally.double()
        return bool(orders or tallies)

    def _refer(self, point: Point, reference: Any) -> None:
        """A sampler gets a run beside the scheme's. A model is estimated once, where there is no truth."""
        plan = self._plan
        if callable(reference):
            where = f"(the reference) at point {point.label} "
            source = SamplerSource(reference, wanted([]), plan.seed, Purpose.REFERENCE, point.position, where)
            point.reference = Run(source)
        elif point.log_truth is None:
            seed = int(stream(plan.seed, Purpose.REFERENCE, point.position).integers(2**62))
            job = Job.checked(None, None, seed, replace(plan.pool))
            result = called("the reference", point.label, cast(Any, plan.estimate), reference, job)
            point.doubts = result.warnings
            if not result.warnings and result.relative_error < math.inf and result.log_value > -math.inf:
                point.trusted_reference = Anchor("reference", result.log_value, result.relative_error)

    def _usual_draws(self, run: Run) -> int:
        return self._plan.n or self._most(run) // FIRST_SHARE

    def _first_draws(self, run: Run, is_learner: bool) -> int:
        """The usual number, or as many as a little work buys. A sampler's own hooks know better than a count."""
        assert isinstance(run.source, SamplerSource)
        sampler = run.source.sampler
        if is_learner or run.source.block_size < BLOCK_SIZE or Hooks(sampler).min_draws:
            return self._usual_draws(run)
        affordable = FIRST_WORK / _microseconds(sampler, self._plan.seed)
        return min(draws_per_block(affordable, FEWEST_FIRST, BUDGET), self._usual_draws(run))

    def _point(self, candidate: SchemeUnderTest, position: int) -> Point:
        plan, scheme, value = self._plan, candidate.scheme, candidate.sweep[position]
        name = label(value)
        sampler = _relearning(scheme, value) if isinstance(scheme, Learner) else _sampler("the scheme", scheme, value)
        log_truth = _log_truth(candidate, value, sampler)

        def run(sums: Wanted, purpose: Purpose) -> Run:
            return Run(SamplerSource(sampler, sums, plan.seed, purpose, position, f"at point {name} "))

        point = Point(position, name, log_truth, run(wanted(plan.claims.values()), Purpose.MAIN), sampler)
        point.unaudited = "the run ended before the audit" if plan.audit else "audit=False was given"
        if isinstance(scheme, Learner):
            point.unaudited = "it is learned afresh for each block, so its draws are not independent within one"
            point.learning = Run(_RunSource(scheme, value, name, log_truth, plan.seed, position))
        if log_truth is not None and Claim("coverage") in plan.claims.values():
            point.batches = run(Wanted(batch=BATCH), Purpose.COVERAGE)
        return point

    def _begin(self) -> None:
        """The first stage comes in two halves, so that even a short run shows a stream that is reused."""
        sizes = self._first
        self._plan.pool.extend([(run, size // 2) for run, size in sizes.items()])
        orders = [(run, size - size // 2) for run, size in sizes.items() if not run.moments.capped]
        orders += [(point.batches, FIRST_BATCHES * BATCH) for point in self.points if point.batches]
        orders += [(point.learning, FIRST_RUNS) for point in self.points if point.learning]
        self._plan.pool.extend(orders)

    def _most(self, run: Run) -> int:
        """A sampler that asks for small blocks has costly draws, and gets fewer."""
        fewest = Hooks(run.source.sampler).min_draws if isinstance(run.source, SamplerSource) else 0
        affordable = self._plan.budget * min(run.source.block_size, BLOCK_SIZE) // BLOCK_SIZE
        return max(affordable, fewest * FIRST_SHARE, LEAST_BUDGET)

    def _doublings(self, claim: Claim, positions: Collection[int]) -> Iterator[tuple[Run, int]]:
        for point in self.points:
            for run, most in self._limits(claim, point) if point.position in positions else ():
                if run and run.n < most and not run.moments.capped:
                    yield run, min(run.n, most - run.n)

    def _limits(self, claim: Claim, point: Point) -> Iterable[tuple[Run | None, int]]:
        """The runs that a claim rests on, each with the most draws that it may have."""
        budget = self._plan.budget
        if claim.topic is Topic.COVERAGE:
            return [(point.batches, max(budget // DRAWS_A_BATCH, FIRST_BATCHES) * BATCH)]
        if claim.topic is Topic.LEARNER:
            return [(point.learning, MOST_RUNS * max(budget // BUDGET, 1))]
        return [(run, self._plan.n or self._most(run)) for run in (point.main, point.reference) if run]


def _sampler(what: str, scheme: Scheme, value: Any) -> Sampler:
    sampler = called(what, label(value), scheme, value)
    if not callable(sampler):
        raise SamplerError(f"{what} returned a {type(sampler).__name__} at point {label(value)}, not a sampler")
    return sampler


def _log_truth(candidate: SchemeUnderTest, value: Any, sampler: Sampler) -> float | None:
    name = label(value)
    given = candidate.truth or candidate.log_truth
    known = called("the truth", name, given, value) if given else None
    if known is not None and candidate.truth:
        if not known > 0:
            hint = "If it has underflowed, give" if known == 0 else "If it is a logarithm, give"
            raise ValueError(f"the truth is {known} at point {name}; it must be positive. {hint} ln γ as log_truth")
        known = math.log(known)
    if known is None:
        known = called("log_truth", name, getattr, sampler, "log_truth", None)
    if known is not None and not math.isfinite(known):
        raise ValueError(f"ln γ is {known} at point {name}; it must be finite, or None where γ is unknown")
    return None if known is None else float(known)


# What a draw costs.

PROBES = (16, 64)  # The difference between calls for so many draws leaves out what a call costs by itself.
DRAW = 0.04  # Summing one draw takes about so many microseconds.
WORD = 0.01  # One output of the bit generator takes about so many, with the work that is done on it.
STEP = 0.3  # One line of Python takes about so many, with the calls of NumPy in it.


def _microseconds(sampler: Sampler, seed: int) -> float:
    """Those of one draw, roughly. A sampler that cannot make so few draws is taken to be cheap."""
    bits, meters = np.random.SFC64(seed), (Meter(), Meter())
    rng, (few, more) = np.random.Generator(bits), PROBES
    try:
        with quiet():
            before = _outputs(bits)
            sampler(few, rng)  # This call also compiles, and fills any cache.
            words = (_outputs(bits) - before) / few
            for meter, n in zip(meters, PROBES, strict=True):
                meter.run(MOST_STEPS, sampler, n, rng)
    except Overrun:
        return STEP * MOST_STEPS / more
    except Exception:  # the run itself reports real errors
        return DRAW
    return DRAW + WORD * words + STEP * max(meters[1].steps - meters[0].steps, 0) / (more - few)


def _outputs(bits: np.random.SFC64) -> int:
    """The last word of this generator's state counts its outputs."""
    return int(bits.state["state"]["state"][-1])


# Runs a learner many times at a point, and records the error of each scheme that it learns.

DRAWS = 8192  # So many draws measure a learned scheme that has no formula.
MISSED_ERRORS = 8  # A mean that is so many standard errors from the truth shows that its error is not real.
MISSED_SHARE = 0.05  # It may be off by this share of the truth besides.
LOG_MEAN, ERROR, IS_EXACT = range(3)  # the columns of a run's row


def _learned(learner: Learner, point: Any, rng: Rng) -> Sampler | None:
    """The learned sampler, or None if the pilot saw no hit."""
    try:
        return learner(point, rng)
    except NoHitError:
        return None


def _relearning(learner: Learner, point: Any) -> Sampler:
    """The whole procedure as one sampler: learn, then draw. A pilot with no hit gives draws with none."""

    def sample(n: int, rng: Rng) -> Any:
        sampler = _learned(learner, point, rng)
        return sampler(n, rng) if sampler else np.zeros(n)

    return sample


@dataclass(frozen=True, eq=False)
class _RunSource:
    """A block is one learning run. Its row holds ln E[Y], a draw's relative error, and whether both are exact."""

    learner: Learner
    point: Any
    label: str
    log_truth: float | None
    seed: int
    position: int
    block_size: int = 1
    releases_gil: bool = False

    def block(self, number: int, size: int) -> Moments:
        """Learn once."""
        rng = stream(self.seed, Purpose.LEARNING, self.position, number)
        sampler = called("the learner", self.label, _learned, self.learner, self.point, rng)
        row = self._row(sampler, number) if sampler else (-math.inf, math.inf, False)
        return replace(summarise(np.ones(1), Wanted()), rows=np.array([row], float))

    def _row(self, sampler: Sampler, number: int) -> tuple[float, float, bool]:
        if not callable(sampler):
            raise SamplerError(f"the learner returned a {type(sampler).__name__} at point {self.label}, not a sampler")
        formula = Hooks(sampler).log_moment
        mean, square = formula(1), formula(2)
        if mean is not None and square is not None:
            error = math.sqrt(max(exp(square - 2 * mean) - 1, 0)) if mean > -math.inf else math.inf
            return mean, error, True
        where = f"at point {self.label} "
        drawn = SamplerSource(sampler, Wanted(), self.seed, Purpose.PILOT, self.position, where).block(number, DRAWS)
        gap = 0.0 if self.log_truth is None else abs(exp(drawn.log_mean - self.log_truth) - 1)
        blind = (
            drawn.capped or drawn.effective_size < ENOUGH or gap > MISSED_ERRORS * drawn.relative_error + MISSED_SHARE
        )
        return drawn.log_mean, math.inf if blind else math.sqrt(drawn.relative_variance), False


# Searches each point of a sweep for the draws that its sample has not seen.

FEW_POINTS = 4  # In a sweep of no more points, each is searched afresh.
MOST_HINTS = 6  # A search is shown no more regions from another point than this.
RETRIES = 2  # A search that found little, where another found much, starts again up to so many times.


def _audit(points: Sequence[Point], orders: Collection[float], seed: int) -> None:
    """Give each point a tally, or the reason why it has none. The points come mildest first.

    What is found at one point is tried at the next, and then back again. A region that was found only at the rarer
    points would look like growth.
    """
    searches: dict[Point, Search] = {}
    with quiet():
        for point in points:
            assert point.sampler is not None
            rng = stream(seed, Purpose.AUDIT, point.position)
            try:
                search = Search(steer(point.sampler, rng), goal_beyond(point.moments, {1, *orders}), rng)
            except Unsteerable as why:
                point.unaudited = str(why)
                continue
            # A region is there all along a sweep. So every other point is at first only shown what the last has found.
            hints = _hints([*searches.values()])
            is_afresh = not hints or len(points) <= FEW_POINTS or (len(points) - points.index(point)) % 2 == 1
            search.explore(hints, afresh=is_afresh or any(other.has_found_much for other in searches.values()))
            searches[point] = search
        ordered = [*searches.values()]
        for place in reversed(range(len(ordered))):
            if hints := _hints(ordered[:place:-1]):
                ordered[place].explore(hints, afresh=False)
            for _ in range(RETRIES):
                is_behind = not ordered[place].has_found_much and any(other.has_found_much for other in ordered)
                if is_behind and not ordered[place].is_spent:
                    ordered[place].start_again(hints + _hints(ordered[:place]))
    for point, search in searches.items():
        point.tally, point.unaudited = Tally(search, point.label, point.position), None


def _hints(searches: list[Search]) -> list[dict[Site, Floats]]:
    """The notable regions of the last of these searches that has any; of a set of like copies, only one."""
    for search in reversed(searches):
        heaviest_first = sorted(search.notable, key=lambda region: -region.log_mass)
        unlike = {np.sort(region.law.means[0]).tobytes(): region.law.means[0] for region in heaviest_first}
        if unlike:
            return [search.program.layout.by_site(mean) for mean in unlike.values()][:MOST_HINTS]
    return []
