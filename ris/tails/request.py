"""`ris.tail`: from a simulator or a model to its whole tail."""

import math
import time
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ris.adaptive.sampling import ROUGH, Plan, calls_left, chosen, fewest, unsettled
from ris.adaptive.search import SPENT, UNFINISHED, Demand, Outcome, chains_for, searching
from ris.adaptive.target import LARGEST_SCORE, Spent, Target
from ris.core.blocks import Run
from ris.core.checks import between
from ris.core.job import LEAST_GROWTH, MOST_GROWTH, Job, watched
from ris.core.logs import exp
from ris.core.pool import Pool
from ris.core.protocols import Rng
from ris.static.limit_state import LimitState, Margins
from ris.static.simulation import Scores, Simulation
from ris.tails.result import LEAST_DOWN_TO, Basis, Tail
from ris.tails.store import Curve, Drawing, Store, least_error
from ris.tails.survey import Climb, Survey, surveyed

MARGIN = 1.5  # So many times the draws that seem needed are taken, since the worst of many errors has to be small.
TOO_FINE = "A tail of this length is held to a relative error of {:.2g} at best. `ris.estimate` can go further."


def tail(
    subject: Any,
    down_to: float | None = None,
    *,
    rel_error: float = 0.05,
    seed: int | None = None,
    seconds: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Tail:
    """Estimate the whole upper tail of a score in one run: probabilities, quantiles, shortfalls and their causes.

    Args:
        subject: A simulator ``(n, rng)``, which returns n scores or ``(scores, details)``; a `ris.Simulation`; or a
            `ris.LimitState`, whose score is -g and whose details are its inputs.
        down_to: The least probability that is wanted, from 1e-300 on. A model's tail goes at least to its threshold,
            and needs none.
        rel_error: The standard error to reach, over the value, for each probability in the range.
        seed: A whole number that fixes the result, for any ``workers`` and ``executor``.
        seconds: About how long the call may take. If that ends it, a warning says so.
        workers: The number of local cores to use.
        executor: Any `concurrent.futures.Executor` to draw on.

    Returns:
        The tail, with the methods ``sf``, ``isf``, ``mean``, ``details``, ``cases``, ``sensitivities`` and ``plot``.

    Raises:
        SamplerError: If the simulator fails, or cannot be steered.
        KeyboardInterrupt: On Ctrl-C. Its ``so_far`` is the tail from the runs made until then, or None.

    Example:
        >>> import ris
        >>> tail = ris.tail(lambda n, rng: rng.exponential(size=n), down_to=1e-12, seed=1)
        >>> round(tail.isf(1e-10).value), round(tail.mean(20).value), 1.5e-9 < tail.sf(20).value < 2.5e-9
        (23, 21, True)
    """
    if down_to is not None and between("down_to", down_to, 0, 1) < LEAST_DOWN_TO:
        raise ValueError(f"down_to must be at least {LEAST_DOWN_TO:g}, where floats run out, not {down_to!r}")
    if not isinstance(subject, Simulation | LimitState):
        if not callable(subject):
            kinds = "a simulator (n, rng) -> scores, a ris.Simulation or a ris.LimitState"
            raise TypeError(f"expected {kinds}, not a {type(subject).__name__}")
        if down_to is None:
            raise ValueError("give down_to, the least probability that is wanted, or a ris.Simulation")
    job = Job.checked(None, between("rel_error", rel_error, 0, 1), seed, Pool(workers, executor), seconds)
    result = watched(job, partial(_tail, subject, down_to))
    if not isinstance(result, Tail):
        raise TimeoutError(f"{seconds:g} seconds ended before there was a run to go by")
    return result


def _tail(subject: Any, down_to: float | None, job: Job) -> Tail:
    rng, model = job.rng(), subject if isinstance(subject, Simulation | LimitState) else Simulation(subject, 0)
    target = Margins(model, job.pool) if isinstance(model, LimitState) else Scores(model, rng)
    threshold, target.threshold = target.threshold if model is subject else -math.inf, LARGEST_SCORE
    work = _Work(target, job, down_to, threshold, model.budget, rng)
    start = time.monotonic()
    survey, limit = work.searched()
    return work.sampled(survey, limit, time.monotonic() - start) if survey else work.rough(SPENT.format(limit))


class _Work:
    """One request, from its first climb to its last draw."""

    def __init__(  # noqa: PLR0917
        self, target: Target, job: Job, down_to: float | None, threshold: float, budget: int | None, rng: Rng
    ) -> None:
        assert job.rel_error
        self.target, self.job, self.down_to, self.threshold, self.rng = target, job, down_to, threshold, rng
        self.budget, self.demand = budget, Demand(job.rel_error, job.rel_error)
        self.climb = Climb(target, chains_for(target, budget or math.inf), rng)
        self.end, self.doubts = -math.inf, dict[str, bool]()  # the highest score that is wanted, roughly

    def searched(self) -> tuple[Survey | None, str | None]:
        """What the search has found, and the limit that ended it, if one did."""
        survey, target, climb = None, self.target, self.climb
        try:
            with searching(target, self.job, self.budget or math.inf, self.rough):
                sample = climb.beyond(self.threshold, math.log(self.down_to or 1)).sample
                quantile = Curve(self._pilots_store().curve, np.ones(1, int)).quantile(math.log(self.down_to or 1))
                self.end = min(max(self.threshold, float(quantile)), float(climb.strata.levels[-1]))
                hits = sample[sample.scores >= self.end]
                hits = target.defined(hits, hits.log_mass)
                if isinstance(target, Scores):
                    with target.aimed_at(self.end):
                        self.doubts = target.doubts(hits, self.rng)
                for latest in surveyed(target, climb, self.end, self.demand, self.rng):
                    survey = latest
        except Spent as spent:
            return survey, str(spent)
        return survey, None

    def rough(self, *warnings: str) -> Tail:
        """The tail as the first climb has it, with no intervals."""
        warnings = warnings or (UNFINISHED,)
        return self._result(self._pilots_store(), self.target.calls, "one climb", warnings, has_stalled=True)

    def sampled(self, survey: Survey, limit: str | None, seconds: float) -> Tail:
        """The tail from fresh draws."""
        target, job, sample = self.target, self.job, self.climb.sample
        if (least := least_error(survey.strata)) > self.demand.error:
            self.demand, self.doubts[TOO_FINE.format(least)] = Demand(least, least), False
        most_calls = min(calls_left(target, job, self.budget, seconds))
        outcome = Outcome(survey.findings, sample[sample.scores >= self.end])
        has_plan = survey.findings.fit or survey.findings.ladder
        plan, is_sound = chosen(target, outcome, self.demand, most_calls) if has_plan else (None, False)
        if not (plan and is_sound):
            return self.rough(ROUGH, *self.doubts)
        shape = target.keep_details(self.rng) if isinstance(target, Scores) else (target.layout.dimension,)
        run: Any = Run(Drawing(plan, survey.strata, self.demand.error, job.seed, isinstance(target, Margins)))
        searched, warnings = target.calls, (*self.doubts,)
        if not survey.findings.is_settled:
            warnings += (unsettled(limit),)

        def so_far() -> Tail:
            calls = searched + run.moments.n * plan.calls
            checks = survey.checks if plan.proposal and not plan.ladder else ()
            basis = {"has_intervals": not any(self.doubts.values()), "shape": shape, "checks": checks}
            return self._result(run.moments, calls, str(plan), warnings, **basis)

        watch = job.watch
        job.pool.watch = watch and (lambda _, done, total: watch(done, total, so_far))
        most = max(int(calls_left(target, job, self.budget, seconds)[0] / plan.calls), 2)
        return self._to_error(run, plan, so_far, most)

    def _to_error(self, run: Run, plan: Plan, so_far: Any, most: int) -> Tail:
        pool, asked = self.job.pool, self.demand.error
        size = max(MARGIN * self.demand.calls(plan.work) / plan.calls, fewest(plan))
        while True:
            pool.extend([(run, math.ceil(min(size, most)) - run.n)])
            tail: Tail = so_far()
            if (error := tail.relative_error) <= asked or any(self.doubts.values()):
                return tail
            if run.n >= most or pool.seconds_left <= 0:
                limit = "budget" if pool.seconds_left > 0 else "time"
                short = f"The {limit} ended at a relative error of {error:.2g}, not {asked:g}."
                return replace(tail, warnings=(*tail.warnings, short))
            # No number of draws removes the error of thinning, so a run goes only so far past what seemed needed.
            most = int(min(most, MOST_GROWTH * run.n * (error / asked) * (error / asked)))
            size = run.n * min(LEAST_GROWTH * (error / asked) ** 2, MOST_GROWTH)

    def _pilots_store(self) -> Store:
        sample = self.climb.sample
        sample = sample[sample.scores < np.inf]
        return Store.of(sample, np.zeros(len(sample), np.int64), self.climb.strata, self.demand.error, 0)

    def _result(self, store: Store, calls: int, scheme: str, warnings: tuple[str, ...], **known: Any) -> Tail:
        down_to, model = self.down_to or 1.0, self.target.model if isinstance(self.target, Margins) else None
        if self.threshold > -math.inf:
            curve = Curve(store.curve, store.sizes)
            reached = min(self.threshold, float(curve.runs.scores[0]))
            down_to = min(down_to, max(exp(curve.log_sf_at(reached)[0]), LEAST_DOWN_TO), 1 / 2)
        basis = Basis(store, self.threshold, model, self.climb.has_stalled, self.climb.is_heavy)._replace(**known)
        return Tail(down_to, calls, self.job.seed, scheme, warnings, basis)
