"""A request for an estimate, and how many draws it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ris.core.blocks import Run, SamplerSource
from ris.core.checks import between, whole
from ris.core.diagnostics import ENOUGH
from ris.core.moments import Moments, Wanted
from ris.core.pool import Pool
from ris.core.protocols import Rng, Sampler
from ris.core.results import Estimate, from_moments, warned, widened, without_interval
from ris.core.streams import Purpose, choose_seed, stream

DEFAULT_ERROR = 0.01
DEFAULT_BUDGET = 10**8
WANTED = Wanted(centred=(2, 4))

# Called with the draws done, the draws asked, and a way to get the estimate so far where there is one.
Watch = Callable[[int, int, Callable[[], Estimate] | None], None]
# Called with a sampler, its draws and a stream of its own. Returns warnings.
Review = Callable[[Sampler, Moments, Rng], list[str]]


@dataclass(frozen=True)
class Job:
    """A request for an estimate. A model's package gets one, picks a sampler and calls `run`."""

    n: int | None
    rel_error: float | None
    seed: int
    pool: Pool
    watch: Watch | None = None
    position: int = 0
    review: Review | None = None

    @classmethod
    def checked(
        cls, n: int | None, rel_error: float | None, seed: int | None, pool: Pool, watch: Watch | None = None
    ) -> "Job":
        if n is None and rel_error is None:
            rel_error = DEFAULT_ERROR
        error = None if rel_error is None else between("rel_error", rel_error, 0, 1)
        return cls(None if n is None else whole("n", n, 2), error, choose_seed(seed), pool, watch)

    def rng(self) -> Rng:
        """The stream for choosing or learning a scheme, which the final draws never share."""
        return stream(self.seed, Purpose.LEARNING, self.position)

    def side(self, share: float) -> "Job":
        """An independent job for another factor of the answer, allowed ``share`` of the error."""
        return replace(self, rel_error=self.rel_error and self.rel_error * share, position=self.position + 1)

    def certain(self, log_value: float, reason: str) -> Estimate:
        """The answer where no sampling is needed."""
        return Estimate(log_value=log_value, relative_error=0.0, n=0, seed=self.seed, scheme=f"none: {reason}")

    def run(
        self,
        sampler: Sampler,
        scheme: str | None = None,
        shared_error: float = 0.0,
        finish: Callable[[Estimate], Estimate] = lambda result: result,
        calls: int | None = None,
    ) -> Estimate:
        """Sample. ``shared_error`` is a relative error common to all draws; ``finish`` makes the answer.

        ``calls`` is how often a costly function has been called so far, if each draw calls it once more.
        """

        def result(moments: Moments) -> Estimate:
            mean = from_moments(moments, self.seed, scheme)
            mean = mean if calls is None else replace(mean, calls=calls + pilot.n + moments.n)
            return finish(widened(mean, shared_error) if shared_error else mean)

        def draw(run: Run, n: int) -> Moments:
            watch, so_far = self.watch, None if self.position else lambda: result(run.moments)
            self.pool.watch = watch and (lambda _, done, total: watch(done, total, so_far))
            self.pool.extend([(run, n)])
            return run.moments

        main, pilot = (
            Run(SamplerSource(sampler, WANTED, self.seed, purpose, self.position))
            for purpose in (Purpose.MAIN, Purpose.PILOT)
        )
        fewest = int(getattr(sampler, "min_draws", 0))
        if self.rel_error is None:
            assert self.n is not None
            answer = result(moments := draw(main, self.n))
        else:
            target = math.sqrt(max(self.rel_error**2 - shared_error**2, self.rel_error**2 / 4))
            answer = result(moments := _to_error(draw, main, pilot, target, self.n or DEFAULT_BUDGET, fewest))
            if self.rel_error < answer.relative_error < math.inf:
                answer = warned(
                    answer,
                    f"The budget ended at a relative error of {answer.relative_error:.2g}, not {self.rel_error:g}.",
                )
        if answer.n < fewest:
            answer = without_interval(answer)
            answer = warned(answer, f"No interval: rare paths carry the variance, and it takes {fewest:,} draws.")
        if bias := getattr(sampler, "bias", None):
            answer = warned(answer, f"The scheme is biased: {bias}.")
        if self.review and not moments.capped:
            answer = warned(answer, *self.review(sampler, moments, stream(self.seed, Purpose.AUDIT, self.position)))
        return answer


def _to_error(
    draw: Callable[[Run, int], Moments], main: Run, pilot: Run, target: float, budget: int, fewest: int
) -> Moments:
    """Size the run from a pilot that is then thrown away.

    Stopping when the running error looks small enough would favour lucky samples. Here the size is fixed before
    the first draw that counts, with room to spare, so that only an occasional run has to be extended.
    """
    first = min(max(main.source.block_size, 64), 8192)
    seen = draw(pilot, max(min(first, budget // 4), 1))
    while not seen.capped and 8 * seen.n <= budget:
        settled = seen.effective_size_of(2, centred=True) >= ENOUGH or 4 * seen.n >= _needed(seen, target)
        if seen.hits >= ENOUGH and settled:
            break
        seen = draw(pilot, seen.n)
    if seen.capped:
        return seen
    budget -= seen.n
    moments = draw(main, int(min(max(_needed(seen, target), first, fewest), budget)))
    while moments.relative_error > target and moments.n < budget and not moments.capped:
        size = min(max(_needed(moments, target), 1.2 * moments.n), 8 * moments.n, budget)
        moments = draw(main, math.ceil(size) - moments.n)
    return moments


def _needed(moments: Moments, target: float) -> float:
    """Draws that reach the target even if the variance has been underestimated by three of its standard errors."""
    doubt = 1 / max(moments.effective_size_of(2, centred=True), 1) + 4 * min(moments.relative_error, 1) ** 2
    return moments.relative_variance / target**2 * min(1.02 + 3 * math.sqrt(doubt), 2)
