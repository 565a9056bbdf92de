"""A request for an estimate: how many draws it takes, and how it is watched and timed."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ris.core.blocks import BLOCK_SIZE, SMALLEST_BLOCK, Run, SamplerSource
from ris.core.checks import between, whole
from ris.core.diagnostics import ENOUGH, ROUNDING, Cause, Caveat, without
from ris.core.logs import show
from ris.core.moments import Moments, Wanted
from ris.core.pool import Pool
from ris.core.progress import CUT_SHORT, LIBRARY_DELAY, keeping, progress
from ris.core.protocols import Hooks, Rng, Sampler
from ris.core.results import Estimate, from_moments, warned, widened, without_interval
from ris.core.streams import Purpose, choose_seed, stream
from ris.core.threads import until

DEFAULT_ERROR = 0.01  # This relative error is the aim when neither n nor rel_error is given.
DEFAULT_BUDGET = 10**8  # A run takes at most so many draws when n is not given.
WANTED = Wanted(centred=(2, 4))  # enough to tell how many draws carry the variance

# Sizing a run for a relative error.
PILOT_PARTS = 4  # A pilot takes at most one part in this many of the budget or the draws needed.
LEAST_GROWTH = 1.2  # An extension multiplies the run by at least this, so that there are few of them.
MOST_GROWTH = 8  # It multiplies the run by at most this, since one large draw can exaggerate what is needed.
DOUBT_Z = 3  # The variance may have been underestimated by so many standard errors.
LEAST_MARGIN = 1.02  # A run takes at least this multiple of the draws that seem needed.
MOST_MARGIN = 2  # It takes at most this multiple of them.
FEW_DRAWS = 128  # A shorter run has costly draws, such as whole climbs of a ladder, and gets less margin.

# The draws of a well steered scheme are all but equal, and their variance lies in detours too rare to be drawn. A run
# of n draws knows nothing of paths rarer than 1/n, so its relative variance is raised by this many times 1/n, or this
# many times the error that was asked for.
UNSEEN_DETOURS = 3

LENGTH_SHARE = 0.5  # The length of a cycle may have this share of the error that was asked of a ratio.

# Choosing among schemes.
TRIAL_BLOCKS = 2  # Each scheme is tried on so many blocks.
MOST_CANDIDATES = 16  # Each job has so many streams for trials.
QUICK_VARIANCE = 100  # A sound scheme of at most this relative variance is taken without trying the next.
DISAGREEMENT_Z = 5  # A trial casts doubt on the answer if it is higher by so many standard errors.

# Called with the draws done, the draws asked if that is known, and a way to get the estimate so far where there is one.
Watch = Callable[[int, int | None, Callable[[], Any] | None], None]
# Called with a sampler, its draws and a stream of its own. Returns warnings.
Review = Callable[[Sampler, Moments, Rng], list[str]]


@dataclass(frozen=True)
class Candidate:
    """A scheme that a model could be estimated with. Its fields are as for `Job.run`."""

    sampler: Sampler
    name: str
    shared_error: float = 0.0
    has_rare_detours: bool = False


@dataclass(frozen=True)
class Job:
    """A request for an estimate. A model's package gets one, picks a sampler and calls `run`.

    ``position`` selects the random streams. It is 0 for the job that the user asked for, and higher for a `side` job.
    """

    n: int | None
    rel_error: float | None
    seed: int
    pool: Pool
    watch: Watch | None = None
    position: int = 0
    review: Review | None = None
    is_default_error: bool = False  # the user asked for neither n nor rel_error

    @classmethod
    def checked(
        cls, n: int | None, rel_error: float | None, seed: int | None, pool: Pool, seconds: float | None = None
    ) -> "Job":
        """A job from a user's arguments, with their defaults filled in."""
        if is_default_error := n is None and rel_error is None:
            rel_error = DEFAULT_ERROR
        if rel_error is not None:
            rel_error = between("rel_error", rel_error, 0, 1)
        if n is not None:
            n = whole("n", n, 2)
        return cls(n, rel_error, choose_seed(seed), pool.within(seconds), is_default_error=is_default_error)

    def rng(self) -> Rng:
        """The stream for choosing or learning a scheme, which the final draws never share."""
        return stream(self.seed, Purpose.LEARNING, self.position)

    def side(self, share: float) -> "Job":
        """An independent job for another factor of the answer, allowed ``share`` of the error."""
        return replace(self, rel_error=self.rel_error and self.rel_error * share, position=self.position + 1)

    def certain(self, log_value: float, reason: str) -> Estimate:
        """The answer where no sampling is needed."""
        return Estimate(
            log_value=log_value, relative_error=0.0, n=0, seed=self.seed, scheme=f"none: {reason}", method="solved"
        )

    def nothing(self, *warnings: str, calls: int | None = None, log_most: float = math.inf) -> Estimate:
        """The answer where there are no draws to go by: 0, with no interval, and the reasons."""
        blank = Estimate(log_value=-math.inf, relative_error=math.inf, n=0, seed=self.seed, calls=calls)
        return warned(without_interval(blank, log_most), *warnings)

    def run(
        self,
        sampler: Sampler,
        scheme: str | None = None,
        shared_error: float = 0.0,
        finish: Callable[[Estimate], Estimate] = lambda result: result,
        *,
        calls: int | None = None,
        size: float | None = None,
        has_rare_detours: bool = False,
    ) -> Estimate:
        """Sample. ``shared_error`` is a relative error common to all draws; ``finish`` makes the answer.

        ``calls`` is how often a costly function has been called so far, if each draw calls it once more.
        ``size`` is how many draws should reach the error, if earlier work has shown that. No pilot is then needed.
        """
        main = Run(SamplerSource(sampler, WANTED, self.seed, Purpose.MAIN, self.position))
        pilot = Run(SamplerSource(sampler, WANTED, self.seed, Purpose.PILOT, self.position))

        unseen = self._unseen_variance * has_rare_detours

        def result(moments: Moments) -> Estimate:
            mean = _with_unseen(from_moments(moments, self.seed, scheme), unseen)
            if calls is not None:
                mean = replace(mean, calls=calls + pilot.n + moments.n)
            return finish(widened(mean, shared_error) if shared_error else mean)

        def draw(run: Run, n: int) -> Moments:
            return self._extend(run, n, lambda: result(run.moments))

        hooks = Hooks(sampler)
        fewest = hooks.min_draws
        if self.rel_error is None:
            assert self.n is not None
            moments = draw(main, self.n)
        else:
            target = _own_error(self.rel_error, shared_error)
            budget = self.n or DEFAULT_BUDGET
            if size is None:
                size = self._piloted(lambda n: draw(pilot, n), _first_draws(main), target, budget)
            if pilot.n and pilot.moments.capped:
                moments = pilot.moments
            else:
                size = max(size + LEAST_GROWTH * unseen / target**2, fewest)
                moments = self._to_error(lambda n: draw(main, n), size, target, budget - pilot.n, unseen)
        answer = self._with_caveats(result(moments), fewest, hooks.bias)
        if self.review and not moments.capped:
            answer = warned(answer, *self.review(sampler, moments, stream(self.seed, Purpose.AUDIT, self.position)))
        return answer

    def run_best(
        self,
        candidates: Iterable[Candidate],
        finish: Callable[[Estimate], Estimate] = lambda result: result,
        at_least: int = 1,
    ) -> Estimate:
        """Try the schemes in turn until one is sound and quick, and run the best. The trials' draws are not used.

        The first ``at_least`` are all tried, for a model on which a scheme can look sound and yet miss a route.
        """
        trials: list[tuple[Candidate, Estimate]] = []
        for number, candidate in zip(range(MOST_CANDIDATES), candidates, strict=False):
            unseen = self._unseen_variance * candidate.has_rare_detours
            trials.append((candidate, _with_unseen(self._trial(candidate.sampler, number), unseen)))
            if len(trials) >= at_least and any(_is_quick(trial) for _, trial in trials):
                break

        def flaws(pair: tuple[Candidate, Estimate]) -> tuple[bool, bool, float]:
            trial = pair[1]
            is_short = any(_exceeds(other, trial) for _, other in trials)
            return is_short, bool(trial.warnings), trial.relative_error**2 * trial.n

        best, _ = min(trials, key=flaws)

        def compared(answer: Estimate) -> Estimate:
            for other, trial in trials:
                if other is not best and _exceeds(widened(trial, other.shared_error), answer):
                    value = show(finish(trial).log_value)
                    answer = warned(answer, f"Another scheme ({other.name}) gave the higher value {value}.")
            return finish(answer)

        return self.run(best.sampler, best.name, best.shared_error, compared, has_rare_detours=best.has_rare_detours)

    @property
    def _unseen_variance(self) -> float:
        return UNSEEN_DETOURS * (self.rel_error or 1 / (self.n or 1))

    def _trial(self, sampler: Sampler, number: int) -> Estimate:
        run = Run(SamplerSource(sampler, WANTED, self.seed, Purpose.TRIAL, self.position * MOST_CANDIDATES + number))
        affordable = max((self.n or DEFAULT_BUDGET) // (TRIAL_BLOCKS * PILOT_PARTS), SMALLEST_BLOCK)
        self.pool.watch = None
        self.pool.extend([(run, min(TRIAL_BLOCKS * _first_draws(run), affordable))])
        return from_moments(run.moments, self.seed)

    def _extend(self, run: Run, n: int, so_far: Callable[[], Estimate]) -> Moments:
        """Add n draws to a run, under watch. A side job's estimate is not the answer, so it is not shown."""
        watch = self.watch
        shown = None if self.position else so_far
        self.pool.watch = watch and (lambda _, done, total: watch(done, total, shown))
        self.pool.extend([(run, n)])
        return run.moments

    def _piloted(self, draw: Callable[[int], Moments], first: int, target: float, budget: int) -> float:
        """The size of the run, from a pilot that is then thrown away.

        Stopping when the running error looks small enough would favour lucky samples. Here the size is fixed before
        the first draw that counts, with room to spare, so that only an occasional run has to be extended.
        """
        reserved = self.pool.seconds_left * (1 - 1 / PILOT_PARTS)
        seen = draw(max(min(first, budget // PILOT_PARTS), 1))
        while not seen.capped and 2 * seen.n * PILOT_PARTS <= budget and not _can_size_the_run(seen, target):
            if self.pool.seconds_left < reserved:
                break
            seen = draw(seen.n)
        return max(_needed(seen, target), first)

    def _to_error(
        self, draw: Callable[[int], Moments], size: float, target: float, budget: int, unseen: float
    ) -> Moments:
        """Take ``size`` draws, and more if they do not reach the target. ``unseen`` adds to their relative variance."""
        moments = draw(int(min(size, budget)))
        while math.hypot(moments.relative_error, math.sqrt(unseen / moments.n)) > target:
            if moments.n >= budget or moments.capped or self.pool.seconds_left <= 0:
                break
            needed = _needed(moments, target, MOST_MARGIN if moments.n >= FEW_DRAWS else LEAST_GROWTH)
            size = min(max(needed, LEAST_GROWTH * moments.n), MOST_GROWTH * moments.n, budget)
            moments = draw(math.ceil(size) - moments.n)
        return moments

    def _with_caveats(self, answer: Estimate, fewest: int, bias: str | None) -> Estimate:
        """Warn of an error that was not reached, of a run too short for its sampler, and of a declared bias."""
        error = answer.relative_error
        limit = "budget" if self.pool.seconds_left > 0 else "time"
        if self.rel_error is not None and self.rel_error < error < math.inf:
            short = f"The {limit} ended at a relative error of {error:.2g}, not {self.rel_error:g}."
            answer = warned(answer, Caveat(short, Cause.BUDGET))
        elif self.rel_error is None and limit == "time" and answer.n < (self.n or 0):
            answer = warned(answer, Caveat(f"The time ended after {answer.n:,} of {self.n:,} draws.", Cause.BUDGET))
        if answer.n < fewest:
            answer = without_interval(answer)
            answer = warned(answer, f"No interval: rare paths carry the variance, and it takes {fewest:,} draws.")
        if bias:
            answer = warned(answer, f"The scheme is biased: {bias}.")
        return answer


def _with_unseen(estimate: Estimate, variance: float) -> Estimate:
    """Add a relative variance to that of the draws. Where it is the greater, it matters little how rough theirs is."""
    if not (variance and estimate.n):
        return estimate
    if estimate.relative_error < (error := math.sqrt(variance / estimate.n)):
        estimate = replace(estimate, warnings=without(estimate.warnings, Cause.HEAVY_TAIL))
    return widened(estimate, error)


def _is_quick(trial: Estimate) -> bool:
    return not trial.warnings and trial.relative_error**2 * trial.n <= QUICK_VARIANCE


def _exceeds(trial: Estimate, other: Estimate) -> bool:
    """A poor scheme errs on the low side, so of two values that disagree the lower is the doubtful one."""
    if not DISAGREEMENT_Z * trial.relative_error < 1:
        return False
    least = trial.log_value + math.log1p(-DISAGREEMENT_Z * trial.relative_error)
    return least > other.log_value + math.log1p(DISAGREEMENT_Z * min(other.relative_error, 1)) + ROUNDING


def _first_draws(run: Run) -> int:
    """A pilot starts with one block, of a usual size."""
    return min(max(run.source.block_size, SMALLEST_BLOCK), BLOCK_SIZE)


def _own_error(asked: float, shared: float) -> float:
    """The relative error left for the draws beside the shared one. It is at least half of what was asked."""
    return math.sqrt(max(asked**2 - shared**2, asked**2 / 4))


def _can_size_the_run(pilot: Moments, target: float) -> bool:
    """The pilot has enough hits, and either knows the variance or is already long beside the run."""
    knows_variance = pilot.effective_size_of(2, centred=True) >= ENOUGH
    return pilot.hits >= ENOUGH and (knows_variance or PILOT_PARTS * pilot.n >= _needed(pilot, target))


def _needed(moments: Moments, target: float, most_margin: float = MOST_MARGIN) -> float:
    """Draws that reach the target even if the relative variance has been underestimated."""
    # The squared relative error of σ²/γ² has one part from σ² and one from γ².
    doubt = 1 / max(moments.effective_size_of(2, centred=True), 1) + 4 * min(moments.relative_error, 1) ** 2
    return moments.relative_variance / target**2 * min(LEAST_MARGIN + DOUBT_Z * math.sqrt(doubt), most_margin)


# Carries out a request under the user's eyes: with a progress bar, Ctrl-C and a limit on its time.

T = TypeVar("T")

OVERTIME = 1.0  # Seconds past the deadline in which a run may end by itself, before it is stopped wherever it is.


class OutOfTime(BaseException):
    """A sampler's own ``except Exception`` does not catch this."""


def in_time(pool: Pool, work: Callable[[], T], *, begins_late: bool = True) -> T:
    """The work's result. Raises `OutOfTime` if it overruns the pool's deadline, or may not begin after that."""
    if pool.deadline == math.inf:
        return work()
    if pool.seconds_left <= 0 and not begins_late:
        raise OutOfTime
    return until(lambda: pool.deadline + OVERTIME, OutOfTime, work)


def watched(job: Job, work: Callable[[Job], Any]) -> Any:
    """The work's result, which has ``warnings``. Ctrl-C raises, with the result until then as its ``so_far``."""
    so_far: Callable[[], Any] | None = None
    with keeping(lambda: so_far and warned(so_far(), CUT_SHORT)), progress("Sampling", LIBRARY_DELAY) as show:

        def watch(done: int, total: int | None, result: Callable[[], Any] | None) -> None:
            nonlocal so_far
            so_far = result
            show(done, total)

        job = replace(job, watch=watch)
        try:
            return in_time(job.pool, lambda: work(job))
        except OutOfTime:
            if so_far is None:
                return job.nothing("The time ended before there was a draw to go by, so there is no interval.")
            return warned(so_far(), "The time ended: this is what was known so far.")
